"""The stored records of nested cross-validation: the candidates' inner scores, and each fold's choice.

The fields of the dataclasses here are the keys of the JSON files, so renaming one changes the file format.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from emgtorch.filesystem.json_records import from_json
from emgtorch.filesystem.managed_folder import ManagedFolder, safe_file_name
from emgtorch.runs.formats import read_result, serialise_result

_TIE_DIGITS = 12  # Scores that agree to this many decimals differ only by rounding error.


@dataclass(frozen=True)
class InnerScore:
    """One candidate's scores on the inner split of one outer fold."""

    scores: dict[str, float]
    """The task's metrics, averaged over the validation subjects."""
    metric: str
    """The key of the primary score, such as "balanced_accuracy" if the validation data is unbalanced."""
    held_out: str
    """The unit that the inner split holds out: "subjects", "sessions", "repetitions" or "blocks"."""
    folds: int
    """The number of inner folds, each of which is one fit."""


@dataclass(frozen=True)
class CandidateScores:
    """What a sweep's job stores for one subject. The provenance fields are those of `SubjectResult`."""

    folds: list[InnerScore]
    """The candidate's inner score in each of the subject's outer folds."""
    data: str
    protocol: dict[str, Any]
    fingerprint: str


@dataclass(frozen=True)
class Choice:
    """The candidate that one outer fold chose, and the evidence for it."""

    chosen: str
    inner_scores: dict[str, float]
    """Each candidate's value of `metric`, by its name, in the order in which they were listed."""
    metric: str
    held_out: str
    inner_folds: int
    window_ms: float
    """The chosen candidate's window length."""
    description: str = ""
    """The sentences that describe the refitted model, for the methods paragraph."""


def best_candidate(scores: Mapping[str, float]) -> str:
    """Return the name with the highest score. Of equal ones, it is the first."""
    return max(scores, key=lambda name: round(scores[name], _TIE_DIGITS))


def _file_name(subject: str) -> str:
    return f"inner_scores/{safe_file_name(subject)}.json"


def write_candidate_scores(folder: ManagedFolder, subject: str, scores: CandidateScores) -> None:
    """Write one subject's inner scores to the folder of a sweep's job."""
    folder.write(_file_name(subject), serialise_result(asdict(scores)))


def has_candidate_scores(folder: ManagedFolder, subject: str) -> bool:
    """Return whether a job has finished this subject."""
    return _file_name(subject) in folder.files


def read_candidate_scores(folder: Path, subject: str) -> CandidateScores:
    """Read the file that `write_candidate_scores` wrote."""
    return from_json(CandidateScores, read_result(folder / _file_name(subject)))
