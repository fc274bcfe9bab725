"""Computing a table of features in parts, for `FeatureSet.table` and `emgtorch features`.

The data is opened as groups of trials (`sources`), which are divided into segments (`segments`). A model's
first stages compute the features of their windows (`front_ends`), which become the table's rows (`rows`).
Each step is a generator, so only one batch of windows and one part of the table are in memory at a time.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch

from emgtorch.errors import EmgtorchError, pluralise, warn
from emgtorch.feature_sets.front_ends import FrontEnds, TableFrontEnd
from emgtorch.feature_sets.rows import WindowBlock, assemble_parts, key_types
from emgtorch.feature_sets.segments import Segment, Segmenter
from emgtorch.feature_sets.settings import TableSettings
from emgtorch.feature_sets.sources import Source, TableData, check_not_input, open_source
from emgtorch.pipeline.extraction import count_windows, trial_chunks
from emgtorch.pipeline.stages import Chunk, FeatureStage, FilterStage, WindowStage
from emgtorch.pipeline.state import State
from emgtorch.runtime.devices import default_precision, resolve_device
from emgtorch.runtime.terminal import track


class _Progress:
    """A progress bar over batches. Their number is estimated from the first group, as the others are unread.

    Args:
        n_groups: The number of recordings or subjects.
        is_shown: Whether to show the bar.
    """

    def __init__(self, n_groups: int, is_shown: bool) -> None:
        self._n_groups = n_groups
        self._is_shown = is_shown
        self._steps: Iterator[int] = iter(())
        self._n_steps = 0
        self._n_done = -1  # `track` counts a step as done when the next one is requested.

    def start(self, n_batches: int) -> None:
        """Open the bar, given the number of batches in the first group."""
        self._n_steps = self._n_groups * max(1, n_batches)
        steps = range(self._n_steps)
        self._steps = iter(track(steps, "Computing features") if self._is_shown else steps)
        self.advance_to(0)

    def advance_to(self, n_groups_done: float) -> None:
        """Show that so many groups are done, including a fraction of one. After the last, the bar closes."""
        n_done = int(n_groups_done * self._n_steps / self._n_groups)
        list(islice(self._steps, n_done - self._n_done))
        self._n_done = n_done


@dataclass
class _Tally:
    """The number of cases of one problem, and where it first occurred."""

    count: int = 0
    first: str = ""

    def add(self, source: str, count: int = 1) -> None:
        """Count cases in a recording."""
        self.first = self.first if self.count else source
        self.count += count


def _compute(
    built: TableFrontEnd, segments: Sequence[Segment], device: torch.device
) -> Iterator[WindowBlock]:
    """Filter the segments, cut their windows and compute the features. Short segments share a batch.

    The quality stage is left out, since a table reports a faulty channel as it is, and does not repair it.
    """
    front_end = built.front_end
    segment_by_state: WeakKeyDictionary[State, Segment] = WeakKeyDictionary()

    def chunks() -> Iterator[Chunk]:
        for segment in segments:
            state = State(front_end)
            segment_by_state[state] = segment
            yield from trial_chunks(front_end, segment.trial, state)

    for batch in WindowStage(front_end, device)(map(FilterStage(front_end, device), chunks())):
        values = FeatureStage(front_end)(batch).features.cpu().numpy()
        for state, rows in batch.by_recording():
            yield WindowBlock(
                segment_by_state[state], int(batch.window_indices[rows.start]), values[rows], built.names
            )


def _window_blocks(source: Source, settings: TableSettings) -> Iterator[WindowBlock]:
    """Compute the features of every window of the data, and then warn about what was short or missing."""
    device = resolve_device(settings.device)
    front_ends = FrontEnds(settings, source.dataset)
    segmenter = Segmenter(settings)
    split = segmenter.split_recording if source.dataset is None else segmenter.split_trial
    progress = _Progress(len(source.groups), settings.progress)
    too_short = _Tally()
    incomplete = _Tally()
    has_windows = False
    for n_groups_done, open_trials in enumerate(source.groups):
        trials = open_trials()
        built = front_ends(trials)
        built.check_offsets(trials, trials[0].source if len(trials) == 1 else f"subject {trials[0].subject}")
        segments = [segment for trial in trials for segment in split(trial)]
        counts = [count_windows(built.front_end, segment.trial) for segment in segments]
        for segment, count in zip(segments, counts, strict=True):
            if count == 0:
                too_short.add(f"{segment.file} at {segment.bounds[0]:g} s")
        n_windows = sum(counts)
        if n_groups_done == 0:
            progress.start(math.ceil(n_windows / built.front_end.batch_size(device)))
        n_done = 0
        for block in _compute(built, segments, device):
            has_windows = True
            if (is_missing := np.isnan(block.values)).any():
                incomplete.add(block.segment.file, int(is_missing.any(1).sum()))
            n_done += len(block.values)
            progress.advance_to(n_groups_done + n_done / max(n_done, n_windows))
            yield block
    progress.advance_to(len(source.groups))
    _report(too_short, incomplete, has_windows, settings.window_ms)


def _report(too_short: _Tally, incomplete: _Tally, has_windows: bool, window_ms: float) -> None:
    """Warn about short trials and missing values, or raise if the table has no rows."""
    shortness = f"shorter than one window of {window_ms:g} ms"
    if not has_windows and too_short.count:
        raise EmgtorchError(f"every trial is {shortness}, such as {too_short.first}; use a shorter window")
    if not has_windows:
        raise EmgtorchError("no contraction was found in any recording, so the table has no rows")
    if too_short.count:
        warn(f"left out {pluralise(too_short.count, 'trial')} {shortness}, such as {too_short.first}")
    if incomplete.count:
        windows = pluralise(incomplete.count, "window")
        warn(
            f"missing samples leave empty cells in {windows}, first in {incomplete.first}; averages omit them"
        )


def _in_default_modes(parts: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Compute each part in float32 and without gradients, and restore the caller's modes in between."""
    iterator = iter(parts)
    while True:
        with default_precision(), torch.no_grad():
            part = next(iterator, None)
        if part is None:
            return
        yield part


def table_parts(
    data: TableData, settings: TableSettings, options: Mapping[str, Any], output: Path | None
) -> Iterator[pd.DataFrame]:
    """Compute a table of features in consecutive parts. Nothing is read until the first is requested.

    Args:
        data: The data, as `FeatureSet.table` takes it.
        settings: The features, the windows and the kind of rows.
        options: Arguments of `read` for recordings, or else of `load_dataset`.
        output: The file that the caller will write, if any. It must not be one of the inputs.

    Yields:
        One or more data frames with the same columns and types.
    """
    source = open_source(data, options, settings.fs)
    if output is not None:
        check_not_input(output, data, source, options)
    blocks = _window_blocks(source, settings)
    yield from _in_default_modes(
        assemble_parts(blocks, settings.by, settings.windowing, key_types(source.dataset))
    )
