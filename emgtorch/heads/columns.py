"""The description of a head's input columns, modality by modality."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from emgtorch.data.layouts import Layout
from emgtorch.features.extractor import Column


class DeferredFeatures(NamedTuple):
    """The learnable features of a modality, which the front end leaves to the head."""

    module: nn.Module
    """Maps the front end's columns to the features. A head trains a copy."""
    block: "ColumnBlock"
    """The columns that the module returns."""


class ColumnBlock(NamedTuple):
    """The adjacent columns of one modality: its features, or its flattened raw window (channels, time)."""

    name: str
    """The name of the modality."""
    shape: tuple[int, ...]
    """The shape before flattening: (features,) or (channels, time)."""
    fs: float = 1000.0
    """The sampling rate in Hz."""
    channels: Sequence[str] = ()
    columns: Sequence[Column] = ()
    """The feature and the channels behind each column."""
    layout: Layout | None = None
    step_s: float = 0.1
    """The time between consecutive windows, in seconds."""
    gain_response: Callable[[], Tensor] | None = None
    """Computes the change of each column per unit of each channel's log gain, as (channels, columns)."""
    is_mixed: bool = False
    """Whether the channels are linear combinations of the electrodes, such as principal components."""
    is_filled: bool = False
    """Whether dead channels are interpolated from their neighbours."""
    deferred: DeferredFeatures | None = None
    """If this is set, the columns are the fixed features and the window's samples."""

    @property
    def size(self) -> int:
        """The number of columns."""
        return math.prod(self.shape)

    @property
    def completed(self) -> "ColumnBlock":
        """The block after any deferred features have been computed."""
        return self.deferred.block if self.deferred else self
