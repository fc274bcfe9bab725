"""GARCH(1,1) maximum likelihood: a float32 search from each start, then a float64 finish.

With z = e**2 / v and h[t] = w + a z[t-1] + b h[t-1], the fit minimises f = sum(log h + z / h - 1).
"""

import math
from typing import Any

import numpy as np

from emgtorch.kernels import conventions
from emgtorch.kernels.conventions import DAMPING, FLOOR, OMEGA_FLOOR, STARTS, Status
from emgtorch.kernels.cpu.blocks import load_block, new_block, store_block
from emgtorch.kernels.cpu.compiler import Array, Vector, kernel, routine, step
from emgtorch.kernels.cpu.lanes import WIDTH, any_lane, double, full_like, load, split_exponent, store, where
from emgtorch.kernels.cpu.newton import Vectors, basis, propose, reduce_gradient, reduce_hessian, solve

_ON_BOUND, _DEGENERATE, _NOT_CONVERGED = map(int, (Status.ON_BOUND, Status.DEGENERATE, Status.NOT_CONVERGED))
_SEARCH = conventions.SEARCH_STEPS, DAMPING, conventions.SEARCH_TOLERANCE, 0.0
_ROUNDING = 1e-14  # of f, a sample: a float64 step that loses less than this is not a loss
_HOPELESS = 30.0  # a start is given up once it trails by this many times its next decrease
_RUN = 4  # variances multiplied between rescalings: OMEGA_FLOOR**4 is still a normal float32

# Rows of a state block.
_POINT, _OBJECTIVE, _UNFINISHED, _RIVAL, _ROWS = 0, 4, 5, 6, 7


@step
def _load_point(block: Array) -> Vectors:
    return load(block, 0), load(block, 1), load(block, 2), load(block, 3)


@step
def _store_point(block: Array, point: Vectors) -> None:
    for i in range(4):
        store(block, i, point[i])


@step
def _select(mask: Vector, new: Array, old: Array, rows: int) -> None:
    for i in range(rows):
        store(old, i, where(mask, load(new, i), load(old, i)))


@step
def _log_mantissa(m: Vector) -> Vector:
    """log(m) for 1 <= m < 2, from the series of 2 atanh(q) about the square root of two."""
    q = (m - math.sqrt(2)) / (m + math.sqrt(2))
    series = full_like(m, 0)
    for n in range(21, 0, -2):
        series = series * (q * q) + 2 / n
    return q * series + math.log(2) / 2


@routine
def _evaluate(z: Array, length: int, out: Array) -> None:
    """Given a point in rows 0-3 of `out`, put f in row 4, its gradient in 5-7, its Hessian in 8-13."""
    w, a, b, _ = _load_point(out)
    zero, one = full_like(z, 0), full_like(z, 1)
    h = past = product = one
    dw = da = db = dwb = dab = dbb = zero  # derivatives of h; dbb is half of its second by b
    misfit = exponent = gw = ga = gb = hww = hwa = hwb = haa = hab = hbb = curve = zero
    for t in range(length):
        dwb, dab, dbb = dw + b * dwb, da + b * dab, db + b * dbb
        dw, da, db = one + b * dw, past + b * da, h + b * db
        h = w + a * past + b * h
        past = load(z, t)
        r = one / h
        gap = one - past * r
        f1 = r * gap  # the first and second derivatives of this sample's term by h
        f2 = r * (r - 2 * f1)
        misfit -= gap
        gw, ga, gb = gw + f1 * dw, ga + f1 * da, gb + f1 * db
        cw, ca = f2 * dw, f2 * da
        hww, hwa, haa = hww + cw * dw, hwa + cw * da, haa + ca * da
        hwb, hab = hwb + (cw * db + f1 * dwb), hab + (ca * db + f1 * dab)
        hbb, curve = hbb + f2 * db * db, curve + f1 * dbb
        product *= h  # one logarithm of a product replaces one a sample
        if t % _RUN == _RUN - 1:
            product, power = split_exponent(product)
            exponent += power
    product, power = split_exponent(product)
    f = misfit + _log_mantissa(product) + (exponent + power) * math.log(2)
    for i, value in enumerate((f + gw * 0, gw, ga, gb, hww, hwa, hwb, haa, hab, hbb + 2 * curve)):
        store(out, _OBJECTIVE + i, value)


@step
def _derivatives(block: Array) -> tuple[Vectors, Vectors]:
    gradient = load(block, 5), load(block, 6), load(block, 7)
    first_row = load(block, 8), load(block, 9), load(block, 10)
    return gradient, (*first_row, load(block, 11), load(block, 12), load(block, 13))


