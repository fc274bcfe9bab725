"""Flat stretches and missing samples are reported, wherever they lie."""

import numpy as np
import pytest

from emgtorch import Recording
from emgtorch.data import disk_signal

FS = 1000


def noise(seconds=10):
    return np.random.default_rng(0).normal(size=(2, seconds * FS))


def envelopes(floor):
    """Generate envelopes (2, time) at 100 Hz, which stay exactly at their floor between contractions."""
    activity = np.sin(np.arange(2000) / 100 + np.array([[0], [2]])).clip(0)
    return floor + (400 * activity * (1 + noise(2) / 50)).round() / 400


@pytest.mark.parametrize(("start", "stop"), [(500, 10_000), (0, 2800), (4000, 4600)])
@pytest.mark.parametrize(("offset", "value"), [(0, 0), (0, 0.3), (2048, 0), (2048, 2048)])
def test_a_flat_stretch_is_the_only_fault_of_its_channel(start, stop, offset, value):
    x = noise() + offset
    x[0, start:stop] = value
    table = Recording(x, FS).quality()
    assert list(table.faults) == ["flat", ""]
    assert list(table.flat_s) == [(stop - start) / FS, 0]


def test_a_flat_stretch_is_found_between_the_excerpts_and_across_chunks(monkeypatch):
    monkeypatch.setattr(disk_signal, "MAX_CHUNK_VALUES", 2 * 150)
    x = noise(40)[:, :36_000]  # 180 s at 200 Hz, whose first two excerpts start at 0 and 15.5 s.
    x[1, 2200:2600] = 1
    assert list(Recording(x, 200).quality().flat_s) == [0, 2]


def test_a_coarsely_quantised_channel_at_rest_is_not_flat():
    assert not any(Recording((0.4 * noise()).round(), 200).quality().flat_s)


@pytest.mark.parametrize("floor", [0, 0.0024, 0.3])
def test_an_envelope_may_rest_at_its_floor_but_not_stick_above_it(floor):
    x = envelopes(floor)
    x[1, 100:300] = floor + 0.5
    assert list(Recording(x, 100).quality().flat_s) == [0, 2]


def test_an_envelope_that_drops_from_its_floor_to_zero_is_flat():
    x = envelopes(0.3)
    x[0, 1500:] = 0
    assert list(Recording(x, 100).quality().flat_s) == [5, 0]


def test_a_joint_may_stay_still():
    x = noise()
    x[1, :5000] = 0.5
    assert list(Recording(x, FS, ["EMG", "knee angle"]).quality().faults) == ["", ""]


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
@pytest.mark.parametrize(
    ("where", "value", "line"),
    [
        (np.s_[:, -34:], np.nan, "empty last rows in ch1, ch2: 68 missing values"),
        (np.s_[0, 100:168], np.nan, "gaps in ch1: 68 missing values"),
        (np.s_[:, :2800], 0, "flat in ch1, ch2: constant for up to 2.8 s"),
        (np.s_[1, 500:], 0, "flat in ch2: constant for up to 9.5 s"),
    ],
)
def test_inspect_reports_a_dropout_and_its_extent(command, tmp_path, where, value, line):
    x = noise()
    x[where] = value
    np.save(tmp_path / "signal.npy", x.T)
    output = command("inspect", tmp_path / "signal.npy", "--fs", FS).out
    assert f"Look at: {line}" in output
    assert "no fault" not in output
