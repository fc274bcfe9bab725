"""Inference of the unit of a file's timestamps."""

import numpy as np

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Timing

SECONDS_PER_UNIT = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1.0),
    "min": 60.0,
    "ns": 1e-9,
    **dict.fromkeys(["ms", "msec", "millisec"], 1e-3),
    **dict.fromkeys(["us", "µs", "μs", "usec", "µsec"], 1e-6),
}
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


def _is_frame_counter(timing: Timing) -> bool:
    """Return whether the timestamps are integers that each repeat for too few rows to be seconds."""
    assert timing.timestamps is not None
    return bool(
        (timing.timestamps % 1 == 0).all()
        and len(timing.timestamps) < _MIN_PLAUSIBLE_HZ * np.ptp(timing.timestamps)
    )


def _check_ambiguous_unit(request: Request, timing: Timing, step: float, unit: str) -> None:
    """Warn if the next larger time unit is as likely as `unit`, and raise if it is more likely."""
    assert timing.timestamps is not None
    fs = 1 / (step * SECONDS_PER_UNIT[unit])
    n_indications = int(fs > _MAX_USUAL_HZ) + int(len(timing.timestamps) < fs / _SHORT_FILE_DIVISOR)
    if fs > _MIN_AMBIGUOUS_HZ and n_indications:
        larger_unit = {"ms": "s", "us": "ms", "ns": "us"}[unit]
        message = (
            f"its times state no unit, and give {fs / 1000:.3g} Hz in {larger_unit} or {fs:.0f} Hz in {unit}"
        )
        if n_indications > 1:
            raise request.error(f"{message}; give time_unit")
        request.warn(f"{message}, which is used; if that is wrong, give time_unit")


def infer_time_scale(request: Request, timing: Timing, step: float, has_jumps: bool) -> float | None:
    """Determine the unit of the timestamps. If none is stated, choose one that gives a plausible rate.

    Args:
        request: The request, whose `time_unit` takes precedence.
        timing: The table's timing.
        step: The typical difference between consecutive timestamps.
        has_jumps: Whether a sample clock skips some steps.

    Returns:
        Seconds per unit, or None if the timestamps are sample or frame numbers, or fit no unit.
    """
    unit = request.time_unit or timing.unit
    if request.time_unit and unit.lower() not in SECONDS_PER_UNIT:
        raise request.error(f"time_unit must be one of {list(SECONDS_PER_UNIT)}, not {unit!r}")
    if unit.lower() in SECONDS_PER_UNIT:
        return SECONDS_PER_UNIT[unit.lower()]
    # Milliseconds at 1000 Hz look like sample numbers.
    if step == 1 and not (has_jumps and timing.is_named_time):
        return None
    if step < 1 and not timing.is_named_time and _is_frame_counter(timing):
        return None
    if (
        step < 1 / _MAX_PLAUSIBLE_HZ
        and timing.timestamps is not None
        and _MIN_SPREADSHEET_DAY < timing.timestamps[0] < _MAX_SPREADSHEET_DAY
    ):
        request.note_guess("the times are a spreadsheet's days", "time_unit")
        return _SECONDS_PER_DAY
    units = {name: SECONDS_PER_UNIT[name] for name in ("s", "ms", "us", "ns")}
    plausible = [
        name for name, scale in units.items() if _MIN_PLAUSIBLE_HZ <= 1 / (step * scale) < _MAX_PLAUSIBLE_HZ
    ]
    if timing.fs:
        plausible = [
            name
            for name, scale in units.items()
            if 1 / _MAX_RATE_MISMATCH < timing.fs * step * scale < _MAX_RATE_MISMATCH
        ] or plausible
    elif plausible and plausible != ["s"]:
        _check_ambiguous_unit(request, timing, step, plausible[0])
    if not plausible and step >= _MAX_FALLBACK_STEP:
        return None
    if step != 1 or timing.fs in (None, 1000):
        request.note_guess(f"the times are in {(plausible or ['s'])[0]}", "time_unit")
        return units[(plausible or ["s"])[0]]
    return None
