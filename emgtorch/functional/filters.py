"""IIR filters as second-order sections (SOS): designed by scipy, and applied to tensors with gradients."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.errors import EmgtorchError
from emgtorch.functional.inputs import Signal, as_float, as_signal, check_band, cumulative_max, to_float64
from emgtorch.kernels.autograd import eager, needs_gradient
from emgtorch.kernels.kernel import Kernel
from emgtorch.options.validation import check_at_least, check_positive

_NEGLIGIBLE = 1e-20  # The scan stops once the powers of the state matrix have decayed below this.
_MAX_PROBE_SAMPLES = 256  # The longest test signal in the kernel's first-use check.
_SETTLING_TOLERANCE = 0.01  # The usual definition of a settling time: within 1% of the step.
_MAX_SETTLING_SAMPLES = 1_000_000  # This bounds the work for a pole that is almost on the unit circle.
_SOS_FILTER = Kernel("sos_filter")


class Filtered(NamedTuple):
    """The output of `sos_filter` for one chunk.

    Attributes:
        signal: The filtered chunk, of shape (..., time), in the input's unit.
        state: The filter's final state, of shape (..., sections, 2), to pass along with the next chunk.
    """

    signal: Tensor
    state: Tensor


def _check_edges(fs: float, *edges: float) -> None:
    """Raise an error unless the edges increase, and lie strictly between 0 and the Nyquist frequency."""
    check_positive(fs=fs)
    check_band(fs, *edges)
    if not edges or edges[0] == 0 or edges[-1] == fs / 2:
        raise EmgtorchError(f"a filter needs an edge strictly between 0 and {fs / 2:g} Hz, not {list(edges)}")


def butterworth(fs: float, low: float | None = None, high: float | None = None, order: int = 4) -> np.ndarray:
    """Design a Butterworth band-pass, high-pass or low-pass filter.

    Args:
        fs: The sampling rate, in Hz.
        low: The lower edge of the passband, in Hz. None gives a low-pass filter.
        high: The upper edge of the passband, in Hz. None gives a high-pass filter.
        order: The order, as in `scipy.signal.butter`. A band-pass filter has twice this order in total.

    Returns:
        Second-order sections (sections, 6) in scipy's format, for `sos_filter` or `zero_phase_filter`.

    Raises:
        EmgtorchError: If no edge is given, or the edges do not increase strictly between 0 and `fs / 2`.

    Example:
        >>> import emgtorch.functional as F
        >>> F.butterworth(1000.0, low=20.0, high=450.0).shape
        (4, 6)
    """
    from scipy.signal import butter

    edges = [edge for edge in (low, high) if edge is not None]
    _check_edges(fs, *edges)
    check_at_least(1, order=order)
    band_type = "bandpass" if len(edges) == 2 else "lowpass" if low is None else "highpass"
    return butter(order, np.squeeze(edges), band_type, fs=fs, output="sos")


def suppress_ecg(fs: float, cutoff: float = 30.0, order: int = 4) -> np.ndarray:
    """Design a high-pass filter against ECG interference. It is only that, and detects no heartbeats.

    A real QRS complex has much of its power above the cut-off, so the beats remain, and the EMG loses its
    lowest frequencies. `remove_ecg` subtracts the beats, but cannot run live as this filter can.

    Args:
        fs: The sampling rate, in Hz.
        cutoff: The cut-off frequency, in Hz.
        order: The order of the Butterworth filter.

    Returns:
        Second-order sections (sections, 6).
    """
    return butterworth(fs, low=cutoff, order=order)


def notch(fs: float, frequency: float = 50.0, quality: float = 30.0, harmonics: int = 1) -> np.ndarray:
    """Design a notch filter for power-line interference and, optionally, its harmonics.

    Args:
        fs: The sampling rate, in Hz.
        frequency: The fundamental frequency to remove, in Hz.
        quality: The quality factor at the fundamental. Every notch is `frequency / quality` Hz wide.
        harmonics: The number of multiples of `frequency` to remove, counting the fundamental. Those at or
            above `fs / 2` are skipped.

    Returns:
        Second-order sections (notches, 6) in scipy's format, for `sos_filter` or `zero_phase_filter`.

    Raises:
        EmgtorchError: If `frequency` is not strictly between 0 and `fs / 2`.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> interference = torch.sin(2 * torch.pi * 50 * torch.arange(2000) / 1000)
        >>> filtered = F.sos_filter(interference, F.notch(1000.0, frequency=50.0)).signal
        >>> F.rms(filtered[-500:]) < 0.001
        tensor(True)
    """
    from scipy.signal import iirnotch

    _check_edges(fs, frequency)
    check_positive(quality=quality)
    check_at_least(1, harmonics=harmonics)
    multiples = [k for k in range(1, harmonics + 1) if k * frequency < fs / 2]
    return np.stack([np.concatenate(iirnotch(k * frequency, k * quality, fs)) for k in multiples])


def _apply_section(x: Tensor, section: np.ndarray, state: Tensor) -> tuple[Tensor, Tensor]:
    """Apply one section in transposed direct form II.

    The state recurrence s[t] = A s[t-1] + B x[t] is solved by a parallel scan of log2(time) steps.

    Args:
        x: The signal (rows, time).
        section: The coefficients (b0, b1, b2, 1, a1, a2).
        state: The initial state (rows, 2).

    Returns:
        The output (rows, time), and the final state (rows, 2).
    """
    b0, b1, b2, _, a1, a2 = section
    power = np.array([[-a1, 1], [-a2, 0]])  # The matrix A, raised to the power `stride`.
    s = torch.cat([state[:, None], x[..., None] * x.new_tensor([b1 - a1 * b0, b2 - a2 * b0])], 1)
    stride = 1
    while stride < s.shape[1] and np.abs(power).max() > _NEGLIGIBLE:
        s = s + pad(s[:, :-stride] @ x.new_tensor(power.T), (0, 0, stride, 0))
        power = power @ power
        stride = 2 * stride
    return b0 * x + s[:, :-1, 0], s[:, -1]


def steady_state(x: Tensor, sos: np.ndarray) -> Tensor:
    """Compute the state that a filter would reach on a constant input equal to the first sample.

    Args:
        x: The signal (..., time).
        sos: Second-order sections (sections, 6).

    Returns:
        The state (..., sections, 2). Starting from it avoids the transient that an offset causes.
    """
    from scipy.signal import sosfilt_zi

    first = to_float64(x[..., :1, None])
    return first * first.new_tensor(sosfilt_zi(sos))


def settling_samples(sos: np.ndarray) -> int:
    """Count the samples until a filter's response to a unit step stays within 0.01 of its final value."""
    from scipy.signal import sosfilt

    slowest_pole = max(np.abs(np.roots(section[3:])).max(initial=0) for section in sos)
    # Simulate until the slowest mode has decayed far below the tolerance.
    decay_per_sample = -np.log(np.clip(slowest_pole, _SETTLING_TOLERANCE, 1 - 1 / _MAX_SETTLING_SAMPLES))
    length = min(round(-2 * np.log(_SETTLING_TOLERANCE) / decay_per_sample), _MAX_SETTLING_SAMPLES)
    response = sosfilt(sos, np.ones(length + 2 * len(sos)))
    return int(np.flatnonzero(np.abs(response - response[-1]) > _SETTLING_TOLERANCE).max(initial=-1)) + 1


