"""Time-domain EMG features: amplitude, waveform length, event counts and Hjorth parameters.

`TimeStatistics` computes and caches the sums that these functions and the feature bank have in common.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from emgtorch.functional.caching import cached_property
from emgtorch.functional.inputs import (
    add_tiny,
    centre,
    cumulative_max,
    per_window,
    safe_ratio,
    safe_sqrt,
    standard_deviation,
)
from emgtorch.functional.surrogate import soft_step, with_surrogate
from emgtorch.kernels.conventions import FLOOR, LOG_FLOOR_FRACTION, SUMS, WILLISON_THRESHOLD
from emgtorch.kernels.kernel import Kernel
from emgtorch.kernels.operator import Operator
from emgtorch.options.validation import check_at_least, unknown_name_error

ComplexityForm = Literal["ratio", "difference"]
_CHOSEN_SUMS = Kernel("chosen_sums", per_series=True)


class Hjorth(NamedTuple):
    """The Hjorth parameters of each window, as `hjorth` returns them.

    Attributes:
        activity: The variance, of shape (...), in the square of the signal's unit.
        mobility: An estimate of the RMS frequency, of shape (...), in radians per sample.
        complexity: A measure of bandwidth, of shape (...). It is dimensionless in the "ratio" form, and in
            radians per sample in the "difference" form.
    """

    activity: Tensor
    mobility: Tensor
    complexity: Tensor


def _soft_sign_changes(x: Tensor) -> Tensor:
    """Compute a differentiable approximation of the number of sign changes over time."""
    above = soft_step(x, safe_sqrt(x.square().mean(-1, keepdim=True)))
    return (above[..., 1:] + above[..., :-1] - 2 * above[..., 1:] * above[..., :-1]).sum(-1)


def _make_operator(kernel: str) -> Operator:
    """Make the operator for a group in `SUMS`. Its torch path is the properties of `TimeStatistics`."""

    def definition(x: Tensor) -> Tensor:
        sums = TimeStatistics(x, fused=False)
        return torch.stack([getattr(sums, name) for name in SUMS[kernel]], -1)

    return Operator(kernel, "", lambda _: [len(SUMS[kernel])], definition)


_OPERATORS = {kernel: _make_operator(kernel) for kernel in ("hudgins_sums", "level_sums", "moment_sums")}


def _fused_property(definition: Callable[["TimeStatistics"], Tensor]) -> cached_property[Tensor]:
    """Make a cached property that takes its value from a kernel if possible, or else from `definition`."""
    ((kernel, names),) = (item for item in SUMS.items() if definition.__name__ in item[1])
    index = names.index(definition.__name__)

    @functools.wraps(definition)
    def value(sums: "TimeStatistics") -> Tensor:
        if (result := sums.get_sum(definition.__name__)) is not None:
            return result
        columns = sums.operator_columns(kernel)
        return definition(sums) if columns is None else columns[index]

    return cached_property(value)


class TimeStatistics:
    """Lazily computed sums, means and counts over the time axis of windows.

    Each statistic has the shape (...), and is computed at most once. The body of its property is the torch
    path, which defines it. A fused kernel may compute several statistics in one pass instead. The prefix `d`
    stands for the first difference, and `dd` for the second.

    Args:
        x: Finite windows (..., time).
        fused: Whether kernels may be used.
        expected: The statistics that the caller is likely to read. The numba kernel computes all of them in
            its first pass.
    """

    def __init__(self, x: Tensor, fused: bool = True, expected: tuple[str, ...] = ()) -> None:
        self.x = x
        self.expected = expected
        self._sums: dict[str, Tensor] = {}
        self._fused = fused and x.shape[-1] > 2
        self._columns: dict[str, tuple[Tensor, ...] | None] = {}

    def compute(self, names: tuple[str, ...], log_squares: bool = False) -> Tensor | None:
        """Compute several statistics in one pass with the numba kernel, and cache them.

        Args:
            names: The statistics, from `SUMS`.
            log_squares: Whether to compute them for log(x² + 2⁻⁵²) instead of x. Those are not cached.

        Returns:
            A table (..., len(names)), or None if the kernel cannot be used.
        """
        table = _CHOSEN_SUMS(self.x, names, log_squares) if self._fused else None
        if table is not None and not log_squares:
            self._sums.update(zip(names, table.unbind(-1), strict=True))
        return table

    def get_sum(self, name: str) -> Tensor | None:
        """Return one statistic from the numba kernel, or None if that kernel cannot be used."""
        if name not in self._sums:
            names = dict.fromkeys([name, *self.expected])
            self.compute(tuple(other for other in names if other not in self._sums))
        return self._sums.get(name)

    @property
    def computed(self) -> tuple[str, ...]:
        """The names of the statistics that the numba kernel has computed."""
        return tuple(self._sums)

    def operator_columns(self, kernel: str) -> tuple[Tensor, ...] | None:
        """Return a group of `SUMS` from its differentiable kernel, or None if there is none to use."""
        if kernel not in self._columns:
            operator = _OPERATORS.get(kernel)
            self._columns[kernel] = None
            if self._fused and operator and operator.has_kernel_for(self.x):
                (table,) = operator(self.x.reshape(-1, self.x.shape[-1]))
                self._columns[kernel] = table.view(*self.x.shape[:-1], table.shape[1]).unbind(-1)
        return self._columns[kernel]

    @cached_property
    def d(self) -> Tensor:
        """The first differences (..., time - 1)."""
        return self.x.diff()

    @cached_property
    def dd(self) -> Tensor:
        """The second differences (..., time - 2)."""
        return self.d.diff()

    @_fused_property
    def mean(self) -> Tensor:
        """The mean of the samples."""
        return self.x.mean(-1)

    @_fused_property
    def mav(self) -> Tensor:
        """The mean absolute value."""
        return self.x.abs().mean(-1)

    @_fused_property
    def power(self) -> Tensor:
        """The mean square."""
        return self.x.square().mean(-1)

    @_fused_property
    def variance(self) -> Tensor:
        """The variance, with divisor N."""
        return centre(self.x).square().mean(-1)

    @_fused_property
    def d_length(self) -> Tensor:
        """The waveform length: the sum of absolute first differences."""
        return self.d.abs().sum(-1)

    @_fused_property
    def d_power(self) -> Tensor:
        """The mean square of the first differences."""
        return self.d.square().mean(-1)

    @_fused_property
    def d_variance(self) -> Tensor:
        """The variance of the first differences."""
        return centre(self.d).square().mean(-1)

    @_fused_property
    def dd_length(self) -> Tensor:
        """The sum of absolute second differences."""
        return self.dd.abs().sum(-1)

    @_fused_property
    def dd_power(self) -> Tensor:
        """The mean square of the second differences."""
        return self.dd.square().mean(-1)

    @_fused_property
    def dd_variance(self) -> Tensor:
        """The variance of the second differences."""
        return centre(self.dd).square().mean(-1)

    @_fused_property
    def zero_crossings(self) -> Tensor:
        """The number of sign changes. A crossing through exact zeros counts once."""
        sign = self.x.detach().sign()
        time = torch.arange(sign.shape[-1], device=sign.device)
        filled = sign.gather(-1, cumulative_max(time * (sign != 0)))  # A zero keeps the previous sign.
        exact = (filled[..., 1:] * filled[..., :-1] < 0).sum(-1).to(sign.dtype)
        return with_surrogate(exact, self.x, lambda: _soft_sign_changes(self.x))

    @_fused_property
    def slope_changes(self) -> Tensor:
        """The number of samples that are strictly above both neighbours, or strictly below both."""
        sign = self.d.detach().sign()
        exact = (sign[..., 1:] * sign[..., :-1] < 0).sum(-1).to(sign.dtype)
        return with_surrogate(exact, self.x, lambda: _soft_sign_changes(self.d))

    @_fused_property
    def steady_slopes(self) -> Tensor:
        """The number of first differences that have the same sign as the previous one."""
        return self.count_above(self.d[..., 1:] * self.d[..., :-1], 0.0, self.d_power)

    @cached_property
    def roots(self) -> Tensor:
        """The square roots of the magnitudes (..., time)."""
        return safe_sqrt(self.x.abs())

    @_fused_property
    def root_mean(self) -> Tensor:
        """The mean square root of the magnitudes."""
        return self.roots.mean(-1)

    @_fused_property
    def signed_root_mean(self) -> Tensor:
        """The mean of sign(x) sqrt(|x|)."""
        return (self.roots * self.x.sign()).mean(-1)

    @_fused_property
    def log_mean(self) -> Tensor:
        """The mean log magnitude, with each magnitude clamped to at least a small fraction of the MAV."""
        floor = add_tiny(LOG_FLOOR_FRACTION * self.mav[..., None], FLOOR)
        return torch.maximum(self.x.abs(), floor).log().mean(-1)

    @_fused_property
    def large_steps(self) -> Tensor:
        """The Willison amplitude at its default threshold."""
        return self._steps_above(WILLISON_THRESHOLD, None)

    @_fused_property
    def peak(self) -> Tensor:
        """The largest sample, which need not be the largest in magnitude."""
        return self.x.amax(-1)

    @cached_property
    def standard_scores(self) -> Tensor:
        """The z-scores of the samples (..., time). They are 0 for a flat window."""
        return safe_ratio(centre(self.x), standard_deviation(self.x))

    @_fused_property
    def skewness(self) -> Tensor:
        """The third standardised moment."""
        return (self.standard_scores**3).mean(-1)

    @_fused_property
    def kurtosis(self) -> Tensor:
        """The fourth standardised moment, which is 3 for a Gaussian."""
        return self.standard_scores.square().square().mean(-1)

    def count_above(self, values: Tensor, threshold: Tensor | float, scale: Tensor) -> Tensor:
        """Count the values above a threshold, with a surrogate gradient.

        Args:
            values: Values (..., n) that were computed from the windows.
            threshold: A number, or one per window as (..., 1).
            scale: The typical magnitude (...) of the values, which sets the width of the surrogate.

        Returns:
            The counts (...).
        """
        exact = (values.detach() - threshold).detach().clamp(min=0).sign().sum(-1)
        return with_surrogate(exact, self.x, lambda: soft_step(values - threshold, scale[..., None]).sum(-1))

    def willison(self, relative: float, threshold: float | None) -> Tensor:
        """Count the absolute differences above `threshold`, or else `relative` standard deviations."""
        check_at_least(0, relative=relative, threshold=threshold or 0)
        is_default = threshold is None and relative == WILLISON_THRESHOLD
        return self.large_steps if is_default else self._steps_above(relative, threshold)

    def _steps_above(self, relative: float, threshold: float | None) -> Tensor:
        std = safe_sqrt(self.variance)
        limit = relative * std[..., None] if threshold is None else threshold
        return self.count_above(self.d.abs(), limit, std)

    @cached_property
    def mobility(self) -> Tensor:
        """Hjorth's mobility, in radians per sample."""
        return safe_sqrt(safe_ratio(self.d_variance, self.variance))

    def complexity(self, form: ComplexityForm) -> Tensor:
        """Compute Hjorth's complexity in one of its two published forms, which `hjorth` defines."""
        d_mobility_squared = safe_ratio(self.dd_variance, self.d_variance)
        if form == "ratio":
            return safe_ratio(safe_sqrt(d_mobility_squared), self.mobility)
        if form == "difference":
            return safe_sqrt((d_mobility_squared - self.mobility.square()).clamp_min(0))
        raise unknown_name_error("form of complexity", form, ["ratio", "difference"])


