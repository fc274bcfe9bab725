"""Tests of `FeatureSet.table`: its inputs, its rows and their values, and the files that it writes."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import torch
from conftest import assert_close

import emgtorch
from emgtorch import EmgtorchError, EmgtorchWarning, FeatureSet, Recording
from emgtorch.data import disk_signal
from emgtorch.data.recording import Event
from emgtorch.feature_sets import rows, sources

KEYS = ["subject", "session", "repetition", "label", "file", "time", "start_s", "end_s"]
PATTERN = "{subject}/{label}_{repetition}.csv"
RMS = FeatureSet(["rms"])


def noise(seconds, channels=2, seed=0, fs=1000):
    return np.random.default_rng(seed).standard_normal((channels, round(seconds * fs)))


def rms_between(signal, start, stop, fs=1000):
    return np.sqrt(np.mean(signal[:, round(start * fs) : round(stop * fs)] ** 2, 1))


def assert_rms_of_own_interval(table, signal):
    expected = [rms_between(signal, *bounds) for bounds in zip(table.start_s, table.end_s, strict=True)]
    assert_close(table.filter(like=":rms").to_numpy(), np.array(expected), 1e-5)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The signals of two subjects, two labels and two repetitions of different lengths, by file."""
    monkeypatch.chdir(tmp_path)
    signals = {}
    for seed, (subject, label, repetition) in enumerate(np.ndindex(2, 2, 2)):
        file = Path("study", ["007", "012"][subject], f"{['=grip', 'rest'][label]}_{repetition + 1}.csv")
        file.parent.mkdir(parents=True, exist_ok=True)
        signals[str(file)] = noise(0.5 + repetition / 2, seed=seed) * (1 + seed)
        pd.DataFrame(signals[str(file)].T, columns=["biceps", "triceps"]).to_csv(file, index=False)
    return signals


def test_a_folder_gives_each_window_its_keys_and_its_features(folder):
    table = RMS.table("study", 250, 125, pattern=PATTERN, fs=1000)
    assert list(table.columns) == [*KEYS, "biceps:rms", "triceps:rms"]
    assert len(table) == 4 * (3 + 7)
    for (file, subject, label, repetition), windows in table.groupby(
        ["file", "subject", "label", "repetition"]
    ):
        assert Path(file) == Path("study", subject, f"{label}_{repetition}.csv")
        assert_rms_of_own_interval(windows, folder[file])
    assert table.time[:3].tolist() == [0.125, 0.25, 0.375]


@pytest.mark.parametrize(("by", "keys"), [("trial", KEYS[:5]), ("subject", ["subject", "label"])])
def test_trials_and_subjects_are_means_over_their_windows(folder, by, keys):
    data = emgtorch.load_dataset("folder", root="study", pattern=PATTERN, fs=1000)
    windows = RMS.table(data).groupby(keys, sort=False)
    table = RMS.table(data, by=by).set_index(keys)
    assert_close(table["biceps:rms"].to_numpy(), windows["biceps:rms"].mean().to_numpy(), 1e-6)
    assert table.index.equals(windows.size().index)
    assert table.windows.tolist() == windows.size().tolist()
    if by == "subject":
        assert list(table.columns[:2]) == ["trials", "windows"]
        assert table.trials.tolist() == [2] * 4


def test_a_manifest_gives_sessions_and_times_within_the_file(folder):
    file = "007/rest_2.csv"
    Path("study/list.csv").write_text(f"file;subject;session;label;start;stop\n{file};A;pre;3;0.3;0.9\n")
    table = FeatureSet(["rms"], fs=1000).table("study/list.csv")  # The files state no sampling rate.
    assert table[["subject", "session", "label", "start_s"]].values.tolist() == [
        ["A", "pre", 3, 0.3],
        ["A", "pre", 3, 0.55],
    ]
    assert_rms_of_own_interval(table, folder[str(Path("study", file))])


