"""Keeping computed signals in a temporary file, which other processes can read."""

import os
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.disk_arrays import DiskArray, Index, StampedFile, Store
from emgtorch.data.disk_signal import DiskSignal
from emgtorch.filesystem.cache_folder import samples_folder


def _delete(path: Path, creator_pid: int) -> None:
    if os.getpid() == creator_pid:  # A forked worker inherits the finalizer, but does not own the file.
        with suppress(OSError):
            path.unlink()


class _ScratchFile:
    """An empty temporary file, which is deleted with this object. A pickled copy does not delete it."""

    def __init__(self) -> None:
        try:
            samples_folder().mkdir(parents=True, exist_ok=True)
            descriptor, name = tempfile.mkstemp(prefix="scratch-", dir=samples_folder())
        except OSError:  # Fall back to the system's temporary folder if the cache is read-only.
            descriptor, name = tempfile.mkstemp(prefix="emgtorch-")
        os.close(descriptor)
        self.path = Path(name)
        weakref.finalize(self, _delete, self.path, os.getpid())


@dataclass(frozen=True)
class _ScratchStore(Store):
    """An array (time, channels) in a scratch file. It is not memory-mapped, so the file can be deleted."""

    keep_alive: Any = field(compare=False)

    def read(self, index: Index) -> np.ndarray:
        time, channels = index
        assert isinstance(time, slice)
        start, stop, step = time.indices(self.shape[0])
        n_channels = self.shape[1]
        count = max(0, stop - start) * n_channels
        values = np.fromfile(
            self.file.path, self.dtype, count, offset=start * n_channels * self.dtype.itemsize
        )
        return values.reshape(-1, n_channels)[::step, channels]


def write_scratch_signals(signals: Iterable[Iterable[Tensor]], n_channels: int) -> list[Tensor]:
    """Write signals to a temporary file, chunk by chunk. The file is deleted with the last signal.

    Unlike a `Spool`, the file has a name. So pickling a signal for a worker process copies no samples.

    Args:
        signals: For each signal, its consecutive chunks (channels, time).
        n_channels: The number of channels of every signal.

    Returns:
        The signals as float32 `DiskSignal`s (channels, time).
    """
    scratch = _ScratchFile()
    ends = [0]
    try:
        with scratch.path.open("wb") as file:
            for chunks in signals:
                ends.append(ends[-1])
                for chunk in chunks:
                    file.write(chunk.detach().cpu().float().T.contiguous().numpy().data)
                    ends[-1] += chunk.shape[1]
    except OSError as error:  # A disk-full error carries no file name.
        raise OSError(error.errno, error.strerror, error.filename or str(scratch.path)) from error
    store = _ScratchStore(
        StampedFile.from_path(scratch.path), (ends[-1], n_channels), np.dtype(np.float32), scratch
    )
    joined = DiskSignal.from_rows(list(DiskArray.from_store(store).T), torch.float32)
    return [joined[:, start:stop] for start, stop in pairwise(ends)]
