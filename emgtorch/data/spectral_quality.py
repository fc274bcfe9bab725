"""Signal quality in the power spectrum: power-line interference, motion artefacts and the overall shape."""

import numpy as np
from torch import Tensor

# Power-line interference.
_MAINS_HZ = (50, 60)
_N_HARMONICS = 5
_LINE_HALF_WIDTH_HZ = 2
_BASELINE_HALF_WIDTH_HZ = 9  # The spectrum's baseline is estimated within this distance of a line.
_LINE_RATIO = 8.0  # A line counts if its peak is this many times the baseline.

# Motion artefacts.
_MOTION_HZ = 10
_DRIFT_HZ = 2.5

# The shape of the spectrum.
_EMG_TOP_HZ = 400  # The spectrum of EMG falls off toward this frequency.
_N_FLATNESS_BANDS = 8
_FLATNESS_EXPONENT = 0.25
_TONE_BINS = 3


def power_spectrum(signal: Tensor | np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each channel's power spectral density by Welch's method, at a resolution of about 1 Hz.

    Args:
        signal: Samples (channels, time). Missing ones are replaced by the channel's mean.
        fs: The sampling rate in Hz.

    Returns:
        The frequencies (bins,) in Hz, and the density (channels, bins) in squared units per Hz.
    """
    from scipy.signal import welch

    x = remove_mean(np.asarray(signal, np.float64))
    return welch(x, fs, nperseg=min(x.shape[1], max(2, round(fs))))


def remove_mean(x: np.ndarray) -> np.ndarray:
    """Subtract each channel's mean from `x` (channels, time), and set missing samples to zero."""
    is_finite = np.isfinite(x)
    zero_filled = np.where(is_finite, x, 0)
    means = zero_filled.sum(1, keepdims=True) / is_finite.sum(1, keepdims=True).clip(1)
    return np.where(is_finite, zero_filled - means, 0)


def safe_divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide elementwise, giving zero where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def power_line_interference(
    frequencies: np.ndarray, power: np.ndarray, seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Measure power-line interference, including its harmonics.

    Args:
        frequencies: The frequencies (bins,) in Hz.
        power: The power spectral density (channels, bins).
        seconds: The duration of the signal.

    Returns:
        The fraction of each channel's power that is interference, and the mains frequency in Hz, which is
        NaN if there is none. Both are (channels,).
    """
    excess = np.zeros((len(_MAINS_HZ), len(power)))
    highest_line = int(frequencies[-1]) - _LINE_HALF_WIDTH_HZ
    for mains_excess, mains in zip(excess, _MAINS_HZ, strict=True):
        for line in range(mains, min(_N_HARMONICS * mains + 1, highest_line), mains):
            distance = np.abs(frequencies - line)
            peak = power[:, distance <= _LINE_HALF_WIDTH_HZ]
            is_baseline = (distance > _LINE_HALF_WIDTH_HZ) & (distance < _BASELINE_HALF_WIDTH_HZ)
            baseline = np.median(power[:, is_baseline], 1)
            # The spectrum of a short signal is noisy, so its threshold is higher.
            is_significant = peak.max(1) > _LINE_RATIO * baseline * (1 + 2 / seconds)
            mains_excess += is_significant * (peak.sum(1) - peak.shape[1] * baseline)
    fraction = safe_divide(excess.max(0), power[:, frequencies >= _MOTION_HZ].sum(1))
    return fraction, np.where(fraction > 0, np.take(_MAINS_HZ, excess.argmax(0)), np.nan)


def spectral_shape(frequencies: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute each channel's spectral flatness, and the fraction of its power in its strongest tone.

    The flatness is 1 for white noise, and lower for EMG, which falls off toward 400 Hz. It is NaN at lower
    Nyquist frequencies, where aliasing flattens the spectrum of EMG too.
    """
    power = power[:, frequencies >= 2 * _MOTION_HZ]
    lines = np.lib.stride_tricks.sliding_window_view(power, _TONE_BINS, 1).sum(2)
    tone = safe_divide(lines.max(1), power.sum(1))
    if frequencies[-1] < _EMG_TOP_HZ:
        return np.full(len(power), np.nan), tone
    bands = np.stack([band.mean(1) for band in np.array_split(power, _N_FLATNESS_BANDS, 1)], 1)
    return safe_divide(bands.min(1), bands.max(1)) ** _FLATNESS_EXPONENT, tone


def low_frequency_fraction(frequencies: np.ndarray, power: np.ndarray, has_drift: np.ndarray) -> np.ndarray:
    """Compute the fraction of each channel's power that lies below 10 Hz.

    For the DC-coupled channels in the mask `has_drift`, the lowest frequencies are ignored.
    """
    power = power * ~(has_drift[:, None] & (frequencies < _DRIFT_HZ))
    return safe_divide(power[:, frequencies < _MOTION_HZ].sum(1), power.sum(1))
