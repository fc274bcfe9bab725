"""Finding the arrays of a tree that hold the signal, dividing them into trials, and orienting them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from emgtorch.data.labels import as_label, is_rest
from emgtorch.data.readers.base import CUSTOM_READER_HINT, Request
from emgtorch.data.readers.trees.paths import (
    ANY_SIGNAL,
    CLASS_LABELS,
    CLASS_OR_CHANNEL_LABEL,
    EMG,
    LABELS,
    NOT_SIGNAL,
    PERIOD,
    QUALIFIED_TIME,
    RATE,
    SINGLE_NAME,
    is_numbered_series,
    name_matches,
    name_of,
    parent_of,
    select_paths,
    to_path,
)
from emgtorch.data.readers.trees.search import MAX_LENGTH_RATIO, TreeSearch
from emgtorch.data.readers.trees.times import is_time_vector
from emgtorch.data.readers.trees.tree import NUMERIC, TEXT, describe_tree

_NAMES_OF_CHANNELS = r"channels|ch(an(nel)?)?_?(names|labels)|muscles"


class TrialSource(NamedTuple):
    """The location of one trial in the tree.

    Attributes:
        paths: The arrays that hold the trial's channels.
        are_columns: Whether the arrays are the columns of a table, whose names are those of the channels.
        trial: The index along the trial axis, if the arrays hold several trials.
        n_trials: The length of that axis.
    """

    paths: list[str]
    are_columns: bool
    trial: int | None = None
    n_trials: int = 1


def _list_arrays(search: TreeSearch) -> str:
    """List the numeric arrays for an error message."""
    numeric_arrays = {path: search.tree[path] for path in search.numeric_paths}
    return ", ".join(describe_tree(numeric_arrays)) or "no numeric array"


def _find_candidates(search: TreeSearch) -> list[str]:
    """Return the paths of arrays that could be signals, within the branch that `variable` names."""
    request = search.request
    branch = to_path(request.variable)
    if branch in search.numeric_paths:
        return [branch]
    branch_paths = select_paths(search.numeric_paths, request.variable)
    if branch and not branch_paths:
        raise request.error(f"it has no array {request.variable!r}; it holds {_list_arrays(search)}")
    excluded = {*search.find_paths(NOT_SIGNAL), request.label_column}
    lengths = {path: max(search.tree[path].shape) for path in branch_paths if path not in excluded}
    min_length = max(lengths.values(), default=0) / MAX_LENGTH_RATIO
    return [path for path, length in lengths.items() if length > min_length]


def _drop_time_vectors(search: TreeSearch, paths: list[str]) -> list[str]:
    """Drop the candidates that `time_column` names, or whose names and values show them to be times."""
    request = search.request
    named_as_time = set(search.find_paths(QUALIFIED_TIME)).difference(request.signal_columns or [])
    chosen = to_path(request.time_column) if isinstance(request.time_column, str) else None
    signals = [
        path
        for path in paths
        if chosen not in (path, name_of(path))
        and not (len(paths) > 1 and path in named_as_time and is_time_vector(search, path))
    ]
    return signals or paths


def _drop_unnamed_time_vectors(search: TreeSearch, paths: list[str]) -> list[str]:
    """Drop the vectors that rise like a clock, and have the length of a matrix among the candidates."""
    lengths = {size for path in paths if search.tree[path].ndim > 1 for size in search.tree[path].shape}
    return [
        path for path in paths if not (search.tree[path].size in lengths and is_time_vector(search, path))
    ]


def _are_channels(search: TreeSearch, paths: Sequence[str]) -> bool:
    """Return whether arrays form one recording: vectors of one length, or each with a name and a rate."""
    if len(paths) == 1:
        return True
    if any(search.tree[path].ndim != 1 for path in paths):
        return False
    return len({search.tree[path].shape for path in paths}) == 1 or all(
        search.find_nearest_path(path, SINGLE_NAME, {1}, TEXT, local_only=True) is not None
        and search.find_nearest_path(path, f"{RATE}|{PERIOD}", {1}, NUMERIC, local_only=True) is not None
        for path in paths
    )


def _are_labelled(search: TreeSearch, paths: Sequence[str]) -> bool:
    """Return whether each array has a class label, which makes it a trial and not a channel.

    A variable called `label` may instead be a channel name, in which case its values are unique.
    """

    def find_label(path: str, pattern: str) -> np.ndarray | None:
        return search.find_nearest(path, pattern, {1}, NUMERIC + TEXT, local_only=True)

    if all(find_label(path, "|".join(CLASS_LABELS)) is not None for path in paths):
        return True
    signals = [path for path in paths if name_matches(path, EMG)] or paths
    label_arrays = (find_label(path, CLASS_OR_CHANNEL_LABEL) for path in signals)
    labels = [label.item() for label in label_arrays if label is not None]
    are_classes = name_matches(signals[0], EMG) or len(set(labels)) < len(labels) or any(map(is_rest, labels))
    return len(labels) == len(signals) == len(set(map(parent_of, signals))) and are_classes


def _group_by_recording(search: TreeSearch) -> list[TrialSource]:
    """Group the signal arrays by recording. Paths that differ only in a number are separate trials."""
    candidates = _find_candidates(search)
    paths = _drop_time_vectors(search, candidates)
    by_branch: dict[str, list[str]] = {}
    for path in paths:
        if name_matches(parent_of(path), EMG):
            by_branch.setdefault(parent_of(path), []).append(path)
    n_candidates = Counter(map(parent_of, candidates))
    emg_branches = [
        TrialSource(group, are_columns=n_candidates[branch] > 1 and search.tree[group[0]].ndim == 1)
        for branch, group in by_branch.items()
    ]
    if len(by_branch) > 1 and is_numbered_series(list(by_branch)):
        return emg_branches
    if paths and _are_channels(search, paths) and (len(paths) == 1 or not _are_labelled(search, paths)):
        return [TrialSource(paths, are_columns=len(candidates) > 1 and search.tree[paths[0]].ndim == 1)]
    for pattern in EMG, ANY_SIGNAL, None:
        matches = (
            [path for path in paths if name_matches(path, pattern)]
            if pattern
            else _drop_unnamed_time_vectors(search, paths)
        )
        if is_numbered_series(matches):
            return [TrialSource([path], are_columns=False) for path in matches]
    if len(emg_branches) == 1 and _are_channels(search, emg_branches[0].paths):
        return emg_branches
    raise search.request.error(
        f"name the signal with variable; it holds {_list_arrays(search)}. {CUSTOM_READER_HINT}"
    )


def find_trials(search: TreeSearch) -> list[TrialSource]:
    """List the file's trials, splitting arrays that hold several."""
    request = search.request
    sources = []
    for source in _group_by_recording(search):
        path = source.paths[0]
        array = search.tree[path]
        if array.ndim > 3:
            raise request.error(f"{path} is {array.shape}, but trials are (trials, channels, time)")
        search.prepare_signals(source.paths)
        if array.ndim == 3 or (array.ndim == 2 and request.samples_per_row):
            n_trials = len(with_trials_first(search, path))
            sources += [source._replace(trial=trial, n_trials=n_trials) for trial in range(n_trials)]
        else:
            sources.append(source)
    return sources


