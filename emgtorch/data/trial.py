"""`Trial`, one repetition of a movement: its signals, and its class label or continuous targets."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from emgtorch.data import disk_signal
from emgtorch.data.labels import NO_LABEL, Label
from emgtorch.data.recording import Recording
from emgtorch.runtime.completion import DocumentedMembers

_CONTEXT_S = 1.5  # An excerpt keeps this much signal before its start, so that filters can settle.
_CHUNKS_PER_BLOCK = 4  # The channels that are hashed together hold up to this many times `MAX_CHUNK_VALUES`.


class FileOffset(NamedTuple):
    """The position of a trial in the longer recording that it was cut from."""

    file: str
    offset: float
    """The time of the trial's first sample, in seconds from the start of the file."""


def _row_major_chunks(signal: Tensor) -> Iterator[Tensor]:
    """Yield a signal's values in row-major order, in chunks that fit in memory."""
    n_rows = max(1, _CHUNKS_PER_BLOCK * disk_signal.MAX_CHUNK_VALUES // signal.shape[1])
    for first in range(0, len(signal), n_rows):
        block = signal[first : first + n_rows]
        if n_rows > 1:
            yield block
        else:  # A single row can be split in time without changing the order of the values.
            yield from (block[:, chunk] for chunk in disk_signal.time_chunks(block))


@dataclass(frozen=True, eq=False, repr=False)
class Trial(DocumentedMembers):
    """One repetition of a class, or of a movement with continuous `targets`.

    Windows are cut only from `span`. Any signal around it lets filters settle, and shows the onset.

    Example:
        >>> import emgtorch, torch
        >>> data = emgtorch.Dataset.from_arrays(torch.randn(2, 8, 600), ["open", "close"], fs=200.0)
        >>> trial = data[1]
        >>> trial
        <Trial of subject 1, session 1: label 'close', repetition 1, 3 s>
        >>> trial.signal.shape, trial.held("emg").fs
        (torch.Size([8, 600]), 200.0)
    """

    signals: Mapping[str, Recording]
    """The recording of each modality, such as "emg" and "eeg", including the context around `span`."""
    label: Label
    """The class. It is empty in unlabelled data, and may be in regression, where it only groups trials."""
    subject: str
    """The subject's identifier."""
    repetition: Label
    """The repetition's number or name."""
    session: str = "1"
    """The session's identifier."""
    span: tuple[float, float] = (0.0, float("inf"))
    """The start and end of the labelled interval, in seconds from the first sample of `signals`."""
    targets: Recording | None = None
    """The regression targets. They start at the same time as the signals, at any sampling rate."""
    origin: FileOffset | None = None
    """The trial's position in its source file, which the leak checks compare."""
    row: str = ""
    """The manifest row that lists the trial."""
    is_continuous: bool = False
    """Whether the trial is one segment of a continuously labelled recording, and so starts at an onset."""
    validates: bool = False
    """Whether the trial is validation data: a network uses it for early stopping, but not for training."""

    _internal_members = frozenset(
        [
            "origin",
            "row",
            "is_continuous",
            "validates",
            "is_unlabelled",
            "digest",
            "reaching_back",
            "middle",
            "excerpt",
            "for_validation",
        ]
    )

    @property
    def main(self) -> Recording:
        """The recording of the first modality, including the context around `span`."""
        return next(iter(self.signals.values()))

    @property
    def signal(self) -> Tensor:
        """The first modality's samples within the labelled interval, (channels, time)."""
        return self.main.between(*self.bounds).signal

    @property
    def source(self) -> str:
        """The file name or description that messages use."""
        return self.main.source

    @property
    def bounds(self) -> tuple[float, float]:
        """`span` in seconds, clipped to the duration of the shortest modality."""
        return self.span[0], min(self.span[1], *(recording.duration for recording in self.signals.values()))

    @property
    def duration(self) -> float:
        """The duration of the labelled interval in seconds."""
        start, stop = self.bounds
        return stop - start

    @property
    def is_unlabelled(self) -> bool:
        """Whether the trial has neither a class nor targets."""
        return self.label == NO_LABEL and self.targets is None

    @cached_property
    def digest(self) -> str:
        """A hash of the samples. Trials with equal digests hold the same recording."""
        digest = hashlib.sha1(repr(self.bounds).encode(), usedforsecurity=False)
        for recording in [*self.signals.values(), *([self.targets] if self.targets else [])]:
            digest.update(repr((recording.fs, tuple(recording.signal.shape))).encode())
            for chunk in _row_major_chunks(recording.signal.detach()):
                digest.update(chunk.cpu().contiguous().numpy().data)
        return digest.hexdigest()

    def held(self, modality: str) -> Recording:
        """Crop one modality to the labelled interval.

        Args:
            modality: A key of `signals`, such as "emg".

        Returns:
            The `Recording` within `bounds`, whose signal has the shape (channels, time).
        """
        return self.signals[modality].between(*self.bounds)

    def middle(self, share: float) -> "Trial":
        """Return the trial with its span reduced to the central fraction `share`."""
        start, stop = self.bounds
        margin = (stop - start) * (1 - share) / 2
        return replace(self, span=(start + margin, stop - margin), is_continuous=False)

    @cached_property
    def _extended_trials(self) -> dict[float, "Trial"]:
        """The cache of `reaching_back`, by the seconds added."""
        return {}

    @cached_property
    def for_validation(self) -> "Trial":
        """The trial marked as validation data. It is cached, so that folds can reuse one fit."""
        return replace(self, validates=True)

    def reaching_back(self, seconds: float) -> "Trial":
        """Return the trial with an earlier start. It is cached, so that folds can reuse its features."""
        return self._extended_trials.setdefault(
            seconds, replace(self, span=(self.span[0] - seconds, self.span[1]))
        )

    def excerpt(self, start: float, stop: float) -> "Trial":
        """Crop the trial to the interval from `start` to `stop` seconds, with some context before it."""
        first = max(0, round((start - _CONTEXT_S) * self.main.fs)) / self.main.fs
        origin = self.origin or FileOffset(self.source, 0.0)
        signals = {
            name: replace(recording.between(first, stop), source=f"{recording.source} at {start:g} s")
            for name, recording in self.signals.items()
        }
        return replace(
            self,
            signals=signals,
            span=(start - first, stop - first),
            targets=self.targets and self.targets.at_rate_of(self.main, first, stop),
            origin=FileOffset(origin.file, origin.offset + first),
        )

    def __repr__(self) -> str:
        target = f"targets {self.targets.channels}" if self.targets else f"label {self.label!r}"
        target = "unlabelled" if self.is_unlabelled else target
        return (
            f"<Trial of subject {self.subject}, session {self.session}: {target}, "
            f"repetition {self.repetition}, {self.duration:.3g} s>"
        )
