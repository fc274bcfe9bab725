"""The record of how a file was read: each decision, with its evidence and the option that overrides it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from emgtorch.errors import pluralise

Basis = Literal["given", "stated", "inferred", "assumed"]
"""Whether the user gave a value, the file states it, it follows from evidence, or there was no evidence."""
Topic = Literal["sampling rate", "channel type", "layout"]

_TOPIC_ORDER: tuple[Topic, ...] = "sampling rate", "channel type", "layout"
_MAX_LISTED_CHANNELS = 16
_HEADINGS = "decision", "basis", "to override"
_NUMBER = re.compile(r"\d+(\.\d+)?")


def list_channels(names: Sequence[str]) -> str:
    """Join channel names for a message, and count those that would make it too long."""
    listed = ", ".join(names[:_MAX_LISTED_CHANNELS])
    n_omitted = len(names) - _MAX_LISTED_CHANNELS
    return f"{listed} and {n_omitted} more" if n_omitted > 0 else listed


class Decision(NamedTuple):
    """One decision that was made in reading a file.

    Attributes:
        topic: What was decided: "sampling rate", "channel type" or "layout".
        value: The outcome, such as "1000 Hz" or "EMG".
        basis: "given" by the user, "stated" by the file, "inferred" from evidence, or "assumed".
        evidence: What the outcome rests on, such as "the names". It may be empty.
        option: The argument of `emgtorch.read` that overrides it, or "" if none does.
        channels: The channels that it applies to. It is empty if it applies to the whole file.
    """

    topic: Topic
    value: str
    basis: Basis
    evidence: str = ""
    option: str = ""
    channels: tuple[str, ...] = ()

    @property
    def is_guess(self) -> bool:
        """Whether neither the user nor the file said so."""
        return self.basis in ("inferred", "assumed")

    @property
    def outcome(self) -> str:
        """The decision as a clause, such as "the sampling rate is 1000 Hz"."""
        names = list_channels(self.channels)
        if self.topic == "sampling rate":
            return f"the sampling rate{f' of {names}' if names else ''} is {self.value}"
        if self.topic == "channel type":
            return f"{names} {'hold' if len(self.channels) > 1 else 'holds'} {self.value}"
        return self.value

    @property
    def reason(self) -> str:
        """The basis with its evidence, such as "inferred from the names"."""
        link = {"given": " in", "stated": " in", "inferred": " from", "assumed": ", as"}[self.basis]
        return f"{self.basis}{link} {self.evidence}" if self.evidence else self.basis

    def __str__(self) -> str:
        reason = f", {self.reason}" if self.evidence else ""
        return f"{self.outcome}{reason}{f' ({self.option})' if self.option else ''}"


def sort_decisions(decisions: Iterable[Decision]) -> list[Decision]:
    """Drop repeats, and put the sampling rate first, then the channels' types, and the layout last."""
    return sorted(dict.fromkeys(decisions), key=lambda decision: _TOPIC_ORDER.index(decision.topic))


def count_decisions(records: Iterable[Sequence[Decision]]) -> Counter[Decision]:
    """Count the files for which each decision was made, given the decisions of each file."""
    return Counter(decision for record in records for decision in dict.fromkeys(record))


def _merge_similar(decisions: Sequence[Decision]) -> Decision:
    """Summarise decisions that differ only in their numbers, such as rates that were fitted to clocks."""
    first = decisions[0]
    if len(decisions) == 1:
        return first
    if first.topic == "sampling rate":
        rates = [float(decision.value.removesuffix(" Hz")) for decision in decisions]
        return first._replace(value=f"{min(rates):g} to {max(rates):g} Hz")
    return first._replace(value=f"{first.value}, or likewise with other numbers")


def tabulate_counts(counts: Mapping[Decision, int]) -> tuple[list[str], list[list[str]]]:
    """Tabulate the decisions of several files.

    Args:
        counts: The number of files for which each decision was made.

    Returns:
        The headings, and one row for each decision. Those that differ only in their numbers share a row.
    """
    similar: dict[Decision, list[Decision]] = {}
    for decision in sort_decisions(counts):
        similar.setdefault(decision._replace(value=_NUMBER.sub("#", decision.value)), []).append(decision)
    rows = []
    for group in similar.values():
        merged = _merge_similar(group)
        n_files = sum(counts[decision] for decision in group)
        rows.append([merged.outcome, merged.reason, merged.option, pluralise(n_files, "file")])
    return [*_HEADINGS, "made for"], rows


def tabulate_decisions(records: Sequence[Sequence[Decision]]) -> tuple[list[str], list[list[str]]]:
    """Return the headings and rows of a table of decisions, given those of each of one or more files."""
    if len(records) > 1:
        return tabulate_counts(count_decisions(records))
    decisions = sort_decisions(decision for record in records for decision in record)
    return list(_HEADINGS), [[decision.outcome, decision.reason, decision.option] for decision in decisions]
