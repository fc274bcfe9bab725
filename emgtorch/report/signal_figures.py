"""Figures of a recording itself."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from emgtorch.data.faults import power_spectrum
from emgtorch.data.recording import Recording
from emgtorch.decoder.control import Decisions
from emgtorch.report.figures import as_text, panels, style

_COLUMNS, _MOST_CHANNELS, _MOST_FILES = 2000, 32, 8


def draw_channels(axes: Any, recording: Recording) -> None:
    """The channels one under another, each to its own scale. A long one is drawn as its envelope."""
    x = recording.signal[:_MOST_CHANNELS].double().numpy()
    starts = np.arange(0, x.shape[1], max(1, x.shape[1] // _COLUMNS))
    names = []
    for k, row in enumerate(np.ma.masked_invalid(x)):
        centred = (row - row.mean()).filled(np.nan)
        peak = float(np.fmax.reduce(np.abs(centred), initial=0))
        extremes = np.stack([np.minimum.reduceat(centred, starts), np.maximum.reduceat(centred, starts)], 1)
        axes.plot(
            starts.repeat(2) / recording.fs,
            k - 0.48 * extremes.ravel() / (peak or 1),
            linewidth=0.5,
            color=style(0)["color"],
        )
        names.append(as_text(f"{recording.channels[k]} (±{peak:.2g} {recording.units[k]}".strip() + ")"))
    axes.set_yticks(range(len(x)), names, size="small")
    title = Path(recording.source).name + f" (first {len(x)} channels)" * (len(x) < len(recording.channels))
    axes.set(xlabel="time (s)", ylim=(len(x) - 0.4, -0.6), xlim=(0, recording.duration), title=as_text(title))


def signal_and_spectrum(recording: Recording) -> Figure:
    """The signal beside its spectrum."""
    shown = min(len(recording.channels), _MOST_CHANNELS)
    figure, (left, right) = panels(2, (6.5, max(3.5, 1.2 + 0.35 * shown)))
    draw_channels(left, recording)
    frequencies, densities = power_spectrum(recording)
    for k, density in enumerate(densities[:shown]):
        decibels = 10 * np.log10(np.where(density > 0, density, np.nan))
        right.plot(
            frequencies,
            decibels,
            linewidth=0.8,
            markevery=len(frequencies) // 6 + 1,
            markersize=4,
            label=as_text(recording.channels[k]),
            **style(k),
        )
    right.set(xlabel="frequency (Hz)", ylabel="power density (dB re 1 unit²/Hz)")
    right.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def decisions_over_signals(results: Sequence[tuple[Recording, Decisions]], labels: Sequence[Any]) -> Figure:
    """For each of the first files, its decisions above its signal."""
    results = results[:_MOST_FILES]
    height = max(2.2, 0.8 + 0.22 * max(len(labels), len(results[0][0].channels[:_MOST_CHANNELS])))
    figure, axes = panels(2 * len(results), (10, height), columns=1)
    for (recording, decisions), top, bottom in zip(results, axes[::2], axes[1::2], strict=True):
        draw_channels(bottom, recording)
        rows = [np.nan if label is None else list(labels).index(label) for label in decisions.labels]
        points = top.scatter(
            decisions.times, rows, c=decisions.confidence, cmap="viridis", vmin=0, vmax=1, s=18
        )
        top.set_yticks(range(len(labels)), map(as_text, labels), size="small")
        top.set(
            ylabel="decision",
            xlim=bottom.get_xlim(),
            ylim=(len(labels) - 0.5, -0.5),
            title=bottom.get_title(),
        )
        top.grid(alpha=0.3)
        bottom.set_title("")
        figure.colorbar(points, label="confidence", pad=0.01)
    return figure
