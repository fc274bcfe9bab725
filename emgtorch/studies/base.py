"""Shared parts of the studies: their registry, their data, and evaluation under two kinds of split."""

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
from emgtorch.evaluation.evaluate import run_plan
from emgtorch.evaluation.plan import Plan
from emgtorch.evaluation.result import Result
from emgtorch.features.registry import Features
from emgtorch.filesystem.tables import NumberCell, number_cell
from emgtorch.models.decoder import Decoder
from emgtorch.options.validation import Spec, check_options, unknown_name_error
from emgtorch.pipeline.cache import memory_cache
from emgtorch.report.page import Report
from emgtorch.runs.summary import SubjectResult
from emgtorch.runtime.terminal import track
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.tasks.base import Control
from emgtorch.tasks.classification.task import Classification
from emgtorch.tasks.registry import task_for

SIGNIFICANCE_LEVEL = 0.05
SPLIT_HEADERS = "held-out repetitions (%)", "shuffled windows, optimistic (%)"
SPLIT_NOTE = (
    "Means over subjects, with 95% confidence intervals, or with their range if they are few. "
    "Shuffling leaks windows of one contraction into both the training and the test set."
)
_FS_TOLERANCE = 0.01  # Relative difference within which two sampling rates count as equal.


def make_decoder(name: str, window: Windowing, features: Features, head: Spec, **settings: Any) -> Decoder:
    """Create a decoder for a study. It is not calibrated, as no study uses confidence.

    Args:
        name: The model's name in tables.
        window: The window length and step.
        features: The features, as for `Decoder`.
        head: The classifier, as for `Decoder`.
        **settings: Further arguments of `Decoder`. By default, only the first modality is used.

    Returns:
        The decoder, not yet fitted.
    """
    settings.setdefault("modalities", "first")
    settings["calibrate"] = False
    return Decoder(features, head, window_ms=window.length_ms, step_ms=window.step_ms, name=name, **settings)


class SplitResults(NamedTuple):
    """One model's result for each subject, on held-out repetitions and on shuffled windows."""

    held_out: list[SubjectResult]
    shuffled: list[SubjectResult]

    def cells(self, score: str = "accuracy") -> list[NumberCell]:
        """Return a score's mean over subjects under each split, as table cells for `SPLIT_HEADERS`."""
        by_split = [Classification.subject_values(split_results).get(score) for split_results in self]
        return [MeanEstimate.from_scores(x).cell() if x else number_cell(None, "") for x in by_split]

    @property
    def accuracies(self) -> list[float]:
        """Each subject's accuracy on held-out repetitions."""
        return [subject.scores["accuracy"] for subject in self.held_out]

    @property
    def percent_correct(self) -> float:
        """The mean accuracy over subjects on held-out repetitions, in per cent."""
        return 100 * MeanEstimate.from_scores(self.accuracies).mean

    @property
    def confusion(self) -> Tensor:
        """The confusion matrix (classes, classes) on held-out repetitions, summed over subjects."""
        return torch.tensor([subject.confusion for subject in self.held_out]).sum(0)


