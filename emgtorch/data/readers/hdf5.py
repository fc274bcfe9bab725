"""Reader for HDF5 files: the OpenSignals, emg2pose and emg2qwerty layouts, and generic trees of arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emgtorch.data.disk_arrays import Index, MappedStore, StampedFile, Store
from emgtorch.data.labels import natural_sorted
from emgtorch.data.readers.arrays import TREE_LOADERS
from emgtorch.data.readers.base import Request, reader
from emgtorch.data.readers.contents import Channel, FileContents, Timing
from emgtorch.data.readers.sample_loss import unwrap_counter
from emgtorch.data.readers.stated_types import parse_type_term
from emgtorch.data.readers.trees import Tree, read_tree, to_tree_leaf
from emgtorch.data.readers.wristbands import WRISTBAND_LAYOUTS, read_wristbands
from emgtorch.runtime.optional_imports import import_optional

_MAX_EAGER_BYTES = 4096  # Larger HDF5 data sets are read only on demand.


def _to_array(value: Any) -> np.ndarray:
    """Convert a value from h5py to an array, decoding bytes to text."""
    array = np.asarray(value)
    if array.dtype.kind not in "SO":
        return array
    return np.array(
        [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in array.flat]
    ).reshape(array.shape)


@dataclass(frozen=True)
class _H5pyStore(Store):
    """An HDF5 data set, or one of its fields, that cannot be memory-mapped and is read through h5py."""

    name: str
    field_name: str | None
    is_compressed: bool

    @property
    def can_be_sliced(self) -> bool:
        return not self.is_compressed

    def read(self, index: Index) -> np.ndarray:
        # The file is reopened for each read, as HDF5 locks an open file against writers.
        with import_optional("h5py", "formats").File(self.file.path, "r") as file:
            node = file[self.name]
            if self.field_name is None:
                return _to_array(node[index])
            return _to_array(node.fields(self.field_name)[index[: node.ndim]][(..., *index[node.ndim :])])


def _try_memory_map(request: Request, node: Any) -> MappedStore | None:
    """Memory-map a numeric data set that is stored contiguously in NumPy's layout, or return None."""
    offset = node.id.get_offset()
    dtypes = [node.dtype[name] for name in node.dtype.names or []] or [node.dtype]
    is_numeric = all(dtype.base.kind in "fiu" for dtype in dtypes) and node.size
    if offset is None or not is_numeric or node.id.get_storage_size() != node.nbytes:
        return None
    mapped = MappedStore.contiguous(request.path, node.shape, node.dtype, offset)
    last_index = (-1,) * node.ndim
    # h5py converts custom data types as it reads, so check one element against the mapped bytes.
    h5py_bytes = np.array(node[last_index], node.dtype).tobytes()
    mapped_bytes = np.array(mapped.read(last_index), node.dtype).tobytes()
    return mapped if h5py_bytes == mapped_bytes else None


def _create_stores(request: Request, name: str, node: Any) -> dict[str, Store]:
    """Create a lazy store for a data set, or one for each field of a compound data set."""
    file = StampedFile.from_path(request.path)
    fields = node.dtype.names
    if mapped := _try_memory_map(request, node):
        return {f"{name}.{field}": mapped.field(field) for field in fields} if fields else {name: mapped}
    stores: dict[str, Store] = {}
    for field in fields or [None]:
        field_dtype = node.dtype[field] if field else node.dtype
        dtype = np.dtype(object) if field_dtype.base.kind in "SO" else field_dtype.base
        store = _H5pyStore(
            file, (*node.shape, *field_dtype.shape), dtype, node.name, field, bool(node.compression)
        )
        stores[f"{name}.{field}" if field else name] = store
    return stores


def _collect_variables(request: Request, file: Any) -> Tree:
    """Collect every data set and attribute of an open file, keyed by dotted path.

    Links and storage that refer to other files are not followed.
    """
    dataset_type = import_optional("h5py", "formats").Dataset
    variables: Tree = {name: _to_array(value) for name, value in file.attrs.items()}

    def visit(path: str, node: Any) -> None:
        name = path.replace("/", ".")
        variables.update({f"{name}.{key}": _to_array(value) for key, value in node.attrs.items()})
        if not isinstance(node, dataset_type) or node.external or node.is_virtual or node.shape is None:
            return
        if node.size * node.dtype.itemsize > _MAX_EAGER_BYTES:
            stores = _create_stores(request, name, node)
            variables.update({key: to_tree_leaf(store) for key, store in stores.items()})
        else:
            values = node[()]
            fields = {f"{name}.{field}": values[field] for field in node.dtype.names or []}
            variables.update({key: _to_array(value) for key, value in (fields or {name: values}).items()})

    file.visititems(visit)
    return variables


def _read_opensignals(request: Request, variables: Tree, devices: list[str]) -> FileContents:
    """Read the raw channels of each OpenSignals device, with its sample counter."""
    request.check_size(sum(array.nbytes for name, array in variables.items() if ".raw." in name))
    fs_source = "the attribute sampling rate"
    channels = []
    for device in devices:
        fs = float(variables[f"{device}.sampling rate"])
        prefix = f"{device}.raw."
        counter = np.asarray(variables.get(f"{prefix}nSeq", []), float).ravel()
        timing = Timing(None, counter_indices=unwrap_counter(counter))
        for name in natural_sorted(name for name in variables if name.startswith(f"{prefix}channel_")):
            if "." not in name.removeprefix(prefix):
                label = str(variables.get(f"{name}.label", name.removeprefix(prefix)))
                values = np.asarray(variables[name], float).ravel()
                stated_type = parse_type_term(str(variables.get(f"{name}.sensor", "")))
                channels.append(
                    Channel(label, values, fs, type=stated_type, fs_source=fs_source, timing=timing)
                )
    return FileContents(channels, type_source="the attribute sensor")


def _load_hdf5_tree(request: Request) -> Tree:
    with import_optional("h5py", "formats").File(request.path, "r") as file:
        return {path: array.squeeze() for path, array in _collect_variables(request, file).items()}


TREE_LOADERS |= dict.fromkeys([".h5", ".hdf5", ".hdf"], _load_hdf5_tree)


@reader(".h5", ".hdf5", ".hdf", has_blocks=True, reads_by_name=True)
def read_hdf5(request: Request) -> FileContents:
    """Read an HDF5 file. `variable` selects a data set by its path, and bypasses the known layouts."""
    variables = request.load_once(_load_hdf5_tree)
    groups_with_rate = [
        name.removesuffix(".sampling rate") for name in variables if name.endswith(".sampling rate")
    ]
    devices = [
        device
        for device in groups_with_rate
        if any(name.startswith(f"{device}.raw.channel_") for name in variables)
    ]
    if devices and request.variable is None:
        request.note_guess("the layout is opensignals", "variable")
        request.choose_block(1)
        return _read_opensignals(request, variables, devices)
    for layout in WRISTBAND_LAYOUTS:
        if f"{layout}.timeseries.time" in variables and request.variable is None:
            request.note_guess(f"the layout is {layout}", "variable")
            request.choose_block(1)
            return read_wristbands(request, variables, layout)
    return read_tree(request, variables)
