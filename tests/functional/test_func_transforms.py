"""Every differentiable public function works under `torch.func`, and agrees with autograd."""

import pytest
import torch
from conftest import assert_close, slow_except
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, vmap

import emgtorch
import emgtorch.functional as F

pytestmark = [
    pytest.mark.filterwarnings("ignore:There is a performance drop"),  # torch cannot batch unfold's gradient.
    pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated"),  # torch's forward mode uses it.
]

FS = 1000.0
LENGTH = 32
SOS = [[0.2, 0.4, 0.2, 1.0, -0.4, 0.2]]


def garch_parameters(x, p=1):
    """Return valid parameters that depend on x, so that a transform reaches every argument."""
    weights = 0.3 * x[:4].sigmoid()
    return weights[0], weights[1:2], weights[2 : 2 + p]


def standard_errors(x):
    omega, alpha, beta = garch_parameters(x, p=0)
    fit = F.fit_garch(x.detach(), p=0)
    fit = fit._replace(omega=omega, alpha=alpha, beta=beta, status=torch.zeros_like(fit.status))
    return F.garch_standard_errors(x, fit)


def simulate(x):
    return F.simulate_garch(*garch_parameters(x), 8, torch.Generator(x.device).manual_seed(0))


# Each case maps one series (time,) to a tensor, or to a tuple of tensors.
CASES = {
    "ar_cepstrum": lambda x: F.ar_cepstrum(x[:4]),
    "ar_spectrum": lambda x: F.ar_spectrum(F.fit_ar(x, 2), FS, 8).power * FS,
    "coherence": lambda x: F.coherence(x, x.flip(0).square(), FS, 8).values,
    "engle_test": lambda x: F.engle_test(x, 2),
    "fit_ar": lambda x: F.fit_ar(x, 2)[:3],
    "fit_burg": lambda x: F.fit_burg(x, 2),
    "fit_garch": lambda x: F.fit_garch(x)[:4],
    "fit_rls": lambda x: F.fit_rls(x, 2, 0.99).coefficients,
    "garch_log_likelihood": lambda x: F.garch_log_likelihood(x, *garch_parameters(x)),
    "garch_standard_errors": standard_errors,
    "garch_variance": lambda x: F.garch_variance(x, *garch_parameters(x, p=2)),
    "hjorth": F.hjorth,
    "iemg": F.iemg,
    "information_criteria": lambda x: F.information_criteria(F.fit_ar(x, 2)),
    "limit_artefacts": lambda x: F.limit_artefacts(x, 1.5),
    "linear_envelope": lambda x: F.linear_envelope(x, FS, 100.0),
    "ljung_box": lambda x: F.ljung_box(x, 3),
    "mav": F.mav,
    "moving_rms": lambda x: F.moving_rms(x, FS, 5.0),
    "rectify": F.rectify,
    "remove_offset": F.remove_offset,
    "resample": lambda x: F.resample(x, FS, FS / 2),
    "rms": F.rms,
    "sample_entropy": lambda x: F.sample_entropy(x, 1, 0.5),
    "simulate_garch": simulate,
    "slope_sign_changes": F.slope_sign_changes,
    "sos_filter": lambda x: F.sos_filter(x, SOS),
    "taper": F.taper,
    "waveform_length": F.waveform_length,
    "wavelet_shrink": lambda x: F.wavelet_shrink(x, "db2", 1),
    "welch": lambda x: F.welch(x, FS, 8).power * FS,
    "willison_amplitude": F.willison_amplitude,
    "zero_crossings": F.zero_crossings,
    "zero_phase_filter": lambda x: F.zero_phase_filter(x, SOS),
}
QUICK = "fit_garch", "fit_rls", "garch_log_likelihood", "garch_variance", "ljung_box"
# These design filters, or return ranks, orders or times, so they have no gradient.
NOT_DIFFERENTIABLE = {
    *("Status", "butterworth", "notch"),
    *("find_contraction", "find_contractions", "ks_test", "runs_test", "select_ar_order"),
}
# Its steps depend on the heartbeats that it finds in the values, which `torch.func` hides.
AUTOGRAD_ONLY = {"remove_ecg"}


