"""The methods paragraph describes each filter with its effective order and cut-offs."""

import math

import pytest

from emgtorch import Decoder
from emgtorch.report.model_description import describe_model

# The -3 dB frequency of an analogue 6 Hz low-pass filter of order 2 that is applied twice.
ZERO_PHASE_CUTOFF_HZ = 6 * (math.sqrt(2) - 1) ** (1 / 4)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (
            [{"butterworth": {"low": 20, "high": 450}}],
            "causal Butterworth band-pass filter of order 8 (4 at each edge)",
        ),
        ([{"butterworth": {"low": 20}}], "causal Butterworth high-pass filter of order 4 at 20 Hz"),
        (["linear_envelope"], "smoothed by a causal Butterworth low-pass filter of order 2 at 6 Hz"),
        (
            [{"linear_envelope": {"zero_phase": True}}],
            f"doubles the order and gives -3 dB at {ZERO_PHASE_CUTOFF_HZ:.1f} Hz",
        ),
        (["remove_ecg"], "removed by template subtraction (beats were detected in each channel"),
        ([{"remove_ecg": {"lead": "ch2"}}], "beats were detected in the ECG lead ch2"),
        ([{"suppress_ecg": {"order": 2}}], "high-pass filter of order 2 at 30 Hz"),
        ([{"moving_rms": {"zero_phase": True}}], "centred moving RMS of 100 ms"),
        (
            [{"resample": {"new_fs": 400}}, {"notch": {"harmonics": 9}}],
            "50 Hz and its harmonics up to 150 Hz",
        ),
    ],
)
def test_filter_description_matches_applied_filter(steps, expected, tiny):
    assert expected in describe_model(Decoder(["rms"], preprocess=steps, calibrate=False).fit(tiny))
