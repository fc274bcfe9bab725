"""The batches that a network is trained and validated on. Indexing is many times faster than a DataLoader."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from emgtorch.heads.examples import Examples

_LEAST_BATCHES = 8  # An epoch passes over a small set several times, or it would hardly train.
_VALIDATED_AT_ONCE = 512


class Trainable(Protocol):
    """An `nn.Module` with a default loss and default hyperparameters."""

    learning_rate: float
    batch_size: int
    patience: int

    def items(self, examples: Examples, generator: torch.Generator) -> Tensor:
        """The windows that a pass over the examples takes: (items), or sequences (items, span).

        A sequence that is too short is padded with -1.
        """

    def opinions(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each set of scores (windows, outputs) that it learns from, with its targets. The main one is first.

        Scores may also be (sequences, span, outputs), of which the padding is dropped.
        """

    def error(self, scores: Tensor, y: Tensor) -> Tensor:
        """Its default loss."""

    def parameters(self) -> Iterator[torch.nn.Parameter]: ...
    def state_dict(self) -> dict[str, Any]: ...


class Batch(NamedTuple):
    """Windows (items, columns) or sequences (items, span, columns), with their targets."""

    x: Tensor
    y: Tensor
    unpadded: Tensor
    """The windows that are not padding, counted through all the sequences."""


def _batches(examples: Examples, items: Sequence[Tensor], augment: bool) -> Iterator[Batch]:
    """All indices go to the device together, so that no step uploads anything or waits for a count."""
    unpadded = [(batch.flatten() >= 0).nonzero()[:, 0] for batch in items]
    moved = (
        torch.cat([*parts]).to(examples.y.device).split([*map(len, parts)]) for parts in (items, unpadded)
    )
    for rows, kept in zip(*moved, strict=True):
        yield Batch(*examples.batch(rows, augment), kept)


class Position(NamedTuple):
    """Where a fit is, in time and among the processes of DDP."""

    epoch: int
    rank: int
    processes: int


class TrainingBatches:
    """Each epoch's shuffled batches. Under DDP, each process takes its own part of every batch."""

    def __init__(
        self, network: Trainable, examples: Examples, seed: int, position: Callable[[], Position]
    ) -> None:
        self._network = network
        self._examples = examples
        self._seed = seed
        self._position = position
        self._batches = max(1, len(network.items(examples, torch.Generator())) // network.batch_size)
        self._passes = -(-_LEAST_BATCHES // self._batches)

    def __len__(self) -> int:
        return self._batches * self._passes

    def __iter__(self) -> Iterator[Batch]:
        # This must be a generator: on resuming, Lightning makes the iterator before it advances the epoch.
        epoch, rank, processes = self._position()
        generator = torch.Generator().manual_seed(self._seed + 1 + epoch)
        parts = []
        for _ in range(self._passes):
            items = self._network.items(self._examples, generator)
            for batch in items[torch.randperm(len(items), generator=generator)].tensor_split(self._batches):
                parts.append(batch[rank % len(batch) :: processes])
        yield from _batches(self._examples, parts, augment=True)


class ValidationBatches:
    """The held-out windows, in order and without augmentation."""

    def __init__(self, network: Trainable, examples: Examples) -> None:
        self._examples = examples
        items = network.items(examples, torch.Generator().manual_seed(0))
        self._batches = items.split(max(1, _VALIDATED_AT_ONCE // items[0].numel()))

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Batch]:
        return _batches(self._examples, self._batches, augment=False)
