"""The class labels and the events of a signal in a tree."""

import re
from collections.abc import Sequence

import numpy as np

from emgtorch.data.labels import as_label
from emgtorch.data.readers.base import NO_COLUMN
from emgtorch.data.readers.contents import Channel
from emgtorch.data.readers.trees.paths import (
    EMG,
    EVENT_CODES,
    LABELS,
    SEGMENT_STARTS,
    TIME,
    name_matches,
    parent_of,
)
from emgtorch.data.readers.trees.search import TreeSearch
from emgtorch.data.readers.trees.signals import TrialSource
from emgtorch.data.readers.trees.tree import NUMERIC, TEXT
from emgtorch.data.recording import Event

_LABEL_TYPES = NUMERIC + TEXT
_MAX_SEGMENTS = 10_000  # An upper bound on the length of an array of segment starts.


def _find_segment_labels(search: TreeSearch, path: str, pattern: str, length: int) -> np.ndarray | None:
    """Expand arrays of segment starts and their classes to one label per sample (time,), or None."""
    sizes = range(2, min(length, _MAX_SEGMENTS))
    starts = search.find_nearest(path, SEGMENT_STARTS, sizes, NUMERIC, local_only=True)
    if starts is None:
        return None
    classes = search.find_nearest(path, pattern, {len(starts)}, _LABEL_TYPES, local_only=True)
    if classes is None or not ((np.diff(starts) > 0).all() and starts[-1] <= length):
        return None
    # MATLAB indexes from 1. Samples before the first segment have no label.
    segment = np.searchsorted(starts - (starts[0] > 0), np.arange(length), "right")
    return classes[segment - 1] if segment[0] else np.array(["", *classes.tolist()], object)[segment]


def _find_trial_label(
    search: TreeSearch, source: TrialSource, pattern: str, trial_index: int, n_trials: int
) -> np.ndarray | None:
    """Find a trial's single label (1,), in its branch or in an array with one label per trial."""
    path = source.paths[0]
    if n_trials > 1:
        trial_path = parent_of(path) if name_matches(parent_of(path), EMG) else path
        label = search.find_nearest(trial_path, pattern, {1}, _LABEL_TYPES, local_only=True)
        if label is not None:
            return label
    size, index = (n_trials, trial_index) if source.trial is None else (source.n_trials, source.trial)
    labels = search.find_nearest(path, pattern, {size}, _LABEL_TYPES) if size > 1 else None
    return None if labels is None else labels[index : index + 1]


def find_labels(
    search: TreeSearch,
    source: TrialSource,
    channels: Sequence[Channel],
    length: int,
    trial_index: int,
    n_trials: int,
) -> np.ndarray | None:
    """Find a trial's labels, which the file may give per sample, per segment or per trial.

    Args:
        search: The file's tree.
        source: The trial's location.
        channels: The trial's channels, of which `label_column` may name one.
        length: The trial's number of samples.
        trial_index: The trial's index in the file.
        n_trials: The number of trials in the file.

    Returns:
        One label per sample (time,), or None if no variable holds labels.
    """
    label_name = search.request.label_column
    path = source.paths[0]
    if label_name == NO_COLUMN:
        return None
    patterns = LABELS if label_name is None else [re.escape(str(label_name))]
    for pattern in patterns:
        if (
            source.trial is None
            and (labels := search.find_nearest(path, pattern, {length}, _LABEL_TYPES)) is not None
        ):
            return labels
    for pattern in patterns:
        if (labels := _find_segment_labels(search, path, pattern, length)) is not None:
            return labels
        if (label := _find_trial_label(search, source, pattern, trial_index, n_trials)) is not None:
            return label.repeat(length)
    names = {channel.name for channel in channels}
    if label_name is not None and str(label_name) not in names.union(map(str, range(len(channels)))):
        raise search.request.error(
            f"it has no variable {label_name!r} with {length} values, and no such channel, counting from 0"
        )
    return None


def find_events(search: TreeSearch) -> list[Event]:
    """Collect events from each branch that has times and codes, which is how Spike2 exports markers."""
    events = []
    for path in search.find_paths(EVENT_CODES):
        count = len(search.tree[path]) if search.tree[path].ndim else 1
        times = search.find_nearest(path, TIME, {1, count}, NUMERIC, local_only=True)
        if times is not None:
            codes = search.load(path).reshape(len(times), -1)[:, 0]
            events += [
                Event(float(time), 0.0, str(as_label(code))) for time, code in zip(times, codes, strict=True)
            ]
    return sorted(events)
