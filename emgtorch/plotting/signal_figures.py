"""Plots of recordings: stacked channel traces, power spectra, and predictions or onsets aligned in time."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from emgtorch.data.recording import Recording
from emgtorch.data.spectral_quality import power_spectrum
from emgtorch.data.units import conversion_factor
from emgtorch.errors import pluralise
from emgtorch.plotting.figures import escape_label, make_panels, series_style

_TIME_BINS = 2000  # A long signal is decimated to the minimum and maximum of about this many time bins.
_MAX_CHANNELS = 32
_MAX_FILES = 8
# A channel is drawn as an envelope if few samples are negative, and its minimum is well below its peak.
_ENVELOPE_MAX_NEGATIVE_FRACTION = 0.05
_ENVELOPE_MAX_FLOOR_RATIO = 0.3
_TRACE_HALF_HEIGHT = 0.48  # In rows, so that neighbouring channels do not touch.


def format_amplitude(value: float, unit: str) -> str:
    """Format an amplitude with two significant digits, without an exponent.

    Args:
        value: The amplitude.
        unit: Its unit, or "" if unknown. Voltages are converted to V, mV or µV to suit their size.

    Returns:
        The number and its unit.

    Example:
        >>> format_amplitude(0.00034, "V"), format_amplitude(12345, "")
        ('340 µV', '12000 units')
    """
    factor = conversion_factor(unit, "V") if unit else None
    if factor and value:
        volts = value * factor
        volts_per_unit, unit = (1.0, "V") if volts >= 1 else (1e-3, "mV") if volts >= 1e-3 else (1e-6, "µV")
        value = volts / volts_per_unit
    return f"{np.format_float_positional(value, 2, fractional=False, trim='-')} {unit or 'units'}"


def _looks_like_envelope(samples: np.ma.MaskedArray) -> bool:
    """Return whether a channel (time,) looks like an amplitude envelope rather than a raw signal."""
    return (
        bool(samples.count())
        and samples.mean() > 0
        and (samples < 0).mean() < _ENVELOPE_MAX_NEGATIVE_FRACTION
        and samples.min() < _ENVELOPE_MAX_FLOOR_RATIO * samples.max()
    )


def draw_channels(axes: Any, recording: Recording) -> None:
    """Draw a recording's channels as stacked traces, each scaled to its peak.

    A raw signal is centred on its mean, and an envelope is drawn upwards from zero. The tick labels give each
    channel's scale.

    Args:
        axes: The Matplotlib axes.
        recording: The recording. Only its first `_MAX_CHANNELS` channels are drawn.
    """
    x = recording.signal[:_MAX_CHANNELS].double().numpy()
    bin_starts = np.arange(0, x.shape[1], max(1, x.shape[1] // _TIME_BINS))
    tick_labels = []
    for k, channel in enumerate(np.ma.masked_invalid(x)):
        is_envelope = _looks_like_envelope(channel)
        centred = (channel - (0 if is_envelope else channel.mean())).filled(np.nan)
        peak = float(np.fmax.reduce(np.abs(centred), initial=0))
        extremes = np.stack(
            [np.minimum.reduceat(centred, bin_starts), np.maximum.reduceat(centred, bin_starts)], 1
        )
        heights = extremes.ravel() / (peak or 1)
        axes.plot(
            bin_starts.repeat(2) / recording.fs,
            k - _TRACE_HALF_HEIGHT * (2 * heights - 1 if is_envelope else heights),
            linewidth=1 if is_envelope else 0.5,
            color=series_style(0)["color"],
        )
        scale = ("to " if is_envelope else "±") + format_amplitude(peak, recording.units[k])
        tick_labels.append(escape_label(f"{recording.channels[k]} ({scale})"))
    axes.set_yticks(range(len(x)), tick_labels, size="small")
    title = Path(recording.source).name + f" (first {len(x)} channels)" * (len(x) < len(recording.channels))
    axes.set(
        xlabel="time (s)", ylim=(len(x) - 0.4, -0.6), xlim=(0, recording.duration), title=escape_label(title)
    )


def _draw_with_spectrum(signal_axes: Any, spectrum_axes: Any, recording: Recording) -> None:
    """Draw a recording's traces on one axes, and its power spectral density on another."""
    draw_channels(signal_axes, recording)
    frequencies, densities = power_spectrum(recording.signal[:_MAX_CHANNELS].double().numpy(), recording.fs)
    for k, density in enumerate(densities):
        decibels = 10 * np.log10(np.where(density > 0, density, np.nan))
        spectrum_axes.plot(
            frequencies,
            decibels,
            linewidth=0.8,
            markevery=len(frequencies) // 6 + 1,
            markersize=4,
            label=escape_label(recording.channels[k]),
            **series_style(k),
        )
    unit = recording.units[0] if len(set(recording.units)) == 1 and recording.units[0] else "unit"
    spectrum_axes.set(
        xlabel="frequency (Hz)", ylabel=escape_label(f"power spectral density (dB re 1 {unit}²/Hz)")
    )
    spectrum_axes.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))


