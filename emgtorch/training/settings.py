"""A run's config as checked, plain objects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from emgtorch.data.dataset import Trial
from emgtorch.data.recording import Recording
from emgtorch.data.windowing import Windowing
from emgtorch.decoder.control import Voter
from emgtorch.decoder.decoder import Decoder
from emgtorch.errors import EmgtorchError
from emgtorch.features.registry import resolve
from emgtorch.options import Spec, check_options, unknown

_T = TypeVar("_T")


def build(section: str, kind: type[_T], options: Any, **given: Any) -> _T:
    """Make a settings object from a section of the config."""
    if not isinstance(options, Mapping):
        raise EmgtorchError(f"{section} must be a group of settings, not {options!r}")
    check_options(section, kind, options, given)
    return kind(**options, **given)


@dataclass(frozen=True)
class Model:
    """What to fit. `modalities` is "first", "all" or a list of names."""

    name: str
    window: Windowing
    features: Sequence[Spec] = ("ar_garch",)
    head: Spec = "lda"
    preprocess: Sequence[Spec] = ("remove_offset",)
    modalities: str | Sequence[str] = "first"
    per_modality: Mapping[str, Any] | None = None
    gain_jitter: float = 0.0

    def __post_init__(self) -> None:
        resolve(self.features)
        self.decoder()

    def decoder(self) -> Decoder:
        """An unfitted decoder."""
        window = self.window
        steps: dict[str, Any] = {
            "preprocess": self.preprocess,
            "per_modality": self.per_modality,
            "gain_jitter": self.gain_jitter,
        }
        return Decoder(self.features, self.head, window_ms=window.length_ms, step_ms=window.step_ms, **steps)

    def signals_of(self, trial: Trial) -> dict[str, Recording]:
        """The modalities that this model uses."""
        present, asked = list(trial.signals), self.modalities
        names = (
            {"first": present[:1], "all": present}.get(asked, [asked]) if isinstance(asked, str) else asked
        )
        for name in set(names or [""]) - set(present):
            raise unknown("modality", name, present)
        return {name: trial.signals[name] for name in names}


@dataclass(frozen=True)
class Control:
    """Post-processing, reported beside the plain accuracy. `rest` is the class that moves nothing."""

    vote: int = 1
    reject: float = 0.0
    rest: int | str | None = None

    def __post_init__(self) -> None:
        Voter(self.vote, self.reject)


def choose_device(name: str) -> torch.device:
    """The device asked for. "auto" takes a GPU when there is one."""
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    kind, _, index = str(name).partition(":")
    if name == "auto":
        return torch.device(next(kind for kind, present in available.items() if present))
    if not available.get(kind) or (
        index and not (index.isdigit() and int(index) < torch.cuda.device_count())
    ):
        raise unknown("device", name, ["auto", *(kind for kind, present in available.items() if present)])
    return torch.device(name)
