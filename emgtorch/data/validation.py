"""Holding out validation data from the training trials, by one rule for models and for `DataModule`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.splits import Fold
from emgtorch.data.subject_labels import interleave_strata
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError

RESERVED_FOR_VALIDATION = -1
"""The group index of trials that a split has reserved for validation. No network is trained on them."""
N_VALIDATION_FOLDS = 4
"""The validation data is the last of this many folds."""
_MIN_SUBJECTS = 3  # With two, holding one out would halve the training data.


def validation_groups(trials: Sequence[Trial], across_subjects: bool = True) -> list[int]:
    """Assign each trial to a group, which is never divided between training and validation.

    The groups are subjects if there are at least three, and otherwise repetitions. Subjects are numbered so
    that consecutive ones, which form a validation fold, are stratified by class.

    Args:
        trials: The training trials.
        across_subjects: False if the model is meant only for the subjects that it is trained on. The groups
            are then always repetitions.

    Returns:
        Each trial's group index, which is `RESERVED_FOR_VALIDATION` if the split has reserved the trial.
    """
    subjects = list(dict.fromkeys(trial.subject for trial in trials))
    if across_subjects and len(subjects) >= _MIN_SUBJECTS:
        indices = {subject: k for k, subject in enumerate(interleave_strata(subjects, trials))}
        groups = [indices[trial.subject] for trial in trials]
    else:
        groups = repetition_ranks(trials)
    return [
        RESERVED_FOR_VALIDATION if t.validates else group for t, group in zip(trials, groups, strict=True)
    ]


def validation_folds(groups: Tensor, strata: Tensor, max_folds: int = N_VALIDATION_FOLDS) -> list[Tensor]:
    """Divide items into validation folds of consecutive groups.

    Args:
        groups: Each item's group, as (items,).
        strata: Each item's class, as (items,).
        max_folds: The number of folds, if there are that many groups.

    Returns:
        A mask (items,) of the held-out items for each fold, the last groups first. A fold is skipped if it
        would hold out all of a stratum. If the split has reserved validation items, they are the only fold.
    """
    cpu_groups = groups.cpu()
    if RESERVED_FOR_VALIDATION in cpu_groups:
        return [groups == RESERVED_FOR_VALIDATION]
    rank = cpu_groups.unique(return_inverse=True)[1]
    n_groups = int(rank.max()) + 1
    n_folds = min(max_folds, n_groups)
    fold_indices = rank * n_folds // n_groups
    strata = strata.cpu()
    n_strata = len(strata.unique())
    usable = [k for k in reversed(range(n_folds)) if len(strata[fold_indices != k].unique()) == n_strata]
    fold_indices = fold_indices.to(groups.device)
    return [fold_indices == k for k in usable]


def time_block_indices(n_windows: int, device: torch.device) -> Tensor:
    """Group a regressor's only repetition into equal, consecutive blocks. Returns indices (n_windows,)."""
    return torch.arange(n_windows, device=device) * N_VALIDATION_FOLDS // n_windows


def _hold_out_last_block(trials: Sequence[Trial]) -> Fold:
    """Hold out the last of the `time_block_indices`, cutting a trial in two at the boundary."""
    split = Fold([], [])
    remaining_s = sum(trial.duration for trial in trials) * (1 - 1 / N_VALIDATION_FOLDS)
    for trial in trials:
        start, stop = trial.bounds
        if 0 < remaining_s < trial.duration:
            split.train.append(trial.excerpt(start, start + remaining_s))
            split.test.append(trial.excerpt(start + remaining_s, stop))
        else:
            (split.train if remaining_s > 0 else split.test).append(trial)
        remaining_s -= trial.duration
    return split


def train_val_split(trials: Sequence[Trial], across_subjects: bool) -> Fold:
    """Split trials into training and validation data, as the fit of a network would.

    Args:
        trials: The training trials.
        across_subjects: As for `validation_groups`.

    Returns:
        A fold whose `test` holds the validation trials. It is empty if each class has one repetition.
    """
    check_no_unseen_classes(trials)
    groups = torch.tensor(validation_groups(trials, across_subjects))
    if trials[0].targets is not None and not groups.any():
        return _hold_out_last_block(trials)
    labels = list(dict.fromkeys(trial.label for trial in trials))
    folds = validation_folds(groups, torch.tensor([labels.index(trial.label) for trial in trials]))
    split = Fold([], [])
    for k, trial in enumerate(trials):
        (split.test if folds and folds[0][k] else split.train).append(trial)
    return split


def check_no_unseen_classes(trials: Sequence[Trial]) -> None:
    """Raise if a class occurs only in the trials that a split has reserved for validation."""
    training_labels = {trial.label for trial in trials if not trial.validates}
    if unseen := [trial.label for trial in trials if trial.label not in training_labels]:
        raise EmgtorchError(
            f"class {unseen[0]!r} occurs only in the validation data, so it cannot be learnt; "
            "change split.validation, or leave the class out with data.exclude"
        )
