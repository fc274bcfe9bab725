"""Time-domain power spectral descriptors.

Each is taken of the window, a, and of log(x² + eps), b. The feature is -2ab / (a² + b²).
Their moments are m0 = sqrt(sum(x²)) / (N - 1), m2 = sqrt(sum(d²) / (N - 1)) and m4 likewise of dd,
each then replaced by m**0.1 / 0.1.
"""

import math

import torch
from torch import Tensor

from emgtorch.features.definition import feature
from emgtorch.features.windows import Windows
from emgtorch.functional.inputs import safe_log, safe_ratio
from emgtorch.functional.time_domain import TimeStatistics

_SOURCE = "Al-Timemy et al. 2016"
_EPS = 2.0**-52


def _descriptors(x: Tensor) -> Tensor:
    n, sums = x.shape[-1], TimeStatistics(x)
    squares = sums.power * (n / (n - 1) ** 2), sums.d_power, sums.dd_power * ((n - 2) / (n - 1))
    logs = safe_log(torch.stack(squares)) / 20 + math.log(10)
    gaps = safe_log((logs[0].exp() - logs[1:].exp()).abs())
    sparseness, irregularity = gaps.mean(0) - logs[0], logs[1] - (logs[0] + logs[2]) / 2
    length_ratio = (safe_log(sums.d_length) - safe_log(sums.dd_length)) / 2
    return torch.stack([logs[0], gaps[0], gaps[1], sparseness, irregularity, length_ratio])


def _orientations(x: Tensor) -> Tensor:
    a, b = _descriptors(x), _descriptors((x.square() + _EPS).log())
    return safe_ratio(-2 * a * b, a.square() + b.square())


@feature(_SOURCE, shortest=3)
def m0(w: Windows) -> Tensor:
    """TDPSD of log(m0)"""
    return w.shared(_orientations)[0]


@feature(_SOURCE, shortest=3)
def m2(w: Windows) -> Tensor:
    """TDPSD of log|m0 - m2|"""
    return w.shared(_orientations)[1]


@feature(_SOURCE, shortest=3)
def m4(w: Windows) -> Tensor:
    """TDPSD of log|m0 - m4|"""
    return w.shared(_orientations)[2]


@feature(_SOURCE, shortest=3)
def sparsi(w: Windows) -> Tensor:
    """TDPSD of sparseness, log(sqrt|(m0 - m2)(m0 - m4)| / m0)"""
    return w.shared(_orientations)[3]


@feature(_SOURCE, shortest=3)
def irf(w: Windows) -> Tensor:
    """TDPSD of the irregularity factor, log(m2 / sqrt(m0 m4))"""
    return w.shared(_orientations)[4]


@feature(_SOURCE, shortest=3)
def wlf(w: Windows) -> Tensor:
    """TDPSD of the waveform length ratio, log(sqrt(sum(|d|) / sum(|dd|)))"""
    return w.shared(_orientations)[5]
