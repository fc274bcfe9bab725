"""Spatial features, which combine channels: the log-covariance matrix and the phasor distances."""

import math
from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.features.definition import CrossChannelColumn, Options, feature
from emgtorch.features.windows import Windows
from emgtorch.functional import covariance
from emgtorch.functional.inputs import (
    as_signal,
    centre,
    check_band,
    safe_log,
    safe_sqrt,
    upper_triangle_indices,
)
from emgtorch.options.validation import check_at_least, check_positive

_ONAY = "Onay and Mert 2020"


def _covariance_columns(options: Options, channels: Sequence[str]) -> list[CrossChannelColumn]:
    """Describe the columns of `log_covariance`. Each prime after a channel's name marks one difference."""
    for band in options["bands"]:
        check_band(options["fs"], *band)
    terms = [(k, order) for order in range(options["differences"] + 1) for k in range(len(channels))]
    names = {(k, order): channels[k] + "'" * order for k, order in terms}
    return [
        CrossChannelColumn(f"{names[a]}*{names[b]}{band}", band, frozenset([a, b]))
        for band in [f"@{low:g}-{high:g}Hz" for low, high in options["bands"]] or [""]
        for a, b in combinations_with_replacement(terms, 2)
    ]


def _band_pass(x: Tensor, fs: float, low: float, high: float) -> Tensor:
    """Keep the frequencies from `low` to `high` Hz of (..., time), by zeroing the other FFT bins."""
    n = x.shape[-1]
    first, last = math.ceil(low * n / fs), math.floor(high * n / fs)
    if first > last:
        raise EmgtorchError(
            f"no bin lies in {low:g}-{high:g} Hz, as bins are {fs / n:g} Hz apart; use a longer window"
        )
    if x.numel() == 0:  # MKL's FFT rejects an empty batch.
        return x
    bins = torch.arange(n // 2 + 1, device=x.device)
    return torch.fft.irfft(torch.fft.rfft(x) * ((bins >= first) & (bins <= last)), n)


@feature(
    "Barachant et al. 2012",
    min_samples=2,
    cross_channel=_covariance_columns,
    uses_fs=lambda o: bool(o["bands"]),
)
def log_covariance(
    w: Windows, differences: int = 0, bands: Sequence[tuple[float, float]] = (), shrinkage: float = 1e-4
) -> Tensor:
    """Log covariance: the upper triangle of the matrix logarithm of the covariance of the channels and their
    first `differences` differences, with off-diagonal entries times sqrt(2). Each of `bands` gives a separate
    matrix. `shrinkage` times the mean variance is added to the diagonal
    """
    check_at_least(0, differences=differences)
    check_positive(shrinkage=shrinkage)
    x = as_signal(w.x, differences + 2, f"log_covariance with {differences} differences")
    if not bands:
        return covariance.log_covariance(x, differences, shrinkage)
    filtered = [_band_pass(centre(x), w.fs, *band) for band in bands]
    return torch.cat([covariance.log_covariance(signal, differences, shrinkage) for signal in filtered], -1)


def _phasor_columns(options: Options, channels: Sequence[str]) -> list[CrossChannelColumn]:
    """Describe the columns of a phasor feature: each pair of channels, then each pair's derivative."""
    return [
        CrossChannelColumn(f"{channels[a]}-{channels[b]}{suffix}", suffix, frozenset([(a, 0), (b, 0)]))
        for suffix in ("", "/derivative")
        for a, b in combinations(range(len(channels)), 2)
    ]


def _phasor_distances(amplitude: Tensor, derivative_amplitude: Tensor) -> Tensor:
    """Compute the log distances between channels that are placed as phasors evenly around a circle.

    Args:
        amplitude: The radius of each channel's phasor (windows, channels).
        derivative_amplitude: The same for the first difference of the signal.

    Returns:
        A table (windows, 2 * pairs): each pair's log distance, then that minus the derivative's.
    """
    n_channels = amplitude.shape[-1]
    if n_channels < 2:
        raise EmgtorchError("a phasor feature needs at least 2 channels, not 1")
    i, j = upper_triangle_indices(n_channels, amplitude.device, offset=1)
    cosine = torch.cos((j - i).to(amplitude.dtype) * (2 * math.pi / n_channels))

    def log_distances(radii: Tensor) -> Tensor:
        first, second = radii.index_select(1, i), radii.index_select(1, j)
        return safe_log(first.square() + second.square() - 2 * first * second * cosine) / 2

    distances, derivative_distances = log_distances(amplitude), log_distances(derivative_amplitude)
    return torch.cat([distances, distances - derivative_distances], -1)


@feature(_ONAY, min_samples=2, cross_channel=_phasor_columns)
def rmsphasor(w: Windows) -> Tensor:
    """RMS phasors, with channel k of C at the angle 2πk / C and its RMS as the radius. The values are the log
    distance of each pair, then that minus the same for d
    """
    return _phasor_distances(safe_sqrt(w.sums.power), safe_sqrt(w.sums.d_power))


@feature(_ONAY, min_samples=3, cross_channel=_phasor_columns)
def wlphasor(w: Windows) -> Tensor:
    """Waveform length phasors, as in `rmsphasor` but with waveform length as the radius"""
    return _phasor_distances(w.sums.d_length, w.sums.dd_length)
