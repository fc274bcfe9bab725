"""Scores of one subject, and their means over subjects."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torchmetrics.functional import classification

from emgtorch.decoder.control import NO_DECISION, Voter
from emgtorch.training.evaluation import Outcome
from emgtorch.training.settings import Control

SCORES = "accuracy", "balanced_accuracy", "f1", "sensitivity", "specificity", "precision"


class Estimate(NamedTuple):
    """A mean over subjects, and the half-width of its 95% confidence interval by Student's t."""

    mean: float
    margin: float | None

    @classmethod
    def of(cls, values: Sequence[float]) -> "Estimate":
        margin = float(stats.sem(values) * stats.t.ppf(0.975, len(values) - 1)) if len(values) > 1 else None
        return cls(math.fsum(values) / len(values), margin)

    def __str__(self) -> str:
        """In per cent."""
        return f"{100 * self.mean:.1f}" + ("" if self.margin is None else f" ± {100 * self.margin:.1f}")


def scores(outcome: Outcome) -> dict[str, Any]:
    """Scores by window. Those by class are one against the rest, averaged over the classes tested."""
    pair = outcome.probabilities.argmax(1), outcome.truth, outcome.probabilities.shape[1]
    tested = outcome.truth.unique()
    by_class = {
        "sensitivity": classification.multiclass_recall,
        "specificity": classification.multiclass_specificity,
        "precision": classification.multiclass_precision,
        "f1": classification.multiclass_f1_score,
    }
    result: dict[str, Any] = {
        name: float(score(*pair, average="none")[tested].mean()) for name, score in by_class.items()
    }
    result["accuracy"] = float(classification.multiclass_accuracy(*pair, average="micro"))
    result["balanced_accuracy"] = result["sensitivity"]
    return result | {
        "windows": len(outcome.truth),
        "confusion": classification.multiclass_confusion_matrix(*pair).tolist(),
    }


def control_scores(outcome: Outcome, control: Control, rest: int | None) -> dict[str, float]:
    """Scores after rejection and voting, which start afresh in each trial.

    Active error is the share of wrong decisions among those that would move something. Instability
    is the share of consecutive decisions within a trial that differ.
    """
    decided, changes, pairs = torch.empty_like(outcome.truth), 0, 0
    for trial in outcome.trial.unique():
        own, voter = outcome.trial == trial, Voter(control.vote, control.reject)
        confidence, best = outcome.probabilities[own].max(1)
        decided[own] = torch.tensor(list(map(voter, best.tolist(), confidence.tolist())))
        steps = np.diff(decided[own & (decided != NO_DECISION)].numpy())
        changes, pairs = changes + int(np.count_nonzero(steps)), pairs + len(steps)
    made, wrong = decided != NO_DECISION, decided != outcome.truth
    active = made & (decided != (NO_DECISION if rest is None else rest))
    return {
        "accuracy": int((made & ~wrong).sum()) / max(1, int(made.sum())),
        "active_error": int((active & wrong).sum()) / max(1, int(active.sum())),
        "instability": changes / max(1, pairs),
        "rejection_rate": 1 - int(made.sum()) / len(made),
    }
