"""Removal of ECG interference from EMG, by adaptive template subtraction."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.errors import EmgtorchError, warn
from emgtorch.functional.envelope import sliding_sum
from emgtorch.functional.filters import butterworth, first_finite, forward_fill, zero_phase_filter
from emgtorch.functional.heartbeats import (
    MIN_DURATION_S,
    MIN_FS,
    MIN_SIMILARITY,
    QRS_BAND_HZ,
    find_heartbeats,
    split_into_blocks,
)
from emgtorch.functional.inputs import Signal, as_signal, safe_ratio, to_float64
from emgtorch.kernels.autograd import eager
from emgtorch.options.validation import check_positive

# The lower edges of the bands of the P and T waves, of the QRS complex, and of its sharp and sharpest parts.
# Each band has its own template, as the ratio of ECG to EMG differs widely between them.
_BAND_EDGES_HZ = 0.5, *QRS_BAND_HZ, 120.0
_EMG_TOP_HZ = 450.0  # The last band has no upper edge, but little power above this.
_QRS_BAND = 1
_BLOCK_MARGIN_S = 1.0  # A block is processed with this much of its neighbours, so that its beats are whole.

# The extent of a beat around its QRS complex, from the P wave to the end of the T wave.
_BEFORE_S = 0.3
_AFTER_S = 0.55
_BOUNDARY = 0.65  # Closer beats meet at this fraction of their interval.
_FADE_S = 0.05

_MIN_TEMPLATE_SNR = 3.0  # The template is zero where its power is below this many squared standard errors.
_SMALL_SAMPLE_BEATS = 1.5  # The error of a few beats is itself uncertain. This doubles the limit for three.
_SMOOTHING_CYCLES = 2.0  # Both powers are averaged over this many periods of the bandwidth.
_MIN_BEATS_FOR_TREND = 8  # With fewer, a trend with the beats' size would fit their EMG.
_MAX_LEVERAGE = 0.9  # Keeps the standard error finite where only one beat has a sample.
_NOISE_SD_S = 0.1  # The EMG under a beat is measured with a Gaussian window of this width.
# The priors on how a beat differs from the template, mostly through breathing and the error of its time.
_AMPLITUDE_SD = 0.3
_DELAY_SD_S = 0.003
_RIDGE = 1e-12  # Keeps the fit defined where a signal, scaled to a range of 1, has no noise at all.


class _BeatWindows(NamedTuple):
    """The samples of each beat, as (beats, width)."""

    indices: Tensor
    weights: Tensor
    """Each sample's share in the beat. It is 0 if the sample is missing, and fades between adjacent beats."""
    times: Tensor
    """The time from the QRS complex in seconds, (width,)."""


class _Band(NamedTuple):
    """One frequency band of a signal."""

    signal: Tensor
    width_hz: float


class _BandFit(NamedTuple):
    """The ECG in one frequency band."""

    beats: Tensor
    """The fitted waveforms (beats, width)."""
    sizes: Tensor
    """The amplitude of each beat (beats,), relative to its template."""
    delays: Tensor
    """The delay of each beat (beats,) against the template, in samples."""


def _beat_windows(peaks: Tensor, is_finite: Tensor, fs: float, dtype: torch.dtype) -> _BeatWindows:
    """Assign the samples (time,) to the beats at the indices `peaks` (beats,)."""
    offsets = torch.arange(-round(_BEFORE_S * fs), round(_AFTER_S * fs) + 1, device=peaks.device)
    times = offsets.to(dtype) / fs
    intervals = peaks.diff().to(dtype) / fs
    endless = times.new_tensor([torch.inf])
    starts = torch.cat([-endless, (_BOUNDARY - 1) * intervals]).clamp_min(_FADE_S / 2 - _BEFORE_S)
    stops = torch.cat([_BOUNDARY * intervals, endless]).clamp_max(_AFTER_S - _FADE_S / 2)
    distance_inside = torch.minimum(times - starts[:, None], stops[:, None] - times)
    indices = peaks[:, None] + offsets
    clamped = indices.clamp(0, len(is_finite) - 1)
    is_present = (indices == clamped) & is_finite[clamped]
    return _BeatWindows(clamped, (distance_inside / _FADE_S + 0.5).clamp(0, 1) * is_present, times)


