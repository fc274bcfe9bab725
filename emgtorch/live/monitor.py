"""Watching a live signal: its latest seconds as traces, and each channel's quality in words."""

import math

import numpy as np

from emgtorch.data.faults import find_faults
from emgtorch.data.recording import Recording
from emgtorch.live.reader import Description
from emgtorch.live.screen.scenes import Traces
from emgtorch.report.signal_figures import amplitude_text

SOUND = "good"
_SHOWN_S, _JUDGED_S, _JUDGED_EVERY_S = 5.0, 2.0, 0.5
_COLUMNS = 600
_WORDS = {"is dead": "flat", "is clipped": "railed", "has gaps": "losing samples"}
_RAILED_SHARE = 0.6  # A channel with this share of its samples at its two extremes swings from rail to rail.


def quality_in_words(recording: Recording) -> list[str]:
    """For each channel, SOUND or what is wrong with it."""
    faults: dict[str, list[str]] = {name: [] for name in recording.channels}
    for name, fault, _ in find_faults(recording):
        faults[name].append(_WORDS.get(fault, fault.removeprefix("has ")))
    for name, x in zip(recording.channels, recording.signal.numpy(), strict=True):
        known = x[np.isfinite(x)]
        if len(known) == 0:
            faults[name] = ["no samples"]
        elif "flat" not in faults[name] and "railed" not in faults[name]:
            # A coarse converter at rest also has few values, but they are next to each other.
            is_pinned = np.isin(known, [known.min(), known.max()]).mean() > _RAILED_SHARE
            if is_pinned and (np.ptp(known) > 3 or (known != known.round()).any()):
                faults[name].insert(0, "railed")
    return [", ".join(own) or SOUND for own in faults.values()]


class Monitor:
    """Takes chunks (channels, time) of one source."""

    def __init__(self, source: Description) -> None:
        self._source = source
        self._per_column = max(1, round(_SHOWN_S * source.fs / _COLUMNS))
        self._length = self._per_column * min(_COLUMNS, math.ceil(_SHOWN_S * source.fs))
        self._recent = np.full((len(source.channels), self._length), np.nan, np.float32)
        self._received = 0
        self._judged_at = 0
        self.words = [""] * len(source.channels)
        """Each channel's quality. It is empty until there is signal enough to judge."""

    def push(self, chunk: np.ndarray) -> None:
        self._recent = np.concatenate([self._recent, chunk], 1, dtype=np.float32)[:, -self._length :]
        self._received += chunk.shape[1]
        fs = self._source.fs
        if self._received >= max(fs, self._judged_at + _JUDGED_EVERY_S * fs):
            self._judged_at = self._received
            judged = self._recent[:, -min(self._received, round(_JUDGED_S * fs)) :]
            self.words = quality_in_words(Recording(judged, fs, self._source.channels))

    def traces(self) -> Traces:
        """Each channel about its mean and to its own scale."""
        # Columns start at fixed samples, or the traces would flicker as they scroll.
        extra = self._received % self._per_column
        shown = self._recent[:, (self._per_column - extra) % self._per_column : self._length - extra]
        counts = np.isfinite(shown).sum(1, keepdims=True)
        centred = shown - np.nansum(shown, 1, keepdims=True) / counts.clip(1)
        columns = centred.reshape(len(centred), -1, self._per_column)
        extremes = np.stack([columns.min(2), columns.max(2)], 2).reshape(len(centred), -1)
        peaks = np.fmax.reduce(abs(extremes), 1, initial=0)
        return Traces(
            names=self._source.channels,
            shapes=extremes / np.where(peaks > 0, peaks, 1)[:, None],
            scales=[
                f"±{amplitude_text(float(p), u)}" for p, u in zip(peaks, self._source.units, strict=True)
            ],
            words=self.words,
            are_sound=[own in ("", SOUND) for own in self.words],
            seconds=self._length / self._source.fs,
        )
