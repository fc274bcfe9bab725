"""One subject's scores, as a run stores them."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import Label, as_label
from emgtorch.data.trial import Trial
from emgtorch.evaluation.cross_validation import Outcome
from emgtorch.evaluation.plan import Plan
from emgtorch.heads.base import Adaptation, Curve
from emgtorch.records import from_json
from emgtorch.tasks.classification import scores as class_scores
from emgtorch.tasks.predictions import Predictions
from emgtorch.tasks.regression import scores as target_scores


@dataclass(frozen=True)
class ListedTrial:
    """A trial, without its samples."""

    subject: str
    session: str
    label: Label
    repetition: Label
    source: str

    @classmethod
    def of(cls, trial: Trial) -> "ListedTrial":
        return cls(trial.subject, trial.session, trial.label, trial.repetition, trial.source)


@dataclass(frozen=True)
class ListedFold:
    """The two sides of a fold."""

    train: list[ListedTrial]
    test: list[ListedTrial]


def data_digest(trials: Sequence[Trial]) -> str:
    """A hash of the trials' samples and what they are labelled as."""
    return hashlib.sha256(
        repr([(t.digest, t.label, t.repetition, t.session) for t in trials]).encode()
    ).hexdigest()


@dataclass
class SubjectResult:
    """Fields that the task has no use for, or that a run of format 1 lacks, are empty."""

    scores: dict[str, float]
    windows: int
    curves: dict[str, Curve]
    confusion: list[list[int]] = field(default_factory=list)
    control: dict[str, float] = field(default_factory=dict)
    confidence: dict[str, float] = field(default_factory=dict)
    by_output: dict[str, dict[str, float]] = field(default_factory=dict)
    accuracy_without: dict[str, float] = field(default_factory=dict)
    """The accuracy, or the R², with each modality lost at test time."""
    ways: dict[str, float] = field(default_factory=dict)
    """The accuracy under each way of adapting."""
    found: dict[str, dict[str, Adaptation]] = field(default_factory=dict)
    tested: str = ""
    """A hash of the test trials, which tells whether two runs can be compared."""
    data: str = ""
    """A hash of all that it was made from, which tells whether a run can go on."""
    folds: list[ListedFold] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def from_file(cls, stored: dict[str, Any]) -> "SubjectResult":
        """From subjects/NAME.json. Format 1 has the windows and the confusion among the scores."""
        scores = dict(stored["scores"])
        moved = {name: scores.pop(name) for name in ("windows", "confusion") if name in scores}
        return from_json(cls, stored | moved | {"scores": scores})

    def entry(self) -> dict[str, Any]:
        """Its entry in metrics.json, where the scores stand at the top."""
        left_out = "scores", "folds", "data", "warnings"
        return self.scores | {name: value for name, value in asdict(self).items() if name not in left_out}

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> "SubjectResult":
        """The inverse of `entry`."""
        return from_json(
            cls, entry | {"scores": {name: v for name, v in entry.items() if isinstance(v, float)}}
        )


def _score_classes(result: SubjectResult, outcome: Outcome, data: Dataset, plan: Plan) -> None:
    def accuracies(tests: dict[str, Predictions]) -> dict[str, float]:
        return {name: float(test.hits.double().mean()) for name, test in tests.items()}

    predictions = outcome.predictions[plan.adapt]
    rest = None if plan.control.rest is None else as_label(plan.control.rest)
    result.scores = class_scores.class_scores(predictions)
    result.confusion = class_scores.confusion(predictions)
    result.confidence = class_scores.confidence_scores(predictions)
    result.control = class_scores.control_scores(
        predictions, plan.control, data.labels.index(rest) if rest in data.labels else None
    )
    result.accuracy_without = accuracies(outcome.without)
    result.ways = accuracies(outcome.predictions) if len(outcome.predictions) > 1 else {}


def _score_targets(result: SubjectResult, outcome: Outcome) -> None:
    names = [target.name for target in outcome.model.targets]
    step_s = outcome.model.fitted.front_end.windowing.step_ms / 1000
    result.by_output = target_scores.scores_by_output(outcome.predictions["none"], names, step_s)
    result.scores = target_scores.mean_scores(result.by_output)
    for lost, test in outcome.without.items():
        result.accuracy_without[lost] = target_scores.mean_scores(
            target_scores.scores_by_output(test, names, step_s)
        )["r2"]


def score(outcome: Outcome, data: Dataset, plan: Plan) -> SubjectResult:
    """The scores of a subject's tests."""
    predictions = outcome.predictions[plan.adapt]
    result = SubjectResult({}, len(predictions.truth), outcome.model.fitted.head.curves, found=outcome.found)
    if data.has_targets:
        _score_targets(result, outcome)
    else:
        _score_classes(result, outcome, data, plan)
    test_trials = [trial for fold in outcome.folds for trial in fold.test]
    tested = sorted(
        (test_trials[k].digest, str(test_trials[k].label)) for k in predictions.trial.unique().tolist()
    )
    result.tested = hashlib.sha256(repr(tested).encode()).hexdigest()
    result.folds = [
        ListedFold(*([ListedTrial.of(trial) for trial in side] for side in fold)) for fold in outcome.folds
    ]
    return result
