"""`Modality`: the channels, preprocessing and features of one sensor type, such as EMG or EEG."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from emgtorch.data.channel_names import can_match_by_position
from emgtorch.data.layouts import Layout, parse_layout
from emgtorch.data.recording import RATE_TOLERANCE, Recording
from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.features.extractor import Extractor
from emgtorch.features.learnable import fixed_and_samples
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.features.registry import Features
from emgtorch.functional.inputs import as_float, centre
from emgtorch.options.validation import Spec

_CPU = torch.device("cpu")
# Principal components are estimated from about this many samples, over all recordings.
_PCA_SAMPLES = 100_000
_PCA_SEGMENT_LENGTH = 100  # Each segment of this many samples is centred, to remove drift and offsets.


def principal_components(modality: "Modality", signals: Sequence[Tensor], count: int) -> list[list[float]]:
    """Compute the principal components of a modality's signals. Every recording has the same weight.

    Args:
        modality: Provides any spatial filters, which are applied first.
        signals: Recordings (channels, time).
        count: Number of components.

    Returns:
        The components (count, signals), in order of decreasing power.
    """
    covariance = torch.zeros(len(modality.signals), len(modality.signals), dtype=torch.float64)
    for signal in signals:
        length = min(_PCA_SEGMENT_LENGTH, signal.shape[1])
        n_samples = signal.shape[1] // length * length
        starts = range(0, n_samples, length * (1 + n_samples * len(signals) // _PCA_SAMPLES))
        segments = modality.mix_channels(torch.stack([signal.detach()[:, k : k + length] for k in starts]))
        segments = centre(segments.transpose(0, 1).cpu().double())
        samples = segments.nan_to_num(0, 0, 0).flatten(1)
        scatter = samples @ samples.T
        covariance += scatter / scatter.trace().clamp_min(1e-300)
    components = torch.linalg.eigh(covariance).eigenvectors.T.flip(0)[:count]
    # An eigenvector's sign is arbitrary, so its largest element is made positive.
    largest = components.gather(1, components.abs().argmax(1, keepdim=True))
    return (components * largest.sign()).float().tolist()


class Modality:
    """The channels, sampling rate, preprocessing and features of one sensor type.

    Features are computed on the modality's signals. These are its channels after any spatial filters, and
    after any projection onto principal components. The argument names are keys in model files.

    Args:
        name: Name of the modality, such as "emg".
        fs: Sampling rate of the input, in Hz.
        channels: Channel names, in the order of the rows of an input array.
        preprocess: Preprocessing steps.
        features: Features to compute, or None to pass raw windows to the head.
        units: Unit of each channel.
        components: Principal components (components, signals) to project onto.
        layout: Electrode layout, such as "ring" or "grid:8x8".
        is_envelope: Whether the input is an amplitude envelope rather than a raw signal.
        among: Names of all channels of the training files, if some were dropped as not being signal.
        defers_features: Whether the head computes the learnable features, so that it can train them.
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
        layout: str | None = None,
        is_envelope: bool = False,
        among: Sequence[str] = (),
        defers_features: bool = False,
    ) -> None:
        self.name = name
        self.fs = fs
        self.channels = list(channels)
        self.units = list(units) or [""] * len(channels)
        self.components = components
        self.is_envelope = is_envelope
        self.among = list(among)
        """All channel names, if training dropped some that were not signal. Arrays may still include them."""
        self.preprocessing = Preprocessing(preprocess, fs, self.channels)
        self.fs_out = self.preprocessing.fs_out
        """The sampling rate after preprocessing, in Hz."""
        self.features = None if features is None else Extractor(features, self.fs_out)
        """All features, or None for raw windows. Any modules are copies, in evaluation mode."""
        if self.features is not None and self.features.submodules:
            self.features = copy.deepcopy(self.features).cpu().eval()
        self.defers_features = defers_features
        self._extractors: dict[torch.device, Extractor] = {}
        self.layout = parse_layout(layout, len(self.channels))
        self.signal_layout = self.layout
        """The layout of the signals, which spatial filters and principal components change."""
        self.signals = self.channels
        """The names of the signals that features are computed from."""
        self.mixing_matrix: Tensor | None = None
        """The matrix (signals, channels) that maps channels to signals, or None for the identity."""
        for step, options in self.preprocessing.spatial:
            matrix, self.signal_layout = self.signal_layout.spatial_filter(step, **options)
            self._add_mixing(torch.from_numpy(matrix).float(), step.replace("_", " "))
        if components is not None:
            self.signal_layout = Layout(len(components))
            self._add_mixing(torch.tensor(components), "component")

    def _add_mixing(self, matrix: Tensor, prefix: str) -> None:
        """Append a linear map to the spatial mixing, and name the resulting signals."""
        self.mixing_matrix = matrix if self.mixing_matrix is None else matrix @ self.mixing_matrix
        self.signals = [f"{prefix} {k + 1}" for k in range(len(matrix))]

    def mix_channels(self, samples: Tensor) -> Tensor:
        """Apply the spatial mixing: (..., channels, time) -> (..., signals, time)."""
        return samples if self.mixing_matrix is None else self.mixing_matrix.to(samples) @ samples

    def describe(self) -> dict[str, Any]:
        """Return the constructor arguments of a modality that differs only in its modules' weights."""
        return {
            "name": self.name,
            "fs": self.fs,
            "channels": self.channels,
            "units": self.units,
            "components": self.components,
            "layout": self.layout.spec,
            "is_envelope": self.is_envelope,
            "among": self.among,
            "preprocess": self.preprocessing.specs,
            "features": self.features and self.features.specs,
            "defers_features": self.defers_features,
        }

    def replace(self, **changes: Any) -> "Modality":
        """Return a copy with other constructor arguments. The features' modules keep their weights."""
        arguments: dict[str, Any] = {**self.describe(), "features": self.features, **changes}
        return Modality(**arguments)

    @property
    def modules(self) -> Sequence[nn.Module]:
        """The features that are modules."""
        return () if self.features is None else self.features.submodules

    @property
    def learnable_names(self) -> list[str]:
        """The names of the features that have parameters to train."""
        return [c.name for c in self.features.choices if c.is_learnable] if self.features else []

    def load_modules(self, tensors: Mapping[str, Tensor]) -> None:
        """Load the `state_dict` of the features. Without tensors, the modules keep their weights."""
        if not tensors or self.features is None:
            return
        try:
            self.features.load_state_dict(tensors)
        except RuntimeError as error:
            cause = str(error).splitlines()[1].strip()
            names = " or ".join(choice.name for choice in self.features.choices if choice.module is not None)
            raise EmgtorchError(f"the feature {names} differs from the saved one ({cause})") from error
        self._extractors.clear()

    def extractor(self, device: torch.device = _CPU) -> Extractor:
        """Return the features that the front end computes on a device. No gradient reaches their modules."""
        assert self.features is not None
        if not self.features.submodules:
            return self.features
        if device not in self._extractors:
            with torch.inference_mode(False):
                computed = fixed_and_samples(self.features) if self.defers_features else self.features
                self._extractors[device] = copy.deepcopy(computed).to(device).requires_grad_(False)
        return self._extractors[device]

    def _matches_sampling_rate(self, recording: Recording) -> bool:
        return abs(recording.fs / self.fs - 1) <= RATE_TOLERANCE

    def _select_channels(self, recording: Recording) -> Tensor:
        """Select this modality's channels from a recording, check the sampling rate, and convert units."""
        candidates = [r for r in recording.holders() if r.rows_of(self.channels) is not None]
        by_position = not candidates
        if by_position:
            full_recordings = filter(None, [recording, recording.unscreened])
            candidates = [r for r in full_recordings if can_match_by_position(self.channels, r.channels)]
            by_position = bool(candidates)
        match = max(candidates or [recording], key=self._matches_sampling_rate)
        samples = match.samples_of(match.channels if by_position else self.channels, self.units)
        if not self._matches_sampling_rate(match):
            raise EmgtorchError(
                f"{recording.source}: it is at {match.fs:g} Hz, but the model is for {self.fs:g} Hz"
            )
        return samples

    def to_tensor(self, signal: Any, windows_hint: str = "") -> Tensor:
        """Validate an input signal, and convert it to a tensor.

        Args:
            signal: An array or tensor (channels, time), or a `Recording`. The channels of a recording are
                matched by name, or by position if either side has no names.
            windows_hint: Advice to append to the error if the signal is a 3-D array of windows.

        Returns:
            The samples (channels, time) as float32, in the model's units.

        Raises:
            EmgtorchError: If the shape, the channels, the units or the sampling rate do not match.
        """
        samples = self._select_channels(signal) if isinstance(signal, Recording) else as_float(signal)
        if self.among and samples.ndim == 2 and len(samples) == len(self.among):
            samples = samples[[self.among.index(name) for name in self.channels]]
        if samples.ndim != 2 or samples.shape[0] != len(self.channels):
            message = (
                f"{self.name} must be (channels, time) with {pluralise(len(self.channels), 'channel')}, "
                f"not {tuple(samples.shape)}"
            )
            if samples.ndim == 3 and windows_hint:
                message += f"; {windows_hint}"
            raise EmgtorchError(message)
        return samples.float()

    def to_array(self, signal: Any, windows_hint: str = "") -> np.ndarray:
        """Like `to_tensor`, but return a NumPy array. A valid array takes a fast path without torch."""
        if type(signal) is np.ndarray and signal.ndim == 2 and len(signal) == len(self.channels):
            is_plain = signal.dtype.kind in "fiu" and signal.flags.writeable and min(signal.strides) >= 0
            if is_plain:
                return signal.astype(np.float32, copy=False)
        return self.to_tensor(signal, windows_hint).detach().cpu().numpy()

    def to_recording(self, signal: Any) -> Recording:
        """Like `to_tensor`, but return a `Recording` with the model's channel names and units."""
        source = getattr(signal, "source", Recording.source)
        return Recording(self.to_tensor(signal), self.fs, self.channels, self.units, source=source)

    def columns(self, windows: Tensor) -> Tensor:
        """Compute the features: (windows, channels, time) -> (windows, columns)."""
        return self.signal_columns(self.mix_channels(windows))

    def signal_columns(self, windows: Tensor) -> Tensor:
        """Compute the features after spatial mixing: (windows, signals, time) -> (windows, columns)."""
        windows = self.preprocessing.apply_window_steps(windows)
        return (
            windows.flatten(1) if self.features is None else self.extractor(windows.device).forward(windows)
        )
