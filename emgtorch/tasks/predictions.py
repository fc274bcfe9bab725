"""What a model made of its test windows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

NO_DECISION = -1


class Predictions(NamedTuple):
    """One subject's test windows, fold after fold, on the CPU."""

    truth: Tensor
    """Class indices, or targets (windows, outputs)."""
    outputs: Tensor
    """Probabilities or estimates. NaN is no decision."""
    trial: Tensor
    """An index into the test trials of all folds, one fold after another."""
    time: Tensor
    """The seconds from the start of the trial to the end of the window."""
    elapsed: Tensor
    """Where trials were joined and streamed, the seconds from the start of the stream."""
    amplitude: Tensor
    faulty: Tensor
    """Whether a stream refuses the window for a fault of its signal."""

    @classmethod
    def joined(cls, parts: Sequence["Predictions"]) -> "Predictions":
        return cls(*(torch.cat(field) for field in zip(*parts, strict=True)))

    @property
    def decided(self) -> Tensor:
        """The most probable class."""
        return self.outputs.argmax(1).masked_fill(self.outputs[:, 0].isnan(), NO_DECISION)

    @property
    def confidence(self) -> Tensor:
        return self.outputs.amax(1).nan_to_num(0)

    @property
    def hits(self) -> Tensor:
        return self.decided == self.truth

    def by_trial(self) -> list[Tensor]:
        """The rows of each trial, in the order of time."""
        counts = self.trial.unique(return_counts=True)[1].tolist()
        return list(self.trial.argsort(stable=True).split(counts))
