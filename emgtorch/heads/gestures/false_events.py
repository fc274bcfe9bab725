"""The threshold for a rate of false events, and the rate to expect, from the peaks of held-out background."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from emgtorch.errors import counted

LEAST_ODDS = math.log(0.01)
"""A peak with lower log odds is no peak at all."""
_TAIL_PEAKS = 10  # The exponential tail is fitted to so many of the highest peaks.
_FEWEST_EVENTS = 0.3  # A background says nothing of peaks that are rarer than this many in all of it.


class FalseEventRate(NamedTuple):
    """False events an hour in held-out background.

    All but `as_recorded` are for the placement of the electrodes that gives the most.
    """

    expected: float
    """In all the background together."""
    lowest: float
    """For the person who has the fewest."""
    highest: float
    """For the person who has the most."""
    as_recorded: float
    """In all the background, with the electrodes where they were."""
    people: int
    minutes: float
    """The length of all the background."""
    new_user: float | None = None
    """In the background that was given for fine-tuning, if there was any."""

    def as_tensor(self) -> Tensor:
        """The form in which a head keeps it, as `false_event_rate`."""
        return torch.tensor([value for value in self if value is not None])

    @classmethod
    def kept_by(cls, head: nn.Module) -> "FalseEventRate | None":
        """A fitted head's, if it has estimated one."""
        kept = getattr(head, "false_event_rate", None)
        if kept is None:
            return None
        expected, lowest, highest, as_recorded, people, *others = kept.tolist()
        return cls(expected, lowest, highest, as_recorded, round(people), *others)

    def __str__(self) -> str:
        people = f"{self.people} people" if self.people > 1 else "one person"
        spread = [f"{self.lowest:.1f} to {self.highest:.1f} over people"] if self.people > 1 else []
        new_user = [] if self.new_user is None else [f"{self.new_user:.1f} in the new background"]
        details = f" ({'; '.join(spread + new_user)})" if spread or new_user else ""
        return (
            f"{self.expected:.1f} false events an hour in the worst placement of the electrodes{details} and "
            f"{self.as_recorded:.1f} as recorded, from {counted(max(1, round(self.minutes)), 'minute')} of "
            f"background of {people}"
        )


class HeldOutPeaks(NamedTuple):
    """The peaks of one person's background, scored by a network that was not trained on it."""

    log_odds: Sequence[Tensor]
    """For each placement of the electrodes, the recorded one first, as (peaks,)."""
    hours: float
    is_new: bool = False
    """Whether the background was given for fine-tuning."""


class Tail(NamedTuple):
    """Peaks over a threshold: above `start`, their number falls by a factor e with each `scale`.

    Minutes of background hold too few false events to count, so the rate is extrapolated from lower peaks.
    """

    ordered: Tensor
    """The peaks' log odds, the highest first, and then LEAST_ODDS."""
    size: int
    """How many peaks are in the tail."""

    @classmethod
    def of(cls, peaks: Tensor) -> "Tail":
        """From log odds (peaks,)."""
        ordered = pad(peaks, (0, 2), value=LEAST_ODDS).sort(descending=True).values
        return cls(ordered, max(1, min(_TAIL_PEAKS, len(peaks))))

    @property
    def start(self) -> float:
        return float(self.ordered[self.size])

    @property
    def scale(self) -> float:
        return max(float(self.ordered[: self.size].mean()) - self.start, 1e-6)

    def log_odds_for(self, events: float) -> float:
        """The threshold that so many of the peaks are expected to pass."""
        if events >= self.size:
            return float(self.ordered[min(int(events), len(self.ordered) - 1)])
        return self.start + self.scale * math.log(self.size / max(events, _FEWEST_EVENTS))

    def events_above(self, threshold: float, peaks: Tensor) -> float:
        """How many events to expect from some of the peaks, such as one person's."""
        counted_above = int((peaks > min(threshold, self.start)).sum())
        return counted_above * math.exp(-max(0.0, threshold - self.start) / self.scale)


def _tails(people: Sequence[HeldOutPeaks]) -> list[Tail]:
    """That of all the people together, for each placement."""
    return [Tail.of(torch.cat(peaks)) for peaks in zip(*(person.log_odds for person in people), strict=True)]


def log_odds_for_rate(people: Sequence[HeldOutPeaks], events_an_hour: float) -> float:
    """The lowest threshold that meets the rate in every placement: over all people, and over the new ones."""
    groups = [group for group in (people, [person for person in people if person.is_new]) if group]
    return max(
        tail.log_odds_for(events_an_hour * sum(person.hours for person in group))
        for group in groups
        for tail in _tails(group)
    )


def _events(people: Sequence[HeldOutPeaks], threshold: float) -> list[list[float]]:
    """The expected events, by placement and then by person."""
    return [
        [tail.events_above(threshold, person.log_odds[placement]) for person in people]
        for placement, tail in enumerate(_tails(people))
    ]


def rate_above(people: Sequence[HeldOutPeaks], threshold: float) -> FalseEventRate:
    """What to expect with a threshold on the log odds."""
    events = _events(people, threshold)
    worst = max(events, key=sum)
    rates = [count / person.hours for count, person in zip(worst, people, strict=True)]
    hours = sum(person.hours for person in people)
    new = [person for person in people if person.is_new]
    return FalseEventRate(
        expected=sum(worst) / hours,
        lowest=min(rates),
        highest=max(rates),
        as_recorded=sum(events[0]) / hours,
        people=len(people),
        minutes=60 * hours,
        new_user=max(map(sum, _events(new, threshold))) / sum(person.hours for person in new)
        if new
        else None,
    )
