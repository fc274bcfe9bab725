"""The scores of a classifier on one subject."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torchmetrics.functional import classification

from emgtorch.tasks.classification.postprocessing import Voter
from emgtorch.tasks.predictions import NO_DECISION, Predictions

if TYPE_CHECKING:
    from emgtorch.evaluation.plan import Control

_BY_CLASS = {
    "f1": classification.multiclass_f1_score,
    "sensitivity": classification.multiclass_recall,
    "specificity": classification.multiclass_specificity,
    "precision": classification.multiclass_precision,
}
STRICT_REJECT = 0.9


def _arguments(predictions: Predictions) -> tuple[Tensor, Tensor, int]:
    """No decision is one more class, which is never true."""
    classes = predictions.outputs.shape[1]
    decided = predictions.decided
    return decided.masked_fill(decided == NO_DECISION, classes), predictions.truth, classes + 1


def class_scores(predictions: Predictions) -> dict[str, float]:
    """Scores by window. Those by class are one against the rest, averaged over the classes tested."""
    arguments = _arguments(predictions)
    tested = predictions.truth.unique()
    by_class = {
        name: float(score(*arguments, average="none")[tested].mean()) for name, score in _BY_CLASS.items()
    }
    accuracy = float(classification.multiclass_accuracy(*arguments, average="micro"))
    return {"accuracy": accuracy, "balanced_accuracy": by_class["sensitivity"]} | by_class


def confusion(predictions: Predictions) -> list[list[int]]:
    """Counts by true and predicted class, without the windows that got no decision."""
    return classification.multiclass_confusion_matrix(*_arguments(predictions))[:-1, :-1].tolist()


def confidence_scores(predictions: Predictions) -> dict[str, float]:
    """The mean confidence, and shares of all windows: wrong ones above STRICT_REJECT, and faulty ones."""
    confidence = predictions.confidence
    passing = ~predictions.hits & (confidence >= STRICT_REJECT)
    measures = {"mean": confidence, "confident_errors": passing, "faulty": predictions.faulty}
    return {name: float(values.double().mean()) for name, values in measures.items()}


def control_scores(predictions: Predictions, control: "Control", rest: int | None) -> dict[str, float]:
    """Scores after the guard, rejection and voting, which start afresh in each trial.

    Active error is the share of wrong decisions among those that would move something. Instability
    is the share of consecutive decisions within a trial that differ.
    """
    best = predictions.decided.masked_fill(predictions.faulty, NO_DECISION)
    confidence = predictions.confidence
    decided = torch.empty_like(best)
    changes = pairs = 0
    for rows in predictions.by_trial():
        voter = Voter(control.vote, control.reject)
        votes = torch.tensor(list(map(voter, best[rows].tolist(), confidence[rows].tolist())))
        decided[rows] = votes
        steps = votes[votes != NO_DECISION].diff()
        changes += int(steps.count_nonzero())
        pairs += len(steps)
    made = decided != NO_DECISION
    wrong = decided != predictions.truth
    active = made if rest is None else made & (decided != rest)
    return {
        "accuracy": int((made & ~wrong).sum()) / max(1, int(made.sum())),
        "active_error": int((active & wrong).sum()) / max(1, int(active.sum())),
        "instability": changes / max(1, pairs),
        "rejection_rate": 1 - int(made.sum()) / len(made),
    }
