"""Cross-validation of one model on one subject.

`CrossValidator` fits a copy of the model on each fold's training trials, decodes the test trials with the
same pipeline that `predict` uses, and pools the windows of all folds into the subject's scores.
"""

import functools
import hashlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset
from emgtorch.data.onsets import are_continuous, sort_by_time
from emgtorch.data.splits import Fold, stratified_folds
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, EmgtorchWarning, warn
from emgtorch.evaluation.plan import Plan
from emgtorch.evaluation.scored_windows import ScoredWindows, select_scored_windows
from emgtorch.evaluation.sessions import (
    HeldOutSession,
    modes_to_compare,
    split_calibration_trials,
    split_sessions,
    stream_session,
)
from emgtorch.heads.base import Adaptation
from emgtorch.heads.context import FitContext
from emgtorch.models.model import Model, check_no_test_leakage, fitted_copy, scaled_to_subject, with_config
from emgtorch.pipeline.extraction import count_windows
from emgtorch.pipeline.training_set import training_set, warn_about_short_trials
from emgtorch.report.setup import describe_setup
from emgtorch.runs.reading_record import record_reading
from emgtorch.runs.summary import FinishedSubject, FoldRecord, SubjectResult
from emgtorch.tasks.base import Predictions


class _FoldData(NamedTuple):
    """The training and test data of one fold.

    Attributes:
        train: The data to fit on.
        test: The data to test on.
        first_trial_index: The index of the first test trial among the test trials of all folds.
    """

    train: Dataset
    test: Dataset
    first_trial_index: int

    @property
    def trial_indices(self) -> dict[Trial, int]:
        """The index of each test trial among the test trials of all folds."""
        return {trial: index for index, trial in enumerate(self.test, self.first_trial_index)}


@dataclass
class SubjectOutcome:
    """One subject's fitted model and test predictions. Each list has one entry per fold or session."""

    folds: list[Fold]
    model: Any = None
    """The model fitted on the last fold."""
    adapted_model: Any = None
    """That model after adaptation. It is set only for tasks that test whole trials."""
    windows_by_mode: dict[str, list[ScoredWindows]] = field(default_factory=dict)
    """The scored windows of each adaptation mode that was evaluated."""
    windows_without_modality: dict[str, list[ScoredWindows]] = field(default_factory=dict)
    """The scored windows with each modality dropped at test time, for heads that tolerate this."""
    adaptations: dict[str, dict[str, Adaptation]] = field(default_factory=dict)
    """The result of adaptation, by mode and then by session name."""
    stream_predictions: list[Predictions] = field(default_factory=list)
    """For continuous recordings, all windows of each stream, including those that span an onset."""


