"""The whole GARCH(1,1) fit in one launch. Each thread holds one series, read time-major.

Float32 input never touches float64, which consumer cards run up to 64 times slower.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from emgtorch.kernels import conventions as c
from emgtorch.kernels.gpu.newton import OMEGA_FLOOR, multipliers, propose

FLOOR, DAMPING, HOPELESS = constexpr(c.FLOOR), constexpr(c.DAMPING), constexpr(c.HOPELESS)
START_DAMPING = constexpr(c.START_DAMPING)
SEARCH_STEPS, SEARCH_TOLERANCE = constexpr(c.SEARCH_STEPS), constexpr(c.SEARCH_TOLERANCE)
FINISH_STEPS, FINISH_DAMPING = constexpr(c.FINISH_STEPS), constexpr(c.FINISH_DAMPING)
FINISH_TOLERANCE, ROUNDING = constexpr(c.FINISH_TOLERANCE[8]), constexpr(c.ROUNDING)
ON_BOUND, DEGENERATE = constexpr(int(c.Status.ON_BOUND)), constexpr(int(c.Status.DEGENERATE))
NOT_CONVERGED = constexpr(int(c.Status.NOT_CONVERGED))


@triton.jit
def _evaluate(source: tl.tuple, point: tl.tuple) -> tl.tuple:
    """The expansion at a point, in the point's precision."""
    column, count, length, inverse = source
    w, a, b, s = point
    zero = tl.zeros_like(w)
    h, past, product = zero + 1.0, zero + 1.0, zero + 1.0
    dw, da, db, dwb, dab, dbb = zero, zero, zero, zero, zero, zero
    f, gw, ga, gb, hww, hwa, hwb, haa, hab, hbb = zero, zero, zero, zero, zero, zero, zero, zero, zero, zero
    for t in range(length):
        dwb, dab, dbb = dw + b * dwb, da + b * dab, db + db + b * dbb
        dw, da, db = 1.0 + b * dw, past + b * da, h + b * db
        h = w + a * past + b * h
        e = tl.load(column)
        column += count
        past = tl.where(inverse > 0, e * e * inverse, 1.0).to(w.dtype)
        r = 1.0 / h
        gap = 1.0 - past * r
        f1 = r * gap
        f2 = r * (r - f1 - f1)
        cw, ca = f2 * dw, f2 * da
        f, gw, ga, gb = f - gap, gw + f1 * dw, ga + f1 * da, gb + f1 * db
        hww, hwa, haa = hww + cw * dw, hwa + cw * da, haa + ca * da
        hwb, hab, hbb = (
            hwb + (cw * db + f1 * dwb),
            hab + (ca * db + f1 * dab),
            hbb + (f2 * db * db + f1 * dbb),
        )
        product *= h
        if t % 4 == 3:
            f, product = f + tl.log(product), zero + 1.0
    return w, a, b, s, f + tl.log(product) + gw * 0.0, gw, ga, gb, hww, hwa, hwb, haa, hab, hbb


@triton.jit
def _select_point(mask: tensor, new: tl.tuple, old: tl.tuple) -> tl.tuple:
    w, a = tl.where(mask, new[0], old[0]), tl.where(mask, new[1], old[1])
    return w, a, tl.where(mask, new[2], old[2]), tl.where(mask, new[3], old[3])


@triton.jit
def _select_expansion(mask: tensor, new: tl.tuple, old: tl.tuple) -> tl.tuple:
    chosen = _select_point(mask, new, old)
    for i in tl.static_range(4, 14):
        chosen = chosen + (tl.where(mask, new[i], old[i]),)
    return chosen


@triton.jit
def _objective(source: tl.tuple, start: tensor, SERIES: constexpr) -> tensor:
    """f alone in float32, at one start for all series. Four samples share a division and a logarithm."""
    column, count, length, inverse = source
    w, a, b = tl.load(start), tl.load(start + 1), tl.load(start + 2)
    zero = tl.zeros((SERIES,), tl.float32)
    h, past, product, share, f = zero + 1.0, zero + 1.0, zero + 1.0, zero, zero
    for t in range(length):
        h = w + a * past + b * h
        e = tl.load(column)
        column += count
        past = tl.where(inverse > 0, e * e * inverse, 1.0).to(tl.float32)
        share, product = share * h + past * product, product * h
        if t % 4 == 3:
            f, share, product = f + share / product + tl.log(product) - 4.0, zero, zero + 1.0
    return f + share / product + tl.log(product)


