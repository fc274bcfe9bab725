"""Generalised autoregressive conditional heteroscedasticity (GARCH) models: fitting and simulation.

In GARCH(p, q), the residual e[t] has the conditional variance

    h[t] = omega + sum(alpha[i] e[t-i]**2, i <= q) + sum(beta[j] h[t-j], j <= p).

Before the first sample, e**2 and h both equal v, the window's mean squared residual. The helper functions
work on the normalised values z = e**2 / v and w = omega / v, and have time on the first axis.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.errors import EmgtorchError
from emgtorch.functional import newton
from emgtorch.functional.inputs import (
    Signal,
    TensorLike,
    as_float,
    as_signal,
    mask_nonfinite,
    safe_log,
    to_float64,
)
from emgtorch.functional.recurrence import recurrence
from emgtorch.kernels import conventions
from emgtorch.kernels.autograd import eager, refuse_onnx_export
from emgtorch.kernels.conventions import FLOOR, OMEGA_FLOOR, StartsName, Status
from emgtorch.kernels.operator import Operator
from emgtorch.options.validation import check_at_least, unknown_name_error

_MAX_CHUNK_SAMPLES = 1 << 22  # Autograd keeps dozens of copies of each sample.
_MIN_SLACK = 1e-3  # Bounds 1 - persistence, so that a simulation's initial variance is finite.


class GARCHFit(NamedTuple):
    """The GARCH(p, q) model of each window, as `fit_garch` returns it.

    Attributes:
        omega: The constant of the variance equation, of shape (...), in the square of the signal's unit.
        alpha: The weights of past squared residuals, of shape (..., q), with lag 1 first.
        beta: The weights of past variances, of shape (..., p), with lag 1 first.
        log_likelihood: The maximised Gaussian log-likelihood, of shape (...).
        status: The `Status` of each fit, as int8 of shape (...).
        variance: The mean squared residual v, of shape (...), in the square of the signal's unit.
    """

    omega: Tensor
    alpha: Tensor
    beta: Tensor
    log_likelihood: Tensor
    status: Tensor
    variance: Tensor


def normalised_variance(z: Tensor, theta: Tensor, q: int) -> Tensor:
    """Compute h / v (time, rows) from z (time, rows) and theta = (w, alphas, betas), (1 + q + p, rows)."""
    beta = theta[1 + q :]
    u = theta[0] + beta.sum(0) - 1  # The recurrence runs on h - 1, which starts from zero.
    past = pad(z, (0, 0, q, 0), value=1.0)
    for i in range(1, q + 1):
        u = torch.addcmul(u, theta[i], past[q - i : len(past) - i])
    return recurrence(u, beta) + 1


def normalise_squares(e: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Normalise the squares of residuals (rows, time).

    Returns:
        z (time, rows), v (rows,), and a mask (rows,) of the rows with nonzero v. The other rows get z = 1.
    """
    squares = e.square()
    v = squares.mean(1)
    is_usable = v > FLOOR
    z = torch.where(is_usable[:, None], squares / torch.where(is_usable, v, 1)[:, None], 1)
    return z.T.contiguous(), v, is_usable


def _best_start(variance: newton.VarianceFunction, z: Tensor, group: Tensor) -> Tensor:
    """Pick each row's most likely starting point (rows, k + 1) from a group (members, k + 1)."""
    values = []
    for start in group:
        h = variance(z, start[:-1, None].expand(-1, z.shape[1]))
        values.append((h.log() + z / h).sum(0))
    return group[torch.stack(values).nan_to_num(torch.inf).argmin(0)]


def _fit_chunk(e: Tensor, p: int, q: int, starts: StartsName) -> Tensor:
    """Search from several starting points in float32, then refine the best point in full precision."""
    variance = functools.partial(normalised_variance, q=q)
    clean, nan_mask = mask_nonfinite(e)
    z, v, is_usable = normalise_squares(to_float64(clean))
    groups = torch.tensor(conventions.starting_points(p, q, starts), dtype=torch.float32, device=e.device)
    points = torch.stack([_best_start(variance, z.float(), group) for group in groups], 1)
    search_tolerance = conventions.SEARCH_TOLERANCE * len(z)
    search = conventions.SEARCH_STEPS, conventions.START_DAMPING, search_tolerance
    point = newton.minimise(variance, z.float(), points, *search)[0].to(z.dtype)

    # Undo float32 rounding: put w back on its bound, and make the other entries sum to 1.
    w = torch.where(newton.at_bound(point)[:, :1], OMEGA_FLOOR, point[:, :1])
    point = torch.cat([w, point[:, 1:] / point[:, 1:].sum(1, keepdim=True)], 1)
    tolerance = conventions.FINISH_TOLERANCE[e.itemsize] * len(z) if z.itemsize == 8 else search_tolerance
    finish = conventions.FINISH_STEPS, conventions.FINISH_DAMPING, tolerance
    point, value, not_converged = newton.minimise(variance, z, point[:, None], *finish)

    status = torch.where(not_converged, int(Status.NOT_CONVERGED), newton.at_bound(point).any(1).long())
    status = torch.where(is_usable, status, int(Status.DEGENERATE))
    degenerate_row = point.new_tensor([1.0, *[0.0] * (p + q), 1.0, 0.0])
    # The columns so far are w, the alphas, the betas, the slack and the objective.
    table = torch.where(is_usable[:, None], torch.cat([point, value[:, None]], 1), degenerate_row)
    table = torch.cat([table, v[:, None]], 1) + nan_mask[:, None]
    return torch.cat([table, status[:, None]], 1).to(e.dtype)


