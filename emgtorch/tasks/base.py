"""The interface of a task, and the types that hold its test predictions and evaluation metrics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Self, get_args

import numpy as np
import torch
from torch import Tensor, nn

from emgtorch.data.dataset import Dataset
from emgtorch.data.splits import Fold, Split
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.heads.base import Head, Objective
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.heads.novelty import Novelty
from emgtorch.options.validation import check_at_least, check_fraction
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.pipeline import Pipeline, Postprocessor
from emgtorch.pipeline.stream import Stream
from emgtorch.pipeline.training_set import TrainingSet

Level = Literal["trial", "subject"]
"""A group of test windows that can be given one decision."""
LEVELS: tuple[Level, ...] = get_args(Level)


class Score(NamedTuple):
    """The title, range and display format of an evaluation metric."""

    title: str
    minimum: float = 0.0
    """The lowest possible value."""
    maximum: float = 1.0
    """The highest possible value."""
    scale: float = 100.0
    """The factor that is applied for display. With 100, the value is shown as a percentage."""
    style: str = ".1f"
    """The format specification of the scaled value."""
    has_unit: bool = False
    """Whether the metric is in the unit of the regression targets."""

    @property
    def heading(self) -> str:
        """The title for a table's column, with "(%)" for a percentage."""
        return f"{self.title} (%)" if self.scale == 100 else self.title

    def format_value(self, value: float) -> str:
        """Scale and format a value, without its unit."""
        return format(self.scale * value, self.style)


def check_vote_options(vote: int, reject: float) -> None:
    """Raise unless `vote` is at least one window and `reject` is a confidence from 0 to 1."""
    check_at_least(1, vote=vote)
    check_fraction(reject=reject)


@dataclass(frozen=True)
class Control:
    """The postprocessing options whose decisions an evaluation scores, in addition to the raw predictions.

    `rest` is the label of the no-movement class. The other fields are the options of `Decoder.stream`.
    """

    vote: int = 1
    reject: float = 0.0
    rest: int | str | None = None
    smooth: bool = False
    reject_unknown: bool = False

    def __post_init__(self) -> None:
        check_vote_options(self.vote, self.reject)


class Predictions(NamedTuple):
    """The predictions for one subject's test windows, concatenated over folds.

    The tensors are on the CPU. The field names are keys in a run's stored files.
    """

    truth: Tensor
    """The targets: class indices (windows,), or regression targets (windows, outputs)."""
    outputs: Tensor
    """Probabilities or estimates (windows, outputs). A window without a prediction is NaN."""
    trial: Tensor
    """An index (windows,) into the test trials of all folds, concatenated."""
    time: Tensor
    """The seconds from the start of the trial to the end of the window, as (windows,)."""
    elapsed: Tensor
    """For trials that were concatenated into a stream, the seconds from the start of the stream."""
    amplitude: Tensor
    """The signal's amplitude, averaged over the channels, as (windows,)."""
    faulty: Tensor
    """A mask of the windows that have no output because of a signal fault."""
    controlled: Tensor | None = None
    """The output after the run's `Control` postprocessing, shaped like `truth`. None before format 3."""

    @classmethod
    def joined(cls, parts: Sequence["Predictions"]) -> "Predictions":
        """Concatenate predictions. A field that is None in any of them is None in the result."""
        fields = dict(zip(cls._fields, zip(*parts, strict=True), strict=True))
        concatenated = {
            name: torch.cat(tensors)
            for name, tensors in fields.items()
            if all(x is not None for x in tensors)
        }
        return cls(**concatenated)

    def where(self, mask: Tensor) -> "Predictions":
        """Return the windows that a mask selects."""
        return Predictions(**{name: x[mask] for name, x in self._asdict().items() if x is not None})

    def by_trial(self) -> list[Tensor]:
        """Return the row indices of each trial, in chronological order."""
        counts = self.trial.unique(return_counts=True)[1].tolist()
        return list(self.trial.argsort(stable=True).split(counts))


@dataclass(kw_only=True)
class Scores:
    """The evaluation metrics of one subject. Each task fills only the fields that apply to it."""

    scores: dict[str, float]
    """The main metrics, by their keys in `Task.scores`."""
    class_windows: list[int] = field(default_factory=list)
    """The number of test windows of each class."""
    confusion: list[list[int]] = field(default_factory=list)
    """The confusion matrix of counts, as [true class][predicted class]."""
    control: dict[str, float] = field(default_factory=dict)
    """Metrics of the decisions after postprocessing."""
    confidence: dict[str, float] = field(default_factory=dict)
    """Statistics of a classifier's confidence, or a detector's expected false event rates."""
    by_output: dict[str, dict[str, float]] = field(default_factory=dict)
    """A regressor's metrics for each target."""


