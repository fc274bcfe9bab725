"""Conversion of a table's columns, once they have their roles, to channels, clocks, labels and markers."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from emgtorch.data.channel_screening import ChannelType, classify_channel
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Channel, FileContents, Timing
from emgtorch.data.readers.sample_loss import unwrap_counter
from emgtorch.data.readers.tables.columns import (
    TableColumn,
)
from emgtorch.errors import pluralise

_MIN_STRIDED_SAMPLES = 4  # A column needs more evenly spaced values than this to be a slower channel.
_EARLY_END_DIVISOR = 3  # A column that lacks over the last third of the rows may be a slower channel.


def _trimmed_length(values: np.ndarray) -> int:
    """Return the length of a column without its trailing NaN."""
    return len(values) - int(np.isnan(values[::-1]).argmin()) if np.isnan(values[-1]) else len(values)


def _find_stride(values: np.ndarray) -> int:
    """Return n for a slower channel that has a value in every nth row, and otherwise 1."""
    filled_rows = np.flatnonzero(~np.isnan(values))
    strides = np.unique(np.diff(filled_rows))
    return int(strides[0]) if len(filled_rows) > _MIN_STRIDED_SAMPLES and len(strides) == 1 else 1


def _to_float(cells: np.ndarray) -> np.ndarray:
    """Convert a column to floats, with NaN for cells that are not numbers."""
    return cells if cells.dtype.kind == "f" else pd.to_numeric(cells, errors="coerce").astype(float)


class _Table:
    """A parsed table whose columns have been assigned their roles.

    Args:
        request: The request for the file.
        columns: The metadata of each column.
        values: One array (rows,) per column.
        row_to_line: Maps a row's index to its line number, for messages.
    """

    def __init__(
        self,
        request: Request,
        columns: list[TableColumn],
        values: list[np.ndarray],
        row_to_line: Callable[[int], int],
    ) -> None:
        self.request = request
        self.row_to_line = row_to_line
        self.columns = columns
        self._values = values
        self.time_columns = [
            column for column in self.columns_with_role("time") if not np.isnan(self.cells(column)).all()
        ]
        self.missing_rows: dict[int, np.ndarray] = {}
        """The indices of the rows with missing values, by column number."""
        self._timings: dict[int, Timing] = {}

    def columns_with_role(self, role: str) -> list[TableColumn]:
        """Return the columns that have this role."""
        return [column for column in self.columns if column.role == role]

    def cells(self, column: TableColumn) -> np.ndarray:
        """Return a column's values (rows,)."""
        return self._values[column.number - 1]

    def _find_time_column(self, signal: TableColumn) -> TableColumn | None:
        """Return the nearest time column to the left of a signal, or else the first to its right."""
        before = [column for column in self.time_columns if column.number <= signal.number]
        return before[-1] if before else next(iter(self.time_columns), None)

    def _find_counter_indices(self) -> np.ndarray | None:
        """Return each row's sample index according to the first valid counter column, or None."""
        counters = (_to_float(self.cells(column)) for column in self.columns_with_role("counter"))
        return next(
            (indices for counter in counters if (indices := unwrap_counter(counter)) is not None), None
        )

    def _get_timing(self, time: TableColumn | None) -> Timing:
        """Return the timing of the signals that belong to a time column, or of a table that has none."""
        key = time.number if time else 0
        if key not in self._timings:
            is_shared = len(self.time_columns) <= 1
            counter_indices = self._find_counter_indices() if is_shared else None
            timing = Timing(None, counter_indices=counter_indices, row_to_line=self.row_to_line)
            if time is not None:
                timestamps = self.cells(time)
                timing = timing._replace(
                    timestamps=timestamps if is_shared else timestamps[: _trimmed_length(timestamps)],
                    unit=time.unit,
                    is_named_time=time.has_own_name,
                    name=str(time),
                    device_rates=time.device_rates,
                )
            self._timings[key] = timing
        return self._timings[key]

    def build_channel(self, column: TableColumn) -> Channel:
        """Convert a signal column to a channel."""
        values = self.cells(column)
        time = self._find_time_column(column)
        if len(self.time_columns) > 1 and time is not None:
            values = values[: max(_trimmed_length(self.cells(time)), _trimmed_length(values))]
        elif len({signal.rate and signal.rate.fs for signal in self.columns_with_role("signal")}) > 1:
            values = values[: _trimmed_length(values)]
        empty = np.flatnonzero(np.isnan(values))
        stride = _find_stride(values) if empty.size else 1
        if empty.size and stride == 1:
            self.missing_rows[column.number] = empty
        channel = Channel(
            column.name,
            values,
            None,
            column.unit,
            column.sensor,
            column.former_name,
            column.type,
            timing=self._get_timing(time),
            stride=stride,
        )
        rate = column.rate
        return channel._replace(fs=rate.fs, fs_source=rate.source, fs_basis=rate.basis) if rate else channel

    def warn_of_missing_values(self) -> None:
        """Issue one warning for the missing values of all channels that were built."""
        if self.missing_rows:
            n_missing = sum(len(rows) for rows in self.missing_rows.values())
            line = self.row_to_line(min(int(rows[0]) for rows in self.missing_rows.values()))
            column_numbers = ", ".join(map(str, self.missing_rows))
            subject = (
                f"columns {column_numbers} have"
                if len(self.missing_rows) > 1
                else f"column {column_numbers} has"
            )
            length = len(self._values[0])
            ends_early = any(
                length / _EARLY_END_DIVISOR < len(rows) == length - rows[0]
                for rows in self.missing_rows.values()
            )
            hint = "; a column that ends so early may be at a lower sampling rate" * ends_early
            self.request.warn(f"{subject} {pluralise(n_missing, 'missing value')}, from line {line}{hint}")

    def _factorize(self, column: TableColumn) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's unique values as text ("1.0" becomes "1"), and each row's index into them."""
        indices, unique_values = pd.factorize(self.cells(column), use_na_sentinel=False)
        texts = [
            re.sub(r"^(-?\d+)[.,]0*(e\+?0+)?$", r"\1", str(text)) if pd.notna(text) else ""
            for text in unique_values
        ]
        return np.array(texts, object), indices

    def build_labels(self) -> np.ndarray | None:
        """Return one label per row (rows,), or None."""
        if not self.columns_with_role("label"):
            return None
        labels, indices = self._factorize(self.columns_with_role("label")[0])
        if not labels.any():
            self.request.warn(f"{self.columns_with_role('label')[0]} is for labels, but it is empty")
        are_integers = all(re.fullmatch(r"-?[0-9]{1,15}", label) for label in labels)
        return (labels.astype(np.int64) if are_integers else labels)[indices]

    def build_markers(self) -> list[np.ndarray]:
        """Return the codes (rows,) of each marker column that has any, with "" for no marker."""
        markers = []
        for column in self.columns_with_role("marker"):
            codes, indices = self._factorize(column)
            codes[codes == "0"] = ""
            if codes.any():
                markers.append(codes[indices])
        return markers


def _unfold_rows(request: Request, channels: list[Channel], labels: np.ndarray | None) -> FileContents:
    """Read a table in which each row holds several consecutive samples, and perhaps a label."""
    samples_per_row = request.samples_per_row or 1
    if labels is None and len(channels) % samples_per_row == 1 and samples_per_row > 1:
        labels = np.asarray(channels.pop().values)
        labels = labels.astype(np.int64) if (labels == labels.round()).all() else labels
    if len(channels) % samples_per_row:
        raise request.error(
            f"its {len(channels)} columns of signal are not {samples_per_row} samples of each channel"
        )
    cells = np.stack([np.asarray(channel.values) for channel in channels], 1)  # (rows, columns)
    samples = cells.reshape(-1, len(channels) // samples_per_row)  # (time, channels)
    unfolded = [Channel(f"ch{k + 1}", values, None) for k, values in enumerate(samples.T)]
    return FileContents(unfolded, None if labels is None else labels.repeat(samples_per_row))


def build_contents(
    request: Request,
    columns: list[TableColumn],
    values: list[np.ndarray],
    row_to_line: Callable[[int], int],
) -> FileContents:
    """Convert a table's columns to what a reader reports.

    Args:
        request: The request for the file.
        columns: The metadata of each column, with its role.
        values: One array (rows,) per column.
        row_to_line: Maps a row's index to its line number, for messages.

    Returns:
        The table's channels, labels and markers.
    """
    table = _Table(request, columns, values, row_to_line)
    signals = []
    for column in table.columns_with_role("signal"):
        if not np.isnan(table.cells(column)).all():
            signals.append(column)
        elif column.name:
            request.warn(f"{column} has no values, and is left out")
    if not signals:
        raise request.error(f"none of its columns is a signal: {[column.name for column in table.columns]}")
    channels = [table.build_channel(column) for column in signals]
    table.warn_of_missing_values()
    truncated = [
        (len(channel.values), column.stated_length)
        for channel, column in zip(channels, signals, strict=True)
        if len(channel.values) < column.stated_length
    ]
    if truncated:
        request.warn("it ends after {} of the {} samples in its preamble".format(*truncated[0]))
    if request.samples_per_row:
        samples = [
            channel
            for channel, column in zip(channels, signals, strict=True)
            if column.is_explicit
            or classify_channel(channel.values) not in (ChannelType.CLOCK, ChannelType.COUNTER)
        ]
        return _unfold_rows(request, samples, table.build_labels())
    return FileContents(
        channels,
        table.build_labels(),
        markers=table.build_markers(),
        declared_signals={column.name for column in signals if column.is_explicit},
    )
