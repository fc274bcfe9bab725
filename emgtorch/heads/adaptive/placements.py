"""The ways in which a ring of electrodes can sit, and what each does to the columns."""

from collections.abc import Sequence

import numpy as np

from emgtorch.heads.base import ColumnBlock

# These parts of a channel are tried. A whole turn comes first, so that it wins a tie.
_FRACTIONS = 0.0, 0.25, -0.25, 0.5
_USUAL_TURN_DEGREES = 60.0  # This is the SD of a turn around the places that training showed.
_ANY_PLACE = np.exp(-8.0)  # These are the odds of a place that training did not show.
_BETWEEN_CHANNELS = 0.5  # A fraction costs this many nats, since blended means suit any blurred signal.


class Placements:
    """A placement is a `rotation` and a `fraction`.

    A rotation is one of the layout's shifts: a turn by whole electrodes, and perhaps a mirror image. The
    fraction is a further turn by part of an electrode. Rotation 0 is the band as it sat in training.
    """

    def __init__(self, blocks: Sequence[ColumnBlock]) -> None:
        band = blocks[0]
        self.channels = len(band.channels)
        assert band.layout is not None
        shifts = band.layout.shifts()
        self.is_ring = len(shifts) > 1
        self.fractions = np.array(_FRACTIONS if self.is_ring else [0.0])
        self.mirrored = np.array([shift.mirrored for shift in shifts])
        self.turns = np.array([shift.turn for shift in shifts])[:, None] + self.fractions
        """By how many channels the signal has moved up, as (rotations, fractions)."""
        self.sensors = np.array([shift.sources for shift in shifts])
        """The channel that now lies where each one lay in training, as (rotations, channels)."""
        self.orders = self._orders(blocks)
        """(rotations, columns): x[:, order] puts a rotation's columns where training had them."""
        self._columns_of = [
            [k for k, column in enumerate(band.columns) if channel in {term[0] for term in column.terms}]
            for channel in range(self.channels)
        ]

    def _orders(self, blocks: Sequence[ColumnBlock]) -> np.ndarray:
        orders = np.tile(np.arange(sum(block.size for block in blocks)), (len(self.sensors), 1))
        columns = blocks[0].columns
        place = {(column.feature, column.part, column.terms): k for k, column in enumerate(columns)}
        for order, sensors in zip(orders[1:], self.sensors[1:].tolist(), strict=True):
            for k, (_, feature, part, terms) in enumerate(columns):
                order[k] = place[feature, part, frozenset((sensors[channel], n) for channel, n in terms)]
        return orders

    def columns_of(self, channel: int) -> list[int]:
        """The columns that draw on a channel."""
        return self._columns_of[channel]

    def blended(self, means: np.ndarray) -> np.ndarray:
        """(classes, columns) -> (fractions, classes, columns), each a blend of two whole turns."""
        if not self.is_ring:
            return means[None]
        up, down = means[:, self.orders[self.channels - 1]], means[:, self.orders[1]]
        return np.stack([means + abs(part) * ((up if part > 0 else down) - means) for part in self.fractions])

    def wrapped(self, turn: np.ndarray) -> np.ndarray:
        """A turn in channels, the short way round."""
        return (turn + self.channels / 2) % self.channels - self.channels / 2

    def degrees(self, rotation: int, fraction: int) -> float | None:
        """A placement's turn, from -180 to 180."""
        if not self.is_ring:
            return None
        whole, part = self.turns[rotation, 0], self.fractions[fraction]
        return (
            float(self.wrapped(whole - part if self.mirrored[rotation] else whole + part))
            * 360
            / self.channels
        )

    def log_prior(self, rotations: Sequence[int]) -> np.ndarray:
        """(rotations, fractions), given where the band sat on each person in training."""
        width = _USUAL_TURN_DEGREES / 360 * self.channels
        odds = np.zeros(self.turns.shape)
        for rotation in rotations:
            near = np.exp(-((self.wrapped(self.turns - self.turns[rotation, 0]) / width) ** 2) / 2)
            odds += near * (self.mirrored == self.mirrored[rotation])[:, None] / len(rotations)
        return np.log(odds + _ANY_PLACE) - _BETWEEN_CHANNELS * (self.fractions != 0)
