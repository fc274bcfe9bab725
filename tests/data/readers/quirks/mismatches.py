"""Comparison of a recording with its `Truth`, and of each difference with the warnings."""

import re
from typing import NamedTuple

import numpy as np

RATE_TOLERANCE = 0.005
# Jitter between 14 and 24 ms leaves the mean of 300 steps uncertain by 1%, and a reader may round it.
JITTERY_RATE_TOLERANCE = 0.04


class Mismatch(NamedTuple):
    """A difference from the truth."""

    description: str
    patterns: tuple = ()
    """A warning names this difference if it matches one of these. None matches nothing."""

    def is_named_in(self, messages):
        return any(
            re.search(pattern, message) for pattern in self.patterns if pattern for message in messages
        )


def mention(name):
    """Return a pattern for a channel's name as a whole word."""
    return rf"(?<!\w){re.escape(name)}(?!\w)"


def compare_gaps(truth, signal):
    """Compare the places and lengths of the gaps of signals with equally many recorded samples."""
    steps, true_steps = (np.diff(np.flatnonzero(~np.isnan(x).all(0))) for x in (signal, truth.signal))
    tolerance = JITTERY_RATE_TOLERANCE if truth.has_jitter else 0
    if not np.allclose(steps, true_steps, tolerance, 0) or np.isnan(signal[:, [0, -1]]).all(0).any():
        yield Mismatch(
            f"the gaps hold {np.isnan(signal).all(0).sum()} samples, not {np.isnan(truth.signal[0]).sum()}",
            ("no constant sampling rate|the time jumps .* but|does not advance", truth.rows_warning),
        )


def compare_channels(truth, recording, samples, true_samples):
    """Find the EMG among a recording's channels by its values (channels, time), and check the metadata."""
    is_same = np.isclose(samples[:, None], true_samples, 1e-5, truth.resolution).all(-1)
    for k in np.flatnonzero(~is_same.any(1)):
        name = recording.channels[k]
        yield Mismatch(f"{name} is not the EMG", (mention(name), truth.channels_warning))
    for k in np.flatnonzero(~is_same.any(0)):
        yield Mismatch(f"EMG channel {k + 1} is missing", (truth.names and mention(truth.names[k]),))
    found, true_indices = np.nonzero(is_same)
    if (np.diff(true_indices) < 0).any():
        yield Mismatch("the channels are out of order")
    for k, true_k in zip(found, true_indices, strict=True):
        if truth.names and truth.names[true_k] not in recording.channels[k]:
            yield Mismatch(f"{truth.names[true_k]} is named {recording.channels[k]}", (r"\bnames\b",))
        if truth.unit and recording.units[k] != truth.unit:
            yield Mismatch(f"the unit is {recording.units[k]!r}, not {truth.unit}", (r"\bunits\b",))


def find_mismatches(truth, recording):
    """Yield each way in which a recording differs from what was written."""
    if abs(recording.fs / truth.fs - 1) > (JITTERY_RATE_TOLERANCE if truth.has_jitter else RATE_TOLERANCE):
        yield Mismatch(
            f"the sampling rate is {recording.fs:g}, not {truth.fs}",
            ("no constant sampling rate", "give time_unit"),
        )
    signal = recording.signal.numpy()
    is_recorded = ~np.isnan(signal).all(0)
    true_samples = truth.signal[:, ~np.isnan(truth.signal[0])]
    if is_recorded.sum() != true_samples.shape[1]:
        yield Mismatch(
            f"it has {is_recorded.sum()} samples, not {true_samples.shape[1]}", (truth.rows_warning,)
        )
        return
    yield from compare_gaps(truth, signal)
    yield from compare_channels(truth, recording, signal[:, is_recorded], true_samples)
    labels = None if recording.labels is None else recording.labels[is_recorded].tolist()
    # A file whose classes lie side by side may give each block its class.
    is_block_label = "block" in truth.answers and len(set(labels or [])) == 1
    if labels != truth.labels and not is_block_label:
        yield Mismatch("the labels differ", ("as the labels", "holds labels", "label_column"))
