"""The template matches of sample entropy, counted along each diagonal of the distance matrix."""

import numpy as np

from emgtorch.kernels.cpu.blocks import load_block, store_block
from emgtorch.kernels.cpu.compiler import Array, kernel
from emgtorch.kernels.cpu.lanes import WIDTH, double, full_like, load, new_block, store, where


@kernel
def matches(x: Array, radius: Array, counts: Array, m: int) -> None:
    """Count the pairs of templates within `radius`: of m samples, then of m + 1."""
    n = x.shape[1]
    y, out = new_block(n, x.dtype), new_block(2, np.float64)
    zero = full_like(y, 0)
    for first in range(0, len(x), WIDTH):
        load_block(radius, first, y)
        r = load(y, 0)
        load_block(x, first, y)
        short_total = long_total = double(zero)
        for lag in range(1, n - m):
            run = short = long = zero  # run counts the close samples that end just before t
            for t in range(n - lag):
                close, matched = abs(load(y, t) - load(y, t + lag)) <= r, run >= m
                short, long = where(matched, short + 1, short), where(matched & close, long + 1, long)
                run = where(close, run + 1, 0)
            short_total, long_total = short_total + double(short), long_total + double(long)
        store(out, 0, short_total)
        store(out, 1, long_total)
        store_block(out, counts, first)
