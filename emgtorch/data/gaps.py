"""Interpolating the short gaps that wireless links leave, so that a few lost samples spoil no window."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.disk_signal import DiskSignal, fill_short_gaps, time_chunks
from emgtorch.data.recording import Recording
from emgtorch.options.validation import check_at_least

DEFAULT_FILL_MS = 5.0
_ROUNDING_TOLERANCE = 1e-6


def _ms_to_samples(duration_ms: float, fs: float) -> int:
    """Convert a duration to a number of samples, rounding down."""
    return int(duration_ms * fs / 1000 + _ROUNDING_TOLERANCE)


def _count_filled(signal: DiskSignal, max_gap: int) -> int:
    """Count the samples that gap filling would change, reading the signal in chunks."""
    count = 0
    for chunk in time_chunks(signal) if signal.may_have_gaps else ():
        start = max(0, chunk.start - max_gap - 1)
        filled = fill_short_gaps(signal.samples(start, chunk.stop + max_gap + 1), max_gap)
        count += int(filled[chunk.start - start : chunk.stop - start].sum())
    return count


def fill_gaps(recording: Recording, max_gap_ms: float) -> tuple[Recording, int]:
    """Fill short gaps (runs of NaN) by linear interpolation.

    Args:
        recording: The recording, in memory or on disk.
        max_gap_ms: The longest gap to fill, in ms.

    Returns:
        The filled recording, and the number of samples at which any channel was filled.
    """
    max_gap = _ms_to_samples(max_gap_ms, recording.fs)
    signal = recording.signal
    if max_gap == 0:
        return recording, 0
    if isinstance(signal, DiskSignal):
        n_filled = _count_filled(signal, max_gap)
        filled: Tensor = signal.with_gaps_filled(max_gap) if n_filled else signal
    elif signal.sum().isnan():  # A sum is several times as fast as a mask.
        samples = signal.cpu().numpy().copy()
        n_filled = int(fill_short_gaps(samples, max_gap).sum())
        filled = torch.from_numpy(samples).to(signal.device)
    else:
        return recording, 0
    unscreened = recording.unscreened and fill_gaps(recording.unscreened, max_gap_ms)[0]
    return replace(recording, signal=filled, unscreened=unscreened), n_filled


class GapFiller:
    """Streaming version of `fill_gaps`. It delays samples while an open gap could still be filled.

    Args:
        n_channels: The number of channels.
        fs: The sampling rate in Hz.
        max_gap_ms: The longest gap to fill, in ms.
    """

    def __init__(self, n_channels: int, fs: float, max_gap_ms: float) -> None:
        check_at_least(0, fill_gaps_ms=max_gap_ms)
        self._max_gap = _ms_to_samples(max_gap_ms, fs)
        self._n_channels = n_channels
        self.reset()

    def reset(self) -> None:
        """Discard the buffered samples, as after a break in the stream."""
        # `_recent` holds the latest samples as received. The last `_n_pending` have not been returned yet.
        self._recent = np.empty((self._n_channels, 0))
        self._n_pending = 0

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        """Process a chunk (channels, time), and return the samples (channels, time) that are now final."""
        signal = np.concatenate([self._recent, chunk], 1)
        first = self._recent.shape[1] - self._n_pending
        is_missing = np.isnan(signal)
        self._recent = signal[:, -2 * self._max_gap - 1 :].copy()
        self._n_pending = 0
        if self._max_gap and is_missing.any():
            # The number of trailing missing samples of each channel: (channels,).
            open_gaps = np.cumprod(is_missing[:, ::-1], 1).sum(1)
            self._n_pending = int(open_gaps[open_gaps <= self._max_gap].max(initial=0))
            fill_short_gaps(signal, self._max_gap)
        return signal[:, first : signal.shape[1] - self._n_pending]