def flattened(name):
    def function(x):
        result = CASES[name](x)
        return torch.cat([value.flatten() for value in ([result] if torch.is_tensor(result) else result)])

    return function


@pytest.fixture
def series(device):
    """Two series whose variance changes, so that their GARCH fits depend on the samples."""
    noise = torch.randn(2, LENGTH, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return (noise * (1.1 + torch.sin(torch.arange(LENGTH) / 3))).to(device)


def test_every_public_function_is_listed():
    assert not set(F.__all__) - {*CASES, *NOT_DIFFERENTIABLE, *AUTOGRAD_ONLY}


@pytest.mark.parametrize("name", slow_except(CASES, QUICK))
def test_batching_and_first_derivatives(name, series):
    function = flattened(name)
    x, tangent = series
    assert_close(vmap(function, randomness="same")(series), torch.stack([*map(function, series)]))
    jacobian = torch.autograd.functional.jacobian(function, x)
    assert jacobian.isfinite().all() and jacobian.any()
    assert_close(jacrev(function)(x), jacobian)
    assert_close(jacfwd(function, randomness="same")(x), jacobian)
    assert_close(vmap(grad(lambda x: function(x).sum()), randomness="same")(series)[0], jacobian.sum(0))
    with forward_ad.dual_level():
        derivative = forward_ad.unpack_dual(function(forward_ad.make_dual(x, tangent))).tangent
    assert_close(derivative, jacobian @ tangent)


@pytest.mark.parametrize("name", slow_except(CASES, QUICK))
def test_second_derivatives(name, series):
    def loss(amounts):
        """Move in two directions only, which keeps the Hessian small."""
        return flattened(name)(series[0] + amounts @ series.flip(1)).sin().sum()

    def forward(function):
        return jacfwd(function, randomness="same")

    origin = series.new_zeros(2)
    transforms = [forward(jacrev(loss)), forward(forward(loss)), jacrev(forward(loss)), jacrev(jacrev(loss))]
    if name == "fit_garch":
        for transform in transforms:
            with pytest.raises(NotImplementedError, match="first derivatives only"):
                transform(origin)
    else:
        expected = torch.autograd.functional.hessian(loss, origin)
        for transform in transforms:
            assert_close(transform(origin), expected)


@pytest.mark.parametrize("name", ["coherence", "engle_test", "fit_garch", "hjorth", "ljung_box", "rms"])
def test_a_flat_series_has_finite_derivatives_in_both_modes(name, series):
    function = flattened(name)
    flat = torch.zeros_like(series).requires_grad_()
    assert torch.autograd.grad(vmap(function)(flat).sum(), flat)[0].isfinite().all()
    assert jacfwd(function)(flat.detach()[0]).isfinite().all()


@pytest.mark.parametrize("lags", [1, 2, 5, 6])
def test_the_gradient_of_a_p_value_is_exact(lags, series):
    assert torch.autograd.gradcheck(lambda x: F.ljung_box(x, lags).p_value, series.requires_grad_())


def test_forward_mode_of_the_features_that_have_their_own_backward_pass(series):
    features = emgtorch.FeatureSet([{"ar_garch": {"order": 1}}, "log_covariance"])
    assert_close(jacfwd(features)(series), torch.autograd.functional.jacobian(features, series))


def test_hessian_of_the_likelihood_of_each_window_and_over_a_grid(series):
    def log_likelihood(theta, e):
        return F.garch_log_likelihood(e, *theta)

    grid = series.new_tensor([[0.2, 0.3, 0.5], [0.9, 0.1, 0.0]])
    for e, theta, actual in zip(series, grid, vmap(hessian(log_likelihood))(grid, series), strict=True):
        assert_close(actual, torch.autograd.functional.hessian(lambda t, e=e: log_likelihood(t, e), theta))
    assert_close(
        vmap(log_likelihood, (0, None))(grid, series), torch.stack([log_likelihood(t, series) for t in grid])
    )


def test_forward_mode_reaches_the_state_of_a_filter(series):
    state = series.new_ones(1, 2)
    with forward_ad.dual_level():
        output = F.sos_filter(series[0], SOS, forward_ad.make_dual(state, state)).signal
        derivative = forward_ad.unpack_dual(output).tangent
    assert_close(derivative, F.sos_filter(0 * series[0], SOS, state).signal)
