"""What every fitted model holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from emgtorch.heads.base import Head, within
from emgtorch.heads.registry import make_head
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.quality import QualityLimits


@dataclass(frozen=True)
class Fitted:
    """A front end and a head, with the limits of what they saw. It never changes."""

    front_end: FrontEnd
    head: Head
    guard: QualityLimits
    temperature: float | None = None
    """What a classifier's scores are divided by. None if it was not calibrated."""
    limits: Tensor | None = None
    """The lowest and highest estimate (2, outputs) that a regressor gives."""

    @property
    def device(self) -> torch.device:
        return self.head.centre.device

    def outputs(self, scores: Tensor) -> Tensor:
        """The head's scores as probabilities, or its estimates within their limits."""
        if self.limits is not None:
            return scores.clamp(*self.limits)
        return (scores if self.temperature is None else scores / self.temperature).softmax(1)

    def describe(self) -> dict[str, Any]:
        """The part of a model file that is JSON."""
        return self.front_end.describe() | {"head": self.head.spec, "temperature": self.temperature}

    def tensors(self) -> dict[str, Tensor]:
        """The rest of a model file."""
        tensors = {f"head.{name}": tensor for name, tensor in self.head.state_dict().items()}
        tensors |= {f"guard.{name}": torch.from_numpy(limit) for name, limit in self.guard._asdict().items()}
        return tensors if self.limits is None else tensors | {"limits": self.limits}

    @classmethod
    def restore(
        cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor], outputs: int, device: torch.device
    ) -> "Fitted":
        """The inverse of `describe` and `tensors`."""
        front_end = FrontEnd.from_description(description)
        limits = tensors["limits"].to(device) if "limits" in tensors else None
        head = make_head(description["head"])
        head.prepare(front_end.blocks(), outputs, continuous=limits is not None)
        head.restore(within(tensors, "head."))
        stored = {name: limit.numpy() for name, limit in within(tensors, "guard.").items()}
        guard = QualityLimits(**stored) if stored else QualityLimits.open(len(front_end.channel_names))
        return cls(front_end, head.to(device), guard, description["temperature"], limits)
