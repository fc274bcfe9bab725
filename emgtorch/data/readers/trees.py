"""Extraction of recordings from a tree of named arrays, as found in MATLAB, NumPy, HDF5 and JSON files.

The tree is flattened to dotted paths such as `runs.2.emg`, in which list items are numbered from 1. An
array's metadata, such as its sampling rate, is searched for in its branch first, and then in each parent.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from emgtorch.data.channel_names import default_channel_names
from emgtorch.data.channel_screening import has_row_labels
from emgtorch.data.disk_arrays import DiskArray, Store
from emgtorch.data.labels import as_label, is_rest
from emgtorch.data.readers.base import CUSTOM_READER_HINT, NO_COLUMN, Request
from emgtorch.data.readers.clock import infer_clock
from emgtorch.data.readers.contents import Channel, FileContents, Timing
from emgtorch.data.recording import Event

Tree = dict[str, Any]
"""Maps a dotted path to an array, or to a `DiskArray` that has not been read yet."""

# Patterns for the last component of a path. The label patterns are in order of priority.
_IN_HERTZ = r"([_ ]?(in)?[_ ]?(hz|hertz))?"
_RATE = rf"(fs|sf|sfreq|srate|sr|rate|freq(uency)?|f?sampl(e|ing)?[_ ]?(rate|freq(uency)?)?){_IN_HERTZ}"
_PERIOD = r"ts|dt|(sampl(e|ing)[_ ]?)?(interval|period)"
_CHANNEL_NAMES = r"channels?|ch(an(nel)?)?_?(names|labels)|names|columns|description"
_EMG = r"s?emg"
_SINGLE_NAME = r"title|name|label"
_TIME = r"t|times?|time_?stamps?"
_CLASS_OR_CHANNEL_LABEL = r"labels?"
_CLASS_LABELS = "stimulus", "class(es)?|gestures?|y|(class|gesture|label)_?(name|id)"
_LABELS = "restimulus", _CLASS_OR_CHANNEL_LABEL, *_CLASS_LABELS
_SEGMENT_STARTS = r"trials?|onsets?|starts?|pos(itions?)?"
_EVENT_CODES = r"codes?"
_NOT_SIGNAL = "|".join([_RATE, _CHANNEL_NAMES, _TIME, *_LABELS, _EVENT_CODES, "(re)?repetition"])
_NAME_AND_UNIT = re.compile(r"(.+?) *\[ *(.*?) *\]")

_MIN_SIGNAL_SIZE = 8  # Smaller arrays are metadata.
_MAX_LENGTH_RATIO = 50  # An array this many times shorter than the longest is not a candidate signal.
_MAX_SEGMENTS = 10_000  # An upper bound on the length of an array of segment starts.
_MAX_LISTED_ARRAYS = 40
# Values of `dtype.kind`.
_NUMERIC = "fiu"
_TEXT = "UO"
_LABEL_TYPES = _NUMERIC + _TEXT


def to_tree_leaf(store: Store) -> Any:
    """Wrap a store as a squeezed lazy array. Scalars and very small arrays are read immediately."""
    array = DiskArray.from_store(store).squeeze()
    return np.asarray(array) if array.size <= _MIN_SIGNAL_SIZE else array


def _container_items(value: Any) -> list[Any] | None:
    """Return the items of a list or MATLAB cell array, or None if the value is a plain array or scalar."""
    if isinstance(value, np.ndarray):
        is_cell = value.dtype == object and not all(isinstance(item, str) for item in value.flat)
        return list(value.flat) if is_cell else None
    if not isinstance(value, list | tuple) or not value:
        return None
    has_records = any(isinstance(item, Mapping) for item in value)
    return list(value) if has_records or len({np.shape(item) for item in value}) > 1 else None


def flatten_tree(value: Any, path: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Flatten nested dictionaries, lists and cell arrays.

    A long list of records with one sample each is converted to one array per field.

    Args:
        value: The root of the tree.
        path: The dotted path of `value`.

    Yields:
        The dotted path and the squeezed array of each leaf.
    """
    items = _container_items(value)
    if items and all(isinstance(item, Mapping) and item.keys() == items[0].keys() for item in items):
        is_one_sample_each = all(
            np.size(field) < _MIN_SIGNAL_SIZE or np.ndim(field) == 1 for field in items[0].values()
        )
        if is_one_sample_each and len(items) > max(_MIN_SIGNAL_SIZE, *map(np.size, items[0].values())):
            value = {key: [item[key] for item in items] for key in items[0]}
            items = None
    if items is not None:
        value = {str(index): item for index, item in enumerate(items, 1)}
    if isinstance(value, Mapping):
        for name, child in value.items():
            if not name.startswith("__"):
                yield from flatten_tree(child, f"{path}.{name}" if path else name)
    else:
        yield path or "signal", np.squeeze(value)


