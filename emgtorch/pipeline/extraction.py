"""Computing the columns of many trials in even batches."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from emgtorch.data.trial import Trial
from emgtorch.pipeline.front_end import Cut, FrontEnd
from emgtorch.pipeline.quality import SignalQuality

_CHANNEL_JITTER = 1 / 3  # electrodes vary less from day to day than effort does


class Extracted(NamedTuple):
    """Consecutive windows, finite or not."""

    x: Tensor  # (windows, columns)
    level: Tensor  # (windows, channels of every modality), as in `SignalQuality`
    pinned: Tensor


def jitter_gains(front_end: FrontEnd, trials: Sequence[Trial], jitter: float) -> dict[Trial, Tensor]:
    """A random gain (windows, channels, 1) for the first modality of each of one subject's trials."""
    generator = torch.Generator().manual_seed(0)
    gains = {}
    for trial in trials:
        windows, channels, _ = front_end.windows_of(trial, trial.main.signal.device)[0].filtered.shape
        draws = torch.randn(windows, 1 + channels, 1, generator=generator)
        gains[trial] = (jitter * (draws[:, :1] + _CHANNEL_JITTER * draws[:, 1:])).exp()
    return gains


class _Piece(NamedTuple):
    """Consecutive windows of one trial."""

    trial: int
    cuts: list[Cut]
    gains: Tensor | None

    @property
    def windows(self) -> int:
        return len(self.cuts[0].filtered)


def _batches(
    front_end: FrontEnd, trials: Sequence[Trial], device: torch.device, gains: Mapping[Trial, Tensor]
) -> Iterator[list[_Piece]]:
    """Short trials are gathered, and long ones cut."""
    size = front_end.batch_size(device)
    batch: list[_Piece] = []
    for index, trial in enumerate(trials):
        cuts = front_end.windows_of(trial, device)
        for start in range(0, max(1, len(cuts[0].filtered)), size):
            rows = slice(start, start + size)
            piece_gains = gains[trial][rows].to(device) if gains else None
            batch.append(_Piece(index, [Cut(cut.filtered[rows], cut.raw[rows]) for cut in cuts], piece_gains))
            if sum(piece.windows for piece in batch) >= size:
                yield batch
                batch = []
    if batch:
        yield batch


def _measure(front_end: FrontEnd, batch: Sequence[_Piece], index: int) -> Extracted:
    """The columns and vitals of one modality."""
    modality = front_end.modalities[index]
    raw = filtered = torch.cat([piece.cuts[index].filtered for piece in batch])
    if modality.preprocessing.has_filters:
        raw = torch.cat([piece.cuts[index].raw for piece in batch])
    vitals = SignalQuality.of(filtered, raw)
    gains = [piece.gains for piece in batch if piece.gains is not None]
    if gains and index == 0:
        filtered = filtered * torch.cat(gains)
    return Extracted(modality.columns(filtered), *vitals)


def _joined(parts: Sequence[Extracted], axis: int) -> Extracted:
    return (
        parts[0]
        if len(parts) == 1
        else Extracted(*(torch.cat(field, axis) for field in zip(*parts, strict=True)))
    )


@torch.no_grad()
def extract(
    front_end: FrontEnd,
    trials: Sequence[Trial],
    device: torch.device,
    gains: Mapping[Trial, Tensor] | None = None,
) -> list[Extracted]:
    """The windows of each trial. Each starts with a fresh memory."""
    modalities = range(len(front_end.modalities))
    pieces: list[list[list[Extracted]]] = [[[] for _ in modalities] for _ in trials]
    for batch in _batches(front_end, trials, device, gains or {}):
        counts = [piece.windows for piece in batch]
        for index in modalities:
            fields = [field.split(counts) for field in _measure(front_end, batch, index)]
            for piece, *piece_fields in zip(batch, *fields, strict=True):
                pieces[piece.trial][index].append(Extracted(*piece_fields))
    extracted = []
    for by_modality in pieces:
        whole = [_joined(parts, 0) for parts in by_modality]
        remembered = zip(whole, front_end.fresh_memories(), strict=True)
        extracted.append(_joined([part._replace(x=memory(part.x)) for part, memory in remembered], 1))
    return extracted
