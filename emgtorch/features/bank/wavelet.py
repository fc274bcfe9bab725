"""Features of the squared wavelet coefficients s of each band."""

import math

import torch
from torch import Tensor

from emgtorch.features.definition import Options, feature
from emgtorch.features.windows import Windows
from emgtorch.functional.inputs import centre, safe_log, safe_ratio
from emgtorch.functional.wavelets import decompose

_SOURCE = "Khushaba et al. 2011"


def _levels(levels: int | None, fs: float) -> int:
    return max(1, math.floor(math.log2(fs / 4))) if levels is None else levels


def _bands(options: Options) -> list[str]:
    levels = _levels(options["levels"], options["fs"])
    return [f"a{levels}", *(f"d{level}" for level in range(levels, 0, -1))]


def _squared_bands(x: Tensor, wavelet: str, levels: int) -> list[Tensor]:
    return [band.square() for band in decompose(x, wavelet, levels)]


def _squares(w: Windows, wavelet: str, levels: int | None) -> list[Tensor]:
    return w.shared(_squared_bands, wavelet, _levels(levels, w.fs))


@feature(_SOURCE, shortest=2, parts=_bands)
def weng(w: Windows, wavelet: str = "sym8", levels: int | None = None) -> Tensor:
    """Wavelet energy: log(sum(s)) of each band. There are floor(log2(fs / 4)) levels by default"""
    return safe_log(torch.stack([s.sum(-1) for s in _squares(w, wavelet, levels)], -1))


@feature(_SOURCE, shortest=2, parts=_bands)
def wv(w: Windows, wavelet: str = "sym8", levels: int | None = None) -> Tensor:
    """Wavelet variance: log(var(s)) of each band"""
    logs = []
    for s in _squares(w, wavelet, levels):
        level = s.mean(-1, keepdim=True).clamp_min(1e-36)  # s² would leave float32's range in volts
        logs.append(safe_log(centre(s / level).square().mean(-1)) + 2 * level[..., 0].log())
    return torch.stack(logs, -1)


@feature(_SOURCE, shortest=2, parts=_bands)
def wwl(w: Windows, wavelet: str = "sym8", levels: int | None = None) -> Tensor:
    """Wavelet waveform length: log(sum(|diff(s)|)) of each band"""
    return safe_log(torch.stack([s.diff().abs().sum(-1) for s in _squares(w, wavelet, levels)], -1))


@feature(_SOURCE, shortest=2, parts=_bands)
def went(w: Windows, wavelet: str = "sym8", levels: int | None = None) -> Tensor:
    """Wavelet entropy: -sum(p log p) of each band, where p = s / sum(s)"""
    shares = [s * safe_ratio(s.new_ones(()), s.sum(-1, keepdim=True)) for s in _squares(w, wavelet, levels)]
    return -torch.stack([(p * safe_log(p)).sum(-1) for p in shares], -1)
