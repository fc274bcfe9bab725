"""The windows of a data set that is too large for memory: keeping them on disk, reading and sampling them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.disk_arrays import Spool
from emgtorch.data.disk_signal import DiskSignal
from emgtorch.data.trial import Trial
from emgtorch.data.window_set import WindowIndex
from emgtorch.pipeline.extraction import (
    Augmentation,
    TrialFeatures,
    Vary,
    count_windows,
    trial_batches,
    trial_chunks,
)
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.quality import SignalQuality, fill_from_neighbours
from emgtorch.pipeline.stages import FilterStage, QualityStage
from emgtorch.pipeline.state import State

MOST_NUMBERS, MOST_WINDOWS = 1 << 25, 1 << 19
"""The columns of more windows than these allow stay out of memory, but for a sample of half as many."""
_FEWEST_RUNS = 2  # of each subject's class, so that one can be left out


def _windows_that_fit(front_end: FrontEnd) -> int:
    return min(MOST_WINDOWS, MOST_NUMBERS // front_end.width)


def is_large(front_end: FrontEnd, trials: Iterable[Trial]) -> bool:
    """Whether the columns of all these trials' windows would be too many for memory."""
    return sum(count_windows(front_end, trial) for trial in trials) > _windows_that_fit(front_end)


def spooled_features(
    front_end: FrontEnd,
    by_subject: Sequence[Sequence[Trial]],
    device: torch.device,
    augmentation: Augmentation | None,
) -> list[TrialFeatures]:
    """What `extract` gives for each subject in turn, but on disk.

    Raw windows are not copied. One column stands for each, which is finite if the window is.
    """
    spool, channels = Spool(), len(front_end.channel_names)
    counts = {trial: 0 for trials in by_subject for trial in trials}
    spool.add(np.empty((0, 2 * channels + (1 if front_end.is_raw else front_end.width)), np.float32))
    for trials in by_subject:
        vary = augmentation.start(front_end, trials) if augmentation else None
        for batch, owners in trial_batches(front_end, trials, device, vary):
            x = batch.features.abs().amax(1, keepdim=True) if front_end.is_raw else batch.features
            spool.add(np.concatenate([*batch.quality, x.cpu().numpy()], 1, dtype=np.float32))
            for trial, count in zip(owners, batch.counts, strict=True):
                counts[trial] += count
    table, found = spool.mapped(writable=True), []
    for first, last in pairwise(accumulate(counts.values(), initial=0)):
        level, pinned, columns = np.split(table[first:last], [channels, 2 * channels], 1)
        found.append(TrialFeatures(torch.from_numpy(columns), SignalQuality(level, pinned)))
    return found


def _filtered_signals(front_end: FrontEnd, trials: Sequence[Trial], index: int) -> list[Tensor]:
    """Each trial's span of one modality, after its filters. Without filters it is read where it lies."""
    modality = front_end.modalities[index]
    if not modality.preprocessing.has_filters:
        spans = [slice(*(round(time * modality.fs) for time in trial.bounds)) for trial in trials]
        return [modality.accept(t.signals[modality.name])[:, s] for t, s in zip(trials, spans, strict=True)]
    spool, filtering, ends = Spool(), FilterStage(front_end, torch.device("cpu")), [0]
    for trial in trials:
        ends.append(ends[-1])
        for chunk in trial_chunks(front_end, trial, State(front_end)):
            samples = filtering(chunk).samples[index]
            assert samples is not None
            spool.add(samples.filtered.detach().numpy().T)
            ends[-1] += samples.filtered.shape[1]
    whole = DiskSignal.of(list(spool.mapped().T), torch.float32)
    return [whole[:, first:last] for first, last in pairwise(ends)]


