"""The FFT spectrum of a batch of windows, with the statistics that frequency-domain features use."""

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.functional.caching import cached_property
from emgtorch.functional.inputs import check_band, safe_ratio, safe_sqrt
from emgtorch.functional.surrogate import with_surrogate
from emgtorch.kernels.autograd import is_onnx_export
from emgtorch.kernels.kernel import Kernel

_SURROGATE_WIDTH = 0.05  # Of the sigmoid that smooths the median for gradients, as a fraction of the total.
_POWER_SPECTRUM = Kernel("power_spectrum", per_series=True)


class Spectrum:
    """The one-sided spectrum FFT / N of windows, zero-padded to a power of two.

    The bins run from 0 Hz up to, but not including, the Nyquist frequency.

    Args:
        x: Finite windows (..., time) of N samples.
        fs: The sampling rate, in Hz.

    Attributes:
        n_fft: The padded length. There are n_fft / 2 bins.
        frequencies: The frequency of each bin (bins,), in Hz.
        power: The squared magnitudes (..., bins).
    """

    def __init__(self, x: Tensor, fs: float) -> None:
        self.fs = fs
        self.n_fft = 1 << (x.shape[-1] - 1).bit_length()
        n_bins = self.n_fft // 2
        self.frequencies = torch.arange(n_bins, dtype=x.dtype, device=x.device) * (fs / self.n_fft)
        if x.numel() == 0:  # MKL's FFT rejects an empty batch.
            self.power = x[..., :n_bins]
        elif (power := _POWER_SPECTRUM(x, n_bins)) is not None:
            self.power = power
        else:
            squares = torch.view_as_real(torch.fft.rfft(x, self.n_fft)).square()
            self.power = (squares[..., :n_bins, 0] + squares[..., :n_bins, 1]) / x.shape[-1] ** 2
        if is_onnx_export() and x.shape[-1] == self.n_fft:
            # Above 0 Hz, a flat window has no power. onnxruntime's FFT leaves rounding errors there, which a
            # ratio or a logarithm would magnify.
            is_flat = (x == x[..., :1]).all(-1, keepdim=True)
            self.power = self.power.masked_fill(is_flat & (self.frequencies > 0), 0)

    @cached_property
    def amplitude(self) -> Tensor:
        """The magnitudes (..., bins)."""
        return safe_sqrt(self.power)

    def band(self, low: float, high: float, closed: bool = True) -> slice:
        """Select the bins of a frequency band.

        Args:
            low: The lower edge, in Hz.
            high: The upper edge, in Hz. It is excluded.
            closed: Whether the lower edge is included.

        Returns:
            A slice of the last axis of `power` and `amplitude`.

        Raises:
            EmgtorchError: If the edges are invalid, or the band holds no bin.
        """
        check_band(self.fs, low, high)
        step = self.fs / self.n_fft
        start = int(-(-low // step) if closed else low // step + 1)
        stop = int(-(-high // step))
        if start >= stop:
            raise EmgtorchError(
                f"no bin lies in {low:g}-{high:g} Hz, as bins are {step:g} Hz apart; use a longer window"
            )
        return slice(start, stop)

    def mean(self, weights: Tensor) -> Tensor:
        """Compute the mean frequency (...) in Hz under weights (..., bins), or 0 if they are all 0."""
        return safe_ratio((weights * self.frequencies).sum(-1), weights.sum(-1))

    def median(self, weights: Tensor) -> Tensor:
        """Compute the median frequency, the first at which the cumulative weight exceeds half the total.

        Args:
            weights: The weight of each bin (..., bins), such as `power` or `amplitude`.

        Returns:
            The frequency (...) in Hz, or 0 if all weights are 0. Its gradient is that of a smooth
            approximation.
        """
        cumulative = weights.cumsum(-1)
        step = self.fs / self.n_fft
        total = cumulative[..., -1:]
        exact = ((cumulative <= total / 2) & (total > 0)).sum(-1).to(weights.dtype) * step

        def smooth() -> Tensor:
            return torch.sigmoid((0.5 - safe_ratio(cumulative, total)) / _SURROGATE_WIDTH).sum(-1) * step

        return with_surrogate(exact, weights, smooth)
