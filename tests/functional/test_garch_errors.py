"""Tests of the standard errors of GARCH fits, against arch, autograd and a published benchmark."""

import math

import numpy as np
import pytest
import torch
from conftest import assert_close, degenerate_windows
from hypothesis import given
from hypothesis import strategies as st

import emgtorch.functional as F
from emgtorch import EmgtorchError
from emgtorch.functional import garch_errors

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # Forward mode uses it.


def simulate(rows, length, alpha=(0.3,), beta=(0.5,), seed=0):
    omega = torch.full((rows,), 0.2, dtype=torch.float64)
    return F.simulate_garch(omega, alpha, beta, length, torch.Generator().manual_seed(seed))


def parameters(fit):
    return torch.cat([fit.omega[..., None], fit.alpha, fit.beta], -1)


def autograd_errors(terms, theta, robust, directions=None):
    """Compute standard errors from each sample's log-likelihood, with theta moving along `directions`."""
    directions = torch.eye(len(theta), dtype=theta.dtype) if directions is None else directions
    origin = theta.new_zeros(directions.shape[1])
    scores = torch.func.jacfwd(lambda step: terms(theta + directions @ step))(origin)
    inverse = -torch.func.hessian(lambda step: terms(theta + directions @ step).sum())(origin).inverse()
    covariance = inverse @ scores.T @ scores @ inverse if robust else inverse
    return (directions @ covariance @ directions.T).diagonal().sqrt()


def log_densities(e, theta, q=1):
    h = F.garch_variance(e, theta[0], theta[1 : 1 + q], theta[1 + q :])
    return -0.5 * (h.log() + e.square() / h)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("alpha", "beta"), [([0.3], [0.5]), ([0.3, 0.3], []), ([0.3], [0.25, 0.3]), ([0.15, 0.25], [0.2, 0.3])]
)
def test_equals_arch(device, alpha, beta, robust):
    from arch import arch_model

    length = 2000
    e = simulate(3, length, alpha, beta)
    fit = F.fit_garch(e.to(device), len(beta), len(alpha))
    errors = F.garch_standard_errors(e.to(device), fit, robust).cpu()
    k = fit.status.tolist().index(F.Status.CONVERGED)
    model = arch_model(e[k].numpy(), mean="Zero", p=len(alpha), q=len(beta), rescale=False)
    theta = parameters(fit)[k].cpu().numpy()
    model.fix(theta)
    covariance = model.compute_param_cov(theta, float(fit.variance[k]), robust)
    divisor_ratio = (length - 1) / length if robust else 1  # arch divides the scores' covariance by N - 1.
    np.testing.assert_allclose(errors[k], np.sqrt(np.diag(covariance) * divisor_ratio), rtol=2e-4)


@pytest.mark.slow
@given(st.integers(0, 2), st.integers(1, 2), st.integers(0, 999), st.booleans(), st.floats(-6, 4))
def test_free_parameters_equal_autograd_for_any_order_and_unit(p, q, seed, robust, log_scale):
    e = simulate(1, 120, seed=seed)[0]
    fit = F.fit_garch(e, p, q, "fixed" if seed % 2 else "ranked")
    theta = parameters(fit)
    units = torch.tensor([100.0**log_scale, *[1] * (p + q)], dtype=e.dtype)
    scaled = fit._replace(omega=fit.omega * units[0], variance=fit.variance * units[0])
    errors = F.garch_standard_errors(e * 10.0**log_scale, scaled, robust) / units
    is_free = theta > torch.tensor([2e-8 * fit.variance, *[0] * (p + q)])
    assert errors[~is_free].isnan().all()
    if fit.alpha.any() and theta[1:].sum() < 1 - 1e-9:
        directions = torch.eye(len(theta), dtype=e.dtype)[:, is_free]
        expected = autograd_errors(lambda theta: log_densities(e, theta, q), theta, robust, directions)
        assert_close(errors[is_free], expected[is_free], 1e-6)


@pytest.mark.parametrize(
    ("robust", "published"),
    [(False, [0.00285271, 0.0265228, 0.0335527]), (True, [0.00649319, 0.0535317, 0.0724614])],
)
def test_matches_the_published_benchmark(real_data_dir, robust, published):
    """Fiorentini, Calzolari and Panattoni (1996) also estimate the mean, which adds up to 1.1%."""
    series = torch.from_numpy(np.loadtxt(real_data_dir / "dem2gbp.csv"))
    mean = series.new_tensor([-0.00619041])
    fit = F.fit_garch(series - mean)
    theta = torch.cat([mean, parameters(fit)])

    def terms(theta):
        return log_densities(series - theta[0], theta[1:])

    np.testing.assert_allclose(autograd_errors(terms, theta, robust)[1:], published, rtol=1e-4)
    errors = F.garch_standard_errors(series - mean, fit, robust)
    assert_close(errors, autograd_errors(terms, theta, robust, torch.eye(4).double()[:, 1:])[1:])
    np.testing.assert_allclose(errors, published, rtol=0.012)


