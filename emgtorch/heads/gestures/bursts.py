"""Segmentation of a stream of windows into bursts of activity, and augmentation of those bursts.

A burst's boundaries are set relative to its peak and to the quiet level before it, so segmentation does not
depend on the signal's unit or gain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.data.augmentations import random_log_gains
from emgtorch.errors import EmgtorchError
from emgtorch.heads.adaptive.placements import Placements
from emgtorch.heads.columns import ColumnBlock

QUIET_S = 0.15
"""A burst has ended once the amplitude has stayed low for this many seconds."""
_MAX_BURST_S = 2.5  # The onset and the end of a burst must both lie within this many seconds.
_ACTIVE_FRACTION = 0.4  # A window is active above this fraction of the way from the floor to the peak.
_MIN_RISE = 1.6  # The peak must exceed the lowest amplitude before it by this factor.
_GAIN_SD = 0.25  # The standard deviation of the random log gain that simulates a change of effort.
_CHANNEL_FRACTION = 0.4  # The standard deviation of each channel's log gain, relative to `_GAIN_SD`.


class Burst(NamedTuple):
    """The consecutive windows of one burst of activity."""

    x: Tensor
    """The columns (windows, columns), on the CPU."""
    amplitudes: Tensor
    """The mean absolute value of each window, averaged over the channels, as (windows,)."""
    floor: float
    """The lowest amplitude in the preceding few seconds."""

    @property
    def peak(self) -> float:
        return float(self.amplitudes.max())

    @property
    def size(self) -> float:
        """The amplitude summed over the windows."""
        return float(self.amplitudes.sum())


class BurstFeatures:
    """Operations on bursts that depend on the meaning of their columns: amplitude, polarity and rotation.

    Args:
        blocks: The head's columns. The first modality must include each channel's log mean absolute value.
    """

    def __init__(self, blocks: Sequence[ColumnBlock]) -> None:
        self._block = blocks[0]
        columns = self._block.columns
        self.levels = [k for k, column in enumerate(columns) if column.feature == "log_mav"]
        """The indices of the columns that hold each channel's log amplitude."""
        if not self.levels:
            raise EmgtorchError(
                "a head for gestures finds them by amplitude; add {mav: {log: true}} to the features"
            )
        # A covariance of two channels changes sign with either's polarity. Other columns get the pair (0, 0).
        self._pairs = torch.zeros(sum(block.size for block in blocks), 2, dtype=torch.long)
        adjacent: dict[int, int] = {}
        for k, column in enumerate(columns):
            channels = sorted({channel for channel, _ in column.terms})
            if column.feature.startswith("log_covariance") and len(channels) == 2:
                self._pairs[k] = torch.tensor(channels)
                if channels[1] == channels[0] + 1:
                    adjacent.setdefault(channels[0], k)
        self._adjacent_covariances = [adjacent[channel] for channel in sorted(adjacent)]
        """The indices of the columns that hold the covariance of adjacent channels."""
        placements = Placements(blocks)
        circumference = placements.layout.circumference or np.inf
        rotations = np.mod(placements.offsets[:, 0, 0], circumference)
        is_one_step = (
            np.isin(rotations, [1, circumference - 1])
            & ~placements.mirrored
            & (placements.offsets[:, 0, 1] == 0)
        )
        self.rotation_orders = [torch.from_numpy(order) for order in placements.orders[is_one_step]]
        """For a ring, the column orders after a rotation by one electrode in each direction."""

    def amplitudes(self, x: Tensor) -> Tensor:
        """Compute the mean amplitude over the channels: (windows, columns) -> (windows,)."""
        return x[:, self.levels].exp().mean(1)

    def align_polarity(self, burst: Burst) -> Tensor:
        """Return a burst's columns (windows, columns) in a form that does not depend on electrode polarity.

        Each channel's sign is chosen so that its covariance with the previous channel is positive.
        """
        agrees = burst.amplitudes @ burst.x[:, self._adjacent_covariances] >= 0
        signs = pad(torch.where(agrees, 1.0, -1.0), (1, 0), value=1.0).cumprod(0)
        return burst.x * signs[self._pairs].prod(1)

    def rotate(self, burst: Burst, fraction: float) -> Burst:
        """Simulate a rotation of the armband by a signed fraction, from -1 to 1, of one electrode spacing."""
        if not self.rotation_orders:
            return burst
        return burst._replace(x=burst.x.lerp(burst.x[:, self.rotation_orders[fraction < 0]], abs(fraction)))

    def augment(self, bursts: Sequence[Burst], n_copies: int, rotation_sd: float, seed: int) -> list[Burst]:
        """Augment bursts with random gains and rotations.

        Args:
            bursts: The original bursts.
            n_copies: The number of augmented copies of each.
            rotation_sd: The standard deviation of the rotation, in electrode spacings.
            seed: The random seed.

        Returns:
            The original bursts, followed by `n_copies` augmented sets in the same order.
        """
        assert self._block.gain_response is not None
        response = self._block.gain_response()
        generator = torch.Generator().manual_seed(seed)
        augmented = list(bursts)
        for burst in list(bursts) * n_copies:
            rotation, effort, *_ = draws = torch.randn(2 + len(response), generator=generator)
            x = self.rotate(burst, float((rotation_sd * rotation).clamp(-1, 1))).x.clone()
            log_gains = random_log_gains(effort, draws[2:], _GAIN_SD, _CHANNEL_FRACTION)
            x[:, : response.shape[1]] += log_gains @ response
            augmented.append(burst._replace(x=x))
        return augmented


