"""Lazy arrays backed by files. Slicing reads nothing, and `np.asarray` reads only the selected values."""

import functools
import math
import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from emgtorch.errors import EmgtorchError
from emgtorch.filesystem.cache_folder import samples_folder

Index = tuple[int | slice, ...]
_MAX_OPEN_FILES = 64


class StampedFile(NamedTuple):
    """A file's path, with its size and timestamps at the time it was opened."""

    path: Path
    stamp: tuple[int, int, int]
    """The size in bytes, and the mtime and ctime in nanoseconds."""

    @classmethod
    def from_path(cls, path: Path) -> "StampedFile":
        """Record a file's current size and timestamps."""
        status = os.stat(path)
        return cls(path.absolute(), (status.st_size, status.st_mtime_ns, status.st_ctime_ns))

    def check(self) -> None:
        """Raise if the file has changed, as its memory map may then hold other samples or pass its end.

        A program can restore a file's size and mtime, but not its ctime, which new permissions also change.
        """
        try:
            stamp = self.from_path(self.path).stamp
        except FileNotFoundError:
            raise EmgtorchError(
                f"{self.path} was moved or deleted while in use; load the data again"
            ) from None
        if stamp != self.stamp:
            raise EmgtorchError(f"{self.path} has changed since it was opened; load the data again")


@dataclass(frozen=True)
class Store(ABC):
    """Base class for an array in a file. It holds no open handle, so it can be sent to another process."""

    file: StampedFile
    shape: tuple[int, ...]
    dtype: np.dtype

    needs_full_read: ClassVar[bool] = False
    """Whether reading any slice takes as much memory as reading the full array."""

    @property
    def can_be_sliced(self) -> bool:
        """Whether a small slice can be read quickly."""
        return not self.needs_full_read

    @abstractmethod
    def read(self, index: Index) -> np.ndarray:
        """Read the values at `index`, which has an entry for each axis."""


@functools.lru_cache(_MAX_OPEN_FILES)
def mapped_bytes(file: StampedFile) -> np.ndarray:
    """Memory-map a file as a read-only uint8 array."""
    return np.asarray(np.memmap(file.path, np.uint8, "r"))


@dataclass(frozen=True)
class MappedStore(Store):
    """An uncompressed, strided array that is read through a memory map.

    Attributes:
        offset: The position of the first value in the file, in bytes.
        strides: The step along each axis, in bytes.
    """

    offset: int
    strides: tuple[int, ...]

    @classmethod
    def contiguous(
        cls, path: Path, shape: tuple[int, ...], dtype: Any, offset: int, order: str = "C"
    ) -> "MappedStore":
        """Describe a contiguous array that starts at `offset` bytes, in "C" or "F" (Fortran) order."""
        file, dtype = StampedFile.from_path(path), np.dtype(dtype)
        if offset + math.prod(shape) * dtype.itemsize > file.stamp[0]:
            raise EmgtorchError(f"{path}: it is cut off, as it is too short for an array of {shape}")
        inner_shapes = [shape[axis + 1 :] if order == "C" else shape[:axis] for axis in range(len(shape))]
        strides = tuple(math.prod(sizes) * dtype.itemsize for sizes in inner_shapes)
        return cls(file, shape, dtype, offset, strides)

    @classmethod
    def from_memmap(cls, view: np.memmap, file: StampedFile) -> "MappedStore":
        """Describe the part of `file` that a NumPy memory map, or any view of one, covers."""
        root: Any = view
        while isinstance(root.base, np.ndarray):
            root = root.base
        # A view inherits the `offset` of the whole map, so its own position comes from its address.
        offset = root.offset + view.ctypes.data - root.ctypes.data
        return cls(file, view.shape, view.dtype, offset, view.strides)

    def field(self, name: str) -> "MappedStore":
        """Return one field of a structured array."""
        assert self.dtype.fields is not None
        field_dtype, field_offset = self.dtype.fields[name][:2]
        strides = *self.strides, *np.empty(field_dtype.shape, field_dtype.base).strides
        return MappedStore(
            self.file,
            (*self.shape, *field_dtype.shape),
            field_dtype.base,
            self.offset + field_offset,
            strides,
        )

    def read(self, index: Index) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, mapped_bytes(self.file), self.offset, self.strides)[index]


def decode_int24(triples: np.ndarray) -> np.ndarray:
    """Decode little-endian, signed 24-bit integers: uint8 (..., 3) -> int32 (...)."""
    low = triples[..., 0].astype(np.int32)
    middle = triples[..., 1].astype(np.int32)
    return low | middle << 8 | triples[..., 2].astype(np.int8).astype(np.int32) << 16


@dataclass(frozen=True, eq=False)
class DiskArray:
    """A lazy view of a `Store`, with the subset of NumPy's array interface that the readers use."""

    store: Store
    index: tuple[int | range, ...]
    """For each axis of the store, the selected index or range."""
    is_transposed: bool = False

    @classmethod
    def from_store(cls, store: Store) -> "DiskArray":
        """Return a view of an entire store."""
        return cls(store, tuple(map(range, store.shape)))

    @property
    def axes(self) -> list[int]:
        """The store's axis for each axis of this view."""
        axes = [axis for axis, selection in enumerate(self.index) if isinstance(selection, range)]
        return axes[::-1] if self.is_transposed else axes

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(len(selection) for selection in self.index if isinstance(selection, range))
        return sizes[::-1] if self.is_transposed else sizes

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.store.dtype

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def T(self) -> "DiskArray":
        return replace(self, is_transposed=not self.is_transposed)

    def squeeze(self) -> "DiskArray":
        return self[tuple(0 if size == 1 else slice(None) for size in self.shape)]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["DiskArray"]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: int | slice | Index) -> "DiskArray":
        index: list[Any] = list(self.index)
        for axis, subkey in zip(self.axes, key if isinstance(key, tuple) else (key,), strict=False):
            index[axis] = index[axis][subkey]
        return replace(self, index=tuple(index))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        self.store.file.check()
        index = tuple(slice(k.start, k.stop, k.step) if isinstance(k, range) else k for k in self.index)
        values = np.array(self.store.read(index), dtype)
        return values.T if self.is_transposed else values


class Spool:
    """A temporary file that collects rows, and is then memory-mapped. It is deleted with its map."""

    def __init__(self) -> None:
        self._folder = samples_folder()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self.file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        except OSError:  # Fall back to the system's temporary folder if the cache is read-only.
            self._folder, self.file = Path(tempfile.gettempdir()), tempfile.TemporaryFile()  # noqa: SIM115
        self._n_rows = 0

    def add(self, rows: np.ndarray) -> None:
        """Append rows (rows, ...). Every call must use the same dtype and trailing shape."""
        try:
            self.file.write(np.ascontiguousarray(rows).data)
            self.file.flush()
        except OSError as error:  # A disk-full error carries no file name.
            raise OSError(error.errno, error.strerror, str(self._folder)) from error
        self._n_rows += len(rows)
        self._template = rows[:0].copy()

    def mapped(self, writable: bool = False) -> np.ndarray:
        """Close the file, and return all rows as a memory map. Only a `writable` one can back a tensor."""
        shape = self._n_rows, *self._template.shape[1:]
        with self.file:
            if not math.prod(shape):
                return np.empty(shape, self._template.dtype)
            memory_map = np.memmap(self.file, self._template.dtype, "r+" if writable else "r", shape=shape)
            return np.asarray(memory_map)


def spool_to_disk(values: np.ndarray) -> np.ndarray:
    """Copy an array into a memory-mapped temporary file, so that the system can page it out."""
    spool = Spool()
    spool.add(values)
    return spool.mapped()