def describe_tree(tree: Tree) -> list[str]:
    """Describe a tree with one line per array: its path and shape, or its value if it is a scalar."""
    lines = [
        f"{path} {array.shape}" if array.ndim else f"{path} = {array.item()!r:.40}"
        for path, array in tree.items()
    ]
    if len(lines) <= _MAX_LISTED_ARRAYS:
        return lines
    return [*lines[:_MAX_LISTED_ARRAYS], f"and {len(lines) - _MAX_LISTED_ARRAYS} more"]


def _parent(path: str) -> str:
    return path.rpartition(".")[0]


def _name_matches(path: str, pattern: str) -> bool:
    """Return whether the last component of a path matches a pattern, ignoring case."""
    return re.fullmatch(pattern, path.rpartition(".")[2], re.I) is not None


def _is_within(path: str, branch: str) -> bool:
    """Return whether a path is `branch` or lies below it. The empty branch is the root."""
    return not branch or path == branch or path.startswith(f"{branch}.")


def _is_numbered_series(paths: Sequence[str]) -> bool:
    """Return whether the paths differ only in their branch numbers, like trial_1.emg and trial_2.emg."""
    return len({re.sub(r"\d+(?=[^.]*\.)|(?<![^.])\d+$", "#", path) for path in paths}) == 1


class _TrialSource(NamedTuple):
    """The location of one trial in the tree.

    Attributes:
        paths: The arrays that hold the trial's channels.
        trial: The index along the trial axis, if the arrays hold several trials.
        n_trials: The length of that axis.
    """

    paths: list[str]
    trial: int | None = None
    n_trials: int = 1


