"""Which test windows are scored, and the pipeline's results for them beside their truth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.pipeline.pipeline import Decoded
from emgtorch.pipeline.training_set import finite_rows
from emgtorch.tasks.base import Predictions, Task


class ScoredWindows(NamedTuple):
    """The windows that are scored, and how many were left out for missing samples or targets."""

    predictions: Predictions
    left_out: int

    @classmethod
    def joined(cls, parts: Sequence["ScoredWindows"]) -> "ScoredWindows":
        """One part after another."""
        return cls(Predictions.joined([part.predictions for part in parts]), sum(p.left_out for p in parts))


def scored_windows(
    task: Task,
    decoded: Decoded,
    truth: Tensor,
    trial: np.ndarray,
    starts_s: np.ndarray | float,
    wanted: np.ndarray,
) -> ScoredWindows:
    """Those of one recording's windows that are `wanted` and whole. A window with no decision stays in.

    `trial` is each window's index among the test trials, and `starts_s` is when that trial starts.
    """
    outputs = decoded.outputs
    values, controlled = task.tested(decoded.result)
    predictions = Predictions(
        truth=truth,
        outputs=values,
        trial=torch.from_numpy(trial),
        time=torch.from_numpy(outputs.times - starts_s),
        elapsed=torch.from_numpy(outputs.times),
        amplitude=torch.from_numpy(outputs.amplitudes),
        faulty=values[:, 0].isnan(),
        controlled=controlled,
    )
    is_whole = ~outputs.has_gaps & finite_rows(truth).numpy()
    is_scored = wanted & is_whole
    scored = predictions if is_scored.all() else predictions.where(torch.from_numpy(is_scored))
    return ScoredWindows(scored, int(np.count_nonzero(wanted & ~is_whole)))
