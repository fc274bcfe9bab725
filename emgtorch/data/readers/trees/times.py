"""The time vector of a signal in a tree, and the preallocated rows that a recording never reached."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emgtorch.data.channel_screening import ChannelType, classify_channel
from emgtorch.data.disk_arrays import DiskArray
from emgtorch.data.readers.base import NO_COLUMN, Request
from emgtorch.data.readers.contents import Channel, Timing
from emgtorch.data.readers.timing import SECONDS_PER_UNIT
from emgtorch.data.readers.trees.paths import (
    QUALIFIED_TIME,
    TIME,
    name_matches,
    name_of,
    split_words,
    to_path,
)
from emgtorch.data.readers.trees.search import TreeSearch
from emgtorch.data.readers.trees.tree import NUMERIC, TEXT, to_texts

_UNIT_WORDS = {"millis": "ms", "milliseconds": "ms", "micros": "us", "microseconds": "us", "tms": "ms"}
_MAX_CHECKED_TIMES = 5000  # Enough for a typical step, and little to read from a file on disk.


def _is_unused(values: Any) -> np.ndarray:
    """Test which values are 0 or NaN, the two with which arrays are preallocated."""
    return np.nan_to_num(np.asarray(values)) == 0


def _count_used(values: np.ndarray) -> int:
    """Count a vector's values up to the last that is neither 0 nor NaN."""
    used = np.flatnonzero(~_is_unused(values))
    return int(used[-1]) + 1 if used.size else 0


def is_time_vector(search: TreeSearch, path: str) -> bool:
    """Return whether an array is a vector that rises like a clock, apart from any unused rows at its end.

    Steps of 1 are sample numbers, unless the vector is named as a time.
    """
    if search.tree[path].ndim != 1:
        return False
    if path not in search.known_time_vectors:
        values = search.load(path)
        used = values[: _count_used(values)]
        channel_type = classify_channel(used)
        counts_time = channel_type is ChannelType.COUNTER and name_matches(path, QUALIFIED_TIME)
        search.known_time_vectors[path] = channel_type is ChannelType.CLOCK or bool(
            counts_time and (used[1:] >= used[:-1]).all()
        )
    return search.known_time_vectors[path]


def find_time_unit(search: TreeSearch, path: str) -> str:
    """Return the time unit in a variable's name, as in time_ms, or in its `units` variable, or else ""."""
    words = [_UNIT_WORDS.get(word, word) for word in split_words(name_of(path))]
    for unit_path in f"{path}_unit", f"{path}_units", f"{path}.unit", f"{path}.units":
        if unit_path in search.tree and search.fits(unit_path, {1}, TEXT):
            words += to_texts(search.load(unit_path))
    return next((word for word in reversed(words) if word in SECONDS_PER_UNIT), "")


def find_chosen_time_path(search: TreeSearch, path: str, length: int) -> str | None:
    """Return the vector that `time_column` names for the signal at `path`, or None if it names none."""
    key = search.request.time_column
    if not isinstance(key, str) or key == NO_COLUMN:
        return None
    chosen = to_path(key)
    named = [other for other in search.numeric_paths if chosen in (other, name_of(other))]
    fitting = [other for other in named if search.tree[other].shape == (length,)]
    if named and not fitting:
        raise search.request.error(
            f"time_column names {named[0]}, which is {search.tree[named[0]].shape}, "
            f"but {path} has {length} samples"
        )
    return next(search.nearest_first(path, fitting), fitting[0]) if fitting else None


def find_named_time_path(search: TreeSearch, path: str, length: int) -> str | None:
    """Find a vector with a time's name and a value for each sample of a signal, without reading it."""
    named = search.find_paths(f"{TIME}|{QUALIFIED_TIME}")
    vectors = [
        other for other in named if search.tree[other].ndim == 1 and search.fits(other, {length}, NUMERIC)
    ]
    return next(search.nearest_first(path, vectors), None)


def read_time_steps(search: TreeSearch, time_path: str) -> np.ndarray:
    """Return the steps at the start of a time vector, or none if it does not rise like a clock."""
    array = search.tree[time_path]
    if isinstance(array, DiskArray) and array.store.needs_full_read:
        array = search.load(time_path)
    times = np.asarray(array[:_MAX_CHECKED_TIMES], float)
    times = times[: _count_used(times)]
    is_clock = classify_channel(times) in (ChannelType.CLOCK, ChannelType.COUNTER)
    return np.diff(times) if is_clock else np.empty(0)


def find_time_path(search: TreeSearch, path: str, length: int, signal_paths: Sequence[str]) -> str | None:
    """Find the vector with the time of each sample: by its name, or else by its length and its values.

    Args:
        search: The file's tree.
        path: The signal's path.
        length: The signal's number of samples.
        signal_paths: The arrays that are read as channels.

    Returns:
        The vector's path, or None if there is none, or if `time_column` names something else.
    """
    if search.request.time_column is not None:
        return find_chosen_time_path(search, path, length)
    if (named := search.find_nearest_path(path, TIME, {length}, NUMERIC)) is not None:
        return named
    vectors = [
        other
        for other in search.numeric_paths
        if search.tree[other].shape == (length,) and other not in signal_paths
    ]
    vectors.sort(key=lambda other: not name_matches(other, QUALIFIED_TIME))
    return next(
        (other for other in search.nearest_first(path, vectors) if is_time_vector(search, other)), None
    )


def to_timing(search: TreeSearch, time_path: str, n_rows: int) -> Timing:
    """Report the first `n_rows` values of a time vector."""
    return Timing(
        search.load(time_path).ravel()[:n_rows].astype(float),
        find_time_unit(search, time_path),
        is_named_time=name_matches(time_path, f"{TIME}|{QUALIFIED_TIME}"),
        name=f"the variable {time_path}",
    )


def time_by_chosen_channel(request: Request, channels: Sequence[Channel]) -> Sequence[Channel]:
    """Make the channel that `time_column` names or indexes, if any, the times of the others."""
    by_key = {str(k): channel for k, channel in enumerate(channels)} | {c.name: c for c in channels}
    if request.time_column in (None, NO_COLUMN) or (clock := by_key.get(str(request.time_column))) is None:
        return channels
    timing = Timing(np.asarray(clock.values, float), clock.unit, is_named_time=True, name=clock.name)
    return [
        channel._replace(timing=timing) if len(channel.values) == len(clock.values) else channel
        for channel in channels
        if channel is not clock
    ]


def count_recorded_rows(search: TreeSearch, signal_paths: Sequence[str], rows: Sequence[Any]) -> int:
    """Count a signal's samples without the preallocated ones at its end, and warn if it has any.

    A signal may truly end in zeros, so only samples whose time is also 0 or NaN count as unused.

    Args:
        search: The file's tree.
        signal_paths: The arrays that hold the channels.
        rows: The channels, each (time,).

    Returns:
        The number of samples that were recorded.
    """
    length = len(rows[0])
    if not all(len(row) == length and _is_unused(row[-1]) for row in rows):
        return length
    if (time_path := find_time_path(search, signal_paths[0], length, signal_paths)) is None:
        return length
    times = search.load(time_path).ravel()
    n_used = _count_used(times)
    # Times that lead up to a trigger end at 0 too, but from below.
    has_unused_times = 1 < n_used < length and times[n_used - 1] > 0
    if not has_unused_times or not all(_is_unused(row[n_used:]).all() for row in rows):
        return length
    search.request.warn(
        f"its last {length - n_used} of {length} rows are unused, with neither a time in {time_path} nor a "
        "sample, and are left out; to keep them, give fs and time_column='none'"
    )
    return n_used
