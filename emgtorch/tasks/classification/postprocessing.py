"""From probabilities to decisions: majority vote, rejection, onset gating and speed."""

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.window_set import label_array
from emgtorch.options import at_least, fraction
from emgtorch.pipeline.stream import Outputs
from emgtorch.tasks.predictions import NO_DECISION

GATED, REJECTED = "no contraction", "low confidence"  # the reasons that are no fault of the signal
_REST_RATIO = 0.6  # a class this much weaker than the next weakest is taken to be rest


class _Decided(NamedTuple):
    times: np.ndarray
    """When the window ends, in seconds from the first sample."""
    labels: np.ndarray
    """The user's labels. None marks a window that was faulty, gated or rejected."""
    probabilities: np.ndarray
    """(windows, classes), in the order of `decoder.labels`."""
    confidence: np.ndarray
    """The highest probability."""
    speed: np.ndarray
    """0 at the onset threshold, and 1 at the 90th percentile of the class's training amplitude."""


class Decisions(_Decided):
    """One entry for each window: `times`, `labels`, `probabilities`, `confidence`, `speed` and `reasons`.

    It unpacks into the first five.
    """

    reasons: np.ndarray
    """Why a window has no decision, or ""."""

    def __new__(
        cls, *fields: Any, reasons: Sequence[str] | np.ndarray | None = None, **named: Any
    ) -> "Decisions":
        decisions = super().__new__(cls, *fields, **named)
        decisions.reasons = np.array(
            [""] * len(decisions.times) if reasons is None else reasons, dtype=object
        )
        return decisions

    def _replace(self, **changes: Any) -> "Decisions":
        return Decisions(**{"reasons": self.reasons} | self._asdict() | changes)


class _Levels(NamedTuple):
    """The 10th, 50th and 90th percentile of a class's amplitude."""

    low: float
    median: float
    high: float

    @classmethod
    def of(cls, amplitude: Tensor) -> "_Levels":
        return cls(*amplitude.cpu().quantile(torch.tensor([0.1, 0.5, 0.9])).tolist())


class Effort(NamedTuple):
    """The amplitude at which a contraction starts, and each class's full effort."""

    threshold: float
    full: Sequence[float]

    @classmethod
    def of(cls, amplitude: Tensor, y: Tensor, classes: int) -> "Effort":
        """The threshold lies between rest and the weakest movement; with no rest, at half the weakest."""
        levels = {k: _Levels.of(amplitude[y == k]) for k in y.unique().tolist()}
        weakest, second = sorted(levels.values(), key=lambda level: level.median)[:2]
        is_rest = weakest.median < _REST_RATIO * second.median
        threshold = (weakest.median * second.low) ** 0.5 if is_rest else weakest.low / 2
        return cls(threshold, [levels[k].high if k in levels else 0.0 for k in range(classes)])

    def updated(self, amplitude: Tensor, y: Tensor) -> "Effort":
        """With new windows of some classes. The threshold moves only if they show every class."""
        shown = y.unique().tolist()
        if len(shown) == len(self.full):
            return Effort.of(amplitude, y, len(self.full))
        full = [_Levels.of(amplitude[y == k]).high if k in shown else old for k, old in enumerate(self.full)]
        return Effort(self.threshold, full)


class Voter:
    """Votes over the last `vote` windows. A window below the confidence `reject` votes for no decision."""

    def __init__(self, vote: int = 1, reject: float = 0.0) -> None:
        at_least(1, vote=vote)
        fraction(reject=reject)
        self.reject = reject
        self.recent = deque[int](maxlen=vote)

    def __call__(self, best: int, confidence: float) -> int:
        """The decision after one more window. A tie goes to the most recent."""
        self.recent.appendleft(best if confidence >= self.reject else NO_DECISION)
        return self.recent[0] if len(self.recent) == 1 else Counter(self.recent).most_common(1)[0][0]


class Controller:
    """Turns consecutive windows into `Decisions`."""

    def __init__(self, labels: Sequence[Any], effort: Effort, vote: int, reject: float, gate: bool) -> None:
        self._effort = effort
        self._voter = Voter(vote, reject)
        self._gate = gate
        self._labels = label_array(labels)
        self._labels_or_none = np.array([*labels, None], dtype=object)

    def _decide(self, best: int, confidence: float, amplitude: float, fault: str) -> tuple[int, str]:
        """One window's class, or why it has none."""
        is_gated = self._gate and amplitude < self._effort.threshold
        if fault or is_gated:
            self._voter.recent.clear()  # votes from before a gap or a rest say nothing about after it
            return NO_DECISION, fault or GATED
        index = self._voter(best, confidence)
        return index, REJECTED if index == NO_DECISION else ""

    def _speed(self, index: int, amplitude: float) -> float:
        threshold = self._effort.threshold
        span = self._effort.full[index] - threshold
        is_moving = index != NO_DECISION and span > 0 and amplitude > threshold
        return min(1.0, (amplitude - threshold) / span) if is_moving else 0.0

    def __call__(self, outputs: Outputs) -> Decisions:
        confidence = outputs.values.max(1)
        windows = zip(
            outputs.values.argmax(1).tolist(),
            confidence.tolist(),
            outputs.amplitudes,
            outputs.reasons,
            strict=True,
        )
        indices, reasons, speeds = [], [], []
        for best, sure, amplitude, fault in windows:
            index, reason = self._decide(best, sure, amplitude, fault)
            indices.append(index)
            reasons.append(reason)
            speeds.append(self._speed(index, amplitude))
        labels = (self._labels_or_none if NO_DECISION in indices else self._labels)[indices]
        return Decisions(outputs.times, labels, outputs.values, confidence, np.array(speeds), reasons=reasons)
