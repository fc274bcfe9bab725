"""Inference of the unit of a file's timestamps."""

import re

import numpy as np

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Timing
from emgtorch.data.readers.sample_loss import SUBSAMPLE_SIZE

SECONDS_PER_UNIT = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "minutes"], 60.0),
    "hours": 3600.0,
    **dict.fromkeys(["ms", "msec", "millisec", "millis", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "µs", "μs", "usec", "µsec", "micros", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanos", "nanoseconds"], 1e-9),
}
_GUESSED_UNITS = "s", "ms", "us", "ns"
_SECONDS_PER_DAY = 86400.0

# The range of plausible sampling rates spans a factor of 1,000, so only one unit fits it.
_MIN_PLAUSIBLE_HZ = 25
_MAX_PLAUSIBLE_HZ = 25_000
_MIN_AMBIGUOUS_HZ = 1000  # Above this, the next larger unit would give the rate of a slow data logger.
_MAX_USUAL_HZ = 5000  # A higher sampling rate suggests the wrong unit.
_SHORT_FILE_DIVISOR = 10  # A file of fewer than fs / 10 rows, or 0.1 s, also suggests the wrong unit.
_MAX_RATE_MISMATCH = 2  # A unit agrees with a known sampling rate to within this factor.
_MAX_FALLBACK_STEP = 1e-3  # If no unit is plausible, only smaller steps are read as seconds.
_MIN_SPREADSHEET_DAY = 2e4  # Spreadsheets count days from 1900. This range covers about 1954 to 2119.
_MAX_SPREADSHEET_DAY = 8e4

# Unix times from 2001 to 2039. A device's ticks since it was switched on have the same magnitude
# after 12 days in the next smaller unit, which is rare, and after 17 minutes in the one after that.
_MIN_UNIX_TIME_S = 1e9
_MAX_UNIX_TIME_S = 2.2e9
_MAX_UNIX_STEP_S = 1e6 / _MAX_PLAUSIBLE_HZ  # Longer steps fit the ticks after 17 minutes.
_MAX_UNIX_RATE_MISMATCH = 200  # A known sampling rate that is higher by this factor also means ticks.


def _are_integers(timestamps: np.ndarray) -> bool:
    return not (timestamps[:SUBSAMPLE_SIZE] % 1).any()


def _is_frame_counter(timestamps: np.ndarray) -> bool:
    """Return whether the timestamps are integers that each repeat for too few rows to be seconds."""
    return _are_integers(timestamps) and bool(len(timestamps) < _MIN_PLAUSIBLE_HZ * np.ptp(timestamps))


def may_be_count(values: np.ndarray) -> bool:
    """Return whether a rising column (rows,) may number samples or frames, and so is a poor clock."""
    values = values[np.isfinite(values)]
    steps = np.diff(values[:SUBSAMPLE_SIZE])
    rises = steps[steps > 0]
    is_unix_time = values[0] > _MIN_UNIX_TIME_S
    return bool(rises.size and np.median(rises) == 1 and _is_frame_counter(values) and not is_unix_time)


def _to_rate(step: float, unit: str) -> float:
    """Return the sampling rate in Hz that a step gives in a unit."""
    return 1 / (step * SECONDS_PER_UNIT[unit])


def is_usual_step(step: float) -> bool:
    """Return whether a step between timestamps gives a usual sampling rate for EMG in some unit."""
    return any(_MIN_PLAUSIBLE_HZ <= _to_rate(step, unit) <= _MAX_USUAL_HZ for unit in _GUESSED_UNITS)


def _agrees_with_rate(fs: float | None, step: float, unit: str) -> bool:
    return fs is not None and 1 / _MAX_RATE_MISMATCH < fs / _to_rate(step, unit) < _MAX_RATE_MISMATCH


def _find_stated_unit(timing: Timing) -> str | None:
    """Return the timestamps' unit, or the one that ends their name, as in `time_ms` or `TimeMs`."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", timing.name))
    candidates = (text.lower() for text in [timing.unit, *words[-1:]])
    return next((unit for unit in candidates if unit in SECONDS_PER_UNIT), None)


def _find_unix_unit(timestamps: np.ndarray, step: float, fs: float | None) -> str | None:
    """Return the unit in which the timestamps are Unix times, or None if they are not or may be ticks."""
    for unit in _GUESSED_UNITS:
        if _MIN_UNIX_TIME_S < timestamps[-1] * SECONDS_PER_UNIT[unit] < _MAX_UNIX_TIME_S:
            step_s = step * SECONDS_PER_UNIT[unit]
            are_ticks = step_s * fs > _MAX_UNIX_RATE_MISMATCH if fs else step_s >= _MAX_UNIX_STEP_S
            return None if are_ticks and unit != "ns" else unit
    return None


def _cross_check_unit(request: Request, step: float, stated: str, unix_unit: str) -> str:
    """Choose between a stated unit and a different one in which the timestamps are Unix times."""
    stated_rate = _to_rate(step, stated)
    if _MIN_PLAUSIBLE_HZ <= stated_rate <= _MAX_USUAL_HZ:
        return stated
    unit = stated if _MIN_PLAUSIBLE_HZ <= stated_rate < _MAX_PLAUSIBLE_HZ else unix_unit
    request.warn(
        f"its times are said to be in {stated}, which gives {stated_rate:.4g} Hz, but look like Unix times "
        f"in {unix_unit}, which gives {_to_rate(step, unix_unit):.4g} Hz; they are read in {unit}, and if "
        "that is wrong, give time_unit"
    )
    return unit


def _check_slow_unix_times(request: Request, timestamps: np.ndarray, step: float, unit: str) -> None:
    """Warn if Unix times are so slow that they are as likely to be ticks in the next smaller unit."""
    if unit == "ns" or (unit == "s" and not _are_integers(timestamps)):
        return  # Ticks are integers, and no finer than nanoseconds.
    smaller_unit = _GUESSED_UNITS[_GUESSED_UNITS.index(unit) + 1]
    if (tick_rate := _to_rate(step, smaller_unit)) <= _MAX_USUAL_HZ:
        request.warn(
            f"its times state no unit, and give {tick_rate:.4g} Hz in {smaller_unit} or "
            f"{_to_rate(step, unit):.3g} Hz as Unix times in {unit}, which is used; if that is wrong, "
            "give time_unit"
        )


def _check_ambiguous_unit(request: Request, timing: Timing, step: float, unit: str) -> None:
    """Warn if the next larger time unit is as likely as `unit`, and raise if it is more likely."""
    assert timing.timestamps is not None
    fs = _to_rate(step, unit)
    n_indications = int(fs > _MAX_USUAL_HZ) + int(len(timing.timestamps) < fs / _SHORT_FILE_DIVISOR)
    if fs > _MIN_AMBIGUOUS_HZ and n_indications:
        larger_unit = {"ms": "s", "us": "ms", "ns": "us"}[unit]
        message = (
            f"its times state no unit, and give {fs / 1000:.3g} Hz in {larger_unit} or {fs:.0f} Hz in {unit}"
        )
        if n_indications > 1:
            raise request.error(f"{message}; give time_unit")
        request.warn(f"{message}, which is used; if that is wrong, give time_unit")


def _guess_scale_from_rate(request: Request, timing: Timing, step: float, has_jumps: bool) -> float | None:
    """Choose the unit that gives the known sampling rate or a plausible one, as `infer_time_scale` does."""
    assert timing.timestamps is not None
    # Milliseconds at 1000 Hz look like sample numbers.
    if step == 1 and not (has_jumps and timing.is_named_time):
        return None
    if step < 1 and not timing.is_named_time and _is_frame_counter(timing.timestamps):
        return None
    if step < 1 / _MAX_PLAUSIBLE_HZ and _MIN_SPREADSHEET_DAY < timing.timestamps[0] < _MAX_SPREADSHEET_DAY:
        request.note_guess("the times are a spreadsheet's days", "time_unit")
        return _SECONDS_PER_DAY
    units = [unit for unit in _GUESSED_UNITS if _MIN_PLAUSIBLE_HZ <= _to_rate(step, unit) < _MAX_PLAUSIBLE_HZ]
    if timing.fs:
        units = [unit for unit in _GUESSED_UNITS if _agrees_with_rate(timing.fs, step, unit)] or units
    elif units and units != ["s"]:
        _check_ambiguous_unit(request, timing, step, units[0])
    if (not units and step >= _MAX_FALLBACK_STEP) or (step == 1 and timing.fs not in (None, 1000)):
        return None
    unit = units[0] if units else "s"
    request.note_guess(f"the times are in {unit}", "time_unit")
    return SECONDS_PER_UNIT[unit]


def infer_time_scale(request: Request, timing: Timing, step: float, has_jumps: bool) -> float | None:
    """Determine the unit of the timestamps.

    The evidence ranks as follows: the user's `time_unit`, a unit that the file states, the magnitude of Unix
    times, and the unit that gives a plausible sampling rate.

    Args:
        request: The request for the file.
        timing: The table's timing, with no missing timestamps.
        step: The typical difference between consecutive timestamps.
        has_jumps: Whether a sample clock skips some steps.

    Returns:
        Seconds per unit, or None if the timestamps are sample or frame numbers, or fit no unit.
    """
    assert timing.timestamps is not None
    if request.time_unit:
        if request.time_unit.lower() not in SECONDS_PER_UNIT:
            raise request.error(
                f"time_unit must be one of {list(SECONDS_PER_UNIT)}, not {request.time_unit!r}"
            )
        return SECONDS_PER_UNIT[request.time_unit.lower()]
    unix_unit = _find_unix_unit(timing.timestamps, step, timing.fs)
    if unit := _find_stated_unit(timing):
        if unix_unit and SECONDS_PER_UNIT[unix_unit] != SECONDS_PER_UNIT[unit]:
            unit = _cross_check_unit(request, step, unit, unix_unit)
        elif unit != timing.unit.lower():
            request.note_guess(f"the times are in {unit}, as their name says", "time_unit")
        return SECONDS_PER_UNIT[unit]
    if unix_unit is None:
        return _guess_scale_from_rate(request, timing, step, has_jumps)
    if timing.fs is None:
        _check_slow_unix_times(request, timing.timestamps, step, unix_unit)
    request.note_guess(f"the times are in {unix_unit}, as they have the size of Unix times", "time_unit")
    return SECONDS_PER_UNIT[unix_unit]
