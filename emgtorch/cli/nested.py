"""A sweep with `tune=nested`: checking its candidates before it starts, and testing their choices at its end.

Each job of the sweep stores one candidate's inner scores. Then one more job for each seed, in best/, chooses
by those scores in every fold, and tests the choice. The candidates always come from the current command.
"""

import statistics
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper  # noqa: PLC2701  (It has no public path.)
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from emgtorch.cli.launchers import launch_jobs, sweep_arguments
from emgtorch.cli.sweep import (
    BEST_FOLDER,
    RANKING_FILE,
    SETTINGS_FILE,
    Job,
    assign_job_folder,
    override_key,
)
from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.evaluation.candidates import check_one_step
from emgtorch.filesystem.managed_folder import ManagedFolder
from emgtorch.filesystem.tables import Table, format_csv
from emgtorch.report.choices import CHOICES_NOTE, INNER_SCORES_NOTE, candidates_table, choices_table
from emgtorch.report.page import Report
from emgtorch.runs.folder import RUNTIME_SETTINGS
from emgtorch.runs.naming import nested_config
from emgtorch.runs.summary import Summary, common_primary_score
from emgtorch.runtime.terminal import show_table

_CHOICES_FILE = "choices.csv"
_SHARED_SECTIONS = "tune", "data", "split", "adapt", "control", "experiment", "plugins", *RUNTIME_SETTINGS
"""The sections of the config that all candidates must share, as one job tests them all."""


class CandidateJob(NamedTuple):
    """One job of a nested sweep.

    Attributes:
        name: The candidate's name: the overrides that the sweep changes, except the seed.
        overrides: All of the job's overrides.
        config: The job's config, without Hydra's section.
        folder: The folder that Hydra assigns to the job, or after the sweep, the one that the job used.
    """

    name: str
    overrides: list[str]
    config: DictConfig
    folder: Path


def _plain(config: DictConfig) -> Any:
    """Convert a config to plain values. It stays unresolved if it is faulty, which its job will report."""
    try:
        return OmegaConf.to_container(config, resolve=True)
    except OmegaConfBaseException:
        return OmegaConf.to_container(config)


def _compose_job(
    sweep: DictConfig, overrides: list[str], index: int, swept_keys: Sequence[str]
) -> CandidateJob:
    """Compose one job's config and folder, as Hydra's launchers do."""
    config = GlobalHydra.instance().config_loader().load_sweep_config(sweep, overrides)
    with open_dict(config):
        config.hydra.job.id = config.hydra.job.num = index
        folder = Path(str(sweep.hydra.sweep.dir), str(config.hydra.sweep.subdir))
        task_overrides = list(config.hydra.overrides.task)
        del config["hydra"]
    named_by = [override for override in task_overrides if override_key(override) in {*swept_keys} - {"seed"}]
    return CandidateJob(" ".join(named_by), task_overrides, config, folder)


def _check_candidates(jobs: Sequence[CandidateJob]) -> None:
    """Raise unless the jobs are two or more candidates for the same folds."""
    configs = [_plain(job.config) for job in jobs]
    for section in _SHARED_SECTIONS:
        if any(config.get(section) != configs[0].get(section) for config in configs):
            raise EmgtorchError(
                f"tune=nested compares models on the same folds, so it cannot sweep over {section}; "
                "run one sweep for each value"
            )
    check_one_step(OmegaConf.select(job.config, "window.step_ms") for job in jobs)
    if len({job.name for job in jobs}) < 2:
        raise EmgtorchError(
            'tune=nested needs two or more settings to choose among, as in "model.head=lda,qda"'
        )


def plan_nested_sweep(sweep: DictConfig, swept_keys: Sequence[str]) -> list[CandidateJob]:
    """List the jobs of a nested sweep, and refuse one that could not be finished or would leak.

    Args:
        sweep: The sweep's config.
        swept_keys: The config keys that the sweep changes.

    Returns:
        The jobs in the order of the command, which breaks ties. The list is empty for any other sweep.
    """
    arguments = sweep_arguments(sweep)
    tune_arguments = [argument for argument in arguments if override_key(argument) == "tune"]
    if sweep.get("tune") != "nested" and not any("nested" in argument for argument in tune_arguments):
        return []
    if not sweep.hydra.sweeper["_target_"].endswith(f".{BasicSweeper.__name__}"):
        raise EmgtorchError(
            "tune=nested cannot use a sweeper such as Optuna: it would propose settings from the scores of "
            "all folds, and one fold's validation data is another's test data; "
            "list the values, or use tune=true"
        )
    parsed = OverridesParser.create(GlobalHydra.instance().config_loader()).parse_overrides(arguments)
    (batch,) = BasicSweeper.split_arguments(parsed, max_batch_size=None)
    jobs = [_compose_job(sweep, overrides, index, swept_keys) for index, overrides in enumerate(batch)]
    _check_candidates(jobs)
    return jobs


def nested_overrides(candidates: Sequence[CandidateJob]) -> list[str]:
    """Return what identifies the job that tests these candidates: their common overrides, and their names."""
    common = [o for o in candidates[0].overrides if all(o in job.overrides for job in candidates)]
    return [*common, f"candidates=[{', '.join(job.name for job in candidates)}]"]


