"""Segmenting a continuous recording into repetitions, by its per-sample labels or its events."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from emgtorch.data.disk_signal import time_chunks
from emgtorch.data.labels import Label, as_label, missing_labels_error
from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError

_MAX_PULSE_S = 0.1  # A shorter event marks only a start, and its label lasts until the next event.
_MAX_BREAK_S = 0.5  # A shorter unlabelled break does not end a contraction.
_MAX_GLITCH_S = 0.1  # Nor does a shorter run of another label.


class LabelRun(NamedTuple):
    """A time interval with one label, in seconds. The label is None if the interval is unlabelled."""

    label: Label | None
    start: float
    stop: float


def _label_runs(labels: np.ndarray, fs: float) -> list[LabelRun]:
    """Run-length encode per-sample labels (time,). NaN and "" count as unlabelled."""
    is_blank = (labels != labels) | (labels == "")
    changes = (labels[1:] != labels[:-1]) & ~(is_blank[1:] & is_blank[:-1])
    edges = [0, *(np.flatnonzero(changes) + 1).tolist(), len(labels)]
    return [
        LabelRun(None if is_blank[a] else as_label(labels[a]), a / fs, b / fs) for a, b in pairwise(edges)
    ]


def _event_runs(recording: Recording) -> list[LabelRun]:
    """Convert events to runs, clipped to the recording. Runs shorter than one sample are skipped."""
    events = sorted(recording.events)
    runs = []
    for event, next_time in zip(events, [*(e.time for e in events[1:]), recording.duration], strict=True):
        start = max(event.time, 0)
        end = event.time + event.duration if event.duration >= _MAX_PULSE_S else next_time
        stop = min(end, recording.duration)
        if stop - start >= 1 / recording.fs:
            runs.append(LabelRun(as_label(event.label), start, stop))
    return runs


def _recorded_duration(recording: Recording, start: float, stop: float) -> float:
    """Return the seconds from `start` to `stop` in which any channel has samples."""
    signal = recording.between(start, stop).signal
    return sum(int(signal[:, chunk].isfinite().any(0).sum()) for chunk in time_chunks(signal)) / recording.fs


def _merge_runs(runs: list[LabelRun], recording: Recording) -> list[LabelRun]:
    """Drop unlabelled runs, and merge runs of one label across a short break, a glitch or missing samples."""
    merged: list[LabelRun] = []
    for run in (run for run in runs if run.label is not None):
        previous = merged[-2:]
        if len(previous) == 2 and previous[0].label == run.label != previous[1].label:
            glitch_s = previous[1].stop - previous[1].start
            if glitch_s < min(_MAX_GLITCH_S, run.stop - previous[0].start - glitch_s):
                merged.pop()
        last = merged[-1] if merged else None
        is_interrupted = last is not None and last.label == run.label and last.stop < run.start
        if last and is_interrupted and _recorded_duration(recording, last.stop, run.start) < _MAX_BREAK_S:
            merged[-1] = last._replace(stop=run.stop)
        else:
            merged.append(run)
    return merged


def has_runs(recording: Recording) -> bool:
    """Return whether a recording has per-sample labels or events."""
    return bool(recording.events) or any(group.labels is not None for group in (recording, *recording.others))


def find_runs(recording: Recording) -> list[LabelRun]:
    """Return one run for each contraction, from the labels or else the events. Raise if there are neither."""
    for group in recording, *recording.others:
        if group.labels is not None:
            if runs := _merge_runs(_label_runs(group.labels, group.fs), recording):
                return runs
            if not recording.events:
                raise EmgtorchError(
                    f"{recording.source}: its column of labels is empty; "
                    "fill it, or put {label} in data.pattern"
                )
    if recording.events:
        return _merge_runs(_event_runs(recording), recording)
    raise missing_labels_error(recording.source)
