"""Heartbeats are found and removed, and the EMG under them is kept."""

import numpy as np
import pytest
import torch
from scipy.signal import butter, sosfilt

import emgtorch.functional as F
from emgtorch import EmgtorchError, EmgtorchWarning, Recording, load_dataset, read
from emgtorch.functional.heartbeats import find_heartbeats
from scripts.tables.ecg import DIAPHRAGM_FS, beat_ratio, read_diaphragm, rms

FS = 1000


def band_noise(seconds, fs=FS, seed=0):
    """Generate noise (time,) with the spectrum of EMG and an SD of 1."""
    sos = butter(2, (25, min(200, 0.45 * fs)), "bandpass", fs=fs, output="sos")
    noise = sosfilt(sos, np.random.default_rng(seed).standard_normal(round(seconds * fs)))
    return noise / noise.std()


def pulses(times, seconds, fs=FS, frequency=25.0, width=0.018):
    """Generate a wavelet of height 10 at each time. The defaults resemble a QRS complex in EMG."""
    offsets = np.arange(round(seconds * fs))[:, None] / fs - times
    return 10 * (np.exp(-((offsets / width) ** 2)) * np.cos(2 * np.pi * frequency * offsets)).sum(1)


def beat_times(seconds, bpm=72, variation=0.04):
    intervals = 60 / bpm * np.exp(variation * np.random.default_rng(1).standard_normal(int(seconds * 4)))
    times = np.cumsum(intervals) - intervals[0] / 2
    return times[times < seconds - 0.1]


def remaining(cleaned, emg, heart):
    """Return the error of the cleaned signal, as a fraction of the ECG's RMS."""
    return rms(np.asarray(cleaned) - emg) / rms(heart)


@pytest.mark.parametrize(("bpm", "variation"), [(40, 0.02), (72, 0.04), (180, 0.02), (90, 0.2)])
@pytest.mark.parametrize("polarity", [1, -1])
def test_every_beat_is_found_and_removed_at_any_heart_rate(bpm, variation, polarity):
    times = beat_times(20, bpm, variation)
    emg, heart = band_noise(20), polarity * pulses(times, 20)
    delays = find_heartbeats(emg + heart, FS).peaks / FS - times
    assert np.abs(delays).max() < 0.04
    assert np.ptp(delays) < 0.003
    assert remaining(F.remove_ecg(emg + heart, FS), emg, heart) < 0.15


@pytest.mark.parametrize("fs", [200, 1926, 10_000])
@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (20, 2048)])
def test_sampling_rate_unit_and_offset_do_not_matter(fs, gain, offset):
    emg, heart = band_noise(10, fs), pulses(beat_times(10), 10, fs)
    cleaned = F.remove_ecg((gain * (emg + heart) + offset).astype(np.float32), fs)
    assert cleaned.dtype == torch.float32
    assert remaining((cleaned - offset) / gain, emg, heart) < 0.2


def test_bursts_as_strong_as_the_beats_keep_their_emg():
    is_burst = np.arange(20 * FS) / FS % 4 < 2
    emg, heart = band_noise(20) * np.where(is_burst, 6, 0.5), pulses(beat_times(20), 20)
    cleaned = F.remove_ecg(emg + heart, FS).numpy()
    under_beats = is_burst & (np.abs(heart) > 0.5)
    assert rms((cleaned - emg)[under_beats]) ** 2 < 0.1 * rms(emg[under_beats]) ** 2


def test_a_lead_finds_hidden_beats_despite_its_delay_and_jitter():
    times = beat_times(30)
    emg, heart = band_noise(30), pulses(times, 30) / 8
    jitter = np.random.default_rng(0).uniform(-0.002, 0.002, len(times))
    lead = pulses(times + 0.03 + jitter, 30, frequency=0)
    assert remaining(F.remove_ecg(emg + heart, FS), emg, heart) == pytest.approx(1)
    assert remaining(F.remove_ecg(emg + heart, FS, lead), emg, heart) < 0.5


def test_beats_whose_shape_follows_breathing_are_removed():
    times = beat_times(30)
    breathing = np.sin(2 * np.pi * np.arange(30 * FS) / FS / 4.3)
    heart = (1 + 0.3 * breathing) * pulses(times, 30) + 0.3 * breathing * pulses(times - 0.03, 30)
    emg = 0.1 * band_noise(30)
    assert remaining(F.remove_ecg(emg + heart, FS), emg, heart) < 0.05


def test_the_template_follows_a_change_of_shape_in_a_long_recording():
    times = beat_times(60)
    heart = pulses(times[times < 30], 60) - pulses(times[times >= 30], 60, frequency=15)
    emg = band_noise(60)
    assert remaining(F.remove_ecg(emg + heart, FS), emg, heart) < 0.15


def test_beats_that_the_ends_cut_in_half_are_removed():
    emg, heart = 0.2 * band_noise(8), pulses(np.arange(11) * 0.8, 8)
    error = F.remove_ecg(emg + heart, FS).numpy() - emg
    assert np.abs(error).max() < 0.3 * heart.max()


