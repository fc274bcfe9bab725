"""Training and validation batch loaders for the networks.

They index tensors directly, which is many times faster than a `torch.utils.data.DataLoader`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from emgtorch.heads.examples import Examples

# A small data set is repeated within an epoch, which would otherwise have too few steps.
_MIN_BATCHES_PER_EPOCH = 8
_VALIDATION_BATCH_SIZE = 512  # In windows.


class Trainable(Protocol):
    """The interface that the training loop needs: an `nn.Module` with a loss and hyperparameters."""

    learning_rate: float
    batch_size: int
    patience: int

    def sample_indices(self, examples: Examples, generator: torch.Generator) -> Tensor:
        """Return the window indices for one pass over the examples.

        Returns:
            Single windows (windows,), or sequences (sequences, span). Short sequences are padded with -1.
        """

    def finish_inputs(self, x: Tensor) -> Tensor:
        """Compute any learnable features of a batch, which then goes to `outputs_and_targets`."""

    def outputs_and_targets(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Run the forward pass on a batch, and pair each output with its targets.

        Returns:
            Pairs of scores and targets, with the main output first. Scores are (batch, outputs), or
            (batch, span, outputs), in which case the padding is dropped before the loss.
        """

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        """Compute the default loss, which the `loss` of `Training` replaces."""

    def parameters(self) -> Iterator[torch.nn.Parameter]: ...
    def state_dict(self) -> dict[str, Any]: ...


class TrainingBatch(NamedTuple):
    """A batch of windows (batch, columns) or of sequences (batch, span, columns), with its targets."""

    x: Tensor
    y: Tensor
    unpadded: Tensor
    """Indices of the windows that are not padding, into the flattened (batch * span) axis."""


Collate = Callable[[TrainingBatch, Examples, Tensor], Any]
"""Maps a batch, its examples and its indices into them to what the module's steps take."""


def keep_batch(batch: TrainingBatch, examples: Examples, rows: Tensor) -> TrainingBatch:
    """The `Collate` that changes nothing."""
    return batch


def _load_batches(
    examples: Examples, batch_indices: Sequence[Tensor], collate: Collate, augment: bool
) -> Iterator[Any]:
    """Yield one batch for each tensor of window indices.

    All indices are copied to the device at once, so that no step needs a transfer or a synchronisation.
    """
    unpadded = [(batch.flatten() >= 0).nonzero()[:, 0] for batch in batch_indices]
    on_device = (
        torch.cat([*tensors]).to(examples.y.device).split([*map(len, tensors)])
        for tensors in (batch_indices, unpadded)
    )
    for indices, unpadded_indices in zip(*on_device, strict=True):
        yield collate(TrainingBatch(*examples.batch(indices, augment), unpadded_indices), examples, indices)


class SamplerState(NamedTuple):
    """The current epoch and this process's position in DDP, which together determine its batches."""

    epoch: int
    rank: int
    world_size: int


class TrainingBatches:
    """An iterable of shuffled, augmented batches. Under DDP, each process gets a slice of every batch.

    Args:
        network: Provides the batch size and the indices to sample.
        examples: The training data.
        seed: Seed of the shuffle, which is offset by the epoch.
        get_sampler_state: Returns the current epoch and rank. It is called at the start of each epoch.
        collate: Converts each batch.
    """

    def __init__(
        self,
        network: Trainable,
        examples: Examples,
        seed: int,
        get_sampler_state: Callable[[], SamplerState],
        collate: Collate = keep_batch,
    ) -> None:
        self._network = network
        self._examples = examples
        self._seed = seed
        self._collate = collate
        self._get_sampler_state = get_sampler_state
        self._n_batches = max(
            1, len(network.sample_indices(examples, torch.Generator())) // network.batch_size
        )
        self._n_passes = -(-_MIN_BATCHES_PER_EPOCH // self._n_batches)  # Ceiling division.

    def __len__(self) -> int:
        return self._n_batches * self._n_passes

    def __iter__(self) -> Iterator[Any]:
        # This must be a generator: on resuming, Lightning calls `iter` before it advances the epoch.
        epoch, rank, world_size = self._get_sampler_state()
        generator = torch.Generator().manual_seed(self._seed + 1 + epoch)
        batch_indices = []
        for _ in range(self._n_passes):
            indices = self._network.sample_indices(self._examples, generator)
            shuffled = indices[torch.randperm(len(indices), generator=generator)]
            for batch in shuffled.tensor_split(self._n_batches):
                batch_indices.append(batch[rank % len(batch) :: world_size])
        yield from _load_batches(self._examples, batch_indices, self._collate, augment=True)


class ValidationBatches:
    """An iterable of validation batches, in a fixed order and without augmentation."""

    def __init__(self, network: Trainable, examples: Examples, collate: Collate = keep_batch) -> None:
        self._examples = examples
        self._collate = collate
        indices = network.sample_indices(examples, torch.Generator().manual_seed(0))
        self._batches = indices.split(max(1, _VALIDATION_BATCH_SIZE // indices[0].numel()))

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Any]:
        return _load_batches(self._examples, self._batches, self._collate, augment=False)
