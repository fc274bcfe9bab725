"""Sampling rates and gaps from timestamps: their unit, jitter, pauses and missing times."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import assert_close

from emgtorch import EmgtorchError, EmgtorchWarning, read
from emgtorch.data.readers.timing import may_be_count

UNIX_S = 1_650_000_000
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
N_ROWS = 300
ROWS = np.arange(N_ROWS)
EMG = np.random.default_rng(0).normal(size=N_ROWS).round(3)


@pytest.fixture
def write(tmp_path):
    def write_times(times, name="timestamp"):
        pd.DataFrame({name: times, "EMG": EMG}).to_csv(tmp_path / "a.csv", index=False)
        return tmp_path / "a.csv"

    return write_times


def read_silently(path, **options):
    with warnings.catch_warnings(action="error", category=EmgtorchWarning):
        return read(path, **options)


def gap_lengths(recording):
    """Return the number of lost samples before each row that follows a gap."""
    lost = np.diff(np.flatnonzero(~recording.signal[0].isnan().numpy())) - 1
    return {int(row) + 1: int(lost[row]) for row in np.flatnonzero(lost)}


@pytest.mark.parametrize("unit", PER_SECOND)
@pytest.mark.parametrize("fs", [8, 20, 1000])
def test_size_of_unix_times_gives_their_unit(write, unit, fs):
    ticks = ROWS / fs if unit == "s" else ROWS * PER_SECOND[unit] // fs
    assert read_silently(write(UNIX_S * PER_SECOND[unit] + ticks)).fs == fs


def test_unix_seconds_with_a_fraction_need_no_warning_at_any_rate(write):
    assert read_silently(write(UNIX_S + 0.25 + 2 * ROWS)).fs == 0.5


@pytest.mark.parametrize("unit", ["s", "ms"])
def test_slow_unix_times_that_could_be_ticks_warn(write, unit):
    path = write((UNIX_S + ROWS) * PER_SECOND[unit])
    with pytest.warns(EmgtorchWarning, match=f"1000 Hz in .s or 1 Hz as Unix times in {unit}, which is used"):
        assert read(path).fs == 1
    assert read_silently(path, time_unit=unit).fs == 1
    assert read_silently(path, fs=1000).fs == 1000


@pytest.mark.parametrize(("unit", "fs"), [("us", 200), ("ns", 2000)])
def test_ticks_after_half_an_hour_are_not_unix_times(write, unit, fs):
    assert read_silently(write(1650 * PER_SECOND[unit] + ROWS * PER_SECOND[unit] // fs)).fs == fs


def test_unix_times_correct_a_stated_unit_that_gives_no_plausible_rate(write):
    with pytest.warns(EmgtorchWarning, match="said to be in s, which gives 0.2 Hz.* Unix times in ms"):
        assert read(write(1000 * UNIX_S + 5 * ROWS, "Time (s)")).fs == 200


def test_plausible_stated_unit_outranks_unix_times(write):
    assert read_silently(write(UNIX_S + 5 * ROWS, "Time (ms)")).fs == 200
    with pytest.warns(EmgtorchWarning, match="Unix times in s, which gives 8 Hz; they are read in ms"):
        assert read(write(UNIX_S + ROWS / 8, "Time (ms)")).fs == 8000


@pytest.mark.parametrize(
    ("name", "step", "fs"),
    [
        ("TimeMs", 1, 1000),
        ("elapsed milliseconds", 1, 1000),
        ("micros", 200_000, 5),
        ("uptime seconds", 0.5, 2),
    ],
)
def test_unit_at_the_end_of_a_name_is_used(write, name, step, fs):
    assert read(write(ROWS * step, name)).fs == fs


def test_steps_of_one_with_no_unit_still_need_fs(write):
    with pytest.raises(EmgtorchError, match=r"steps of 1.*give fs, in Hz, or give time_unit"):
        read(write(86 + ROWS))
    assert read(write(86 + ROWS), time_unit="ms").fs == 1000


@pytest.mark.parametrize("fs", [None, 48])
@pytest.mark.parametrize("pauses_s", [(3, 11, 6), (11, 10, 11), (1.9, 1.8, 1.7, 1.9, 1.6)])
def test_pauses_among_jittery_arrival_times_are_gaps(write, pauses_s, fs):
    steps = np.random.default_rng(1).permutation(np.tile([0.014] * 3 + [0.024] * 7, N_ROWS // 10))
    rows = [40, 130, 190, 220, 270][: len(pauses_s)]
    steps[rows] += pauses_s
    with pytest.warns(EmgtorchWarning, match=f"jumps at line 42.* in {len(rows)} pauses"):
        recording = read(write(steps.cumsum()), fs)
    assert recording.fs == pytest.approx(1 / 0.021, rel=0.02)
    assert gap_lengths(recording) == pytest.approx(
        dict(zip(rows, np.array(pauses_s) / 0.021, strict=True)), abs=8
    )


def test_uneven_pauses_of_a_fast_clock_are_gaps(write):
    lost = np.zeros(N_ROWS)
    lost[[20, 60, 250]] = 600, 900, 700
    recording = read(write((ROWS + lost.cumsum()) / 1000))
    assert (recording.fs, gap_lengths(recording)) == (1000, {20: 600, 60: 900, 250: 700})


@pytest.mark.parametrize("sizes", [[60] * 5, [10, 20, 15, 30] * 4], ids=["few", "uneven"])
def test_bursts_that_take_a_millisecond_a_row_are_not_pauses(write, sizes):
    places = np.concatenate([np.arange(size) for size in sizes])
    jitter = np.random.default_rng(0).uniform(0, 0.9, N_ROWS)
    recording = read_silently(write(np.cumsum(sizes).repeat(sizes) / 50 + (places + jitter) / 1000))
    assert recording.fs == pytest.approx(50, rel=0.05)
    assert recording.signal.shape == (1, N_ROWS)
    assert "read as arrival times" in str(recording.guesses)


def test_steps_within_bursts_do_not_decide_the_unit(write):
    places = ROWS % 30 + ROWS % 3 / 4
    assert read(write(ROWS // 30 * 30 + places / 10)).fs == 1000
    # Read as seconds, the steps within these bursts would give a usual sampling rate.
    with pytest.raises(EmgtorchError, match="in ms; give time_unit"):
        read(write(ROWS // 30 * 15 + places / 100))


def test_unix_seconds_are_no_count():
    assert may_be_count(400.0 + ROWS // 4)
    assert not may_be_count(UNIX_S + ROWS // 4)
    assert not may_be_count(5.0 * ROWS)


def test_jitter_of_a_slow_logger_is_no_loss(write):
    steps = np.random.default_rng(0).uniform(0.12, 0.38, N_ROWS)
    recording = read(write(UNIX_S + steps.cumsum()))
    assert recording.fs == pytest.approx(1 / steps.mean(), rel=0.05)
    assert recording.signal.shape == (1, N_ROWS)


@pytest.mark.parametrize("row", [0, 150, N_ROWS - 1])
def test_row_with_no_time_is_kept_with_a_warning(write, row):
    times = [f"{second:.3f}" for second in ROWS / 200]
    times[row] = ""
    with pytest.warns(EmgtorchWarning, match=f"line {row + 2} has no time"):
        recording = read(write(times))
    assert recording.fs == 200
    assert_close(recording.signal[0], EMG)


def test_missing_time_before_a_pause_leaves_one_gap(write):
    seconds = (ROWS + 80 * (ROWS > 100)) / 200
    seconds[99:101] = np.nan
    with pytest.warns(EmgtorchWarning, match="line 101 and 1 more have no time"):
        assert gap_lengths(read(write(seconds))) == {101: 80}


def test_missing_time_does_not_overtake_the_next(write):
    seconds = ROWS / 200
    seconds[100:102] = np.nan, seconds[99] + 0.004
    recording = read(write(seconds))
    assert (recording.fs, recording.signal.shape) == (200, (1, N_ROWS))


def test_single_time_is_refused_with_advice_that_works(write):
    path = write(np.where(ROWS == 0, 0.5, np.nan))
    with pytest.raises(
        EmgtorchError, match="line 3 and 298 more have no time; give fs and time_column='none'"
    ):
        read(path)
    assert read(path, 200, time_column="none").signal.shape == (1, N_ROWS)


def test_clock_is_preferred_to_a_frame_number_before_it(tmp_path):
    samples = ROWS + 20 * (ROWS >= 100)
    np.savetxt(tmp_path / "a.csv", np.c_[400 + samples // 4, 40 + samples / 50, EMG], delimiter=",")
    recording = read(tmp_path / "a.csv")
    assert (recording.fs, gap_lengths(recording)) == (50, {100: 20})


def test_file_without_lines_names_the_sample(tmp_path):
    np.savez(tmp_path / "a.npz", emg=EMG, time=np.where(ROWS == 7, np.nan, ROWS / 200))
    with pytest.warns(EmgtorchWarning, match="sample 8 has no time"):
        assert read(tmp_path / "a.npz").fs == 200


def test_unnamed_jittery_clock_with_pauses_is_no_channel(tmp_path):
    steps = np.random.default_rng(1).permutation(np.tile([0.014] * 3 + [0.024] * 7, N_ROWS // 10))
    steps[[40, 190]] += 3, 11
    np.savetxt(tmp_path / "a.csv", np.c_[steps.cumsum(), EMG], delimiter=",")
    recording = read(tmp_path / "a.csv", 48)
    assert (len(recording.channels), list(gap_lengths(recording))) == (1, [40, 190])