def _split_into_bands(x: Tensor, fs: float) -> list[_Band]:
    """Split a finite signal (time,) into bands that add up to all of it but its baseline."""
    edges = [edge for edge in _BAND_EDGES_HZ if edge < fs / 2]
    # A mirror image continues a signal better than the filter's own padding, which pivots on a noisy sample.
    padding = round(_BLOCK_MARGIN_S * fs)
    padded = pad(x[None], (padding, padding), "reflect")[0]
    below = [
        zero_phase_filter(padded, butterworth(fs, high=edge, order=2))[padding:-padding] for edge in edges
    ]
    widths = np.diff([*edges, min(fs / 2, _EMG_TOP_HZ)])
    return [
        _Band(upper - lower, width)
        for (lower, upper), width in zip(pairwise([*below, x]), widths, strict=True)
    ]


def _weighted_mean(values: Tensor, weights: Tensor, dim: int) -> Tensor:
    """Average along an axis, giving 0 where all weights are 0."""
    return safe_ratio((weights * values).sum(dim), weights.sum(dim))


def _moving_sum(x: Tensor, width: int) -> Tensor:
    """Sum `x` (time,) over a centred window."""
    half = width // 2
    return sliding_sum(pad(x, (half, half)), 2 * half + 1)


def _noise_power(residuals: Tensor, windows: _BeatWindows) -> Tensor:
    """Estimate the power (beats,) of the EMG around each QRS complex, from residuals (beats, width)."""
    nearness = torch.exp(-0.5 * (windows.times / _NOISE_SD_S) ** 2)
    return _weighted_mean(residuals.square(), windows.weights * nearness, 1) + _RIDGE


def _regress(beats: Tensor, regressor: Tensor, weights: Tensor, smoothing: int) -> Tensor:
    """Regress each sample of the beats on one value per beat, and keep only what stands out from the EMG.

    A Wiener-like gain compares the slope's power with its squared standard error. Without it, the EMG that
    survives the averaging would be subtracted from every beat.

    Args:
        beats: The waveforms (beats, width).
        regressor: The values (beats, 1). If they are all 1, the slope is the mean beat.
        weights: The least-squares weights (beats, width).
        smoothing: The number of samples over which both powers are summed.

    Returns:
        The fitted waveforms (beats, width).
    """
    influence = safe_ratio(weights * regressor, (weights * regressor.square()).sum(0))
    slope = (influence * beats).sum(0)
    # A residual understates the noise of a beat with a high leverage (the HC2 estimator).
    leverage = (influence * regressor).clamp_max(_MAX_LEVERAGE)
    squared_error = ((influence * (beats - regressor * slope)).square() / (1 - leverage)).sum(0)
    inverse_snr = _moving_sum(squared_error, smoothing) / (_moving_sum(slope.square(), smoothing) + _RIDGE)
    min_snr = _MIN_TEMPLATE_SNR * len(beats) / (len(beats) - _SMALL_SAMPLE_BEATS)
    return regressor * slope * (1 - min_snr * inverse_snr).clamp_min(0)


