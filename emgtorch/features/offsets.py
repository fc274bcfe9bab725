"""Detecting a DC offset that dominates features, such as the mid-scale value of an unsigned converter.

The offsets are measured on a few windows. Which features they dominate is then found by experiment, on noise
with and without them. So options, preprocessing steps and users' own features need no rules of their own.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError, warn
from emgtorch.features.extractor import Column, Extractor
from emgtorch.features.modules import evaluation_mode, fixed_seed

N_WINDOWS = 16
"""The number of windows on which offsets are measured, and on which their effect is tried."""
# Above one standard deviation, an offset has more power than the signal, and the median frequency is 0 Hz.
_MIN_OFFSET_SD = 1.0
_MIN_SAMPLES = 16  # In a shorter window, noise alone can make the mean exceed the standard deviation.
# A signal that is (nearly) never negative counts as rectified or as an envelope by any of three signs.
_MAX_UNDERSHOOT = 0.1  # A low-pass filter takes an envelope below zero by up to this fraction of its peak.
_MAX_RECTIFIED_SD = 2.0  # Raw EMG with a smaller offset would have negative samples.
_MAX_ENVELOPE_HZ = 20.0  # The RMS frequency of raw EMG is higher.
_MAX_FLOOR_FRACTION = 0.5  # An envelope's mean falls below this fraction of its peak, and an offset does not.
# Offsets that differ between recordings look like an envelope's changing mean. But a DC-coupled amplifier's
# are thousands of standard deviations, and a noisy envelope stays below this many.
_MAX_ENVELOPE_SD = 200.0
_ROUNDING_TOLERANCE = 1e-4  # A smaller relative change of a feature is rounding error.


class Offsets(NamedTuple):
    """The levels of each channel, as float64 tensors (channels,) on the CPU.

    Attributes:
        mean: The offset, or 0 if it does not dominate the channel.
        sd: The typical standard deviation within a window, or 1 for a channel without any signal.
    """

    mean: Tensor
    sd: Tensor

    @property
    def ratios(self) -> Tensor:
        """The offsets in standard deviations, (channels,)."""
        return self.mean.abs() / self.sd


def _is_amplitude(windows: Tensor, fs: float, means: Tensor, sds: Tensor, varies: bool) -> Tensor:
    """Test whether channels are rectified or envelopes, whose mean is their information.

    Args:
        windows: Windows (windows, channels, time).
        fs: The sampling rate in Hz.
        means: The mean of each window (windows, channels), or NaN for one that is not to count.
        sds: Their standard deviations, likewise.
        varies: Whether the mean is already known to vary like an envelope's.

    Returns:
        A mask (channels,).
    """
    samples = windows.nan_to_num(0, 0, 0)
    is_positive = samples.amin((0, 2)) >= -_MAX_UNDERSHOOT * samples.amax((0, 2))
    ratios = (means / sds).nanmedian(0).values
    is_rectified = ratios < _MAX_RECTIFIED_SD
    rms_hz = windows.diff().std(2) / sds * fs / (2 * math.pi)
    is_smooth = rms_hz.nanmedian(0).values < _MAX_ENVELOPE_HZ
    floor = means.nan_to_num(math.inf).amin(0)
    has_low_floor = floor < _MAX_FLOOR_FRACTION * means.nan_to_num(0).amax(0)
    is_varying = (has_low_floor | varies) & (ratios < _MAX_ENVELOPE_SD)
    return is_positive & (is_rectified | is_smooth | is_varying)


def measure_offsets(windows: Tensor, fs: float, is_envelope: bool = False) -> Offsets | None:
    """Measure the offsets of a raw signal.

    Args:
        windows: A few windows (windows, channels, time).
        fs: The sampling rate in Hz.
        is_envelope: Whether the complete recordings look like envelopes.

    Returns:
        The offsets, or None if none exceeds its signal, or if the windows are envelopes.
    """
    if len(windows) == 0 or windows.shape[-1] < _MIN_SAMPLES:
        return None
    windows = windows.detach().cpu().double()
    sds, means = torch.std_mean(windows, 2)
    has_signal = sds > 0  # It is False for a flat window, and for one with missing samples.
    sds = sds.where(has_signal, torch.nan)
    means = means.where(has_signal, torch.nan)
    ratios = (means.abs() / sds).nanmedian(0).values
    has_offset = ratios > _MIN_OFFSET_SD
    if not has_offset.any():
        return None
    # The channels come from one sensor, so if most are envelopes, the quiet ones are too.
    is_amplitude = _is_amplitude(windows, fs, means, sds, is_envelope)
    if 2 * is_amplitude[has_offset].sum() >= has_offset.sum():
        return None
    sd = sds.nanmedian(0).values.nan_to_num(1)
    offset = (ratios * sd).copysign(means.nanmedian(0).values)
    return Offsets(offset.where(has_offset & ~is_amplitude, 0), sd)


def _measures_offset(column: Column) -> bool:
    """Return whether a column is meant to follow the offset."""
    return column.feature in ("mean", "log_mean") or column.part == "intercept"


def find_dominated_features(
    compute: Callable[[Tensor], Tensor], columns: Sequence[Column], offsets: Offsets, n_samples: int
) -> list[str]:
    """Find the features that the offsets move by more than noise moves them from window to window.

    Args:
        compute: Maps a float32 signal (channels, time) to the features of its windows, (windows, columns).
        columns: The description of those columns.
        offsets: The offsets, and the level of the noise to add them to.
        n_samples: The length of the signal to try.

    Returns:
        The features' labels.
    """
    offset = offsets.mean.float()[:, None]
    with torch.no_grad(), fixed_seed():
        shifted = torch.randn(len(offset), n_samples).float() * offsets.sd.float()[:, None] + offset
        # Subtracting the offset again gives both signals the same rounding errors.
        reference = compute(shifted - offset).cpu()
        change = (compute(shifted).cpu() - reference).abs().median(0).values
    is_dominated = change > reference.std(0) + _ROUNDING_TOLERANCE * reference.abs().amax(0)
    dominated = [column for column, flag in zip(columns, is_dominated.tolist(), strict=True) if flag]
    return list(dict.fromkeys(column.feature for column in dominated if not _measures_offset(column)))


def describe_offsets(offsets: Offsets, channels: Sequence[str], features: Sequence[str]) -> str:
    """Name the largest offset and the features that it dominates, for a warning."""
    worst = int(offsets.ratios.argmax())
    return (
        f"the offset of {channels[worst]} is {offsets.ratios[worst]:.1f} times its standard deviation, "
        f"and dominates {', '.join(features)}"
    )


def warn_about_window_offsets(features: Extractor, windows: Tensor) -> None:
    """Warn if an offset in windows (..., channels, time) dominates any of these features."""
    if windows.ndim < 2 or windows.numel() == 0:
        return
    *leading, n_channels, length = windows.shape
    # The windows may be a strided view of a long signal, so only those that are measured are copied.
    n_windows = math.prod(leading)
    picks = torch.linspace(0, n_windows - 1, min(n_windows, N_WINDOWS), dtype=torch.float64).long()
    sample = windows.detach()[torch.unravel_index(picks, leading)] if leading else windows[None]
    if (offsets := measure_offsets(sample, features.fs)) is None:
        return

    def compute(signal: Tensor) -> Tensor:
        return Extractor.forward(features, signal.unflatten(1, (N_WINDOWS, length)).transpose(0, 1))

    channels = [f"channel {k + 1}" for k in range(n_channels)]
    dominated = []
    with suppress(EmgtorchError), evaluation_mode(features):  # Computing the features reports any error.
        columns = features.columns(channels, length)
        dominated = find_dominated_features(compute, columns, offsets, N_WINDOWS * length)
    if dominated:
        warn(
            f"{describe_offsets(offsets, channels, dominated)}; unless the windows are envelopes, "
            "apply emgtorch.functional.remove_offset to them first"
        )
