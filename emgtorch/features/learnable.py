"""Deferring the learnable features from the front end to the head, which trains them.

The front end then computes only the fixed features, and appends the window's samples as further columns. So
caching, augmentation and streaming treat both alike. The head computes the learnable features from the
samples.
"""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from emgtorch.features.definition import CrossChannelColumn, Feature, Options
from emgtorch.features.extractor import Extractor
from emgtorch.features.registry import ResolvedFeature
from emgtorch.features.windows import Windows


def _samples(w: Windows) -> Tensor:
    return w.x.flatten(1)


def _sample_columns(settings: Options, channels: Sequence[str]) -> list[CrossChannelColumn]:
    """Describe the samples. They have no terms, so that no stage takes them for a channel's feature."""
    return [CrossChannelColumn("window", "", frozenset())] * (len(channels) * settings["shape"][1])


class _Samples(Feature):
    """The flattened window, as the last feature of a front end that defers its learnable features."""

    def __init__(self) -> None:
        super().__init__("samples", _samples, "", 1, None, _sample_columns)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Samples, ()


def fixed_and_samples(features: Extractor) -> Extractor:
    """Return the extractor of a set's fixed features, followed by the window's samples."""
    fixed = [choice for choice in features.choices if not choice.is_learnable]
    return Extractor([*fixed, ResolvedFeature(_Samples(), {}, log=False)], features.fs)


class LearnableFeatures(nn.Module):
    """Maps the columns of `fixed_and_samples` to those of the complete feature set, in their usual order.

    Args:
        features: The complete feature set. Its learnable modules are copied.
        channels: The names of the window's channels.
        samples: The length of a window.
    """

    order: Tensor
    """For each output column, its index among the fixed and then the learnable columns."""

    def __init__(self, features: Extractor, channels: Sequence[str], samples: int) -> None:
        super().__init__()
        learnable = [choice for choice in features.choices if choice.is_learnable]
        self.features = Extractor(copy.deepcopy(learnable), features.fs)
        self._window_shape = len(channels), samples
        labelled = zip(features.choices, features.labels, strict=True)
        learnable_labels = {label for choice, label in labelled if choice.is_learnable}
        is_learnable = [column.feature in learnable_labels for column in features.columns(channels, samples)]
        self._n_fixed = is_learnable.count(False)
        order = torch.tensor(is_learnable).int().argsort(stable=True).argsort()
        self.register_buffer("order", order, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """Compute the features: (..., fixed columns + channels * time) -> (..., columns)."""
        windows = x[..., self._n_fixed :].unflatten(-1, self._window_shape)
        return torch.cat([x[..., : self._n_fixed], self.features(windows)], -1)[..., self.order]