def test_a_named_data_set_gives_every_modality_at_its_own_rate():
    options = {"subjects": [1], "classes": 2, "repetitions": 1, "hold_ms": 500}
    data = emgtorch.load_dataset("simulated_fusion", **options)
    features = FeatureSet(["mnf"])
    table = features.table("simulated_fusion", **options)
    for name, recording in data[0].signals.items():
        expected = FeatureSet(["mnf"], recording.fs)(data.windows(250, 250, name).x).numpy()
        columns = [f"{name}:{column}" for column in features.names(recording.channels)]
        assert_close(table[columns].to_numpy(), expected, 1e-5)
        assert_close(features.table(data, modality=name).iloc[:, len(KEYS) :].to_numpy(), expected, 1e-5)


def test_events_label_the_windows_that_they_contain_and_are_the_trials():
    signal = noise(6)
    events = [Event(0.5, 1.1, "grip"), Event(2.6, 0.9, "open"), Event(4.5, 0.5, "grip")]
    recording = Recording(signal, 1000, events=events)
    table = RMS.table(recording, 500, 500)
    assert table.label.fillna("").tolist() == ["", "grip", "grip", "", "", "", "open", "", "", "grip", "", ""]
    assert table.repetition.dropna().tolist() == [1, 1, 1, 2]
    assert_rms_of_own_interval(table, signal)
    trials = RMS.table(recording, 500, 500, by="trial")
    assert trials[["label", "repetition", "start_s", "end_s", "windows"]].values.tolist() == [
        ["grip", 1, 0.5, 1.6, 2],
        ["open", 1, 2.6, 3.5, 1],
        ["grip", 2, 4.5, 5.0, 1],
    ]
    assert_close(trials.iloc[1, -2:].to_numpy(float), rms_between(signal, 2.6, 3.1), 1e-5)


@pytest.mark.parametrize("as_dataset", [False, True])
def test_detected_contractions_are_trials(as_dataset):
    signal = noise(8)
    signal[:, 2000:3100] *= 10
    signal[:, 5000:5600] *= 20
    data = Recording(signal, 1000, events=[Event(1.5, 5, "flex")])
    data = emgtorch.Dataset.from_arrays([signal], ["flex"], 1000) if as_dataset else data
    table = RMS.table(data, by="trial", trials="contractions")
    assert table[["label", "repetition", "windows"]].values.tolist() == [["flex", 1, 4], ["flex", 2, 2]]
    assert table[["start_s", "end_s"]].to_numpy() == pytest.approx(np.array([[2, 3.1], [5, 5.6]]), abs=0.03)
    assert_rms_of_own_interval(RMS.table(data, trials="contractions"), signal)
    assert len(RMS.table(data, by="trial", trials={"contractions": {"shortest_ms": 800}})) == 1


@pytest.mark.parametrize("by", ["window", "trial"])
def test_filters_continue_across_chunks_and_parts(by, monkeypatch, tmp_path):
    pytest.importorskip("pyarrow")
    signal = noise(5)
    np.save(tmp_path / "long.npy", signal.T)
    monkeypatch.setattr(sources, "_LARGE_FILE_BYTES", 0)
    monkeypatch.setattr(disk_signal, "MAX_CHUNK_VALUES", 1300)
    monkeypatch.setattr(rows, "PART_CELLS", 1)
    options = {"by": by, "fs": 1000, "preprocess": {"butterworth": {"low": 20, "order": 2}}}
    RMS.table(tmp_path / "long.npy", output=tmp_path / "table.parquet", **options)
    table = pd.read_parquet(tmp_path / "table.parquet")
    assert table.start_s.tolist() == ([k / 4 for k in range(20)] if by == "window" else [0])
    sos = scipy.signal.butter(2, 20, "highpass", fs=1000, output="sos")
    filtered = scipy.signal.sosfilt(sos, signal - signal[:, :1])
    expected = np.sqrt(np.mean(filtered.reshape(2, 20, 250) ** 2, 2)).T
    assert_close(table.iloc[:, -2:].to_numpy(), expected if by == "window" else expected.mean(0)[None], 1e-4)


def test_a_part_is_written_before_the_last_file_is_read(folder, monkeypatch):
    monkeypatch.setattr(rows, "PART_CELLS", 1)
    steps = []
    to_frame, read = rows._to_frame, sources._read_trial
    monkeypatch.setattr(rows, "_to_frame", lambda *a: steps.append("part") or to_frame(*a))
    monkeypatch.setattr(sources, "_read_trial", lambda *a: steps.append("read") or read(*a))
    RMS.table(list(folder), fs=1000, output="table.csv")
    assert steps == ["read", "part"] * len(folder)
    assert len(pd.read_csv("table.csv")) == 24


