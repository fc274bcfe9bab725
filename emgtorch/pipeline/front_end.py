"""The input specification of a model: its modalities, preprocessing, windows and features.

A `FrontEnd` combines the modalities, and defines the feature columns that the head receives.
"""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import Recording
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.features.chunks import max_chunk_samples
from emgtorch.features.extractor import Extractor
from emgtorch.features.learnable import LearnableFeatures
from emgtorch.heads.columns import ColumnBlock, DeferredFeatures
from emgtorch.options.validation import unknown_name_error
from emgtorch.pipeline.modality import Modality
from emgtorch.runtime.fingerprint import fingerprint

# The response of the features to a gain is measured on this many noise windows, with this step in log gain.
_PROBE_WINDOWS = 32
_PROBE_LOG_GAIN = 0.3
# Columns of rounding error are detected on this many noise windows, with this relative perturbation.
_ROUNDING_WINDOWS = 16
_ROUNDING_PERTURBATION = 1e-6
_ROUNDING_TOLERANCE = 0.1  # A change above this fraction of a column's spread indicates rounding error.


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
