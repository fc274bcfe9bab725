"""`DiskSignal`: a signal whose samples stay on disk, and which behaves like a read-only tensor."""

import functools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.disk_arrays import DiskArray, MappedStore, StampedFile, Store
from emgtorch.data.read_only import ReadOnlyTensor
from emgtorch.kernels.playable import operation_name

MAX_CHUNK_VALUES = 1 << 22
"""Long signals are processed in chunks of about this many values (channels x samples)."""
# Tensor attributes and methods that need no samples.
_METADATA_OPS = {
    *("__len__", "device", "dim", "dtype", "element_size", "grad_fn", "is_complex", "is_cpu", "is_cuda"),
    *("is_floating_point", "itemsize", "ndim", "numel", "requires_grad", "shape", "size"),
}
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def fill_short_gaps(signal: np.ndarray, max_gap: int) -> np.ndarray:
    """Fill short runs of NaN in place, by linear interpolation. Gaps at either end are not filled.

    Args:
        signal: Samples (channels, time).
        max_gap: The longest gap to fill, in samples.

    Returns:
        A mask (time,) of the samples at which any channel was filled.
    """
    filled = np.zeros(signal.shape[1], bool)
    for channel in np.flatnonzero(np.isnan(signal).any(1)):
        row = signal[channel]
        valid = np.flatnonzero(~np.isnan(row))
        missing = np.flatnonzero(np.isnan(row))
        next_valid = np.searchsorted(valid, missing)
        is_interior = (next_valid > 0) & (next_valid < len(valid))
        missing, next_valid = missing[is_interior], next_valid[is_interior]
        fillable = missing[valid[next_valid] - valid[next_valid - 1] - 1 <= max_gap]
        if fillable.size:
            row[fillable] = np.interp(fillable, valid, row[valid])
            filled[fillable] = True
    return filled


class _ChannelBlock(NamedTuple):
    """Adjacent channels of one stored array, which can be read in a single operation."""

    store: Store
    selection: tuple[Any, ...]
    """The index into the store, with a slice on the channel axis and a range on the time axis."""
    time_axis: int
    is_time_first: bool

    @classmethod
    def from_rows(cls, rows: Sequence[Any]) -> "_ChannelBlock | None":
        """Return the block that these rows form, or None if they are not adjacent in one array."""
        if not all(isinstance(row, DiskArray) and row.store == rows[0].store for row in rows):
            return None
        first = rows[0].index
        (time_axis,) = rows[0].axes
        for axis in set(range(len(first))) - {time_axis}:
            before = first[:axis]
            start = first[axis]
            after = first[axis + 1 :]
            if all(row.index == (*before, start + k, *after) for k, row in enumerate(rows)):
                selection = (*before, slice(start, start + len(rows)), *after)
                return cls(rows[0].store, selection, time_axis, is_time_first=time_axis < axis)
        return None

    def read(self, first: int, last: int) -> np.ndarray:
        """Read the samples from `first` up to `last`, as (channels, time)."""
        self.store.file.check()
        index = list(self.selection)
        time = index[self.time_axis][first:last]
        index[self.time_axis] = slice(time.start, time.stop)
        values = self.store.read(tuple(index))
        return values.T if self.is_time_first else values


