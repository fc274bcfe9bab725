"""`emgtorch.evaluate`, which cross-validates a model on each subject of a data set."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.splits import Split
from emgtorch.data.windowing import Windowing
from emgtorch.errors import record_warnings
from emgtorch.evaluation.candidates import check_can_be_saved, config_of_run, list_models, prepare_candidates
from emgtorch.evaluation.cross_validation import CrossValidator
from emgtorch.evaluation.nested import Candidate, NestedValidator
from emgtorch.evaluation.plan import AdaptationMode, Plan, Tune, resolve_split, with_rest
from emgtorch.evaluation.provenance import Provenance
from emgtorch.evaluation.result import Result, write_model, write_run
from emgtorch.evaluation.tuning import hold_out_test_set, make_validation_split
from emgtorch.evaluation.wandb_logging import log_result
from emgtorch.filesystem.managed_folder import ManagedFolder
from emgtorch.heads.context import FitContext
from emgtorch.kernels.backend import backend_for
from emgtorch.models.model import Model
from emgtorch.pipeline.cache import memory_cache
from emgtorch.runs.folder import CHECKPOINT_DIR, open_run_folder
from emgtorch.runs.naming import nested_title
from emgtorch.runs.summary import FinishedSubject, Summary, read_subject, write_subject
from emgtorch.runtime import process_group
from emgtorch.runtime.devices import default_torch_modes, resolve_device
from emgtorch.runtime.terminal import track
from emgtorch.tasks.base import Control, Task
from emgtorch.tracking.tracker import EvaluationLogger
from emgtorch.training.checkpoints import checkpoint_folder
from emgtorch.version import __version__

if TYPE_CHECKING:
    import wandb

_M = TypeVar("_M", bound=Model)
EVERYONE = "everyone"
"""The name of the model that the split "subject" fits on all subjects."""
_REST_FROM_PROTOCOL: Any = object()  # The default of `rest`, since None means that there is no rest class.


@contextmanager
def run_context(
    folder: ManagedFolder | None, logger: EvaluationLogger, scope: str, seed: int
) -> Iterator[FitContext]:
    """Open the context for the fits of one subject, or of a pooled model.

    Args:
        folder: The run's folder, if it has one. Checkpoints are kept there until the block succeeds.
        logger: The source of each fit's W&B logger.
        scope: The prefix of the logged metrics, such as "subject 1".
        seed: The seed of the fits.

    Yields:
        The context to pass to `fitted_copy`.
    """
    with checkpoint_folder(folder.path / CHECKPOINT_DIR if folder else None) as checkpoints:
        yield FitContext(
            seed, make_logger=functools.partial(logger.make_fit_logger, scope), checkpoints=checkpoints
        )


class _Evaluation:
    """Evaluates a model on one subject at a time.

    With a run folder, each subject's result is written as soon as it is complete, and a subject whose result
    is already there is skipped.
    """

    def __init__(
        self,
        validator: CrossValidator,
        provenance: Provenance,
        folder: ManagedFolder | None,
        logger: EvaluationLogger,
    ) -> None:
        self.validator = validator
        self.provenance = provenance
        self.folder = folder
        self.logger = logger
        self.models: dict[str, Model] = {}

    def store_model(self, name: str, model: Model) -> None:
        """Write a fitted model to the run folder, or keep it in memory if there is no folder."""
        if self.folder:
            write_model(self.folder, name, model)
        else:
            self.models[name] = model

    def _load_subject(self, subject: str) -> FinishedSubject | None:
        """Load a subject's stored result, if there is one."""
        finished = read_subject(self.folder, subject) if self.folder else None
        if self.folder and finished:
            self.provenance.check_resumable(self.folder, subject, finished.result)
        return finished

    def evaluate_subject(self, subject: str) -> FinishedSubject:
        """Return a subject's result: the stored one, or else a new evaluation."""
        if finished := process_group.run_on_rank_zero(lambda: self._load_subject(subject)):
            return finished
        validator = self.validator
        with (
            memory_cache(),
            record_warnings() as warnings,
            run_context(self.folder, self.logger, f"subject {subject}", validator.plan.seed) as context,
        ):
            outcome = validator.test(subject, context)
            result, predictions = validator.score(outcome, subject)
            if not validator.plan.scores_validation:
                self.store_model(subject, validator.final_model(outcome, result, subject, context))
                result = replace(result, alone=validator.score_single_modalities(subject, context))
        result = replace(result, **self.provenance.fields(subject), warnings=warnings)
        finished = FinishedSubject(result, predictions)
        if self.folder:
            write_subject(self.folder, subject, finished)
        self.logger.log_subject(validator.data.subjects.index(subject) + 1, subject, result.scores)
        return finished


