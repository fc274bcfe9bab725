"""A classifier's decisions and scores per trial and per subject, as tables for the user and the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from emgtorch.report.page import Report
from emgtorch.runs.summary import Summary
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.tasks.base import LEVELS, Level, Predictions
from emgtorch.tasks.classification.aggregation import Aggregate, aggregate
from emgtorch.tasks.classification.pooling import pooled_metrics, pseudo_values
from emgtorch.tasks.classification.postprocessing import indices_to_labels
from emgtorch.tasks.classification.scores import has_single_class

_TABULATED_SCORES = "accuracy", "balanced_accuracy", "f1", "specificity", "precision"
_MIN_INTERVAL_WIDTH = 1e-9  # A narrower interval is only rounding error.


def is_subject_level_study(summary: Summary) -> bool:
    """Return whether a run tested subjects with one label each on models of other subjects."""
    return summary.split.name == "subject" and all(map(has_single_class, summary.results))


def probability_columns(summary: Summary, probabilities: np.ndarray) -> dict[str, np.ndarray]:
    """Name the columns of probabilities (rows, classes) "p_CLASS"."""
    return {f"p_{label}": column for label, column in zip(summary.labels, probabilities.T, strict=True)}


def aggregate_columns(
    summary: Summary, predictions: Predictions, level: Level
) -> tuple[Tensor, dict[str, Any]]:
    """Aggregate one subject's windows for `Result.aggregate`.

    Returns:
        The index (groups,) of each group's first trial, and the columns that hold its label and decision.
    """
    groups = aggregate(predictions, level)
    return predictions.trial[groups.first_rows], {
        "label": indices_to_labels(groups.truth.numpy(), summary.labels),
        "predicted": indices_to_labels(groups.predicted.numpy(), summary.labels),
        "windows": groups.windows.numpy(),
        **probability_columns(summary, groups.probabilities.numpy()),
    }


def _score_level(summary: Summary, by_subject: list[Aggregate]) -> dict[str, MeanEstimate]:
    """Score each subject's decisions, and combine the subjects as the run does for its windows."""
    fractions = np.stack([groups.fractions() for groups in by_subject])
    if not summary.pools_subjects:
        return {name: MeanEstimate.from_scores(x.tolist()) for name, x in pooled_metrics(fractions).items()}
    estimates = {name: summary.estimate(name, values) for name, values in pseudo_values(fractions).items()}
    # A few decisions per subject are often all correct, and an interval of no width would claim certainty.
    return {
        name: MeanEstimate.without_interval(estimate.mean)
        if estimate.high - estimate.low < _MIN_INTERVAL_WIDTH
        else estimate
        for name, estimate in estimates.items()
    }


def aggregated_scores(
    summary: Summary, predictions: Mapping[str, Predictions]
) -> dict[Level, dict[str, MeanEstimate]]:
    """Compute the metrics of the decisions per trial and per subject.

    Args:
        summary: The run's settings and scores.
        predictions: The test predictions of every subject.

    Returns:
        The estimates by level, and then by metric. Every interval treats the subject as the unit.
    """
    scores = {
        level: _score_level(summary, [aggregate(windows, level) for windows in predictions.values()])
        for level in LEVELS
    }
    if is_subject_level_study(summary):
        n_correct = round(scores["subject"]["accuracy"].mean * len(predictions))
        scores["subject"]["accuracy"] = MeanEstimate.from_proportion(n_correct, len(predictions))
    return scores


def aggregated_accuracies(
    summary: Summary, predictions: Mapping[str, Predictions]
) -> dict[str, MeanEstimate]:
    """Return "trial_accuracy", and "subject_accuracy" if each subject has one label."""
    scores = aggregated_scores(summary, predictions)
    levels = LEVELS if is_subject_level_study(summary) else LEVELS[:1]
    return {f"{level}_accuracy": scores[level]["accuracy"] for level in levels}


def add_scores_by_level(report: Report, summary: Summary, predictions: Mapping[str, Predictions]) -> None:
    """Tabulate the metrics per window, per trial and per subject."""
    names = [name for name in _TABULATED_SCORES if name in summary.scores]
    rows = [["window", sum(result.windows for result in summary.results), *map(summary.cell, names)]]
    titles = {
        "trial": "trial",
        "subject": "subject" if is_subject_level_study(summary) else "subject and class",
    }
    for level, estimates in aggregated_scores(summary, predictions).items():
        count = sum(len(aggregate(windows, level).truth) for windows in predictions.values())
        rows.append([titles[level], count, *(estimates[name].cell() for name in names)])
    note = "A decision for several windows is the class with their highest mean probability."
    if summary.pools_subjects:
        note += (
            " The scores are pooled over subjects, each with the same weight, and macro-averaged over "
            "classes. Their 95% confidence intervals treat the subject as the unit."
        )
    report.add_table(
        "Scores per window, trial and subject",
        ["decision per", "decisions", *(summary.scores[name].heading for name in names)],
        rows,
        note,
        name="by_level",
    )
