"""Summarising a finished sweep: ranking its jobs, choosing the best one to test, and writing its report.

A *setting* here is one combination of hyperparameters, which may have been run with several seeds.
"""

import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from emgtorch.cli.sweep import BEST_FOLDER, RANKING_FILE, SETTINGS_FILE, Job, override_key, read_jobs
from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.filesystem.managed_folder import ManagedFolder
from emgtorch.filesystem.tables import Table, format_csv, number_cell
from emgtorch.plotting.sweep_figures import SweptSetting, plot_score_against
from emgtorch.report.page import Report
from emgtorch.report.run_report import describe_unscored_windows
from emgtorch.runs.summary import Summary, common_primary_score
from emgtorch.runtime.terminal import print_status, show_table
from emgtorch.tasks.base import Score

_TEST_RANKING_WARNING = (
    "This ranking used the test set, so its best score is optimistic. "
    "Add tune=true to choose on validation data."
)
_CODE_REFERENCE = re.compile(r"_target_|plugins|hydra\.|\$\{")


class _Setting(NamedTuple):
    """One combination of hyperparameters, with the jobs that ran it.

    Attributes:
        jobs: The jobs, which differ only in their seeds.
        score_name: The name of the score to rank by, or "" if no job has scores.
    """

    jobs: list[Job]
    score_name: str

    @property
    def summaries(self) -> list[Summary]:
        return [job.summary for job in self.jobs if job.summary]

    @property
    def seed_scores(self) -> list[float]:
        """The score of each finished job, averaged over its subjects."""
        return [summary.estimate(self.score_name).mean for summary in self.summaries]

    @property
    def score(self) -> Score:
        return self.summaries[0].scores[self.score_name]

    @property
    def scored(self) -> str:
        """The data that was scored: "validation", "test", or "" if no job has scores."""
        return self.summaries[0].scored if self.summaries else ""

    @property
    def sort_key(self) -> tuple[Any, ...]:
        """Key that sorts the best first, within each task and separately for validation and test scores."""
        if not self.summaries:
            return True, "", False, self.jobs[0].failed
        return False, self.summaries[0].task, self.scored == "test", -statistics.fmean(self.seed_scores)

    def score_cells(self) -> list[Any]:
        """Return table cells for the score's mean and standard deviation over the seeds."""
        if not self.summaries:
            return [number_cell(None, "")] * 2
        scaled = [self.score.scale * value for value in self.seed_scores]
        sd = statistics.stdev(scaled) if len(scaled) > 1 else None
        return [number_cell(statistics.fmean(scaled), self.score.style), number_cell(sd, self.score.style)]

    def format_notes(self) -> str:
        """Return the caveats for the table's "note" column."""
        n_failed = sum(job.failed for job in self.jobs)
        if not self.summaries:
            return "failed" if n_failed else "see its report"
        optimistic = ["optimistic"] if self.summaries[0].split.optimistic else []
        failed = [f"{pluralise(n_failed, 'seed')} failed"] if n_failed else []
        return "; ".join([*optimistic, *describe_unscored_windows(self.summaries[0]), *failed])

    def failure_cause(self) -> str:
        """Return the error message of the first failed job, or ""."""
        return next((job.failure for job in self.jobs if job.failed), "")


def _rank_groups(groups: Sequence[list[Job]]) -> list[_Setting]:
    """Sort groups of jobs, best first, by a score that all jobs of the same task have."""
    summaries = [job.summary for jobs in groups for job in jobs if job.summary]
    score_name_by_task = {
        reference.task: common_primary_score([other for other in summaries if other.task == reference.task])
        for reference in summaries
    }
    settings = [
        _Setting(jobs, next((score_name_by_task[job.summary.task] for job in jobs if job.summary), ""))
        for jobs in groups
    ]
    return sorted(settings, key=lambda setting: setting.sort_key)


def _rank_settings(jobs: Sequence[Job]) -> list[_Setting]:
    """Group the jobs that differ only in their seeds, and sort the groups, best first."""
    groups: dict[Any, list[Job]] = {}
    for job in jobs:
        groups.setdefault((job.setting, "tune=true" in map(str.lower, job.overrides)), []).append(job)
    return _rank_groups(list(groups.values()))


def _best_tuned(settings: Sequence[_Setting]) -> _Setting | None:
    """Return the best of the ranked settings that was scored on validation data, if any."""
    return next((setting for setting in settings if setting.scored == "validation"), None)


