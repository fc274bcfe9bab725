"""Finding a signal's sampling rate, times, names, units and axes in a tree of arrays."""

import json
import re

import numpy as np
import pytest
from conftest import assert_close
from mat_files import VERSIONS, CharMatrix, make_noise, read_silently, write_mat

from emgtorch import EmgtorchError, EmgtorchWarning, read

SIGNAL = make_noise(3)
ROWS = np.arange(300.0)
SKIPPING_ROWS = ROWS + 5 * (ROWS >= 100)
ACC = make_noise(3, 40, 1)
MUSCLES = ["Soleus", "Tibialis", "Biceps"]
UNNAMED = ["ch1", "ch2", "ch3"]


def read_beside_emg(folder, variables, fs=None, **options):
    return read_silently(write_mat(folder, {**variables, "emg": SIGNAL.T}), fs, **options)


@pytest.mark.parametrize("version", VERSIONS)
def test_amplifier_export_with_sampfreq_and_sources(tmp_path, version):
    variables = {
        "datablock1": {"firstsampletime": 0.001, "data": SIGNAL.T},
        "channels": 3.0,
        "sideinfo": CharMatrix("RRL"),
        "sources": CharMatrix(["Soleus muscle", "Tibialis anterior muscle", "Soleus muscle"]),
        "sampfreq": 1000.0,
        "units": CharMatrix(["uV"] * 3),
    }
    recording = read_silently(write_mat(tmp_path, variables, version))
    assert recording.channels == ["Soleus muscle", "Tibialis anterior muscle", "Soleus muscle (2)"]
    assert (recording.fs, recording.units) == (1000, ["uV"] * 3)


@pytest.mark.parametrize(
    "variables",
    [
        {"EMGSampleRate": 500.0},
        {"daq_rate": 500.0},
        {"fs": "500 Hz"},
        {"fs": np.full(5, 500.0)},
        {"dt_ms": 2.0},
        {"interval": 2.0, "interval_units": "ms"},
        {"Abtastrate": 500.0, "gain": 1000.0, "duration": 0.6},
        {"fs": 100.0, "fs_emg": 500.0},
        {"freq": 50.0, "fs": 500.0},
        {"imu": {"acc": ACC, "fs": 60.0}, "info": {"fs": 500.0}},
        {"imu": {"acc": ACC, "fs": 60.0}, "t": ROWS / 500},
        {"daq_rate": 80.0, "t": ROWS / 500},
        {"time_ms": ROWS * 2},
        {"Tid": ROWS / 500},
    ],
    ids=lambda variables: " ".join(variables),
)
def test_rate_is_found(tmp_path, variables):
    recording = read_beside_emg(tmp_path, variables)
    assert recording.fs == 500
    assert_close(recording.signal, SIGNAL)


def test_fs_overrides_a_rate_that_is_only_inferred(tmp_path):
    assert read_beside_emg(tmp_path, {"daq_rate": 2000.0}, 500).fs == 500
    with pytest.raises(EmgtorchError, match="states 2000 Hz"):
        read_beside_emg(tmp_path, {"sampfreq": 2000.0}, 500)


def test_rate_that_is_named_after_another_signal_is_not_used(tmp_path):
    path = write_mat(tmp_path, {"emg": SIGNAL, "data": ACC, "emg_fs": 500.0})
    with pytest.raises(EmgtorchError, match="emg_fs = 500"):
        read(path, variable="data")


@pytest.mark.parametrize(
    ("variables", "quoted"),
    [
        ({"frecuencia": 2048.0, "age": 31.0}, '"frecuencia = 2048"'),
        ({"gain": 1000.0, "video_rate": 30.0}, '"video_rate = 30" or "gain = 1000"'),
        ({"pas": 0.0005, "n_samples": 300.0}, '"pas = 0.0005"'),
        ({"notes": "recorded at 2 kHz"}, '"notes = recorded at 2 kHz"'),
        ({"fs": np.array([2000.0, 148.0])}, '"fs = 2000, 148"'),
    ],
)
def test_doubtful_rate_is_quoted(tmp_path, variables, quoted):
    with pytest.raises(EmgtorchError, match=re.escape(f"may be in {quoted};")):
        read_beside_emg(tmp_path, variables)


