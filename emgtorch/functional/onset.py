"""Finding a contraction in a recording that starts at rest, with no threshold to set."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from emgtorch.errors import EmgtorchError
from emgtorch.functional.garch import fit_garch, garch_variance
from emgtorch.functional.inputs import Signal, as_signal, centre, safe_ratio, set_aside
from emgtorch.options import positive, unknown

_SMOOTHING_S = 0.025
_SHORTEST_S = 0.1  # a briefer burst is a twitch or an artefact
_LEAST_RISE = math.log(1.3)  # of the amplitude, from rest to contraction
_STEADY_SHARE = 0.9


class Contraction(NamedTuple):
    """Sample indices, each -1 where no contraction follows a rest."""

    onset: Tensor
    steady: Tensor
    """Where the transient ends: the amplitude first reaches 90% of the contraction's median."""
    end: Tensor


def _trailing_mean(x: Tensor, width: int) -> Tensor:
    return avg_pool1d(pad(x[:, None], (width - 1, 0), mode="reflect"), width, 1)[:, 0]


def _garch_amplitude(x: Tensor) -> Tensor:
    """Of the signal itself: AR residuals would whiten away much of what sets EMG above the noise."""
    fit = fit_garch(x)
    start = max(1, x.shape[-1] // 50)  # h begins at the mean of rest and contraction: run it in first
    h = garch_variance(torch.cat([x[..., :start].tile(25), x], -1), fit.omega, fit.alpha, fit.beta)
    return h[..., 25 * start :].sqrt()


def otsu_threshold(values: Tensor) -> Tensor:
    """(rows, n) -> (rows, 1): the value that best parts each row into a low and a high class."""
    ordered, n = centre(values).sort().values, values.shape[-1]
    below = torch.arange(1, n, device=values.device)
    best = (ordered.cumsum(-1)[:, :-1].square() / below / (n - below)).argmax(-1, keepdim=True)
    return ordered.gather(-1, best) + values.mean(-1, keepdim=True)


def _median_where(mask: Tensor, values: Tensor) -> Tensor:
    return torch.where(mask, values, torch.nan).nanmedian(-1, keepdim=True).values


def find_contraction(x: Signal, fs: float, method: Literal["iemg", "garch"] = "iemg") -> Contraction:
    """Find the first contraction in each recording (..., channels, time).

    The amplitude is IEMG over 25 ms, or the conditional deviation of a GARCH(1,1) fit. Otsu's
    threshold on its logarithm parts rest from contraction. From the first 100 ms above that
    threshold, the onset is traced back to where the amplitude left the range of rest.
    """
    if method not in ("iemg", "garch"):
        raise unknown("onset method", method, ["iemg", "garch"])
    positive(fs=fs)
    shortest = max(8, round(_SHORTEST_S * fs))
    x = as_signal(x, 2 * shortest, f"onset detection at {fs:g} Hz").detach()
    if x.ndim < 2:
        raise EmgtorchError(f"onset detection takes (..., channels, time), not {tuple(x.shape)}")
    shape, length = x.shape[:-2], x.shape[-1]
    x = centre(set_aside(x.reshape(-1, *x.shape[-2:]))[0])
    size = x.abs() if method == "iemg" else _garch_amplitude(x)
    amplitude = _trailing_mean(size.sum(1), max(2, round(_SMOOTHING_S * fs)))
    level = safe_ratio(amplitude, amplitude.amax(-1, keepdim=True)).clamp_min(1e-6).log()

    high = level > otsu_threshold(level)
    time = torch.arange(length, device=x.device)
    lasting = avg_pool1d(high[:, None].to(x.dtype), shortest, 1)[:, 0] > 0.9
    lasting = pad(lasting, (0, shortest - 1)) & high
    crossing = lasting.int().argmax(-1, keepdim=True)
    before = time < crossing
    rest, hold = _median_where(before, level), _median_where(high, level)
    spread = 1.4826 * _median_where(before & (level <= rest), rest - level)
    onset = (time * (before & (level <= rest + 2 * spread))).amax(-1, keepdim=True) + 1
    steady = (~before & (level >= hold + math.log(_STEADY_SHARE))).int().argmax(-1, keepdim=True)
    over = pad(avg_pool1d(high[:, None].to(x.dtype), shortest, 1)[:, 0] == 0, (0, shortest - 1))
    end = torch.where(over & (time > steady), time, length).amin(-1, keepdim=True)
    found = lasting.any(-1, keepdim=True) & (hold - rest > _LEAST_RISE) & (crossing >= shortest // 2)
    return Contraction(*(torch.where(found, index, -1).view(shape) for index in (onset, steady, end)))
