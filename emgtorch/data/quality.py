"""Signal quality: per-channel measures, the faults that they indicate, and advice for each fault.

The faults are flat channels, gaps, saturation ("clipped"), power-line interference ("hum"), motion artefacts,
ECG contamination, bridged electrodes, and signals that are not EMG.
"""

from collections.abc import Sequence
from statistics import median_high
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emgtorch.data.channel_metadata import may_be_emg
from emgtorch.data.disk_signal import load_into_memory
from emgtorch.data.dropouts import (
    MissingSamples,
    count_missing,
    find_flat_stretches,
    is_resting_level,
    mask_zero_fill,
)
from emgtorch.data.envelopes import is_envelope
from emgtorch.data.spectral_quality import (
    low_frequency_fraction,
    power_line_interference,
    power_spectrum,
    remove_mean,
    safe_divide,
    spectral_shape,
)
from emgtorch.functional import heartbeats

REMEDIES = {
    "flat": "check the electrode and its lead, or leave the channel out",
    "gaps": "move the receiver nearer; fill_gaps_ms bridges short ones",
    "clipped": "lower the gain, and check the electrode's contact",
    "hum": "check the reference electrode, or add {{notch: {{frequency: {hum_hz:g}, harmonics: 5}}}} "
    "to preprocess",
    "motion": "tape the cable down, or add {{butterworth: {{low: 20}}}} to preprocess",
    "ECG": "move the electrodes away from the heart, or add remove_ecg to preprocess",
    "bridged": "dry the skin between the electrodes, or leave out one of the two channels",
    "not EMG": "check that the electrode is on the skin, and that the channel and sampling rate are right",
}
# A long recording is measured on this many evenly spaced excerpts, of this length.
_MAX_EXCERPTS = 12
_EXCERPT_S = 10.0

# Envelopes.
_MIN_RAW_FS = heartbeats.MIN_FS  # A signal at a lower sampling rate can only be an envelope.
_MIN_ENVELOPE_LOW_POWER = 0.97  # An envelope has more than this fraction of its power in the motion band.

# The signal-to-noise ratio.
_FRAME_S = 0.1
_MIN_SNR_FRAMES = 10
_SNR_QUANTILES = [0.95, 0.1]  # The frame amplitudes that represent contraction and rest.
_MIN_AMPLITUDE_RATIO = 2.5  # A recording has both if their ratio exceeds this in some channel.

# Saturation.
_MIN_LEVELS = 20  # With this many distinct values, the extremes are compared with the adjacent values.
_MIN_PILE_UP_RATIO = 3  # They must then be more than this many times as frequent.
_MIN_SATURATED_FRACTION = 0.6  # With fewer values, over this fraction of the samples must be at the extremes.
_MAX_COARSE_RANGE = 3  # Integer values within this range come from a coarse ADC at rest.

# Motion artefacts.
_DC_COUPLED_OFFSET_SD = 20  # An offset of this many SDs implies no high-pass filter, and so drift.

# The shape of the spectrum.
_MIN_SPECTRUM_S = 1
_MAX_EMG_FLATNESS = 0.7  # The spectrum of EMG is less flat than this.
_MIN_EMG_CHANNEL_FRACTION = 0.25  # White noise is a fault only if this fraction of the channels shows EMG.

# Bridged electrodes. The distance between two channels is 1 minus their correlation.
_MIN_HD_CHANNELS = 32  # A recording with this many channels is treated as an HD-EMG array.
_TYPICAL_ENVELOPE_DISTANCE = 0.01
_BRIDGE_DISTANCE_RATIO = 10  # Bridged channels are this many times closer than is typical.
_MIN_BRIDGE_THRESHOLD = 1e-6


class _FaultThresholds(NamedTuple):
    """The thresholds above which each quality measure counts as a fault."""

    clipped: float = 0.02
    hum: float = 0.25
    hd_emg_hum: float = 0.6
    """An HD-EMG array is monopolar, so all of its channels carry some interference at rest."""
    motion: float = 0.6
    ecg: float = heartbeats.MIN_SIMILARITY
    likeness: float = 0.99
    """The highest correlation with another channel, which indicates bridged electrodes."""
    flatness: float = 0.9
    tone: float = 0.5


