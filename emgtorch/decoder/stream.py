"""Decoding chunk by chunk. `predict` is one chunk, so the two cannot disagree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.recording import Recording
from emgtorch.decoder.control import Controller, Decisions
from emgtorch.decoder.front_end import FrontEnd, Modality, amplitude
from emgtorch.errors import EmgtorchError
from emgtorch.functional.inputs import surely_finite
from emgtorch.heads.base import Head
from emgtorch.options import unknown


class _Buffer:
    """The filtered samples of one modality that a window may still need."""

    def __init__(self, modality: Modality, device: torch.device) -> None:
        self.modality, self.filter = modality, modality.preprocessing.start()
        self.samples, self.dropped = torch.empty(len(modality.channels), 0, device=device), 0

    def append(self, chunk: Tensor) -> None:
        self.samples = torch.cat([self.samples, self.filter(chunk.to(self.samples.device))], 1)

    def drop_before(self, sample: int) -> None:
        count = min(sample - self.dropped, self.samples.shape[1])
        self.samples, self.dropped = self.samples[:, count:], self.dropped + count


def by_modality(front_end: FrontEnd, signal: Any) -> dict[str, Any]:
    """A signal, or {modality: signal}, as the latter."""
    names = [modality.name for modality in front_end.modalities]
    if isinstance(signal, Mapping):
        for name in signal.keys() - set(names):
            raise unknown("modality", name, names)
        return {name: own for name, own in signal.items() if own is not None}
    if len(names) > 1 and not isinstance(signal, Recording):
        raise EmgtorchError(f"this model takes a dictionary with a signal for each of {names}")
    return dict.fromkeys(names, signal)


class Stream:
    """Takes consecutive chunks of any size. Make one with `Decoder.stream`."""

    def __init__(self, front_end: FrontEnd, head: Head, controller: Controller) -> None:
        self._front_end, self._head, self._controller = front_end, head, controller
        self._buffers = {m.name: _Buffer(m, head.centre.device) for m in front_end.modalities}
        self._batch, self._done = min(front_end.batch_size(head.centre.device), 1024), 0

    def _decide(self, indices: range) -> tuple[Tensor, list[float]]:
        cut = self._front_end.windowing.cut
        windows = [cut(b.samples, b.modality.rate, indices, b.dropped) for b in self._buffers.values()]
        x = self._front_end.columns(windows, mark_flat=self._head.tolerates_missing)
        if self._head.tolerates_missing or surely_finite(x):
            scores = self._head.forward(x)
        else:
            scores = self._head.forward(x.nan_to_num(0, 0, 0)) + (x * 0).sum(1, keepdim=True)
        return scores.softmax(1), amplitude(windows[0].cpu().numpy()).tolist()

    def push(self, chunk: Any) -> Decisions:
        """Take (channels, time), or {modality: chunk}; return the windows that it completes.

        A window is complete once every modality has reached its end. For a failed sensor, push NaN.
        """
        windowing, buffers = self._front_end.windowing, self._buffers.values()
        with torch.inference_mode(), np.errstate(invalid="ignore"):
            chunks = {
                n: self._buffers[n].modality.accept(own)
                for n, own in by_modality(self._front_end, chunk).items()
            }
            for name, own in chunks.items():
                self._buffers[name].append(own)
            ready = min(windowing.count(b.dropped + b.samples.shape[1], b.modality.rate) for b in buffers)
            indices, probabilities, amplitudes = range(self._done, ready), [], []
            for first in range(0, len(indices), self._batch):
                scores, levels = self._decide(indices[first : first + self._batch])
                probabilities.append(scores.cpu().numpy())
                amplitudes += levels
            for buffer in buffers:
                buffer.drop_before(windowing.start(ready, buffer.modality.rate))
        self._done = ready
        times = np.array([(k * windowing.step_ms + windowing.length_ms) / 1000 for k in indices])
        table = np.concatenate(probabilities) if indices else np.empty((0, self._head.classes), np.float32)
        return self._controller(times, table, amplitudes)