@triton.jit
def _choose_starts(
    source: tl.tuple,
    starts: tensor,
    SERIES: constexpr,
    GROUPS: constexpr,
    MEMBERS: constexpr,
    MARGIN: constexpr,
) -> tensor:
    """The numbers of the starts to descend from, each plus one, packed four bits each from the lowest."""
    least, values, numbers = tl.full((SERIES,), 1e30, tl.float32), (), ()
    for group in tl.static_range(GROUPS):
        lowest, number = tl.full((SERIES,), 1e30, tl.float32), tl.full((SERIES,), group * MEMBERS, tl.int32)
        for k in range(group * MEMBERS, (group + 1) * MEMBERS):
            f = _objective(source, starts + 4 * k, SERIES)
            lowest, number = tl.where(f < lowest, f, lowest), tl.where(f < lowest, k, number)
        least, values, numbers = tl.minimum(least, lowest), values + (lowest,), numbers + (number,)  # type: ignore[assignment]
    queue = tl.zeros((SERIES,), tl.int32)
    for group in tl.static_range(GROUPS - 1, -1, -1):
        is_far = values[group] > least + MARGIN * source[2]
        queue = tl.where(is_far, queue, queue * 16 + numbers[group] + 1)
    return queue


@triton.jit
def _next_start(starts: tensor, queue: tensor) -> tl.tuple:
    row = starts + 4 * tl.maximum(queue % 16 - 1, 0)
    return tl.load(row), tl.load(row + 1), tl.load(row + 2), tl.load(row + 3)