@pytest.mark.parametrize(
    "times",
    [
        (ROWS + 25 * (ROWS >= 100)) / 500,
        ROWS[::-1] / 500,
        np.where(ROWS == 7, np.nan, ROWS / 500),
        ROWS,
        ROWS * 2,
        0 * ROWS,
    ],
    ids=["gap", "backwards", "missing", "sample numbers", "milliseconds", "zeros"],
)
def test_time_vector_does_not_disturb_a_known_rate(tmp_path, times):
    assert_close(read_beside_emg(tmp_path, {"time": times, "fs": 500.0}).signal, SIGNAL)
    assert_close(read_beside_emg(tmp_path, {"time": times}, 500).signal, SIGNAL)


@pytest.mark.parametrize(("rate", "options"), [({}, {}), ({"fs": 500.0}, {"time_column": "time"})])
def test_gap_in_the_times_is_lost_samples_in_every_sensor(tmp_path, rate, options):
    variables = {"emg": SIGNAL, "glove": -SIGNAL, "time": SKIPPING_ROWS / 500, "label": ROWS // 150, **rate}
    with pytest.warns(EmgtorchWarning, match="5 lost samples"):
        recording = read(write_mat(tmp_path, variables), **options)
    assert recording.signal[0].isnan().nonzero().ravel().tolist() == list(range(100, 105))
    assert_close(recording.others[0].signal[:, SKIPPING_ROWS.astype(int)], -SIGNAL)
    assert recording.labels[154:156].tolist() == [0, 1]


def test_unit_in_the_name_of_the_times_decides_the_rate(tmp_path):
    assert read_beside_emg(tmp_path, {"time_ms": ROWS}).fs == 1000
    assert read_beside_emg(tmp_path, {"timeSec": ROWS / 4}).fs == 4


def test_time_column_of_another_length_is_refused(tmp_path):
    with pytest.raises(EmgtorchError, match=r"names tick, which is \(40,\)"):
        read_beside_emg(tmp_path, {"tick": ROWS[:40]}, time_column="tick")


def test_rate_that_the_times_contradict_gives_a_warning(tmp_path):
    path = write_mat(tmp_path, {"emg": SIGNAL, "fs": 2000.0, "t": ROWS / 500})
    with pytest.warns(EmgtorchWarning, match=r"fs gives 2000 Hz, but t advances by 0\.002"):
        assert read(path).fs == 2000
    assert read_silently(path, 500).fs == 500


def test_stimulation_frequency_gives_way_to_the_times(tmp_path):
    with pytest.warns(EmgtorchWarning, match="freq gives 30 Hz"):
        assert read(write_mat(tmp_path, {"emg": SIGNAL, "freq": 30.0, "t": ROWS / 500})).fs == 500


@pytest.mark.parametrize(("fs", "filler"), [(None, 0), (50, 0), (None, np.nan)])
def test_preallocated_rows_are_left_out(tmp_path, fs, filler):
    variables = {"x": SIGNAL[0], "time_ms": 20 + ROWS * 20, "label": ROWS // 50}
    variables = {name: np.where(ROWS < 90, values, filler) for name, values in variables.items()}
    with pytest.warns(EmgtorchWarning, match="last 210 of 300 rows are unused"):
        recording = read(write_mat(tmp_path, variables), fs)
    assert (recording.channels, recording.fs, len(recording.labels)) == (["x"], 50, 90)
    assert_close(recording.signal, SIGNAL[:1, :90])


@pytest.mark.parametrize(
    ("times", "last_sample"),
    [(ROWS / 50, 90), ((ROWS - 299) / 50, 90), (np.where(ROWS < 90, ROWS / 50, 0), 200)],
    ids=["the times go on", "the times lead up to 0", "the samples go on"],
)
def test_signal_may_end_in_zeros(tmp_path, times, last_sample):
    path = write_mat(tmp_path, {"x": np.where(last_sample > ROWS, SIGNAL[0], 0), "t": times})
    assert read_silently(path, 50).signal.shape == (1, 300)


def test_json_rows_with_a_stamp(tmp_path):
    rows = [[[5000 + int(2.5 * k), *row], 1.66e9 + k / 400] for k, row in enumerate(SIGNAL.T.tolist())]
    (path := tmp_path / "rows.json").write_text(json.dumps({"data": rows}))
    with pytest.warns(EmgtorchWarning, match="ch1 holds a clock"):
        recording = read(path)
    assert recording.fs == 400
    assert_close(recording.signal, SIGNAL)


def test_irregular_json_lists_its_arrays(tmp_path):
    rows = [[SIGNAL[0].tolist(), "a"], [SIGNAL[1, :99].tolist(), [1, [2]]]]
    (path := tmp_path / "rows.json").write_text(json.dumps({"a": rows, "b": SIGNAL.tolist()}))
    with pytest.raises(EmgtorchError, match=r"name the signal with variable; it holds a\.1\.1 \(300,\)"):
        read(path, 200)


@pytest.mark.parametrize("version", VERSIONS)
def test_labels_beside_a_matrix_name_its_channels(tmp_path, version):
    trial = {"labels": ["Biceps_emg", "Biceps_Acc:X", "Biceps_Acc:Y"], "matrix": SIGNAL.T}
    recording = read_silently(write_mat(tmp_path, {"Trial": trial}, version), 2000)
    assert (recording.channels, recording.others[0].channels) == (trial["labels"][:1], trial["labels"][1:])
    assert any("Trial.labels" in guess for guess in recording.guesses)


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"Muskeln": MUSCLES}, MUSCLES),
        ({"authors": ["A", "B", "C"], "header": {"titles": MUSCLES}}, MUSCLES),
        ({"chanlocs": [{"type": f"EMG{name}", "labels": name} for name in MUSCLES]}, MUSCLES),
        ({"gestures": ["fist", "open", "pinch"]}, UNNAMED),
        ({"labels": ["fist", "open", "rest"]}, UNNAMED),
        ({"labels": ["fist", "open", "pinch"], "onsets": np.array([1, 101, 201])}, UNNAMED),
        ({"events": [{"name": name} for name in MUSCLES]}, UNNAMED),
        ({"coupling": ["AC"] * 3}, UNNAMED),
        ({"acc": ACC, "acc_labels": list("xyz")}, UNNAMED),
        ({"imu": {"acc": ACC, "labels": list("xyz")}}, UNNAMED),
    ],
)
def test_names_are_found_by_shape_and_place(tmp_path, variables, names):
    assert read_beside_emg(tmp_path, variables, 500).channels == names