class BurstFinder:
    """Segments the windows of one recording causally, and returns each burst as soon as it has ended.

    Args:
        features: Gives the amplitude of each window.
        step_s: The time between windows, in seconds.
    """

    def __init__(self, features: BurstFeatures, step_s: float) -> None:
        self._features = features
        self._quiet_windows = max(1, round(QUIET_S / step_s))
        self._max_windows = max(self._quiet_windows + 1, round(_MAX_BURST_S / step_s))
        self._rows: list[Tensor] = []
        self._levels: list[float] = []
        self._n_new = 0  # The number of buffered windows since the last burst.
        self._is_first = True
        self._n_to_skip = 0

    def interrupt(self) -> None:
        """Reset after a signal fault. From then on, a burst counts only if its onset is observed."""
        self._rows = []
        self._levels = []
        self._n_new = 0
        self._is_first = False
        # The next windows still overlap the fault, so the signal's return would look like an onset.
        self._n_to_skip = self._quiet_windows

    def _push(self, row: Tensor, level: float) -> Burst | None:
        """Buffer one window's columns and amplitude, and return the burst that it ends, if any."""
        if self._n_to_skip:
            self._n_to_skip -= 1
            return None
        self._rows = [*self._rows, row][-self._max_windows :]
        self._levels = [*self._levels, level][-self._max_windows :]
        self._n_new = min(self._n_new + 1, self._max_windows)
        levels = self._levels[-self._n_new :]
        floor = min(self._levels)
        peak_index = levels.index(max(levels))
        threshold = floor + _ACTIVE_FRACTION * (levels[peak_index] - floor)
        if peak_index >= len(levels) - self._quiet_windows or max(levels[-self._quiet_windows :]) > threshold:
            return None

        # A recording may start in the middle of a gesture, so its first burst needs no onset.
        baseline = floor if self._is_first else min(levels[: peak_index + 1])
        has_risen = levels[peak_index] > _MIN_RISE * baseline
        rows = self._rows[-self._n_new :]
        self._n_new = self._quiet_windows
        self._is_first = False
        if not has_risen:
            return None
        active = [k for k, amplitude in enumerate(levels) if amplitude > threshold]
        # Extend the burst backward from its peak, across gaps that are too short to end it.
        start = peak_index
        for k in reversed(active):
            if 0 < start - k <= self._quiet_windows:
                start = k
        stop = active[-1] + 1
        return Burst(torch.stack(rows[start:stop]), torch.tensor(levels[start:stop]), floor)

    def __call__(self, x: Tensor) -> dict[int, Burst]:
        """Process the next windows (windows, columns).

        Returns:
            The bursts that have ended, each under the row of `x` at which its end was detected.
        """
        x = x.detach().cpu().clone()
        pairs = zip(x, self._features.amplitudes(x).tolist(), strict=True)
        return {row: burst for row, pair in enumerate(pairs) if (burst := self._push(*pair)) is not None}
