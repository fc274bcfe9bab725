"""Working through a long file in stretches, so that it never lies in memory whole."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from emgtorch.data.readers.base import Part
from emgtorch.data.reading import format_of, read, reading_one_file
from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError, EmgtorchWarning, noting_warnings, warn

PART_BYTES = 1 << 23
_FEWEST_PARTS = 4


def _from_sample(recording: Recording, first: int) -> Recording:
    whole = recording.unscreened and _from_sample(recording.unscreened, first)
    labels = None if recording.labels is None else recording.labels[first:]
    return replace(recording, signal=recording.signal[:, first:], labels=labels, unscreened=whole)


def _like(part: Recording, first: Recording) -> Recording:
    """A later part with the first one's verdicts, as a channel may be quiet for a stretch."""
    whole = part.unscreened or part
    if whole.channels != (first.unscreened or first).channels or part.others:
        raise EmgtorchError("the parts differ")
    if part.channels != first.channels:
        part = whole.without([row for row, name in enumerate(whole.channels) if name not in first.channels])
    if first.labels is not None and part.labels is None:
        raise EmgtorchError("a part shows no labels")
    return replace(_from_sample(part, 1), fs=first.fs)


def _parts(path: Path, count: int, options: dict[str, Any]) -> Iterator[Recording]:
    """Each kind of warning is given once. One from a later part says where that part starts."""
    first, seconds, kinds = None, 0.0, set()
    for number in range(count):
        with reading_one_file(Part(number, count)), noting_warnings() as noted, warnings.catch_warnings():
            warnings.simplefilter("ignore", EmgtorchWarning)
            part = read(path, **options)
        if first is None and part.others:
            raise EmgtorchError("its sensors may end at different lines")
        part = part if first is None else _like(part, first)
        for message in noted:
            if (kind := re.sub(r"[\d., ]+", "", message)) not in kinds:
                kinds.add(kind)
                warn(f"{message} (counted in the stretch from {seconds:.0f} s; later ones are not named)")
        first = first or part
        seconds += part.duration
        yield part


def read_in_stretches(path: Path, **options: Any) -> Iterator[Recording]:
    """The consecutive stretches of what `read` gives, without its events.

    A short file is one stretch. So is the rest of a file that cannot be entered in the middle, or in which
    a part fails: reading it whole then gives the true error, with its line.
    """
    count = math.ceil(path.stat().st_size / PART_BYTES) if path.is_file() else 0
    done = 0
    if count >= _FEWEST_PARTS and format_of(path, options.get("sample_type"))[1].has_parts:
        try:
            for part in _parts(path, count, options):
                done += part.signal.shape[1]
                yield part
            return
        except EmgtorchError:
            pass
    yield _from_sample(read(path, **options), done)