@triton.jit
def _search(source: tl.tuple, starts: tensor, queue: tensor, SERIES: constexpr) -> tl.tuple:
    """The lowest point from any start in the queue. A thread goes on without waiting for the others."""
    steps = tl.zeros((SERIES,), tl.int32)
    trial = _next_start(starts, queue)
    zero = tl.zeros_like(trial[0])
    here = zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero
    best, lowest, damping = trial, zero + 1e30, zero
    while tl.max(queue) > 0:
        fresh = steps == 0
        found = _evaluate(source, trial)
        better = fresh | (found[4] <= here[4])
        here = _select_expansion(better, found, here)
        damping = tl.where(
            fresh, START_DAMPING, tl.where(better, damping * 0.1, tl.maximum(damping * 10.0, DAMPING))
        )
        trial, decrease = propose(here, damping)
        gap, converged = here[4] - lowest, tl.abs(decrease) < source[2] * SEARCH_TOLERANCE
        ended = converged | (HOPELESS * tl.abs(decrease) < gap) | (steps >= SEARCH_STEPS)
        wins = ended & (gap < 0) & (queue > 0)
        best, lowest = (
            _select_point(wins, _select_point(converged, trial, here), best),
            tl.where(wins, here[4], lowest),
        )
        queue, steps = tl.where(ended, queue // 16, queue), tl.where(ended, 0, steps + 1)
        trial = _select_point(ended, _next_start(starts, queue), trial)
    return best


@triton.jit
def _finish(source: tl.tuple, point: tl.tuple, DOUBLE: constexpr) -> tl.tuple:
    """The point reached, its objective, and whether it did not converge."""
    here = _evaluate(source, point)
    f, damping, active = here[4], tl.zeros_like(here[4]) + FINISH_DAMPING, source[3] > 0
    steps = 0
    while (tl.max(active.to(tl.int32)) > 0) & (steps < FINISH_STEPS):
        trial, decrease = propose(here, damping)
        converged = tl.abs(decrease) < source[2] * (FINISH_TOLERANCE if DOUBLE else SEARCH_TOLERANCE)
        point = _select_point(active, _select_point(converged, trial, here), point)
        f = tl.where(active, here[4] - tl.where(converged, decrease * 0.5, 0.0), f)
        active, steps = active & ~converged, steps + 1
        if tl.max(active.to(tl.int32)) > 0:
            found = _evaluate(source, trial)
            better = found[4] <= here[4] + source[2] * (ROUNDING if DOUBLE else 0.0)
            here = _select_expansion(better, found, here)
            damping = tl.where(better, damping * 0.1, tl.maximum(damping * 10.0, DAMPING))
    return point, f, active


@triton.jit
def fit(
    e: tensor,
    starts: tensor,
    table: tensor,
    count: tensor,
    length: tensor,
    SERIES: constexpr,
    GROUPS: constexpr,
    MEMBERS: constexpr,
    MARGIN: constexpr,
) -> None:
    """Fit each column of e (length, count). The table (count, 7) gets w, a, b, s, f, v and the status."""
    series = tl.minimum(tl.program_id(0).to(tl.int64) * SERIES + tl.arange(0, SERIES), count - 1)
    column, v = e + series, tl.zeros((SERIES,), e.dtype.element_ty)
    for _ in range(length):
        value = tl.load(column)
        column, v = column + count, v + value * value
    v = v / length + v * 0.0
    usable = v > FLOOR
    source = e + series, count, length, tl.where(usable, 1.0 / tl.maximum(v, FLOOR), 0.0)

    queue = _choose_starts(source, starts, SERIES, GROUPS, MEMBERS, MARGIN)
    w, a, b, s = _search(source, starts, queue, SERIES)
    w, a, b, s = w.to(v.dtype), a.to(v.dtype), b.to(v.dtype), s.to(v.dtype)
    total = a + b + s
    start = tl.where(w > OMEGA_FLOOR * 1.0001, w, OMEGA_FLOOR), a / total, b / total, s / total
    point, f, unfinished = _finish(source, start, v.dtype == tl.float64)

    w, a, b, s = _select_point(usable, point, (v * 0.0 + 1.0, v * 0.0, v * 0.0, v * 0.0 + 1.0))
    status = tl.where((w <= OMEGA_FLOOR * 1.0001) | (tl.minimum(a, tl.minimum(b, s)) <= 0), ON_BOUND, 0)
    status = tl.where(usable, tl.where(unfinished, NOT_CONVERGED, status), DEGENERATE)
    results = w, a, b, s, tl.where(usable, f, v * 0.0), v, status.to(v.dtype)
    for i in tl.static_range(7):
        tl.store(table + 7 * series + i, results[i])


@triton.jit
def backward(
    e: tensor,
    table: tensor,
    d_table: tensor,
    inverses: tensor,
    d_e: tensor,
    count: tensor,
    length: tensor,
    SERIES: constexpr,
) -> None:
    """Fill d_e (length, count), which first holds the slopes.

    `inverses` is room to work in, of the same shape.
    """
    series = tl.program_id(0).to(tl.int64) * SERIES + tl.arange(0, SERIES)
    own, series = series < count, tl.minimum(series, count - 1)
    at, given = table + 7 * series, d_table + 7 * series
    v = tl.load(at + 5)
    usable = v > FLOOR
    inverse_v = tl.where(usable, 1.0 / tl.maximum(v, FLOOR), 0.0)
    w, a, b = tl.load(at), tl.load(at + 1), tl.load(at + 2)
    here = _evaluate((e + series, count, length, inverse_v), (w, a, b, tl.load(at + 3)))
    d_slack, d_f, d_v = tl.load(given + 3), tl.load(given + 4), tl.load(given + 5)
    mw, ma, mb = multipliers(
        here, (tl.load(given), tl.load(given + 1) - d_slack, tl.load(given + 2) - d_slack)
    )

    zero = tl.zeros_like(v)
    h, past, slope, place = zero + 1.0, zero + 1.0, zero, series
    for _ in range(length):
        slope = mw + ma * past + mb * h + b * slope
        h = w + a * past + b * h
        value = tl.load(e + place)
        past = value * value * inverse_v
        tl.store(inverses + place, 1.0 / h, own)
        tl.store(d_e + place, slope, own)
        place += count
    d_h, d_slope, through_v = zero, zero, zero
    for _ in range(length):
        place -= count
        r, slope, value = (
            tl.load(inverses + place, own, 0.0),
            tl.load(d_e + place, own, 0.0),
            tl.load(e + place),
        )
        z = value * value * inverse_v
        f1 = r * (1.0 - z * r)
        d_z = r * (d_f + r * slope) + a * d_h + ma * d_slope
        d_h = d_f * f1 - r * (r - f1 - f1) * slope + b * d_h + mb * d_slope
        d_slope = b * d_slope - f1
        through_v += d_z * z
        tl.store(d_e + place, d_z, own)
    shared = (d_v - through_v * inverse_v) / length
    for _ in range(length):
        gradient = 2.0 * tl.load(e + place) * (tl.load(d_e + place, own, 0.0) * inverse_v + shared)
        tl.store(d_e + place, tl.where(usable, gradient, 0.0), own)
        place += count
