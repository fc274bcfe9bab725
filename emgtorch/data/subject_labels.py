"""Labels that belong to subjects, such as diagnoses: recognising them, and stratifying subjects by them."""

from collections import Counter
from collections.abc import Iterable, Sequence

from emgtorch.data.labels import Label
from emgtorch.data.trial import Trial


def classes_by_subject(trials: Iterable[Trial]) -> dict[str, set[Label]]:
    """Collect each subject's classes. The label of a regression trial names a movement, and is no class."""
    classes: dict[str, set[Label]] = {}
    for trial in trials:
        classes.setdefault(trial.subject, set()).update([trial.label] if trial.targets is None else [])
    return classes


def has_subject_labels(trials: Iterable[Trial]) -> bool:
    """Return whether every subject has exactly one class, and there are at least two classes."""
    classes = list(classes_by_subject(trials).values())
    return all(len(subject_classes) == 1 for subject_classes in classes) and len(set().union(*classes)) > 1


def subject_strata(subjects: Sequence[str], trials: Iterable[Trial]) -> list[list[str]]:
    """Group subjects by the classes that tell them apart, which are those that at most half of them have.

    With one label per subject, each class is a stratum. If all subjects perform the same movements, or a few
    lack one, there is a single stratum.

    Args:
        subjects: The subjects to group.
        trials: Trials that include those of the subjects.

    Returns:
        The strata in order of first appearance. Each lists its subjects in the given order.
    """
    classes = classes_by_subject(trials)
    subject_counts = Counter(label for subject in subjects for label in classes[subject])
    distinguishing = {label for label, count in subject_counts.items() if 2 * count <= len(subjects)}
    strata: dict[frozenset[Label], list[str]] = {}
    for subject in subjects:
        strata.setdefault(frozenset(classes[subject] & distinguishing), []).append(subject)
    return list(strata.values())


def interleave_strata(subjects: Sequence[str], trials: Iterable[Trial]) -> list[str]:
    """Reorder subjects so that any consecutive part has about the same proportion of each stratum.

    Args:
        subjects: The subjects. If they form one stratum, their order is kept.
        trials: Trials that include those of the subjects.

    Returns:
        The subjects, with those of each stratum at even intervals.
    """
    positions = {
        subject: (rank + 0.5) / len(stratum)
        for stratum in subject_strata(subjects, trials)
        for rank, subject in enumerate(stratum)
    }
    return sorted(subjects, key=positions.__getitem__)


def group_subjects(subjects: Sequence[str], trials: Iterable[Trial], n_groups: int) -> list[list[str]]:
    """Divide subjects into the test sets of a stratified cross-validation.

    Args:
        subjects: The subjects to divide.
        trials: Trials that include those of the subjects.
        n_groups: The number of groups, which is at most the number of subjects.

    Returns:
        The groups. Their sizes differ by at most one, and so do their counts of each stratum. A single
        stratum is cut into consecutive parts.
    """
    strata = subject_strata(subjects, trials)
    if len(strata) == 1 or n_groups == len(subjects):
        return [
            [subject for k, subject in enumerate(subjects) if k * n_groups // len(subjects) == group]
            for group in range(n_groups)
        ]
    by_stratum = [subject for stratum in strata for subject in stratum]
    return [by_stratum[group::n_groups] for group in range(n_groups)]
