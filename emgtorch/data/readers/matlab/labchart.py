"""MATLAB exports of ADInstruments LabChart, according to the vendor's description and not to real files.

All samples are in the vector `data`, channel after channel and block after block. Matrices (channels, blocks)
give each stretch's first and last index, counted from 1, its sampling rate and its unit.
"""

import numpy as np

from emgtorch.data.channel_names import default_channel_names
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.matlab.branches import Branch, find_branches
from emgtorch.data.readers.trees.tree import Tree
from emgtorch.data.recording import Event

# A row of `com` is a comment's channel, block, position in ticks, type, and row in `comtext`.
_COMMENT_COLUMNS = 5


def _count_channels(request: Request, export: Branch) -> int:
    """Count the channels. Axes of length 1 are lost, so only the titles tell one block from one channel."""
    starts = np.atleast_1d(export["datastart"])
    titles = export.texts("titles")
    if not titles:
        return len(starts)
    if starts.size % len(titles) or (starts.ndim > 1 and len(starts) != len(titles)):
        raise request.error(f"its datastart is {starts.shape}, which does not fit its {len(titles)} titles")
    return len(titles)


def _read_matrix(request: Request, export: Branch, name: str) -> np.ndarray:
    """Read a variable with a value for each channel and block, or one for all: (channels, blocks)."""
    size = export["datastart"].size
    if export[name].size not in (1, size):
        raise request.error(f"its {name} has {export[name].size} values, but its datastart has {size}")
    return np.resize(export[name].astype(float), size).reshape(_count_channels(request, export), -1)


def _read_channels(request: Request, export: Branch, block: int) -> list[Channel]:
    """Read the channels that have samples in a block, which is counted from 0."""

    def read_column(name: str, default: float) -> np.ndarray:
        return (
            _read_matrix(request, export, name)[:, block] if name in export else np.full(n_channels, default)
        )

    n_channels = _count_channels(request, export)
    starts, ends = read_column("datastart", 0).astype(int), read_column("dataend", 0).astype(int)
    rates = read_column("samplerate", 0)
    offsets, scales = read_column("scaleoffset", 0), read_column("scaleunits", 1)  # For 16-bit samples.
    unit_numbers = read_column("unittextmap", 0)
    units = dict(enumerate(export.texts("unittext"), 1))
    default_names = default_channel_names(n_channels)
    titles = export.texts("titles") or default_names
    data = export["data"].ravel()
    channels = []
    for k, title in enumerate(titles):
        if starts[k] < 1:  # An empty channel starts at -1.
            request.note_guess(f"{title} is left out, as it is empty in this block", "block")
            continue
        if not starts[k] <= ends[k] <= len(data):
            raise request.error(
                f"{title} should be data({starts[k]}:{ends[k]}), but data has {len(data)} values; "
                "export the file again"
            )
        values = data[starts[k] - 1 : ends[k]]
        channels.append(
            Channel(
                title or default_names[k],
                (values.astype(float) + offsets[k]) * scales[k] if "scaleunits" in export else values,
                float(rates[k]) if rates[k] > 0 else None,
                units.get(int(unit_numbers[k]), ""),
                former_name=default_names[k],
                fs_source=f"the variable {export.path_of('samplerate')}",
            )
        )
    return channels


def _read_comments(export: Branch, block: int, max_fs: float | None) -> list[Event]:
    """Read a block's comments as events. A tick is a sample at the block's highest sampling rate."""
    tick_rates = export["tickrate"].ravel() if "tickrate" in export else np.empty(0)
    tick_rate = float(tick_rates[block]) if block < len(tick_rates) else max_fs
    if "com" not in export or not tick_rate:
        return []
    texts = dict(enumerate(export.texts("comtext"), 1))
    return sorted(
        Event(float(tick) / tick_rate, 0.0, texts.get(int(text_number)) or "comment")
        for _, block_number, tick, _, text_number in export["com"].reshape(-1, _COMMENT_COLUMNS)
        if block_number == block + 1
    )


def read_labchart(request: Request, tree: Tree) -> FileContents | None:
    """Read the selected block of a LabChart export, or return None if the tree is not one.

    Blocks in which every channel is empty are not counted.
    """
    blocks = [
        (export, int(block))
        for export in find_branches(request, tree, "data", ["datastart", "dataend", "samplerate"])
        for block in np.flatnonzero((_read_matrix(request, export, "datastart") >= 1).any(0))
    ]
    if not blocks:
        return None
    export, block = blocks[request.choose_block(len(blocks))]
    channels = _read_channels(request, export, block)
    max_fs = max(channel.fs or 0 for channel in channels)
    return FileContents(channels, events=_read_comments(export, block, max_fs))