def resolve_job_config(
    config: DictConfig, candidates: Sequence[CandidateJob], resolve: Callable[[DictConfig], Any]
) -> Any:
    """Apply `resolve` to a job's config. If it tests candidates, resolve theirs instead, and merge them."""
    if not candidates:
        return resolve(config)
    return nested_config({candidate.name: resolve(candidate.config) for candidate in candidates})


def _run_test_job(task_function: Callable[..., Any], jobs: Sequence[CandidateJob], config: DictConfig) -> Any:
    """Run the job that chooses among the candidates with this config's seed."""
    return task_function(config, _candidates_by_seed(jobs)[config.seed])


def _candidates_by_seed(jobs: Sequence[CandidateJob]) -> dict[int, list[CandidateJob]]:
    """Group the jobs by their seed. A value that the command repeats counts once."""
    groups: dict[int, dict[str, CandidateJob]] = {}
    for job in jobs:
        groups.setdefault(job.config.seed, {}).setdefault(job.name, job)
    return {seed: list(group.values()) for seed, group in groups.items()}


def _raise_for_failures(jobs: Sequence[Job], consequence: str) -> None:
    """Raise if any of the jobs failed, with the cause of the first."""
    if failed := [job for job in jobs if job.failed]:
        raise EmgtorchError(
            f"{len(failed)} of {len(jobs)} jobs failed, so {consequence}; the first is {failed[0].folder}: "
            f"{failed[0].failure}. Each one's error.txt says more"
        )


def _describe_result(summaries: Sequence[Summary]) -> str:
    """State the test score of the nested cross-validation: with its interval, or its spread over seeds."""
    name = common_primary_score(summaries)
    score = summaries[0].scores[name]
    value = str(summaries[0].cell(name))
    if len(summaries) > 1:
        means = [summary.estimate(name).mean for summary in summaries]
        value = (
            f"{score.format_value(statistics.fmean(means))}, with an SD of "
            f"{score.format_value(statistics.stdev(means))} over {len(means)} seeds"
        )
    subjects = pluralise(len(summaries[0].subjects), "subject")
    return f"With each fold's choice, the test {score.heading} of {subjects} is {value}. Report this result."


def _report(sweep: ManagedFolder, tests: Sequence[Job]) -> None:
    """Write the sweep's tables and report, and print its candidates and its result."""
    summaries = [job.summary for job in tests if job.summary]
    first = summaries[0]
    candidates = candidates_table(summaries)
    choices = Table(
        ["seed", *choices_table(first).header],
        [[summary.seed, *row] for summary in summaries for row in choices_table(summary).rows],
    )
    test_rows = [
        [
            summary.seed,
            job.folder.relative_to(sweep.path).as_posix(),
            summary.cell(common_primary_score(summaries)),
        ]
        for job, summary in zip(tests, summaries, strict=True)
    ]
    report = Report(f"Nested sweep on {first.data_title}", first.credit, first.simulated)
    report.findings.append(_describe_result(summaries))
    heading = first.scores[common_primary_score(summaries)].heading
    note = "Each job's folder has its own report, with every subject's scores and a methods paragraph."
    report.add_table("Tests", ["seed", "job", f"test {heading}"], test_rows, note)
    report.add_table("Settings", *candidates, INNER_SCORES_NOTE)
    report.add_table("Choices", *choices, CHOICES_NOTE)
    sweep.remove([RANKING_FILE])  # An earlier sweep in this folder may have written it.
    sweep.write(SETTINGS_FILE, format_csv(candidates.frame()))
    sweep.write(_CHOICES_FILE, format_csv(choices.frame()))
    report.write(sweep)
    show_table(*candidates, f"\nNested sweep {sweep.path}, on {first.data_title}")
    print(INNER_SCORES_NOTE, *report.findings, f"Report: {sweep.path / 'report.html'}", sep="\n")


def finish_nested_sweep(
    config: DictConfig, sweep: ManagedFolder, jobs: Sequence[CandidateJob], task_function: Callable[..., Any]
) -> None:
    """Test each fold's choice, once for each seed, and write the sweep's report.

    Args:
        config: The sweep's config.
        sweep: The sweep's locked folder.
        jobs: The result of `plan_nested_sweep`. These jobs have now ended.
        task_function: Runs a job, given its config and its candidates.

    Raises:
        EmgtorchError: If a job failed. If it was a candidate's, nothing is tested.
    """
    jobs = [
        job._replace(folder=assign_job_folder(job.folder, job.overrides, _plain(job.config)).resolve())
        for job in jobs
    ]
    _raise_for_failures([Job.read(job.folder) for job in jobs], "nothing was tested")
    groups = list(_candidates_by_seed(jobs).values())
    print("\nTesting each fold's choice", flush=True)
    launch_overrides = [
        [*group[0].overrides, f"hydra.sweep.subdir={BEST_FOLDER}/{index}"]
        for index, group in enumerate(groups)
    ]
    launch_jobs(config, partial(_run_test_job, task_function, jobs), launch_overrides)
    runtime = {"overwrite": config.get("overwrite")}
    tests = [
        Job.read(assign_job_folder(sweep.path / BEST_FOLDER / str(index), nested_overrides(group), runtime))
        for index, group in enumerate(groups)
    ]
    _raise_for_failures(tests, "the sweep has no result")
    _report(sweep, tests)