def best_test_overrides(sweep: Path, command: str) -> list[list[str]]:
    """Return the jobs that evaluate the setting with the best validation score on the test set.

    Args:
        sweep: The sweep's folder.
        command: The current command line. A stored override that names code is used only if its value
            appears here.

    Returns:
        A list of overrides for each seed. It is empty if no job was scored on validation data, or if an
        override cannot be trusted.
    """
    best = _best_tuned(_rank_settings(read_jobs(sweep)))
    tests = []
    for index, job in enumerate(best.jobs if best else []):
        # The overrides were read from disk, and a stored file must never cause code to run.
        if untrusted := [
            override
            for override in job.overrides
            if _CODE_REFERENCE.search(override) and override.partition("=")[2] not in command
        ]:
            print_status(
                f"warning: the best setting is not tested, as its {untrusted[0]} is not from this command"
            )
            return []
        overrides = [override for override in job.overrides if override_key(override) != "tune"]
        tests.append([*overrides, "tune=test", f"hydra.sweep.subdir={BEST_FOLDER}/{index}"])
    return tests


def _score_heading(settings: Sequence[_Setting]) -> str:
    """Return the heading of the score column. A sweep over several tasks has several scores."""
    headings = dict.fromkeys(setting.score.heading for setting in settings if setting.summaries)
    return " or ".join(headings) or "accuracy (%)"


def _jobs_table(jobs: Sequence[Job], sweep: Path) -> Table:
    """Tabulate the jobs, best first, with the overrides that distinguish them."""
    shared_overrides = set.intersection(*(set(job.overrides) for job in jobs)) if len(jobs) > 1 else set()
    ranked = _rank_groups([[job] for job in jobs])
    rows = []
    for rank, setting in enumerate(ranked, 1):
        folder, overrides, _, summary = setting.jobs[0]
        distinct_overrides = " ".join(override for override in overrides if override not in shared_overrides)
        job_cells = [rank, distinct_overrides, folder.relative_to(sweep).as_posix()]
        if summary:
            score_cells = [summary.data_title, summary.cell(setting.score_name)]
        else:
            score_cells = ["", number_cell(None, "")]
        rows.append([*job_cells, *score_cells, setting.format_notes(), setting.failure_cause()])
    return Table(["rank", "settings", "job", "data", _score_heading(ranked), "note", "cause"], rows)


def _swept_values(settings: Sequence[_Setting]) -> list[dict[str, str]]:
    """Return each setting's values for the keys that differ between the settings."""
    all_values = []
    for setting in settings:
        job = setting.jobs[0]
        overrides = [override for override in job.overrides if override in job.setting]
        all_values.append({override_key(override): override.partition("=")[2] for override in overrides})
    keys = dict.fromkeys(key for values in all_values for key in values)
    swept_keys = [key for key in keys if len({values.get(key) for values in all_values}) > 1]
    return [{key: values.get(key, "") for key in swept_keys} for values in all_values]


def _format_overrides(values: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in values.items() if value)


def _settings_table(settings: Sequence[_Setting], tested: _Setting | None) -> Table:
    """Tabulate the ranked settings. `tested` holds the test jobs of the best one, if there are any."""
    heading = _score_heading(settings)
    rows = []
    for rank, (setting, values) in enumerate(zip(settings, _swept_values(settings), strict=True), 1):
        overrides = _format_overrides(values)
        row = [rank, overrides, len(setting.summaries), *setting.score_cells(), setting.scored]
        if tested is not None:
            row.append(tested.score_cells()[0] if setting is _best_tuned(settings) else number_cell(None, ""))
        rows.append([*row, setting.format_notes(), setting.failure_cause()])
    test_header = [] if tested is None else [f"test {heading}"]
    return Table(
        ["rank", "settings", "seeds", heading, "SD over seeds", "ranked on", *test_header, "note", "cause"],
        rows,
    )


def _drop_empty_columns(table: Table) -> Table:
    """Return the table without the columns in which every cell is blank."""
    indices = [k for k in range(len(table.header)) if any(str(row[k]) for row in table.rows)]
    return Table([table.header[k] for k in indices], [[row[k] for k in indices] for row in table.rows])


