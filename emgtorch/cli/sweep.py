"""The folder of a Hydra sweep: assigning a subfolder to each job, and recording how the job ended.

A job's folder holds its overrides in overrides.txt. It also holds error.txt from the job's start until it
succeeds, so a job that is killed counts as failed.
"""

import itertools
import math
import re
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from emgtorch.errors import EmgtorchError
from emgtorch.filesystem.locks import file_lock
from emgtorch.filesystem.managed_folder import ManagedFolder
from emgtorch.runs.folder import RUNTIME_SETTINGS, SWEPT_SETTINGS_FILE, first_differing_section
from emgtorch.runs.formats import read_run_config
from emgtorch.runs.summary import Summary, read_summary
from emgtorch.runtime import process_group
from emgtorch.runtime.terminal import concise_messages, print_status

RANKING_FILE = "ranking.csv"
SETTINGS_FILE = "settings.csv"
BEST_FOLDER = "best"
_ERROR_FILE = "error.txt"
_OVERRIDES_FILE = "overrides.txt"
_HYDRA_SWEEP_FILE = "multirun.yaml"
_UNFINISHED_MESSAGE = "error: the job did not finish"
_ADVICE = "choose another hydra.sweep.dir"
JobFunction = Callable[[bool], float | None]
"""Runs a job and returns its score. The argument says whether the same job has finished before."""


class JobInfo(NamedTuple):
    """How a job was started: its command-line overrides and its sweep."""

    overrides: Sequence[str]
    swept: Sequence[str]
    """The overrides whose values the sweep changes from job to job."""
    sweep: str | None
    """The sweep's name, which is its W&B group, or None for a single run."""
    is_repeat: bool
    """Whether the sweep has finished this job before, so that it is already logged to W&B."""
    unused_settings: Sequence[str]
    """Settings that were added with +, but have no effect."""
    candidate_folders: Sequence[Path] = ()
    """For the job that tests the choices of a nested sweep, the folder of each candidate's inner scores."""


def _starts_with(file: Path, text: str) -> bool:
    return file.is_file() and file.read_bytes().startswith(text.encode())


def claim_sweep(folder: ManagedFolder, keys: Sequence[str]) -> None:
    """Reserve the sweep's files in its folder, and record the swept keys.

    Args:
        folder: The sweep's locked folder. One that was written before folders had markers is adopted.
        keys: The config keys that the sweep changes.

    Raises:
        EmgtorchError: If the sweep would overwrite files that emgtorch did not write.
    """
    hydra_file = folder.path / _HYDRA_SWEEP_FILE
    is_unmarked = not folder.has_marker and hydra_file.is_file()
    if is_unmarked and b"emgtorch.cli.train.Ranking" in hydra_file.read_bytes():
        has_ranking = _starts_with(folder.path / RANKING_FILE, "rank,settings,job")
        folder.track_files([_HYDRA_SWEEP_FILE, RANKING_FILE] if has_ranking else [_HYDRA_SWEEP_FILE])
    folder.check_no_untracked(
        [RANKING_FILE, SETTINGS_FILE, "report.html", SWEPT_SETTINGS_FILE, _HYDRA_SWEEP_FILE]
    )
    folder.reserve(_HYDRA_SWEEP_FILE)
    folder.write(SWEPT_SETTINGS_FILE, "\n".join(keys))


def read_swept_keys(sweep: Path) -> list[str]:
    """Return the config keys that `claim_sweep` recorded in a sweep's folder."""
    path = sweep / SWEPT_SETTINGS_FILE
    return path.read_text(encoding="utf-8").splitlines() if path.is_file() else []


def override_key(override: str) -> str:
    """Return an override's config key, such as "seed" for "+seed=1"."""
    return override.lstrip("+~").partition("=")[0]


def sweep_folder(path: Path) -> ManagedFolder:
    """Return a sweep's folder, which is locked when it is entered as a context manager."""
    return ManagedFolder(path, "sweep", _ADVICE)


@contextmanager
def _lock_job_folder(path: Path, overrides: Sequence[str]) -> Iterator[tuple[ManagedFolder, bool]]:
    """Lock a job's folder, and yield it together with whether the job has finished before.

    A sweeper may propose the same settings twice in one batch. They share a folder, so the second waits.
    The tasks of one distributed job must not wait, because they have to train together.
    """
    with ManagedFolder(path, "job", _ADVICE, wait=process_group.detect_launcher() is None) as folder:
        has_finished = (path / _OVERRIDES_FILE).is_file() and not (path / _ERROR_FILE).exists()
        has_failed = _starts_with(path / _ERROR_FILE, "error: ")
        # Adopt a job's folder of format 1, which has no ownership marker.
        is_unmarked = not folder.has_marker and (path / _OVERRIDES_FILE).is_file()
        if is_unmarked and (has_failed or read_run_config(path)):
            folder.track_files([_OVERRIDES_FILE, _ERROR_FILE] if has_failed else [_OVERRIDES_FILE])
        folder.check_no_untracked([_OVERRIDES_FILE, _ERROR_FILE])
        if _OVERRIDES_FILE not in folder.files:
            folder.write(_OVERRIDES_FILE, "\n".join(overrides))
        yield folder, has_finished


def _result_overrides(overrides: Sequence[str]) -> set[str]:
    """Return the overrides that can affect a job's result."""
    return {
        override
        for override in overrides
        if re.split(r"[.=]", override.lstrip("+~"))[0] not in RUNTIME_SETTINGS
    }


