"""The flat form of a tree of arrays: building it from nested containers, and describing it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from emgtorch.data.disk_arrays import DiskArray, Store
from emgtorch.data.readers.trees.paths import join_path, strip_padding

Tree = dict[str, Any]
"""Maps a dotted path to an array, or to a `DiskArray` that has not been read yet."""

MIN_SIGNAL_SIZE = 8  # Smaller arrays are metadata.
# Values of `dtype.kind`.
NUMERIC = "fiu"
TEXT = "UO"
_MAX_LISTED_ARRAYS = 40


def to_tree_leaf(store: Store) -> Any:
    """Wrap a store as a squeezed lazy array. Scalars and very small arrays are read immediately."""
    array = DiskArray.from_store(store).squeeze()
    return np.asarray(array) if array.size <= MIN_SIGNAL_SIZE else array


def to_texts(array: np.ndarray) -> list[str]:
    """Return the entries of an array as text, without the padding of a MATLAB character matrix."""
    return [strip_padding(str(item)).strip() for item in array.flat]


def _shape(value: Any) -> tuple[int, ...] | None:
    """Return the shape that a value has as an array, or None for a list whose items differ in shape."""
    try:
        return np.shape(value)
    except ValueError:
        return None


def _container_items(value: Any) -> list[Any] | None:
    """Return the items of a list or MATLAB cell array, or None if the value is a plain array or scalar."""
    if isinstance(value, np.ndarray):
        is_cell = value.dtype == object and not all(isinstance(item, str) for item in value.flat)
        return list(value.flat) if is_cell else None
    if not isinstance(value, list | tuple) or not value:
        return None
    if any(isinstance(item, Mapping) for item in value):
        return list(value)
    shapes = set(map(_shape, value))
    return list(value) if len(shapes) > 1 or None in shapes else None


def _records_to_columns(items: list[Any]) -> dict[str, list[Any]] | list[list[Any]] | None:
    """Convert a long list of records with one sample each to a list per field, or else return None.

    A record is a dictionary, or a list whose items differ in shape, such as [[a, b, c], time].
    """
    first = items[0]
    if all(isinstance(item, Mapping) and item.keys() == first.keys() for item in items):
        keys = list(first)
    elif _shape(first) is None and all(isinstance(item, list) and len(item) == len(first) for item in items):
        keys = list(range(len(first)))
    else:
        return None
    shapes = [_shape(first[key]) for key in keys]
    sizes = [math.prod(shape) for shape in shapes if shape is not None]
    is_one_sample_each = all(
        shape is not None and (math.prod(shape) < MIN_SIGNAL_SIZE or len(shape) == 1) for shape in shapes
    )
    if not is_one_sample_each or len(items) <= max([MIN_SIGNAL_SIZE, *sizes]):
        return None
    columns = [[item[key] for item in items] for key in keys]
    return dict(zip(keys, columns, strict=True)) if isinstance(first, Mapping) else columns


def flatten_tree(value: Any, path: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Flatten nested dictionaries, lists and cell arrays.

    A long list of records with one sample each is converted to one array per field.

    Args:
        value: The root of the tree.
        path: The dotted path of `value`.

    Yields:
        The dotted path and the squeezed array of each leaf.
    """
    if (items := _container_items(value)) is not None:
        children = (items and _records_to_columns(items)) or items
        value = children if isinstance(children, dict) else {str(k): v for k, v in enumerate(children, 1)}
    if isinstance(value, Mapping):
        for name, child in value.items():
            if not name.startswith("__"):
                yield from flatten_tree(child, join_path(path, strip_padding(name)))
    else:
        yield path or "signal", np.squeeze(value)


def describe_tree(tree: Tree) -> list[str]:
    """Describe a tree with one line per array: its path and shape, or its value if it is a scalar."""
    lines = [
        f"{path} {array.shape}" if array.ndim else f"{path} = {array.item()!r:.40}"
        for path, array in tree.items()
    ]
    if len(lines) <= _MAX_LISTED_ARRAYS:
        return lines
    return [*lines[:_MAX_LISTED_ARRAYS], f"and {len(lines) - _MAX_LISTED_ARRAYS} more"]
