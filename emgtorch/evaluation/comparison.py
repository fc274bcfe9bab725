"""Whether runs can be compared subject by subject, and how they then differ."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from emgtorch.data.splits import Split
from emgtorch.errors import EmgtorchError
from emgtorch.evaluation.statistics import paired_differences
from emgtorch.evaluation.summary import Summary, shared_headline
from emgtorch.report.tables import Table
from emgtorch.tasks.base import Score


class Comparison(NamedTuple):
    """The score that was compared, each run's values by subject, and the table of paired tests."""

    score: Score
    values: dict[str, list[float]]
    table: Table


def _without_amounts(split: Split) -> Split:
    return replace(split, train_repetitions=None, train_subjects=None)


def _caveats(first: Summary, second: Summary) -> list[str]:
    """What besides the model differs between two runs."""
    digests = [(first.subjects[s].tested, second.subjects[s].tested) for s in first.subjects]
    differences = {
        "different classes": set(first.labels) != set(second.labels),
        "different targets": first.targets != second.targets,
        "validation against test": first.scored != second.scored,
        "different splits": _without_amounts(first.split) != _without_amounts(second.split),
        "different test recordings": any(a and b and a != b for a, b in digests),
        "optimistic split": first.split.optimistic or second.split.optimistic,
    }
    caveats = [name for name, differs in differences.items() if differs]
    if not caveats and not all(a and b for a, b in digests) and first.window == second.window:
        windows = [(first.subjects[s].windows, second.subjects[s].windows) for s in first.subjects]
        return ["different test windows"] if any(a != b for a, b in windows) else []
    return caveats


def difference_table(values: Mapping[str, list[float]], score: Score) -> Table:
    """Paired tests between every two of the named lists of scores."""
    difference = "difference (points)" if score.scale == 100 else f"difference in {score.title}"
    rows = [
        [d.first, d.second, d.estimate.cell(score.scale, score.style), *d.p_values]
        for d in paired_differences(values)
    ]
    return Table(["first", "second", difference, "p, paired t", "p, Wilcoxon"], rows)


def compare(runs: Mapping[str, Summary]) -> Comparison:
    """Paired tests between named runs. A last column holds any caveats."""
    (first_name, first), *_ = runs.items()
    for name, summary in runs.items():
        if (summary.task, summary.data, set(summary.subjects)) != (
            first.task,
            first.data,
            set(first.subjects),
        ):
            raise EmgtorchError(
                f"{name} and {first_name} differ in their data or subjects, so they cannot be paired"
            )
    if len(first.subjects) < 2:
        raise EmgtorchError("a paired test needs at least 2 subjects, and these runs have 1")
    key = shared_headline(list(runs.values()))
    values = {name: [run.subjects[s].scores[key] for s in first.subjects] for name, run in runs.items()}
    header, rows = difference_table(values, first.scores[key])
    caveats = [", ".join(_caveats(runs[row[0]], runs[row[1]])) for row in rows]
    if any(caveats):
        header = [*header, "not comparable"]
        rows = [[*row, caveat] for row, caveat in zip(rows, caveats, strict=True)]
    return Comparison(first.scores[key], values, Table(header, rows))
