"""`TASK_REPORTS`, which maps each task's name to the functions that report, tabulate and plot its results."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from emgtorch.data.recording import Recording
from emgtorch.report.page import Report
from emgtorch.report.sections import aggregation, classification, gestures, regression, subject_labels
from emgtorch.runs.summary import SubjectResult, Summary
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.tasks.base import Level, Predictions
from emgtorch.tasks.classification.task import Classification
from emgtorch.tasks.gestures.task import Detection
from emgtorch.tasks.regression.task import Regression

_BySubject = Mapping[str, Predictions]


class Aggregation(NamedTuple):
    """The functions that present one decision for each trial or subject."""

    scores: Callable[[Summary, _BySubject], dict[str, MeanEstimate]]
    """Returns the scores of those decisions, by name."""
    columns: Callable[[Summary, Predictions, Level], tuple[Tensor, dict[str, Any]]]
    """Returns, for one subject, a trial index for each decision, and the columns that describe it."""


class TaskReport(NamedTuple):
    """The functions that present the results of one task."""

    add_sections: Callable[[Report, Summary, _BySubject], None]
    """Adds the task's findings, tables and figures to a report, given each subject's test predictions."""
    describe_scoring: Callable[[Summary], str]
    """Returns the sentences that define the task's scores, for the methods paragraph."""
    prediction_columns: Callable[[Summary, SubjectResult, Predictions], dict[str, Any]]
    """Returns the columns of predictions.csv that hold the labels or targets and the model's outputs."""
    draw: Callable[[Any, Any, Recording, Any], None]
    """Draws a model's result against time, given the task, the axes, the recording and the result."""
    select_exported_rows: Callable[[Predictions], Predictions] = lambda predictions: predictions
    """Selects the rows of the predictions that are written to predictions.csv."""
    subject_columns: Callable[[Summary, _BySubject], dict[str, list[Any]]] = lambda summary, predictions: {}
    """Returns further columns of the table of subjects, by heading."""
    aggregation: Aggregation | None = None
    """Set if the task's windows can be aggregated."""


TASK_REPORTS = {
    Classification.name: TaskReport(
        classification.add_sections,
        classification.describe_scoring,
        classification.prediction_columns,
        classification.draw_decisions,
        subject_columns=subject_labels.decision_columns,
        aggregation=Aggregation(aggregation.aggregated_accuracies, aggregation.aggregate_columns),
    ),
    Regression.name: TaskReport(
        regression.add_sections,
        regression.describe_scoring,
        regression.prediction_columns,
        regression.draw_estimates,
    ),
    Detection.name: TaskReport(
        gestures.add_sections,
        gestures.describe_scoring,
        gestures.prediction_columns,
        gestures.draw_events,
        gestures.select_trial_rows,
    ),
}
