"""Assembly of the report of one evaluation.

This module adds the sections that all tasks share: the scores by subject, the modalities, the training
curves, the setup and the methods. Those specific to a task come from `emgtorch.report.sections`.
"""

from collections.abc import Mapping
from typing import Any

from emgtorch.filesystem.tables import Table, number_cell
from emgtorch.plotting import figures
from emgtorch.report.choices import add_choices, format_window_lengths
from emgtorch.report.methods import build_setup_rows, write_methods_paragraph
from emgtorch.report.page import Report
from emgtorch.report.sections.adaptation import add_adaptation_sections
from emgtorch.report.sections.reading import add_reading_section
from emgtorch.report.sections.registry import TASK_REPORTS
from emgtorch.runs.summary import Summary
from emgtorch.stats.intervals import MIN_SUBJECTS_FOR_INTERVAL
from emgtorch.tasks.base import Predictions

OPTIMISTIC_NOTICE = (
    "Windows were shuffled, so the same contraction occurs in both the training and the test set. "
    "The results are optimistic."
)
VALIDATION_NOTICE = "These are validation scores, for model selection. The test set was not used."


def _subjects_table(summary: Summary, predictions: Mapping[str, Predictions]) -> Table:
    """Tabulate each subject's scores, with the mean and its interval in the last row."""
    scores = {name: score for name, score in summary.scores.items() if not summary.is_pooled_score(name)}
    has_predictions = len(predictions) == len(summary.subjects)  # Runs of format 1 store none.
    columns = TASK_REPORTS[summary.task].subject_columns(summary, predictions) if has_predictions else {}
    units = set(summary.targets.values())
    unit = f" ({min(units)})" if len(units) == 1 and min(units) else ""
    headings = [score.heading + (unit if score.has_unit else "") for score in scores.values()]
    rows: list[list[Any]] = [
        [
            subject,
            *(column[k] for column in columns.values()),
            *(number_cell(score.scale * result.scores[name], score.style) for name, score in scores.items()),
        ]
        for k, (subject, result) in enumerate(summary.subjects.items())
    ]
    means = ["mean", *(number_cell(None, "") for _ in columns), *map(summary.cell, scores)]
    return Table(["subject", *columns, *headings], [*rows, means])


def _format_percent(fraction: float) -> str:
    """Format a fraction as a percentage, without rounding a small one to zero."""
    return f"{100 * fraction:.1f}%" if fraction >= 0.001 else f"{100 * fraction:.1g}%"


def describe_unscored_windows(summary: Summary) -> list[str]:
    """Describe the fractions of test windows that got no decision or were excluded, if not zero."""
    fractions = {"got no decision": summary.undecided, "were left out for missing samples": summary.left_out}
    return [
        f"{_format_percent(fraction)} of the test windows {outcome}"
        for outcome, fraction in fractions.items()
        if fraction
    ]


def _describe_primary_score(summary: Summary) -> str:
    """State the primary score with its uncertainty, and any windows that were undecided or excluded."""
    n_subjects = len(summary.subjects)
    score = summary.scores[summary.headline]
    value = summary.cell(summary.headline)
    name = score.title[0].upper() + score.title[1:]
    if score.scale == 100:
        name += f" per {summary.task_type.scored_by} (%)"
    if n_subjects == 1:
        headline = f"{name} is {value}. This is from one subject, and may not generalise."
    elif summary.is_pooled_score(summary.headline):
        headline = f"{name} is {value}: pooled over {n_subjects} subjects, with its 95% confidence interval."
    else:
        interval = "range" if n_subjects < MIN_SUBJECTS_FOR_INTERVAL else "95% confidence interval"
        headline = f"{name} is {value}: the mean and {interval} of {n_subjects} subjects."
    if unscored := describe_unscored_windows(summary):
        headline += f" {', and '.join(unscored)}."
    if summary.undecided:
        headline += " A window with no decision counts as an error."
    return headline


