"""Time-domain power spectral descriptors (TDPSD), which estimate spectral moments without an FFT.

Each descriptor is computed for the window, giving a, and for log(x² + eps), giving b. The feature is their
orientation, -2ab / (a² + b²). With d and dd the first and second differences, the moments are
m0 = sqrt(sum(x²)) / (N - 1), m2 = sqrt(sum(d²) / (N - 1)), and m4 likewise of dd. Each moment m is then
replaced by m**0.1 / 0.1.
"""

import math

import torch
from torch import Tensor

from emgtorch.features.definition import feature
from emgtorch.features.windows import Windows
from emgtorch.functional.inputs import add_tiny, safe_log, safe_ratio
from emgtorch.functional.time_domain import TimeStatistics
from emgtorch.kernels.conventions import LOG_SQUARE_OFFSET

_SOURCE = "Al-Timemy et al. 2016"
# The first three are the sums behind the moments m0, m2 and m4.
_SUMS = "power", "d_power", "dd_power", "d_length", "dd_length"


def _log_square_statistics(x: Tensor) -> TimeStatistics:
    """Return the lazy statistics of log(x² + eps), which are the torch path of `_log_square_sums`."""
    return TimeStatistics(add_tiny(x.square(), LOG_SQUARE_OFFSET).log())


def _log_square_sums(x: Tensor, names: tuple[str, ...]) -> Tensor | None:
    """Compute sums of log(x² + eps) as (..., len(names)) with a kernel, or return None without one."""
    return TimeStatistics(x).compute(names, log_squares=True)


def _log_sum(w: Windows, name: str, factor: float = 1.0) -> Tensor:
    """Compute log(factor * sum) for the windows and for their log squares, as (2, windows, channels)."""
    names = tuple(other for other in _SUMS if other == name or other in w.sums.expected)
    table = w.cached(_log_square_sums, names)
    log_square_sum = (
        getattr(w.cached(_log_square_statistics), name) if table is None else table[..., names.index(name)]
    )
    return safe_log(torch.stack([getattr(w.sums, name), log_square_sum]) * factor)


def _log_moment(w: Windows, order: int) -> Tensor:
    """Compute the logarithm of the moment m0, m2 or m4, as (2, windows, channels)."""
    factors = w.n / (w.n - 1) ** 2, 1.0, (w.n - 2) / (w.n - 1)
    # With m the square root of the scaled sum, log(m**0.1 / 0.1) = log(m**2) / 20 + log(10).
    return _log_sum(w, _SUMS[order // 2], factors[order // 2]) / 20 + math.log(10)


def _log_moment_difference(w: Windows, order: int) -> Tensor:
    """Compute log|m0 - m2| or log|m0 - m4|, as (2, windows, channels)."""
    return safe_log((_log_moment(w, 0).exp() - _log_moment(w, order).exp()).abs())


def _orientation(descriptors: Tensor) -> Tensor:
    """Combine the descriptors a and b (2, windows, channels) into -2ab / (a² + b²)."""
    a, b = descriptors.unbind()
    return safe_ratio(-2 * a * b, a.square() + b.square())


@feature(_SOURCE, min_samples=3)
def m0(w: Windows) -> Tensor:
    """TDPSD of log(m0)"""
    return _orientation(_log_moment(w, 0))


@feature(_SOURCE, min_samples=3)
def m2(w: Windows) -> Tensor:
    """TDPSD of log|m0 - m2|"""
    return _orientation(_log_moment_difference(w, 2))


@feature(_SOURCE, min_samples=3)
def m4(w: Windows) -> Tensor:
    """TDPSD of log|m0 - m4|"""
    return _orientation(_log_moment_difference(w, 4))


@feature(_SOURCE, min_samples=3)
def sparsi(w: Windows) -> Tensor:
    """TDPSD of sparseness, log(sqrt|(m0 - m2)(m0 - m4)| / m0)"""
    return _orientation((_log_moment_difference(w, 2) + _log_moment_difference(w, 4)) / 2 - _log_moment(w, 0))


@feature(_SOURCE, min_samples=3)
def irf(w: Windows) -> Tensor:
    """TDPSD of the irregularity factor, log(m2 / sqrt(m0 m4))"""
    return _orientation(_log_moment(w, 2) - (_log_moment(w, 0) + _log_moment(w, 4)) / 2)


@feature(_SOURCE, min_samples=3)
def wlf(w: Windows) -> Tensor:
    """TDPSD of the waveform length ratio, log(sqrt(sum(|d|) / sum(|dd|)))"""
    return _orientation((_log_sum(w, "d_length") - _log_sum(w, "dd_length")) / 2)
