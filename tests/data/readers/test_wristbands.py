"""The layouts of emg2pose and emg2qwerty: failed frames, users, keystrokes and rates."""

import json

import numpy as np
import pytest
from conftest import assert_close

import emgtorch
from emgtorch import EmgtorchWarning, read
from emgtorch.data.disk_signal import DiskSignal
from emgtorch.data.reading import single_file_mode

START = 1.7e9


def write_session(path, layout, fields, attributes, **options):
    import h5py

    length = len(next(iter(fields.values())))
    fields = {"time": START + np.arange(length) / 2000} | fields
    records = np.zeros(length, [(name, "f8", values.shape[1:]) for name, values in fields.items()])
    for name, values in fields.items():
        records[name] = values
    with h5py.File(path, "w") as file:
        file.create_dataset(f"{layout}/timeseries", data=records, **options).parent.attrs.update(attributes)
    return path


def write_pose(path, seed=0, **options):
    """Write 3 s in which the angles follow the EMG's amplitude, and return them with NaN where they fail."""
    effort = 1.5 + np.sin(np.arange(6000) / 400 + seed)[:, None]
    angles = effort * np.arange(4)  # The first joint is always at zero.
    angles[1000 + 1500 * seed :][:800] = 0
    emg = effort * np.random.default_rng(seed).normal(size=(6000, 16))
    write_session(path, "emg2pose", {"joint_angles": angles, "emg": emg}, {"user": "d387"}, **options)
    angles[1000 + 1500 * seed :][:800] = np.nan
    return angles.T


def write_typing(path, time=None, **attributes):
    rng = np.random.default_rng(0)
    fields = {name: rng.normal(size=(1000, 16)) for name in ("emg_left", "emg_right")}
    return write_session(path, "emg2qwerty", fields if time is None else fields | {"time": time}, attributes)


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("options", [{}, {"chunks": (100,)}], ids=["contiguous", "chunked"])
def test_frames_whose_angles_are_all_zero_are_missing(tmp_path, on_disk, options):
    expected = write_pose(tmp_path / "a.hdf5", **options)
    with single_file_mode(on_disk):
        recording = read(tmp_path / "a.hdf5")
    angles = recording.others[0].signal
    assert (isinstance(angles, DiskSignal) and angles.is_sliceable_in_place) == on_disk
    assert_close(angles + 0, expected)
    assert_close(angles[0, 900:1100] + 0, expected[0, 900:1100])
    assert recording.subject == "d387"
    assert any("all zero" in guess for guess in recording.guesses)


@pytest.mark.slow
@pytest.mark.parametrize("on_disk", [False, True])
def test_failed_frames_are_neither_trained_on_nor_scored(tmp_path, on_disk):
    for repetition in range(3):
        write_pose(tmp_path / f"{repetition}.hdf5", repetition)
    targets = ["joint_angles2", "joint_angles4"]
    data = emgtorch.load_dataset(
        "folder", root=tmp_path, pattern="{repetition}.hdf5", targets=targets, on_disk=on_disk
    )
    with pytest.warns(EmgtorchWarning, match="whose target is missing"):
        result = emgtorch.evaluate(emgtorch.Regressor(["mav"], window_ms=50), data, progress=False)
    assert result.r2 > 0.95


def test_keystrokes_are_events_at_their_samples(tmp_path):
    time = START + np.arange(1000) / 2000
    time[600:] += 0.25  # The wristband lost 500 samples.
    keystrokes = [
        {"key": "Key.space", "start": START + 0.65, "end": None},
        {"key": "é", "start": START + 0.1, "end": START + 0.18},
        {"key": "a", "start": START - 2, "end": START - 1.9},
    ]
    recording = read(
        write_typing(tmp_path / "a.hdf5", time, user=89335547, keystrokes=json.dumps(keystrokes))
    )
    assert [event.label for event in recording.events] == ["a", "é", "Key.space"]
    assert_close(
        np.array([event[:2] for event in recording.events]),
        np.array([[-2, 0.1], [0.1, 0.08], [0.4, 0]]),
        1e-5,
    )
    assert recording.subject == "89335547"


@pytest.mark.parametrize("text", ["[{", '[{"key": "a"}]', "3"])
def test_unreadable_keystrokes_are_left_out_with_a_warning(tmp_path, text):
    with pytest.warns(EmgtorchWarning, match="keystrokes"):
        assert not read(write_typing(tmp_path / "a.hdf5", keystrokes=text)).events


def test_rate_is_assumed_unless_an_attribute_states_it(tmp_path):
    assert read(write_typing(tmp_path / "a.hdf5")).provenance[0][1:3] == ("2000 Hz", "assumed")
    stated = read(write_typing(tmp_path / "b.hdf5", daq_sample_rate=2000.0))
    assert stated.provenance[0].reason == "stated in the attribute daq_sample_rate"


def test_times_that_contradict_the_rate_give_a_warning(tmp_path, recwarn):
    path = write_typing(tmp_path / "a.hdf5", START + np.arange(1000) / 500)
    assert (read(path, fs=500).fs, len(recwarn)) == (500, 0)
    with pytest.warns(EmgtorchWarning, match=r"its times give (499\.9\d*|500\.?\d*) Hz; 2000 Hz is used"):
        read(path)
