"""Loading of MATLAB v7.3 files, which are HDF5, into the structure that SciPy gives those of v5.

pymatreader does not give that structure. It turns a struct array into a struct of lists, joins a column of
one-letter texts such as the units V and N, and returns variables in an order that changes from run to run.
"""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from emgtorch.runtime.optional_imports import import_optional

CELL_CONTENTS = "#refs#"  # The group that holds the items of all cell arrays and struct arrays.


def read_v73_sizes(path: Path) -> dict[str, int]:
    """Return the size in bytes of each variable. The items of cell arrays count under `CELL_CONTENTS`."""
    h5py = import_optional("h5py", "formats")
    sizes = dict[str, int]()

    def visit(name: str, node: Any) -> None:
        variable = name.partition("/")[0]
        is_array = isinstance(node, h5py.Dataset) and node.shape is not None
        size = math.prod(node.shape) * node.dtype.itemsize if is_array else 0
        sizes[variable] = sizes.get(variable, 0) + size

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return sizes


def _decode_characters(codes: np.ndarray) -> str | np.ndarray:
    """Convert a character matrix (rows, characters) of UTF-16 codes to a text, or to a text per row."""
    encoding, dtype = ("utf-32-le", "<u4") if codes.itemsize == 4 else ("utf-16-le", "<u2")
    rows = [row.astype(dtype).tobytes().decode(encoding, "replace") for row in np.atleast_2d(codes)]
    return rows[0] if len(rows) == 1 else np.array(rows)


def _list_members(group: Any) -> list[str]:
    """List a group's members in MATLAB's order of fields, without links to other files."""
    hard_link = import_optional("h5py", "formats").HardLink
    fields = [field.tobytes().decode() for field in group.attrs.get("MATLAB_fields", [])]
    names = dict.fromkeys([*fields, *group])
    return [name for name in names if isinstance(group.get(name, getlink=True), hard_link)]


def _load_struct(group: Any) -> dict[str, Any] | list[dict[str, Any]]:
    """Load a struct as a dictionary, or a struct array as a list of them."""
    members = {name: group[name] for name in _list_members(group)}
    fields = {name: _load_node(member) for name, member in members.items()}
    # Each field of a struct array refers to one value per element, and has no class of its own.
    is_array = members and all(
        "MATLAB_class" not in member.attrs and isinstance(fields[name], list)
        for name, member in members.items()
    )
    if not is_array:
        return fields
    return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]


def _load_node(node: Any) -> Any:
    """Load a variable or a field. Sparse matrices and objects, such as tables, are None."""
    attributes = node.attrs
    if "MATLAB_sparse" in attributes or "MATLAB_object_decode" in attributes:
        return None
    if not hasattr(node, "dtype"):
        return _load_struct(node)
    if node.external or node.is_virtual:  # Their values lie in other files.
        return None
    is_text = attributes.get("MATLAB_class") in (b"char", "char")
    if attributes.get("MATLAB_empty"):
        return np.empty(0, str if is_text else float)
    values = np.asarray(node[()])
    if values.dtype == object:
        items = [_load_node(node.file[reference]) for reference in values.flat]
        return items[0] if len(items) == 1 and "MATLAB_class" in attributes else items
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    # MATLAB stores arrays column by column, so their axes are reversed in HDF5.
    return _decode_characters(values.T) if is_text else values.T.squeeze()[()]


def load_v73(path: Path, names: Collection[str]) -> dict[str, Any]:
    """Load the named variables, with structs as dictionaries, and cell arrays and struct arrays as lists."""
    with import_optional("h5py", "formats").File(path, "r") as file:
        variables = [name for name in _list_members(file) if name in names and not name.startswith("#")]
        return {name: _load_node(file[name]) for name in variables}
