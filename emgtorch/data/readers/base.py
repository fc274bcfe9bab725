"""What every reader takes, and how it turns the channels that it found into recordings."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from emgtorch.data.recording import Event, Recording
from emgtorch.errors import EmgtorchError, warn

RATE_TOLERANCE = 0.01
"""Two statements of one rate agree if they are within this share of each other."""


@dataclass(frozen=True)
class Request:
    """A file, and what the user said about it."""

    path: Path
    fs: float | None = None
    label_column: str | int | None = None
    variable: str | None = None
    encoding: str | None = None

    def error(self, cause: str) -> EmgtorchError:
        return EmgtorchError(f"{self.path}: {cause}")

    def warn(self, cause: str) -> None:
        warn(f"{self.path}: {cause}")


class Channel(NamedTuple):
    """One channel as a file holds it. Channels of one `sensor`, rate and length stay together."""

    name: str
    values: np.ndarray
    fs: float | None
    unit: str = ""
    sensor: str = ""


Reader = Callable[[Request], list[Recording]]
READERS: dict[str, Reader] = {}


def reader(*suffixes: str) -> Callable[[Reader], Reader]:
    """Register a function as the reader of files with these suffixes."""

    def register(function: Reader) -> Reader:
        READERS.update(dict.fromkeys(suffixes, function))
        return function

    return register


def assemble(
    request: Request,
    channels: Iterable[Channel],
    labels: np.ndarray | None = None,
    events: Sequence[Event] = (),
) -> list[Recording]:
    """One recording for each rate. Labels go to the recordings of their own length."""
    groups: dict[tuple[str, float, int], list[Channel]] = {}
    for channel in channels:
        fs = channel.fs or request.fs
        if fs is None:
            raise request.error("it states no sampling rate; give fs, in Hz")
        groups.setdefault((channel.sensor, fs, len(channel.values)), []).append(channel)
    if not groups:
        raise request.error("it holds no signal")
    return [
        Recording(
            torch.from_numpy(np.stack([c.values for c in members], dtype=np.float64)),
            fs,
            [c.name for c in members],
            [c.unit for c in members],
            labels if labels is not None and len(labels) == length else None,
            list(events),
            source=str(request.path),
        )
        for (_, fs, length), members in groups.items()
    ]


def changes_as_events(codes: np.ndarray, fs: float) -> list[Event]:
    """An event for each run of a trigger code other than 0."""
    edges = [0, *(np.flatnonzero(codes[1:] != codes[:-1]) + 1).tolist(), len(codes)]
    runs = [(start, stop, codes[start]) for start, stop in zip(edges, edges[1:], strict=False)]
    return [Event(a / fs, (b - a) / fs, c if isinstance(c, str) else f"{c:.15g}") for a, b, c in runs if c]
