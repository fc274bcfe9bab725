"""Burg's recursion."""

from emgtorch.kernels.conventions import FLOOR
from emgtorch.kernels.cpu.blocks import load_block, new_block, store_block
from emgtorch.kernels.cpu.compiler import Array, kernel
from emgtorch.kernels.cpu.lanes import WIDTH, full_like, load, store, where


@kernel
def fit(x: Array, phi: Array, tolerance: float) -> None:
    """Fill each row of phi with the coefficients of that row of x."""
    length, order = x.shape[1], phi.shape[1]
    forward, backward = new_block(length, x.dtype), new_block(length, x.dtype)
    a, before = new_block(order, x.dtype), new_block(order, x.dtype)
    zero = full_like(a, 0)
    for first in range(0, len(x), WIDTH):
        load_block(x, first, forward)
        cross = ahead = behind = zero
        for t in range(length - 1):
            f, b = load(forward, t + 1), load(forward, t)
            store(forward, t, f)
            store(backward, t, b)
            cross, ahead, behind = cross + f * b, ahead + f * f, behind + b * b
        least = max((ahead + behind) * tolerance**2, FLOOR)
        for m in range(order):
            k = where(ahead + behind <= least, 0, 2 * cross / (ahead + behind))
            for j in range(m):
                store(before, j, load(a, j))
            for j in range(m):
                store(a, j, load(before, j) - k * load(before, m - 1 - j))
            store(a, m, k)
            cross = ahead = behind = zero
            for t in range(length - m - 2 if m + 1 < order else 0):
                f = load(forward, t + 1) - k * load(backward, t + 1)
                b = load(backward, t) - k * load(forward, t)
                store(forward, t, f)
                store(backward, t, b)
                cross, ahead, behind = cross + f * b, ahead + f * f, behind + b * b
        store_block(a, phi, first)
