"""Paired comparison of runs: averaging over seeds, the choice of baseline, and comparability checks."""

import pytest
from conftest import assert_close
from scipy import stats
from synthetic_runs import make_summary

from emgtorch import EmgtorchError
from emgtorch.data.splits import Split
from emgtorch.data.windowing import Windowing
from emgtorch.runs.comparison import compare, difference_table
from emgtorch.runs.naming import Run
from emgtorch.tasks.base import Score


def make_run(model, accuracies=(0.7, 0.8, 0.9), config=None, location="", **fields):
    return Run(make_summary(accuracies, model=model, **fields), config or {}, location or model)


def test_seeds_are_averaged_per_subject_before_testing():
    runs = [
        make_run("svm", [0.9, 0.8, 0.6], {"seed": 0}),
        make_run("svm", [0.7, 0.9, 0.8], {"seed": 1}),
        make_run("lda", [0.6, 0.8, 0.6], {"seed": 0}),
    ]
    comparison = compare(runs)
    ((first, second, difference, t_test, _),) = comparison.table.rows
    assert (first, second, comparison.seeds) == ("svm", "lda", {"svm": 2, "lda": 1})
    assert comparison.table.header == ["first", "second", "difference (points)", "p, paired t", "p, Wilcoxon"]
    assert_close(comparison.values["svm"], [0.8, 0.85, 0.7])
    assert difference.value == pytest.approx(35 / 3)
    assert t_test.value == pytest.approx(stats.ttest_rel([0.8, 0.85, 0.7], [0.6, 0.8, 0.6]).pvalue)


def test_subjects_are_paired_by_name():
    first = make_run("a")
    reordered = make_run("b", subjects=dict(reversed(first.summary.subjects.items())))
    values = compare([first, reordered]).values
    assert values["a"] == values["b"]


def test_header_names_a_score_that_is_not_a_percentage():
    table = difference_table({"a": [0.5, 0.9], "b": [0.4, 0.6]}, Score("R²", scale=1, style=".3f"))
    assert table.header[2] == "difference in R²"
    assert table.rows[0][2].value == pytest.approx(0.2)


WITHOUT_DIGEST = {"tested": ""}


@pytest.mark.parametrize(
    ("change", "caveat"),
    [
        ({"labels": [2, 1]}, ""),
        ({"labels": [1, 3]}, "different classes"),
        ({"targets": {"force": "N"}}, "different targets"),
        ({"scored": "validation"}, "validation against test"),
        ({"split": Split("holdout")}, "different splits"),
        ({"split": Split("kfold", train_repetitions=2)}, ""),
        ({"split": Split("shuffled")}, "different splits, optimistic split"),
        ({"per_subject": {"tested": "other"}}, "different test recordings"),
        ({"per_subject": {"windows": 30}}, ""),
        # Older runs have no digest of their test trials, so only window counts can be compared.
        ({"per_subject": WITHOUT_DIGEST}, ""),
        ({"per_subject": WITHOUT_DIGEST | {"windows": 30}}, "different test windows"),
        ({"per_subject": WITHOUT_DIGEST | {"windows": 30}, "window": Windowing(200, 50)}, ""),
        ({"per_subject": WITHOUT_DIGEST | {"windows": 30}, "labels": [1, 3]}, "different classes"),
    ],
    ids=str,
)
def test_differences_other_than_the_model_are_flagged(change, caveat):
    runs = [make_run("a"), make_run("b", **change)]
    for ordered in runs, runs[::-1]:
        header, (row,) = compare(ordered).table
        assert dict(zip(header, row, strict=True)).get("not comparable", "") == caveat


@pytest.mark.parametrize("stored_layout", ["user-defined", "the user's own"], ids=["now", "release 0.4"])
def test_pooled_model_is_told_from_per_subject_models(stored_layout):
    def caveats(*runs):
        return compare(runs).table.frame().get("not comparable", {0: ""})[0]

    external = {"per_subject": {"setup": {"layout": stored_layout}}}
    pooled = make_run("own", **external)
    assert caveats(pooled, make_run("lda")) == "a pooled model against per-subject models"
    assert caveats(make_run("lda"), pooled) == "per-subject models against a pooled model"
    assert caveats(pooled, make_run("other", **external)) == ""
    # Across subjects, a built-in model is also trained on the other subjects together.
    across = Split("subject")
    assert caveats(make_run("own", split=across, **external), make_run("lda", split=across)) == ""


@pytest.mark.parametrize("change", [{"data": "other"}, {"task": "targets"}, {"accuracies": [0.5, 0.6]}])
def test_runs_on_different_data_or_subjects_are_rejected(change):
    with pytest.raises(EmgtorchError, match="b and a differ in their data or subjects"):
        compare([make_run("a"), make_run("b", **change)])


def test_pairing_needs_two_subjects():
    assert len(compare([make_run("a", [0.5, 0.6]), make_run("b", [0.7, 0.9])]).table.rows) == 1
    with pytest.raises(EmgtorchError, match="at least 2 subjects"):
        compare([make_run("a", [0.5]), make_run("b", [0.7])])


def make_sweep():
    settings = [("lda", 100), ("lda", 200), ("svm", 100)]
    return [
        make_run(model, config={"window": {"length_ms": length}}, location=f"sweep/{k}")
        for k, (model, length) in enumerate(settings)
    ]


@pytest.mark.parametrize("baseline", ["svm window.length_ms=100", "svm", "model=svm", "sweep/2"])
def test_baseline_is_selected_by_name_or_folder(baseline):
    assert [row[1] for row in compare(make_sweep(), baseline).table.rows] == ["svm window.length_ms=100"] * 2


@pytest.mark.parametrize(("baseline", "last"), [("lda", "lda window.length_ms=200"), ("knn", "svm .*")])
def test_ambiguous_or_unknown_baseline_lists_candidates(baseline, last):
    with pytest.raises(EmgtorchError, match=f"must name one of: lda window.length_ms=100; .*{last}$"):
        compare(make_sweep(), baseline)


def test_latex_has_the_means_the_tests_and_their_caveats():
    long_name = "a_name_that_is_too_long_to_repeat"
    runs = [make_run(long_name, [0.6, 0.7, 0.8]), make_run("b", [0.7, 0.9, 0.8], scored="validation")]
    text = compare(runs).latex()
    assert r"(2) b & $80.0$ (range $70.0$ to $90.0$) & $1$ \\" in text
    margin = stats.t.ppf(0.975, 2) * stats.sem([-10, -20, 0])
    assert rf"(1) & (2) & ${{-}}10.0$ $\pm$ ${margin:.1f}$ & $0.23$ & $0.5$ & $1$ \\" in text
    assert "Note 1. Not comparable: validation against test." in text
    assert "Validation scores are for model selection" in text
