"""Report sections for classification: confusion, per-class scores, calibration and control metrics."""

import statistics
from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from emgtorch.data.labels import as_label
from emgtorch.data.recording import Recording
from emgtorch.filesystem.tables import number_cell
from emgtorch.plotting import figures
from emgtorch.report.page import Report
from emgtorch.report.sections import subject_labels
from emgtorch.report.sections.aggregation import (
    add_scores_by_level,
    is_subject_level_study,
    probability_columns,
)
from emgtorch.runs.summary import SubjectResult, Summary
from emgtorch.tasks.base import Control, Predictions
from emgtorch.tasks.classification.aggregation import aggregate
from emgtorch.tasks.classification.postprocessing import Decisions, indices_to_labels
from emgtorch.tasks.classification.scores import (
    STREAM_SCORES,
    STRICT_REJECT,
    class_sizes,
    class_windows,
    confidences,
    correct_mask,
    is_unbalanced,
    predicted_classes,
)
from emgtorch.tasks.classification.task import Classification

_CONFIDENCE_BINS = 10
_MIN_BIN_COUNT = 10  # The reliability curve omits bins with fewer windows.
_MAX_ACTIVITY_FIGURES = 4
_MAX_LEGEND_ROWS = 20
_MARKED_THRESHOLDS = 0.7, STRICT_REJECT, 0.99
_REJECTION_CURVE_POINTS = 200
# A detector is suggested if trials are at most this long, and their accuracy exceeds that of their windows
# by at least this much.
_SHORT_TRIAL_S = 3.0
_MIN_TRIAL_ADVANTAGE = 0.15


def _describe_chance_level(summary: Summary) -> str:
    """State the chance level, and for unbalanced classes the accuracy of a majority-class baseline."""
    sizes = class_sizes(summary.results)
    n_classes = (
        [len(summary.labels)] if summary.pools_subjects else [np.count_nonzero(size) for size in sizes]
    )
    chance = statistics.fmean(1 / max(1, int(count)) for count in n_classes)
    majority_accuracy = statistics.fmean(size.max() / max(1, size.sum()) for size in sizes)
    baseline = f"always predicting the majority class would score {100 * majority_accuracy:.1f}%"
    if is_unbalanced(summary.results):
        return (
            f"The classes are unbalanced. The chance level of balanced accuracy is {100 * chance:.1f}%. "
            f"Overall accuracy is {100 * summary.estimate('accuracy').mean:.1f}%, and {baseline}."
        )
    level = f"The chance level for {len(summary.labels)} classes is {100 * chance:.1f}%"
    # Groups of subjects are rarely of equal size, so this baseline is usually above chance.
    return f"{level}, and {baseline}." if summary.pools_subjects and majority_accuracy < 1 else f"{level}."


def _add_confusion(report: Report, summary: Summary) -> None:
    """Add the confusion matrix as a figure and a table, and state the most frequent confusion."""
    labels, counts = summary.labels, summary.confusion
    errors = counts / np.maximum(counts.sum(1, keepdims=True), 1) * (1 - np.eye(len(labels)))
    if errors.any():
        true, predicted = np.unravel_index(errors.argmax(), errors.shape)
        report.findings.append(
            f"Most frequent confusion: class “{labels[true]}” predicted as “{labels[predicted]}”, "
            f"in {100 * errors.max():.1f}% of its windows."
        )
    report.add_figure(
        "Confusion", figures.plot_confusion_matrix(counts, labels), "Test windows pooled over subjects."
    )
    rows = [[label, *row] for label, row in zip(labels, counts.tolist(), strict=True)]
    report.add_table("Confusion counts", ["true \\ predicted", *map(str, labels)], rows)


def add_class_scores(report: Report, summary: Summary, unit: str = "windows") -> None:
    """Add a table of each class's precision, recall and F1, pooled over subjects.

    Args:
        report: The report to add to.
        summary: The run's settings and scores.
        unit: What was classified: "windows" or "trials".
    """
    true_positives = np.diag(summary.confusion)
    predicted_counts = summary.confusion.sum(0)
    true_counts = np.sum([class_windows(result) for result in summary.subjects.values()], 0)

    def percent(numerator: int, denominator: int) -> Any:
        return number_cell(100 * numerator / denominator if denominator else None, ".1f")

    rows = [
        [
            label,
            percent(n_correct, n_predicted),
            percent(n_correct, n_true),
            percent(2 * n_correct, n_predicted + n_true),
            n_true,
        ]
        for label, n_correct, n_predicted, n_true in zip(
            summary.labels,
            true_positives.tolist(),
            predicted_counts.tolist(),
            true_counts.tolist(),
            strict=True,
        )
    ]
    header = ["class", "precision (%)", "recall (%)", "F1 (%)", unit]
    report.add_table("By class", header, rows, f"Test {unit} pooled over subjects.")


