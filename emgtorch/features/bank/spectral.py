"""Frequency-domain features. A is the amplitude spectrum, P = A² the power spectrum, and f is in Hz."""

from itertools import pairwise

import torch
from torch import Tensor

from emgtorch.features.bank.amplitude import PHINYOMARK_2012
from emgtorch.features.definition import feature
from emgtorch.features.windows import Windows
from emgtorch.functional.inputs import check_band, safe_power, safe_ratio
from emgtorch.options.validation import check_at_least

_PHINYOMARK_2009 = "Phinyomark et al. 2009"
_DFTR_EDGES = (20, 92, 163, 235, 305, 378, 450)  # In Hz.
# The default bands of `frequency_ratio`, where the sampling rate allows them.
_RATIO_MIN_HZ = 10.0
_RATIO_SPLIT_HZ = 100.0
_RATIO_MAX_HZ = 500.0


@feature(PHINYOMARK_2012, min_samples=2, uses_fs=True)
def mnf(w: Windows) -> Tensor:
    """Mean frequency: sum(f P) / sum(P)"""
    return w.spectrum.mean(w.spectrum.power)


@feature(PHINYOMARK_2012, min_samples=2, uses_fs=True)
def mdf(w: Windows) -> Tensor:
    """Median frequency: the first f at which the cumulative sum of P exceeds half its total"""
    return w.spectrum.median(w.spectrum.power)


@feature(_PHINYOMARK_2009, min_samples=2, uses_fs=True)
def mmnf(w: Windows) -> Tensor:
    """Modified mean frequency: sum(f A) / sum(A)"""
    return w.spectrum.mean(w.spectrum.amplitude)


@feature(_PHINYOMARK_2009, min_samples=2, uses_fs=True)
def mmdf(w: Windows) -> Tensor:
    """Modified median frequency: the first f at which the cumulative sum of A exceeds half its total"""
    return w.spectrum.median(w.spectrum.amplitude)


@feature(PHINYOMARK_2012, min_samples=2)
def mnp(w: Windows) -> Tensor:
    """Mean power: mean(P)"""
    return w.spectrum.power.mean(-1)


@feature(PHINYOMARK_2012, min_samples=2, uses_fs=lambda o: o["order"] != 0)
def sm(w: Windows, order: int = 2) -> Tensor:
    """Spectral moment: sum(f^order P)"""
    check_at_least(0, order=order)
    return (w.spectrum.power * w.spectrum.frequencies**order).sum(-1)


@feature(PHINYOMARK_2012, min_samples=2, uses_fs=True)
def frequency_ratio(
    w: Windows, low: tuple[float, float] | None = None, high: tuple[float, float] | None = None
) -> Tensor:
    """Frequency ratio: sum(P) in the `low` band divided by sum(P) in the `high` band. The default bands suit
    EMG. They meet at min(100 Hz, fs / 4), and span 10 Hz to min(500 Hz, fs / 2)
    """
    middle = min(_RATIO_SPLIT_HZ, w.fs / 4)
    low = low or (min(_RATIO_MIN_HZ, middle / 2), middle)
    high = high or (middle, min(_RATIO_MAX_HZ, w.fs / 2))
    return safe_ratio(*(w.spectrum.power[..., w.spectrum.band(*band)].sum(-1) for band in (low, high)))


def _dftr_bands(fs: float) -> list[tuple[int, int]]:
    """Return the bands of `dftr` that lie below the Nyquist frequency. There must be at least one."""
    check_band(fs, _DFTR_EDGES[1])
    return [band for band in pairwise(_DFTR_EDGES) if band[1] <= fs / 2]


@feature(
    "He et al. 2015",
    min_samples=2,
    parts=lambda o: [f"{a}-{b}Hz" for a, b in _dftr_bands(o["fs"])],
    uses_fs=True,
)
def dftr(w: Windows) -> Tensor:
    """Fourier band amplitudes, mean(A)^(2/3), in up to six bands from 20 to 450 Hz that lie below fs / 2"""
    bands = [w.spectrum.band(*band, closed=False) for band in _dftr_bands(w.fs)]
    return safe_power(torch.stack([w.spectrum.amplitude[..., band].mean(-1) for band in bands], -1), 2 / 3)
