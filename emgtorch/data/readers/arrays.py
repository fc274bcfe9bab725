"""Readers for files of arrays: MATLAB, NumPy and JSON, whose arrays have names, and WAV and raw binary."""

import json
import struct
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, ClassVar

import numpy as np

from emgtorch.data.channel_names import default_channel_names
from emgtorch.data.disk_arrays import DiskArray, Index, MappedStore, StampedFile, Store, decode_int24
from emgtorch.data.readers.base import Request, reader
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.matlab import load_matlab, read_export
from emgtorch.data.readers.trees import Tree, flatten_tree, read_tree, to_tree_leaf

TREE_LOADERS: dict[str, Callable[[Request], Tree]] = {}
"""Maps a file suffix to the function that loads such a file as a tree of named arrays."""
_WAV_DTYPE_KINDS = {1: "i", 3: "f"}  # The format codes of integer PCM and of floating-point samples.
_WAV_EXTENSIBLE = 0xFFFE  # With this code, the actual one follows later in the format chunk.
_WAV_SUBFORMAT_OFFSET = 24
_WAV_MAX_FORMAT_BYTES = 40
_WAV_MAX_STATED_SIZE = 0xFFFFFFFF  # The size of a chunk is a 32-bit field.
# A ZIP member's local header ends with the lengths of the two variable fields that follow it.
_ZIP_HEADER_BYTES = 30
_ZIP_LENGTHS_OFFSET = 26


def _load_matlab_tree(request: Request) -> Tree:
    return dict(flatten_tree(load_matlab(request)))


@dataclass(frozen=True)
class _NpzMember(Store):
    """An array inside an .npz archive, which has to be unpacked in full on each read."""

    member: str
    needs_full_read: ClassVar[bool] = True

    def read(self, index: Index) -> np.ndarray:
        with zipfile.ZipFile(self.file.path) as archive, archive.open(self.member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)[index]


def _read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, str]:
    """Read the shape, dtype and memory order ("C" or "F") from an .npy stream.

    Pickled objects are rejected, as loading them could run code.
    """
    is_version_1 = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which could run code")
    return shape, dtype, "F" if is_fortran else "C"


def _load_npy_tree(request: Request) -> Tree:
    """Map an .npy file as one array named "signal", or as one array per field of a structured dtype."""
    with request.path.open("rb") as stream:
        shape, dtype, order = _read_npy_header(stream)
        mapped = MappedStore.contiguous(request.path, shape, dtype, stream.tell(), order)
    stores = {name: mapped.field(name) for name in dtype.names or []} or {"signal": mapped}
    return {name: to_tree_leaf(store) for name, store in stores.items()}


def _find_member_offset(request: Request, member: zipfile.ZipInfo) -> int:
    """Return the byte offset of a ZIP member's data within the archive."""
    with request.path.open("rb") as file:
        file.seek(member.header_offset + _ZIP_LENGTHS_OFFSET)
        return member.header_offset + _ZIP_HEADER_BYTES + sum(struct.unpack("<HH", file.read(4)))


def _load_npz_tree(request: Request) -> Tree:
    """List the arrays of an .npz file. With `on_disk`, uncompressed members are memory-mapped."""
    tree = {}
    with zipfile.ZipFile(request.path) as archive:
        for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
            with archive.open(member) as stream:
                shape, dtype, order = _read_npy_header(stream)
                header_bytes = stream.tell()
            store: Store = _NpzMember(StampedFile.from_path(request.path), shape, dtype, member.filename)
            if request.on_disk and member.compress_type == zipfile.ZIP_STORED:
                start = _find_member_offset(request, member) + header_bytes
                store = MappedStore.contiguous(request.path, shape, dtype, start, order)
            tree[member.filename.removesuffix(".npy")] = to_tree_leaf(store)
    return {name: array for name, array in tree.items() if not name.startswith("__")}


def _load_numpy_tree(request: Request) -> Tree:
    """Load an .npy or .npz file. As in NumPy, the first bytes decide the format, and not the suffix."""
    with request.path.open("rb") as stream:
        return _load_npz_tree(request) if stream.read(2) == b"PK" else _load_npy_tree(request)


def _load_json_tree(request: Request) -> Tree:
    """Load a JSON file as a tree of arrays."""
    tree = dict(flatten_tree(json.loads(request.path.read_bytes())))
    for path, array in tree.items():
        if array.dtype == object and all(isinstance(item, int | float | None) for item in array.flat):
            tree[path] = array.astype(float)  # JSON's null becomes NaN.
    return tree


TREE_LOADERS |= {
    ".mat": _load_matlab_tree,
    ".npy": _load_numpy_tree,
    ".npz": _load_numpy_tree,
    ".json": _load_json_tree,
}


