"""What a reader reports: the names, units, types, sampling rates and clocks that a file states."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from emgtorch.data.provenance import Basis
from emgtorch.data.recording import Event


class Timing(NamedTuple):
    """The timing information of a table's rows. Channels that it times share one object."""

    timestamps: np.ndarray | None
    """The time of each row (rows,), or None if the table has no time column."""
    unit: str = ""
    """The unit of the timestamps, or "" if the file does not state it."""
    fs: float | None = None
    """A stated or given sampling rate in Hz, which takes precedence. Readers leave it unset."""
    counter_indices: np.ndarray | None = None
    """The sample index of each row (rows,) according to a sample counter."""
    is_named_time: bool = False
    """Whether the name of the timestamps' column identifies it as a time."""
    name: str = ""
    """What messages call the timestamps, such as "column 1 (time)"."""
    device_rates: tuple[float, ...] = ()
    """The sampling rates in Hz that the device supports, if they are known."""
    row_to_line: Callable[[int], int] | None = None
    """Maps a row's index to its line number, if the file has lines."""

    def locate(self, row: int) -> str:
        """Name a row by its index for a message, as in "line 12" or "sample 11"."""
        return f"line {self.row_to_line(row)}" if self.row_to_line else f"sample {row + 1}"


class Channel(NamedTuple):
    """One channel as a file states it."""

    name: str
    values: Any
    """One value per row of the file (rows,), as an array, a `DiskArray` or a user's tensor."""
    fs: float | None
    """The sampling rate of the rows in Hz, or None if the file does not state it."""
    unit: str = ""
    """The physical unit, or "" if it is unknown."""
    sensor: str = ""
    """A grouping key. Channels with the same sensor, sampling rate and length form one recording."""
    former_name: str = ""
    """The name that an earlier release gave the channel, which models and configs may use."""
    type: str = ""
    """The type that the file states, in lower case, such as "emg", "eeg" or "force", or ""."""
    fs_source: str = "the header"
    """Where the file has `fs`, such as "the variable sampfreq"."""
    fs_basis: Basis = "stated"
    """How certain `fs` is. The user's `fs` overrides one that is "inferred" or "assumed"."""
    timing: Timing | None = None
    """The clock and counter of the rows. Only a channel that has one is checked for lost samples."""
    stride: int = 1
    """The channel has a value in every `stride`-th row, and NaN in the others."""


class FileContents(NamedTuple):
    """Everything that a reader found in a file, or in the selected block of it."""

    channels: Sequence[Channel]
    """The channels, in the order of the file."""
    labels: np.ndarray | None = None
    """One label per row of the first channel (rows,)."""
    events: Sequence[Event] = ()
    markers: Sequence[np.ndarray] = ()
    """Columns of event codes as text, each with one per row of the first channel (rows,). "" is no event."""
    trial_label: str = ""
    """The class of the whole recording, such as a sheet's name. It applies if there are no events."""
    type_source: str = "the header"
    """Where the file states the channels' types."""
    declared_signals: Collection[str] = ()
    """The names of channels that are signals whatever their values, by `signal_columns` or by the format."""
    rate_hints: Sequence[str] = ()
    """Text of the file that may give the sampling rate, which is quoted if none is found."""
    subject: str = ""
    """The person who was recorded, if the file says."""
    main_sensor: str | None = None
    """The `sensor` of the main recording, if the user or the format has chosen one."""
