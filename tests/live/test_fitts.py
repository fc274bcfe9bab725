"""Tests of the Fitts test: its metrics, its simulated user, its command and its GUI."""

import json
import math
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import read_all_files

import emgtorch
from emgtorch.data.simulator import Forearm, StreamingForearm
from emgtorch.live.fitts.result import METRICS, FittsResult
from emgtorch.live.fitts.steering import ClassSteering
from emgtorch.live.fitts.task import FittsTask, Rules, TrialOutcome

SHORT_TEST_FLAGS = "--simulate", "--no-window", "--trials", 6, "--widths", 0.16, 0.28, "--timeout", 10


def make_rules(**overrides):
    defaults = dict(distances=[0.6], widths=[0.2], trials=1, dwell_s=0.5, timeout_s=5.0, gain=0.5, seed=0)
    return Rules(**defaults | overrides)


def run_trial(commands):
    """Return the outcome of one trial. Each command lasts 0.1 s, and 1 is full speed towards the target."""
    task = FittsTask(make_rules(), 0.1)
    direction = task.rules.targets()[0].centre / 0.6
    for k, command in enumerate([0] * 10 + commands + [0] * 60):
        task.advance(k / 10, command * direction)
    return task.outcomes[0]


def test_metrics_match_analytical_values():
    straight = run_trial([1] * 12)  # The near edge is 0.5 away, and the speed is 0.5 a second.
    assert (straight.time_s, straight.overshoots) == (pytest.approx(1.0, abs=0.011), 0)
    assert straight.path_efficiency == pytest.approx(1)
    assert METRICS["throughput"].compute(straight) == pytest.approx(math.log2(4) / 1.0, rel=0.011)
    overshoot = run_trial([1] * 16 + [-1] * 4)  # Out to 0.8, and back to 0.6 through the far edge.
    assert (overshoot.time_s, overshoot.overshoots) == (pytest.approx(1.8, abs=0.011), 1)
    assert overshoot.path_efficiency == pytest.approx(0.6 / 1.0)
    timed_out = run_trial([1] * 9)
    assert (timed_out.time_s, timed_out.path_efficiency) == (None, None)
    assert METRICS["completion_rate"].mean([straight, overshoot, timed_out, timed_out]) == 50


def test_gap_in_signal_restarts_trial():
    task = FittsTask(make_rules(), 0.1)
    for k in [*range(15), *range(200, 212)]:
        task.advance(k / 10, 1)
    assert (task.restarts, task.outcomes) == (1, [])
    assert task.cursor == pytest.approx(0.05)


def test_targets_are_balanced_and_fit_matches_numpy():
    targets = make_rules(distances=[0.4, 0.8], widths=[0.1, 0.3], trials=32).targets()
    assert len(set(targets)) == 32
    times = np.random.default_rng(0).uniform(0, 1, 32) + [target.difficulty for target in targets]
    trials = [TrialOutcome(*target, 0, time_s, 1, 0) for target, time_s in zip(targets, times, strict=True)]
    fit = FittsResult("m", [], False, {}, {}, make_rules(), 0, trials).fit_line()
    means = pd.Series(times).groupby([target.difficulty for target in targets]).mean()
    expected = [*np.polyfit(means.index, means, 1), np.corrcoef(means.index, means)[0, 1] ** 2]
    assert [fit.slope, fit.intercept, fit.r2] == pytest.approx(expected)


def test_default_classes_for_directions():
    named = ClassSteering(["Down", "Left", "Right", "Up", "x"], None)
    assert list(named.labels.values()) == ["Right", "Left", "Up", "Down"]
    assert list(ClassSteering([0, 1, 2, 3, 4, 5], None).labels.values()) == [1, 2, 3, 4]


def test_incremental_simulation_matches_offline_amplitude():
    rng = np.random.default_rng(0)
    forearm = Forearm(rng, 4, 8, 1000, 5.0)
    streaming_forearm = StreamingForearm(forearm, rng, 0.02)
    drives = forearm.synergies[0]
    live = np.hstack([streaming_forearm(drives, 20) for _ in range(250)])
    offline = forearm.fire(rng, np.tile(drives[:, None], len(forearm.time)), 0.02)
    np.testing.assert_allclose(live.std(1), offline.std(1), rtol=0.15)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """A folder with a decoder in "classes", and a regressor for simulated subject 2 in "2"."""
    folder = tmp_path_factory.mktemp("models")
    data = emgtorch.load_dataset("simulated", subjects=[1], classes=4, channels=8, fs=1000, repetitions=5)
    emgtorch.Decoder.preset("adaptive", layout="ring", step_ms=100).fit(data).save(folder / "classes")
    forces = emgtorch.load_dataset("simulated_force", subjects=[2], repetitions=3)
    emgtorch.Regressor.preset("proportional", step_ms=100).fit(forces).save(folder / "2")
    return folder


