"""Each channel's type follows from ranked evidence, which the recording's provenance names."""

import warnings

import numpy as np
import pytest
import torch
from conftest import assert_close
from hypothesis import given
from hypothesis import strategies as st

import emgtorch
from emgtorch import EmgtorchWarning, Recording, read
from emgtorch.data.readers.base import READERS

FS = 1000


@pytest.fixture(scope="module")
def read_channels(tmp_path_factory):
    """Return a function that reads channels such as "name|unit|stated type", as a reader reported them."""
    path = tmp_path_factory.mktemp("types") / "trial.typed"
    path.write_text("stands for any format")

    def read_channels(headers, signal=None, **options):
        names, units, types = zip(*((*header.split("|"), "", "")[:3] for header in headers), strict=True)
        signal = np.random.default_rng(0).normal(size=(len(names), 600)) if signal is None else signal
        emgtorch.reader(".typed")(lambda _: Recording(signal, FS, names, units, channel_types=types))
        return read(path, **options)

    yield read_channels
    READERS.pop(".typed")


def basis_of(recording, name):
    (decision,) = (d for d in recording.provenance if d.topic == "channel type" and name in d.channels)
    return decision.value, decision.basis


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
@pytest.mark.parametrize(
    ("channels", "emg"),
    [
        (["Force||emg", "Biceps||eeg", "A3"], ["Force"]),
        (["A1|V", "Px1|V|force", "A3|V"], ["A1", "A3"]),
        (["EMG 1|V", "THOR EFFORT|V", "M1|V"], ["EMG 1"]),
        (["EMG 1|mV", "R_TA|mV", "Soleus", "Aux|mV"], ["EMG 1", "R_TA", "Soleus"]),
        (["Biceps|mV", "XYZ|mV", "RSP100C|mV", "SpO2|mV", "ECG|mV"], ["Biceps", "XYZ"]),
        (["A1|uV", "A2|uV", "EXG1|uV"], ["A1", "A2", "EXG1"]),
        (["EXG1", "Analog"], ["EXG1"]),
        (["Grid|uV", "Level|%", "Marker"], ["Grid"]),
        (["Vastus|uV", "Source of Vastus|a.u"], ["Vastus"]),
        (["Biceps|a.u", "Aux|V"], ["Biceps", "Aux"]),
        (["A1", "ECG|mV"], ["A1"]),
        (["EMG|N", "A2|N"], ["EMG"]),
        (["FDI", "C2", "C3"], ["FDI", "C2", "C3"]),
        (["FDI", "XYZ", "C3-M2", "Cz", "Fz"], ["FDI", "XYZ"]),
        (["Chin", "F3-M2", "O1-M2"], ["Chin"]),
        (["Right_Shank_Ax", "Waist_Gz", "XYZ"], ["XYZ"]),
        (["FDI", "Px", "Pz", "C3"], ["FDI", "Px", "Pz", "C3"]),
        (["C3", "Cz", "C4", "X1", "AccX"], ["C3", "Cz", "C4", "X1"]),
    ],
    ids=[
        "stated type outranks name",
        "stated type of another sensor",
        "volts are no evidence",
        "muscles stay beside EMG",
        "a muscle's name marks no others",
        "ExG marks no voltages",
        "ExG counts as a voltage",
        "no volts among volts",
        "muscle in another unit",
        "muscle beside an unknown voltage",
        "another signal's volts say nothing",
        "EMG in the name outranks the unit",
        "numbered channels are no EEG",
        "scalp sites",
        "referenced sites",
        "axes of an IMU",
        "axes are no scalp sites",
        "a file of EEG is read",
    ],
)
def test_default_channels(read_channels, channels, emg):
    assert read_channels(channels).channels == emg


def test_provenance_says_whether_each_type_is_stated_inferred_or_assumed(read_channels):
    recording = read_channels(["A1", "Soleus", "Plate||force", "Knee|deg"])
    assert [basis_of(recording, name) for name in ("A1", "Soleus", "Plate", "Knee")] == [
        ("EMG", "assumed"),
        ("EMG", "inferred"),
        ("force", "stated"),
        ("motion", "inferred"),
    ]
    assert [guess.split()[0] for guess in recording.guesses] == ["A1", "Soleus", "Knee"]


def test_stated_emg_is_a_signal_whatever_its_values(read_channels):
    signal = np.stack([np.random.default_rng(0).normal(size=600), np.arange(600.0)])
    assert read_channels(["A1||emg", "A2||emg"], signal).channels == ["A1", "A2"]


