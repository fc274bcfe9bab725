"""The input specification of a model: its modalities, preprocessing, windows and features.

A `Modality` describes one sensor type, such as EMG or EEG. A `FrontEnd` combines the modalities, and defines
the feature columns that the head receives.
"""

import copy
import functools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from emgtorch.data.channel_names import can_match_by_position
from emgtorch.data.dataset import Dataset
from emgtorch.data.layouts import Layout, parse_layout
from emgtorch.data.recording import RATE_TOLERANCE, Recording
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.features.chunks import max_chunk_samples
from emgtorch.features.extractor import Extractor
from emgtorch.features.learnable import LearnableFeatures, fixed_and_samples
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.features.registry import Features
from emgtorch.functional.inputs import as_float, centre
from emgtorch.heads.base import ColumnBlock, DeferredFeatures
from emgtorch.options.validation import Spec, unknown_name_error
from emgtorch.runtime.fingerprint import fingerprint

_CPU = torch.device("cpu")
# The response of the features to a gain is measured on this many noise windows, with this step in log gain.
_PROBE_WINDOWS = 32
_PROBE_LOG_GAIN = 0.3
# Columns of rounding error are detected on this many noise windows, with this relative perturbation.
_ROUNDING_WINDOWS = 16
_ROUNDING_PERTURBATION = 1e-6
_ROUNDING_TOLERANCE = 0.1  # A change above this fraction of a column's spread indicates rounding error.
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
        self.preprocessing = Preprocessing(preprocess, fs)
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


