"""Choosing settings without the test part: what a job with `tune` gets to see, and how that is split."""

from dataclasses import replace

from emgtorch.data.background import Background
from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import natural_order
from emgtorch.data.splits import Split
from emgtorch.errors import EmgtorchError


def _last_third(names: list[str]) -> list[str]:
    return names[-max(1, len(names) // 3) :]


def with_fixed_test(split: Split, data: Dataset) -> Split:
    """A split whose test part is never trained on.

    Where folds take turns, each one's test part validates the others, and a choice would see them all. So
    the last third of the repetitions or subjects, the last session or the last block becomes the test part.
    """
    if split.name in ("shuffled", "none"):
        raise EmgtorchError(f"tune needs a test part to keep apart, and split={split.name} has none")
    if split.name == "kfold":
        return replace(split, name="holdout")
    if split.test is not None or split.name in ("holdout", "later"):
        return split
    if split.name == "blocks":
        return replace(split, test=[split.fold_count])
    if split.name == "session":
        return replace(split, test=natural_order(trial.session for trial in data)[-1:])
    return (
        split if data.protocol.trained_on else replace(split, test=_last_third(split.tested_subjects(data)))
    )


def _inner_split(split: Split, training: Dataset) -> Split:
    """Its test part is the outer split's validation, or else folds of the kind that the outer one tests."""
    name = {"later": "session"}.get(split.name, split.name)
    if split.validation is not None:
        return replace(split, name=name, test=split.validation, validation=None)  # type: ignore[arg-type]
    sessions = min(len({trial.session for trial in training.of(own)}) for own in training.subjects)
    if (
        name == "holdout"
        or (name == "session" and sessions < 2)
        or (name == "subject" and len(training.subjects) < 2)
    ):
        return replace(split, name="kfold", test=None, train_subjects=None)
    return replace(split, name=name, test=None, folds=split.fold_count)  # type: ignore[arg-type]


def for_validation(split: Split, data: Dataset, window_s: float) -> tuple[Dataset, Split]:
    """The data without its test part, and the split that validates within it."""
    split = with_fixed_test(split, data)
    every = replace(split, train_repetitions=None, train_subjects=None)
    trained = every.pooled(data, 0, window_s).train
    training = replace(
        data,
        trials=[replace(trial, validates=False) if trial.validates else trial for trial in trained],
        protocol=replace(data.protocol, trained_on=None),
        background=Background.divided(data.background.training),
    )
    return training, _inner_split(split, training)
