"""Running a decoder on live sources."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from emgtorch.decoder.control import Decisions
from emgtorch.decoder.decoder import Decoder
from emgtorch.decoder.front_end import RATE_TOLERANCE, Modality
from emgtorch.errors import EmgtorchError
from emgtorch.extras import require
from emgtorch.live.sources import Say, Source

_BEHIND_S, _IDLE_S = 0.5, 0.001


def _rows(source: Source, modality: Modality) -> list[int]:
    """Where the model's channels are in the source. A side with no names is matched by position."""
    if abs(source.fs / modality.fs - 1) > RATE_TOLERANCE:
        raise EmgtorchError(
            f"the source is at {source.fs:g} Hz, but the model's {modality.name} is for {modality.fs:g} Hz"
        )
    if set(modality.channels) <= set(source.channels):
        return [source.channels.index(name) for name in modality.channels]
    if [f"ch{k + 1}" for k in range(len(modality.channels))] == source.channels:
        return list(range(len(source.channels)))
    raise EmgtorchError(f"the model needs the channels {modality.channels}; the source has {source.channels}")


def warm_up(decoder: Decoder, **control: Any) -> None:
    """Decide once on noise, so that kernels load before the signal starts."""
    front_end, rng = decoder._fitted(), np.random.default_rng(0)
    noise = {
        m.name: rng.standard_normal((len(m.channels), front_end.windowing.length(m.fs)))
        for m in front_end.modalities
    }
    decoder.stream(**control).push(noise)


def decode(
    decoder: Decoder,
    sources: Sequence[Source],
    say: Say,
    may_skip: bool = True,
    duration: float | None = None,
    **control: Any,
) -> Iterator[Decisions]:
    """Yield decisions as they are made, from one source for each modality.

    After a break or a backlog the stream starts afresh, so that no window joins samples across it.
    """
    front_end = decoder._fitted()
    modalities, window_s = front_end.modalities, front_end.windowing.length_ms / 1000
    if len(sources) != len(modalities):
        raise EmgtorchError(
            f"the model needs a stream for each of {[m.name for m in modalities]}; name them with --stream"
        )
    rows = [_rows(source, modality) for source, modality in zip(sources, modalities, strict=True)]
    stream, origin, received, breaks = decoder.stream(**control), 0.0, 0.0, 0
    deadline = time.monotonic() + (duration or float("inf"))
    while not any(source.finished for source in sources) and time.monotonic() < deadline:
        chunks = [source.pull()[own] for source, own in zip(sources, rows, strict=True)]
        arrived = chunks[0].shape[1] / sources[0].fs
        if may_skip and arrived > window_s + _BEHIND_S:
            say(f"fell {arrived - window_s:.1f} s behind; skipping to the present")
            chunks = [
                chunk[:, -front_end.windowing.length(m.fs) :]
                for chunk, m in zip(chunks, modalities, strict=True)
            ]
            stream, origin = decoder.stream(**control), received + arrived - window_s
        elif breaks != (breaks := sum(source.breaks for source in sources)):
            stream, origin = decoder.stream(**control), received
        received += arrived
        if not any(chunk.size for chunk in chunks):
            time.sleep(_IDLE_S)
            continue
        decisions = stream.push({m.name: chunk for m, chunk in zip(modalities, chunks, strict=True)})
        if len(decisions.times):
            yield decisions._replace(times=decisions.times + origin)


def publisher(name: str) -> Callable[[Decisions], None]:
    """Open an LSL stream with the string channels label, confidence and speed.

    No decision is an empty label.
    """
    lsl = require("pylsl", "live")
    info = lsl.StreamInfo(name, "Markers", 3, lsl.IRREGULAR_RATE, "string", f"emgtorch {name}")
    info.set_channel_labels(["label", "confidence", "speed"])
    outlet = lsl.StreamOutlet(info)

    def publish(decisions: Decisions) -> None:
        for label, confidence, speed in zip(
            decisions.labels, decisions.confidence, decisions.speed, strict=True
        ):
            outlet.push_sample(["" if label is None else str(label), f"{confidence:.4f}", f"{speed:.4f}"])

    return publish
