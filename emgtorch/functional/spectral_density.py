"""Power spectral densities, by Welch's method or from an AR model, and the coherence of two signals.

All are one-sided, on the frequencies of `numpy.fft.rfftfreq`. The features use the simpler `Spectrum`.
"""

import math
import numbers
from typing import NamedTuple

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError, WindowTooShortError, warn
from emgtorch.functional.ar import ARFit, standardise
from emgtorch.functional.inputs import (
    Signal,
    as_float,
    as_signal,
    centre,
    mask_nonfinite,
    safe_ratio,
    to_float64,
)
from emgtorch.options.validation import check_positive

_MIN_SEGMENT = 2  # One sample has no power once its mean is removed.


class PowerSpectrum(NamedTuple):
    """A one-sided power spectral density, as `welch` and `ar_spectrum` return it.

    Attributes:
        frequencies: The frequency of each bin, of shape (bins,), in Hz.
        power: The density, of shape (..., bins), in the square of the signal's unit per Hz.
    """

    frequencies: Tensor
    power: Tensor


class Coherence(NamedTuple):
    """The magnitude-squared coherence of two signals, as `coherence` returns it.

    Attributes:
        frequencies: The frequency of each bin, of shape (bins,), in Hz.
        values: The coherence, of shape (..., bins), from 0 to 1.
    """

    frequencies: Tensor
    values: Tensor


def _check_options(fs: float, segment: int) -> None:
    check_positive(fs=fs)
    if not isinstance(segment, numbers.Integral) or segment < _MIN_SEGMENT:
        raise EmgtorchError(f"segment must be a whole number of at least 2 samples, not {segment!r}")


