"""The sums and counts behind the time-domain features, in two passes over a window."""

from emgtorch.kernels.cpu.blocks import load_block, new_block, store_block
from emgtorch.kernels.cpu.compiler import Array, Vector, kernel, step
from emgtorch.kernels.cpu.lanes import WIDTH, full_like, load, store, where


@step
def _cross(count: Vector, sign: Vector, value: Vector) -> tuple[Vector, Vector]:
    """Count a change from `sign`, the sign of the last value that was not zero."""
    count = where(sign * value < 0, count + 1, count)
    return count, where(value > 0, 1, where(value < 0, -1, sign))


@kernel
def time_statistics(x: Array, table: Array) -> None:
    """Fill one row of `table` for each row of x, in the order of `TimeStatistics.FUSED`."""
    n = x.shape[1]
    y, out = new_block(n, x.dtype), new_block(table.shape[1], x.dtype)
    zero = full_like(y, 0)
    for first in range(0, len(x), WIDTH):
        load_block(x, first, y)
        start, end = load(y, 0), load(y, n - 1)
        total = absolute = square = sign = crossings = zero
        for t in range(n):
            value = load(y, t)
            total, absolute, square = total + (value - start), absolute + abs(value), square + value * value
            crossings, sign = _cross(crossings, sign, value)

        shift, slope = total / n, load(y, 1) - start
        d_mean, dd_mean = (end - start) / (n - 1), (end - load(y, n - 2) - slope) / (n - 2)
        spread = shift * shift + (slope - shift) * (slope - shift)
        length, d_spread = abs(slope), (slope - d_mean) * (slope - d_mean)
        bend = dd_spread = turns = zero
        for t in range(2, n):
            d = load(y, t) - load(y, t - 1)
            centred, d_centred, dd_centred = load(y, t) - start - shift, d - d_mean, d - slope - dd_mean
            spread += centred * centred
            d_spread += d_centred * d_centred
            dd_spread += dd_centred * dd_centred
            length, bend = length + abs(d), bend + abs(d - slope)
            turns = where((min(d, slope) < 0) & (max(d, slope) > 0), turns + 1, turns)
            slope = d
        d_variance, dd_variance = d_spread / (n - 1), dd_spread / (n - 2)
        d_power, dd_power = d_variance + d_mean * d_mean, dd_variance + dd_mean * dd_mean
        signal = start + shift, absolute / n, square / n, spread / n
        differences = length, d_power, d_variance, bend, dd_power, dd_variance
        for i, result in enumerate((*signal, *differences, crossings, turns)):
            store(out, i, result + absolute * 0)
        store_block(out, table, first)