def build_summary(
    task: type[Task],
    name: str,
    windowing: Windowing,
    data: Dataset,
    plan: Plan,
    finished: Mapping[str, FinishedSubject],
    warnings: Sequence[str] = (),
) -> Summary:
    """Combine the description of a run and its subjects' results into a `Summary`."""
    subject_warnings = [message for evaluated in finished.values() for message in evaluated.result.warnings]
    return Summary(
        task=task.name,
        model=name,
        data=data.name,
        credit=data.credit,
        simulated=data.simulated,
        split=plan.split,
        window=windowing,
        device=str(plan.device),
        backend=backend_for(plan.device),
        control=plan.control,
        subjects={subject: evaluated.result for subject, evaluated in finished.items()},
        **task.summarise(data),
        seed=plan.seed,
        version=__version__,
        adapt=plan.adapt,
        scored="validation" if plan.scores_validation else "test",
        warnings=list(dict.fromkeys([*data.warnings, *warnings, *subject_warnings])),
    )


@default_torch_modes()
def run_plan(
    model: Model | Sequence[Candidate],
    data: Dataset,
    plan: Plan,
    folder: ManagedFolder | None,
    progress: bool,
    logger: EvaluationLogger | None = None,
) -> Result:
    """Run an evaluation whose arguments are already validated.

    Args:
        model: The model to cross-validate, or the candidates of a nested plan. None is modified.
        data: The data set, already trimmed.
        plan: The split, adaptation mode, postprocessing, seed and device.
        folder: An open run folder to write to and resume from, or None to keep the models in memory.
        progress: Show a progress bar.
        logger: Logs the progress and the results to W&B.

    Returns:
        The result, as for `evaluate`.
    """
    candidates = [Candidate("", model)] if isinstance(model, Model) else model
    model = candidates[0].model
    if folder:
        for candidate in candidates:
            check_can_be_saved(candidate.model, data)
    config = config_of_run(candidates, data, plan)
    if plan.scores_validation:
        window_s = model.config.windowing(data).length_ms / 1000
        data, inner_split = make_validation_split(plan.split, data, window_s)
        plan = replace(plan, split=inner_split)
    elif plan.tune == "test":
        plan = replace(plan, split=hold_out_test_set(plan.split, data))
    validator = (
        NestedValidator(candidates, data, plan) if plan.is_nested else CrossValidator(model, data, plan)
    )
    provenance = Provenance([candidate.model.config for candidate in candidates], data, plan.split)
    evaluation = _Evaluation(validator, provenance, folder, logger or EvaluationLogger(lambda: None))
    subjects = plan.split.evaluation_order(data)
    across_subjects = plan.split.name == "subject"
    with record_warnings() as warnings:
        model.task_type.check_data(data, plan.split, plan.control)
        validator.check()
    # Across subjects, every fit reads the same trials, so their features are cached for the entire run.
    with memory_cache() if across_subjects else nullcontext():
        finished = {
            subject: evaluation.evaluate_subject(subject)
            for subject in (track(subjects, "Subjects") if progress else subjects)
        }
        if across_subjects and EVERYONE not in subjects and not plan.scores_validation:
            with run_context(folder, evaluation.logger, EVERYONE, plan.seed) as context:
                refitted = validator.model_to_refit(evaluated.result for evaluated in finished.values())
                evaluation.store_model(EVERYONE, validator.fit(refitted, data, context))
    finished = {subject: finished[subject] for subject in plan.split.tested_subjects(data)}
    name = nested_title(len(candidates)) if plan.is_nested else model.config.title
    summary = build_summary(
        model.task_type, name, model.config.windowing(data), data, plan, finished, warnings
    )
    result = Result(summary, finished, evaluation.models, config)
    if folder:
        write_run(result, folder)
    if wandb_run := evaluation.logger.run():
        log_result(wandb_run, summary, result.estimates, result.report, evaluation.logger)
    return result


