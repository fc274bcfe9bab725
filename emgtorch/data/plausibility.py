"""Checks of a recording that has been read against its own signal, which warn of likely misreadings."""

import functools
from collections.abc import Sequence

import numpy as np
import torch

from emgtorch.data.disk_signal import load_into_memory
from emgtorch.data.provenance import list_channels
from emgtorch.data.recording import Recording
from emgtorch.data.spectral_quality import power_line_interference, power_spectrum
from emgtorch.errors import warn

# Straight lines over 25 ms follow a signal below 20 Hz, and leave most of EMG's power as their residual.
_SEGMENT_S = 0.025
_MIN_SEGMENT_SAMPLES = 4  # Below 160 Hz there is no raw EMG, and a line fits anything.
_MAX_SLOW_RESIDUAL = 0.03  # The share that the lines leave of noise that is spread from 0 to 20 Hz.
_MIN_EMG_RESIDUAL = 0.5
# The checks read this many stretches across the recording, and in all about this many values.
_N_STRETCHES = 8
_MAX_VALUES = 1 << 13
_MIN_SEGMENTS = 8
_MAX_FEW_VALUES = 4
_MIN_MANY_VALUES = 32
_PREVIEW_SAMPLES = 32
_SPECTRUM_SAMPLES = 4096
_MAX_INTERFERENCE = 0.25  # A channel with more of its power in the mains' lines shows no EMG spectrum.
_MAX_ACTIVITY_RATIO = 2  # Under an artefact, the fast activity is within this factor of the others'.
_MIN_DRIFT_ACTIVITY_RATIO = 0.1  # On a DC-coupled amplifier, which always drifts, this much suffices.
_MAX_REST_LEVEL = 0.1  # An envelope at rest stays within this fraction of an active one's peak.

_DUPLICATE_CHECK_SAMPLES = 1000
_MIN_DUPLICATE_RUNS = 20


