"""The C3D reader: force plates, and stated rates that contradict the frames. The tests write the files."""

import struct
import warnings

import numpy as np
import pytest
from conftest import assert_close

from emgtorch import EmgtorchError, EmgtorchWarning, read

PLATE = ["Fx1", "Fy1", "Fz1", "Px1", "Py1", "Mz1"]


def noise(n_channels):
    return np.random.default_rng(0).normal(size=(n_channels, 800))


def write_c3d(path, names, *, first_frame=0, **groups):
    """Write 40 frames at 150 Hz, with 20 analog samples each. `groups` holds further parameters."""
    import ezc3d

    file = ezc3d.c3d()
    file["header"]["points"]["first_frame"] = first_frame
    file["parameters"]["POINT"]["RATE"]["value"] = [150]
    file["parameters"]["POINT"]["LABELS"]["value"] = ["heel"]
    file["parameters"]["ANALOG"]["RATE"]["value"] = [3000]
    file["parameters"]["ANALOG"]["LABELS"]["value"] = names
    file["parameters"]["ANALOG"]["UNITS"]["value"] = ["V"] * len(names)
    for group, parameters in groups.items():
        for name, value in parameters.items():
            file.add_parameter(group, name, value)
    file["data"]["points"] = np.ones((4, 1, 40))
    file["data"]["analogs"] = noise(len(names))[None]
    file.write(str(path))
    return path


def restate_rates(path, frame_rate=150, fs=3000):
    """Change the stated rates, and leave the frames. The frame rate is in the header and in POINT:RATE."""
    raw = path.read_bytes().replace(struct.pack("<f", 3000), struct.pack("<f", fs), 1)
    path.write_bytes(raw.replace(struct.pack("<f", 150), struct.pack("<f", frame_rate), 2))
    return path


def read_silently(path, **options):
    with warnings.catch_warnings(action="error", category=EmgtorchWarning):
        return read(path, **options)


def test_listed_channels_of_a_force_plate_are_no_emg(tmp_path):
    plates = {"USED": [1], "CHANNEL": np.array([[3, 4, 5, 6, 7, 8, 0, 0], [1, 2, 0, 0, 0, 0, 0, 0]], float).T}
    path = write_c3d(tmp_path / "a.c3d", ["V1", "V2", *PLATE], FORCE_PLATFORM=plates)
    recording = read_silently(path)
    assert recording.channels == ["V1", "V2"]
    assert recording.pick("force").channels == PLATE
    assert "stated in FORCE_PLATFORM:CHANNEL" in [decision.reason for decision in recording.provenance]


@pytest.mark.parametrize("names", [[f"EMG{k}" for k in range(7)], ["a", "b"]], ids=["emg", "absent"])
def test_outdated_list_of_plate_channels_is_ignored_and_recorded(tmp_path, names):
    plates = {"USED": [1], "CHANNEL": [2, 3, 4, 5, 6, 7]}
    recording = read_silently(write_c3d(tmp_path / "a.c3d", names, FORCE_PLATFORM=plates))
    assert recording.channels == names
    assert any("out of date" in guess for guess in recording.guesses)


def test_vicon_description_names_the_kind_of_device(tmp_path):
    descriptions = {
        "Voltage.1": "Analog EMG::Voltage [10,1]",
        "Biceps.EMG4": "Delsys Trigno EMG 2.0::Sensor 4 [11,1]",
        "ACC X4": "Delsys Trigno EMG 2.0::Sensor 4 [12,1]",
        "Voltage.2": "Generic Analog::Voltage [13,1]",
        "Voltage.3": "starts the EMG system",
    }
    path = write_c3d(tmp_path / "a.c3d", [*descriptions], ANALOG={"DESCRIPTIONS": [*descriptions.values()]})
    assert read(path).channels == ["Voltage.1", "Biceps.EMG4"]


@pytest.mark.parametrize("frame_rate", [150.001, 149.999])
def test_rounded_frame_rate_changes_neither_samples_nor_events(tmp_path, frame_rate):
    events = {"TIMES": np.array([[0], [1.1]]), "LABELS": ["strike"]}
    path = write_c3d(tmp_path / "a.c3d", ["EMG1", "EMG2"], first_frame=150, EVENT=events)
    recording = read_silently(restate_rates(path, frame_rate))
    assert_close(recording.signal, noise(2), 1e-6)
    assert (recording.fs, recording.provenance[0].reason) == (3000, "stated in the parameter ANALOG:RATE")
    assert recording.events == [(pytest.approx(0.1), 0.0, "strike")]


@pytest.mark.parametrize("stated_fs", [1500, 3100, 6000])
def test_analog_rate_that_contradicts_the_frames_gives_a_warning(tmp_path, stated_fs):
    path = restate_rates(write_c3d(tmp_path / "a.c3d", ["EMG1", "EMG2"]), fs=stated_fs)
    with pytest.warns(
        EmgtorchWarning, match=f"{stated_fs} Hz, but its 20 samples per frame.*3000 Hz.*give fs"
    ):
        recording = read(path)
    assert_close(recording.signal, noise(2), 1e-6)
    assert (recording.fs, recording.provenance[0].basis) == (3000, "inferred")
    assert read_silently(path, fs=stated_fs).fs == stated_fs


def test_frames_that_do_not_fit_the_channels_are_refused(tmp_path):
    path = write_c3d(tmp_path / "a.c3d", ["EMG1", "EMG2"])
    raw = path.read_bytes()
    path.write_bytes(raw[:4] + struct.pack("<H", 39) + raw[6:])
    with pytest.raises(EmgtorchError, match="39 analog values per frame do not fit"):
        read(path)


def test_direct_reading_that_disagrees_with_the_library_is_refused(tmp_path, monkeypatch):
    """So it would for the number formats of DEC and MIPS processors."""
    monkeypatch.setattr("emgtorch.data.readers.c3d._read_directly", lambda *_: 4 * noise(2))
    with pytest.raises(EmgtorchError, match="20 samples per frame"):
        read(restate_rates(write_c3d(tmp_path / "a.c3d", ["EMG1", "EMG2"]), 150.001))
