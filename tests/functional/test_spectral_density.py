"""Tests of Welch's spectrum, the AR spectrum and coherence, against scipy and statsmodels."""

import numpy as np
import pytest
import torch
from conftest import assert_close, degenerate_windows
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import emgtorch.functional as F
from emgtorch import EmgtorchError, EmgtorchWarning

FS = 1000.0
# Each maps one batch of signals to a result, and has the power of the signal's unit that its values have.
ESTIMATORS = {
    "welch": (lambda x, fs=FS, segment=16: F.welch(x, fs, segment), 2),
    "least squares": (lambda x, fs=FS, segment=16: F.ar_spectrum(F.fit_ar(x, 3), fs, segment), 2),
    "burg": (lambda x, fs=FS, segment=16: F.ar_spectrum(F.fit_burg(x, 3), fs, segment, x=x), 2),
    "coherence": (lambda x, fs=FS, segment=16: F.coherence(x, x[..., [-1, *range(63)]], fs, segment), 0),
}


@pytest.fixture(params=ESTIMATORS)
def estimate(request):
    return ESTIMATORS[request.param][0]


@given(st.integers(2, 70), st.integers(0, 150), st.floats(1, 5e4), st.integers(0, 999))
def test_welch_and_coherence_equal_scipy(segment, extra, fs, seed):
    x, noise = np.random.default_rng(seed).normal(3, 1, (2, 2, 2 * segment + extra))
    y = np.roll(x, 1, -1) + noise
    for actual, expected in zip(F.welch(x, fs, segment), signal.welch(x, fs, nperseg=segment), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-12 / fs)
    reference = signal.coherence(x, y, fs, nperseg=segment)
    for actual, expected in zip(F.coherence(x, y, fs, segment), reference, strict=True):
        assert_close(actual, expected)


def test_the_defaults_are_those_of_scipy(device):
    x, y = torch.randn(2, 1000, dtype=torch.float64)
    assert_close(F.welch(x.to(device), 2.0).power, signal.welch(x.numpy(), 2.0)[1])
    assert_close(F.coherence(x.to(device), y.to(device), FS).values, signal.coherence(x, y, FS)[1])
    with pytest.warns(EmgtorchWarning, match="one segment of 200 samples"):
        short = F.welch(x[:200], 2.0)
    for actual, expected in zip(short, signal.welch(x[:200].numpy(), 2.0, nperseg=200), strict=True):
        assert_close(actual, expected)


@given(st.integers(1, 12), st.integers(2, 300), st.integers(0, 999))
def test_ar_spectrum_equals_statsmodels_and_freqz(order, segment, seed):
    from statsmodels.tsa.ar_model import AutoReg

    x = signal.lfilter([1], [1, -1.2, 0.7], np.random.default_rng(seed).normal(1, 30, 150))
    reference = AutoReg(x, order).fit()
    frequencies = np.fft.rfftfreq(segment, 1 / FS)
    response = signal.freqz([1], [1, *-reference.params[1:]], frequencies, fs=FS)[1]
    sides = np.where(np.isclose(frequencies, 0) | np.isclose(frequencies, FS / 2), 1, 2)
    spectrum = F.ar_spectrum(F.fit_ar(x, order), FS, segment)
    assert_close(spectrum.frequencies, frequencies)
    assert_close(spectrum.power, sides * reference.sigma2 / FS * np.abs(response) ** 2)


def test_every_ar_fit_is_on_the_scale_of_welch(device):
    x = signal.lfilter([1], [1, -1.2, 0.7], np.random.default_rng(0).normal(0, 5, 100_000))
    x = torch.from_numpy(x).to(device)
    welch = F.welch(x, FS, 64)
    for spectrum in (
        F.ar_spectrum(F.fit_ar(x, 2), FS, 64),
        F.ar_spectrum(F.fit_burg(x, 2), FS, 64, x=x),
        F.ar_spectrum(F.fit_rls(x, 2).coefficients, FS, 64, x=x),
    ):
        assert torch.equal(spectrum.frequencies, welch.frequencies)
        # Welch's lowest two bins lose the power of each segment's mean.
        assert (spectrum.power / welch.power - 1)[2:].abs().max() < 0.1
        assert_close(spectrum.power.sum() * FS / 64, x.var(), 1e-3)


