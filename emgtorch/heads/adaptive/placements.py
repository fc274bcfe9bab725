"""The candidate placements of an armband or a high-density array, and how each reorders the columns."""

import functools
from collections.abc import Sequence

import numpy as np

from emgtorch.features.extractor import Column
from emgtorch.heads.columns import ColumnBlock

# The fractional shifts that are tried, as (rows, columns). Zero comes first, so that it wins a tie.
_ROW_FRACTIONS = (0.0, 0.0), (0.25, 0.0), (-0.25, 0.0), (0.5, 0.0)
_COLUMN_FRACTIONS = (0.0, 0.5), (0.0, -0.5)
HALF_ROW_INDEX = 3
"""The index of the fractional shift that lies midway between two rows."""
_ROTATION_PRIOR_SD = 1 / 6  # The prior SD of a rotation from training, as a fraction of the rows.
_COLUMN_PRIOR_SD = 0.7  # The prior SD of a shift along the limb, in columns.
_PRIOR_FLOOR = np.exp(-8.0)  # The prior weight of a placement that is far from all those in training.
_FRACTION_PENALTY = 0.5  # Fractional shifts cost this many nats, as blended means fit any blurred signal.


@functools.lru_cache(maxsize=4)
def _shifted_columns(columns: tuple[Column, ...], sensors: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """Compute the column that replaces each column under each shift, as (shifts, columns).

    The result is cached, because every fold of a calibration needs it.
    """
    index_by_key = {(column.feature, column.part, column.terms): k for k, column in enumerate(columns)}

    def column_order(sources: tuple[int, ...]) -> list[int]:
        # At an array's edge two channels may share a source. A feature of that pair then stays in its column.
        return [
            index_by_key.get((feature, part, frozenset([(sources[channel], n) for channel, n in terms])), k)
            for k, (_, feature, part, terms) in enumerate(columns)
        ]

    return np.array([column_order(sources) for sources in sensors], int)


class Placements:
    """The candidate positions of the electrodes.

    A placement is a pair of indices (shift, fraction). The shift moves the layout by an integer number of
    electrodes, and may mirror it. The fraction adds part of one electrode spacing. Shift 0 is the default
    placement, where the model expects the electrodes.

    Args:
        blocks: The head's columns. Only those of the first modality move.
        sources: For an adapted model, the channel that now lies at each training channel's position. Without
            it, the default placement is that of training.
    """

    def __init__(self, blocks: Sequence[ColumnBlock], sources: Sequence[int] | None = None) -> None:
        self._blocks = blocks
        self.channels = len(blocks[0].channels)
        assert blocks[0].layout is not None
        self.layout = blocks[0].layout
        shifts = self.layout.shifts()
        self.can_move = len(shifts) > 1
        fractions = [*_ROW_FRACTIONS, *(_COLUMN_FRACTIONS if self.layout.is_grid else ())]
        self.fractions = np.array(fractions if self.can_move else fractions[:1])
        self.mirrored = np.array([shift.mirrored for shift in shifts])
        self.offsets = (
            np.array([(shift.row_shift, shift.column_shift) for shift in shifts])[:, None] + self.fractions
        )
        """The signal's displacement toward higher rows and columns, as (shifts, fractions, 2)."""
        shift_sources = np.array([shift.sources for shift in shifts])
        self.sensors = shift_sources if sources is None else shift_sources[:, list(sources)]
        """The channel that lies at each training channel's position, as (shifts, channels)."""
        self.orders = self._orders(self.sensors)
        """Column orders (shifts, columns), for which `x[:, order]` undoes a shift."""
        self.base_orders = self.orders if sources is None else self._orders(shift_sources)
        """The same orders without `sources`, for shifting the trained means."""
        self.channel_columns: list[list[int]] = [[] for _ in range(self.channels)]
        """For each channel, the indices of the columns that depend on it."""
        for k, column in enumerate(blocks[0].columns):
            for channel in {channel for channel, _ in column.terms}:
                self.channel_columns[channel].append(k)

    def _orders(self, sensors: np.ndarray) -> np.ndarray:
        """Convert channel orders (shifts, channels) to column orders (shifts, columns)."""
        orders = np.tile(np.arange(sum(block.size for block in self._blocks)), (len(sensors), 1))
        columns = tuple(self._blocks[0].columns)
        orders[:, : len(columns)] = _shifted_columns(columns, tuple(map(tuple, sensors.tolist())))
        return orders

    def _wrap(self, offsets: np.ndarray) -> np.ndarray:
        """Wrap the rotation in offsets (..., 2) to the shorter way around a ring."""
        circumference = self.layout.circumference
        if circumference is None:
            return offsets
        rotation = (offsets[..., 0] + circumference / 2) % circumference - circumference / 2
        return np.stack([rotation, offsets[..., 1]], -1)

    def interpolate_means(self, means: np.ndarray) -> np.ndarray:
        """Interpolate the class means between adjacent shifts, for each fractional shift.

        Args:
            means: Class means (classes, columns).

        Returns:
            Means (fractions, classes, columns).
        """
        blends = []
        for fraction in self.fractions:
            # After the signal moves up by one electrode, each position records what the one below it did.
            mismatch = np.abs(self._wrap(self.offsets[:, 0] + np.sign(fraction))).sum(1) + self.mirrored
            neighbour = means[:, self.base_orders[mismatch.argmin()]]
            blends.append(means + np.abs(fraction).sum() * (neighbour - means))
        return np.stack(blends)

    def are_apart(self, first: tuple[int, int], second: tuple[int, int]) -> bool:
        """Return whether two placements differ by at least one electrode spacing, or in mirroring."""
        distance = np.abs(self._wrap(self.offsets[first] - self.offsets[second])).max()
        return bool(distance >= 1 or self.mirrored[first[0]] != self.mirrored[second[0]])

    def displacement(self, shift: int, fraction: int) -> list[float]:
        """Return the signal's displacement under a placement, as [rows, columns]."""
        fractional_offset = self.fractions[fraction] * (-1 if self.mirrored[shift] else 1, 1)
        return self._wrap(self.offsets[shift, 0] + fractional_offset).tolist()

    def degrees(self, shift: int, fraction: int) -> float | None:
        """Return a placement's rotation from -180 to 180 degrees, or None unless the layout is a ring."""
        circumference = self.layout.circumference
        if not (circumference and self.can_move):
            return None
        return self.displacement(shift, fraction)[0] * 360 / circumference

    def log_prior(self, shifts: Sequence[int]) -> np.ndarray:
        """Compute the unnormalised log prior (shifts, fractions), given each training subject's shift."""
        prior_sd = _ROTATION_PRIOR_SD * self.layout.shape[0], _COLUMN_PRIOR_SD
        density = np.zeros(self.offsets.shape[:2])
        for shift in shifts:
            kernel = np.exp(-((self._wrap(self.offsets - self.offsets[shift, 0]) / prior_sd) ** 2).sum(2) / 2)
            density += kernel * (self.mirrored == self.mirrored[shift])[:, None] / len(shifts)
        return np.log(density + _PRIOR_FLOOR) - _FRACTION_PENALTY * self.fractions.any(1)
