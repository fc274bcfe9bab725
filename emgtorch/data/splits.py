"""Train/test splits of a data set's trials, by repetition, session, subject or block of time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from emgtorch.data import leaks
from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import Label, as_label, natural_sorted
from emgtorch.data.protocol import DEFAULT_FOLDS
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.subject_labels import group_subjects, has_subject_labels, interleave_strata
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn
from emgtorch.options.validation import check_at_least

_DEFAULT_GAP_S = 1.0
UnitSelection = Sequence[int | str] | int | str | None
"""One or more repetitions, sessions, subjects or blocks, by name or number."""
_T = TypeVar("_T")


class Fold(NamedTuple):
    """The training and test trials of one fold. In the shuffled split, both lists hold every trial."""

    train: list[Trial]
    test: list[Trial]


def _partition(trials: Sequence[Trial], tested: Collection[Trial]) -> Fold:
    """Partition `trials` into those outside `tested` and those in it, keeping their order."""
    tested = set(tested)
    return Fold([t for t in trials if t not in tested], [t for t in trials if t in tested])


def _as_label_list(items: UnitSelection) -> list[Label]:
    """Convert a `test` or `validation` setting to a list of labels."""
    return [as_label(item) for item in ([items] if isinstance(items, int | str) else items or [])]


def _select_fold(folds: Sequence[_T], index: int) -> _T:
    """Return `folds[index]`, with a clear error if the index is out of range."""
    if not 0 <= index < len(folds):
        raise EmgtorchError(f"fold must lie from 0 to {len(folds) - 1} for this split, not {index}")
    return folds[index]


def stratified_folds(strata: Tensor, n_folds: int, generator: torch.Generator) -> Tensor:
    """Assign items to random folds, so that every stratum is spread evenly among the folds.

    Args:
        strata: Each item's stratum, such as its class, as (items,).
        n_folds: The number of folds.
        generator: The source of randomness.

    Returns:
        Each item's fold index, as (items,).
    """
    shuffled = torch.randperm(len(strata), generator=generator)
    by_stratum = shuffled[strata[shuffled].argsort(stable=True)]
    fold_indices = torch.empty_like(shuffled)
    fold_indices[by_stratum] = torch.arange(len(strata)) % n_folds
    return fold_indices


@dataclass(frozen=True)
class Split:
    """A rule for dividing a data set into training and test folds.

    Attributes:
        name: The type of split.

            - "holdout" tests on the repetitions in `test`, or on the last third of them.
            - "kfold" tests on each of `folds` groups of repetitions in turn.
            - "session" tests on the sessions in `test`, or on each session in turn.
            - "later" trains on the first session, and tests on the others.
            - "subject" tests on the subjects in `test`, on each of `folds` groups of subjects in turn, or on
              each subject in turn. The groups are stratified if the subjects differ in their classes.
            - "blocks" cuts each recording into `folds` blocks of time, and tests on those in `test`, or on
              each block in turn.
            - "shuffled" is `folds`-fold cross-validation over windows. Windows of one contraction fall on
              both sides, so its results are optimistic.
            - "none" has no test data.
        test: The repetitions, sessions, subjects or blocks (from 1) to test on.
        folds: The number of folds or blocks. The default is 5, or for "subject", one for each subject.
        repeats: The number of times that the shuffled split is repeated.
        gap_s: The seconds on each side of a test block that are excluded from training; 1 by default.
        validation: The repetitions, sessions or subjects that are neither tested nor trained on. They are
            listed among a fold's training trials, with `Trial.validates` set.
        train_repetitions: If set, the number of training repetitions of each class, taken from the first.
        train_subjects: If set, the number of training subjects, taken from the first of each stratum.
    """

    name: Literal["holdout", "kfold", "session", "later", "subject", "blocks", "shuffled", "none"] = "kfold"
    test: UnitSelection = None
    folds: int | None = None
    repeats: int = 1
    gap_s: float | None = None
    validation: UnitSelection = None
    train_repetitions: int | None = None
    train_subjects: int | None = None

    def __post_init__(self) -> None:
        if self.folds is None and self.name != "subject":
            object.__setattr__(self, "folds", DEFAULT_FOLDS)
        check_at_least(2, folds=self.fold_count)
        check_at_least(1, repeats=self.repeats)
        for name, minimum in {"gap_s": 0, "train_repetitions": 1, "train_subjects": 1}.items():
            if getattr(self, name) is not None:
                check_at_least(minimum, **{name: getattr(self, name)})
        supported_splits = {
            "test": ("holdout", "session", "blocks", "subject"),
            "validation": ("holdout", "kfold", "session", "later", "subject", "none"),
            "train_repetitions": ("holdout", "kfold", "session", "later", "subject", "none"),
            "train_subjects": ("subject",),
        }
        for name, splits in supported_splits.items():
            if getattr(self, name) is not None and self.name not in splits:
                raise EmgtorchError(
                    f"split.{name} has no meaning for the {self.name} split; add split={splits[0]}"
                )
        tested = _as_label_list(self.test)
        if conflicts := [item for item in _as_label_list(self.validation) if item in tested]:
            raise EmgtorchError(f"{conflicts} are in split.test and in split.validation; choose one for each")

    @property
    def fold_count(self) -> int:
        """The value of `folds`, or the default if it is None."""
        return DEFAULT_FOLDS if self.folds is None else self.folds

    @property
    def _unit(self) -> str:
        """The attribute of a trial that `test` and `validation` refer to."""
        return {"subject": "subject", "session": "session", "later": "session"}.get(self.name, "repetition")

    @property
    def optimistic(self) -> bool:
        """Whether windows of one contraction can be in both the training and the test data."""
        return self.name == "shuffled"

    def _select_trials(self, setting: str, trials: Sequence[Trial], owner: str) -> list[Trial]:
        """Return the trials that `setting` ("test" or "validation") names. `owner` is for the error."""
        requested = _as_label_list(getattr(self, setting))
        units = [as_label(getattr(t, self._unit)) for t in trials]
        if missing := [item for item in requested if item not in units]:
            raise EmgtorchError(
                f"split.{setting} names the {self._unit}s {missing}, but {owner} has {natural_sorted(units)}"
            )
        return [trial for trial, unit in zip(trials, units, strict=True) if unit in requested]

    def tested_subjects(self, dataset: Dataset) -> list[str]:
        """Return the subjects that this split tests, each of which gets a result."""
        if self.name != "subject":
            return dataset.subjects
        if test_trials := self._select_trials("test", dataset.trials, dataset.name):
            return natural_sorted(trial.subject for trial in test_trials)
        validation_subjects = {
            trial.subject for trial in self._select_trials("validation", dataset.trials, dataset.name)
        }
        untested = validation_subjects.union(dataset.protocol.trained_on or [])
        if subjects := [subject for subject in dataset.subjects if subject not in untested]:
            return subjects
        raise EmgtorchError(f"every chosen subject of {dataset.name} is for training; add one to test")

    def _test_items(self, unit: str, available: list[Label], subject: str) -> list[Label]:
        """Return the items in `test`, after checking that the subject has all of them."""
        if missing := [item for item in _as_label_list(self.test) if item not in available]:
            raise EmgtorchError(
                f"split.test names the {unit} {missing}, but subject {subject} has {available}"
            )
        return _as_label_list(self.test)

    def _subject_groups(self, dataset: Dataset) -> list[list[str]]:
        """Return the groups of subjects that are held out together."""
        tested = self.tested_subjects(dataset)
        if self.test is not None:
            return [tested]
        return group_subjects(tested, dataset.trials, min(self.folds or len(tested), len(tested)))

    def held_out_with(self, dataset: Dataset, subject: str) -> list[str]:
        """Return the group that the subject split holds out to test a subject, including that subject."""
        return next((group for group in self._subject_groups(dataset) if subject in group), [subject])

    def evaluation_order(self, dataset: Dataset) -> list[str]:
        """Return the tested subjects, with those that share a fold together, so that they can share a fit."""
        if self.name != "subject":
            return self.tested_subjects(dataset)
        return [subject for group in self._subject_groups(dataset) for subject in group]

    def _subject_folds(self, dataset: Dataset, trials: list[Trial], subject: str) -> list[Fold]:
        """Make the one fold that tests `subject`, and trains on subjects outside its group."""
        if len(dataset.subjects) < 2:
            raise EmgtorchError("leaving one subject out needs at least 2 subjects, not 1")
        held_out = self.held_out_with(dataset, subject)
        others = [name for name in natural_sorted(trial.subject for trial in trials) if name not in held_out]
        train_subjects = [name for name in others if name in (dataset.protocol.trained_on or [])] or others
        if len(train_subjects) < (self.train_subjects or 0):
            raise EmgtorchError(
                f"split.train_subjects is {self.train_subjects}, "
                f"but only {len(train_subjects)} are left to train on"
            )
        selected = set(interleave_strata(train_subjects, trials)[: self.train_subjects])
        return [Fold([trial for trial in trials if trial.subject in selected], dataset.of(subject))]

    def _session_folds(self, trials: list[Trial], subject: str) -> list[Fold]:
        """Make one subject's folds for the "session" and "later" splits."""
        sessions = natural_sorted(as_label(trial.session) for trial in trials)
        if len(sessions) < 2:
            raise EmgtorchError(
                f"subject {subject} has one session; put {{session}} in data.pattern, or use split=kfold"
            )
        test_sessions = (
            sessions[1:] if self.name == "later" else self._test_items("sessions", sessions, subject)
        )
        groups = [test_sessions] if test_sessions else [[session] for session in sessions]
        return [_partition(trials, [t for t in trials if as_label(t.session) in group]) for group in groups]

    def _repetition_folds(self, trials: list[Trial], subject: str) -> list[Fold]:
        """Make one subject's folds for the "kfold" and "holdout" splits."""
        rank = dict(zip(trials, repetition_ranks(trials), strict=True))
        counts: dict[Label, int] = {}
        for trial in trials:
            counts[trial.label] = max(counts.get(trial.label, 0), rank[trial] + 1)
        if single := [label for label, count in counts.items() if count == 1]:
            description = f"class {single[0]!r}" if single[0] != "" else "the recording"
            raise EmgtorchError(
                f"subject {subject}: {description} has one repetition, and a split needs 2; record another, "
                "leave it out with data.exclude, or test on blocks of time with split=blocks"
            )
        if self.name == "kfold":
            n_folds = min(self.fold_count, max(counts.values()))
            return [_partition(trials, [t for t in trials if rank[t] % n_folds == k]) for k in range(n_folds)]
        repetitions = natural_sorted(trial.repetition for trial in trials)
        if test_repetitions := self._test_items("repetitions", repetitions, subject):
            return [_partition(trials, [trial for trial in trials if trial.repetition in test_repetitions])]
        # By default, the last third of each class's repetitions is tested.
        first_tested = {label: count - max(1, count // 3) for label, count in counts.items()}
        return [_partition(trials, [trial for trial in trials if rank[trial] >= first_tested[trial.label]])]

    def _block_fold(self, trials: list[Trial], block: int, window_s: float) -> Fold:
        """Make the fold that tests one block (from 1) of each trial, and trains on the rest but the gaps."""
        gap = _DEFAULT_GAP_S if self.gap_s is None else self.gap_s
        fold = Fold([], [])
        for trial in trials:
            if trial.duration >= window_s > trial.duration / self.fold_count:
                raise EmgtorchError(
                    f"split=blocks cuts the {trial.duration:.3g} s of {trial.source} into {self.folds} "
                    f"blocks, each shorter than one window of {1000 * window_s:g} ms; "
                    "lower split.folds or window.length_ms"
                )
            start, stop = trial.bounds
            begin, end = (start + trial.duration * k / self.fold_count for k in (block - 1, block))
            fold.test.append(replace(trial.excerpt(begin, end), repetition=block))
            for first, last in (start, begin - gap), (end + gap, stop):
                # Skip a remainder that is too short for a window.
                if last - first > max(1.0, window_s * trial.main.fs - 1) / trial.main.fs:
                    fold.train.append(trial.excerpt(first, last))
        if not fold.train:
            raise EmgtorchError(f"{trials[0].source} is too short for a gap of {gap:g} s; lower split.gap_s")
        return fold

    def _block_folds(self, trials: list[Trial], subject: str, window_s: float) -> list[Fold]:
        """Make one subject's folds for the "blocks" split."""
        blocks: list[Label] = list(range(1, self.fold_count + 1))
        return [
            self._block_fold(trials, int(k), window_s)
            for k in self._test_items("blocks", blocks, subject) or blocks
        ]

    def _limit_repetitions(self, trials: list[Trial]) -> list[Trial]:
        """Keep only the first `train_repetitions` repetitions of each class, if that is set."""
        if self.train_repetitions is None:
            return trials
        ranks = repetition_ranks(trials)
        if max(ranks, default=0) + 1 < self.train_repetitions:
            raise EmgtorchError(
                f"split.train_repetitions is {self.train_repetitions}, but only {max(ranks, default=0) + 1} "
                "are left to train on"
            )
        return [trial for trial, rank in zip(trials, ranks, strict=True) if rank < self.train_repetitions]

    def _unchecked_folds(
        self, dataset: Dataset, subject: str, window_s: float
    ) -> tuple[list[Fold], set[Trial]]:
        """Make a subject's folds, without leakage checks, and return them with the validation trials."""
        across_subjects = self.name == "subject"
        pool = list(dataset.trials) if across_subjects else dataset.of(subject)
        owner = dataset.name if across_subjects else f"subject {subject}"
        validation_trials = self._select_trials("validation", pool, owner)
        trials = _partition(pool, validation_trials).train
        if across_subjects:
            folds = self._subject_folds(dataset, trials, subject)
        elif self.name in ("session", "later"):
            folds = self._session_folds(trials, subject)
        elif self.name == "blocks":
            folds = self._block_folds(trials, subject, window_s)
        else:
            folds = self._repetition_folds(trials, subject)
        folds = [Fold(self._limit_repetitions(train) + validation_trials, test) for train, test in folds]
        return folds, set(validation_trials)

    def pooled(self, dataset: Dataset, fold: int, window_s: float) -> Fold:
        """Make a single fold for the entire data set, by pooling one fold of each subject.

        For the "subject" split, the fold tests one group of subjects.

        Args:
            dataset: The data set.
            fold: The index of the fold, from 0.
            window_s: The window length in seconds, which the "blocks" split needs.

        Returns:
            The pooled training and test trials.
        """
        if self.name == "none":
            selected = self._select_trials("validation", dataset.trials, dataset.name)
            training, validation = _partition(dataset.trials, selected)
            validation = [trial.for_validation for trial in validation]
            return Fold(self._limit_repetitions(training) + validation, [])
        if self.optimistic:
            raise EmgtorchError("the shuffled split puts one contraction on both sides; choose another")
        if self.name != "subject" and has_subject_labels(dataset.trials):
            warn(
                f"each subject has one label, and split={self.name} trains and tests on the same subjects, "
                "so a model can score by recognising the person; use split=subject"
            )
        if self.name == "subject":
            group = _select_fold(self._subject_groups(dataset), fold)
            folds = [self.of(dataset, subject)[0] for subject in group]
            common_train = set.intersection(*(set(subject_fold.train) for subject_fold in folds))
            train = [trial for trial in folds[0].train if trial in common_train]
            return Fold(train, [trial for subject_fold in folds for trial in subject_fold.test])
        folds = [_select_fold(self.of(dataset, subject, window_s), fold) for subject in dataset.subjects]
        train = [trial for subject_fold in folds for trial in subject_fold.train]
        test = [trial for subject_fold in folds for trial in subject_fold.test]
        # Blocks are new excerpts, so the data set's cached overlaps do not cover them.
        if self.name == "blocks":
            overlaps = leaks.find_overlapping_trials([*train, *test])
        else:
            overlaps = dataset.shared_signal
        return Fold(leaks.drop_leaked_trials(train, test, overlaps), test)

    def of(self, dataset: Dataset, subject: str, window_s: float = 0.0) -> list[Fold]:
        """Make the folds that test one subject, and check each for leakage.

        Args:
            dataset: The data set.
            subject: The subject to test.
            window_s: The window length in seconds, which the "blocks" split needs.

        Returns:
            The folds. Training trials that contain test samples are removed, with a warning.

        Raises:
            EmgtorchError: If the split does not suit the data, or training and test spans overlap in a file.
        """
        if self.name == "none":
            raise EmgtorchError("split=none tests nothing, so it suits only training; in Python, call fit")
        if self.optimistic:
            return [Fold(dataset.of(subject), dataset.of(subject))]
        leaks.warn_of_contiguous_repetitions(dataset.of(subject))
        unchecked, validation_trials = self._unchecked_folds(dataset, subject, window_s)
        folds = []
        if self.name == "subject":
            overlaps = dataset.shared_signal
        else:
            fold_trials = dict.fromkeys(trial for fold in unchecked for side in fold for trial in side)
            overlaps = leaks.find_overlapping_trials(list(fold_trials))
        for train, test in unchecked:
            leaks.check_disjoint_spans(train, test)
            train = leaks.drop_leaked_trials(train, test, overlaps)
            if validation_trials.issuperset(train):
                raise EmgtorchError(f"subject {subject}: the split leaves no training repetition")
            folds.append(Fold([t.for_validation if t in validation_trials else t for t in train], test))
        return folds
