"""Turning a `DataModule`'s windows into batches: their `info`, augmentation and collation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from emgtorch.data.window_set import WindowSet

CollateFunction = Callable[[list[Any]], Any]
Transform = Callable[[Tensor], Tensor]
"""A function of windows (windows, channels, time)."""


class WindowsWithInfo(torch.utils.data.Dataset[tuple[Tensor, Tensor, dict[str, int]]]):
    """A torch `Dataset` of (window, y, info), which collates to an `info` of int64 tensors.

    Args:
        windows: The windows.
        info: Each key's index (trials,) for the trials that the windows were cut from.
    """

    def __init__(self, windows: WindowSet, info: Mapping[str, Tensor]) -> None:
        self._windows = windows
        self._trial_indices = windows.places()[0]
        self._info = {key: indices.tolist() for key, indices in info.items()}

    def __len__(self) -> int:
        return len(self._windows)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, dict[str, int]]:
        trial_index = self._trial_indices[index]
        return *self._windows[index], {key: indices[trial_index] for key, indices in self._info.items()}


@dataclass(frozen=True)
class Collate:
    """A `collate_fn` that transforms a batch's windows together, and then collates the samples.

    The user's function comes last, so that it may return a batch of any form.

    Attributes:
        transforms: Functions of (windows, channels, time), in order.
        collate_fn: The user's function, or None for torch's default.
    """

    transforms: Sequence[Transform]
    collate_fn: CollateFunction | None

    @torch.no_grad()  # A worker process cannot return a tensor that requires a gradient.
    def _transform(self, windows: Tensor) -> Tensor:
        for transform in self.transforms:
            windows = transform(windows)
        return windows

    def __call__(self, samples: list[tuple[Any, ...]]) -> Any:
        if self.collate_fn is None:
            windows, *rest = default_collate(samples)
            return [self._transform(windows), *rest]
        # Stacking copies the windows, so a function that works in place cannot change the data set.
        windows = self._transform(torch.stack([sample[0] for sample in samples]))
        return self.collate_fn(
            [(window, y.clone(), *info) for window, (_, y, *info) in zip(windows, samples, strict=True)]
        )
