"""The logarithm of positive definite matrices by a fixed number of matrix products, which ONNX can hold.

Frullani's integral gives the logarithm of each eigenvalue, and therefore of the matrix A:

    log A = integral over t > 0 of (F(tA) - F(tI)) dt / t,    where F(X) = I - exp(-X).

In log t, the integrand is smooth and vanishes at both ends, so the trapezoidal rule converges exponentially.
Doubling t takes one product, as F(2X) = F(X) (2I - F(X)).
"""

import math

import torch
from torch import Tensor

# The error of the trapezoidal rule is 2e-6 with one node for each doubling of t, and 1e-12 with two.
_NODES_PER_DOUBLING = 2
_FIRST_EXPONENT = 2.0**-14  # Below this t times eigenvalue, two Taylor terms give F to a fraction of 1e-9.
_LAST_EXPONENT = 25.0  # Above this t times eigenvalue, F is within 1e-10 of 1.


def _sum_over_doublings(x: Tensor, identity: Tensor, doublings: int) -> Tensor:
    """Sum F(2**k X) over all integers k up to `doublings`, for small matrices X (..., n, n)."""
    square = x @ x
    term = x - square / 2
    total = term + (x - square / 6)  # For k < 0, each Taylor term forms a geometric series.
    twice_identity = 2 * identity
    for _ in range(doublings):
        term = term @ (twice_identity - term)
        total = total + term
    return total


def matrix_logarithm(matrices: Tensor, lowest: float, highest: float) -> Tensor:
    """Compute the logarithms of symmetric positive definite matrices, without an eigendecomposition.

    The number of products grows with the logarithm of `highest / lowest`.

    Args:
        matrices: The matrices (rows, n, n), in float64.
        lowest: A positive lower bound of their eigenvalues.
        highest: An upper bound of their eigenvalues.

    Returns:
        The logarithms (rows, n, n).
    """
    first = _FIRST_EXPONENT / highest
    doublings = math.ceil(math.log2(_LAST_EXPONENT / (first * lowest)))
    starts = [first * 2 ** (k / _NODES_PER_DOUBLING) for k in range(_NODES_PER_DOUBLING)]
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    nodes = matrices.new_tensor(starts)[:, None, None, None] * matrices  # (nodes, rows, n, n)
    total = _sum_over_doublings(nodes, identity, doublings).sum(0)
    # The reference is `highest` I instead of I, which may lie outside the bounds. Far enough below the first
    # node, the terms are negligible.
    exponents = [highest * start * 2.0**k for start in starts for k in range(-doublings, doublings + 1)]
    reference = sum(-math.expm1(-exponent) for exponent in exponents)
    spacing = math.log(2) / _NODES_PER_DOUBLING
    # The exporter would round Python's numbers to float32.
    scale, offset = matrices.new_tensor([spacing, math.log(highest) - spacing * reference])
    return scale * total + offset * identity
