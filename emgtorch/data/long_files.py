"""Working through a long file in stretches, so that it never lies in memory whole."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from emgtorch.data.disk_signal import loaded
from emgtorch.data.reading import read, reading_one_file
from emgtorch.data.recording import Recording

PART_BYTES = 1 << 23
_FEWEST_PARTS = 4


def _stretch(recording: Recording, time: slice) -> Recording:
    whole = recording.unscreened and _stretch(recording.unscreened, time)
    labels = None if recording.labels is None else recording.labels[time]
    others = [_stretch(other, time) for other in recording.others]
    signal = loaded(recording.signal[:, time])
    return replace(recording, signal=signal, labels=labels, others=others, unscreened=whole)


def read_in_stretches(path: Path, **options: Any) -> Iterator[Recording]:
    """The consecutive stretches of what `read` gives.

    `read` itself judges the whole file, and only leaves the samples on disk, so the two cannot differ.
    A short file is one stretch, and so is one with sensors at several rates.
    """
    count = math.ceil(path.stat().st_size / PART_BYTES) if path.is_file() else 0
    with reading_one_file(on_disk=count >= _FEWEST_PARTS):
        recording = read(path, **options)
    sizes = {(part.fs, part.signal.shape[1]) for part in recording.holders()}
    if count < _FEWEST_PARTS or len(sizes) > 1:
        return iter([recording])
    # The file may hold much besides these samples.
    length = recording.signal.shape[1]
    count = min(count, length, math.ceil(8 * recording.signal.numel() / PART_BYTES))
    edges = (k * length // count for k in range(count + 1))
    return (_stretch(recording, slice(first, last)) for first, last in pairwise(edges))
