"""Wavelet features, computed from the squared coefficients s of each band of a discrete wavelet transform."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from emgtorch.features.definition import Options, feature
from emgtorch.features.windows import Windows
from emgtorch.functional.inputs import centre, safe_log, safe_ratio
from emgtorch.functional.wavelets import band_statistics, decompose
from emgtorch.kernels.conventions import FLOOR

_SOURCE = "Khushaba et al. 2011"


def _resolve_levels(levels: int | None, fs: float) -> int:
    """Return the number of decomposition levels, which is floor(log2(fs / 4)) by default."""
    return max(1, math.floor(math.log2(fs / 4))) if levels is None else levels


def _has_default_levels(options: Options) -> bool:
    return options["levels"] is None


def _band_names(options: Options) -> list[str]:
    """Name the bands: the approximation, then the details from coarsest to finest."""
    levels = _resolve_levels(options["levels"], options["fs"])
    return [f"a{levels}", *(f"d{level}" for level in range(levels, 0, -1))]


def _squared_bands(x: Tensor, wavelet: str, levels: int) -> list[Tensor]:
    return [band.square() for band in decompose(x, wavelet, levels)]


def _band_statistic(
    w: Windows, wavelet: str, levels: int | None, row: int, definition: Callable[[Tensor], Tensor]
) -> Tensor:
    """Compute one statistic of each band, with the kernel if possible.

    Args:
        w: The windows.
        wavelet: The wavelet's name.
        levels: The number of decomposition levels, or None for the default.
        row: The statistic's index in the result of `band_statistics`.
        definition: The torch path, which maps squared coefficients (..., n) to (...).

    Returns:
        The statistic (windows, channels, bands).
    """
    settings = wavelet, _resolve_levels(levels, w.fs)
    if (table := w.cached(band_statistics, *settings)) is not None:
        return table[..., row, :]
    return torch.stack([definition(s) for s in w.cached(_squared_bands, *settings)], -1)


def _log_variance(s: Tensor) -> Tensor:
    """Compute the log variance of squared coefficients: (..., n) -> (...)."""
    scale = s.mean(-1, keepdim=True).clamp_min(FLOOR)  # In volts, an unscaled s² would underflow float32.
    return safe_log(centre(s / scale).square().mean(-1)) + 2 * scale[..., 0].log()


def _entropy(s: Tensor) -> Tensor:
    """Compute the Shannon entropy of the normalised squared coefficients: (..., n) -> (...)."""
    p = s * safe_ratio(s.new_ones(()), s.sum(-1, keepdim=True))
    return -(p * safe_log(p)).sum(-1)


@feature(_SOURCE, min_samples=2, parts=_band_names, uses_fs=_has_default_levels)
def weng(w: Windows, wavelet: str = "sym8", levels: int | None = None) -> Tensor:
    """Wavelet energy: log(sum(s)) of each band. There are floor(log2(fs / 4)) levels by default"""
    return _band_statistic(w, wavelet, levels, 0, lambda s: safe_log(s.sum(-1)))


@feature(_SOURCE, min_samples=2, parts=_band_names, uses_fs=_has_default_levels)
def wv(w: Windows, wavelet: str = "sym8", levels: int | None = None) -> Tensor:
    """Wavelet variance: log(var(s)) of each band"""
    return _band_statistic(w, wavelet, levels, 1, _log_variance)


@feature(_SOURCE, min_samples=2, parts=_band_names, uses_fs=_has_default_levels)
def wwl(w: Windows, wavelet: str = "sym8", levels: int | None = None) -> Tensor:
    """Wavelet waveform length: log(sum(|diff(s)|)) of each band"""
    return _band_statistic(w, wavelet, levels, 2, lambda s: safe_log(s.diff().abs().sum(-1)))


@feature(_SOURCE, min_samples=2, parts=_band_names, uses_fs=_has_default_levels)
def went(w: Windows, wavelet: str = "sym8", levels: int | None = None) -> Tensor:
    """Wavelet entropy: -sum(p log p) of each band, where p = s / sum(s)"""
    return _band_statistic(w, wavelet, levels, 3, _entropy)
