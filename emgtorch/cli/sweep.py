"""A sweep's own files: how each job ended, and the ranking of them all."""

import itertools
import re
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from emgtorch.errors import EmgtorchError
from emgtorch.evaluation.summary import Summary, read_summary, shared_headline
from emgtorch.ownership import OwnedFolder
from emgtorch.report.tables import Table, csv_text, rounded
from emgtorch.results.report import unscored_shares
from emgtorch.runs.folder import MAY_CHANGE, first_difference
from emgtorch.runs.unmarked import stored_config
from emgtorch.terminal import plain_messages, say, show_table

_FAILURE, _OVERRIDES, _RANKING, _HYDRAS = "error.txt", "overrides.txt", "ranking.csv", "multirun.yaml"
_UNFINISHED = "error: the job did not finish"
_ADVICE = "choose another hydra.sweep.dir"


def _starts_with(file: Path, text: str) -> bool:
    return file.is_file() and file.read_bytes().startswith(text.encode())


def claim_sweep(folder: OwnedFolder) -> None:
    """Refuse a folder in which the sweep's files would replace someone else's."""
    hydras = folder.path / _HYDRAS
    if not folder.is_marked and hydras.is_file() and b"emgtorch.cli.train.Ranking" in hydras.read_bytes():
        folder.adopt(
            [_HYDRAS, *([_RANKING] if _starts_with(folder.path / _RANKING, "rank,settings,job") else [])]
        )
    folder.refuse_foreign([_RANKING, _HYDRAS])
    folder.reserve(_HYDRAS)


def sweep_folder(path: Path) -> OwnedFolder:
    """The folder, not yet locked."""
    return OwnedFolder(path, "sweep", _ADVICE)


@contextmanager
def _job_folder(path: Path, overrides: Sequence[str]) -> Iterator[OwnedFolder]:
    with OwnedFolder(path, "job", _ADVICE) as folder:
        has_failed = _starts_with(path / _FAILURE, "error: ")
        if not folder.is_marked and (path / _OVERRIDES).is_file() and (has_failed or stored_config(path)):
            folder.adopt([_OVERRIDES, *([_FAILURE] if has_failed else [])])  # a job of format 1
        folder.refuse_foreign([_OVERRIDES, _FAILURE])
        if _OVERRIDES not in folder.files:
            folder.write(_OVERRIDES, "\n".join(overrides))
        yield folder


def as_typed(overrides: Sequence[str]) -> list[str]:
    """A job's overrides, without what the command added for Hydra."""
    return [re.sub(r"^\+\+(?=model\.head=)", "", word) for word in overrides]


def _deciding(overrides: Sequence[str]) -> set[str]:
    """The overrides that decide a job's result."""
    return {word for word in overrides if re.split(r"[.=]", word.lstrip("+~"))[0] not in MAY_CHANGE}


def _holds(folder: Path, overrides: Sequence[str], config: Mapping[str, Any]) -> bool:
    """Whether a job's folder is for these settings, however they were spelt."""
    noted = (folder / _OVERRIDES).read_text(encoding="utf-8").splitlines()
    if _deciding(noted) == _deciding(overrides):
        return True
    stored = stored_config(folder)
    return stored is not None and first_difference(stored, config) is None


def place_job(numbered: Path, overrides: Sequence[str], config: Mapping[str, Any]) -> Path:
    """The folder of a job, which Hydra would put in the folder of its number.

    A sweep that is repeated with other values numbers its jobs anew. So a job goes on in the folder that has
    its settings, and a new one takes a number that is free.
    """
    if config.get("overwrite") or not numbered.name.isdecimal():
        return numbered
    sweep = numbered.parent
    with FileLock(sweep / ".emgtorch-places.lock"):
        taken = sorted(file.parent for file in sweep.glob(f"*/{_OVERRIDES}"))
        for folder in sorted(taken, key=lambda folder: folder != numbered):
            if _holds(folder, overrides, config):
                return folder
        others = (sweep / str(number) for number in itertools.count())
        free = next(folder for folder in itertools.chain([numbered], others) if folder not in taken)
        with _job_folder(free, overrides) as claimed:
            claimed.write(_FAILURE, _UNFINISHED)
        return free


def _note_failure(folder: OwnedFolder, overrides: Sequence[str], cause: str) -> None:
    folder.write(_FAILURE, f"error: {cause}\nsettings: {' '.join(overrides)}\n")
    say(f"error: {cause}")


