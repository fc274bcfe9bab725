"""Hypothesis tests for time series, such as the residuals of an AR fit, applied to each window.

A flat window gets the statistic 0 and the p-value 1.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from emgtorch.functional.ar import fit_ar
from emgtorch.functional.inputs import (
    Signal,
    as_signal,
    centre,
    mask_nonfinite,
    median,
    per_window,
    safe_ratio,
    safe_sqrt,
)
from emgtorch.functional.surrogate import with_surrogate
from emgtorch.kernels.conventions import FLOOR
from emgtorch.options.validation import check_at_least

_KS_SERIES_TERMS = 40
_KS_MIN_SCALED_DISTANCE = 0.15  # Below this, the p-value is 1.


class Verdict(NamedTuple):
    """The result of a hypothesis test on each window.

    Attributes:
        statistic: The test statistic, of shape (...).
        p_value: The p-value under the null hypothesis, of shape (...).
    """

    statistic: Tensor
    p_value: Tensor


def _chi_square_test(statistic: Tensor, degrees_of_freedom: int) -> Verdict:
    """Pair a statistic with its upper-tail probability under the chi-square distribution."""
    shape = degrees_of_freedom / 2
    p_value = torch.special.gammaincc(torch.full_like(statistic, shape), statistic.detach() / 2)

    def closed_form() -> Tensor:
        """The same probability as a finite sum. Unlike `gammaincc`, it has forward-mode derivatives."""
        y = (statistic / 2).clamp_min(FLOOR)
        powers = torch.arange(degrees_of_freedom // 2, dtype=y.dtype, device=y.device) + shape % 1
        total = (powers * y.log()[..., None] - y[..., None] - (powers + 1).lgamma()).exp().sum(-1)
        return total + y.sqrt().erfc() if degrees_of_freedom % 2 else total

    return Verdict(statistic, with_surrogate(p_value, statistic, closed_form))


@per_window(2)
def ljung_box(x: Tensor, lags: int = 20, fitted: int = 0) -> Verdict:
    r"""Test each window for autocorrelation with the Ljung-Box test.

    .. math:: Q = N (N + 2) \sum_{k=1}^{m} \frac{\rho_k^2}{N - k}

    Here :math:`\rho_k` is the sample autocorrelation at lag k. Under the null hypothesis of no
    autocorrelation, Q is chi-square distributed with `lags - fitted` degrees of freedom.

    Args:
        x: Windows (..., time) of more than `lags` samples.
        lags: The number of lags, m. It must exceed `fitted`.
        fitted: The order of the AR model, if `x` holds its residuals.

    Returns:
        A `Verdict` of the statistic Q (...) and the p-value (...).

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> noise = torch.randn(500, generator=torch.Generator().manual_seed(0))
        >>> F.ljung_box(torch.stack([noise, noise.cumsum(0)])).p_value < 0.01
        tensor([False,  True])
    """
    check_at_least(fitted + 1, lags=lags)
    x = centre(as_signal(x, lags + 1, f"the Ljung-Box test with {lags} lags"))
    n = x.shape[-1]
    energy = x.square().sum(-1)
    terms = [
        safe_ratio((x[..., k:] * x[..., :-k]).sum(-1), energy).square() / (n - k) for k in range(1, lags + 1)
    ]
    return _chi_square_test(n * (n + 2) * torch.stack(terms).sum(0), lags - fitted)


@per_window(2)
def engle_test(x: Tensor, lags: int = 10) -> Verdict:
    r"""Test each window for conditional heteroscedasticity (ARCH effects) with Engle's test.

    .. math:: \text{LM} = (N - m) R^2

    Here :math:`R^2` is that of a regression of the squared samples on a constant and their m previous values.
    Under the null hypothesis of no ARCH effects, LM is chi-square distributed with m degrees of freedom.

    Args:
        x: Zero-mean windows (..., time), usually AR residuals, of at least `2 * lags + 2` samples.
        lags: The number of lags, m.

    Returns:
        A `Verdict` of the statistic LM (...) and the p-value (...).

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> noise = torch.randn(500, generator=torch.Generator().manual_seed(0))
        >>> burst = noise * torch.hann_window(500)
        >>> F.engle_test(torch.stack([noise, burst])).p_value < 0.01
        tensor([False,  True])
    """
    check_at_least(1, lags=lags)
    squares = as_signal(x, 2 * lags + 2, f"Engle's test with {lags} lags").square()
    squares = safe_ratio(squares, squares.mean(-1, keepdim=True))
    total = centre(squares[..., lags:]).square().sum(-1)
    explained = safe_ratio(total - fit_ar(squares, lags).residuals.square().sum(-1), total)
    return _chi_square_test((x.shape[-1] - lags) * explained.clamp_min(0), lags)


@per_window(2)
def runs_test(x: Tensor) -> Verdict:
    r"""Test each window for randomness with the Wald-Wolfowitz runs test.

    .. math:: z = \frac{R - \mu}{\sigma}, \quad \mu = \frac{2 n_1 n_2}{N} + 1, \quad
        \sigma^2 = \frac{(\mu - 1)(\mu - 2)}{N - 1}

    R is the number of runs among the :math:`n_1` samples at or above the median and the :math:`n_2` below it.
    No continuity correction is applied.

    Args:
        x: Windows (..., time) of at least 2 samples.

    Returns:
        A `Verdict` of z (...), which is negative for too few runs, and its two-sided p-value (...).

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> F.runs_test(torch.arange(10.0))  # A trend has only two runs.
        Verdict(statistic=tensor(-2.6833), p_value=tensor(0.0073))
    """
    is_above = (x >= median(x)).to(x.dtype)
    n = x.shape[-1]
    excess = 2 * is_above.sum(-1) * (n - is_above.sum(-1)) / n  # The expected number of runs, minus 1.
    std = safe_sqrt((excess * (excess - 1) / (n - 1)).clamp_min(0))
    z = safe_ratio(is_above.diff().abs().sum(-1) - excess, std)
    return Verdict(z, torch.erfc(z.abs() / math.sqrt(2)))


def ks_test(x: Signal, y: Signal) -> Verdict:
    r"""Test whether two samples have the same distribution, with the two-sample Kolmogorov-Smirnov test.

    .. math:: D = \max_u \lvert F_x(u) - F_y(u) \rvert

    :math:`F_x` and :math:`F_y` are the empirical distribution functions. The p-value is asymptotic: that of
    :math:`D \sqrt{nm / (n + m)}` under the Kolmogorov distribution. The result has no gradient.

    Args:
        x: The first samples (..., n).
        y: The second samples (..., m). The leading axes of `x` and `y` are broadcast.

    Returns:
        A `Verdict` of the distance D (...), from 0 to 1, and the two-sided p-value (...).

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> x = torch.arange(100.0)
        >>> F.ks_test(x, x + 20)
        Verdict(statistic=tensor(0.2000), p_value=tensor(0.0366))
    """
    x, x_nan_mask = mask_nonfinite(as_signal(x).detach())
    y, y_nan_mask = mask_nonfinite(as_signal(y).detach())
    n, m = x.shape[-1], y.shape[-1]
    shape = torch.broadcast_shapes(x.shape[:-1], y.shape[:-1])
    values, source = torch.cat([x.expand(*shape, n), y.expand(*shape, m)], -1).sort()
    # n * m times the difference of the empirical CDFs, evaluated only at the end of each run of ties.
    cdf_difference = torch.where(source < n, m, -n).cumsum(-1)[..., :-1] * (values.diff() > 0)
    distance = cdf_difference.abs().amax(-1).to(values.dtype) / (n * m) + x_nan_mask + y_nan_mask
    # The Kolmogorov distribution's upper tail at s is 2 sum((-1)**(k - 1) exp(-2 k**2 s**2)).
    k = torch.arange(1, _KS_SERIES_TERMS + 1, dtype=values.dtype, device=values.device)
    scaled = (distance * math.sqrt(n * m / (n + m))).clamp_min(_KS_MIN_SCALED_DISTANCE)
    p_value = 2 * ((2 * (k % 2) - 1) * torch.exp(-2 * (k * scaled[..., None]).square())).sum(-1)
    return Verdict(distance, p_value.clamp(0, 1))
