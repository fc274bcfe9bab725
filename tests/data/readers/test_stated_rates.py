"""Sampling rates of BIDS, XDF and WFDB files: what they rest on, and what contradicts them."""

import json
import warnings

import numpy as np
import pytest
from conftest import assert_close
from test_stated_types import write_bids
from test_xdf import write_xdf

from emgtorch import EmgtorchError, EmgtorchWarning, read

NOISE = np.random.default_rng(0).normal(size=1000)


def read_silently(path, **options):
    with warnings.catch_warnings(action="error", category=EmgtorchWarning):
        return read(path, **options)


def test_bids_sidecar_is_checked_against_the_file(tmp_path):
    (folder := tmp_path / "sub-01").mkdir()
    path = write_bids(folder, ["a", "b"], ["EMG", "EMG"])
    (tmp_path / "task-a_emg.json").write_text(json.dumps({"SamplingFrequency": 2000}))
    for without_rate in "{}", '{"SamplingFrequency": "n/a"}', "{":
        path.with_suffix(".json").write_text(without_rate)
        with pytest.warns(EmgtorchWarning, match="SamplingFrequency of 2000 Hz, but the file itself 500 Hz"):
            assert read(path).fs == 500
    path.with_suffix(".json").write_text(json.dumps({"SamplingFrequency": 500.01}))
    read_silently(path)


def test_xdf_nominal_rate_is_checked_against_the_timestamps(tmp_path):
    timestamps = np.delete(np.arange(1100) / 250, np.s_[400:500])
    path = write_xdf(
        tmp_path, ("arm", "EMG", 500, timestamps, NOISE), ("cues", "Markers", 0, [3.0], ["grip"])
    )
    with pytest.warns(
        EmgtorchWarning, match=r"stream arm give 2\d\d.* Hz; its nominal 500 Hz is used.*give fs"
    ):
        recording = read(path)
    assert (recording.fs, recording.provenance[0].option) == (500, "fs")
    with pytest.warns(EmgtorchWarning) as caught:
        corrected = read(path, fs=250)
    assert [str(warning.message).split("; ")[1] for warning in caught] == [
        "100 lost samples in all are read as NaN"
    ]
    assert_close(corrected.signal[0], np.insert(NOISE, [400] * 100, np.nan))
    assert (corrected.fs, corrected.events) == (250, [(3.0, 0.0, "grip")])


def test_xdf_nominal_rate_stands_if_the_device_is_a_little_off(tmp_path):
    path = write_xdf(tmp_path, ("arm", "EMG", 500, np.arange(1000) / 470, NOISE))
    assert read_silently(path).provenance[0].reason == "stated in the stream's nominal_srate"
    with pytest.raises(EmgtorchError, match="it states 500 Hz"):
        read(path, fs=250)


def test_other_xdf_stream_is_resampled_by_its_timestamps_without_a_warning(tmp_path):
    camera = np.arange(51) / 25
    path = write_xdf(
        tmp_path, ("arm", "EMG", 500, np.arange(1000) / 500, NOISE), ("camera", "", 30, camera, NOISE[:51])
    )
    assert read_silently(path, fs=500).others[0].signal.shape == (1, 60)


@pytest.mark.parametrize("fs", [None, 500])
def test_irregular_xdf_stream_has_an_inferred_rate_and_keeps_its_duration(tmp_path, fs):
    glove = np.linspace(0, 2, 101)
    path = write_xdf(
        tmp_path, ("glove", "", 0, glove, NOISE[:101]), ("arm", "", 500, np.arange(1000) / 500, NOISE)
    )
    recording = read(path, fs)
    assert (recording.channels, recording.others[0].duration) == (["arm 1"], 2)
    bases = {
        decision.channels: decision.basis
        for decision in recording.provenance
        if decision.topic == "sampling rate"
    }
    assert bases == {("arm 1",): "stated", ("glove 1",): "given" if fs else "inferred"}


def test_wfdb_default_rate_is_assumed(tmp_path):
    (100 * NOISE).astype("<i2").tofile(tmp_path / "a.dat")
    (path := tmp_path / "a.hea").write_text("# a comment line\na 1\na.dat 16 200/mV 16 0 0 0 0 EMG\n")
    assert (read(path).fs, read(path).provenance[0].basis, read(path, fs=4000).fs) == (250, "assumed", 4000)
    path.write_text(path.read_text().replace("\na 1\n", "\na 1 250\n"))
    assert read(path).provenance[0].basis == "stated"
