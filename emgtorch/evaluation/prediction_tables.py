"""The tables of a run's predictions, with a row for each test window, trial or subject."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import pandas as pd
from torch import Tensor

from emgtorch.filesystem.tables import write_csv
from emgtorch.report.sections.registry import TASK_REPORTS
from emgtorch.runs.summary import FinishedSubject, Summary
from emgtorch.tasks.base import Level


def _trial_metadata(finished: FinishedSubject, trial_indices: Tensor) -> pd.DataFrame:
    """Return the subject, session, repetition and source of each of these test trials."""
    trials = pd.DataFrame([asdict(trial) for fold in finished.result.folds for trial in fold.test])
    return trials.drop(columns="label").iloc[trial_indices.numpy()].reset_index(drop=True)


def _window_rows(summary: Summary, finished: FinishedSubject) -> pd.DataFrame:
    """Build one subject's rows of `Result.predictions`."""
    task_report = TASK_REPORTS[summary.task]
    predictions = task_report.select_exported_rows(finished.predictions[summary.adapt])
    columns = task_report.prediction_columns(summary, finished.result, predictions)
    values = pd.DataFrame({"time_s": predictions.time.numpy().round(6), **columns})
    return pd.concat([_trial_metadata(finished, predictions.trial), values], axis=1)


def _aggregated_rows(summary: Summary, finished: FinishedSubject, level: Level) -> pd.DataFrame:
    """Build one subject's rows of `Result.aggregate`."""
    aggregation = TASK_REPORTS[summary.task].aggregation
    assert aggregation is not None
    trial_indices, columns = aggregation.columns(summary, finished.predictions[summary.adapt], level)
    metadata = _trial_metadata(finished, trial_indices)
    keys = metadata if level == "trial" else metadata[["subject"]]
    return pd.concat([keys, pd.DataFrame(columns)], axis=1)


def predictions_table(
    summary: Summary, finished: Iterable[FinishedSubject], level: Level | None = None
) -> pd.DataFrame:
    """Tabulate the predictions of all subjects.

    Args:
        summary: The run's settings and scores.
        finished: The subjects' results. Those of a format 1 run have no predictions, and are skipped.
        level: For classification, "trial" or "subject" to aggregate the windows. By default each is a row.

    Returns:
        The table of `Result.predictions`, or of `Result.aggregate`.
    """
    tables = [
        _aggregated_rows(summary, evaluated, level) if level else _window_rows(summary, evaluated)
        for evaluated in finished
        if evaluated.predictions
    ]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["subject"])


def write_predictions(summary: Summary, finished: Iterable[FinishedSubject], path: Path) -> None:
    """Write `Result.predictions` as CSV, holding only one subject's table in memory at a time."""
    # Subjects may have different target names, and those of a format 1 run have no predictions.
    tested = [evaluated for evaluated in finished if evaluated.predictions]
    distinct_targets = {tuple(evaluated.result.by_output): evaluated for evaluated in tested}.values()
    names = [name for evaluated in distinct_targets for name in _window_rows(summary, evaluated)]
    columns = list(dict.fromkeys(names)) or ["subject"]
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(pd.DataFrame(columns=columns), file)
        for evaluated in tested:
            write_csv(_window_rows(summary, evaluated).reindex(columns=columns), file, header=False)