class FrontEnd:
    """A model's modalities. Their windows are cut at the same times, and their features are concatenated.

    Args:
        modalities: The sensor types, in the order of their columns.
        windowing: The window length and step.
        memory: Time constants in seconds. Each adds an exponential moving average of every feature.
    """

    def __init__(
        self,
        modalities: Sequence[Modality],
        windowing: Windowing,
        memory: Sequence[float] = (),
    ) -> None:
        self.modalities = list(modalities)
        self.windowing = windowing
        self.memory = list(memory)
        self.layout = self.modalities[0].layout
        """The electrode layout of the first modality."""
        self._gain_responses: dict[str, Tensor] = {}

    def describe(self) -> dict[str, Any]:
        """Return all settings that affect the features. It is valid JSON unless a feature has no name."""
        return {
            "window": asdict(self.windowing),
            "modalities": [modality.describe() for modality in self.modalities],
            "memory": self.memory,
            "layout": self.layout.spec,
        }

    @functools.cached_property
    def cache_key(self) -> Hashable:
        """A key that is equal for two front ends only if they compute the same columns."""
        modules = [list(m.extractor().submodules) for m in self.modalities if m.modules]
        return repr(self.describe()), fingerprint(modules) or object()

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "FrontEnd":
        """Rebuild a front end from the output of `describe`."""
        modalities = [Modality(**settings) for settings in description["modalities"]]
        return cls(modalities, Windowing(**description["window"]), description["memory"])

    @property
    def is_raw(self) -> bool:
        """Whether the head receives flattened raw windows instead of features."""
        return self.modalities[0].features is None

    @functools.cached_property
    def n_columns(self) -> int:
        """The number of feature columns per window."""
        return sum(block.size for block in self.blocks())

    @property
    def is_noncausal(self) -> bool:
        """Whether a preprocessing step needs future samples."""
        return any(modality.preprocessing.noncausal_step for modality in self.modalities)

    @property
    def channel_names(self) -> list[str]:
        """The channel names for messages, prefixed with the modality if there are several."""
        if len(self.modalities) == 1:
            return self.modalities[0].channels
        return [f"{modality.name} {name}" for modality in self.modalities for name in modality.channels]

    @torch.no_grad()
    def _gain_response(self, modality: Modality) -> Tensor:
        """Estimate on noise the derivative of each column by each log gain: (channels, columns)."""
        if modality.name in self._gain_responses:
            return self._gain_responses[modality.name]
        channels = len(modality.signals)
        shape = _PROBE_WINDOWS, channels, self.windowing.length(modality.fs_out)
        noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        # Each row amplifies one channel. The last row is the unchanged reference.
        gains = torch.eye(channels + 1, channels) * (math.exp(_PROBE_LOG_GAIN) - 1) + 1
        noise = noise.abs() + 1 if modality.is_envelope else noise
        means = torch.stack([modality.signal_columns(noise * gain[:, None]).mean(0) for gain in gains])
        response = ((means[:-1] - means[-1]) / _PROBE_LOG_GAIN).repeat(1, 1 + len(self.memory))
        return self._gain_responses.setdefault(modality.name, response)

    @functools.cached_property
    @torch.no_grad()
    def rounding_columns(self) -> list[int]:
        """The indices of the columns that hold only rounding error, as `mean` does after `remove_offset`.

        Perturbing the last bits of a noise input changes such a column as much as entirely different noise
        does. This must hold for most windows and channels, because a fitted feature with several local
        maxima may jump in a few.
        """
        mask: list[bool] = []
        for modality in self.modalities:
            if modality.features is None:
                return []
            shape = _ROUNDING_WINDOWS, len(modality.signals), self.windowing.length(modality.fs_out)
            noise, perturbation = torch.randn(2, *shape, generator=torch.Generator().manual_seed(0))
            noise = noise.abs() + 1 if modality.is_envelope else noise
            perturbed_noise = noise * (1 + _ROUNDING_PERTURBATION * perturbation)
            original, perturbed = modality.signal_columns(torch.cat([noise, perturbed_noise])).chunk(2)
            spread = (original - original.median(0).values).abs().median(0).values
            is_changed = (original - perturbed).abs() > _ROUNDING_TOLERANCE * spread
            changed_fraction = is_changed.float().mean(0).numpy()
            columns = modality.extractor().columns(modality.signals, shape[2])
            # The same output of a feature is pooled over all channels.
            labels = [f"{column.feature}.{column.part}" for column in columns]
            groups = np.unique(labels, return_inverse=True)[1]
            is_rounding = np.bincount(groups, changed_fraction) > np.bincount(groups) / 2
            mask += is_rounding[groups].tolist() * (1 + len(self.memory))
        return np.flatnonzero(mask).tolist()

    def _block(self, modality: Modality) -> ColumnBlock:
        """Describe the columns that the front end computes for one modality."""
        if modality.features is None:
            return self._describe_columns(modality, None)
        block = self._describe_columns(modality, modality.extractor())
        if not modality.defers_features:
            return block
        module = LearnableFeatures(
            modality.features, modality.signals, self.windowing.length(modality.fs_out)
        )
        return block._replace(
            deferred=DeferredFeatures(module, self._describe_columns(modality, modality.features))
        )

    def _describe_columns(self, modality: Modality, features: Extractor | None) -> ColumnBlock:
        """Describe the columns of some features, with their moving averages, or else those of raw windows."""
        samples = self.windowing.length(modality.fs_out)
        shape: tuple[int, ...] = (len(modality.signals), samples)
        columns = []
        if features is not None:
            current = features.columns(modality.signals, samples)
            columns = list(current)
            for span in self.memory:
                suffix = f" over {span:g} s"
                columns += [c._replace(name=c.name + suffix, feature=c.feature + suffix) for c in current]
            shape = (len(columns),)
        return ColumnBlock(
            name=modality.name,
            shape=shape,
            fs=modality.fs_out,
            channels=modality.signals,
            columns=columns,
            layout=modality.signal_layout,
            step_s=self.windowing.step_ms / 1000,
            gain_response=functools.partial(self._gain_response, modality),
            is_filled=modality.layout.max_interpolated > 0,
            is_mixed=modality.mixing_matrix is not None,
        )

    def blocks(self) -> list[ColumnBlock]:
        """Describe the columns of each modality."""
        return [self._block(modality) for modality in self.modalities]

    def batch_size(self, device: torch.device) -> int:
        """Return the number of windows to process at once on a device."""
        samples = sum(len(m.channels) * self.windowing.length(m.fs_out) for m in self.modalities)
        return max(1, max_chunk_samples(device) // samples)

    def by_modality(self, signal: Any) -> dict[str, Any]:
        """Normalise an input to a dictionary of signals by modality.

        Args:
            signal: A single signal, or a mapping from modality names to signals. Entries that are None
                are dropped. A single `Recording` is used for every modality.

        Raises:
            EmgtorchError: If a modality is unknown, if one array is given for several modalities, or if
                the input is a trial or a data set.
        """
        if isinstance(signal, np.ndarray) and len(self.modalities) == 1:
            return {self.modalities[0].name: signal}
        names = [modality.name for modality in self.modalities]
        if isinstance(signal, Mapping):
            if unknown_names := [name for name in signal if name not in names]:
                raise unknown_name_error("modality", unknown_names[0], names)
            return {name: samples for name, samples in signal.items() if samples is not None}
        if isinstance(signal, Trial | Dataset):
            attribute = "signal" if len(names) == 1 else "signals"
            raise EmgtorchError(
                f"the input must be a signal, such as trial.{attribute}, not a {type(signal).__name__}; "
                "use evaluate to score a model on a data set"
            )
        if len(names) > 1 and not isinstance(signal, Recording):
            raise EmgtorchError(f"this model takes a dictionary with a signal for each of {names}")
        return dict.fromkeys(names, signal)
