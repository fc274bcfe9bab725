"""Choosing settings on validation data, splits of people, and comparing the results."""

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import TINY

import emgtorch
from emgtorch import Dataset, Decoder, EmgtorchError
from emgtorch.data.splits import Split
from emgtorch.evaluation.tuning import for_validation, with_fixed_test
from emgtorch.networks import fitting


def noise(seed=0, subjects=6, repetitions=6, sessions=1):
    places = [
        (s, d, r, c)
        for s in range(subjects)
        for d in range(sessions)
        for r in range(repetitions)
        for c in range(2)
    ]
    generator = np.random.default_rng(seed)
    signals = generator.normal(size=(len(places), 4, 200)) * generator.lognormal(0, 0.3, (len(places), 4, 1))
    subject, session, repetition, label = (np.transpose(places) + 1).tolist()
    return Dataset.from_arrays(list(signals), label, 200.0, subject, session, repetition)


@pytest.mark.parametrize(
    "split",
    [
        Split("kfold"),
        Split("kfold", validation=[1]),
        Split("holdout", test=[2], validation=[3]),
        Split("session"),
        Split("later"),
        Split("subject"),
        Split("subject", test=[1], validation=[2, 3]),
    ],
    ids=str,
)
def test_tuning_is_given_no_test_trial(split):
    data = noise(sessions=3, repetitions=3)
    fixed = with_fixed_test(split, data)
    tested = {t.digest for s in fixed.tested_subjects(data) for fold in fixed.of(data, s) for t in fold.test}
    training, inner = for_validation(split, data, 0.2)
    assert tested and not tested & {trial.digest for trial in training}
    assert all(
        fold.train and fold.test for s in inner.tested_subjects(training) for fold in inner.of(training, s)
    )


@pytest.mark.long
def test_on_noise_the_tested_best_stays_at_chance_where_the_best_test_score_does_not():
    settings = [
        Decoder([name], head, calibrate=False)
        for name in ("rms", "wl", "zc", "mpk", "skew")
        for head in ("lda", "knn")
    ]
    reported, luckiest = [], []
    for seed in range(12):
        data = noise(seed, subjects=1)
        scores = [
            [emgtorch.evaluate(own, data, tune=tune, progress=False).accuracy for tune in (True, "test")]
            for own in settings
        ]
        validation, test = np.transpose(scores)
        reported.append(test[validation.argmax()])
        luckiest.append(test.max())
    assert abs(np.mean(reported) - 0.5) < 0.08 < np.mean(luckiest) - 0.55


def test_folds_of_people_and_less_training_data():
    data = noise()

    def trained(split, subject):
        return sorted({trial.subject for trial in split.of(data, subject)[0].train})

    assert [trained(Split("subject", folds=3), own) for own in "13"] == [list("3456"), list("1256")]
    assert trained(Split("subject"), "1") == list("23456")
    assert trained(Split("subject", test=[1, 6], train_subjects=2), "6") == list("23")
    assert {t.repetition for t in Split("holdout", train_repetitions=2).of(data, "1")[0].train} == {1, 2}
    with pytest.raises(EmgtorchError, match="only 4 are left"):
        Split("holdout", train_repetitions=5).of(data, "1")


def test_a_network_stops_early_on_people_that_it_never_trains_on(monkeypatch):
    seen, train = [], fitting.train

    def watched(network, examples, held, epochs, context):
        seen.append((len(examples), held and len(held)))
        return train(network, examples, held, epochs, context)

    monkeypatch.setattr(fitting, "train", watched)
    split = {"name": "subject", "test": [5, 6], "validation": [1]}
    result = emgtorch.evaluate(Decoder(["rms"], {"mlp": {"epochs": 1}}), noise(repetitions=2), split)
    one_person = 4 * 9
    assert seen[:2] == [(3 * one_person, one_person), (3 * one_person, None)]
    (fold,) = result.summary.subjects["5"].folds
    assert [{t.subject for t in side} for side in (fold.train, fold.validation)] == [set("234"), {"1"}]
    assert list(result.scores.index) == ["5", "6"]


def test_a_tuned_sweep_tests_its_best_once_and_compare_averages_its_seeds(command, tmp_path):
    sweep = "train", "-m", *TINY, "model=htd_lda", "model.head=lda,qda", "seed=0,1", "wandb.mode=disabled"
    said = command(*sweep, "tune=true", "hydra.sweep.dir=tuned").out
    settings = pd.read_csv("tuned/settings.csv")
    assert (settings["seeds"].tolist(), set(settings["ranked on"])) == ([2, 2], {"validation"})
    assert settings["accuracy (%)"].is_monotonic_decreasing
    assert settings["test accuracy (%)"].notna().tolist() == [True, False]
    assert "Report this figure" in said and len(pd.read_csv("tuned/ranking.csv")) == 4
    validated, tested = (
        set(pd.read_csv(f"tuned/{job}/predictions.csv")["repetition"]) for job in ("0", "best/0")
    )
    assert (validated, tested) == ({1, 2, 3}, {4})
    assert (tmp_path / "tuned/figures/against_model_head.png").exists()

    command("compare", "tuned", "--baseline", "model.head=lda", "-o", "pairs.csv")
    assert pd.read_csv("pairs.csv")[["first", "second"]].to_numpy().tolist() == [
        ["model.head=qda", "model.head=lda"]
    ]
    assert "ranking used the test" in command(*sweep[:-3], "window.length_ms=100,200", sweep[-1]).out


def test_the_outputs_of_an_own_trainer_get_the_same_scores(tmp_path):
    data = emgtorch.load_dataset(
        "simulated", subjects=[1, 2], classes=3, channels=3, repetitions=3, hold_ms=1200, fs=500
    )
    ours = emgtorch.evaluate(Decoder(["rms"], name="lda"), data, "holdout")
    module = emgtorch.DataModule(data, "holdout")
    windows = module.test_set
    with torch.no_grad():
        outputs = [ours.models[own].as_module()(windows.x[windows.subjects == own]) for own in data.subjects]
    theirs = module.evaluate(outputs, "mine")
    pd.testing.assert_frame_equal(theirs.scores, ours.scores)
    columns = ["subject", "repetition", "time_s", "label", "predicted"]
    pd.testing.assert_frame_equal(theirs.predictions[columns], ours.predictions[columns])
    assert list(theirs.compare(ours, baseline=ours).iloc[0][:3]) == ["mine", "lda", 0]
    assert "not comparable" not in theirs.compare(ours)
    theirs.save(tmp_path)
    assert "trained themselves" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(EmgtorchError, match="a row for each test window"):
        module.evaluate(outputs[0])


def test_own_estimates_over_several_folds(forces):
    modules = [emgtorch.DataModule(forces, {"name": "kfold", "folds": 2}, fold=k) for k in (0, 1)]
    result = modules[0].evaluate(modules[0].test_set.y, others=[(modules[1], modules[1].test_set.y)])
    assert result.r2 == pytest.approx(1) and "Methods" in result.report.html()


def test_the_report_gives_each_class_and_the_chosen_channels(tiny):
    from sklearn.metrics import precision_recall_fscore_support

    result = emgtorch.evaluate(Decoder.preset("select_channels"), tiny, "holdout")
    expected = precision_recall_fscore_support(result.predictions["label"], result.predictions["predicted"])
    table = result.report.tables["by_class"].frame()
    np.testing.assert_allclose(table.iloc[:, 1:4].to_numpy(float).T / 100, expected[:3])
    assert any("it chose the channels ch" in finding for finding in result.report.findings)
    assert "feature_space" in result.figures
