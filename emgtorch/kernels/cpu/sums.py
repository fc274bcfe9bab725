"""The sums and counts behind the time-domain features.

Each kernel fills one row of `table` for each row of x, in the order that `time_domain.KERNELS` gives.
"""

import math

from emgtorch.kernels.conventions import FLOOR, LOG_FLOOR_SHARE, USUAL_WILLISON
from emgtorch.kernels.cpu.blocks import load_block, store_block
from emgtorch.kernels.cpu.compiler import Array, Vector, kernel, step
from emgtorch.kernels.cpu.elementary import log_mantissa
from emgtorch.kernels.cpu.lanes import WIDTH, full_like, load, new_block, split_exponent, sqrt, store, where


@step
def _opposed(a: Vector, b: Vector) -> Vector:
    """1 where the signs are opposite, else 0. Unlike a product, it cannot underflow."""
    return where((min(a, b) < 0) & (max(a, b) > 0), full_like(a, 1), 0)


@kernel
def hudgins(x: Array, table: Array) -> None:
    """Hudgins' four features, and the count of steps that go on as the one before, in one pass."""
    n = x.shape[1]
    y, out = new_block(n, x.dtype), new_block(table.shape[1], x.dtype)
    zero = full_like(y, 0)
    for first in range(0, len(x), WIDTH):
        load_block(x, first, y)
        previous = held = load(y, 0)  # held is the last sample that was not zero
        absolute = abs(previous)
        length = crossings = turns = steady = slope = zero
        for t in range(1, n):
            value = load(y, t)
            d = value - previous
            absolute, length = absolute + abs(value), length + abs(d)
            crossings, turns = crossings + _opposed(held, value), turns + _opposed(slope, d)
            steady += where(slope * d > 0, 1, zero)
            previous, held, slope = value, where(value == 0, held, value), d
        for i, result in enumerate((absolute / n, length, crossings, turns, steady)):
            store(out, i, result + absolute * 0)
        store_block(out, table, first)


@kernel
def moments(x: Array, table: Array) -> None:
    """The powers and variances of x and its differences, in two passes."""
    n = x.shape[1]
    y, out = new_block(n, x.dtype), new_block(table.shape[1], x.dtype)
    zero = full_like(y, 0)
    for first in range(0, len(x), WIDTH):
        load_block(x, first, y)
        start, end = load(y, 0), load(y, n - 1)
        total = square = zero
        for t in range(n):
            value = load(y, t)
            total, square = total + (value - start), square + value * value

        shift, slope = total / n, load(y, 1) - start
        d_mean, dd_mean = (end - start) / (n - 1), (end - load(y, n - 2) - slope) / (n - 2)
        spread = shift * shift + (slope - shift) * (slope - shift)
        d_spread, bend, dd_spread = (slope - d_mean) * (slope - d_mean), zero, zero
        for t in range(2, n):
            d = load(y, t) - load(y, t - 1)
            centred, d_centred, dd_centred = load(y, t) - start - shift, d - d_mean, d - slope - dd_mean
            spread += centred * centred
            d_spread += d_centred * d_centred
            dd_spread += dd_centred * dd_centred
            bend += abs(d - slope)
            slope = d
        d_variance, dd_variance = d_spread / (n - 1), dd_spread / (n - 2)
        d_power, dd_power = d_variance + d_mean * d_mean, dd_variance + dd_mean * dd_mean
        signal = start + shift, square / n, spread / n
        for i, result in enumerate((*signal, d_power, d_variance, bend, dd_power, dd_variance)):
            store(out, i, result + total * 0)
        store_block(out, table, first)


@step
def level_and_spread(y: Array, n: int) -> tuple[Vector, Vector, Vector]:
    """The mean absolute value, the mean and the standard deviation."""
    start = load(y, 0)
    absolute = total = spread = full_like(y, 0)
    for t in range(n):
        absolute, total = absolute + abs(load(y, t)), total + (load(y, t) - start)
    shift = total / n
    for t in range(n):
        spread += (load(y, t) - start - shift) * (load(y, t) - start - shift)
    return absolute / n, start + shift, where(spread > FLOOR * n, sqrt(spread / n), 0)


@kernel
def levels(x: Array, table: Array) -> None:
    """The means of the roots and logarithms of the magnitudes, and the count of large steps."""
    n = x.shape[1]
    y, out = new_block(n, x.dtype), new_block(table.shape[1], x.dtype)
    zero = full_like(y, 0)
    for first in range(0, len(x), WIDTH):
        load_block(x, first, y)
        mav, _, deviation = level_and_spread(y, n)
        floor, limit = LOG_FLOOR_SHARE * mav + FLOOR, USUAL_WILLISON * deviation
        roots = signed_roots = exponent = steps = zero
        product, previous = zero + 1, load(y, 0)
        for t in range(n):
            value = load(y, t)
            root = sqrt(abs(value))
            roots, signed_roots = roots + root, signed_roots + where(value < 0, -root, root)
            product, power = split_exponent(product * max(abs(value), floor))  # one logarithm serves them all
            exponent += power
            steps += where(abs(value - previous) > limit, 1, zero)
            previous = value
        store(out, 0, roots / n)
        store(out, 1, signed_roots / n)
        store(out, 2, (log_mantissa(product) + exponent * math.log(2)) / n + mav * 0)
        store(out, 3, steps + mav * 0)
        store_block(out, table, first)
