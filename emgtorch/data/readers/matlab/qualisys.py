"""MATLAB exports of Qualisys Track Manager (QTM), according to the vendor's manual and not to real files.

A measurement is a struct. Its field `Analog` has a struct for each board or EMG system, whose `Data` is
(channels, time). Marker trajectories and calculated forces are not read, unless `variable` names them.
"""

import re

import numpy as np

from emgtorch.data.channel_names import default_channel_names
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.matlab.branches import Branch, find_branches
from emgtorch.data.readers.trees.tree import Tree
from emgtorch.data.recording import Event

_BOARD_PATH = re.compile(r"(?:(.*)\.)?Analog(?:\.\d+)?")
_EMG_SYSTEM = re.compile(r"emg|trigno|delsys|noraxon|cometa|myon|mega|me6000", re.I)


def _read_board(request: Request, board: Branch, sensor: str) -> list[Channel]:
    rows = np.atleast_2d(board["Data"])
    rows = rows.T if request.transposed is False and board["Data"].ndim > 1 else rows
    labels = board.texts_per_channel(request, "Labels", len(rows))
    fs = float(board["Frequency"].item())
    source = f"the variable {board.path_of('Frequency')}"
    return [
        Channel(labels[k] or name, rows[k], fs, sensor=sensor, former_name=name, fs_source=source)
        for k, name in enumerate(default_channel_names(len(rows)))
    ]


def _read_events(measurement: Branch) -> list[Event]:
    """Read the events. Their times count from the capture's first frame, which the export may leave out."""
    records = ["Events", *(f"Events.{number}" for number in range(1, len(measurement.tree)))]
    start = 0.0
    if "StartFrame" in measurement and "FrameRate" in measurement:
        start = (float(measurement["StartFrame"]) - 1) / float(measurement["FrameRate"])
    return sorted(
        Event(float(time) - start, 0.0, label)
        for record in records
        if f"{record}.Time" in measurement
        for time, label in zip(
            measurement[f"{record}.Time"].flat, measurement.texts(f"{record}.Label"), strict=False
        )
    )


def read_qualisys(request: Request, tree: Tree) -> FileContents | None:
    """Read the analog boards of the selected measurement, or return None if the tree is no QTM export.

    If only some boards are named as EMG systems, those form the main recording.
    """
    measurements: dict[str, list[Branch]] = {}
    for board in find_branches(request, tree, "Data", ["Frequency", "BoardName"]):
        if (match := _BOARD_PATH.fullmatch(board.path)) and board["Data"].size:
            measurements.setdefault(match[1] or "", []).append(board)
    if not measurements:
        return None
    path, boards = [*measurements.items()][request.choose_block(len(measurements), "measurements")]
    emg_boards = [board for board in boards if _EMG_SYSTEM.search(" ".join(board.texts("BoardName")))]
    has_other_boards = 0 < len(emg_boards) < len(boards)
    if has_other_boards:
        request.note_guess(f"the EMG is in {', '.join(board.path for board in emg_boards)}", "variable")
    channels = []
    for board in sorted(boards, key=lambda board: board not in emg_boards):
        channels += _read_board(
            request, board, board.path if has_other_boards and board not in emg_boards else ""
        )
    return FileContents(
        channels, events=_read_events(Branch(tree, path)), main_sensor="" if has_other_boards else None
    )