_THRESHOLDS = _FaultThresholds()


def _load_excerpts(signal: Tensor, fs: float) -> list[np.ndarray]:
    """Return the signal as one float64 array (channels, time) or, if it is long, as several excerpts."""
    length = signal.shape[1]
    size = max(2, round(_EXCERPT_S * fs))
    if length <= _MAX_EXCERPTS * size:
        starts = [0]
        size = length
    else:
        starts = np.linspace(0, length - size, _MAX_EXCERPTS).astype(int).tolist()
    return [
        load_into_memory(signal[:, start : start + size]).detach().cpu().double().numpy() for start in starts
    ]


def _clipped_fraction(x: np.ndarray, has_floor: bool) -> float:
    """Compute the fraction of a channel's samples (time,) that are saturated at its extreme values.

    With `has_floor`, the minimum does not count, since an envelope lies there at rest.
    """
    levels, counts = np.unique(x[np.isfinite(x)], return_counts=True)
    if len(levels) < 2:
        return 0.0
    fraction = (counts[-1] + counts[0] * (not has_floor)) / counts.sum()
    if len(levels) >= _MIN_LEVELS:
        n_adjacent = counts[1] * (not has_floor) + counts[-2]
        return fraction if fraction * counts.sum() > _MIN_PILE_UP_RATIO * n_adjacent else 0.0
    # A coarse ADC at rest also gives few distinct values, but they are adjacent integers.
    is_coarse = np.ptp(levels) <= _MAX_COARSE_RANGE and (levels == levels.round()).all()
    return fraction if fraction > _MIN_SATURATED_FRACTION and not is_coarse else 0.0


