"""Sharing the rows of a batch among as many threads as `torch.set_num_threads` allows.

The kernels are serial and release the GIL. numba's own `parallel=True` would load a second OpenMP
runtime, which ignores torch's setting and kills forked DataLoader workers.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from emgtorch.kernels.cpu.lanes import WIDTH

_SAMPLES_A_THREAD = 1 << 14  # below this, waking a thread costs more than it saves
_PARTS_A_THREAD = 4  # so that a thread that is held up delays the others little


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="emgtorch")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def over_rows(kernel: Callable[..., None], tensors: Sequence[torch.Tensor], *settings: Any) -> None:
    """Call `kernel(*arrays, *settings)` on row ranges of tensors with a common first axis."""
    arrays = [(t.detach() if t.requires_grad else t).contiguous().numpy() for t in tensors]
    allowed = torch.get_num_threads()
    threads = min(allowed, arrays[0].size // _SAMPLES_A_THREAD)
    if threads <= 1:
        kernel(*arrays, *settings)
        return
    rows = len(arrays[0])
    size = -(-rows // (threads * _PARTS_A_THREAD * WIDTH)) * WIDTH
    starts = iter(range(0, rows, size))

    def work() -> None:
        for start in starts:
            kernel(*[array[start : start + size] for array in arrays], *settings)

    helpers = [_pool(allowed - 1).submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        helper.result()
