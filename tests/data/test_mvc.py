"""Measuring a maximal voluntary contraction (MVC): its window, and the margins around dropouts."""

import numpy as np
import pandas as pd
import pytest
from conftest import assert_close
from scipy import signal

import emgtorch
from emgtorch import EmgtorchError, Recording
from emgtorch.data.mvc import resolve_mvc_levels
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.functional.filters import settling_samples
from emgtorch.report.model_description import describe_model

FS = 1000.0
EFFORT = np.random.default_rng(0).normal(0, 10, (8, 5000))
HIGH_PASS = {"butterworth": {"low": 20}}
ZERO_PHASE_HIGH_PASS = {"butterworth": {"low": 20, "zero_phase": True}}


def measure(steps, x, **options):
    resolved = resolve_mvc_levels(
        [*steps, {"mvc": {"recordings": [Recording(x, FS)], **options}}], Recording(x, FS)
    )
    return np.array(resolved[-1]["mvc"]["levels"])


def highest_mean(x, width):
    return np.array([np.convolve(row[200:-200], np.ones(width) / width, "valid").max() for row in x])


def test_levels_equal_the_highest_mean_over_the_window():
    envelope = signal.sosfilt(signal.butter(2, 6, fs=FS, output="sos"), abs(EFFORT))
    assert_close(measure(["linear_envelope"], EFFORT), highest_mean(envelope, 1), 1e-5)
    assert_close(measure(["linear_envelope"], EFFORT, window_ms=500), highest_mean(envelope, 500), 1e-5)
    assert_close(measure(["rectify"], EFFORT), highest_mean(abs(EFFORT), 500), 1e-5)
    assert_close(measure(["rectify"], EFFORT, window_ms=1000), highest_mean(abs(EFFORT), 1000), 1e-5)
    rms = np.sqrt(signal.lfilter(np.ones(400) / 400, 1, EFFORT**2))
    assert_close(measure([], EFFORT, window_ms=400), highest_mean(rms, 1), 1e-5)


@pytest.mark.parametrize(
    "steps",
    [
        [HIGH_PASS],
        [HIGH_PASS, "rectify"],
        [HIGH_PASS, "notch", "linear_envelope"],
        [HIGH_PASS, {"linear_envelope": {"cutoff": 2}}],
        [HIGH_PASS, {"moving_rms": {"window_ms": 400}}],
        [HIGH_PASS, {"resample": {"new_fs": 500}}, "moving_rms"],
        [ZERO_PHASE_HIGH_PASS, {"linear_envelope": {"zero_phase": True}}],
        [ZERO_PHASE_HIGH_PASS, {"moving_rms": {"zero_phase": True}}],
    ],
    ids=str,
)
def test_dropouts_do_not_raise_the_mvc(steps):
    # The baseline drifts, so that it has jumped by the end of each dropout.
    x = 2048 + EFFORT + 300 * np.sin(np.arange(5000) / FS * 2)
    with_gaps = x.copy()
    for start in 0, 1000, 2300, 3600:
        with_gaps[:, start : start + 200] = np.nan
    ratios = measure(steps, with_gaps) / measure(steps, x)
    assert ratios.min() > 0.85
    assert ratios.max() < 1.02


def test_short_gaps_are_interpolated_and_too_many_long_ones_are_refused():
    x = EFFORT.copy()
    x[:, 50::100] = np.nan
    assert_close(measure([HIGH_PASS, "rectify"], x) / measure([HIGH_PASS, "rectify"], EFFORT), [1] * 8, 0.02)
    x[1, np.arange(5000) % 400 < 20] = np.nan
    with pytest.raises(EmgtorchError, match=r"too many gaps in \['ch2'\]"):
        measure([HIGH_PASS, "rectify"], x)


def test_settling_time_is_that_of_the_step_response():
    pole = 0.99  # The step response of this low-pass is 1 - pole ** (t + 1).
    expected = np.log(0.01) / np.log(pole)
    assert settling_samples(np.array([[1 - pole, 0, 0, 1, -pole, 0]])) == pytest.approx(expected, abs=2)
    steps = Preprocessing([{"moving_rms": {"zero_phase": True}}, {"moving_rms": {"window_ms": 30}}], FS)
    assert (steps.anticipation_s, steps.settling_s) == pytest.approx((0.05, 0.08))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window_ms": 0}, "can be 0 only after"),
        ({"window_ms": -1}, "window_ms"),
        ({"window_ms": float("inf")}, "finite"),
        ({"window_ms": "long"}, "window_ms must be"),
        ({"window_ms": 6000}, "shorter than its window"),
        ({"window": 500}, "window_ms"),
    ],
    ids=str,
)
def test_invalid_windows_are_refused(options, message):
    with pytest.raises(EmgtorchError, match=message):
        measure(["rectify"], EFFORT, **options)


@pytest.mark.parametrize(
    ("steps", "options", "text"),
    [
        (["linear_envelope"], {}, "highest value of the envelope"),
        (["moving_rms"], {"window_ms": 300}, "highest mean of the envelope over 300 ms"),
        (["rectify"], {}, "highest mean of the rectified signal over 500 ms"),
        ([], {}, "highest RMS over 250 ms"),
    ],
)
def test_saved_model_states_its_measure_and_repeats_it(tiny, tmp_path, steps, options, text):
    strongest = tiny.trials[4].main
    preprocess = [*steps, {"mvc": {"recordings": strongest, **options}}]
    emgtorch.Decoder(["mav"], preprocess=preprocess).fit(tiny).save(tmp_path)
    model = emgtorch.load(tmp_path)
    assert text in describe_model(model)
    x = strongest.signal
    assert_close(model.with_mvc(2 * x).predict(2 * x).probabilities, model.predict(x).probabilities, 1e-4)


@pytest.mark.parametrize(
    "flags",
    [
        ["linear_envelope,{mvc: {window_ms: 500}}", "--mvc", "effort.csv"],
        ["linear_envelope,{mvc: {window_ms: 500, recordings: effort.csv}}"],
        ["rectify", "--mvc", "effort.csv"],
    ],
    ids=str,
)
def test_steady_effort_reads_close_to_its_own_mvc_in_the_filter_command(command, flags):
    pd.DataFrame({"time": np.arange(5000) / FS, "a": EFFORT[0], "b": EFFORT[1]}).to_csv(
        "effort.csv", index=False
    )
    command("filter", "effort.csv", "--preprocess", *flags, "-o", "scaled.csv")
    means = emgtorch.read("scaled.csv").signal[:, 200:].mean(1)
    assert ((means > 90) & (means < 100)).all()


def test_subject_in_a_file_name_is_refused_without_a_subject():
    with pytest.raises(EmgtorchError, match="mvc differs by subject"):
        resolve_mvc_levels([{"mvc": {"recordings": "{subject}.csv"}}], Recording(EFFORT, FS))
