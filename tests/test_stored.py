"""Tests that models, runs and recordings stored by earlier releases still load and give the same results.

The files in tests/stored/ hold simulated data. Never regenerate them, as they stand for users' files.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import assert_close
from own_methods import Mixer, Penalised

import emgtorch
from emgtorch.features.user import USER_FEATURES, ModuleClassFeature
from emgtorch.heads.registry import USER_HEADS
from emgtorch.live.fitts.result import METRICS, FittsResult
from emgtorch.runs.choices import read_candidate_scores
from emgtorch.runs.summary import read_summary

FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_4 = (
    Path(__file__).parent / "stored" / f"format_{version}" for version in (1, 2, 3, 4)
)
DETECTORS = FORMAT_3 / "detectors"


@pytest.mark.slow
def test_format_1_model_predicts_without_lightning_or_hydra():
    code = f"""
import json, sys, numpy, emgtorch
decoder = emgtorch.load({str(FORMAT_1 / "model")!r})
print(json.dumps(decoder.predict(numpy.load({str(FORMAT_1 / "signal.npy")!r})).probabilities.tolist()))
assert not {{"lightning", "hydra"}} & set(sys.modules)
"""
    probabilities = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    assert_close(probabilities, np.load(FORMAT_1 / "probabilities.npy"), 1e-3)


@pytest.mark.parametrize("name", sorted(np.load(FORMAT_2 / "outputs.npz")))
def test_format_2_model_reproduces_its_outputs(name):
    model = emgtorch.load(FORMAT_2 / "models" / name)
    options = {"adapt": True} if name == "adaptive" else {}
    outputs = model.predict(np.load(FORMAT_2 / "signal.npy"), **options)
    expected = np.load(FORMAT_2 / "outputs.npz")[name]
    assert np.isfinite(expected).all()
    assert_close(
        outputs.values if isinstance(model, emgtorch.Regressor) else outputs.probabilities, expected, 2e-3
    )


@pytest.mark.parametrize("name", sorted(np.load(FORMAT_3 / "outputs.npz")))
def test_format_3_model_reproduces_its_outputs(name):
    decisions = emgtorch.load(FORMAT_3 / "models" / name).predict(
        np.load(FORMAT_2 / "signal.npy"), reject_unknown=True
    )
    expected = np.load(FORMAT_3 / "outputs.npz")[name]
    assert np.isfinite(expected).all()
    assert_close(decisions.probabilities, expected, 2e-3)


@pytest.mark.parametrize(
    ("format_folder", "name"),
    [(FORMAT_3 / "garch", "argarch_lda"), (FORMAT_3 / "garch", "end_to_end"), (FORMAT_4, "argarch_lda")],
    ids=["format_3", "format_3_end_to_end", "format_4"],
)
def test_garch_model_keeps_its_starting_points_when_saved_again(format_folder, name, tmp_path):
    emgtorch.load(format_folder / "models" / name).save(tmp_path / "model")
    decisions = emgtorch.load(tmp_path / "model").predict(np.load(FORMAT_2 / "signal.npy"))
    assert_close(decisions.probabilities, np.load(format_folder / "outputs.npz")[name], 2e-3)


@pytest.mark.parametrize(("version", "name"), [(5, "rest"), (6, "tcn")])
def test_later_format_model_reproduces_its_outputs_and_adapts(version, name):
    folder = FORMAT_1.with_name(f"format_{version}")
    signal = np.load(FORMAT_2 / "signal.npy")
    model = emgtorch.load(folder / "models" / name)
    expected = np.load(folder / "outputs.npz")
    assert_close(model.predict(signal).probabilities, expected["probabilities"], 2e-3)
    assert_close(model.predict(signal).speed, expected["speed"], 2e-3)
    assert model.adapt([signal], model.labels[:1]).adaptation.changed


def test_format_8_model_keeps_its_learnt_and_its_frozen_features(monkeypatch):
    monkeypatch.setitem(USER_FEATURES, "Mixer", ModuleClassFeature(Mixer, "Mixer", is_named=True))
    monkeypatch.setitem(USER_HEADS, "Penalised", Penalised)
    folder = FORMAT_1.with_name("format_8")
    model = emgtorch.load(folder / "models/own_method")
    expected = np.load(folder / "outputs.npz")["probabilities"]
    assert np.isfinite(expected).all()
    assert_close(model.predict(np.load(FORMAT_2 / "signal.npy")).probabilities, expected, 2e-3)
    assert [weight.requires_grad for weight in model.feature_set().parameters()] == [True, False]
    assert model.config.training.batch_info


def test_format_8_model_still_measures_a_rectified_mvc_at_its_highest_sample():
    signal = np.load(FORMAT_2 / "signal.npy")  # It is also the model's MVC recording.
    model = emgtorch.load(FORMAT_1.with_name("format_8") / "models/rectify_mvc")
    probabilities = model.predict(signal).probabilities
    assert_close(probabilities[1], [0.0198, 0.9228, 0.0574], 2e-3)
    assert_close(model.with_mvc(3 * signal).predict(3 * signal).probabilities, probabilities, 2e-3)


def test_format_9_model_keeps_its_mvc_window_and_asks_for_the_persons_mvc():
    signal = np.load(FORMAT_2 / "signal.npy")
    folder = FORMAT_1.with_name("format_9")
    model = emgtorch.load(folder / "models/several_mvcs")
    with pytest.raises(emgtorch.EmgtorchError, match="with_mvc"):
        model.predict(signal)
    expected = np.load(folder / "outputs.npz")["probabilities"]
    assert_close(model.with_mvc(signal).predict(signal).probabilities, expected, 2e-3)


@pytest.mark.parametrize("name", ["gestures", "gestures_dtw", "gestures_gru"])
def test_format_3_detector_reproduces_its_events(name):
    detector = emgtorch.load(DETECTORS / "models" / name)
    events = detector.predict(np.load(DETECTORS / "signal.npy"), threshold=0)
    expected = json.loads((DETECTORS / "events.json").read_text(encoding="utf-8"))[name]
    assert events.labels.tolist() == expected["labels"]
    assert_close(events.times, expected["times"])
    assert_close(
        [detector.threshold, *events.confidence], [expected["threshold"], *expected["confidence"]], 2e-3
    )


@pytest.mark.parametrize("version", [6, 7])
def test_gesture_tcn_reproduces_its_events(version):
    folder = FORMAT_1.with_name(f"format_{version}")
    detector = emgtorch.load(folder / "models/gestures_tcn")
    events = detector.predict(np.load(DETECTORS / "signal.npy"), threshold=0)
    expected = json.loads((folder / "events.json").read_text(encoding="utf-8"))
    assert events.labels.tolist() == expected["labels"]
    assert_close(events.times, expected["times"])
    assert_close(
        [detector.threshold, *events.confidence], [expected["threshold"], *expected["confidence"]], 2e-3
    )
    false_events = detector.expected_false_events
    assert (false_events and list(false_events)) == pytest.approx(expected["expected_false_events"])


@pytest.mark.slow
@pytest.mark.parametrize(("version", "n_members", "held_out_s"), [(6, 1, 5), (7, 2, 20)])
def test_fine_tuning_keeps_the_stored_gesture_tcn_architecture(version, n_members, held_out_s):
    path = FORMAT_1.with_name(f"format_{version}") / "models/gestures_tcn"
    stored = emgtorch.load(path)
    new_subject = emgtorch.load_dataset(
        "simulated_gestures",
        subjects=[2],
        gestures=2,
        repetitions=1,
        channels=len(stored.channels),
        background_s=0,
    )
    preset = emgtorch.Detector.preset(
        "gestures_tcn", features=["mav"], head={"gesture_tcn": {"levels": 2, "epochs": 1}}, start_from=path
    )
    for tuned in stored.adapt(new_subject), preset.fit(new_subject):
        assert len(tuned.pipeline.scoring.head.body) == n_members
        assert 60 * tuned.expected_false_events.minutes == pytest.approx(held_out_s, abs=0.5)


@pytest.mark.parametrize(
    "format_folder", [FORMAT_2, FORMAT_3, DETECTORS, FORMAT_4], ids=lambda folder: folder.name
)
def test_run_summary_loads(format_folder):
    stored = json.loads((format_folder / "run/metrics.json").read_text(encoding="utf-8"))
    assert read_summary(format_folder / "run").estimate("accuracy").mean == pytest.approx(stored["accuracy"])


def test_format_5_nested_run_keeps_its_choices():
    folder = FORMAT_1.with_name("format_5") / "run"
    stored = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))["subjects"]["1"]["choices"]
    choices = read_summary(folder).subjects["1"].choices
    assert [(c.chosen, c.inner_scores) for c in choices] == [(c["chosen"], c["inner_scores"]) for c in stored]
    job_scores = [
        fold.scores["accuracy"] for fold in read_candidate_scores(folder.with_name("job"), "1").folds
    ]
    assert job_scores == [choice.inner_scores["model.head=lda"] for choice in choices] != []
    assert read_summary(FORMAT_4 / "run").choices == []


def test_format_5_study_with_one_label_per_subject_gets_the_pooled_scores_of_format_6():
    folders = FORMAT_1.with_name("format_5") / "diagnosis", FORMAT_1.with_name("format_6") / "run"
    old, new = (json.loads((folder / "metrics.json").read_text(encoding="utf-8")) for folder in folders)
    assert old["specificity"] == 0 < new["specificity"]
    for summary in map(read_summary, folders):
        assert summary.estimate("accuracy").mean == old["accuracy"]
        assert summary.estimate("specificity").mean == pytest.approx(new["specificity"])


def test_format_7_run_keeps_how_its_files_were_read():
    def reading(version):
        summary = read_summary(FORMAT_1.with_name(f"format_{version}") / "run")
        return next(iter(summary.subjects.values())).reading

    assert reading(6) == []
    assert ("ECG holds ECG", 6) in [(record.to_decision().outcome, record.files) for record in reading(7)]


def test_format_1_fitts_result_loads():
    stored = json.loads((FORMAT_1 / "fitts/fitts.json").read_text(encoding="utf-8"))["scores"]
    trials = FittsResult.load(FORMAT_1 / "fitts").trials
    assert [metric.mean(trials) for metric in METRICS.values()] == pytest.approx(
        [stored[name] for name in METRICS]
    )


def test_format_1_recording_loads():
    with pytest.warns(emgtorch.EmgtorchWarning, match="columns 2, 3 have 4 missing values"):
        recording = emgtorch.read(FORMAT_1 / "take.csv")
    assert_close(recording.signal[:, :20], np.load(FORMAT_1 / "signal.npy")[:2, :20])
    assert (recording.fs, recording.units) == (1000, ["mV", "mV"])
    assert recording.events == [(0.01, pytest.approx(0.02), "grip")]
