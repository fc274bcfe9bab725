"""The stored record of how a subject's files were read."""

from collections.abc import Iterable
from dataclasses import dataclass

from emgtorch.data.provenance import Basis, Decision, Topic, count_decisions
from emgtorch.data.splits import Fold
from emgtorch.errors import leading_file


@dataclass(frozen=True)
class DecisionRecord:
    """The fields of a `Decision`, and the number of files for which it was made."""

    topic: Topic
    value: str
    basis: Basis
    evidence: str
    option: str
    channels: list[str]
    files: int

    def to_decision(self) -> Decision:
        """Return the decision without its count."""
        return Decision(self.topic, self.value, self.basis, self.evidence, self.option, tuple(self.channels))


def record_reading(folds: Iterable[Fold], subject: str) -> list[DecisionRecord]:
    """Collect the decisions that were made in reading a subject's files. Trials of one file count once."""
    by_file: dict[str, list[Decision]] = {}
    trials = {
        id(trial): trial for fold in folds for side in fold for trial in side if trial.subject == subject
    }
    for trial in trials.values():
        for recording in trial.signals.values():
            if recording.provenance:
                file = leading_file(recording.source) or recording.source
                by_file.setdefault(file, []).extend(recording.provenance)
    counts = count_decisions(by_file.values())
    return [
        DecisionRecord(topic, value, basis, evidence, option, list(channels), n_files)
        for (topic, value, basis, evidence, option, channels), n_files in counts.items()
    ]
