"""The likelihood of windows under each placement, and the class means once a session has been seen.

Along each axis, a session's mean of class k is its trained mean + b + d_k. All classes share b, which
has the variance SHARED * shift, and d_k has the rest of `shift`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgtorch.heads.adaptive.placements import Placements
from emgtorch.heads.adaptive.training import Learnt
from emgtorch.heads.base import Adaptation

SHARED = 0.5
SEEN_S = 0.5
"""A class counts as seen after this long."""
_INDEPENDENT_S = 0.5  # of one contraction, to count as one observation of its mean


class Today(NamedTuple):
    """The classes in this session."""

    means: np.ndarray  # (classes, axes)
    variance: np.ndarray  # (axes), of a window around them
    shared: np.ndarray  # (axes), b
    evidence: float
    """The log likelihood of the observed means, but for a constant."""


class ClassModel:
    """What was learnt, for the classes that training had, seen through the channels that work."""

    def __init__(
        self,
        learnt: Learnt,
        placements: Placements,
        gain_response: np.ndarray,
        step_s: float,
        dead: int | None = None,
    ) -> None:
        self.learnt = learnt
        self.placements = placements
        self.gain_response = gain_response
        self.step_s = step_s
        self.dead = dead
        self.means = placements.blended(learnt.means) @ learnt.basis
        """(fractions, classes, axes)."""
        self.loose = 1 + learnt.shift
        """The variance of a window in a session of which nothing is known."""
        self._lost = [] if dead is None else placements.columns_of(dead)
        self._blind = [self._blind_directions(order) for order in placements.orders] if self._lost else []
        everywhere = learnt.means[:, placements.orders] @ learnt.basis
        self.contrast = ((everywhere - everywhere[:, :1]) ** 2 @ (1 / self.loose)).mean(1).clip(1e-12) / 2
        """(classes): how much better a class's mean scores in its own seat than in the average one."""
        self.telling = self._telling()
        """(classes), from 0 to 1: how much each says about the turn. Rest looks alike in any."""

    def _blind_directions(self, order: np.ndarray) -> np.ndarray:
        """An orthonormal basis, in loose standard deviations, of all that the dead channel's columns could
        add.
        """
        return np.linalg.qr((self.learnt.basis[np.isin(order, self._lost)] / np.sqrt(self.loose)).T)[0]

    def _telling(self) -> np.ndarray:
        if not self.placements.is_ring:
            return np.ones(self.means.shape[1])
        change = ((self.means[-1] - self.means[0]) ** 2 / self.loose).sum(1)
        return (change / max(np.median(change), 1e-12)).clip(max=1) ** 2

    def project(self, x: np.ndarray, seats: Sequence[int] | slice = slice(None)) -> np.ndarray:
        """(windows, columns) -> (windows, seats, axes)."""
        if self._lost:
            x = x.copy()
            x[:, self._lost] = 0
        seated = x[:, self.placements.orders[seats]]
        return (seated.reshape(-1, x.shape[1]) @ self.learnt.basis).reshape(seated.shape)

    def visible(self, residuals: np.ndarray, seat: int) -> np.ndarray:
        """Residuals (..., axes), less whatever the dead channel could explain."""
        if not self._blind:
            return residuals
        blind, spread = self._blind[seat], np.sqrt(self.loose)
        return residuals - (residuals / spread @ blind) @ blind.T * spread

    def scores(self, z: np.ndarray, means: np.ndarray, variance: np.ndarray, seat: int) -> np.ndarray:
        """(windows, axes) -> the log likelihood (windows, classes)."""
        z, means = self.visible(z, seat), self.visible(means, seat)
        return (
            z @ (means / variance).T
            - ((z * z) @ (1 / variance))[:, None] / 2
            - (means * means) @ (1 / variance) / 2
        )

    def scores_anywhere(self, z: np.ndarray) -> np.ndarray:
        """(windows, seats, axes) -> the log likelihood (windows, seats, fractions, classes) in an unknown
        session.
        """
        means = self.means.reshape(-1, z.shape[2])
        if self._blind:
            flat = np.stack(
                [self.scores(z[:, seat], means, self.loose, seat) for seat in range(z.shape[1])], 1
            )
        else:
            flat = self.scores(z.reshape(-1, z.shape[2]), means, self.loose, 0)
        return flat.reshape(*z.shape[:2], *self.means.shape[:2])

    def residuals(self, counts: np.ndarray, sums: np.ndarray, seat: int, fraction: int) -> np.ndarray:
        """How far each class's windows lay from its trained mean, given their counts and sums."""
        return self.visible(sums / counts.clip(1e-9)[:, None] - self.means[fraction], seat)

    def today(self, counts: np.ndarray, sums: np.ndarray, seat: int, fraction: int, most: float) -> Today:
        """The posterior.

        A class's windows count as `most` observations at most, since repetitions differ too.
        """
        observations = counts * self.step_s / _INDEPENDENT_S
        observations = (observations / (1 + observations / most))[:, None]
        residuals = self.residuals(counts, sums, seat, fraction)
        own_variance = (1 - SHARED) * self.learnt.shift

        precision = observations / (1 + observations * own_variance)  # of a residual, as a measure of b
        shared_variance = 1 / (1 / (SHARED * self.learnt.shift) + precision.sum(0))
        weighted = precision * residuals
        shared = shared_variance * weighted.sum(0)
        trust = precision * own_variance
        means = self.means[fraction] + shared + trust * (residuals - shared)
        doubt = (1 - trust) * (own_variance + (1 - trust) * shared_variance)
        evidence = ((shared * shared) @ (1 / shared_variance) - np.vdot(weighted, residuals)) / 2
        return Today(means, 1 + doubt.sum(0) / len(doubt), shared, float(evidence))

    def seen(self, counts: np.ndarray) -> np.ndarray:
        """Which classes were seen for long enough."""
        return counts * self.step_s >= SEEN_S

    def found(self, counts: np.ndarray, sums: np.ndarray, seat: int, fraction: int, note: str) -> Adaptation:
        """The turn, and the gains that best explain how the classes that were seen have moved."""
        seen = self.seen(counts)
        gains = np.ones(self.placements.channels)
        if seen.any():
            moved = self.residuals(counts, sums, seat, fraction)[seen].mean(0)
            response = self.visible(self.gain_response @ self.learnt.basis, seat)
            gains[self.placements.sensors[seat]] = np.exp(
                np.linalg.lstsq(response.T, moved, rcond=1e-3)[0].clip(-9, 9)
            )
        if self.dead is not None:
            gains[self.dead] = 0
        turn, mirrored = self.placements.degrees(seat, fraction), bool(self.placements.mirrored[seat])
        return Adaptation(True, note, turn, mirrored, gains.round(3).tolist(), np.flatnonzero(seen).tolist())