def read_scores(folder):
    return json.loads(Path(folder, "fitts.json").read_text(encoding="utf-8"))["scores"]


@pytest.mark.slow
def test_adaptation_restores_control_after_armband_rotation(models, command):
    command("fitts", models / "classes", *SHORT_TEST_FLAGS, "--turn", 90, "-o", "turned")
    command("fitts", models / "classes", *SHORT_TEST_FLAGS, "--turn", 90, "--adapt", "-o", "R&D adapted")
    assert read_scores("turned")["completion_rate"] < 35
    assert read_scores("R&D adapted")["completion_rate"] > 80
    output = command("compare", "turned", "R&D adapted", "-o", "differences.csv")
    assert "The user is simulated" in output.out
    assert Path("comparison.png").exists()
    first = pd.read_csv("differences.csv").iloc[0]
    expected = read_scores("turned")["completion_rate"] - read_scores("R&D adapted")["completion_rate"]
    assert (first.targets, first.data) == (6, "simulated")
    assert first.difference == pytest.approx(expected)
    command("compare", "turned", "R&D adapted", "-o", "differences.tex")
    typeset = Path("differences.tex").read_text(encoding="utf-8")
    assert r"turned & R\&D adapted" in typeset and "The user is simulated" in typeset


def test_regressor_completes_test_and_saved_signal_reproduces_decisions(models, command):
    command("fitts", models / "2", *SHORT_TEST_FLAGS, "-o", "test")
    assert read_scores("test")["completion_rate"] == 100
    assert read_scores("test")["fit"]["slope"] > 0
    assert "The user is simulated" in Path("test/report.html").read_text(encoding="utf-8")
    saved = emgtorch.read("test/signal.csv")
    decisions = pd.read_csv("test/decisions.csv")
    assert [event.label for event in saved.events] == [f"trial {k}" for k in range(1, 7)]
    recomputed = emgtorch.load(models / "2").predict(saved).values
    np.testing.assert_allclose(decisions.filter(like="force"), recomputed, atol=0.01)

    before = read_all_files("test")
    with pytest.raises(SystemExit, match="holds a test already"):
        command("fitts", models / "2", *SHORT_TEST_FLAGS, "-o", "test")
    assert read_all_files("test") == before
    replay = "--replay", "test/signal.csv", "--speed", 0
    command("fitts", models / "2", *SHORT_TEST_FLAGS[1:], *replay, "-o", "replayed")
    assert read_scores("replayed")["throughput"] == pytest.approx(read_scores("test")["throughput"], rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--directions", 1, 2, 3, 3], "four different classes"),
        (["--directions", 1, 2, 3, "up"], "class 'up'"),
        (["--axes", "a", "b"], "--axes are for a model of targets"),
        (["--distances", 1], "within the field's edge"),
        (["--dwell", 20], "longer than the dwell"),
        (["--board", "synthetic"], "in place of every other source"),
    ],
)
def test_invalid_settings_raise_before_anything_is_written(models, command, arguments, message):
    with pytest.raises(SystemExit, match=message):
        command("fitts", models / "classes", *SHORT_TEST_FLAGS, *arguments)
    assert read_all_files(".") == {}


@pytest.mark.skipif(sys.platform != "linux", reason="the test removes the X11 display")
def test_missing_display_raises_clear_error(models, command, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    with pytest.raises(SystemExit, match="the GUI cannot open"):
        command("fitts", models / "2", "--simulate")
    assert read_all_files(".") == {}


def test_gui_shows_target_and_escape_keeps_finished_trials(models, command, display):
    from PIL import ImageGrab

    colours = set()

    def watch_and_close():
        deadline = time.monotonic() + 100
        while not Path("shown/trials.csv").exists() and time.monotonic() < deadline:
            colours.update(colour for _, colour in ImageGrab.grab().getcolors(1 << 20))
            time.sleep(0.1)
        display("search", "--name", "emgtorch fitts", "windowfocus")
        display("key", "Escape")

    user_thread = threading.Thread(target=watch_and_close)
    user_thread.start()
    command("fitts", models / "2", "--simulate", "-o", "shown")
    user_thread.join()
    assert {(0x00, 0x72, 0xB2), (0x00, 0x9E, 0x73)} <= colours  # The target and its dwell arc.
    assert "The test stopped after" in Path("shown/report.html").read_text(encoding="utf-8")
    command("fitts", models / "2", "--simulate", "--no-window", "--trials", 1, "-o", "hidden")
    assert FittsResult.load(Path("shown")).trials[0] == FittsResult.load(Path("hidden")).trials[0]
