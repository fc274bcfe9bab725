"""Files in layouts without a vendor definition.

Covers time, counter, label and status columns in any container format, trees of arrays, and user-defined
readers.
"""

import json
import re
import shlex
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat, wavfile

import emgtorch
from emgtorch import Decoder, EmgtorchError, EmgtorchWarning, Recording, load_dataset, read
from emgtorch.data.channel_screening import ChannelType, classify_channel
from emgtorch.data.readers.base import READERS
from emgtorch.errors import record_warnings

pytestmark = pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
ROWS = np.arange(600)
NON_SIGNAL_COLUMNS = {
    "seconds": ROWS / 200,
    "arrivals": 1.7e9 + ROWS // 4 / 50,
    "counter": (ROWS + 77) % 256,
    "labels": ROWS // 75 % 3,
    "battery": 4100 - ROWS // 130,
}


def make_noise(channels, seed=0, length=600):
    return np.random.default_rng(seed).normal(0, 30, (channels, length)).round(2)


def write_array(path, rows, time_first, names=None):
    """Write rows (channels, time) in the format of the path's suffix, transposed if `time_first`."""
    import h5py

    array = rows.T if time_first else rows
    if path.suffix == ".csv":
        pd.DataFrame(array).to_csv(path, index=False, header=names if time_first and names else False)
    elif path.suffix == ".mat":
        savemat(path, {"session": {"recorded": array}})
    elif path.suffix == ".npy":
        np.save(path, array)
    elif path.suffix == ".json":
        path.write_text(json.dumps({"device": "x", "samples": array.tolist()}))
    else:
        with h5py.File(path, "w") as file:
            file["group/values"] = array
    return path