class GraphOutputs(NamedTuple):
    """The task-specific parts of an ONNX file."""

    names: tuple[str, ...]
    """The names of the graph's outputs. The first is also a field of the result of `predict`."""
    compute: Callable[[Tensor], tuple[Tensor, ...]]
    """Maps the link's values (windows, outputs) to the graph's outputs. The last is those values."""
    metadata: dict[str, Any]
    """The entries that describe the outputs' columns."""


class Task(ABC):
    """A prediction problem together with its outputs, such as classification with a list of labels.

    All task-specific behaviour goes through this interface, so other code never checks which task it has. The
    methods form four groups: targets, fitting and saving, prediction, and evaluation.
    """

    name: ClassVar[str]
    """The plural name of the outputs, such as "classes", in messages and in model files."""
    verb: ClassVar[str]
    """The task as a verb for messages, as in "this head cannot classify"."""
    model_name: ClassVar[str]
    """The name of the public model class, such as "Decoder"."""
    default_preset: ClassVar[str]
    options: ClassVar[Mapping[str, Any]]
    """The options of `predict` and `stream`, with their defaults."""
    scores: ClassVar[Mapping[str, Score]]
    """The evaluation metrics, by key."""
    main_score: ClassVar[str]
    scored_by: ClassVar[str] = "window"
    """The unit over which the main metric is computed: "window" or "trial"."""
    min_test_windows: ClassVar[int]
    number_format: ClassVar[str]
    """The format specification of the numbers that `emgtorch live` prints."""

    # Targets

    @classmethod
    @abstractmethod
    def supports_data(cls, data: Dataset) -> bool:
        """Return whether a data set has the labels or targets that this task needs."""

    @classmethod
    @abstractmethod
    def supports_head(cls, head: Head) -> bool:
        """Return whether a head can learn this task."""

    @classmethod
    @abstractmethod
    def from_dataset(cls, data: Dataset) -> Self:
        """Create the task with the classes or targets of a data set."""

    @classmethod
    @abstractmethod
    def require_classes(cls, operation: str) -> None:
        """Raise unless this task is classification. `operation` names what needs it, for the message."""

    @property
    @abstractmethod
    def objective(self) -> Objective:
        """The objective that a head is fitted with."""

    @property
    def output_names(self) -> list[str]:
        """The name of each output, by which pretrained outputs are matched."""
        return []

    @abstractmethod
    def window_targets(self, trial: Trial, windowing: Windowing, window_indices: np.ndarray) -> Tensor:
        """Return the targets of some windows of a trial.

        Args:
            trial: The trial.
            windowing: The length and the step of the windows.
            window_indices: The indices of the windows within the trial, as (windows,).

        Returns:
            Class indices (windows,), or regression targets (windows, outputs).
        """

    def __str__(self) -> str:
        return f"{self.objective.outputs} {self.name}"

    # Fitting and saving

    tests_whole_trials: ClassVar[bool] = False
    """Whether `test` evaluates entire trials. If not, windows go through `test_options` and `to_tensors`."""

    def training_data(self, data: Dataset, windowing: Windowing, head: Head, context: FitContext) -> Dataset:
        """Return the trials to fit this head on, after any task-specific preparation."""
        return data

    @abstractmethod
    def examples(self, training: TrainingSet) -> Examples:
        """Return the windows to fit the head on, or raise if too few of them are usable."""

    @abstractmethod
    def fit_output_stages(
        self,
        head: Head,
        examples: InMemoryExamples,
        training: TrainingSet,
        front_end: FrontEnd,
        calibrate: bool,
        context: FitContext,
    ) -> tuple[nn.Module, Postprocessor]:
        """Fit the two stages that follow a fitted head.

        Args:
            head: The fitted head.
            examples: The windows that it was fitted on, or a subsample of them.
            training: The training set, which gives the windows' amplitudes.
            front_end: The stages before the head.
            calibrate: Whether to calibrate a classifier's confidence.
            context: The context of the head's fit.

        Returns:
            The link, a module that calibrates scores or bounds estimates, and the postprocessor.
        """

    def novelty(self, head: Head, examples: InMemoryExamples) -> Novelty | None:
        """Fit a detector of unknown movements, or return None if the task does not use one."""
        return None

    @abstractmethod
    def store(self, pipeline: Pipeline) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Return the task's part of a saved model: a JSON-compatible description, and tensors."""

    @classmethod
    @abstractmethod
    def restore(
        cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> tuple[Self, nn.Module, Postprocessor]:
        """Rebuild the task, the link and the postprocessor from the result of `store`."""

    @abstractmethod
    def graph_outputs(self) -> GraphOutputs:
        """Describe the outputs of an ONNX file, or raise if this task cannot be exported to one."""

    # Prediction

    @abstractmethod
    def start(self, pipeline: Pipeline, **options: Any) -> Stream[Any]:
        """Create a stream with the given `options`. It does not check that the preprocessing is causal."""

    @abstractmethod
    def empty_result(self, time_s: float, reason: str) -> Any:
        """Build a result with one empty window, which ends at `time_s` seconds and had no signal."""

    @abstractmethod
    def columns(self, result: Any) -> list[tuple[str, np.ndarray]]:
        """Return a result's table columns as (name, values), without its times and its reasons."""

    # Evaluation

    @classmethod
    @abstractmethod
    def check_data(cls, data: Dataset, split: Split, control: Control) -> None:
        """Before an evaluation, reject unusable splits and warn about data that would bias the result."""

    @classmethod
    @abstractmethod
    def check_fold(cls, fold: Fold, subject: str) -> None:
        """Raise if a fold's training trials lack something that its test trials need, such as a class."""

    @classmethod
    def check_adapting(cls, labelled: bool) -> None:
        """Raise unless a model of this task can adapt, with labels or without."""
        cls.require_classes("adapting")

    def test(self, pipeline: Pipeline, data: Dataset, trial_indices: Sequence[int], seed: int) -> Predictions:
        """Evaluate a model on entire trials. Only tasks with `tests_whole_trials` implement this.

        Args:
            pipeline: The fitted model.
            data: The test trials.
            trial_indices: The value of `Predictions.trial` for each of them.
            seed: The seed of any shuffling.

        Returns:
            The predictions, in the form that this task's `score` expects.
        """
        raise NotImplementedError

    def test_options(self, control: Control) -> dict[str, Any]:
        """Return the options of `start` with which the test windows are decoded."""
        return {}

    def to_tensors(self, result: Any) -> tuple[Tensor, Tensor]:
        """Convert a stream's result to the fields `outputs` and `controlled` of `Predictions`."""
        raise NotImplementedError

    def describe_fit(self, pipeline: Pipeline) -> list[str]:
        """Return sentences that report estimates from training, for a fit without a test set."""
        return []

    @abstractmethod
    def score(self, predictions: Predictions, pipeline: Pipeline, control: Control) -> Scores:
        """Compute all the metrics of one subject."""

    def score_outputs(self, predictions: Predictions, windowing: Windowing) -> tuple[Predictions, Scores]:
        """Score the outputs of a custom network that was run without a pipeline.

        Returns:
            The predictions, converted to the form that `to_tensors` gives, and their metrics.
        """
        raise NotImplementedError

    def score_stream(
        self, predictions: Predictions, pipeline: Pipeline, control: Control
    ) -> dict[str, float]:
        """Compute metrics of real-time control from every window of continuous recordings."""
        return {}

    def feature_space(self, pipeline: Pipeline, trials: Sequence[Trial]) -> dict[str, list[list[float]]]:
        """Project some windows of each class to 2-D points for a scatter plot, as {label: points}."""
        return {}

    def activity(self, pipeline: Pipeline, trials: Sequence[Trial]) -> dict[str, list[list[float]]]:
        """Compute the activity maps of a high-density array, as {label: (rows, columns)}."""
        return {}

    @classmethod
    def pools_subjects(cls, results: Sequence[Scores]) -> bool:
        """Return whether the metrics of a run with these subjects' results are pooled, and not averaged."""
        return False

    @classmethod
    def subject_values(cls, results: Sequence[Scores]) -> dict[str, list[float]]:
        """Return a value per subject for each metric of a run. The run's score is their mean.

        They are the subjects' scores, of the metrics that all have. For pooled metrics they are jackknife
        pseudo-values, which give the same kind of intervals and paired tests.
        """
        names = [name for name in cls.scores if all(name in result.scores for result in results)]
        return {name: [result.scores[name] for result in results] for name in names}

    @classmethod
    @abstractmethod
    def summarise(cls, data: Dataset) -> dict[str, Any]:
        """Return the fields of a run's summary that name the classes or the targets."""

    @classmethod
    @abstractmethod
    def headline(cls, runs: Sequence[Sequence[Scores]]) -> str:
        """Choose the key of the metric that ranks runs, given the scores of each run's subjects."""
