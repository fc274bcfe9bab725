"""Telling a rectified envelope from raw EMG that rides on an offset."""

from collections.abc import Sequence

import torch

from emgtorch.data.disk_signal import loaded

_SEGMENT_S = 0.2
_MOST_RECORDINGS, _MOST_NUMBERS = 64, 1 << 22  # It looks at no more of them, and at no more of each.


def is_envelope(signals: Sequence[torch.Tensor], fs: float) -> bool:
    """Whether the signal lies in the short-time mean.

    An envelope is never negative, and its mean moves: from a floor near zero, or mostly upward from its
    usual level. An unsigned converter's mean stays put, or drifts both ways far above zero.
    """
    length = max(2, round(_SEGMENT_S * fs))
    segments = []
    for whole in signals[:: 1 + len(signals) // _MOST_RECORDINGS]:
        signal = loaded(whole.detach()[:, : max(length, _MOST_NUMBERS // len(whole))])
        if (signal < 0).any():
            return False
        if len(signal) == len(signals[0]) and signal.shape[1] >= length:
            segments.append(torch.stack(torch.std_mean(signal.unfold(1, length, length).cpu(), 2)))
    if not segments:
        return False
    within, means = torch.cat(segments, 2)  # (channels, segments)
    floor, middle, top = means.nanquantile(means.new_tensor([0.02, 0.5, 0.98]), 1)
    moves = top - floor > 2 * within.nanmean(1)
    rises_from_rest = (floor < top / 2) | (top - middle > 3 * (middle - floor))
    return bool((moves & rises_from_rest).float().mean() >= 0.5)
