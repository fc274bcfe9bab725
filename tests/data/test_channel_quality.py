"""Signal quality checks detect each fault, and the advised preprocessing removes it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from emgtorch import Dataset, Decoder, EmgtorchWarning, Recording, load_dataset
from emgtorch.data.quality import REMEDIES
from emgtorch.features.preprocessing import Preprocessing
from scripts.synthetic_faults import add_fault

FS = 1000


def synthetic_emg(seed, channels=3, seconds=6):
    """Generate band-pass noise (channels, time) with a spectrum like that of EMG."""
    noise = np.random.default_rng(seed).standard_normal((channels, seconds * FS))
    return sosfilt(butter(2, (25, 180), "bandpass", fs=FS, output="sos"), noise)


@pytest.mark.parametrize("fault", REMEDIES)
@pytest.mark.parametrize("seed", range(3))
def test_each_fault_is_flagged_only_in_its_channel_with_advice(fault, seed):
    table = Recording(add_fault(synthetic_emg(seed), FS, fault, np.random.default_rng(seed)), FS).quality()
    assert list(table.faults) == [fault, fault if fault == "bridged" else "", ""]
    assert list(table.advice != "") == list(table.faults != "")


@pytest.mark.parametrize(
    ("fault", "steps"),
    [
        ("hum", [{"notch": {"frequency": mains, "harmonics": 5}} for mains in (50, 60)]),
        ("motion", [{"butterworth": {"low": 20}}]),
        ("ECG", ["remove_ecg"]),
    ],
)
def test_advised_preprocessing_removes_the_fault(fault, steps):
    corrupted = Recording(add_fault(synthetic_emg(0), FS, fault, np.random.default_rng(0)), FS)
    assert not any(
        replace(corrupted, signal=Preprocessing(steps, FS).start()(corrupted.signal)).quality().faults
    )


def test_snr_needs_both_rest_and_contraction():
    steady = synthetic_emg(0)
    assert Recording(steady, FS).quality().snr_db.isna().all()
    snr_db = Recording(steady * np.repeat([1, 10, 1], 2 * FS), FS).quality().snr_db
    assert list(snr_db) == pytest.approx([22] * 3, abs=2.5)


@pytest.mark.parametrize("signal", [np.zeros((2, 5)), np.full((2, 3000), np.nan), np.ones((1, 1))])
def test_degenerate_signal_is_flagged_as_flat(signal):
    assert all(
        "flat" in faults for faults in Recording(signal, FS, ["a", "b"][: len(signal)]).quality().faults
    )


def test_real_emg_has_few_false_positives_and_injected_faults_are_detected(real_data_dir):
    recordings = [
        trial.main for trial in load_dataset("3dc", root=str(real_data_dir / "3dc"), subjects=[5]).trials[::4]
    ]
    assert np.mean([recording.quality().faults != "" for recording in recordings]) <= 0.03
    rng = np.random.default_rng(0)
    for fault in REMEDIES:
        corrupted = (
            replace(recording, signal=add_fault(recording.signal, recording.fs, fault, rng))
            for recording in recordings
        )
        assert np.mean([fault in recording.quality().faults.iloc[0] for recording in corrupted]) >= 0.9, fault


def test_fit_warns_of_unfiltered_interference_and_of_a_wrong_notch_frequency():
    hum = 0.8 * np.sin(2 * np.pi * 60 * np.arange(6 * FS) / FS)
    data = Dataset.from_arrays(
        [synthetic_emg(k) * (1 + k % 2 / 2) + hum for k in range(4)], [0, 1, 0, 1], fs=FS
    )
    with pytest.warns(EmgtorchWarning, match="hum in ch1, ch2, ch3.*frequency: 60"):
        Decoder(["rms"]).fit(data)
    with pytest.warns(
        EmgtorchWarning, match="notch is at 50 Hz, but the power-line interference is at 60 Hz"
    ):
        Decoder(["rms"], preprocess=["notch"]).fit(data)
    with warnings.catch_warnings(action="error", category=EmgtorchWarning):
        Decoder(["rms"], preprocess=[{"notch": {"frequency": 60}}]).fit(data)


def test_trailing_samples_are_a_gap_only_if_other_channels_have_them():
    signal = np.random.default_rng(0).normal(size=(2, 1100))
    signal[:, 1000:] = signal[1, 900:] = np.nan
    assert Recording(signal, 1000).quality().gaps.tolist() == pytest.approx([0, 0.1])
