"""Type aliases for the forms in which the public API accepts signals."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from emgtorch.data.recording import Recording
from emgtorch.functional.inputs import Signal


class MneData(Protocol):
    """An `mne.io.Raw` or `mne.Epochs`, described by its members so that MNE need not be installed."""

    @property
    def annotations(self) -> Any: ...

    def get_data(self) -> Any: ...


class MneEpochs(MneData, Protocol):
    """An `mne.Epochs`, which is also a collection of trials."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Any]: ...


SignalSource = Signal | Recording | str | os.PathLike[str] | MneData
"""Anything that `read` accepts. A pandas `DataFrame` counts as a `Signal`, as NumPy can convert it."""

TrialSignals = Sequence[SignalSource | Mapping[str, Any]] | np.ndarray | Tensor | MneEpochs
"""One signal, or {modality: signal}, per trial; an array (trials, channels, time); or MNE's `Epochs`."""

ModelInput = Signal | Recording | Mapping[str, Any]
"""What a fitted model decodes: one signal of shape (channels, time), or {modality: signal}."""

PerTrial = Collection[Any]
"""One value per trial: a list, an array, a tensor or a pandas series."""

SamplingRates = float | Mapping[str, float]
"""A sampling rate in Hz, or {modality: sampling rate}."""
