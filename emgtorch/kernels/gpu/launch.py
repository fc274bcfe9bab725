"""The Triton kernels as functions of (rows, time) tensors, named as in `cpu.launch`.

Work with no function here, such as the logarithm of a covariance, takes the torch path on the device.
"""

import contextlib
import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from emgtorch.kernels.conventions import RANK_TOLERANCE, STARTS, StartsName
from emgtorch.kernels.gpu import ar, garch, loops, sums, sums_backward

# The interpreter pays for each program, so it gets few and wide ones.
_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
_LONG_ROW = 2048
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


def _by_thread(kernel: Any, *tensors: Tensor, shape: tuple[int, ...], **constants: Any) -> None:
    """Launch a kernel that gives each of `shape` (rows, time) a thread."""
    series = _series_a_program(shape[0], 32)
    run_on_device(kernel, triton.cdiv(shape[0], series), 1, *tensors, *shape, SERIES=series, **constants)


def _by_program(kernel: Any, x: Tensor, tensors: Sequence[Tensor], order: int, constant: bool) -> None:
    """Launch an AR kernel."""
    series, columns = _series_a_program(len(x), 1), triton.next_power_of_2(order + 1)
    is_small = columns <= 16 and kernel is ar.fit
    sizes = {"SERIES": series, "COLUMNS": columns, "TILE": 64 if is_small else 32}
    settings = {"CONSTANT": int(constant), "TOLERANCE": RANK_TOLERANCE[x.itemsize]}
    warps = 4 if is_small else max(4, columns * x.itemsize // 16)  # more threads hold less each
    run_on_device(
        kernel, triton.cdiv(len(x), series), warps, x, *tensors, *x.shape, order, **settings, **sizes
    )


def fit_ar(x: Tensor, order: int, constant: bool) -> tuple[Tensor, ...] | None:
    """Intercept (rows, 1), coefficients, residuals and status (rows, 1); or None above order 31."""
    if order >= _MOST_COLUMNS:
        return None
    outputs = tuple(x.new_empty(len(x), size) for size in (1, order, x.shape[1] - order, 1))
    _by_program(ar.fit, x, outputs, order, constant)
    return outputs


def fit_ar_backward(
    x: Tensor,
    _: Tensor,
    phi: Tensor,
    e: Tensor,
    d_c: Tensor,
    d_phi: Tensor,
    d_e: Tensor,
    order: int,
    constant: bool,
) -> Tensor | None:
    if order >= _MOST_COLUMNS:
        return None
    given, d_x = [table.contiguous() for table in (phi, e, d_c, d_phi, d_e)], torch.empty_like(x)
    _by_program(ar.backward, x, [*given, e.new_empty(e.shape), d_x], order, constant)
    return d_x


@functools.cache
def _starts(name: StartsName, device: torch.device) -> Tensor:
    """Uploading them would make every fit wait for the device."""
    with torch.inference_mode(False):
        return torch.tensor(STARTS[name].points(), dtype=torch.float32, device=device)


def fit_garch(e: Tensor, p: int, q: int, starts: StartsName) -> Tensor | None:
    """A table with the columns w, a, b, slack, objective, v and status; or None for other orders."""
    if (p, q) != (1, 1):
        return None
    table = e.new_empty(len(e), 7)
    points = _starts(starts, e.device)
    settings = {"GROUPS": points.shape[0], "MEMBERS": points.shape[1], "MARGIN": STARTS[starts].margin}
    _by_thread(garch.fit, e.T.contiguous(), points, table, shape=e.shape, **settings)
    return table


def fit_garch_backward(
    e: Tensor, table: Tensor, d_table: Tensor, p: int, q: int, _: StartsName
) -> Tensor | None:
    if (p, q) != (1, 1):
        return None
    work, d_e = e.new_empty(e.T.shape), e.new_empty(e.T.shape)
    _by_thread(
        garch.backward, e.T.contiguous(), table.contiguous(), d_table.contiguous(), work, d_e, shape=e.shape
    )
    return d_e.T


def _filled(kernel: Any, columns: int, x: Tensor, *tables: Tensor) -> Tensor:
    result = x.new_empty(len(x), columns)
    _by_thread(kernel, x, *(table.contiguous() for table in tables), result, shape=x.shape)
    return result


def hudgins_sums(x: Tensor) -> Tensor:
    return _filled(sums.hudgins, 5, x)


def moment_sums(x: Tensor) -> Tensor:
    return _filled(sums.moments, 8, x)


def level_sums(x: Tensor) -> Tensor:
    return _filled(sums.levels, 4, x)


def hudgins_sums_backward(x: Tensor, table: Tensor, d_table: Tensor) -> Tensor:
    return _filled(sums_backward.hudgins, x.shape[1], x, d_table)


def moment_sums_backward(x: Tensor, table: Tensor, d_table: Tensor) -> Tensor:
    return _filled(sums_backward.moments, x.shape[1], x, table, d_table)


def level_sums_backward(x: Tensor, table: Tensor, d_table: Tensor) -> Tensor:
    return _filled(sums_backward.levels, x.shape[1], x, d_table)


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


def sos_filter(x: Tensor, sos: np.ndarray, state: Tensor) -> tuple[Tensor, Tensor] | None:
    """The filtered rows, and the state after them. Poles near 1 need float64 on any card.

    Each row gets one thread, so a few long rows would leave the card idle. It returns None for them, and the
    torch path sums along time in parallel.
    """
    if x.shape[1] > max(_LONG_ROW, len(x)):
        return None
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
