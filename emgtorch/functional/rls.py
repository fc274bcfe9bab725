"""Autoregressive (AR) coefficients by recursive least squares (RLS), in information form.

The state holds the weighted normal equations, not their inverse. That gives the same estimate as the
sample-by-sample recursion, processes a chunk with one matrix product, and avoids wind-up on a flat input.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.functional.ar import lag_matrix
from emgtorch.functional.inputs import Signal, as_float, as_signal, mask_nonfinite, to_float64
from emgtorch.kernels.autograd import refuse_onnx_export
from emgtorch.kernels.conventions import FLOOR
from emgtorch.options.validation import check_at_least, check_fraction, check_positive

_RIDGE = {4: 1e-6, 8: 1e-12}  # As a fraction of the signal's energy, keyed by the size of a float in bytes.


class RLSState(NamedTuple):
    """The state that `fit_rls` carries from one chunk to the next.

    Attributes:
        moments: The weighted sums of products of lags 1 to `order` and the signal, of shape
            (..., order + 1, order + 1).
        recent: The latest samples, of shape (..., order), or fewer if fewer have been seen.
    """

    moments: Tensor
    recent: Tensor


class RLSFit(NamedTuple):
    """The estimate after a chunk, as `fit_rls` returns it.

    Attributes:
        coefficients: The AR coefficients, of shape (..., order), with lag 1 first.
        state: The `RLSState` to pass along with the next chunk.
    """

    coefficients: Tensor
    state: RLSState


def fit_rls(x: Signal, order: int = 4, forgetting: float = 1.0, state: RLSState | None = None) -> RLSFit:
    r"""Update an autoregressive (AR) model with a chunk of signal, by recursive least squares.

    The coefficients minimise the exponentially weighted squared error over all T samples seen so far:

    .. math:: \sum_{t=p+1}^{T} \lambda^{T-t} \left( x_t - \sum_{k=1}^{p} \phi_k x_{t-k} \right)^2

    The model has no intercept. A series whose chunk is not finite gets NaN coefficients, and its accumulated
    moments stay unchanged.

    Args:
        x: The next chunk (..., time), of any length.
        order: The number of lags, p.
        forgetting: The forgetting factor :math:`\lambda` per sample, above 0 and at most 1. With 1, all
            samples have the same weight.
        state: The state returned for the previous chunk. None starts a new estimate.

    Returns:
        An `RLSFit` of the dimensionless coefficients (..., order) and the new state.

    Raises:
        EmgtorchError: If an option is out of range, or `state` does not match the shape of `x` and `order`.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> x = 0.9 ** torch.arange(20.0)
        >>> first = F.fit_rls(x[:10], order=1)
        >>> F.fit_rls(x[10:], order=1, state=first.state).coefficients
        tensor([0.9000])
    """
    check_at_least(1, order=order)
    check_positive(forgetting=forgetting)
    check_fraction(forgetting=forgetting)
    refuse_onnx_export("recursive least squares (rls)", "a solver of linear systems")
    original = as_float(x)
    x, nan_mask = mask_nonfinite(to_float64(as_signal(original, 0)))
    shape = *x.shape[:-1], order + 1, order + 1
    moments, recent = state or (x.new_zeros(shape), x[..., :0])
    if moments.shape != shape:
        raise EmgtorchError(f"the state has moments {tuple(moments.shape)}, but this fit needs {shape}")
    x = torch.cat([recent, x], -1)
    n_equations = x.shape[-1] - order
    if n_equations > 0:
        columns = lag_matrix(x, order)
        weights = forgetting ** torch.arange(n_equations - 1, -1, -1, dtype=x.dtype, device=x.device)
        updated = forgetting**n_equations * moments + (columns * weights) @ columns.mT
        moments = torch.where(nan_mask.isnan()[..., None, None], moments, updated)
    energy = moments.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(FLOOR).detach()
    scaled = moments / energy[..., None, None]
    ridge = _RIDGE[x.itemsize] * torch.eye(order, dtype=x.dtype, device=x.device)
    # `torch.linalg.solve` does the same, but differentiating its forward-mode derivative gives wrong values.
    factors, pivots, _ = torch.linalg.lu_factor_ex(scaled[..., :-1, :-1] + ridge)
    phi = torch.linalg.lu_solve(factors, pivots, scaled[..., :-1, -1:])[..., 0]
    return RLSFit((phi + nan_mask[..., None]).to(original.dtype), RLSState(moments, x[..., -order:]))
