"""The stored results of a run: one record per subject, and the summary that is written as metrics.json.

The fields of the dataclasses here are the keys of the JSON files, so renaming one changes the file format.
"""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch

from emgtorch.data.labels import Label
from emgtorch.data.splits import Fold, Split
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.filesystem.json_records import from_json
from emgtorch.filesystem.managed_folder import ManagedFolder, safe_file_name
from emgtorch.filesystem.tables import NumberCell
from emgtorch.heads.base import Adaptation, Curve, sub_state_dict
from emgtorch.runs.choices import Choice
from emgtorch.runs.formats import read_metrics, read_subject_result, serialise_result
from emgtorch.runs.reading_record import DecisionRecord
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.tasks.base import Control, Predictions, Score, Scores, Task
from emgtorch.tasks.registry import TASKS


@dataclass(frozen=True)
class TrialRecord:
    """The metadata of a trial, without its samples."""

    subject: str
    session: str
    label: Label
    repetition: Label
    source: str

    @classmethod
    def from_trial(cls, trial: Trial) -> "TrialRecord":
        return cls(trial.subject, trial.session, trial.label, trial.repetition, trial.source)


@dataclass(frozen=True)
class FoldRecord:
    """The metadata of a fold's training, test and validation trials."""

    train: list[TrialRecord]
    test: list[TrialRecord]
    validation: list[TrialRecord] = field(default_factory=list)

    @classmethod
    def from_fold(cls, fold: Fold) -> "FoldRecord":
        """List a fold's trials, separating the validation trials from the training trials."""
        train = [TrialRecord.from_trial(trial) for trial in fold.train if not trial.validates]
        validation = [TrialRecord.from_trial(trial) for trial in fold.train if trial.validates]
        return cls(train, [TrialRecord.from_trial(trial) for trial in fold.test], validation)