@per_window(1)
def mav(x: Tensor) -> Tensor:
    r"""Compute the mean absolute value (MAV) of each window.

    .. math:: \text{MAV} = \frac{1}{N} \sum_{t=1}^{N} \lvert x_t \rvert

    Args:
        x: Windows (..., time), with no offset.

    Returns:
        The MAV (...), in the unit of `x`.

    Example:
        >>> import emgtorch.functional as F
        >>> F.mav([[1, -3], [0, 8]])
        tensor([2., 4.])
    """
    return TimeStatistics(x).mav


@per_window(1)
def iemg(x: Tensor) -> Tensor:
    r"""Compute the integrated EMG (IEMG) of each window.

    .. math:: \text{IEMG} = \sum_{t=1}^{N} \lvert x_t \rvert

    Args:
        x: Windows (..., time), with no offset.

    Returns:
        The IEMG (...), in the unit of `x`. Divide it by the sampling rate for an integral over seconds.

    Example:
        >>> import emgtorch.functional as F
        >>> F.iemg([1, -3, 2, 0])
        tensor(6.)
    """
    return TimeStatistics(x).mav * x.shape[-1]


@per_window(1)
def rms(x: Tensor) -> Tensor:
    r"""Compute the root mean square (RMS) of each window.

    .. math:: \text{RMS} = \sqrt{\frac{1}{N} \sum_{t=1}^{N} x_t^2}

    Args:
        x: Windows (..., time), with no offset.

    Returns:
        The RMS (...), in the unit of `x`.

    Example:
        >>> import emgtorch.functional as F
        >>> F.rms([1, -7])
        tensor(5.)
    """
    return safe_sqrt(TimeStatistics(x).power)