def _as_sos(sos: Signal) -> np.ndarray:
    """Convert second-order sections to a float64 array (sections, 6), and check their format."""
    sos = np.asarray(sos, dtype=np.float64)
    if sos.ndim != 2 or sos.shape[1] != 6 or not (sos[:, 3] == 1).all():
        raise EmgtorchError("a filter is (sections, 6) with 1 in its fourth column, as `butterworth` gives")
    return sos


@eager
def sos_filter(x: Signal, sos: Signal, state: Tensor | None = None) -> Filtered:
    """Apply an IIR filter causally, to a whole signal or to one chunk of a stream.

    Each section, with the coefficients :math:`(b_0, b_1, b_2, 1, a_1, a_2)`, computes

    .. math:: y_t = b_0 x_t + b_1 x_{t-1} + b_2 x_{t-2} - a_1 y_{t-1} - a_2 y_{t-2}

    The result equals that of `scipy.signal.sosfilt`, and is differentiable with respect to `x` and `state`.
    A non-finite sample spreads to the later samples of its series.

    Args:
        x: The signal (..., time).
        sos: Second-order sections (sections, 6), as `butterworth` and `notch` return them.
        state: The state (..., sections, 2) returned for the previous chunk. None starts from zero.

    Returns:
        A `Filtered` tuple of the signal (..., time), in the unit of `x`, and the state (..., sections, 2).

    Raises:
        EmgtorchError: If `sos` or `state` has the wrong format.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> x = torch.arange(200.0).sin()
        >>> sos = F.butterworth(1000.0, low=20.0)
        >>> first = F.sos_filter(x[:100], sos)
        >>> second = F.sos_filter(x[100:], sos, first.state)
        >>> torch.allclose(second.signal, F.sos_filter(x, sos).signal[100:])
        True
    """
    x = as_signal(as_float(x), 0)
    sos = _as_sos(sos)
    shape = *x.shape[:-1], len(sos), 2
    state = to_float64(x.new_zeros(shape) if state is None else state)
    if state.shape != shape:
        raise EmgtorchError(f"the filter's state is {tuple(state.shape)}, but this signal needs {shape}")
    if x.numel() == 0:
        return Filtered(x, state)
    rows = x.reshape(-1, x.shape[-1])
    initial_state = state.reshape(-1, len(sos), 2)
    _SOS_FILTER.check_first_use(rows[:, :_MAX_PROBE_SAMPLES], lambda probe: sos_filter(probe, sos))
    result = None if needs_gradient(state) else _SOS_FILTER(rows, sos, initial_state)
    if result is None:
        y = to_float64(rows)
        final_states = []
        for section, start in zip(sos, initial_state.unbind(1), strict=True):
            y, end = _apply_section(y, section, start)
            final_states.append(end)
        result = y.to(x.dtype), torch.stack(final_states, 1)
    return Filtered(result[0].reshape(x.shape), result[1].reshape(shape))


