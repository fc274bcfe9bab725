"""How many windows to take at once, so that memory stays flat however many there are."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

_CPU_SAMPLES = 1 << 21  # for each thread; a chunk drives Python out of the cache, so each call is dear
_OTHER_SAMPLES = 1 << 22
_BYTES_A_SAMPLE = 256  # the working copies of the hungriest features, with room to spare


def samples_at_once(device: torch.device) -> int:
    """The size of a chunk. On CUDA it follows the memory that is free now."""
    if device.type == "cuda":
        free = torch.cuda.mem_get_info(device)[0]
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return min((free + reusable) // _BYTES_A_SAMPLE, 1 << 28)
    return _CPU_SAMPLES * torch.get_num_threads() if device.type == "cpu" else _OTHER_SAMPLES


def chunks(x: Tensor, samples: int) -> Iterator[Tensor]:
    """Cut (..., channels, time) into (windows, channels, time) in order, copying one chunk at most."""
    each = math.prod(x.shape[1:])
    if x.numel() <= samples or x.ndim == 2:
        yield x.reshape(math.prod(x.shape[:-2]), *x.shape[-2:])
    elif each > samples and x.ndim > 3:
        for part in x:
            yield from chunks(part, samples)
    else:
        for part in x.split(max(1, samples // each)):
            yield part.flatten(0, -3)
