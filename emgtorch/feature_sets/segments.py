"""Dividing the data of a feature table into segments to cut windows from, by labels or by contractions."""

import functools
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from emgtorch.data.disk_signal import load_into_memory
from emgtorch.data.labels import NO_LABEL, Label, as_label
from emgtorch.data.recording import Recording
from emgtorch.data.sensors import find_emg_modality
from emgtorch.data.sets.label_runs import LabelRun, find_runs
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, WindowTooShortError, warn
from emgtorch.feature_sets.settings import TableSettings
from emgtorch.functional.onset import find_contractions


class Repetition(NamedTuple):
    """A labelled interval of a recording, in seconds, with its number among the intervals of that label.

    The number is None for a glitch in the labels, which is no repetition of its own.
    """

    label: Label
    number: int | None
    start: float
    stop: float


class Segment(NamedTuple):
    """An interval that is cut into windows from its start.

    Attributes:
        trial: The signals and the interval, with the subject, session, label and repetition.
        file: The file's name in the table.
        repetitions: For a whole recording with labels or events, the intervals that label its windows.
    """

    trial: Trial
    file: str
    repetitions: Sequence[Repetition] | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The start and the end, in seconds from the start of the file."""
        offset = self.trial.origin.offset if self.trial.origin else 0.0
        start, stop = self.trial.bounds
        return offset + start, offset + stop


def _label_runs(recording: Recording) -> list[LabelRun]:
    """Return the labelled intervals of a recording. Without events, and with no or empty labels, none."""
    with suppress(EmgtorchError):
        return find_runs(recording)
    return []


def _has_sample_labels(recording: Recording) -> bool:
    """Return whether a recording has a column of labels that is not empty."""
    labels = recording.labels
    return labels is not None and not (pd.isna(labels) | (labels == NO_LABEL)).all()


def _follow_samples(
    recording: Recording, repetitions: Sequence[Repetition], shortest_s: float
) -> list[Repetition]:
    """List the runs of a recording's sample labels, including the glitches that its repetitions bridge.

    Args:
        recording: A recording with a label for each sample.
        repetitions: Its repetitions in order, which give the runs their numbers.
        shortest_s: A run shorter than this many seconds is left out.
    """
    labels = recording.labels
    assert labels is not None
    edges = np.concatenate([[0], np.flatnonzero(labels[1:] != labels[:-1]) + 1, [len(labels)]])
    runs = []
    for k in np.flatnonzero(np.diff(edges) >= round(shortest_s * recording.fs)):
        if not pd.isna(labels[edges[k]]) and (label := as_label(labels[edges[k]])) != NO_LABEL:
            start, stop = edges[k : k + 2] / recording.fs
            around = repetitions[bisect_right(repetitions, start, key=lambda other: other.start) - 1]
            runs.append(Repetition(label, around.number if around.label == label else None, start, stop))
    return runs


@functools.lru_cache(maxsize=1)  # Consecutive trials often share a file.
def _relative_to(file: str, folder: Path) -> str:
    return str(Path(file).relative_to(folder)) if Path(file).is_relative_to(folder) else file


class Segmenter:
    """Turns trials into segments. It numbers new repetitions within each subject, session and label."""

    def __init__(self, settings: TableSettings) -> None:
        self._settings = settings
        self._contractions = settings.contractions
        self._counts = Counter[tuple[str, str, Label]]()
        self._working_folder = Path.cwd().resolve()

    def _number(self, trial: Trial, runs: Sequence[LabelRun]) -> list[Repetition]:
        """Number labelled intervals of a trial, continuing from the earlier trials."""
        repetitions = []
        for label, start, stop in runs:
            assert label is not None
            key = trial.subject, trial.session, label
            self._counts[key] += 1
            repetitions.append(Repetition(label, self._counts[key], start, stop))
        return repetitions

    def _cut(self, trial: Trial, file: str, runs: Sequence[LabelRun]) -> list[Segment]:
        """Make a segment of each labelled interval of a trial."""
        segments = []
        for label, number, start, stop in self._number(trial, runs):
            assert number is not None
            segments.append(
                Segment(replace(trial.excerpt(start, stop), label=label, repetition=number), file)
            )
        return segments

    def _detect(self, trial: Trial, runs: Sequence[LabelRun]) -> list[LabelRun]:
        """Detect a trial's contractions. Each has the label of any run at its middle, or else the trial's."""
        recording = trial.held(find_emg_modality(trial.signals))
        bounds: list[tuple[int, int]] = []
        with suppress(WindowTooShortError):
            found = find_contractions(
                load_into_memory(recording.signal), recording.fs, **self._contractions or {}
            )
            bounds = list(zip(found.onsets.tolist(), found.offsets.tolist(), strict=True))
        if not bounds:
            warn(f"{trial.source}: no contraction was found; the recording needs some rest, or a lower rise")
        contractions = []
        for samples in bounds:
            start, stop = (trial.bounds[0] + sample / recording.fs for sample in samples)
            labels = [run.label for run in runs if run.start <= (start + stop) / 2 < run.stop]
            contractions.append(LabelRun(labels[-1] if labels else trial.label, start, stop))
        return contractions

    def split_trial(self, trial: Trial) -> list[Segment]:
        """Return a data set's trial as one segment, or else its contractions."""
        file = _relative_to(trial.origin.file if trial.origin else trial.source, self._working_folder)
        if self._contractions is None:
            return [Segment(trial, file)]
        return self._cut(trial, file, self._detect(trial, []))

    def split_recording(self, trial: Trial) -> list[Segment]:
        """Return the segments of a loose recording, which is given as one unlabelled trial."""
        runs = _label_runs(trial.main)
        if self._contractions is not None:
            return self._cut(trial, trial.source, self._detect(trial, runs))
        if not runs or self._settings.by != "window":
            return self._cut(trial, trial.source, runs or [LabelRun(NO_LABEL, *trial.bounds)])
        # The windows cover the whole recording, including the intervals between its events.
        repetitions = self._number(trial, runs)
        if _has_sample_labels(trial.main):
            repetitions = _follow_samples(trial.main, repetitions, self._settings.window_ms / 1000)
        return [Segment(trial, trial.source, repetitions)]