def note_death(numbered: Path, overrides: Sequence[str], config: Mapping[str, Any], cause: str) -> None:
    """For a job whose process could not say why it ended."""
    with _job_folder(place_job(numbered, overrides, config), overrides) as folder:
        _note_failure(folder, overrides, cause)


def has_finished(path: Path) -> bool:
    """Whether an earlier sweep ran this job to its end."""
    return (path / _OVERRIDES).is_file() and not (path / _FAILURE).exists()


def run_in_sweep(work: Callable[[], None], path: Path, overrides: Sequence[str]) -> None:
    """A failure must not stop the other jobs, so it is noted for the ranking."""
    with plain_messages(), _job_folder(path, overrides) as folder:
        folder.write(_FAILURE, _UNFINISHED)
        try:
            work()
        except Exception as error:
            if type(error).__name__ == "UncompletedJobError":  # It is submitit's notice of a time limit.
                raise
            is_plain = isinstance(error, EmgtorchError | OSError)
            _note_failure(
                folder, overrides, str(error) if is_plain else f"{error!r}\n{traceback.format_exc()}"
            )
        else:
            folder.write(_OVERRIDES, "\n".join(overrides))
            folder.remove([_FAILURE])


class _Job(NamedTuple):
    folder: Path
    overrides: list[str]
    failed: bool
    summary: Summary | None

    @property
    def failure(self) -> str:
        """The cause, up to any advice."""
        message = (self.folder / _FAILURE).read_text(encoding="utf-8").removeprefix("error: ")
        return re.split(r"[;\n]", message)[0]

    @classmethod
    def read(cls, folder: Path) -> "_Job":
        overrides = (folder / _OVERRIDES).read_text(encoding="utf-8").splitlines()
        failed = (folder / _FAILURE).exists()
        has_metrics = not failed and (folder / "metrics.json").exists()
        return cls(folder, overrides, failed, read_summary(folder) if has_metrics else None)


def rank(sweep: OwnedFolder) -> None:
    """Write and show one table of the jobs, the best first. Exit with an error if any failed."""
    folders = sorted(file.parent for file in sweep.path.rglob(_OVERRIDES))
    jobs = [_Job.read(folder) for folder in folders if (folder / _FAILURE).exists() or stored_config(folder)]
    summaries = [job.summary for job in jobs if job.summary]
    headlines = {own.task: shared_headline([s for s in summaries if s.task == own.task]) for own in summaries}

    def order(job: _Job) -> tuple[bool, str, float]:
        if job.summary is None:
            return True, "", job.failed
        return False, job.summary.task, -job.summary.estimate(headlines[job.summary.task]).mean

    shared = set.intersection(*(set(job.overrides) for job in jobs)) if len(jobs) > 1 else set()
    rows = []
    for place, job in enumerate(sorted(jobs, key=order), 1):
        folder, overrides, failed, summary = job
        settings = " ".join(word for word in overrides if word not in shared)
        row = [place, settings, folder.relative_to(sweep.path).as_posix()]
        if summary:
            notes = [*(["optimistic"] if summary.split.optimistic else []), *unscored_shares(summary)]
            rows.append([*row, summary.data_title, summary.cell(headlines[summary.task]), "; ".join(notes)])
        else:
            rows.append([*row, "", rounded(None, ""), "failed" if failed else "see its report"])
        rows[-1].append(job.failure if failed else "")
    headings = dict.fromkeys(summary.scores[headlines[summary.task]].heading for summary in summaries)
    table = Table(
        ["rank", "settings", "job", "data", " or ".join(headings) or "accuracy (%)", "note", "cause"], rows
    )
    sweep.write(_RANKING, csv_text(table.frame()))
    columns = slice(None if any(job.failed for job in jobs) else -1)
    show_table(table.header[columns], [row[columns] for row in rows], f"\nSweep {sweep.path}")
    if len({tuple(result.tested for result in summary.subjects.values()) for summary in summaries}) > 1:
        say(
            "warning: these jobs were tested on different recordings, "
            "so their ranks do not compare models alone"
        )
    if failures := sum(job.failed for job in jobs):
        raise EmgtorchError(f"{failures} of {len(jobs)} jobs failed; each one's {_FAILURE} says why")