@reader(".mat", has_blocks=True, reads_by_name=True)
def read_matlab(request: Request) -> FileContents:
    """Read a MATLAB file of any version: as a vendor's export if it is one, and otherwise as a tree."""
    tree = request.load_once(_load_matlab_tree)
    return read_export(request, tree) or read_tree(request, tree)


@reader(".npz", ".npy", has_blocks=True, reads_by_name=True)
def read_arrays(request: Request) -> FileContents:
    """Read a NumPy or JSON file."""
    return read_tree(request, request.load_once(TREE_LOADERS[request.path.suffix.lower()]))


reader(".json", has_blocks=True)(read_arrays)


def _assemble_frames(request: Request, frames: Store, fs: float | None) -> FileContents:
    """Build a recording with channels ch1, ch2, ... from samples (time, channels) at `fs` Hz."""
    rows = DiskArray.from_store(frames).T
    rows = rows if request.on_disk else np.asarray(rows)  # type: ignore[assignment]
    names = default_channel_names(len(rows))
    return FileContents([Channel(name, row, fs) for name, row in zip(names, rows, strict=True)])


@dataclass(frozen=True)
class _Int24Store(Store):
    """24-bit samples, read as int32 because NumPy has no 24-bit type."""

    triples: MappedStore
    """The samples' bytes (time, channels, 3)."""
    is_big_endian: bool

    def read(self, index: Index) -> np.ndarray:
        return decode_int24(self.triples.read(index)[..., :: -1 if self.is_big_endian else 1])


def _parse_wav_chunks(request: Request) -> tuple[str, bytes, int, int]:
    """Locate the format and the samples of a WAV file.

    Returns:
        The byte order ("<" or ">"), the contents of the format chunk, the byte offset of the samples,
        and their size in bytes according to the header.
    """
    with request.path.open("rb") as file:
        head = file.read(12)
        format_chunk = b""
        if head[:4] not in (b"RIFF", b"RIFX", b"RF64") or head[8:] != b"WAVE":
            raise request.error("it is not a WAV file")
        byte_order = ">" if head.startswith(b"RIFX") else "<"
        while True:
            name, size = struct.unpack(f"{byte_order}4sI", file.read(8))
            start = file.tell()
            if name == b"data":
                return byte_order, format_chunk, start, size
            if name == b"fmt ":
                format_chunk = file.read(min(size, _WAV_MAX_FORMAT_BYTES))
            file.seek(start + size + size % 2)


@reader(".wav")
def read_wav(request: Request) -> FileContents:
    """Read a WAV file. Samples keep their stored values, and are not scaled to [-1, 1]."""
    byte_order, format_chunk, start, stated_size = _parse_wav_chunks(request)
    format_code, n_channels, fs, _, frame_bytes = struct.unpack_from(f"{byte_order}HHIIH", format_chunk)
    if format_code == _WAV_EXTENSIBLE:
        (format_code,) = struct.unpack_from(f"{byte_order}H", format_chunk, _WAV_SUBFORMAT_OFFSET)
    if format_code not in _WAV_DTYPE_KINDS:
        raise request.error("its samples are compressed; save it as PCM")
    size = request.path.stat().st_size - start
    sample_bytes = frame_bytes // n_channels
    if 0 < stated_size <= size:
        size = stated_size
    elif size < _WAV_MAX_STATED_SIZE:  # An interrupted recorder never writes the final size.
        request.warn(
            f"its header does not state its true size; "
            f"the {size // frame_bytes} samples that are there are read"
        )
    shape = size // frame_bytes, n_channels
    if sample_bytes == 3:
        triples = MappedStore.contiguous(request.path, (*shape, 3), np.uint8, start)
        frames = _Int24Store(triples.file, shape, np.dtype("i4"), triples, is_big_endian=byte_order == ">")
        return _assemble_frames(request, frames, fs)
    dtype = "u1" if sample_bytes == 1 else f"{byte_order}{_WAV_DTYPE_KINDS[format_code]}{sample_bytes}"
    return _assemble_frames(request, MappedStore.contiguous(request.path, shape, dtype, start), fs)


@reader(".raw")
def read_raw(request: Request) -> FileContents:
    """Read headerless binary samples, with interleaved channels unless `transposed`. Any suffix works."""
    if request.sample_type is None or request.channel_count is None:
        raise request.error("raw binary needs sample_type, such as int16, and channel_count")
    try:
        dtype = np.dtype(request.sample_type)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "fiu":
        raise request.error(
            f"sample_type must be a numeric type, such as int16 or >f4, not {request.sample_type!r}"
        )
    size = request.path.stat().st_size
    frame_bytes = dtype.itemsize * request.channel_count
    if size % frame_bytes or not size:
        raise request.error(
            f"its {size} bytes do not divide into samples of {request.channel_count} channels of {dtype}"
        )
    shape = (size // frame_bytes, request.channel_count)
    order = "F" if request.transposed else "C"
    return _assemble_frames(request, MappedStore.contiguous(request.path, shape, dtype, 0, order), None)
