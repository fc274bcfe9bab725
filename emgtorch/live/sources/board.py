"""Any board that BrainFlow drives, such as OpenBCI's."""

import importlib.resources
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from emgtorch.errors import EmgtorchError
from emgtorch.extras import require
from emgtorch.live.sources.base import Source
from emgtorch.options import unknown


def _import_brainflow() -> Any:
    brainflow = require("brainflow", "board")
    if sys.version_info < (3, 12):
        # BrainFlow looks for its library by a module's name, which takes Python 3.12. Its way out is
        # pkg_resources, which setuptools no longer has.
        brainflow.board_shim.files = lambda _: importlib.resources.files("brainflow")
    brainflow.BoardShim.disable_board_logger()
    return brainflow


def _board_id(brainflow: Any, name: str) -> int:
    """From a name such as "cyton_daisy", or BrainFlow's number."""
    ids = {board.name.lower().removesuffix("_board"): board.value for board in brainflow.BoardIds}
    del ids["no"]
    spelling = name.lower().replace("-", "_").removesuffix("_board")
    if name in map(str, ids.values()):
        return int(name)
    if spelling not in ids:
        raise unknown("board", name, ids)
    return ids[spelling]


def _parameters(brainflow: Any, settings: Mapping[str, str]) -> Any:
    parameters = brainflow.BrainFlowInputParams()
    for key, text in settings.items():
        if key not in vars(parameters):
            raise unknown("setting of a board", key, vars(parameters))
        value: str | int = text
        if key == "master_board":
            value = _board_id(brainflow, text)
        elif isinstance(getattr(parameters, key), int):
            if not text.isdecimal():
                raise EmgtorchError(f"{key} must be a whole number, not {text!r}")
            value = int(text)
        setattr(parameters, key, value)
    return parameters


class Board(Source):
    """A board's EMG channels. `settings` are fields of BrainFlowInputParams, such as serial_port."""

    def __init__(self, name: str, settings: Mapping[str, str]) -> None:
        self._brainflow = _import_brainflow()
        self._name = name
        self._markers: list[tuple[float, str]] = []
        board_id, parameters = _board_id(self._brainflow, name), _parameters(self._brainflow, settings)
        try:
            self._board = self._brainflow.BoardShim(board_id, parameters)
            layout = self._brainflow.BoardShim.get_board_descr(self._board.get_board_id())
        except self._brainflow.BrainFlowError as error:
            raise EmgtorchError(f"{self} needs the board that it plays, as in master_board=cyton") from error
        self._rows = layout.get("emg_channels") or layout.get("eeg_channels")
        if not self._rows:
            raise EmgtorchError(f"{self} has no channels of EMG or EEG")
        self._time_row = layout["timestamp_channel"]
        self._marker_row = layout["marker_channel"]
        self.fs = float(layout["sampling_rate"])
        # The names are those of OpenBCI's files.
        self.channels = [f"EXG Channel {k}" for k in range(len(self._rows))]
        self.units = ["µV"] * len(self._rows)

    @contextmanager
    def _as_os_errors(self) -> Iterator[None]:
        try:
            yield
        except self._brainflow.BrainFlowError as error:
            code = self._brainflow.BrainFlowExitCodes(error.exit_code).name
            cause = code.lower().removesuffix("_error").replace("_", " ")
            raise OSError(f"BrainFlow says: {cause}") from error

    def open(self) -> None:
        with self._as_os_errors():
            self._board.prepare_session()
            self._board.start_stream()

    def read(self) -> tuple[np.ndarray, np.ndarray] | None:
        with self._as_os_errors():
            if self._board.get_board_data_count() == 0:
                return None
            data = self._board.get_board_data()
        stamps = data[self._time_row] - time.time() + time.monotonic()
        codes = data[self._marker_row]
        self._markers += [(float(stamps[k]), f"{codes[k]:.15g}") for k in np.flatnonzero(codes)]
        return data[self._rows], stamps

    def markers(self) -> list[tuple[float, str]]:
        found, self._markers = self._markers, []
        return found

    def close(self) -> None:
        with suppress(self._brainflow.BrainFlowError):
            self._board.release_session()

    def __str__(self) -> str:
        return f"the board {self._name}"
