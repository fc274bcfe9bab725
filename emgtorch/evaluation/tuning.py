"""Nested splits for hyperparameter tuning.

With `tune=True`, a fixed test set is removed from the data, and the remainder is split again into training
and validation folds. Model selection therefore never sees the test set. With `tune="nested"`, the training
data of every outer fold is split again by the same rule.
"""

from collections.abc import Sequence
from dataclasses import replace

from emgtorch.data.background import Background
from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import natural_sorted
from emgtorch.data.splits import Split
from emgtorch.data.subject_labels import interleave_strata
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError

MAX_INNER_FOLDS = 5
"""The most inner folds of a nested cross-validation, so that its cost is linear in the number of subjects."""


def _last_third(names: list[str]) -> list[str]:
    """Return the last third of the names, and at least one."""
    return names[-max(1, len(names) // 3) :]


def hold_out_test_set(split: Split, data: Dataset) -> Split:
    """Convert a split to one with a fixed test set, which is never trained on.

    In cross-validation every trial is tested in some fold, so model selection would see all of them.
    Instead, the last third of the repetitions or subjects, the last session or the last block becomes the
    test set. Subjects are stratified by class. A split that already has a fixed test set is unchanged.

    Args:
        split: The requested split.
        data: The data set to be split.

    Returns:
        The split with a fixed test set.

    Raises:
        EmgtorchError: For the splits "shuffled" and "none", which hold out no trials.
    """
    if split.name in ("shuffled", "none"):
        raise EmgtorchError(f"tune needs a test part to hold out, and split={split.name} has none")
    if split.name == "kfold":
        return replace(split, name="holdout")
    if split.test is not None or split.name in ("holdout", "later"):
        return split
    if split.name == "blocks":
        return replace(split, test=[split.fold_count])
    if split.name == "session":
        return replace(split, test=natural_sorted(trial.session for trial in data)[-1:])
    if data.protocol.trained_on:
        return split
    subjects = interleave_strata(split.tested_subjects(data), data.trials)
    return replace(split, test=natural_sorted(_last_third(subjects)))


def _inner_split(split: Split, training: Dataset) -> Split:
    """Build the inner split, whose test folds serve as validation data.

    It tests the outer split's `validation`, if that is set. Otherwise it cross-validates over the unit that
    the outer split holds out, or over repetitions if only one session or subject remains.
    """
    name = {"later": "session", "kfold": "holdout"}.get(split.name, split.name)
    if split.validation is not None:
        return replace(split, name=name, test=split.validation, validation=None)  # type: ignore[arg-type]
    min_sessions = min(
        len({trial.session for trial in training.of(subject)}) for subject in training.subjects
    )
    if (
        name == "holdout"
        or (name == "session" and min_sessions < 2)
        or (name == "subject" and len(training.subjects) < 2)
    ):
        return replace(split, name="kfold", test=None, train_subjects=None)
    return replace(split, name=name, test=None, folds=split.fold_count)  # type: ignore[arg-type]


def _as_training_data(data: Dataset, trials: Sequence[Trial]) -> Dataset:
    """Make a data set of a fold's training trials and training background, ready to be split again."""
    return replace(
        data,
        trials=[replace(trial, validates=False) if trial.validates else trial for trial in trials],
        protocol=replace(data.protocol, trained_on=None),
        background=Background.from_recordings(data.background.training),
    )


def make_validation_split(split: Split, data: Dataset, window_s: float) -> tuple[Dataset, Split]:
    """Remove the test set from the data, and build a validation split of the remainder.

    Args:
        split: The outer split.
        data: The full data set.
        window_s: The window length in seconds.

    Returns:
        The data without its test set, and the inner split.
    """
    split = hold_out_test_set(split, data)
    unlimited_split = replace(split, train_repetitions=None, train_subjects=None)
    training = _as_training_data(data, unlimited_split.pooled(data, 0, window_s).train)
    if split.name == "subject" and data.protocol.trained_on:
        # Subjects who are only trained on may have no repetition that the protocol tests.
        training = replace(training, protocol=replace(training.protocol, untested=None))
    return training, _inner_split(split, training)


def make_inner_split(split: Split, data: Dataset, training_trials: Sequence[Trial]) -> tuple[Dataset, Split]:
    """Build the inner split of one outer fold, for nested cross-validation.

    Args:
        split: The outer split.
        data: The full data set.
        training_trials: The outer fold's training trials, including any validation trials.

    Returns:
        The data set of those trials, and its split.
    """
    # As a side of the full data set, it shares cached features, and is never extended into the test trials.
    training = _as_training_data(data.side(training_trials), training_trials)
    # Repetitions that the protocol never tests are training data, and may be all that a subject has.
    training = replace(training, protocol=replace(training.protocol, untested=None))
    # The outer fold has already applied the limits on the amount of training data.
    inner = _inner_split(replace(split, train_repetitions=None, train_subjects=None), training)
    return training, replace(inner, folds=min(inner.fold_count, MAX_INNER_FOLDS))