def _templates(beats: Tensor, sizes: Tensor | None, windows: _BeatWindows, smoothing: int) -> Tensor:
    """Estimate a template for each of the beats (beats, width): their mean, plus a trend with their size.

    Breathing turns the heart, which changes a beat's shape along with its size. So the relative `sizes`
    (beats,) stand for the phase of breathing. Beats count in inverse proportion to the EMG around them.

    Returns:
        The templates (beats, width). Without `sizes`, they are all the mean.
    """
    noise = _noise_power(beats - _weighted_mean(beats, windows.weights, 0), windows)
    precision = 1 / (noise + noise.median() / 2)[:, None]  # The floor keeps one quiet beat from dominating.
    weights = windows.weights * precision
    mean = _regress(beats, torch.ones_like(precision), weights, smoothing)
    if sizes is None or len(beats) < _MIN_BEATS_FOR_TREND:
        return mean
    centred_sizes = sizes[:, None] - _weighted_mean(sizes[:, None], precision, 0)
    return mean + _regress(beats - mean, centred_sizes, weights, smoothing)


def _fit_band(band: _Band, windows: _BeatWindows, fs: float, sizes: Tensor | None = None) -> _BandFit:
    """Fit the amplitude and delay of each beat's template in one band, by ridge regression.

    The penalty grows with the EMG around the beat. So a beat at rest is fitted closely, while one in a
    contraction gets nearly the plain template, and the fit takes little of the EMG with it.

    Returns:
        The fit. The `sizes` from one fit improve the templates of the next.
    """
    beats = band.signal[windows.indices]
    templates = _templates(beats, sizes, windows, round(_SMOOTHING_CYCLES * fs / band.width_hz))
    # A delay of d samples adds about -d times the derivative. Each basis vector is one SD of its prior.
    delay_sd = _DELAY_SD_S * fs
    derivatives = torch.gradient(templates, dim=1)[0]
    basis = torch.stack([_AMPLITUDE_SD * templates, -delay_sd * derivatives], 1)  # (beats, 2, width)
    residuals = beats - templates
    # Band-limited noise has only twice its bandwidth of independent samples a second.
    penalty = _noise_power(residuals, windows) * fs / (2 * band.width_hz)
    weighted_basis = windows.weights[:, None] * basis
    gram = weighted_basis @ basis.mT + torch.diag_embed(penalty[:, None].expand(-1, 2))
    coefficients = torch.linalg.solve(gram, weighted_basis @ residuals[..., None])  # (beats, 2, 1)
    amplitudes, delays = coefficients[..., 0].T
    return _BandFit(
        templates + (coefficients * basis).sum(1), 1 + _AMPLITUDE_SD * amplitudes, delay_sd * delays
    )


def _estimate_ecg(x: Tensor, peaks: np.ndarray, fs: float) -> Tensor:
    """Estimate the ECG (time,) in one block of a channel (time,), given the indices of its QRS complexes."""
    is_finite = x.isfinite()
    finite = to_float64(x[is_finite])
    if len(finite) == 0 or (scale := finite.max() - finite.min()) == 0:
        return torch.zeros_like(x)
    scaled = (to_float64(forward_fill(x, first_finite(x))[0]) - finite.mean()) / scale
    bands = _split_into_bands(scaled, fs)
    indices = torch.as_tensor(peaks, device=x.device)
    # A lead times the beats only to a few ms, which would blur the template. So they are aligned once more.
    qrs = _fit_band(bands[_QRS_BAND], _beat_windows(indices, is_finite, fs, scaled.dtype), fs)
    windows = _beat_windows(indices + qrs.delays.detach().round().long(), is_finite, fs, scaled.dtype)
    beats = windows.weights * sum(_fit_band(band, windows, fs, qrs.sizes).beats for band in bands)
    ecg = torch.zeros_like(scaled).index_add(0, windows.indices.flatten(), beats.flatten())
    return (scale * ecg).to(x.dtype)


def _to_numpy(x: Tensor) -> np.ndarray:
    return x.detach().cpu().numpy()


