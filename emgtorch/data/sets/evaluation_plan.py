"""Choosing a split and a window with which a user's data set can be tested, where the defaults would fail."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import natural_sorted
from emgtorch.data.protocol import DEFAULT_FOLDS
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.splits import Split
from emgtorch.data.subject_labels import has_subject_labels
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, EmgtorchWarning

_MIN_MS_FOR_GAP = 3500  # The default gap around a test block leaves a shorter trial nothing to train on.


class EvaluationPlan(NamedTuple):
    """A split, and the longest window up to the protocol's that the trials allow."""

    split: Split
    window_ms: float


def plan_evaluation(data: Dataset) -> EvaluationPlan:
    """Plan to test on people if each has one class, on repetitions if possible, or else on blocks of time."""
    ranks = zip(data, repetition_ranks(data.trials), strict=True)
    n_repetitions = Counter(key[:2] for key in {(trial.subject, trial.label, rank) for trial, rank in ranks})
    window_ms = data.protocol.length_ms
    durations_ms = sorted((1000 * trial.duration for trial in data), reverse=True)
    is_by_subject = has_subject_labels(data.trials)
    if is_by_subject or min(n_repetitions.values()) > 1:
        median_ms = math.floor(durations_ms[len(durations_ms) // 2])
        return EvaluationPlan(Split("subject" if is_by_subject else "kfold"), min(window_ms, median_ms))
    for duration_ms in durations_ms:  # A trial is either cut into blocks, or is too short and left out.
        if window_ms <= duration_ms < DEFAULT_FOLDS * window_ms:
            window_ms = math.ceil(duration_ms / DEFAULT_FOLDS) - 1
    return EvaluationPlan(Split("blocks", gap_s=0 if durations_ms[-1] < _MIN_MS_FOR_GAP else None), window_ms)


def _has_copies(trials: Sequence[Trial]) -> bool:
    return len({trial.digest for trial in trials}) < len(trials)


def check_folds(data: Dataset) -> None:
    """Raise if the planned split leaves a class untrained, as when its recordings are copies of each other.

    The search for shared samples is slow. So folds are made only for a subject with identical trials, or for
    the first subject's blocks of time, which a recording that repeats itself would spoil.
    """
    split, window_ms = plan_evaluation(data)
    subjects = [name for name in data.subjects if _has_copies(data.of(name))]
    subjects = {"subject": [], "kfold": subjects, "blocks": data.subjects[:1]}[split.name]
    with warnings.catch_warnings(action="ignore", category=EmgtorchWarning):  # Training will issue them.
        folds = [fold for subject in subjects for fold in split.of(data, subject, window_ms / 1000)]
    for train, test in folds:
        if missing := natural_sorted({trial.label for trial in test} - {trial.label for trial in train}):
            raise EmgtorchError(
                f"class {missing[0]!r} has no training data that does not repeat its test data"
            )