def test_labels_of_as_many_trials_as_channels_are_classes(tmp_path):
    path = write_mat(tmp_path, {"X": make_noise(9).reshape(3, 3, 300), "labels": ["fist", "open", "pinch"]})
    recording = read_silently(path, 500, block=2)
    assert (recording.channels, recording.labels[0]) == (UNNAMED, "open")


@pytest.mark.parametrize(
    ("variables", "units"),
    [
        ({"Einheiten": ["mV", "uV", "V"]}, ["mV", "uV", "V"]),
        ({"physical_dimension": ["counts"] * 3}, ["counts"] * 3),
        ({"chans": [{"unit": unit} for unit in ("mV", "uV", "V")]}, ["mV", "uV", "V"]),
        ({"time_unit": "s", "emg_unit": "mV"}, ["mV"] * 3),
        ({"stim_unit": "V"}, [""] * 3),
    ],
)
def test_units_are_found_by_shape_and_place(tmp_path, variables, units):
    recording = read_beside_emg(tmp_path, variables, 500)
    assert (recording.channels, recording.units) == (UNNAMED, units)


def test_vectors_in_a_cell_array_take_their_names_from_a_list(tmp_path):
    variables = {"Data": list(SIGNAL), "channelNames": ["pd, uV", "ad, mV", "Knee, deg"], "fs": 500.0}
    recording = read_silently(write_mat(tmp_path, variables))
    assert (recording.channels, recording.units) == (["pd, uV", "ad, mV"], ["uV", "mV"])
    assert_close(recording.pick(["Data.2"]).signal, SIGNAL[1:2])


