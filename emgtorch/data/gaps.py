"""Filling the tiny gaps that wireless links leave, so that a few lost samples do not cost every window."""

from dataclasses import replace

import numpy as np
import torch

from emgtorch.data.recording import Recording

USUAL_FILL_MS = 5.0


def fill_gaps(recording: Recording, longest_ms: float) -> tuple[Recording, int]:
    """Draw a straight line across each gap of up to `longest_ms`.

    Also return how many samples were filled.
    """
    longest = int(longest_ms * recording.fs / 1000 + 1e-6)
    if longest == 0 or not recording.signal.isnan().any():
        return recording, 0
    signal = recording.signal.cpu().numpy().copy()
    filled = np.zeros(signal.shape[1], bool)
    for row in signal:
        known, missing = np.flatnonzero(~np.isnan(row)), np.flatnonzero(np.isnan(row))
        following = np.searchsorted(known, missing)
        inside = (following > 0) & (following < len(known))
        missing, following = missing[inside], following[inside]
        short = missing[known[following] - known[following - 1] - 1 <= longest]
        if short.size:
            row[short] = np.interp(short, known, row[known])
            filled[short] = True
    whole = recording.unscreened and fill_gaps(recording.unscreened, longest_ms)[0]
    mended = torch.from_numpy(signal).to(recording.signal.device)
    return replace(recording, signal=mended, unscreened=whole), int(filled.sum())
