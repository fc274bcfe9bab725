"""Learning how classes vary within a session, and how they move between sessions and people."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from emgtorch.heads.adaptive.placements import Placements

DRIFT = 0.45
"""The variance of a class mean between sessions, over that of a window within one."""
_GAIN_SD = 0.1  # A channel's log gain varies this much between sessions.
_BETWEEN_SHRINKAGE = 0.1
_ALIGNING_ROUNDS = 5
_LEAST_VARIANCE = 1e-8  # This floor is for a standardised column.


class Gaussians(NamedTuple):
    """A Gaussian for each class. In x @ basis, windows vary by 1 around their session's means."""

    means: np.ndarray  # (classes, columns)
    basis: np.ndarray  # (columns, axes)
    drift: np.ndarray
    """(axes): the variance of a new session's means around `means`."""
    variance: np.ndarray
    """(axes): the variance of a window around `means`, for deciding without adapting."""
    log_prior: np.ndarray  # (shifts, fractions)


class _Person(NamedTuple):
    means: np.ndarray  # (classes, columns)
    present: np.ndarray  # (classes)
    covariance: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, classes: int) -> "_Person":
        members = np.eye(classes)[y]
        counts = members.sum(0)
        means = members.T @ x / counts.clip(1)[:, None]
        residuals = x - means[y]
        return cls(means, counts > 0, residuals.T @ residuals / len(x))

    def aligned(self, order: np.ndarray) -> "_Person":
        if (order == np.arange(len(order))).all():
            return self
        return _Person(self.means[:, order], self.present, self.covariance[np.ix_(order, order)])


def _shrunk(covariance: np.ndarray, shrinkage: float) -> np.ndarray:
    shrunk = (1 - shrinkage) * covariance
    np.fill_diagonal(shrunk, covariance.diagonal() + _LEAST_VARIANCE)
    return shrunk


def _axes_of_gains(within: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `eigh(response.T @ response, within)` gives, but for the order.

    The response has few rows. So any whitening serves, once a few reflections have turned its first axes
    into them, and that is many times quicker than an eigendecomposition.
    """
    whitening = scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(within, check_finite=False))[0]
    directions, spreads, _ = np.linalg.svd((response @ whitening).T, full_matrices=False)
    (reflectors, weights), _ = scipy.linalg.qr(directions, mode="raw")
    basis = scipy.linalg.lapack.dormqr("R", "N", reflectors, weights, whitening, 64 * len(within) + 4160)[0]
    return np.pad(spreads**2, (0, len(within) - len(spreads))), basis


def with_session(gaussians: Gaussians, x: np.ndarray, y: np.ndarray, shrinkage: float) -> Gaussians:
    """The same means, with a covariance that lies half way to that of a session's labelled windows."""
    own = _shrunk(_Person.of(x, y, len(gaussians.means)).covariance, shrinkage)
    own = gaussians.basis.T @ own @ gaussians.basis
    drift, rotation = scipy.linalg.eigh(np.diag(gaussians.drift), (np.eye(len(own)) + own) / 2)
    variance = (rotation * ((np.diag(gaussians.variance) + own) / 2 @ rotation)).sum(0)
    return gaussians._replace(basis=gaussians.basis @ rotation, drift=drift, variance=variance)


def _shifts_of(people: list[_Person], placements: Placements, shrinkage: float) -> list[int]:
    """Each person's shift: the one in which their pattern of classes is most like the others'."""
    shifts = [0] * len(people)
    if len(people) == 1 or not placements.can_move:
        return shifts
    pooled = np.mean([person.covariance for person in people], 0)
    around = np.mean([pooled[np.ix_(order, order)] for order in placements.orders], 0)
    whitening = np.linalg.inv(np.linalg.cholesky(_shrunk(around, shrinkage))).T
    # Each person's pattern is (shifts, classes * columns).
    patterns = []
    for means, present, _ in people:
        centred = (means - means[present].mean(0)) * present[:, None]
        patterns.append(np.array([(centred[:, order] @ whitening).ravel() for order in placements.orders]))
    for _ in range(_ALIGNING_ROUNDS):
        for k in reversed(range(len(people))):
            others = sum(patterns[other][shifts[other]] for other in range(len(people)) if other != k)
            shifts[k] = int((patterns[k] @ others).argmax())
    return shifts


def learn(
    x: np.ndarray,
    y: np.ndarray,
    subjects: np.ndarray,
    classes: int,
    placements: Placements,
    gain_response: np.ndarray,
    shrinkage: float,
) -> Gaussians:
    """`gain_response` (channels, columns) is how the columns move with each channel's log gain."""
    people = [
        _Person.of(x[subjects == k].astype(float), y[subjects == k], classes) for k in np.unique(subjects)
    ]
    shifts = _shifts_of(people, placements, shrinkage)
    people = [person.aligned(placements.orders[shift]) for person, shift in zip(people, shifts, strict=True)]

    means = (
        np.sum([person.means for person in people], 0)
        / np.sum([p.present for p in people], 0).clip(1)[:, None]
    )
    within = _shrunk(sum(person.covariance for person in people) / len(people), shrinkage)  # type: ignore[arg-type]
    if len(people) == 1:
        drift, basis = _axes_of_gains(within, _GAIN_SD * gain_response)
        return Gaussians(means, basis, DRIFT + drift, np.ones(len(drift)), placements.log_prior(shifts))
    deviations = np.concatenate([(person.means - means)[person.present] for person in people])
    between = _shrunk(deviations.T @ deviations / max(1, len(deviations) - classes), _BETWEEN_SHRINKAGE)
    gains = _GAIN_SD**2 * gain_response.T @ gain_response
    drift, basis = scipy.linalg.eigh(between + DRIFT * within + gains, within)
    variance = 1 + (basis * (between @ basis)).sum(0)
    return Gaussians(means, basis, drift, variance, placements.log_prior(shifts))
