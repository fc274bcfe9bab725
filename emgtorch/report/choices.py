"""The tables and sentences that report what nested cross-validation chose in each fold."""

import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from emgtorch.errors import pluralise
from emgtorch.filesystem.tables import Table, number_cell
from emgtorch.report.model_description import join_phrases
from emgtorch.report.page import Report
from emgtorch.runs.choices import Choice, best_candidate
from emgtorch.runs.summary import Summary

INNER_SCORES_NOTE = "Inner scores come from each fold's training data, and are not test results."
CHOICES_NOTE = "The numbered columns are the candidates' inner scores. Only the chosen candidate was tested."


def numbered_choices(summary: Summary) -> Iterator[tuple[str, int, Choice]]:
    """Yield each choice with its subject, and the number of its fold within that subject, from 1."""
    for subject, result in summary.subjects.items():
        for fold, choice in enumerate(result.choices, 1):
            yield subject, fold, choice


def choices_table(summary: Summary) -> Table:
    """Tabulate each fold's choice, followed by the inner score of every candidate."""
    rows = []
    for subject, fold, choice in numbered_choices(summary):
        score = summary.task_type.scores[choice.metric]
        cells = [number_cell(score.scale * value, score.style) for value in choice.inner_scores.values()]
        rows.append([subject, fold, choice.chosen, f"inner {score.heading}", *cells])
    # The candidates' names are too long for headings, so they have their numbers in `candidates_table`.
    numbers = [f"#{number}" for number, _ in enumerate(summary.choices[0].inner_scores, 1)]
    return Table(["subject", "fold", "chosen", "by", *numbers], rows)


def _count_choices(choices: Sequence[Choice]) -> dict[str, int]:
    """Count how often each candidate was chosen, in the order in which they were listed."""
    counts = Counter(choice.chosen for choice in choices)
    return {name: counts[name] for name in choices[0].inner_scores}


def candidates_table(summaries: Sequence[Summary]) -> Table:
    """Tabulate how often each candidate was chosen, and its mean inner score, over the runs of all seeds."""
    choices = [choice for summary in summaries for choice in summary.choices]
    scores = [summaries[0].task_type.scores[choice.metric] for choice in choices]
    rows: list[list[Any]] = []
    for number, (name, count) in enumerate(_count_choices(choices).items(), 1):
        mean = statistics.fmean(choice.inner_scores[name] for choice in choices)
        rows.append([f"#{number}", name, count, number_cell(scores[0].scale * mean, scores[0].style)])
    heading = " or ".join(dict.fromkeys(score.heading for score in scores))
    return Table(["candidate", "settings", "times chosen", f"mean inner {heading}"], rows)


def _describe_most_chosen(summary: Summary) -> str:
    """Name the candidate that was chosen most often, and say how often."""
    counts = _count_choices(summary.choices)
    name = best_candidate(counts)
    total = len(summary.choices)
    # Subjects that are held out together share one fold, so they are counted as subjects.
    if total == len(summary.subjects):
        share = f"for {counts[name]} of {pluralise(total, 'subject')}"
    else:
        share = f"in {counts[name]} of the subjects' {total} folds"
    is_tied = [*counts.values()].count(counts[name]) > 1
    return (
        f"{'One of the most frequent choices' if is_tied else 'The most frequent choice'} was {name}, {share}"
    )


def format_window_lengths(summary: Summary) -> str:
    """List the window lengths of the models that were tested, as in "200" or "150 or 250"."""
    lengths = sorted({choice.window_ms for choice in summary.choices}) or [summary.window.length_ms]
    return " or ".join(f"{length:g}" for length in lengths)


def describe_selection(summary: Summary) -> str:
    """Describe, for the methods paragraph, how the models were chosen, and the most frequent choice."""
    choices = summary.choices
    names = list(choices[0].inner_scores)
    metrics = " or ".join(dict.fromkeys(summary.task_type.scores[choice.metric].title for choice in choices))
    if summary.split.validation is None:
        fewest, most = min(c.inner_folds for c in choices), max(c.inner_folds for c in choices)
        folds = str(most) if fewest == most else f"{fewest} to {most}"
        units = " or ".join(dict.fromkeys(choice.held_out for choice in choices))
        inner_split = f"on held-out {units} of that fold's training data, in {folds} inner folds"
    else:
        inner_split = "on the validation set"
    most_chosen = best_candidate(_count_choices(choices))
    description = next(choice.description for choice in choices if choice.chosen == most_chosen)
    return (
        f"The model was chosen by nested cross-validation among {len(names)} candidates: "
        f"{join_phrases(names)}. In each outer fold, every candidate was scored {inner_split}. "
        f"The one with the highest {metrics}, or the first listed if several tied, was refitted on the "
        "fold's training data, and only it was tested. "
        f"{_describe_most_chosen(summary)}, and it was as follows. {description}"
    )


def add_choices(report: Report, summary: Summary) -> None:
    """Add the finding and the tables of a nested run. Any other run gets none."""
    if not summary.choices:
        return
    report.findings.append(
        f"Each fold chose its model on its own training data. {_describe_most_chosen(summary)}."
    )
    report.add_table("Candidates", *candidates_table([summary]), INNER_SCORES_NOTE)
    report.add_table("Choices", *choices_table(summary), CHOICES_NOTE)
