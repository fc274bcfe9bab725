"""Dividing trials between training and test."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from emgtorch.data import leaks
from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import Label, as_label, natural_order
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError
from emgtorch.options import at_least

_GAP_S = 1.0
_T = TypeVar("_T")


class Fold(NamedTuple):
    """Trials to fit on and to test on. In the shuffled split both hold every trial."""

    train: list[Trial]
    test: list[Trial]


def _divide(trials: Sequence[Trial], tested: Collection[Trial]) -> Fold:
    tested = set(tested)
    return Fold([t for t in trials if t not in tested], [t for t in trials if t in tested])


def _chosen_fold(folds: Sequence[_T], number: int) -> _T:
    if not 0 <= number < len(folds):
        raise EmgtorchError(f"fold must lie from 0 to {len(folds) - 1} for this split, not {number}")
    return folds[number]


def stratified_folds(strata: Tensor, folds: int, generator: torch.Generator) -> Tensor:
    """A random fold for each item, such that every stratum is dealt out evenly among the folds."""
    shuffled = torch.randperm(len(strata), generator=generator)
    by_stratum = shuffled[strata[shuffled].argsort(stable=True)]
    fold_of = torch.empty_like(shuffled)
    fold_of[by_stratum] = torch.arange(len(strata)) % folds
    return fold_of


@dataclass(frozen=True)
class Split:
    """A rule for making folds.

    Attributes:
        name: "holdout" tests on the repetitions in `test`, or on the last third. "kfold" rotates
            `folds` groups of repetitions. "session" tests on the sessions in `test`, or on each in
            turn. "later" trains on the first session and tests on the others. "subject" leaves one
            subject out. "blocks" cuts each recording into `folds` stretches of time, and tests on those
            in `test`, or on each in turn. "shuffled" is `repeats` times `folds`-fold over windows: one
            contraction lands on both sides, so its results are optimistic. "none" tests nothing.
        gap_s: The seconds on each side of a tested block that are not trained on; 1 by default.
    """

    name: Literal["holdout", "kfold", "session", "later", "subject", "blocks", "shuffled", "none"] = "kfold"
    test: Sequence[int | str] | int | str | None = None
    folds: int = 5
    repeats: int = 1
    gap_s: float | None = None

    def __post_init__(self) -> None:
        at_least(2, folds=self.folds)
        at_least(1, repeats=self.repeats)
        if self.gap_s is not None:
            at_least(0, gap_s=self.gap_s)
        if self.test is not None and self.name not in ("holdout", "session", "blocks"):
            raise EmgtorchError(f"split.test has no meaning for the {self.name} split; add split=holdout")

    @property
    def optimistic(self) -> bool:
        """Whether windows of one contraction can be on both sides."""
        return self.name == "shuffled"

    def tested_subjects(self, dataset: Dataset) -> list[str]:
        """Those that get a result."""
        only_trained = (dataset.protocol.trained_on or []) if self.name == "subject" else []
        subjects = [subject for subject in dataset.subjects if subject not in only_trained]
        if not subjects:
            raise EmgtorchError(f"every chosen subject of {dataset.name} is for training; add one to test")
        return subjects

    def _chosen(self, kind: str, present: list[Label], subject: str) -> list[Label]:
        wanted = [self.test] if isinstance(self.test, int | str) else self.test or []
        chosen = [as_label(item) for item in wanted]
        if lacking := [item for item in chosen if item not in present]:
            raise EmgtorchError(f"split.test names the {kind} {lacking}, but subject {subject} has {present}")
        return chosen

    def _by_subject(self, dataset: Dataset, subject: str) -> list[Fold]:
        if len(dataset.subjects) < 2:
            raise EmgtorchError("leaving one subject out needs at least 2 subjects, not 1")
        known = set(dataset.protocol.trained_on or []) & set(dataset.subjects)
        trained = known or set(dataset.subjects) - {subject}
        return [Fold([trial for trial in dataset if trial.subject in trained], dataset.of(subject))]

    def _by_session(self, trials: list[Trial], subject: str) -> list[Fold]:
        sessions = natural_order(as_label(trial.session) for trial in trials)
        if len(sessions) < 2:
            raise EmgtorchError(
                f"subject {subject} has one session; put {{session}} in data.pattern, or use split=kfold"
            )
        chosen = sessions[1:] if self.name == "later" else self._chosen("sessions", sessions, subject)
        groups = [chosen] if chosen else [[session] for session in sessions]
        return [_divide(trials, [t for t in trials if as_label(t.session) in group]) for group in groups]

    def _by_repetition(self, trials: list[Trial], subject: str) -> list[Fold]:
        rank = dict(zip(trials, repetition_ranks(trials), strict=True))
        counts: dict[Label, int] = {}
        for trial in trials:
            counts[trial.label] = max(counts.get(trial.label, 0), rank[trial] + 1)
        if single := [label for label, count in counts.items() if count == 1]:
            what = f"class {single[0]!r}" if single[0] != "" else "the recording"
            raise EmgtorchError(
                f"subject {subject}: {what} has one repetition, and a split needs 2; record another, "
                "leave it out with data.exclude, or test on blocks of time with split=blocks"
            )
        if self.name == "kfold":
            folds = min(self.folds, max(counts.values()))
            return [_divide(trials, [t for t in trials if rank[t] % folds == k]) for k in range(folds)]
        if chosen := self._chosen("repetitions", natural_order(t.repetition for t in trials), subject):
            return [_divide(trials, [trial for trial in trials if trial.repetition in chosen])]
        first_tested = {label: count - max(1, count // 3) for label, count in counts.items()}
        return [_divide(trials, [trial for trial in trials if rank[trial] >= first_tested[trial.label]])]

    def _around_block(self, trials: list[Trial], block: int, window_s: float) -> Fold:
        gap = _GAP_S if self.gap_s is None else self.gap_s
        fold = Fold([], [])
        for trial in trials:
            if trial.duration >= window_s > trial.duration / self.folds:
                raise EmgtorchError(
                    f"split=blocks cuts the {trial.duration:.3g} s of {trial.source} into {self.folds} "
                    f"blocks, each shorter than one window of {1000 * window_s:g} ms; "
                    "lower split.folds or window.length_ms"
                )
            start, stop = trial.bounds
            begin, end = (start + trial.duration * k / self.folds for k in (block - 1, block))
            fold.test.append(replace(trial.excerpt(begin, end), repetition=block))
            for first, last in (start, begin - gap), (end + gap, stop):
                # What the gap leaves may be too little for a window.
                if last - first > max(1.0, window_s * trial.main.fs - 1) / trial.main.fs:
                    fold.train.append(trial.excerpt(first, last))
        if not fold.train:
            raise EmgtorchError(f"{trials[0].source} is too short for a gap of {gap:g} s; lower split.gap_s")
        return fold

    def _by_block(self, trials: list[Trial], subject: str, window_s: float) -> list[Fold]:
        blocks: list[Label] = list(range(1, self.folds + 1))
        return [
            self._around_block(trials, int(k), window_s)
            for k in self._chosen("blocks", blocks, subject) or blocks
        ]

    def _folds(self, dataset: Dataset, subject: str, window_s: float) -> list[Fold]:
        if self.name == "subject":
            return self._by_subject(dataset, subject)
        if self.name in ("session", "later"):
            return self._by_session(dataset.of(subject), subject)
        if self.name == "blocks":
            return self._by_block(dataset.of(subject), subject, window_s)
        return self._by_repetition(dataset.of(subject), subject)

    def pooled(self, dataset: Dataset, fold: int, window_s: float) -> Fold:
        """One fold of every subject together; or across subjects, that of one tested subject."""
        if self.name == "none":
            return Fold(list(dataset.trials), [])
        if self.optimistic:
            raise EmgtorchError("the shuffled split puts one contraction on both sides; choose another")
        subjects = self.tested_subjects(dataset)
        if self.name == "subject":
            return self.of(dataset, _chosen_fold(subjects, fold), window_s)[0]
        folds = [_chosen_fold(self.of(dataset, subject, window_s), fold) for subject in subjects]
        train, test = ([trial for own in side for trial in own] for side in zip(*folds, strict=True))
        return Fold(leaks.without_copies(train, test, dataset.shared_signal), test)

    def of(self, dataset: Dataset, subject: str, window_s: float = 0.0) -> list[Fold]:
        """The folds whose test trials are this subject's. Every fold is checked for leaks here."""
        if self.name == "none":
            raise EmgtorchError("split=none tests nothing, so it suits only training; in Python, call fit")
        if self.optimistic:
            return [Fold(dataset.of(subject), dataset.of(subject))]
        leaks.warn_of_unbroken_repetitions(dataset.of(subject))
        unchecked, folds = self._folds(dataset, subject, window_s), []
        if self.name == "subject":
            shared = dataset.shared_signal
        else:
            shared = leaks.shared_signal(
                list(dict.fromkeys(t for fold in unchecked for side in fold for t in side))
            )
        for train, test in unchecked:
            leaks.refuse_overlaps(train, test)
            train = leaks.without_copies(train, test, shared)
            if not train:
                raise EmgtorchError(f"subject {subject}: the split leaves no training repetition")
            folds.append(Fold(train, test))
        return folds