def _clean_block(rows: Tensor, fs: float, lead: Tensor | None) -> Tensor:
    """Subtract the ECG from one block (series, time), timed by the lead (time,) or else by each series."""
    lead_peaks = None
    if lead is not None:
        # A lead is known to hold an ECG, so it may have any rhythm.
        beats = find_heartbeats(_to_numpy(lead), fs)
        if beats.similarity > MIN_SIMILARITY:
            lead_peaks = beats.peaks
        else:
            warn("remove_ecg: some or all of the ECG lead shows no heartbeat, so the EMG is searched there")
    cleaned = []
    for row in rows:
        peaks = lead_peaks
        if peaks is None and (beats := find_heartbeats(_to_numpy(row), fs)).score > MIN_SIMILARITY:
            peaks = beats.peaks
        cleaned.append(row if peaks is None else row - _estimate_ecg(row, peaks, fs))
    return torch.stack(cleaned)


def check_ecg_sampling_rate(fs: float) -> None:
    """Raise an error unless heartbeats can be told from EMG at this sampling rate."""
    check_positive(fs=fs)
    if fs < MIN_FS:
        raise EmgtorchError(f"remove_ecg needs raw EMG at {MIN_FS:g} Hz or more, not at {fs:g} Hz")


@eager
def remove_ecg(x: Signal, fs: float, ecg: Signal | None = None) -> Tensor:
    """Remove ECG interference from EMG by template subtraction, which keeps the EMG under each beat.

    The heartbeats are found in the lead `ecg`, or else in each series of `x`. The beats of a series are
    averaged into a template, whose amplitude and delay are fitted to each beat before it is subtracted. That
    is done in four frequency bands, and again about every 30 s, to follow a drift in the shape.

    Without a lead, a stretch in which `Recording.quality` would find no ECG is returned unchanged. A lead
    also finds the beats that are too weak for that, or that a contraction hides. Ectopic beats of another
    shape remain. The method is not causal. Gradients flow to `x`, with the beats' times held fixed.

    Args:
        x: Raw EMG (..., time). A non-finite sample stays as it is, and does not spread. A signal under 2.5 s
            has too few beats, and is returned with a warning.
        fs: The sampling rate in Hz, at least 140.
        ecg: A simultaneous ECG lead (time,), of any unit and polarity. It only times the beats, so the EMG
            channel with the strongest ECG can serve too.

    Returns:
        The EMG (..., time), in the unit of `x`. Its offset is kept.

    Raises:
        EmgtorchError: If `fs` is too low, or `ecg` is not one series as long as `x`.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> emg = 0.05 * torch.randn(20_000, generator=torch.Generator().manual_seed(0))
        >>> from_beat = torch.arange(20_000) / 1000 % 0.8 - 0.4  # seconds, at 75 beats a minute
        >>> heart = torch.exp(-((from_beat / 0.015) ** 2)) * torch.cos(150 * from_beat)
        >>> cleaned = F.remove_ecg(emg + heart, fs=1000.0)
        >>> F.rms(cleaned - emg) < 0.1 * F.rms(heart)
        tensor(True)
    """
    x = as_signal(x, 0)
    check_ecg_sampling_rate(fs)
    length = x.shape[-1]
    lead = None if ecg is None else as_signal(ecg, 0)
    if lead is not None and lead.shape != (length,):
        raise EmgtorchError(
            f"ecg must be one lead with the signal's samples, ({length},), but it is {tuple(lead.shape)}"
        )
    if x.numel() == 0:
        return x.clone()
    if length < MIN_DURATION_S * fs:
        warn(
            f"remove_ecg needs {MIN_DURATION_S:g} s of signal to find heartbeats; a shorter one is unchanged"
        )
        return x.clone()
    rows = x.reshape(-1, length)
    cleaned = torch.empty_like(rows)
    margin = round(_BLOCK_MARGIN_S * fs)
    for block in split_into_blocks(length, fs):
        context = slice(max(0, block.start - margin), block.stop + margin)
        result = _clean_block(rows[:, context], fs, None if lead is None else lead[context])
        cleaned[:, block] = result[:, block.start - context.start : block.stop - context.start]
    return cleaned.reshape(x.shape)
