"""Report sections for a study with one label per subject: each subject's decision, and ROC curves."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from emgtorch.data.labels import Label
from emgtorch.filesystem.tables import number_cell
from emgtorch.plotting import figures
from emgtorch.report.page import Report
from emgtorch.report.sections.aggregation import aggregated_accuracies, is_subject_level_study
from emgtorch.runs.summary import Summary
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.stats.roc import area_under_curve, roc_curve
from emgtorch.tasks.base import Level, Predictions
from emgtorch.tasks.classification.aggregation import Aggregate, aggregate
from emgtorch.tasks.classification.postprocessing import NO_DECISION

_NOTICE = (
    "Each subject has one label, so the sample size is the number of subjects. "
    "This is a research result: emgtorch is not a diagnostic tool."
)
SCORING_SENTENCES = (
    "Each subject had one label. A trial or a subject was assigned the class with the highest mean "
    "probability over its windows. The accuracy per subject has an exact (Clopper-Pearson) confidence "
    "interval, and each area under a one-vs-rest ROC curve has DeLong's, on the logit scale."
)


def _aggregate_all(predictions: Mapping[str, Predictions], level: Level) -> Aggregate:
    """Concatenate the groups of all subjects."""
    by_subject = [aggregate(windows, level) for windows in predictions.values()]
    return Aggregate(*map(torch.cat, zip(*by_subject, strict=True)))


def decision_columns(summary: Summary, predictions: Mapping[str, Predictions]) -> dict[str, list[Any]]:
    """Return each subject's label and decision by column heading, if each subject has one label."""
    if not is_subject_level_study(summary):
        return {}
    subjects = _aggregate_all(predictions, "subject")
    confidence = subjects.probabilities.amax(1).tolist()
    return {
        "label": [str(summary.labels[k]) for k in subjects.truth.tolist()],
        "predicted": [
            "" if k == NO_DECISION else str(summary.labels[k]) for k in subjects.predicted.tolist()
        ],
        "mean probability (%)": [number_cell(None if np.isnan(p) else 100 * p, ".1f") for p in confidence],
    }


def _one_vs_rest(
    summary: Summary, truth: torch.Tensor, probabilities: torch.Tensor
) -> Iterator[tuple[int, Label, np.ndarray, np.ndarray]]:
    """Yield each tested class's index and label, and its probabilities for its own and for other items.

    An item without a decision has the probability 0.
    """
    for index, label in enumerate(summary.labels):
        is_positive = (truth == index).numpy()
        scores = probabilities[:, index].nan_to_num(0).numpy()
        if is_positive.any() and not is_positive.all():
            yield index, label, scores[is_positive], scores[~is_positive]


def _add_class_table(report: Report, summary: Summary, subjects: Aggregate) -> None:
    """Tabulate the sensitivity, the specificity and the AUC of each class, counting subjects."""
    rows = []
    for index, label, positives, negatives in _one_vs_rest(summary, subjects.truth, subjects.probabilities):
        is_positive = subjects.truth == index
        is_predicted = subjects.predicted == index
        sensitivity = MeanEstimate.from_proportion(int((is_positive & is_predicted).sum()), len(positives))
        specificity = MeanEstimate.from_proportion(int((~is_positive & ~is_predicted).sum()), len(negatives))
        area = area_under_curve(positives, negatives)
        rows.append([str(label), len(positives), sensitivity.cell(), specificity.cell(), area.cell(1, ".2f")])
    report.add_table(
        "Subjects by class",
        ["class", "subjects", "sensitivity (%)", "specificity (%)", "AUC"],
        rows,
        "Each class against the others, from one decision per subject, with 95% confidence intervals. "
        "An AUC of 1 has no interval, and is no more certain than the sensitivity beside it.",
    )


def _plot_roc_curves(summary: Summary, predictions: Mapping[str, Predictions]) -> Figure:
    """Plot each class's one-vs-rest ROC curve, in panels for windows, trials and subjects."""
    windows = Predictions.joined(list(predictions.values()))
    trials = _aggregate_all(predictions, "trial")
    subjects = _aggregate_all(predictions, "subject")
    levels = {
        "windows": (windows.truth, windows.outputs),
        "trials": (trials.truth, trials.probabilities),
        "subjects": (subjects.truth, subjects.probabilities),
    }
    figure, panels = figures.make_panels(len(levels), (3.1, 3.5), sharey=True)
    for axes, (unit, (truth, probabilities)) in zip(panels, levels.items(), strict=True):
        axes.plot([0, 1], [0, 1], "--", color="0.6", linewidth=1)
        for index, label, positives, negatives in _one_vs_rest(summary, truth, probabilities):
            name = f"{figures.escape_label(label)}, AUC {area_under_curve(positives, negatives).mean:.2f}"
            axes.plot(
                *roc_curve(positives, negatives), label=name, markevery=0.2, **figures.series_style(index)
            )
        axes.set(title=f"{len(truth):,} {unit}", xlabel="1 \N{MINUS SIGN} specificity", aspect="equal")
        axes.legend(frameon=False, fontsize="small", loc="lower right")
    panels[0].set_ylabel("sensitivity")
    return figure


def add_subject_label_sections(
    report: Report, summary: Summary, predictions: Mapping[str, Predictions]
) -> None:
    """Add the accuracy per subject, each class's sensitivity and specificity, and the ROC curves.

    Args:
        report: The report to add to.
        summary: The settings and scores of a run in which each subject has one label.
        predictions: The test predictions of every subject.
    """
    report.flags.append(_NOTICE)
    accuracies = aggregated_accuracies(summary, predictions)
    subjects = _aggregate_all(predictions, "subject")
    n_correct = int((subjects.predicted == subjects.truth).sum())
    report.findings.insert(
        1,
        f"Accuracy (%) is {accuracies['trial_accuracy']} per trial, and {accuracies['subject_accuracy']} per "
        f"subject: {n_correct} of {len(predictions)} were classified correctly.",
    )
    if len(subjects.truth.unique()) > 1:
        _add_class_table(report, summary, subjects)
        note = "Each class against the others, from the held-out probabilities of all folds."
        report.add_figure("ROC curves", _plot_roc_curves(summary, predictions), note, name="roc")
