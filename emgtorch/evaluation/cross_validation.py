"""Fitting and testing one model for one subject, over the folds of a split."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset
from emgtorch.data.splits import Fold
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError
from emgtorch.evaluation.plan import Plan
from emgtorch.evaluation.sessions import sessions_of, stream_session, ways_to_compare
from emgtorch.heads.base import Adaptation
from emgtorch.models.model import Model
from emgtorch.pipeline.feature_matrix import feature_matrix
from emgtorch.pipeline.testing import outputs_for
from emgtorch.tasks.predictions import Predictions


class _Sides(NamedTuple):
    """One fit's data, and the index of its first test trial among those of all folds."""

    train: Dataset
    test: Dataset
    first_trial: int


@dataclass
class Outcome:
    """One subject's tests."""

    folds: list[Fold]
    model: Any
    """The last fold's."""
    predictions: dict[str, Predictions]
    """Under each way of adapting that was tried."""
    without: dict[str, Predictions] = field(default_factory=dict)
    """With each modality lost at test time, for heads that tolerate it."""
    found: dict[str, dict[str, Adaptation]] = field(default_factory=dict)
    """What each way found in each session."""


class CrossValidator:
    """Tests copies of one model on one data set. Subjects with the same training trials share a fit."""

    def __init__(self, model: Model, data: Dataset, plan: Plan) -> None:
        self.model = model
        self.data = data
        self.plan = plan
        self._last: tuple[Sequence[Trial], Any] | None = None

    def fit(self, data: Dataset) -> Any:
        """A fitted copy of the model."""
        if data.window_mask is None and self._last and self._last[0] == data.trials:
            return self._last[1]
        copy: Any = type(self.model).from_config(self.model.config)
        copy.fit(data, seed=self.plan.seed, device=self.plan.device, processes=self.plan.processes)
        self._last = (data.trials, copy) if data.window_mask is None else None
        return copy

    def _shuffled_masks(self, trials: Sequence[Trial]) -> Iterator[Tensor]:
        """The test windows of each fold, stratified by class."""
        side, split = self.data.side(trials), self.plan.split
        y = feature_matrix(
            self.model.config.front_end(side), side, self.data.labels, self.plan.device
        ).y.cpu()
        classes = torch.zeros(len(y)) if self.data.has_targets else y
        generator = torch.Generator().manual_seed(self.plan.seed)
        for _ in range(split.repeats):
            order = torch.randperm(len(y), generator=generator)
            fold_of = order[classes[order].argsort(stable=True)].argsort() % split.folds
            yield from (fold_of == k for k in range(split.folds))

    def _sides(self, folds: Sequence[Fold]) -> Iterator[_Sides]:
        if self.plan.split.optimistic:
            trials = folds[0].train
            for mask in self._shuffled_masks(trials):
                yield _Sides(self.data.side(trials, ~mask), self.data.side(trials, mask), 0)
            return
        first_trial = 0
        for train, test in folds:
            yield _Sides(self.data.side(train), self.data.side(test), first_trial)
            first_trial += len(test)

    def _by_trial(self, model: Model, sides: _Sides, lost: str | None = None) -> Predictions:
        front_end = model.fitted.front_end
        table, outputs, faulty = outputs_for(model.fitted, sides.test, self.data.labels, lost)
        time = front_end.windowing.end_s(table.place.cpu().double())
        trial = table.trial.cpu() + sides.first_trial
        return Predictions(
            table.y.cpu(), outputs, trial, time, time, table.amplitude(front_end).cpu(), faulty
        )

    def _by_session(self, model: Any, sides: _Sides) -> Outcome:
        numbers = {trial: k for k, trial in enumerate(sides.test, sides.first_trial)}
        sessions = sessions_of(sides.test.trials, self.data.protocol, self.plan.adapt, self.plan.seed)
        outcome = Outcome([], model, {})
        for way in ways_to_compare(model, sessions, self.plan.adapt):
            streamed = {session.name: stream_session(model, session, way, numbers) for session in sessions}
            outcome.predictions[way] = Predictions.joined([part.predictions for part in streamed.values()])
            outcome.found[way] = {name: part.found for name, part in streamed.items() if part.found}
        return outcome

    def _test(self, sides: _Sides) -> Outcome:
        model = self.fit(sides.train)
        is_later = self.data.protocol.set_aside and self.plan.split.name in ("later", "session", "subject")
        if is_later or self.plan.adapt != "none":
            return self._by_session(model, sides)
        head = model.fitted.head
        losable = (
            [block.name for block in head.blocks] if head.tolerates_missing and len(head.blocks) > 1 else []
        )
        without = {name: self._by_trial(model, sides, name) for name in losable}
        return Outcome([], model, {"none": self._by_trial(model, sides)}, without)

    def test(self, subject: str) -> Outcome:
        """Test each fold's model on windows that it never saw."""
        if self.data.has_targets and self.plan.adapt != "none":
            raise EmgtorchError("adapting is for classes, and this data has targets; use adapt=none")
        folds = self.plan.split.of(self.data, subject)
        predictions: dict[str, list[Predictions]] = {}
        without: dict[str, list[Predictions]] = {}
        outcome = Outcome(folds, None, {})
        for sides in self._sides(folds):
            tested = self._test(sides)
            outcome.model = tested.model
            for gathered, new in (predictions, tested.predictions), (without, tested.without):
                for name, part in new.items():
                    gathered.setdefault(name, []).append(part)
            for way, sessions in tested.found.items():
                outcome.found.setdefault(way, {}).update(sessions)
        outcome.predictions = {way: Predictions.joined(parts) for way, parts in predictions.items()}
        outcome.without = {name: Predictions.joined(parts) for name, parts in without.items()}
        if len(outcome.predictions[self.plan.adapt].truth) < 1 + self.data.has_targets:
            raise EmgtorchError(
                f"subject {subject} has no usable test window; see the warnings, or change the split"
            )
        return outcome

    def model_to_keep(self, outcome: Outcome, subject: str) -> Any:
        """Where every window was tested, the model may learn from all of them."""
        if len(outcome.folds) > 1 or self.plan.split.optimistic:
            return self.fit(self.data.side(self.data.of(subject)))
        return outcome.model