def test_missing_samples_give_empty_cells_that_means_leave_out():
    signal = noise(1)
    signal[0, 300] = np.nan
    with pytest.warns(EmgtorchWarning, match="empty cells in 1 window"):
        table = RMS.table(Recording(signal, 1000))
    assert table["ch1:rms"].isna().tolist() == [False, True, False, False]
    mean = RMS.table(Recording(signal, 1000), by="trial")
    assert_close(mean.iloc[0, -2:].to_numpy(float), table.iloc[:, -2:].mean().to_numpy(), 1e-6)


def test_parquet_stores_a_missing_value_as_null(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    signal = noise(1)
    signal[0, 300] = np.nan
    RMS.table(Recording(signal, 1000), output=tmp_path / "table.parquet")
    table = parquet.read_table(tmp_path / "table.parquet")
    assert [table[name].null_count for name in ("label", "ch1:rms", "ch2:rms")] == [4, 1, 0]


def test_autocast_does_not_reach_a_spatial_filter():
    data = emgtorch.Dataset.from_arrays([noise(1, 4)], fs=1000, layout="ring")
    expected = RMS.table(data, preprocess="single_differential")
    with torch.autocast("cpu"):
        pd.testing.assert_frame_equal(RMS.table(data, preprocess="single_differential"), expected)


def test_short_trials_are_left_out_with_a_warning():
    data = emgtorch.Dataset.from_arrays([noise(0.1), noise(0.5)], [0, 1], 1000)
    with pytest.warns(EmgtorchWarning, match="left out 1 trial shorter than one window"):
        assert RMS.table(data, by="trial").label.tolist() == [1]
    with pytest.raises(EmgtorchError, match="every trial is shorter than one window of 600 ms"):
        RMS.table(data, 600)


def test_recordings_get_the_channel_order_and_the_units_of_the_first():
    signal = noise(0.25)
    first = Recording(signal, 1000, ["a", "b"], ["mV"] * 2)
    second = Recording(1000 * signal[::-1].copy(), 1000, ["b", "a"], ["µV"] * 2)
    assert_rms_of_own_interval(RMS.table([first, second]), signal)
    with pytest.raises(EmgtorchError, match="different channels"):
        RMS.table([first, Recording(signal, 1000, ["a", "c"])])
    with pytest.raises(EmgtorchError, match="at its 500 Hz, the features have other columns"):
        FeatureSet(["dftr"]).table([first, Recording(signal, 500, ["a", "b"])])


def test_removing_the_mean_of_an_envelope_draws_a_warning():
    envelope = 1.01 + np.sin(np.arange(8000) / 500)[None]
    with pytest.warns(EmgtorchWarning, match="looks like an envelope"):
        RMS.table(Recording(envelope, 1000), preprocess="by_sensor")
    with warnings.catch_warnings(action="error"):
        RMS.table(Recording(envelope, 1000))
        assert RMS.table(Recording(noise(1) + 50, 1000), preprocess="by_sensor")["ch1:rms"].max() < 1.2


def test_windows_follow_the_sample_labels_through_a_glitch():
    labels = np.repeat(["a", "b", "a", "", "b"], [200, 50, 100, 50, 50])
    table = RMS.table(Recording(noise(0.45), 1000, labels=labels), 50, 50)
    assert table.label.fillna("-").tolist() == list("aaaabaa-b")
    assert table.repetition.fillna(0).tolist() == [1, 1, 1, 1, 0, 1, 1, 0, 1]


def test_each_subject_is_scaled_by_their_own_mvc(folder):
    steps = [{"butterworth": {"low": 20}}, "linear_envelope"]
    mvc = {"mvc": {"recordings": "study/{subject}/rest_2.csv"}}
    data = emgtorch.load_dataset("folder", root="study", pattern=PATTERN, fs=1000)
    table = FeatureSet(["mav"]).table(data, by="trial", preprocess=[*steps, mvc])
    maximal = table.query("label == 'rest' and repetition == 2")["biceps:mav"]
    assert maximal.between(65, 100).all()  # The second subject's signal is twice as strong.


def test_the_rate_is_the_datas_unless_another_was_stated():
    sine = Recording(np.sin(2 * np.pi * 200 * np.arange(2048) / 2000), 2000)
    with warnings.catch_warnings(action="error"):
        assert FeatureSet(["mnf"]).table(sine, 256)["ch1:mnf"].to_numpy() == pytest.approx(200, abs=1)
    with pytest.raises(EmgtorchError, match="is at 2000 Hz, but the FeatureSet has fs=1000"):
        FeatureSet(["mnf"], 1000).table(sine)
    resampled = FeatureSet(["mnf"], 1000).table(sine, 256, preprocess={"resample": {"new_fs": 1000}})
    assert resampled["ch1:mnf"].to_numpy() == pytest.approx(200, abs=1)

    class Rate(torch.nn.Module):
        def __init__(self, fs):
            super().__init__()
            self.fs = fs

        def forward(self, x):
            return x[..., 0] * 0 + self.fs

    with pytest.raises(EmgtorchError, match="Rate was constructed for 1000 Hz; give the FeatureSet fs=2000"):
        FeatureSet([Rate]).table(sine)


def test_modules_run_in_evaluation_mode_and_stay_unchanged():
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Dropout(), torch.nn.LazyLinear(3))
    features = FeatureSet([module, lambda x: x.amax((1, 2))])
    features.names(2, 250)
    signal = noise(1)
    with torch.autocast("cpu"):
        table = features.table(Recording(signal, 1000))
    assert module.training and module[0].num_batches_tracked == 0
    windows = torch.tensor(signal).float().view(2, 4, 250).transpose(0, 1)
    assert_close(table.iloc[:, len(KEYS) :].to_numpy(), features.eval()(windows).detach().numpy(), 1e-5)


