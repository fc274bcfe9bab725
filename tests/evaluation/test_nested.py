"""With `tune="nested"`, each outer fold chooses a model from its own training data, and tests only that."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from synthetic_runs import make_noise_dataset

import emgtorch
from emgtorch import Dataset, Decoder, EmgtorchError, Regressor
from emgtorch.data.splits import Split
from emgtorch.evaluation import cross_validation
from emgtorch.evaluation.tuning import make_inner_split
from emgtorch.report.methods import write_methods_paragraph
from emgtorch.runs.choices import best_candidate
from emgtorch.runs.summary import read_summary


def decoders(*features, **options):
    return [Decoder([feature], calibrate=False, **options) for feature in features]


def nested(models, data, split=None, **options):
    return emgtorch.evaluate(models, data, split, tune="nested", progress=False, **options)


def inner_scores(result):
    return result.choices.filter(like="inner ")


@pytest.fixture
def fits(monkeypatch):
    """Record the model's name and the training trials of every fit."""
    calls = []
    fitted_copy = cross_validation.fitted_copy

    def record(model, data, *arguments):
        calls.append((model.config.title, list(data)))
        return fitted_copy(model, data, *arguments)

    monkeypatch.setattr(cross_validation, "fitted_copy", record)
    return calls


@pytest.mark.parametrize(
    ("split", "unit", "sizes"),
    [
        ("subject", "subject", {"subjects": 4, "repetitions": 1}),
        ("kfold", "repetition", {"subjects": 1, "repetitions": 4}),
    ],
    ids=["subject", "kfold"],
)
def test_choices_and_predictions_equal_a_loop_over_fit_and_predict(split, unit, sizes):
    data = make_noise_dataset(seed=2, **sizes)
    settings = [{"features": ["rms"]}, {"features": ["zc"], "window_ms": 300}, {"features": ["wl"]}]
    result = nested([Decoder(**setting, calibrate=False) for setting in settings], data, split)

    def hits(setting, trials, held_out):
        train = [trial for trial in trials if getattr(trial, unit) != held_out]
        model = Decoder(**setting, calibrate=False).fit(Dataset("", train))
        test = [trial for trial in trials if getattr(trial, unit) == held_out]
        return np.concatenate([model.predict(trial.signal).labels == trial.label for trial in test])

    units = sorted({getattr(trial, unit) for trial in data})
    expected_inner = []
    outer_hits = []
    for tested in units:
        training = [trial for trial in data if getattr(trial, unit) != tested]
        others = [other for other in units if other != tested]
        scores = [np.mean([hits(setting, training, other) for other in others]) for setting in settings]
        expected_inner.append(scores)
        outer_hits.append(hits(settings[np.argmax(np.round(scores, 9))], data, tested))
    np.testing.assert_allclose(inner_scores(result), expected_inner, atol=1e-6)
    predictions = result.predictions
    assert (predictions["label"] == predictions["predicted"]).tolist() == np.concatenate(outer_hits).tolist()
    assert result.choices["chosen"].nunique() > 1


@pytest.mark.parametrize(
    ("split", "sizes", "unit", "corrupted", "row"),
    [
        ("subject", {"subjects": 4, "repetitions": 2}, "subject", "2", ("2", 1)),
        ("kfold", {"subjects": 1, "repetitions": 4}, "repetition", 3, ("1", 3)),
        ("session", {"subjects": 1, "repetitions": 2, "sessions": 3}, "session", "2", ("1", 2)),
    ],
    ids=["subject", "kfold", "session"],
)
def test_corrupting_a_folds_test_data_changes_only_the_other_folds(split, sizes, unit, corrupted, row):
    data = make_noise_dataset(**sizes)
    generator = torch.Generator().manual_seed(1)

    def corrupt(trial):
        signal = 50 * torch.randn(trial.main.signal.shape, generator=generator).cumsum(1)
        return replace(trial, signals={"emg": replace(trial.main, signal=signal)}, label=3 - trial.label)

    damaged = replace(data, trials=[corrupt(t) if getattr(t, unit) == corrupted else t for t in data])
    models = [*decoders("rms", "zc"), *decoders("wl", gain_jitter=0.3)]
    before, after = (nested(models, dataset, split) for dataset in (data, damaged))
    assert before.choices.loc[row].tolist() == after.choices.loc[row].tolist()
    has_changed = (inner_scores(before) != inner_scores(after)).any(axis=1)
    assert has_changed.drop(row).all()


@pytest.mark.slow
def test_stays_at_chance_on_noise_unlike_choosing_by_test_score():
    models = decoders("rms", "wl", "zc", "ssc", "mpk", "skew", "kurt", "mnf")
    reported = []
    best_on_test = []
    for seed in range(5):
        data = make_noise_dataset(seed, subjects=4, repetitions=2)
        reported.append(nested(models, data, "subject").accuracy)
        plain = [emgtorch.evaluate(model, data, "subject", progress=False).scores for model in models]
        best_on_test.append(np.max([scores["accuracy"] for scores in plain], axis=0).mean())
    assert abs(np.mean(reported) - 0.5) < 0.06
    assert np.mean(best_on_test) > 0.62


