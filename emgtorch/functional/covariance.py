"""The matrix logarithm of a covariance, which flattens the cone of covariances for linear heads."""

import math

import torch
from torch import Tensor

from emgtorch.functional.inputs import widest
from emgtorch.kernels.autograd import differentiable_fit, eager
from emgtorch.kernels.conventions import FLOOR


def _matrix_log(matrix: Tensor) -> tuple[Tensor, ...]:
    parts = torch.linalg.eigh(matrix.cpu() if matrix.is_mps else matrix)
    values, vectors = (part.to(matrix.device) for part in parts)
    values = values.clamp_min(torch.finfo(values.dtype).eps)
    return (vectors * values.log()[..., None, :]) @ vectors.mT, values, vectors, torch.empty(0)


def _matrix_log_gradient(
    _: Tensor, __: Tensor, values: Tensor, vectors: Tensor, gradient: Tensor, *___: Tensor
) -> Tensor:
    """The gradient of `eigh` is infinite at equal eigenvalues, but that of the logarithm is not."""
    a, b = values[..., :, None], values[..., None, :]
    close = (a - b).abs() < 1e-4 * (a + b)
    slope = torch.where(close, 2 / (a + b), (a / b).log() / torch.where(close, 1, a - b))
    return vectors @ (vectors.mT @ gradient @ vectors * slope) @ vectors.mT


@eager
def log_covariance(x: Tensor, shrinkage: float) -> Tensor:
    """(..., signals, time), centred and finite -> the upper triangle of log C, row by row.

    C gains `shrinkage` times its mean variance on the diagonal. Entries off the diagonal are
    multiplied by the square root of two, so that distances equal those between the matrices.
    """
    size, wide = x.shape[-2], widest(x)
    covariance = wide @ wide.mT / x.shape[-1]
    level = covariance.diagonal(dim1=-2, dim2=-1).mean(-1).clamp_min(FLOOR)[..., None, None]
    identity = torch.eye(size, dtype=wide.dtype, device=x.device)
    logarithm = (
        differentiable_fit(covariance / level + shrinkage * identity, _matrix_log, _matrix_log_gradient)[0]
        + level.log() * identity
    )
    rows, columns = torch.triu_indices(size, size, device=x.device)
    return (logarithm * (identity + math.sqrt(2) * (1 - identity)))[..., rows, columns].to(x.dtype)
