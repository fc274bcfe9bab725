"""The report of a training run."""

from collections.abc import Mapping
from typing import Any

from emgtorch.evaluation.adaptation_report import add_adaptation
from emgtorch.evaluation.estimate import FEWEST_FOR_AN_INTERVAL
from emgtorch.evaluation.summary import Summary
from emgtorch.report import figures
from emgtorch.report.page import Report
from emgtorch.tasks.classification.report import add_classes
from emgtorch.tasks.predictions import Predictions
from emgtorch.tasks.regression.report import add_targets

OPTIMISTIC = (
    "Windows were shuffled, so one contraction lands on both sides of the split. The results are optimistic."
)


def score_rows(summary: Summary) -> tuple[list[str], list[list[Any]]]:
    """The header and rows of the table by subject, with the mean last."""
    scores = summary.scores
    units = set(summary.targets.values())
    unit = f" ({min(units)})" if len(units) == 1 and min(units) else ""
    header = [
        "subject",
        *(score.heading + (unit if name in ("rmse", "jitter") else "") for name, score in scores.items()),
    ]
    rows: list[list[Any]] = [
        [subject, *(float(score.write(result.scores[name])) for name, score in scores.items())]
        for subject, result in summary.subjects.items()
    ]
    return header, [*rows, ["mean", *(score.write(summary.estimate(name)) for name, score in scores.items())]]


def _headline(summary: Summary) -> str:
    count = len(summary.subjects)
    score = summary.scores[summary.headline]
    value = score.write(summary.estimate(summary.headline))
    name = (
        score.title[0].upper() + score.title[1:] + (" by window, in per cent," if score.scale == 100 else "")
    )
    if count == 1:
        return f"{name} is {value}. It rests on one subject, and says nothing of others."
    doubt = "range" if count < FEWEST_FOR_AN_INTERVAL else "95% confidence interval"
    return f"{name} is {value}: the mean and {doubt} of {count} subjects."


def _add_curves(report: Report, summary: Summary) -> None:
    for name, curve in next(iter(summary.subjects.values())).curves.items():
        curves = {
            subject: result.curves[name]
            for subject, result in summary.subjects.items()
            if name in result.curves
        }
        series = {f"subject {subject}": list(own.series.values())[-1] for subject, own in curves.items()}
        y_label = f"{list(curve.series)[-1]} {curve.y_label}"
        note = "Within the training repetitions of each subject's last fold."
        report.figure(name.capitalize(), figures.lines(None, series, curve.x_label, y_label), note)
        if curve.steps:
            rows = [[subject, ", ".join(own.steps)] for subject, own in curves.items()]
            report.table("Order of selection", ["subject", "best first"], rows)


def run_report(summary: Summary, predictions: Mapping[str, Mapping[str, Predictions]]) -> Report:
    """`predictions` holds each subject's test windows under each way of adapting."""
    report = Report(f"{summary.model} on {summary.data_title}", summary.credit, summary.simulated)
    if summary.split.optimistic:
        report.flags.append(OPTIMISTIC)
    report.warn(summary.warnings)
    window = summary.window
    adapting = "" if summary.adapt == "none" else f", and adapt={summary.adapt}"
    report.findings += [
        _headline(summary),
        f"The split is {summary.split.name}, "
        f"with windows of {window.length_ms:g} ms every {window.step_ms:g} ms{adapting}.",
    ]
    note = (
        "± is the 95% confidence interval over subjects. "
        "Two ends stand for one that meets a limit of the score."
    )
    few = len(summary.subjects) < FEWEST_FOR_AN_INTERVAL
    report.table("Subjects", *score_rows(summary), "" if few else note)
    tested = {subject: ways[summary.adapt] for subject, ways in predictions.items() if ways}
    if summary.targets:
        add_targets(report, summary, tested)
    else:
        add_adaptation(report, summary, predictions)
        add_classes(report, summary, tested)
    score = summary.scores["r2" if summary.targets else "accuracy"]
    for lost, value in summary.means("accuracy_without").items():
        report.findings.append(f"With {lost} lost at test time, {score.heading} is {score.write(value)}.")
    _add_curves(report, summary)
    return report