class CrossValidator:
    """Fits and tests copies of one model on one data set, subject by subject.

    The last fit is cached, so consecutive subjects with the same training trials share one fit.

    Args:
        model: The model to copy. It is not modified.
        data: The trials of all subjects.
        plan: The split, adaptation mode, postprocessing, seed and device.
    """

    def __init__(self, model: Model, data: Dataset, plan: Plan) -> None:
        self.model = model
        self.data = data
        self.plan = plan
        self._last_fit: tuple[Model, Sequence[Trial], Any] | None = None

    @property
    def tests_sessions(self) -> bool:
        """Whether test trials are streamed by session, with calibration trials set aside or adapted on."""
        holds_out_sessions = self.plan.split.name in ("later", "session", "subject")
        return (self.data.protocol.set_aside and holds_out_sessions) or self.plan.adapt != "none"

    def check(self) -> None:
        """Refuse, before any fit, what would otherwise fail only after a long time."""

    def fit(self, model: Model, data: Dataset, context: FitContext) -> Any:
        """Fit a copy of a model, or return the last copy if it was fitted on the same trials.

        Args:
            model: The model to copy.
            data: The training data. Fits on a subset of windows (`window_mask`) are never cached.
            context: The seed, logger and checkpoint folder of the fit.

        Returns:
            The fitted copy.
        """
        if data.window_mask is None and self._last_fit and self._last_fit[:2] == (model, data.trials):
            return self._last_fit[2]
        fitted = fitted_copy(model, data, self.plan.device, context)
        self._last_fit = (model, data.trials, fitted) if data.window_mask is None else None
        return fitted

    def fit_fold(self, index: int, data: Dataset, context: FitContext) -> Any:
        """Fit the model of the current subject's fold with this index, on that fold's training data."""
        return self.fit(self.model, data, context)

    def model_to_refit(self, results: Iterable[SubjectResult]) -> Model:
        """Return the model to fit on all the data of the subjects with these results, after their tests."""
        return self.model

    def make_folds(self, subject: str) -> list[Fold]:
        """Make a subject's folds, and check that each can be trained on and does not leak."""
        window_s = self.model.config.windowing(self.data).length_ms / 1000
        folds = self.plan.split.of(self.data, subject, window_s)
        for fold in folds:
            self.model.task_type.check_fold(fold, subject)
            check_no_test_leakage(self.model.config, fold.test)
        return folds

    def _shuffled_masks(self, trials: Sequence[Trial]) -> Iterator[Tensor]:
        """Yield a mask (windows,) of the test windows of each stratified fold of the shuffled split.

        Windows that cannot be trained on are assigned to the first fold.
        """
        data = self.data.side(trials)
        split = self.plan.split
        task = self.model.task_type.from_dataset(data)
        front_end = self.model.config.front_end(data)
        examples = training_set(front_end, data, task.window_targets, self.plan.device).examples
        assert examples.indices is not None
        strata = task.objective.strata(examples.y.cpu())
        fold_indices = torch.zeros(sum(count_windows(front_end, trial) for trial in trials), dtype=torch.long)
        generator = torch.Generator().manual_seed(self.plan.seed)
        for _ in range(split.repeats):
            fold_indices[examples.indices.cpu()] = stratified_folds(strata, split.fold_count, generator)
            yield from (fold_indices == k for k in range(split.fold_count))

    def _iterate_folds(self, folds: Sequence[Fold]) -> Iterator[_FoldData]:
        """Yield the data of each fold. The shuffled split divides windows, and all others divide trials."""
        if self.plan.split.optimistic:
            trials = folds[0].train
            for mask in self._shuffled_masks(trials):
                yield _FoldData(
                    self.data.side(trials, ~mask), self.data.side(trials, mask), first_trial_index=0
                )
            return
        first_trial_index = 0
        for train, test in folds:
            yield _FoldData(self.data.side(train), self.data.side(test), first_trial_index)
            first_trial_index += len(test)

    def _decode_trials(
        self, model: Model, fold_data: _FoldData, dropped_modality: str | None = None
    ) -> ScoredWindows:
        """Decode each test trial as a separate recording, starting from a fresh pipeline state.

        Args:
            model: The model fitted on this fold.
            fold_data: The fold whose test trials are decoded.
            dropped_modality: A modality to treat as missing.

        Returns:
            The scored windows of all test trials, in order.
        """
        task = model.task
        pipeline = model.pipeline
        trials = fold_data.test.trials
        windowing = pipeline.front_end.windowing
        window_counts = [count_windows(pipeline.front_end, trial) for trial in trials]
        warn_about_short_trials(trials, window_counts, windowing)
        mask = (
            np.ones(sum(window_counts), bool)
            if fold_data.test.window_mask is None
            else fold_data.test.window_mask.numpy()
        )
        trial_masks = dict(zip(trials, np.split(mask, np.cumsum(window_counts)[:-1]), strict=True))
        options = task.test_options(self.plan.control)
        states = {trial: task.start(pipeline, **options).state for trial in trials}
        decoded = pipeline.run_trials(fold_data.test, states, trial_masks, dropped_modality)
        per_trial = []
        for trial_index, trial in enumerate(trials, fold_data.first_trial_index):
            window_indices = decoded[trial].outputs.window_indices
            per_trial.append(
                select_scored_windows(
                    task,
                    decoded[trial],
                    targets=task.window_targets(trial, windowing, window_indices),
                    trial_indices=np.full(len(window_indices), trial_index),
                    trial_starts_s=0.0,
                    mask=trial_masks[trial][window_indices],
                )
            )
        return ScoredWindows.concatenate(per_trial)

    def _test_sessions(self, fold_data: _FoldData, outcome: SubjectOutcome) -> None:
        """Stream each held-out session in each adaptation mode, and add the results to `outcome`."""
        trial_indices = fold_data.trial_indices
        sessions = split_sessions(fold_data.test.trials, self.data.protocol, self.plan.adapt, self.plan.seed)
        for mode in modes_to_compare(outcome.model, sessions, self.plan.adapt):
            adaptations = outcome.adaptations.setdefault(mode, {})
            for session in sessions:
                streamed = stream_session(outcome.model, session, mode, self.plan.control, trial_indices)
                outcome.windows_by_mode.setdefault(mode, []).append(streamed.windows)
                if mode == self.plan.adapt and streamed.all_windows:
                    outcome.stream_predictions.append(streamed.all_windows)
                if streamed.adaptation:
                    adaptations[session.name] = streamed.adaptation

    def _test_whole_trials(self, fold_data: _FoldData, outcome: SubjectOutcome) -> None:
        """Run the task's trial-level test, before and after any adaptation, and add it to `outcome`."""
        models = {"none": outcome.model}
        test_trials = fold_data.test.trials
        if self.plan.adapt != "none":
            calibration_trials, test_trials = split_calibration_trials(test_trials, self.data.protocol)
            outcome.adapted_model = outcome.model.adapt(self.data.side(calibration_trials))
            models[self.plan.adapt] = outcome.adapted_model
        trial_indices = fold_data.trial_indices
        for mode, model in models.items():
            predictions = model.task.test(
                model.pipeline,
                self.data.side(test_trials),
                [*map(trial_indices.get, test_trials)],
                self.plan.seed,
            )
            outcome.windows_by_mode.setdefault(mode, []).append(ScoredWindows(predictions, n_left_out=0))

    def _test_trials(self, fold_data: _FoldData, outcome: SubjectOutcome) -> None:
        """Decode the test trials without adaptation, and add the results to `outcome`.

        Trials cut from a continuous recording are also streamed in time order. If the head tolerates a
        missing modality, the test is repeated with each modality dropped.
        """
        model = outcome.model
        outcome.windows_by_mode.setdefault("none", []).append(self._decode_trials(model, fold_data))
        if are_continuous(fold_data.test.trials) and fold_data.test.window_mask is None:
            trials = sort_by_time(fold_data.test.trials)
            trial_indices = fold_data.trial_indices
            session = HeldOutSession("", calibration=[], tested=trials, streamed=trials)
            streamed = stream_session(model, session, "none", self.plan.control, trial_indices)
            outcome.stream_predictions += filter(None, [streamed.all_windows])
        if model.pipeline.quality.allows_missing_modality:
            for modality in model.pipeline.front_end.modalities:
                outcome.windows_without_modality.setdefault(modality.name, []).append(
                    self._decode_trials(model, fold_data, modality.name)
                )

    def test(self, subject: str, context: FitContext) -> SubjectOutcome:
        """Fit a model on each of a subject's folds, and decode that fold's held-out data.

        Args:
            subject: The subject to test.
            context: The seed, logger and checkpoint folder of the fits.

        Returns:
            The folds, the last fold's model and the predictions, to be passed to `score`.
        """
        outcome = SubjectOutcome(self.make_folds(subject))
        for index, fold_data in enumerate(self._iterate_folds(outcome.folds)):
            make_logger = functools.partial(context.make_logger, fold=index + 1)
            fitted = self.fit_fold(index, fold_data.train, replace(context, make_logger=make_logger))
            outcome.model = scaled_to_subject(fitted, subject)
            if self.model.task_type.tests_whole_trials:
                self._test_whole_trials(fold_data, outcome)
            elif self.tests_sessions:
                self._test_sessions(fold_data, outcome)
            else:
                self._test_trials(fold_data, outcome)
        return outcome

    def check_scorable(self, predictions: Predictions, subject: str) -> None:
        """Raise if a subject has too few test windows to compute the task's metrics."""
        if len(predictions.truth) < self.model.task_type.min_test_windows:
            raise EmgtorchError(
                f"subject {subject} has no usable test window; see the warnings, or change the split"
            )

    def score(self, outcome: SubjectOutcome, subject: str) -> FinishedSubject:
        """Compute a subject's scores from the pooled predictions of all folds.

        Args:
            outcome: The return value of `test`.
            subject: The subject's name, for messages.

        Returns:
            The subject's result, and the predictions of each adaptation mode.

        Raises:
            EmgtorchError: If too few test windows can be scored.
        """
        task = outcome.model.task
        pipeline = outcome.model.pipeline
        control = self.plan.control
        windows_by_mode = {
            mode: ScoredWindows.concatenate(per_fold) for mode, per_fold in outcome.windows_by_mode.items()
        }
        predictions, n_left_out = windows_by_mode[self.plan.adapt]
        if n_left_out:
            n_total = n_left_out + len(predictions.truth)
            warn(f"subject {subject}: left out {n_left_out} of {n_total} test windows with missing values")
        self.check_scorable(predictions, subject)

        def main_score(windows: Predictions) -> float:
            return task.score(windows, pipeline, control).scores[task.main_score]

        predictions_without = {
            name: ScoredWindows.concatenate(per_fold).predictions
            for name, per_fold in outcome.windows_without_modality.items()
        }
        predictions_by_mode = {mode: windows.predictions for mode, windows in windows_by_mode.items()}
        scored_trials = _scored_trials(outcome.folds, predictions)
        result = SubjectResult(
            **vars(task.score(predictions, (outcome.adapted_model or outcome.model).pipeline, control)),
            windows=len(predictions.truth),
            undecided_windows=int(predictions.faulty.sum()),
            left_out_windows=n_left_out,
            curves=pipeline.scoring.head.curves,
            accuracy_without={name: main_score(pooled) for name, pooled in predictions_without.items()},
            ways={mode: main_score(pooled) for mode, pooled in predictions_by_mode.items()}
            if len(predictions_by_mode) > 1
            else {},
            found=outcome.adaptations,
            felt=task.score_stream(Predictions.joined(outcome.stream_predictions), pipeline, control)
            if outcome.stream_predictions
            else {},
            activity=task.activity(pipeline, scored_trials),
            feature_space=task.feature_space(pipeline, outcome.folds[-1].test),
            setup=describe_setup(outcome.model, outcome.folds, scored_trials),
            reading=record_reading(outcome.folds, scored_trials[0].subject),
            tested=hash_test_trials(scored_trials),
            folds=[*map(FoldRecord.from_fold, outcome.folds)],
        )
        return FinishedSubject(result, predictions_by_mode)

    def score_single_modalities(self, subject: str, context: FitContext) -> dict[str, float]:
        """Repeat the cross-validation with each modality as the only input.

        Args:
            subject: The subject to test.
            context: The seed, logger and checkpoint folder of the fits.

        Returns:
            The task's main score by modality. It is empty if the model has one modality, or if the plan
            turns these fits off.
        """
        modalities = self.model.config.select_modalities(self.data.trials[0])
        scores: dict[str, float] = {}
        if len(modalities) < 2 or not self.plan.single_modality_baselines:
            return scores
        for modality in modalities:
            config = self.model.config.for_single_modality(modality, is_first=modality == modalities[0])
            validator = CrossValidator(with_config(self.model, config), self.data, self.plan)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", EmgtorchWarning)  # The multimodal fit has already warned.
                result = validator.score(validator.test(subject, context), subject).result
            scores[modality] = result.scores[self.model.task_type.main_score]
        return scores

    def final_model(
        self, outcome: SubjectOutcome, result: SubjectResult, subject: str, context: FitContext
    ) -> Any:
        """Return the model to save for a subject.

        If the split has several folds, the model is refitted on all of the subject's trials. With a single
        held-out test set, it is the model that was tested.

        Args:
            outcome: The return value of `test`.
            result: The subject's result, from `score`.
            subject: The subject that was tested.
            context: The seed, logger and checkpoint folder of any refit.

        Returns:
            A fitted model.
        """
        if len(outcome.folds) > 1 or self.plan.split.optimistic:
            return self.fit(self.model_to_refit([result]), self.data.side(self.data.of(subject)), context)
        return outcome.model


def _scored_trials(folds: Sequence[Fold], predictions: Predictions) -> list[Trial]:
    """Return the test trials that have at least one scored window."""
    trials = [trial for fold in folds for trial in fold.test]
    return [trials[k] for k in predictions.trial.unique().tolist()]


def hash_test_trials(trials: Sequence[Trial]) -> str:
    """Return a SHA-256 digest of the trials' samples and labels that is independent of their order."""
    return hashlib.sha256(repr(sorted((t.digest, str(t.label)) for t in trials)).encode()).hexdigest()
