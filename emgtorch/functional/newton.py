"""The optimiser of the GARCH fit in plain torch: a damped, bound-constrained Newton method on many windows.

It minimises sum(log h + z / h - 1), where z is the squared residual and h the conditional variance, both
divided by the window's mean square. The derivatives come from autograd.

A point (rows, k + 1) holds w, the normalised omega; the alphas and betas; and their slack to a sum of 1.
The bounds are w >= OMEGA_FLOOR, and the rest >= 0. Eliminating the largest entry after w turns the constraint
on the sum into simple bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.kernels.conventions import (
    ABANDON_FACTOR,
    AT_OMEGA_FLOOR,
    DAMPING_DECREASE,
    DAMPING_INCREASE,
    MIN_PIVOT,
    OMEGA_FLOOR,
    RETRY_DAMPING,
    ROUNDING_TOLERANCE,
)

VarianceFunction = Callable[[Tensor, Tensor], Tensor]
"""Maps z (time, rows) and the parameters (k, rows) to h (time, rows)."""

_MAX_CPU_CHUNK_SAMPLES = 1 << 18  # A pass is fastest while its arrays fit in the cache.
_MIN_CHUNK_ROWS = 256


class Expansion(NamedTuple):
    """The second-order Taylor expansion of the objective. The derivatives are 0 for the slack.

    Attributes:
        point: The point of expansion (rows, k + 1).
        value: The objective (rows,).
        gradient: Its gradient (rows, k + 1).
        hessian: Its Hessian (rows, k + 1, k + 1).
    """

    point: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Tensor


def taylor_expansion(variance: VarianceFunction, z: Tensor, point: Tensor) -> Expansion:
    """Compute the objective, its gradient and its Hessian for each window.

    Windows are independent, so one backward pass gives one row of every window's Hessian.

    Args:
        variance: The model's variance function.
        z: Normalised squared residuals (time, rows).
        point: Each window's parameters (rows, k + 1).

    Returns:
        The expansion at those points.
    """
    chunk_rows = max(_MIN_CHUNK_ROWS, _MAX_CPU_CHUNK_SAMPLES // len(z))
    if z.is_cpu and len(point) > chunk_rows:
        pairs = zip(z.split(chunk_rows, 1), point.split(chunk_rows), strict=True)
        expansions = [taylor_expansion(variance, columns.contiguous(), rows) for columns, rows in pairs]
        return Expansion(*(torch.cat(field) for field in zip(*expansions, strict=True)))
    with torch.enable_grad():
        theta = point[:, :-1].T.contiguous().detach().requires_grad_()
        h = variance(z, theta)
        r = h.detach().reciprocal()
        gap = 1 - z * r
        value = -(r.log() + gap).sum(0)
        first_derivative = r * gap  # With respect to h.
        # d value / d h, expanded to first order in h, so that differentiating again gives the Hessian.
        slope = torch.addcmul(first_derivative, r * (r - 2 * first_derivative), h - h.detach())
        (gradient,) = torch.autograd.grad(h, theta, slope, create_graph=True)
        rows = [torch.autograd.grad(entry.sum(), theta, retain_graph=True)[0] for entry in gradient]
    hessian = torch.stack(rows).permute(2, 0, 1)
    return Expansion(point, value, pad(gradient.detach().T, (0, 1)), pad(hessian, (0, 1, 0, 1)))


def _lower_bounds(point: Tensor, omega_bound: float = OMEGA_FLOOR) -> Tensor:
    """Return the lower bound of each entry of the points (rows, k + 1): `omega_bound` for w, and else 0."""
    return pad(torch.full_like(point[:, :1], omega_bound), (0, point.shape[1] - 1))


def _basis(point: Tensor) -> tuple[Tensor, Tensor]:
    """Eliminate the largest of the entries that sum to 1.

    Returns:
        The Jacobian (rows, k + 1, k + 1) of the point with respect to the variables, and a mask (rows, k + 1)
        of the eliminated entry.
    """
    index = torch.arange(point.shape[1], device=point.device)
    largest = index == point[:, 1:].argmax(1, keepdim=True) + 1
    identity = (index[:, None] == index).to(point.dtype)
    return identity - (largest[:, :, None] & (index > 0)).to(point.dtype), largest


def _matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[:, None]).sum(-1)


def _solve(h: Tensor, r: Tensor, free: Tensor) -> Tensor:
    """Solve H x = r over the free variables by LDL'. Pivots are made positive, so x is a descent step."""
    steps = []
    for k in range(r.shape[1]):
        inverse = free[:, k, None] / h[:, 0, :1].abs().clamp_min(MIN_PIVOT)
        column = h[:, 1:, 0] * inverse
        steps.append((r[:, :1] * inverse, column))
        h = h[:, 1:, 1:] - column[:, :, None] * h[:, None, 1:, 0]
        r = r[:, 1:] - column * r[:, :1]
    x = r
    for value, column in reversed(steps):
        x = torch.cat([value - (column * x).sum(1, keepdim=True), x], 1)
    return x


