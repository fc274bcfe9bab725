"""Screening a file's channels, to separate signals from clocks, counters, labels and status channels.

Channels are classified by their values, so the result is the same for every format, orientation and name.
Names matter only where the values are ambiguous: a dead electrode is as constant as a device ID, and a force
may vary as slowly as a battery level.
"""

import re
from collections.abc import Collection, Sequence
from enum import Enum

import numpy as np

from emgtorch.data.disk_arrays import DiskArray
from emgtorch.data.recording import Recording

_MIN_SAMPLES = 10  # A shorter channel is assumed to be a signal.
_PREVIEW_SAMPLES = 200  # The quick checks read only this many leading samples.
_MIN_OSCILLATION_FRACTION = 0.2  # A signal rises at over this fraction of its steps, and falls at as many.

# Counters and clocks.
_MIN_CLOCK_SAMPLES = 30  # The samples needed to recognise one that wraps, skips or comes in bursts.
_MIN_COUNTER_PERIOD = 16  # A counter has at least four bits.
_MIN_COUNTER_STEP_FRACTION = 0.8  # A wrapping counter makes its typical step more often than this.
_MAX_BACKWARD_FRACTION = 0.01  # A clock steps backward no more often than this.
_MIN_UNIX_TIME = 1e9  # Rising values above this are Unix timestamps.
_CLOCK_JITTER = 2  # A regular step is within this factor of the median step, as arrival times are too.
_MIN_REGULAR_FRACTION = 0.9  # An even clock makes regular steps more often than this.
_MAX_LINE_DEVIATION = 0.1  # A bursty clock stays within this fraction of its range from a straight line.
_MIN_CLOCK_BURSTS = 20

# Labels and status channels, which are piecewise constant.
_MIN_RUN_LENGTH = 10  # Their median run of equal values has at least this many samples.
_MAX_CLASSES = 64
_MAX_STATUS_LEVELS = 8
_MAX_BATTERY_RANGE = 0.1  # A battery level varies by less than this fraction of its minimum.
_MAX_ANGLE_STEP = 2  # A quantised angle changes by no more than this between runs.

# Slow or constant channels that are still signals.
_SENSOR_NAME = re.compile(r"e[mxe]g|force|torque|moment|angle|glove|acc|gyr|mag", re.I)
_OFFSET_TOLERANCE = 0.1  # A dead sensor's value is within this fraction of the other channels' median.
_EPS = 1e-30

# Tables with a window in each row.
WINDOW_ROW_WIDTH = 32
"""A wider row that ends in a label may hold a window, rather than one sample of each channel."""
_MAX_WINDOW_ROW_WIDTH = 4096
_MIN_WINDOW_ROWS = 8
_MAX_INSPECTED_ROWS = 10_000


class ChannelType(Enum):
    """The type of data in a channel. The values are phrases for messages."""

    SIGNAL = "a signal"
    CLOCK = "a clock"
    COUNTER = "a counter"
    LABELS = "labels"
    STATUS = "a slow status"
    CONSTANT = "a constant"


def _is_oscillating(x: np.ndarray) -> np.ndarray:
    """Test which rows often rise and often fall, as only signals do: (..., time) -> (...).

    This quick test accepts most channels, which then need no further checks.
    """
    steps = np.diff(x)
    n_rises = (steps > 0).sum(-1)
    n_falls = (steps < 0).sum(-1)
    return np.minimum(n_rises, n_falls) > _MIN_OSCILLATION_FRACTION * steps.shape[-1] + 1


def _is_counter(x: np.ndarray, steps: np.ndarray) -> bool:
    """Return whether values `x`, with first differences `steps`, form a counter, which may wrap or skip."""
    if (steps == 1).all():
        return True
    step = np.median(steps)
    wraps_or_skips = (
        len(x) >= _MIN_CLOCK_SAMPLES
        and step in (1, 2)
        and np.mean(steps == step) > _MIN_COUNTER_STEP_FRACTION
    )
    return bool(wraps_or_skips and np.ptp(x) >= _MIN_COUNTER_PERIOD - 1 and (steps < 0).any())


def _is_clock(x: np.ndarray, steps: np.ndarray) -> bool:
    """Return whether values `x` rise in even steps, or in bursts along a straight line."""
    if x[-1] <= x[0] or np.mean(steps < 0) > _MAX_BACKWARD_FRACTION:
        return False
    if x[0] > _MIN_UNIX_TIME:
        return True
    median_step = np.median(steps)
    is_regular = (steps > median_step / _CLOCK_JITTER) & (steps < median_step * _CLOCK_JITTER)
    if median_step > 0 and np.mean(is_regular) > _MIN_REGULAR_FRACTION:
        return True
    is_straight = np.abs(x - np.linspace(x[0], x[-1], len(x))).max() < _MAX_LINE_DEVIATION * (x[-1] - x[0])
    return bool(len(x) >= _MIN_CLOCK_SAMPLES and is_straight and np.count_nonzero(steps) > _MIN_CLOCK_BURSTS)