@routine
def _descend(z: Array, length: int, state: Array, here: Array, trial: Array, settings: Any) -> None:
    """Improve the point in `state` until each lane has converged or cannot catch its rival."""
    steps, first_damping, tolerance, noise = settings
    damping, rival = full_like(z, first_damping), load(state, _RIVAL)
    active = load(state, _UNFINISHED) > 0
    _store_point(here, _load_point(state))
    _evaluate(z, length, here)
    for _ in range(steps):
        f = load(here, _OBJECTIVE)
        gradient, hessian = _derivatives(here)
        point, decrease = propose(_load_point(here), gradient, hessian, damping)
        _store_point(trial, point)
        store(trial, _OBJECTIVE, f - decrease / 2)
        converged = active & (abs(decrease) < tolerance)
        _select(converged, trial, here, _OBJECTIVE + 1)  # so small a step needs no check
        active = active & ~converged & ~(_HOPELESS * abs(decrease) < f - rival)
        if not any_lane(active):
            break
        _evaluate(z, length, trial)
        better = load(trial, _OBJECTIVE) <= f + noise
        _select(active & better, trial, here, 14)
        damping = where(better, damping * 0.1, max(damping * 10, DAMPING))
    _select(load(state, _UNFINISHED) > 0, here, state, _OBJECTIVE + 1)
    store(state, _UNFINISHED, where(active, full_like(z, 1), 0))


@step
def _standardise(z: Array, length: int) -> tuple[Vector, Vector]:
    """Replace e by z = e**2 / v. Return v, and where it is usable; elsewhere z is 1."""
    v = full_like(z, 0)
    for t in range(length):
        v += load(z, t) * load(z, t)
    v = v / length + v * 0
    usable, inverse = v > FLOOR, 1 / v
    for t in range(length):
        store(z, t, where(usable, load(z, t) * load(z, t) * inverse, 1))
    return v, usable


@routine
def _search(z: Array, length: int, best: Array, state: Array, here: Array, trial: Array) -> None:
    """Leave in `best` the lowest point reached from any start."""
    one = full_like(z, 1)
    _store_point(best, (one, one * 0, one * 0, one))
    store(best, _OBJECTIVE, one * np.inf)
    for w, a, b in STARTS:
        _store_point(state, (one * w, one * a, one * b, one * (1 - a - b)))
        store(state, _UNFINISHED, one)
        store(state, _RIVAL, load(best, _OBJECTIVE))
        _descend(z, length, state, here, trial, _SEARCH)
        _select(load(state, _OBJECTIVE) < load(best, _OBJECTIVE), state, best, _OBJECTIVE + 1)


@kernel
def fit(e: Array, table: Array, tolerance: float) -> None:
    """Fit each row of e. The columns of `table` are w, a, b, s, f, v and the status."""
    length = e.shape[1]
    z, z32 = new_block(length, np.float64), new_block(length, np.float32)
    best, state32 = new_block(_ROWS, np.float32), new_block(_ROWS, np.float32)
    here32, trial32 = new_block(14, np.float32), new_block(14, np.float32)
    state, here, trial = new_block(_ROWS, np.float64), new_block(14, np.float64), new_block(14, np.float64)
    finish = conventions.FINISH_STEPS, conventions.FINISH_DAMPING, tolerance, _ROUNDING * length
    one = full_like(z, 1)
    for first in range(0, len(e), WIDTH):
        load_block(e, first, z)
        v, usable = _standardise(z, length)
        for t in range(length):
            store(z32, t, load(z, t))
        _search(z32, length, best, state32, here32, trial32)

        w, a, b, s = _load_point(best)
        total = double(a) + double(b) + double(s)
        w = where(w > OMEGA_FLOOR, double(w), OMEGA_FLOOR)
        _store_point(state, (w, double(a) / total, double(b) / total, double(s) / total))
        store(state, _UNFINISHED, where(usable, one, 0))
        store(state, _RIVAL, one * np.inf)
        _descend(z, length, state, here, trial, finish)

        w, a, b, s = _load_point(state)
        status = where((w <= OMEGA_FLOOR) | (min(a, min(b, s)) <= 0), one * _ON_BOUND, 0)
        status = where(load(state, _UNFINISHED) > 0, _NOT_CONVERGED, status)
        for i, flat in enumerate((1.0, 0.0, 0.0, 1.0, 0.0)):
            store(state, i, where(usable, load(state, i), v * 0 + flat))
        store(state, 5, v)
        store(state, 6, where(usable, status, _DEGENERATE))
        store_block(state, table, first)


@step
def _multipliers(here: Array, d: Vectors) -> Vectors:
    """The inverse Hessian over the free variables, times the gradient `d` of (w, a, b)."""
    point = _load_point(here)
    m = basis(point)
    free = point[0] > OMEGA_FLOOR * 1.0001, m[4] > 0, m[5] > 0
    x0, x1, x2 = solve(reduce_hessian(_derivatives(here)[1], m), reduce_gradient(d, m), free)
    return x0, m[0] * x1 + m[2] * x2, m[1] * x1 + m[3] * x2


@kernel
def backward(e: Array, table: Array, d_table: Array, d_e: Array) -> None:
    """The gradient of e, by the implicit function theorem with the active bounds held.

    With the multipliers m, it is the gradient by z of d_f f - m . grad f, taken in reverse.
    """
    length = e.shape[1]
    signal, z = new_block(length, np.float64), new_block(length, np.float64)
    inverse, along = new_block(length, np.float64), new_block(length, np.float64)
    here, d = new_block(14, np.float64), new_block(_ROWS, np.float64)
    zero, one = full_like(z, 0), full_like(z, 1)
    for first in range(0, len(e), WIDTH):
        load_block(e, first, signal)
        load_block(table, first, here)
        load_block(d_table, first, d)
        for t in range(length):
            store(z, t, load(signal, t))
        v, usable = _standardise(z, length)
        _evaluate(z, length, here)
        w, a, b, _ = _load_point(here)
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
