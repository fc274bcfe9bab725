"""Logging of jobs and evaluations to Weights & Biases (W&B).

`Tracking` holds the `wandb` section of the config, and opens one run per job. Runs are online only if the
user has logged in and has not turned W&B off. `EvaluationLogger` logs progress to an open run.
"""

import functools
import netrc
import os
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

from emgtorch.errors import EmgtorchError, warn
from emgtorch.options.validation import get_parameters
from emgtorch.runs.folder import SWEPT_SETTINGS_FILE
from emgtorch.tracking.guarded_run import GuardedRun, guard_run, summarise_error
from emgtorch.tracking.job_run import JobRun, latest_run_id, read_timeouts

_DEFAULT_PROJECT = "emgtorch"
_MAX_TAG_LENGTH = 64
_MAX_NAME_LENGTH = 128
_FORBIDDEN_IN_NAMES = "/\\#?%:"  # Project and entity names appear in URLs.
_FORBIDDEN_IN_IDS = ":;,#?/'"
_ARTIFACTS = {"models": ("model", "models"), "predictions": ("predictions", "predictions.csv")}
"""For each artifact, its type in W&B and its path within a run's folder."""
_NON_ONLINE_MODES = {"offline": "offline", "dryrun": "offline", "disabled": "disabled"}
_DEFAULT_SETTINGS = {"silent": True, "console": "off", "disable_git": True}


def _import_wandb() -> Any:
    """Import wandb, with its error reporting and console output off unless the user has set them."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    return wandb


def _has_stored_key(server: str) -> bool:
    """Return whether the user's netrc file, where `wandb login` stores keys, has one for this server."""
    netrc_path = os.environ.get("NETRC")
    if netrc_path:
        files = [Path(netrc_path).expanduser()]
    else:
        files = [Path.home() / ".netrc", Path.home() / "_netrc"]
    for file in files:
        with suppress(OSError, UnicodeError, netrc.NetrcParseError):
            return urlsplit(server).netloc in netrc.netrc(file).hosts
    return False


def _is_logged_in(wandb: Any) -> bool:
    """Return whether the user has logged in, without prompting or using the network."""
    if "prompt" not in get_parameters(wandb.login):  # Older versions of `login` cannot suppress the prompt.
        settings = wandb.setup().settings
        return bool(settings.api_key or settings.identity_token_file or _has_stored_key(settings.base_url))
    try:
        return bool(wandb.login(prompt=False, verify=False))
    except wandb.errors.Error:
        return False


def _check_name(
    setting: str, name: str | None, forbidden: str = "", max_length: int = _MAX_NAME_LENGTH
) -> None:
    """Raise if a name is blank, is too long or has a forbidden character. None is accepted."""
    if name is None:
        return
    if not name.strip() or len(name) > max_length:
        raise EmgtorchError(f"{setting} must have 1 to {max_length} characters, not {name!r}")
    if invalid := [character for character in name if character in forbidden]:
        advice = "; a team goes in wandb.entity" if invalid[0] == "/" and "project" in setting.lower() else ""
        raise EmgtorchError(f"{setting} cannot contain {invalid[0]!r}, as {name!r} does{advice}")


def _check_environment() -> None:
    """Validate W&B's environment variables, which wandb would reject only after the job has started.

    wandb treats most empty variables as unset.
    """
    for variable in "WANDB_PROJECT", "WANDB_ENTITY":
        _check_name(variable, os.environ.get(variable) or None, _FORBIDDEN_IN_NAMES)
    _check_name("WANDB_RUN_GROUP", os.environ.get("WANDB_RUN_GROUP") or None)
    _check_name("WANDB_RUN_ID", os.environ.get("WANDB_RUN_ID"), _FORBIDDEN_IN_IDS)
    for tag in os.environ["WANDB_TAGS"].split(",") if "WANDB_TAGS" in os.environ else []:
        _check_name("each tag in WANDB_TAGS", tag, max_length=_MAX_TAG_LENGTH)
    read_timeouts()


@contextmanager
def _use_staging_folder(folder: Path) -> Iterator[None]:
    """Make wandb stage tables and artifacts in the job's folder, unless WANDB_DATA_DIR is set.

    The default is the home folder, which may be read-only or not shared on a cluster's nodes.
    """
    with ExitStack() as stack:
        if "WANDB_DATA_DIR" not in os.environ:
            os.environ["WANDB_DATA_DIR"] = str(folder.resolve() / "wandb")
            stack.callback(os.environ.pop, "WANDB_DATA_DIR", None)
        yield


@contextmanager
def _errors_as_warnings(consequence: str) -> Iterator[None]:
    """Turn any exception in the block into a warning that starts with `consequence`."""
    try:
        yield
    except Exception as error:
        warn(f"{consequence} ({summarise_error(error)})")


