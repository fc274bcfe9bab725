"""The first stage of a nested sweep: one candidate's inner scores, stored subject by subject."""

from contextlib import nullcontext

from emgtorch.data.dataset import Dataset
from emgtorch.evaluation.candidates import check_can_be_saved, prepare_model
from emgtorch.evaluation.evaluate import run_context
from emgtorch.evaluation.nested import InnerScorer
from emgtorch.evaluation.plan import Plan, with_rest
from emgtorch.evaluation.provenance import Provenance
from emgtorch.filesystem.managed_folder import ManagedFolder
from emgtorch.models.model import Model
from emgtorch.pipeline.cache import memory_cache
from emgtorch.runs.choices import (
    CandidateScores,
    InnerScore,
    has_candidate_scores,
    read_candidate_scores,
    write_candidate_scores,
)
from emgtorch.runtime import process_group
from emgtorch.runtime.devices import default_torch_modes
from emgtorch.runtime.terminal import track
from emgtorch.tracking.tracker import EvaluationLogger


@default_torch_modes()
def score_candidate(
    model: Model, data: Dataset, plan: Plan, folder: ManagedFolder | None
) -> dict[str, list[InnerScore]]:
    """Compute one candidate's inner scores, as a job of a nested sweep does. No test data is decoded.

    Args:
        model: The candidate.
        data: The data set.
        plan: The settings of the outer evaluation.
        folder: The job's folder, to write to and resume from. It is None in a process that does not write.

    Returns:
        The inner score of each outer fold, by subject.
    """
    data = with_rest(data.trimmed(), plan.control.rest)
    model = prepare_model(model, data, plan)
    check_can_be_saved(model, data)
    model.task_type.check_data(data, plan.split, plan.control)
    scorer = InnerScorer(model, data, plan)
    scorer.check()
    provenance = Provenance([model.config], data, plan.split)

    def load(subject: str) -> list[InnerScore] | None:
        if not (folder and has_candidate_scores(folder, subject)):
            return None
        stored = read_candidate_scores(folder.path, subject)
        provenance.check_resumable(folder, subject, stored)
        return stored.folds

    def score(subject: str) -> list[InnerScore]:
        if stored := process_group.run_on_rank_zero(lambda: load(subject)):
            return stored
        with memory_cache(), run_context(folder, EvaluationLogger(lambda: None), "", plan.seed) as context:
            folds = scorer.score(subject, context)
        if folder:
            write_candidate_scores(folder, subject, CandidateScores(folds, **provenance.fields(subject)))
        return folds

    subjects = plan.split.evaluation_order(data)
    with memory_cache() if plan.split.name == "subject" else nullcontext():
        return {subject: score(subject) for subject in (track(subjects, "Subjects") if folder else subjects)}
