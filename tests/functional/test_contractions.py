"""Tests of `find_contractions` and the `onsets` command, on synthetic recordings with known contractions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter1d

from emgtorch import load_dataset
from emgtorch.functional import find_contractions

SPANS = [(0.0, 0.8), (2.0, 3.0), (3.6, 3.9), (6.0, 8.0), (9.3, 10.0)]  # Onsets and offsets, in seconds.


def make_recording(fs, channels, gains, seed=0):
    """Simulate 10 s with each contraction of `SPANS` on one channel, unequal scales and an offset."""
    x = np.random.default_rng(seed).standard_normal((channels, round(10 * fs)))
    for k, ((start, stop), gain) in enumerate(zip(SPANS, gains, strict=True)):
        x[k % channels, round(start * fs) : round(stop * fs)] *= gain
    return x * np.geomspace(1, 100, channels)[:, None] + 500


@given(
    fs=st.sampled_from([500, 1000, 2048]),
    channels=st.integers(1, 12),
    gains=st.lists(st.floats(8, 100), min_size=5, max_size=5),
    seed=st.integers(0, 99),
)
def test_weak_and_strong_contractions_are_all_found(fs, channels, gains, seed):
    contractions = find_contractions(make_recording(fs, channels, gains, seed), fs)
    np.testing.assert_allclose(np.stack(contractions, 1) / fs, SPANS, atol=0.06)


def test_weak_contractions_of_a_simulated_subject_are_found():
    data = load_dataset("simulated", subjects=[1], classes=3, repetitions=2, channels=4, fs=1000)
    contractions = find_contractions(np.hstack([trial.main.signal for trial in data]), 1000)
    np.testing.assert_allclose(contractions.offsets, 4000 * np.arange(1, 7), atol=60)


def test_envelopes_gaps_and_dead_channels():
    x = make_recording(1000, 3, [10] * 5) - 500
    envelope = uniform_filter1d(abs(x), 60)
    x[:, 4500:5200] = np.nan
    for signal in envelope, np.vstack([x, np.zeros(10_000)]):
        np.testing.assert_allclose(np.stack(find_contractions(signal, 1000), 1) / 1000, SPANS, atol=0.07)


@pytest.mark.parametrize("gains", [[10] * 5, [8, 60, 20, 9, 40]])
@pytest.mark.parametrize("channels", [1, 3])
def test_an_envelope_that_rests_at_exactly_zero(gains, channels):
    x = (make_recording(1000, channels, gains) - 500) / np.geomspace(1, 100, channels)[:, None]
    envelope = (uniform_filter1d(abs(x), 60) - 2).clip(0)
    np.testing.assert_allclose(np.stack(find_contractions(envelope, 1000), 1) / 1000, SPANS, atol=0.07)


@pytest.mark.parametrize("length", [1, 30, 300])
@pytest.mark.parametrize("level", [0, 512])
def test_one_count_of_noise_on_a_dead_channel_is_not_a_contraction(length, level):
    dead = np.full(10_000, float(level))
    for start in 1200, 4400, 5200, 8500:
        dead[start : start + length] += (
            np.random.default_rng(start).integers(-1, 2, length) if length > 1 else 1
        )
    contractions = find_contractions(np.vstack([make_recording(1000, 3, [10] * 5), dead]), 1000)
    np.testing.assert_allclose(np.stack(contractions, 1) / 1000, SPANS, atol=0.06)


def test_flat_dropout_does_not_set_the_resting_level():
    x = make_recording(1000, 3, [10] * 5) - 500
    x[:, 4200:5700] = 0
    np.testing.assert_allclose(np.stack(find_contractions(x, 1000), 1) / 1000, SPANS, atol=0.07)


@pytest.mark.parametrize(
    "signal", [np.zeros((2, 3000)), np.random.default_rng(0).standard_normal((64, 60_000))]
)
def test_rest_has_no_contractions(signal):
    assert len(find_contractions(signal, 200).onsets) == 0


def test_onsets_command_writes_a_table_and_a_plot(command, tmp_path):
    np.savez("x.npz", emg=make_recording(1000, 4, [10] * 5), fs=1000)
    command("onsets", "x.npz", "-o", "onsets.csv", "--plot", "onsets.png", "--gap-ms", 700)
    np.testing.assert_allclose(pd.read_csv("onsets.csv").offset_s, [0.8, 3.9, 8, 10], atol=0.03)
    assert (tmp_path / "onsets.png").stat().st_size > 10_000


@pytest.mark.parametrize(("index", "huge"), [(0, 9999), (500, 9999), (500, 3e38)])
def test_contractions_after_a_huge_sample_are_found(index, huge):
    x = np.random.default_rng(0).normal(0, 1e-5, 6000).astype(np.float32)
    x[3000:4000] *= 10
    x[index] = huge
    onsets, offsets = find_contractions(x, 1000.0)
    assert (int(onsets[-1]), int(offsets[-1])) == pytest.approx((3000, 4000), abs=20)
