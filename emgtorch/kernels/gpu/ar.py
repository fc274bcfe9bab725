"""AR least squares by Householder QR. A program holds SERIES windows, with time across its threads."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from emgtorch.kernels import conventions

FLOOR = constexpr(conventions.FLOOR)
DEGENERATE = constexpr(int(conventions.Status.DEGENERATE))


@triton.jit
def _entry(values: tensor, index: tensor, k: tensor) -> tensor:
    """values[:, k] of (series, columns), as (series, 1)."""
    return tl.sum(tl.where(index == k, values, 0.0), 1, keep_dims=True)


@triton.jit
def _row(matrix: tensor, index: tensor, k: tensor) -> tensor:
    return tl.sum(tl.where(index[:, :, None] == k, matrix, 0.0), 1)


@triton.jit
def _absorb(r: tensor, tile: tensor, column: tensor, order: tensor) -> tensor:
    """The triangular factor of [R; tile]. R is (series, row, column); the tile is (series, column, time)."""
    for k in range(order):
        pivot, top = _row(tile, column, k)[:, None, :], _row(r, column, k)
        dots = tl.sum(tile * pivot, 2)
        diagonal = _entry(top, column, k)
        energy = diagonal * diagonal + _entry(dots, column, k)
        norm = tl.sqrt(energy)
        head = diagonal + norm
        weight = tl.where(energy > FLOOR, 1.0 / tl.maximum(norm * head, FLOOR), 0.0)
        share = tl.where(column > k, (dots + head * top) * weight, 0.0)
        top = tl.where(column == k, norm, share * head - top)
        r = tl.where(column[:, :, None] == k, top[:, None, :], r)
        tile -= share[:, :, None] * pivot
    return r


@triton.jit
def _design(
    rows: tensor, t: tensor, lag: tensor, length: tensor, shift: tensor, scale: tensor, means: tensor
) -> tensor:
    """The standardised, centred columns at the times t. Spare columns have lag -1, and are zero."""
    inside = (t[:, None, :] < length) & (lag[:, :, None] >= 0)
    x = tl.load(rows[:, :, None] + t[:, None, :] - lag[:, :, None], inside, 0.0)
    return tl.where(inside, (x - shift[:, :, None]) / scale[:, :, None] - means[:, :, None], 0.0)


@triton.jit
def _factor(
    rows: tensor,
    lag: tensor,
    length: tensor,
    order: tensor,
    CONSTANT: constexpr,
    TOLERANCE: constexpr,
    SERIES: constexpr,
    COLUMNS: constexpr,
    TILE: constexpr,
) -> tl.tuple:
    """The shift, scale, poison and column means; R; and the status."""
    column, time = tl.arange(0, COLUMNS)[None, :], tl.arange(0, TILE)[None, :]
    first = tl.load(rows)
    shift = first * CONSTANT
    scale, poison = tl.zeros_like(first), tl.zeros_like(first)
    for start in range(0, length, TILE):
        y = tl.where(
            start + time < length, tl.load(rows + start + time, start + time < length, 0.0) - shift, 0.0
        )
        scale = tl.maximum(scale, tl.max(tl.abs(y), 1, keep_dims=True))
        poison += tl.sum(y * 0.0, 1, keep_dims=True)
    scale = tl.where(scale > FLOOR, scale, 1.0)

    zeros = tl.zeros((SERIES, COLUMNS), first.dtype)
    means = zeros
    if CONSTANT:
        for start in range(order, length, TILE):
            means += tl.sum(_design(rows, start + time, lag, length, shift, scale, zeros), 2)
        means /= length - order
    r, energies = tl.zeros((SERIES, COLUMNS, COLUMNS), first.dtype), zeros
    for start in range(order, length, TILE):
        tile = _design(rows, start + time, lag, length, shift, scale, means)
        energies += tl.sum(tile * tile, 2)
        r = _absorb(r, tile, column, order)

    least, state = TOLERANCE * tl.sqrt(tl.max(energies, 1, keep_dims=True)), tl.zeros_like(first)
    for k in range(order):
        top = _row(r, column, k)
        dropped = _entry(top, column, k) <= least
        if tl.max(dropped.to(tl.int32)) > 0:
            state = tl.where(dropped, DEGENERATE, state)
            r = tl.where(dropped[:, :, None] & (column[:, :, None] == k), 0.0, r)
            rest = tl.where(dropped & (column > k), top, 0.0)
            r = _absorb(
                r, tl.where(tl.arange(0, 2)[None, None, :] == 0, rest[:, :, None], 0.0), column, order
            )
    return shift, scale, poison, means, r, state


@triton.jit
def _back_substitute(r: tensor, values: tensor, column: tensor, order: tensor) -> tensor:
    """Solve R m = values over the lags, with zeros for dropped ones."""
    m = tl.zeros_like(values)
    for back in range(order):
        k = order - 1 - back
        top = _row(r, column, k)
        diagonal = _entry(top, column, k)
        rest = _entry(values, column, k) - tl.sum(top * m, 1, keep_dims=True)
        m = tl.where((column == k) & (diagonal > 0), rest / tl.where(diagonal > 0, diagonal, 1.0), m)
    return m


@triton.jit
def fit(
    x: tensor,
    intercept: tensor,
    phi: tensor,
    residuals: tensor,
    status: tensor,
    count: tensor,
    length: tensor,
    order: tensor,
    CONSTANT: constexpr,
    TOLERANCE: constexpr,
    SERIES: constexpr,
    COLUMNS: constexpr,
    TILE: constexpr,
) -> None:
    """Fit each row of x (count, length), and fill the four outputs."""
    series = tl.minimum(tl.program_id(0).to(tl.int64) * SERIES + tl.arange(0, SERIES)[:, None], count - 1)
    rows, column, time = x + series * length, tl.arange(0, COLUMNS)[None, :], tl.arange(0, TILE)[None, :]
    lag = tl.where(column < order, column + 1, tl.where(column == order, 0, -1))
    shift, scale, poison, means, r, state = _factor(
        rows, lag, length, order, CONSTANT, TOLERANCE, SERIES, COLUMNS, TILE
    )
    projections = tl.sum(tl.where(column[:, None, :] == order, r, 0.0), 2)
    weights = tl.where(
        column == order, -1.0, _back_substitute(r, projections, column, order)
    )  # . columns = -residual
    for start in range(order, length, TILE):
        e = -tl.sum(_design(rows, start + time, lag, length, shift, scale, means) * weights[:, :, None], 1)
        tl.store(
            residuals + series * (length - order) + start - order + time,
            e * scale + poison,
            start + time < length,
        )
    tl.store(phi + series * order + column, weights + poison, column < order)
    tl.store(intercept + series, poison - tl.sum(weights * (means * scale + shift), 1, keep_dims=True))
    tl.store(status + series, tl.where(poison == 0, state, DEGENERATE))


@triton.jit
def backward(
    x: tensor,
    phi: tensor,
    e: tensor,
    d_intercept: tensor,
    d_phi: tensor,
    d_e: tensor,
    u: tensor,
    d_x: tensor,
    count: tensor,
    length: tensor,
    order: tensor,
    CONSTANT: constexpr,
    TOLERANCE: constexpr,
    SERIES: constexpr,
    COLUMNS: constexpr,
    TILE: constexpr,
) -> None:
    """Fill d_x. `u` is room to work in, of the residuals' shape."""
    series = tl.minimum(tl.program_id(0).to(tl.int64) * SERIES + tl.arange(0, SERIES)[:, None], count - 1)
    rows, column, time = x + series * length, tl.arange(0, COLUMNS)[None, :], tl.arange(0, TILE)[None, :]
    lag = tl.where(column < order, column + 1, tl.where(column == order, 0, -1))
    shift, scale, poison, means, r, _ = _factor(
        rows, lag, length, order, CONSTANT, TOLERANCE, SERIES, COLUMNS, TILE
    )
    n, d_c = length - order, tl.load(d_intercept + series) * CONSTANT
    values = (
        tl.load(d_phi + series * order + column, column < order, 0.0) - d_c * shift
    ) / scale - d_c * means
    offset = d_c
    for start in range(0, n, TILE):
        given = tl.load(d_e + series * n + start + time, start + time < n, 0.0)
        offset -= tl.sum(given, 1, keep_dims=True) * CONSTANT
        values -= tl.sum(
            _design(rows, order + start + time, lag, length, shift, scale, means) * given[:, None, :], 2
        )
    for k in range(order):
        top = _row(r, column, k)
        diagonal = _entry(top, column, k)
        solved = tl.where(
            diagonal > 0, _entry(values, column, k) / tl.where(diagonal > 0, diagonal, 1.0), 0.0
        )
        values = tl.where(column == k, solved, values - tl.where(column > k, top * solved, 0.0))
    m = _back_substitute(r, values, column, order)

    for start in range(0, n, TILE):
        at, inside = series * n + start + time, start + time < n
        along = tl.sum(
            _design(rows, order + start + time, lag, length, shift, scale, means) * m[:, :, None], 1
        )
        tl.store(u + at, tl.load(d_e + at, inside, 0.0) + offset / n + along, inside)
    tl.debug_barrier()  # other threads read u next
    weights = tl.where(column == order, -1.0, tl.load(phi + series * order + column, column < order, 0.0))
    for start in range(0, length, TILE):
        place = (start - order + time)[:, None, :] + lag[:, :, None]
        at_lag, is_inside = (
            (series * n)[:, :, None] + place,
            (place >= 0) & (place < n) & (lag[:, :, None] >= 0),
        )
        terms = (m / scale)[:, :, None] * tl.load(e + at_lag, is_inside, 0.0)
        terms -= weights[:, :, None] * tl.load(u + at_lag, is_inside, 0.0)
        total = tl.where(poison == 0, tl.sum(terms, 1), 0.0)
        tl.store(d_x + series * length + start + time, total, start + time < length)