def _propose_step(current: Expansion, damping: Tensor) -> tuple[Tensor, Tensor]:
    """Return the next feasible point (rows, k + 1), and the predicted decrease, -gradient . step."""
    basis, largest = _basis(current.point)
    g = _matvec(basis.mT, current.gradient)
    h = basis.mT @ current.hessian @ basis
    h = h + torch.diag_embed(damping[:, None] * h.diagonal(dim1=1, dim2=2).abs())
    bounds = _lower_bounds(current.point)
    distance = (current.point - bounds).clamp_min(0) * ~largest
    free = ((distance > 0) | (g < 0)) & ~largest
    for _ in range(distance.shape[1] - 1):  # Fix each variable that would cross its bound on that bound.
        fixed_step = -distance * ~free
        step = torch.maximum(fixed_step + _solve(h, -g - _matvec(h, fixed_step), free), -distance)
        free = free & (step > -distance)
    # Shorten the step if it would make the eliminated entry negative.
    slack = 1 - distance[:, 1:].sum(1, keepdim=True)
    growth = step[:, 1:].sum(1, keepdim=True)
    step = step * torch.where(growth > slack, slack / growth, 1)
    new_distance = distance + step
    new_slack = (1 - new_distance[:, 1:].sum(1, keepdim=True)).clamp_min(0) * (growth <= slack)
    return torch.where(largest, new_slack, new_distance) + bounds, -(g * step).sum(1)


def minimise(
    variance: VarianceFunction, z: Tensor, start: Tensor, max_steps: int, damping: float, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Minimise the objective from several starting points per window, and keep the best result.

    A starting point leaves the batch once it converges or cannot catch up with the window's best one. So the
    cost follows the mean number of steps, not the maximum.

    Args:
        variance: The model's variance function.
        z: Normalised squared residuals (time, windows).
        start: The starting points (windows, starts, k + 1).
        max_steps: The maximum number of Newton steps.
        damping: The initial Levenberg-Marquardt damping.
        tolerance: The predicted decrease below which a descent has converged.

    Returns:
        Each window's best point (windows, k + 1), its objective, and whether it failed to converge.
    """
    n_windows, n_starts = start.shape[:2]
    rows = torch.arange(n_windows * n_starts, device=start.device)
    current = taylor_expansion(variance, z.index_select(1, rows // n_starts), start.flatten(0, 1))
    points, values = current.point.clone(), current.value.clone()
    dampings = torch.full_like(values, damping)
    rounding_error = ROUNDING_TOLERANCE * len(z) * (z.itemsize == 8)
    for _ in range(2 if start.is_meta else max_steps):  # Meta tensors have no values to test for convergence.
        point, decrease = _propose_step(current, dampings)
        converged = decrease.abs() < tolerance
        # A final step is small enough to accept without evaluating the objective.
        points[rows] = torch.where(converged[:, None], point, current.point)
        values[rows] = current.value - torch.where(converged, decrease / 2, 0)
        if not start.is_meta:
            gap = current.value - values.view(n_windows, n_starts).amin(1)[rows // n_starts]
            active = (~converged & ~(ABANDON_FACTOR * decrease.abs() < gap)).nonzero()[:, 0]
            rows = rows[active]
            point = point[active]
            dampings = dampings[active]
            current = Expansion(*(field[active] for field in current))
            if len(rows) == 0:
                break
        trial = taylor_expansion(variance, z.index_select(1, rows // n_starts), point)
        improved = (trial.value <= current.value + rounding_error) & trial.hessian.sum((1, 2)).isfinite()
        pairs = zip(trial, current, strict=True)
        current = Expansion(*(torch.where(improved.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))
        increased_dampings = (dampings * DAMPING_INCREASE).clamp_min(RETRY_DAMPING)
        dampings = torch.where(improved, dampings * DAMPING_DECREASE, increased_dampings)
    not_converged = torch.zeros_like(values, dtype=torch.bool).index_fill(0, rows, True)
    best = values.view(n_windows, n_starts).nan_to_num(torch.inf).argmin(1)
    best = best + n_starts * torch.arange(n_windows, device=start.device)
    return points[best], values[best], not_converged[best]


def at_bound(point: Tensor) -> Tensor:
    """Return a mask of the entries of the points (rows, k + 1) that lie on their lower bounds."""
    return point <= _lower_bounds(point, AT_OMEGA_FLOOR)


def free_directions(point: Tensor) -> tuple[Tensor, Tensor]:
    """Find the directions in which the points (rows, k + 1) can move while their active bounds stay active.

    Returns:
        The Jacobian (rows, k + 1, k + 1) of the point with respect to the variables, and a mask (rows, k + 1)
        of the variables that are free.
    """
    basis, largest = _basis(point)
    return basis, ~at_bound(point) & ~largest


def solve_adjoint(current: Expansion, d_point: Tensor) -> Tensor:
    """Multiply a gradient by the inverse Hessian of the free variables, for implicit differentiation.

    Args:
        current: The expansion at the optimum.
        d_point: The gradient of the loss with respect to the optimal point (rows, k + 1).

    Returns:
        The adjoint vector (rows, k + 1).
    """
    basis, free = free_directions(current.point)
    return _matvec(basis, _solve(basis.mT @ current.hessian @ basis, _matvec(basis.mT, d_point), free))
