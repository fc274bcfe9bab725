"""One job of `emgtorch train`, given its config as plain values.

A job loads a data set, and then cross-validates a model, fits one model on all the data, or runs a study.
In a nested sweep, it computes one candidate's inner scores, or finally tests each fold's choice.
"""

import re
import statistics
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from emgtorch.cli.descriptions import describe_dataset
from emgtorch.cli.sweep import JobInfo, override_key
from emgtorch.cli.training import build_training, instantiate_targets
from emgtorch.data.dataset import Dataset
from emgtorch.data.loading import load_from_config
from emgtorch.data.splits import Split
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, pluralise, record_warnings, warn
from emgtorch.evaluation.candidate_job import score_candidate
from emgtorch.evaluation.evaluate import evaluate, run_context
from emgtorch.evaluation.nested import Candidate
from emgtorch.evaluation.plan import Plan
from emgtorch.evaluation.result import Result, write_model
from emgtorch.filesystem.cache_folder import use_samples_folder
from emgtorch.filesystem.managed_folder import ManagedFolder
from emgtorch.heads.registry import head_name, make_head
from emgtorch.kernels.backend import backend_for, use_backend
from emgtorch.models.config import ModelConfig
from emgtorch.models.loading import make_model
from emgtorch.models.model import fitted_copy
from emgtorch.models.storage import MODEL_FILE
from emgtorch.options.validation import build_settings
from emgtorch.pipeline.cache import FeatureCache, disk_cache
from emgtorch.report.choices import INNER_SCORES_NOTE, candidates_table, choices_table
from emgtorch.report.run_report import OPTIMISTIC_NOTICE, VALIDATION_NOTICE
from emgtorch.runs.folder import open_run_folder
from emgtorch.runs.formats import serialise_result
from emgtorch.runs.naming import candidate_configs, nested_title
from emgtorch.runtime import process_group
from emgtorch.runtime.devices import resolve_device
from emgtorch.runtime.terminal import show_table
from emgtorch.studies.base import StudyContext, find_study
from emgtorch.tasks.base import Control
from emgtorch.tasks.registry import task_for
from emgtorch.tracking.tracker import EvaluationLogger, Tracking

Config = Mapping[str, Any]
_POOLED_MODEL_NAME = "all"
_N_PRINTED_COLUMNS = 5  # of the table of subjects; the report shows all of them
_OMITTED_FROM_NAME = re.compile(r"wandb|cache|overwrite|plugins|tune|candidates|data\.|model\.start_from")
"""Settings that a W&B run's name omits, because they do not affect the model or may contain paths."""


class _JobSettings:
    """The validated sections of a job's config.

    Attributes:
        window: The window length and step.
        training: The settings for training networks.
        model: The model's config.
        plan: The split, the adaptation, the post-processing, the seed and the device.
        cache: The feature cache.
        tracking: The W&B settings.
        study: The study to run in place of an evaluation, if any.
        is_fit_only: Whether to fit one model without testing it, as `split=none` asks.
        name: The name of the study or the model.
        candidates: For the job that tests a nested sweep's choices, each candidate's model and folder, by
            its name. `window`, `training` and `model` are then those of the first.
        scores_candidate: Whether the job only computes inner scores, as one candidate of a nested sweep.
    """

    def __init__(self, config: Config, candidate_folders: Sequence[Path] = ()) -> None:
        self.candidates: dict[str, tuple[ModelConfig, Path]] = {}
        if candidate_folders:
            configs = candidate_configs(config)
            for (name, candidate), folder in zip(configs.items(), candidate_folders, strict=True):
                self.candidates[name] = _JobSettings(candidate).model, folder
            config = next(iter(configs.values()))
        self.window = build_settings("window", Windowing, config["window"])
        if not isinstance(config["model"], Mapping):
            raise EmgtorchError(f"model must be a group of settings, not {config['model']!r}")
        sizes = {"window_ms": self.window.length_ms, "step_ms": self.window.step_ms}
        self.training = build_training(config)
        objects = {
            "training": self.training,
            "augment": instantiate_targets("augment", config["model"].get("augment")),
        }
        self.model: ModelConfig = ModelConfig.from_settings(sizes | dict(config["model"]) | objects)
        self.plan = Plan(
            build_settings("split", Split, config["split"]),
            config.get("adapt") or "none",
            build_settings("control", Control, config["control"]),
            config["seed"],
            resolve_device(config["device"]),
            config.get("tune") or False,
        )
        self.model.begin_training(self.plan.device)
        self.cache = build_settings("cache", FeatureCache, config["cache"])
        self.tracking = build_settings("wandb", Tracking, config["wandb"])
        self.study = find_study(config["experiment"]) if config.get("experiment") else None
        if self.study and (changed := self.training.describe()):
            raise EmgtorchError(
                f"a study trains its networks as its paper did, so {min(changed)} cannot be set"
            )
        if self.study and process_group.current():
            raise EmgtorchError("a study runs in one process; start it without torchrun, or with processes=1")
        if self.plan.tune and (self.study or self.plan.split.name == "none"):
            raise EmgtorchError("tune needs a score to choose by, and a study or split=none gives none")
        self.is_fit_only = self.plan.split.name == "none" and not self.study
        self.scores_candidate = self.plan.is_nested and not self.candidates
        model_name = nested_title(len(self.candidates)) if self.candidates else self.model.title
        self.name = config["experiment"]["name"] if self.study else model_name