def _classify_by_runs(x: np.ndarray, steps: np.ndarray) -> ChannelType:
    """Classify a channel as labels, status or signal, from its runs of equal values."""
    starts = np.append(0, np.flatnonzero(steps) + 1)
    run_values = x[starts]
    changes = steps[starts[1:] - 1]
    if np.median(np.diff(starts, append=len(x))) < _MIN_RUN_LENGTH:
        return ChannelType.SIGNAL
    n_levels = len(np.unique(run_values))
    is_battery = (
        (changes < 0).mean() > 0.5
        and np.ptp(run_values) < _MAX_BATTERY_RANGE * run_values.min()
        and run_values[-1] < run_values[0]
    )
    if is_battery and run_values.min() > _MAX_CLASSES:
        return ChannelType.STATUS
    # Unlike labels, an angle in integer degrees passes through every level on its way, and returns.
    is_angle = (
        n_levels > _MAX_STATUS_LEVELS
        and (np.abs(changes) <= _MAX_ANGLE_STEP).all()
        and (changes < 0).sum() > _MAX_STATUS_LEVELS / 2
    )
    if (run_values == run_values.round()).all() and n_levels <= _MAX_CLASSES and not is_angle:
        return ChannelType.LABELS
    return ChannelType.STATUS if n_levels <= _MAX_STATUS_LEVELS else ChannelType.SIGNAL


def classify_channel(values: np.ndarray | DiskArray) -> ChannelType:
    """Classify one channel (time,) by its values alone. Missing values are ignored."""
    if _is_oscillating(np.asarray(values[:_PREVIEW_SAMPLES])):
        return ChannelType.SIGNAL
    x = np.asarray(values, float)
    x = x[np.isfinite(x)]
    if len(x) < _MIN_SAMPLES:
        return ChannelType.SIGNAL
    steps = np.diff(x)
    if not steps.any():
        return ChannelType.CONSTANT
    if _is_counter(x, steps):
        return ChannelType.COUNTER
    if _is_clock(x, steps):
        return ChannelType.CLOCK
    only_counts_up = (steps >= 0).all() and (x == x.round()).all() and np.count_nonzero(steps) > _MAX_CLASSES
    return ChannelType.COUNTER if only_counts_up else _classify_by_runs(x, steps)


def may_be_clock(values: np.ndarray | DiskArray) -> bool:
    """Return whether a table's first column (time,) is a clock, or counts up as one in milliseconds would."""
    channel_type = classify_channel(values)
    if channel_type is ChannelType.COUNTER:
        return bool((np.diff(np.asarray(values)) >= 0).all())
    return channel_type is ChannelType.CLOCK


def has_row_labels(array: np.ndarray | DiskArray) -> bool:
    """Return whether a table (rows, columns) holds a window in each row, with its label at the end.

    The last column must hold integers, with no long runs and far fewer distinct values than the others.
    """
    if array.ndim != 2 or len(array) < _MIN_WINDOW_ROWS:
        return False
    if not WINDOW_ROW_WIDTH < array.shape[1] <= _MAX_WINDOW_ROW_WIDTH:
        return False
    array = np.asarray(array[:_MAX_INSPECTED_ROWS])
    last_column_values = np.unique(array[:, -1])
    if len(last_column_values) < 2 or (last_column_values != last_column_values.round()).any():
        return False
    median_n_unique = np.median([len(np.unique(column)) for column in array.T[:WINDOW_ROW_WIDTH]])
    has_few_values = len(last_column_values) < median_n_unique / 2
    return bool(has_few_values and classify_channel(array[:, -1]) is not ChannelType.LABELS)


def _name_stem(name: str) -> str:
    """Return only the letters of a channel name, in lower case."""
    return re.sub(r"[\W\d_]+", "", name).lower()


def _is_dead_sensor(recording: Recording, row: int, signal_rows: Sequence[int]) -> bool:
    """Return whether a constant channel is a dead sensor among the signal channels, rather than metadata.

    The evidence is its unit, name, value and position. An unnamed metadata column lies at either end.
    """
    name, unit = recording.channels[row], recording.units[row]
    if unit and (recording.signal[row, 0] == 0 or unit in (recording.units[k] for k in signal_rows)):
        return True
    value = float(recording.signal[row].nanmedian())
    signal_samples = recording.signal[list(signal_rows), :_PREVIEW_SAMPLES]
    is_at_an_end = not signal_rows[0] < row < signal_rows[-1]
    if _name_stem(name) not in {_name_stem(recording.channels[k]) for k in signal_rows}:
        return value == 0 and not is_at_an_end
    has_typical_offset = (
        value == 0 or abs(value / float(signal_samples.nanmedian() + _EPS) - 1) < _OFFSET_TOLERANCE
    )
    return has_typical_offset or not (is_at_an_end and _name_stem(name) in ("ch", ""))


def classify_channels(recording: Recording, forced: Collection[str] = ()) -> list[ChannelType]:
    """Classify each channel of a recording.

    Args:
        recording: The recording.
        forced: The names of channels that count as signals, whatever their values.

    Returns:
        Each channel's type. If none would be a signal, all are.
    """
    signal = recording.signal.detach()
    is_oscillating = _is_oscillating(signal[:, :_PREVIEW_SAMPLES].cpu().double().numpy())
    types = [
        ChannelType.SIGNAL
        if is_oscillating[row] or name in forced
        else classify_channel(signal[row].cpu().double().numpy())
        for row, name in enumerate(recording.channels)
    ]
    signal_rows = [row for row, channel_type in enumerate(types) if channel_type is ChannelType.SIGNAL]
    if not signal_rows:
        return [ChannelType.SIGNAL] * len(types)
    for row, (name, channel_type) in enumerate(zip(recording.channels, types, strict=True)):
        is_slow = channel_type in (ChannelType.LABELS, ChannelType.STATUS, ChannelType.CONSTANT)
        if (is_slow and _SENSOR_NAME.search(name)) or (
            channel_type is ChannelType.CONSTANT and _is_dead_sensor(recording, row, signal_rows)
        ):
            types[row] = ChannelType.SIGNAL
    return types