@settings(max_examples=150)
@given(
    st.integers(1, 6),
    st.lists(
        st.tuples(st.sampled_from(list(NON_SIGNAL_COLUMNS)), st.integers(0, 6)),
        unique_by=lambda extra: extra[0],
    ),
    st.sampled_from([".csv", ".mat", ".npy", ".json", ".h5"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_non_signal_columns_are_never_read_as_signal(tmp_path_factory, n_channels, extras, suffix, flags):
    time_first, is_named, has_rate = flags
    signal = make_noise(n_channels, n_channels)
    rows = list(signal)
    for name, position in extras:
        rows.insert(position, NON_SIGNAL_COLUMNS[name])
    names = [f"Spalte {letter}" for letter in "ABCDEFGHIJKL"[: len(rows)]] if is_named else None
    path = write_array(tmp_path_factory.getbasetemp() / f"any{suffix}", np.array(rows), time_first, names)
    extra_names = {name for name, _ in extras}
    if not has_rate and not extra_names & {"seconds", "arrivals"}:
        with pytest.raises(EmgtorchError, match="no sampling rate was found"):
            read(path)
        return
    recording = read(path, 200 if has_rate else None)
    assert_close(recording.signal, signal)
    assert recording.fs == pytest.approx(200, rel=0.01)
    if "labels" in extra_names:
        assert_close(recording.labels, NON_SIGNAL_COLUMNS["labels"])
    else:
        assert recording.labels is None


def test_single_column_with_a_space_in_its_name(tmp_path):
    path = write_array(tmp_path / "a.csv", make_noise(1), True, ["Spalte A"])
    assert read(path, 200).channels == ["Spalte A"]


@pytest.mark.parametrize(
    "values",
    [
        np.abs(make_noise(1)[0]).round(),
        (60 * np.sin(ROWS / 40).clip(0) ** 3 * np.exp(make_noise(1)[0] / 150)).round(),
        (15 * np.sin(ROWS / 190)).round(),
        np.minimum(ROWS, 200) / 4.1,
        make_noise(1)[0, :30].repeat(20),
    ],
    ids=["envelope", "envelope on its floor", "angle in whole degrees", "ramp and hold", "slow sensor"],
)
def test_envelopes_forces_and_angles_are_signals(values):
    assert classify_channel(values) is ChannelType.SIGNAL


def test_dead_electrode_remains_a_channel():
    signal = make_noise(4)
    signal[[1, 3]] = 0
    assert len(read(signal, 200).channels) == 4


def test_model_accepts_arrays_with_rows_dropped_in_training(tmp_path):
    signals = [
        np.vstack([NON_SIGNAL_COLUMNS["seconds"], make_noise(2, k) * (1 + 3 * (k % 2))]) for k in range(4)
    ]
    with pytest.warns(EmgtorchWarning, match="ch1 holds a clock"):
        Decoder(["rms"]).fit(signals, ["weak", "strong"] * 2, 200).save(tmp_path / "model")
    decoder = emgtorch.load(tmp_path / "model")
    assert decoder.channels == ["ch2", "ch3"]
    assert {*decoder.predict(signals[1]).labels, *decoder.predict(signals[1][1:]).labels} == {"strong"}


@pytest.mark.parametrize("suffix", [".csv", ".mat"])
def test_model_trained_on_non_signal_columns_still_finds_them(tmp_path, suffix):
    rows = [
        np.vstack(
            [NON_SIGNAL_COLUMNS["arrivals"], make_noise(2, k) * (1 + 3 * k), NON_SIGNAL_COLUMNS["battery"]]
        )
        for k in range(2)
    ]
    decoder = Decoder(["wl"]).fit([Recording(signal, 200) for signal in rows], ["weak", "strong"])
    from_file = decoder.predict(read(write_array(tmp_path / f"a{suffix}", rows[1], True), 200))
    assert_close(from_file.probabilities, decoder.predict(rows[1]).probabilities, 1e-4)
    assert len(read(tmp_path / f"a{suffix}", 200, signal_columns=[0, 3]).channels) == 4


def test_implausible_shape_warns(tmp_path):
    path = write_array(tmp_path / "a.npy", make_noise(9, length=10_000), True)
    with pytest.warns(EmgtorchWarning, match="10000 channels of 9 samples"):
        read(path, 200, transposed=True)


def test_tree_with_one_label_per_trial(tmp_path):
    trials = make_noise(12).reshape(6, 2, 600)
    savemat(tmp_path / "a.mat", {"X": trials, "y": [1, 2] * 3, "fs": 200})
    records = [{"emg": signal.tolist(), "gesture": "ab"[k % 2]} for k, signal in enumerate(trials)]
    (tmp_path / "b.json").write_text(json.dumps({"rate": 200, "records": records}))
    for name, labels in ("a.mat", [1, 2]), ("b.json", ["a", "b"]):
        data = load_dataset("folder", root=tmp_path, pattern=name)
        assert [trial.label for trial in data] == labels * 3
        assert_close(data.trials[4].main.signal, trials[4], 1e-5)
    assert_close(read(tmp_path / "b.json", variable="records/3").signal, trials[2])


def test_json_with_one_record_per_sample(tmp_path):
    rows = [{"t": k / 200, "left": a, "right": b} for k, (a, b) in enumerate(make_noise(2).T.tolist())]
    (tmp_path / "a.json").write_text(json.dumps(rows))
    recording = read(tmp_path / "a.json")
    assert (recording.channels, recording.fs) == (["left", "right"], 200)


def test_workbook_with_one_sheet_per_class(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for k, name in enumerate(["rest", "fist"]):
            pd.DataFrame(make_noise(2, k).T, columns=["a", "b"]).to_excel(book, sheet_name=name, index=False)
    data = load_dataset("folder", root=tmp_path, pattern="*.xlsx", fs=200)
    assert [trial.label for trial in data] == ["rest", "fist"]


def test_wav_raw_binary_and_eeglab(tmp_path):
    from eeglabio.raw import export_set

    counts = make_noise(3).astype("int16")
    wavfile.write(tmp_path / "a.wav", 200, counts.T)
    counts.T.astype(">i2").tofile(tmp_path / "a.bin")
    export_set(str(tmp_path / "a.set"), counts * 1e-6, 200, ["a", "b", "c"])
    assert_close(read(tmp_path / "a.wav").signal, counts)
    assert_close(read(tmp_path / "a.bin", 200, sample_type=">i2", channel_count=3).signal, counts)
    assert_close(read(tmp_path / "a.set").signal * 1e6, counts, 1e-5)
    with pytest.raises(EmgtorchError, match=r"sample_type and channel_count.*@emgtorch\.reader"):
        read(tmp_path / "a.bin", 200)


def test_custom_reader_works_in_the_commands(command, request):
    request.addfinalizer(lambda: READERS.pop(".xyz"))
    Path("my_format.py").write_text(
        "import emgtorch, numpy\n@emgtorch.reader('.xyz')\ndef xyz(path):\n"
        "    return emgtorch.Recording(numpy.fromfile(path).reshape(3, -1), 200)"
    )
    np.vstack([make_noise(2), NON_SIGNAL_COLUMNS["counter"]]).tofile("a.xyz")
    printed = command("inspect", "a.xyz", "--plugins", "my_format")
    assert "2 channels at 200 Hz" in printed.out
    assert "ch3 holds a counter" in printed.err


def test_inspect_proposes_a_pattern_and_a_working_train_command(command):
    for k, name in enumerate(
        f"P{subject}/{label}-{repetition}"
        for subject in (1, 2)
        for label in ("rest", "fist")
        for repetition in (1, 2)
    ):
        Path("my data", name).parent.mkdir(parents=True, exist_ok=True)
        write_array(Path("my data", f"{name}.csv"), make_noise(2, k) * (5 if "fist" in name else 1), True)
    lines = command("inspect", "my data", "--fs", 200).out.splitlines()
    arguments = shlex.split(lines[lines.index("To train:") + 1])
    assert "data.pattern=P{subject}/{label}-{repetition}.csv" in arguments
    printed = command(*arguments[1:], "model=htd_lda", "wandb.mode=disabled").out
    assert "8 trials from 8 files, of the subjects 1, 2" in printed
    assert "2 repetitions of each of the classes fist, rest" in printed
    assert "2 channels at 200 Hz" in printed


def test_manifest_saved_by_a_spreadsheet(tmp_path):
    write_array(tmp_path / "a.csv", make_noise(2), True)
    rows = [f"a.csv;{name};x;{k};{k + 1},5E-00" for k, name in enumerate(["Anna", "ANNA."])]
    (tmp_path / "manifest.csv").write_text(
        "\n".join(["sep=;", "My study;;;;", "file;subject;label;start;stop", *rows])
    )
    with pytest.warns(EmgtorchWarning, match="separate people, but look like one"):
        assert [trial.duration for trial in load_dataset("folder", root=tmp_path, fs=200)] == [1.5, 1.5]


def test_empty_label_column_and_formula_like_name(tmp_path):
    pd.DataFrame({"=3+3": make_noise(1)[0], "b": make_noise(1, 1)[0], "label": ""}).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert read(tmp_path / "a.csv", 200).channels == ["=3+3", "b"]
    with pytest.raises(EmgtorchError, match="column of labels is empty"):
        load_dataset("folder", root=tmp_path, pattern="*.csv", fs=200)


def test_bids_written_by_mne_bids(tmp_path):
    import mne
    import mne_bids

    info = mne.create_info(["flexor", "extensor", "loose", "heart"], 200, ["emg", "emg", "emg", "ecg"])
    info["bads"] = ["loose"]
    info["line_freq"] = 50
    for seed, (session, run) in enumerate([("a", 1), ("a", 2), ("b", 1)]):
        raw = mne.io.RawArray(make_noise(4, seed) * 1e-6, info, verbose="error")
        raw.set_annotations(mne.Annotations([0, 1, 2.5], [1, 1, 0.2], ["rest", "fist", "BAD_cable"]))
        path = mne_bids.BIDSPath("07", session, "grip", run=run, root=tmp_path, datatype="emg")
        options = {"allow_preload": True, "format": "EDF", "emg_placement": "Other", "verbose": "error"}
        with warnings.catch_warnings(action="ignore"):
            mne_bids.write_raw_bids(raw, path, event_id={"rest": 1, "fist": 2, "BAD_cable": 3}, **options)
    data = load_dataset("bids", root=tmp_path)
    assert [(trial.session, trial.label, trial.repetition) for trial in data][1::2] == [
        ("a", "fist", 1),
        ("a", "fist", 2),
        ("b", "fist", 1),
    ]
    assert (data.subjects, data.labels, data.trials[0].main.channels) == (
        ["07"],
        ["fist", "rest"],
        ["flexor", "extensor"],
    )
    assert_close(
        data.trials[5].held("emg").samples_of(["flexor"], ["uV"]), make_noise(4, 2)[:1, 200:400], 0.01
    )


@pytest.fixture
def sample_folder(real_data_dir):
    """The folder of synthetic files in the layouts of other labs."""
    return real_data_dir / "formats" / "made-up-2"


ALTERNATING_LABELS = np.arange(600) // 100 % 2


@pytest.mark.parametrize(
    ("name", "options", "shape", "fs", "first_value", "labels", "warning"),
    [
        ("label_row.mat", {"fs": 200}, (3, 600), 200, 11, 1 + ALTERNATING_LABELS, "taken as the labels"),
        (
            "var_header_rows.csv",
            {"fs": 200},
            (3, 600),
            200,
            11,
            1 + ALTERNATING_LABELS,
            "taken as the labels",
        ),
        ("unnamed_unix_bursts.csv", {"fs": 200}, (4, 400), 200, 11, None, "a clock"),
        ("unnamed_unix_bursts.csv", {}, (4, 400), 200, 11, None, "a clock"),
        ("status_columns.csv", {}, (2, 300), 200, 11, np.repeat(["rest", "fist"] * 2, 75), "Device ID"),
        ("second_clock.csv", {}, (2, 400), 500, 11, ALTERNATING_LABELS[:400], "VBAT.*ActionTime"),
        ("days_side_by_side.xlsx", {"fs": 200, "block": 2}, (2, 300), 200, 21, ..., ""),
        ("window_rows.mat", {"samples_per_row": 64, "block": 1}, (1, 64), 2000, 11, [1] * 64, ""),
        ("window_rows.mat", {}, (12, 65), 2000, None, None, "samples_per_row, such as 64"),
        ("openbci_counter_restart.txt", {}, (2, 600), 250, 11, None, "restarts"),
        ("uneven_clock.txt", {"fs": 4700}, (2, 800), 4700, 11, None, "a clock"),
        ("cr_lines_final_lf.csv", {"fs": 200}, (2, 200), 200, 11, None, ""),
        ("rates_in_names.csv", {"channels": "EMG*"}, (1, 260), 1925.926, 11, None, ""),
        ("rates_in_names.csv", {"channels": "ACC*"}, (1, 20), 148.148, 21, None, ""),
        ("period_Ts.mat", {}, (2, 200), 200, 11, None, ""),
        ("spike2_no_times.mat", {"channels": "Biceps"}, (1, 200), 1000, 11, None, ""),
        ("spike2_structs.mat", {}, (1, 200), 1000, 11, None, ""),
        ("otb_description.mat", {}, (2, 200), 2048, 11, None, ""),
        ("one_signal_unit.csv", {}, (1, 200), 2000, 11, None, ""),
        ("cell_of_structs.mat", {"block": 2}, (2, 300), 250, 11, [1] * 150 + [2] * 150, ""),
        ("trials_3d/fist.npy", {"fs": 200, "block": 3}, (2, 200), 200, None, None, ""),
        (
            "raw_int16.dat",
            {"fs": 200, "sample_type": "int16", "channel_count": 8},
            (8, 200),
            200,
            None,
            None,
            "",
        ),
        ("one_channel.wav", {}, (1, 1000), 10_000, 11, None, ""),
        ("markers_other_clock.xdf", {}, (2, 800), 200, 11, None, "all 4 markers lie outside"),
        ("twin_streams.xdf", {"variable": "Arm (2)"}, (2, 400), 200, 21, None, ""),
        ("repeated_rows.csv", {"fs": 200}, (4, 600), 200, 11, None, "each sample comes 4 times"),
    ],
)
def test_sample_files_are_read_correctly(
    sample_folder, name, options, shape, fs, first_value, labels, warning
):
    """`first_value` is the first channel's first sample, and `labels=...` skips the check of the labels."""
    with record_warnings() as messages:
        recording = read(sample_folder / name, **options)
    assert recording.signal.shape == shape
    assert recording.fs == pytest.approx(fs, rel=0.005)
    assert recording.signal.isfinite().all()
    assert first_value is None or recording.signal[:, 0].tolist() == list(
        range(first_value, first_value + shape[0])
    )
    if labels is None:
        assert recording.labels is None
    elif labels is not ...:
        assert list(recording.labels) == list(labels)
    assert re.search(warning, " ".join(messages)) if warning else not messages


def test_sample_files_have_names_units_and_events(sample_folder):
    spike2, hd_array = (
        read(sample_folder / name, channels="*") for name in ("spike2_structs.mat", "otb_description.mat")
    )
    assert (spike2.channels, spike2.units) == (["Biceps", "Force"], ["mV", "N"])
    assert spike2.events == [(0.05, 0, "1"), (0.12, 0, "2")]
    assert (hd_array.channels, hd_array.units) == (["Grid (1)", "Grid (2)", "Force"], ["uV", "uV", "%(MVC)"])
    assert read(sample_folder / "one_signal_unit.csv").units == ["uV"]
    for path in sample_folder / "two_column_markers.xdf", next(sample_folder.glob("bids_events/*/*/*.edf")):
        assert [(event.time, event.label) for event in read(path).events[:2]] == [(0, "rest"), (1, "fist")]
    with pytest.raises(EmgtorchError, match="line 14 has"):
        read(sample_folder / "unnamed_late_marker.csv")


@pytest.mark.parametrize(
    ("folder", "pattern", "classes"),
    [
        ("trials_3d", "{label}.npy", {"fist": 3, "rest": 3}),
        ("glued_names", "{label}{repetition}.txt", {"fist": 3, "flex": 3, "rest": 3}),
    ],
)
def test_sample_folders_load_with_their_classes(sample_folder, folder, pattern, classes):
    data = load_dataset("folder", root=sample_folder / folder, pattern=pattern, fs=200)
    assert Counter(trial.label for trial in data) == classes


def test_one_trial_per_class_needs_the_block_split(sample_folder):
    data = load_dataset("folder", root=sample_folder / "one_take_each", pattern="{label}.csv", fs=200)
    with pytest.raises(EmgtorchError, match="split=blocks"):
        emgtorch.evaluate(Decoder(["rms"]), data)
    result = emgtorch.evaluate(Decoder(["rms"]), data, "blocks")
    assert result.accuracy > 0.9
    assert any("optimistic" in warning for warning in result.warnings)


def test_too_short_window_at_10_hz_suggests_a_working_length(sample_folder):
    data = load_dataset("folder", root=sample_folder / "ten_hertz", pattern="{label}_{repetition}.csv")
    with pytest.raises(EmgtorchError, match=r"window\.length_ms=300"):
        Decoder(["htd"]).fit(data)
    assert emgtorch.evaluate(Decoder(["htd"], window_ms=300), data).accuracy > 0.9
