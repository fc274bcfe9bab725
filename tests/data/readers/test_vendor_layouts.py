"""Variants of the vendors' layouts, read from sample files with synthetic values."""

import shutil
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from conftest import assert_close

import emgtorch
from emgtorch import EmgtorchError, EmgtorchWarning, read


class Expected(NamedTuple):
    """The expected result of reading a file. `first_sample` has one value per channel."""

    channels: list[str]
    n_samples: int
    fs: float
    first_sample: list[float]
    units: list[str] | None = None


def exg_names(count):
    return [f"EXG Channel {k}" for k in range(count)]


FIRST_SAMPLE = [0.125, 0.25]
LABCHART = Expected(["EMG biceps", "EMG triceps"], 200, 1000, [0.25, 0.375], ["mV", "mV"])
BIOPAC = Expected(["EMG left", "EMG right"], 200, 2000, FIRST_SAMPLE, ["mV", "mV"])
DISCOVER = Expected(["Biceps EMG 1 (mV)", "Triceps EMG 1 (mV)"], 200, 1000, FIRST_SAMPLE, ["mV", "mV"])
EXPECTED = {
    "openbci_bursts.txt": Expected(exg_names(2), 360, 250, [11, 12]),
    "openbci_bursts_false_gaps.txt": Expected(exg_names(2), 360, 250, [11, 12]),
    "openbci_zero_row.txt": Expected(exg_names(2), 200, 250, [11, 12]),
    "brainflow_raw.csv": Expected(exg_names(8), 70, 250, list(range(11, 19))),
    "whole_second_stamps.csv": Expected(["Value"], 600, 192, [512]),
    "whole_seconds_unnamed.csv": Expected(["ch1", "ch2", "ch3"], 300, 50, [71, 72, 73]),
    "labchart_plain.txt": LABCHART,
    "labchart_comments.txt": LABCHART,
    "shimmer_units_row.csv": Expected(
        ["Dev_EMG_CH1_24BIT_CAL", "Dev_EMG_CH2_24BIT_CAL"], 200, 512, FIRST_SAMPLE
    ),
    "biopac_millisec.txt": BIOPAC,
    "biopac_minutes.txt": BIOPAC,
    "biopac_no_time.txt": BIOPAC,
    "biopac_samples_row.csv": BIOPAC,
    "discover_markers.csv": DISCOVER,
    "discover_times_ok.csv": DISCOVER,
    "bts_unit.emt": Expected(["Left soleus", "Right soleus"], 100, 1000, FIRST_SAMPLE, ["mV", "mV"]),
    "opensignals.h5": Expected(["channel_1"], 300, 1000, [32768]),
    "noraxon_mr4.csv": Expected(["BICEPS LT (uV)"], 300, 2000.4, [0.125], ["uV"]),
    "delsys_names.c3d": Expected(["Sensor 1: EMG 1", "Sensor 2: EMG 2"], 200, 2000, [0.125, 0.375]),
}


@pytest.fixture
def sample_folder(real_data_dir):
    return real_data_dir / "formats" / "made-up"


