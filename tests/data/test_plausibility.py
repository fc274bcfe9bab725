"""Channels that were only assumed to be EMG are checked against the signal."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, sosfilt, welch

from emgtorch import read
from emgtorch.data.sample_store import SampleStore, storage_mode

FS = 1000
N = 20_000
SECONDS = np.arange(N) / FS


def band_noise(low, high, seed=0):
    """Return noise of unit variance between two frequencies."""
    x = sosfilt(
        butter(8, [low, high], "band", fs=FS, output="sos"), np.random.default_rng(seed).normal(size=N)
    )
    return x / x.std()


EMG = band_noise(20, 300)
SLOW = band_noise(0.5, 8, seed=1)
BURSTS = (SECONDS % 4 > 2) * np.sin(np.pi * SECONDS / 2) ** 2


def unlike_warnings(load):
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        load()
    return [str(record.message) for record in records if "unlike the others:" in str(record.message)]


def test_slow_and_few_valued_channels_are_named_in_one_warning():
    control = np.random.default_rng(0).integers(-1, 2, N)
    (message,) = unlike_warnings(lambda: read(np.stack([EMG, 5 * SLOW, control, EMG[::-1]]), FS))
    assert "nearly all power below 20 Hz in ch2 and only a few values in ch3;" in message
    assert message.endswith("pass a Recording")


@pytest.mark.parametrize("high", [5, 15, 40, 80])
def test_slow_agrees_with_welchs_spectrum(high):
    x = band_noise(1, high, seed=2)
    frequencies, power = welch(x, FS, nperseg=FS)
    is_slow = power[frequencies < 20].sum() > 0.98 * power.sum()
    assert bool(unlike_warnings(lambda: read(np.stack([EMG, x]), FS))) == is_slow == (high < 20)


@pytest.mark.parametrize("emg", [512 + 40 * EMG, EMG], ids=["counts", "millivolts"])
def test_force_that_starts_late_is_found(emg):
    force = 500 * BURSTS * (SECONDS > 10) + np.random.default_rng(0).random(N)
    assert unlike_warnings(lambda: read(np.stack([emg, force]), FS))


@pytest.mark.parametrize(
    "signal",
    [
        [SLOW, SLOW[::-1]],
        [0.1 + BURSTS + 0.001 * EMG, 0.1 + 0.02 * EMG[::-1]],
        [3000 + EMG, -9000 + 50 * SLOW + EMG[::-1]],
        [EMG, 10 * SLOW + EMG[::-1]],
        [SLOW, np.sin(2 * np.pi * 50 * SECONDS) + 0.1 * EMG],
        [EMG, np.full(N, 0.1), EMG[::-1]],
        [(0.4 * EMG).round().clip(-1, 1), (2 * EMG[::-1]).round()],
    ],
    ids=[
        "all slow",
        "envelope at rest",
        "drift",
        "motion artefact",
        "power line",
        "dead channel",
        "quiet 8-bit",
    ],
)
def test_no_warning_for(signal):
    assert not unlike_warnings(lambda: read(np.stack(signal), FS))


def test_named_or_selected_channels_are_not_questioned(tmp_path):
    path = tmp_path / "trial.csv"
    pd.DataFrame({"A1": EMG, "Biceps": SLOW, "A3": SLOW[::-1]}).to_csv(path, index=False, float_format="%.4f")
    (message,) = unlike_warnings(lambda: read(path, FS))
    assert message.endswith("20 Hz in A3; name the EMG in channels")
    assert not unlike_warnings(lambda: read(path, FS, channels="*"))


def test_samples_on_disk_are_checked_too(tmp_path):
    np.save(path := tmp_path / "trial.npy", np.stack([EMG, SLOW]))
    with storage_mode(on_disk=True):
        store = SampleStore([path])
    with store.one_file():
        assert unlike_warnings(lambda: store.read(path, fs=FS))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "fs"),
    [
        ("flexemg/data/001-Session3Test/*.mat", 1000),
        ("eeg-emg/EEG_DATA/**/S1_R[16]_*.mat", 250),
        ("3dc/**/*gesture_0_5.txt", 1000),
    ],
)
def test_real_drifting_channels_get_no_warning(real_data_dir, pattern, fs):
    files = list(real_data_dir.glob(pattern))
    assert files
    assert not unlike_warnings(lambda: [read(file, fs) for file in files])