@per_window(2)
def waveform_length(x: Tensor) -> Tensor:
    r"""Compute the waveform length (WL) of each window.

    .. math:: \text{WL} = \sum_{t=2}^{N} \lvert x_t - x_{t-1} \rvert

    Args:
        x: Windows (..., time) of at least 2 samples.

    Returns:
        The waveform length (...), in the unit of `x`.

    Example:
        >>> import emgtorch.functional as F
        >>> F.waveform_length([0, 2, -1])
        tensor(5.)
    """
    return TimeStatistics(x).d_length


@per_window(2)
def zero_crossings(x: Tensor) -> Tensor:
    r"""Count the zero crossings (ZC) in each window.

    .. math:: \text{ZC} = \sum_{t=2}^{N} [s_t s_{t-1} < 0]

    Here :math:`s_t` is the sign of the latest nonzero sample, and the bracket is 1 where its condition holds.
    So a crossing through exact zeros counts once, and touching zero does not count. The count is exact, and
    its gradient is that of a smooth approximation.

    Args:
        x: Windows (..., time) of at least 2 samples, with no offset.

    Returns:
        The counts (...), as floats.

    Example:
        >>> import emgtorch.functional as F
        >>> F.zero_crossings([[1, 0, -1], [1, 0, 1]])
        tensor([1., 0.])
    """
    return TimeStatistics(x).zero_crossings