@dataclass(kw_only=True)
class SubjectResult(Scores):
    """One subject's scores and their provenance. Fields that an older run lacks are empty."""

    windows: int
    """The number of test windows that were scored."""
    undecided_windows: int = 0
    """The number of scored windows that got no decision or estimate."""
    left_out_windows: int = 0
    """The number of further test windows that were excluded because of missing samples or targets."""
    curves: dict[str, Curve]
    """The training curves of the last fold's head, such as its loss."""
    accuracy_without: dict[str, float] = field(default_factory=dict)
    """The task's main score with each modality dropped at test time."""
    alone: dict[str, float] = field(default_factory=dict)
    """The main score of the same model, fitted and tested on each modality separately."""
    ways: dict[str, float] = field(default_factory=dict)
    """The main score in each adaptation mode. It is empty for a run without adaptation."""
    found: dict[str, dict[str, Adaptation]] = field(default_factory=dict)
    """The result of adaptation, such as the estimated electrode shift, by mode and then by session."""
    felt: dict[str, float] = field(default_factory=dict)
    """For continuous recordings, the streaming control metrics, such as false activations and delay."""
    activity: dict[str, list[list[float]]] = field(default_factory=dict)
    """For an HD-EMG array, each class's amplitude map (rows, columns), relative to the overall maximum."""
    feature_space: dict[str, list[list[float]]] = field(default_factory=dict)
    """Some test windows of each class, projected on the first two linear discriminants (windows, 2)."""
    setup: dict[str, str] = field(default_factory=dict)
    """Descriptions of the signal, the model and the test set, for the report."""
    reading: list[DecisionRecord] = field(default_factory=list)
    """How the sampling rate, the channels' types and the layout of the subject's files were decided."""
    choices: list[Choice] = field(default_factory=list)
    """For nested cross-validation, the candidate that each fold chose, with all candidates' inner scores."""
    tested: str = ""
    """A digest of the test trials, which determines whether two runs are comparable."""
    data: str = ""
    """A digest of the trials and user-defined code, which must match for the run to be resumed."""
    protocol: dict[str, Any] = field(default_factory=dict)
    """The data set's metadata that affects the result, such as its layout. It too must match."""
    fingerprint: str | None = None
    """A digest of the user's objects in the model, such as its optimizer, which the config cannot store."""
    folds: list[FoldRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def to_metrics_entry(self) -> dict[str, Any]:
        """Return the subject's entry in metrics.json, with the scores as top-level keys."""
        excluded = "scores", "folds", "data", "protocol", "fingerprint", "warnings", "feature_space"
        return self.scores | {name: value for name, value in asdict(self).items() if name not in excluded}

    @classmethod
    def from_metrics_entry(cls, entry: dict[str, Any]) -> "SubjectResult":
        """Rebuild a result from its entry in metrics.json. Fields that are not stored there are empty."""
        scores = {name: value for name, value in entry.items() if isinstance(value, float)}
        return from_json(cls, entry | {"scores": scores})


class FinishedSubject(NamedTuple):
    """One subject's result, with its predictions by adaptation mode. Format 1 runs have no predictions."""

    result: SubjectResult
    predictions: dict[str, Predictions]


def write_subject(folder: ManagedFolder, subject: str, finished: FinishedSubject) -> None:
    """Write a subject's result and predictions, from which an interrupted run can resume.

    The JSON file is written last, and marks the subject as finished.

    Args:
        folder: The run's folder.
        subject: The subject's name.
        finished: The result and predictions.
    """
    stem = f"subjects/{safe_file_name(subject)}"
    tensors = {
        f"{mode}.{name}": tensor.clone().contiguous()
        for mode, predictions in finished.predictions.items()
        for name, tensor in predictions._asdict().items()
        if tensor is not None
    }
    folder.write(f"{stem}.safetensors", safetensors.torch.save(tensors))
    folder.write(f"{stem}.json", serialise_result(asdict(finished.result)))


def read_subject(folder: ManagedFolder, subject: str) -> FinishedSubject | None:
    """Read the files that `write_subject` wrote.

    Args:
        folder: The run's folder.
        subject: The subject's name.

    Returns:
        The result and predictions, or None if the subject is unfinished or its predictions are corrupt. The
        subject is then evaluated again.
    """
    stem = f"subjects/{safe_file_name(subject)}"
    if f"{stem}.json" not in folder.files:
        return None
    result = from_json(SubjectResult, read_subject_result(folder.path / f"{stem}.json"))
    if f"{stem}.safetensors" not in folder.files:
        return FinishedSubject(result, {})
    try:
        tensors = safetensors.torch.load((folder.path / f"{stem}.safetensors").read_bytes())
    except safetensors.SafetensorError:
        return None
    modes = list(result.ways) or ["none"]
    return FinishedSubject(
        result, {mode: Predictions(**sub_state_dict(tensors, f"{mode}.")) for mode in modes}
    )


@dataclass(frozen=True)
class Summary:
    """The settings of a run and each subject's result, with statistics over the subjects."""

    task: str
    model: str
    data: str
    credit: str
    simulated: bool
    split: Split
    window: Windowing
    device: str
    backend: str
    control: Control
    subjects: dict[str, SubjectResult]
    labels: list[Label] = field(default_factory=list)
    targets: dict[str, str] = field(default_factory=dict)
    """The unit of each regression target, by its name."""
    adapt: str = "none"
    scored: str = "test"
    """The data that was scored: "test", or "validation" for a tuning run."""
    seed: int | None = None
    version: str = ""
    """The version of emgtorch that finished the run."""
    warnings: list[str] = field(default_factory=list)

    @property
    def data_title(self) -> str:
        """The data set's name for display, or "simulated data"."""
        return "simulated data" if self.simulated else self.data

    @property
    def task_type(self) -> type[Task]:
        return TASKS[self.task]

    @property
    def results(self) -> list[SubjectResult]:
        return list(self.subjects.values())

    @cached_property
    def _subject_values(self) -> dict[str, list[float]]:
        return self.task_type.subject_values(self.results)

    @cached_property
    def pools_subjects(self) -> bool:
        """Whether the scores are pooled over subjects, because some subject has only one class."""
        return self.task_type.pools_subjects(self.results)

    @property
    def scores(self) -> Mapping[str, Score]:
        """The definitions of the task's scores, limited to those that this run has."""
        return {name: score for name, score in self.task_type.scores.items() if name in self._subject_values}

    def is_pooled_score(self, score: str) -> bool:
        """Return whether a score exists only for all subjects together, so its `values` are pseudo-values."""
        return self.pools_subjects and score != self.task_type.main_score

    @property
    def choices(self) -> list[Choice]:
        """The choices of all subjects' folds. It is empty unless the cross-validation was nested."""
        return [choice for result in self.subjects.values() for choice in result.choices]

    @property
    def confusion(self) -> np.ndarray:
        """The confusion matrix (true classes, predicted classes), summed over subjects."""
        return np.sum([result.confusion for result in self.subjects.values()], 0)

    @property
    def headline(self) -> str:
        """The name of the primary score, such as "balanced_accuracy" for unbalanced classes."""
        return self.task_type.headline([self.results])

    @property
    def score(self) -> float:
        """The mean of the primary score over subjects. Higher is better."""
        return self.estimate(self.headline).mean

    @property
    def undecided(self) -> float:
        """The fraction of scored windows that got no decision, averaged over subjects."""
        return statistics.fmean(
            result.undecided_windows / result.windows for result in self.subjects.values()
        )

    @property
    def left_out(self) -> float:
        """The fraction of test windows with missing samples or targets, averaged over subjects."""
        results = self.subjects.values()
        return statistics.fmean(
            result.left_out_windows / (result.windows + result.left_out_windows) for result in results
        )

    def values(self, score: str) -> list[float]:
        """Return each subject's value of the named score, or its jackknife pseudo-value if that is pooled."""
        return self._subject_values[score]

    def median_subject(self, score: str, candidates: Iterable[str]) -> str:
        """Return the candidate with the median value of the named score; of two, the better one."""
        ranked = sorted(candidates, key=lambda subject: self.subjects[subject].scores[score])
        return ranked[len(ranked) // 2]

    def estimate(self, score: str, values: Sequence[float] | None = None) -> MeanEstimate:
        """Return the mean of the named score over subjects, with its confidence interval or range.

        Args:
            score: The name of the score.
            values: The subjects' `values` averaged over several seeds, to use in place of this run's.
        """
        definition = self.scores[score]
        # The range of pseudo-values has no meaning, so a pooled score always gets an interval.
        estimator = MeanEstimate.clipped if self.is_pooled_score(score) else MeanEstimate.from_scores
        return estimator(values or self.values(score), definition.minimum, definition.maximum)

    def cell(self, score: str) -> NumberCell:
        """Return the named score's mean and interval as a table cell, in its scale and format."""
        return self.estimate(score).cell(self.scores[score].scale, self.scores[score].style)

    def means(self, field_name: str) -> dict[str, float]:
        """Average each entry of a `SubjectResult` field, such as "control", over the subjects with it."""
        mappings = [getattr(result, field_name) for result in self.subjects.values()]
        names = dict.fromkeys(name for mapping in mappings for name in mapping)
        return {
            name: statistics.fmean(mapping[name] for mapping in mappings if name in mapping) for name in names
        }

    def to_json(self, further_estimates: Mapping[str, MeanEstimate] | None = None) -> dict[str, Any]:
        """Return the contents of metrics.json, with the scores and any further ones as top-level keys."""
        estimates = {name: self.estimate(name) for name in self.scores} | dict(further_estimates or {})
        settings = asdict(replace(self, subjects={}))
        return {
            **{name: estimate.mean for name, estimate in estimates.items()},
            "headline": self.headline,
            "undecided": self.undecided,
            "left_out": self.left_out,
            "pooled": self.pools_subjects,
            "medians": {
                name: None if self.is_pooled_score(name) else statistics.median(self.values(name))
                for name in self.scores
            },
            "margins": {name: estimate.margin for name, estimate in estimates.items()},
            "intervals": {name: [estimate.low, estimate.high] for name, estimate in estimates.items()},
            **settings,
            "optimistic": self.split.optimistic,
            "control": asdict(self.control) | self.means("control"),
            **{
                section: self.means(section)
                for section in ("confidence", "accuracy_without", "alone", "ways", "felt")
            },
            "confusion": self.confusion.tolist(),
            "subjects": {subject: result.to_metrics_entry() for subject, result in self.subjects.items()},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Summary":
        """Rebuild a summary from the contents of metrics.json."""
        subjects = {
            subject: SubjectResult.from_metrics_entry(entry) for subject, entry in stored["subjects"].items()
        }
        return replace(from_json(cls, stored | {"subjects": {}}), subjects=subjects)


def common_primary_score(summaries: Sequence[Summary]) -> str:
    """Return the name of the primary score by which to compare several runs of one task."""
    return summaries[0].task_type.headline([summary.results for summary in summaries])


def values_by_subject(summaries: Sequence[Summary], score: str) -> dict[str, list[float]]:
    """Collect each subject's value of a score, from every run that tested the subject."""
    values: dict[str, list[float]] = {}
    for summary in summaries:
        for subject, value in zip(summary.subjects, summary.values(score), strict=True):
            values.setdefault(subject, []).append(value)
    return values


def read_summary(folder: Path) -> Summary:
    """Read the summary of a finished run, in any supported format.

    Args:
        folder: The run's folder.

    Returns:
        The contents of its metrics.json.

    Raises:
        EmgtorchError: If that file is missing or corrupt, or is from a newer release.
    """
    file = folder / "metrics.json"
    try:
        return Summary.from_json(read_metrics(file))
    except (KeyError, TypeError, AttributeError) as error:
        raise EmgtorchError(f"{file} is damaged, or was not written by emgtorch") from error