def _frequencies(fs: float, segment: int, like: Tensor) -> Tensor:
    """Return the frequencies (bins,) in Hz. Half precision could not hold them, so it gets float32."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    return torch.arange(segment // 2 + 1, dtype=dtype, device=like.device) * (fs / segment)


def _one_sided(density: Tensor, segment: int) -> Tensor:
    """Add the power of the negative frequencies to (..., bins). 0 Hz and the Nyquist frequency have none."""
    bins = torch.arange(density.shape[-1], device=density.device)
    return torch.where((bins > 0) & (2 * bins < segment), 2 * density, density)


def _hop(segment: int) -> int:
    """Return the number of samples from one segment to the next, which overlap by half, rounded down."""
    return segment - segment // 2


def _segment_spectra(x: Tensor, segment: int) -> tuple[Tensor, Tensor]:
    """Transform the overlapping segments of x (..., time), each centred and tapered with unit energy.

    Returns:
        The real and the imaginary parts, each (..., segments, bins).
    """
    taper = torch.hann_window(segment, dtype=x.dtype, device=x.device)
    starts = torch.arange(0, x.shape[-1] - segment + 1, _hop(segment), device=x.device)
    # Unlike indexing, the gradient of `unfold` has no rule for `torch.func.vmap`.
    segments = x[..., starts[:, None] + torch.arange(segment, device=x.device)]
    tapered = centre(segments) * (taper / taper.square().sum().sqrt())
    if x.numel() == 0:  # MKL's FFT rejects an empty batch.
        return tapered[..., : segment // 2 + 1], tapered[..., : segment // 2 + 1]
    spectra = torch.fft.rfft(tapered)
    return spectra.real, spectra.imag


def _mean_power(real: Tensor, imaginary: Tensor) -> Tensor:
    """Average the squared magnitudes over the segments: (..., segments, bins) -> (..., bins)."""
    return (real.square() + imaginary.square()).mean(-2)


def welch(x: Signal, fs: float, segment: int = 256) -> PowerSpectrum:
    r"""Estimate the power spectral density of each series by Welch's method.

    .. math:: P(f) = \frac{2}{f_s \sum_t w_t^2} \, \frac{1}{K} \sum_{k=1}^{K} |X_k(f)|^2

    :math:`X_k` is the Fourier transform of segment k, after removing its mean and applying the periodic Hann
    window w. The K segments overlap by half, and samples after the last one are not used. 0 Hz and the
    Nyquist frequency lack the factor 2. The result equals that of `scipy.signal.welch` with its defaults.

    Args:
        x: The signal (..., time).
        fs: The sampling rate, in Hz.
        segment: The length of a segment, in samples. The bins are `fs / segment` apart. As in scipy, a
            shorter signal is used as one segment of its own length, with a warning.

    Returns:
        A `PowerSpectrum` of the frequencies (segment // 2 + 1,) in Hz, and the density
        (..., segment // 2 + 1) in the square of the unit of `x` per Hz.

    Raises:
        EmgtorchError: If `fs` or `segment` is invalid, or the signal has fewer than 2 samples.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> x = 2 * torch.sin(2 * torch.pi * 80 * torch.arange(2000) / 1000)
        >>> frequencies, power = F.welch(x, fs=1000, segment=250)
        >>> frequencies[power.argmax()], (power.sum() * frequencies[1]).round()  # The peak and the variance.
        (tensor(80.), tensor(2.))
    """
    _check_options(fs, segment)
    original = as_float(x)
    clean, nan_mask = mask_nonfinite(as_signal(original, _MIN_SEGMENT, "welch"))
    if (length := clean.shape[-1]) < segment:
        warn(f"welch uses one segment of {length} samples, as the signal is shorter than segment={segment}")
        segment = length
    power = _one_sided(_mean_power(*_segment_spectra(clean, segment)) / fs, segment)
    return PowerSpectrum(_frequencies(fs, segment, clean), (power + nan_mask[..., None]).to(original.dtype))


def _check_pair(x: Tensor, y: Tensor, segment: int) -> None:
    """Raise unless two signals can be paired, and hold at least two segments."""
    sizes = zip(reversed(x.shape[:-1]), reversed(y.shape[:-1]), strict=False)
    if x.shape[-1] != y.shape[-1] or any(a != b and 1 not in (a, b) for a, b in sizes):
        raise EmgtorchError(
            "coherence needs signals of the same length whose leading axes broadcast, "
            f"not {tuple(x.shape)} and {tuple(y.shape)}"
        )
    if x.shape[-1] < (needed := segment + _hop(segment)):
        raise WindowTooShortError(
            f"coherence from one segment is always 1, and two segments of {segment} need {needed} samples, "
            f"not {x.shape[-1]}; use a longer signal or a smaller `segment`"
        )


def coherence(x: Signal, y: Signal, fs: float, segment: int = 256) -> Coherence:
    r"""Estimate the magnitude-squared coherence of two signals by Welch's method.

    .. math:: C(f) = \frac{|\sum_k X_k^*(f) \, Y_k(f)|^2}{\sum_k |X_k(f)|^2 \, \sum_k |Y_k(f)|^2}

    The K segments are those of `welch`, and the result equals that of `scipy.signal.coherence` with its
    defaults. The estimate is biased upward: unrelated signals give about 1 / K, so use many segments. Where
    either signal has no power, such as a flat one, the coherence is 0.

    Args:
        x: The first signal (..., time).
        y: The second signal (..., time), sampled at the same times. The leading axes are broadcast, so
            `x[:, None]` and `y` give all pairs of channels.
        fs: The sampling rate, in Hz.
        segment: The length of a segment, in samples. The bins are `fs / segment` apart.

    Returns:
        A `Coherence` of the frequencies (segment // 2 + 1,) in Hz, and the values (..., segment // 2 + 1)
        from 0 to 1.

    Raises:
        EmgtorchError: If `fs` or `segment` is invalid, the shapes do not match, or the signals are shorter
            than two overlapping segments. One segment would give 1 for any two signals.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> drive, noise = torch.randn(2, 20_000, generator=torch.Generator().manual_seed(0))
        >>> frequencies, values = F.coherence(drive, drive + noise, fs=1000)
        >>> values.mean().round(decimals=1)  # Half of the second signal's power is shared.
        tensor(0.5000)
    """
    _check_options(fs, segment)
    x, y = as_float(x), as_float(y)
    dtype = torch.promote_types(x.dtype, y.dtype)
    x, x_nan_mask = mask_nonfinite(as_signal(x.to(dtype), _MIN_SEGMENT, "coherence"))
    y, y_nan_mask = mask_nonfinite(as_signal(y.to(dtype), _MIN_SEGMENT, "coherence"))
    _check_pair(x, y, segment)
    # The unit cancels, and a product of two powers in volts would underflow in float32.
    x_real, x_imaginary = _segment_spectra(standardise(x, constant=True)[0], segment)
    y_real, y_imaginary = _segment_spectra(standardise(y, constant=True)[0], segment)
    cospectrum = (x_real * y_real + x_imaginary * y_imaginary).mean(-2)
    quadrature = (x_real * y_imaginary - x_imaginary * y_real).mean(-2)
    powers = _mean_power(x_real, x_imaginary) * _mean_power(y_real, y_imaginary)
    values = safe_ratio(cospectrum.square() + quadrature.square(), powers).clamp_max(1)
    nan_mask = (x_nan_mask + y_nan_mask)[..., None]
    return Coherence(_frequencies(fs, segment, x), (values + nan_mask).to(dtype))


def _prediction_errors(x: Tensor, phi: Tensor) -> Tensor:
    """Return the residuals (..., time - order) of x (..., time) under coefficients (..., order)."""
    order = phi.shape[-1]
    errors = x[..., order:]
    for lag in range(1, order + 1):
        errors = errors - phi[..., lag - 1, None] * x[..., order - lag : -lag]
    return errors


def _coefficients_and_variance(fit: ARFit | Signal, x: Signal | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return finite coefficients (..., order), the mean squared residual (...) and an additive NaN mask."""
    if isinstance(fit, ARFit):
        if x is not None:
            raise EmgtorchError("the result of fit_ar holds its residuals, so leave `x` out")
        phi, phi_nan_mask = mask_nonfinite(as_float(fit.coefficients))
        residuals, nan_mask = mask_nonfinite(to_float64(as_float(fit.residuals)))
        return phi, residuals.square().mean(-1), phi_nan_mask + nan_mask
    if hasattr(fit, "_fields"):
        raise EmgtorchError(f"ar_spectrum takes an ARFit or AR coefficients, not {type(fit).__name__}")
    if x is None:
        raise EmgtorchError(
            "AR coefficients do not hold the signal's power; pass the signal too, as in "
            "ar_spectrum(fit_burg(x), fs, x=x)"
        )
    phi, phi_nan_mask = mask_nonfinite(torch.atleast_1d(as_float(fit)))
    order = phi.shape[-1]
    signal, nan_mask = mask_nonfinite(to_float64(as_signal(x, order + 1, f"the spectrum of AR({order})")))
    if signal.shape[:-1] != phi.shape[:-1]:
        raise EmgtorchError(
            f"the coefficients {tuple(phi.shape)} and x {tuple(signal.shape)} must have the same leading axes"
        )
    return phi, _prediction_errors(signal, phi).square().mean(-1), phi_nan_mask + nan_mask


def ar_spectrum(
    fit: ARFit | Signal, fs: float, segment: int = 256, *, x: Signal | None = None
) -> PowerSpectrum:
    r"""Compute the power spectral density of each window's autoregressive (AR) model.

    .. math:: P(f) = \frac{2 v}{f_s \left| 1 - \sum_{k=1}^{p} \phi_k e^{-2 \pi i f k / f_s} \right|^2}

    Here v is the mean squared residual. The frequencies and the scale are those of `welch`, so 0 Hz and the
    Nyquist frequency lack the factor 2. The intercept is not part of the spectrum. A flat window gives 0.

    Args:
        fit: The result of `fit_ar`, or AR coefficients (..., order), such as the result of `fit_burg`.
        fs: The sampling rate, in Hz.
        segment: Sets the frequencies to those of `welch` with this segment, `fs / segment` apart. It may
            exceed the window's length. Raise it to resolve sharp peaks.
        x: The windows (..., time) that the coefficients were fitted to, from which v is computed. Give it
            with coefficients, and not with the result of `fit_ar`, which holds its residuals.

    Returns:
        A `PowerSpectrum` of the frequencies (segment // 2 + 1,) in Hz, and the density
        (..., segment // 2 + 1) in the square of the signal's unit per Hz.

    Raises:
        EmgtorchError: If `fs` or `segment` is invalid, or `x` is missing or does not match the coefficients.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> noise = torch.randn(1000, generator=torch.Generator().manual_seed(0))
        >>> x = torch.sin(2 * torch.pi * 125 * torch.arange(1000) / 1000) + 0.1 * noise
        >>> frequencies, power = F.ar_spectrum(F.fit_ar(x), fs=1000)
        >>> frequencies[power.argmax()]
        tensor(125.)
        >>> F.ar_spectrum(F.fit_burg(x, order=9), fs=1000, x=x).power.shape
        torch.Size([129])
    """
    _check_options(fs, segment)
    original, variance, nan_mask = _coefficients_and_variance(fit, x)
    phi = to_float64(original)  # At a sharp peak, the terms of the denominator nearly cancel.
    lags = torch.arange(1, phi.shape[-1] + 1, dtype=phi.dtype, device=phi.device)
    angles = lags[:, None] * _frequencies(2 * math.pi, segment, phi)  # (order, bins)
    denominator = (1 - phi @ angles.cos()).square() + (phi @ angles.sin()).square()
    power = _one_sided(safe_ratio(variance[..., None] / fs, denominator), segment) + nan_mask[..., None]
    return PowerSpectrum(_frequencies(fs, segment, original), power.to(original.dtype))