def _matches_job(folder: Path, overrides: Sequence[str], config: Mapping[str, Any]) -> bool:
    """Return whether a job's folder holds these settings, even if its overrides were written differently."""
    recorded = (folder / _OVERRIDES_FILE).read_text(encoding="utf-8").splitlines()
    if _result_overrides(recorded) == _result_overrides(overrides):
        return True
    stored = read_run_config(folder)
    return stored is not None and first_differing_section(stored, config) is None


def assign_job_folder(numbered_folder: Path, overrides: Sequence[str], config: Mapping[str, Any]) -> Path:
    """Choose the folder of a job.

    Hydra numbers the jobs again when a sweep is repeated with other values. So a job resumes in the folder
    that holds its settings, and a new job gets a number that is unused.

    Args:
        numbered_folder: The folder that Hydra assigned, which is named after the job's index.
        overrides: The job's overrides.
        config: The job's config.

    Returns:
        The folder to use. With `overwrite=true` or a custom folder name, it is `numbered_folder`.
    """
    if config.get("overwrite") or not numbered_folder.name.isdecimal():
        return numbered_folder
    sweep = numbered_folder.parent
    with file_lock(sweep / ".emgtorch-places.lock", _ADVICE):
        job_folders = sorted(file.parent for file in sweep.glob(f"*/{_OVERRIDES_FILE}"))
        for folder in sorted(job_folders, key=lambda folder: folder != numbered_folder):
            if _matches_job(folder, overrides, config):
                return folder
        candidates = (sweep / str(index) for index in itertools.count())
        free_folder = next(
            folder for folder in itertools.chain([numbered_folder], candidates) if folder not in job_folders
        )
        with _lock_job_folder(free_folder, overrides) as (claimed, _):
            claimed.write(_ERROR_FILE, _UNFINISHED_MESSAGE)
        return free_folder


def _record_failure(folder: ManagedFolder, overrides: Sequence[str], cause: str) -> None:
    """Write the cause of a job's failure to its error.txt, and print it."""
    folder.write(_ERROR_FILE, f"error: {cause}\nsettings: {' '.join(overrides)}\n")
    print_status(f"error: {cause}")


def record_killed_job(
    numbered_folder: Path, overrides: Sequence[str], config: Mapping[str, Any], cause: str
) -> None:
    """Record the failure of a job whose process ended before it could do so.

    Args:
        numbered_folder: The folder that Hydra assigned.
        overrides: The job's overrides.
        config: The job's config.
        cause: Why the process ended.
    """
    path = assign_job_folder(numbered_folder, overrides, config)
    with _lock_job_folder(path, overrides) as (folder, has_finished):
        if has_finished and not config.get("overwrite"):  # An identical job has succeeded.
            print_status(f"warning: a repeat of the finished job in {folder.path} was lost: {cause}")
        else:
            _record_failure(folder, overrides, cause)


def run_in_sweep(job_function: JobFunction, path: Path, overrides: Sequence[str]) -> float | None:
    """Run one job of a sweep. A failure is recorded for the ranking, and does not stop the other jobs.

    Args:
        job_function: The job.
        path: The job's folder, from `assign_job_folder`.
        overrides: The job's overrides.

    Returns:
        The job's score, or -inf if it failed, so that a sweeper ranks it last.
    """
    with concise_messages(), _lock_job_folder(path, overrides) as (folder, has_finished):
        folder.write(_ERROR_FILE, _UNFINISHED_MESSAGE)
        try:
            score = job_function(has_finished)
        except Exception as error:
            if type(error).__name__ == "UncompletedJobError":  # submitit signals a time limit this way.
                raise
            is_user_error = isinstance(error, EmgtorchError | OSError)
            _record_failure(
                folder, overrides, str(error) if is_user_error else f"{error!r}\n{traceback.format_exc()}"
            )
            return -math.inf
        folder.write(_OVERRIDES_FILE, "\n".join(overrides))
        folder.remove([_ERROR_FILE])
        return score


class Job(NamedTuple):
    """A job of a sweep, as read from its folder. `summary` is None if it failed or has no scores."""

    folder: Path
    overrides: list[str]
    failed: bool
    summary: Summary | None

    @property
    def failure(self) -> str:
        """The first clause of the error message, without the advice that follows it."""
        message = (self.folder / _ERROR_FILE).read_text(encoding="utf-8").removeprefix("error: ")
        return re.split(r"[;\n]", message)[0]

    @property
    def setting(self) -> frozenset[str]:
        """The overrides that affect the result, except `seed` and `tune`."""
        return frozenset(
            override
            for override in _result_overrides(self.overrides)
            if override_key(override) not in ("seed", "tune")
        )

    @classmethod
    def read(cls, folder: Path) -> "Job":
        """Read a job's overrides, status and any scores from its folder."""
        overrides = (folder / _OVERRIDES_FILE).read_text(encoding="utf-8").splitlines()
        failed = (folder / _ERROR_FILE).exists()
        has_metrics = not failed and (folder / "metrics.json").exists()
        return cls(folder, overrides, failed, read_summary(folder) if has_metrics else None)


def read_jobs(folder: Path) -> list[Job]:
    """Read the jobs that have started in a sweep's folder, excluding the test jobs of the best setting."""
    folders = sorted(
        file.parent for file in folder.rglob(_OVERRIDES_FILE) if folder / BEST_FOLDER not in file.parents
    )
    return [
        Job.read(job_folder)
        for job_folder in folders
        if (job_folder / _ERROR_FILE).exists() or read_run_config(job_folder)
    ]
