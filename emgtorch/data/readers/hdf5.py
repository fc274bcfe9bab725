"""HDF5: OpenSignals' own layout, and any other as named arrays."""

from typing import Any

import numpy as np

from emgtorch.data.readers.arrays import TREES, part_of
from emgtorch.data.readers.base import Channel, Request, assemble, reader
from emgtorch.data.readers.clock import Timing, counted_positions, read_clock
from emgtorch.data.readers.trees import Tree, read_tree
from emgtorch.data.recording import Recording, natural_order
from emgtorch.extras import require


def _plain(value: Any) -> np.ndarray:
    """With bytes as text."""
    array = np.asarray(value)
    if array.dtype.kind not in "SO":
        return array
    return np.array(
        [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in array.flat]
    ).reshape(array.shape)


def _variables(request: Request, file: Any) -> Tree:
    """Every data set and attribute in the file itself.

    Links and storage that lead to other files are not followed.
    """
    data_set = require("h5py", "formats").Dataset
    variables = {name: _plain(value) for name, value in file.attrs.items()}

    def visit(path: str, node: Any) -> None:
        name = path.replace("/", ".")
        variables.update({f"{name}.{key}": _plain(value) for key, value in node.attrs.items()})
        if (
            isinstance(node, data_set)
            and not node.external
            and not node.is_virtual
            and node.shape is not None
        ):
            values = part_of(request, node)
            fields = {f"{name}.{field}": values[field] for field in node.dtype.names or []}
            variables.update({key: _plain(value) for key, value in (fields or {name: values}).items()})

    file.visititems(visit)
    return variables


def _opensignals(request: Request, variables: dict[str, np.ndarray], devices: list[str]) -> list[Recording]:
    channels = []
    for device in devices:
        fs, prefix = float(variables[f"{device}.sampling rate"]), f"{device}.raw."
        counter = variables.get(f"{prefix}nSeq", np.empty(0)).ravel().astype(float)
        clock = read_clock(request, Timing(None, counted=counted_positions(counter)), lambda row: row + 1)
        for name in natural_order(name for name in variables if name.startswith(f"{prefix}channel_")):
            if "." not in name.removeprefix(prefix):
                label = str(variables.get(f"{name}.label", name.removeprefix(prefix)))
                channels.append(
                    Channel(label, clock.spread(variables[name].ravel().astype(float), np.nan), fs)
                )
    return assemble(request, channels)


def _hdf5_tree(request: Request) -> Tree:
    with require("h5py", "formats").File(request.path, "r") as file:
        return {path: np.squeeze(array) for path, array in _variables(request, file).items()}


TREES |= dict.fromkeys([".h5", ".hdf5", ".hdf"], _hdf5_tree)


@reader(".h5", ".hdf5", ".hdf", has_blocks=True, has_parts=True)
def read_hdf5(request: Request) -> list[Recording]:
    """`variable` names a data set by its path."""
    variables = request.once(_hdf5_tree)
    rated = [name.removesuffix(".sampling rate") for name in variables if name.endswith(".sampling rate")]
    devices = [
        device for device in rated if any(name.startswith(f"{device}.raw.channel_") for name in variables)
    ]
    if devices and request.variable is None:
        request.note("the layout is opensignals", "variable")
        request.choose_block(1)
        return _opensignals(request, variables, devices)
    return read_tree(request, variables)
