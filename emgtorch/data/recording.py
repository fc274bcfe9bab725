"""A recording: channels at one rate, with whatever else its file holds."""

import fnmatch
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.functional.inputs import as_float
from emgtorch.options import positive

Label = int | float | str
Selection = str | int | Sequence[str | int]


class Event(NamedTuple):
    """A marker, in seconds from the first sample."""

    time: float
    duration: float
    label: str


def as_label(value: Any) -> Label:
    """A label as a plain number if it is written as one, and otherwise as text."""
    value = value.item() if isinstance(value, np.generic | Tensor) else value
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value.strip())  # macOS stores the accents of file names apart
        return int(text) if re.fullmatch(r"-?[0-9]{1,15}", text) else text
    return int(value) if float(value).is_integer() else float(value)


def natural_order(values: Iterable[Any]) -> list[Any]:
    """The distinct values, numbers first, and with "S2" before "S10"."""

    def key(value: Any) -> Any:
        if not isinstance(value, str):
            return 0, value
        return 1, [int(p) if k % 2 else p for k, p in enumerate(re.split(r"([0-9]+)", value))], value

    return sorted(set(values), key=key)


def _distinct(names: Sequence[str]) -> list[str]:
    result: dict[str, None] = {}
    for name in map(str, names):
        candidates = (name if k == 1 else f"{name} ({k})" for k in range(1, len(names) + 2))
        result[next(candidate for candidate in candidates if candidate not in result)] = None
    return list(result)


@dataclass(frozen=True, eq=False)
class Recording:
    """`signal` (channels, time) at `fs` Hz. Missing samples are NaN."""

    signal: Any
    """A tensor. An array is converted."""
    fs: float
    channels: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    labels: np.ndarray | None = None
    """One label for each sample, if the file has them."""
    events: list[Event] = field(default_factory=list)
    others: list["Recording"] = field(default_factory=list)
    """The file's channels at other rates, or from other sensors."""
    source: str = "the array"

    def __post_init__(self) -> None:
        positive(fs=self.fs)
        signal = as_float(self.signal)
        signal = signal[None] if signal.ndim == 1 else signal
        names = self.channels or [f"ch{k + 1}" for k in range(len(signal) if signal.ndim else 0)]
        transposed = signal.ndim == 2 and not self.channels and len(signal) > signal.shape[1]
        if signal.ndim != 2 or transposed or len(names) != len(signal):
            count = f" with {len(names)} channels" if self.channels else ""
            raise EmgtorchError(f"{self.source}: expected (channels, time){count}, not {tuple(signal.shape)}")
        if signal.numel() == 0:
            raise EmgtorchError(f"{self.source}: there are no samples")
        units = list(self.units) or [""] * len(names)
        for name, value in dict(
            signal=signal, fs=float(self.fs), channels=_distinct(names), units=units
        ).items():
            object.__setattr__(self, name, value)

    @property
    def duration(self) -> float:
        """The length in seconds."""
        return self.signal.shape[1] / self.fs

    def matching(self, wanted: str | int) -> list[int]:
        """The channels with this name; or else those that fit it as a pattern, in any case."""
        if str(wanted) in self.channels:
            return [self.channels.index(str(wanted))]
        return [
            k
            for k, name in enumerate(self.channels)
            if fnmatch.fnmatchcase(name.lower(), str(wanted).lower())
        ]

    def pick(self, channels: Selection) -> "Recording":
        """The channels with these names or patterns, such as "EMG*", in the order asked."""
        wanted = [channels] if isinstance(channels, str | int) else list(channels)
        candidates = [self, *self.others]
        for item in wanted:
            if not any(candidate.matching(item) for candidate in candidates):
                known = ", ".join(name for candidate in candidates for name in candidate.channels)
                raise EmgtorchError(f"{self.source}: no channel matches {item!r}; it has {known}")
        home = next((c for c in candidates if all(c.matching(item) for item in wanted)), None)
        if home is None:
            raise EmgtorchError(
                f"{self.source}: {wanted} are at different rates; read each as its own modality"
            )
        rows = list(dict.fromkeys(row for item in wanted for row in home.matching(item)))
        names, units = [home.channels[row] for row in rows], [home.units[row] for row in rows]
        others = [replace(c, others=[]) for c in candidates if c is not home]
        return replace(home, signal=home.signal[rows], channels=names, units=units, others=others)
