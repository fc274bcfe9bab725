"""Recognising labels that belong to subjects, and stratifying subjects by them."""

from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from emgtorch import Dataset
from emgtorch.data.splits import Split
from emgtorch.data.subject_labels import group_subjects, has_subject_labels, interleave_strata
from emgtorch.data.validation import train_val_split
from emgtorch.evaluation.tuning import hold_out_test_set


def make_trials(classes_by_subject, targets=None):
    return [
        SimpleNamespace(subject=subject, label=label, targets=targets)
        for subject, classes in classes_by_subject.items()
        for label in classes
    ]


def make_sorted_study(size=6):
    """Subjects whose names sort by diagnosis, as A1 to A6, C1 to C6 and M1 to M6."""
    subjects = [f"{label}{k}" for label in "ACM" for k in range(1, size + 1)]
    signals = torch.randn(len(subjects), 1, 300, generator=torch.Generator().manual_seed(0))
    return Dataset.from_arrays(signals, [subject[0] for subject in subjects], 1000.0, subjects)


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        ({"1": "a", "2": "b"}, True),
        ({"1": "aa", "2": "bb", "3": "a"}, True),
        ({"1": "a", "2": "a"}, False),
        ({"1": "ab", "2": "b"}, False),
        ({"1": "a"}, False),
    ],
)
def test_one_label_per_subject_is_recognised(classes, expected):
    assert has_subject_labels(make_trials(classes)) is expected


def test_movements_of_regression_trials_are_not_classes():
    trials = make_trials(dict(zip("1234", "aabb", strict=True)), targets=object())
    assert not has_subject_labels(trials)
    assert group_subjects(list("1234"), trials, 2) == [["1", "2"], ["3", "4"]]


@given(st.lists(st.sampled_from("abcd"), min_size=2, max_size=40), st.integers(2, 10), st.booleans())
def test_groups_differ_by_at_most_one_subject_of_each_class(labels, n_groups, with_rest):
    classes = {str(k): [label, *(["rest"] if with_rest else [])] for k, label in enumerate(labels)}
    groups = group_subjects(list(classes), make_trials(classes), min(n_groups, len(labels)))
    assert sorted(subject for group in groups for subject in group) == sorted(classes)
    assert max(map(len, groups)) - min(map(len, groups)) <= 1
    for label in set(labels):
        counts = [sum(label in classes[subject] for subject in group) for group in groups]
        assert max(counts) - min(counts) <= 1


def test_subjects_with_the_same_movements_keep_their_order_even_if_one_lacks_a_class():
    classes = dict.fromkeys("123456", "abc") | {"2": "ab"}
    trials = make_trials(classes)
    assert group_subjects(list(classes), trials, 3) == [["1", "2"], ["3", "4"], ["5", "6"]]
    assert interleave_strata(list(classes), trials) == list(classes)


def test_every_division_of_subjects_is_stratified():
    data = make_sorted_study()

    def class_counts(trials):
        return sorted(Counter(trial.label for trial in trials).values())

    for fold in range(3):
        train, test = Split("subject", folds=3).pooled(data, fold, 0.2)
        assert (class_counts(train), class_counts(test)) == ([4, 4, 4], [2, 2, 2])
    assert hold_out_test_set(Split("subject"), data).test == ["A5", "A6", "C5", "C6", "M5", "M6"]
    limited = Split("subject", folds=3, train_subjects=6).pooled(data, 0, 0.2)
    assert class_counts(limited.train) == [2, 2, 2]
    assert class_counts(train_val_split(make_sorted_study(8).trials, across_subjects=True).test) == [2, 2, 2]
