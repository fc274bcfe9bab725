"""Everything that a fit needs besides its data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from emgtorch.training.checkpoints import CheckpointFolder
from emgtorch.training.settings import Training


class Pretrained(NamedTuple):
    """A fitted network that a fit starts from."""

    tensors: Mapping[str, Tensor]
    """Its `state_dict`."""
    sources: Sequence[int | None]
    """For each of the new outputs, its index among that network's, or None if it had no such output."""
    outputs: int
    """How many outputs that network had."""
    freezes: bool = False
    """Whether only the last layer learns."""

    @classmethod
    def between(
        cls, tensors: Mapping[str, Tensor], before: Sequence[Any], now: Sequence[Any], freezes: bool = False
    ) -> "Pretrained":
        """From the names of the outputs that the network had, and of those that it is to have."""
        indices = {str(name): k for k, name in enumerate(before)}
        return cls(tensors, [indices.get(str(name)) for name in now], len(before), freezes)

    @property
    def same_outputs(self) -> bool:
        """If not, the last layer is new."""
        return list(self.sources) == list(range(self.outputs))


@dataclass(frozen=True)
class FitContext:
    """The second argument of `Head.fit`. A head passes it on to the heads that it contains."""

    seed: int = 0
    training: Training = field(default_factory=Training)
    make_logger: Callable[[], Any] = lambda: None
    """It gives a new Lightning logger for each network that is trained, or None."""
    checkpoints: CheckpointFolder | None = None
    """Where networks keep the checkpoints that an interrupted fit resumes from."""
    fingerprint: str | None = None
    """A hash of the model's settings and of the user's code in them. A checkpoint must match it."""
    pretrained: Pretrained | None = None
