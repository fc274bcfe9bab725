"""The regression task, which `Regressor` solves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from emgtorch.data.dataset import Dataset
from emgtorch.data.splits import Fold, Split
from emgtorch.data.trial import Trial
from emgtorch.data.validation import time_block_indices
from emgtorch.data.window_set import targets_at_window_ends
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, warn
from emgtorch.heads.base import Head
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.stream import Stream
from emgtorch.pipeline.training_set import TrainingSet
from emgtorch.tasks.base import Control, GraphOutputs, Predictions, Scores, Task
from emgtorch.tasks.regression.objective import TargetObjective
from emgtorch.tasks.regression.postprocessing import (
    Bounds,
    EstimateOptions,
    Estimates,
    EstimateStage,
    Target,
    TargetRange,
)
from emgtorch.tasks.regression.scores import SCORES, mean_scores, scores_by_output


def target_ranges(pipeline: Pipeline) -> list[TargetRange]:
    """Return the training range of each target of a regressor's pipeline."""
    assert isinstance(pipeline.postprocess, EstimateStage)
    return list(pipeline.postprocess.ranges)


def _trial_targets(trial: Trial) -> list[Target]:
    assert trial.targets is not None
    return list(map(Target, trial.targets.channels, trial.targets.units))


@dataclass(frozen=True)
class Regression(Task):
    """Estimating continuous targets, such as joint angles or forces, at the end of each window."""

    targets: list[Target]

    name = "targets"
    verb = "estimate targets"
    model_name = "Regressor"
    default_preset = "proportional"
    options: ClassVar = {"dead_zone": 0.0, "limits": None}
    scores = SCORES
    main_score = "r2"
    min_test_windows = 2
    number_format = ".6g"

    @classmethod
    def supports_data(cls, data: Dataset) -> bool:
        return data.has_targets

    @classmethod
    def supports_head(cls, head: Head) -> bool:
        return head.task_tags.regression

    @classmethod
    def from_dataset(cls, data: Dataset) -> Self:
        return cls(_trial_targets(data.trials[0]))

    @classmethod
    def require_classes(cls, operation: str) -> None:
        raise EmgtorchError(f"{operation} is for classes, and not for targets")

    @property
    def objective(self) -> TargetObjective:
        return TargetObjective(len(self.targets))

    @property
    def output_names(self) -> list[str]:
        return [target.name for target in self.targets]

    def window_targets(self, trial: Trial, windowing: Windowing, window_indices: np.ndarray) -> Tensor:
        names, units = zip(*self.targets, strict=True)
        return targets_at_window_ends(trial, windowing, window_indices, names, units)

    def examples(self, training: TrainingSet) -> Examples:
        if len(training.examples) < 2:
            raise EmgtorchError(
                f"{training.trials[0].source} and the others have no usable windows; see the warnings"
            )
        examples = training.examples
        if examples.groups.any():
            return examples
        # With a single repetition, validation holds out blocks of time.
        return replace(examples, groups=time_block_indices(len(examples), examples.y.device))

    def fit_output_stages(
        self,
        head: Head,
        examples: InMemoryExamples,
        training: TrainingSet,
        front_end: FrontEnd,
        calibrate: bool,
        context: FitContext,
    ) -> tuple[nn.Module, EstimateStage]:
        ranges = TargetRange.from_training(
            self.targets, training.examples.sample.y, training.amplitude(front_end)
        )
        for target in ranges:
            if target.lowest == target.highest:
                warn(f"the target {target.name} is always {target.lowest:g} in training, as is its estimate")
        return Bounds(torch.tensor([target.limits for target in ranges]).T), EstimateStage(ranges)

    def graph_outputs(self) -> GraphOutputs:
        metadata = {"targets": self.output_names, "target_units": [target.unit for target in self.targets]}
        return GraphOutputs(("values",), lambda values: (values,), metadata)

    def store(self, pipeline: Pipeline) -> tuple[dict[str, Any], dict[str, Tensor]]:
        ranges = [target._asdict() for target in target_ranges(pipeline)]
        return {"targets": ranges}, pipeline.scoring.link.state_dict()

    @classmethod
    def restore(
        cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> tuple[Self, nn.Module, EstimateStage]:
        ranges = [TargetRange(**target) for target in description["targets"]]
        return (
            cls([Target(target_range.name, target_range.unit) for target_range in ranges]),
            Bounds(tensors["limits"]),
            EstimateStage(ranges),
        )

    def start(self, pipeline: Pipeline, **options: Any) -> Stream[Estimates]:
        return Stream(pipeline, pipeline.start(EstimateOptions(len(self.targets), **options)))

    def empty_result(self, time_s: float, reason: str) -> Estimates:
        values = np.full((1, len(self.targets)), np.nan, np.float32)
        return Estimates(times=np.array([time_s]), values=values, reasons=np.array([reason], object))

    def columns(self, result: Estimates) -> list[tuple[str, np.ndarray]]:
        return [(target.title, values) for target, values in zip(self.targets, result.values.T, strict=True)]

    @classmethod
    def check_data(cls, data: Dataset, split: Split, control: Control) -> None:
        """Do nothing, as regression supports every split."""

    @classmethod
    def check_fold(cls, fold: Fold, subject: str) -> None:
        """Do nothing, as a regressor can estimate movements that were not in training."""

    def to_tensors(self, result: Estimates) -> tuple[Tensor, Tensor]:
        estimates = torch.from_numpy(result.values)
        return estimates, estimates

    def score(self, predictions: Predictions, pipeline: Pipeline, control: Control) -> Scores:
        """Compute the metrics. A window without an estimate moves nothing, so it is scored as rest."""
        rest = torch.tensor([target.rest for target in target_ranges(pipeline)])
        outputs = torch.where(predictions.outputs.isnan(), rest, predictions.outputs)
        return self.score_outputs(predictions._replace(outputs=outputs), pipeline.front_end.windowing)[1]

    def score_outputs(self, predictions: Predictions, windowing: Windowing) -> tuple[Predictions, Scores]:
        names = [target.name for target in self.targets]
        by_output = scores_by_output(predictions, names, windowing.step_ms / 1000)
        return predictions, Scores(scores=mean_scores(by_output), by_output=by_output)

    @classmethod
    def summarise(cls, data: Dataset) -> dict[str, Any]:
        return {"targets": dict(target for trial in data for target in _trial_targets(trial))}

    @classmethod
    def headline(cls, runs: Sequence[Sequence[Scores]]) -> str:
        return "r2"