def test_files_keep_identifiers_and_text_and_are_not_replaced(folder):
    pytest.importorskip("pyarrow")
    data = emgtorch.load_dataset("folder", root="study", pattern=PATTERN, fs=1000)
    for name in "table.csv", "table.parquet":
        assert RMS.table(data, output=name) is None
        with pytest.raises(EmgtorchError, match="exists"):
            RMS.table("absent", output=name)
    pd.testing.assert_frame_equal(pd.read_parquet("table.parquet"), RMS.table(data))
    assert Path("table.csv").read_text().splitlines()[1].startswith("007,1,1,'=grip,")
    before = Path("table.csv").read_bytes()
    with pytest.raises(EmgtorchError, match="different channels"):
        RMS.table([data[0].main, Recording(noise(1, 3), 1000)], output="table.csv", overwrite=True)
    assert Path("table.csv").read_bytes() == before
    assert sorted(os.listdir()) == ["study", "table.csv", "table.parquet"]


def test_an_input_is_never_replaced(folder):
    file = next(iter(folder))
    for data, options in (file, {}), ("study", {"pattern": PATTERN}):
        with pytest.raises(EmgtorchError, match="is also an input"):
            RMS.table(data, fs=1000, output=file, overwrite=True, **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("study", {}, "give a pattern"),
        ("study", {"by": "person"}, "value of by"),
        ("study", {"trials": "bursts"}, "trials must be contractions"),
        ("study", {"trials": {"contractions": {"rize": 2}}}, "option of contractions"),
        ("study", {"preprocess": "notsh"}, "preprocessing step"),
        ("study", {"device": "gpu"}, "device"),
        ("study", {"root": "x"}, "leave root out"),
        ("absent.csv", {}, "no such file, folder or public data set"),
        ("study/007/rest_1.csv", {"pattern": PATTERN}, "pattern applies to a folder"),
        ("study/007/rest_1.csv", {"length_ms": 100}, "option of a table"),
        ("study/007/rest_1.csv", {"fs": 1000, "modality": "eeg"}, "modality"),
        (["study/007/rest_1.csv", "study"], {}, "must be the only input"),
        (np.ones((2, 500)), {}, "wrap an array"),
    ],
)
def test_bad_arguments_are_refused(folder, data, options, message):
    with pytest.raises(EmgtorchError, match=message):
        RMS.table(data, **options)


