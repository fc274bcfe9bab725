"""Metrics pooled over subjects, for studies in which a subject's test set has only one class.

Such a subject has an accuracy, but no specificity, precision or chance level. These are computed from one
confusion matrix of all subjects, in which every subject has the same weight. Their uncertainty comes from the
jackknife over subjects, as the windows of one subject are not independent.
"""

from collections.abc import Sequence

import numpy as np


def subject_fractions(confusion: Sequence[Sequence[int]], class_counts: Sequence[int]) -> np.ndarray:
    """Normalise one subject's confusion matrix to a sum of 1.

    Args:
        confusion: The counts (true classes, predicted classes) of the items that got a decision.
        class_counts: The number of test items of each class, with or without a decision.

    Returns:
        The fractions (classes, classes + 1). The last column holds the items without a decision.
    """
    undecided = np.array(class_counts) - np.sum(confusion, 1)
    return np.column_stack([confusion, undecided]) / np.sum(class_counts)


def _divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide elementwise. As in scikit-learn, an undefined ratio counts as 0."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


def pooled_metrics(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Compute one-vs-rest metrics, macro-averaged over the classes that were tested.

    Args:
        confusion: Confusion matrices (..., classes, classes + 1), as sums of `subject_fractions`.

    Returns:
        The value (...,) of each metric. Specificity is omitted unless at least two classes were tested.
    """
    true_positives = confusion.diagonal(axis1=-2, axis2=-1)
    positives = confusion.sum(-1)
    predicted = confusion.sum(-2)[..., :-1]
    negatives = positives.sum(-1, keepdims=True) - positives
    is_tested = positives > 0
    recall = _divide(true_positives, positives)
    by_class = {
        "balanced_accuracy": recall,
        "f1": _divide(2 * true_positives, positives + predicted),
        "sensitivity": recall,
        "specificity": _divide(negatives - (predicted - true_positives), negatives),
        "precision": _divide(true_positives, predicted),
    }
    if is_tested.sum(-1).max() < 2:
        del by_class["specificity"]
    accuracy = true_positives.sum(-1) / positives.sum(-1)
    return {"accuracy": accuracy} | {name: x.mean(-1, where=is_tested) for name, x in by_class.items()}


def pseudo_values(fractions: np.ndarray) -> dict[str, list[float]]:
    """Compute each subject's jackknife pseudo-value of each pooled metric.

    With n subjects, the pooled metric m, and m_i the same without subject i, the pseudo-value is

        u_i = m + (n - 1) (mean(m_i) - m_i).

    The mean of u is m, and the standard error of that mean is the jackknife's. So intervals and paired tests
    can treat u like any score of a subject. For accuracy, u is the subject's accuracy.

    Args:
        fractions: The `subject_fractions` of all subjects, (subjects, classes, classes + 1).

    Returns:
        The subjects' pseudo-values, by metric. They may lie outside the metric's range.
    """
    n_subjects = len(fractions)
    total = fractions.sum(0)
    pooled = pooled_metrics(total)
    if n_subjects == 1:
        return {name: [float(value)] for name, value in pooled.items()}
    leave_one_out = pooled_metrics(total - fractions)
    return {
        name: (pooled[name] + (n_subjects - 1) * (values.mean() - values)).tolist()
        for name, values in leave_one_out.items()
    }
