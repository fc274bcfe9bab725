"""A run's test windows as one table."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from emgtorch.data.window_set import label_array
from emgtorch.evaluation.subject_files import Finished
from emgtorch.evaluation.summary import Summary


def _rows(summary: Summary, finished: Finished) -> pd.DataFrame:
    predictions = finished.predictions[summary.adapt]
    trials = pd.DataFrame([asdict(trial) for fold in finished.result.folds for trial in fold.test])
    table = trials.drop(columns="label").iloc[predictions.trial.numpy()].reset_index(drop=True)
    columns: dict[str, Any] = {"time_s": predictions.time.numpy().round(6)}
    if summary.targets:
        for k, name in enumerate(finished.result.by_output):
            columns |= {
                f"{name}: truth": predictions.truth[:, k].numpy(),
                f"{name}: estimate": predictions.outputs[:, k].numpy(),
            }
    else:
        decided = predictions.decided.numpy()
        labels = label_array(summary.labels)
        columns["label"] = labels[predictions.truth.numpy()]
        columns["predicted"] = (
            labels[decided] if decided.min() >= 0 else np.array([*summary.labels, None], object)[decided]
        )
        columns["confidence"] = predictions.confidence.numpy()
    return pd.concat([table, pd.DataFrame(columns | {"faulty": predictions.faulty.numpy()})], axis=1)


def prediction_table(summary: Summary, finished: Mapping[str, Finished]) -> pd.DataFrame:
    """One row for each window, timed at its end within its trial. Subjects of a format 1 run have none."""
    tables = [_rows(summary, done) for done in finished.values() if done.predictions]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["subject"])
