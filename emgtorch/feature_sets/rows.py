"""Assembling the rows of a feature table from the features of windows: by window, by trial or by subject."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import NO_LABEL, Label
from emgtorch.data.windowing import Windowing
from emgtorch.feature_sets.segments import Segment

# A part of the table holds about this many cells. Smaller parts spend their time in pandas, and each is a row
# group whose metadata Parquet keeps in memory.
PART_CELLS = 1 << 22
_CELLS_PER_KEY = 256  # The Python objects of one `_Rows` take about as much memory as this many cells.
_CELLS_PER_ROW = 40  # So do the keys and times of one row, with a file name of typical length.
_TIME_DECIMALS = 9  # Removes the rounding errors of sums such as 0.1 + 0.2.


class WindowBlock(NamedTuple):
    """The features of consecutive windows of one segment.

    Attributes:
        segment: The segment.
        first: The index of the first window within the segment.
        values: The features (windows, columns).
        names: The names of the columns.
    """

    segment: Segment
    first: int
    values: np.ndarray
    names: Sequence[str]


class _Rows(NamedTuple):
    """Consecutive rows that differ only in their times and features.

    Attributes:
        keys: The value of each column that the rows share, such as the subject.
        bounds: The start and the end of each row in seconds, (rows, 2), or None for a subject's row.
        counts: The value of each column that counts windows or trials.
        values: The features (rows, columns).
        names: The names of the features' columns.
    """

    keys: dict[str, Any]
    bounds: np.ndarray | None
    counts: dict[str, int]
    values: np.ndarray
    names: Sequence[str]


@dataclass
class _RunningMean:
    """The mean of each column over the windows so far, which leaves out missing values."""

    total: Any = 0.0
    n_values: Any = 0
    n_windows: int = 0
    n_trials: int = 0
    names: Sequence[str] = ()

    def add_trial(self, blocks: Iterable[WindowBlock]) -> None:
        """Add the windows of one trial."""
        self.n_trials += 1
        for block in blocks:
            self.total += np.nansum(block.values, 0, np.float64)
            self.n_values += (~np.isnan(block.values)).sum(0)
            self.n_windows += len(block.values)
            self.names = block.names

    def row(self) -> np.ndarray:
        """Return the means, (1, columns). A column without any value is NaN."""
        with np.errstate(invalid="ignore"):
            return (self.total / self.n_values).astype(np.float32)[None]


def _keys(segment: Segment) -> dict[str, Any]:
    trial = segment.trial
    return {
        "subject": trial.subject,
        "session": trial.session,
        "repetition": trial.repetition,
        "label": trial.label,
        "file": segment.file,
    }


def _by_segment(blocks: Iterable[WindowBlock]) -> Iterator[tuple[Segment, Iterable[WindowBlock]]]:
    """Group consecutive blocks by their segment."""
    return groupby(blocks, lambda block: block.segment)


def _find_repetitions(block: WindowBlock, windowing: Windowing) -> np.ndarray:
    """Return for each window the index of the last repetition that contains all of it, or else -1."""
    fs = block.segment.trial.main.fs
    indices = range(block.first, block.first + len(block.values))
    starts = [windowing.start(k, fs) for k in indices]
    length = windowing.length(fs)
    found = np.full(len(starts), -1)
    for k, repetition in enumerate(block.segment.repetitions or ()):
        first = bisect_left(starts, round(repetition.start * fs))
        found[first : bisect_right(starts, round(repetition.stop * fs) - length)] = k
    return found


def _window_rows(blocks: Iterable[WindowBlock], windowing: Windowing) -> Iterator[_Rows]:
    """Give each window a row. In a recording with events, one that no event contains has no label."""
    for block in blocks:
        segment = block.segment
        keys = _keys(segment)
        starts_ms = (block.first + np.arange(len(block.values))) * windowing.step_ms
        bounds = segment.bounds[0] + (starts_ms[:, None] + [0, windowing.length_ms]) / 1000
        if segment.repetitions is None:
            yield _Rows(keys, bounds, {}, block.values, block.names)
            continue
        found = _find_repetitions(block, windowing)
        for first, last in pairwise([0, *np.flatnonzero(np.diff(found)) + 1, len(found)]):
            label, number = segment.repetitions[found[first]][:2] if found[first] >= 0 else (NO_LABEL, None)
            labelled = keys | {"label": label, "repetition": number}
            yield _Rows(labelled, bounds[first:last], {}, block.values[first:last], block.names)


def _trial_rows(blocks: Iterable[WindowBlock]) -> Iterator[_Rows]:
    """Average the windows of each segment."""
    for segment, segment_blocks in _by_segment(blocks):
        mean = _RunningMean()
        mean.add_trial(segment_blocks)
        yield _Rows(
            _keys(segment), np.array([segment.bounds]), {"windows": mean.n_windows}, mean.row(), mean.names
        )


def _subject_rows(blocks: Iterable[WindowBlock]) -> Iterator[_Rows]:
    """Average the windows of each subject and label. A mean over different classes would describe none."""
    means: dict[str, dict[Label, _RunningMean]] = {}
    for segment, segment_blocks in _by_segment(blocks):
        by_label = means.setdefault(segment.trial.subject, {})
        by_label.setdefault(segment.trial.label, _RunningMean()).add_trial(segment_blocks)
    for subject, by_label in means.items():
        for label, mean in by_label.items():
            counts = {"trials": mean.n_trials, "windows": mean.n_windows}
            yield _Rows({"subject": subject, "label": label}, None, counts, mean.row(), mean.names)


def key_types(dataset: Dataset | None) -> dict[str, str]:
    """Choose the pandas type of the label and the repetition, which all parts of a table must share.

    A data set's integers stay integers. The labels of loose recordings are text, as events are.
    """
    if dataset is None:
        return {"repetition": "Int64", "label": "string"}
    has_integers = {
        name: all(isinstance(getattr(trial, name), int) for trial in dataset)
        for name in ("repetition", "label")
    }
    return {name: "Int64" if is_integer else "string" for name, is_integer in has_integers.items()}


def _to_frame(rows: Sequence[_Rows], types: Mapping[str, str]) -> pd.DataFrame:
    """Join rows into a data frame. Keys without a type are text, so that "007" stays as it is."""
    owners = np.repeat(np.arange(len(rows)), [len(run.values) for run in rows])
    columns: dict[str, Any] = {}
    for name in rows[0].keys:
        dtype = types.get(name, "string")
        convert = str if dtype == "string" else int
        cells = [None if run.keys[name] in (None, NO_LABEL) else convert(run.keys[name]) for run in rows]
        columns[name] = pd.array(cells, dtype=dtype).take(owners)
    if bounds := [run.bounds for run in rows if run.bounds is not None]:
        start, end = np.concatenate(bounds).T
        times = {"time": (start + end) / 2, "start_s": start, "end_s": end}
        columns |= {name: seconds.round(_TIME_DECIMALS) for name, seconds in times.items()}
    for name in rows[0].counts:
        columns[name] = np.array([run.counts[name] for run in rows], np.int64)
    # pandas and Parquet store each column contiguously.
    values = np.empty((len(owners), len(rows[0].names)), np.float32, order="F")
    np.concatenate([run.values for run in rows], out=values)
    return pd.concat([pd.DataFrame(columns), pd.DataFrame(values, columns=rows[0].names, copy=False)], axis=1)


def assemble_parts(
    blocks: Iterable[WindowBlock], by: str, windowing: Windowing, types: Mapping[str, str]
) -> Iterator[pd.DataFrame]:
    """Turn the features of windows into consecutive parts of a table.

    Args:
        blocks: The features, in the order of the segments and of their windows.
        by: "window", "trial" or "subject".
        windowing: The window length and step.
        types: The result of `key_types`.

    Yields:
        Data frames with the same columns and types, none of them empty.
    """
    averages = {"trial": _trial_rows, "subject": _subject_rows}
    pending: list[_Rows] = []
    n_cells = 0
    for rows in averages[by](blocks) if by in averages else _window_rows(blocks, windowing):
        pending.append(rows)
        n_cells += max(_CELLS_PER_KEY, len(rows.values) * (len(rows.names) + _CELLS_PER_ROW))
        if n_cells >= PART_CELLS:
            yield _to_frame(pending, types)
            pending = []
            n_cells = 0
    if pending:
        yield _to_frame(pending, types)