@per_window(3)
def slope_sign_changes(x: Tensor) -> Tensor:
    r"""Count the slope sign changes (SSC) in each window.

    .. math:: \text{SSC} = \sum_{t=2}^{N-1} [(x_t - x_{t-1})(x_t - x_{t+1}) > 0]

    The bracket is 1 for a sample that is strictly above both of its neighbours, or strictly below both. The
    count is exact, and its gradient is that of a smooth approximation.

    Args:
        x: Windows (..., time) of at least 3 samples.

    Returns:
        The counts (...), as floats.

    Example:
        >>> import emgtorch.functional as F
        >>> F.slope_sign_changes([[0, 1, 0, 1], [0, 1, 1, 0]])
        tensor([2., 0.])
    """
    return TimeStatistics(x).slope_changes


@per_window(2)
def willison_amplitude(x: Tensor, relative: float = 0.5, threshold: float | None = None) -> Tensor:
    r"""Compute the Willison amplitude (WAMP): the number of large differences between consecutive samples.

    .. math:: \text{WAMP} = \sum_{t=2}^{N} [\lvert x_t - x_{t-1} \rvert > \theta]

    The bracket is 1 where its condition holds. The count is exact, and its gradient is that of a smooth
    approximation.

    Args:
        x: Windows (..., time) of at least 2 samples.
        relative: The threshold :math:`\theta`, as a multiple of the window's standard deviation.
        threshold: A fixed threshold in the unit of `x`. If given, it replaces `relative`.

    Returns:
        The counts (...), as floats.

    Example:
        >>> import emgtorch.functional as F
        >>> F.willison_amplitude([0, 1, 5, 4, 0], threshold=2.0)
        tensor(2.)
    """
    return TimeStatistics(x).willison(relative, threshold)


@per_window(3)
def hjorth(x: Tensor, form: ComplexityForm = "ratio") -> Hjorth:
    r"""Compute the Hjorth parameters of each window: activity, mobility and complexity.

    With :math:`m_0`, :math:`m_2` and :math:`m_4` the variances of the signal and of its first and second
    differences,

    .. math:: \text{activity} = m_0, \quad \text{mobility} = \sqrt{m_2 / m_0}, \quad
        \text{complexity} = \frac{\sqrt{m_4 / m_2}}{\sqrt{m_2 / m_0}}

    All three are 0 for a flat window.

    Args:
        x: Windows (..., time) of at least 3 samples.
        form: The definition of complexity. "ratio" is the one above, and "difference" is
            :math:`\sqrt{m_4 / m_2 - m_2 / m_0}`.

    Returns:
        A `Hjorth` tuple of activity (...) in the square of the unit of `x`, mobility (...) in radians per
        sample, and complexity (...).

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> x = 2 * torch.sin(0.1 * torch.arange(10_000.0))  # A sinusoid of 0.1 radians per sample.
        >>> [round(value.item(), 2) for value in F.hjorth(x)]
        [2.0, 0.1, 1.0]
    """
    sums = TimeStatistics(x, expected=("variance", "d_variance", "dd_variance"))
    return Hjorth(sums.variance, sums.mobility, sums.complexity(form))