def first_finite(x: Tensor) -> Tensor:
    """Return the first finite sample (..., 1) of each series (..., time), or 0 if it has none."""
    index = x.isfinite().to(torch.uint8).argmax(-1, keepdim=True)
    return x.gather(-1, index).nan_to_num(0, 0, 0)


def forward_fill(x: Tensor, previous_sample: Tensor | None) -> tuple[Tensor, Tensor]:
    """Replace each non-finite sample by the last finite one, as NaN would stay in a filter's state for ever.

    Args:
        x: The signal (..., time).
        previous_sample: The value (..., 1) that fills a gap at the start. None means 0, which suits a filter
            that starts from zero. Any other needs `first_finite(x)`, or an offset would enter it as a step.

    Returns:
        The filled signal (..., time), and a mask (..., time) of the samples that were finite.
    """
    is_finite = x.isfinite()
    initial_value = torch.zeros_like(x[..., :1]) if previous_sample is None else previous_sample
    extended = torch.cat([initial_value, x], -1)
    last_finite_index = cumulative_max(torch.arange(1, x.shape[-1] + 1, device=x.device) * is_finite)
    return extended.gather(-1, last_finite_index), is_finite


def zero_phase_filter(x: Signal, sos: Signal) -> Tensor:
    """Apply an IIR filter forward and then backward, so that it causes no delay.

    The result equals that of `scipy.signal.sosfiltfilt`, so the filter's magnitude response is squared. It is
    not causal, and cannot run on live data.

    Args:
        x: The signal (..., time). Unlike in scipy, a non-finite sample gives NaN at that time only.
        sos: Second-order sections (sections, 6), as `butterworth` and `notch` return them.

    Returns:
        The filtered signal (..., time), in the unit of `x`.

    Raises:
        EmgtorchError: If `sos` has the wrong format, or the signal is no longer than the padding, which is at
            most `6 * sections + 3` samples.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> pulse = torch.zeros(200)
        >>> pulse[100] = 1.0
        >>> sos = F.butterworth(1000.0, high=50.0)
        >>> F.zero_phase_filter(pulse, sos).argmax(), F.sos_filter(pulse, sos).signal.argmax()
        (tensor(100), tensor(109))
    """
    sos = _as_sos(sos)
    # The padding is scipy's default: an odd extension of three times the filter's number of taps.
    pad_length = 3 * (2 * len(sos) + 1 - int(min((sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum())))
    x = as_signal(x, pad_length + 1, "this zero-phase filter")
    x, is_finite = forward_fill(x, first_finite(x))
    before = x[..., 1 : pad_length + 1].flip(-1)
    after = x[..., -pad_length - 1 : -1].flip(-1)
    y = to_float64(torch.cat([2 * x[..., :1] - before, x, 2 * x[..., -1:] - after], -1))
    for _ in range(2):
        y = sos_filter(y, sos, steady_state(y, sos)).signal.flip(-1)
    return torch.where(is_finite, y[..., pad_length:-pad_length].to(x.dtype), torch.nan)