def _print_overview(settings: _JobSettings, data: Dataset) -> None:
    """Print the model, the data and the device, before the work starts."""
    device = settings.plan.device
    task = task_for(data, make_head(settings.model.head)).from_dataset(data)
    subjects = pluralise(len(data.subjects), "subject")
    threads = f" ({pluralise(torch.get_num_threads(), 'thread')})" if device.type == "cpu" else ""
    print(f"{settings.name} on {data.title}: {subjects}, {task}")
    print(describe_dataset(data))
    print(f"Device {device}{threads}, backend {backend_for(device)}", flush=True)


def _evaluate(
    settings: _JobSettings,
    data: Dataset,
    folder: ManagedFolder | None,
    live_log: EvaluationLogger | None = None,
) -> Result:
    """Cross-validate the configured model. Only the process that writes the results passes a `folder`."""
    plan = settings.plan
    model: Any = [
        Candidate(name, make_model(config, data), job_folder)
        for name, (config, job_folder) in settings.candidates.items()
    ] or make_model(settings.model, data)
    options: dict[str, Any] = {
        "adapt": plan.adapt,
        "tune": plan.tune,
        "seed": plan.seed,
        "device": plan.device,
    }
    return evaluate(
        model, data, plan.split, **options | asdict(plan.control), folder=folder, wandb_run=live_log
    )


def _score_candidate(
    settings: _JobSettings, data: Dataset, folder: ManagedFolder | None, wandb_run: Callable[[], Any]
) -> float:
    """Compute and store a candidate's inner scores. Print, log and return their mean."""
    model = make_model(settings.model, data)
    scores = [
        score for folds in score_candidate(model, data, settings.plan, folder).values() for score in folds
    ]
    metric = scores[0].metric
    mean = statistics.fmean(score.scores[metric] for score in scores)
    if folder:
        definition = model.task_type.scores[metric]
        print(f"The mean inner {definition.heading} is {definition.format_value(mean)}. {INNER_SCORES_NOTE}")
    if run := wandb_run():
        run.log({"inner/score": mean})
    return mean


def _fit_pooled(
    settings: _JobSettings,
    data: Dataset,
    folder: ManagedFolder | None,
    live_log: EvaluationLogger | None = None,
) -> None:
    """Fit one model on all subjects and save it untested, for `split=none`."""
    model_folder = folder and folder.path / "models" / _POOLED_MODEL_NAME
    if process_group.run_on_rank_zero(lambda: bool(model_folder and (model_folder / MODEL_FILE).exists())):
        warn(f"{model_folder} was trained before, and stays as it is; add overwrite=true to train it again")
        return
    plan = settings.plan
    model = make_model(settings.model, data)
    if plan.control.rest in data.labels:
        data = replace(data, protocol=replace(data.protocol, rest=plan.control.rest))
    data = data.side(plan.split.pooled(data, 0, 0.0).train)
    with run_context(
        folder, live_log or EvaluationLogger(lambda: None), _POOLED_MODEL_NAME, plan.seed
    ) as context:
        model = fitted_copy(model, data, plan.device, context)
        if folder:
            write_model(folder, _POOLED_MODEL_NAME, model)
    for finding in model.task.describe_fit(model.pipeline):
        print(finding)


def _run_evaluation(
    settings: _JobSettings, data: Dataset, folder: ManagedFolder, wandb_run: Callable[[], Any]
) -> float:
    """Cross-validate the model, print the scores and findings, and return the main score."""
    plan = settings.plan
    result = _evaluate(settings, data, folder, EvaluationLogger(wandb_run))
    if result.summary.choices:
        show_table(*candidates_table([result.summary]))
        show_table(*choices_table(result.summary), n_key_columns=2)
    header, rows = result.report.tables["subjects"]
    show_table(header[:_N_PRINTED_COLUMNS], [row[:_N_PRINTED_COLUMNS] for row in rows])
    print(*result.report.findings, sep="\n")
    if plan.split.optimistic:
        print(OPTIMISTIC_NOTICE)
    if plan.scores_validation:
        print(VALIDATION_NOTICE)
    return result.summary.score


def _run_study(
    settings: _JobSettings, data: Dataset, folder: ManagedFolder, wandb_run: Callable[[], Any]
) -> None:
    """Run the configured study, print its findings and write its report."""
    assert settings.study is not None
    with record_warnings() as warnings:
        report = settings.study(StudyContext(data.trimmed(), settings.window, settings.plan))
    print("", *report.flags, *(f"- {finding}" for finding in report.findings), sep="\n")
    warnings = [*data.warnings, *warnings]
    report.add_warnings(warnings)
    report.write(folder)
    summary = {
        "study": settings.name,
        "data": data.name,
        "simulated": data.simulated,
        "findings": report.findings,
    }
    folder.write("study.json", serialise_result(summary | {"warnings": warnings}))
    if run := wandb_run():
        report.log(run)


