"""The Triton kernels as functions of (rows, time) tensors, named as in `cpu.launch`.

Work with no function here, such as the backward passes, takes the torch path on the device.
"""

import contextlib
import os
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from emgtorch.kernels import conventions
from emgtorch.kernels.gpu import ar, garch, loops

_INTERPRETED = (
    os.environ.get("TRITON_INTERPRET") == "1"
)  # it pays for each program, so it gets few and wide ones
_MOST_COLUMNS = 32  # a wider R would spill out of the registers


def run_on_device(kernel: Any, programs: int, warps: int, *arguments: Any, **constants: Any) -> None:
    device = arguments[0].device
    with (
        torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext(),
        np.errstate(all="ignore"),
    ):
        kernel[(programs,)](*arguments, **constants, num_warps=warps)


def _series_a_program(count: int, on_gpu: int) -> int:
    return min(triton.next_power_of_2(count), 256 * on_gpu) if _INTERPRETED else on_gpu


def fit_ar(x: Tensor, order: int, constant: bool) -> tuple[Tensor, ...] | None:
    """Intercept (rows, 1), coefficients, residuals and status (rows, 1); or None above order 31."""
    if order >= _MOST_COLUMNS:
        return None
    outputs = tuple(x.new_empty(len(x), size) for size in (1, order, x.shape[1] - order, 1))
    series = _series_a_program(len(x), 1)
    sizes = {"SERIES": series, "COLUMNS": triton.next_power_of_2(order + 1), "TILE": 64}
    settings = {"CONSTANT": int(constant), "TOLERANCE": conventions.RANK_TOLERANCE[x.itemsize]}
    warps = 16 if sizes["COLUMNS"] * x.itemsize > 128 else 4  # more threads hold less each
    run_on_device(
        ar.fit, triton.cdiv(len(x), series), warps, x, *outputs, *x.shape, order, **settings, **sizes
    )
    return outputs


def fit_garch(e: Tensor) -> Tensor:
    """A table with the columns w, a, b, slack, objective, v and status."""
    table, series = e.new_empty(len(e), 7), _series_a_program(len(e), 32)
    starts = e.new_tensor([(w, a, b, 1 - a - b) for w, a, b in conventions.STARTS], dtype=torch.float32)
    run_on_device(
        garch.fit, triton.cdiv(len(e), series), 1, e.T.contiguous(), starts, table, *e.shape, SERIES=series
    )
    return table


def template_matches(x: Tensor, radius: Tensor, m: int) -> Tensor:
    """(rows, 2): the matching pairs of templates of m samples, and of m + 1."""
    counts = x.new_empty(len(x), 2)
    run_on_device(
        loops.matches,
        len(x),
        4,
        x,
        radius.contiguous(),
        counts,
        x.shape[1],
        M=m,
        TILE=256 if _INTERPRETED else 32,
    )
    return counts


def sos_filter(x: Tensor, sos: np.ndarray, state: Tensor) -> tuple[Tensor, Tensor]:
    """The filtered rows, and the state after them. Poles near 1 need float64 on any card."""
    y, after = (t.to(torch.float64, memory_format=torch.contiguous_format, copy=True) for t in (x.T, state))
    series = _series_a_program(len(x), 32)
    run_on_device(
        loops.filter_sections,
        triton.cdiv(len(x), series),
        1,
        y,
        y.new_tensor(sos),
        after,
        *x.shape,
        len(sos),
        SERIES=series,
    )
    return y.T.to(x.dtype), after
