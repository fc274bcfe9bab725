"""Where live samples come from: a Lab Streaming Layer stream, or a file played back."""

import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError
from emgtorch.extras import require
from emgtorch.options import at_least

Say = Callable[[str], None]
_STALL_S, _LOST_S, _SEARCH_S = 1.0, 3.0, 1.0
_FLAT_OUT_CHUNK_S = 0.1
_PULL_SAMPLES = 1024


class Source(Protocol):
    """Samples of one modality."""

    fs: float
    channels: list[str]
    finished: bool
    breaks: int
    """How many times samples have been lost."""

    def pull(self) -> np.ndarray:
        """Everything that has arrived since the last call, as (channels, time). It may be empty."""
        ...


class Replay:
    """Plays a recording at `speed` times real time; at 0, as fast as it is pulled."""

    def __init__(self, recording: Recording, speed: float = 1.0) -> None:
        at_least(0, speed=speed)
        self.fs, self.channels, self.finished, self.breaks = recording.fs, recording.channels, False, 0
        self._signal, self._speed, self._sent, self._pulls = recording.signal.numpy(), speed, 0, 0
        self._began: float | None = None

    def pull(self) -> np.ndarray:
        self._began, self._pulls = self._began or time.monotonic(), self._pulls + 1
        elapsed = (
            (time.monotonic() - self._began) * self._speed if self._speed else self._pulls * _FLAT_OUT_CHUNK_S
        )
        chunk = self._signal[:, self._sent : round(elapsed * self.fs)]
        self._sent += chunk.shape[1]
        self.finished = self._sent == self._signal.shape[1]
        return chunk


class LSLSource:
    """Reads the stream called `name`, or the one of type EMG.

    It reports a stall, and reconnects after a loss.
    """

    def __init__(self, name: str | None, say: Say, patience_s: float = float("inf")) -> None:
        self._lsl, self._name, self._say = require("pylsl", "live"), name, say
        self._title = f"the LSL stream {name!r}" if name else "an LSL stream of type EMG"
        self.finished, self.breaks, self._stalled = False, 0, False
        began, self._inlet = time.monotonic(), self._connect()
        if self._inlet is None:
            say(f"waiting for {self._title}")
        while self._inlet is None:
            if time.monotonic() - began > patience_s:
                raise EmgtorchError(f"{self._title} did not appear; start it, or name another with --stream")
            self._inlet = self._connect()
        self.fs, self.channels = self._found

    def _connect(self) -> Any:
        streams = self._lsl.resolve_streams(_SEARCH_S)
        found = [s for s in streams if (s.name() == self._name if self._name else s.type().lower() == "emg")]
        if len({stream.name() for stream in found}) > 1:
            raise EmgtorchError(
                f"there are several EMG streams; choose with --stream from {[s.name() for s in found]}"
            )
        if not found:
            return None
        if found[0].nominal_srate() <= 0 or found[0].channel_format() == self._lsl.cf_string:
            raise EmgtorchError(f"{self._title} is not a signal at a regular rate")
        inlet = self._lsl.StreamInlet(found[0], max_buflen=30, recover=False)
        try:
            info = inlet.info(_LOST_S)
            inlet.open_stream(_LOST_S)
        except RuntimeError:  # it went away again
            return None
        labels, node = [], info.desc().child("channels").child("channel")
        for k in range(info.channel_count()):
            labels.append(node.child_value("label") or f"ch{k + 1}")
            node = node.next_sibling()
        self._found, self._heard = (info.nominal_srate(), labels), time.monotonic()
        return inlet

    def _reconnect(self) -> None:
        self._inlet = self._connect()
        if self._inlet is not None:
            if self._found != (self.fs, self.channels):
                raise EmgtorchError(
                    f"{self._title} came back with another rate or other channels; start again"
                )
            self._say(f"reconnected to {self._title}")

    def pull(self) -> np.ndarray:
        samples: list[Any] = []
        if self._inlet is None:
            self._reconnect()
        else:
            try:
                while part := self._inlet.pull_chunk(0.0, _PULL_SAMPLES)[0]:
                    samples += part
                silence = 0.0 if samples else time.monotonic() - self._heard
            except RuntimeError:  # pylsl's LostError
                silence = float("inf")
            if silence > _LOST_S:
                self._say(f"lost {self._title}; reconnecting")
                self._inlet, self.breaks = None, self.breaks + 1
            elif silence > _STALL_S and not self._stalled:
                self._say(f"{self._title} has stalled")
                self._stalled, self.breaks = True, self.breaks + 1
        if samples:
            self._heard, self._stalled = time.monotonic(), False
        return np.array(samples, np.float32).reshape(-1, len(self.channels)).T
