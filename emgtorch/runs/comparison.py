"""Paired comparison of finished runs over their subjects, with a check that the runs are comparable."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from emgtorch.data.splits import Split
from emgtorch.errors import EmgtorchError
from emgtorch.filesystem.tables import Table
from emgtorch.runs.external import is_pooled
from emgtorch.runs.naming import Run, group_runs_by_setting
from emgtorch.runs.summary import Summary, common_primary_score
from emgtorch.stats.significance import paired_differences
from emgtorch.tasks.base import Score


class Comparison(NamedTuple):
    """The result of comparing runs.

    Attributes:
        score: The score that was compared.
        values: Each setting's score for each subject, averaged over seeds.
        table: The paired tests, with one row per pair of settings.
        seeds: The number of seeds of each setting.
    """

    score: Score
    values: dict[str, list[float]]
    table: Table
    seeds: dict[str, int]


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
    values = {
        name: [
            statistics.fmean(run.summary.subjects[s].scores[score_name] for run in setting_runs)
            for s in first.subjects
        ]
        for name, setting_runs in settings.items()
    }
    header, rows = difference_table(
        values, first.scores[score_name], baseline and _resolve_baseline(settings, baseline)
    )
    caveats = [
        ", ".join(_find_caveats(settings[row[0]][0].summary, settings[row[1]][0].summary)) for row in rows
    ]
    if any(caveats):
        header = [*header, "not comparable"]
        rows = [[*row, caveat] for row, caveat in zip(rows, caveats, strict=True)]
    return Comparison(
        first.scores[score_name],
        values,
        Table(header, rows),
        {name: len(setting_runs) for name, setting_runs in settings.items()},
    )