@dataclass(frozen=True, eq=False)
class _StoredChannels:
    """The stored channels of a signal, with the gap filling and scaling that are applied on reading."""

    rows: Sequence[Any]
    """One 1-D `DiskArray` or array for each channel."""
    max_gap: int = 0
    factors: Sequence[float] | None = None
    mapped_file: StampedFile | None = None
    """The file behind rows that the user memory-mapped. A `DiskArray` checks its file itself."""

    def __reduce__(self) -> Any:
        """Pickle a user's memory map as a reference to its file, so that a worker gets no copy of it."""
        rows, file = self.rows, self.mapped_file
        # With mode "c", the map may hold changes that the file lacks.
        if file and file.path.exists() and all(getattr(row, "mode", "c") != "c" for row in rows):
            rows = [DiskArray.from_store(MappedStore.from_memmap(row, file)) for row in rows]
        return _StoredChannels, (rows, self.max_gap, self.factors, file)

    @functools.cached_property
    def _block(self) -> _ChannelBlock | None:
        return _ChannelBlock.from_rows(self.rows)

    def _read_raw(self, first: int, last: int, dtype: Any) -> np.ndarray:
        """Read (channels, time) from sample `first` up to `last`, without gap filling or scaling."""
        if self.mapped_file and self.mapped_file.path.exists():  # A map stays valid after deletion.
            self.mapped_file.check()
        if self._block is not None:
            return np.array(self._block.read(first, last), dtype, order="C")
        return np.stack([np.asarray(row[first:last]) for row in self.rows], dtype=dtype)

    def read(self, first: int, last: int, dtype: Any) -> np.ndarray:
        """Read (channels, time) from sample `first` up to `last`, with gap filling and scaling."""
        if not self.max_gap and self.factors is None:
            return self._read_raw(first, last, dtype)
        # Read a margin, so that a gap at either edge can be interpolated.
        start = max(0, first - self.max_gap - 1)
        values = self._read_raw(start, last + self.max_gap + 1, np.float64)
        if self.max_gap:
            fill_short_gaps(values, self.max_gap)
        values = values[:, first - start : last - start]
        return np.array(values if self.factors is None else values * np.array(self.factors)[:, None], dtype)

    def select(self, rows: Sequence[int]) -> "_StoredChannels":
        """Return the channels at these indices."""
        factors = self.factors and [self.factors[row] for row in rows]
        return replace(self, rows=[self.rows[row] for row in rows], factors=factors)


