"""Dividing trials between training and test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from emgtorch.data.dataset import Dataset, Trial, without_copies
from emgtorch.data.recording import Label, as_label, natural_order
from emgtorch.errors import EmgtorchError
from emgtorch.options import at_least


class Fold(NamedTuple):
    """Trials to fit on and to test on. In the shuffled split both hold every trial."""

    train: list[Trial]
    test: list[Trial]


def repetition_ranks(trials: Sequence[Trial]) -> list[int]:
    """Each trial's place among the repetitions of its own class, by session and then repetition."""
    sessions = natural_order(trial.session for trial in trials)
    repetitions = natural_order(trial.repetition for trial in trials)
    keys = [(sessions.index(trial.session), repetitions.index(trial.repetition)) for trial in trials]
    by_class: dict[Label, set[tuple[int, int]]] = {}
    for trial, key in zip(trials, keys, strict=True):
        by_class.setdefault(trial.label, set()).add(key)
    ordered = {label: sorted(found) for label, found in by_class.items()}
    return [ordered[trial.label].index(key) for trial, key in zip(trials, keys, strict=True)]


def _divide(trials: Sequence[Trial], is_test: Callable[[Trial], bool]) -> Fold:
    return Fold(
        [trial for trial in trials if not is_test(trial)], [trial for trial in trials if is_test(trial)]
    )


@dataclass(frozen=True)
class Split:
    """A rule for making folds.

    Attributes:
        name: "holdout" tests on the repetitions in `test`, or on the last third. "kfold" rotates
            `folds` groups of repetitions. "session" tests on the sessions in `test`, or on each in
            turn. "subject" leaves one subject out. "shuffled" is `repeats` times `folds`-fold over
            windows: one contraction lands on both sides, so its results are optimistic.
    """

    name: Literal["holdout", "kfold", "session", "subject", "shuffled"] = "kfold"
    test: Sequence[int | str] | int | str | None = None
    folds: int = 5
    repeats: int = 1

    def __post_init__(self) -> None:
        at_least(2, folds=self.folds)
        at_least(1, repeats=self.repeats)
        if self.test is not None and self.name not in ("holdout", "session"):
            raise EmgtorchError(f"split.test has no meaning for the {self.name} split; add split=holdout")

    @property
    def optimistic(self) -> bool:
        """Whether windows of one contraction can be on both sides."""
        return self.name == "shuffled"

    def _tested(self, kind: str, present: list[Label], subject: str) -> list[Label]:
        wanted = [self.test] if isinstance(self.test, int | str) else self.test or []
        chosen = [as_label(item) for item in wanted]
        if lacking := [item for item in chosen if item not in present]:
            raise EmgtorchError(f"split.test names the {kind} {lacking}, but subject {subject} has {present}")
        return chosen

    def _folds(self, dataset: Dataset, subject: str) -> list[Fold]:
        trials = dataset.of(subject)
        if self.name == "subject":
            if len(dataset.subjects) < 2:
                raise EmgtorchError("leaving one subject out needs at least 2 subjects, not 1")
            return [_divide(dataset.trials, lambda trial: trial.subject == subject)]
        if self.name == "session":
            sessions = natural_order(as_label(trial.session) for trial in trials)
            if len(sessions) < 2:
                raise EmgtorchError(
                    f"subject {subject} has one session; put {{session}} in data.pattern, or use split=kfold"
                )
            groups = (
                [chosen]
                if (chosen := self._tested("sessions", sessions, subject))
                else [[s] for s in sessions]
            )
            inside = [{t for t in trials if as_label(t.session) in group} for group in groups]
            return [_divide(trials, tested.__contains__) for tested in inside]
        rank = dict(zip(trials, repetition_ranks(trials), strict=True))
        counts = {trial.label: 1 + max(rank[t] for t in trials if t.label == trial.label) for trial in trials}
        for label, count in counts.items():
            if count == 1:
                raise EmgtorchError(
                    f"subject {subject}: class {label!r} has one repetition, and a split needs 2; "
                    "record another, or leave it out with data.exclude"
                )
        if self.name == "kfold":
            folds = min(self.folds, max(counts.values()))
            return [
                Fold([t for t in trials if rank[t] % folds != k], [t for t in trials if rank[t] % folds == k])
                for k in range(folds)
            ]
        if chosen := self._tested(
            "repetitions", natural_order(trial.repetition for trial in trials), subject
        ):
            return [_divide(trials, lambda trial: trial.repetition in chosen)]
        return [
            _divide(
                trials, lambda trial: rank[trial] >= counts[trial.label] - max(1, counts[trial.label] // 3)
            )
        ]

    def of(self, dataset: Dataset, subject: str) -> list[Fold]:
        """The folds whose test trials are this subject's."""
        if self.optimistic:
            return [Fold(dataset.of(subject), dataset.of(subject))]
        folds = [Fold(without_copies(*fold), fold.test) for fold in self._folds(dataset, subject)]
        for fold in folds:
            if lacking := natural_order({t.label for t in fold.test} - {t.label for t in fold.train}):
                raise EmgtorchError(
                    f"subject {subject}: the split leaves no training repetition of the classes {lacking}"
                )
        return folds
