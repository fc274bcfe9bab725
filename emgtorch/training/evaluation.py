"""Fitting and testing one model for one subject, over the folds of a split."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset, Trial
from emgtorch.data.splits import Fold, Split, repetition_ranks
from emgtorch.decoder.decoder import Decoder
from emgtorch.decoder.front_end import FrontEnd
from emgtorch.decoder.screening import finite_windows, screen
from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Curve, Examples
from emgtorch.training.cache import FeatureCache
from emgtorch.training.settings import Model

_TEST_BATCH = 1024


class Table(NamedTuple):
    """Every usable window of some trials."""

    front_end: FrontEnd
    trials: list[Trial]
    examples: Examples
    plain: Tensor
    """The columns to test on. Those of `examples` may have jittered gains."""
    amplitude: Tensor
    trial: Tensor

    def mask(self, trials: Sequence[Trial]) -> Tensor:
        """Which windows belong to these trials."""
        wanted = set(trials)
        return torch.tensor([trial in wanted for trial in self.trials], device=self.trial.device)[self.trial]


@dataclass
class Outcome:
    """One subject's test windows, fold after fold."""

    truth: Tensor
    probabilities: Tensor
    trial: Tensor
    without: dict[str, float]
    """The accuracy with each modality lost at test time, for heads that tolerate it."""
    folds: list[Fold]
    decoder: Decoder
    """The last fold's."""
    curves: dict[str, Curve] = field(default_factory=dict)

    @property
    def accuracy(self) -> float:
        return float((self.probabilities.argmax(1) == self.truth).double().mean())


def probabilities_of(decoder: Decoder, x: Tensor) -> Tensor:
    """A fitted decoder's class probabilities for rows of columns, on the CPU."""
    with torch.no_grad():
        return torch.cat([decoder._head(part).softmax(1) for part in x.split(_TEST_BATCH)]).cpu()


class Evaluator:
    """Evaluates models on one data set, and remembers the features that it extracted last."""

    def __init__(
        self, dataset: Dataset, device: torch.device, cache: FeatureCache, seed: int = 0, processes: int = 1
    ) -> None:
        self.dataset, self.device, self.cache, self.seed, self.processes = (
            dataset,
            device,
            cache,
            seed,
            processes,
        )
        self._extracted: dict[tuple[str, str], tuple[Tensor, ...]] = {}

    def _extract(
        self, front_end: FrontEnd, jitter: float, subject: str, keep: Sequence[str]
    ) -> tuple[Tensor, ...]:
        """A subject's plain columns, amplitudes and trials, and the columns to train on."""
        key = json.dumps([front_end.describe(), jitter]), subject
        self._extracted = {k: v for k, v in self._extracted.items() if k[0] == key[0] and k[1] in keep}
        if key not in self._extracted:
            trials = self.dataset.of(subject)
            plain = screen(front_end, trials, self.cache.get(front_end, trials, self.device))
            training = (
                finite_windows(self.cache.get(front_end, trials, self.device, jitter)) if jitter else plain
            )
            self._extracted[key] = *plain, training.x
        return self._extracted[key]

    def table(self, model: Model, subjects: Sequence[str]) -> Table:
        """The windows of these subjects. With several, a validation group is a subject."""
        front_end = model.decoder()._front_end_for(model.signals_of(self.dataset.of(subjects[0])[0]))
        trials, parts, groups = list[Trial](), [], list[int]()
        for number, subject in enumerate(subjects):
            plain, amplitude, trial, x = self._extract(front_end, model.gain_jitter, subject, subjects)
            parts.append((plain, amplitude, trial + len(trials), x))
            trials += (own := self.dataset.of(subject))
            groups += [number] * len(own) if len(subjects) > 2 else repetition_ranks(own)
        plain, amplitude, trial, x = (torch.cat(column) for column in zip(*parts, strict=True))
        y = trial.new_tensor([self.dataset.labels.index(t.label) for t in trials])[trial]
        return Table(
            front_end,
            trials,
            Examples(x, y, trial.new_tensor(groups)[trial], self.seed, self.processes),
            plain,
            amplitude,
            trial,
        )

    def fit(self, model: Model, table: Table, mask: Tensor) -> Decoder:
        """A decoder fitted on some of the windows."""
        decoder = model.decoder()
        decoder.simulated = self.dataset.simulated
        return decoder._fit_columns(
            table.front_end, self.dataset.labels, table.examples.where(mask), table.amplitude[mask]
        )

    def masks(self, table: Table, split: Split, folds: Sequence[Fold]) -> Iterator[tuple[Tensor, Tensor]]:
        """The training and test windows of each fold."""
        if not split.optimistic:
            yield from ((table.mask(fold.train), table.mask(fold.test)) for fold in folds)
            return
        generator, y = torch.Generator().manual_seed(self.seed), table.examples.y
        for _ in range(split.repeats):
            order = torch.randperm(len(y), generator=generator).to(y.device)
            place = order[y[order].argsort(stable=True)].argsort() % split.folds  # stratified by class
            yield from ((place != k, place == k) for k in range(split.folds))

    def evaluate(self, model: Model, split: Split, subject: str) -> Outcome:
        """Test each fold's decoder on windows that it never saw."""
        folds = split.of(self.dataset, subject)
        table = self.table(model, self.dataset.subjects if split.name == "subject" else [subject])
        results, hits = [], dict[str, list[Tensor]]()
        for train, test in self.masks(table, split, folds):
            if not test.any():
                continue
            decoder = self.fit(model, table, train)
            x, y = table.plain[test], table.examples.y[test].cpu()
            results.append((y, probabilities_of(decoder, x), table.trial[test].cpu()))
            blocks, start = decoder._head.blocks, 0
            for block in blocks if decoder._head.tolerates_missing and len(blocks) > 1 else []:
                lost = x.clone()
                lost[:, start : start + block.size], start = torch.nan, start + block.size
                hits.setdefault(block.name, []).append(probabilities_of(decoder, lost).argmax(1) == y)
        if not results:
            raise EmgtorchError(
                f"subject {subject} has no usable test window; see the warnings, or change the split"
            )
        truth, probabilities, trial = (torch.cat(column) for column in zip(*results, strict=True))
        without = {name: float(torch.cat(own).double().mean()) for name, own in hits.items()}
        return Outcome(truth, probabilities, trial, without, folds, decoder, decoder._head.curves)