class StoredWindows:
    """Reads windows by their numbers: features from where they were spooled, or raw ones from the signals."""

    def __init__(
        self,
        front_end: FrontEnd,
        by_trial: Mapping[Trial, TrialFeatures],
        device: torch.device,
        augmentation: Augmentation | None,
    ) -> None:
        self._front_end, self._device = front_end, device
        self._trials, self._stored = list(by_trial), list(by_trial.values())
        self._columns = [own.x.numpy() for own in self._stored]
        counts = [len(own.x) for own in self._stored]
        self._firsts = np.cumsum([0, *counts])
        self._indices: list[WindowIndex] = []
        self._vary: dict[str, Vary] = {}
        if not front_end.is_raw:
            return
        for k, modality in enumerate(front_end.modalities):
            signals = _filtered_signals(front_end, self._trials, k)
            rates = [modality.rate] * len(signals)
            self._indices.append(WindowIndex(signals, rates, front_end.windowing, counts))
        for subject in dict.fromkeys(trial.subject for trial in self._trials) if augmentation else ():
            own = [trial for trial in self._trials if trial.subject == subject]
            self._vary[subject] = augmentation.start(front_end, own)  # type: ignore[union-attr]

    def _by_trial(self, numbers: np.ndarray) -> Iterable[tuple[int, slice, np.ndarray]]:
        """For each run of the numbers within one trial: its index, their rows, and their places in it."""
        owners = np.searchsorted(self._firsts, numbers, "right") - 1
        places = numbers - self._firsts[owners]
        edges = [*np.flatnonzero(np.diff(owners, prepend=-1)).tolist(), len(numbers)]
        return [(owners[first], slice(first, last), places[first:last]) for first, last in pairwise(edges)]

    def quality(self, numbers: np.ndarray) -> SignalQuality:
        """The signal quality of these windows."""
        parts = [self._stored[k].quality.where(places) for k, _, places in self._by_trial(numbers)]
        return SignalQuality.joined(parts)

    def _raw(self, numbers: np.ndarray) -> Tensor:
        front_end = self._front_end
        windows = [index.cut(numbers).to(self._device) for index in self._indices]
        if front_end.layout.most_filled:
            is_bad = QualityStage(front_end).to_fill(self.quality(numbers), None)
            if is_bad is not None:
                windows[0] = fill_from_neighbours(windows[0], is_bad, front_end.layout)
        for k, rows, places in self._by_trial(numbers) if self._vary else ():
            trial = self._trials[k]
            windows[0][rows] = self._vary[trial.subject](trial, places, windows[0][rows])
        return torch.cat([m.columns(own) for m, own in zip(front_end.modalities, windows, strict=True)], 1)

    @torch.no_grad()
    def __call__(self, numbers: Tensor) -> Tensor:
        """The columns (windows, columns) of these windows."""
        wanted = numbers.cpu().numpy()
        if self._indices:
            return self._raw(wanted)
        x = np.concatenate([self._columns[k][places] for k, _, places in self._by_trial(wanted)])
        x[:, self._front_end.rounding_columns] = 0
        return torch.from_numpy(x).to(self._device)


def stratified_sample(
    front_end: FrontEnd, trials: Sequence[Trial], trial: np.ndarray, run: int
) -> np.ndarray:
    """A mask of windows that fit in memory: the same share of each subject's class, spread evenly over it.

    `trial` is each window's index into `trials`. The windows are taken in runs of up to so many in a trial.
    """
    share = min(1.0, _windows_that_fit(front_end) / 2 / len(trial))
    edges = np.searchsorted(trial, range(len(trials) + 1))
    starts: dict[tuple[str, object], list[np.ndarray]] = {}
    for own, (first, last) in zip(trials, pairwise(edges), strict=True):
        starts.setdefault((own.subject, own.label), []).append(np.arange(first, last, run))
    is_sampled = np.zeros(len(trial), bool)
    for parts in starts.values():
        possible = np.concatenate(parts)
        count = min(len(possible), max(_FEWEST_RUNS, round(share * len(possible))))
        # Each is drawn from a stretch of its own, as even steps could meet the same moment of every trial.
        within = np.random.default_rng(0).random(count)
        bounds = np.arange(count + 1) * len(possible) // max(1, count)
        chosen = possible[bounds[:-1] + (within * np.diff(bounds)).astype(int)]
        for step in range(run):
            is_sampled[(chosen + step)[chosen + step < edges[trial[chosen] + 1]]] = True
    return is_sampled
