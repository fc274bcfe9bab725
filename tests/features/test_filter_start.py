"""Filters start from each channel's first finite sample, so that a leading gap makes no transient."""

import numpy as np
import pytest
import torch
from conftest import assert_close
from scipy import signal

import emgtorch.functional as F
from emgtorch.features.preprocessing import Preprocessing

FS = 1000.0
HIGH_PASS = {"butterworth": {"low": 20}}
SECTIONS = signal.butter(4, 20, "highpass", fs=FS, output="sos")
NOISE_SD = 10
LEADING_GAPS = 0, 1, 130


@pytest.fixture
def counts():
    """ADC counts with an offset of 2048, whose channels start with `LEADING_GAPS` missing samples."""
    x = torch.tensor(2048 + np.random.default_rng(0).normal(0, NOISE_SD, (3, 600)))
    for channel, length in zip(x, LEADING_GAPS, strict=True):
        channel[:length] = torch.nan
    x[2, 5] = torch.inf
    return x


@pytest.mark.parametrize("chunk_length", [600, 50, 1])
def test_causal_filter_equals_scipy_from_the_first_finite_sample(counts, chunk_length):
    filters = Preprocessing([HIGH_PASS], FS).start()
    y = torch.cat([filters(chunk) for chunk in counts.split(chunk_length, 1)], 1)
    for x, filtered, start in zip(counts.numpy(), y, LEADING_GAPS, strict=True):
        expected, _ = signal.sosfilt(SECTIONS, x[start:], zi=x[start] * signal.sosfilt_zi(SECTIONS))
        assert filtered[:start].isnan().all()
        assert_close(filtered[start:], expected)


@pytest.mark.parametrize(
    "steps",
    [
        [{"butterworth": {"low": 20, "zero_phase": True}}],
        ["notch", HIGH_PASS, "linear_envelope"],
        [HIGH_PASS, {"resample": {"new_fs": 500}}],
        [{"resample": {"new_fs": 500}}, HIGH_PASS],
    ],
    ids=str,
)
def test_leading_gap_makes_no_transient(counts, steps):
    y = Preprocessing(steps, FS).start()(counts[1:])[:, :250]
    assert y[:, 150:].isfinite().all()
    assert y.nan_to_num().abs().max() < 5 * NOISE_SD


@pytest.mark.parametrize("envelope", [F.linear_envelope, F.moving_rms])
def test_leading_gap_does_not_lower_a_zero_phase_envelope(envelope):
    x = torch.full((400,), 3.0)
    x[:80] = torch.nan
    assert_close(envelope(x, FS, zero_phase=True)[80:], np.full(320, 3), 1e-5)


def test_leading_gap_leaves_gradients_finite(counts):
    filters = Preprocessing([HIGH_PASS], FS).start()
    counts.requires_grad_()
    torch.cat([filters(chunk) for chunk in counts.split(100, 1)], 1).nansum().backward()
    assert counts.grad.isfinite().all()