@dataclass(frozen=True)
class StudyContext:
    """The data and evaluation settings that a study runs on.

    Attributes:
        dataset: The data set to analyse.
        window: The configured window, for studies whose paper prescribes none.
        plan: The configured split, seed and device.
    """

    dataset: Dataset
    window: Windowing
    plan: Plan

    def verdict(self, holds: bool) -> str:
        """Return the closing sentence of a finding, which says whether the paper's claim holds."""
        if len(self.dataset.subjects) == 1:
            return "One subject cannot test the paper's claim."
        return "The paper's claim holds here." if holds else "The paper's claim does not hold here."

    def new_report(self, title: str) -> Report:
        """Return an empty report whose title and credit name this data set."""
        return Report(f"{title}: {self.dataset.title}", self.dataset.credit, self.dataset.simulated)

    def require_classes(self) -> None:
        """Raise unless the data can be classified on held-out repetitions."""
        task_for(self.dataset).require_classes("this study")
        if self.plan.split.optimistic:
            raise EmgtorchError(
                "a study reports shuffled windows by itself; choose a split that holds repetitions out"
            )
        for subject in self.dataset.subjects:
            if len({trial.label for trial in self.dataset.of(subject)}) < 2:
                raise EmgtorchError(
                    "this study classifies each person's movements, "
                    f"but subject {subject} of {self.dataset.name} has one class; "
                    "experiment=ar_order_study needs no classes"
                )

    def evaluate(self, model: Decoder, split: Split) -> Result:
        """Cross-validate a model under a split, with the study's seed and device. Nothing is saved."""
        rest = self.dataset.protocol.rest if self.dataset.protocol.rest in self.dataset.labels else None
        plan = Plan(
            split,
            control=Control(rest=rest),
            seed=self.plan.seed,
            device=self.plan.device,
            single_modality_baselines=False,
        )
        return run_plan(model, self.dataset.trimmed(), plan, folder=None, progress=False)

    def compare(self, models: Sequence[Decoder], folds: int, repeats: int = 1) -> dict[str, SplitResults]:
        """Evaluate each model under the configured split, and under k-fold splits of shuffled windows.

        Args:
            models: The models, each with a distinct name.
            folds: The number of folds of the shuffled split.
            repeats: The number of times that the shuffled split is repeated.

        Returns:
            The results by model name, for the subjects that the configured split tests.
        """
        shuffled = Split("shuffled", folds=folds, repeats=repeats)
        tested_subjects = self.plan.split.tested_subjects(self.dataset)
        results = {}
        for model in track(models, "Classifying"):
            with memory_cache():
                per_split = [
                    self.evaluate(model, split).summary.subjects for split in (self.plan.split, shuffled)
                ]
            results[model.config.title] = SplitResults(
                *([split_results[subject] for subject in tested_subjects] for split_results in per_split)
            )
        return results

    def sample_series(self, length_ms: float, count: int, subjects: Sequence[str] | None = None) -> Tensor:
        """Draw random single-channel windows that do not overlap, evenly from all trials.

        Windows that are flat or have missing samples are excluded.

        Args:
            length_ms: The window length in ms.
            count: The maximum number of windows.
            subjects: The subjects to draw from. By default, all.

        Returns:
            The windows (windows, time), as float64 on the CPU.
        """
        windowing = Windowing(length_ms, length_ms)
        generator = torch.Generator().manual_seed(self.plan.seed)
        trials = [trial for trial in self.dataset.trials if subjects is None or trial.subject in subjects]
        fs = trials[0].main.fs
        samples = []
        for trial in trials:
            recording = trial.main
            if abs(recording.fs / fs - 1) > _FS_TOLERANCE:
                raise EmgtorchError(
                    f"this study needs a single sampling rate, not {fs:g} and {recording.fs:g} Hz; "
                    "set data.subjects"
                )
            start, stop = (round(time * fs) for time in trial.bounds)
            # (channels, time) -> (windows * channels, window length)
            series = windowing.cut(recording.signal[:, start:stop], fs).flatten(0, 1)
            series = series[series.isfinite().all(1) & (series.amax(1) > series.amin(1))]
            # Draw about twice the trial's quota here, and the final sample from all trials below.
            samples.append(
                series[torch.randperm(len(series), generator=generator)[: 1 + 2 * count // len(trials)]]
            )
        series = torch.cat(samples).double()
        return series[torch.randperm(len(series), generator=generator)[:count]]


STUDIES: dict[str, Callable[..., Report]] = {}


def study(function: Callable[..., Report]) -> Callable[..., Report]:
    """Register a function as `experiment=<its name>`. Its parameters after `context` are its options."""
    STUDIES[function.__name__] = function
    return function


def find_study(config: Mapping[str, Any]) -> Callable[[StudyContext], Report]:
    """Look up the study that a config names, and validate its options.

    Args:
        config: The `experiment` section of a config, with the study's `name` and its options.

    Returns:
        The study's function, with the options bound.
    """
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    options = dict(config)
    name = options.pop("name", None)
    if name not in STUDIES:
        raise unknown_name_error("experiment", name, STUDIES)
    check_options(name, STUDIES[name], options, supplied=["context"])
    return functools.partial(STUDIES[name], **options)