@pytest.mark.filterwarnings("error::emgtorch.EmgtorchWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_each_layout_is_read_without_options_or_warnings(sample_folder, name):
    recording = read(sample_folder / name)
    expected = EXPECTED[name]
    assert recording.channels == expected.channels
    assert (recording.signal.shape[1], recording.fs) == (expected.n_samples, expected.fs)
    if expected.units:
        assert recording.units == expected.units
    assert recording.signal.isfinite().all()
    assert_close(recording.signal[:, 0], expected.first_sample)


@pytest.mark.parametrize(
    ("name", "fs"), [("whole_second_stamps.csv", 200), ("whole_seconds_unnamed.csv", 52)]
)
def test_given_sampling_rate_overrides_arrival_times(sample_folder, name, fs):
    recording = read(sample_folder / name, fs)
    assert recording.fs == fs
    assert recording.signal.shape[1] == EXPECTED[name].n_samples


@pytest.mark.parametrize(
    ("name", "events"),
    [
        ("labchart_comments.txt", [(0.05, "grip"), (0.12, "relax")]),
        ("discover_markers.csv", [(0.05, "M1"), (0.15, "M2")]),
    ],
)
def test_comments_and_markers_are_events(sample_folder, name, events):
    assert [(event.time, event.label) for event in read(sample_folder / name).events] == events


def test_blocks_are_selected_and_never_concatenated(sample_folder):
    path = sample_folder / "labchart_blocks.txt"
    assert [read(path, block=block).signal.shape[1] for block in (1, 2)] == [100, 80]
    with pytest.raises(EmgtorchError, match="it holds 2 blocks"):
        read(path)
    for file in (
        path,
        sample_folder / "noraxon_mr4.csv",
        sample_folder / "opensignals.h5",
        sample_folder / "biopac_minutes.txt",
    ):
        with pytest.raises(EmgtorchError, match="no block 3"):
            read(file, block=3)


def test_channel_pattern_matching_two_sampling_rates_warns(sample_folder):
    path = sample_folder / "discover_sensor_names.csv"
    for channels in None, "*EMG*", "EMG*":
        with pytest.warns(EmgtorchWarning, match=r"2222\.22 Hz, which is taken, and at 1259\.26 Hz"):
            assert read(path, channels=channels).signal.shape == (2, 200)
    with warnings.catch_warnings(action="error"):
        slower = read(path, 1259.26, channels="*EMG*")
    assert slower.channels == DISCOVER.channels
    assert slower.signal.shape == (2, 113)
    assert_close(slower.signal[:, 0], [0.125, 0.375])


def test_unnamed_labels_and_windows_in_rows(sample_folder):
    with pytest.warns(EmgtorchWarning, match="ch9 is taken as the labels"):
        recording = read(sample_folder / "myo_unnamed_label.txt", 200)
    assert recording.signal.shape == (8, 400)
    assert len(recording.labels) == 400
    assert len(read(sample_folder / "myo_unnamed_label.txt", 200, label_column="none").channels) == 9
    with pytest.warns(EmgtorchWarning) as caught:
        read(sample_folder / "myo_window_rows.csv", 200)
    assert any("give samples_per_row" in str(warning.message) for warning in caught)
    recording = read(sample_folder / "myo_window_rows.csv", 200, samples_per_row=8, label_column=-1)
    assert recording.signal.shape == (8, 640)
    assert len(recording.labels) == 640
    assert_close(recording.signal[:, 0], range(11, 19))


def test_channels_that_end_early_have_nan_tails(sample_folder):
    with pytest.warns(EmgtorchWarning, match="missing values"):
        signal = read(sample_folder / "ragged_no_rates.txt", 2000).signal
    assert signal.isfinite().sum(1).tolist() == [400, 20, 80]


def test_invalid_acq_error_names_the_format(sample_folder):
    with pytest.raises(EmgtorchError, match="Biopac AcqKnowledge") as caught:
        read(sample_folder / "unknown_binary.acq")
    assert "encoding" not in str(caught.value)


def test_skipped_samples_are_filled_for_training(sample_folder, tmp_path):
    with pytest.warns(EmgtorchWarning, match="30 lost samples"):
        recording = read(sample_folder / "ms_ticks_skipped.txt")
    assert recording.fs == 1000
    assert recording.signal.isnan().sum(1).tolist() == [30, 30]
    assert recording.labels.dtype == np.int64
    assert np.count_nonzero(np.diff(recording.labels)) == 3

    shutil.copy(sample_folder / "ms_ticks_skipped.txt", tmp_path)
    with pytest.warns(EmgtorchWarning) as caught:
        data = emgtorch.load_dataset("folder", root=tmp_path, pattern="*.txt")
    assert any("filled 30 samples in gaps of up to 5 ms" in str(warning.message) for warning in caught)
    with warnings.catch_warnings(action="ignore"):
        decoder = emgtorch.Decoder(["rms"], window_ms=200, step_ms=10).fit(data)
        unfilled = emgtorch.load_dataset("folder", root=tmp_path, pattern="*.txt", fill_gaps_ms=0)
    assert len(data) == 4
    assert all(isinstance(label, int) for label in decoder.labels)
    assert all(trial.main.signal.isnan().any() for trial in unfilled)


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
@pytest.mark.parametrize(
    ("name", "former_name", "row"),
    [
        ("labchart_plain.txt", "ch2", 0),
        ("discover_times_ok.csv", "EMG 1 (mV) (2)", 1),
        ("shimmer_units_row.csv", "mV", 0),
        ("biopac_no_time.txt", "CH2", 1),
    ],
)
def test_channel_names_of_the_first_release_still_work(sample_folder, name, former_name, row):
    recording = read(sample_folder / name)
    assert_close(read(sample_folder / name, channels=former_name).signal, recording.signal[row : row + 1])

    legacy_recording = emgtorch.Recording(recording.signal[row], recording.fs, [former_name])
    decoder = emgtorch.Decoder(["rms"], window_ms=20, step_ms=5)
    decoder.fit([legacy_recording.between(0, 0.05), legacy_recording.between(0.05, 0.1)], ["a", "b"])
    assert_close(decoder.predict(recording).probabilities, decoder.predict(legacy_recording).probabilities)


def test_inspect_reports_the_layout_and_each_guess(sample_folder, command):
    printed = command("inspect", sample_folder / "brainflow_raw.csv").out
    assert "the layout is brainflow, inferred (vendor)" in printed
    assert "the sampling rate is 250 Hz" in printed
    plain = command("inspect", sample_folder / "brainflow_raw.csv", "--vendor", "plain").out
    assert "EXG" not in plain
    assert "the layout is" not in plain