def _fit_torch(e: Tensor, p: int, q: int, starts: StartsName) -> Tensor:
    """Fit each row of (rows, time) in plain torch, and return the table of `fit_garch_rows`."""
    if len(e) == 0:
        return e.new_empty(0, p + q + 5)
    chunk_rows = max(1, _MAX_CHUNK_SAMPLES // e.shape[1])
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        return torch.cat([_fit_chunk(chunk.clone(), p, q, starts) for chunk in e.detach().split(chunk_rows)])


def _backward_chunk(e: Tensor, table: Tensor, d_table: Tensor, q: int) -> Tensor:
    """Compute the gradient of the residuals by the implicit function theorem.

    As the residuals change, the optimum moves so that the gradient of the free parameters stays zero.

    Args:
        e: The residuals (rows, time).
        table: Their fit (rows, p + q + 5), as `fit_garch_rows` returns it.
        d_table: The gradient of that table.
        q: The number of lagged squared residuals.

    Returns:
        The gradient of `e` (rows, time).
    """
    variance = functools.partial(normalised_variance, q=q)
    table, d_table = table[:, :-1], d_table[:, :-1]  # The status has no gradient.
    with torch.enable_grad():
        clean = to_float64(mask_nonfinite(e.detach())[0]).requires_grad_()
        z, v, is_usable = normalise_squares(clean)
        point = torch.where(is_usable[:, None], table.detach()[:, :-2].to(z.dtype), 1 / table.shape[1])
        d_table = torch.where(is_usable[:, None], d_table.to(z.dtype), 0)
        expansion = newton.taylor_expansion(variance, z.detach(), point)
        adjoint = newton.solve_adjoint(expansion, d_table[:, :-2])
        theta = point[:, :-1].T.contiguous().requires_grad_()
        h = variance(z, theta)
        value = (h.log() + z / h - 1).sum(0)
        (gradient,) = torch.autograd.grad(value.sum(), theta, create_graph=True)
        total = d_table[:, -2] * value + d_table[:, -1] * v - (adjoint[:, :-1].T * gradient).sum(0)
        return torch.autograd.grad(total.sum(), clean)[0].to(e.dtype)


def _backward_torch(e: Tensor, table: Tensor, d_table: Tensor, p: int, q: int, _: StartsName) -> Tensor:
    """Compute the gradient of the residuals in plain torch, one chunk of rows at a time."""
    chunk_rows = max(1, _MAX_CHUNK_SAMPLES // (2 * e.shape[1]))
    chunks = zip(e.split(chunk_rows), table.split(chunk_rows), d_table.split(chunk_rows), strict=True)
    return torch.cat([_backward_chunk(*chunk, q) for chunk in chunks])


def _invariants(e: Tensor, table: Tensor, p: int, q: int, _: StartsName) -> tuple[Tensor, ...]:
    """Compute the values that the kernel's first-use check compares.

    The parameters may differ between equally likely maxima, and one row may reach a slightly lower maximum.

    Returns:
        The mean objective at the fitted parameters (1,), the mean reported objective (1,), and v (rows,).
    """
    z = normalise_squares(e)[0]
    h = normalised_variance(z, table[:, : 1 + q + p].T, q)
    return (
        (h.log() + z / h - 1).sum(0).mean(0, keepdim=True),
        table[:, -3].mean(0, keepdim=True),
        table[:, -2],
    )


_FIT = Operator(
    "fit_garch",
    "int p, int q, str starts",
    lambda _, p, q, starts: [p + q + 5],
    _fit_torch,
    _backward_torch,
    invariants=_invariants,
)


def fit_garch_rows(e: Tensor, p: int, q: int, starts: StartsName) -> Tensor:
    """Fit GARCH models as `fit_garch` does, but return the normalised results in one table.

    Args:
        e: Residuals (rows, time).
        p: The number of lagged variances.
        q: The number of lagged squared residuals.
        starts: The set of starting points.

    Returns:
        A table (rows, p + q + 5) with the columns omega / v, the alphas, the betas, their slack to a sum of
        1, the objective, v and the status.
    """
    check_at_least(0, p=p)
    check_at_least(1, q=q)
    if starts not in conventions.STARTS:
        raise unknown_name_error("set of starts", starts, conventions.STARTS)
    refuse_onnx_export("the GARCH fit of ar_garch", "a search that iterates until convergence")
    return _FIT(as_signal(e, p + q + 2, f"GARCH({p},{q})"), p, q, starts)[0]


def fit_garch(residuals: Signal, p: int = 1, q: int = 1, starts: StartsName = "ranked") -> GARCHFit:
    r"""Fit a GARCH(p, q) model to each window of residuals, by Gaussian maximum likelihood.

    .. math:: h_t = \omega + \sum_{i=1}^{q} \alpha_i e_{t-i}^2 + \sum_{j=1}^{p} \beta_j h_{t-j}

    Before the first sample, :math:`e^2` and h both equal v, the window's mean squared residual. The
    constraints are omega >= 1e-8 v, alpha >= 0, beta >= 0, and a persistence (the sum of all alphas and
    betas) of at most 1. A window of zeros gets `Status.DEGENERATE`, and all its parameters are 0. Gradients
    come from the optimality conditions, and only first derivatives are available.

    Args:
        residuals: Zero-mean windows (..., time), usually from `fit_ar`, of at least `p + q + 2` samples.
        p: The number of lagged variances. 0 gives an ARCH(q) model.
        q: The number of lagged squared residuals. The `arch` package swaps the letters p and q.
        starts: How to start the optimiser, as the likelihood may have several maxima. "ranked" starts from
            the most likely of 15 points, at most one from each of five groups. "fixed" starts from the same
            five points in every window, and is slower.

    Returns:
        A `GARCHFit` of omega (...), alpha (..., q), beta (..., p), log-likelihood (...), status (...) and
        v (...). omega and v are in the square of the residuals' unit.

    Raises:
        EmgtorchError: If an order or `starts` is invalid, or the windows are too short.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> generator = torch.Generator().manual_seed(0)
        >>> residuals = F.simulate_garch(torch.full((20,), 0.2), [0.3], [0.5], 1000, generator)
        >>> fit = F.fit_garch(residuals)
        >>> round(fit.alpha.mean().item(), 1), round(fit.beta.mean().item(), 1)
        (0.3, 0.5)
    """
    original = as_float(residuals)
    e = as_signal(original)
    table = fit_garch_rows(e.reshape(-1, e.shape[-1]), p, q, starts)
    table, status = table.split_with_sizes([p + q + 4, 1], 1)
    table = table.view(*e.shape[:-1], p + q + 4)
    v = table[..., -1]  # The columns are w, the alphas, the betas, the slack, the objective and v.
    log_likelihood = -0.5 * (table[..., -2] + e.shape[-1] * (safe_log(v) + math.log(2 * math.pi) + 1))
    values = table[..., 0] * v, table[..., 1 : 1 + q], table[..., 1 + q : -3], log_likelihood
    omega, alpha, beta, log_likelihood = (value.to(original.dtype) for value in values)
    return GARCHFit(
        omega, alpha, beta, log_likelihood, status.to(torch.int8).view(e.shape[:-1]), v.to(original.dtype)
    )


def _stack_parameters(
    omega: TensorLike, alpha: TensorLike, beta: TensorLike, like: Tensor
) -> tuple[Tensor, int]:
    """Return the parameters (..., 1 + q + p), broadcast with the leading axes of `like`, and the order q."""
    omega, alpha, beta = (as_float(parameter).to(like) for parameter in (omega, alpha, beta))
    parameters = [omega[..., None], torch.atleast_1d(alpha), torch.atleast_1d(beta)]
    q = parameters[1].shape[-1]
    check_at_least(1, q=q)
    try:
        shape = torch.broadcast_shapes(like.shape[:-1], *(parameter.shape[:-1] for parameter in parameters))
    except RuntimeError as error:
        shapes = ", ".join(str(tuple(parameter.shape)) for parameter in (omega, alpha, beta))
        raise EmgtorchError(f"omega, alpha, beta must be (...), (..., q), (..., p), not {shapes}") from error
    return torch.cat([parameter.expand(*shape, parameter.shape[-1]) for parameter in parameters], -1), q


@eager
def garch_variance(residuals: Signal, omega: TensorLike, alpha: TensorLike, beta: TensorLike) -> Tensor:
    r"""Compute the conditional variance of residuals under a GARCH model with given parameters.

    .. math:: h_t = \omega + \sum_{i=1}^{q} \alpha_i e_{t-i}^2 + \sum_{j=1}^{p} \beta_j h_{t-j}

    Before the first sample, :math:`e^2` and h both equal the window's mean squared residual, as in
    `fit_garch`. The leading axes of all arguments are broadcast.

    Args:
        residuals: The residuals e (..., time).
        omega: The constant (...), in the square of the residuals' unit.
        alpha: The weights of past squared residuals (..., q). A scalar means q = 1.
        beta: The weights of past variances (..., p). A scalar means p = 1.

    Returns:
        The variance h (..., time), in the square of the residuals' unit.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> F.garch_variance(torch.tensor([2.0, 0.0, 0.0, 0.0]), omega=0.25, alpha=[0.25], beta=[0.5])
        tensor([1.0000, 1.7500, 1.1250, 0.8125])
    """
    original = as_signal(residuals)
    e = to_float64(original)
    theta, q = _stack_parameters(omega, alpha, beta, e)
    shape = *theta.shape[:-1], e.shape[-1]
    clean, nan_mask = mask_nonfinite(e.expand(shape).reshape(-1, shape[-1]))
    z, v, _ = normalise_squares(clean)
    v = v.clamp_min(FLOOR)
    theta = theta.reshape(-1, theta.shape[-1]).T
    h = normalised_variance(z, torch.cat([theta[:1] / v, theta[1:]]), q) * v + nan_mask
    return h.T.reshape(shape).to(original.dtype)


def garch_log_likelihood(residuals: Signal, omega: TensorLike, alpha: TensorLike, beta: TensorLike) -> Tensor:
    r"""Compute the Gaussian log-likelihood of residuals under a GARCH model with given parameters.

    .. math:: \log L = -\frac{1}{2} \sum_{t=1}^{N} \left( \log(2 \pi h_t) + \frac{e_t^2}{h_t} \right)

    Here h is the result of `garch_variance`. The leading axes of all arguments are broadcast.

    Args:
        residuals: The residuals e (..., time).
        omega: The constant (...), in the square of the residuals' unit.
        alpha: The weights of past squared residuals (..., q). A scalar means q = 1.
        beta: The weights of past variances (..., p). A scalar means p = 1.

    Returns:
        The log-likelihood (...) of each window, in nats.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> F.garch_log_likelihood(torch.ones(2), omega=1.0, alpha=[0.0], beta=[0.0])
        tensor(-2.8379)
    """
    e = as_signal(residuals)
    h = garch_variance(e, omega, alpha, beta).clamp_min(FLOOR)
    return -0.5 * (math.log(2 * math.pi) + h.log() + (e * h.rsqrt()).square()).sum(-1)


def simulate_garch(
    omega: TensorLike,
    alpha: TensorLike,
    beta: TensorLike,
    length: int,
    generator: torch.Generator | None = None,
    *,
    initial_variance: TensorLike | None = None,
) -> Tensor:
    r"""Simulate a GARCH process with Gaussian innovations.

    .. math:: e_t = \sqrt{h_t} \, \varepsilon_t, \quad \varepsilon_t \sim N(0, 1)

    Here h follows the recursion of `garch_variance`. The leading axes of the parameters are broadcast.

    Args:
        omega: The constant (...) of the variance equation.
        alpha: The weights of past squared residuals (..., q). A scalar means q = 1.
        beta: The weights of past variances (..., p). A scalar means p = 1.
        length: The number of samples.
        generator: The random number generator. None uses torch's global one.
        initial_variance: The value (...) of :math:`e^2` and h before the first sample. To simulate a fitted
            model, pass its `variance`, from which the fit starts too. The default is the stationary variance,
            or 1000 omega if the persistence is above 0.999.

    Returns:
        The samples (..., length), with the dtype and device of `omega`, in the unit of its square root.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> generator = torch.Generator().manual_seed(0)
        >>> e = F.simulate_garch(torch.full((100,), 0.8), [0.3], [0.5], length=500, generator=generator)
        >>> e.shape, round(e.var().item())  # The stationary variance is 0.8 / (1 - 0.3 - 0.5).
        (torch.Size([100, 500]), 4)
    """
    check_at_least(1, length=length)
    like = as_float(omega)[..., None]
    theta, q = _stack_parameters(omega, alpha, beta, like)
    w, *weights = theta.unbind(-1)
    noise = torch.randn(length, *w.shape, generator=generator, dtype=w.dtype, device=w.device)
    start = w / (1 - theta[..., 1:].sum(-1)).clamp_min(_MIN_SLACK)
    if initial_variance is not None:
        start = as_float(initial_variance).to(w)
    squares = [start] * q
    variances = [start] * (len(weights) - q)
    samples = []
    for innovation in noise:
        h = sum((weight * past for weight, past in zip(weights, squares + variances, strict=True)), w)
        samples.append(h.sqrt() * innovation)
        squares = [samples[-1].square(), *squares][:-1]
        variances = [h, *variances][:-1]
    return torch.stack(samples, -1)
