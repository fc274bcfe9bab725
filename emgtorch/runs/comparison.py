"""Paired comparison of finished runs over their subjects, with a check that the runs are comparable."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from emgtorch.data.splits import Split
from emgtorch.errors import EmgtorchError
from emgtorch.filesystem.tables import Table, format_latex, number_cell
from emgtorch.runs.external import is_pooled
from emgtorch.runs.naming import Run, group_runs_by_setting
from emgtorch.runs.summary import Summary, common_primary_score, values_by_subject
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.stats.significance import paired_differences
from emgtorch.tasks.base import Score

STATISTICS_NOTE = (
    "± is a 95% confidence interval. The p-values are corrected by Holm's method; the intervals are not."
)
_OPTIMISTIC_NOTICE = "Scores from shuffled windows are optimistic: training and test sets share contractions."
_VALIDATION_NOTICE = "Validation scores are for model selection. Their runs did not use the test set."
_SEEDS_NOTICE = "These runs differ only in their seeds, so any difference is chance."
_POOLED_NOTICE = (
    "The score is pooled over subjects, so the t-test uses their jackknife pseudo-values, "
    "and there is no Wilcoxon test."
)
_MAX_REPEATED_NAME_LENGTH = 18  # Two longer names leave too little room for a pair's result.
_CAVEATS_HEADING = "not comparable"


class Comparison(NamedTuple):
    """The result of comparing runs.

    Attributes:
        score: The score that was compared.
        values: Each setting's score for each subject, averaged over seeds. It is empty for a pooled score.
        means: Each setting's mean over subjects, with its interval.
        table: The paired tests, with one row per pair of settings.
        seeds: The number of seeds of each setting.
        title: The subjects and the data set, as in "10 subjects of 3dc".
        notices: What a reader must know of the scores, such as that they are from validation data.
    """

    score: Score
    values: dict[str, list[float]]
    means: dict[str, MeanEstimate]
    table: Table
    seeds: dict[str, int]
    title: str
    notices: list[str]

    @property
    def means_table(self) -> Table:
        """A row for each setting, with its mean and its number of seeds."""
        rows = [
            [name, mean.cell(self.score.scale, self.score.style), self.seeds[name]]
            for name, mean in self.means.items()
        ]
        return Table(["model", self.score.heading, "seeds"], rows)

    @property
    def caveats(self) -> list[str]:
        """For each row of `table`, why the pair is not comparable, or ""."""
        has_caveats = self.table.header[-1] == _CAVEATS_HEADING
        return [row[-1] if has_caveats else "" for row in self.table.rows]

    @property
    def short_names(self) -> dict[str, str]:
        """What a paper calls each setting in a pair: its name, or its number if any name is long."""
        if max(map(len, self.means)) <= _MAX_REPEATED_NAME_LENGTH:
            return {name: name for name in self.means}
        return {name: f"({number})" for number, name in enumerate(self.means, 1)}

    @property
    def full_names(self) -> list[str]:
        """Each setting's name, after the number that `short_names` gives it, if any."""
        return [name if name == short else f"{short} {name}" for name, short in self.short_names.items()]

    def latex(self) -> str:
        """Typeset the means and the tests. The caveats become numbered notes, which need less width."""
        means_header, means_rows = self.means_table
        means_rows = [[name, *row[1:]] for name, row in zip(self.full_names, means_rows, strict=True)]
        header = self.table.header
        rows = [[self.short_names[a], self.short_names[b], *cells] for a, b, *cells in self.table.rows]
        notes = [f"Means over {self.title}. Each difference is first minus second. {STATISTICS_NOTE}"]
        if distinct_caveats := list(dict.fromkeys(filter(None, self.caveats))):
            numbers = {caveat: number for number, caveat in enumerate(distinct_caveats, 1)}
            header = [*header[:-1], "note"]
            rows = [[*cells, numbers.get(caveat, "")] for *cells, caveat in rows]
            notes += [f"Note {number}. Not comparable: {caveat}." for caveat, number in numbers.items()]
        return format_latex([Table(means_header, means_rows), Table(header, rows)], [*notes, *self.notices])


def _without_training_limits(split: Split) -> Split:
    """Remove the limits on the amount of training data, which do not change the test set."""
    return replace(split, train_repetitions=None, train_subjects=None)


def _has_per_subject_models(summary: Summary) -> bool:
    return summary.split.name != "subject" and not is_pooled(summary)


