"""All that a recording carries from one chunk to the next. The stages themselves never change."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.windowing import Windowing
from emgtorch.errors import warn
from emgtorch.heads.base import Scorer
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.polarity import count_swaps, swap_message


class SampleBuffer:
    """The samples (channels, time) of one modality that a window may still need."""

    def __init__(self, windowing: Windowing, fs: float) -> None:
        self._windowing = windowing
        self._fs = fs
        self._samples: Tensor | None = None
        self._dropped = 0

    @property
    def complete_windows(self) -> int:
        """How many windows the samples so far have completed."""
        held = 0 if self._samples is None else self._samples.shape[1]
        return self._windowing.count(self._dropped + held, self._fs)

    def append(self, samples: Tensor) -> None:
        self._samples = samples if self._samples is None else torch.cat([self._samples, samples], 1)

    def cut(self, places: range) -> Tensor:
        """The windows (windows, channels, time) with these numbers."""
        assert self._samples is not None
        return self._windowing.cut(self._samples, self._fs, places, self._dropped)

    def drop_before(self, place: int) -> None:
        """Keep only what this window and later ones need, in a copy, as the caller may reuse its chunk."""
        if self._samples is not None:
            count = min(self._windowing.start(place, self._fs) - self._dropped, self._samples.shape[1])
            self._samples = self._samples[:, count:].clone()
            self._dropped += count


def memory_rates(spans: Sequence[float], step_s: float) -> np.ndarray:
    """How far each running average moves toward a new window, as (spans, 1)."""
    return np.array([1 - math.exp(-step_s / span) for span in spans], np.float32)[:, None]


class Memory:
    """Puts beside each column its exponential average over each of `spans` seconds.

    An average starts as the plain mean of what it has seen. Windows that are not finite leave it alone.
    """

    def __init__(self, spans: Sequence[float], step_s: float) -> None:
        self._rates = memory_rates(spans, step_s)
        self._averages: np.ndarray | None = None
        self._seen = 0

    def __call__(self, x: Tensor) -> Tensor:
        """(windows, columns) -> (windows, (1 + spans) * columns), for consecutive windows."""
        rows = x.cpu().numpy()
        if self._averages is None:
            self._averages = np.zeros((len(self._rates), rows.shape[1]), np.float32)
        history = np.full((len(rows), *self._averages.shape), np.nan, np.float32)
        for k in np.flatnonzero(np.isfinite(rows).all(1)):
            self._seen += 1
            self._averages += np.maximum(self._rates, 1 / self._seen) * (rows[k] - self._averages)
            history[k] = self._averages
        return torch.cat([x, torch.from_numpy(history).flatten(1).to(x.device)], 1)


class State:
    """The state of one recording. Each list has an entry for each modality."""

    scorer: Scorer
    """The head's own state. `Pipeline.start` sets it."""
    control: Any
    """The task's options, and whatever its postprocessing remembers. `Pipeline.start` sets it."""

    def __init__(self, front_end: FrontEnd) -> None:
        modalities, windowing = front_end.modalities, front_end.windowing
        self.filters = [modality.preprocessing.start() for modality in modalities]
        self.filtered = [SampleBuffer(windowing, modality.rate) for modality in modalities]
        self.raw = [SampleBuffer(windowing, modality.fs) for modality in modalities]
        self.memories = [Memory(front_end.memory, windowing.step_ms / 1000) for _ in modalities]
        self.windows_done = 0
        self.faults: list[str] = []
        """Each fault of a channel that has been met, once."""
        self.finds_unknown = False
        """Whether to look for movements that training did not have."""
        self._swapped_for: np.ndarray | int = 0
        self._filled: set[str] = set()
        self.gains: Tensor | None = None
        """In training, a random gain (windows, channels, 1) for each window of the first modality."""

    def note_filled(self, channels: Sequence[str]) -> None:
        """Warn once of each dead electrode of a grid."""
        if new := [name for name in channels if name not in self._filled]:
            self._filled.update(new)
            warn(f"these channels are faulty, and are filled from their neighbours: {', '.join(new)}")

    def note_swaps(self, swaps: np.ndarray, channels: Sequence[str]) -> None:
        """Take what `Polarity` saw in the next windows, and warn once of each channel that stays swapped."""
        self._swapped_for, swapped = count_swaps(swaps, self._swapped_for)
        for message in (swap_message(channels[k]) for k in swapped):
            if message not in self.faults:
                self.faults.append(message)
                warn(message)
