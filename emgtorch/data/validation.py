"""The one rule by which validation data is held out of the training data."""

from collections.abc import Sequence

import torch
from torch import Tensor

from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.trial import Trial

NAMED_FOR_VALIDATION = -1
"""The group of what a split has named for validation. No network is trained on it."""
FOLDS = 4
"""Validation takes the last of this many folds."""
_FEWEST_SUBJECTS = 3  # With two, holding one out would halve the training data.


def subject_indices(trials: Sequence[Trial]) -> list[int]:
    """Each trial's subject, numbered in the order of appearance."""
    indices = {name: k for k, name in enumerate(dict.fromkeys(trial.subject for trial in trials))}
    return [indices[trial.subject] for trial in trials]


def validation_groups(trials: Sequence[Trial], across_subjects: bool = True) -> list[int]:
    """Each trial's group, which validation never splits: its subject if there are enough, or its repetition.

    Args:
        trials: The training trials.
        across_subjects: False if the model is only meant for the subjects that it is trained on.
    """
    subjects = subject_indices(trials)
    by_subject = across_subjects and len(set(subjects)) >= _FEWEST_SUBJECTS
    groups = subjects if by_subject else repetition_ranks(trials)
    return [NAMED_FOR_VALIDATION if t.validates else group for t, group in zip(trials, groups, strict=True)]


def validation_folds(groups: Tensor, strata: Tensor, most: int = FOLDS) -> list[Tensor]:
    """Masks of held-out groups, the latest first. Each leaves some of every stratum to train on.

    Args:
        groups: Each item's group, as (items,).
        strata: Each item's class, as (items,).
        most: How many folds to make, if there are that many groups.
    """
    on_cpu = groups.cpu()
    if NAMED_FOR_VALIDATION in on_cpu:
        return [groups == NAMED_FOR_VALIDATION]
    rank = on_cpu.unique(return_inverse=True)[1]
    count = int(rank.max()) + 1
    folds = min(most, count)
    fold_of = rank * folds // count
    strata = strata.cpu()
    kinds = len(strata.unique())
    usable = [k for k in reversed(range(folds)) if len(strata[fold_of != k].unique()) == kinds]
    fold_of = fold_of.to(groups.device)
    return [fold_of == k for k in usable]


def blocks_of_time(windows: int, device: torch.device) -> Tensor:
    """The groups (windows,) of a regressor's only repetition: consecutive blocks of equal length."""
    return torch.arange(windows, device=device) * FOLDS // windows
