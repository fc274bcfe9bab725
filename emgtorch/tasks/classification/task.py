"""The classification task, which `Decoder` solves."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from emgtorch.data.confounds import warn_of_drift
from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import Label, as_label, find_rest_label, natural_sorted
from emgtorch.data.onsets import extend_to_onsets
from emgtorch.data.splits import Fold, Split
from emgtorch.data.subject_labels import classes_by_subject, has_subject_labels
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, warn
from emgtorch.heads.base import Head
from emgtorch.heads.calibration import best_temperature, held_out_scores
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.heads.novelty import Novelty
from emgtorch.pipeline.cache import get_features
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.stream import Stream
from emgtorch.pipeline.training_set import TrainingSet
from emgtorch.tasks.base import Control, GraphOutputs, Predictions, Scores, Task
from emgtorch.tasks.classification.objective import ClassObjective
from emgtorch.tasks.classification.pooling import pseudo_values, subject_fractions
from emgtorch.tasks.classification.postprocessing import (
    NO_DECISION,
    Calibration,
    Decisions,
    DecisionStage,
    DecisionState,
    Effort,
)
from emgtorch.tasks.classification.projection import project_on_discriminants
from emgtorch.tasks.classification.scores import (
    SCORES,
    class_scores,
    class_windows,
    is_unbalanced,
    needs_pooling,
    stream_scores,
)

_PLOTTED_TRIALS = 4  # The feature plot shows at most this many trials of each class.
_PLOTTED_WINDOWS = 15  # It shows at most this many windows of each trial.
_PROBABILITY_SUM_TOLERANCE = 0.01  # Outputs count as probabilities if their sum is this close to 1.


def decision_stage(pipeline: Pipeline) -> DecisionStage:
    """Return the postprocessor of a classifier's pipeline."""
    assert isinstance(pipeline.postprocess, DecisionStage)
    return pipeline.postprocess


def _warn_of_missing_classes(data: Dataset) -> None:
    """Warn once for each set of classes that some subjects lack."""
    subjects_by_missing: dict[tuple[Label, ...], list[str]] = {}
    classes = classes_by_subject(data)
    for subject in data.subjects:
        if missing := tuple(label for label in data.labels if label not in classes[subject]):
            subjects_by_missing.setdefault(missing, []).append(subject)
    for missing, subjects in subjects_by_missing.items():
        who = (
            f"subject {subjects[0]}" if len(subjects) == 1 else f"each of the subjects {', '.join(subjects)}"
        )
        warn(f"{who} lacks the classes {list(missing)}, so its task is easier than the others'")


def _check_classes_can_be_learnt(data: Dataset, split: Split) -> None:
    """Raise if a subject's model would be trained on one class, or without a class of that subject."""
    classes = classes_by_subject(data)
    if split.name != "subject":
        if len(data.labels) > 1 and (single := [s for s in data.subjects if len(classes[s]) == 1]):
            raise EmgtorchError(
                f"split={split.name} trains a model for each subject, but subject {single[0]} has only the "
                f"class {min(classes[single[0]])!r}; use split=subject to train on the other subjects"
            )
        return
    subject_counts = Counter(label for labels in classes.values() for label in labels)
    for subject in split.tested_subjects(data) if len(classes) > 1 else []:
        if unique := natural_sorted(label for label in classes[subject] if subject_counts[label] == 1):
            raise EmgtorchError(
                f"only subject {subject} has the class {unique[0]!r}, so a model of the other subjects "
                "cannot learn it; add subjects, or leave the class out with data.exclude"
            )


