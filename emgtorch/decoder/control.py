"""From probabilities to decisions: majority vote, rejection, onset gating and speed."""

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.options import at_least, fraction

NO_DECISION = -1
_REST_RATIO = 0.6  # a class this much weaker than the next weakest is taken to be rest


class Decisions(NamedTuple):
    """One entry for each window."""

    times: np.ndarray
    """When the window ends, in seconds from the first sample."""
    labels: np.ndarray
    """The user's labels. None marks a window that was rejected, gated or not finite."""
    probabilities: np.ndarray
    """(windows, classes), in the order of `decoder.labels`."""
    confidence: np.ndarray
    """The highest probability."""
    speed: np.ndarray
    """0 at the onset threshold, and 1 at the 90th percentile of the class's training amplitude."""


class Effort(NamedTuple):
    """The amplitude at which a contraction starts, and each class's full effort."""

    threshold: float
    full: Sequence[float]

    @classmethod
    def of(cls, amplitude: Tensor, y: Tensor, classes: int) -> "Effort":
        """The threshold lies between rest and the weakest movement; with no rest, at half the weakest."""
        levels = torch.tensor([0.1, 0.5, 0.9])
        found = {k: amplitude[y == k].cpu().quantile(levels).tolist() for k in y.unique().tolist()}
        weakest, second = sorted(found.values(), key=lambda q: q[1])[:2]
        is_rest = weakest[1] < _REST_RATIO * second[1]
        threshold = (weakest[1] * second[0]) ** 0.5 if is_rest else weakest[0] / 2
        return cls(threshold, [found.get(k, [0.0])[-1] for k in range(classes)])


class Voter:
    """Votes over the last `vote` windows. A window below the confidence `reject` votes for no decision."""

    def __init__(self, vote: int = 1, reject: float = 0.0) -> None:
        at_least(1, vote=vote)
        fraction(reject=reject)
        self.reject, self.recent = reject, deque[int](maxlen=vote)

    def __call__(self, best: int, confidence: float) -> int:
        """The decision after one more window. A tie goes to the most recent."""
        self.recent.appendleft(best if confidence >= self.reject else NO_DECISION)
        return self.recent[0] if len(self.recent) == 1 else Counter(self.recent).most_common(1)[0][0]


class Controller:
    """Turns consecutive windows into `Decisions`."""

    def __init__(self, labels: Sequence[Any], effort: Effort, vote: int, reject: float, gate: bool) -> None:
        self.effort, self.voter, self.gate = effort, Voter(vote, reject), gate
        self.labels_or_none = np.array([*labels, None], dtype=object)
        mixed = len({isinstance(label, str) for label in labels}) > 1
        self.labels = self.labels_or_none if mixed else np.array(labels)

    def __call__(
        self, times: np.ndarray, probabilities: np.ndarray, amplitudes: Sequence[float]
    ) -> Decisions:
        confidence, threshold = probabilities.max(1), self.effort.threshold
        indices, speeds = [], []
        for best, sure, level in zip(
            probabilities.argmax(1).tolist(), confidence.tolist(), amplitudes, strict=True
        ):
            if sure != sure or (self.gate and level < threshold):
                self.voter.recent.clear()  # votes from before a gap or a rest say nothing about after it
                indices.append(index := NO_DECISION)
            else:
                indices.append(index := self.voter(best, sure))
            span = self.effort.full[index] - threshold
            moving = index != NO_DECISION and span > 0 and level > threshold
            speeds.append(min(1.0, (level - threshold) / span) if moving else 0.0)
        labels = (self.labels_or_none if NO_DECISION in indices else self.labels)[indices]
        return Decisions(times, labels, probabilities, confidence, np.array(speeds))
