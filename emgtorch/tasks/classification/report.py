"""The parts of a run's report that are about classes and confidence."""

import statistics
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from matplotlib.figure import Figure

from emgtorch.report import figures
from emgtorch.report.page import Report
from emgtorch.tasks.classification.scores import STRICT_REJECT
from emgtorch.tasks.predictions import Predictions

if TYPE_CHECKING:
    from emgtorch.evaluation.summary import Summary

_BINS, _FEWEST_IN_A_BIN = 10, 10


def _baseline(summary: "Summary") -> str:
    counts = [np.sum(result.confusion, 1) for result in summary.subjects.values()]
    chance = statistics.fmean(1 / max(1, int(np.count_nonzero(count))) for count in counts)
    if not summary.is_unbalanced:
        return f"Chance for {len(summary.labels)} classes is {100 * chance:.1f}%."
    commonest = statistics.fmean(count.max() / max(1, count.sum()) for count in counts)
    return (
        f"The classes are unbalanced. Chance for balanced accuracy is {100 * chance:.1f}%. Plain accuracy is "
        f"{100 * summary.estimate('accuracy').mean:.1f}%, and always naming the commonest class would score "
        f"{100 * commonest:.1f}%."
    )


def _add_confusion(report: Report, summary: "Summary") -> None:
    labels, counts = summary.labels, summary.confusion
    errors = counts / np.maximum(counts.sum(1, keepdims=True), 1) * (1 - np.eye(len(labels)))
    if errors.any():
        true, taken = np.unravel_index(errors.argmax(), errors.shape)
        report.findings.append(
            f"The commonest error takes class “{labels[true]}” for “{labels[taken]}”, "
            f"in {100 * errors.max():.1f}% of its windows."
        )
    report.figure("Confusion", figures.confusion(counts, labels), "All subjects' test windows together.")
    rows = [[label, *row] for label, row in zip(labels, counts.tolist(), strict=True)]
    report.table("Confusion counts", ["true \\ predicted", *map(str, labels)], rows)


def _reliability(windows: Predictions) -> Figure:
    confidence, hits = windows.confidence.double(), windows.hits.double()
    bins = (confidence * _BINS).long().clamp_max(_BINS - 1)
    counts = bins.bincount(minlength=_BINS)
    shown = counts >= min(_FEWEST_IN_A_BIN, int(counts.max()))
    means = [100 * (bins.bincount(values, _BINS) / counts)[shown].numpy() for values in (confidence, hits)]
    figure, (axes,) = figures.panels(size=(5.2, 4.4))
    centres = 100 * (np.arange(_BINS) + 0.5) / _BINS
    axes.bar(
        centres, 100 * counts.numpy() / len(bins), 90 / _BINS, color="0.85", label="share of the windows"
    )
    axes.plot([0, 100], [0, 100], "--", color="0.4", linewidth=1, label="honest confidence")
    axes.plot(*means, label="accuracy", clip_on=False, **figures.style(0))
    axes.set(xlabel="confidence (%)", ylabel="per cent", xlim=(0, 100), ylim=(0, 100))
    axes.legend(frameon=False, loc="upper left")
    return figure


def _rejection(windows: Predictions) -> Figure:
    confidence, order = windows.confidence.sort(descending=True, stable=True)
    kept = torch.arange(1, len(order) + 1)
    accuracy = (100 * windows.hits[order].cumsum(0) / kept).numpy()
    rejected = (100 * (1 - kept / len(order))).numpy()
    shown = np.unique(np.linspace(len(order) // 20, len(order) - 1, 200).astype(int))
    figure, (axes,) = figures.panels(size=(5.2, 3.6))
    axes.plot(rejected[shown], accuracy[shown], color=figures.style(0)["color"])
    for k, threshold in enumerate([0.7, STRICT_REJECT, 0.99], 1):
        if passing := int((confidence >= threshold).sum()):
            point = rejected[passing - 1], accuracy[passing - 1]
            axes.plot(*point, linestyle="", label=f"reject={threshold}", **figures.style(k))
    axes.set(xlabel="windows rejected (%)", ylabel="accuracy of the others (%)")
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, loc="lower right")
    return figure


def _add_confidence(report: Report, summary: "Summary", tested: Mapping[str, Predictions]) -> None:
    windows = Predictions.joined(list(tested.values()))
    means, accuracy = summary.means("confidence"), summary.estimate("accuracy").mean
    finding = f"Mean confidence is {100 * means['mean']:.1f}%, against an accuracy of {100 * accuracy:.1f}%."
    if accuracy < 1:
        finding += (
            f" {100 * means['confident_errors'] / (1 - accuracy):.0f}% of the errors pass "
            f"reject={STRICT_REJECT}."
        )
    report.findings.append(finding)
    if means["faulty"]:
        report.findings.append(
            f"A stream refuses {100 * means['faulty']:.2g}% of the test windows for a fault of their signal."
        )
    report.figure(
        "Reliability", _reliability(windows), "All subjects' test windows, in tenths of confidence."
    )
    report.figure("Rejection", _rejection(windows), "The least confident windows are rejected first.")


def add_classes(report: Report, summary: "Summary", tested: Mapping[str, Predictions]) -> None:
    """Chance, confusion, confidence and control."""
    report.findings.insert(1, _baseline(summary))
    _add_confusion(report, summary)
    if len(tested) == len(summary.subjects):  # a subject of a format 1 run has no windows
        _add_confidence(report, summary, tested)
    control = summary.means("control")
    report.table(
        "Control",
        ["windows voting", "least confidence", *(f"{name.replace('_', ' ')} (%)" for name in control)],
        [
            [
                summary.control.vote,
                summary.control.reject,
                *(round(100 * value, 1) for value in control.values()),
            ]
        ],
        "Accuracy here counts only the windows that got a decision.",
    )
