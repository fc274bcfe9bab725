"""The parts of a run's report that set the ways of adapting side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from emgtorch.evaluation.comparison import difference_rows
from emgtorch.evaluation.estimate import Estimate
from emgtorch.evaluation.summary import SCORES, Summary
from emgtorch.report import figures
from emgtorch.report.page import Report
from emgtorch.tasks.predictions import Predictions

_POINTS = 15


def _against_time(ways: Mapping[str, Predictions]) -> Figure:
    figure, (axes,) = figures.panels()
    for k, (way, windows) in enumerate(ways.items()):
        elapsed = windows.elapsed.numpy()
        edges = np.linspace(0, np.sqrt(np.quantile(elapsed, 0.98)), _POINTS + 1) ** 2  # finer at the start
        counts, times, hits = (
            np.histogram(elapsed, edges, weights=w)[0] for w in (None, elapsed, windows.hits.double())
        )
        seen = counts > 0
        axes.plot(
            times[seen] / counts[seen],
            100 * hits[seen] / counts[seen],
            label=way,
            markersize=4,
            **figures.style(k),
        )
    axes.set(xlabel="time since the band went on (s)", ylabel="accuracy (%)", xlim=(0, None))
    axes.grid(alpha=0.3)
    figure.legend(frameon=False, loc="outside lower center", ncols=len(ways))
    return figure


def _add_found(report: Report, summary: Summary) -> None:
    rows = []
    for subject, result in summary.subjects.items():
        for session, found in result.found.get(summary.adapt, {}).items():
            turn = (
                ""
                if found.turn_degrees is None
                else f"{found.turn_degrees:+.0f}" + (", mirrored" if found.mirrored else "")
            )
            gains = " ".join(f"{gain:.2f}" for gain in found.gains)
            rows.append(
                [subject, session, turn, gains, f"{len(found.classes)} of {len(summary.labels)}", found.note]
            )
    header = ["subject", "session", "turn (degrees)", "gains", "classes seen", "outcome"]
    report.table(
        "What adapting found", header, rows, f"With adapt={summary.adapt}, by the end of each session."
    )


def add_adaptation(
    report: Report, summary: Summary, predictions: Mapping[str, Mapping[str, Predictions]]
) -> None:
    """It adds nothing to a run that did not adapt."""
    values = {
        way: [result.ways[way] for result in summary.subjects.values()] for way in summary.means("ways")
    }
    if not values:
        return
    means = ", ".join(f"{way} {100 * Estimate.of(own).mean:.1f}%" for way, own in values.items())
    report.findings.append(f"Accuracy by way of adapting: {means}.")
    note = "Each session's trials are joined in a shuffled order and streamed. No decision counts as wrong."
    report.table(
        "Ways of adapting",
        ["adapt", "accuracy (%)"],
        [[way, Estimate.of(own)] for way, own in values.items()],
        note,
    )
    if len(summary.subjects) > 1:
        later_first = dict(reversed(values.items()))
        note = "Over subjects, with 95% confidence intervals and Holm's correction."
        report.table("Paired tests between the ways", *difference_rows(later_first, SCORES["accuracy"]), note)
        report.figure("Ways by subject", figures.paired(values))
    ways = {way: Predictions.joined([own[way] for own in predictions.values()]) for way in values}
    report.figure(
        "Accuracy since the band went on", _against_time(ways), "All subjects and sessions together."
    )
    _add_found(report, summary)