def _log_artifact(run: Any, name: str, folder: Path) -> None:
    """Log one of `_ARTIFACTS` from a run's folder, if it exists there."""
    artifact_type, relative_path = _ARTIFACTS[name]
    if (folder / relative_path).exists():
        run.log_artifact(str(folder / relative_path), name=f"{name}-{run.id}", type=artifact_type)


def _set_step_metric(guard: GuardedRun, prefix: str, step: str) -> None:
    """Set the x axis of all metrics under a prefix, and exclude them from the run's summary."""
    guard.submit(lambda run: run.define_metric(f"{prefix}/*", step_metric=step, summary="none"))


def _unreachable_marker(folder: Path) -> Path | None:
    """Return the path of the file that marks the server as unreachable for all jobs of a sweep.

    The name includes the modification time of the sweep's `SWEPT_SETTINGS_FILE`. Each launch
    rewrites that file, so a relaunched sweep tries the server again. The result is None outside a sweep.
    """
    for sweep in folder.resolve().parents:
        if (sweep / SWEPT_SETTINGS_FILE).is_file():
            return sweep / "wandb" / f"unreachable-{(sweep / SWEPT_SETTINGS_FILE).stat().st_mtime_ns}"
    return None


def _start_online_or_offline(job: JobRun, marker: Path | None) -> None:
    """Start a run online, or offline if that fails or has timed out earlier in the sweep."""
    if marker and marker.exists():
        job.start_offline("it did not answer an earlier job of this sweep")
        return
    try:
        job.start_online()
    except Exception as error:
        if marker and isinstance(error, TimeoutError):
            with suppress(OSError):
                marker.parent.mkdir(exist_ok=True)
                marker.touch()
        job.start_offline(summarise_error(error))


@dataclass(frozen=True)
class Tracking:
    """The `wandb` section of the config, which selects where a job's run is logged.

    A name that is None is taken from wandb's settings, such as WANDB_PROJECT.

    Attributes:
        mode: "auto" follows wandb's settings: WANDB_MODE, `wandb offline` and `wandb disabled`.
        project: The W&B project. The final fallback is "emgtorch".
        entity: The W&B user or team.
        group: The run group. The final fallback is the name of the job's sweep.
        artifacts: The outputs to upload in addition to the scores and the report.
    """

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    artifacts: Sequence[Literal["models", "predictions"]] = ()

    def __post_init__(self) -> None:
        _check_name("wandb.project", self.project, _FORBIDDEN_IN_NAMES)
        _check_name("wandb.entity", self.entity, _FORBIDDEN_IN_NAMES)
        _check_name("wandb.group", self.group)
        if not self._is_disabled:
            _check_environment()

    @property
    def _is_disabled(self) -> bool:
        """Whether the config or WANDB_MODE disables W&B. This check does not import wandb."""
        return (os.environ.get("WANDB_MODE") if self.mode == "auto" else self.mode) == "disabled"

    def resolve_mode(self) -> str:
        """Return "online", "offline" or "disabled".

        Without a login, online mode would prompt for one, so it falls back to offline.
        """
        if self._is_disabled:
            return "disabled"
        if self.mode == "offline":
            return "offline"
        wandb = _import_wandb()
        overrides = wandb.Settings(mode="online") if self.mode == "online" else None
        wandb_mode = wandb.setup(overrides).settings.mode
        if wandb_mode in _NON_ONLINE_MODES:
            return _NON_ONLINE_MODES[wandb_mode]
        if _is_logged_in(wandb):
            return "online"
        if "online" in (self.mode, os.environ.get("WANDB_MODE")):
            warn("W&B stays offline, as you have not run `wandb login`")
        return "offline"

    def _make_job_run(
        self, folder: Path, name: str, config: Mapping[str, Any], group: str | None, tags: Sequence[str]
    ) -> JobRun:
        """Prepare a job's run, without starting it.

        The config takes precedence over wandb's variables and settings files, and those over the defaults.
        """
        wandb = _import_wandb()
        wandb_settings = wandb.setup().settings
        previous_id = None if config.get("overwrite") else latest_run_id(folder)
        run_id = wandb_settings.run_id or previous_id or secrets.token_hex(4)
        arguments = {
            "dir": folder,
            "id": run_id,
            "name": wandb_settings.run_name or name,
            "config": dict(config),
            "tags": list(
                dict.fromkeys([*(tag[:_MAX_TAG_LENGTH] for tag in tags), *(wandb_settings.run_tags or ())])
            ),
            "project": self.project or wandb_settings.project or _DEFAULT_PROJECT,
            "entity": self.entity,
            "group": self.group or wandb_settings.run_group or group,
            "settings": {
                key: value
                for key, value in _DEFAULT_SETTINGS.items()
                if f"WANDB_{key.upper()}" not in os.environ
            },
        }
        if wandb_settings.resume:
            arguments["resume"] = wandb_settings.resume
        return JobRun(wandb, arguments, is_resumed=run_id == previous_id)

    def _start(
        self, folder: Path, name: str, config: Mapping[str, Any], group: str | None, tags: Sequence[str]
    ) -> JobRun | None:
        """Start a job's run. Return None if W&B is disabled, or with a warning if it cannot start."""
        with _errors_as_warnings("W&B is off for this job"):
            mode = self.resolve_mode()
            if mode == "disabled":
                return None
            job = self._make_job_run(folder, name, config, group, tags)
            if mode == "online":
                _start_online_or_offline(job, _unreachable_marker(folder) if group else None)
            else:
                job.start_offline(reason=None)
            return job
        return None

    def log_artifacts(self, run: Any, folder: Path) -> None:
        """Log the requested artifacts of a finished job. Missing ones are skipped.

        Args:
            run: The W&B run.
            folder: The job's folder.
        """
        with guard_run(run) as guard:
            for name in self.artifacts:
                guard.submit(functools.partial(_log_artifact, name=name, folder=folder))

    @contextmanager
    def run(
        self, folder: Path, name: str, config: Mapping[str, Any], group: str | None, tags: Sequence[str]
    ) -> Iterator[Callable[[], GuardedRun | None]]:
        """Open a W&B run for one job, and finish it when the block ends, so that a sweep's jobs never merge.

        The run starts in the background while the job proceeds. Errors from W&B become warnings.

        Args:
            folder: The job's folder. A job that resumes there also resumes its W&B run.
            name: The run's display name.
            config: The job's config.
            group: The name of the job's sweep, if it has one.
            tags: The run's tags.

        Yields:
            A function that waits for the run to start and returns it, or returns None if W&B is off.
        """
        with _use_staging_folder(folder), ThreadPoolExecutor(1) as pool:
            pending_job = pool.submit(self._start, folder, name, config, group, tags)
            exit_code = 1
            try:
                yield lambda: job.run if (job := pending_job.result()) else None
                exit_code = 0
            finally:
                if job := pending_job.result():
                    with _errors_as_warnings("W&B could not finish this run"):
                        job.finish(exit_code)


