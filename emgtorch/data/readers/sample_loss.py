"""Detection of lost samples from timestamps and sample counters.

Timestamps come in two kinds. A *sample clock* advances by a uniform step, so a longer step (a *jump*) means
lost samples. *Arrival times* are taken when packets reach the computer, or are coarsely rounded. They come in
bursts, so a jump means a loss only if the timestamps keep lagging afterwards.
"""

from collections.abc import Callable

import numpy as np

from emgtorch.data.readers.base import Request

SUBSAMPLE_SIZE = 5000  # Statistics of long files use at most about this many rows.
MAX_GAP_GROWTH = 10  # Filling the gaps may lengthen a file by at most this factor.

# Sample counters.
_MIN_COUNTER_STEPS = 8  # A counter needs more steps than this, most of which must be equal.
_MIN_COUNTER_REGULARITY = 0.8
_COUNTER_PERIODS = 2**8, 2**16  # A counter with such a range wraps, even where a loss hides the wrap.
_MIN_CONFIRMED_FRACTION = 0.5  # The timestamps must show this much of a loss that a counter reports.

# Sample clocks.
MIN_JUMP_STEPS = 1.75  # A step this many times the uniform one has lost a sample.
_MAX_CATCH_UP_STEP = 0.5  # A step below this fraction of the uniform one compensates for a late sample.

# Arrival times.
ARRIVAL_JITTER_S = 0.1  # Shorter losses cannot be told from jitter.
MAX_PACKET_JUMP_S = 0.25  # Arrival times may jump this far with nothing lost.
_LAG_WINDOW_S = 5.0  # The lag is compared over this time on each side of a jump.
_MIN_BURST_STEPS = 4  # A step this many times the median one separates two bursts.
_MAX_BURST_INTERVALS = 2.5  # A jump must exceed this many of the usual waits for a row or a burst.
_MAX_INTERVAL_RATIO = 2  # Two intervals between bursts agree if they are within this factor.

# Telling bursts from pauses. The rows of a burst follow each other faster than the device samples them.
MAX_BURST_STEP_PERIODS = 0.5  # The longest mean step within a burst, if the sampling period is known.
_MAX_BURST_STEP_S = 0.004  # The same otherwise: a computer takes less time to handle a row.
_MIN_SAMPLING_STEP_S = 0.0004  # Shorter steps are not taken as a device's own.
MAX_BURST_INTERVAL_S = 2.0  # Longer jumps suggest pauses.
_MIN_IRREGULAR_BURSTS = 10  # Fewer jumps also do, unless they divide the rows evenly.
_MAX_BURST_SIZE_RATIO = 1.25  # The rows are divided evenly if no part exceeds the median by this factor.


def unwrap_counter(counter: np.ndarray) -> np.ndarray | None:
    """Convert a sample counter, which may wrap around or restart, to sample indices.

    Args:
        counter: The counter's value in each row (rows,).

    Returns:
        The sample index of each row (rows,), from 0. None if the column does not behave like a counter.
    """
    steps = np.diff(counter)
    step = float(np.median(steps[:SUBSAMPLE_SIZE])) if len(steps) > _MIN_COUNTER_STEPS else 0.0
    if not step >= 1 or not np.isfinite(steps).all() or np.mean(steps == step) < _MIN_COUNTER_REGULARITY:
        return None
    period = np.ptp(counter) + step
    wrapped = steps[steps < 0] + period
    wraps = period in _COUNTER_PERIODS or (wrapped.size and np.median(wrapped) == step)
    steps[steps < 0] = wrapped if wraps else step
    indices = np.append(0, np.cumsum(np.round(steps / step).clip(1))).astype(int)
    return indices if indices[-1] < MAX_GAP_GROWTH * len(counter) else None


def count_lost_by_sample_clock(steps: np.ndarray, uniform_step: float, period: float | None) -> np.ndarray:
    """Count lost samples from the steps of a sample clock.

    Jumps are delays, and not losses, if short steps compensate for them or if the number of rows matches the
    duration.

    Args:
        steps: The differences between consecutive timestamps (rows - 1,).
        uniform_step: The clock's regular step.
        period: The known sampling period in the unit of `steps`, if there is one.

    Returns:
        The number of samples lost after each row (rows - 1,).
    """
    jumps = steps > MIN_JUMP_STEPS * uniform_step
    time_regained = (steps < _MAX_CATCH_UP_STEP * uniform_step).sum() * uniform_step
    catches_up = time_regained > (steps[jumps] - uniform_step).sum() / 2
    lost = np.where(jumps & ~catches_up, np.round(steps / steps[~jumps].mean()) - 1, 0)
    matches_duration = period is not None and abs(steps.sum() / period - len(steps)) < lost.sum() / 2
    return lost * (not matches_duration)


def _typical_burst_interval(intervals: np.ndarray) -> float:
    """Return the median interval between bursts, or 0 if there are too few. Two suffice if they agree."""
    are_two_similar = len(intervals) == 2 and intervals.max() < _MAX_INTERVAL_RATIO * intervals.min()
    return float(np.median(intervals)) if len(intervals) > 2 or are_two_similar else 0.0


def _are_bursts(steps: np.ndarray, is_long: np.ndarray, fs: float | None) -> bool:
    """Return whether the long steps among `steps` in seconds are waits for a burst, and not pauses."""
    short_step = steps[~is_long].mean()
    if fs:
        return bool(short_step < MAX_BURST_STEP_PERIODS / fs)
    if not _MIN_SAMPLING_STEP_S < short_step < _MAX_BURST_STEP_S:
        return bool(short_step < _MAX_BURST_STEP_S)
    sizes = np.diff(np.flatnonzero(is_long), prepend=-1, append=len(steps))
    are_frequent = is_long.sum() >= _MIN_IRREGULAR_BURSTS and np.median(steps[is_long]) < MAX_BURST_INTERVAL_S
    return bool(are_frequent or sizes.max() < _MAX_BURST_SIZE_RATIO * np.median(sizes[1:-1]))


