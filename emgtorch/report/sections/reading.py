"""The report's section on how the data files were read."""

from collections import Counter

from emgtorch.data.provenance import Decision, tabulate_counts
from emgtorch.report.page import Report
from emgtorch.runs.summary import Summary

_NOTE = (
    "These are the tested subjects' files. An inferred or assumed value is a guess. The third column names "
    "the option that corrects it, in data.reading or in emgtorch.read."
)


def add_reading_section(report: Report, summary: Summary) -> None:
    """Add the decisions that were made in reading the files."""
    counts = Counter[Decision]()
    for result in summary.subjects.values():
        counts.update({record.to_decision(): record.files for record in result.reading})
    if counts:
        report.add_table(
            "How the files were read", *tabulate_counts(counts), _NOTE, is_prose=True, name="reading"
        )
