"""Loading of MATLAB files of any version. Variable sizes are checked against the memory limit first."""

import io
import itertools
import math
import os
import struct
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.matlab.v73 import CELL_CONTENTS, load_v73, read_v73_sizes
from emgtorch.data.readers.trees.paths import strip_padding, to_path
from emgtorch.errors import EmgtorchError

_HEADER_BYTES = 128
_COMPRESSED_TYPE = 15  # The type code of a zlib-compressed element in a v5 file.
_VARIABLE_HEAD_BYTES = 4096  # More than a variable's description takes, compressed or not.
# Labels or timestamps take up to 8 times the bytes of their signal. A larger variable is unrelated to it.
_MAX_METADATA_RATIO = 9
_METADATA_SLACK_BYTES = 1 << 20


def _read_v5_heads(path: Path) -> tuple[io.BytesIO, list[int]]:
    """Read the start of each variable in a v5 file, which states its size, class, shape and name.

    To list a compressed variable, SciPy itself would unpack a block that may grow to hundreds of megabytes.

    Returns:
        A file in which each variable is cut off after its start, and their uncompressed sizes in bytes.
    """
    sizes = []
    with path.open("rb") as file:
        heads = [file.read(_HEADER_BYTES)]
        tag = struct.Struct("<II" if heads[0].endswith(b"IM") else ">II")
        while len(packed_tag := file.read(tag.size)) == tag.size:
            element_type, size = tag.unpack(packed_tag)
            end = file.tell() + size
            head = file.read(min(size, _VARIABLE_HEAD_BYTES))
            if element_type == _COMPRESSED_TYPE:
                unpacked = zlib.decompressobj().decompress(head, _VARIABLE_HEAD_BYTES)
                element_type, size = tag.unpack_from(unpacked)
                head = unpacked[tag.size :]
            heads += [tag.pack(element_type, len(head)), head]
            sizes.append(size)
            file.seek(end, os.SEEK_SET)
    return io.BytesIO(b"".join(heads)), sizes


def _damaged_file_error(path: Path, error: Exception) -> EmgtorchError:
    return EmgtorchError(f"{path}: it is damaged, cut off or not a MATLAB file ({error})")


def read_variable_sizes(path: Path) -> dict[str, int]:
    """Return the uncompressed size in bytes of each variable, without loading any."""
    from scipy.io import matlab

    try:
        version = matlab.matfile_version(path)[0]
        if version == 2:
            return read_v73_sizes(path)
        heads, stated_sizes = _read_v5_heads(path) if version == 1 else (path, itertools.repeat(0))
        variables = matlab.whosmat(heads)
    except EmgtorchError:
        raise
    except Exception as error:  # SciPy raises many exception types on a damaged file.
        raise _damaged_file_error(path, error) from error
    min_item_bytes = {"cell": 8, "struct": 8, "sparse": 0}
    return {
        name: max(size, math.prod(shape) * min_item_bytes.get(matlab_class, 1))
        for (name, shape, matlab_class), size in zip(variables, stated_sizes, strict=False)
    }


def _select_variables(sizes: dict[str, int], variable: str | None) -> Collection[str]:
    """Select the requested variable and all that are small enough to be its metadata; by default, all."""
    signal_bytes = {strip_padding(name): size for name, size in sizes.items()}.get(
        to_path(variable).partition(".")[0]
    )
    if signal_bytes is None:
        return sizes.keys()
    return [
        name
        for name, size in sizes.items()
        if size <= _MAX_METADATA_RATIO * signal_bytes + _METADATA_SLACK_BYTES or name == CELL_CONTENTS
    ]


def load_matlab(request: Request) -> dict[str, Any]:
    """Load the variables of a MATLAB file.

    Args:
        request: The request for the file. If `variable` is set, much larger variables are skipped.

    Returns:
        The variables by name, with structs as dictionaries.
    """
    from scipy.io import matlab

    path = request.path
    sizes = read_variable_sizes(request.path)
    selected = _select_variables(sizes, request.variable)
    request.check_size(sum(sizes[name] for name in selected), "its variables")
    names = None if len(selected) == len(sizes) else list(selected)
    try:
        if matlab.matfile_version(path)[0] == 2:
            return load_v73(path, selected)
        return matlab.loadmat(path, simplify_cells=True, variable_names=names)
    except Exception as error:
        raise _damaged_file_error(path, error) from error