@pytest.fixture(scope="module")
def short_windows():
    """Windows of constant, growing and decaying variance, whose fits reach every bound."""
    noise = torch.randn(3, 60, 80, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return (noise * (torch.tensor([0, 0.03, -0.03])[:, None, None] * torch.arange(80)).exp()).flatten(0, 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exactly_the_bounded_and_unidentified_parameters_get_nan(backend, device, short_windows, dtype):
    e = short_windows.to(device, dtype)
    fit = F.fit_garch(e)
    no_omega = fit.omega < 1.1e-8 * fit.variance
    no_alpha, no_beta = fit.alpha[:, 0] == 0, fit.beta[:, 0] == 0
    integrated = (fit.alpha + fit.beta)[:, 0] > 1 - 1e-6
    unidentified = no_alpha & ~no_beta
    for case in no_omega & ~no_alpha, no_beta & ~no_alpha, integrated, unidentified:
        assert case.any()
    expected = [no_omega | unidentified, no_alpha | integrated, no_alpha | no_beta | integrated]
    assert torch.equal(F.garch_standard_errors(e, fit).isnan(), torch.stack(expected, 1))


def test_omega_of_an_integrated_fit_lets_alpha_and_beta_trade_off(short_windows):
    fit = F.fit_garch(short_windows)
    theta = parameters(fit)
    k = int(((theta[:, 1:].sum(1) > 1 - 1e-12) & (theta > 1e-3).all(1)).nonzero()[0])
    directions = theta.new_tensor([[1, 0], [0, 1], [0, -1]])
    expected = autograd_errors(lambda t: log_densities(short_windows[k], t), theta[k], True, directions)
    assert_close(F.garch_standard_errors(short_windows, fit)[k, 0], expected[0])


def test_a_constant_variance_has_the_textbook_error(short_windows):
    fit = F.fit_garch(short_windows, p=0)
    is_constant = fit.alpha[:, 0] == 0
    errors = F.garch_standard_errors(short_windows, fit, robust=False)[is_constant, 0]
    assert len(errors)
    assert_close(errors, fit.variance[is_constant] * math.sqrt(2 / 80), 1e-6)


def test_a_failed_fit_or_a_point_that_is_no_maximum_gets_nan():
    e = simulate(3, 300)
    fit = F.fit_garch(e)
    fit.status[0] = F.Status.NOT_CONVERGED
    fit.omega[1] *= 100  # So far above the data's variance, the likelihood is convex.
    assert F.garch_standard_errors(e, fit).isnan().tolist() == [[True] * 3, [True] * 3, [False] * 3]


@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 1), (0, 2)])
def test_gradcheck_through_the_fit(device, p, q):
    def errors(e):
        fit = F.fit_garch(e, p, q)
        return torch.cat([F.garch_standard_errors(e, fit, robust) for robust in (False, True)]).nan_to_num()

    e = simulate(4, 100).to(device).requires_grad_()
    assert errors(e).count_nonzero() >= 12
    assert torch.autograd.gradcheck(errors, e, fast_mode=True)


def test_bad_windows_affect_neither_other_windows_nor_gradients(backend, device, short_windows):
    bad = torch.cat([degenerate_windows()[:, -80:], torch.tensor([[torch.nan], [torch.inf]]).expand(2, 80)])
    e = torch.cat([bad, short_windows[::6]]).to(device).requires_grad_()
    errors = F.garch_standard_errors(e, F.fit_garch(e))
    assert errors[[0, 1, 4, 5]].isnan().all()
    assert_close(errors[6:], F.garch_standard_errors(e[6:], F.fit_garch(e[6:])), 1e-5)
    (gradient,) = torch.autograd.grad(errors.square().nansum(), e)
    assert gradient.isfinite().all() and gradient[6:].any()


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 3e4])
def test_float32_in_any_unit(device, scale):
    e = simulate(4, 300)
    expected = F.garch_standard_errors(e, F.fit_garch(e))
    scaled = (e * scale).float().to(device)
    errors = F.garch_standard_errors(scaled, F.fit_garch(scaled))
    assert errors.dtype == torch.float32
    np.testing.assert_allclose(errors.cpu() / torch.tensor([scale**2, 1, 1]), expected, rtol=5e-3)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_its_dtype_and_its_bounds(short_windows, dtype):
    e = short_windows[:120].to(dtype)
    errors = F.garch_standard_errors(e, F.fit_garch(e))
    assert errors.dtype == dtype
    assert errors[F.garch_standard_errors(e.float(), F.fit_garch(e.float())).isnan()].isnan().all()


def test_shapes_input_types_and_chunks(monkeypatch):
    e = (100 * simulate(6, 200)).round().view(2, 3, 200)
    expected = F.garch_standard_errors(e, F.fit_garch(e))
    assert expected.shape == (2, 3, 3)
    monkeypatch.setattr(garch_errors, "_MAX_CPU_CHUNK_SAMPLES", 1)
    monkeypatch.setattr(garch_errors, "_MIN_CHUNK_ROWS", 4)
    for signal in e.numpy(), e.tolist(), e.to(torch.int16):
        assert_close(F.garch_standard_errors(signal, F.fit_garch(signal)), expected, 5e-3)
    assert F.garch_standard_errors(e[:0], F.fit_garch(e[:0], 2, 1)).shape == (0, 3, 4)


@pytest.mark.slow
def test_stays_on_the_device():
    e = simulate(2, 20)
    fit = F.fit_garch(e)
    assert F.garch_standard_errors(e.to("meta"), fit._make(field.to("meta") for field in fit)).is_meta


def test_a_variance_that_float16_cannot_hold_gets_nan():
    e = (simulate(2, 200) * torch.tensor([[1e-4], [1e3]])).half()
    assert F.garch_standard_errors(e, F.fit_garch(e)).isnan().all()


def test_rejects_a_fit_of_something_else(emg):
    ar = F.fit_ar(emg)
    fit = F.fit_garch(ar.residuals)
    with pytest.raises(EmgtorchError, match="result of fit_garch, not ARFit"):
        F.garch_standard_errors(ar.residuals, ar)
    with pytest.raises(EmgtorchError, match=r"shape \(3, 3\) does not match residuals \(3, 191\)"):
        F.garch_standard_errors(ar.residuals[0], fit)
    with pytest.raises(EmgtorchError, match="pass the residuals that fit_garch was given"):
        F.garch_standard_errors(emg, fit)
