"""Detection of heartbeats in an EMG channel or an ECG lead, for `remove_ecg` and the quality check.

The signal is filtered to the band of the QRS complex. Its most typical sharp deflection becomes the template
of a matched filter, and dynamic programming picks the sequence of matches that best combines shape and
rhythm. Other waveforms repeat too, so `Heartbeats` also says whether it looks like a heart's.

Beat times are discrete and have no gradient, so this module uses NumPy.
"""

import functools
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from emgtorch.functional.filters import butterworth, notch

MIN_FS = 140.0
"""The lowest sampling rate in Hz, which leaves a band for EMG above that of the QRS complex."""
MIN_DURATION_S = 2.5
"""The shortest signal that holds enough beats at a resting heart rate."""
MIN_SIMILARITY = 0.82
"""Heartbeats have a higher `Heartbeats.similarity`. The best matches in plain EMG reach about 0.5 to 0.7."""
QRS_BAND_HZ = 6.0, 40.0
"""Motion artefacts and the T wave lie mostly below this band, and EMG above it."""

_BLOCK_S = 30.0  # Long enough to average the EMG out of a template, and short enough to follow its drift.
_DETECTION_FS = 200  # The QRS band is decimated to no less than this sampling rate.
_MAINS_HZ = 50.0, 60.0  # The band's gentle slope would pass strong power-line interference.
_NOTCH_QUALITY = 5.0  # A wide notch hardly rings.
_QRS_HALF_WIDTH_S = 0.07
_CONTEXT_HALF_WIDTH_S = 0.2  # Beats are compared over more than the matched filter has selected them for.
_BACKGROUND_S = 0.6  # A deflection is sharp if it stands out from the power over this time.
_REFRACTORY_S = 0.25  # No two beats are closer, which allows 240 beats a minute.
_MAX_PERIOD_S = 1.65  # 40 beats a minute, with a margin of 10%.
_MIN_BEATS = 3
_HOPELESS_SIMILARITY = 0.65  # The search ends early below this, as it does in most EMG.

# The choice of beats. A typical beat's match is 1.
_MIN_AMPLITUDE = 0.3  # A candidate has at least this fraction of the template's amplitude.
_CONFIDENT_MATCH = 0.75  # The heart rate is estimated from the candidates above this match.
_NEUTRAL_MATCH = 0.4  # Only the rhythm can speak for a candidate below this match.
_RHYTHM_WEIGHT = 2.0  # An interval costs this times its squared log ratio to the period,
_MAX_RHYTHM_COST = 0.35  # up to a limit that a clear beat outweighs, so that premature beats are kept.

# What tells a heart from other repeated waveforms.
_PAUSE_PERIODS = 1.6  # A longer interval is a pause.
_MIN_COVERAGE = 0.8  # A heart never stops, so pauses take little of the time.
_MAX_IRREGULARITY = 0.35  # Successive intervals differ by less than this, even in atrial fibrillation.
_MAX_LOG_AMPLITUDE_SD = 0.6  # Breathing changes a beat's amplitude by less than this.
_MIN_QRS_ENERGY = 0.85  # A swinging cable or a tremor oscillates for longer, and has a lower fraction.
_MAX_RIVAL = 0.7  # A motor unit fires again between the chosen matches, with this relative amplitude or more.
_EMG_BAND_HZ = 60.0  # Above this frequency there is EMG, and little ECG.
_MAX_HIGH_BAND_RATIO = 0.5  # Motor unit potentials and glitches add more energy there, against the QRS band.
_N_PHASES = 5
_MAX_PHASE_LOCKING = 2.2  # In gait, the EMG's amplitude varies by more than this ratio with a heel strike's.

_TINY = np.finfo(float).tiny


class Heartbeats(NamedTuple):
    """The most heart-like sequence of deflections in a signal.

    Attributes:
        peaks: The sample index of each QRS complex (beats,). One that an end cuts off may lie just outside.
        similarity: The upper quartile of each beat's correlation with the mean of the others. A quartile
            ignores the beats that a contraction hides.
        is_cardiac: Whether the rhythm and the spectrum are those of a heart.
    """

    peaks: np.ndarray
    similarity: float
    is_cardiac: bool

    @property
    def score(self) -> float:
        """The evidence for an ECG in an EMG channel, to be compared with `MIN_SIMILARITY`."""
        return self.similarity if self.is_cardiac else 0.0