@pytest.mark.slow
def test_only_the_choice_is_refitted_and_the_inner_folds_are_bounded(fits):
    result = nested(decoders("rms", "zc"), make_noise_dataset(subjects=7, repetitions=1), "subject")
    sizes = [len({trial.subject for trial in trials}) for _, trials in fits]
    assert [name for (name, _), size in zip(fits, sizes, strict=True) if size == 6] == [
        *result.choices["chosen"]
    ]
    assert len(fits) == 7 * (2 * 5 + 1) + 1
    assert fits[-1][0] == inner_scores(result).mean().idxmax().removeprefix("inner ")


@pytest.mark.parametrize(
    ("split", "sizes", "held_out", "n_inner_folds", "n_choices"),
    [
        (Split("holdout"), {"repetitions": 6}, "repetitions", 4, 1),
        (Split("holdout", train_repetitions=2), {"repetitions": 6}, "repetitions", 2, 1),
        (Split("kfold", validation=[1]), {"repetitions": 3}, "repetitions", 1, 2),
        (Split("later"), {"sessions": 2, "repetitions": 3}, "repetitions", 3, 1),
        (Split("session", test=[1]), {"sessions": 8}, "sessions", 5, 1),
        (Split("subject", folds=2), {"subjects": 4}, "subjects", 2, 4),
        (Split("subject", test=[1], validation=[2]), {"subjects": 3}, "subjects", 1, 1),
        (Split("subject"), {"subjects": 2, "repetitions": 2}, "repetitions", 2, 2),
    ],
    ids=str,
)
def test_each_split_has_its_inner_split_and_the_plain_test_set(
    split, sizes, held_out, n_inner_folds, n_choices
):
    data = make_noise_dataset(**{"subjects": 1, "repetitions": 1} | sizes)
    (model,) = decoders("rms")
    result = nested([model, model], data, split)
    assert [(c.held_out, c.inner_folds) for c in result.summary.choices] == [
        (held_out, n_inner_folds)
    ] * n_choices
    assert set(result.choices["chosen"]) == {"rms into lda (1)"}
    plain = emgtorch.evaluate(model, data, split, progress=False)
    pd.testing.assert_frame_equal(result.predictions, plain.predictions)


def test_modules_that_print_alike_do_not_share_cached_features():
    class Channel(torch.nn.Module):
        def __init__(self, index):
            super().__init__()
            self.index = index

        def forward(self, x):
            return x[..., [self.index] * 4, :].std(-1)

    data = make_noise_dataset(subjects=1, repetitions=4)
    forward, backward = (
        nested(decoders(*map(Channel, order)), data, "holdout") for order in ([0, 1], [1, 0])
    )
    assert inner_scores(forward).iloc[0].tolist() == inner_scores(backward).iloc[0].tolist()[::-1]


def test_repetitions_that_are_never_tested_can_validate():
    data = make_noise_dataset(subjects=3, repetitions=3)
    trials = [trial for trial in data if trial.subject == "3" or trial.repetition < 3]
    protocol = replace(data.protocol, set_aside=True, untested=[2], trained_on=["1", "2"])
    data = replace(data, trials=trials, protocol=protocol)
    assert set(nested(decoders("rms", "zc"), data, "subject").predictions["repetition"]) == {3}
    validated = emgtorch.evaluate(*decoders("rms"), data, "subject", tune=True).predictions
    assert (set(validated["subject"]), set(validated["repetition"])) == ({"1", "2"}, {2})


def test_a_head_without_options_can_be_a_candidate():
    models = [*decoders("rms"), *decoders("rms", head="mmld")]
    result = nested(models, make_noise_dataset(subjects=1, repetitions=3), "holdout")
    assert list(inner_scores(result)) == ["inner rms into lda", "inner rms into mmld"]


def test_ties_go_to_the_first_even_with_rounding_error():
    assert best_candidate({"a": 0.1, "b": 0.3, "c": 0.1 + 0.2}) == "b"


def test_regression_on_blocks_chooses_the_informative_feature():
    generator = torch.Generator().manual_seed(0)
    force = 1.2 + torch.sin(torch.arange(6000) / 60)[None]
    data = Dataset.from_arrays([force * torch.randn(2, 6000, generator=generator)], fs=200.0, targets=[force])
    models = [Regressor(["zc"], "ridge", window_ms=300), Regressor(["rms"], "ridge", window_ms=200)]
    result = nested(models, data, {"name": "blocks", "folds": 2})
    assert result.choices[["chosen", "metric"]].to_numpy().tolist() == [["rms into ridge", "r2"]] * 2
    assert "into 200 ms windows" in write_methods_paragraph(result.summary, "")


