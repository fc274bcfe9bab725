"""Files of arrays: MATLAB's, NumPy's and JSON, and samples with no names at all."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from emgtorch.data.readers.base import Channel, Request, assemble, reader
from emgtorch.data.readers.trees import Tree, flattened, read_tree
from emgtorch.data.recording import Recording, numbered
from emgtorch.errors import EmgtorchError
from emgtorch.extras import require

TREES: dict[str, Callable[[Request], Tree]] = {}
"""How to load the tree of each kind of file that holds one."""
_LONG = 10_000  # An axis longer than this is time.


def load_matlab(path: Path) -> dict[str, Any]:
    """The variables of a MATLAB file of any version, with structs as dictionaries."""
    from scipy.io import matlab

    try:
        if matlab.matfile_version(path)[0] < 2:
            return matlab.loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy raises many kinds on a damaged file
        raise EmgtorchError(f"{path}: it is damaged, cut off or not a MATLAB file ({error})") from error
    return require("pymatreader", "formats").read_mat(path)


def part_of(request: Request, array: Any) -> Any:
    """The values of an array that lies on disk: all, or the part that is asked for if it is a long one."""
    if request.part is None or max(array.shape, default=0) < _LONG:
        return array[()]
    axis = int(np.argmax(array.shape))
    return array[(slice(None),) * axis + (request.part.among(array.shape[axis]),)]


def _matlab_tree(request: Request) -> Tree:
    return dict(flattened(load_matlab(request.path)))


def _array_tree(request: Request) -> Tree:
    """Pickled objects are refused, as loading them would run code."""
    loaded = np.load(request.path, mmap_mode="r" if request.part else None, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        values = np.asarray(part_of(request, loaded))
        return dict(flattened({name: values[name] for name in values.dtype.names or []} or values))
    with loaded:
        return dict(flattened(dict(loaded)))


def _json_tree(request: Request) -> Tree:
    tree = dict(flattened(json.loads(request.path.read_bytes())))
    for path, array in tree.items():
        if array.dtype == object and all(isinstance(item, int | float | None) for item in array.flat):
            tree[path] = array.astype(float)  # null is a missing value.
    return tree


TREES |= {".mat": _matlab_tree, ".npy": _array_tree, ".npz": _array_tree, ".json": _json_tree}


@reader(".mat", ".npz", ".json", has_blocks=True)
def read_arrays(request: Request) -> list[Recording]:
    """Read MATLAB v5 or v7.3, NumPy's files, or JSON."""
    return read_tree(request, request.once(TREES[request.path.suffix.lower()]))


reader(".npy", has_blocks=True, has_parts=True)(read_arrays)


def _numbered_channels(request: Request, frames: np.ndarray, fs: float | None) -> list[Recording]:
    rows = np.atleast_2d(part_of(request, frames).T)
    return assemble(
        request, [Channel(name, row, fs) for name, row in zip(numbered(len(rows)), rows, strict=True)]
    )


@reader(".wav", has_parts=True)
def read_wav(request: Request) -> list[Recording]:
    """The samples are the file's own numbers, and are not scaled to 1."""
    from scipy.io import wavfile

    fs, frames = wavfile.read(request.path, mmap=request.part is not None)
    return _numbered_channels(request, frames, float(fs))


@reader(".raw", has_parts=True)
def read_raw(request: Request) -> list[Recording]:
    """Read numbers with no header, in which the channels take turns. Any suffix will do."""
    if request.sample_type is None or request.channel_count is None:
        raise request.error("raw binary needs sample_type, such as int16, and channel_count")
    try:
        kind = np.dtype(request.sample_type)
    except TypeError:
        kind = np.dtype(object)
    if kind.kind not in "fiu":
        raise request.error(
            f"sample_type is a type of number, such as int16 or >f4, not {request.sample_type!r}"
        )
    size, frame = request.path.stat().st_size, kind.itemsize * request.channel_count
    if size % frame or not size:
        raise request.error(
            f"its {size} bytes are no whole samples of {request.channel_count} channels of {kind}"
        )
    numbers = np.memmap(request.path, kind, "r")
    count = request.channel_count
    return _numbered_channels(
        request, numbers.reshape(count, -1).T if request.transposed else numbers.reshape(-1, count), None
    )
