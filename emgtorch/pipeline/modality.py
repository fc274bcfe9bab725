"""One sensor's part of a model."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from emgtorch.data.recording import RATE_TOLERANCE, Recording
from emgtorch.errors import EmgtorchError
from emgtorch.features.extractor import Extractor
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.features.registry import Features
from emgtorch.functional.inputs import as_float
from emgtorch.options import Spec


class Modality:
    """A sensor's channels, units, rate, preprocessing and features. With no features, windows pass raw.

    With `components` (signals, channels), the features are those of these mixes of the channels.
    """

    def __init__(
        self,
        name: str,
        fs: float,
        channels: Sequence[str],
        preprocess: Iterable[Spec],
        features: Features | None,
        units: Sequence[str] = (),
        components: Sequence[Sequence[float]] | None = None,
    ) -> None:
        self.name = name
        self.fs = fs
        self.channels = list(channels)
        self.units = list(units) or [""] * len(channels)
        self.components = components
        self.signals = (
            self.channels if components is None else [f"component {k + 1}" for k in range(len(components))]
        )
        """The names of what the features see."""
        self._mixes = None if components is None else torch.tensor(components)
        self.preprocessing = Preprocessing(preprocess, fs)
        self.rate = self.preprocessing.fs_out
        self.features = None if features is None else Extractor(features, self.rate)

    def describe(self) -> dict[str, Any]:
        """The arguments that make an equal modality."""
        return {
            "name": self.name,
            "fs": self.fs,
            "channels": self.channels,
            "units": self.units,
            "components": self.components,
            "preprocess": self.preprocessing.specs,
            "features": self.features and self.features.specs,
        }

    def _samples_of(self, recording: Recording) -> Tensor:
        holders = [part for part in (recording, *recording.others) if part.rows_of(self.channels) is not None]
        holder = min(holders or [recording], key=lambda part: abs(part.fs / self.fs - 1) > RATE_TOLERANCE)
        samples = holder.samples_of(self.channels, self.units)
        if abs(holder.fs / self.fs - 1) > RATE_TOLERANCE:
            raise EmgtorchError(
                f"{recording.source}: it is at {holder.fs:g} Hz, but the model is for {self.fs:g} Hz"
            )
        return samples

    def accept(self, signal: Any) -> Tensor:
        """The signal as (channels, time) float32. A recording is matched by name, and its units converted."""
        samples = self._samples_of(signal) if isinstance(signal, Recording) else as_float(signal)
        if samples.ndim != 2 or samples.shape[0] != len(self.channels):
            raise EmgtorchError(
                f"{self.name} must be (channels, time) with {len(self.channels)} channels, "
                f"not {tuple(samples.shape)}"
            )
        return samples.float()

    def recording(self, signal: Any) -> Recording:
        """What `accept` gives, with the model's names and units."""
        source = getattr(signal, "source", Recording.source)
        return Recording(self.accept(signal), self.fs, self.channels, self.units, source=source)

    def columns(self, windows: Tensor) -> Tensor:
        """(windows, channels, time) -> (windows, columns)."""
        if self._mixes is not None:
            self._mixes = self._mixes.to(windows.device)
            windows = self._mixes @ windows
        return self.columns_of_signals(windows)

    def columns_of_signals(self, windows: Tensor) -> Tensor:
        """`columns`, for windows that are mixed already."""
        windows = self.preprocessing.on_windows(windows)
        return windows.flatten(1) if self.features is None else self.features.forward(windows)
