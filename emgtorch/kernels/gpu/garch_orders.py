"""GARCH(p, q) of any orders in one launch, in the symbols of `functional/newton.py`.

Every tensor is (series, SIZE, SIZE), or has 1 in place of either SIZE. A point is a column of w, the alphas,
the betas and their slack. So the threads of a warp share one series' Hessian.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from emgtorch.kernels.gpu.garch import (
    DAMPING,
    DEGENERATE,
    FINISH_DAMPING,
    FINISH_STEPS,
    FINISH_TOLERANCE,
    FLOOR,
    HOPELESS,
    NOT_CONVERGED,
    ON_BOUND,
    ROUNDING,
    SEARCH_STEPS,
    SEARCH_TOLERANCE,
    START_DAMPING,
)
from emgtorch.kernels.gpu.newton import LEAST_PIVOT, OMEGA_FLOOR


@triton.jit
def _axes(SIZE: constexpr) -> tl.tuple:
    return tl.arange(0, SIZE)[None, :, None], tl.arange(0, SIZE)[None, None, :]


@triton.jit
def _total(column: tensor) -> tensor:
    return tl.sum(column, 1, keep_dims=True)


@triton.jit
def _as_row(column: tensor) -> tensor:
    i, j = _axes(column.shape[1])
    return _total(tl.where(i == j, column, 0.0))


@triton.jit
def _entries(column: tensor, FIRST: constexpr, COUNT: constexpr) -> tl.tuple:
    i, entries = _axes(column.shape[1])[0], ()
    for k in tl.static_range(FIRST, FIRST + COUNT):
        entries = entries + (_total(tl.where(i == k, column, 0.0)),)  # type: ignore[assignment]
    return entries


@triton.jit
def _repeated(value: tensor, COUNT: constexpr) -> tl.tuple:
    values = (value,)
    for _ in tl.static_range(COUNT - 1):
        values = values + (value,)  # type: ignore[assignment]
    return values


@triton.jit
def _pushed(value: tensor, lags: tl.tuple) -> tl.tuple:
    """The lags, one sample later."""
    later = (value,)
    for k in tl.static_range(len(lags) - 1):
        later = later + (lags[k],)  # type: ignore[assignment]
    return later


@triton.jit
def _plus(total: tensor, weights: tl.tuple, lags: tl.tuple) -> tensor:
    for k in tl.static_range(len(weights)):
        total = total + weights[k] * lags[k]
    return total


@triton.jit
def _z(source: tl.tuple, t: tensor) -> tensor:
    e = tl.load(source[0] + t)
    return tl.where(source[2] > 0, e * e * source[2], 1.0)


@triton.jit
def _objective(source: tl.tuple, point: tensor, P: constexpr, Q: constexpr) -> tensor:
    w, alphas, betas = _entries(point, 0, 1)[0], _entries(point, 1, Q), _entries(point, 1 + Q, P)
    f = tl.zeros_like(w)
    zs, hs = _repeated(f + 1.0, Q), _repeated(f + 1.0, P)
    for t in range(source[1]):
        h, z = _plus(_plus(w, alphas, zs), betas, hs), _z(source, t).to(w.dtype)
        f, zs, hs = f + tl.log(h) + (z / h - 1.0), _pushed(z, zs), _pushed(h, hs)
    return f


@triton.jit
def _slopes(axis: tensor, zs: tl.tuple, hs: tl.tuple, betas: tl.tuple, lags: tl.tuple) -> tensor:
    """The derivative of h by each parameter, along one axis."""
    direct = tl.where(axis == 0, 1.0, tl.zeros_like(lags[0]))
    for k in tl.static_range(len(zs)):
        direct = tl.where(axis == 1 + k, zs[k], direct)
    for k in tl.static_range(len(hs)):
        direct = tl.where(axis == 1 + len(zs) + k, hs[k], direct)
    return _plus(direct, betas, lags)


@triton.jit
def _expand(source: tl.tuple, point: tensor, P: constexpr, Q: constexpr) -> tl.tuple:
    """The point, f, its gradient and its Hessian."""
    i, j = _axes(point.shape[1])
    w, alphas, betas = _entries(point, 0, 1)[0], _entries(point, 1, Q), _entries(point, 1 + Q, P)
    f, gradient, row = tl.zeros_like(w), tl.zeros_like(point), tl.zeros_like(_as_row(point))
    hessian = gradient * row
    zs, hs = _repeated(f + 1.0, Q), _repeated(f + 1.0, P)
    columns, rows, curves = _repeated(gradient, P), _repeated(row, P), _repeated(hessian, P)
    for t in range(source[1]):
        curve = _plus(tl.zeros_like(hessian), betas, curves)
        for k in tl.static_range(P):
            curve += tl.where(j == 1 + Q + k, columns[k], 0.0) + tl.where(i == 1 + Q + k, rows[k], 0.0)
        column, row = _slopes(i, zs, hs, betas, columns), _slopes(j, zs, hs, betas, rows)
        h, z = _plus(_plus(w, alphas, zs), betas, hs), _z(source, t).to(w.dtype)
        r = 1.0 / h
        gap = 1.0 - z * r
        f, gradient = f + tl.log(h) - gap, gradient + (r * gap) * column
        hessian += (r * r * (1.0 - gap - gap)) * column * row + (r * gap) * curve
        zs, hs = _pushed(z, zs), _pushed(h, hs)
        columns, rows, curves = _pushed(column, columns), _pushed(row, rows), _pushed(curve, curves)
    return point, f + _total(gradient) * 0.0, gradient, hessian


@triton.jit
def _reduced(column: tensor, is_largest: tensor) -> tensor:
    """Derivatives by the variables that are kept, when the largest gives way to each of them."""
    return column - tl.where(_axes(column.shape[1])[0] > 0, _total(tl.where(is_largest, column, 0.0)), 0.0)


@triton.jit
def _reduce(point: tensor, hessian: tensor) -> tl.tuple:
    """Which entry is eliminated, the others' room above their bounds, and the Hessian in those."""
    i, j = _axes(point.shape[1])
    largest = tl.argmax(tl.where(i > 0, point, -1.0), 1, keep_dims=True)
    room = tl.where(i == largest, 0.0, tl.maximum(tl.where(i == 0, point - OMEGA_FLOOR, point), 0.0))
    h = _reduced(hessian, i == largest)
    return (
        i == largest,
        room,
        h - tl.where(j > 0, tl.sum(tl.where(j == largest, h, 0.0), 2, keep_dims=True), 0.0),
    )