class DiskSignal(ReadOnlyTensor):
    """A read-only tensor (channels, time) whose samples stay on disk.

    Selecting channels or a time range reads nothing, and nor do `float` and `double`. Any other operation
    reads the samples. It returns a `ReadOnlyTensor` if it is a view, such as `T`, or else an ordinary tensor.
    """

    _channels: _StoredChannels
    _time: range

    def __new__(
        cls, channels: _StoredChannels, time: range, dtype: torch.dtype, is_one_row: bool = False
    ) -> "DiskSignal":
        shape = (len(time),) if is_one_row else (len(channels.rows), len(time))
        signal: Any = Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=torch.device("cpu"))  # noqa: SLF001
        signal._channels, signal._time = channels, time  # noqa: SLF001
        return signal

    @classmethod
    def from_rows(cls, rows: Sequence[Any], dtype: torch.dtype = torch.float64) -> "DiskSignal":
        """Create a signal from 1-D arrays or `DiskArray`s of equal length, one for each channel."""
        return cls(_StoredChannels(list(rows)), range(len(rows[0])), dtype)

    @classmethod
    def from_memmap(cls, samples: np.memmap) -> "DiskSignal":
        """Create a float32 signal from a memory map (channels, time). Reads fail once its file changes."""
        name = samples.filename
        file = StampedFile.from_path(Path(name)) if name and os.path.exists(name) else None
        return cls(_StoredChannels(list(samples), mapped_file=file), range(samples.shape[1]), torch.float32)

    @property
    def is_sliceable_in_place(self) -> bool:
        """Whether a short time range can be read quickly from the source file."""
        return all(isinstance(row, DiskArray) and row.store.can_be_sliced for row in self._channels.rows)

    @property
    def may_have_gaps(self) -> bool:
        """Whether any channel is stored as floating point, and so can hold NaN."""
        return any(row.dtype.kind == "f" for row in self._channels.rows)

    def with_gaps_filled(self, max_gap: int) -> "DiskSignal":
        """Return a lazy copy in which gaps of up to `max_gap` samples are linearly interpolated."""
        return DiskSignal(replace(self._channels, max_gap=max_gap), self._time, self.dtype)

    def scaled(self, factors: Sequence[float]) -> "DiskSignal":
        """Return a lazy copy in which each channel is multiplied by its factor."""
        factors = np.multiply(factors, self._channels.factors or 1.0).tolist()
        scaled = replace(self._channels, factors=factors if set(factors) != {1.0} else None)
        return DiskSignal(scaled, self._time, self.dtype)

    def samples(self, first: int, last: int, dtype: Any = np.float32) -> np.ndarray:
        """Read the samples from `first` up to `last`, as an array (channels, time)."""
        time = self._time[first:last]
        return self._channels.read(time.start, time.start + len(time), dtype)

    def load(self) -> Tensor:
        """Read all samples into an ordinary tensor."""
        return torch.from_numpy(self.samples(0, len(self._time), _NUMPY_TYPES[self.dtype])).view(self.shape)

    def _view(self, key: Any) -> "DiskSignal | None":
        """Index lazily, or return None if `key` does more than select channels and a time range."""
        subkeys = key if isinstance(key, tuple) else (key, slice(None))
        if (
            self.ndim != 2
            or len(subkeys) != 2
            or not isinstance(subkeys[1], slice)
            or subkeys[1].step not in (None, 1)
        ):
            return None
        rows = subkeys[0]
        time = self._time[subkeys[1]]
        all_rows = range(len(self._channels.rows))
        if rows is Ellipsis or (isinstance(rows, slice) and all_rows[rows] == all_rows):
            return DiskSignal(self._channels, time, self.dtype)
        if type(rows) is int:
            return DiskSignal(self._channels.select([rows]), time, self.dtype, is_one_row=True)
        selected = list(all_rows[rows]) if isinstance(rows, slice) else rows
        if isinstance(selected, list) and selected and all(type(row) is int for row in selected):
            return DiskSignal(self._channels.select(selected), time, self.dtype)
        return None

    def _apply_lazily(self, name: str, arguments: Sequence[Any]) -> Tensor | None:
        """Apply the tensor method `name` without reading the full signal, or return None if impossible."""
        if name == "__getitem__":
            (key,) = arguments
            if isinstance(key, tuple) and len(key) == 2 and type(key[1]) is int:
                column = self._view((key[0], slice(key[1], key[1] + 1 or None)))
                return None if column is None else load_into_memory(column, ReadOnlyTensor)[..., 0]
            return self._view(key)
        if name in ("float", "double"):
            dtype = torch.float32 if name == "float" else torch.float64
            if dtype == self.dtype:
                return self
            return DiskSignal(self._channels, self._time, dtype, is_one_row=self.ndim == 1)
        return self if name in ("detach", "cpu") else None

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operation_name(func)
        options = kwargs or {}
        if name in _METADATA_OPS:
            with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001
                return func(*args, **options)
        cls.check_no_write(name, args, options)
        is_method = args and isinstance(args[0], DiskSignal)
        if is_method and (view := args[0]._apply_lazily(name, args[1:])) is not None:  # noqa: SLF001
            return view
        return cls.__torch_dispatch__(func, types, args, options)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        options = {name: load_into_memory(value, ReadOnlyTensor) for name, value in (kwargs or {}).items()}
        return ReadOnlyTensor.__torch_function__(func, types, load_into_memory(args, ReadOnlyTensor), options)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return DiskSignal, (self._channels, self._time, self.dtype, self.ndim == 1)

    def __deepcopy__(self, memo: Any) -> "DiskSignal":
        return self

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<a tensor of {tuple(self.shape)} on disk>"


def load_into_memory(value: Any, tensor_type: type[Tensor] = Tensor) -> Any:
    """Read any on-disk samples into memory.

    Args:
        value: A `DiskSignal`, or a list or tuple that may contain some. Anything else is returned unchanged.
        tensor_type: The class of the tensors that replace the on-disk signals.

    Returns:
        `value`, with each `DiskSignal` replaced by a tensor.
    """
    if isinstance(value, DiskSignal):
        return value.load().as_subclass(tensor_type)
    if type(value) in (list, tuple):
        return type(value)(load_into_memory(item, tensor_type) for item in value)
    return value


def time_chunks(signal: Tensor) -> Iterator[slice]:
    """Split the time axis of a signal (channels, time) into consecutive slices that fit in memory."""
    n_channels, n_samples = signal.shape
    chunk_length = max(1, MAX_CHUNK_VALUES // n_channels)
    return (slice(first, min(first + chunk_length, n_samples)) for first in range(0, n_samples, chunk_length))
