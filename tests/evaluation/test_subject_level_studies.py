"""Studies with one label per subject, from the default split to the report."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import lazy_reference
from scipy import stats

import emgtorch
from emgtorch import Dataset, Decoder, EmgtorchError, EmgtorchWarning
from emgtorch.data import splits
from emgtorch.evaluation import cross_validation
from emgtorch.plotting.comparison_figures import plot_comparison
from emgtorch.runs.comparison import compare
from emgtorch.runs.naming import Run

auc = lazy_reference("sklearn.metrics.auc")
balanced_accuracy_score = lazy_reference("sklearn.metrics.balanced_accuracy_score")
precision_recall_fscore_support = lazy_reference("sklearn.metrics.precision_recall_fscore_support")
roc_auc_score = lazy_reference("sklearn.metrics.roc_auc_score")

GAINS = {"als": 4.0, "control": 2.0, "myopathy": 1.0}
MODEL = Decoder([{"rms": {"log": True}}], calibrate=False)


def make_study(sizes=(5, 5, 5), trials=2):
    """Simulate subjects whose names sort by diagnosis, and whose amplitudes overlap between the groups."""
    generator = np.random.default_rng(1)
    rows = []
    for (label, gain), size in zip(GAINS.items(), sizes, strict=False):
        for k in range(size):
            subject_gain = gain * generator.lognormal(0, 0.3)
            for _ in range(trials):
                rows.append((subject_gain * generator.normal(size=(1, 200)), label, f"{label[0]}{k}"))
    signals, labels, subjects = map(list, zip(*rows, strict=True))
    return Dataset.from_arrays(signals, labels, 200.0, subjects)


def evaluate(data, split=None, model=MODEL, **options):
    return emgtorch.evaluate(model, data, split, progress=False, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def result(folder):
    return evaluate(make_study(), folder=folder)


def test_default_split_is_five_stratified_folds_of_subjects(result):
    assert (result.summary.split.name, result.summary.split.folds) == ("subject", 5)
    assert list(result.scores.index) == make_study().subjects
    for subject, scores in result.summary.subjects.items():
        trained_on = {trial.subject for trial in scores.folds[0].train}
        assert subject not in trained_on
        assert sorted(name[0] for name in trained_on) == sorted("acm" * 4)
    assert result.warnings == []


def test_each_fold_is_fitted_once(monkeypatch):
    sizes = []
    fitted_copy = cross_validation.fitted_copy

    def recording_fit(model, data, *arguments):
        sizes.append(len(data.subjects))
        return fitted_copy(model, data, *arguments)

    monkeypatch.setattr(cross_validation, "fitted_copy", recording_fit)
    evaluate(make_study((2, 2, 2)), {"name": "subject", "folds": 2})
    assert sizes == [3, 3, 6]


def test_excluding_a_shared_class_leaves_a_study_of_subjects(tmp_path):
    for k, diagnosis in enumerate(["als", "als", "control", "control"]):
        for label in "rest", diagnosis:
            np.save(tmp_path / f"{k}_{label}.npy", np.random.default_rng([k, len(label)]).normal(size=300))
    options = {"root": tmp_path, "pattern": "{subject}_{label}.npy", "fs": 1000.0}
    assert emgtorch.load_dataset("folder", **options).protocol.split == "kfold"
    assert emgtorch.load_dataset("folder", exclude=["rest"], **options).protocol.split == "subject"


def test_metrics_are_pooled_over_subjects(result, folder):
    windows = result.predictions
    precision, recall, f1, _ = precision_recall_fscore_support(
        windows.label, windows.predicted, average="macro"
    )
    specificity = np.mean([(windows.predicted[windows.label != c] != c).mean() for c in GAINS])
    expected = {"balanced_accuracy": recall, "f1": f1, "specificity": specificity, "precision": precision}
    stored = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    assert 0.5 < f1 < 1
    assert result.overall_scores.value[list(expected)].to_dict() == pytest.approx(expected)
    assert {name: stored[name] for name in expected} == pytest.approx(expected)
    assert result.scores[list(expected)].isna().all(axis=None)


def test_intervals_treat_the_subject_as_the_unit(result):
    accuracies = result.scores.accuracy
    low, _ = stats.t.interval(0.95, 14, accuracies.mean(), accuracies.sem())
    assert result.overall_scores.low["accuracy"] == pytest.approx(low)
    subjects = result.aggregate("subject")
    n_correct = int((subjects.label == subjects.predicted).sum())
    expected = [n_correct / 15, *stats.binomtest(n_correct, 15).proportion_ci()]
    assert result.overall_scores.loc["subject_accuracy"].tolist() == pytest.approx(expected)


def test_report_has_the_true_chance_level_every_level_and_roc_curves(result, folder):
    report = result.report
    subjects = result.aggregate("subject")
    assert "The chance level for 3 classes is 33.3%" in " ".join(report.findings)
    assert f"{(subjects.label == subjects.predicted).sum()} of 15 were classified" in report.findings[1]
    assert "not a diagnostic tool" in report.flags[0]
    assert "stratified by class" in report.html()
    levels = pd.read_csv(folder / "tables/by_level.csv").set_index("decision per")
    assert levels.decisions.to_dict() == {"window": 270, "trial": 30, "subject": 15}
    assert pd.read_csv(folder / "tables/subjects.csv").predicted[:-1].tolist() == subjects.predicted.tolist()
    by_class = pd.read_csv(folder / "tables/subjects_by_class.csv").set_index("class")
    curves = result.figures["roc"].axes[2].get_lines()[1:]
    for label, curve in zip(GAINS, curves, strict=True):
        has_label = subjects.label == label
        area = roc_auc_score(has_label, subjects[f"p_{label}"])
        assert by_class.AUC[label] == pytest.approx(area) == auc(*curve.get_data())
        assert by_class["sensitivity (%)"][label] == 100 * (subjects.predicted[has_label] == label).mean()
        assert by_class["specificity (%)"][label] == 100 * (subjects.predicted[~has_label] != label).mean()
    pd.testing.assert_frame_equal(pd.read_csv(folder / "predictions_by_subject.csv"), subjects)


def test_one_held_out_subject_has_the_chance_level_of_all_classes(blank_figures):
    result = evaluate(make_study(), {"test": ["c1"]})
    assert "The chance level for 3 classes is 33.3%." in result.report.findings
    assert "specificity" not in result.overall_scores.index
    assert "roc" not in result.figures


@pytest.mark.parametrize("split", ["kfold", "holdout", "session", "later", "blocks", "shuffled"])
def test_a_split_within_subjects_is_refused_with_advice(split):
    with pytest.raises(EmgtorchError, match="only the class 'als'; use split=subject"):
        evaluate(make_study(trials=1), split)


def test_adaptation_and_a_class_of_one_subject_are_refused():
    with pytest.raises(EmgtorchError, match="adapt=labelled needs several classes from each test subject"):
        evaluate(make_study(), adapt="labelled")
    with pytest.raises(EmgtorchError, match="only subject m0 has the class 'myopathy'"):
        evaluate(make_study((3, 3, 1)))


def test_a_run_with_unstratified_folds_is_not_resumed(tmp_path, monkeypatch, blank_figures):
    data = make_study((3, 3))
    split = {"name": "subject", "folds": 3}
    with monkeypatch.context() as patch:
        patch.setattr(splits, "group_subjects", lambda names, *_: [names[:2], names[2:4], names[4:]])
        evaluate(data, split, folder=tmp_path)
    with pytest.raises(EmgtorchError, match="not stratified by class"):
        evaluate(data, split, folder=tmp_path)


def test_a_resumed_run_equals_the_first(result, folder, blank_figures):
    pd.testing.assert_frame_equal(evaluate(make_study(), folder=folder).overall_scores, result.overall_scores)


def test_unbalanced_groups_are_compared_by_pooled_balanced_accuracy():
    data = make_study((7, 3))
    first, second = (evaluate(data, model=model) for model in (MODEL, Decoder(["zc"], calibrate=False)))
    balanced = [
        balanced_accuracy_score(r.predictions.label, r.predictions.predicted) for r in (first, second)
    ]
    assert first.compare(second)["difference (points)"][0] == pytest.approx(100 * (balanced[0] - balanced[1]))
    comparison = compare([Run(r.summary, {}, name) for name, r in {"rms": first, "zc": second}.items()])
    assert [mean.mean for mean in comparison.means.values()] == pytest.approx(balanced)
    assert first.compare(second)[["p, paired t", "p, Wilcoxon"]].isna().iloc[0].tolist() == [False, True]
    assert "jackknife" in comparison.notices[0]
    assert "individual subject" not in [
        line.get_label() for line in plot_comparison(comparison).axes[0].lines
    ]


def test_nested_choice_is_by_the_pooled_inner_score():
    candidates = [Decoder(["zc"], calibrate=False), MODEL]
    result = evaluate(
        make_study((9, 3), trials=1), {"name": "subject", "folds": 3}, candidates, tune="nested"
    )
    assert set(result.choices.metric) == {"balanced_accuracy"}
    # Averaged over subjects, a model that only favours the larger group would score 0.75.
    assert result.choices.iloc[:, 2].max() < 0.65


def test_data_module_splits_by_subject_and_warns_otherwise():
    data = make_study()
    with warnings.catch_warnings():
        warnings.simplefilter("error", EmgtorchWarning)
        module = emgtorch.DataModule(data)
    assert sorted(set(module.test_set.subjects.tolist())) == ["a0", "c0", "m0"]
    result = module.evaluate(torch.eye(3)[module.test_set.truth])
    assert result.overall_scores.value[["specificity", "subject_accuracy"]].tolist() == [1, 1]
    with pytest.warns(EmgtorchWarning, match="can score by recognising the person"):
        emgtorch.DataModule(data, "kfold")


@pytest.mark.slow
def test_recommended_classifies_most_subjects_of_the_needle_set(real_data_dir):
    data = emgtorch.load_dataset("needle", root=real_data_dir / "needle")
    subjects = evaluate(data, model=Decoder.preset("recommended")).aggregate("subject")
    assert len(subjects) == 22
    assert (subjects.label == subjects.predicted).sum() >= 17
