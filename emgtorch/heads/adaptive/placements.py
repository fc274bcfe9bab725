"""The ways in which a ring of electrodes can sit, and what each does to the columns."""

from collections.abc import Sequence

import numpy as np

from emgtorch.heads.base import ColumnBlock

_FRACTIONS = 0.0, 0.25, -0.25, 0.5  # of a channel; a plain placement comes first, and so wins a tie
_USUAL_TURN_DEGREES = 60.0  # the SD of a turn around the places that training showed
_ANY_PLACE = np.exp(-8.0)  # the odds of a place that training did not show
_BETWEEN_CHANNELS = 0.5  # nats against a part of a channel, whose blended means suit any blurred signal


class Placements:
    """A placement is a `rotation`, which is a whole turn and perhaps a mirror image, and a `fraction` of a
    channel.

    Rotation 0 is the band as in training. Without a ring it is the only one.
    """

    def __init__(self, blocks: Sequence[ColumnBlock]) -> None:
        ring = blocks[0]
        self.channels = len(ring.channels)
        self.is_ring = ring.layout == "ring" and self.channels > 2
        whole_turns = np.arange(self.channels if self.is_ring else 1)
        directions = [1, -1] if self.is_ring else [1]
        self.fractions = np.array(_FRACTIONS if self.is_ring else [0.0])
        self.mirrored = np.repeat(np.array(directions) < 0, len(whole_turns))
        self.turns = np.tile(whole_turns, len(directions))[:, None] + self.fractions
        """(rotations, fractions): how many channels the signal has moved up."""
        channels = np.arange(self.channels)
        self.sensors = np.array(
            [(way * channels + turn) % self.channels for way in directions for turn in whole_turns]
        )
        """(rotations, channels): the channel that now lies where each one lay in training."""
        self.orders = self._orders(blocks)
        """(rotations, columns): x[:, order] puts a rotation's columns where training had them."""
        self._columns_of = [
            [k for k, column in enumerate(ring.columns) if channel in {term[0] for term in column.terms}]
            for channel in channels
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
