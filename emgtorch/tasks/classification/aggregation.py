"""Decisions for entire trials or subjects, from the mean probabilities of their windows."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.tasks.base import Level, Predictions
from emgtorch.tasks.classification.scores import most_probable_classes


class Aggregate(NamedTuple):
    """One subject's groups of test windows. All windows of a group have the same true class."""

    first_rows: Tensor
    """The index (groups,) of each group's first window among the predictions."""
    truth: Tensor
    """The true class indices (groups,)."""
    probabilities: Tensor
    """The means (groups, classes) over the windows that have a decision, or NaN if none has."""
    windows: Tensor
    """The number of windows (groups,) in each mean."""

    @property
    def predicted(self) -> Tensor:
        """The classes (groups,) with the highest mean probability, or `NO_DECISION`."""
        return most_probable_classes(self.probabilities)

    def fractions(self) -> np.ndarray:
        """Return the confusion matrix (classes, classes + 1) of the groups, as `subject_fractions` does."""
        n_classes = self.probabilities.shape[1]
        counts = np.zeros((n_classes, n_classes + 1))
        np.add.at(counts, (self.truth.numpy(), self.predicted.numpy()), 1)  # `NO_DECISION` is the index -1.
        return counts / counts.sum()


def aggregate(predictions: Predictions, level: Level) -> Aggregate:
    """Average the probabilities of one subject's test windows.

    Args:
        predictions: The subject's predictions.
        level: "trial" makes a group of each trial. "subject" makes one of each class that the subject has.

    Returns:
        The groups, in the order of the trials or the classes.
    """
    keys, groups = (predictions.trial if level == "trial" else predictions.truth).unique(return_inverse=True)
    rows = torch.arange(len(groups))
    first_rows = torch.full((len(keys),), len(rows)).scatter_reduce(0, groups, rows, "amin")
    has_decision = ~predictions.outputs[:, 0].isnan()
    sums = torch.zeros(len(keys), predictions.outputs.shape[1], dtype=torch.float64)
    sums.index_add_(0, groups[has_decision], predictions.outputs[has_decision].double())
    windows = groups[has_decision].bincount(minlength=len(keys))
    return Aggregate(first_rows, predictions.truth[first_rows], sums / windows[:, None], windows)
