"""From signals to the columns that a head sees."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.features.chunks import samples_at_once
from emgtorch.heads.base import ColumnBlock
from emgtorch.pipeline.memory import Memory
from emgtorch.pipeline.modality import Modality

_PROBE_WINDOWS, _PROBE_LOG_GAIN = 32, 0.3


class Cut(NamedTuple):
    """One modality's windows (windows, channels, time). Without filters the two are one tensor."""

    filtered: Tensor
    raw: Tensor


class FrontEnd:
    """Modalities whose windows are cut at the same times, and whose columns stand side by side."""

    def __init__(
        self,
        modalities: Sequence[Modality],
        windowing: Windowing,
        memory: Sequence[float] = (),
        layout: str | None = None,
    ) -> None:
        self.modalities = list(modalities)
        self.windowing = windowing
        self.memory = list(memory)
        self.layout = layout

    def describe(self) -> dict[str, Any]:
        """Everything that decides the columns. It is JSON, but for features that have no name."""
        return {
            "window": asdict(self.windowing),
            "modalities": [modality.describe() for modality in self.modalities],
            "memory": self.memory,
            "layout": self.layout,
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "FrontEnd":
        """The inverse of `describe`."""
        modalities = [Modality(**settings) for settings in description["modalities"]]
        return cls(
            modalities, Windowing(**description["window"]), description["memory"], description["layout"]
        )

    @property
    def channel_names(self) -> list[str]:
        """Every modality's channels, as messages name them."""
        if len(self.modalities) == 1:
            return self.modalities[0].channels
        return [f"{modality.name} {name}" for modality in self.modalities for name in modality.channels]

    @torch.no_grad()
    def _gain_response(self, modality: Modality) -> Tensor:
        """On noise, with one channel louder at a time."""
        channels = len(modality.signals)
        shape = _PROBE_WINDOWS, channels, self.windowing.length(modality.rate)
        noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        gains = (
            torch.eye(channels + 1, channels) * (math.exp(_PROBE_LOG_GAIN) - 1) + 1
        )  # the last changes nothing
        means = torch.stack([modality.columns_of_signals(noise * gain[:, None]).mean(0) for gain in gains])
        return ((means[:-1] - means[-1]) / _PROBE_LOG_GAIN).repeat(1, 1 + len(self.memory))

    def _block(self, modality: Modality) -> ColumnBlock:
        samples = self.windowing.length(modality.rate)
        shape: tuple[int, ...] = (len(modality.signals), samples)
        columns = []
        if modality.features is not None:
            present = modality.features.columns(modality.signals, samples)
            columns = list(present)
            for span in self.memory:
                over = f" over {span:g} s"
                columns += [c._replace(name=c.name + over, feature=c.feature + over) for c in present]
            shape = (len(columns),)
        is_mixed = modality.components is not None
        return ColumnBlock(
            name=modality.name,
            shape=shape,
            fs=modality.rate,
            channels=modality.signals,
            columns=columns,
            layout=self.layout if modality is self.modalities[0] and not is_mixed else None,
            step_s=self.windowing.step_ms / 1000,
            gain_response=functools.partial(self._gain_response, modality),
            is_mixed=is_mixed,
        )

    def blocks(self) -> list[ColumnBlock]:
        """The layout of the columns."""
        return [self._block(modality) for modality in self.modalities]

    def fresh_memories(self) -> list[Memory]:
        """One for each modality, for one trial or stream."""
        return [Memory(self.memory, self.windowing.step_ms / 1000) for _ in self.modalities]

    def _cut_span(self, samples: Tensor, fs: float, trial: Trial) -> Tensor:
        start, stop = (round(time * fs) for time in trial.bounds)
        return self.windowing.cut(samples[:, start:stop], fs)

    def windows_of(self, trial: Trial, device: torch.device) -> list[Cut]:
        """Each modality's windows within the trial's span."""
        cuts = []
        for modality in self.modalities:
            samples = modality.accept(trial.signals[modality.name]).to(device)
            raw = filtered = self._cut_span(samples, modality.fs, trial)
            if modality.preprocessing.has_filters:
                filtered = self._cut_span(modality.preprocessing.start()(samples), modality.rate, trial)
            cuts.append(Cut(filtered, raw if modality.fs == modality.rate else filtered))
        count = min(len(cut.filtered) for cut in cuts)
        return [Cut(cut.filtered[:count], cut.raw[:count]) for cut in cuts]

    def batch_size(self, device: torch.device) -> int:
        """How many windows to work on at once."""
        samples = sum(len(m.channels) * self.windowing.length(m.rate) for m in self.modalities)
        return max(1, samples_at_once(device) // samples)