def _sample_segments(recording: Recording, length: int) -> np.ndarray | None:
    """Return segments (channels, segments, length) from all parts of a recording, or None if it is short."""
    n_channels, n_samples = recording.signal.shape
    signal = recording.signal.detach()
    stretch = length * max(1, _MAX_VALUES // (n_channels * length * _N_STRETCHES))
    if n_samples <= _N_STRETCHES * stretch:
        samples = load_into_memory(signal[:, : n_samples // length * length])
    else:
        spacing = (n_samples - stretch) // (_N_STRETCHES - 1)
        starts = range(0, _N_STRETCHES * spacing, spacing)
        samples = torch.cat([load_into_memory(signal[:, start : start + stretch]) for start in starts], 1)
    segments = samples.cpu().double().numpy().reshape(n_channels, -1, length)
    is_complete = np.isfinite(segments).all((0, 2))
    if is_complete.sum() < _MIN_SEGMENTS:
        return None
    return segments if is_complete.all() else segments[:, is_complete]


@functools.cache
def _line_basis(length: int) -> np.ndarray:
    """Return an orthonormal basis (2, length) of the straight lines."""
    basis = np.stack([np.ones(length), np.linspace(-1, 1, length)])
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def _residual_share(segments: np.ndarray) -> np.ndarray:
    """Return the share of each channel's variance (channels,) that a line through each segment leaves.

    It is 1 for white noise, and NaN for a constant.
    """
    length = segments.shape[2]
    centred = segments - segments[:, :1, :1]  # This makes a constant exactly zero.
    centred -= centred.mean((1, 2), keepdims=True)
    lines = np.einsum("ijk,lk->ijl", centred, _line_basis(length))
    total, fitted = (np.einsum("ijk,ijk->i", part, part) for part in (centred, lines))
    return (1 - fitted / np.where(total > 0, total, np.nan)) * length / (length - 2)


def _count_values(samples: np.ndarray) -> np.ndarray:
    """Count the distinct values in each row: (channels, time) -> (channels,)."""
    return 1 + (np.diff(np.sort(samples)) != 0).sum(1)


def _is_mostly_interference(recording: Recording, rows: np.ndarray) -> np.ndarray:
    """Mark the rows (rows,) whose fast activity is mostly power-line interference."""
    leading = load_into_memory(recording.signal.detach()[rows.tolist(), :_SPECTRUM_SAMPLES]).cpu()
    spectrum = power_spectrum(leading.double().numpy(), recording.fs)
    return power_line_interference(*spectrum, leading.shape[1] / recording.fs)[0] > _MAX_INTERFERENCE


def _find_slow_channels(recording: Recording, segments: np.ndarray) -> np.ndarray:
    """Mark those channels (channels,) whose power lies below 20 Hz, if others have EMG's spectrum."""
    residual = _residual_share(segments)
    is_slow, is_fast = residual < _MAX_SLOW_RESIDUAL, residual > _MIN_EMG_RESIDUAL
    if is_slow.any() and is_fast.any():
        is_fast[is_fast] = ~_is_mostly_interference(recording, np.flatnonzero(is_fast))
    if not (is_slow.any() and is_fast.any()):
        return np.zeros_like(is_slow)
    means, spreads = segments.mean((1, 2)), segments.std((1, 2))
    # Among envelopes, that of a muscle at rest is only noise, which has a fast spectrum too.
    floor = segments.min()
    is_at_rest = means[is_fast].mean() - floor < _MAX_REST_LEVEL * (segments[is_slow].max() - floor)
    # Under a motion artefact or drift, EMG still has fast activity of about the size of the others'.
    activity = spreads * np.sqrt(residual.clip(0))
    ratio = activity / np.median(activity[is_fast])
    is_artefact = (ratio > 1 / _MAX_ACTIVITY_RATIO) & (ratio < _MAX_ACTIVITY_RATIO)
    is_dc_coupled = np.median(np.abs(means[is_fast]) / spreads[is_fast]) > 1
    is_drift = is_dc_coupled & (ratio > _MIN_DRIFT_ACTIVITY_RATIO)
    return is_slow & ~is_artefact & ~is_drift & ~(is_at_rest & (floor >= 0))


def _find_few_valued_channels(segments: np.ndarray) -> np.ndarray:
    """Mark the channels (channels,) that take only a few values, if others take many."""
    samples = segments.reshape(len(segments), -1)
    if _count_values(samples[:, :_PREVIEW_SAMPLES]).min() > _MAX_FEW_VALUES:
        return np.zeros(len(samples), bool)
    counts = _count_values(samples)
    return (counts > 1) & (counts <= _MAX_FEW_VALUES) & (counts.max() >= _MIN_MANY_VALUES)


def warn_of_unlike_channels(recording: Recording, is_assumed: Sequence[bool], advice: str) -> None:
    """Warn once of channels that were assumed to be EMG, but are slow or few-valued where others are not.

    Args:
        recording: The selected channels.
        is_assumed: For each channel, whether there is no evidence of its type.
        advice: The end of the warning, which says what to do.
    """
    if len(is_assumed) < 2 or not any(is_assumed) or "emg" not in recording.channel_types:
        return
    length = round(_SEGMENT_S * recording.fs)
    if (segments := _sample_segments(recording, max(length, _MIN_SEGMENT_SAMPLES))) is None:
        return
    has_few_values = _find_few_valued_channels(segments)
    is_slow = np.zeros_like(has_few_values)
    if length >= _MIN_SEGMENT_SAMPLES:
        is_slow = _find_slow_channels(recording, segments) & ~has_few_values
    findings = []
    for finding, marks in ("nearly all power below 20 Hz", is_slow), ("only a few values", has_few_values):
        if names := [recording.channels[row] for row in np.flatnonzero(marks).tolist() if is_assumed[row]]:
            findings.append(f"{finding} in {list_channels(names)}")
    if findings:
        warn(
            f"{recording.source}: some channels were assumed to be EMG, but are unlike the others: "
            f"{' and '.join(findings)}; {advice}"
        )


def warn_if_implausible(recording: Recording) -> None:
    """Warn of likely mistakes: markers that all lie outside the recording, or duplicated samples."""
    if recording.events and all(
        not -event.duration <= event.time < recording.duration for event in recording.events
    ):
        warn(
            f"{recording.source}: all {len(recording.events)} markers lie outside the recording, "
            f"the first at {recording.events[0].time:g} s; they seem to be on another clock"
        )
    leading = recording.signal[:, :_DUPLICATE_CHECK_SAMPLES].detach().cpu()
    run_lengths = np.diff(np.flatnonzero((leading[:, 1:] != leading[:, :-1]).any(0).numpy()))
    if len(run_lengths) > _MIN_DUPLICATE_RUNS and (n_copies := int(np.gcd.reduce(run_lengths))) > 1:
        warn(
            f"{recording.source}: each sample comes {n_copies} times, "
            f"so the true sampling rate may be {recording.fs / n_copies:g} Hz"
        )
