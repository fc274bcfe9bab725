"""What the studies share: their registry, and accuracy under both kinds of split."""

import functools
import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset
from emgtorch.data.splits import Split
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.options import check_options, unknown
from emgtorch.report.page import Report
from emgtorch.terminal import track
from emgtorch.training import metrics
from emgtorch.training.evaluation import Evaluator
from emgtorch.training.metrics import Estimate
from emgtorch.training.settings import Model

LEVEL = 0.05
BOTH_SPLITS = "held-out repetitions (%)", "shuffled windows, optimistic (%)"
SPLIT_NOTE = (
    "Means over subjects, with 95% confidence intervals. "
    "Shuffling puts one contraction on both sides of the split."
)


class Result(NamedTuple):
    """One model's scores for each subject, as `metrics.scores` gives them, under each split."""

    held_out: list[dict[str, Any]]
    shuffled: list[dict[str, Any]]

    def cells(self, score: str = "accuracy") -> list[str]:
        """A score under both splits, for a table."""
        return [str(Estimate.of([own[score] for own in side])) for side in self]

    @property
    def accuracies(self) -> list[float]:
        """Each subject's accuracy on held-out repetitions."""
        return [own["accuracy"] for own in self.held_out]

    @property
    def percent(self) -> float:
        """Their mean, in per cent."""
        return 100 * Estimate.of(self.accuracies).mean

    @property
    def confusion(self) -> Tensor:
        """The held-out windows of all subjects."""
        return torch.tensor([own["confusion"] for own in self.held_out]).sum(0)


@dataclass(frozen=True)
class Setting:
    """The data, and its own window and split."""

    evaluator: Evaluator
    window: Windowing
    split: Split

    @property
    def dataset(self) -> Dataset:
        return self.evaluator.dataset

    def report(self, title: str) -> Report:
        """An empty report on this data."""
        return Report(f"{title}: {self.dataset.title}", self.dataset.credit, self.dataset.simulated)

    def require_classes(self) -> None:
        """Raise unless the data can be classified on held-out repetitions."""
        if self.split.optimistic:
            raise EmgtorchError(
                "a study reports shuffled windows by itself; choose a split that holds repetitions out"
            )
        for subject in self.dataset.subjects:
            if len({trial.label for trial in self.dataset.of(subject)}) < 2:
                raise EmgtorchError(
                    "this study classifies movements, "
                    f"but subject {subject} of {self.dataset.name} has one class"
                )

    def compare(self, models: Sequence[Model], folds: int, repeats: int = 1) -> dict[str, Result]:
        """Each model under the data's own split, and under `repeats` times `folds`-fold over
        shuffled windows.
        """
        results = {model.name: Result([], []) for model in models}
        splits = self.split, Split("shuffled", folds=folds, repeats=repeats)
        for subject, model in track([(s, m) for s in self.dataset.subjects for m in models], "Classifying"):
            for side, split in zip(results[model.name], splits, strict=True):
                outcome = self.evaluator.evaluate(model, split, subject)
                side.append(metrics.scores(outcome) | {"without": outcome.without})
        return results

    def sample_series(self, length_ms: float, count: int, subjects: Sequence[str] | None = None) -> Tensor:
        """Up to `count` single-channel windows that do not overlap, drawn evenly, as float64 on the CPU."""
        windowing, generator = (
            Windowing(length_ms, length_ms),
            torch.Generator().manual_seed(self.evaluator.seed),
        )
        trials = [trial for trial in self.dataset.trials if subjects is None or trial.subject in subjects]
        fs, parts = next(iter(trials[0].signals.values())).fs, []
        for trial in trials:
            recording = next(iter(trial.signals.values()))
            if abs(recording.fs / fs - 1) > 0.01:
                raise EmgtorchError(
                    f"this study needs one rate, not {fs:g} and {recording.fs:g} Hz; set data.subjects"
                )
            start, stop = (round(time * fs) for time in trial.bounds)
            series = windowing.cut(recording.signal[:, start:stop], fs).flatten(0, 1)
            series = series[series.isfinite().all(1) & (series.amax(1) > series.amin(1))]
            parts.append(
                series[torch.randperm(len(series), generator=generator)[: 1 + 2 * count // len(trials)]]
            )
        series = torch.cat(parts).double()
        return series[torch.randperm(len(series), generator=generator)[:count]]


STUDIES: dict[str, Callable[..., Report]] = {}


def study(function: Callable[..., Report]) -> Callable[..., Report]:
    """Register a function as `experiment=<its name>`. Its keyword parameters are its settings."""
    STUDIES[function.__name__] = function
    return function


def find_study(config: Mapping[str, Any]) -> Callable[[Setting], Report]:
    """The study that a config names, with its settings checked."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    options = dict(config)
    name = options.pop("name", None)
    if name not in STUDIES:
        raise unknown("experiment", name, STUDIES)
    check_options(name, STUDIES[name], options, given=["setting"])
    return functools.partial(STUDIES[name], **options)


def verdict(holds: bool) -> str:
    """How a finding ends."""
    return "The paper's claim holds here." if holds else "The paper's claim does not hold here."