def evaluate(
    model: _M | Sequence[_M],
    data: Dataset,
    split: str | Mapping[str, Any] | Split | None = None,
    *,
    adapt: AdaptationMode = "none",
    tune: Tune = False,
    vote: int = 1,
    reject: float = 0.0,
    rest: int | str | None = _REST_FROM_PROTOCOL,
    smooth: bool = False,
    reject_unknown: bool = False,
    seed: int = 0,
    device: str | torch.device = "auto",
    processes: int = 1,
    folder: str | Path | ManagedFolder | None = None,
    overwrite: bool = False,
    wandb_run: "wandb.Run | EvaluationLogger | None" = None,
    progress: bool = True,
) -> Result[_M]:
    """Cross-validate a model: fit a copy for each subject and fold, and test it on held-out data.

    The results equal those of `train.py`, and come from the same decisions as `predict`. `model` is not
    modified, and nothing is written unless `folder` is given.

    `vote`, `reject`, `rest`, `smooth` and `reject_unknown` affect only the control metrics, reported
    beside the accuracy.

    Args:
        model: A `Decoder`, `Regressor` or `Detector`, fitted or not; or with `tune="nested"`, a list of them.
        data: A data set from `load_dataset` or `Dataset.from_arrays`.
        split: A file of conf/split, such as "kfold", "session" or "subject"; or settings like
            {"name": "holdout", "test": [3]}. The default is the data set's protocol.
        adapt: The adaptation mode to test: "stream", "unlabelled" or "labelled". Others are reported
            beside it.
        tune: For hyperparameter tuning. True scores validation data only, and keeps no model. "test" then
            scores the test set that was held out from tuning. "nested" chooses among the models inside each
            fold, by an inner split of its training data, and tests only that choice; see `Result.choices`.
        vote: The number of windows in the majority vote.
        reject: The confidence below which a decision is rejected, from 0 to 1.
        rest: The rest (no movement) class. The default is the protocol's.
        smooth: Smooth the probabilities over time.
        reject_unknown: Reject windows that are far from every class.
        seed: The seed for stochastic heads and for shuffling.
        device: The torch device. "auto" uses CUDA if it is available.
        processes: The number of processes. With more than one, networks are trained with DDP.
        folder: Write the run to this folder as it proceeds. An interrupted run resumes from it.
        overwrite: Replace a different run in that folder, once this one has finished.
        wandb_run: An open W&B run, which receives the training losses and then the results.
        progress: Show a progress bar.

    Returns:
        A `Result` with the scores, the prediction for each test window, the fitted models and the report.

    Example:
        >>> import emgtorch, torch
        >>> signals = torch.randn(6, 4, 1000) * torch.tensor([1.0, 5.0] * 3)[:, None, None]
        >>> data = emgtorch.Dataset.from_arrays(signals, ["rest", "grip"] * 3, fs=1000.0)
        >>> emgtorch.evaluate(emgtorch.Decoder(["rms"]), data, "kfold", progress=False).accuracy
        1.0
    """
    candidates = list_models(model, data)
    data = data.trimmed()
    splitter = resolve_split(data, split)
    if rest is _REST_FROM_PROTOCOL:
        rest = data.protocol.rest if data.protocol.rest in data.labels else None
    else:
        data = with_rest(data, rest)
    # Shuffled windows have no time order to vote or smooth over.
    is_ordered = not splitter.optimistic
    control = Control(vote if is_ordered else 1, reject, rest, smooth and is_ordered, reject_unknown)
    plan = Plan(splitter, adapt, control, seed, resolve_device(device), tune)
    candidates = prepare_candidates(candidates, data, plan, processes)
    if not process_group.is_rank_zero():  # Under DDP, only the first process writes files and logs.
        return run_plan(candidates, data, plan, None, progress=False)
    logger = wandb_run if isinstance(wandb_run, EvaluationLogger) else EvaluationLogger(lambda: wandb_run)
    if not isinstance(folder, str | Path):
        return run_plan(candidates, data, plan, folder, progress, logger)
    path = Path(folder).expanduser()
    with open_run_folder(path, config_of_run(candidates, data, plan), overwrite) as output_folder:
        result = run_plan(candidates, data, plan, output_folder, progress, logger)
    result.folder = path
    return result
