"""Following the placement and the class means window by window, with no labels and no look ahead."""

import math

import numpy as np

from emgtorch.heads.adaptive.class_model import ClassModel
from emgtorch.heads.base import Adaptation

_TURN_MEMORY_S, _MEANS_MEMORY_S, _CLASS_MEMORY_S = 8.0, 120.0, 0.3
_TURN_EVIDENCE = 0.4  # independent windows a second, as evidence for a placement
_WORTH = 3.0  # the most observations that a class's windows count as, which bounds how far its mean can go
_FAINT, _CLEAR = 0.4, 0.7  # of its class's contrast between seats: a window says nothing of the turn, or all
_KEPT_S = 10.0  # of each class: older windows fade as new ones come
_STRANGE = 2.0  # the mean squared distance from the nearest class, beyond which a window teaches nothing
_SUREST = 20.0  # nats: one wild window cannot outvote its neighbours


class Tracker:
    """Its state has a fixed size, and fades, so nothing that it has learnt is for good."""

    def __init__(self, model: ClassModel) -> None:
        self._model = model
        self._support = np.zeros_like(model.learnt.log_prior)
        self._seat = self._fraction = 0
        self._anchor = 0, 0
        """The placement at which it began to learn the means."""
        self._counts = np.zeros(model.means.shape[1])
        self._sums = np.zeros(model.means.shape[1:])
        self._recent = np.zeros_like(self._counts)

    def _has_slipped(self) -> bool:
        """Whether the band is a channel or more from where the means were learnt."""
        placements = self._model.placements
        turn = placements.wrapped(
            placements.turns[self._seat, self._fraction] - placements.turns[self._anchor]
        )
        return bool(abs(turn) >= 1 or placements.mirrored[self._seat] != placements.mirrored[self._anchor[0]])

    def _place(self, scores: np.ndarray) -> None:
        """Take one window's scores (seats, fractions, classes).

        Rest and noise neither add support nor wear it away.
        """
        model = self._model
        best = scores.max(2)
        by_seat = scores[:, 0, (k := scores[:, 0].max(0).argmax())]
        contrast = (by_seat.max() - by_seat.sum() / len(by_seat)) / model.contrast[k]
        seconds = model.step_s * model.telling[k] * min(1, max(0, (contrast - _FAINT) / (_CLEAR - _FAINT)))
        self._support *= math.exp(-seconds / _TURN_MEMORY_S)
        self._support += seconds * _TURN_EVIDENCE * np.maximum(best - best.max(), -_SUREST)
        seat, self._fraction = divmod(int((self._support + model.learnt.log_prior).argmax()), best.shape[1])
        has_moved, self._seat = seat != self._seat, seat
        if has_moved or self._has_slipped():
            self._anchor = seat, self._fraction
            for learnt in self._counts, self._sums, self._recent:
                learnt[:] = 0

    def _learn(self, z: np.ndarray, scores: np.ndarray) -> None:
        """A window teaches its class only if the windows just before it agree."""
        step_s = self._model.step_s
        self._recent *= math.exp(-step_s / _CLASS_MEMORY_S)
        self._recent += np.maximum(scores - scores.max(), -_SUREST)
        fading = math.exp(-step_s / _MEANS_MEMORY_S)
        self._counts *= fading
        self._sums *= fading
        best = scores.argmax()
        if best == self._recent.argmax() and -2 * scores[best] < _STRANGE * len(z):
            self._counts[best] += 1
            self._sums[best] += z
            kept = min(1, _KEPT_S / (step_s * self._counts[best]))
            self._counts[best] *= kept
            self._sums[best] *= kept

    def follow(self, model: ClassModel, x: np.ndarray) -> np.ndarray:
        """The scores (windows, classes) of consecutive windows, through the channels that `model` sees."""
        if model.dead != self._model.dead:
            self._model = model
            for learnt in self._counts, self._sums:
                learnt[:] = 0
        seated = model.project(x)
        anywhere = model.scores_anywhere(seated) if model.placements.is_ring else None
        scores = np.empty((len(x), len(self._counts)))
        for k in range(len(x)):
            if anywhere is not None:
                self._place(anywhere[k])
            z = seated[k, self._seat]
            today = model.today(self._counts, self._sums, self._seat, self._fraction, _WORTH)
            scores[k] = model.scores(z[None], today.means, today.variance, self._seat)[0]
            # A class's own mean has no say in what teaches it, or an early error would confirm itself.
            teacher = model.means[self._fraction] + today.shared
            self._learn(z, model.scores(z[None], teacher, model.loose, self._seat)[0])
        return scores

    @property
    def found(self) -> Adaptation:
        """What it holds now."""
        model = self._model
        if not (model.seen(self._counts) & (model.telling > 0.5)).any():
            return Adaptation(
                False,
                "it has seen no movement yet",
                classes=np.flatnonzero(model.seen(self._counts)).tolist(),
            )
        return model.found(self._counts, self._sums, self._seat, self._fraction, "it follows the signal")
