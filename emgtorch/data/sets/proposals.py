"""Testing the patterns that a folder's names allow on its files, to propose only those that train."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from emgtorch.data.dataset import Dataset, default_protocol
from emgtorch.data.gaps import DEFAULT_FILL_MS
from emgtorch.data.labels import natural_sorted
from emgtorch.data.readers.base import READERS
from emgtorch.data.reading import detect_format
from emgtorch.data.sample_store import SampleStore
from emgtorch.data.sets.blocks import (
    Block,
    Files,
    cut_trials,
    read_blocks,
)
from emgtorch.data.sets.evaluation_plan import check_folds
from emgtorch.data.sets.file_lists import Entry, match_pattern, sort_entries
from emgtorch.data.sets.folder import find_other_sensor_classes
from emgtorch.data.sets.label_columns import commonest_label_column, share_label_column
from emgtorch.data.sets.listings import ALL_MODALITIES, Listing, ListingReader, join_modalities
from emgtorch.data.sets.pattern_inference import Candidate
from emgtorch.data.sets.subject_groups import resolve_groups
from emgtorch.data.subject_labels import classes_by_subject, has_subject_labels
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError

# A few people may lack a movement. If more do, their numbers are probably not those of the same people.
_MAX_INCOMPLETE_FRACTION = 0.25


def _key(path: Path) -> Files:
    return ((ALL_MODALITIES, path),)


class FolderContents:
    """The files of a folder, each of which is read once, when it is first needed.

    Args:
        root: The folder.
        names: The relative paths of its recordings.
        options: Arguments of `read`.

    Attributes:
        blocks: The blocks of each file that has been read. A refused file has none.
        refusals: The error of each file that could not be read.
    """

    def __init__(self, root: Path, names: Sequence[str], options: Mapping[str, Any]) -> None:
        self.root = root
        self.names = names
        self.blocks: dict[Files, list[Block]] = {}
        self.refusals: dict[Path, EmgtorchError] = {}
        store = SampleStore(root / name for name in names)
        self._reader = ListingReader({"fill_gaps_ms": DEFAULT_FILL_MS, **options}, {}, None, store)

    def _read_or_note_refusal(self, files: dict[str, Path]) -> list[Trial]:
        try:
            return self._reader(files)
        except EmgtorchError as error:
            self.refusals[files[ALL_MODALITIES]] = error.with_traceback(None)
            return []

    def read(self, paths: Sequence[Path]) -> list[Block]:
        """Return the blocks of these files, as training would read them."""
        unread = [Listing(dict(_key(path)), {}, "") for path in paths if _key(path) not in self.blocks]
        new_blocks = read_blocks(unread, self._read_or_note_refusal)
        self.blocks |= new_blocks | share_label_column(new_blocks, self._reader)
        return [block for path in paths for block in self.blocks[_key(path)]]

    def match(self, pattern: str) -> list[Entry]:
        """List the files that match a pattern, in natural order."""
        return sort_entries(match_pattern(self.root, self.names, pattern))


class Proposal(NamedTuple):
    """A reading of a folder that can be trained on.

    Attributes:
        candidate: The pattern.
        entries: The files, and the fields that the pattern gives them.
        data: The data set.
        settings: The keys of `data` that training needs besides the pattern, such as "exclude".
    """

    candidate: Candidate
    entries: list[Entry]
    data: Dataset
    settings: dict[str, Any]


def _partition(values: Iterable[Hashable]) -> tuple[int, ...]:
    """Number values by their first occurrence, so that two ways to name the same groups compare equal."""
    numbers: dict[Hashable, int] = {}
    return tuple(numbers.setdefault(value, len(numbers)) for value in values)


def _check_classes(trials: Sequence[Trial]) -> None:
    """Raise unless each subject has several classes, or each class belongs to several subjects."""
    if unlabelled := [trial for trial in trials if trial.is_unlabelled]:
        which = "the files have" if len(unlabelled) == len(trials) else f"{unlabelled[0].source} has"
        raise EmgtorchError(f"{which} no labels or events")
    classes = classes_by_subject(trials)
    if has_subject_labels(trials):
        label, n_subjects = Counter(label for (label,) in classes.values()).most_common()[-1]
        if n_subjects == 1:
            raise EmgtorchError(f"class {label!r} has only one subject")
    elif single := natural_sorted(subject for subject, labels in classes.items() if len(labels) == 1):
        raise EmgtorchError(f"subject {single[0]} has only the class {classes[single[0]].pop()!r}")


def _check_stated_subjects(trials: Sequence[Trial]) -> None:
    """Raise if the files state their subjects, and the trials have others."""
    stated = [trial.main.subject for trial in trials]
    is_stated = all(stated) and len(set(stated)) > 1
    if is_stated and _partition(stated) != _partition(trial.subject for trial in trials):
        raise EmgtorchError("the files state other subjects")


def _test(candidate: Candidate, contents: FolderContents) -> Proposal:
    """Build the data set of a pattern, and raise if it cannot be trained on."""
    entries = resolve_groups(contents.match(candidate.pattern), as_labels=candidate.has_label)
    blocks = contents.read([entry.path for entry in entries])
    if any(entry.path in contents.refusals for entry in entries):
        raise EmgtorchError("not all of its files can be read")
    trials = list(cut_trials(join_modalities(entries), contents.blocks))
    data = Dataset(contents.root.resolve().name, trials, protocol=default_protocol(trials))
    settings: dict[str, Any] = {}
    if excluded := find_other_sensor_classes(trials):
        settings["exclude"] = excluded
        data = Dataset(data.name, [trial for trial in data if str(trial.label) not in excluded])
    _check_classes(data.trials)
    if candidate.is_subject_guessed:
        _check_stated_subjects(trials)
    if "{group}" in candidate.pattern and not candidate.has_label:
        settings["label_column"] = commonest_label_column(blocks)
        is_table = detect_format(entries[0].path)[1] is READERS[".txt"]
        if settings["label_column"] is None or not is_table:  # Only a table's column can be named.
            raise EmgtorchError("the group would be the class, and not the files' labels")
    return Proposal(candidate, entries, data, settings)


def _has_label_column(blocks: Sequence[Block]) -> bool:
    """Return whether most blocks have a label for each sample, with more than one class among them."""
    labelled = [block.runs for block in blocks if block.has_sample_labels and isinstance(block.runs, list)]
    return 2 * len(labelled) > len(blocks) and len({run.label for runs in labelled for run in runs}) > 1


def _is_complete(data: Dataset) -> bool:
    """Return whether nearly all subjects have every class, or else each has one, such as a diagnosis."""
    n_incomplete = sum(len(labels) < len(data.labels) for labels in classes_by_subject(data).values())
    return has_subject_labels(data.trials) or n_incomplete <= _MAX_INCOMPLETE_FRACTION * len(data.subjects)


def propose(
    candidates: Sequence[Candidate], contents: FolderContents
) -> tuple[list[Proposal], dict[str, str]]:
    """Test the patterns of a folder. The signals never decide between those that fit.

    A pattern fits if its data set can be trained on and tested. If the files have a label column, the names
    give the class only where they evidently hold it. A pattern that leaves many subjects without some classes
    has probably merged people, as control 3 with patient 3, so it gives way to any other.

    Args:
        candidates: The patterns that the names allow.
        contents: The folder's files.

    Returns:
        A proposal for each distinct reading, and the reason against each pattern that failed.
    """
    paths = [entry.path for candidate in candidates[:1] for entry in contents.match(candidate.pattern)]
    has_label_column = _has_label_column(contents.read(paths))
    proposals: dict[Hashable, Proposal] = {}
    objections: dict[str, str] = {}
    for candidate in candidates:
        overrides_column = has_label_column and candidate.has_label and not candidate.is_label_evident
        if overrides_column or (candidate.is_last_resort and proposals):
            continue
        try:
            proposal = _test(candidate, contents)
        except EmgtorchError as error:
            objections.setdefault(candidate.pattern, str(error))
            continue
        trials = proposal.data.trials
        reading = _partition(trial.subject for trial in trials), _partition(trial.label for trial in trials)
        proposals.setdefault(reading, proposal)
    complete = [proposal for proposal in proposals.values() if _is_complete(proposal.data)]
    testable = []
    for proposal in complete or proposals.values():
        try:
            check_folds(proposal.data)
            testable.append(proposal)
        except EmgtorchError as error:
            objections = {proposal.candidate.pattern: str(error), **objections}
    return testable, objections
