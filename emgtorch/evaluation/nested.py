"""Nested cross-validation, in which each outer fold chooses among candidate models by an inner split.

`InnerScorer` scores one candidate on the training data of each outer fold. `NestedValidator` compares the
candidates' inner scores, and then fits and tests only the best one. A sweep runs the two in separate jobs.
"""

import statistics
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from emgtorch.data.dataset import Dataset
from emgtorch.data.splits import Fold
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError
from emgtorch.evaluation.cross_validation import CrossValidator, SubjectOutcome
from emgtorch.evaluation.plan import Plan
from emgtorch.evaluation.scored_windows import ScoredWindows
from emgtorch.evaluation.sessions import split_calibration_trials, split_sessions
from emgtorch.evaluation.tuning import MAX_INNER_FOLDS, make_inner_split
from emgtorch.heads.context import FitContext
from emgtorch.models.model import Model
from emgtorch.report.model_description import describe_model
from emgtorch.runs.choices import Choice, InnerScore, best_candidate, read_candidate_scores
from emgtorch.runs.summary import FinishedSubject, SubjectResult
from emgtorch.runtime import process_group

_HELD_OUT_UNITS = {"subject": "subjects", "session": "sessions", "blocks": "blocks"}
_DELAY_SCORE = "delay_ms"


class Candidate(NamedTuple):
    """One of the models that nested cross-validation chooses among."""

    name: str
    model: Model
    job_folder: Path | None = None
    """The folder of a sweep's job that has stored the inner scores. Without it they are computed."""


class _InnerValidator(CrossValidator):
    """Cross-validates within the training data of one outer fold."""

    def make_folds(self, subject: str) -> list[Fold]:
        # The session split has a fold for every session, whatever its `folds`.
        return super().make_folds(subject)[-MAX_INNER_FOLDS:]

    def check_subject(self, subject: str) -> None:
        """Raise unless the subject's folds can be made, and leave trials to score after adaptation."""
        for fold in self.make_folds(subject):
            if self.plan.adapt != "none" and self.model.task_type.tests_whole_trials:
                split_calibration_trials(fold.test, self.data.protocol)
            elif self.tests_sessions:
                split_sessions(fold.test, self.data.protocol, self.plan.adapt, self.plan.seed)

    def score_all_subjects(self, context: FitContext) -> InnerScore:
        """Fit and test every fold, and combine the scores of the validation subjects."""
        results = []
        training_sets: set[tuple[Trial, ...]] = set()
        for subject in self.plan.split.evaluation_order(self.data):
            outcome = self.test(subject, context)
            training_sets |= {tuple(fold.train) for fold in outcome.folds}
            predictions = ScoredWindows.concatenate(outcome.windows_by_mode[self.plan.adapt]).predictions
            self.check_scorable(predictions, subject)
            results.append(outcome.model.task.score(predictions, outcome.model.pipeline, self.plan.control))
        values = self.model.task_type.subject_values(results)
        return InnerScore(
            scores={name: statistics.fmean(by_subject) for name, by_subject in values.items()},
            metric=self.model.task_type.headline([results]),
            held_out=_HELD_OUT_UNITS.get(self.plan.split.name, "repetitions"),
            folds=len(training_sets),
        )


@contextmanager
def _naming_inner_split(subject: str) -> Iterator[None]:
    """Say that an error in the block concerns the inner split, which has less data than the user expects."""
    try:
        yield
    except EmgtorchError as error:
        raise EmgtorchError(
            f"tune=nested splits the training data for subject {subject} again, and there: {error}"
        ) from error


class InnerScorer:
    """Scores one candidate in each outer fold, from that fold's training trials alone.

    Args:
        model: The candidate. It is not modified.
        data: The trials of all subjects.
        plan: The settings of the outer evaluation.
    """

    def __init__(self, model: Model, data: Dataset, plan: Plan) -> None:
        self.outer = CrossValidator(model, data, plan)
        self._last_score: tuple[list[Trial], InnerScore] | None = None

    def _inner_validator(self, training_trials: Sequence[Trial]) -> _InnerValidator:
        outer = self.outer
        training, split = make_inner_split(outer.plan.split, outer.data, training_trials)
        return _InnerValidator(outer.model, training, replace(outer.plan, split=split))

    def check(self) -> None:
        """Make every outer and inner fold without fitting, so that an unusable one is refused at once."""
        checked: list[Trial] = []
        for subject in self.outer.plan.split.evaluation_order(self.outer.data):
            for fold in self.outer.make_folds(subject):
                if fold.train != checked:
                    with _naming_inner_split(subject):
                        inner = self._inner_validator(fold.train)
                        for validation_subject in inner.plan.split.evaluation_order(inner.data):
                            inner.check_subject(validation_subject)
                    checked = fold.train

    def _score_fold(self, training_trials: list[Trial], context: FitContext) -> InnerScore:
        """Score one outer fold. Subjects that are held out together share their fold, and so its score."""
        if self._last_score is None or self._last_score[0] != training_trials:
            score = self._inner_validator(training_trials).score_all_subjects(context)
            # Under DDP, all processes must make the same choice, even if their rounding differs.
            self._last_score = training_trials, process_group.run_on_rank_zero(lambda: score)
        return self._last_score[1]

    def score(self, subject: str, context: FitContext) -> list[InnerScore]:
        """Return the inner score of each of a subject's outer folds. The inner fits are not logged to W&B."""
        context = replace(context, make_logger=lambda fold=None: None)
        folds = self.outer.make_folds(subject)
        with _naming_inner_split(subject):
            return [self._score_fold(fold.train, context) for fold in folds]


