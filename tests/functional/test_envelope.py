"""Tests of envelopes: against scipy, as preprocessing steps, with MVC normalisation, and in the commands."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import assert_close
from scipy import ndimage, signal

import emgtorch
import emgtorch.functional as F
from emgtorch.data import chunked_reading
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.functional.envelope import sliding_sum

FS = 1000.0
X = torch.randn(2, 3, 900, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
BURSTS = np.random.default_rng(0).normal(0, 0.01, (2, 6000)) * np.repeat(
    [[1, 20, 1, 1, 20, 1], [20, 1, 9, 1, 1, 1]], 1000, 1
)


def test_envelopes_equal_scipy():
    x = X.numpy()
    sections = signal.butter(2, 6, fs=FS, output="sos")
    assert_close(F.rectify(X), abs(x))
    assert_close(F.linear_envelope(X, FS), signal.sosfilt(sections, abs(x)))
    assert_close(F.linear_envelope(X, FS, zero_phase=True), signal.sosfiltfilt(sections, abs(x)))
    assert_close(F.moving_rms(X, FS, 50), np.sqrt(signal.lfilter(np.ones(50) / 50, 1, x**2)))
    for width in 50, 51:
        assert_close(
            F.moving_rms(X, FS, width, zero_phase=True), np.sqrt(ndimage.uniform_filter1d(x**2, width))
        )


def test_notch_removes_harmonics_below_the_nyquist_frequency():
    sections = F.notch(500.0, 60, harmonics=9)
    gains = abs(signal.sosfreqz(sections, [60, 120, 180, 240, 90], fs=500)[1])
    assert len(sections) == 4
    assert_close(gains, [0, 0, 0, 0, 1], 0.01)


@pytest.mark.parametrize("function", [F.linear_envelope, F.moving_rms])
@pytest.mark.parametrize("zero_phase", [False, True])
def test_gradients_are_correct_and_a_gap_affects_no_other_sample(function, zero_phase):
    assert torch.autograd.gradcheck(
        lambda x: function(x, 100.0, zero_phase=zero_phase), X[0, :2, :30].clone().requires_grad_()
    )
    silent = torch.zeros(200, requires_grad=True)
    function(silent, FS, zero_phase=zero_phase).sum().backward()
    assert silent.grad.isfinite().all()
    with_gap = X.clone()
    with_gap[0, 0, 400:410] = torch.nan
    assert torch.equal(function(with_gap, FS, zero_phase=zero_phase).isnan(), with_gap.isnan())


@pytest.mark.parametrize("name", ["linear_envelope", "moving_rms"])
def test_a_causal_step_in_chunks_equals_its_function(name):
    x = X[0].clone()
    filters = Preprocessing([name], FS).start()
    x[0, 30:80] = torch.nan
    assert_close(torch.cat([filters(chunk) for chunk in x.split(37, 1)], 1), getattr(F, name)(x, FS))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mode", ["causal", "zero-phase", "streamed"])
@pytest.mark.parametrize("huge", [9999, 3e38])
def test_moving_rms_recovers_one_window_after_a_huge_sample(dtype, mode, huge):
    x = (1e-5 * X[0, 0]).to(dtype)
    x[230] = huge
    squares = x.double().numpy() ** 2
    padded = np.pad(squares, (50, 49), "symmetric") if mode == "zero-phase" else np.pad(squares, (99, 0))
    if mode == "streamed":
        filters = Preprocessing(["moving_rms"], FS).start()
        y = torch.cat([filters(chunk) for chunk in x.split(150)])
    else:
        y = F.moving_rms(x, FS, zero_phase=mode == "zero-phase")
    np.testing.assert_allclose(y, np.sqrt(np.convolve(padded, np.ones(100) / 100, "valid")), rtol=1e-6)


@pytest.mark.parametrize("width", [1, 2, 5, 9, 10])
def test_sliding_sum_equals_a_convolution(width):
    assert_close(sliding_sum(X[0, 0, :10], width), np.convolve(X[0, 0, :10], np.ones(width), "valid"))


def test_model_stores_its_mvc_and_accepts_a_new_one(tiny, tmp_path):
    mvc_recordings = [trial.main for trial in tiny.trials[:3]]
    steps = [{"butterworth": {"low": 20}}, "linear_envelope", {"mvc": {"recordings": mvc_recordings}}]
    emgtorch.Decoder(["mav"], preprocess=steps).fit(tiny).save(tmp_path)
    model = emgtorch.load(tmp_path)
    x = tiny.trials[4].main.signal
    rescaled = model.with_mvc([3 * recording.signal for recording in mvc_recordings])
    assert_close(rescaled.predict(3 * x).probabilities, model.predict(x).probabilities, 1e-3)
    assert abs(model.predict(3 * x).probabilities - model.predict(x).probabilities).max() > 0.1
    with pytest.raises(emgtorch.EmgtorchError, match="not scaled to an MVC"):
        emgtorch.Decoder(["mav"]).fit(tiny).with_mvc(mvc_recordings)


@pytest.fixture
def recording_file(tmp_path):
    table = pd.DataFrame(
        {"time": np.arange(6000) / FS, "=flexor (mV)": BURSTS[0], "extensor (mV)": BURSTS[1]}
    )
    table.to_csv(tmp_path / "trial.csv", index=False)
    return tmp_path / "trial.csv"


def test_filter_command_keeps_names_units_and_times_when_chunked(command, recording_file, monkeypatch):
    steps = "--preprocess", "notch,linear_envelope"
    command("filter", recording_file, *steps, "-o", "unchunked.csv", "--plot", "plot.png")
    monkeypatch.setattr(chunked_reading, "CHUNK_BYTES", 20_000)
    command("filter", recording_file, *steps, "-o", "chunked.csv")
    unchunked, chunked = emgtorch.read("unchunked.csv"), emgtorch.read("chunked.csv")
    assert (unchunked.fs, unchunked.units, unchunked.channels) == (
        FS,
        ["mV"] * 2,
        ["'=flexor (mV)", "extensor (mV)"],
    )
    assert_close(chunked.signal, unchunked.signal)
    assert_close(unchunked.signal, Preprocessing(steps[1].split(","), FS).start()(torch.tensor(BURSTS)), 1e-6)
    command("filter", recording_file, *steps, "--mvc", recording_file, "-o", "scaled.csv")
    scaled = emgtorch.read("scaled.csv")
    assert scaled.units == ["%MVC"] * 2
    assert_close(scaled.signal[:, 200:-200].amax(1), [100, 100], 1e-3)


def test_onsets_command_reports_each_muscle_separately(command, recording_file):
    table = pd.read_csv(
        io.StringIO(command("onsets", recording_file, "--each-muscle", "--preprocess", "notch").out)
    )
    assert table.onset_s.round(1).tolist() == [1, 4, 0, 2]
    assert table["mean"].tolist() == pytest.approx([0.2, 0.2, 0.2, 0.09], rel=0.1)
    assert (table.peak > table["mean"]).all()
