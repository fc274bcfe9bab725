"""The inputs of a head's fit other than the data: seed, training settings, logger and pretrained weights."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from emgtorch.training.checkpoints import CheckpointFolder
from emgtorch.training.settings import Training


class Pretrained(NamedTuple):
    """The weights of a fitted network that initialise a new fit, for fine-tuning."""

    tensors: Mapping[str, Tensor]
    """The `state_dict` of the pretrained network."""
    sources: Sequence[int | None]
    """For each new output, the index of the same output in the pretrained network, or None if it is new."""
    outputs: int
    """The number of outputs of the pretrained network."""
    freezes: bool = False
    """Whether all layers but the last are frozen."""

    @classmethod
    def from_output_names(
        cls,
        tensors: Mapping[str, Tensor],
        old_names: Sequence[Any],
        new_names: Sequence[Any],
        freezes: bool = False,
    ) -> "Pretrained":
        """Match the outputs of a pretrained network to those of a new task by name.

        Args:
            tensors: The `state_dict` of the pretrained network.
            old_names: The names of its outputs, such as class labels.
            new_names: The names of the new outputs.
            freezes: Whether all layers but the last are frozen.

        Returns:
            The pretrained weights, with `sources` in the order of `new_names`.
        """
        indices = {str(name): k for k, name in enumerate(old_names)}
        return cls(tensors, [indices.get(str(name)) for name in new_names], len(old_names), freezes)

    @property
    def same_outputs(self) -> bool:
        """Whether both networks have the same outputs in the same order. If not, the last layer is new."""
        return list(self.sources) == list(range(self.outputs))


@dataclass(frozen=True)
class FitContext:
    """The settings of one call to `Head.fit`. A head passes them on to any heads nested in it."""

    seed: int = 0
    training: Training = field(default_factory=Training)
    make_logger: Callable[..., Any] = lambda fold=None: None
    """Creates a Lightning logger for each network that is trained, or returns None. `fold` labels it."""
    checkpoints: CheckpointFolder | None = None
    """The folder of the checkpoints from which an interrupted fit resumes."""
    fingerprint: str | None = None
    """A hash of the model's settings and of any custom code in them. A checkpoint must match it."""
    pretrained: Pretrained | None = None
