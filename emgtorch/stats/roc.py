"""Receiver operating characteristic (ROC) curves, and the area under them (AUC) with its interval."""

from typing import NamedTuple

import numpy as np
from scipy import special

from emgtorch.stats.intervals import UPPER_QUANTILE, MeanEstimate


class RocCurve(NamedTuple):
    """The points of an ROC curve, from (0, 0) to (1, 1), with one for each distinct score."""

    false_positive_rate: np.ndarray
    true_positive_rate: np.ndarray


def roc_curve(positives: np.ndarray, negatives: np.ndarray) -> RocCurve:
    """Compute the ROC curve from the scores (items,) of the positive and of the negative items."""
    thresholds = np.append(np.inf, np.unique(np.concatenate([positives, negatives]))[::-1])

    def rate(scores: np.ndarray) -> np.ndarray:
        return 1 - np.searchsorted(np.sort(scores), thresholds) / len(scores)

    return RocCurve(rate(negatives), rate(positives))


def _fraction_below(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the fraction of `others` that lie below each score. A tie counts as half."""
    ordered = np.sort(others)
    n_below = np.searchsorted(ordered, scores, "left") + np.searchsorted(ordered, scores, "right")
    return n_below / (2 * len(others))


def area_under_curve(positives: np.ndarray, negatives: np.ndarray) -> MeanEstimate:
    """Estimate the AUC, which is the probability that a positive item scores above a negative one.

    The variance is that of DeLong, DeLong and Clarke-Pearson (Biometrics 44:837, 1988), which assumes
    independent items. The 95% interval is computed on the logit scale, so it stays between 0 and 1.

    Args:
        positives: The scores (items,) of the positive items.
        negatives: The scores (items,) of the negative items.

    Returns:
        The AUC. It has no interval if either group has one item, or if the variance is 0.
    """
    placements = _fraction_below(positives, negatives), 1 - _fraction_below(negatives, positives)
    area = float(placements[0].mean())
    if min(len(positives), len(negatives)) < 2:
        return MeanEstimate.without_interval(area)
    variance = sum(values.var(ddof=1) / len(values) for values in placements)
    if variance == 0:
        return MeanEstimate.without_interval(area)
    logit_margin = special.ndtri(UPPER_QUANTILE) * variance**0.5 / (area * (1 - area))
    low, high = special.expit(special.logit(area) + np.array([-logit_margin, logit_margin])).tolist()
    return MeanEstimate.from_limits(area, low, high)
