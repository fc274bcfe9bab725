"""The evaluation metrics of a classifier for one subject. A window without a decision counts as an error."""

import statistics
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.windowing import Windowing
from emgtorch.tasks.base import Predictions, Score, Scores
from emgtorch.tasks.classification.postprocessing import NO_DECISION

SCORES = {
    "accuracy": Score("accuracy"),
    "balanced_accuracy": Score("balanced accuracy"),
    "f1": Score("F1"),
    "sensitivity": Score("sensitivity"),
    "specificity": Score("specificity"),
    "precision": Score("precision"),
}
STREAM_SCORES = {
    "false_activations": Score("false activations a minute at rest", scale=1, style=".2f"),
    "wrong_movements": Score("wrong movements for each gesture", scale=1, style=".2f"),
    "wrong_in_hold": Score("of them within the hold", scale=1, style=".2f"),
    "delay_ms": Score("delay to a right decision (ms)", scale=1, style=".0f"),
    "never_right": Score("gestures that were never right"),
}
"""The metrics of real-time control that `stream_scores` computes."""
_TRANSITION_S = 0.5  # The hold phase excludes this many seconds at each end of a gesture.
STRICT_REJECT = 0.9
"""An error with at least this confidence counts as a confident error."""
_IMBALANCE_RATIO = 2.0  # The ratio of the largest class to the smallest above which classes are unbalanced.


def most_probable_classes(probabilities: Tensor) -> Tensor:
    """Return the class (rows,) with the highest probability (rows, classes), or `NO_DECISION` for NaN."""
    return probabilities.argmax(1).masked_fill(probabilities[:, 0].isnan(), NO_DECISION)


def predicted_classes(predictions: Predictions) -> Tensor:
    """Return each window's most probable class (windows,), or `NO_DECISION` if it has no output."""
    return most_probable_classes(predictions.outputs)


def confidences(predictions: Predictions) -> Tensor:
    """Return each window's highest probability (windows,), or 0 if it has no output."""
    return predictions.outputs.amax(1).nan_to_num(0)


def correct_mask(predictions: Predictions) -> Tensor:
    """Return a mask (windows,) of the correctly classified windows."""
    return predicted_classes(predictions) == predictions.truth


def class_windows(scores: Scores) -> np.ndarray:
    """Return each class's number of test windows. Runs before format 3 store only the confusion matrix."""
    return np.array(scores.class_windows or np.sum(scores.confusion, 1))


def has_single_class(scores: Scores) -> bool:
    """Return whether all of a subject's test windows have the same true class."""
    return int(np.count_nonzero(class_windows(scores))) == 1


def needs_pooling(subjects: Sequence[Scores]) -> bool:
    """Return whether the metrics must be pooled over subjects, as a single class does not define them."""
    return any(map(has_single_class, subjects))


def class_sizes(subjects: Sequence[Scores]) -> list[np.ndarray]:
    """Return the relative class sizes (classes,) of each scored test set: a subject's, or the pooled one."""
    counts = [class_windows(scores) for scores in subjects]
    return [np.sum([count / count.sum() for count in counts], 0)] if needs_pooling(subjects) else counts


def is_unbalanced(subjects: Sequence[Scores]) -> bool:
    """Return whether the classes are so unbalanced that accuracy would reward favouring the largest."""
    ratios = [sizes.max() / sizes[sizes > 0].min() for sizes in class_sizes(subjects) if sizes.any()]
    return bool(ratios) and statistics.fmean(ratios) > _IMBALANCE_RATIO


def _count_ratio(numerator: Tensor, denominator: Tensor) -> float:
    """Divide the counts of two masks, giving 0 if the second is empty."""
    return int(numerator.sum()) / max(1, int(denominator.sum()))


def _control_scores(predictions: Predictions, rest: int | None) -> dict[str, float]:
    """Compute the metrics of the decisions after rejection and voting.

    The active error is the fraction of errors among the decisions that would move a device. The instability
    is the fraction of consecutive decisions within a trial that differ.
    """
    decided = predictions.controlled
    assert decided is not None
    has_decision = decided != NO_DECISION
    is_correct = decided == predictions.truth
    is_active = has_decision if rest is None else has_decision & (decided != rest)
    changes = torch.cat([decided[rows][has_decision[rows]].diff() != 0 for rows in predictions.by_trial()])
    return {
        "accuracy": int(is_correct.sum()) / len(is_correct),
        "right_when_decided": _count_ratio(is_correct, has_decision),
        "active_error": _count_ratio(is_active & ~is_correct, is_active),
        "instability": int(changes.sum()) / max(1, len(changes)),
        "rejection_rate": 1 - int(has_decision.sum()) / len(has_decision),
    }


