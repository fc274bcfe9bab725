"""Classical and robust standard errors of a GARCH fit, from the exact derivatives of its likelihood.

As in `garch`, z = e**2 / v, h is the conditional variance over v, theta holds w = omega / v, the alphas and
the betas, and time is the first axis. Sample t adds l[t] = (log h[t] + z[t] / h[t]) / 2 to the negative
log-likelihood.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.errors import EmgtorchError
from emgtorch.functional import newton
from emgtorch.functional.garch import GARCHFit, normalise_squares, normalised_variance
from emgtorch.functional.inputs import Signal, as_float, as_signal, mask_nonfinite, to_float64
from emgtorch.functional.recurrence import recurrence
from emgtorch.kernels.autograd import eager, is_transformed
from emgtorch.kernels.conventions import FLOOR, OMEGA_FLOOR, Status

_MAX_CPU_CHUNK_SAMPLES = 1 << 18  # A pass is fastest while its arrays fit in the cache.
_MAX_CHUNK_SAMPLES = 1 << 22  # Each sample takes several copies for each parameter.
_MIN_CHUNK_ROWS = 64
_VARIANCE_TOLERANCE = 0.02  # Residuals and their fit agree on v to this fraction, even in bfloat16.
# By item size: with a unit diagonal, a smaller Cholesky pivot of the Hessian is mostly rounding error.
_MIN_PIVOT = {4: 1e-5, 8: 1e-11}


def _lagged(x: Tensor, n_lags: int) -> list[Tensor]:
    """Return x (time, rows) at lags 1 to `n_lags`, with the value 1 before the first sample."""
    past = pad(x, (0, 0, n_lags, 0), value=1.0)
    return [past[n_lags - lag : -lag] for lag in range(1, n_lags + 1)]


def _information(z: Tensor, theta: Tensor, q: int) -> tuple[Tensor, Tensor]:
    """Compute two estimates of the Fisher information from z (time, rows) and theta (k, rows).

    Returns:
        The Hessian of sum(l), and the sum of the outer products of the gradients of l, each (rows, k, k).
    """
    beta = theta[1 + q :]
    h = normalised_variance(z, theta, q)
    precision = h.reciprocal()
    ratio = z * precision
    first = 0.5 * precision * (1 - ratio)  # dl / dh
    second = precision.square() * (ratio - 0.5)  # d2l / dh2

    # The derivative of h with respect to a parameter follows h's own recursion, driven by what it multiplies.
    regressors = [torch.ones_like(z), *_lagged(z, q), *_lagged(h, len(beta))]
    slopes = torch.stack([recurrence(regressor, beta).T for regressor in regressors], 1)  # (rows, k, time)
    hessian = (slopes * second.T.contiguous()[:, None]) @ slopes.mT
    scores = slopes * first.T.contiguous()[:, None]

    # The Hessian also has the term sum(dl/dh d2h). The derivative of a slope with respect to beta[j] follows
    # the recursion too, driven by that slope at lag j. Running it once on dl/dh, backward in time, gives the
    # sums for all slopes and lags.
    if len(beta):
        adjoint = pad(recurrence(first, beta, reverse=True).T, (0, len(beta)))
        leads = torch.stack([adjoint[:, lag : lag + len(z)] for lag in range(1, len(beta) + 1)], 1)
        curvature = pad(slopes @ leads.mT, (1 + q, 0))
        hessian = hessian + curvature + curvature.mT
    return hessian, scores @ scores.mT


def _invert_on_bounds(hessian: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
    """Invert the Hessian (rows, k, k) in the directions that the active bounds of the points leave free.

    Returns:
        The inverse (rows, k, k), and whether the Hessian is positive definite in those directions (rows,).
        If it is not, the inverse is finite but meaningless.
    """
    basis, free = newton.free_directions(point)
    directions = basis[:, :-1] * free[:, None]  # The slack is no parameter.
    # Scale to a unit diagonal, as the curvatures of the parameters can differ by many orders of magnitude.
    curvatures = (directions * (hessian.detach() @ directions)).sum(1, keepdim=True)
    directions = directions * curvatures.abs().clamp_min(FLOOR).rsqrt()
    reduced = directions.mT @ hessian @ directions + torch.diag_embed((~free).to(hessian.dtype))

    factor, failure = torch.linalg.cholesky_ex(reduced.detach())
    pivots = factor.diagonal(dim1=1, dim2=2).square()
    is_definite = (failure == 0) & (pivots > _MIN_PIVOT[hessian.itemsize]).all(1)
    identity = torch.eye(point.shape[1], dtype=point.dtype, device=point.device)
    inverse = torch.linalg.inv_ex(torch.where(is_definite[:, None, None], reduced, identity)).inverse
    return directions @ inverse @ directions.mT, is_definite


def _point_with_exact_bounds(theta: Tensor, is_on_bound: Tensor, resolution: float) -> Tensor:
    """Append the slack to theta (rows, k), and undo the rounding that has moved a fit off its bounds.

    Args:
        theta: The normalised parameters.
        is_on_bound: Whether the fit reports that any bound is active (rows,).
        resolution: The machine epsilon of the fit's dtype.

    Returns:
        The point (rows, k + 1), as `newton` defines it.
    """
    w, weights = theta[:, :1], theta[:, 1:]
    slack = 1 - weights.sum(1, keepdim=True)
    rounding = is_on_bound[:, None].to(theta.dtype) * theta.shape[1] * resolution
    w = torch.where(w <= OMEGA_FLOOR * (1 + rounding), OMEGA_FLOOR, w)
    return torch.cat([w, weights, torch.where(slack <= rounding, 0, slack)], 1)


def _has_standard_error(point: Tensor, q: int) -> Tensor:
    """Return a mask (rows, k) of the parameters that are identified and lie inside their bounds."""
    on_bound = newton.at_bound(point)
    is_weight = torch.arange(point.shape[1] - 1, device=point.device) > 0
    is_integrated = on_bound[:, -1:]
    # Without any alpha the data never enter h, and all pairs with omega = v (1 - sum(beta)) give the same h.
    has_alpha = ~on_bound[:, 1 : 1 + q].all(1, keepdim=True)
    has_beta = ~on_bound[:, 1 + q : -1].all(1, keepdim=True)
    return ~on_bound[:, :-1] & ~(is_integrated & is_weight) & (has_alpha | ~has_beta)


def _standard_errors(e: Tensor, table: Tensor, status: Tensor, q: int, robust: bool) -> Tensor:
    """Compute the standard errors (rows, k) from residuals (rows, time), parameters (rows, k) and status."""
    z, v, is_usable = normalise_squares(mask_nonfinite(to_float64(e))[0])
    is_on_bound = status == int(Status.ON_BOUND)
    has_converged = is_on_bound | (status == int(Status.CONVERGED))
    limits = torch.finfo(table.dtype)  # In float16, omega can underflow or overflow.
    is_valid = is_usable & has_converged & (v > limits.tiny) & table.isfinite().all(1)
    # Invalid rows get harmless values before any arithmetic, as masking a NaN later would leave it in the
    # gradients.
    k = table.shape[1]
    units = pad(torch.where(is_valid, v, 1)[:, None], (0, k - 1), value=1.0)
    theta = torch.where(is_valid[:, None], to_float64(table), 1 / k) / units
    point = _point_with_exact_bounds(theta.detach(), is_on_bound, limits.eps)

    hessian, outer_product = _information(z, theta.T.contiguous(), q)
    inverse, is_definite = _invert_on_bounds(hessian, point)
    covariance = inverse @ outer_product @ inverse if robust else inverse
    variances = covariance.diagonal(dim1=1, dim2=2)
    is_defined = _has_standard_error(point, q) & (is_valid & is_definite)[:, None] & (variances > 0)
    return torch.where(is_defined, torch.where(is_defined, variances, 1).sqrt() * units, torch.nan)


def _check_fit(e: Tensor, fit: GARCHFit) -> None:
    """Raise unless `fit` can be the fit of the residuals e (..., time)."""
    advice = "pass the residuals that fit_garch was given"
    if fit.omega.shape != e.shape[:-1]:
        raise EmgtorchError(
            f"a fit of shape {tuple(fit.omega.shape)} does not match residuals {tuple(e.shape)}; {advice}"
        )
    if e.is_meta or is_transformed(e):  # Their values cannot be inspected.
        return
    v = fit.variance.detach()
    is_representable = v > max(FLOOR, torch.finfo(v.dtype).tiny)
    differs = (e.detach().square().mean(-1) - v).abs() > _VARIANCE_TOLERANCE * v
    if (differs & is_representable).any():
        raise EmgtorchError(f"the mean square of the residuals differs from the fit's variance; {advice}")


@eager
def garch_standard_errors(residuals: Signal, fit: GARCHFit, robust: bool = True) -> Tensor:
    r"""Compute the asymptotic standard errors of the parameters of each window's GARCH fit.

    .. math:: \Sigma_\text{classical} = H^{-1}, \quad
        \Sigma_\text{robust} = H^{-1} \left( \sum_{t=1}^{N} s_t s_t^\top \right) H^{-1}

    H is the Hessian of the negative log-likelihood, and :math:`s_t` is the score of sample t. Both are exact,
    and start from the same variance as the fit. The standard errors are the square roots of the diagonal.
    They treat the residuals as data, and so leave out the uncertainty of an AR fit.

    A standard error is NaN where the normal approximation does not hold:

    - for a parameter on its bound, and for all alphas and betas if their sum is 1. The other parameters get
      the standard errors of the model with those bounds imposed;
    - for omega and the betas if all alphas are 0 but some beta is not, as they are then not identified;
    - for the whole window if its fit is degenerate or did not converge, or if H is not positive definite.

    A NaN has the gradient 0, and does not affect other gradients.

    Args:
        residuals: The windows (..., time) that `fit_garch` was given.
        fit: The result of `fit_garch`, of any orders.
        robust: Whether to use the sandwich estimator of Bollerslev and Wooldridge, which also holds for
            innovations that are not Gaussian. False gives the classical estimator, which assumes they are.

    Returns:
        The standard errors (..., 1 + q + p) of omega, the alphas and the betas. That of omega is in the
        square of the residuals' unit.

    Raises:
        EmgtorchError: If `fit` is not a `GARCHFit`, or its shape or variance is not that of the residuals.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> generator = torch.Generator().manual_seed(0)
        >>> residuals = F.simulate_garch(torch.full((200,), 0.2), [0.3], [0.5], 2000, generator)
        >>> fit = F.fit_garch(residuals)
        >>> errors = F.garch_standard_errors(residuals, fit)
        >>> errors.shape
        torch.Size([200, 3])
        >>> is_covered = (fit.alpha[:, 0] - 0.3).abs() < 1.96 * errors[:, 1]  # A 95% confidence interval.
        >>> 0.9 < is_covered.float().mean().item() < 1
        True
    """
    if not isinstance(fit, GARCHFit):
        raise EmgtorchError(f"fit must be the result of fit_garch, not {type(fit).__name__}")
    original = as_float(residuals)
    q, p = fit.alpha.shape[-1], fit.beta.shape[-1]
    e = as_signal(original, p + q + 2, f"GARCH({p},{q})")
    _check_fit(e, fit)
    table = torch.cat([fit.omega[..., None], fit.alpha, fit.beta], -1)
    if table.numel() == 0:  # torch 2.6 cannot pad an empty batch.
        return table.to(original.dtype)
    chunk_samples = _MAX_CPU_CHUNK_SAMPLES if e.is_cpu else _MAX_CHUNK_SAMPLES
    chunk_rows = max(_MIN_CHUNK_ROWS, chunk_samples // e.shape[-1])
    rows = e.reshape(-1, e.shape[-1]), table.reshape(-1, 1 + q + p), fit.status.reshape(-1)
    chunks = zip(*(tensor.split(chunk_rows) for tensor in rows), strict=True)
    errors = [_standard_errors(part, parameters, status, q, robust) for part, parameters, status in chunks]
    return torch.cat(errors).view(table.shape).to(original.dtype)
