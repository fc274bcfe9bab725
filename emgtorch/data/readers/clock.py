"""What a column of time stamps says: the rate, and where samples were lost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emgtorch.data.readers.base import Request

SECONDS = {
    "s": 1.0,
    "sec": 1.0,
    "second": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "μs": 1e-6,
    "ns": 1e-9,
}
_PLAUSIBLE_HZ = 25, 25_000  # a factor of 1000 wide, so that one unit fits
_PACKET_S = 0.25  # stamps that come in packets may jump this far with nothing lost
_MOST_GROWTH, _SAMPLE = 10, 5000


class Clock(NamedTuple):
    """A rate, if the stamps settle one; and each row's sample index, if there are gaps."""

    fs: float | None
    positions: np.ndarray | None


def _roundest(value: float, error: float) -> float:
    """The number with the fewest digits, or the power of two, within `error` of `value`."""
    candidates = [float(f"{value:.{digits}g}") for digits in range(1, 12)]
    candidates.insert(2, 2.0 ** round(math.log2(value)))
    return next((c for c in candidates if abs(c - value) <= error), value)


def read_clock(request: Request, stamps: np.ndarray, unit: str, line_of: Callable[[int], int]) -> Clock:
    """Study time stamps in `unit`. Without a unit, take the one that gives a plausible rate."""
    if (missing := np.flatnonzero(~np.isfinite(stamps))).size:
        raise request.error(f"line {line_of(int(missing[0]))} has no time")
    steps = np.diff(stamps)
    if not steps.any():
        return Clock(None, None)
    sample = steps if len(steps) < _SAMPLE else np.random.default_rng(0).choice(steps, _SAMPLE)
    typical = float(np.median(sample))
    regular = typical > 0 and np.mean(np.abs(sample - typical) < 0.25 * typical) > 0.9
    if not regular:
        typical = float(np.clip(steps, 0, np.quantile(steps, 0.999)).mean()) or float(np.abs(steps).mean())
    scale = SECONDS.get(unit.lower())
    if scale is None:
        plausible = [
            s for s in (1, 1e-3, 1e-6, 1e-9) if _PLAUSIBLE_HZ[0] <= 1 / (typical * s) < _PLAUSIBLE_HZ[1]
        ]
        is_counter = typical == 1  # milliseconds at 1000 Hz look the same as sample numbers
        scale = None if is_counter else plausible[0] if plausible else 1.0 if typical < 1e-3 else None
    jump = 0.0 if regular or scale is None else _PACKET_S / scale
    doubled = (steps == 0) & (regular and np.mean(sample == 0) < 0.01)  # more are coarse rounding
    if (back := np.flatnonzero((steps < -jump) | doubled)).size:
        raise request.error(f"the time does not advance at line {line_of(int(back[0]) + 1)}")

    gaps = (steps > max(jump, 1.75 * typical)) & (regular or scale is not None)
    positions = np.arange(len(stamps), dtype=float)
    if gaps.any():
        positions[1:] = np.cumsum(np.where(gaps, np.round(steps / steps[~gaps].mean()), 1))
        lost, line = int(positions[-1] + 1 - len(stamps)), line_of(int(gaps.argmax()) + 1)
        if lost > _MOST_GROWTH * len(stamps):
            raise request.error(
                f"the time jumps at line {line} by far more than the file holds; split the file"
            )
        request.warn(f"the time jumps at line {line}; {lost} lost samples in all are read as NaN")
    some = np.unique(np.linspace(0, len(stamps) - 1, _SAMPLE).astype(int))
    centred, elapsed = positions[some] - positions[some].mean(), stamps[some] - stamps[0]
    period = float(centred @ elapsed / (centred @ centred))
    jitter = float(np.ptp(elapsed - period * centred))
    rate = None if scale is None else 1 / (period * scale)
    fs = rate and _roundest(rate, rate * max(jitter / (period * positions[-1]), 1e-9))
    return Clock(fs, positions.astype(int) if gaps.any() else None)