def _signal_to_noise(x: np.ndarray, fs: float, are_envelopes: bool) -> np.ndarray:
    """Estimate each channel's SNR in dB, as the amplitude ratio of its strong frames to its weak frames.

    The result (channels,) is NaN unless some channel shows both rest and contraction.
    """
    size = max(2, round(_FRAME_S * fs))
    frames = x[:, : x.shape[1] // size * size].reshape(len(x), -1, size)
    levels = np.abs(frames.mean(2)) if are_envelopes else frames.std(2)
    ratios = np.full(len(x), np.nan)
    for row, frame_levels in enumerate(levels):
        if len(nonzero := frame_levels[frame_levels > 0]) >= _MIN_SNR_FRAMES:
            ratios[row] = np.divide(*np.quantile(nonzero, _SNR_QUANTILES))
    return 20 * np.log10(ratios) if (ratios > _MIN_AMPLITUDE_RATIO).any() else np.full(len(x), np.nan)


def _ecg_score(excerpts: Sequence[np.ndarray], fs: float) -> float:
    """Score a channel's excerpts (time,) for an ECG, by the median over their blocks."""
    scores = [
        heartbeats.find_heartbeats(excerpt[block], fs).score
        for excerpt in excerpts
        for block in heartbeats.split_into_blocks(len(excerpt), fs)
    ]
    return median_high(scores)


def _longest_flat_seconds(
    signal: Tensor, raw: np.ndarray, fs: float, is_emg: np.ndarray, are_envelopes: bool
) -> np.ndarray:
    """Measure each channel's longest flat stretch (channels,), given the signal and its raw excerpts.

    An envelope may stay at its floor. An angle or a force may stay anywhere, so it gets NaN.
    """
    seconds = np.where(is_emg, 0.0, np.nan)
    for row, stretches in enumerate(find_flat_stretches(signal, fs)):
        values = {stretch.value for stretch in stretches if is_emg[row]}
        if faulty := {value for value in values if not (are_envelopes and is_resting_level(value, raw[row]))}:
            seconds[row] = max(stretch.length for stretch in stretches if stretch.value in faulty) / fs
    return seconds


def _gap_fraction(missing: MissingSamples, length: int) -> np.ndarray:
    """Compute the fraction of each channel's samples that are missing before the signal's last finite one."""
    if missing.n_trailing == length:
        return np.ones(len(missing.counts))
    return (missing.counts - missing.n_trailing) / (length - missing.n_trailing)


def _max_correlation(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's highest |correlation| of first differences with another, and its index."""
    steps = np.diff(x)
    steps = safe_divide(steps, np.linalg.norm(steps, axis=1, keepdims=True))
    correlations = np.abs(steps @ steps.T) * (1 - np.eye(len(x)))
    return correlations.max(1), correlations.argmax(1)


def _are_envelopes(raw: np.ndarray, x: np.ndarray, fs: float) -> bool:
    """Return whether the channels are envelopes, given their raw and centred excerpts.

    Envelopes are never negative. That of a steady contraction shows no rise from rest, so it is recognised
    by having nearly all of its power at low frequencies.
    """
    if (raw < 0).any():
        return False
    if fs < _MIN_RAW_FS or is_envelope([torch.from_numpy(raw)], fs):
        return True
    low_power = low_frequency_fraction(*power_spectrum(x, fs), np.zeros(len(x), bool))
    return bool(np.median(low_power) > _MIN_ENVELOPE_LOW_POWER)


def _detect_faults(table: pd.DataFrame, is_flat: np.ndarray) -> list[str]:
    """Apply the thresholds to a table of measures, and return each channel's comma-separated faults."""
    flags = pd.DataFrame({"flat": is_flat | (table.flat_s > 0), "gaps": table.gaps > 0}, table.index)
    flags["clipped"] = table.clipped > _THRESHOLDS.clipped
    flags["hum"] = table.hum > (_THRESHOLDS.hd_emg_hum if len(table) >= _MIN_HD_CHANNELS else _THRESHOLDS.hum)
    has_ecg = table.ecg > _THRESHOLDS.ecg
    flags["motion"] = (table.motion > _THRESHOLDS.motion) & ~has_ecg
    flags["ECG"] = has_ecg
    # Neighbours in an HD-EMG array are correlated, and so are envelopes. A bridge must far exceed that.
    if len(table) >= _MIN_HD_CHANNELS:
        typical_distance = (1 - table.likeness).median()
    else:
        typical_distance = _TYPICAL_ENVELOPE_DISTANCE if table.hum.isna().all() else 1
    bridge_threshold = max(typical_distance / _BRIDGE_DISTANCE_RATIO, _MIN_BRIDGE_THRESHOLD)
    flags["bridged"] = 1 - table.likeness < min(1 - _THRESHOLDS.likeness, bridge_threshold)
    is_explained = (table.hum > _THRESHOLDS.hum) | flags.motion | flags.clipped
    # A working amplifier at rest also gives white noise, so that is a fault only beside channels with EMG.
    shows_emg = (table.flatness < _MAX_EMG_FLATNESS) & ~is_explained
    is_white = (table.flatness > _THRESHOLDS.flatness) & (shows_emg.mean() >= _MIN_EMG_CHANNEL_FRACTION)
    flags["not EMG"] = (is_white | (table.tone > _THRESHOLDS.tone)) & ~is_explained
    return [", ".join(flags.columns[row]) for row in flags.to_numpy()]


def measure_quality(
    signal: Tensor,
    fs: float,
    channels: Sequence[str],
    units: Sequence[str],
    is_emg: bool = True,
    types: Sequence[str] = (),
) -> pd.DataFrame:
    """Measure the quality of each channel, and name its faults.

    Args:
        signal: Samples (channels, time), in memory or on disk.
        fs: The sampling rate in Hz.
        channels: The channel names.
        units: Each channel's unit, or "".
        is_emg: Whether the signal is EMG. The spectral measures apply only to raw EMG, and are otherwise NaN.
        types: Each channel's type, or "" if it is unknown. A channel of another type than "emg" is no EMG.

    Returns:
        The table that `Recording.quality` describes, with a row for each channel.
    """
    # The step into a run of zeros would pass for saturation, motion or an envelope.
    excerpts = [mask_zero_fill(excerpt, fs) for excerpt in _load_excerpts(signal, fs)]
    raw = np.concatenate(excerpts, 1)
    x = np.concatenate([*map(remove_mean, excerpts)], 1)
    raw[~np.isfinite(raw)] = np.nan
    seconds = x.shape[1] / fs
    is_flat = ~(np.fmax.reduce(raw, 1) > np.fmin.reduce(raw, 1))
    x[is_flat] = 0
    are_envelopes = _are_envelopes(raw, x, fs)
    is_raw_emg = np.array(
        [is_emg and emg for emg in map(may_be_emg, channels, units, types or [""] * len(x))]
    )
    missing = count_missing(signal)
    measures = {
        "snr_db": _signal_to_noise(raw, fs, are_envelopes),
        "flat_s": _longest_flat_seconds(signal, raw, fs, is_raw_emg, are_envelopes),
        "missing": missing.counts,
        "gaps": _gap_fraction(missing, signal.shape[1]),
        "clipped": np.array([_clipped_fraction(row, are_envelopes) for row in raw]),
    }
    spectral = {
        name: np.full(len(x), np.nan) for name in ("hum", "hum_hz", "motion", "ecg", "flatness", "tone")
    }
    rows = is_raw_emg & ~is_flat & (not are_envelopes and fs >= _MIN_RAW_FS and seconds >= _MIN_SPECTRUM_S)
    if rows.any():
        frequencies, power = power_spectrum(x[rows], fs)
        spectral["hum"][rows], spectral["hum_hz"][rows] = power_line_interference(frequencies, power, seconds)
        has_drift = np.abs(np.nanmean(raw[rows], 1)) > _DC_COUPLED_OFFSET_SD * x[rows].std(1)
        spectral["motion"][rows] = low_frequency_fraction(frequencies, power, has_drift)
        spectral["flatness"][rows], spectral["tone"][rows] = spectral_shape(frequencies, power)
        if seconds >= heartbeats.MIN_DURATION_S:
            for row in np.flatnonzero(rows):
                spectral["ecg"][row] = _ecg_score([excerpt[row] for excerpt in excerpts], fs)
    correlations, closest = _max_correlation(x * is_raw_emg[:, None])
    table = pd.DataFrame(measures | spectral | {"likeness": correlations}, pd.Index(channels, name="channel"))
    table["most_like"] = [
        channels[other] if correlation else ""
        for other, correlation in zip(closest, correlations, strict=True)
    ]
    table.insert(0, "faults", _detect_faults(table, is_flat))
    table["advice"] = [
        "; ".join(remedy(fault, row.hum_hz) for fault in split_faults(row.faults))
        for row in table.itertuples()
    ]
    return table


def split_faults(text: str) -> list[str]:
    """Split one cell of the "faults" column into the names of its faults."""
    return text.split(", ") if text else []


def remedy(fault: str, hum_hz: float) -> str:
    """Return the advice for a fault. `hum_hz` is the mains frequency, for the advice on "hum"."""
    return REMEDIES[fault].format(hum_hz=hum_hz)


class Finding(NamedTuple):
    """One fault, with the channels that have it and the advice for it."""

    fault: str
    channels: list[str]
    remedy: str

    def __str__(self) -> str:
        return f"{self.fault} in {', '.join(self.channels)}: {self.remedy}"


def group_by_fault(table: pd.DataFrame) -> list[Finding]:
    """Group the channels in a table from `measure_quality` by fault."""
    findings = []
    for fault in REMEDIES:
        rows = table[[fault in split_faults(text) for text in table.faults]]
        if len(rows):
            hum_hz = rows.hum_hz.median() if fault == "hum" else 0
            findings.append(Finding(fault, list(rows.index), remedy(fault, hum_hz)))
    return findings