def test_the_command_writes_the_methods_table(folder, command):
    arguments = ["--fs", 1000, "--separator", ",", "--features", "rms", "--by", "trial", "--device", "cpu"]
    command("features", "study", "--pattern", PATTERN, *arguments, "-o", "command.csv")
    options = {"pattern": PATTERN, "fs": 1000, "preprocess": "remove_offset"}
    RMS.table("study", 200, 100, "trial", output="method.csv", **options)
    assert Path("command.csv").read_text() == Path("method.csv").read_text()


def test_loose_files_have_a_label_column_if_any_has_labels(command):
    frame = pd.DataFrame(noise(1).T, columns=["a", "b"])
    frame.to_csv("plain.csv", index=False)
    frame.assign(label=["rest"] * 450 + ["grip"] * 550).to_csv("labelled.csv", index=False)
    arguments = ["--fs", 1000, "--features", "rms", "--step-ms", 200]
    command("features", "plain.csv", "labelled.csv", *arguments, "-o", "table.csv")
    table = pd.read_csv("table.csv", keep_default_na=False)
    assert list(table.columns) == ["file", "start_s", "end_s", "label", "a:rms", "b:rms"]
    assert table.label.tolist() == [""] * 5 + ["rest", "rest", "", "grip", "grip"]
    assert command("features", "plain.csv", *arguments, "--by", "window").out.startswith(",".join(KEYS))


def test_a_terminal_shows_progress_unless_it_is_turned_off(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for progress in True, False:
        RMS.table(Recording(noise(1), 1000), progress=progress)
        assert ("Computing features" in capsys.readouterr().err) == progress


def check_on_mock_gpu():
    """The features are computed on the chosen device, and more trials in a batch need no more transfers."""
    import mock_gpu
    from own_methods import Mixer

    features = FeatureSet(["htd", "mnf", Mixer()])
    data = emgtorch.Dataset.from_arrays([noise(1, 3, seed) for seed in range(30)], [0, 1] * 15, 1000)
    mock = mock_gpu.install()
    expected = features.table(data, preprocess="notch", device="cpu")
    assert mock.operations.total() == 0
    pd.testing.assert_frame_equal(
        features.table(data, preprocess="notch", device="cuda"), expected, atol=1e-4
    )
    assert mock.operations.total() > 10
    n_syncs = []
    for n_trials in 2, 30:
        mock.syncs.clear()
        features.table(data[:n_trials], device="cuda")
        n_syncs.append(mock.syncs.total())
    assert n_syncs[0] == n_syncs[1]


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(torch.overrides, "redispatch_function"), reason="the mock needs a newer torch"
)
def test_on_a_mock_gpu(tmp_path):
    folders = Path(__file__).parents[:3]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, "-c", "import test_feature_table; test_feature_table.check_on_mock_gpu()"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr[-4000:]


@pytest.mark.slow
def test_the_median_frequency_of_a_tiring_muscle_falls(real_data_dir):
    file = real_data_dir / "fatigue" / "emg_fatigue.h5"
    trials = {"contractions": {"shortest_ms": 1000}}
    table = FeatureSet(["mdf"]).table(file, by="trial", preprocess="remove_offset", trials=trials)
    fit = scipy.stats.linregress(table.time, table["CH2:mdf"])
    assert len(table) == 30
    assert fit.slope == pytest.approx(-0.15, abs=0.03)
    assert fit.rvalue < -0.85
    signal = emgtorch.read(file).signal[0].numpy()
    for start, end, actual in table[["start_s", "end_s", "CH2:mdf"]].to_numpy():
        windows = signal[round(1000 * start) :][: round(1000 * (end - start)) // 250 * 250].reshape(-1, 250)
        frequencies, power = scipy.signal.periodogram(windows, 1000, nfft=256)
        cumulative = power[:, :-1].cumsum(1)
        assert actual == pytest.approx(
            frequencies[(cumulative > cumulative[:, -1:] / 2).argmax(1)].mean(), abs=0.5
        )
