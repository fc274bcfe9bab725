"""Decoding chunk by chunk. `predict` is one chunk, so the two cannot disagree."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError
from emgtorch.functional.inputs import surely_finite
from emgtorch.heads.base import Adaptation, Scorer
from emgtorch.options import unknown
from emgtorch.pipeline.front_end import Cut, FrontEnd
from emgtorch.pipeline.modality import Modality
from emgtorch.pipeline.pipeline import Fitted
from emgtorch.pipeline.quality import Fault, SignalQuality, describe_faults

_MOST_WINDOWS = 1024
_Result = TypeVar("_Result")


class Outputs(NamedTuple):
    """What the head gave for consecutive windows."""

    times: np.ndarray
    values: np.ndarray
    """Probabilities or estimates. NaN marks a window with no output."""
    amplitudes: list[float]
    reasons: list[str]
    """Why there is no output, or ""."""


class _Buffer:
    """The samples of one modality that a window may still need."""

    def __init__(self, modality: Modality, device: torch.device) -> None:
        self.modality = modality
        self._filter = modality.preprocessing.start()
        self._keeps_raw = modality.preprocessing.has_filters and modality.fs == modality.rate
        self._filtered = self._raw = torch.empty(len(modality.channels), 0, device=device)
        self._dropped = 0

    @property
    def received(self) -> int:
        return self._dropped + self._filtered.shape[1]

    def append(self, chunk: Tensor) -> None:
        chunk = chunk.to(self._raw.device)
        self._filtered = torch.cat([self._filtered, self._filter(chunk)], 1)
        if self._keeps_raw:
            self._raw = torch.cat([self._raw, chunk], 1)

    def cut(self, front_end: FrontEnd, indices: range) -> Cut:
        where = self.modality.rate, indices, self._dropped
        filtered = front_end.windowing.cut(self._filtered, *where)
        return Cut(filtered, front_end.windowing.cut(self._raw, *where) if self._keeps_raw else filtered)

    def drop_before(self, sample: int) -> None:
        count = min(sample - self._dropped, self._filtered.shape[1])
        self._filtered = self._filtered[:, count:]
        if self._keeps_raw:
            self._raw = self._raw[:, count:]
        self._dropped += count


def by_modality(front_end: FrontEnd, signal: Any) -> dict[str, Any]:
    """A signal, or {modality: signal}, as the latter."""
    names = [modality.name for modality in front_end.modalities]
    if isinstance(signal, Mapping):
        for name in signal.keys() - set(names):
            raise unknown("modality", name, names)
        return {name: samples for name, samples in signal.items() if samples is not None}
    if len(names) > 1 and not isinstance(signal, Recording):
        raise EmgtorchError(f"this model takes a dictionary with a signal for each of {names}")
    return dict.fromkeys(names, signal)


class Stream(Generic[_Result]):
    """Takes consecutive chunks of any size. Make one with a model's `stream`."""

    def __init__(
        self,
        fitted: Fitted,
        finish: Callable[[Outputs], _Result],
        adapt: bool = False,
        labels: Sequence[Any] = (),
    ) -> None:
        self._labels = labels
        self._fitted = fitted
        self._finish = finish
        self._scorer: Scorer = fitted.head.start(adapt)
        self._buffers = {m.name: _Buffer(m, fitted.device) for m in fitted.front_end.modalities}
        self._memories = fitted.front_end.fresh_memories()
        self._batch = min(fitted.front_end.batch_size(fitted.device), _MOST_WINDOWS)
        self._done = 0
        self.faults: list[str] = []
        """Each fault of a channel that has been met, once. The model may have gone on without it."""

    @property
    def adaptation(self) -> Adaptation | None:
        """With `adapt=True`, what has been found so far."""
        found = self._scorer.found
        return found and found.naming(self._labels)

    def _note(self, faults: np.ndarray) -> list[str]:
        """Each window's faults in words."""
        channels = self._fitted.front_end.channel_names
        kinds, kind_of = np.unique(faults, axis=0, return_inverse=True)
        described = [describe_faults(kind, channels) for kind in kinds]
        self.faults += sorted({fault for words in described for fault in words} - set(self.faults))
        return ["; ".join(described[kind]) for kind in kind_of.ravel()]

    def _blank_faulty(
        self, columns: list[Tensor], vitals: list[SignalQuality], faults: np.ndarray | None
    ) -> list[Tensor]:
        """Make NaN of each modality's windows that the head cannot use."""
        head, first, blanked = self._fitted.head, 0, []
        for x, (level, _) in zip(columns, vitals, strict=True):
            lost = (level == 0).all(1) if head.tolerates_missing and len(columns) > 1 else False
            if faults is not None:
                own = faults[:, first : first + level.shape[1]]
                lost = lost | ((own != Fault.NONE).sum(1) > head.spare_channels)
            first += level.shape[1]
            blanked.append(
                x.masked_fill(torch.as_tensor(lost, device=x.device)[:, None], torch.nan)
                if np.any(lost)
                else x
            )
        return blanked

    def _scores(self, x: Tensor, faults: np.ndarray | None) -> Tensor:
        head = self._fitted.head
        if head.spare_channels and faults is not None:
            return self._scorer(x, faults != Fault.NONE)
        if head.tolerates_missing or surely_finite(x):
            return self._scorer(x)
        finite = x.isfinite().all(1)
        scores = x.new_full((len(x), head.outputs), torch.nan)
        if finite.any():
            scores[finite] = self._scorer(x[finite])
        return scores

    def _decide(self, indices: range) -> Outputs:
        front_end = self._fitted.front_end
        cuts = [buffer.cut(front_end, indices) for buffer in self._buffers.values()]
        vitals = [SignalQuality.of(cut.filtered.cpu().numpy(), cut.raw.cpu().numpy()) for cut in cuts]
        together = (
            vitals[0] if len(cuts) == 1 else SignalQuality(*(np.hstack(v) for v in zip(*vitals, strict=True)))
        )
        faults = self._fitted.guard.faults(together)

        if (
            faults is not None and self._fitted.head.spare_channels
        ):  # so that it reaches no other channel's columns
            silenced = torch.from_numpy(faults != Fault.NONE).to(self._fitted.device)[..., None]
            cuts = [cut._replace(filtered=cut.filtered.masked_fill(silenced, 0)) for cut in cuts]
        columns = [m.columns(cut.filtered) for m, cut in zip(front_end.modalities, cuts, strict=True)]
        if faults is not None or len(cuts) > 1:
            columns = self._blank_faulty(columns, vitals, faults)
        columns = [memory(x) for memory, x in zip(self._memories, columns, strict=True)]
        scores = self._scores(columns[0] if len(cuts) == 1 else torch.cat(columns, 1), faults)
        values = self._fitted.outputs(scores).cpu().numpy()

        words = [""] * len(values) if faults is None else self._note(faults)
        firsts = values[:, 0].tolist()
        reasons = [
            "" if v == v else text or "the features are not finite"
            for v, text in zip(firsts, words, strict=True)
        ]
        times = np.array([front_end.windowing.end_s(k) for k in indices])
        return Outputs(times, values, (vitals[0].level.sum(1) / vitals[0].level.shape[1]).tolist(), reasons)

    def _joined(self, parts: list[Outputs]) -> Outputs:
        if len(parts) == 1:
            return parts[0]
        return Outputs(
            np.concatenate([np.empty(0), *(part.times for part in parts)]),
            np.concatenate(
                [np.empty((0, self._fitted.head.outputs), np.float32), *(part.values for part in parts)]
            ),
            [amplitude for part in parts for amplitude in part.amplitudes],
            [reason for part in parts for reason in part.reasons],
        )

    def push(self, chunk: Any) -> _Result:
        """Take (channels, time), or {modality: chunk}; return the windows that it completes.

        A window is complete once every modality has reached its end. For a failed sensor, push NaN.
        """
        front_end, buffers = self._fitted.front_end, self._buffers
        with torch.inference_mode(), np.errstate(invalid="ignore", over="ignore"):
            chunks = {
                name: buffers[name].modality.accept(part)
                for name, part in by_modality(front_end, chunk).items()
            }
            for name, samples in chunks.items():
                buffers[name].append(samples)
            ready = min(front_end.windowing.count(b.received, b.modality.rate) for b in buffers.values())
            starts = range(self._done, ready, self._batch)
            parts = [self._decide(range(start, min(start + self._batch, ready))) for start in starts]
            for buffer in buffers.values():
                buffer.drop_before(front_end.windowing.start(ready, buffer.modality.rate))
        self._done = ready
        return self._finish(self._joined(parts))
