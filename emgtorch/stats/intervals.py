"""Confidence intervals for the mean of a score over subjects, and their formatting for reports."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from emgtorch.filesystem.tables import NumberCell

MIN_SUBJECTS_FOR_INTERVAL = 5
"""With fewer subjects, the range of their scores is reported in place of a confidence interval."""
_ROUNDING_TOLERANCE = 1e-9
UPPER_QUANTILE = 0.975
"""The upper end of a two-sided 95% interval."""


class MeanEstimate(NamedTuple):
    """A mean with its 95% confidence interval (Student's t), or with the range if there are few values."""

    mean: float
    margin: float | None
    """The half-width of the unclipped confidence interval, or None if there is no interval."""
    low: float
    high: float
    is_range: bool = False
    """Whether `low` and `high` are the minimum and maximum, and not confidence limits."""

    @classmethod
    def from_scores(
        cls, values: Sequence[float], min_value: float = 0.0, max_value: float = 1.0
    ) -> "MeanEstimate":
        """Estimate the mean of a bounded score.

        Args:
            values: One score per subject.
            min_value: The lowest possible score, at which the interval is clipped.
            max_value: The highest possible score, at which the interval is clipped.

        Returns:
            The mean and its interval, or its range for fewer than `MIN_SUBJECTS_FOR_INTERVAL` values.

        Example:
            >>> print(MeanEstimate.from_scores([0.8, 0.9]))
            85.0 (range 80.0 to 90.0)
            >>> print(MeanEstimate.from_scores([0.8, 0.81, 0.8, 0.82, 0.8]))
            80.6 ± 1.1
            >>> print(MeanEstimate.from_scores([1, 1, 1, 1, 0.7]))
            94.0 (77.3 to 100.0)
        """
        estimate = cls.clipped(values, min_value, max_value)
        if len(values) < MIN_SUBJECTS_FOR_INTERVAL:
            return estimate._replace(low=min(values), high=max(values), is_range=True)
        return estimate

    @classmethod
    def clipped(cls, values: Sequence[float], min_value: float, max_value: float) -> "MeanEstimate":
        """Estimate a mean with its confidence interval, clipped to the score's bounds, from any number."""
        unclipped = cls.from_differences(values)
        return unclipped._replace(low=max(min_value, unclipped.low), high=min(max_value, unclipped.high))

    @classmethod
    def from_differences(cls, values: Sequence[float]) -> "MeanEstimate":
        """Estimate the mean of paired differences, with the unclipped interval of the paired t-test."""
        mean = math.fsum(values) / len(values)
        if len(values) == 1:
            return cls.without_interval(mean)
        margin = float(
            np.std(values, ddof=1) / len(values) ** 0.5 * special.stdtrit(len(values) - 1, UPPER_QUANTILE)
        )
        return cls(mean, margin, mean - margin, mean + margin)

    @classmethod
    def from_proportion(cls, count: int, total: int) -> "MeanEstimate":
        """Estimate a binomial proportion, with the exact (Clopper-Pearson) interval.

        Example:
            >>> print(MeanEstimate.from_proportion(18, 22))
            81.8 (59.7 to 94.8)
        """
        low = special.betaincinv(count, total - count + 1, 1 - UPPER_QUANTILE) if count else 0.0
        high = special.betaincinv(count + 1, total - count, UPPER_QUANTILE) if count < total else 1.0
        return cls.from_limits(count / total, float(low), float(high))

    @classmethod
    def from_limits(cls, mean: float, low: float, high: float) -> "MeanEstimate":
        """Make an estimate whose interval may be asymmetric. Its margin is the longer side."""
        return cls(mean, max(mean - low, high - mean), low, high)

    @classmethod
    def without_interval(cls, mean: float) -> "MeanEstimate":
        """Make an estimate whose uncertainty is unknown."""
        return cls(mean, None, mean, mean)

    def text(self, scale: float = 1.0, format_spec: str = ".3f") -> str:
        """Format the estimate as "mean ± margin", or with both ends for a range or an asymmetric interval.

        Args:
            scale: The factor applied to each number, such as 100 for percentages.
            format_spec: The format specification of each number.

        Returns:
            The text. For a single value it holds only the mean.
        """
        mean, low, high = (format(scale * value, format_spec) for value in (self.mean, self.low, self.high))
        if self.margin is None:
            return mean
        if self.is_range:
            return f"{mean} (range {low} to {high})"
        if self.high - self.low < 2 * self.margin * (1 - _ROUNDING_TOLERANCE):
            return f"{mean} ({low} to {high})"
        return f"{mean} ± {scale * self.margin:{format_spec}}"

    def cell(self, scale: float = 100.0, format_spec: str = ".1f") -> NumberCell:
        """Return a table cell with the `text` of the estimate and its exact mean and interval."""
        limits = () if self.margin is None else (("low", scale * self.low), ("high", scale * self.high))
        return NumberCell(scale * self.mean, self.text(scale, format_spec), limits)

    def __str__(self) -> str:
        """Format the estimate as a percentage."""
        return self.text(100, ".1f")