def test_missing_samples_do_not_spread_to_the_output_or_the_gradient():
    emg, heart = band_noise(15) + 500, pulses(beat_times(15), 15)
    x = torch.tensor(emg + heart)
    x[:100] = x[5000:6500] = torch.nan
    x[9000] = torch.inf
    is_finite = x.isfinite().numpy()
    cleaned = F.remove_ecg(x.requires_grad_(), FS)
    assert (cleaned.isfinite().numpy() == is_finite).all()
    assert remaining(cleaned.detach()[is_finite], emg[is_finite], heart) < 0.12
    cleaned[is_finite].square().sum().backward()
    assert x.grad.isfinite().all()


def test_each_series_of_a_batch_is_cleaned_independently():
    heart = pulses(beat_times(6), 6)
    rows = [band_noise(6) + heart, band_noise(6, seed=1), np.zeros(6 * FS), np.full(6 * FS, np.nan)]
    for lead in None, heart:
        batch = F.remove_ecg(np.reshape(rows, (2, 2, -1)), FS, lead)
        np.testing.assert_array_equal(batch.flatten(0, 1), [F.remove_ecg(row, FS, lead) for row in rows])


def test_gradient_matches_finite_differences():
    x = torch.tensor(band_noise(5, 200) + pulses(beat_times(5), 5, 200), requires_grad=True)
    assert not torch.equal(F.remove_ecg(x, 200), x)
    assert torch.autograd.gradcheck(lambda x: F.remove_ecg(x, 200), x, fast_mode=True)


STRIDES = np.arange(0.5, 12, 1.1)
NOT_HEARTBEATS = {
    "plain EMG": lambda: band_noise(12),
    "a motor unit": lambda: band_noise(12) + pulses(np.arange(0, 12, 0.125), 12),
    "glitches": lambda: band_noise(12) + 20 * pulses(STRIDES, 12, width=0.001),
    "heel strikes": lambda: (
        band_noise(12) * (1 + 3 * (np.arange(12 * FS) % 1100 < 350)) + pulses(STRIDES, 12)
    ),
    "a few taps": lambda: band_noise(12) + pulses(STRIDES[:6], 12),
    "slow taps": lambda: band_noise(12) + pulses(STRIDES[::2], 12),
}


@pytest.mark.parametrize("name", NOT_HEARTBEATS)
def test_other_repeated_waveforms_are_neither_flagged_nor_changed(name):
    x = NOT_HEARTBEATS[name]()
    assert "ECG" not in Recording(x[None], FS).quality().faults.iloc[0]
    np.testing.assert_array_equal(F.remove_ecg(x, FS), x)


def test_a_lead_hardly_changes_emg_without_heartbeats():
    emg = band_noise(20)
    assert rms(F.remove_ecg(emg, FS, pulses(beat_times(20), 20)).numpy() - emg) < 0.05


def test_quality_finds_heartbeats_beside_strong_power_line_interference():
    hum = 10 * np.sin(2 * np.pi * 50 * np.arange(10 * FS) / FS)
    x = band_noise(10) + pulses(beat_times(10), 10) + hum
    assert Recording(x[None], FS).quality().faults.iloc[0] == "hum, ECG"


def test_a_dead_lead_warns_and_falls_back_to_the_emg():
    x = band_noise(6) + pulses(beat_times(6), 6)
    with pytest.warns(EmgtorchWarning, match="lead shows no heartbeat"):
        assert torch.equal(F.remove_ecg(x, FS, np.zeros_like(x)), F.remove_ecg(x, FS))


def test_a_short_signal_is_returned_with_a_warning():
    with pytest.warns(EmgtorchWarning, match="needs 2.5 s"):
        np.testing.assert_array_equal(F.remove_ecg(band_noise(2), FS), band_noise(2))


@pytest.mark.parametrize(
    ("fs", "lead", "message"),
    [(100, None, "140 Hz or more"), (FS, np.zeros(10), "one lead"), (FS, np.zeros((2, 3000)), "one lead")],
)
def test_bad_arguments_are_refused(fs, lead, message):
    with pytest.raises(EmgtorchError, match=message):
        F.remove_ecg(np.zeros((2, 3000)), fs, lead)


def test_real_heartbeats_are_flagged_and_removed(real_data_dir):
    lead, emg = read_diaphragm(real_data_dir)
    for start in range(0, 7 * DIAPHRAGM_FS, DIAPHRAGM_FS):
        assert Recording(emg[None, start:], DIAPHRAGM_FS).quality().faults.iloc[0] == "ECG"
    assert beat_ratio(emg, lead, DIAPHRAGM_FS) > 3
    assert 1 < beat_ratio(F.remove_ecg(emg, DIAPHRAGM_FS, lead).numpy(), lead, DIAPHRAGM_FS) < 1.25
    assert 1 < beat_ratio(F.remove_ecg(emg, DIAPHRAGM_FS).numpy(), lead, DIAPHRAGM_FS) < 1.6


def test_real_gait_and_rhythmic_contractions_are_unchanged(real_data_dir):
    trials = load_dataset("uci_lower_limb", root=str(real_data_dir / "uci-lower-limb"))
    recordings = [trial.main for trial in trials if trial.subject.endswith("mar")]
    for recording in [*recordings, read(real_data_dir / "fatigue" / "emg_fatigue.h5")]:
        np.testing.assert_array_equal(F.remove_ecg(recording.signal, recording.fs), recording.signal)
