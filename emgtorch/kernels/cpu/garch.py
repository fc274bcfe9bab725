"""GARCH(1,1) maximum likelihood: a float32 search from each start, then a float64 finish.

The table has a row for each series, with the columns w, a, b, s, f, v and the status.
"""

import numpy as np

from emgtorch.kernels import conventions
from emgtorch.kernels.conventions import DAMPING, FLOOR, OMEGA_FLOOR, Status
from emgtorch.kernels.cpu.blocks import load_block, new_block, store_block
from emgtorch.kernels.cpu.compiler import Array, Vector, kernel, routine, step
from emgtorch.kernels.cpu.lanes import WIDTH, any_lane, full_like, load, store, where
from emgtorch.kernels.cpu.likelihood import (
    EXPANSION_ROWS,
    OBJECTIVE,
    derivatives,
    evaluate,
    load_point,
    select,
    standardise,
    store_point,
)
from emgtorch.kernels.cpu.newton import Vectors, basis, propose, reduce_gradient, reduce_hessian, solve

_ON_BOUND, _DEGENERATE, _NOT_CONVERGED = map(int, (Status.ON_BOUND, Status.DEGENERATE, Status.NOT_CONVERGED))
_STARTS = np.array([(w, a, b, 1 - a - b) for w, a, b in conventions.STARTS])
_V, _STATUS = 5, 6
_IDLE = -1


@step
def _next_damping(better: Vector, damping: Vector) -> Vector:
    return where(better, damping * 0.1, max(damping * 10, DAMPING))


@step
def _put_in_lane(e: Array, v: float, z: Array, lane: int) -> None:
    inverse = 1 / v
    for t in range(len(e)):
        z[t * WIDTH + lane] = e[t] * e[t] * inverse


@routine
def _search(e: Array, table: Array) -> None:
    """Write each series' lowest point from any start into the table, which already holds v.

    Descents differ fourfold in length. So no lane waits for another: each goes on to its next
    start, and then to the next series, as soon as it can.
    """
    length = e.shape[1]
    z, flags = new_block(length, np.float32), new_block(1, np.float32)
    here, trial, best = (
        new_block(EXPANSION_ROWS, z.dtype),
        new_block(EXPANSION_ROWS, z.dtype),
        new_block(5, z.dtype),
    )
    rows, starts = np.full(WIDTH, _IDLE), np.full(WIDTH, len(_STARTS))
    z[:], trial[:WIDTH] = 1, 1
    waiting, zero = 0, full_like(z, 0)
    ended, damping, steps = zero == 0, zero, zero
    while True:
        store(flags, 0, where(ended, 1, zero))
        for lane in range(WIDTH):
            if not flags[lane]:
                continue
            if starts[lane] == len(_STARTS):
                if rows[lane] != _IDLE:
                    for i in range(4):
                        table[rows[lane], i] = best[i * WIDTH + lane]
                while waiting < len(e) and not table[waiting, _V] > FLOOR:
                    waiting += 1
                if waiting == len(e):
                    rows[lane] = _IDLE
                    continue
                _put_in_lane(e[waiting], table[waiting, _V], z, lane)
                rows[lane], starts[lane], best[OBJECTIVE * WIDTH + lane] = waiting, 0, np.inf
                waiting += 1
            for i in range(4):
                trial[i * WIDTH + lane] = _STARTS[starts[lane], i]
            starts[lane] += 1
        if waiting == len(e) and rows.max() == _IDLE:
            return

        evaluate(z, length, trial)
        better = ended | (load(trial, OBJECTIVE) <= load(here, OBJECTIVE))
        select(better, trial, here, EXPANSION_ROWS)
        damping = where(ended, conventions.START_DAMPING, _next_damping(better, damping))
        steps = where(ended, 0, steps + 1)
        gradient, hessian = derivatives(here)
        point, decrease = propose(load_point(here), gradient, hessian, damping)
        store_point(trial, point)

        gap, decrease = load(here, OBJECTIVE) - load(best, OBJECTIVE), abs(decrease)
        converged = decrease < conventions.SEARCH_TOLERANCE * length
        ended = converged | (conventions.HOPELESS * decrease < gap) | (steps >= conventions.SEARCH_STEPS)
        select(ended & (gap < 0), here, best, OBJECTIVE + 1)
        select(converged & (gap < 0), trial, best, OBJECTIVE)  # so small a step needs no check


