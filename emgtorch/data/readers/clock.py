"""Inference of a file's sampling rate and gaps from its timestamps and sample counter.

Timestamps are classified as a *sample clock*, which advances by a uniform step, or as *arrival times*, which
come in bursts or are coarsely rounded. A *jump* is a step that is much longer than usual. After the lost
samples are found, the sampling rate is fitted to the timestamps and checked against them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Timing
from emgtorch.data.readers.sample_loss import (
    ARRIVAL_JITTER_S,
    MAX_BURST_INTERVAL_S,
    MAX_BURST_STEP_PERIODS,
    MAX_GAP_GROWTH,
    MAX_PACKET_JUMP_S,
    MIN_JUMP_STEPS,
    SUBSAMPLE_SIZE,
    count_lost_by_arrival,
    count_lost_by_sample_clock,
    gaps_to_indices,
    indices_from_counter,
)
from emgtorch.data.readers.timing import infer_time_scale, is_usual_step

# Recognising a sample clock. A step is uniform if it is within a relative tolerance of the median step.
_UNIFORM_STEP_TOLERANCE = 0.25
_MIN_UNIFORM_FRACTION = 0.9
_MIN_UNIFORM_FRACTION_INTEGER = 0.7  # For integer timestamps with a median step of 1.
# Integer timestamps are rounded, and not lossy, if they skip a value this often and at regular intervals.
_MIN_ROUNDING_SKIPS = 5
_MIN_ROUNDING_FRACTION = 0.1

# Irregularities.
_MAX_DUPLICATE_FRACTION = 0.01  # More frequent duplicate timestamps are due to coarse rounding.
_MIN_PAUSE_S = 1  # A longer jump in the timestamps is reported even if the counter shows no loss.
_MIN_RESTART_S = 5.0  # A larger step backwards means that the clock restarted.

# Fitting the sampling rate.
_LONG_BURST_STEPS = 10  # A step this many times the typical one starts a long burst, or ends a pause.
_MAX_STEP_REDUCTION = 3  # Discounting pauses may reduce the mean step by at most this factor.
_MIN_RATE_UNCERTAINTY = 1e-9  # Relative to the sampling rate.
_MAX_RATE_DIGITS = 11
# The tolerances on the fit's timing error, as fractions of the file's duration.
_MAX_JITTER_FRACTION = 0.03
_MAX_DRIFT_FRACTION = 0.005


class FileClock(NamedTuple):
    """The sampling rate and the gaps that were inferred from a table's timing."""

    fs: float | None
    """The sampling rate in Hz, or None if the timestamps do not determine it."""
    sample_indices: np.ndarray | None
    """The sample index of each row (rows,), or None if no samples were lost."""
    is_approximate: bool = False
    """Whether the sampling rate was estimated from arrival times."""

    def insert_gaps(self, values: np.ndarray, fill_value: Any) -> np.ndarray:
        """Expand a column to one value per sample, including the lost samples.

        Args:
            values: One value per row (rows,).
            fill_value: The value for lost samples. None repeats the last value before each gap.

        Returns:
            The expanded column (time,).
        """
        if self.sample_indices is None:
            return values
        indices = self.sample_indices[: len(values)]
        values = values[: len(self.sample_indices)]
        if fill_value is None:
            return values.repeat(np.diff(indices, append=indices[-1] + 1))
        result = np.full(indices[-1] + 1, fill_value, values.dtype)
        result[indices] = values
        return result


