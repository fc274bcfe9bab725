"""Blocks, the continuous recordings that files hold, and cutting them into labelled trials."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from emgtorch.data.labels import NO_LABEL, Label, as_label
from emgtorch.data.recording import Recording
from emgtorch.data.sets.label_runs import LabelRun, find_runs, has_runs
from emgtorch.data.sets.listings import Listing
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError
from emgtorch.runtime.terminal import track

DEFAULT_NAME = "1"
"""The subject or session of a file for which none is known."""
Files = tuple[tuple[str, Path], ...]
"""A listing's modalities and their files, as a key."""


class Block(NamedTuple):
    """A continuous recording, with its labels as runs. Those take far less memory than a label per sample.

    Attributes:
        trial: The complete recording, as an unlabelled trial.
        runs: Its labelled intervals, or None if it has neither labels nor events. If they are unusable,
            this is the error, which matters only if no pattern or manifest gives a label.
        has_sample_labels: Whether the runs come from labels, and not from events.
    """

    trial: Trial
    runs: list[LabelRun] | EmgtorchError | None
    has_sample_labels: bool

    @classmethod
    def from_trial(cls, trial: Trial) -> "Block":
        """Find the runs of a trial that a reader returned, and drop its labels and unused signals."""
        runs: list[LabelRun] | EmgtorchError | None
        try:
            runs = find_runs(trial.main) if has_runs(trial.main) and not trial.targets else None
        except EmgtorchError as error:
            runs = error.with_traceback(None)
        has_sample_labels = any(group.labels is not None for group in (trial.main, *trial.main.others))
        signals = {name: _without_labels(recording) for name, recording in trial.signals.items()}
        return cls(replace(trial, signals=signals, span=(0.0, trial.main.duration)), runs, has_sample_labels)


def _without_labels(recording: Recording) -> Recording:
    unscreened = recording.unscreened and replace(recording.unscreened, labels=None)
    return replace(recording, labels=None, others=[], unscreened=unscreened)


def files_of(listing: Listing) -> Files:
    """Return the key of a listing's blocks."""
    return tuple(listing.files.items())


def read_blocks(
    listings: Sequence[Listing], reader: Callable[[dict[str, Path]], list[Trial]]
) -> dict[Files, list[Block]]:
    """Read the files of each listing, only once even if a manifest lists them many times.

    Args:
        listings: The files and their metadata.
        reader: Reads a listing's files as one unlabelled trial for each block.

    Returns:
        The blocks, by `files_of` their listing.
    """
    keys = list(dict.fromkeys(map(files_of, listings)))
    return {files: list(map(Block.from_trial, reader(dict(files)))) for files in track(keys, "Reading files")}


def _labelled_intervals(block: Block, fields: Mapping[str, str]) -> list[LabelRun]:
    """Return a block's labelled intervals, limited to any `start` and `stop` in `fields`."""
    recording = block.trial.main
    start = float(fields.get("start", 0))
    stop = min(float(fields.get("stop", "inf")), recording.duration)
    if start >= stop:
        raise EmgtorchError(
            f"{recording.source}: the manifest starts a trial at {start:g} s, but it ends at {stop:g} s"
        )
    if "label" in fields or block.runs is None:
        return [LabelRun(as_label(fields.get("label", NO_LABEL)), start, stop)]
    if isinstance(block.runs, EmgtorchError):
        raise block.runs
    clipped = [LabelRun(run.label, max(run.start, start), min(run.stop, stop)) for run in block.runs]
    return [run for run in clipped if run.stop - run.start > 0.5 / recording.fs]


def cut_trials(listings: Sequence[Listing], blocks: Mapping[Files, list[Block]]) -> Iterator[Trial]:
    """Cut the blocks of each listing into labelled trials.

    Args:
        listings: The files and their metadata. Without a subject there, the one that a file states is used.
        blocks: The blocks, as `read_blocks` returns them.

    Yields:
        One trial for each labelled interval. Unless the metadata gives the repetition, the repetitions of
        each class are numbered from 1 within a subject and session.
    """
    counts = Counter[tuple[str, str, Label]]()
    for listing in listings:
        session = listing.fields.get("session", DEFAULT_NAME)
        for block in blocks[files_of(listing)]:
            subject = listing.fields.get("subject", block.trial.main.subject or DEFAULT_NAME)
            runs = _labelled_intervals(block, listing.fields)
            is_continuous = len(runs) > 1 and all(a.stop >= b.start for a, b in pairwise(runs))
            for label, start, stop in runs:
                assert label is not None
                counts[subject, session, label] += 1
                repetition = as_label(listing.fields.get("repetition", counts[subject, session, label]))
                yield replace(
                    block.trial if (start, stop) == block.trial.span else block.trial.excerpt(start, stop),
                    label=label,
                    subject=subject,
                    session=session,
                    repetition=repetition,
                    row=listing.row,
                    is_continuous=is_continuous,
                )