def test_coherence_of_all_pairs_by_broadcasting():
    x = torch.randn(3, 400)
    values = F.coherence(x[:, None], x.double(), FS, 32).values
    assert values.dtype == torch.float64 and values.max() <= 1
    assert_close(values[0, 2], F.coherence(x[0], x[2], FS, 32).values, 1e-5)
    assert_close(values.diagonal(), np.ones((17, 3)))


def test_coherence_needs_two_segments_and_matching_shapes():
    x, y = torch.randn(2, 384)
    assert F.coherence(x, y, FS).values.mean() < 0.9
    with pytest.raises(EmgtorchError, match=r"always 1.*need 384 samples, not 383"):
        F.coherence(x[1:], y[1:], FS)
    for other in y[1:], y.expand(3, -1):
        with pytest.raises(EmgtorchError, match=r"same length.*not \(2, 384\)"):
            F.coherence(x.expand(2, -1), other, FS)


def test_ar_spectrum_says_what_it_needs():
    x = torch.randn(2, 50)
    with pytest.raises(EmgtorchError, match="pass the signal too"):
        F.ar_spectrum(F.fit_burg(x), FS)
    with pytest.raises(EmgtorchError, match="same leading axes"):
        F.ar_spectrum(F.fit_burg(x), FS, x=x[0])
    with pytest.raises(EmgtorchError, match="leave `x` out"):
        F.ar_spectrum(F.fit_ar(x), FS, x=x)
    with pytest.raises(EmgtorchError, match="AR coefficients, not GARCHFit"):
        F.ar_spectrum(F.fit_garch(x), FS)


@pytest.mark.parametrize("options", [{"fs": 0}, {"fs": float("nan")}, {"segment": 1}, {"segment": 16.0}])
def test_rejects_bad_options(estimate, options):
    with pytest.raises(EmgtorchError, match=f"^{next(iter(options))} must be"):
        estimate(torch.randn(64), **options)


def test_gradcheck(estimate, device):
    x = torch.randn(2, 64, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: estimate(x, 1.0)[1], x, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_flat_and_nonfinite_series_are_isolated(estimate, device, dtype):
    x = torch.cat([degenerate_windows()[:, -64:], torch.randn(3, 64)]).to(device, dtype)
    x[4, 9] = torch.nan
    x[5, -1] = torch.inf
    values = estimate(x.requires_grad_())[1]
    assert values[4:6].isnan().all() and values[:4].isfinite().all() and not values[:2].any()
    assert_close(values[6], estimate(x[6])[1], 1e-5)
    assert torch.autograd.grad(values.nansum(), x)[0].isfinite().all()


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e9])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_float32_in_any_unit(name, scale, device):
    estimate, exponent = ESTIMATORS[name]
    x = torch.randn(3, 64, dtype=torch.float64)
    values = estimate((scale * x).float().to(device))[1].cpu().double()
    np.testing.assert_allclose(values / scale**exponent, estimate(x)[1], rtol=1e-3)


@pytest.mark.parametrize("name", ["welch", "least squares", "coherence"])
def test_the_offset_of_a_24_bit_converter_changes_nothing(name):
    estimate = ESTIMATORS[name][0]
    counts = torch.randint(-20, 20, (3, 64))
    np.testing.assert_allclose(estimate(counts + 2**23)[1], estimate(counts.double())[1], rtol=1e-3)


def test_dtypes_and_shapes(estimate):
    x = torch.randn(2, 3, 64)
    expected = estimate(x)[1]
    assert_close(estimate(x.numpy())[1], expected, 0)
    for dtype in torch.float16, torch.bfloat16:
        frequencies, values = estimate(x.to(dtype), 2e5)
        assert values.dtype == dtype and frequencies[-1] == 1e5
    assert estimate(x[:0])[1].shape == (0, 3, 9)


@pytest.mark.slow
def test_stays_on_the_device(estimate):
    x = torch.randn(2, 64)
    assert [value.device.type for value in estimate(x.to("meta"))] == ["meta", "meta"]
