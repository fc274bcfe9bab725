"""MATLAB exports of Shimmer Consensys, according to public scripts that read them and not to real files.

Each column of the text export is a variable, whose name starts with the device's, as in
Shimmer_0A1B_EMG_CH1_24BIT_CAL. Each device has its own time stamps, which are in milliseconds if calibrated.
"""

import re

import numpy as np

from emgtorch.data.readers.base import NO_COLUMN, Request
from emgtorch.data.readers.contents import Channel, FileContents, Timing
from emgtorch.data.readers.trees.paths import NOT_SIGNAL, name_matches, name_of, select_paths
from emgtorch.data.readers.trees.tree import MIN_SIGNAL_SIZE, NUMERIC, Tree

_TIMESTAMPS = re.compile(r"(.*?_)(?:System_)?Timestamp\w*_CAL")


def _is_status(name: str, values: np.ndarray) -> bool:
    """Return whether a column holds a chip's status bytes, or markers of which none was set."""
    return "Status" in name or ("Event_Marker" in name and bool((values == values[0]).all()))


def read_shimmer(request: Request, tree: Tree) -> FileContents | None:
    """Read a Consensys export, or return None if the tree is not one or `variable` names a single column."""
    if not any(path.endswith("_CAL") for path in tree):
        return None
    vectors = [
        path
        for path in select_paths(list(tree), request.variable)
        if tree[path].ndim == 1 and tree[path].size >= MIN_SIGNAL_SIZE and tree[path].dtype.kind in NUMERIC
    ]
    clocks: dict[str, str] = {}
    for path in sorted(vectors, key=lambda path: request.time_column not in (path, name_of(path))):
        if match := _TIMESTAMPS.fullmatch(path):
            clocks.setdefault(match[1], path)
    # With `fs`, the samples are read as they are, as in any other tree.
    is_timed = request.fs is None if request.time_column is None else request.time_column != NO_COLUMN
    timings = {
        device: Timing(tree[path].astype(float), "ms", is_named_time=True, name=f"the variable {path}")
        for device, path in clocks.items()
    }
    channels = []
    for path in vectors:
        # One device may be called Arm, and another Arm_2.
        device = max(filter(path.startswith, clocks), key=len, default=None)
        if "Timestamp" in name_of(path) or name_matches(path, NOT_SIGNAL) or path == request.label_column:
            continue
        if device is None or tree[path].shape != tree[clocks[device]].shape:
            return None  # The user has added or changed a signal.
        sensor = "status" if _is_status(name_of(path), tree[path]) else ""
        channels.append(
            Channel(path, tree[path], None, sensor=sensor, timing=timings[device] if is_timed else None)
        )
    if not channels:
        return None
    request.choose_block(1)
    if len({len(channel.values) for channel in channels}) > 1:
        request.note_guess("devices with different numbers of samples are separate recordings", "channels")
    return FileContents(channels)
