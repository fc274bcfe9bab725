"""Short text summaries of a recording or a data set, with which users check that it was read correctly."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import Recording
from emgtorch.errors import leading_file, pluralise

_MAX_LISTED_NAMES = 12


def _format_names(names: Sequence[Any]) -> str:
    """Join names with commas, and abbreviate a long list with an ellipsis."""
    return ", ".join(map(str, names[:_MAX_LISTED_NAMES])) + ", ..." * (len(names) > _MAX_LISTED_NAMES)


def describe_channels(recording: Recording, list_all: bool = True) -> str:
    """Describe a recording's channels in one line.

    Args:
        recording: The recording.
        list_all: Whether to name every channel of a long list.

    Returns:
        Text such as "2 channels at 1000 Hz: biceps [mV], triceps [mV]".
    """
    pairs = zip(recording.channels, recording.units, strict=True)
    names = [name if not unit or f"({unit})" in name else f"{name} [{unit}]" for name, unit in pairs]
    listed = ", ".join(names) if list_all else _format_names(names)
    return f"{pluralise(len(names), 'channel')} at {recording.fs:.10g} Hz: {listed}"


def describe_classes(data: Dataset) -> str:
    """Name the classes, and say how many repetitions of each a subject has."""
    counts = Counter((trial.subject, trial.label) for trial in data).values()
    fewest = f"{min(counts)} to " if min(counts) < max(counts) else ""
    return (
        f"{fewest}{pluralise(max(counts), 'repetition')} of each of the classes {_format_names(data.labels)}"
    )


def _count_files(data: Dataset) -> int:
    """Count the files of all modalities. A file may hold many trials."""
    sources = {recording.source for trial in data for recording in trial.signals.values()}
    return len({leading_file(source) or source for source in sources})


def describe_dataset(data: Dataset) -> str:
    """Summarise the files, subjects, classes, repetitions and channels in a few indented lines."""
    files = "" if data.simulated else f" from {pluralise(_count_files(data), 'file')}"
    noun = "subject" if len(data.subjects) == 1 else "the subjects"
    lines = [f"{pluralise(len(data), 'trial')}{files}, of {noun} {_format_names(data.subjects)}"]
    if len(data.labels) > 1:
        lines.append(describe_classes(data))
    lines += [
        f"{name}: {describe_channels(recording, list_all=False)}"
        for name, recording in data.trials[0].signals.items()
    ]
    return "\n".join(f"  {line}" for line in lines)