@triton.jit
def _solve(h: tensor, r: tensor, free: tensor, USED: constexpr) -> tensor:
    """Solve H x = r over the free variables, by Gauss and Jordan. Pivots are made positive."""
    i, j = _axes(r.shape[1])
    inverses = tl.zeros_like(r)
    for k in range(USED):
        column, row = tl.sum(tl.where(j == k, h, 0.0), 2, keep_dims=True), _total(tl.where(i == k, h, 0.0))
        own = tl.where((i == k) & free, 1.0 / tl.maximum(tl.abs(column), LEAST_PIVOT), 0.0)
        shares = tl.where(i == k, 0.0, column * _total(own))
        h, r, inverses = h - shares * row, r - shares * _total(tl.where(i == k, r, 0.0)), inverses + own
    return r * inverses


@triton.jit
def _propose(here: tl.tuple, damping: tensor, USED: constexpr) -> tl.tuple:
    """The next point to try, and the decrease -gradient . step."""
    i, j = _axes(here[0].shape[1])
    is_largest, room, h = _reduce(here[0], here[3])
    g, h = _reduced(here[2], is_largest), tl.where(i == j, h + damping * tl.abs(h), h)
    free, step = ((room > 0) | (g < 0)) & ~is_largest & (i < USED), tl.zeros_like(room)
    for _ in range(USED - 1):
        held = tl.where(free, 0.0, -room)
        right = -g - tl.sum(h * _as_row(held), 2, keep_dims=True)
        step = tl.maximum(held + _solve(h, right, free, USED), -room)
        free = free & (step > -room)
    spare, growth = 1.0 - _total(tl.where(i > 0, room, 0.0)), _total(tl.where(i > 0, step, 0.0))
    step = step * tl.where(growth > spare, spare / tl.maximum(growth, spare), 1.0)
    rest = tl.where(growth > spare, 0.0, tl.maximum(spare - growth, 0.0))
    kept = tl.where(i == 0, room + step + OMEGA_FLOOR, room + step)
    return tl.where(is_largest, rest, kept), -_total(g * step)


