"""The matrix logarithm of the covariance between channels.

The logarithm maps the cone of positive definite matrices to a vector space, which suits linear classifiers.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from emgtorch.functional.inputs import centre, to_float64, upper_triangle_indices
from emgtorch.functional.matrix_logarithm import matrix_logarithm
from emgtorch.kernels.autograd import is_onnx_export
from emgtorch.kernels.conventions import FLOOR
from emgtorch.kernels.kernel import Kernel
from emgtorch.kernels.operator import Operator

_MAX_CHUNK_MATRICES = 16_384
_MAX_EIGH_MATRICES = 1024  # cuSOLVER is reported to take 0.27 MB of workspace per matrix.
_MAX_CHUNK_SAMPLES = 1 << 23
_EIGENVALUE_TOLERANCE = 1e-4  # Eigenvalues that differ by less than this fraction are treated as equal.
# Times the matrix's size, this much shrinkage keeps rounding errors from making an eigenvalue negative.
_MIN_SHRINKAGE_PER_ROW = 1e-15
_EIGENDECOMPOSE = Kernel("eigendecompose")


def _probe_logarithms(probe: Tensor) -> list[Tensor]:
    """Compute the logarithms of 4 x 4 covariances of a test signal, for the kernel's first-use check."""
    signals = probe[:, : probe.shape[1] // 4 * 4].unflatten(1, (4, -1))
    values, vectors = _eigendecompose(signals @ signals.mT / signals.shape[2])
    return [(vectors * values.log()[:, None]) @ vectors.mT]


def _eigendecompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the unsorted eigenvalues (rows, n) and column eigenvectors of symmetric (rows, n, n)."""
    _EIGENDECOMPOSE.check_first_use(matrices[:, 0], _probe_logarithms)
    if (decomposition := _EIGENDECOMPOSE(matrices)) is not None:
        return decomposition
    chunks = (matrices.cpu() if matrices.is_mps else matrices).split(_MAX_EIGH_MATRICES)
    values, vectors = zip(*map(torch.linalg.eigh, chunks), strict=True)
    return torch.cat(values).to(matrices.device), torch.cat(vectors).to(matrices.device)


class _Eigensystem(NamedTuple):
    """The eigendecomposition of C / mean_variance + shrinkage I, for a covariance C.

    Attributes:
        values: The eigenvalues (rows, n).
        vectors: The eigenvectors (rows, n, n), as columns.
        mean_variance: The mean of the diagonal of C, as (rows, 1, 1).
    """

    values: Tensor
    vectors: Tensor
    mean_variance: Tensor

    @classmethod
    def from_signals(cls, signals: Tensor, shrinkage: float) -> "_Eigensystem":
        """Decompose the covariance of centred signals (rows, n, time)."""
        covariance = signals @ signals.mT / signals.shape[-1]
        mean_variance = covariance.diagonal(dim1=1, dim2=2).mean(1).clamp_min(FLOOR)[:, None, None]
        matrix = covariance / mean_variance
        matrix.diagonal(dim1=1, dim2=2).add_(shrinkage)
        values, vectors = _eigendecompose(matrix)
        return cls(values.clamp_min(torch.finfo(values.dtype).eps), vectors, mean_variance)


def _stack_differences(x: Tensor, channels: int, differences: int) -> Tensor:
    """Stack the channels and their differences, centred: (rows, channels * time) -> (rows, n, length)."""
    windows = to_float64(x).unflatten(1, (channels, x.shape[1] // channels))
    return centre(torch.cat([windows.diff(n=k)[..., differences - k :] for k in range(differences + 1)], 1))


def _upper_triangle(size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the upper triangle's row and column indices, and weights that preserve Frobenius norms."""
    rows, columns = upper_triangle_indices(size, like.device)
    return rows, columns, like.new_full(rows.shape, math.sqrt(2)).masked_fill(rows == columns, 1)


def _chunk_rows(x: Tensor) -> int:
    """Return how many rows of (rows, channels * time) to process at a time."""
    return max(1, min(_MAX_CHUNK_MATRICES, _MAX_CHUNK_SAMPLES // x.shape[1]))


def _log_covariance_torch(x: Tensor, channels: int, differences: int, shrinkage: float) -> Tensor:
    """Compute `log_covariance` of (rows, channels * time) in plain torch, one chunk at a time."""
    tables = []
    for chunk in x.split(_chunk_rows(x)):
        signals = _stack_differences(chunk, channels, differences)
        values, vectors, mean_variance = _Eigensystem.from_signals(signals, shrinkage)
        logarithm = (vectors * values.log()[:, None]) @ vectors.mT
        logarithm.diagonal(dim1=1, dim2=2).add_(mean_variance[:, 0].log())
        rows, columns, weights = _upper_triangle(values.shape[1], values)
        tables.append((logarithm[:, rows, columns] * weights).to(x.dtype))
    return torch.cat(tables)


def _log_covariance_by_products(x: Tensor, channels: int, differences: int, shrinkage: float) -> Tensor:
    """Compute `log_covariance` of (rows, channels * time) for ONNX, which has no eigendecomposition."""
    signals = _stack_differences(x, channels, differences)
    size = signals.shape[1]
    shrinkage = max(shrinkage, size * _MIN_SHRINKAGE_PER_ROW)
    identity = torch.eye(size, dtype=signals.dtype, device=signals.device)
    covariance = signals @ signals.mT / signals.shape[-1]
    mean_variance = ((covariance * identity).sum((1, 2), keepdim=True) / size).clamp_min(FLOOR)
    # The scaled covariance has a trace of at most `size`, which bounds its eigenvalues.
    matrix = covariance / mean_variance + shrinkage * identity
    logarithm = matrix_logarithm(matrix, shrinkage, size + shrinkage) + mean_variance.log() * identity
    rows, columns, weights = _upper_triangle(size, logarithm)
    return (logarithm[:, rows, columns] * weights).to(x.dtype)


def _signal_gradient(signals: Tensor, d_table: Tensor, shrinkage: float) -> Tensor:
    """Compute the gradient of the stacked signals by the Daleckii-Krein formula.

    Unlike the gradient of `torch.linalg.eigh`, it stays finite when eigenvalues are equal.

    Args:
        signals: The centred channels and their differences (rows, n, time).
        d_table: The gradient of the result of `log_covariance` (rows, n * (n + 1) / 2).
        shrinkage: The multiple of the mean variance that was added to the diagonal.

    Returns:
        The gradient of `signals` (rows, n, time).
    """
    values, vectors, mean_variance = _Eigensystem.from_signals(signals, shrinkage)
    rows, columns, weights = _upper_triangle(values.shape[1], values)
    upper = torch.zeros_like(vectors)
    upper[:, rows, columns] = d_table * weights
    a = values[:, :, None]
    b = values[:, None, :]
    is_close = (a - b).abs() < _EIGENVALUE_TOLERANCE * (a + b)
    slope = torch.where(is_close, 2 / (a + b), (a / b).log() / (a - b))  # Divided differences of log.
    # This is twice the matrix's gradient, as the signals enter their covariance twice.
    d_matrix = vectors @ (vectors.mT @ (upper + upper.mT) @ vectors * slope) @ vectors.mT
    diagonal = d_matrix.diagonal(dim1=1, dim2=2)
    diagonal += shrinkage * diagonal.mean(1, keepdim=True) * (mean_variance[:, 0] > FLOOR)
    return d_matrix @ (signals / mean_variance) / signals.shape[-1]


def _backward_torch(
    x: Tensor, _: Tensor, d_table: Tensor, channels: int, differences: int, shrinkage: float
) -> Tensor:
    """Compute the gradient of x (rows, channels * time) in plain torch, given that of the result."""
    gradients = []
    for chunk, d_chunk in zip(x.split(_chunk_rows(x)), d_table.split(_chunk_rows(x)), strict=True):
        with torch.enable_grad():
            chunk = chunk.detach().requires_grad_()
            signals = _stack_differences(chunk, channels, differences)
        d_signals = _signal_gradient(signals.detach(), d_chunk, shrinkage)
        gradients += torch.autograd.grad(signals, chunk, d_signals)
    return torch.cat(gradients)


def _output_widths(_: int, channels: int, differences: int, shrinkage: float) -> list[int]:
    size = channels * (differences + 1)
    return [size * (size + 1) // 2]


_LOG_COVARIANCE = Operator(
    "log_covariance",
    "int channels, int differences, float shrinkage",
    _output_widths,
    _log_covariance_torch,
    _backward_torch,
)


def log_covariance(x: Tensor, differences: int, shrinkage: float) -> Tensor:
    """Compute the matrix logarithm of each window's covariance, as a vector.

    Args:
        x: Finite windows (windows, channels, time).
        differences: The highest order of time differences to include as extra channels. The covariance then
            has n = channels * (differences + 1) rows.
        shrinkage: The multiple of the mean variance that is added to the diagonal.

    Returns:
        The upper triangle, row by row, as (windows, n * (n + 1) / 2). Off-diagonal entries are multiplied by
        sqrt(2), so that distances between vectors equal Frobenius distances between the logarithms.
    """
    if is_onnx_export():
        return _log_covariance_by_products(x.flatten(1), x.shape[1], differences, shrinkage)
    return _LOG_COVARIANCE(x.flatten(1), x.shape[1], differences, float(shrinkage))[0]
