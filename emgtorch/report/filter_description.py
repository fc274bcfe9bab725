"""Descriptions of preprocessing filters, with their orders and cut-offs, for a report's methods paragraph."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emgtorch.functional.filters import butterworth

# The cut-offs are searched for on a logarithmic frequency grid, whose steps are about 0.03%.
_MIN_FREQUENCY_HZ = 1e-3
_GRID_POINTS = 50_000


def _half_power_frequencies(fs: float, low: float | None, high: float | None, order: int) -> list[float]:
    """Return the -3 dB frequencies in Hz of a Butterworth filter that is applied forward and backward.

    At the nominal cut-offs, the two passes attenuate by 6 dB.
    """
    from scipy.signal import sosfreqz

    grid = np.geomspace(_MIN_FREQUENCY_HZ, fs / 2, _GRID_POINTS)
    _, response = sosfreqz(butterworth(fs, low, high, order), grid, fs=fs)
    return grid[np.flatnonzero(np.diff(np.abs(response) ** 4 > 0.5))].tolist()


def _describe_butterworth(
    fs: float, low: float | None, high: float | None, order: int, zero_phase: bool
) -> str:
    """Describe a Butterworth filter as a noun phrase. A band-pass has twice the order of its edges."""
    if low and high:
        design = f"band-pass filter of order {2 * order} ({order} at each edge) from {low:g} to {high:g} Hz"
    else:
        design = f"{'high' if low else 'low'}-pass filter of order {order} at {low or high:g} Hz"
    if not zero_phase:
        return f"a causal Butterworth {design}"
    edges = " and ".join(f"{edge:.1f}" for edge in _half_power_frequencies(fs, low, high, order))
    passes = (
        f"applied forward and backward for zero phase, which doubles the order and gives -3 dB at {edges} Hz"
    )
    return f"a Butterworth {design} ({passes})"


def describe_filter(name: str, options: Mapping[str, Any], fs: float) -> str | None:
    """Describe a filtering step as a clause, such as "the signal was rectified and smoothed by ...".

    Args:
        name: The name of the preprocessing step.
        options: All of the step's options, including defaults.
        fs: The sampling rate at the step's input, in Hz.

    Returns:
        The clause, or None if the step is not a filter.
    """
    zero_phase = options.get("zero_phase", False)
    match name:
        case "butterworth":
            design = _describe_butterworth(fs, options["low"], options["high"], options["order"], zero_phase)
            return f"the signal was filtered with {design}"
        case "suppress_ecg":
            design = _describe_butterworth(fs, options["cutoff"], None, options["order"], zero_phase)
            return f"the ECG was suppressed by {design}"
        case "remove_ecg":
            source = "each channel" if options["lead"] is None else f"the ECG lead {options['lead']}"
            method = (
                "an average beat, renewed about every 30 s, was fitted to each beat in amplitude and delay"
            )
            return (
                f"the ECG was removed by template subtraction (beats were detected in {source}, and {method})"
            )
        case "linear_envelope":
            design = _describe_butterworth(fs, None, options["cutoff"], options["order"], zero_phase)
            return f"the signal was rectified and smoothed by {design}"
        case "moving_rms":
            phase = "centred" if zero_phase else "causal"
            return f"a {phase} moving RMS of {options['window_ms']:g} ms was computed"
        case "notch":
            frequency = options["frequency"]
            n_harmonics = max(k for k in range(1, options["harmonics"] + 1) if k * frequency < fs / 2)
            harmonics = f" and its harmonics up to {n_harmonics * frequency:g} Hz" if n_harmonics > 1 else ""
            phase = "zero-phase" if zero_phase else "causal"
            design = f"{phase}, Q = {options['quality']:g}"
            return f"the signal was notch-filtered at {frequency:g} Hz{harmonics} ({design})"
    return None
