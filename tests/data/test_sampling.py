"""The sampling rate is decided in the same way for every format, and its evidence is recorded."""

import numpy as np
import pandas as pd
import pytest
from conftest import assert_close

from emgtorch import EmgtorchError, EmgtorchWarning, read
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.sample_store import SampleStore, storage_mode
from emgtorch.data.sampling import build_recordings

NOISE = np.random.default_rng(0).normal(size=(2, 400)).round(3)
TIMES = np.arange(400) / 500


def rate_decisions(recording):
    return [(d.value, d.basis, d.channels) for d in recording.provenance if d.topic == "sampling rate"]


def write(path, columns, preamble=""):
    path.write_text(preamble + pd.DataFrame(columns).to_csv(index=False))
    return path


@pytest.mark.parametrize(
    ("preamble", "fs", "basis"),
    [("Sampling rate: 500 Hz\n", 500, "stated"), ("", 500, "given"), ("", None, "inferred")],
)
def test_stated_rate_outranks_fs_which_outranks_the_clock(tmp_path, preamble, fs, basis):
    path = write(tmp_path / "trial.csv", {"time": TIMES, "EMG": NOISE[0]}, preamble)
    assert rate_decisions(read(path, fs)) == [("500 Hz", basis, ())]


@pytest.mark.parametrize("suffix", [".csv", ".npy"])
def test_unnamed_clock_gives_the_rate_and_the_gaps_in_any_format(tmp_path, suffix):
    is_kept = (TIMES < 0.2) | (TIMES >= 0.24)
    table = np.column_stack([TIMES, *NOISE])[is_kept]
    path = tmp_path / f"trial{suffix}"
    np.save(path, table) if suffix == ".npy" else np.savetxt(path, table, "%.3f", ",")
    with pytest.warns(EmgtorchWarning) as records:
        recording = read(path)
    assert any("20 lost samples" in str(record.message) for record in records)
    assert rate_decisions(recording) == [("500 Hz", "inferred", ())]
    assert_close(recording.signal, np.where(is_kept, NOISE, np.nan))


def test_slower_channel_keeps_its_place_across_a_gap(tmp_path):
    rows = np.arange(400)
    force = np.where(rows % 4 == 0, NOISE[1], np.nan)
    is_kept = (rows < 100) | (rows >= 120)
    path = write(
        tmp_path / "trial.csv", {"time": TIMES[is_kept], "EMG": NOISE[0, is_kept], "Force": force[is_kept]}
    )
    with pytest.warns(EmgtorchWarning, match="20 lost samples"):
        recording = read(path)
    assert rate_decisions(recording) == [("500 Hz", "inferred", ("EMG",)), ("125 Hz", "inferred", ("Force",))]
    assert_close(recording.pick("Force").signal[0], np.where(is_kept, force, np.nan)[::4])


def test_fs_overrides_a_rate_that_a_reader_only_inferred(tmp_path):
    contents = FileContents([Channel("EMG", NOISE[0], 30.0, fs_basis="inferred")])
    rates = [build_recordings(Request(tmp_path, fs), contents)[0].fs for fs in (None, 500)]
    assert rates == [30, 500]


def test_missing_rate_error_quotes_the_candidates(tmp_path):
    contents = FileContents([Channel("EMG", NOISE[0], None)], rate_hints=["speed = 2000"])
    with pytest.raises(EmgtorchError, match='may be in "speed = 2000"; give fs'):
        build_recordings(Request(tmp_path), contents)


def test_sample_cache_keeps_the_record(tmp_path):
    path = write(tmp_path / "trial.csv", {"time": TIMES, "EMG": NOISE[0], "Force": NOISE[1]})
    in_memory = read(path)
    with storage_mode(on_disk=True):
        store = SampleStore([path])
    with store.one_file():
        cached = store.read(path)
    assert cached.provenance == in_memory.provenance != []
    assert [cached.channel_types, cached.others[0].channel_types] == [["emg"], ["force"]]


def test_impossible_rate_from_a_clock_warns_with_advice_that_works(tmp_path):
    path = write(tmp_path / "trial.csv", {"time": TIMES / 3600, "EMG": NOISE[0]})
    with pytest.warns(EmgtorchWarning, match="1.8e.06 Hz, which is unlikely; give time_unit"):
        read(path)
    assert read(path, time_unit="hours").fs == 500


@pytest.mark.parametrize(("other_fs", "n_warnings"), [(128, 1), (1, 0)])
def test_only_emg_at_a_comparable_rate_is_offered(tmp_path, recwarn, other_fs, n_warnings):
    edfio = pytest.importorskip("edfio")
    rng = np.random.default_rng(0)
    signals = [edfio.EdfSignal(rng.normal(size=4 * fs), fs, label=f"EMG_{fs}") for fs in (256, other_fs)]
    edfio.Edf(signals).write(tmp_path / "trial.edf")
    read(tmp_path / "trial.edf")
    assert sum("it has EMG at" in str(record.message) for record in recwarn) == n_warnings