def _summarise_best(settings: Sequence[_Setting], tested: _Setting | None, n_tested: int) -> list[str]:
    """Return sentences that name the best setting and give its validation and test scores.

    Args:
        settings: The ranked settings.
        tested: The best setting's jobs on the test set, if there are any.
        n_tested: How many settings have been tested in this folder, by this sweep or earlier ones.
    """
    best = settings[0]
    if not best.summaries:
        return []
    name = _format_overrides(_swept_values(settings)[0]) or "the only one"
    mean, _ = best.score_cells()
    findings = [f"The best setting is {name}. Its {best.scored} {best.score.heading} is {mean}."]
    if tested is not None:
        findings.append(f"On the held-out test set, it scores {tested.score_cells()[0]}. Report this result.")
    if n_tested > 1:
        findings.append(f"As this sweep was repeated, {n_tested} settings have now been tested.")
    return findings


def _build_report(
    settings: Sequence[_Setting], tables: dict[str, Table], findings: list[str], flags: list[str]
) -> Report:
    """Assemble the sweep's report: the settings, a figure for each swept key, and the jobs."""
    summaries = [summary for setting in settings for summary in setting.summaries]
    data_titles = ", ".join(dict.fromkeys(summary.data_title for summary in summaries))
    credit = "; ".join(dict.fromkeys(summary.credit for summary in summaries if summary.credit))
    report = Report(
        f"Sweep on {data_titles}" if data_titles else "Sweep",
        credit,
        any(summary.simulated for summary in summaries),
    )
    report.findings += findings
    report.flags += flags
    report.add_table(
        "Settings",
        *_drop_empty_columns(tables[SETTINGS_FILE]),
        "Each score is the mean over a setting's seeds.",
    )
    scored_settings = [
        SweptSetting(values, setting.summaries, setting.score_name)
        for setting, values in zip(settings, _swept_values(settings), strict=True)
        if setting.summaries
    ]
    for key in scored_settings[0].values if scored_settings else []:
        report.add_figure(f"Against {key}", plot_score_against(key, scored_settings))
    report.add_table(
        "Jobs", *_drop_empty_columns(tables[RANKING_FILE]), "Each job's folder has its own report."
    )
    return report


def report_sweep(sweep: ManagedFolder) -> None:
    """Write a sweep's tables and report, and print the ranking of its settings.

    Args:
        sweep: The sweep's locked folder.

    Raises:
        EmgtorchError: If any job failed. Everything has been written by then.
    """
    jobs = read_jobs(sweep.path)
    tests = _rank_settings(read_jobs(sweep.path / BEST_FOLDER))
    if not jobs:
        return
    settings = _rank_settings(jobs)
    best = _best_tuned(settings)
    best_tests = [setting for setting in tests if best and setting.jobs[0].setting == best.jobs[0].setting]
    tested = next((setting for setting in best_tests if setting.summaries), None)
    if best and tested:
        tested = tested._replace(score_name=best.score_name)
    tables = {RANKING_FILE: _jobs_table(jobs, sweep.path), SETTINGS_FILE: _settings_table(settings, tested)}
    for name, table in tables.items():
        sweep.write(name, format_csv(table.frame()))

    flags = [_TEST_RANKING_WARNING] if any(setting.scored == "test" for setting in settings) else []
    summaries = [summary for setting in settings for summary in setting.summaries]
    test_sets = {tuple(subject.tested for subject in summary.subjects.values()) for summary in summaries}
    if len(test_sets) > 1:
        caveat = "these jobs were tested on different recordings, so their ranks do not compare models alone"
        print_status(f"warning: {caveat}")
        flags.append(f"Warning: {caveat}.")
    findings = _summarise_best(settings, tested, len(tests))
    _build_report(settings, tables, findings, flags).write(sweep)
    data_titles = ", ".join(dict.fromkeys(summary.data_title for summary in summaries))
    show_table(
        *_drop_empty_columns(tables[SETTINGS_FILE]),
        f"\nSweep {sweep.path}" + (f", on {data_titles}" if data_titles else ""),
    )
    print(
        *findings,
        *(flag for flag in flags if flag == _TEST_RANKING_WARNING),
        f"Report: {sweep.path / 'report.html'}",
        sep="\n",
    )
    jobs += [job for setting in best_tests for job in setting.jobs]
    if n_failed := sum(job.failed for job in jobs):
        raise EmgtorchError(f"{n_failed} of {len(jobs)} jobs failed; each one's error.txt says why")