def _panel_size(recording: Recording) -> tuple[float, float]:
    """Return the width and height in inches of axes that fit a recording's traces."""
    return 6.5, max(3.5, 1.2 + 0.35 * min(len(recording.channels), _MAX_CHANNELS))


def plot_signal_and_spectrum(recording: Recording) -> Figure:
    """Plot a recording's traces beside its power spectral density."""
    figure, (left, right) = make_panels(2, _panel_size(recording))
    _draw_with_spectrum(left, right, recording)
    return figure


def plot_before_and_after(raw: Recording, processed: Recording) -> Figure:
    """Plot the traces and spectrum of a raw recording above those of its processed version."""
    figure, axes = make_panels(4, _panel_size(raw), columns=2)
    for left, right, recording, title in zip(
        axes[::2], axes[1::2], (raw, processed), ("before", "after"), strict=True
    ):
        _draw_with_spectrum(left, right, recording)
        left.set_title(f"{left.get_title()}, {title}")
    return figure


class DecodedFile(NamedTuple):
    """A file and a model's predictions for it.

    Attributes:
        recording: The recording as it was read, with any labels, events and targets.
        model_input: The channels that the model used.
        result: The model's `Decisions`, `Estimates` or `Events`.
    """

    recording: Recording
    model_input: Recording
    result: Any


def plot_predictions(
    files: Sequence[DecodedFile], draw: Callable[[Any, Recording, Any], None], n_outputs: int
) -> Figure:
    """Plot each file's predictions above its signal, on the same time axis.

    Args:
        files: The decoded files. Only the first `_MAX_FILES` are plotted.
        draw: Draws the predictions, given the axes, the file's recording and the model's result.
        n_outputs: The number of classes or targets, which sets the minimum height of a panel.

    Returns:
        The figure, with two panels per file.
    """
    files = files[:_MAX_FILES]
    n_rows = max(n_outputs, min(len(files[0].model_input.channels), _MAX_CHANNELS))
    figure, axes = make_panels(2 * len(files), (10, max(2.2, 0.8 + 0.22 * n_rows)), columns=1)
    for decoded, top, bottom in zip(files, axes[::2], axes[1::2], strict=True):
        draw_channels(bottom, decoded.model_input)
        draw(top, decoded.recording, decoded.result)
        top.set(xlim=bottom.get_xlim(), title=bottom.get_title())
        top.grid(alpha=0.3)
        bottom.set_title("")
    return figure


class ContractionSpan(NamedTuple):
    """A contraction's onset and offset in seconds, and its channel's row (None for all channels)."""

    onset: float
    offset: float
    row: int | None


def plot_contractions(files: Sequence[tuple[Recording, Sequence[ContractionSpan]]]) -> Figure:
    """Plot each file's signal, with its contractions shaded from onset to offset.

    Args:
        files: Each recording with its contractions. Only the first `_MAX_FILES` are plotted.

    Returns:
        The figure, with one panel per file.
    """
    files = files[:_MAX_FILES]
    n_rows = min(len(files[0][0].channels), _MAX_CHANNELS)
    figure, axes = make_panels(len(files), (10, max(2.5, 1.2 + 0.5 * n_rows)), columns=1)
    for panel, (recording, spans) in zip(axes, files, strict=True):
        draw_channels(panel, recording)
        for onset, offset, channel in spans:
            centre, height = ((n_rows - 1) / 2, n_rows + 1) if channel is None else (channel, 0.96)
            panel.barh(
                centre, offset - onset, height, onset, color=series_style(4)["color"], alpha=0.25, linewidth=0
            )
        panel.set_title(f"{pluralise(len(spans), 'contraction')}, shaded", loc="right", size="small")
    return figure