def _has_trials_last(search: TreeSearch, path: str) -> bool:
    """Return whether an array of three axes has its trials last, as is usual in MATLAB. Record any guess."""
    request = search.request
    n_first, n_middle, n_last = shape = search.tree[path].shape
    if shape.count(request.channel_count) == 1 and request.channel_count != n_middle:
        return request.channel_count == n_first
    pattern = "|".join([*LABELS, re.escape(str(request.label_column or "labels"))])
    if search.find_nearest_path(path, pattern, {n_first}, NUMERIC + TEXT) is not None:
        return False
    if n_first > max(n_middle, n_last):
        request.note_guess(f"{path} is (time, channels, trials)", "transposed")
        return True
    if n_middle <= n_last or n_first == n_last:
        return False
    # Time is in the middle. Unlike the names of channels, the classes of trials repeat.
    labels = search.find_nearest(path, pattern, {n_last}, NUMERIC + TEXT)
    has_trials_last = (labels is not None and len(set(labels.tolist())) < n_last) or (
        search.find_nearest_path(path, _NAMES_OF_CHANNELS, {n_first}, TEXT) is not None
    )
    axes = "(channels, time, trials)" if has_trials_last else "(trials, time, channels)"
    request.note_guess(f"{path} is {axes}", "channel_count")
    return has_trials_last


def with_trials_first(search: TreeSearch, path: str) -> Any:
    """Return an array with trials on its first axis. If `transposed` is set, they are there already."""
    array = search.tree[path]
    has_trials_last = array.ndim == 3 and search.request.transposed is None and _has_trials_last(search, path)
    return array.T if has_trials_last else array


def with_channels_first(request: Request, path: str, array: Any) -> Sequence[Any]:
    """Orient a signal as (channels, time). Unless `transposed` is set, time is the longer axis."""
    if array.ndim == 2 and array.shape[0] == array.shape[1] and request.transposed is None:
        raise request.error(
            f"{path} is {array.shape}, but a recording is (channels, time) or (time, channels); "
            "give transposed"
        )
    if array.ndim == 1:
        return [array]
    if request.transposed is None:
        request.note_guess(f"time is the longer axis of {path}", "transposed")
    rows_are_channels = len(array) <= array.shape[1] if request.transposed is None else request.transposed
    return array if rows_are_channels or len(array) == 1 else array.T


def split_window_row(request: Request, row: np.ndarray) -> tuple[Any, Any]:
    """Split a row that holds `samples_per_row` samples with interleaved channels, and perhaps a label.

    Returns:
        The window (channels, time), and its label or None.
    """
    n_samples = request.samples_per_row or 1
    if len(row) % n_samples > 1:
        raise request.error(f"its rows of {len(row)} are not {n_samples} samples of each channel")
    label = as_label(row[-1]) if len(row) % n_samples else None
    return row[: len(row) // n_samples * n_samples].reshape(n_samples, -1).T, label
