"""Running a decoder on live sources."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from emgtorch.data.recording import find_names
from emgtorch.decoder.modality import RATE_TOLERANCE, Modality
from emgtorch.decoder.shaping import Estimates
from emgtorch.errors import EmgtorchError, warn
from emgtorch.extras import require
from emgtorch.live.sources import Say, Source

_BEHIND_S, _IDLE_S = 0.5, 0.001


def _rows(source: Source, modality: Modality) -> list[int]:
    """Where the model's channels are in the source. A side with no names is matched by position."""
    if abs(source.fs / modality.fs - 1) > RATE_TOLERANCE:
        raise EmgtorchError(
            f"the source is at {source.fs:g} Hz, but the model's {modality.name} is for {modality.fs:g} Hz"
        )
    if rows := find_names(modality.channels, source.channels):
        return rows
    if [f"ch{k + 1}" for k in range(len(modality.channels))] == source.channels:
        return list(range(len(source.channels)))
    raise EmgtorchError(f"the model needs the channels {modality.channels}; the source has {source.channels}")


def warm_up(decoder: Any, **control: Any) -> Any:
    """Decide once on noise, so that kernels load before the signal starts."""
    front_end, rng = decoder.fitted.front_end, np.random.default_rng(0)
    noise = {
        m.name: rng.standard_normal((len(m.channels), front_end.windowing.length(m.fs)))
        for m in front_end.modalities
    }
    return decoder.stream(**control).push(noise)


def decode(
    decoder: Any,
    sources: Sequence[Source],
    say: Say,
    may_skip: bool = True,
    duration: float | None = None,
    **control: Any,
) -> Iterator[Any]:
    """Yield decisions as they are made, from one source for each modality.

    After a break or a backlog the stream starts afresh, so that no window joins samples across it.
    """
    front_end = decoder.fitted.front_end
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
        for fault in stream.faults:
            warn(fault)
        if len(decisions.times):
            yield decisions._replace(times=decisions.times + origin)


def publisher(name: str, model: Any) -> Callable[[Any], None]:
    """Open an LSL stream: for a decoder the strings label, confidence and speed; for a regressor its numbers.

    No decision is an empty label, and no estimate is NaN.
    """
    lsl = require("pylsl", "live")
    channels = (
        [target.name for target in model.targets] if model.continuous else ["label", "confidence", "speed"]
    )
    kind, number_format = ("Control", "float32") if model.continuous else ("Markers", "string")
    info = lsl.StreamInfo(name, kind, len(channels), lsl.IRREGULAR_RATE, number_format, f"emgtorch {name}")
    info.set_channel_labels(channels)
    outlet = lsl.StreamOutlet(info)

    def publish(outputs: Any) -> None:
        if isinstance(outputs, Estimates):
            samples = outputs.values.tolist()
        else:
            rows = zip(outputs.labels, outputs.confidence, outputs.speed, strict=True)
            samples = [
                ["" if label is None else str(label), f"{sure:.4f}", f"{speed:.4f}"]
                for label, sure, speed in rows
            ]
        for sample in samples:
            outlet.push_sample(sample)

    return publish