def _add_feature_space(report: Report, summary: Summary) -> None:
    """Plot the median subject's test windows on the first two linear discriminants."""
    candidates = [subject for subject, result in summary.subjects.items() if result.feature_space]
    if not candidates:
        return
    subject = summary.median_subject("accuracy", candidates)
    figure, (axes,) = figures.make_panels(size=(7.5, 4.6))
    points_by_class = summary.subjects[subject].feature_space
    for k, (label, points) in enumerate(points_by_class.items()):
        figures.draw_class_scatter(axes, np.array(points), k, label)
    axes.set(xlabel="first discriminant", ylabel="second discriminant")
    figures.add_side_legend(axes, ncols=1 + len(points_by_class) // _MAX_LEGEND_ROWS, markerscale=2)
    note = (
        f"A sample of the test windows of the median subject ({subject}), with ellipses at two standard "
        "deviations. The projection was fitted on other windows. Classes that overlap in it may still be "
        "separable in other dimensions."
    )
    report.add_figure("Feature space", figure, note)


def _plot_reliability(windows: Predictions) -> Figure:
    """Plot a reliability diagram: accuracy against confidence, over a histogram of the confidences."""
    confidence = confidences(windows).double()
    is_correct = correct_mask(windows).double()
    bins = (confidence * _CONFIDENCE_BINS).long().clamp_max(_CONFIDENCE_BINS - 1)
    counts = bins.bincount(minlength=_CONFIDENCE_BINS)
    is_plotted = counts >= min(_MIN_BIN_COUNT, int(counts.max()))
    means = [
        100 * (bins.bincount(values, _CONFIDENCE_BINS) / counts)[is_plotted].numpy()
        for values in (confidence, is_correct)
    ]
    figure, (axes,) = figures.make_panels(size=(5.2, 4.4))
    centres = 100 * (np.arange(_CONFIDENCE_BINS) + 0.5) / _CONFIDENCE_BINS
    axes.bar(
        centres,
        100 * counts.numpy() / len(bins),
        90 / _CONFIDENCE_BINS,
        color="0.85",
        label="fraction of windows",
    )
    axes.plot([0, 100], [0, 100], "--", color="0.4", linewidth=1, label="perfect calibration")
    axes.plot(*means, label="accuracy", clip_on=False, **figures.series_style(0))
    axes.set(
        xlabel="confidence (%)", ylabel="accuracy, or fraction of windows (%)", xlim=(0, 100), ylim=(0, 100)
    )
    figure.legend(frameon=False, loc="outside lower center", ncols=3, fontsize="small")
    return figure


def _plot_rejection_curve(windows: Predictions) -> Figure:
    """Plot accuracy against rejection rate, rejecting the least confident windows first."""
    confidence, order = confidences(windows).sort(descending=True, stable=True)
    n_accepted = torch.arange(1, len(order) + 1)
    accuracy = (100 * correct_mask(windows)[order].cumsum(0) / n_accepted).numpy()
    rejected = (100 * (1 - n_accepted / len(order))).numpy()
    # The curve ends where 95% of the windows are rejected.
    indices = np.unique(np.linspace(len(order) // 20, len(order) - 1, _REJECTION_CURVE_POINTS).astype(int))
    figure, (axes,) = figures.make_panels(size=(5.2, 3.6))
    axes.plot(rejected[indices], accuracy[indices], color=figures.series_style(0)["color"])
    for k, threshold in enumerate(_MARKED_THRESHOLDS, 1):
        if n_passing := int((confidence >= threshold).sum()):
            point = rejected[n_passing - 1], accuracy[n_passing - 1]
            axes.plot(*point, linestyle="", label=f"reject={threshold}", **figures.series_style(k))
    axes.set(xlabel="windows rejected (%)", ylabel="accuracy of accepted windows (%)")
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(frameon=False, loc="outside lower center", ncols=3, fontsize="small")
    return figure


def _add_confidence(report: Report, summary: Summary, predictions: Mapping[str, Predictions]) -> None:
    """Add the mean confidence, the reliability diagram and the accuracy-rejection curve."""
    windows = Predictions.joined(list(predictions.values()))
    means = summary.means("confidence")
    accuracy = summary.estimate("accuracy").mean
    finding = f"Mean confidence is {100 * means['mean']:.1f}%, against an accuracy of {100 * accuracy:.1f}%."
    if accuracy < 1:
        finding += (
            f" {100 * means['confident_errors'] / (1 - accuracy):.0f}% of the errors would be "
            f"accepted at reject={STRICT_REJECT}."
        )
    report.findings.append(finding)
    report.add_figure(
        "Reliability",
        _plot_reliability(windows),
        "Test windows pooled over subjects, in ten confidence bins.",
    )
    report.add_figure(
        "Rejection", _plot_rejection_curve(windows), "The least confident windows are rejected first."
    )


def _add_control(report: Report, summary: Summary) -> None:
    """Tabulate the scores after postprocessing, such as majority vote and rejection."""
    options = summary.control
    scores = summary.means("control")
    header = ["windows voting", "least confidence", *(f"{name.replace('_', ' ')} (%)" for name in scores)]
    row = [options.vote, options.reject, *(number_cell(100 * value, ".1f") for value in scores.values())]
    extra_options = "".join(
        f", and {name}" for name in ("smooth", "reject_unknown") if getattr(options, name)
    )
    note = f"Scores after postprocessing with these options{extra_options}. Rejections count as errors."
    report.add_table("Control", header, [row], note)


def _add_online_metrics(report: Report, summary: Summary) -> None:
    """Tabulate the streaming control metrics of continuous recordings, such as false activations."""
    means = summary.means("felt")
    metrics = {name: score for name, score in STREAM_SCORES.items() if name in means}
    if not metrics:
        return
    by_subject = {subject: result.felt for subject, result in summary.subjects.items()}
    rows = [
        [
            subject,
            *(
                number_cell(s.scale * values[name] if name in values else None, s.style)
                for name, s in metrics.items()
            ),
        ]
        for subject, values in [*by_subject.items(), ("mean", means)]
    ]
    note = (
        "The test recordings were streamed in time order, with the postprocessing listed under Control, "
        "including the windows that span an onset. A movement is a sequence of identical non-rest decisions."
    )
    header = ["subject", *(score.heading for score in metrics.values())]
    report.add_table("Streaming control metrics", header, rows, note, name="what_a_user_feels")
    parts = [f"{score.heading} {score.format_value(means[name])}" for name, score in metrics.items()]
    report.findings.append(f"Streaming control metrics: {'; '.join(parts)}.")


def _add_activity_maps(report: Report, summary: Summary) -> None:
    """Plot each class's amplitude map on an HD-EMG array, for the first few subjects."""
    maps_by_subject = {
        subject: result.activity for subject, result in summary.subjects.items() if result.activity
    }
    for subject, maps in list(maps_by_subject.items())[:_MAX_ACTIVITY_FIGURES]:
        rows, columns = np.shape(next(iter(maps.values())))
        figure, panels = figures.make_panels(
            len(maps), (max(1.7, min(3.0, 3.0 * columns / rows)), 3.4), columns=6
        )
        for axes, (label, levels) in zip(panels, maps.items(), strict=True):
            image = axes.imshow(np.ma.masked_equal(levels, 0), cmap="viridis", norm=LogNorm(0.01, 1))
            axes.set(title=figures.escape_label(label), xlabel="column")
            axes.locator_params(integer=True)
        panels[0].set_ylabel("row")
        figure.colorbar(image, ax=panels, label="normalised amplitude", shrink=0.8)
        note = "Median test amplitude of each class at each electrode. Flat channels are blank."
        report.add_figure(f"Activity of subject {subject}", figure, note)


def _advise_on_short_trials(report: Report, predictions: Mapping[str, Predictions]) -> None:
    """Suggest a longer window or a detector if short trials are classified far better than their windows.

    Such a trial may hold one brief gesture, which most of its windows miss.
    """
    durations = []
    trial_hits = []
    window_accuracies = []
    for windows in predictions.values():
        is_correct = correct_mask(windows).double()
        trials = aggregate(windows, "trial")
        trial_hits += (trials.predicted == trials.truth).tolist()
        for rows in windows.by_trial():
            durations.append(float(windows.time[rows].max()))
            window_accuracies.append(float(is_correct[rows].mean()))
    if durations and (duration := statistics.median(durations)) <= _SHORT_TRIAL_S:
        trial_accuracy = statistics.fmean(trial_hits)
        window_accuracy = statistics.fmean(window_accuracies)
        if trial_accuracy - window_accuracy >= _MIN_TRIAL_ADVANTAGE:
            report.findings.append(
                f"Accuracy is {100 * trial_accuracy:.0f}% per trial but only {100 * window_accuracy:.0f}% "
                f"per window, and a trial lasts {duration:.2g} s. If each trial holds one brief gesture, a "
                "longer window.length_ms or a Detector (model=gestures) may perform better."
            )


def add_sections(report: Report, summary: Summary, predictions: Mapping[str, Predictions]) -> None:
    """Add the findings, tables and figures of a classification run.

    Args:
        report: The report to add to. Its first finding must be the primary score.
        summary: The run's settings and scores.
        predictions: Each subject's test predictions.
    """
    report.findings.insert(1, _describe_chance_level(summary))
    has_predictions = len(predictions) == len(summary.subjects)  # Runs of format 1 store none.
    is_per_subject = is_subject_level_study(summary)
    if has_predictions:
        add_scores_by_level(report, summary, predictions)
        if is_per_subject:
            subject_labels.add_subject_label_sections(report, summary, predictions)
    _add_confusion(report, summary)
    add_class_scores(report, summary)
    _add_feature_space(report, summary)
    if has_predictions:
        _add_confidence(report, summary, predictions)
        if not is_per_subject:
            _advise_on_short_trials(report, predictions)
    if not is_per_subject or summary.control != Control():  # A subject's label controls no device.
        _add_control(report, summary)
    _add_online_metrics(report, summary)
    _add_activity_maps(report, summary)


def _labelled_segments(recording: Recording) -> list[tuple[Any, float, float]]:
    """List the label, start and duration in seconds of each labelled segment of a recording."""
    if recording.labels is None:
        return [
            (as_label(event.label), event.time, event.duration)
            for event in recording.events
            if event.duration
        ]
    segments = []
    start = 0
    for label, samples in groupby(recording.labels.tolist()):
        count = sum(1 for _ in samples)
        if not pd.isna(label) and label != "":
            segments.append((as_label(label), start / recording.fs, count / recording.fs))
        start += count
    return segments


def draw_decisions(task: Classification, axes: Any, recording: Recording, decisions: Decisions) -> None:
    """Draw each decision as a dot coloured by its confidence, over bars that show the recording's labels.

    Args:
        task: The model's task, which lists its classes.
        axes: The Matplotlib axes.
        recording: The decoded recording, with any labels or events.
        decisions: The model's decisions.
    """
    segments = _labelled_segments(recording)
    rows = list(dict.fromkeys([*map(as_label, task.labels), *(label for label, _, _ in segments)]))
    for k, (label, start, duration) in enumerate(segments):
        axes.barh(
            rows.index(label), duration, 0.8, start, color="0.85", label=None if k else "label in the file"
        )
    heights = [np.nan if label is None else rows.index(as_label(label)) for label in decisions.labels]
    points = axes.scatter(
        decisions.times, heights, c=decisions.confidence, cmap="viridis", vmin=0, vmax=1, s=18, zorder=3
    )
    axes.set_yticks(range(len(rows)), map(figures.escape_label, rows), size="small")
    axes.set(ylabel="decision", ylim=(len(rows) - 0.5, -0.5))
    axes.figure.colorbar(points, label="confidence", pad=0.01)
    if segments:
        axes.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)


def prediction_columns(summary: Summary, result: SubjectResult, predictions: Predictions) -> dict[str, Any]:
    """Return the columns of predictions.csv that hold each window's label, prediction and probabilities."""
    columns = {
        "label": indices_to_labels(predictions.truth.numpy(), summary.labels),
        "predicted": indices_to_labels(predicted_classes(predictions).numpy(), summary.labels),
        "confidence": confidences(predictions).numpy(),
        "faulty": predictions.faulty.numpy(),
    }
    if predictions.controlled is not None:
        columns["decision"] = indices_to_labels(predictions.controlled.numpy(), summary.labels)
    return columns | probability_columns(summary, predictions.outputs.numpy())


def describe_scoring(summary: Summary) -> str:
    """Define the classification scores, in sentences for the methods paragraph."""
    balanced = " Balanced accuracy is the mean per-class recall." if summary.headline != "accuracy" else ""
    per_subject = f" {subject_labels.SCORING_SENTENCES}" if is_subject_level_study(summary) else ""
    return (
        f"Accuracy is the fraction of test windows that were classified correctly ({len(summary.labels)} "
        "classes), without majority voting or rejection. "
        f"A window with no decision counted as an error.{balanced}{per_subject}"
    )
