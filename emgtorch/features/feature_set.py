"""Several features of the same windows, as one module."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.extras import require
from emgtorch.features.chunks import chunks, samples_at_once
from emgtorch.features.registry import FEATURES, Choice, resolve
from emgtorch.features.windows import Windows
from emgtorch.functional.inputs import Signal, as_float, as_signal, safe_log, set_aside, surely_finite
from emgtorch.kernels.autograd import needs_gradient
from emgtorch.options import Spec, positive

_FEW_SAMPLES = 1 << 16
_CHANNELS_BEYOND_DOUBT = 128  # more, and over 16 for each sample, is a transposed array


def _label(choice: Choice, among: list[Choice]) -> str:
    """The feature's name, with the options that tell it from others of that name."""
    twins = [other for other in among if (other.name, other.log) == (choice.name, choice.log)]
    differing = [f"{k}={v}" for k, v in choice.options.items() if any(t.options[k] != v for t in twins)]
    return "log_" * choice.log + choice.name + (f"({' '.join(differing)})" if differing else "")


class FeatureSet(nn.Module):
    """Turns windows (..., channels, time) into features (..., n_features).

    A feature is a name from `list_features()`, or {name: {option: value}}. Every feature also takes
    `log: True`, for the logarithm of its magnitude. Columns run by feature, then channel, then part.

    >>> features = FeatureSet(["rms", {"ar": {"order": 2}}], fs=1000.0)
    >>> features(torch.randn(5, 1, 200)).shape
    torch.Size([5, 3])
    >>> features.names(["biceps"])
    ['biceps:rms', 'biceps:ar.1', 'biceps:ar.2']
    """

    def __init__(self, features: Spec | Iterable[Spec], fs: float = 1000.0) -> None:
        super().__init__()
        positive(fs=fs)
        self.fs = float(fs)
        self._choices = resolve(features)
        self._shortest, self._neediest = max((FEATURES[c.name].shortest, c.name) for c in self._choices)
        for choice in self._choices:
            if not self._names(choice, ["a", "b"]):
                raise EmgtorchError(f"{choice.name} has no columns with the options {choice.options}")

    @property
    def specs(self) -> list[Spec]:
        """The features with every option written out. `FeatureSet(specs, fs)` is an equal set."""
        return [{c.name: c.options | {"log": c.log}} for c in self._choices]

    def _names(self, choice: Choice, channels: Sequence[str]) -> list[str]:
        feature, options = FEATURES[choice.name], choice.options | {"fs": self.fs}
        label = _label(choice, self._choices)
        if feature.across:
            return [f"{pair}:{label}" for pair in feature.across(options, channels)]
        parts = [f".{part}" for part in feature.parts(options)] if feature.parts else [""]
        return [f"{channel}:{label}{part}" for channel in channels for part in parts]

    def names(self, channels: Sequence[str] | int) -> list[str]:
        """One name for each column, given the channels' names or their count."""
        names = [f"ch{k + 1}" for k in range(channels)] if isinstance(channels, int) else list(channels)
        return [name for choice in self._choices for name in self._names(choice, names)]

    def _owners(self, channels: Sequence[str]) -> list[tuple[str | None, str]]:
        """Each column's channel, or None if it mixes channels; and its feature."""
        owners: list[tuple[str | None, str]] = []
        for choice in self._choices:
            count, across = len(self._names(choice, channels)), FEATURES[choice.name].across
            label = _label(choice, self._choices)
            owners += [
                (None if across else channels[k * len(channels) // count], label) for k in range(count)
            ]
        return owners

    def _compute(self, x: Tensor) -> Tensor:
        x, poison = as_signal(x, self._shortest, self._neediest).contiguous(), None
        if not surely_finite(x):
            x, poison = set_aside(x)
        windows, columns = Windows(x, self.fs), []
        for choice in self._choices:
            feature = FEATURES[choice.name]
            value = feature.compute(windows, **choice.options)
            if choice.log:
                value = safe_log(value.abs())
            if poison is not None:
                mark = poison.sum(1, keepdim=True) if feature.across else poison
                value = value + (mark[..., None] if feature.parts else mark)
            columns.append(value.flatten(1) if feature.parts else value)
        return torch.cat(columns, 1) if len(columns) > 1 else columns[0].contiguous()

    def forward(self, windows: Signal) -> Tensor:
        """The features of each window. A window's channel that is not finite gives NaN."""
        x = windows if isinstance(windows, Tensor) else as_float(windows)
        if x.ndim < 2 or not 0 < x.shape[-2] <= max(_CHANNELS_BEYOND_DOUBT, 16 * x.shape[-1]):
            raise EmgtorchError(f"windows must be (..., channels, time), not {tuple(x.shape)}")
        dtype = x.dtype if x.is_floating_point() else torch.float32
        if x.ndim == 3 and x.dtype == torch.float32 and x.numel() < _FEW_SAMPLES:
            return self._compute(x)  # a live decision, where every call counts
        whole = x.numel() < _FEW_SAMPLES or torch.compiler.is_compiling()
        parts = chunks(x, x.numel() if whole else samples_at_once(x.device))
        if whole or needs_gradient(x):
            values = [self._compute(part) for part in parts]
            table = values[0] if len(values) == 1 else torch.cat(values)
        else:
            first = self._compute(next(parts))
            table, row = x.new_empty(math.prod(x.shape[:-2]), first.shape[1], dtype=dtype), len(first)
            table[:row] = first
            for part in parts:
                table[row : row + len(part)] = self._compute(part)
                row += len(part)
        return table.to(dtype).view(*x.shape[:-2], table.shape[-1])

    def as_sklearn(self) -> Any:
        """A scikit-learn transformer of (windows, channels, time) arrays."""
        require("sklearn", "sklearn")
        from emgtorch.features.transformer import FeatureTransformer

        return FeatureTransformer(self.specs, self.fs)

    def extra_repr(self) -> str:
        return f"{[_label(choice, self._choices) for choice in self._choices]}, fs={self.fs:g}"