def _confidence_scores(predictions: Predictions) -> dict[str, float]:
    """Compute the mean confidence, and the fractions of confident errors and of faulty windows."""
    confidence = confidences(predictions)
    is_confident_error = ~correct_mask(predictions) & (confidence >= STRICT_REJECT)
    measures = {"mean": confidence, "confident_errors": is_confident_error, "faulty": predictions.faulty}
    return {name: float(values.double().mean()) for name, values in measures.items()}


def class_scores(predictions: Predictions, rest: int | None = None) -> Scores:
    """Compute a classifier's metrics over windows.

    F1, sensitivity, specificity and precision are one-vs-rest, and macro-averaged over the classes in the
    test set. With only one class they are omitted, and a run pools them over its subjects.

    Args:
        predictions: One subject's predictions.
        rest: The index of the rest class, whose decisions do not count toward the active error.

    Returns:
        The metrics in `SCORES`, the confusion matrix, and the metrics of control and of confidence.
    """
    from torchmetrics.functional import classification

    n_classes = predictions.outputs.shape[1]
    decided = predicted_classes(predictions)
    # "No decision" becomes an extra class, which is never the target.
    arguments = decided.masked_fill(decided == NO_DECISION, n_classes), predictions.truth, n_classes + 1
    tested = predictions.truth.unique()
    metrics = {
        "f1": classification.multiclass_f1_score,
        "sensitivity": classification.multiclass_recall,
        "specificity": classification.multiclass_specificity,
        "precision": classification.multiclass_precision,
    }
    by_class = {
        name: float(metric(*arguments, average="none")[tested].mean()) for name, metric in metrics.items()
    }
    accuracy = float(classification.multiclass_accuracy(*arguments, average="micro"))
    macro_averages = {"balanced_accuracy": by_class["sensitivity"]} | by_class if len(tested) > 1 else {}
    return Scores(
        scores={"accuracy": accuracy} | macro_averages,
        class_windows=predictions.truth.bincount(minlength=n_classes).tolist(),
        confusion=classification.multiclass_confusion_matrix(*arguments)[:-1, :-1].tolist(),
        control=_control_scores(predictions, rest),
        confidence=_confidence_scores(predictions),
    )


def stream_scores(predictions: Predictions, rest: int | None, windowing: Windowing) -> dict[str, float]:
    """Compute metrics of real-time control from every window of a continuous recording, after postprocessing.

    A movement is a run of identical decisions other than rest. It is a false activation if it starts in a
    window that lies entirely in rest, and a wrong movement if it starts during a gesture of another class.
    The delay is the time from a gesture's onset to its first correct decision.

    Args:
        predictions: One subject's predictions, in chronological order.
        rest: The index of the rest class, if there is one.
        windowing: The length and the step of the windows.

    Returns:
        The metrics in `STREAM_SCORES`, without those that the data does not define.
    """
    assert predictions.controlled is not None
    decided = predictions.controlled
    time = predictions.time
    is_moving = (decided != NO_DECISION) & (decided != (NO_DECISION if rest is None else rest))
    starts = is_moving & torch.cat([torch.tensor([True]), decided[1:] != decided[:-1]])
    scores = {}
    wrong = []
    in_hold = []
    delays = []
    for rows in predictions.by_trial():
        label = int(predictions.truth[rows[0]])
        if label != rest:
            starts_wrong = starts[rows] & (decided[rows] != label)
            is_held = (time[rows] > _TRANSITION_S) & (time[rows] < time[rows[-1]] - _TRANSITION_S)
            wrong.append(int(starts_wrong.sum()))
            in_hold.append(int((starts_wrong & is_held).sum()))
            delays += time[rows][decided[rows] == label][:1].tolist()
    if rest is not None:
        at_rest = (predictions.truth == rest) & (1000 * time >= windowing.length_ms)
        if at_rest.any():
            minutes = int(at_rest.sum()) * windowing.step_ms / 60_000
            scores["false_activations"] = int((starts & at_rest).sum()) / minutes
    if wrong:
        scores |= {"wrong_movements": statistics.fmean(wrong), "wrong_in_hold": statistics.fmean(in_hold)}
        scores["never_right"] = 1 - len(delays) / len(wrong)
    if delays:
        scores["delay_ms"] = 1000 * statistics.fmean(delays)
    return scores
