"""Dividing the data of a feature table into segments to cut windows from, by labels or by contractions."""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from emgtorch.data.disk_signal import load_into_memory
from emgtorch.data.labels import NO_LABEL, Label
from emgtorch.data.recording import Recording
from emgtorch.data.sensors import find_emg_modality
from emgtorch.data.sets.label_runs import LabelRun, find_runs
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, WindowTooShortError, warn
from emgtorch.functional.onset import find_contractions


class Repetition(NamedTuple):
    """A labelled interval of a recording, in seconds, with its number among the intervals of that label."""

    label: Label
    number: int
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
    repetitions: Sequence[Repetition] = ()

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


@functools.lru_cache(maxsize=1)  # Consecutive trials often share a file.
def _relative_to(file: str, folder: Path) -> str:
    return str(Path(file).relative_to(folder)) if Path(file).is_relative_to(folder) else file


class Segmenter:
    """Turns trials into segments. It numbers new repetitions within each subject, session and label.

    Args:
        contractions: The options of `find_contractions`, or None not to detect contractions.
        keeps_whole: Whether a loose recording stays one segment, with the intervals between its events.
    """

    def __init__(self, contractions: Mapping[str, Any] | None, keeps_whole: bool) -> None:
        self._contractions = contractions
        self._keeps_whole = keeps_whole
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
        return [
            Segment(replace(trial.excerpt(start, stop), label=label, repetition=number), file)
            for label, number, start, stop in self._number(trial, runs)
        ]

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
        if runs and self._keeps_whole:
            return [Segment(trial, trial.source, self._number(trial, runs))]
        return self._cut(trial, trial.source, runs or [LabelRun(NO_LABEL, *trial.bounds)])
