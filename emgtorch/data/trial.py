"""A trial: one stretch of signal, with its label or its continuous targets."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from emgtorch.data import disk_signal
from emgtorch.data.recording import Label, Recording

_CONTEXT_S = 1.5


class Origin(NamedTuple):
    """Where in a longer recording a trial's signals were cut from."""

    file: str
    offset: float
    """The seconds from the file's first sample to the trial's first sample."""


def _in_order(signal: Tensor) -> Iterator[Tensor]:
    """A signal's values, channel after channel, in pieces that are small enough for memory."""
    rows = max(1, 4 * disk_signal.STRETCH_NUMBERS // signal.shape[1])
    for first in range(0, len(signal), rows):
        some = signal[first : first + rows]
        yield from [some] if rows > 1 else (some[:, stretch] for stretch in disk_signal.stretches(some))


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """One repetition of one class, or of a movement with `targets`.

    Windows are cut from `span`, in seconds. Any signal around it lets filters settle, and shows the onset.
    """

    signals: Mapping[str, Recording]
    label: Label
    """The class. With targets it only groups repetitions, and may be empty."""
    subject: str
    repetition: Label
    session: str = "1"
    span: tuple[float, float] = (0.0, float("inf"))
    targets: Recording | None = None
    """What a regressor estimates. It starts at the same instant as the signals, at any rate."""
    origin: Origin | None = None
    row: str = ""
    """The row of a manifest that lists it."""
    is_continuous: bool = False
    """Whether it is one label's run in a recording that is labelled throughout, and starts at an onset."""
    validates: bool = False
    """Whether a network only stops early by it, and does not learn from it."""

    @property
    def main(self) -> Recording:
        """The first modality."""
        return next(iter(self.signals.values()))

    @property
    def source(self) -> str:
        """Where the trial came from, for messages."""
        return self.main.source

    @property
    def bounds(self) -> tuple[float, float]:
        """The span, within what every modality holds."""
        return self.span[0], min(self.span[1], *(recording.duration for recording in self.signals.values()))

    @property
    def duration(self) -> float:
        """The seconds that windows are cut from."""
        start, stop = self.bounds
        return stop - start

    @cached_property
    def digest(self) -> str:
        """A hash of the samples. Equal digests mean the same recording."""
        digest = hashlib.sha1(repr(self.bounds).encode(), usedforsecurity=False)
        for recording in [*self.signals.values(), *([self.targets] if self.targets else [])]:
            digest.update(repr((recording.fs, tuple(recording.signal.shape))).encode())
            for piece in _in_order(recording.signal.detach()):
                digest.update(piece.cpu().contiguous().numpy().data)
        return digest.hexdigest()

    def held(self, modality: str) -> Recording:
        """One modality's signal within the span."""
        return self.signals[modality].between(*self.bounds)

    def middle(self, share: float) -> "Trial":
        """The trial with only the middle `share` of its span."""
        start, stop = self.bounds
        margin = (stop - start) * (1 - share) / 2
        return replace(self, span=(start + margin, stop - margin), is_continuous=False)

    @cached_property
    def _longer(self) -> dict[float, "Trial"]:
        return {}

    @cached_property
    def for_validation(self) -> "Trial":
        """The trial, marked as one that `validates`. It is one object each time, so folds share a fit."""
        return replace(self, validates=True)

    def reaching_back(self, seconds: float) -> "Trial":
        """The trial with an earlier start. It is one object each time, so folds share its features."""
        return self._longer.setdefault(seconds, replace(self, span=(self.span[0] - seconds, self.span[1])))

    def excerpt(self, start: float, stop: float) -> "Trial":
        """The trial from `start` to `stop` seconds, holding only that and a little signal before it."""
        first = max(0, round((start - _CONTEXT_S) * self.main.fs)) / self.main.fs
        origin = self.origin or Origin(self.source, 0.0)
        signals = {
            name: replace(whole.between(first, stop), source=f"{whole.source} at {start:g} s")
            for name, whole in self.signals.items()
        }
        return replace(
            self,
            signals=signals,
            span=(start - first, stop - first),
            targets=self.targets and self.targets.at_rate_of(self.main, first, stop),
            origin=Origin(origin.file, origin.offset + first),
        )

    def __repr__(self) -> str:
        what = f"targets {self.targets.channels}" if self.targets else f"label {self.label!r}"
        return (
            f"<Trial of subject {self.subject}, session {self.session}: {what}, "
            f"repetition {self.repetition}, {self.duration:.3g} s>"
        )
