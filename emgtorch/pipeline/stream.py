"""Decoding chunk by chunk. `predict` is one chunk, so the two cannot disagree."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Adaptation
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.stages import Chunk
from emgtorch.pipeline.state import State

_Result = TypeVar("_Result")


class Stream(Generic[_Result]):
    """Takes consecutive chunks of any size. Make one with a model's `stream`. It can be pickled."""

    def __init__(self, pipeline: Pipeline, state: State, labels: Sequence[Any] = ()) -> None:
        self._pipeline = pipeline
        self.state = state
        """All that it carries from one chunk to the next. Its fields are private."""
        self._labels = labels
        self._modalities = {modality.name: modality for modality in pipeline.front_end.modalities}

    @property
    def faults(self) -> list[str]:
        """Each fault of a channel that has been met, once. The model may have gone on without it."""
        return self.state.faults

    @property
    def adaptation(self) -> Adaptation | None:
        """With `adapt=True`, what has been found so far."""
        found = self.state.scorer.found
        return found and found.naming(self._labels)

    def push(self, chunk: Any) -> _Result:
        """Decode the next samples.

        A window is complete once every modality has reached its end. For a failed sensor, push NaN.

        Args:
            chunk: An array (channels, time), a `Recording`, or {modality: one of those}.

        Returns:
            The `Decisions` or `Estimates` of the windows that the chunk completes, which may be none.
        """
        given = self._pipeline.front_end.by_modality(chunk)
        signals = {name: self._modalities[name].accept(samples) for name, samples in given.items()}
        return self._pipeline.run(Chunk(self.state, signals)).result


def check_causal(pipeline: Pipeline) -> None:
    """Raise if a step needs the whole signal at once."""
    for modality in pipeline.front_end.modalities:
        if step := modality.preprocessing.needs_future:
            raise EmgtorchError(
                f"this model cannot stream: {step} needs samples from the future; train it with causal steps"
            )


def whole_signal(pipeline: Pipeline, signal: Any) -> dict[str, Tensor]:
    """A whole recording as one chunk. A modality that is left out becomes NaN, if the head can do without."""
    front_end = pipeline.front_end
    given = front_end.by_modality(signal)
    present = [modality for modality in front_end.modalities if modality.name in given]
    lacking = [modality for modality in front_end.modalities if modality.name not in given]
    if lacking and not (present and pipeline.quality.spares_modalities):
        raise EmgtorchError(
            f"this model needs {lacking[0].name} too; only the fusion head decides without a modality"
        )
    signals = {modality.name: modality.accept(given[modality.name]) for modality in present}
    duration = min(signals[modality.name].shape[1] / modality.fs for modality in present)
    if any(signals[m.name].shape[1] < front_end.windowing.length(m.fs) for m in present):
        raise EmgtorchError(
            f"{getattr(signal, 'source', 'the signal')}: its {1000 * duration:g} ms are shorter than "
            f"one window of {front_end.windowing.length_ms:g} ms"
        )
    for modality in lacking:
        shape = len(modality.channels), int(duration * modality.fs) + 2
        signals[modality.name] = torch.full(shape, torch.nan)
    return signals