def _parse_value(text: str) -> float | str:
    """Convert an override's value to a float if it is a number, so that W&B can plot against it."""
    return float(text) if re.fullmatch(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", text) else text


def _wandb_metadata(
    settings: _JobSettings, data: Dataset, config: Config, job_info: JobInfo
) -> tuple[str, Config, list[str]]:
    """Return the W&B run's name, config and tags. The config gains keys to filter and group by."""
    changed = job_info.swept or [
        override for override in job_info.overrides if not _OMITTED_FROM_NAME.match(override_key(override))
    ]
    name_overrides = [
        override.lstrip("+")
        for override in changed
        if override_key(override) not in ("model", "data", "experiment")
    ]
    nested_tags = ["inner"] if settings.scores_candidate else ["nested"]
    stage_tags = {True: ["validation"], "test": ["best"], "nested": nested_tags, False: []}[
        settings.plan.tune
    ]
    name_suffix = ["best"] if "best" in stage_tags else []
    name = ", ".join([f"{settings.name} on {data.title}", *name_overrides, *name_suffix])
    swept = {
        override_key(override).replace(".", "_"): _parse_value(override.partition("=")[2])
        for override in job_info.swept
    }
    setting = " ".join(override for override in changed if override_key(override) != "seed")
    filter_keys = {"head": head_name(make_head(settings.model.head).spec), "setting": setting, "swept": swept}
    tags = [settings.name, *(["simulated"] if data.simulated else [data.name]), *stage_tags, *job_info.swept]
    return name, {**config, **filter_keys}, list(dict.fromkeys(tags))


def run_job(
    config: Config,
    config_for_data: Callable[[Dataset], Config],
    folder: Path,
    job_info: JobInfo,
) -> float | None:
    """Validate the config, load the data, run the job and write its results.

    Args:
        config: The resolved config.
        config_for_data: Returns the config again, updated with the protocol of the loaded data set.
        folder: The run's output folder.
        job_info: The overrides and the sweep that started the job.

    Returns:
        The main score, for which higher is better. None for a study, for `split=none`, and in a distributed
        process that does not write the results.
    """
    if config.get("tune") == "nested" and not job_info.sweep:
        raise EmgtorchError(
            "tune=nested chooses among the settings of a sweep; add -m, and values such as model.head=lda,qda"
        )
    cache = _JobSettings(config, job_info.candidate_folders).cache
    with record_warnings() as warnings:
        if (tasks := process_group.detect_launcher()) and not process_group.current():
            warn(
                f"each of {tasks.launcher}'s {tasks.size} tasks does this whole job alone; "
                f"add processes={tasks.size} to train one network together"
            )
        for name in job_info.unused_settings:
            warn(f"nothing reads the setting {name}, so it has no effect; `--cfg job` lists the settings")
    with use_samples_folder(cache.folder):
        data = load_from_config(config["data"])
    data = replace(data, warnings=[*warnings, *data.warnings])
    config = config_for_data(data)
    settings = _JobSettings(config, job_info.candidate_folders)
    writer_folder = process_group.run_on_rank_zero(folder.resolve)
    if not process_group.is_rank_zero():
        if folder.resolve() != writer_folder:
            with suppress(OSError):
                folder.rmdir()  # Hydra creates a time-stamped folder for each process.
        with use_backend(config["backend"]), disk_cache(cache), use_samples_folder(cache.folder):
            if settings.scores_candidate:
                _score_candidate(settings, data, None, lambda: None)
            else:
                (_fit_pooled if settings.is_fit_only else _evaluate)(settings, data, None)
        return None
    name, wandb_config, tags = _wandb_metadata(settings, data, config, job_info)
    tracking = Tracking("disabled") if job_info.is_repeat and not config["overwrite"] else settings.tracking
    with (
        use_backend(config["backend"]),
        disk_cache(cache),
        use_samples_folder(cache.folder),
        open_run_folder(folder, config, config["overwrite"], command=True) as locked_folder,
        tracking.run(folder, name, wandb_config, job_info.sweep, tags) as wandb_run,
    ):
        _print_overview(settings, data)
        score = None
        if settings.is_fit_only:
            _fit_pooled(settings, data, locked_folder, EvaluationLogger(wandb_run))
        elif settings.scores_candidate:
            score = _score_candidate(settings, data, locked_folder, wandb_run)
        elif settings.study:
            _run_study(settings, data, locked_folder, wandb_run)
        else:
            score = _run_evaluation(settings, data, locked_folder, wandb_run)
        if tracking.artifacts and (run := wandb_run()):
            tracking.log_artifacts(run, locked_folder.path)
    if settings.is_fit_only:
        print(
            f"Untested model of all subjects in {data.title}: {folder / 'models' / _POOLED_MODEL_NAME}",
            flush=True,
        )
    elif not settings.scores_candidate:
        print(f"Report on {data.title}: {folder / 'report.html'}", flush=True)
    return score
