"""Writing MATLAB files of both versions for the readers' tests."""

import uuid

import numpy as np
from scipy.io import savemat

from emgtorch import read
from emgtorch.errors import record_warnings

VERSIONS = ["5", "7.3"]


class CharMatrix(list):
    """Texts that are stored as the padded rows of a character matrix, and not as a cell array."""


def make_noise(n_channels, length=300, seed=0):
    return np.random.default_rng(seed).normal(0, 30, (n_channels, length)).round(2)


def _is_struct_array(value):
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _to_scipy(value):
    if isinstance(value, dict):
        return {name: _to_scipy(field) for name, field in value.items()}
    if isinstance(value, CharMatrix):
        return np.array([text.ljust(max(map(len, value))) for text in value])
    if _is_struct_array(value):
        return np.array(
            [tuple(_to_scipy(item).values()) for item in value], [(name, object) for name in value[0]]
        )
    if isinstance(value, list):
        cell = np.empty(len(value), object)
        cell[:] = [_to_scipy(item) for item in value]
        return cell
    return value


def _write_references(group, name, items):
    import h5py

    contents = group.file.require_group("#refs#")
    references = [_write_hdf5(contents, uuid.uuid4().hex, item).ref for item in items]
    return group.create_dataset(name, data=np.array(references, h5py.ref_dtype)[:, None])


def _write_hdf5(group, name, value):
    """Store a value as MATLAB does: with reversed axes, UTF-16 codes for text, and references for items."""
    if isinstance(value, dict) or _is_struct_array(value):
        node, matlab_class = group.create_group(name), "struct"
        for field in value if isinstance(value, dict) else value[0]:
            if isinstance(value, dict):
                _write_hdf5(node, field, value[field])
            else:
                _write_references(node, field, [item[field] for item in value])
    elif isinstance(value, str | CharMatrix) and value:
        rows = _to_scipy(CharMatrix([value]) if isinstance(value, str) else value)
        codes = np.array([list(map(ord, row)) for row in rows], "u2")
        node, matlab_class = group.create_dataset(name, data=codes.T), "char"
    elif isinstance(value, list):
        node, matlab_class = _write_references(group, name, value), "cell"
    elif isinstance(value, str) or not np.size(value):
        node = group.create_dataset(name, data=np.zeros(2, "u8"))
        matlab_class = "char" if isinstance(value, str) else "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        array = np.atleast_2d(value)
        node = group.create_dataset(name, data=array.T)
        matlab_class = {"float64": "double", "float32": "single"}.get(array.dtype.name, array.dtype.name)
    node.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return node


def write_mat(folder, variables, version="5"):
    """Write variables to a MATLAB file. A list of dictionaries is a struct array, and any other a cell."""
    path = folder / "export.mat"
    if version != "7.3":
        savemat(path, _to_scipy(variables), format=version)
        return path
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _write_hdf5(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def read_silently(path, fs=None, **options):
    """Read a file, and check that it gives no warning."""
    with record_warnings() as messages:
        recording = read(path, fs, **options)
    assert not messages
    return recording
