"""The one rule by which validation data is held out of the training data."""

from collections.abc import Sequence

import torch
from torch import Tensor

from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.splits import Fold
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError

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


def _last_block_held_out(trials: Sequence[Trial]) -> Fold:
    """The last of the `blocks_of_time`, as excerpts of the trials."""
    split = Fold([], [])
    left_s = sum(trial.duration for trial in trials) * (1 - 1 / FOLDS)
    for trial in trials:
        start, stop = trial.bounds
        if 0 < left_s < trial.duration:
            split.train.append(trial.excerpt(start, start + left_s))
            split.test.append(trial.excerpt(start + left_s, stop))
        else:
            (split.train if left_s > 0 else split.test).append(trial)
        left_s -= trial.duration
    return split


def train_val_split(trials: Sequence[Trial], across_subjects: bool) -> Fold:
    """The trials that a network's fit would train on, and as the fold's test side those it would validate on.

    The arguments are those of `validation_groups`. With one repetition of each class, nothing is held out.
    """
    refuse_unseen_classes(trials)
    groups = torch.tensor(validation_groups(trials, across_subjects))
    if trials[0].targets is not None and not groups.any():
        return _last_block_held_out(trials)
    labels = list(dict.fromkeys(trial.label for trial in trials))
    folds = validation_folds(groups, torch.tensor([labels.index(trial.label) for trial in trials]))
    split = Fold([], [])
    for k, trial in enumerate(trials):
        (split.test if folds and folds[0][k] else split.train).append(trial)
    return split


def refuse_unseen_classes(trials: Sequence[Trial]) -> None:
    """Raise if a class occurs only in the trials that a split has named for validation."""
    trained = {trial.label for trial in trials if not trial.validates}
    if unseen := [trial.label for trial in trials if trial.label not in trained]:
        raise EmgtorchError(
            f"class {unseen[0]!r} occurs only in the validation data, so it cannot be learnt; "
            "change split.validation, or leave the class out with data.exclude"
        )