def _add_curves(report: Report, summary: Summary) -> None:
    """Plot the subjects' training curves, and list the channels or features that a selector chose."""
    for name, curve in next(iter(summary.subjects.values())).curves.items():
        curves = {
            subject: result.curves[name]
            for subject, result in summary.subjects.items()
            if name in result.curves
        }
        series = {
            f"subject {subject}": list(subject_curve.series.values())[-1]
            for subject, subject_curve in curves.items()
        }
        y_label = f"{list(curve.series)[-1]} {curve.y_label}"
        note = "Computed on the training repetitions of each subject's last fold."
        report.add_figure(name.capitalize(), figures.plot_lines(None, series, curve.x_label, y_label), note)
        if curve.steps:
            selected_unit = curve.x_label.removesuffix(" used")
            for subject, subject_curve in curves.items():
                if subject_curve.kept:
                    selected = ", ".join(subject_curve.steps[: subject_curve.kept])
                    report.findings.append(f"Selected {selected_unit} for subject {subject}: {selected}.")
            rows = [[subject, ", ".join(subject_curve.steps)] for subject, subject_curve in curves.items()]
            report.add_table("Order of selection", ["subject", "best first"], rows)


def _add_modalities(report: Report, summary: Summary) -> None:
    """Add the ablations of a multimodal model: each modality alone, and each dropped at test time."""
    name = summary.task_type.main_score
    score = summary.scores[name]
    alone = summary.means("alone")
    if alone:
        single_scores = ", ".join(
            f"{score.format_value(value)} from {modality} alone" for modality, value in alone.items()
        )
        report.findings.append(
            f"With all modalities, {score.heading} is {score.format_value(summary.estimate(name).mean)}, "
            f"against {single_scores}."
        )
        rows = {
            subject: [result.scores[name], *map(result.alone.get, alone)]
            for subject, result in summary.subjects.items()
        }
        rows["mean"] = [summary.estimate(name).mean, *alone.values()]
        report.add_table(
            "Single-modality baselines",
            ["subject", "all", *(f"{modality} alone" for modality in alone)],
            [
                [subject, *(number_cell(None if v is None else score.scale * v, score.style) for v in row)]
                for subject, row in rows.items()
            ],
            f"Values are {score.heading}. The same model was retrained on each modality separately.",
            name="each_modality_alone",
        )
    for dropped, value in summary.means("accuracy_without").items():
        report.findings.append(
            f"With {dropped} dropped at test time, {score.heading} is {score.format_value(value)}."
        )


def build_run_report(summary: Summary, predictions: Mapping[str, Mapping[str, Predictions]]) -> Report:
    """Build the report of an evaluation.

    Args:
        summary: The run's settings and scores.
        predictions: The test predictions, by subject and then by adaptation mode.

    Returns:
        The report, with its figures rendered.
    """
    report = Report(f"{summary.model} on {summary.data_title}", summary.credit, summary.simulated)
    if summary.split.optimistic:
        report.flags.append(OPTIMISTIC_NOTICE)
    if summary.scored == "validation":
        report.flags.append(VALIDATION_NOTICE)
    report.add_warnings(summary.warnings)
    adaptation = "" if summary.adapt == "none" else f", and adapt={summary.adapt}"
    report.findings += [
        _describe_primary_score(summary),
        f"The split is {summary.split.name}, with windows of {format_window_lengths(summary)} ms "
        f"every {summary.window.step_ms:g} ms{adaptation}.",
    ]
    note = (
        "± is the 95% confidence interval over subjects. "
        "An interval that was clipped to the score's range is given by its two ends."
    )
    shows_range = len(summary.subjects) < MIN_SUBJECTS_FOR_INTERVAL
    test_predictions = {
        subject: by_mode[summary.adapt] for subject, by_mode in predictions.items() if by_mode
    }
    report.add_table("Subjects", *_subjects_table(summary, test_predictions), "" if shows_range else note)
    add_choices(report, summary)
    add_adaptation_sections(report, summary, predictions)
    task_report = TASK_REPORTS[summary.task]
    task_report.add_sections(report, summary, test_predictions)
    _add_modalities(report, summary)
    _add_curves(report, summary)
    has_several_choices = any(len(result.choices) > 1 for result in summary.subjects.values())
    note = "The model is the one chosen in each subject's last fold." if has_several_choices else ""
    report.add_table(
        "Setup", ["item", "value"], build_setup_rows(summary), note, is_prose=True, name="what_was_run"
    )
    add_reading_section(report, summary)
    methods = write_methods_paragraph(summary, task_report.describe_scoring(summary))
    report.add_paragraph("Methods", methods, "A draft for the methods section of a paper.")
    return report
