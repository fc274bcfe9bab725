"""From signals to the columns that a head sees."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from emgtorch.data.dataset import Trial
from emgtorch.data.recording import Recording
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.features.chunks import samples_at_once
from emgtorch.features.feature_set import FeatureSet
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.functional.inputs import as_float
from emgtorch.heads.base import Block
from emgtorch.options import Spec

RATE_TOLERANCE = 0.01
_CHANNEL_JITTER = 1 / 3  # electrodes vary less from day to day than effort does


class Modality:
    """One sensor's channels, rate, preprocessing and features. With no features, windows pass raw."""

    def __init__(
        self,
        name: str,
        fs: float,
        channels: Sequence[str],
        preprocess: Iterable[Spec],
        features: Iterable[Spec] | None,
    ) -> None:
        self.name, self.fs, self.channels = name, fs, list(channels)
        self.preprocessing = Preprocessing(preprocess, fs)
        self.rate = self.preprocessing.fs_out
        self.features = None if features is None else FeatureSet(features, self.rate)

    def describe(self) -> dict[str, Any]:
        """The arguments that make an equal modality."""
        steps = {"preprocess": self.preprocessing.specs, "features": self.features and self.features.specs}
        return {"name": self.name, "fs": self.fs, "channels": self.channels} | steps

    def accept(self, signal: Any) -> Tensor:
        """The signal as (channels, time) float32. A recording's channels are matched by name."""
        if isinstance(signal, Recording):
            holder = next(
                (r for r in (signal, *signal.others) if set(self.channels) <= set(r.channels)), None
            )
            if holder is None:
                lacking = [name for name in self.channels if name not in signal.channels]
                raise EmgtorchError(
                    f"{signal.source}: the model needs the channels {lacking}; it has {signal.channels}"
                )
            if abs(holder.fs / self.fs - 1) > RATE_TOLERANCE:
                raise EmgtorchError(
                    f"{signal.source}: it is at {holder.fs:g} Hz, but the model is for {self.fs:g} Hz"
                )
            signal = holder.signal[[holder.channels.index(name) for name in self.channels]]
        x = as_float(signal)
        if x.ndim != 2 or x.shape[0] != len(self.channels):
            raise EmgtorchError(
                f"{self.name} must be (channels, time) with {len(self.channels)} channels, "
                f"not {tuple(x.shape)}"
            )
        return x.float()

    def columns(self, windows: Tensor) -> Tensor:
        """(windows, channels, time) -> (windows, columns)."""
        windows = self.preprocessing.on_windows(windows)
        return windows.flatten(1) if self.features is None else self.features.forward(windows)


class Extracted(NamedTuple):
    """The windows of several trials, in order."""

    x: Tensor  # (windows, columns)
    amplitude: Tensor  # (windows)
    trial: Tensor  # (windows), the index of each one's trial


def amplitude(windows: Any) -> Any:
    """Each window's mean absolute deviation over all its channels.

    It takes NumPy too, which is quicker for one.
    """
    _, channels, length = windows.shape
    return abs(windows - windows.sum(2)[..., None] / length).sum((1, 2)) / (channels * length)


class FrontEnd:
    """Modalities whose windows are cut at the same times, and whose columns stand side by side."""

    def __init__(self, modalities: Sequence[Modality], windowing: Windowing) -> None:
        self.modalities, self.windowing = list(modalities), windowing

    def describe(self) -> dict[str, Any]:
        """Everything that decides the columns, as JSON."""
        window = {"length_ms": self.windowing.length_ms, "step_ms": self.windowing.step_ms}
        return {"window": window, "modalities": [modality.describe() for modality in self.modalities]}

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "FrontEnd":
        """The inverse of `describe`."""
        return cls([Modality(**own) for own in description["modalities"]], Windowing(**description["window"]))

    def blocks(self) -> list[Block]:
        """The layout of the columns."""
        blocks = []
        for m in self.modalities:
            if m.features is None:
                blocks.append(Block(m.name, (len(m.channels), self.windowing.length(m.rate)), m.rate))
            else:
                channels, features = zip(*m.features._owners(m.channels), strict=True)
                blocks.append(Block(m.name, (len(channels),), m.rate, channels, features))
        return blocks

    def windows_of(self, trial: Trial, device: torch.device) -> list[Tensor]:
        """Each modality's filtered windows within the trial's span."""
        windows = []
        for m in self.modalities:
            x = m.preprocessing.start()(m.accept(trial.signals[m.name]).to(device))
            start, stop = (round(time * m.rate) for time in trial.bounds)
            windows.append(self.windowing.cut(x[:, start:stop], m.rate))
        count = min(map(len, windows))
        return [own[:count] for own in windows]

    def columns(self, windows: Sequence[Tensor], mark_flat: bool = False) -> Tensor:
        """The columns of each modality's windows. `mark_flat` makes NaN of a sensor that is wholly flat."""
        parts = [m.columns(own) for m, own in zip(self.modalities, windows, strict=True)]
        if len(parts) == 1:
            return parts[0]
        if mark_flat:
            flat = [(own.amax(-1) == own.amin(-1)).all(1, keepdim=True) for own in windows]
            parts = [part.masked_fill(mask, torch.nan) for part, mask in zip(parts, flat, strict=True)]
        return torch.cat(parts, 1)

    def batch_size(self, device: torch.device) -> int:
        """How many windows to work on at once."""
        samples = sum(len(m.channels) * self.windowing.length(m.rate) for m in self.modalities)
        return max(1, samples_at_once(device) // samples)

    @torch.no_grad()
    def extract(self, trials: Iterable[Trial], device: torch.device, jitter: float = 0.0) -> Extracted:
        """The columns of many trials. Short trials are gathered, and long ones cut, into even batches.

        `jitter` is the SD of a random log gain on each window of the first modality.
        """
        size, counts, generator = self.batch_size(device), [], torch.Generator().manual_seed(0)
        pending: list[tuple[Tensor, ...]] = []
        results = []

        def flush() -> None:
            windows = [torch.cat(own) for own in zip(*pending, strict=True)]
            results.append((self.columns(windows), amplitude(windows[0])))
            pending.clear()

        for trial in trials:
            windows = self.windows_of(trial, device)
            counts.append(len(windows[0]))
            if jitter:
                draws = torch.randn(counts[-1], 1 + windows[0].shape[1], 1, generator=generator).to(device)
                windows[0] = windows[0] * (jitter * (draws[:, :1] + _CHANNEL_JITTER * draws[:, 1:])).exp()
            for parts in zip(*(own.split(size) for own in windows), strict=True):
                pending.append(parts)
                if sum(len(own[0]) for own in pending) >= size:
                    flush()
        if pending:
            flush()
        x, amplitudes = (torch.cat(field) for field in zip(*results, strict=True))
        return Extracted(x, amplitudes, torch.repeat_interleave(torch.tensor(counts, device=device)))
