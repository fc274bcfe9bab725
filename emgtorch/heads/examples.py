"""The training windows of a head, with their targets and metadata.

`Examples` is the interface. `InMemoryExamples` holds all columns in one tensor, and `OnDiskExamples` reads
them on demand from a data set that is too large for memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from emgtorch.data.validation import N_VALIDATION_FOLDS, validation_folds
from emgtorch.runtime.devices import seeded_rng

Transform = Callable[[Tensor], Tensor]
"""Maps columns (windows, columns) to new columns, window by window."""
ColumnReader = Callable[[Tensor], Tensor]
"""Reads the columns (windows, columns) of the windows with the given `indices`."""
N_AUGMENTED_COPIES = 2
"""The number of augmented copies of each window that `with_augmented_copies` adds."""
_VALUES_PER_CHUNK = 1 << 21
_AUGMENTATION_BATCH_SIZE = 1024


def rows_per_chunk(n_columns: int) -> int:
    """Return the number of windows in a chunk of bounded size, given the columns of each window."""
    return max(1, _VALUES_PER_CHUNK // n_columns)


def iter_chunks(x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Split columns (windows, columns) and targets into chunks, to bound the memory of reductions."""
    size = rows_per_chunk(x.shape[1])
    return zip(x.split(size), y.split(size), strict=True)


