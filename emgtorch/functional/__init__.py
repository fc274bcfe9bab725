"""Stateless tensor functions for EMG: filters, envelopes, features, spectra, time-series models and tests.

A signal is a tensor, a NumPy array or nested lists, with time on the last axis after any number of leading
axes. Each series along that axis is processed independently, unless a function says otherwise. Results are
tensors on the input's device. Integers are converted to float32, and half precision is computed in float32.

Functions of windows, such as features, fits and tests, return NaN for a series that holds NaN or infinity,
and leave the other series unaffected.
"""

from emgtorch.functional.ar import ar_cepstrum, fit_ar
from emgtorch.functional.burg import fit_burg
from emgtorch.functional.conditioning import limit_artefacts, remove_offset, resample, taper
from emgtorch.functional.diagnostics import engle_test, ks_test, ljung_box, runs_test
from emgtorch.functional.ecg import remove_ecg
from emgtorch.functional.entropy import sample_entropy
from emgtorch.functional.envelope import linear_envelope, moving_rms, rectify
from emgtorch.functional.filters import butterworth, notch, sos_filter, zero_phase_filter
from emgtorch.functional.garch import fit_garch, garch_log_likelihood, garch_variance, simulate_garch
from emgtorch.functional.garch_errors import garch_standard_errors
from emgtorch.functional.onset import find_contraction, find_contractions
from emgtorch.functional.order import information_criteria, select_ar_order
from emgtorch.functional.rls import fit_rls
from emgtorch.functional.spectral_density import ar_spectrum, coherence, welch
from emgtorch.functional.time_domain import (
    hjorth,
    iemg,
    mav,
    rms,
    slope_sign_changes,
    waveform_length,
    willison_amplitude,
    zero_crossings,
)
from emgtorch.functional.wavelets import wavelet_shrink
from emgtorch.kernels.conventions import Status

__all__ = [
    "Status",
    "ar_cepstrum",
    "ar_spectrum",
    "butterworth",
    "coherence",
    "engle_test",
    "find_contraction",
    "find_contractions",
    "fit_ar",
    "fit_burg",
    "fit_garch",
    "fit_rls",
    "garch_log_likelihood",
    "garch_standard_errors",
    "garch_variance",
    "hjorth",
    "iemg",
    "information_criteria",
    "ks_test",
    "limit_artefacts",
    "linear_envelope",
    "ljung_box",
    "mav",
    "moving_rms",
    "notch",
    "rectify",
    "remove_ecg",
    "remove_offset",
    "resample",
    "rms",
    "runs_test",
    "sample_entropy",
    "select_ar_order",
    "simulate_garch",
    "slope_sign_changes",
    "sos_filter",
    "taper",
    "waveform_length",
    "wavelet_shrink",
    "welch",
    "willison_amplitude",
    "zero_crossings",
    "zero_phase_filter",
]