def _fill_missing_times(request: Request, timestamps: np.ndarray, locate: Callable[[int], str]) -> np.ndarray:
    """Estimate the missing timestamps (rows,), with a warning.

    A row follows the last timed one at the regular step, so that a pause after it stays one gap. It comes
    earlier if the next timestamp requires that.

    Raises:
        EmgtorchError: If fewer than two rows have a time.
    """
    is_timed = np.isfinite(timestamps)
    if is_timed.all():
        return timestamps
    timed = np.flatnonzero(is_timed)
    missing = np.flatnonzero(~is_timed)
    n_more = len(missing) - 1
    problem = f"{locate(int(missing[0]))} " + (f"and {n_more} more have" if n_more else "has")
    if len(timed) < 2:
        raise request.error(f"{problem} no time; give fs and time_column='none'")
    request.warn(f"{problem} no time; such a row is kept, and timed by its neighbours")
    steps = np.diff(timestamps[timed]) / np.diff(timed)
    regular_step = steps[np.abs(steps) <= MIN_JUMP_STEPS * np.median(np.abs(steps))].mean()
    anchors = timed[(np.searchsorted(timed, missing) - 1).clip(0)]
    continued = timestamps[anchors] + (missing - anchors) * regular_step
    filled = timestamps.copy()
    filled[missing] = np.minimum(continued, np.interp(missing, timed, timestamps[timed], np.inf, np.inf))
    return filled


def _are_rounding_skips(skips: np.ndarray) -> bool:
    """Return whether the rows marked in `skips` are evenly spaced, as when timestamps are rounded."""
    rows = np.flatnonzero(skips)
    return len(rows) >= _MIN_ROUNDING_SKIPS and bool(np.ptp(np.diff(rows)) <= 1)


def _find_uniform_step(steps: np.ndarray, max_burst_interval: float = math.inf) -> float | None:
    """Find the step of a sample clock.

    Args:
        steps: The differences between consecutive timestamps (rows - 1,).
        max_burst_interval: The length from which recurring jumps count as pauses, in the unit of `steps`.

    Returns:
        The step, or None for arrival times: those with irregular or rounded steps, or with most of their
        duration in recurring jumps.
    """
    subsample = (
        steps if len(steps) < SUBSAMPLE_SIZE else np.random.default_rng(0).choice(steps, SUBSAMPLE_SIZE)
    )
    median_step = float(np.median(subsample))
    is_uniform = np.abs(subsample - median_step) < _UNIFORM_STEP_TOLERANCE * median_step
    is_integer_clock = (
        median_step == 1
        and is_uniform.mean() > _MIN_UNIFORM_FRACTION_INTEGER
        and bool(((subsample >= 1) & (subsample % 1 == 0)).all())
    )
    if not (median_step > 0 and (is_uniform.mean() > _MIN_UNIFORM_FRACTION or is_integer_clock)):
        return None
    jumps = steps > MIN_JUMP_STEPS * median_step
    median_jump = np.median(steps[jumps]) if jumps.sum() >= 2 else 0
    comes_in_bursts = (
        median_jump * jumps.sum() > median_step * len(steps) and median_jump < max_burst_interval
    )
    is_rounded = (
        is_integer_clock
        and steps.max() == 2
        and jumps.mean() > _MIN_ROUNDING_FRACTION
        and _are_rounding_skips(jumps)
    )
    return None if comes_in_bursts or is_rounded else median_step


def _robust_mean_step(timestamps: np.ndarray) -> float:
    """Estimate the mean step between timestamps, giving little weight to long pauses."""
    steps = np.diff(timestamps)
    forward = steps[steps > 0]
    clipped = (
        steps.clip(0, _LONG_BURST_STEPS * np.median(forward)).mean() if forward.size else np.abs(steps).mean()
    )
    mean_step = float(np.ptp(timestamps)) / len(steps)
    step = max(float(clipped), mean_step / _MAX_STEP_REDUCTION)
    # Pauses that are longer than the recording can push this step into the range of another unit.
    may_be_paused = mean_step < (1 + MAX_GAP_GROWTH) * clipped
    return float(clipped) if may_be_paused and is_usual_step(clipped) and not is_usual_step(step) else step


