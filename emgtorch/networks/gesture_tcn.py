"""A temporal network that scores every window, and gives an event at each peak of a gesture's odds.

No one marks where a gesture starts. A take's score for a gesture is the log-sum-exp of the gesture's log odds
over all its windows, so the network learns by itself which windows show it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad

from emgtorch.heads.adaptive.placements import Placements
from emgtorch.heads.base import ColumnBlock, Curve, Objective, Scorer
from emgtorch.heads.context import FitContext, Pretrained
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.heads.gestures.base import threshold_above
from emgtorch.heads.registry import register
from emgtorch.heads.tags import CodeTags, FitTags, InputTags, TaskTags
from emgtorch.networks.base import Network
from emgtorch.networks.temporal import Convolutions, TemporalScorer
from emgtorch.options import at_least, fraction

_HOLD_S, _LOOK_BACK_S = 0.3, 1.0  # A peak is passed by nothing so long after it, or before it.
_LEAST_ODDS = math.log(0.01)  # A lower peak is nothing at all.
_MOST_LEAD_IN_S = 0.75  # A take follows so much of the end of another, so that its start is nothing special.
_SPEED_SD = 0.15  # of the logarithm of the speed at which a take is played
_FEWEST_IN_AN_EPOCH = 960  # takes; fewer are drawn several times
_TUNING_EPOCHS = 4
_BACKGROUND_SHARE = 1 / 2  # An epoch has so many pieces of background for each take.
_HELD_SHARE = 0.25  # The end of the background is never trained on, and sets the threshold.
_TAIL_PEAKS, _LEAST_ALLOWED = 10, 0.3  # A short background says nothing of rarer peaks than that.
_MOST_KEPT = 15_000  # A model keeps so many windows of takes, of background and of held background.
_STRETCH = 200  # Background is kept in stretches of so many windows.
_OWN, _OLD, _BACKGROUND, _HELD = range(4)


class _Stock(NamedTuple):
    """Standardised windows that the network learns from. A run is a take, or a recording of background."""

    x: Tensor
    y: Tensor
    runs: Tensor
    people: Tensor
    kinds: Tensor
    """Whether a window is of this fit's takes, of an earlier fit's, of background, or of held background."""

    def where(self, mask: Tensor) -> "_Stock":
        return _Stock(*(part[mask] for part in self))

    def followed_by(self, other: "_Stock") -> "_Stock":
        other = other._replace(
            runs=other.runs + 1 + self.runs.max(), people=other.people + 1 + self.people.max()
        )
        return _Stock(*map(torch.cat, zip(self, other, strict=True)))

    def bounds(self, *kinds: int) -> Tensor:
        """The first window of each run of these kinds, and its length, as (runs, 2) on the CPU."""
        lengths = self.runs.unique_consecutive(return_counts=True)[1].cpu()
        firsts = lengths.cumsum(0) - lengths
        return torch.stack([firsts, lengths], 1)[torch.isin(self.kinds.cpu()[firsts], torch.tensor(kinds))]

    def to_keep(self, seed: int) -> Tensor:
        """A mask of what a model file holds, so that tuning forgets neither background nor other people."""
        takes = self.bounds(_OWN, _OLD)
        takes = takes[torch.randperm(len(takes), generator=torch.Generator().manual_seed(seed))]
        chosen = takes[takes[:, 1].cumsum(0) <= _MOST_KEPT, 0].to(self.runs.device)
        is_kept = torch.isin(self.runs, self.runs[chosen])
        for kind in _BACKGROUND, _HELD:
            is_so = self.kinds == kind
            stretch, share = is_so.cumsum(0) // _STRETCH, _MOST_KEPT / max(1, int(is_so.sum()))
            is_kept |= is_so & ((stretch * share).floor() != ((stretch - 1) * share).floor())
        return is_kept


@dataclass(frozen=True, kw_only=True)
class _StockExamples(InMemoryExamples):
    """A stock's windows, as Lightning trains on them."""

    stock: _Stock


def _stock_of(examples: Examples, rest: int) -> _Stock:
    """A run of rest that is far longer than any take is background."""
    assert examples.trials is not None and examples.subjects is not None
    _, runs, lengths = examples.trials.unique_consecutive(return_inverse=True, return_counts=True)
    is_background = (examples.y == rest) & (lengths[runs] > 2 * lengths[runs][examples.y != rest].max())
    is_held = is_background & (is_background.cumsum(0) > (1 - _HELD_SHARE) * is_background.sum())
    kinds = torch.where(is_held, _HELD, torch.where(is_background, _BACKGROUND, _OWN))
    return _Stock(examples.sample.x, examples.y, 2 * runs + is_held, examples.subjects, kinds)