def test_name_of_something_else_is_not_a_channel_name(tmp_path):
    vectors = {"zyg": SIGNAL[0], "cor": SIGNAL[1], "sr": 500.0}
    path = write_mat(tmp_path, {"face": vectors | {"name": "pilot"}})
    assert read_silently(path).channels == ["face.zyg", "face.cor"]
    path = write_mat(tmp_path, {"face": vectors | {"event": [{"name": "start"}, {"name": "stop"}]}})
    assert read_silently(path, variable="face.zyg").channels == ["ch1"]
    path = write_mat(tmp_path, {"face": vectors | {"Ch1": {"title": "Force", "values": SIGNAL[2]}}})
    assert read_silently(path, variable="face.zyg").channels == ["ch1"]


def test_branch_named_emg_is_the_signal(tmp_path):
    variables = {"emg": {"values": SIGNAL[0], "fs": 500.0}, "imu": {"values": ACC[0], "fs": 60.0}}
    assert_close(read_silently(write_mat(tmp_path, variables)).signal, SIGNAL[:1])


@pytest.mark.parametrize(
    ("variables", "options", "has_trials_last"),
    [
        ({"segment_labels": np.arange(5) % 2}, {}, True),
        ({"muscles": MUSCLES}, {}, True),
        ({}, {"channel_count": 3}, True),
        ({}, {}, False),
        ({"labels": list("abcde")}, {}, False),
        ({"segment_labels": np.arange(5) % 2}, {"channel_count": 5}, False),
    ],
)
def test_trials_are_on_the_axis_that_the_metadata_fits(tmp_path, variables, options, has_trials_last):
    cube = make_noise(3, 1500).reshape(3, 300, 5)
    recording = read_silently(write_mat(tmp_path, {"segments": cube, **variables}), 500, block=2, **options)
    assert_close(recording.signal, cube[..., 1] if has_trials_last else cube[1].T)


@pytest.mark.parametrize("time_column", [3, "Uhr"])
def test_time_column_may_be_a_column_of_the_matrix(tmp_path, time_column):
    path = write_mat(tmp_path, {"data": np.vstack([SIGNAL, ROWS / 500]), "names": [*MUSCLES, "Uhr"]})
    recording = read_silently(path, time_column=time_column)
    assert (recording.channels, recording.fs) == (MUSCLES, 500)


def test_columns_keep_their_own_attributes_in_hdf5(tmp_path):
    import h5py

    with h5py.File(tmp_path / "a.h5", "w") as file:
        for k, fs in enumerate([500.0, 250.0]):
            file[f"group/c{k}"] = SIGNAL[k]
            file[f"group/c{k}"].attrs.update(name=MUSCLES[k], fs=fs)
    assert read(tmp_path / "a.h5", channels="Tibialis").fs == 250


@pytest.mark.parametrize(
    ("variables", "name", "unit"),
    [
        ({"labels": ["EMG Biceps"], "chan_units": ["uV"]}, "EMG Biceps", "uV"),
        ({"kanaele": "Soleus", "einheiten": "mV", "time_ms": ROWS * 2}, "Soleus", "mV"),
        ({"colheaders": "A1"}, "A1", ""),
        ({"labels": "fist", "exercise": "biceps curl", "file": "emg1.mat", "stim_unit": "V"}, "ch1", ""),
    ],
)
def test_single_text_describes_a_single_channel(tmp_path, variables, name, unit):
    recording = read_silently(write_mat(tmp_path, {"values": SIGNAL[0], **variables}), 500)
    assert (recording.channels, recording.units) == ([name], [unit])


@pytest.mark.parametrize("label_column", [3, "ch4"])
def test_label_column_may_be_a_column_of_the_matrix(tmp_path, label_column):
    path = write_mat(tmp_path, {"data": np.vstack([SIGNAL, ROWS // 100])})
    assert_close(read(path, 500, label_column=label_column).labels, ROWS // 100)
    with pytest.raises(EmgtorchError, match="no variable 4 with 300 values"):
        read(path, 500, label_column=4)
