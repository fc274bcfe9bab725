"""Training curves under keys that all subjects, folds and runs share, so that one W&B panel compares them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from emgtorch.runs.summary import Summary
from emgtorch.tasks.registry import TASKS

EPOCH_KEY = "epoch"
LABEL_PREFIX = "fit/"
"""The prefix of the keys that say which fit a row is from, such as "fit/subject"."""
# The job's results are logged under these. A user's module may well log "accuracy" too, which must neither
# be mistaken for the test accuracy nor remove it from the run's summary.
_RESULT_KEYS = frozenset(
    [
        "report",
        "subjects",
        "simulated",
        "optimistic",
        *(name for task in TASKS.values() for name in task.scores),
    ]
)
_RESULT_PREFIXES = "test/", "validation/", "by subject/", "figures/", "mean loss/", "trainer/", LABEL_PREFIX


def shared_metrics(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Return a fit's numeric metrics by their shared keys, which are their names unless those are taken.

    Example:
        >>> shared_metrics({"val_loss": 0.4, "accuracy": 0.9, "epoch": 3})
        {'val_loss': 0.4, 'curves/accuracy': 0.9}
    """
    return {
        f"curves/{name}" if name in _RESULT_KEYS or name.startswith(_RESULT_PREFIXES) else name: value
        for name, value in metrics.items()
        if isinstance(value, Real) and name != EPOCH_KEY
    }


def log_mean_loss(run: Any, summary: Summary) -> None:
    """Log the subjects' stored loss curves, averaged into one line for the run.

    A subject whose training stopped early keeps its last value. Otherwise the mean would jump whenever a
    subject dropped out of it.

    Args:
        run: A `wandb.Run`.
        summary: The finished evaluation, including any subjects from before it was resumed.
    """
    losses = [result.curves["loss"] for result in summary.subjects.values() if "loss" in result.curves]
    if not losses:
        return
    curves_by_key: dict[str, list[Any]] = {}
    for loss in losses:
        for name, values in loss.series.items():
            if len(values):
                curves_by_key.setdefault(f"mean loss/{name}", []).append(values)
    step_key = f"mean loss/{losses[0].x_label}"
    run.define_metric("mean loss/*", step_metric=step_key, summary="none")
    for step in range(max((len(curve) for curves in curves_by_key.values() for curve in curves), default=0)):
        means = {
            key: float(np.mean([curve[min(step, len(curve) - 1)] for curve in curves]))
            for key, curves in curves_by_key.items()
        }
        run.log(means | {step_key: step})