@routine
def _finish(z: Array, length: int, here: Array, trial: Array, tolerance: float) -> Vector:
    """Descend from the point in `here`. Return 1 in the lanes that did not converge, else 0."""
    damping = full_like(z, conventions.FINISH_DAMPING)
    active = damping > 0
    evaluate(z, length, here)
    for _ in range(conventions.FINISH_STEPS):
        f = load(here, OBJECTIVE)
        gradient, hessian = derivatives(here)
        point, decrease = propose(load_point(here), gradient, hessian, damping)
        store_point(trial, point)
        store(trial, OBJECTIVE, f - decrease / 2)
        converged = active & (abs(decrease) < tolerance * length)
        select(converged, trial, here, OBJECTIVE + 1)
        active = active & ~converged
        if not any_lane(active):
            break
        evaluate(z, length, trial)
        better = load(trial, OBJECTIVE) <= f + conventions.ROUNDING * length
        select(active & better, trial, here, EXPANSION_ROWS)
        damping = _next_damping(better, damping)
    return where(active, full_like(z, 1), 0)


@kernel
def fit(e: Array, table: Array, tolerance: float) -> None:
    """Fit each row of e, and fill the table."""
    length = e.shape[1]
    z = new_block(length, np.float64)
    here, trial = new_block(EXPANSION_ROWS, z.dtype), new_block(EXPANSION_ROWS, z.dtype)
    one = full_like(z, 1)
    flat = one, one * 0, one * 0, one
    store_point(here, flat)
    for first in range(0, len(e), WIDTH):
        load_block(e, first, z)
        store(here, _V, standardise(z, length)[0])
        store_block(here, table, first)
    _search(e, table)
    for first in range(0, len(e), WIDTH):
        load_block(e, first, z)
        v, usable = standardise(z, length)
        load_block(table, first, here)
        w, a, b, s = load_point(here)
        total = a + b + s
        store_point(here, (where(w > OMEGA_FLOOR * 1.0001, w, OMEGA_FLOOR), a / total, b / total, s / total))
        unfinished = _finish(z, length, here, trial, tolerance)

        w, a, b, s = load_point(here)
        status = where((w <= OMEGA_FLOOR) | (min(a, min(b, s)) <= 0), one * _ON_BOUND, 0)
        for i, value in enumerate((*flat, one * 0)):
            store(here, i, where(usable, load(here, i), value + v * 0))
        store(here, _V, v)
        store(here, _STATUS, where(usable, where(unfinished > 0, _NOT_CONVERGED, status), _DEGENERATE))
        store_block(here, table, first)


@step
def _multipliers(here: Array, d: Vectors) -> Vectors:
    """The inverse Hessian over the free variables, times the gradient `d` of (w, a, b)."""
    point = load_point(here)
    m = basis(point)
    free = point[0] > OMEGA_FLOOR * 1.0001, m[4] > 0, m[5] > 0
    x0, x1, x2 = solve(reduce_hessian(derivatives(here)[1], m), reduce_gradient(d, m), free)
    return x0, m[0] * x1 + m[2] * x2, m[1] * x1 + m[3] * x2


@kernel
def backward(e: Array, table: Array, d_table: Array, d_e: Array) -> None:
    """The gradient of e, by the implicit function theorem with the active bounds held.

    With the multipliers m, it is the gradient by z of d_f f - m . grad f, taken in reverse.
    """
    length = e.shape[1]
    signal, z = new_block(length, np.float64), new_block(length, np.float64)
    inverse, along = new_block(length, np.float64), new_block(length, np.float64)
    here, d = new_block(EXPANSION_ROWS, np.float64), new_block(_STATUS + 1, np.float64)
    zero, one = full_like(z, 0), full_like(z, 1)
    for first in range(0, len(e), WIDTH):
        load_block(e, first, signal)
        load_block(table, first, here)
        load_block(d_table, first, d)
        for t in range(length):
            store(z, t, load(signal, t))
        v, usable = standardise(z, length)
        evaluate(z, length, here)
        w, a, b, _ = load_point(here)
        mw, ma, mb = _multipliers(here, (load(d, 0), load(d, 1) - load(d, 3), load(d, 2) - load(d, 3)))
        d_f, d_v = load(d, 4), load(d, 5)

        h, past, slope = one, one, zero  # slope is the derivative of h along m
        for t in range(length):
            slope = mw + ma * past + mb * h + b * slope
            h = w + a * past + b * h
            past = load(z, t)
            store(inverse, t, one / h)
            store(along, t, slope)
        d_h = d_slope = through_v = zero
        for t in range(length - 1, -1, -1):
            r, slope = load(inverse, t), load(along, t)
            f1 = r * (one - load(z, t) * r)
            d_z = r * (d_f + r * slope) + a * d_h + ma * d_slope
            d_h = d_f * f1 - r * (r - 2 * f1) * slope + b * d_h + mb * d_slope
            d_slope = b * d_slope - f1
            through_v += d_z * load(z, t)
            store(along, t, d_z)
        scale, shared = 2 / v, 2 * (d_v - through_v / v) / length
        for t in range(length):
            store(along, t, where(usable, load(signal, t) * (load(along, t) * scale + shared), 0))
        store_block(along, d_e, first)