class NestedValidator(CrossValidator):
    """Fits and tests, in each outer fold, the candidate with the best inner score.

    The other candidates are never fitted on a fold's whole training data, and never see its test data.

    Args:
        candidates: The models to choose among. Of those with equal inner scores, the first is chosen.
        data: The trials of all subjects.
        plan: The settings of the outer evaluation.
    """

    def __init__(self, candidates: Sequence[Candidate], data: Dataset, plan: Plan) -> None:
        super().__init__(candidates[0].model, data, replace(plan, single_modality_baselines=False))
        self._candidates = {candidate.name: candidate for candidate in candidates}
        self._scorers = {candidate.name: InnerScorer(candidate.model, data, plan) for candidate in candidates}
        self._choices: list[Choice] = []
        """The choices of the subject that is being tested."""

    def check(self) -> None:
        """Refuse folds that any candidate cannot use. A sweep's jobs have checked their own."""
        checked_windows = set()
        for name, candidate in self._candidates.items():
            config = candidate.model.config
            # The folds depend only on the window length, but each pretrained network has its own leak check.
            is_new = config.windowing(self.data) not in checked_windows or config.start_from is not None
            if is_new and candidate.job_folder is None:
                self._scorers[name].check()
                checked_windows.add(config.windowing(self.data))

    def _inner_scores(self, name: str, subject: str, context: FitContext) -> list[InnerScore]:
        if folder := self._candidates[name].job_folder:
            return process_group.run_on_rank_zero(lambda: read_candidate_scores(folder, subject).folds)
        try:
            return self._scorers[name].score(subject, context)
        except EmgtorchError as error:
            raise EmgtorchError(f"candidate {name}: {error}") from error

    def _choose(self, scores: Sequence[InnerScore]) -> Choice:
        """Choose for one fold, given each candidate's score. All are compared by the first one's metric."""
        first = scores[0]
        by_name = {name: s.scores[first.metric] for name, s in zip(self._candidates, scores, strict=True)}
        chosen = best_candidate(by_name)
        window_ms = self._candidates[chosen].model.config.windowing(self.data).length_ms
        return Choice(chosen, by_name, first.metric, first.held_out, first.folds, window_ms)

    def _best_on_average(self, choices: Sequence[Choice]) -> Model:
        """Return the candidate with the best mean inner score, for a model that is fitted on all the data.

        An inner split of all the data would be the outer split, and so would test the other candidates.
        """
        means = {name: statistics.fmean(c.inner_scores[name] for c in choices) for name in self._candidates}
        return self._candidates[best_candidate(means)].model

    def make_folds(self, subject: str) -> list[Fold]:
        # The blocks split drops training excerpts that are shorter than the chosen candidate's window.
        chosen = [choice.chosen for choice in self._choices]
        folds = {name: self._scorers[name].outer.make_folds(subject) for name in dict.fromkeys(chosen)}
        return [folds[name][index] for index, name in enumerate(chosen)]

    def fit_fold(self, index: int, data: Dataset, context: FitContext) -> Any:
        choice = self._choices[index]
        fitted = self.fit(self._candidates[choice.chosen].model, data, context)
        self._choices[index] = replace(choice, description=describe_model(fitted))
        return fitted

    def test(self, subject: str, context: FitContext) -> SubjectOutcome:
        by_candidate = [self._inner_scores(name, subject, context) for name in self._candidates]
        self._choices = [self._choose(scores) for scores in zip(*by_candidate, strict=True)]
        outcome = super().test(subject, context)
        # Keep only the side results that every candidate gives, so that none covers just some folds.
        modes = dict.fromkeys(["none", self.plan.adapt])
        outcome.windows_by_mode = {mode: outcome.windows_by_mode[mode] for mode in modes}
        outcome.adaptations = {mode: found for mode, found in outcome.adaptations.items() if mode in modes}
        outcome.windows_without_modality.clear()
        return outcome

    def score(self, outcome: SubjectOutcome, subject: str) -> FinishedSubject:
        result, predictions = super().score(outcome, subject)
        windowings = {candidate.model.config.windowing(self.data) for candidate in self._candidates.values()}
        if len(windowings) > 1 and len(outcome.folds) > 1:
            # Delays and the other streaming metrics assume that all pooled windows have one length.
            scores = {name: value for name, value in result.scores.items() if name != _DELAY_SCORE}
            result = replace(result, scores=scores, felt={})
        return FinishedSubject(replace(result, choices=self._choices), predictions)

    def model_to_refit(self, results: Iterable[SubjectResult]) -> Model:
        return self._best_on_average([choice for result in results for choice in result.choices])
