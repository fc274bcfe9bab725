"""Describing one file: its arrays, channels, classes and events, and how it was read."""

from argparse import Namespace
from collections import Counter
from contextlib import suppress
from itertools import groupby

from emgtorch.cli.arguments import read_file
from emgtorch.cli.descriptions import describe_channels
from emgtorch.cli.inspect.decisions import show_decisions
from emgtorch.cli.inspect.faults import show_faults
from emgtorch.data.readers.arrays import TREE_LOADERS
from emgtorch.data.readers.base import MultipleBlocksError, Request
from emgtorch.data.readers.trees import describe_tree
from emgtorch.data.recording import Recording
from emgtorch.runtime.terminal import show_table

_MAX_LISTED_LABELS = 40


def _show_recording(recording: Recording) -> None:
    """Print a recording's channels, the decisions in reading it, its classes and events, and its faults."""
    print(
        f"{recording.source}: {recording.signal.shape[1]} samples, "
        f"{recording.duration:.3f} s\n{describe_channels(recording)}"
    )
    for other in recording.others:
        print(f"Also, with --channels, {describe_channels(other)}")
    if recording.subject:
        print(f"It states the subject {recording.subject}.")
    show_decisions([recording])
    class_counts = Counter(
        label for label, _ in groupby(() if recording.labels is None else recording.labels.tolist())
    )
    event_counts = Counter(event.label for event in recording.events)
    for heading, counts in ("class", class_counts), ("event", event_counts):
        if counts:
            show_table([heading, "repetitions"], counts.most_common(_MAX_LISTED_LABELS))
    show_faults([recording])


def show_file(options: Namespace) -> Recording:
    """Describe one file, and return its recording.

    The arrays of a hierarchical file are listed first, since that list is needed most when reading fails.
    """
    if options.path.is_file() and (load := TREE_LOADERS.get(options.path.suffix.lower())):
        with suppress(Exception):  # `read_file` reports the error below.
            print(
                "It holds these arrays, whose paths --variable takes:",
                *describe_tree(load(Request(options.path))),
                sep="\n  ",
            )
    try:
        recording = read_file(options.path, options)
    except MultipleBlocksError as error:
        print(f"{error}. This is the first.")
        recording = read_file(options.path, Namespace(**vars(options) | {"block": 1}))
    _show_recording(recording)
    return recording
