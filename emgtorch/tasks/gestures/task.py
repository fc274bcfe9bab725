"""The gesture detection task, which `Detector` solves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from emgtorch.data.background import background_subject_indices
from emgtorch.data.channel_names import can_match_by_position
from emgtorch.data.confounds import warn_of_drift
from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import Label, as_label, is_rest
from emgtorch.data.recording import Recording
from emgtorch.data.splits import Fold, Split
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, warn
from emgtorch.heads.base import Head
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.heads.gestures.false_events import FalseEventRate
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.pipeline import Outputs, Pipeline
from emgtorch.pipeline.stages import Chunk
from emgtorch.pipeline.stream import Stream, prepare_signal
from emgtorch.pipeline.training_set import TrainingSet
from emgtorch.tasks.base import Control, GraphOutputs, Predictions, Scores, Task
from emgtorch.tasks.classification.objective import ClassObjective
from emgtorch.tasks.classification.task import Classification
from emgtorch.tasks.gestures import scores as scoring
from emgtorch.tasks.gestures.postprocessing import Events, EventStage, EventState, pad_with_rest

_MIN_TEST_BACKGROUND_S = 300  # Less test background than this is too short to count false events in.


class _GestureObjective(ClassObjective):
    """Targets are gesture indices, with one past the last for rest and background."""

    def encode(self, head: Head, y: Tensor) -> Tensor:
        return y


@dataclass(frozen=True, eq=False, repr=False)
class _BackgroundTrial(Trial):
    """A background recording, as a trial of rest.

    It borrows the subject of a gesture trial, so that it adds no validation group. `person` says who was
    recorded.
    """

    person: int = 0


def _with_background_people(training: TrainingSet) -> Examples:
    """Return the training examples, with a new subject index for each person in the background."""
    examples = training.examples
    assert examples.subjects is not None and examples.trials is not None
    people = [trial.person if isinstance(trial, _BackgroundTrial) else -1 for trial in training.trials]
    person = examples.trials.new_tensor(people)[examples.trials]
    subjects = torch.where(person >= 0, examples.subjects.max() + 1 + person, examples.subjects)
    return replace(examples, subjects=subjects)


def _match_channels(background: Recording, reference: Recording) -> Recording:
    """Convert a background recording to the channels, units and device of a gesture recording."""
    matches_by_position = background.rows_of(reference.channels) is None and can_match_by_position(
        reference.channels, background.channels
    )
    channels = background.channels if matches_by_position else reference.channels
    samples = background.samples_of(channels, reference.units)
    return Recording(
        samples.to(reference.signal.device),
        background.fs,
        reference.channels,
        reference.units,
        source=background.source,
    )


@dataclass(frozen=True)
class Detection(Task):
    """Reporting one event per gesture in a stream. Each training trial holds one gesture, or only rest."""

    labels: list[Label]
    """The labels of the gestures, without rest."""
    rest: Label
    """The label of the trials that hold no gesture."""

    name = "gestures"
    verb = "detect gestures"
    model_name = "Detector"
    default_preset = "gestures"
    options: ClassVar = {"threshold": None}
    scores = scoring.SCORES
    main_score = "accuracy"
    scored_by = "trial"
    min_test_windows = 1
    number_format = ".3f"
    tests_whole_trials = True

    @classmethod
    def supports_data(cls, data: Dataset) -> bool:
        return Classification.supports_data(data)

    @classmethod
    def supports_head(cls, head: Head) -> bool:
        return head.task_tags.detection

    @classmethod
    def from_dataset(cls, data: Dataset) -> Self:
        """Create the task. Rest is the class that the protocol names, or else one named like "rest"."""
        named = next(filter(is_rest, data.labels), "rest")
        rest = named if data.protocol.rest is None else as_label(data.protocol.rest)
        return cls([label for label in data.labels if label != rest], rest)

    @classmethod
    def require_classes(cls, operation: str) -> None:
        raise EmgtorchError(f"{operation} is for classes of sustained contractions, and not for gestures")

    @classmethod
    def check_adapting(cls, labelled: bool) -> None:
        if not labelled:
            raise EmgtorchError("a detector adapts only to trials with labels; use adapt=labelled")

    @property
    def output_names(self) -> list[str]:
        return [str(label) for label in self.labels]

    @property
    def objective(self) -> ClassObjective:
        return _GestureObjective(len(self.labels))

    @property
    def classes(self) -> list[Label]:
        """The labels of the gestures, followed by that of rest."""
        return [*self.labels, self.rest]

    def window_targets(self, trial: Trial, windowing: Windowing, window_indices: np.ndarray) -> Tensor:
        return torch.full((len(window_indices),), self.classes.index(trial.label))

    def isolate_trials(self, data: Dataset, windowing: Windowing, head: Head) -> list[Trial]:
        """Cut each trial out of its recording, and pad it with rest if the head needs that.

        Only heads that find bursts get the padding, because any other head would learn it as a cue.
        """

        def pad(recording: Recording) -> Recording:
            signal = pad_with_rest(recording.signal, recording.fs, windowing, head.task_tags.latency_s)
            return replace(recording, signal=signal, unscreened=None)

        trials = []
        for trial in data:
            signals = {name: trial.held(name) for name in trial.signals}
            if head.task_tags.needs_trailing_rest:
                signals = {name: pad(recording) for name, recording in signals.items()}
            trials.append(Trial(signals, trial.label, trial.subject, trial.repetition, trial.session))
        return trials

    def training_data(self, data: Dataset, windowing: Windowing, head: Head, context: FitContext) -> Dataset:
        if not self.labels:
            raise EmgtorchError(f"{data.name} holds no gesture, only {self.rest!r}")
        trials = self.isolate_trials(data, windowing, head)
        if not data.background.training and context.pretrained is None:
            warn(
                "there is no background of everyday activity, so expect many false events; "
                "record some minutes of typing and moving about, and give them as background"
            )
        recordings = data.background.training
        background = self.background_trials(
            recordings, background_subject_indices(recordings), like=trials[0]
        )
        return Dataset(data.name, [*trials, *background], protocol=data.protocol)

    def background_trials(
        self, recordings: Sequence[Recording], people: Sequence[int], like: Trial
    ) -> list[Trial]:
        """Convert background recordings to trials of rest.

        Args:
            recordings: Recordings of everyday activity.
            people: The index of the person in each recording.
            like: A gesture trial, which supplies the channels, the units and the metadata.

        Returns:
            One trial for each recording, labelled as rest.
        """
        if recordings and len(like.signals) > 1:
            raise EmgtorchError(
                "background is of one modality, so the gestures must be too; set data.modalities"
            )
        name = next(iter(like.signals))
        return [
            _BackgroundTrial(
                {name: _match_channels(recording, like.main)},
                self.rest,
                like.subject,
                like.repetition,
                like.session,
                person=person,
            )
            for recording, person in zip(recordings, people, strict=True)
        ]

    def examples(self, training: TrainingSet) -> Examples:
        usable = {self.rest, *(trial.label for trial in training.usable_trials())}
        if unusable := [trial for trial in training.trials if trial.label not in usable]:
            raise EmgtorchError(
                f"gesture {unusable[0].label!r} has no usable window, as in {unusable[0].source}; "
                "see the warnings"
            )
        return _with_background_people(training)

    def fit_output_stages(
        self,
        head: Head,
        examples: InMemoryExamples,
        training: TrainingSet,
        front_end: FrontEnd,
        calibrate: bool,
        context: FitContext,
    ) -> tuple[nn.Module, EventStage]:
        return nn.Identity(), EventStage(self.labels)

    def graph_outputs(self) -> GraphOutputs:
        raise EmgtorchError("a detector of gestures cannot be exported to ONNX; run it with stream in Python")

    def store(self, pipeline: Pipeline) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"labels": self.labels, "rest": self.rest}, {}

    @classmethod
    def restore(
        cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> tuple[Self, nn.Module, EventStage]:
        return (
            cls(description["labels"], description["rest"]),
            nn.Identity(),
            EventStage(description["labels"]),
        )

    def threshold(self, pipeline: Pipeline) -> float:
        """Return the confidence threshold that training chose."""
        return float(pipeline.scoring.head.get_buffer("threshold"))

    def expected_false_events(self, pipeline: Pipeline) -> FalseEventRate | None:
        """Return the false event rate at that threshold, if the head has estimated it."""
        return FalseEventRate.from_head(pipeline.scoring.head)

    def describe_fit(self, pipeline: Pipeline) -> list[str]:
        rate = self.expected_false_events(pipeline)
        return [f"Expect {rate}."] if rate else []

    def start(self, pipeline: Pipeline, **options: Any) -> Stream[Events]:
        threshold = options.get("threshold")
        control = EventState(self.threshold(pipeline) if threshold is None else threshold)
        return Stream(pipeline, pipeline.start(control))

    def run_concatenated(self, pipeline: Pipeline, recordings: Sequence[Any]) -> tuple[Outputs, np.ndarray]:
        """Run the model over signals that are concatenated and then padded with rest.

        Args:
            pipeline: The fitted model.
            recordings: Signals in any form that `predict` accepts.

        Returns:
            The head's outputs for every window, and the end of each signal in seconds, as (recordings,).
        """
        front_end = pipeline.front_end
        signals = [prepare_signal(pipeline, recording) for recording in recordings]
        latency_s = pipeline.scoring.head.task_tags.latency_s
        joined = {
            m.name: pad_with_rest(
                torch.cat([signal[m.name] for signal in signals], 1), m.fs, front_end.windowing, latency_s
            )
            for m in front_end.modalities
        }
        first = front_end.modalities[0]
        ends_s = np.cumsum([signal[first.name].shape[1] for signal in signals]) / first.fs
        return pipeline.run(Chunk(self.start(pipeline).state, joined)).outputs, ends_s

    def empty_result(self, time_s: float, reason: str) -> Events:
        return Events(np.array([time_s]), np.array([None]), np.full(1, np.nan), np.array([reason], object))

    def columns(self, result: Events) -> list[tuple[str, np.ndarray]]:
        labels = np.array(["" if label is None else str(label) for label in result.labels], dtype=object)
        return [("label", labels), ("confidence", result.confidence)]

    @classmethod
    def check_data(cls, data: Dataset, split: Split, control: Control) -> None:
        if split.name in ("blocks", "shuffled"):
            raise EmgtorchError(f"split={split.name} would cut gestures apart; choose a split by repetition")
        warn_of_drift(data)
        seconds = sum(recording.duration for recording in data.background.test)
        if 0 < seconds < _MIN_TEST_BACKGROUND_S:
            warn(
                f"{seconds:.0f} s of tested background are too little to count false events, as each one "
                f"stands for {3600 / seconds:.0f} an hour; "
                "record 15 minutes or more, of which a third is tested"
            )

    @classmethod
    def check_fold(cls, fold: Fold, subject: str) -> None:
        Classification.check_fold(fold, subject)

    def test(self, pipeline: Pipeline, data: Dataset, trial_indices: Sequence[int], seed: int) -> Predictions:
        """Test each trial in isolation, then all of them as a shuffled stream, and then the background."""
        recordings = [{m.name: trial.held(m.name) for m in pipeline.front_end.modalities} for trial in data]
        targets = np.array([self.classes.index(trial.label) for trial in data])
        parts = []
        for k, recording in enumerate(recordings):
            outputs, _ = self.run_concatenated(pipeline, [recording])
            parts.append(scoring.isolated_prediction(outputs, targets[k], trial_indices[k]))
        order = np.random.default_rng(seed).permutation(len(recordings))
        threshold = self.threshold(pipeline)
        stream = self.run_concatenated(pipeline, [recordings[k] for k in order])
        parts.append(
            scoring.stream_predictions(*stream, targets[order], np.array(trial_indices)[order], threshold)
        )
        if count := len(data.background.test):
            stream = self.run_concatenated(pipeline, data.background.test)
            targets = np.full(count, len(self.labels))
            trials = np.full(count, scoring.BACKGROUND)
            parts.append(scoring.stream_predictions(*stream, targets, trials, threshold))
        return Predictions.joined(parts)

    def score(self, predictions: Predictions, pipeline: Pipeline, control: Control) -> Scores:
        windowing = pipeline.front_end.windowing
        scores = scoring.gesture_scores(predictions, windowing.length_ms / 1000, windowing.step_ms / 1000)
        if rate := self.expected_false_events(pipeline):
            scores.confidence = scoring.rate_to_results(rate)
        return scores

    @classmethod
    def summarise(cls, data: Dataset) -> dict[str, Any]:
        return {"labels": cls.from_dataset(data).classes}

    @classmethod
    def headline(cls, runs: Sequence[Sequence[Scores]]) -> str:
        return "accuracy"