@dataclass(frozen=True, kw_only=True)
class Examples(ABC):
    """Training windows in chronological order. Each tensor has one row per window."""

    y: Tensor
    """Class indices (windows,), or targets (windows, outputs)."""
    groups: Tensor
    """The cross-validation group (windows,): a repetition or a subject, which no fold splits."""
    trials: Tensor | None = None
    """The index of each window's trial, as (windows,)."""
    subjects: Tensor | None = None
    """The index of each window's subject, as (windows,)."""
    sessions: Tensor | None = None
    """The index of each window's session, as (windows,)."""
    indices: Tensor | None = None
    """Each window's index among all windows of the data set, including the unusable ones."""
    is_copy: Tensor | None = None
    """A mask of the augmented copies that `with_augmented_copies` has added."""
    read_augmented: ColumnReader | None = None
    """Reads windows with new random augmentations on each call. It is None without augmentations."""
    augments_by_trial: bool = False
    """Whether a window's columns depend on earlier windows, so that only entire trials can be augmented."""
    transforms: tuple[Transform, ...] = ()
    """The transforms that are applied, in order, to columns after they are read."""

    def __len__(self) -> int:
        return len(self.y)

    @property
    @abstractmethod
    def sample(self) -> "InMemoryExamples":
        """A subsample that fits in memory. For examples in memory, it is all of them."""

    @abstractmethod
    def columns(self, rows: Tensor) -> Tensor:
        """Return the columns (rows, columns) of the windows at the given row indices."""

    @abstractmethod
    def chunks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Iterate over the columns and targets of all windows, in chunks that fit in memory."""

    @abstractmethod
    def where(self, mask: Tensor) -> Self:
        """Return the windows that a mask (windows,) selects."""

    @abstractmethod
    def _with_sample(self, x: Tensor) -> Self:
        """Return a copy in which `x` replaces the columns of the in-memory `sample`."""

    def _select_fields(self, selection: Tensor) -> dict[str, Any]:
        """Return the fields of this base class, with each tensor indexed by a mask or by indices."""
        rows = _as_indices(selection)
        values = {field.name: getattr(self, field.name) for field in fields(Examples)}
        return {name: value[rows] if isinstance(value, Tensor) else value for name, value in values.items()}

    def _apply_transforms(self, x: Tensor) -> Tensor:
        for transform in self.transforms:
            x = transform(x)
        return x

    def map(self, transform: Transform, sample_x: Tensor | None = None) -> Self:
        """Return examples whose columns are transformed, whether they are in memory, read or augmented.

        Args:
            transform: A function of columns (windows, columns).
            sample_x: The transformed columns of `sample`, if the caller has already computed them.
        """
        x = transform(self.sample.x) if sample_x is None else sample_x
        return replace(self._with_sample(x), transforms=(*self.transforms, transform))

    def augmented(self, rows: Tensor) -> Tensor:
        """Read windows with random augmentations, or unchanged if there are no augmentations.

        Args:
            rows: Row indices of single windows (batch,), or of sequences (batch, length).

        Returns:
            Columns (rows.numel(), columns).
        """
        if self.read_augmented is None or self.indices is None:
            return self.columns(rows.flatten())
        return self._apply_transforms(self.read_augmented(self.indices[rows]))

    def batch(self, rows: Tensor, augment: bool = False) -> tuple[Tensor, Tensor]:
        """Assemble a training batch.

        Args:
            rows: Row indices of single windows (batch,), or of sequences (batch, length). Sequences may be
                padded with -1.
            augment: Whether to apply the random augmentations.

        Returns:
            The columns (*rows.shape, columns) and their targets. Padding gets the class -1, or NaN targets.
        """
        rows = rows.to(self.y.device)
        x = self.augmented(rows) if augment else self.columns(rows.flatten())
        y = self.y[rows]
        if rows.ndim == 1:
            return x, y
        is_padding = (rows < 0).view(*rows.shape, *[1] * (y.ndim - 2))
        y = y.masked_fill(is_padding, torch.nan if y.is_floating_point() else -1)
        return x.unflatten(0, rows.shape), y

    def info(self, rows: Tensor) -> dict[str, Tensor]:
        """Return the subject, session and trial (rows,) of some windows. Unrecorded ones are all 0."""
        origins = {"subject": self.subjects, "session": self.sessions, "trial": self.trials}
        return {
            name: torch.zeros_like(rows) if indices is None else indices[rows]
            for name, indices in origins.items()
        }

    def with_augmented_copies(self, by_trial: bool, seed: int) -> "Examples":
        """Return the in-memory `sample`, followed by `N_AUGMENTED_COPIES` augmented copies of it.

        Copies with non-finite columns are dropped. Without augmentations, the examples are returned
        unchanged.

        Args:
            by_trial: Augment each trial as one sequence, instead of each window independently. Each copy of a
                trial then gets a new trial index.
            seed: The seed of the augmentations.
        """
        if self.read_augmented is None:
            return self
        sample = self.sample
        n_windows = len(sample)
        device = sample.x.device
        by_trial = by_trial or self.augments_by_trial
        rows = torch.arange(n_windows, device=device)
        if by_trial:
            batches = [trial[None] for trial in rows.split(sample.trial_lengths())]
        else:
            batches = list(rows.split(_AUGMENTATION_BATCH_SIZE))
        with seeded_rng(seed, device):
            x = torch.cat([sample.x, *map(sample.augmented, batches * N_AUGMENTED_COPIES)])
        copy_index = torch.arange(len(x), device=device) // n_windows
        repeated = sample.where(rows.repeat(1 + N_AUGMENTED_COPIES))
        combined = replace(repeated, x=x, read_augmented=None, is_copy=copy_index > 0)
        if by_trial and combined.trials is not None:
            combined = replace(combined, trials=combined.trials + copy_index * (combined.trials.max() + 1))
        return combined.where(x.isfinite().all(1))

    def exclude_copies(self, mask: Tensor) -> Tensor:
        """Remove the augmented copies from a mask (windows,), because they are never used for validation."""
        return mask if self.is_copy is None else mask & ~self.is_copy

    def trial_lengths(self) -> list[int]:
        """Return the number of windows in each trial, in order."""
        trials = self.groups if self.trials is None else self.trials
        return trials.unique_consecutive(return_counts=True)[1].tolist()

    def train_val_split(self, fold: Tensor) -> tuple[Self, Self]:
        """Split the windows by group into training and validation examples.

        Args:
            fold: A mask over `sample` of the groups to hold out, as from `InMemoryExamples.folds`.

        Returns:
            The windows of the other groups, and the held-out windows without their augmented copies.
        """
        is_held_out = torch.isin(self.groups, self.sample.groups[fold].unique())
        return self.where(~is_held_out), self.where(self.exclude_copies(is_held_out))


@dataclass(frozen=True, kw_only=True)
class InMemoryExamples(Examples):
    """Training windows whose columns are held in one tensor."""

    x: Tensor
    """The columns, as (windows, columns)."""

    @property
    def sample(self) -> Self:
        return self

    def columns(self, rows: Tensor) -> Tensor:
        return self.x[rows]

    def chunks(self) -> Iterator[tuple[Tensor, Tensor]]:
        return iter_chunks(self.x, self.y)

    def where(self, mask: Tensor) -> Self:
        """Return the windows that a mask or indices select."""
        rows = _as_indices(mask)
        return replace(self, x=self.x[rows], **self._select_fields(rows))

    def _with_sample(self, x: Tensor) -> Self:
        return replace(self, x=x)

    def folds(self, max_folds: int = N_VALIDATION_FOLDS, strata: Tensor | None = None) -> list[Tensor]:
        """Split the groups into cross-validation folds with `validation_folds`.

        Args:
            max_folds: The maximum number of folds.
            strata: An index (windows,) of which every value must remain in training. The default is the
                class.

        Returns:
            A mask (windows,) of the held-out windows of each fold, with the latest groups first.
        """
        return validation_folds(self.groups, self.y if strata is None else strata, max_folds)


@dataclass(frozen=True, kw_only=True)
class OnDiskExamples(Examples):
    """Training windows of a large data set, whose columns are read on demand."""

    read: ColumnReader
    indices: Tensor
    is_sampled: Tensor
    """A mask (windows,) of the windows that are also held in memory."""
    sample_x: Tensor
    """The columns of those windows, as (sampled windows, columns)."""

    @cached_property
    def sample(self) -> InMemoryExamples:
        return InMemoryExamples(x=self.sample_x, **self._select_fields(self.is_sampled))

    def columns(self, rows: Tensor) -> Tensor:
        return self._apply_transforms(self.read(self.indices[rows]))

    def chunks(self) -> Iterator[tuple[Tensor, Tensor]]:
        rows = torch.arange(len(self), device=self.y.device)
        return map(self.batch, rows.split(rows_per_chunk(self.sample_x.shape[1])))

    def where(self, mask: Tensor) -> Self:
        sample_x = self.sample_x[mask[self.is_sampled]]
        return replace(self, is_sampled=self.is_sampled[mask], sample_x=sample_x, **self._select_fields(mask))

    def _with_sample(self, x: Tensor) -> Self:
        return replace(self, sample_x=x)


def _as_indices(selection: Tensor) -> Tensor:
    """Convert a mask to indices once, because each use of a mask synchronises the GPU."""
    return selection.nonzero()[:, 0] if selection.dtype == torch.bool else selection


def repetitions_per_class(examples: Examples) -> float:
    """Return the mean number of trials per class and subject."""
    if examples.trials is None:
        return float(len(examples.groups.unique()))
    subjects = torch.zeros_like(examples.y) if examples.subjects is None else examples.subjects
    columns = torch.stack([examples.trials, examples.y, subjects]).cpu()
    n_trials, n_classes, n_subjects = (len(column.unique()) for column in columns)
    return n_trials / n_classes / n_subjects


def adjust_shrinkage(examples: Examples, shrinkage: float, repetitions: int | None) -> float:
    """Reduce a covariance shrinkage for training sets with many repetitions.

    Shrinkage acts as a prior that is worth a fixed amount of data, so its weight falls as the data grows.

    Args:
        examples: The training windows.
        shrinkage: The shrinkage, from 0 to 1, for up to `repetitions` repetitions of each class.
        repetitions: The number of repetitions above which the shrinkage falls. None keeps it fixed.

    Returns:
        The shrinkage to use.
    """
    if repetitions is None:
        return shrinkage
    data_ratio = max(1.0, repetitions_per_class(examples) / repetitions)
    return shrinkage / (shrinkage + (1 - shrinkage) * data_ratio)
