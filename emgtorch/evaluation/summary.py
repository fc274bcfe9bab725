"""A whole run's scores: the contents of metrics.json."""

import math
import statistics
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emgtorch.data.recording import Label
from emgtorch.data.splits import Split
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.evaluation.estimate import Estimate
from emgtorch.evaluation.plan import Control
from emgtorch.evaluation.subject_result import SubjectResult
from emgtorch.records import from_json
from emgtorch.runs.formats import read_result

_UNBALANCED = 2.0  # times the windows of the rarest class, in the commonest


class Score(NamedTuple):
    """How one kind of score is named, bounded and written."""

    title: str
    least: float = 0.0
    most: float = 1.0
    scale: float = 100.0
    style: str = ".1f"

    @property
    def heading(self) -> str:
        return f"{self.title} (%)" if self.scale == 100 else self.title

    def write(self, value: float | Estimate) -> str:
        """A value or an estimate, without its unit."""
        return (
            value.text(self.scale, self.style)
            if isinstance(value, Estimate)
            else format(self.scale * value, self.style)
        )


CLASS_SCORES = {
    "accuracy": Score("accuracy"),
    "balanced_accuracy": Score("balanced accuracy"),
    "f1": Score("F1"),
    "sensitivity": Score("sensitivity"),
    "specificity": Score("specificity"),
    "precision": Score("precision"),
}
TARGET_SCORES = {
    "r2": Score("R²", -math.inf, 1, 1, ".3f"),
    "rmse": Score("RMSE", 0, math.inf, 1, ".3g"),
    "nrmse": Score("RMSE over the range", 0, math.inf),
    "correlation": Score("correlation", -1, 1, 1, ".3f"),
    "lag_ms": Score("lag (ms)", -math.inf, math.inf, 1, ".0f"),
    "jitter": Score("jitter at rest", 0, math.inf, 1, ".3g"),
}
SCORES = CLASS_SCORES | TARGET_SCORES


@dataclass(frozen=True)
class Summary:
    """What was run, and each subject's result. A run has `labels` or `targets`."""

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
    """Each output's unit."""
    adapt: str = "none"
    warnings: list[str] = field(default_factory=list)

    @property
    def data_title(self) -> str:
        """The name of the data, which says so if it is simulated."""
        return "simulated data" if self.simulated else self.data

    @property
    def scores(self) -> dict[str, Score]:
        """Those that this task has."""
        return TARGET_SCORES if self.targets else CLASS_SCORES

    @property
    def confusion(self) -> np.ndarray:
        """All subjects' counts together."""
        return np.sum([result.confusion for result in self.subjects.values()], 0)

    @property
    def is_unbalanced(self) -> bool:
        """Whether plain accuracy would flatter a model that favours the commonest class."""
        counts = [np.sum(result.confusion, 1) for result in self.subjects.values() if result.confusion]
        ratios = [count.max() / count[count > 0].min() for count in counts if count.any()]
        return bool(ratios) and statistics.fmean(ratios) > _UNBALANCED

    @property
    def headline(self) -> str:
        """The score to judge the run by."""
        if self.targets:
            return "r2"
        return "balanced_accuracy" if self.is_unbalanced else "accuracy"

    def values(self, score: str) -> list[float]:
        """A score of each subject."""
        return [result.scores[score] for result in self.subjects.values()]

    def estimate(self, score: str) -> Estimate:
        """A score over the subjects."""
        return Estimate.of(self.values(score), SCORES[score].least, SCORES[score].most)

    def means(self, section: str) -> dict[str, float]:
        """The mean over subjects of each value of a field such as "control"."""
        parts = [getattr(result, section) for result in self.subjects.values()]
        names = dict.fromkeys(name for part in parts for name in part)
        return {name: statistics.fmean(part[name] for part in parts if name in part) for name in names}

    def to_json(self) -> dict[str, Any]:
        """The means stand at the top."""
        estimates = {name: self.estimate(name) for name in self.scores}
        described = asdict(replace(self, subjects={}))
        return {
            **{name: estimate.mean for name, estimate in estimates.items()},
            "headline": self.headline,
            "medians": {name: statistics.median(self.values(name)) for name in self.scores},
            "margins": {name: estimate.margin for name, estimate in estimates.items()},
            "intervals": {name: [estimate.low, estimate.high] for name, estimate in estimates.items()},
            **described,
            "optimistic": self.split.optimistic,
            "control": asdict(self.control) | self.means("control"),
            **{section: self.means(section) for section in ("confidence", "accuracy_without", "ways")},
            "confusion": self.confusion.tolist(),
            "subjects": {subject: result.entry() for subject, result in self.subjects.items()},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Summary":
        """The inverse of `to_json`, for every format."""
        subjects = {subject: SubjectResult.from_entry(entry) for subject, entry in stored["subjects"].items()}
        return replace(from_json(cls, stored | {"subjects": {}}), subjects=subjects)


def read_summary(folder: Path) -> Summary:
    """The metrics of a finished run."""
    file = folder / "metrics.json"
    stored = read_result(file)
    try:
        return Summary.from_json(stored)
    except (KeyError, TypeError, AttributeError) as error:
        raise EmgtorchError(f"{file} is damaged, or was not written by emgtorch") from error
