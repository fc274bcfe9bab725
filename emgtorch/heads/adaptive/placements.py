"""The ways in which a band or a grid can sit, and what each does to the columns."""

import functools
from collections.abc import Sequence

import numpy as np

from emgtorch.features.extractor import Column
from emgtorch.heads.base import ColumnBlock

# These parts of a row and of a column are tried. A whole step comes first, so that it wins a tie.
_TURN_FRACTIONS = (0.0, 0.0), (0.25, 0.0), (-0.25, 0.0), (0.5, 0.0)
_SLIDE_FRACTIONS = (0.0, 0.5), (0.0, -0.5)
HALF_A_ROW = 3
"""The index of the fraction that lies midway between two rows."""
_USUAL_TURN = 1 / 6  # A turn from the places that training showed has this SD, as a share of the rows.
_USUAL_SLIDE = 0.7  # A slide has this SD, in columns.
_ANY_PLACE = np.exp(-8.0)  # These are the odds of a place that training did not show.
_BETWEEN_CHANNELS = 0.5  # A fraction costs this many nats, since blended means suit any blurred signal.


@functools.lru_cache(maxsize=4)
def _moved_columns(columns: tuple[Column, ...], sensors: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """For each shift, the column that takes each column's place. Every fit of a calibration asks again."""
    place = {(column.feature, column.part, column.terms): k for k, column in enumerate(columns)}
    # At a grid's edge two channels may share a source, and a feature of both then has no column.
    return np.array(
        [
            [
                place.get((feature, part, frozenset([(sources[own], n) for own, n in terms])), k)
                for k, (_, feature, part, terms) in enumerate(columns)
            ]
            for sources in sensors
        ],
        int,
    )


class Placements:
    """A placement is a `shift` of the layout by whole electrodes, and a further `fraction` of one.

    Shift 0 is where the model expects the electrodes: as in training, or as `sources` says after adapting.
    """

    def __init__(self, blocks: Sequence[ColumnBlock], sources: Sequence[int] | None = None) -> None:
        self._blocks = blocks
        self.channels = len(blocks[0].channels)
        assert blocks[0].layout is not None
        self.layout = blocks[0].layout
        shifts = self.layout.shifts()
        self.can_move = len(shifts) > 1
        fractions = [*_TURN_FRACTIONS, *(_SLIDE_FRACTIONS if self.layout.is_grid else ())]
        self.fractions = np.array(fractions if self.can_move else fractions[:1])
        self.mirrored = np.array([shift.mirrored for shift in shifts])
        self.offsets = np.array([(shift.turn, shift.slide) for shift in shifts])[:, None] + self.fractions
        """By how many rows and columns the signal has moved up, as (shifts, fractions, 2)."""
        whole = np.array([shift.sources for shift in shifts])
        self.sensors = whole if sources is None else whole[:, list(sources)]
        """The channel that now lies where each one lay in training, as (shifts, channels)."""
        self.orders = self._orders(self.sensors)
        """x[:, order] puts a shift's columns where training had them. It is (shifts, columns)."""
        self.plain_orders = self.orders if sources is None else self._orders(whole)
        self.columns_of: list[list[int]] = [[] for _ in range(self.channels)]
        """The columns that draw on each channel."""
        for k, column in enumerate(blocks[0].columns):
            for channel in {channel for channel, _ in column.terms}:
                self.columns_of[channel].append(k)

    def _orders(self, sensors: np.ndarray) -> np.ndarray:
        orders = np.tile(np.arange(sum(block.size for block in self._blocks)), (len(sensors), 1))
        columns = tuple(self._blocks[0].columns)
        orders[:, : len(columns)] = _moved_columns(columns, tuple(map(tuple, sensors.tolist())))
        return orders

    def _distance(self, offsets: np.ndarray) -> np.ndarray:
        """Offsets (..., 2), with a ring's turn taken the short way round."""
        around = self.layout.circumference
        if around is None:
            return offsets
        return np.stack([(offsets[..., 0] + around / 2) % around - around / 2, offsets[..., 1]], -1)

    def blended(self, means: np.ndarray) -> np.ndarray:
        """(classes, columns) -> (fractions, classes, columns), each a blend of two whole shifts."""
        blends = []
        for fraction in self.fractions:
            # The signal has moved up by a step if each place now has what the one below it had.
            misses = np.abs(self._distance(self.offsets[:, 0] + np.sign(fraction))).sum(1) + self.mirrored
            neighbour = means[:, self.plain_orders[misses.argmin()]]
            blends.append(means + np.abs(fraction).sum() * (neighbour - means))
        return np.stack(blends)

    def are_apart(self, first: tuple[int, int], second: tuple[int, int]) -> bool:
        """Whether two placements differ by a whole electrode or more."""
        distance = np.abs(self._distance(self.offsets[first] - self.offsets[second])).max()
        return bool(distance >= 1 or self.mirrored[first[0]] != self.mirrored[second[0]])

    def moved(self, shift: int, fraction: int) -> list[float]:
        """By how many rows and columns a placement has moved the signal."""
        part = self.fractions[fraction] * (-1 if self.mirrored[shift] else 1, 1)
        return self._distance(self.offsets[shift, 0] + part).tolist()

    def degrees(self, shift: int, fraction: int) -> float | None:
        """A ring's turn, from -180 to 180."""
        around = self.layout.circumference
        return self.moved(shift, fraction)[0] * 360 / around if around and self.can_move else None

    def log_prior(self, shifts: Sequence[int]) -> np.ndarray:
        """The prior (shifts, fractions), given where the electrodes sat on each person in training."""
        widths = _USUAL_TURN * self.layout.shape[0], _USUAL_SLIDE
        odds = np.zeros(self.offsets.shape[:2])
        for shift in shifts:
            near = np.exp(-((self._distance(self.offsets - self.offsets[shift, 0]) / widths) ** 2).sum(2) / 2)
            odds += near * (self.mirrored == self.mirrored[shift])[:, None] / len(shifts)
        return np.log(odds + _ANY_PLACE) - _BETWEEN_CHANNELS * self.fractions.any(1)
