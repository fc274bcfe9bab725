"""Amplitude envelopes of EMG: full-wave rectification, the linear envelope and the moving RMS."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.functional.filters import butterworth, first_finite, forward_fill, sos_filter, zero_phase_filter
from emgtorch.functional.inputs import Signal, as_float, as_signal, to_float64
from emgtorch.options.validation import check_positive


def rectify(x: Signal) -> Tensor:
    r"""Apply full-wave rectification.

    .. math:: y_t = \lvert x_t \rvert

    Args:
        x: The signal (..., time), with no offset.

    Returns:
        The absolute values (..., time), in the unit of `x`.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> F.rectify(torch.tensor([-1.0, 2.0]))
        tensor([1., 2.])
    """
    return as_float(x).abs()


def envelope_filter(fs: float, cutoff: float = 6.0, order: int = 2) -> np.ndarray:
    """Design the low-pass filter of `linear_envelope`, as second-order sections (sections, 6)."""
    return butterworth(fs, high=cutoff, order=order)


def linear_envelope(
    x: Signal, fs: float, cutoff: float = 6.0, order: int = 2, zero_phase: bool = False
) -> Tensor:
    """Compute the linear envelope: full-wave rectification, then a Butterworth low-pass filter.

    Args:
        x: The signal (..., time), with no offset. A non-finite sample gives NaN at that time only.
        fs: The sampling rate, in Hz.
        cutoff: The filter's cut-off frequency, in Hz.
        order: The filter's order.
        zero_phase: Whether to filter forward and backward, as `scipy.signal.sosfiltfilt` does, so that the
            envelope has no delay. Otherwise the filter is causal and starts from zero, as in `sosfilt`.

    Returns:
        The envelope (..., time), in the unit of `x`. It may undershoot zero just after a sudden fall.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> x = torch.tensor([2.0, -2.0]).repeat(500)
        >>> F.linear_envelope(x, fs=1000.0)[[0, 50, 999]].round(decimals=1)
        tensor([0.0000, 1.4000, 2.0000])
    """
    sections = envelope_filter(fs, cutoff, order)
    rectified = rectify(as_signal(x))
    if zero_phase:
        return zero_phase_filter(rectified, sections)
    filled, is_finite = forward_fill(rectified, None)
    return torch.where(is_finite, sos_filter(filled, sections).signal, torch.nan)


def rms_width(fs: float, window_ms: float = 100.0) -> int:
    """Return the length of a moving RMS window in samples, which is at least 1."""
    check_positive(fs=fs, window_ms=window_ms)
    return max(1, round(window_ms * fs / 1000))


def sliding_sum(x: Tensor, width: int) -> Tensor:
    """Sum every run of `width` consecutive samples, without padding, in time that is linear in the length.

    Differences of one cumulative sum would round away every small sample that follows a huge one. Here the
    signal is cut into blocks of `width` samples, so that a run is the end of one block and the start of the
    next. Each sum then involves only the run's own samples.

    Args:
        x: The signal (..., time).
        width: The window's length, in samples.

    Returns:
        The sums (..., time - width + 1), in float64.
    """
    n_runs = x.shape[-1] - width + 1
    blocks = pad(to_float64(x), (0, width - x.shape[-1] % width)).unflatten(-1, (-1, width))
    to_block_end = blocks[..., :-1, :].flip(-1).cumsum(-1).flip(-1)
    from_next_block = pad(blocks[..., 1:, :-1].cumsum(-1), (1, 0))
    return (to_block_end + from_next_block).flatten(-2)[..., :n_runs]


def sliding_rms(x: Tensor, width: int) -> Tensor:
    """Compute the RMS of every run of `width` consecutive samples, without padding.

    Args:
        x: The signal (..., time).
        width: The window's length, in samples.

    Returns:
        The RMS (..., time - width + 1).
    """
    means = sliding_sum(to_float64(x).square(), width) / width
    is_silent = means <= 0  # The square root has no finite gradient at 0.
    return means.masked_fill(is_silent, 1).sqrt().masked_fill(is_silent, 0).to(x.dtype)


def moving_rms(x: Signal, fs: float, window_ms: float = 100.0, zero_phase: bool = False) -> Tensor:
    r"""Compute the root mean square over a sliding window that advances by one sample.

    .. math:: y_t = \sqrt{\frac{1}{W} \sum_{k=0}^{W-1} x_{t-k}^2}

    Args:
        x: The signal (..., time), with no offset. A non-finite sample gives NaN at that time only.
        fs: The sampling rate, in Hz.
        window_ms: The window's length, in milliseconds. It is rounded to W samples.
        zero_phase: Whether to centre the window on each sample, and mirror the signal at its ends. Otherwise
            the window ends at the sample, as in the equation, and the signal is zero before its start.

    Returns:
        The envelope (..., time), in the unit of `x`.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> F.moving_rms(torch.tensor([3.0, -3.0, 3.0, 0.0, 0.0]), fs=1000.0, window_ms=2)
        tensor([2.1213, 3.0000, 3.0000, 2.1213, 0.0000])
    """
    width = rms_width(fs, window_ms)
    x = as_signal(x, width if zero_phase else 1, "this moving RMS")
    filled, is_finite = forward_fill(x, first_finite(x) if zero_phase else None)
    if zero_phase:
        before = filled[..., : width // 2]
        after = filled[..., filled.shape[-1] - (width - 1) // 2 :]
        padded = torch.cat([before.flip(-1), filled, after.flip(-1)], -1)
    else:
        padded = pad(filled, (width - 1, 0))
    return torch.where(is_finite, sliding_rms(padded, width), torch.nan)