class EvaluationLogger:
    """Logs an evaluation's progress to W&B: each network's training curves and each subject's scores.

    Args:
        get_run: A function that waits for the run to start and returns it, or returns None if there is no
            run. The run may be a `wandb.Run` that the user opened.
    """

    def __init__(self, get_run: Callable[[], Any]) -> None:
        self._get_run = get_run
        self._guard: GuardedRun | None = None
        self._exit_stack = ExitStack()
        self._fit_counts: Counter[str] = Counter()
        self._defined_keys: set[str] = set()

    def run(self) -> GuardedRun | None:
        """Return the guarded run, waiting for it to start if necessary, or None if there is no run."""
        if self._guard is None and (run := self._get_run()) is not None:
            self._guard = self._exit_stack.enter_context(guard_run(run))
        return self._guard

    def flush(self) -> None:
        """Wait, with a timeout, until all queued calls have reached a run that the user opened."""
        self._guard = None
        self._exit_stack.close()

    def has_logged_curves(self, subject: str) -> bool:
        """Return whether a network's training curves have already been logged for this subject."""
        return self._fit_counts[f"subject {subject}"] > 0

    def make_fit_logger(self, scope: str, fold: int | None = None) -> Any:
        """Create the Lightning logger for the next network that is trained.

        Args:
            scope: What the fit belongs to, such as "subject 1". Metrics are prefixed with "SCOPE/fit N".
            fold: The fold that the fit is tested on, counted from 1, or None for a fit that is only saved.

        Returns:
            A `FitLogger`, or None if there is no usable run.
        """
        if (run := self.run()) is None:
            return None
        from emgtorch.tracking.fit_logger import FitLogger

        self._fit_counts[scope] += 1
        prefix = f"{scope}/fit {self._fit_counts[scope]}"
        _set_step_metric(run, prefix, "trainer/global_step")
        labels = {"subject": scope.removeprefix("subject "), "number": self._fit_counts[scope], "fold": fold}
        with run.capture_errors():
            return FitLogger(run, prefix, labels, self._defined_keys)
        return None

    def log_subject(self, position: int, subject: str, scores: Mapping[str, float]) -> None:
        """Log the scores of a subject that has been evaluated.

        Args:
            position: The subject's position in the data set, counted from 1, which is the x axis.
            subject: The subject's name.
            scores: The scores by name.
        """
        if run := self.run():
            _set_step_metric(run, "by subject", "by subject/number")
            row = {"number": position, "name": subject, **scores}
            run.log({f"by subject/{name}": value for name, value in row.items()})