def _find_stalled_row(steps: np.ndarray, uniform_step: float | None, scale: float | None) -> int | None:
    """Return the first row at which the time goes backwards or a sample clock repeats a value, or None."""
    # Arrival times may be out of order by up to one packet. `scale` is their unit in seconds.
    backward = steps < (0 if uniform_step or scale is None else -MAX_PACKET_JUMP_S / scale)
    duplicated = (steps == 0) & bool(uniform_step) & (np.mean(steps == 0) < _MAX_DUPLICATE_FRACTION)
    stalled = np.flatnonzero(backward | duplicated)
    return int(stalled[0]) + 1 if stalled.size else None


def _round_within(value: float, tolerance: float) -> float:
    """Return the roundest number within `tolerance` of `value`: one with few digits, or a power of two."""
    candidates = [float(f"{value:.{digits}g}") for digits in range(1, _MAX_RATE_DIGITS + 1)]
    # A power of two such as 2048 ranks after the numbers with two digits.
    candidates.insert(2, 2.0 ** round(math.log2(value)))
    return next((candidate for candidate in candidates if abs(candidate - value) <= tolerance), value)


def _fit_sampling_rate(seconds: np.ndarray, sample_indices: np.ndarray, is_approximate: bool) -> float:
    """Fit the sampling rate by least squares, and round it within its uncertainty.

    Of long bursts only the first rows are used, as the other rows add no timing information.

    Args:
        seconds: The time of each row (rows,) in seconds.
        sample_indices: The sample index of each row (rows,).
        is_approximate: Whether the times are arrival times.

    Returns:
        The sampling rate in Hz.
    """
    rows = np.unique(np.linspace(0, len(seconds) - 1, SUBSAMPLE_SIZE).astype(int))
    burst_starts = (
        np.flatnonzero(np.diff(seconds) > _LONG_BURST_STEPS * (seconds[-1] - seconds[0]) / len(seconds)) + 1
    )
    has_long_bursts = (
        is_approximate
        and len(burst_starts) >= 2
        and np.diff(seconds)[burst_starts - 1].sum() > (seconds[-1] - seconds[0]) / 2
    )
    rows = burst_starts if has_long_bursts else rows
    centred = sample_indices[rows] - sample_indices[rows].mean()
    elapsed = seconds[rows] - seconds[rows[0]]
    period = float(centred @ elapsed / (centred @ centred))
    jitter = max(float(np.ptp(elapsed - period * centred)), period / 2 if has_long_bursts else 0)
    relative_uncertainty = max(jitter / (period * np.ptp(sample_indices[rows])), _MIN_RATE_UNCERTAINTY)
    return _round_within(1 / period, relative_uncertainty / period)


