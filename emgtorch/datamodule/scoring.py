"""Scoring the test outputs of a network that was trained outside emgtorch, to produce a `Result`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset
from emgtorch.data.splits import Fold
from emgtorch.data.window_set import WindowSet
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.evaluation.cross_validation import hash_test_trials
from emgtorch.evaluation.evaluate import build_summary
from emgtorch.evaluation.plan import Plan
from emgtorch.evaluation.result import Result
from emgtorch.evaluation.run_config import assemble_run_config
from emgtorch.report.setup import ExternalNetwork, describe_external_setup
from emgtorch.runs.reading_record import record_reading
from emgtorch.runs.summary import FinishedSubject, FoldRecord, SubjectResult
from emgtorch.tasks.base import Predictions, Task
from emgtorch.tasks.registry import task_for


class FoldOutputs(NamedTuple):
    """One fold of all subjects, with the network's outputs for its test windows.

    The fold lists its validation trials among the training trials, with `Trial.validates` set.
    """

    fold: Fold
    windows: WindowSet
    outputs: Any


def _validate_outputs(outputs: Any, n_windows: int, n_outputs: int) -> Tensor:
    """Concatenate the outputs into one tensor (windows, outputs). Raise on another shape or on NaN."""
    try:
        batches = outputs if isinstance(outputs, list | tuple) and np.ndim(outputs[0]) == 2 else [outputs]
        values = torch.cat([torch.as_tensor(batch).detach().cpu().float() for batch in batches])
    except (TypeError, ValueError, RuntimeError, IndexError) as error:
        raise EmgtorchError(f"the outputs must be a tensor, or a list of batches of one ({error})") from error
    if values.shape != (n_windows, n_outputs):
        raise EmgtorchError(
            f"the outputs must be {(n_windows, n_outputs)}, a row for each test window in order, "
            f"not {tuple(values.shape)}"
        )
    if values.isnan().any():
        raise EmgtorchError("the outputs hold NaN; has the training diverged?")
    return values


def _subject_predictions(
    subject: str, fold_outputs: FoldOutputs, windowing: Windowing, first_trial_index: int
) -> Predictions:
    """Extract one subject's predictions from a fold. Its trials are numbered from `first_trial_index`."""
    trial_indices, window_indices = fold_outputs.windows.places()  # Each (windows,).
    is_subject = np.array([trial.subject == subject for trial in fold_outputs.fold.test])
    rows = torch.from_numpy(is_subject[trial_indices])
    window_ends_s = (window_indices * windowing.step_ms + windowing.length_ms) / 1000
    times = torch.from_numpy(window_ends_s)[rows].double()
    return Predictions(
        truth=fold_outputs.windows.truth.cpu()[rows],
        outputs=fold_outputs.outputs[rows],
        trial=torch.from_numpy(first_trial_index + is_subject.cumsum()[trial_indices] - 1)[rows],
        time=times,
        elapsed=times,
        amplitude=torch.full((len(times),), torch.nan),
        faulty=torch.zeros(len(times), dtype=torch.bool),
    )


def _score_subject(
    subject: str, folds: Sequence[FoldOutputs], task: Task, windowing: Windowing, network: ExternalNetwork
) -> FinishedSubject:
    """Score one subject over all folds."""
    fold_predictions = []
    subject_folds = list[Fold]()
    for fold_outputs in folds:
        if trials := [trial for trial in fold_outputs.fold.test if trial.subject == subject]:
            first_trial_index = sum(len(fold.test) for fold in subject_folds)
            fold_predictions.append(_subject_predictions(subject, fold_outputs, windowing, first_trial_index))
            subject_folds.append(Fold(fold_outputs.fold.train, trials))
    predictions, scores = task.score_outputs(Predictions.joined(fold_predictions), windowing)
    trials = [trial for fold in subject_folds for trial in fold.test]
    scored_trials = [trials[k] for k in predictions.trial.unique().tolist()]
    result = SubjectResult(
        **vars(scores),
        windows=len(predictions.truth),
        curves={},
        setup=describe_external_setup(network, [entry.fold for entry in folds], scored_trials),
        reading=record_reading(subject_folds, subject),
        tested=hash_test_trials(scored_trials),
        folds=[*map(FoldRecord.from_fold, subject_folds)],
    )
    return FinishedSubject(result, {"none": predictions})


def score_folds(
    folds: Sequence[FoldOutputs],
    data: Dataset,
    plan: Plan,
    windowing: Windowing,
    name: str,
    modality: str | None = None,
    preprocessing: Sequence[Any] = (),
) -> Result:
    """Score every tested subject, and summarise the scores.

    Args:
        folds: Each fold's test windows, with the network's outputs for them.
        data: The data set that was split.
        plan: The split and the seed.
        windowing: The window length and step.
        name: The network's name in reports.
        modality: The modality of the windows, or None for the first.
        preprocessing: The specs of the preprocessing steps that the windows went through.

    Returns:
        A `Result` without models.

    Raises:
        EmgtorchError: If two folds test the same trial, or the outputs have the wrong shape or hold NaN.
    """
    task = task_for(data).from_dataset(data)
    trials = [trial for entry in folds for trial in entry.fold.test]
    if len({(trial.subject, trial.digest) for trial in trials}) < len(trials) and len(folds) > 1:
        raise EmgtorchError("two of the folds test the same recordings; give each fold once")
    folds = [
        entry._replace(outputs=_validate_outputs(entry.outputs, len(entry.windows), task.objective.outputs))
        for entry in folds
    ]
    tested_subjects = {subject for entry in folds for subject in entry.windows.subjects.tolist()}
    network = ExternalNetwork(name, modality, preprocessing)
    finished = {
        subject: _score_subject(subject, folds, task, windowing, network)
        for subject in data.subjects
        if subject in tested_subjects
    }
    summary = build_summary(type(task), name, windowing, data, plan, finished)
    return Result(summary, finished, {}, assemble_run_config({"name": name}, windowing, data, plan))
