"""Eigenvalues and eigenvectors of small symmetric matrices by Jacobi's rotations, one matrix a program.

In round r, each index i is rotated with i ^ r. Those pairs are disjoint, so all rotate at once, and the
rounds from 1 to SIZE - 1 meet every pair.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

NEGLIGIBLE, MOST_SWEEPS = constexpr(1e-24), constexpr(30)


@triton.jit
def _rotations(a: tensor, own: tensor, other: tensor, SIZE: constexpr) -> tl.tuple:
    """For each index, the weights of itself and of its partner that make their shared entry zero."""
    low, high = tl.minimum(own, other), tl.maximum(own, other)
    gap = tl.load(a + high * (SIZE + 1)) - tl.load(a + low * (SIZE + 1))
    twice = 2.0 * tl.load(a + low * SIZE + high)
    reach = tl.abs(gap) + tl.sqrt(gap * gap + twice * twice)
    tangent = tl.where(reach > 0, tl.where(gap < 0, -twice, twice) / reach, 0.0)
    cosine = 1.0 / tl.sqrt(1.0 + tangent * tangent)
    return cosine, tl.where(own == low, -tangent, tangent) * cosine


@triton.jit
def decompose(matrices: tensor, vectors: tensor, SIZE: constexpr) -> None:
    """Make each matrix, whose entries are of about 1, diagonal in place. `vectors` gets them as columns."""
    place = tl.program_id(0).to(tl.int64) * (SIZE * SIZE)
    a, v, index = matrices + place, vectors + place, tl.arange(0, SIZE)
    i, j = index[:, None], index[None, :]
    tl.store(v + i * SIZE + j, (i == j).to(matrices.dtype.element_ty))
    entries = tl.load(a + i * SIZE + j)
    beside, sweeps = tl.sum(tl.where(i == j, 0.0, entries * entries)), 0
    while (beside > NEGLIGIBLE) & (sweeps < MOST_SWEEPS):
        for r in range(1, SIZE):
            tl.debug_barrier()  # Every thread must see the last round whole.
            c, s = _rotations(a, index, index ^ r, SIZE)
            own_row = c[None, :] * tl.load(a + i * SIZE + j) + s[None, :] * tl.load(a + i * SIZE + (j ^ r))
            other = a + (i ^ r) * SIZE
            other_row = c[None, :] * tl.load(other + j) + s[None, :] * tl.load(other + (j ^ r))
            entries = c[:, None] * own_row + s[:, None] * other_row
            turned = c[None, :] * tl.load(v + i * SIZE + j) + s[None, :] * tl.load(v + i * SIZE + (j ^ r))
            tl.debug_barrier()  # And none may write before all have read.
            tl.store(a + i * SIZE + j, entries)
            tl.store(v + i * SIZE + j, turned)
        beside, sweeps = tl.sum(tl.where(i == j, 0.0, entries * entries)), sweeps + 1
