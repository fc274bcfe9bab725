"""Looking for what is commonly wrong with a recording."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import welch

from emgtorch.data.recording import Recording

_CLIPPED_SHARE, _FEWEST_LEVELS = 0.002, 20
_HUM_RATIO, _MAINS_HZ = 8.0, (50, 60)


def power_spectrum(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies about 1 Hz apart, and each channel's power density. Gaps count as the channel's median."""
    x = recording.signal.double()
    x = x.where(x.isfinite(), np.nan)
    x = (x - x.nanmedian(1, keepdim=True).values).nan_to_num(0)
    return welch(x.numpy(), recording.fs, nperseg=min(x.shape[1], max(2, round(recording.fs))))


def find_faults(recording: Recording) -> Iterator[tuple[str, str, str]]:
    """(channel, fault, detail) for dead and clipped channels, gaps and mains hum."""
    frequencies, densities = power_spectrum(recording)
    for name, x, density in zip(recording.channels, recording.signal.numpy(), densities, strict=True):
        missing = ~np.isfinite(x)
        if missing.any():
            yield name, "has gaps", f"{missing.sum()} samples, from {missing.argmax() / recording.fs:.3f} s"
        levels, counts = np.unique(x[~missing], return_counts=True)
        if len(levels) <= 1:
            yield name, "is dead", "it never changes"
            continue
        railed = counts[0] + counts[-1]
        if len(levels) >= _FEWEST_LEVELS and railed > max(
            _CLIPPED_SHARE * len(x), 3 * (counts[1] + counts[-2])
        ):
            yield name, "is clipped", f"{100 * railed / len(x):.1f}% of samples are at its extremes"
        for mains in _MAINS_HZ if recording.duration >= 1 and recording.fs > 140 else ():
            distance = np.abs(frequencies - mains)
            peak, around = density[distance <= 1].max(), np.median(density[(distance > 2) & (distance < 9)])
            if peak > _HUM_RATIO * around * (1 + 2 / recording.duration):  # a short spectrum is noisy
                yield (
                    name,
                    f"has mains hum at {mains} Hz",
                    f"{10 * np.log10(peak / max(around, 1e-12 * peak)):.0f} dB above its neighbours",
                )
