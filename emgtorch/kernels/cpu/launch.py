"""The CPU kernels as functions of (rows, time) tensors. `gpu.launch` uses the same names."""

import numpy as np
import torch
from torch import Tensor

from emgtorch.kernels.conventions import FINISH_TOLERANCE, RANK_TOLERANCE
from emgtorch.kernels.cpu import ar, burg, entropy, garch, sums
from emgtorch.kernels.cpu.threads import over_rows


def fit_ar(x: Tensor, order: int, constant: bool) -> tuple[Tensor, ...]:
    """Intercept (rows, 1), coefficients, residuals and status (rows, 1)."""
    outputs = [x.new_empty(x.shape[0], size) for size in (1, order, x.shape[1] - order, 1)]
    over_rows(ar.fit, [x, *outputs], constant, RANK_TOLERANCE[x.itemsize])
    return tuple(outputs)


def fit_ar_backward(
    x: Tensor, phi: Tensor, e: Tensor, gradients: tuple[Tensor, ...], constant: bool
) -> Tensor:
    """The gradient of x, given those of the intercept, coefficients and residuals."""
    d_x = torch.empty_like(x)
    over_rows(ar.backward, [x, phi, e, *gradients, d_x], constant, RANK_TOLERANCE[x.itemsize])
    return d_x


def ar_projections(x: Tensor, order: int) -> Tensor:
    """(rows, order + 1): what each lag in turn explains of the signal, then the norm of the rest."""
    last = x.new_empty(x.shape[0], order + 1)
    over_rows(ar.projections, [x, last], RANK_TOLERANCE[x.itemsize])
    return last


def fit_garch(e: Tensor) -> Tensor:
    """A table with the columns w, a, b, slack, objective, v and status."""
    table = e.new_empty(e.shape[0], 7)
    over_rows(garch.fit, [e, table], FINISH_TOLERANCE[e.itemsize])
    return table


def fit_garch_backward(e: Tensor, table: Tensor, d_table: Tensor) -> Tensor:
    """The gradient of e, given that of the table's first six columns."""
    d_e = torch.empty_like(e)
    over_rows(garch.backward, [e, table, d_table, d_e])
    return d_e


def fit_burg(x: Tensor, order: int) -> Tensor:
    """Burg's coefficients."""
    phi = x.new_empty(x.shape[0], order)
    over_rows(burg.fit, [x, phi], RANK_TOLERANCE[x.itemsize])
    return phi


def hudgins_sums(x: Tensor) -> Tensor:
    """A table with the columns in `time_domain.KERNELS`."""
    table = x.new_empty(x.shape[0], 4)
    over_rows(sums.hudgins, [x, table])
    return table


def moment_sums(x: Tensor) -> Tensor:
    """A table with the columns in `time_domain.KERNELS`."""
    table = x.new_empty(x.shape[0], 8)
    over_rows(sums.moments, [x, table])
    return table


def template_matches(x: Tensor, radius: Tensor, m: int) -> Tensor:
    """(rows, 2): the matching pairs of templates of m samples, and of m + 1."""
    counts = x.new_empty(x.shape[0], 2)
    over_rows(entropy.matches, [x, radius, counts], m)
    return counts


def sos_filter(x: Tensor, sos: np.ndarray, state: Tensor) -> tuple[Tensor, Tensor]:
    """The filtered rows, and the state (rows, sections, 2) after them. scipy's loop is the kernel."""
    from scipy.signal import sosfilt  # scipy.signal takes half a second to import

    y, after = sosfilt(sos, x.numpy(), zi=state.numpy().transpose(1, 0, 2))
    return torch.from_numpy(y).to(x.dtype), torch.from_numpy(after).transpose(0, 1)