@pytest.mark.slow
def test_gestures_are_chosen_without_the_test_background():
    data = emgtorch.load_dataset(
        "simulated_gestures", subjects=[1], gestures=2, repetitions=5, background_s=30
    )
    models = [emgtorch.Detector.preset(name) for name in ("gestures", "gestures_dtw")]
    inner, _ = make_inner_split(Split("holdout"), data, data.trials)
    inner_s = sum(recording.duration for side in inner.background for recording in side)
    assert inner_s == pytest.approx(sum(recording.duration for recording in data.background.training))
    assert "delay_ms" in nested(models, data, "holdout").scores
    mixed = [models[0], emgtorch.Detector.preset("gestures", window_ms=300)]
    assert "delay_ms" not in nested(mixed, data, {"name": "kfold", "folds": 3}).scores


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (decoders("rms"), {}, "a list of two or more"),
        (decoders("rms")[0], {}, "a list of two or more"),
        (decoders("rms", "zc"), {"tune": True}, 'add tune="nested"'),
        ([*decoders("rms"), "lda"], {}, "evaluate takes a Decoder"),
        ([*decoders("rms"), Regressor(["rms"])], {}, "fit a Decoder"),
        ([*decoders("rms"), *decoders("zc", step_ms=50)], {}, "one step_ms, not 100 and 50"),
        (decoders("rms", "zc"), {"split": "shuffled"}, "split=shuffled has none"),
        # The second subject has too few repetitions, and the first must not be fitted before that is seen.
        (decoders("rms", "zc"), {}, "training data for subject 2 again, and there: .* has one repetition"),
        ([Decoder.preset("adaptive"), *decoders("zc")], {"adapt": "stream"}, "zc into lda: .* cannot adapt"),
        (decoders("rms", "zc"), {"adapt": "labelled"}, "subject 1 again, and there: .* for calibration"),
    ],
)
def test_what_cannot_work_is_refused_before_any_fit(fits, models, options, message):
    data = make_noise_dataset(subjects=2, repetitions=3)
    data = replace(data, trials=[trial for trial in data if (trial.subject, trial.repetition) != ("2", 3)])
    with pytest.raises(EmgtorchError, match=message):
        emgtorch.evaluate(models, data, **{"tune": "nested"} | options)
    assert not fits


@pytest.mark.slow
def test_a_network_that_has_seen_validation_or_test_data_is_refused(fits):
    data = make_noise_dataset(subjects=3, repetitions=2)
    head = {"mlp": {"epochs": 1}}
    split = {"name": "subject", "test": [3]}

    def candidates(pretraining):
        pretrained = Decoder(["rms"], head, calibrate=False).fit(pretraining)
        return [*decoders("rms"), *decoders("rms", head=head, start_from=pretrained)]

    with pytest.raises(EmgtorchError, match=r"^the network in start_from was trained on"):
        nested(candidates(data.select(subjects=3)), data, split)
    with pytest.raises(EmgtorchError, match="again, and there: the network in start_from was trained on"):
        nested(candidates(data.select(subjects=1)), data, split)
    assert not fits
    assert len(nested(candidates(make_noise_dataset(seed=1, subjects=1)), data, split).choices) == 1


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.slow
def test_a_nested_run_is_saved_resumed_reported_and_compared(fits, tmp_path):
    data = make_noise_dataset(seed=2, subjects=4, repetitions=1)
    models = [*decoders("rms"), *decoders("zc", window_ms=300), *decoders("wl")]
    result = nested(models, data, "subject")
    result.save(tmp_path)
    assert read_summary(tmp_path).choices == result.summary.choices
    assert pd.read_csv(tmp_path / "tables/choices.csv")["chosen"].tolist() == [*result.choices["chosen"]]
    for subject, chosen in result.choices["chosen"].droplevel("fold").items():
        assert emgtorch.load(tmp_path / "models" / subject).config.title == chosen

    methods = write_methods_paragraph(result.summary, "")
    assert "among 3 candidates: rms into lda, zc into lda and wl into lda." in methods
    assert "on held-out subjects of that fold's training data, in 3 inner folds" in methods
    assert "200 or 300 ms windows" in methods
    assert f"for {result.choices['chosen'].value_counts().max()} of 4 subjects" in methods

    fits.clear()
    resumed = nested(models, data, "subject", folder=tmp_path)
    pd.testing.assert_frame_equal(resumed.choices, result.choices)
    assert len(fits) == 1  # Only the model of everyone.
    with pytest.raises(EmgtorchError, match="holds a run with another candidates"):
        nested(models[::-1], data, "subject", folder=tmp_path)

    plain = emgtorch.evaluate(models[0], data, "subject", progress=False)
    (pair,) = result.compare(plain).to_numpy()
    assert list(pair[:2]) == ["nested choice of 3 candidates", "rms into lda"]
    assert pair[2] == pytest.approx(100 * (result.accuracy - plain.accuracy))
    assert "not comparable" not in result.compare(plain)
    with pytest.raises(AttributeError, match="no choices"):
        _ = plain.choices
