"""The module that computes a list of features in memory-bounded chunks, and names the output columns."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.features.chunks import max_chunk_samples, split_windows
from emgtorch.features.definition import Term
from emgtorch.features.registry import Features, ResolvedFeature, resolve_features
from emgtorch.features.user import UserFeature
from emgtorch.features.windows import Windows
from emgtorch.functional.inputs import Signal, as_float, as_signal, is_known_finite, mask_nonfinite, safe_log
from emgtorch.kernels.autograd import needs_gradient
from emgtorch.options.validation import check_positive

# Autograd keeps every chunk anyway and must concatenate their gradients, so larger chunks are faster.
_CHUNK_SCALE_WITH_GRADIENTS = 4
_MIN_CHUNKED_SAMPLES = 1 << 16  # Smaller inputs are never chunked.
# An input that exceeds both of these limits is taken to be transposed.
_MAX_PLAUSIBLE_CHANNELS = 128
_MAX_CHANNELS_PER_SAMPLE = 16
DEFAULT_FS = 1000.0
"""The sampling rate in Hz that is assumed if none is given."""
_DEFAULT_WINDOW_S = 0.2  # The window on which a custom feature is probed, if its length is not known.
_ALL_CHANNELS = "all"  # Replaces a channel's name in the columns of a custom feature of the whole window.


class Column(NamedTuple):
    """The description of one output column.

    Attributes:
        name: The column's full name, such as "biceps:ar.1".
        feature: The label of the feature that computes it.
        part: Which of the feature's values it holds, such as a coefficient or a frequency band, or "".
        terms: The channels, or differences of channels, that it depends on.
    """

    name: str
    feature: str
    part: str
    terms: frozenset[Term]


def _feature_labels(features: list[ResolvedFeature]) -> list[str]:
    """Label each feature by its name, with the options or index that distinguish it from its namesakes."""
    labels: list[str] = []
    for resolved in features:
        namesakes = [other for other in features if (other.name, other.log) == (resolved.name, resolved.log)]
        differing = [
            f"{k}={v}"
            for k, v in resolved.options.items()
            if any(namesake.options.get(k) != v for namesake in namesakes)
        ]
        prefix = "log_" if resolved.log else ""
        suffix = f"({' '.join(differing)})" if differing else ""
        label = prefix + resolved.name + suffix
        labels.append(f"{label}({len(labels) + 1})" if label in labels else label)
    return labels


def _has_window_shape(x: Tensor) -> bool:
    """Return whether `x` is plausibly (..., channels, time), and not transposed or without channels."""
    if x.ndim < 2:
        return False
    return 0 < x.shape[-2] <= max(_MAX_PLAUSIBLE_CHANNELS, _MAX_CHANNELS_PER_SAMPLE * x.shape[-1])


class Extractor(nn.Module):
    """A module that computes features of windows. `FeatureSet` adds warnings and tables to it.

    Args:
        features: The features, as `FeatureSet` takes them.
        fs: The sampling rate, in Hz.

    Attributes:
        choices: The features with all their options, after groups are expanded and duplicates removed.
        labels: A unique label for each of those features, which its column names include.
        submodules: The features that are modules, in order.
    """

    def __init__(self, features: Features, fs: float = DEFAULT_FS) -> None:
        super().__init__()
        check_positive(fs=fs)
        self.fs = float(fs)
        self.choices = [choice.constructed(self.fs) for choice in resolve_features(features)]
        modules = [choice.module for choice in self.choices if choice.module is not None]
        self.submodules: Any = nn.ModuleList(modules) if modules else ()
        self.labels = _feature_labels(self.choices)
        # The window sums that the features have used so far. One fused pass computes them all.
        self._sums: tuple[str, ...] = ()
        requirements = [(resolved.feature.min_samples, resolved.name) for resolved in self.choices]
        self._min_samples, self._limiting_feature = max(requirements)
        for resolved in self.choices:
            is_built_in = not isinstance(resolved.feature, UserFeature)
            if is_built_in and not self._columns(resolved, "", ["a", "b"], None):
                raise EmgtorchError(f"{resolved.name} has no columns with the options {resolved.options}")

    @property
    def specs(self) -> list[Any]:
        """The features with all their options. `FeatureSet(specs, fs)` differs only in modules' weights."""
        return [resolved.spec for resolved in self.choices]

    def _columns(
        self, resolved: ResolvedFeature, label: str, channels: Sequence[str], samples: int | None
    ) -> list[Column]:
        """Describe the output columns of one feature."""
        feature = resolved.feature
        shape = len(channels), samples or round(_DEFAULT_WINDOW_S * self.fs)
        options = resolved.options | {"fs": self.fs, "shape": shape}
        if feature.cross_channel:
            descriptions = feature.cross_channel(options, channels)
            return [Column(f"{name}:{label}", label, part, terms) for name, part, terms in descriptions]
        parts, per_channel = feature.value_names(options)
        sources = [(channel, frozenset([(k, 0)])) for k, channel in enumerate(channels)]
        if not per_channel:
            sources = [(_ALL_CHANNELS, frozenset((k, 0) for k in range(len(channels))))]
        return [
            Column(f"{source}:{label}" + (f".{part}" if part else ""), label, part, terms)
            for source, terms in sources
            for part in parts
        ]

    def columns(self, channels: Sequence[str], samples: int | None = None) -> list[Column]:
        """Describe the output columns.

        Args:
            channels: The channel names.
            samples: The window length in samples, as in `names`.

        Returns:
            One `Column` per output column.
        """
        columns = []
        for resolved, label in zip(self.choices, self.labels, strict=True):
            columns += self._columns(resolved, label, channels, samples)
        return columns

    def names(self, channels: Sequence[str] | int, samples: int | None = None) -> list[str]:
        """Name the output columns.

        Args:
            channels: The channel names, or the number of channels.
            samples: The window length in samples. It matters only for a custom feature whose number of
                columns depends on it.

        Returns:
            One name per column, such as "biceps:ar.1".
        """
        names = [f"ch{k + 1}" for k in range(channels)] if isinstance(channels, int) else list(channels)
        return [column.name for column in self.columns(names, samples)]

    def _compute(self, x: Tensor) -> Tensor:
        """Compute the features with autocast off, as some products overflow in half precision."""
        if x.is_meta or not torch.is_autocast_enabled(x.device.type):
            return self._compute_chunk(x)
        with torch.autocast(x.device.type, enabled=False):
            return self._compute_chunk(x)

    def _compute_chunk(self, x: Tensor) -> Tensor:
        """Compute one chunk: (windows, channels, time) -> (windows, n_features)."""
        x = as_signal(x, self._min_samples, self._limiting_feature).contiguous()
        nan_mask = None
        windows = Windows(x, self.fs, self._sums)
        columns = []
        # The sums are NaN where a series is not finite, which saves a pass over the samples.
        sums = windows.sums.compute(self._sums) if self._sums else None
        if not is_known_finite(x if sums is None else sums):
            x, nan_mask = mask_nonfinite(x)
            windows = Windows(x, self.fs, self._sums)
        for resolved in self.choices:
            feature = resolved.feature
            value = feature.compute(windows, **resolved.options)
            if resolved.log:
                value = safe_log(value.abs())
            if nan_mask is not None:
                combines_channels = feature.cross_channel or value.shape[1] != x.shape[1]
                nan_offset = nan_mask.sum(1, keepdim=True) if combines_channels else nan_mask
                value = value + (nan_offset[..., None] if value.ndim == 3 else nan_offset)
            columns.append(value.flatten(1) if value.ndim == 3 else value)
        if len(windows.sums.computed) > len(self._sums):
            self._sums = windows.sums.computed
        return torch.cat(columns, 1) if len(columns) > 1 else columns[0].contiguous()

    def forward(self, windows: Signal) -> Tensor:
        """Compute the features of each window.

        Args:
            windows: A tensor or array of shape (..., channels, time).

        Returns:
            The features, (..., n_features). A channel with a non-finite sample gives NaN in its columns.
        """
        x = windows if isinstance(windows, Tensor) else as_float(windows)
        if not _has_window_shape(x):
            raise EmgtorchError(f"windows must be (..., channels, time), not {tuple(x.shape)}")
        dtype = x.dtype if x.is_floating_point() else torch.float32
        if torch.compiler.is_compiling():  # Chunking would fix the batch size in the graph.
            table = self._compute(x.reshape(-1, *x.shape[-2:]))
            return table.to(dtype).view(*x.shape[:-2], table.shape[-1])
        if x.ndim == 3 and x.dtype == torch.float32 and x.numel() < _MIN_CHUNKED_SAMPLES:
            return self._compute(x)  # The fast path for streaming, where call overhead dominates.
        chunk_size = x.numel() if x.numel() < _MIN_CHUNKED_SAMPLES else max_chunk_samples(x.device)
        chunk_size *= _CHUNK_SCALE_WITH_GRADIENTS if needs_gradient(x) else 1
        batches = split_windows(x, chunk_size)
        if x.numel() <= chunk_size or needs_gradient(x):
            values = [self._compute(batch) for batch in batches]
            table = values[0] if len(values) == 1 else torch.cat(values)
        else:  # Fill one table, as concatenation would hold every result twice.
            first = self._compute(next(batches))
            table = x.new_empty(math.prod(x.shape[:-2]), first.shape[1], dtype=dtype)
            row = len(first)
            table[:row] = first
            for batch in batches:
                table[row : row + len(batch)] = self._compute(batch)
                row += len(batch)
        return table.to(dtype).view(*x.shape[:-2], table.shape[-1])

    def extra_repr(self) -> str:
        return f"{self.labels}, fs={self.fs:g}"
