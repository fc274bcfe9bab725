"""Reading one trial from a tree: its channels, with their names, units and sampling rates, and its labels."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from emgtorch.data.channel_screening import has_row_labels
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Channel, FileContents, Timing
from emgtorch.data.readers.trees.channel_texts import find_channel_texts
from emgtorch.data.readers.trees.labels import find_events, find_labels
from emgtorch.data.readers.trees.paths import NOT_SIGNAL, name_matches, parent_of
from emgtorch.data.readers.trees.rates import Rates, check_against_times, find_rate_hints, find_rates
from emgtorch.data.readers.trees.search import TreeSearch
from emgtorch.data.readers.trees.signals import (
    TrialSource,
    find_trials,
    split_window_row,
    with_channels_first,
    with_trials_first,
)
from emgtorch.data.readers.trees.times import (
    count_recorded_rows,
    find_named_time_path,
    find_time_path,
    time_by_chosen_channel,
    to_timing,
)
from emgtorch.data.readers.trees.tree import NUMERIC, Tree


def _trim_slower_channels(signal: Sequence[Any], rates: np.ndarray) -> list[Any]:
    """Remove the padding with which channels at a lower rate fill a matrix (channels, time)."""
    rows = list(signal)
    for rate in set(rates[(rates > 0) & (rates < rates.max())]):
        same_rate = np.flatnonzero(rates == rate).tolist()
        nonzero = np.flatnonzero(np.nan_to_num([np.asarray(rows[k]) for k in same_rate]).any(0))
        length = nonzero[-1] + 1 if nonzero.size else round(len(signal[0]) * rate / rates.max())
        for k in same_rate:
            rows[k] = rows[k][:length]
    return rows


class _Clock(NamedTuple):
    """What a tree gives to time a signal."""

    rates: Rates | None
    timing: Timing | None


class _TrialReader:
    """Builds the channels of one trial."""

    def __init__(self, search: TreeSearch, source: TrialSource, n_trials: int) -> None:
        self.search = search
        self.source = source
        self.n_trials = n_trials
        self._timings: dict[str, Timing] = {}
        self._clocks: dict[tuple[str, int], _Clock] = {}

    def read_array(self, path: str) -> tuple[Sequence[Any], Any]:
        """Return the trial's samples (channels, time) in one array, and the label in its row or None."""
        search, trial = self.search, self.source.trial
        array = search.tree[path] if trial is None else with_trials_first(search, path)[trial]
        if trial is not None and array.ndim == 1:
            return split_window_row(search.request, np.asarray(array))
        if has_row_labels(array):
            search.request.suggest_samples_per_row(array.shape[1] - 1)
        return with_channels_first(search.request, path, array), None

    def _find_clock(self, path: str, signal: Sequence[Any], n_rows: int | None) -> _Clock:
        """Find the sampling rates of a signal (channels, time), or the first `n_rows` of its times.

        Where the file or the user states the rate, the samples are read as they are, and a time vector only
        checks it, unless `time_column` names that vector.
        """
        search, request = self.search, self.search.request
        length = len(signal[0])
        rates = find_rates(search, path, len(signal), length)
        named_times = find_named_time_path(search, path, length) if request.time_column is None else None
        is_rate_known = rates is not None and rates.basis == "stated"
        if rates is not None and is_rate_known and named_times:
            rates = check_against_times(search, rates, named_times)
            is_rate_known = rates is not None
        if (is_rate_known or request.fs is not None) and request.time_column is None:
            if named_times:
                request.note_guess(f"no sample is lost, whatever {named_times} says", "time_column")
            return _Clock(rates, None)
        if (time_path := find_time_path(search, path, length, self.source.paths)) is None:
            return _Clock(rates, None)
        if time_path not in self._timings:
            self._timings[time_path] = to_timing(search, time_path, n_rows or length)
        return _Clock(rates if is_rate_known else None, self._timings[time_path])

    def build_channels(self, path: str, signal: Sequence[Any], n_rows: int | None) -> list[Channel]:
        """Attach names, units, and sampling rates or times to the rows of a signal array.

        Args:
            path: The array's path.
            signal: The samples (channels, time).
            n_rows: The number of samples to keep, or None for all.

        Returns:
            One channel per row.
        """
        # The columns of a table share a clock, unless one has attributes of its own.
        table = path if path in self.search.branches else parent_of(path), len(signal[0])
        if not any(self._clocks.get(table, ())):
            self._clocks[table] = self._find_clock(path, signal, n_rows)
        rates, timing = self._clocks[table]
        rows = signal if rates is None else _trim_slower_channels(signal, rates.fs)
        texts = find_channel_texts(self.search, self.source, path, len(signal), self.n_trials)
        channels = [
            Channel(name, row[:n_rows], None, unit, former_name=former_name, timing=timing)
            for row, (name, unit, former_name) in zip(rows, texts, strict=True)
        ]
        if rates is None:
            return channels
        return [
            channel._replace(fs=float(fs), fs_source=f"the variable {rates.path}", fs_basis=rates.basis)
            for channel, fs in zip(channels, rates.fs, strict=True)
        ]

    def find_other_sensors(self, first: Channel, length: int, n_rows: int | None) -> Iterator[Channel]:
        """Yield the channels of other matrices of `length` samples, which are timed like the `first`."""
        search = self.search
        for other in sorted(search.tree):
            array = search.tree[other]
            if (
                array.ndim == 2
                and length in array.shape
                and array.dtype.kind in NUMERIC
                and other not in (*self.source.paths, search.request.label_column)
                and not name_matches(other, NOT_SIGNAL)
            ):
                search.prepare_signals([other])
                for k, row in enumerate(with_channels_first(search.request, other, search.tree[other]), 1):
                    yield first._replace(
                        name=f"{other}{k}", values=row[:n_rows], unit="", sensor=other, former_name=""
                    )


def read_tree(request: Request, tree: Tree) -> FileContents:
    """Find the signal in a tree of arrays, with its sampling rate, channel names, units, labels and events.

    Args:
        request: The request for the file.
        tree: The file's arrays by dotted path. Lazy arrays are replaced in place as they are loaded.

    Returns:
        The contents of the selected trial.
    """
    search = TreeSearch(request, tree)
    sources = find_trials(search)
    trial_index = request.choose_block(len(sources), "trials")
    source = sources[trial_index]
    if request.variable is None:
        request.note_guess(f"the signal is {', '.join(source.paths)}", "variable")

    trial = _TrialReader(search, source, len(sources))
    signals, row_labels = zip(*map(trial.read_array, source.paths), strict=True)
    length = len(signals[0][0])
    n_recorded = count_recorded_rows(search, source.paths, [row for signal in signals for row in signal])
    n_rows = n_recorded if n_recorded < length else None
    channels = []
    for path, signal in zip(source.paths, signals, strict=True):
        channels += trial.build_channels(path, signal, n_rows)
    if len(sources) == len(source.paths) == 1 and request.variable is None:
        channels += trial.find_other_sensors(channels[0], length, n_rows)

    if row_labels[-1] is None:
        labels = find_labels(search, source, channels, length, trial_index, len(sources))
    else:
        labels = np.full(length, row_labels[-1])
    lacks_rate = request.fs is None and not all(channel.fs for channel in channels)
    return FileContents(
        time_by_chosen_channel(request, channels),
        None if labels is None else labels[:n_rows],
        find_events(search),
        rate_hints=find_rate_hints(search, source.paths[0], length) if lacks_rate else (),
    )