@triton.jit
def _descend(
    source: tl.tuple, point: tensor, lowest: tensor, limits: tl.tuple, P: constexpr, Q: constexpr
) -> tl.tuple:
    """The point reached, its f, and whether it converged. It gives up if it cannot get below `lowest`."""
    most_steps, first_damping, tolerance, noise = limits
    here = _expand(source, point, P, Q)
    f, damping, steps = here[1], tl.zeros_like(here[1]) + first_damping, 0
    active, converged = source[2] > 0, source[2] < 0
    while tl.max(active.to(tl.int32)) > 0:
        trial, decrease = _propose(here, damping, P + Q + 2)
        is_near = active & (tl.abs(decrease) < tolerance * source[1])
        point = tl.where(is_near, trial, tl.where(active, here[0], point))
        f = tl.where(is_near, here[1] - decrease * 0.5, tl.where(active, here[1], f))
        has_hope = (HOPELESS * tl.abs(decrease) >= here[1] - lowest) & (steps < most_steps)
        active, converged, steps = active & ~is_near & has_hope, converged | is_near, steps + 1
        if tl.max(active.to(tl.int32)) > 0:
            found = _expand(source, trial, P, Q)
            better = found[1] <= here[1] + noise * source[1]
            here = (
                tl.where(better, found[0], here[0]),
                tl.where(better, found[1], here[1]),
                tl.where(better, found[2], here[2]),
                tl.where(better, found[3], here[3]),
            )
            damping = tl.where(better, damping * 0.1, tl.maximum(damping * 10.0, DAMPING))
    return point, f, converged


@triton.jit
def _own_series(count: tensor, SERIES: constexpr) -> tensor:
    return tl.minimum(tl.program_id(0).to(tl.int64) * SERIES + tl.arange(0, SERIES), count - 1)[:, None, None]


@triton.jit
def fit(
    e: tensor,
    starts: tensor,
    table: tensor,
    count: tensor,
    length: tensor,
    groups: tensor,
    members: tensor,
    P: constexpr,
    Q: constexpr,
    SIZE: constexpr,
    SERIES: constexpr,
) -> None:
    """Fit each row of e. Its row of the table gets the point, f, v and the status."""
    USED: constexpr = P + Q + 2
    DOUBLE: constexpr = e.dtype.element_ty == tl.float64
    series, i = _own_series(count, SERIES), _axes(SIZE)[0]
    v = tl.zeros((SERIES, 1, 1), e.dtype.element_ty)
    for t in range(length):
        value = tl.load(e + series * length + t)
        v += value * value
    v = v / length + v * 0.0
    source = e + series * length, length, tl.where(v > FLOOR, 1.0 / tl.maximum(v, FLOOR), 0.0)

    zero, never = tl.zeros((SERIES, SIZE, 1), tl.float32), tl.full((SERIES, 1, 1), 1e30, tl.float32)
    best, lowest = zero + 1.0, never
    for group in range(groups):
        start, least = zero, never
        for member in range(group * members, (group + 1) * members):
            point = zero + tl.load(starts + member * USED + i, i < USED, 0.0)
            f = _objective(source, point, P, Q)
            start, least = tl.where(f < least, point, start), tl.minimum(f, least)
        point, f, _converged = _descend(
            source, start, lowest, (SEARCH_STEPS, START_DAMPING, SEARCH_TOLERANCE, 0.0), P, Q
        )
        best, lowest = tl.where(f < lowest, point, best), tl.where(f < lowest, f, lowest)

    found = best.to(v.dtype)
    w = tl.where(found > OMEGA_FLOOR * 1.0001, found, OMEGA_FLOOR)
    found = tl.where(i == 0, w, found / _total(tl.where(i > 0, found, 0.0)))
    limits = (
        FINISH_STEPS,
        FINISH_DAMPING,
        FINISH_TOLERANCE if DOUBLE else SEARCH_TOLERANCE,
        ROUNDING if DOUBLE else 0.0,
    )
    found, value, converged = _descend(source, found, never, limits, P, Q)
    is_on_bound = (found <= tl.where(i == 0, OMEGA_FLOOR * 1.0001, 0.0)) & (i < USED)
    status = tl.where(converged, tl.max(tl.where(is_on_bound, ON_BOUND, 0), 1, keep_dims=True), NOT_CONVERGED)
    row = table + series * (USED + 3)
    tl.store(row + i, tl.where(v > FLOOR, found, v * 0.0 + ((i == 0) | (i == USED - 1))), i < USED)
    tl.store(row + USED, tl.where(v > FLOOR, value, v * 0.0))
    tl.store(row + USED + 1, v)
    tl.store(row + USED + 2, tl.where(v > FLOOR, status, DEGENERATE).to(v.dtype))