class _TreeReader:
    """Finds the signal and its metadata in one file's tree, according to the user's options."""

    def __init__(self, request: Request, tree: Tree) -> None:
        self.request = request
        self.tree = tree
        self.numeric_paths = [
            path
            for path, array in tree.items()
            if array.dtype.kind in _NUMERIC and array.size >= _MIN_SIGNAL_SIZE
        ]
        self._paths_by_pattern: dict[str, list[str]] = {}
        self._reserved_bytes = 0

    def find_paths(self, pattern: str) -> list[str]:
        """Return the paths whose last component matches a pattern."""
        if pattern not in self._paths_by_pattern:
            self._paths_by_pattern[pattern] = [path for path in self.tree if _name_matches(path, pattern)]
        return self._paths_by_pattern[pattern]

    def load(self, path: str) -> np.ndarray:
        """Load an array into memory, where it stays cached for the file's other blocks."""
        if isinstance(self.tree[path], DiskArray):
            self.request.check_size(self.tree[path].nbytes, path)
            self.tree[path] = np.asarray(self.tree[path])
        return self.tree[path]

    def prepare_signals(self, paths: Sequence[str]) -> None:
        """Check signal arrays against the memory limit, and load those that cannot stay on disk."""
        self._reserved_bytes += sum(
            self.tree[path].nbytes for path in paths if isinstance(self.tree[path], DiskArray)
        )
        self.request.check_size(self._reserved_bytes, ", ".join(paths[:3]))
        for path in paths:
            array = self.tree[path]
            if not (self.request.on_disk and isinstance(array, DiskArray)) or array.store.needs_full_read:
                self.load(path)

    def find_nearest(
        self, path: str, pattern: str, sizes: set[int], dtype_kinds: str, local_only: bool = False
    ) -> np.ndarray | None:
        """Find the metadata array that is nearest to a signal in the tree.

        Args:
            path: The signal's path.
            pattern: A regular expression for the name of the metadata.
            sizes: The accepted numbers of elements.
            dtype_kinds: The accepted values of `dtype.kind`.
            local_only: Whether to stop at the signal's parent branch, instead of searching up to the root.

        Returns:
            The flattened array, or None if there is no match.
        """
        branch = path
        while True:
            for other in self.find_paths(pattern):
                array = self.tree[other]
                if (
                    _is_within(other, branch)
                    and other != path
                    and array.size in sizes
                    and array.dtype.kind in dtype_kinds
                ):
                    return self.load(other).ravel()
            if not branch or (local_only and branch != path):
                return None
            branch = _parent(branch)

    def _find_candidates(self) -> list[str]:
        """Return the paths of arrays that could be signals, within the branch that `variable` names."""
        branch = (self.request.variable or "").strip("/").replace("/", ".")
        if branch in self.numeric_paths:
            return [branch]
        branch_paths = [path for path in self.numeric_paths if _is_within(path, branch)]
        if branch and not branch_paths:
            raise self.request.error(
                f"it has no array {self.request.variable!r}; it holds {self._format_arrays()}"
            )
        candidates = [
            path
            for path in branch_paths
            if not _name_matches(path, _NOT_SIGNAL) and path != self.request.label_column
        ]
        max_length = max((max(self.tree[path].shape) for path in candidates), default=0)
        return [path for path in candidates if max(self.tree[path].shape) > max_length / _MAX_LENGTH_RATIO]

    def _format_arrays(self) -> str:
        """List the numeric arrays for an error message."""
        numeric_arrays = {path: self.tree[path] for path in self.numeric_paths}
        return ", ".join(describe_tree(numeric_arrays)) or "no numeric array"

    def _are_channels(self, paths: Sequence[str]) -> bool:
        """Return whether the arrays are channels: vectors of equal length, or each with a name and a rate."""
        if any(self.tree[path].ndim != 1 for path in paths):
            return False
        is_described = all(
            self.find_nearest(path, _SINGLE_NAME, {1}, _TEXT, local_only=True) is not None
            and self.find_nearest(path, f"{_RATE}|{_PERIOD}", {1}, _NUMERIC, local_only=True) is not None
            for path in paths
        )
        return is_described or len({self.tree[path].shape for path in paths}) == 1

    def _are_labelled(self, paths: Sequence[str]) -> bool:
        """Return whether each array has a class label, which makes it a trial and not a channel.

        A variable called `label` may instead be a channel name, in which case its values are unique.
        """
        if all(
            self.find_nearest(path, "|".join(_CLASS_LABELS), {1}, _LABEL_TYPES, local_only=True) is not None
            for path in paths
        ):
            return True
        signals = [path for path in paths if _name_matches(path, _EMG)] or paths
        label_arrays = (
            self.find_nearest(path, _CLASS_OR_CHANNEL_LABEL, {1}, _LABEL_TYPES, local_only=True)
            for path in signals
        )
        labels = [label.item() for label in label_arrays if label is not None]
        are_classes = (
            _name_matches(signals[0], _EMG) or len(set(labels)) < len(labels) or any(map(is_rest, labels))
        )
        return len(labels) == len(signals) == len(set(map(_parent, signals))) and are_classes

    def _find_signal_paths(self) -> list[list[str]]:
        """Group the signal arrays by recording. Paths that differ only in a number are separate trials."""
        paths = self._find_candidates()
        by_branch: dict[str, list[str]] = {}
        for path in paths:
            if _name_matches(_parent(path), _EMG):
                by_branch.setdefault(_parent(path), []).append(path)
        if len(by_branch) > 1 and _is_numbered_series(list(by_branch)):
            return list(by_branch.values())
        if len(paths) == 1 or (paths and self._are_channels(paths) and not self._are_labelled(paths)):
            return [paths]
        for pattern in _EMG, "data|signals?|x", ".*":
            matches = [path for path in paths if _name_matches(path, pattern)]
            if _is_numbered_series(matches):
                return [[path] for path in matches]
        raise self.request.error(
            f"name the signal with variable; it holds {self._format_arrays()}. {CUSTOM_READER_HINT}"
        )

    def find_trials(self) -> list[_TrialSource]:
        """List the file's trials, splitting arrays that hold several."""
        sources = []
        for paths in self._find_signal_paths():
            array = self.tree[paths[0]]
            if array.ndim > 3:
                raise self.request.error(
                    f"{paths[0]} is {array.shape}, but trials are (trials, channels, time)"
                )
            self.prepare_signals(paths)
            if array.ndim == 3 or (array.ndim == 2 and self.request.samples_per_row):
                n_trials = len(self._with_trials_first(paths[0]))
                sources += [_TrialSource(paths, trial, n_trials) for trial in range(n_trials)]
            else:
                sources.append(_TrialSource(paths))
        return sources

    def _with_trials_first(self, path: str) -> Any:
        """Return an array with trials on its first axis, transposing MATLAB's (time, channels, trials)."""
        array = self.tree[path]
        if array.ndim == 3 and array.shape[0] > max(array.shape[1:]) and self.request.transposed is None:
            n_trials = array.shape[0]
            if all(self.find_nearest(path, pattern, {n_trials}, _LABEL_TYPES) is None for pattern in _LABELS):
                self.request.note_guess(f"{path} is (time, channels, trials)", "transposed")
                return array.T
        return array

    def _with_channels_first(self, path: str, array: Any) -> Sequence[Any]:
        """Orient a signal as (channels, time). Unless `transposed` is set, time is the longer axis."""
        request = self.request
        if array.ndim == 2 and array.shape[0] == array.shape[1] and request.transposed is None:
            raise request.error(
                f"{path} is {array.shape}, but a recording is (channels, time) or (time, channels); "
                "give transposed"
            )
        if request.transposed is None:
            request.note_guess(f"time is the longer axis of {path}", "transposed")
        if array.ndim == 1:
            return [array]
        rows_are_channels = len(array) <= array.shape[1] if request.transposed is None else request.transposed
        return array if rows_are_channels or len(array) == 1 else array.T

    def _split_window_row(self, row: np.ndarray) -> tuple[Any, Any]:
        """Split a row that holds `samples_per_row` samples with interleaved channels, and perhaps a label.

        Returns:
            The window (channels, time), and its label or None.
        """
        n_samples = self.request.samples_per_row or 1
        if len(row) % n_samples > 1:
            raise self.request.error(f"its rows of {len(row)} are not {n_samples} samples of each channel")
        label = as_label(row[-1]) if len(row) % n_samples else None
        return row[: len(row) // n_samples * n_samples].reshape(n_samples, -1).T, label

    def _find_rates(self, path: str, n_channels: int, length: int) -> np.ndarray | None:
        """Find each channel's sampling rate in Hz from a stated rate, a stated period or timestamps."""
        if (rates := self.find_nearest(path, _RATE, {1, n_channels}, _NUMERIC)) is not None:
            return np.resize(rates.astype(float), n_channels)
        periods = self.find_nearest(path, _PERIOD, {1}, _NUMERIC)
        if periods is not None and 0 < periods[0] < 1:
            return np.full(n_channels, float(f"{1 / periods[0]:.7g}"))
        timestamps = self.find_nearest(path, _TIME, {length}, _NUMERIC)
        if timestamps is None or self.request.fs is not None:
            return None
        return self._estimate_rates(timestamps, n_channels)

    def _estimate_rates(self, timestamps: np.ndarray, n_channels: int) -> np.ndarray | None:
        """Estimate one sampling rate in Hz from gapless timestamps, and repeat it for each channel."""
        clock = infer_clock(self.request, Timing(timestamps.astype(float), is_named_time=True))
        if clock.sample_indices is not None:
            raise self.request.error("its times have gaps; give fs to read the samples as they are")
        return None if clock.fs is None else np.full(n_channels, clock.fs)

    def _build_channels(
        self, path: str, signal: Sequence[Any], default_names: Sequence[str], is_trial: bool
    ) -> list[Channel]:
        """Attach names, units and sampling rates to the rows of a signal array.

        Args:
            path: The array's path.
            signal: The samples (channels, time).
            default_names: The channel names to use if the file gives none.
            is_trial: Whether the array is one of several trials, in which case a single name is not a
                channel name.

        Returns:
            One channel per row.
        """
        n_channels = len(signal)
        length = len(signal[0])
        has_single_name = n_channels == 1 and _parent(path) and not is_trial
        names = (
            self.find_nearest(path, _SINGLE_NAME, {1}, _TEXT, local_only=True) if has_single_name else None
        )
        if names is None and default_names == default_channel_names(n_channels):
            names = self.find_nearest(path, _CHANNEL_NAMES, {n_channels}, _TEXT)
        units = self.find_nearest(path, "units?", {1, n_channels}, _TEXT)
        rates = self._find_rates(path, n_channels, length)
        channels = []
        for k, row in enumerate(signal):
            if rates is not None and 0 < rates[k] < rates.max():
                # Slower channels are padded to the common length, so trim them.
                same_rate_rows = [np.asarray(signal[j]) for j in np.flatnonzero(rates == rates[k]).tolist()]
                nonzero = np.flatnonzero(np.nan_to_num(same_rate_rows).any(0))
                row = row[: nonzero[-1] + 1 if nonzero.size else round(length * rates[k] / rates.max())]
            name = default_names[k] if names is None else str(names[k]).strip()
            unit = "" if units is None else str(units[k % len(units)]).strip()
            if not unit and (match := _NAME_AND_UNIT.fullmatch(name)):
                # As in release 0.2, the unit stays in the name, unless the name is a description.
                is_description = self.find_nearest(path, "description", {n_channels}, _TEXT) is not None
                name = match[1] if is_description else name
                unit = match[2]
            channels.append(
                Channel(name, row, None if rates is None else float(rates[k]), unit, "", default_names[k])
            )
        return channels

    def _find_other_sensors(self, path: str, first_channel: Channel) -> Iterator[Channel]:
        """Yield the channels of other matrices with the signal's length, such as accelerometer data."""
        for other in sorted(self.tree):
            array = self.tree[other]
            has_same_length = (
                array.ndim == 2 and len(first_channel.values) in array.shape and array.dtype.kind in _NUMERIC
            )
            if (
                has_same_length
                and other not in (path, self.request.label_column)
                and not _name_matches(other, _NOT_SIGNAL)
            ):
                self.prepare_signals([other])
                for k, row in enumerate(self._with_channels_first(other, self.tree[other]), 1):
                    yield Channel(f"{other}{k}", row, first_channel.fs, sensor=other)

    def _find_segment_labels(self, path: str, pattern: str, length: int) -> np.ndarray | None:
        """Expand arrays of segment starts and their classes to one label per sample (time,), or None."""
        sizes = set(range(2, min(length, _MAX_SEGMENTS)))
        starts = self.find_nearest(path, _SEGMENT_STARTS, sizes, _NUMERIC, local_only=True)
        if starts is None:
            return None
        classes = self.find_nearest(path, pattern, {len(starts)}, _LABEL_TYPES, local_only=True)
        if classes is None or not ((np.diff(starts) > 0).all() and starts[-1] <= length):
            return None
        # MATLAB indexes from 1. Samples before the first segment have no label.
        segment = np.searchsorted(starts - (starts[0] > 0), np.arange(length), "right")
        return classes[segment - 1] if segment[0] else np.array(["", *classes.tolist()], object)[segment]

    def _find_trial_label(
        self, source: _TrialSource, pattern: str, trial_index: int, n_trials: int
    ) -> np.ndarray | None:
        """Find a trial's single label (1,), in its branch or in an array with one label per trial."""
        path = source.paths[0]
        if n_trials > 1:
            trial_path = _parent(path) if _name_matches(_parent(path), _EMG) else path
            label = self.find_nearest(trial_path, pattern, {1}, _LABEL_TYPES, local_only=True)
            if label is not None:
                return label
        size, index = (n_trials, trial_index) if source.trial is None else (source.n_trials, source.trial)
        labels = self.find_nearest(path, pattern, {size}, _LABEL_TYPES) if size > 1 else None
        return None if labels is None else labels[index : index + 1]

    def _find_labels(
        self, source: _TrialSource, length: int, trial_index: int, n_trials: int
    ) -> np.ndarray | None:
        """Find a trial's labels, which the file may give per sample, per segment or per trial.

        Args:
            source: The trial's location.
            length: The trial's number of samples.
            trial_index: The trial's index in the file.
            n_trials: The number of trials in the file.

        Returns:
            One label per sample (time,), or None if the file has no labels.
        """
        label_name = self.request.label_column
        path = source.paths[0]
        if label_name == NO_COLUMN:
            return None
        patterns = _LABELS if label_name is None else [re.escape(str(label_name))]
        for pattern in patterns:
            if (
                source.trial is None
                and (labels := self.find_nearest(path, pattern, {length}, _LABEL_TYPES)) is not None
            ):
                return labels
        for pattern in patterns:
            if (labels := self._find_segment_labels(path, pattern, length)) is not None:
                return labels
            if (label := self._find_trial_label(source, pattern, trial_index, n_trials)) is not None:
                return label.repeat(length)
        if label_name is not None:
            raise self.request.error(f"it has no variable {label_name!r} with {length} values")
        return None

    def _find_events(self) -> list[Event]:
        """Collect events from each branch that has times and codes, which is how Spike2 exports markers."""
        events = []
        for path in self.find_paths(_EVENT_CODES):
            count = len(self.tree[path]) if self.tree[path].ndim else 1
            times = self.find_nearest(path, _TIME, {1, count}, _NUMERIC, local_only=True)
            if times is not None:
                codes = self.load(path).reshape(len(times), -1)[:, 0]
                events += [
                    Event(float(time), 0.0, str(as_label(code)))
                    for time, code in zip(times, codes, strict=True)
                ]
        return sorted(events)

    def read(self) -> FileContents:
        """Read the trial that `block` selects."""
        request = self.request
        sources = self.find_trials()
        trial_index = request.choose_block(len(sources), "trials")
        source = sources[trial_index]
        label = None
        if request.variable is None:
            request.note_guess(f"the signal is {', '.join(source.paths)}", "variable")
        channels = []
        for path in source.paths:
            array = self.tree[path] if source.trial is None else self._with_trials_first(path)[source.trial]
            if source.trial is not None and array.ndim == 1:
                signal, label = self._split_window_row(np.asarray(array))
            else:
                if has_row_labels(array):
                    request.suggest_samples_per_row(array.shape[1] - 1)
                signal = self._with_channels_first(path, array)
            name = path.rpartition(".")[2] if len(sources) > 1 else path
            default_names = [name] if len(source.paths) > 1 else default_channel_names(len(signal))
            channels += self._build_channels(path, signal, default_names, is_trial=len(sources) > 1)
        length = len(channels[0].values) if len(source.paths) > 1 else len(signal[0])
        if len(sources) == len(source.paths) == 1 and request.variable is None:
            channels += self._find_other_sensors(source.paths[0], channels[0]._replace(values=signal[0]))
        labels = (
            self._find_labels(source, length, trial_index, len(sources))
            if label is None
            else np.full(length, label)
        )
        return FileContents(channels, labels, self._find_events())


def read_tree(request: Request, tree: Tree) -> FileContents:
    """Find the signal in a tree of arrays, with its sampling rate, channel names, units, labels and events.

    Args:
        request: The request for the file.
        tree: The file's arrays by dotted path. Lazy arrays are replaced in place as they are loaded.

    Returns:
        The contents of the selected trial.
    """
    return _TreeReader(request, tree).read()
