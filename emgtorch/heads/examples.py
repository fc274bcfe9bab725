"""What a head learns from: windows in memory, and those of a large data set, which are read in batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

NAMED_FOR_VALIDATION = -1
"""The group of the windows that a split has named for validation. No network is trained on them."""
_NUMBERS_IN_A_CHUNK = 1 << 21
_COPIES, _VARIED_AT_ONCE = 2, 1024


def in_chunks(x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Columns and truth in parts, so that no sum over them needs a copy of them all."""
    size = max(1, _NUMBERS_IN_A_CHUNK // x.shape[1])
    return zip(x.split(size), y.split(size), strict=True)


@dataclass(frozen=True)
class Reader:
    """Gives the columns (windows, columns) of the windows with some numbers."""

    read: Callable[[Tensor], Tensor]
    steps: tuple[Callable[[Tensor], Tensor], ...] = ()
    """What is done to the columns as they are read."""
    needs_trials: bool = False
    """Whether a window's columns depend on those before it, so that it reads only whole trials rightly."""

    def then(self, step: Callable[[Tensor], Tensor]) -> "Reader":
        """With a further step."""
        return replace(self, steps=(*self.steps, step))

    def __call__(self, numbers: Tensor) -> Tensor:
        x = self.read(numbers)
        for step in self.steps:
            x = step(x)
        return x


@dataclass(frozen=True)
class Rows:
    """Training windows whose columns are read when they are asked for."""

    reader: Reader
    columns: int
    numbers: Tensor
    y: Tensor
    groups: Tensor
    trials: Tensor
    is_sampled: Tensor
    """Which of them are also in memory."""

    def __len__(self) -> int:
        return len(self.numbers)

    def where(self, mask: Tensor) -> "Rows":
        """The windows that a mask picks."""
        return replace(self, **_picked(self, mask))

    def batch(self, picks: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The columns and the truth of some windows."""
        return self.reader(self.numbers[picks]), self.y[picks]

    def chunks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """All the windows in turn, as many at a time as suits memory."""
        size = max(1, _NUMBERS_IN_A_CHUNK // self.columns)
        return (self.batch(slice(first, first + size)) for first in range(0, len(self), size))


@dataclass(frozen=True)
class Examples:
    """Training windows, in the order of time. `groups` are repetitions, which validation never splits."""

    x: Tensor  # (windows, columns)
    y: Tensor  # class indices (windows), or targets (windows, outputs)
    groups: Tensor  # (windows)
    seed: int = 0
    trials: Tensor | None = None  # (windows), for heads that follow a sequence
    subjects: Tensor | None = None  # (windows), for heads that align people
    whole: Rows | None = None
    """Where these are only a sample of a large data set, all its windows."""
    numbers: Tensor | None = None  # (windows), by which a `Reader` knows them
    varied: Reader | None = None
    """If the model has augmentations, it reads windows with a new draw of them each time."""
    is_copy: Tensor | None = None  # (windows), once `with_copies` has added some

    @property
    def count(self) -> int:
        """How many windows there are, in the sample or not."""
        return len(self.x if self.whole is None else self.whole)

    def batch(self, picks: Tensor, varied: bool = False) -> tuple[Tensor, Tensor]:
        """The columns and the truth of some of those `count` windows, or of sequences (items, span) of them.

        A sequence may end in -1, which gets the truth NaN, or the class -1.
        """
        source, picks = self if self.whole is None else self.whole, picks.to(self.y.device)
        if varied and self.varied is not None and source.numbers is not None:
            x = self.varied(source.numbers[picks])
        else:
            x = self.x[picks.flatten()] if self.whole is None else self.whole.batch(picks.flatten())[0]
        y = source.y[picks]
        if picks.ndim == 1:
            return x, y
        is_beyond = (picks < 0).view(*picks.shape, *[1] * (y.ndim - 2))
        y = y.masked_fill(is_beyond, torch.nan if y.is_floating_point() else -1)
        return x.unflatten(0, picks.shape), y

    def with_copies(self, by_trial: bool) -> "Examples":
        """The windows in memory, followed by varied copies of them: each window apart, or `by_trial`."""
        if self.varied is None or self.numbers is None:
            return self
        by_trial = by_trial or self.varied.needs_trials
        if by_trial:
            parts = [own[None] for own in self.numbers.split(replace(self, whole=None).trial_lengths())]
        else:
            parts = list(self.numbers.split(_VARIED_AT_ONCE))
        with torch.random.fork_rng(devices=[self.x.device] if self.x.is_cuda else []):
            torch.manual_seed(self.seed)
            x = torch.cat([self.x, *map(self.varied, parts * _COPIES)])
        count = len(self.x)
        rows = torch.arange(len(x), device=x.device)
        every = replace(self.where(rows % count), x=x, varied=None, is_copy=rows >= count)
        if by_trial and self.trials is not None:
            every = replace(every, trials=self.trials[rows % count] + rows // count * (self.trials.max() + 1))
        return every.where(x.isfinite().all(1))

    def originals(self, mask: Tensor) -> Tensor:
        """A mask without the copies, which are never validated on."""
        return mask if self.is_copy is None else mask & ~self.is_copy

    def chunks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The columns and the truth of all those windows, in parts that fit in memory."""
        return in_chunks(self.x, self.y) if self.whole is None else self.whole.chunks()

    def trial_lengths(self) -> list[int]:
        """How many of those windows each trial has, in turn."""
        trials = self.trials if self.whole is None else self.whole.trials
        return (self.groups if trials is None else trials).unique_consecutive(return_counts=True)[1].tolist()

    def then(self, step: Callable[[Tensor], Tensor]) -> "Examples":
        """With a step done to the columns of every window."""
        return replace(self.reading_then(step), x=step(self.x))

    def reading_then(self, step: Callable[[Tensor], Tensor]) -> "Examples":
        """`then`, for columns in memory that have taken the step already."""
        whole = None if self.whole is None else replace(self.whole, reader=self.whole.reader.then(step))
        return replace(self, whole=whole, varied=self.varied and self.varied.then(step))

    def where(self, mask: Tensor) -> "Examples":
        """The windows in memory that a mask or indices pick."""
        return replace(self, **_picked(self, mask), whole=None)

    def parted(self, fold: Tensor) -> tuple["Examples", "Examples"]:
        """The windows outside one of the `folds`, and those inside it, each with its part of the whole."""
        kept, held = self.where(~fold), self.where(self.originals(fold))
        if self.whole is None:
            return kept, held
        is_held = torch.isin(self.whole.groups, held.groups.unique())
        return replace(kept, whole=self.whole.where(~is_held)), replace(held, whole=self.whole.where(is_held))

    def folds(self, most: int = 4, strata: Tensor | None = None) -> list[Tensor]:
        """Masks of held-out repetitions, the latest first.

        Each leaves some of every stratum to train on. By default the strata are the classes.
        """
        groups, strata = self.groups.cpu(), (self.y if strata is None else strata).cpu()
        if NAMED_FOR_VALIDATION in groups:
            return [self.groups == NAMED_FOR_VALIDATION]
        rank = groups.unique(return_inverse=True)[1]
        count = int(rank.max()) + 1
        folds = min(most, count)
        fold_of, kinds = rank * folds // count, len(strata.unique())
        usable = [k for k in reversed(range(folds)) if len(strata[fold_of != k].unique()) == kinds]
        fold_of = fold_of.to(self.groups.device)
        return [fold_of == k for k in usable]


def _picked(windows: Rows | Examples, mask: Tensor) -> dict[str, Any]:
    rows = mask.nonzero()[:, 0] if mask.dtype == torch.bool else mask
    return {name: value[rows] for name, value in vars(windows).items() if isinstance(value, Tensor)}


def repetitions_of_a_class(examples: Examples) -> float:
    """How many trials each class has for each subject, on average."""
    trials = examples.trials if examples.whole is None else examples.whole.trials
    if trials is None:
        return float(len(examples.groups.unique()))
    subjects = torch.zeros_like(examples.y) if examples.subjects is None else examples.subjects
    columns = (
        torch.cat([trials, examples.y, subjects]).cpu().split([len(trials), len(subjects), len(subjects)])
    )
    count, classes, people = (len(own.unique()) for own in columns)
    return count / classes / people


def shrinkage_for(examples: Examples, shrinkage: float, repetitions: int | None) -> float:
    """A shrinkage that suits up to so many repetitions, lowered for more. With None it stays as it is.

    Shrinking is a prior that counts for a fixed amount of data, so its share falls as the data grows.
    """
    if repetitions is None:
        return shrinkage
    more = max(1.0, repetitions_of_a_class(examples) / repetitions)
    return shrinkage / (shrinkage + (1 - shrinkage) * more)
