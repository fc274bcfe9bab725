"""A model's decisions or estimates, drawn above the signal that they came from."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from emgtorch.data.recording import Recording, as_label
from emgtorch.report.figures import as_text, panels, style
from emgtorch.report.signal_figures import MOST_CHANNELS, draw_channels

_MOST_FILES, _MOST_OUTPUTS = 8, 7


class Decoded(NamedTuple):
    """A file, the channels of it that the model used, and what the model gave."""

    file: Recording
    used: Recording
    outputs: Any


def _true_spans(file: Recording) -> list[tuple[Any, float, float]]:
    """The label, start and length in seconds of each labelled stretch."""
    if file.labels is None:
        return [
            (as_label(event.label), event.time, event.duration) for event in file.events if event.duration
        ]
    spans, first = [], 0
    for label, samples in groupby(file.labels.tolist()):
        count = sum(1 for _ in samples)
        if label not in ("", None) and label == label:
            spans.append((as_label(label), first / file.fs, count / file.fs))
        first += count
    return spans


def _draw_decisions(axes: Any, decoded: Decoded, labels: Sequence[Any]) -> None:
    spans = _true_spans(decoded.file)
    rows = list(dict.fromkeys([*map(as_label, labels), *(label for label, _, _ in spans)]))
    for k, (label, start, length) in enumerate(spans):
        axes.barh(
            rows.index(label), length, 0.8, start, color="0.85", label=None if k else "the file's label"
        )
    decisions = decoded.outputs
    heights = [np.nan if label is None else rows.index(as_label(label)) for label in decisions.labels]
    points = axes.scatter(
        decisions.times, heights, c=decisions.confidence, cmap="viridis", vmin=0, vmax=1, s=18, zorder=3
    )
    axes.set_yticks(range(len(rows)), map(as_text, rows), size="small")
    axes.set(ylabel="decision", ylim=(len(rows) - 0.5, -0.5))
    axes.figure.colorbar(points, label="confidence", pad=0.01)
    if spans:
        axes.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)


def _draw_estimates(axes: Any, decoded: Decoded, targets: Sequence[Any]) -> None:
    for k, target in enumerate(targets[:_MOST_OUTPUTS]):
        colour = style(k)["color"]
        axes.plot(
            decoded.outputs.times, decoded.outputs.values[:, k], color=colour, label=as_text(target.title)
        )
        for holder in decoded.file, *decoded.file.others:
            if holder.rows_of([target.name]):
                truth = holder.samples_of([target.name], [target.unit])[0]
                stride = 1 + len(truth) // 4000
                times = np.arange(0, len(truth), stride) / holder.fs
                axes.plot(times, truth[::stride], "--", color=colour, linewidth=0.8, label="in the file")
    axes.set_ylabel("estimate" + (f" (first {_MOST_OUTPUTS})" if len(targets) > _MOST_OUTPUTS else ""))
    axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def outputs_over_signals(files: Sequence[Decoded], model: Any) -> Figure:
    """For each of the first files, the outputs and any truth that the file holds, above its signal."""
    files = files[:_MOST_FILES]
    rows = max(0 if model.continuous else len(model.labels), min(len(model.channels), MOST_CHANNELS))
    figure, axes = panels(2 * len(files), (10, max(2.2, 0.8 + 0.22 * rows)), columns=1)
    for decoded, top, bottom in zip(files, axes[::2], axes[1::2], strict=True):
        draw_channels(bottom, decoded.used)
        if model.continuous:
            _draw_estimates(top, decoded, model.targets)
        else:
            _draw_decisions(top, decoded, model.labels)
        top.set(xlim=bottom.get_xlim(), title=bottom.get_title())
        top.grid(alpha=0.3)
        bottom.set_title("")
    return figure