def _find_usual_wait(steps: np.ndarray, fs: float | None) -> float:
    """Return the usual wait for the next burst or else the next row, from the steps in seconds."""
    median_step = max(float(np.median(steps)), 0)
    is_long = steps > _MIN_BURST_STEPS * median_step
    interval = _typical_burst_interval(steps[is_long])
    is_recurring = interval * is_long.sum() > max(steps.sum() - steps.max(), 0) / 2
    return interval if is_recurring and _are_bursts(steps, is_long, fs) else median_step


def count_lost_by_arrival(
    seconds: np.ndarray, fs: float | None, min_jump_s: float = MAX_PACKET_JUMP_S
) -> np.ndarray:
    """Count lost samples from arrival times.

    A jump is a loss only if it is longer than the usual interval between bursts, and the timestamps keep
    lagging behind the sample count afterwards.

    Args:
        seconds: The arrival time of each row (rows,) in seconds.
        fs: The sampling rate in Hz, or None to estimate it from the steps between jumps.
        min_jump_s: The step in seconds above which a loss is considered.

    Returns:
        The number of samples lost after each row (rows - 1,).
    """
    steps = np.diff(seconds)
    lost = np.zeros(len(steps))
    jumps = steps > max(min_jump_s, _MAX_BURST_INTERVALS * _find_usual_wait(steps, fs))
    if not jumps.any() or not steps[~jumps].sum() > 0:
        return lost
    fs = fs or 1 / steps[~jumps].mean()
    lag = seconds - np.arange(len(seconds)) / fs
    window = max(2, round(_LAG_WINDOW_S * fs))
    edges = [0, *(np.flatnonzero(jumps) + 1).tolist(), len(seconds)]
    for start, row, stop in zip(edges, edges[1:], edges[2:], strict=False):
        lag_before = lag[max(start, row - window) : row]
        lag_after = lag[row : min(stop, row + window)]
        lasting_lag = min(
            lag_after.min() - lag_before.min(), lag_after.max() - lag_before.max(), steps[row - 1]
        )
        lost[row - 1] = round(lasting_lag * fs) if lasting_lag > min_jump_s / 2 else 0
    return lost


def gaps_to_indices(
    request: Request, lost: np.ndarray, evidence: str, locate: Callable[[int], str]
) -> np.ndarray | None:
    """Convert counts of lost samples to sample indices, and warn about the loss.

    Args:
        request: The request for the file.
        lost: The number of samples lost after each row (rows - 1,).
        evidence: What showed the loss, for the warning: "time" or "sample counter".
        locate: Names a row by its index, such as "line 12".

    Returns:
        The sample index of each row (rows,), or None if nothing was lost.
    """
    if not lost.any():
        return None
    place = locate(int(np.flatnonzero(lost)[0]) + 1)
    if lost.sum() > MAX_GAP_GROWTH * (len(lost) + 1):
        raise request.error(f"the time jumps at {place} by far more than the file holds; split the file")
    pauses = f", in {n_gaps} pauses," if (n_gaps := np.count_nonzero(lost)) > 1 else ""
    request.warn(
        f"the {evidence} jumps at {place}; {int(lost.sum())} lost samples in all{pauses} are read as NaN"
    )
    return np.append(0, np.cumsum(lost + 1)).astype(int)


def _confirm_losses(lost: np.ndarray, seconds: np.ndarray, fs: float, is_sample_clock: bool) -> np.ndarray:
    """Discard the losses that a counter reports where the timestamps show no missing time.

    Arrival times cannot contradict a loss that is shorter than their jitter.

    Args:
        lost: The number of samples lost after each row (rows - 1,), according to the counter.
        seconds: The time of each row (rows,) in seconds.
        fs: The sampling rate in Hz.
        is_sample_clock: Whether the times are a sample clock, as opposed to arrival times.

    Returns:
        A copy of `lost` with the contradicted losses set to 0.
    """
    lost = lost.copy()
    rows_per_second = max(2, round(fs))
    for row in (np.flatnonzero(lost / fs > (0 if is_sample_clock else ARRIVAL_JITTER_S)) + 1).tolist():
        radius = 1 if is_sample_clock else rows_per_second
        rows = np.arange(max(0, row - radius), min(len(seconds), row + radius))
        lag = seconds[rows] - rows / fs
        if lag[rows >= row].min() - lag[rows < row].min() < _MIN_CONFIRMED_FRACTION * lost[row - 1] / fs:
            lost[row - 1] = 0
    return lost


def indices_from_counter(
    request: Request,
    counter_indices: np.ndarray,
    clock: tuple[np.ndarray, float, bool] | None,
    locate: Callable[[int], str],
) -> np.ndarray | None:
    """Derive sample indices from a counter, checked against the timestamps if there are any.

    Args:
        request: The request for the file.
        counter_indices: The sample index of each row (rows,) according to the counter.
        clock: The arguments `seconds`, `fs` and `is_sample_clock` of `_confirm_losses`, or None.
        locate: Names a row by its index, such as "line 12".

    Returns:
        The sample index of each row (rows,), or None if nothing was lost.
    """
    skipped = np.diff(counter_indices) - 1
    lost = skipped if clock is None else _confirm_losses(skipped, *clock)
    if (restarts := np.flatnonzero(lost != skipped)).size:
        place = locate(int(restarts[0]) + 1)
        request.warn(f"the sample counter restarts or jumps at {place}, but the clock shows no loss")
    return gaps_to_indices(request, lost, "sample counter", locate)
