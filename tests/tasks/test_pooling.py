"""Metrics pooled over subjects, against scikit-learn and a direct jackknife."""

import numpy as np
import pytest
from conftest import lazy_reference
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_runs import make_subject_result, make_summary

from emgtorch.data.splits import Split
from emgtorch.tasks.classification.pooling import pooled_metrics, pseudo_values, subject_fractions

confusion_matrix = lazy_reference("sklearn.metrics.confusion_matrix")
precision_recall_fscore_support = lazy_reference("sklearn.metrics.precision_recall_fscore_support")

N_CLASSES = 3


def simulate_subjects(seed, labels):
    """Return each subject's true and predicted classes. The class `N_CLASSES` stands for no decision."""
    generator = np.random.default_rng(seed)
    lengths = generator.integers(3, 30, len(labels))
    return [
        (np.full(n, label), generator.integers(0, N_CLASSES + 1, n))
        for label, n in zip(labels, lengths, strict=True)
    ]


def to_fractions(subjects):
    counts = [confusion_matrix(*subject, labels=range(N_CLASSES + 1))[:-1] for subject in subjects]
    return np.stack([subject_fractions(count[:, :-1], count.sum(1)) for count in counts])


def reference_metrics(subjects):
    truth, predicted = (np.concatenate(side) for side in zip(*subjects, strict=True))
    weights = np.concatenate([np.full(len(labels), 1 / len(labels)) for labels, _ in subjects])
    tested = np.unique(truth)
    precision, recall, f1, _ = precision_recall_fscore_support(
        truth, predicted, labels=tested, average="macro", sample_weight=weights, zero_division=0
    )
    specificities = [np.average(predicted[truth != k] != k, weights=weights[truth != k]) for k in tested]
    return {
        "accuracy": np.average(truth == predicted, weights=weights),
        "balanced_accuracy": recall,
        "f1": f1,
        "sensitivity": recall,
        "specificity": np.mean(specificities),
        "precision": precision,
    }


@settings(max_examples=20)
@given(st.integers(0, 1000), st.lists(st.integers(0, N_CLASSES - 1), max_size=8))
def test_pooled_metrics_equal_scikit_learn_with_equal_weight_per_subject(seed, further_labels):
    subjects = simulate_subjects(seed, [0, 2, *further_labels])
    assert pooled_metrics(to_fractions(subjects).sum(0)) == pytest.approx(reference_metrics(subjects))


def test_pseudo_values_have_the_pooled_mean_and_the_jackknife_standard_error():
    subjects = simulate_subjects(0, [0, 0, 0, 0, 0, 1, 1, 1, 2, 2])
    n = len(subjects)
    left_out = [reference_metrics(subjects[:k] + subjects[k + 1 :]) for k in range(n)]
    for name, values in pseudo_values(to_fractions(subjects)).items():
        assert np.mean(values) == pytest.approx(reference_metrics(subjects)[name])
        jackknife_variance = (n - 1) * np.var([scores[name] for scores in left_out])
        assert np.var(values, ddof=1) / n == pytest.approx(jackknife_variance)


def test_one_tested_class_has_no_specificity():
    for labels in [1], [1, 1]:
        assert "specificity" not in pseudo_values(to_fractions(simulate_subjects(0, labels)))


def make_diagnosis_summary(n_controls, n_patients):
    """The results of a model that always says "control", with the subjects' scores that format 5 stored."""
    control = {"class_windows": [20, 0], "confusion": [[20, 0], [0, 0]]}
    patient = {"class_windows": [0, 20], "confusion": [[0, 0], [20, 0]]}
    results = [make_subject_result(1.0, **control)] * n_controls
    results += [make_subject_result(0.0, **patient)] * n_patients
    return make_summary(subjects={str(k): result for k, result in enumerate(results)}, split=Split("subject"))


def test_a_majority_classifier_is_at_chance_in_the_primary_score_of_unbalanced_groups():
    summary = make_diagnosis_summary(8, 2)
    assert (summary.headline, summary.score) == ("balanced_accuracy", pytest.approx(0.5))
    assert summary.estimate("accuracy").mean == pytest.approx(0.8)
    assert make_diagnosis_summary(6, 4).headline == "accuracy"


def test_pooled_scores_of_few_subjects_have_an_interval_and_no_median():
    summary = make_diagnosis_summary(2, 2)
    assert summary.estimate("accuracy").is_range
    assert not summary.estimate("f1").is_range
    assert summary.to_json()["medians"]["f1"] is None