def test_only_doubtful_exclusions_warn_and_the_advice_works(read_channels):
    channels = ["EMG 1", "Aux", "Force", "A7||eog", "EMG 2||ecg", "EEG"]
    with pytest.warns(EmgtorchWarning, match="are left out: Aux, EMG 2; .* signal_columns"):
        read_channels(channels)
    with warnings.catch_warnings(action="error"):
        recording = read_channels(channels, signal_columns=["Aux", 4])
    assert recording.channels == ["EMG 1", "Aux", "EMG 2"]
    assert basis_of(recording, "Aux") == ("EMG", "given")


def test_eeg_is_a_modality_that_gets_no_advice_for_emg(read_channels):
    rng = np.random.default_rng(0)
    slow = 20 * np.sin(2 * np.pi * 5 * np.arange(4000) / FS)
    signal = rng.normal(size=(4, 4000)) + np.outer([0, 1, 0, 0], slow)
    channels = ["A1||emg", "A2||eeg", "A3||eeg", "A4||force"]
    recording = read_channels(channels, signal)
    assert [other.channel_types for other in recording.others] == [["force"], ["eeg", "eeg"]]
    eeg = read_channels(channels, signal, channels="eeg")
    assert_close(eeg.signal, signal[1:3])
    assert list(eeg.quality().faults) == ["", ""]
    assert "motion" in Recording(eeg.signal, FS).quality().faults.iloc[0]


@given(
    st.lists(st.sampled_from(["EMG", "A", "Cz", "C3", "Force", "TA|mV", "B|V", "ECG", "X||emg"]), min_size=1)
)
def test_every_channel_has_one_decision_and_can_be_found(read_channels, channels):
    with warnings.catch_warnings(action="ignore"):
        recording = read_channels(channels)
    found = [name for group in (recording, *recording.others) for name in group.channels]
    decided = [name for d in recording.provenance if d.topic == "channel type" for name in d.channels]
    assert len(set(found)) == len(channels)
    assert sorted(found) == sorted(decided)


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
def test_main_recording_is_that_of_the_muscles_and_not_the_fastest(tmp_path):
    edfio = pytest.importorskip("edfio")
    rng = np.random.default_rng(0)
    signals = [
        edfio.EdfSignal(rng.normal(size=fs), fs, label=name) for name, fs in (("Mic", 4000), ("Soleus", 1000))
    ]
    edfio.Edf(signals).write(tmp_path / "trial.edf")
    assert read(tmp_path / "trial.edf").channels == ["Soleus"]
    signals[1].label = "Left EMG"
    edfio.Edf(signals).write(tmp_path / "trial.edf")
    assert basis_of(read(tmp_path / "trial.edf"), "Mic") == ("no EMG", "inferred")


def test_a_recording_and_a_readers_tensor_pass_unchanged(read_channels):
    signal = torch.randn(2, 600, generator=torch.Generator().manual_seed(0))
    assert read_channels(["A1", "A2"], signal).signal.dtype == torch.float32
    assert read(Recording(signal, FS, ["EMG", "Force"])).channels == ["EMG", "Force"]


@pytest.mark.parametrize("label_column", ["ch3", 2])
def test_label_column_chooses_among_channels_that_hold_labels(label_column):
    noise = np.random.default_rng(0).normal(size=600)
    labels = np.repeat([1, 2, 1], 200)
    with pytest.warns(EmgtorchWarning, match="left out of the signal: ch2 holds labels;"):
        recording = read(np.stack([noise, np.repeat([1, 2], 300), labels]), FS, label_column=label_column)
    assert_close(recording.labels, labels)
    assert (recording.channels, basis_of(recording, "ch3")) == (["ch1"], ("the labels", "given"))


def test_two_channels_of_labels_point_to_label_column():
    noise = np.random.default_rng(0).normal(size=600)
    with pytest.warns(EmgtorchWarning, match="to take one as the labels, name it in label_column"):
        read(np.stack([noise, np.repeat([1, 2], 300), np.repeat([1, 2, 1], 200)]), FS)


@pytest.mark.parametrize("options", [{"label_column": 2}, {"signal_columns": ["A1", 2]}])
def test_a_column_that_does_not_exist_is_not_ignored_in_silence(read_channels, options):
    with pytest.warns(EmgtorchWarning, match="no channel is 2, .* it has A1, A2, which count from 0"):
        read_channels(["A1", "A2"], **options)
