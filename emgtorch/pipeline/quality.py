"""Knowing what the training signal looked like, so that a faulty window gets no decision."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

_MARGIN = 20.0  # times below the weakest training windows, or above the strongest
_LEAST_PINNED, _PINNED_MARGIN = 0.5, 0.25
_DEAD_SHARE = 0.01  # a channel that was flat in so many training windows may be flat later


class Fault(IntEnum):
    """What is wrong with one channel of one window."""

    NONE = 0
    WEAK = 1
    STRONG = 2
    RAILED = 3
    FLAT = 4
    MISSING = 5


_WORDS = {
    Fault.WEAK: "is far weaker than in training",
    Fault.STRONG: "is far stronger than in training",
    Fault.RAILED: "is railed",
    Fault.FLAT: "is flat (dead or railed)",
    Fault.MISSING: "has missing samples",
}


class SignalQuality(NamedTuple):
    """Two measures of each channel of each window, both (windows, channels)."""

    level: Any
    """The mean absolute deviation after the filters; exactly 0 if the raw channel is flat."""
    pinned: Any
    """The share of raw samples that sit at the window's highest or lowest value."""

    @classmethod
    def of(cls, filtered: Any, raw: Any) -> "SignalQuality":
        """It takes NumPy too, which is quicker for one window."""
        length = filtered.shape[2]
        level = abs(filtered - filtered.sum(2)[..., None] / length).sum(2) / length
        low, high = (raw.amin(2), raw.amax(2)) if isinstance(raw, Tensor) else (raw.min(2), raw.max(2))
        pinned = ((raw == low[..., None]) | (raw == high[..., None])).sum(2) / raw.shape[2]
        return cls(level * (low != high), pinned)


class QualityLimits(NamedTuple):
    """Limits for each channel of every modality. A limit of 0 or infinity checks nothing."""

    lowest: np.ndarray
    highest: np.ndarray
    loud: np.ndarray
    """The median level. Quiet windows of a coarse converter have few values, and only look railed."""
    most_pinned: np.ndarray

    @classmethod
    def learn(cls, vitals: SignalQuality) -> "QualityLimits":
        """The limits that training windows set."""
        level, pinned = (measure.cpu().double().numpy() for measure in vitals)
        weakest, loud, strongest = np.quantile(level, [_DEAD_SHARE, 0.5, 0.999], 0)
        usual = np.nanquantile(np.where(level >= loud, pinned, np.nan), 0.99, 0)
        highest = np.where(strongest > 0, strongest * _MARGIN, np.inf)
        return cls(weakest / _MARGIN, highest, loud, np.maximum(_LEAST_PINNED, usual + _PINNED_MARGIN))

    @classmethod
    def open(cls, channels: int) -> "QualityLimits":
        """A guard that finds only missing samples."""
        none, endless = np.zeros(channels), np.full(channels, np.inf)
        return cls(none, endless, none, endless)

    def widened(self, other: "QualityLimits") -> "QualityLimits":
        """A guard that passes what either passes."""
        lowest, highest = np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest)
        return QualityLimits(
            lowest,
            highest,
            np.maximum(self.loud, other.loud),
            np.maximum(self.most_pinned, other.most_pinned),
        )

    def faults(self, vitals: SignalQuality) -> np.ndarray | None:
        """A `Fault` for each channel of each window, or None if all are sound."""
        level = vitals.level
        railed = (vitals.pinned > self.most_pinned) & (level > self.loud)
        if ((level >= self.lowest) & (level <= self.highest) & ~railed).all():
            return None
        weak = level < self.lowest
        cases = {
            Fault.MISSING: ~np.isfinite(level),
            Fault.FLAT: weak & (level == 0),
            Fault.RAILED: railed,
            Fault.STRONG: level > self.highest,
            Fault.WEAK: weak,
        }
        return np.select(list(cases.values()), [fault.value for fault in cases], Fault.NONE.value)


def describe_faults(faults: np.ndarray, channels: Sequence[str]) -> list[str]:
    """One window's faults in words, each naming its channel."""
    if len(channels) > 1 and faults.all() and (faults == faults[0]).all():
        return [f"every channel {_WORDS[faults[0]]}"]
    return [f"channel {channels[k]} {_WORDS[faults[k]]}" for k in np.flatnonzero(faults).tolist()]