@dataclass(frozen=True)
class Classification(Task):
    """Predicting the class of each window, where every window of a trial has the trial's label."""

    labels: list[Label]
    rest: int | None = None
    """The index of the rest (no movement) class."""

    name = "classes"
    verb = "classify"
    model_name = "Decoder"
    default_preset = "recommended"
    options: ClassVar = {
        "vote": 1,
        "reject": 0.0,
        "gate": False,
        "adapt": False,
        "smooth": False,
        "reject_unknown": False,
    }
    scores = SCORES
    main_score = "accuracy"
    min_test_windows = 1
    number_format = ".3f"

    @classmethod
    def supports_data(cls, data: Dataset) -> bool:
        return not data.has_targets

    @classmethod
    def supports_head(cls, head: Head) -> bool:
        return head.task_tags.classification

    @classmethod
    def from_dataset(cls, data: Dataset) -> Self:
        rest = find_rest_label(data.labels, data.protocol.rest)
        return cls(list(data.labels), None if rest is None else data.labels.index(rest))

    @classmethod
    def require_classes(cls, operation: str) -> None:
        """Do nothing, as this task has classes."""

    @property
    def objective(self) -> ClassObjective:
        return ClassObjective(len(self.labels))

    @property
    def output_names(self) -> list[str]:
        return [str(label) for label in self.labels]

    def window_targets(self, trial: Trial, windowing: Windowing, window_indices: np.ndarray) -> Tensor:
        return torch.full((len(window_indices),), self.labels.index(trial.label))

    def training_data(self, data: Dataset, windowing: Windowing, head: Head, context: FitContext) -> Dataset:
        return extend_to_onsets(data, windowing)

    def novelty(self, head: Head, examples: InMemoryExamples) -> Novelty | None:
        return Novelty.fit(head, examples)

    def examples(self, training: TrainingSet) -> Examples:
        usable = {trial.label for trial in training.usable_trials()}
        for trial in training.trials:
            if trial.label not in usable:
                raise EmgtorchError(
                    f"class {trial.label!r} has no usable window, as in {trial.source}; see the warnings"
                )
        if len(usable) < 2:
            raise EmgtorchError("training needs windows of at least 2 classes")
        return training.examples

    def fit_output_stages(
        self,
        head: Head,
        examples: InMemoryExamples,
        training: TrainingSet,
        front_end: FrontEnd,
        calibrate: bool,
        context: FitContext,
    ) -> tuple[nn.Module, DecisionStage]:
        held_out = held_out_scores(head, examples, context) if calibrate else None
        effort = Effort.fit(
            training.amplitude(front_end), training.examples.sample.y.cpu(), self.labels, self.rest
        )
        temperature = best_temperature(held_out) if held_out else None
        return Calibration(temperature), DecisionStage(self.labels, effort)

    def graph_outputs(self) -> GraphOutputs:
        names = "probabilities", "logits"
        return GraphOutputs(names, lambda logits: (logits.softmax(1), logits), {"labels": self.labels})

    def store(self, pipeline: Pipeline) -> tuple[dict[str, Any], dict[str, Tensor]]:
        effort = decision_stage(pipeline).effort
        temperature = pipeline.scoring.link.temperature
        return {"labels": self.labels, "effort": effort, "temperature": temperature}, {}

    @classmethod
    def restore(
        cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> tuple[Self, nn.Module, DecisionStage]:
        labels = description["labels"]
        effort = Effort(*description["effort"])
        return (
            cls(labels, effort.rest),
            Calibration(description["temperature"]),
            DecisionStage(labels, effort),
        )

    def start(
        self, pipeline: Pipeline, adapt: bool = False, reject_unknown: bool = False, **options: Any
    ) -> Stream[Decisions]:
        control = DecisionState(step_s=pipeline.front_end.windowing.step_ms / 1000, **options)
        if control.reject and pipeline.scoring.link.temperature is None:
            warn(
                "this model's confidence is not calibrated, so errors may pass reject; "
                "fit it on two or more repetitions"
            )
        if reject_unknown and pipeline.scoring.novelty is None:
            raise EmgtorchError(
                "this model cannot detect unknown movements; that needs a head on features, "
                "fitted by emgtorch 0.3 or later on two or more repetitions, with calibrate on"
            )
        state = pipeline.start(control, adapt)
        state.detects_unknown = reject_unknown
        return Stream(pipeline, state, self.labels)

    def empty_result(self, time_s: float, reason: str) -> Decisions:
        return Decisions(
            times=np.array([time_s]),
            labels=np.array([None]),
            probabilities=np.full((1, len(self.labels)), np.nan, np.float32),
            confidence=np.full(1, np.nan, np.float32),
            speed=np.zeros(1),
            reasons=[reason],
        )

    def columns(self, result: Decisions) -> list[tuple[str, np.ndarray]]:
        labels = np.array(["" if label is None else str(label) for label in result.labels], dtype=object)
        return [("label", labels), ("confidence", result.confidence), ("speed", result.speed.round(4))]

    @classmethod
    def check_data(cls, data: Dataset, split: Split, control: Control) -> None:
        _check_classes_can_be_learnt(data, split)
        if split.name == "blocks":
            warn(
                "split=blocks trains and tests on stretches of the same contractions, so its accuracy is "
                "optimistic; record a second repetition of each class for a fair test"
            )
        warn_of_drift(data)
        if control.rest is not None and as_label(control.rest) not in data.labels:
            warn(f"control.rest {control.rest!r} is not among the classes")
        if not has_subject_labels(data.trials):
            _warn_of_missing_classes(data)

    @classmethod
    def check_fold(cls, fold: Fold, subject: str) -> None:
        if missing := natural_sorted({t.label for t in fold.test} - {t.label for t in fold.train}):
            raise EmgtorchError(
                f"subject {subject}: the split leaves no training repetition of the classes {missing}"
            )

    def test_options(self, control: Control) -> dict[str, Any]:
        return {name: getattr(control, name) for name in ("vote", "reject", "smooth", "reject_unknown")}

    def to_tensors(self, result: Decisions) -> tuple[Tensor, Tensor]:
        indices = {label: k for k, label in enumerate(self.labels)}
        decided = [indices.get(label, NO_DECISION) for label in result.labels.tolist()]
        return torch.from_numpy(result.probabilities), torch.tensor(decided, dtype=torch.long)

    def score(self, predictions: Predictions, pipeline: Pipeline, control: Control) -> Scores:
        return class_scores(predictions, self._rest(control))

    def score_outputs(self, predictions: Predictions, windowing: Windowing) -> tuple[Predictions, Scores]:
        """Score a custom network's outputs, treating them as logits unless they are probabilities."""
        outputs = predictions.outputs
        if (outputs < 0).any() or ((outputs.sum(1) - 1).abs() > _PROBABILITY_SUM_TOLERANCE).any():
            outputs = outputs.softmax(1)
        predictions = predictions._replace(outputs=outputs, controlled=outputs.argmax(1))
        return predictions, class_scores(predictions, self._rest(Control(rest=self.rest)))

    @torch.no_grad()
    def feature_space(self, pipeline: Pipeline, trials: Sequence[Trial]) -> dict[str, list[list[float]]]:
        """Project some windows to 2-D. For raw windows, the channels' log amplitudes are the features."""
        plotted = []
        for label in self.labels:
            plotted += [trial for trial in trials if trial.label == label][:_PLOTTED_TRIALS]
        features_by_trial = get_features(pipeline.front_end, Dataset("", plotted), pipeline.device)
        rows = []
        labels = []
        for trial, features in features_by_trial.items():
            subsample = slice(None, None, 1 + len(features.x) // _PLOTTED_WINDOWS)
            rows.append(
                torch.tensor(features.quality.level[subsample]).log()
                if pipeline.front_end.is_raw
                else pipeline.scoring.head.compute_features(features.x[subsample])
            )
            labels += [str(trial.label)] * len(rows[-1])
        x = torch.cat(rows).cpu()
        row_labels = np.array(labels)
        is_finite = x.isfinite().all(1).numpy()
        return project_on_discriminants(
            {label: x[(row_labels == label) & is_finite] for label in dict.fromkeys(labels)}
        )

    def _rest(self, control: Control) -> int | None:
        """Return the index of the class that `control` names as rest, if there is one."""
        rest = None if control.rest is None else as_label(control.rest)
        return self.labels.index(rest) if rest in self.labels else None

    def score_stream(
        self, predictions: Predictions, pipeline: Pipeline, control: Control
    ) -> dict[str, float]:
        return stream_scores(predictions, self._rest(control), pipeline.front_end.windowing)

    def activity(self, pipeline: Pipeline, trials: Sequence[Trial]) -> dict[str, list[list[float]]]:
        """Map each class's median amplitude at each electrode, scaled to a maximum of 1. Dead ones are 0."""
        layout = pipeline.front_end.layout
        if not layout.is_grid:
            return {}
        levels: dict[Label, list[np.ndarray]] = {}
        for trial, features in get_features(pipeline.front_end, Dataset("", trials), pipeline.device).items():
            levels.setdefault(trial.label, []).append(
                np.nan_to_num(features.quality.level[:, : layout.channels])
            )
        maps = {
            label: np.median(np.concatenate(levels[label]), 0) for label in self.labels if label in levels
        }
        max_level = max(float(medians.max()) for medians in maps.values()) or 1.0
        return {
            str(label): (medians.astype(float) / max_level).round(4).reshape(layout.shape).tolist()
            for label, medians in maps.items()
        }

    @classmethod
    def pools_subjects(cls, results: Sequence[Scores]) -> bool:
        return needs_pooling(results)

    @classmethod
    def subject_values(cls, results: Sequence[Scores]) -> dict[str, list[float]]:
        averaged = super().subject_values(results)
        if not needs_pooling(results):
            return averaged
        fractions = [
            subject_fractions(result.confusion, class_windows(result).tolist()) for result in results
        ]
        return pseudo_values(np.stack(fractions)) | {"accuracy": averaged["accuracy"]}

    @classmethod
    def summarise(cls, data: Dataset) -> dict[str, Any]:
        return {"labels": data.labels}

    @classmethod
    def headline(cls, runs: Sequence[Sequence[Scores]]) -> str:
        return "balanced_accuracy" if any(map(is_unbalanced, runs)) else "accuracy"
