"""Dropouts in a recording: missing samples, and stretches in which a channel does not change.

A dropout may be brief, so these functions read all of a signal, in chunks that fit in memory.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from emgtorch.data.disk_signal import load_into_memory, time_chunks

# An amplifier's noise changes even an 8-bit armband's value at rest within about 0.1 s.
_MIN_FLAT_S = 0.5
_MIN_FLAT_SAMPLES = 20
# An envelope at rest is this near to the lowest of its other values, in ADC steps or relative to their range.
_REST_STEPS = 3
_REST_RANGE = 0.02


class MissingSamples(NamedTuple):
    """The samples of a signal that are not finite."""

    counts: np.ndarray
    """Their number in each channel (channels,)."""
    n_trailing: int
    """The number of last samples that all channels lack. A table has them if another column is longer."""


class FlatStretch(NamedTuple):
    """A run of equal samples in one channel."""

    length: int
    value: float


def count_missing(signal: Tensor) -> MissingSamples:
    """Count the missing samples of a signal (channels, time)."""
    counts = np.zeros(len(signal), int)
    end = 0
    for chunk in time_chunks(signal):
        is_finite = load_into_memory(signal[:, chunk]).isfinite().cpu().numpy()
        counts += (~is_finite).sum(1)
        if is_finite.any():
            end = chunk.start + np.flatnonzero(is_finite.any(0))[-1] + 1
    return MissingSamples(counts, int(signal.shape[1] - end))


def _min_flat_length(fs: float) -> int:
    return max(_MIN_FLAT_SAMPLES, round(_MIN_FLAT_S * fs))


def _runs(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Encode samples (time,) as the lengths and the values of their runs. Each NaN is a run of its own."""
    starts = np.flatnonzero(np.append(True, x[1:] != x[:-1]))
    return np.diff(starts, append=len(x)), x[starts]


def find_flat_stretches(signal: Tensor, fs: float) -> list[list[FlatStretch]]:
    """List the long runs of equal samples in each channel of a signal (channels, time)."""
    stretches: list[list[FlatStretch]] = [[] for _ in range(len(signal))]
    open_runs = [FlatStretch(0, np.nan)] * len(signal)  # Each channel's last run may go on in the next chunk.
    for chunk in time_chunks(signal):
        for row, samples in enumerate(load_into_memory(signal[:, chunk]).detach().cpu().double().numpy()):
            lengths, values = _runs(np.append(open_runs[row].value, samples))
            lengths[0] += open_runs[row].length - 1
            open_runs[row] = FlatStretch(lengths[-1], values[-1])
            is_long = (lengths >= _min_flat_length(fs)) & np.isfinite(values)
            is_long[-1] &= chunk.stop == signal.shape[1]
            stretches[row] += map(FlatStretch, lengths[is_long], values[is_long])
    return stretches


def mask_zero_fill(x: np.ndarray, fs: float) -> np.ndarray:
    """Replace long runs of zeros in `x` (channels, time) by NaN, as recorders write them for lost samples."""
    masked = x.copy()
    for row in masked:
        lengths, values = _runs(row)
        row[np.repeat((values == 0) & (lengths >= _min_flat_length(fs)), lengths)] = np.nan
    return masked


def is_resting_level(value: float, envelope: np.ndarray) -> bool:
    """Return whether a value is the floor of an envelope (time,), where it may stay at rest."""
    levels = np.unique(envelope[np.isfinite(envelope) & (envelope != value)])
    if len(levels) < 2:
        return True
    tolerance = max(_REST_STEPS * np.diff(levels).min(), _REST_RANGE * np.ptp(levels))
    if value == 0:  # Zeros far below all other values were written for lost samples.
        return bool(levels[0] <= tolerance)
    return bool(value <= levels[0] + tolerance)