def _find_caveats(first: Summary, second: Summary) -> list[str]:
    """List the differences between two runs, other than their models, that invalidate a comparison."""
    digests = [(first.subjects[s].tested, second.subjects[s].tested) for s in first.subjects]
    differences = {
        "different classes": set(first.labels) != set(second.labels),
        "different targets": first.targets != second.targets,
        "validation against test": first.scored != second.scored,
        "different splits": _without_training_limits(first.split) != _without_training_limits(second.split),
        "different test recordings": any(a and b and a != b for a, b in digests),
        "a pooled model against per-subject models": is_pooled(first) and _has_per_subject_models(second),
        "per-subject models against a pooled model": _has_per_subject_models(first) and is_pooled(second),
        "optimistic split": first.split.optimistic or second.split.optimistic,
    }
    caveats = [name for name, differs in differences.items() if differs]
    # Older runs have no digest of their test trials, so compare their window counts instead.
    if not caveats and not all(a and b for a, b in digests) and first.window == second.window:
        window_counts = [(first.subjects[s].windows, second.subjects[s].windows) for s in first.subjects]
        return ["different test windows"] if any(a != b for a, b in window_counts) else []
    return caveats


def difference_table(values: Mapping[str, list[float]], score: Score, baseline: str | None = None) -> Table:
    """Tabulate paired tests between models.

    Args:
        values: Each model's scores, for the same subjects in the same order.
        score: The name, scale and format of the score.
        baseline: The model to compare all others with. By default, every pair is compared.

    Returns:
        A row per pair, with the mean difference, its confidence interval and the Holm-corrected p-values.
    """
    difference_heading = "difference (points)" if score.scale == 100 else f"difference in {score.title}"
    rows = [
        [pair.first, pair.second, pair.estimate.cell(score.scale, score.style), *pair.p_values]
        for pair in paired_differences(values, baseline)
    ]
    return Table(["first", "second", difference_heading, "p, paired t", "p, Wilcoxon"], rows)


def _resolve_baseline(settings: Mapping[str, Sequence[Run]], query: str) -> str:
    """Find the one setting that matches a full name, some words of a name, or a run's location."""
    if query in settings:
        return query
    words = set(query.removeprefix("model=").split())
    matches = [
        name
        for name, runs in settings.items()
        if words <= set(name.split()) or query in [run.location for run in runs]
    ]
    if len(matches) != 1:
        raise EmgtorchError(f"the baseline {query} must name one of: {'; '.join(matches or settings)}")
    return matches[0]


def compare(runs: Sequence[Run], baseline: str | None = None) -> Comparison:
    """Compare runs by paired tests over subjects, after averaging the seeds of each setting.

    Args:
        runs: Finished runs of one task on the same data set and subjects.
        baseline: The setting to compare all others with, given by its name, by some words of its name, or
            by the location of one of its runs. By default, every pair is compared.

    Returns:
        The scores and tests. If any pair differs in more than its model, the table has a last column,
        "not comparable", with the reasons.

    Raises:
        EmgtorchError: If the runs cannot be paired, or if `baseline` does not match exactly one setting.
    """
    settings = group_runs_by_setting(runs)
    first_name = next(iter(settings))
    first = runs[0].summary
    expected = first.task, first.data, set(first.subjects)
    for name, setting_runs in settings.items():
        for run in setting_runs:
            if (run.summary.task, run.summary.data, set(run.summary.subjects)) != expected:
                raise EmgtorchError(
                    f"{name} and {first_name} differ in their data or subjects, so they cannot be paired"
                )
    if len(first.subjects) < 2:
        raise EmgtorchError("a paired test needs at least 2 subjects, and these runs have 1")
    score_name = common_primary_score([run.summary for run in runs])
    is_pooled_score = any(run.summary.is_pooled_score(score_name) for run in runs)
    values = {}
    for name, setting_runs in settings.items():
        by_subject = values_by_subject([run.summary for run in setting_runs], score_name)
        values[name] = [statistics.fmean(by_subject[subject]) for subject in first.subjects]
    header, rows = difference_table(
        values, first.scores[score_name], baseline and _resolve_baseline(settings, baseline)
    )
    if is_pooled_score:
        # The pseudo-values of a large group all follow a small group's errors, so their signs are dependent.
        rows = [[*row[:-1], number_cell(None, "")] for row in rows]
    caveats = [
        ", ".join(_find_caveats(settings[row[0]][0].summary, settings[row[1]][0].summary)) for row in rows
    ]
    if any(caveats):
        header = [*header, _CAVEATS_HEADING]
        rows = [[*row, caveat] for row, caveat in zip(rows, caveats, strict=True)]
    notices = {
        _OPTIMISTIC_NOTICE: any(run.summary.split.optimistic for run in runs),
        _VALIDATION_NOTICE: any(run.summary.scored == "validation" for run in runs),
        _POOLED_NOTICE: is_pooled_score,
        _SEEDS_NOTICE: all(name.startswith("seed=") for name in settings),
    }
    return Comparison(
        first.scores[score_name],
        {} if is_pooled_score else values,
        {name: settings[name][0].summary.estimate(score_name, values[name]) for name in settings},
        Table(header, rows),
        {name: len(setting_runs) for name, setting_runs in settings.items()},
        f"{len(first.subjects)} subjects of {first.data_title}",
        [notice for notice, applies in notices.items() if applies],
    )