_NO_HEARTBEATS = Heartbeats(np.empty(0, int), 0.0, False)


def split_into_blocks(length: int, fs: float) -> list[slice]:
    """Split a time axis into equal blocks of about 30 s, in each of which the beats have one shape."""
    n_blocks = max(1, round(length / fs / _BLOCK_S))
    return [
        slice(length * start // n_blocks, length * stop // n_blocks)
        for start, stop in pairwise(range(n_blocks + 1))
    ]


@functools.lru_cache
def _band_filters(fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Design the filters of the QRS band and of the EMG band. That takes longer than applying them."""
    notches = [notch(fs, mains, _NOTCH_QUALITY) for mains in _MAINS_HZ]
    return np.concatenate([butterworth(fs, *QRS_BAND_HZ, order=2), *notches]), butterworth(
        fs, low=_EMG_BAND_HZ
    )


def _filter_band(x: np.ndarray, sos: np.ndarray, padding: int) -> np.ndarray:
    """Filter `x` (time,) forward and backward, without the set-up that takes half of `sosfiltfilt`'s time."""
    from scipy.signal import sosfilt

    y = np.pad(x, padding, "reflect")
    for _ in range(2):
        y = sosfilt(sos, y - y[0])[::-1]  # The filter blocks DC, so this starts it in its steady state.
    return y[padding:-padding]


def _segments(x: np.ndarray, centres: np.ndarray, half_width: int) -> np.ndarray:
    """Cut the samples around each centre from `x` (time,), padded by zeros: (...) -> (..., width)."""
    indices = centres[..., None] + np.arange(-half_width, half_width + 1)
    return x.take(indices, mode="clip") * ((indices >= 0) & (indices < len(x)))


def _normalise(segments: np.ndarray) -> np.ndarray:
    """Scale each segment (..., width) to unit norm."""
    return segments / np.linalg.norm(segments, axis=-1, keepdims=True).clip(_TINY)


def _fewest_beats(length: int, fs: float) -> int:
    """Return the number of beats that the slowest heart makes in `length` samples."""
    return max(_MIN_BEATS, int(length / fs / _MAX_PERIOD_S))


def _initial_template(qrs_band: np.ndarray, fs: float) -> np.ndarray | None:
    """Estimate the QRS complex (width,) as the commonest shape among the sharpest deflections."""
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import find_peaks

    half_width = round(_QRS_HALF_WIDTH_S * fs)
    power = uniform_filter1d(qrs_band**2, half_width)
    background = uniform_filter1d(qrs_band**2, round(_BACKGROUND_S * fs)) + np.median(power)
    sharpness = power / background.clip(np.finfo(float).eps)
    peaks = find_peaks(sharpness, distance=_REFRACTORY_S * fs)[0]
    peaks = peaks[np.argsort(-sharpness[peaks])[: _fewest_beats(len(qrs_band), fs)]]
    if len(peaks) < _MIN_BEATS:
        return None
    lags = np.arange(-(half_width // 2), half_width // 2 + 1)
    shifted = _segments(qrs_band, peaks[:, None] + lags, half_width)  # (peaks, lags, width)
    correlations = _normalise(shifted) @ _normalise(_segments(qrs_band, peaks, half_width)).T
    # The medoid has the most close matches. The fourth power discounts those that any two deflections reach.
    medoid = (correlations.max(1).clip(0) ** 4).sum(0).argmax()
    to_medoid = correlations[..., medoid]  # (peaks, lags)
    closest = np.argsort(-to_medoid.max(1))[: max(_MIN_BEATS, len(peaks) // 2)]
    return np.median(shifted[closest, to_medoid[closest].argmax(1)], 0)


def _matched_filter(
    qrs_band: np.ndarray, is_valid: np.ndarray, template: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the template at every time, to the valid samples only.

    Returns:
        The template's least-squares amplitude (time,), and the match (time,). That is the fraction of the
        local energy that the template explains, reduced where the amplitude is far from 1.
    """
    product = np.correlate(qrs_band, template, "same")
    # A small part of the template would match anything.
    template_energy = np.correlate(is_valid, template**2, "same").clip(template @ template / 3 + _TINY)
    amplitude = product / template_energy
    explained = amplitude * product / np.correlate(qrs_band**2, np.ones_like(template), "same").clip(_TINY)
    size = amplitude.clip(_MIN_AMPLITUDE)
    return amplitude, explained * np.sqrt(np.minimum(size, 1 / size))


def _best_sequence(times: np.ndarray, rewards: np.ndarray, period: float) -> np.ndarray:
    """Choose the candidates with the highest total reward, less the cost of their irregular intervals.

    Args:
        times: The candidates' increasing times (candidates,), in seconds.
        rewards: What each candidate (candidates,) adds to a sequence.
        period: The expected interval in seconds.

    Returns:
        The indices of the chosen candidates (beats,).
    """
    intervals = (times[:, None] - times).clip(_REFRACTORY_S)
    costs = np.minimum(_RHYTHM_WEIGHT * np.log(intervals / period) ** 2, _MAX_RHYTHM_COST)
    totals = rewards.copy()  # The total of the best sequence that ends at each candidate.
    previous = np.full(len(times), -1)
    for k, n_earlier in enumerate(np.searchsorted(times, times - _REFRACTORY_S, "right")):
        options = totals[:n_earlier] - costs[k, :n_earlier]
        if n_earlier and options[best := options.argmax()] > 0:
            totals[k] += options[best]
            previous[k] = best
    chosen = [totals.argmax()]
    while previous[chosen[-1]] >= 0:
        chosen.append(previous[chosen[-1]])
    return np.array(chosen[::-1])


def _choose_beats(amplitude: np.ndarray, match: np.ndarray, fs: float) -> np.ndarray:
    """Choose the beats' indices (beats,) among the peaks of the matched filter's output."""
    from scipy.signal import find_peaks

    candidates = find_peaks(amplitude, height=_MIN_AMPLITUDE)[0]
    peak_match = np.zeros_like(match)
    peak_match[candidates] = match[candidates]
    separate = find_peaks(peak_match, distance=_REFRACTORY_S * fs)[0]
    if len(separate) < _MIN_BEATS:
        return separate
    match = match / np.median(np.sort(match[separate])[-_fewest_beats(len(match), fs) :])
    confident = separate[match[separate] > _CONFIDENT_MATCH]
    # Hidden beats lengthen some intervals, so the estimate lies below their median.
    period = np.quantile(np.diff(confident), 0.4) / fs
    return candidates[_best_sequence(candidates / fs, match[candidates] - _NEUTRAL_MATCH, period)]


def _interpolate_peaks(x: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Locate peaks of `x` between its samples, at the vertex of a parabola through three of them."""
    before, top, after = _segments(x, peaks, 1).T
    return peaks + (after - before) / (2 * (2 * top - before - after)).clip(_TINY)


def _similarity(qrs_band: np.ndarray, peaks: np.ndarray, fs: float) -> float:
    """Compute `Heartbeats.similarity`."""
    beats = _normalise(_segments(qrs_band, peaks, round(_CONTEXT_HALF_WIDTH_S * fs)))
    return float(np.quantile((beats * _normalise(beats.sum(0) - beats)).sum(1), 0.75))


def _has_cardiac_rhythm(peaks: np.ndarray, is_valid: np.ndarray, fs: float) -> bool:
    """Return whether the beats are frequent and regular, and last throughout the valid samples (time,)."""
    intervals = np.diff(peaks)
    period = np.median(intervals)
    at_the_ends = min(peaks[0], period) + min(len(is_valid) - peaks[-1], period)
    coverage = (intervals[intervals < _PAUSE_PERIODS * period].sum() + at_the_ends) / is_valid.sum()
    irregularity = np.median(np.abs(np.diff(np.log(intervals))))
    return period < _MAX_PERIOD_S * fs and coverage > _MIN_COVERAGE and irregularity < _MAX_IRREGULARITY


def _is_brief(qrs_band: np.ndarray, peaks: np.ndarray, fs: float) -> bool:
    """Return whether the typical beat's energy lies within the width of a QRS complex."""
    qrs, context = (
        np.median(_segments(qrs_band, peaks, round(half_width * fs)), 0)
        for half_width in (_QRS_HALF_WIDTH_S, _CONTEXT_HALF_WIDTH_S)
    )
    return qrs @ qrs > _MIN_QRS_ENERGY * (context @ context)


def _has_rivals(amplitude: np.ndarray, peaks: np.ndarray, fs: float) -> bool:
    """Return whether the template usually fits between the beats too, given its amplitude (time,)."""
    margin = round(_REFRACTORY_S * fs / 2) - 1
    rivals = [amplitude[start + margin : stop - margin].max() for start, stop in pairwise(peaks)]
    return np.median(rivals) > _MAX_RIVAL * np.median(amplitude[peaks])


def _is_muscular(qrs_band: np.ndarray, emg_band: np.ndarray, peaks: np.ndarray, fs: float) -> bool:
    """Return whether the power in the EMG band follows the beats, which a heart would not cause."""
    half_width = round(_QRS_HALF_WIDTH_S * fs)
    edges = np.linspace(peaks[:-1] + half_width, peaks[1:] - half_width, _N_PHASES + 1).astype(int)
    power = np.diff(np.cumsum(emg_band**2)[edges], axis=0) / np.diff(edges, axis=0)  # (phases, intervals)
    log_rms = np.log(power.clip(_TINY)) / 2
    locking = np.ptp(np.median(log_rms - log_rms.mean(0), 1))
    qrs_power, emg_power = (
        (_segments(band, peaks, half_width) ** 2).mean(1) for band in (qrs_band, emg_band)
    )
    added_power = np.median(emg_power[1:] - power[-1])
    return locking > np.log(_MAX_PHASE_LOCKING) or added_power > _MAX_HIGH_BAND_RATIO * np.median(qrs_power)


def find_heartbeats(x: np.ndarray, fs: float) -> Heartbeats:
    """Find the most heart-like sequence of deflections, of either polarity, in one block of a signal.

    Args:
        x: The samples (time,), as `split_into_blocks` divides them. Non-finite ones are missing.
        fs: The sampling rate in Hz, at least `MIN_FS`.

    Returns:
        The beats. There are none if nothing repeats, or if the signal is shorter than `MIN_DURATION_S`.
    """
    is_finite = np.isfinite(x)
    finite = x[is_finite].astype(float)
    if len(finite) < MIN_DURATION_S * fs or np.ptp(finite) == 0:
        return _NO_HEARTBEATS
    # Bridging the gaps spares the filters a step. The padding makes room for beats that an end cuts off.
    stride = max(1, int(fs // _DETECTION_FS))
    padding = round(_QRS_HALF_WIDTH_S * fs)
    x = np.interp(np.arange(len(x)), np.flatnonzero(is_finite), (finite - finite.mean()) / np.ptp(finite))
    qrs_filter, emg_filter = _band_filters(fs)
    qrs_band = np.pad(_filter_band(x, qrs_filter, padding) * is_finite, padding)
    decimated = qrs_band[::stride]
    is_valid = np.pad(is_finite, padding)[::stride].astype(float)
    decimated_fs = fs / stride

    template = _initial_template(decimated, decimated_fs)
    if template is None:
        return _NO_HEARTBEATS
    for _ in range(2):  # The second pass has a template from all of the beats.
        amplitude, match = _matched_filter(decimated, is_valid, template)
        peaks = _choose_beats(amplitude, match, decimated_fs)
        if len(peaks) < _MIN_BEATS:
            return _NO_HEARTBEATS
        if (similarity := _similarity(decimated, peaks, decimated_fs)) < _HOPELESS_SIMILARITY:
            return _NO_HEARTBEATS
        template = np.median(_segments(decimated, peaks, len(template) // 2), 0)

    emg_band = np.pad(_filter_band(x, emg_filter, padding) * is_finite, padding)
    is_cardiac = (
        _has_cardiac_rhythm(peaks, is_valid, decimated_fs)
        and np.log(amplitude[peaks]).std() < _MAX_LOG_AMPLITUDE_SD
        and _is_brief(decimated, peaks, decimated_fs)
        and not _has_rivals(amplitude, peaks, decimated_fs)
        and not _is_muscular(qrs_band, emg_band, peaks * stride, fs)
    )
    indices = np.rint(_interpolate_peaks(amplitude, peaks) * stride).astype(int) - padding
    return Heartbeats(indices, similarity, bool(is_cardiac))