@triton.jit
def backward(
    e: tensor,
    table: tensor,
    d_table: tensor,
    work: tensor,
    d_e: tensor,
    count: tensor,
    length: tensor,
    P: constexpr,
    Q: constexpr,
    SIZE: constexpr,
    SERIES: constexpr,
) -> None:
    """Fill d_e. `work` (count, 3, length) takes 1 / h, its slope along the multipliers m, and d_z."""
    USED: constexpr = P + Q + 2
    series, i = _own_series(count, SERIES), _axes(SIZE)[0]
    at, given, kept = table + series * (USED + 3), d_table + series * (USED + 3), work + series * 3 * length
    point, v = tl.load(at + i, i < USED, 0.0), tl.load(at + USED + 1)
    inverse_v = tl.where(v > FLOOR, 1.0 / tl.maximum(v, FLOOR), 0.0)
    source = e + series * length, length, inverse_v
    is_largest, room, hessian = _reduce(point, _expand(source, point, P, Q)[3])
    free = room > tl.where(i == 0, OMEGA_FLOOR * 0.0001, 0.0)
    m = _solve(hessian, _reduced(tl.load(given + i, i < USED, 0.0), is_largest), free, USED)
    m = tl.where(is_largest, -_total(tl.where(i > 0, m, 0.0)), m)
    w, alphas, betas = _entries(point, 0, 1)[0], _entries(point, 1, Q), _entries(point, 1 + Q, P)
    m_w, m_alphas, m_betas = _entries(m, 0, 1)[0], _entries(m, 1, Q), _entries(m, 1 + Q, P)

    zero = tl.zeros_like(v)
    zs, hs, slopes = _repeated(zero + 1.0, Q), _repeated(zero + 1.0, P), _repeated(zero, P)
    for t in range(length):
        slope = _plus(_plus(_plus(m_w, m_alphas, zs), m_betas, hs), betas, slopes)
        h = _plus(_plus(w, alphas, zs), betas, hs)
        tl.store(kept + t, 1.0 / h)
        tl.store(kept + length + t, slope)
        zs, hs, slopes = _pushed(_z(source, t), zs), _pushed(h, hs), _pushed(slope, slopes)
    tl.debug_barrier()  # One thread writes what they all read.
    d_hs, d_slopes = _repeated(zero, P + Q), _repeated(zero, P + Q)
    d_f, through_v = tl.load(given + USED), zero
    for back in range(length):
        t = length - 1 - back
        r, slope, z = tl.load(kept + t), tl.load(kept + length + t), _z(source, t)
        f1 = r * (1.0 - z * r)
        d_z = _plus(_plus(r * (d_f + r * slope), alphas, d_hs), m_alphas, d_slopes)
        d_h = _plus(_plus(d_f * f1 - r * (r - f1 - f1) * slope, betas, d_hs), m_betas, d_slopes)
        d_hs, d_slopes = _pushed(d_h, d_hs), _pushed(_plus(-f1, betas, d_slopes), d_slopes)
        through_v += d_z * z
        tl.store(kept + 2 * length + t, d_z)
    tl.debug_barrier()
    shared = (tl.load(given + USED + 1) - through_v * inverse_v) / length
    for t in range(length):
        gradient = 2.0 * tl.load(source[0] + t) * (tl.load(kept + 2 * length + t) * inverse_v + shared)
        tl.store(d_e + series * length + t, tl.where(v > FLOOR, gradient, 0.0))