def _remembered(pretrained: Pretrained, device: torch.device) -> _Stock:
    """What an earlier fit kept, less the takes of gestures that are no longer wanted."""
    stock = _Stock(*(pretrained.tensors[f"kept_{name}"].to(device) for name in _Stock._fields))
    now = {old: new for new, old in enumerate([*pretrained.sources, pretrained.outputs])}
    y = stock.y.new_tensor([now.get(old, -1) for old in range(pretrained.outputs + 1)])[stock.y]
    return stock._replace(y=y).where(y >= 0)


def _drawn(runs: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """So many of the runs. All are drawn equally often."""
    rounds = [torch.randperm(len(runs), generator=generator) for _ in range(-(-count // len(runs)))]
    return runs[torch.cat(rounds)[:count]]


def _of_same_person(people: Tensor, wanted: Tensor, generator: torch.Generator) -> Tensor:
    """For each of the `wanted` people, a random index among `people` that is theirs."""
    ordered, order = people.sort(stable=True)
    first, last = torch.searchsorted(ordered, wanted), torch.searchsorted(ordered, wanted, right=True)
    return order[first + (torch.rand(len(wanted), generator=generator) * (last - first)).long()]


def _sequences(leads: Tensor, takes: Tensor, most_lead: int, generator: torch.Generator) -> Tensor:
    """Windows (items, span): the end of a lead, and then a take at a random speed. They end in -1."""
    lead_in = torch.randint(most_lead + 1, (len(takes), 1), generator=generator).minimum(leads[:, 1:])
    speed = (_SPEED_SD * torch.randn(len(takes), 1, generator=generator).clamp(-2, 2)).exp()
    since = torch.arange(int((lead_in + takes[:, 1:] / speed).max()) + 1) - lead_in
    within = (since * speed).long()
    windows = torch.where(since < 0, leads.sum(1, keepdim=True) + since, takes[:, :1] + within)
    return windows.masked_fill(within >= takes[:, 1:], -1)


def _odds_for_rate(peaks: Tensor, allowed: float) -> Tensor:
    """The log odds that only so many of the peaks would pass.

    Minutes of background hold too few false events to count, so their highest peaks are taken to fall off
    exponentially.
    """
    highest = pad(peaks, (0, _TAIL_PEAKS + 1), value=_LEAST_ODDS).sort(descending=True).values
    if allowed >= _TAIL_PEAKS:
        return highest[min(int(allowed), len(highest) - 1)]
    count = max(1, min(_TAIL_PEAKS, len(peaks)))
    excess = (highest[:count] - highest[count]).mean()
    return highest[count] + excess * math.log(count / max(allowed, _LEAST_ALLOWED))


@register("gesture_tcn")
class GestureTCN(Network):
    """The convolutions of `tcn`, which give each gesture's log odds against none in every window.

    Its scores are minus infinity, but in the window at which a peak of those odds has stood for 300 ms.
    The threshold is set so that left-out background, however the electrodes are put on, would give
    `false_events_an_hour`.
    """

    task_tags = TaskTags(detection=True, latency_s=2 * _HOLD_S)
    input_tags = InputTags(sequential=True, needs_polarity_alignment=False)
    fit_tags = FitTags(uses_trainer=True, is_network=True)
    code_tags = CodeTags(no_gradient_reason="an event is a peak that passes a threshold")
    body: Convolutions
    threshold: Tensor

    def __init__(
        self,
        filters: int = 24,
        width: int = 96,
        levels: int = 4,
        dropout: float = 0.1,
        epochs: int = 12,
        batch_size: int = 32,
        learning_rate: float = 2e-3,
        false_events_an_hour: float = 3.0,
    ) -> None:
        super().__init__(epochs, epochs, batch_size, learning_rate)
        at_least(1, filters=filters, width=width, levels=levels)
        at_least(0, false_events_an_hour=false_events_an_hour)
        fraction(dropout=dropout)
        self.filters, self.width, self.levels, self.dropout = filters, width, levels, dropout
        self.false_events_an_hour = false_events_an_hour

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        super().prepare(blocks, objective)
        self.hold, self.look_back, self._most_lead = (
            max(1, round(seconds / blocks[0].step_s)) for seconds in (_HOLD_S, _LOOK_BACK_S, _MOST_LEAD_IN_S)
        )

    def build(self) -> nn.Module:
        layers = Convolutions(self)
        nn.init.constant_(layers.readout.bias, -5.0)  # Few windows show a gesture.
        return layers

    def initialisation_data(self, examples: Examples, seed: int) -> InMemoryExamples:
        """No weight is set from data, so augmented copies would be wasted."""
        return examples.sample

    def last_layer_from(self, pretrained: Pretrained, fresh: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The gestures that the network knew keep their weights."""
        known = {new: old for new, old in enumerate(pretrained.sources) if old is not None}
        for name, tensor in fresh.items():
            tensor[list(known)] = pretrained.tensors[f"body.{name}"][list(known.values())].to(tensor)
        return dict(fresh)

    def items(self, examples: Examples, generator: torch.Generator) -> Tensor:
        assert isinstance(examples, _StockExamples)
        own, old, background = map(examples.stock.bounds, (_OWN, _OLD, _BACKGROUND))
        count = max(len(own), _FEWEST_IN_AN_EPOCH)
        if len(old):
            takes = torch.cat([_drawn(own, count // 2, generator), _drawn(old, count // 2, generator)])
        else:
            takes = _drawn(own, count, generator)
        every, people = torch.cat([own, old]), examples.stock.people.cpu()
        leads = every[_of_same_person(people[every[:, 0]], people[takes[:, 0]], generator)]
        if len(background):
            pieces = 2 * round(_BACKGROUND_SHARE * count)
            runs = background[torch.multinomial(background[:, 1].float(), pieces, True, generator=generator)]
            lengths = runs[:, 1].clamp_max(own[:, 1].median())
            firsts = runs[:, 0] + (torch.rand(pieces, generator=generator) * (runs[:, 1] - lengths)).long()
            more_takes, more_leads = torch.stack([firsts, lengths], 1).chunk(2)
            takes, leads = torch.cat([takes, more_takes]), torch.cat([leads, more_leads])
        return _sequences(leads, takes, self._most_lead, generator)

    def opinions(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        """A take is the last run of one truth in its sequence. The last class, none, has the score 0."""
        truth = y.gather(1, (y >= 0).sum(1, keepdim=True) - 1)
        odds = self.body(x).masked_fill((y != truth)[..., None], -torch.inf)
        return [(pad(odds.logsumexp(1), (0, 1)), truth[:, 0])]

    def error(self, scores: Tensor, y: Tensor) -> Tensor:
        return cross_entropy(scores, y)

    def _examples(self, stock: _Stock, own: Examples) -> Examples:
        """The stock, whose first windows are `own`."""
        return _StockExamples(
            x=stock.x,
            y=stock.y,
            groups=stock.people,
            stock=stock,
            trials=stock.runs,
            indices=torch.arange(len(stock.x), device=stock.x.device),
            read_augmented=_Varied(stock, own, _Turns.of(self)),
        )

    @torch.no_grad()
    def _set_threshold(self, stock: _Stock) -> None:
        takes = [
            stock.x[first:][:length]
            for first, length in stock.bounds(_OWN).tolist()
            if stock.y[first] < self.outputs
        ]
        true_odds = torch.stack(
            [self.body(x[None])[0].logsumexp(0).max() for x in takes[:: 1 + len(takes) // 200]]
        )
        held, needed = stock.x[stock.kinds == _HELD], true_odds.new_zeros(())
        if len(held):
            turns = _Turns.of(self)
            turned = (turns(x[None], order[None]) for order in turns.orders for x in held.split(4096))
            odds = torch.cat([self.body(x)[0] for x in turned])
            peaks = _Peaks(self)(odds).amax(1)
            hours = len(odds) * self.blocks[0].step_s / 3600
            needed = _odds_for_rate(peaks[peaks.isfinite()], self.false_events_an_hour * hours)
        self.keep(threshold=threshold_above(needed, true_odds))

    def _keep_stock(self, stock: _Stock, examples: Examples, seed: int) -> None:
        """It keeps varied windows, or tuning would learn that whatever is varied is a gesture."""
        is_kept, x = stock.to_keep(seed), stock.x.clone()
        numbers = (is_kept & (stock.kinds != _HELD)).nonzero()[:, 0]
        lengths = stock.runs[numbers].unique_consecutive(return_counts=True)[1].tolist()
        with torch.random.fork_rng(devices=[x.device] if x.is_cuda else []):
            torch.manual_seed(seed)
            for stretch in (part for run in numbers.split(lengths) for part in run.split(_STRETCH)):
                x[stretch] = examples.augmented(stretch[None])
        kept = stock._replace(x=x, kinds=stock.kinds.clamp_min(_OLD)).where(is_kept)
        self.keep(**{f"kept_{name}": part for name, part in kept._asdict().items()})

    def learn(self, examples: Examples, context: FitContext) -> None:
        stock = _stock_of(examples, self.outputs)
        if context.pretrained is not None:
            stock = stock.followed_by(_remembered(context.pretrained, stock.x.device))
        epochs = context.training.max_epochs(
            self.epochs if context.pretrained is None else min(self.epochs, _TUNING_EPOCHS)
        )
        examples = self._examples(stock, examples)
        losses = self._train(examples, None, epochs, context).curves()
        self._thaw()
        self.curves["loss"] = Curve("epoch", self.objective.loss_name, losses)
        self.eval()
        self._set_threshold(stock)
        self._keep_stock(stock, examples, context.seed)

    def start(self, adapt: bool = False) -> Scorer:
        return _PeakScorer(self)

    def forward(self, x: Tensor) -> Tensor:
        return self.start()(x)


class _Turns(NamedTuple):
    """Every way to put the electrodes on. Daily life is no gesture in any of them."""

    orders: Tensor
    """The column that takes each column's place, as (ways, columns)."""
    centre: Tensor
    gain: Tensor

    @classmethod
    def of(cls, head: GestureTCN) -> "_Turns":
        orders = torch.from_numpy(Placements(head.blocks).orders)
        return cls(orders.to(head.centre.device), head.centre, head.gain)

    def __call__(self, x: Tensor, orders: Tensor) -> Tensor:
        """Standardised sequences (items, span, columns), each in one of the orders."""
        columns = torch.where(self.gain > 0, x / self.gain, 0) + self.centre
        return (columns.gather(2, orders[:, None].expand_as(x)) - self.centre) * self.gain


@dataclass(frozen=True)
class _Varied:
    """Reads sequences of a stock, with the background turned at random.

    Only this fit's own recordings get the augmentations, as only they have samples.
    """

    stock: _Stock
    own: Examples
    turns: _Turns

    def __call__(self, numbers: Tensor) -> Tensor:
        numbers = numbers.view(len(numbers), -1)
        x, count = self.stock.x[numbers], len(self.own)
        is_own = numbers[:, 0] < count
        if self.own.read_augmented is not None and is_own.any():
            varied = self.own.augmented(numbers[is_own].clamp_max(count - 1))
            varied = varied.unflatten(0, (-1, numbers.shape[1]))
            x[is_own] = torch.where(numbers[is_own, :, None] < count, varied, x[is_own])
        ways = torch.randint(len(self.turns.orders), (len(x),), device=x.device)
        is_background = self.stock.kinds[numbers[:, 0]] == _BACKGROUND
        return self.turns(x, self.turns.orders[ways * is_background]).flatten(0, 1)


class _Peaks:
    """Takes one recording's log odds (windows, gestures) in turn, and gives the head's scores."""

    def __init__(self, head: GestureTCN) -> None:
        self._hold, self._look_back = head.hold, head.look_back
        self._past = torch.full((head.hold + head.look_back, head.outputs), -torch.inf)

    def interrupt(self) -> None:
        """After a fault, what is left of a gesture gives no peak: nothing can pass infinity."""
        self._past = torch.full_like(self._past, torch.inf)

    def __call__(self, odds: Tensor) -> Tensor:
        known = torch.cat([self._past.to(odds), odds])
        self._past = known[len(odds) :]
        around = known.unfold(0, self._look_back + 1 + self._hold, 1)  # (windows, gestures, span)
        before, peak, after = around.amax(1).split([self._look_back, 1, self._hold], 1)
        scores = around[..., -2 * self._hold - 1 :].logsumexp(2)
        is_peak = (
            (peak[:, 0] > before.amax(1)) & (peak[:, 0] >= after.amax(1)) & (scores.amax(1) > _LEAST_ODDS)
        )
        return scores.masked_fill(~is_peak[:, None], -torch.inf)


class _PeakScorer(TemporalScorer):
    def __init__(self, head: GestureTCN) -> None:
        super().__init__(head)
        self._peaks = _Peaks(head)

    def __call__(self, x: Tensor, faulty: Any = None) -> Tensor:
        return self._peaks(self.outputs(x))

    def forget(self) -> None:
        super().forget()
        self._peaks.interrupt()