def _check_constant_rate(
    request: Request, seconds: np.ndarray, sample_indices: np.ndarray, locate: Callable[[int], str]
) -> None:
    """Warn unless a constant sampling rate, with the detected gaps, puts every sample near its timestamp.

    The tolerance is the longest step between consecutive samples, or a small amount of jitter and drift.
    """
    duration = seconds[-1] - seconds[0]
    rows = slice(None, None, 1 + len(seconds) // SUBSAMPLE_SIZE)
    lag = seconds[rows] - sample_indices[rows] * duration / sample_indices[-1]
    error = np.ptp(lag) / 2
    if error <= max(min(ARRIVAL_JITTER_S, _MAX_JITTER_FRACTION * duration), _MAX_DRIFT_FRACTION * duration):
        return
    if error > np.diff(seconds)[np.diff(sample_indices) == 1].max(initial=0):
        place = locate(int(np.abs(lag - lag[0]).argmax()) * rows.step)
        request.warn(
            f"no constant sampling rate fits its times, and the samples near {place} are off by "
            f"{2 * error:.2g} s; if the sampling rate changes there, split the file, and if only the times "
            "are wrong, give fs and time_column='none'"
        )


def infer_clock(request: Request, timing: Timing) -> FileClock:
    """Infer the sampling rate and the lost samples from a table's timestamps and sample counter.

    If the table has both, they must agree on a loss.

    Args:
        request: The request for the file.
        timing: The table's timing information.

    Returns:
        The sampling rate and the sample index of each row, as far as they can be determined.

    Raises:
        EmgtorchError: If the timestamps are nearly all missing, do not increase, or have no certain unit.
    """
    timestamps = timing.timestamps
    counter_indices = timing.counter_indices
    locate = timing.locate

    def from_counter(clock: tuple[np.ndarray, float, bool] | None = None) -> np.ndarray | None:
        if counter_indices is None:
            return None
        return indices_from_counter(request, counter_indices, clock, locate)

    if timestamps is None:
        return FileClock(None, from_counter())
    timestamps = _fill_missing_times(request, timestamps, locate)
    timing = timing._replace(timestamps=timestamps)
    steps = np.diff(timestamps)
    if not steps.any():
        return FileClock(None, from_counter())

    # Tell a sample clock from arrival times, and find the unit.
    uniform_step = _find_uniform_step(steps)
    has_jumps = uniform_step is not None and steps.max() > MIN_JUMP_STEPS * uniform_step
    scale = infer_time_scale(request, timing, uniform_step or _robust_mean_step(timestamps), has_jumps)
    if uniform_step is None and scale:
        uniform_step = _find_uniform_step(steps, MAX_BURST_INTERVAL_S / scale)
    if (
        uniform_step
        and has_jumps
        and scale
        and timing.fs
        and uniform_step * scale * timing.fs < MAX_BURST_STEP_PERIODS
    ):
        uniform_step = None  # These were the steps within a burst.

    if (row := _find_stalled_row(steps, uniform_step, scale)) is not None:
        message = f"the time does not advance at {locate(row)}"
        restarts = steps.min() * (scale or 1) < -_MIN_RESTART_S and counter_indices is None
        if restarts or not timing.fs:
            raise request.error(f"{message}; if the rows are in order, give fs and time_column='none'")
        request.warn(f"{message}; the rows are read in their order, at {timing.fs:g} Hz")
        return FileClock(None, from_counter())

    # Find the lost samples.
    if uniform_step:
        period = 1 / (timing.fs * scale) if timing.fs and scale else None
        lost = count_lost_by_sample_clock(steps, uniform_step, period)
    else:
        lost = count_lost_by_arrival(timestamps * scale, timing.fs) if scale else np.zeros(len(steps))
    if counter_indices is None:
        indices = gaps_to_indices(request, lost, "time", locate)
    elif scale is None:
        indices = from_counter()
    else:
        seconds = (timestamps - timestamps[0]) * scale
        rate = timing.fs or (
            1 / (uniform_step * scale) if uniform_step else counter_indices[-1] / seconds[-1]
        )
        indices = from_counter((seconds, rate, bool(uniform_step)))
        is_paused = indices is None and lost.any() and steps[lost > 0].max() * scale > _MIN_PAUSE_S
        if is_paused and uniform_step:
            # A row counter continues across a pause, so trust the sample clock.
            indices = gaps_to_indices(request, lost, "time", locate)
        elif is_paused:
            place = locate(int(lost.argmax()) + 1)
            request.warn(f"the time jumps at {place}, but the sample counter shows no loss")

    # Fit the sampling rate.
    if scale is None:
        return FileClock(None, indices)
    row_indices = np.append(0, np.cumsum(lost + 1)) if indices is None else indices
    seconds = (timestamps - timestamps[0]) * scale
    if not (row_indices - row_indices.mean()) @ seconds > 0:
        raise request.error(
            "its times do not increase; if the rows are in order, give fs and time_column='none'"
        )
    fs = _fit_sampling_rate(seconds, row_indices.astype(float), is_approximate=not uniform_step)
    _check_constant_rate(request, seconds, row_indices, locate)
    if not uniform_step and not timing.fs:
        request.note_guess("the times are uneven, so they are read as arrival times", "fs")
    return FileClock(fs, indices, is_approximate=not uniform_step)
