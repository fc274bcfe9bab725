"""`WindowSet`, the raw windows of a data set as a torch `Dataset`, for custom training loops."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.channel_names import can_match_by_position
from emgtorch.data.disk_signal import DiskSignal, time_chunks
from emgtorch.data.labels import Label
from emgtorch.data.recording import Recording
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, warn
from emgtorch.options.validation import unknown_name_error

_MAX_EAGER_VALUES = 1 << 24  # Up to this many values are cut in advance, as one tensor is faster to index.

UNLABELLED_INDEX = -1
"""The class index of an unlabelled window, as in scikit-learn's semi-supervised estimators."""


class WindowIndex:
    """A flat index over the windows of several signals, which cuts windows on demand.

    Args:
        signals: Signals of shape (channels, time), in memory or on disk.
        rates: The sampling rate of each signal in Hz.
        windowing: The window length and step.
        counts: The number of windows in each signal.
    """

    def __init__(
        self, signals: Sequence[Tensor], rates: Sequence[float], windowing: Windowing, counts: Sequence[int]
    ) -> None:
        self.signals = list(signals)
        self.shape = len(signals[0]), windowing.length(rates[0])
        self._windowing = windowing
        self._rates = rates
        self._offsets = np.cumsum([0, *counts])

    def locate(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert flat window indices to (index of the signal, index of the window within that signal)."""
        signal_indices = np.searchsorted(self._offsets, indices, "right") - 1
        return signal_indices, indices - self._offsets[signal_indices]

    def cut(self, indices: np.ndarray) -> Tensor:
        """Cut the windows with these flat indices, as a tensor of shape (windows, channels, time)."""
        windows = torch.empty(len(indices), *self.shape, dtype=torch.float32, device=self.signals[0].device)
        signal_indices, positions = self.locate(indices)
        # Each run of consecutive windows in one signal is read in one call.
        starts_run = (np.diff(indices, prepend=-2) != 1) | (np.diff(signal_indices, prepend=-1) != 0)
        for first, last in pairwise([*np.flatnonzero(starts_run).tolist(), len(indices)]):
            run = range(int(positions[first]), int(positions[first]) + last - first)
            signal = self.signals[signal_indices[first]]
            fs = self._rates[signal_indices[first]]
            start = self._windowing.start(run[0], fs)
            stop = self._windowing.start(run[-1], fs) + self.shape[1]
            if isinstance(signal, DiskSignal):
                samples = torch.from_numpy(signal.samples(start, stop))
            else:
                samples = signal[:, start:stop]
            windows[first:last] = self._windowing.cut(samples, fs, run, start)
        return windows

    def finite_mask(self) -> np.ndarray:
        """Return the mask, of shape (windows,), of the windows without missing samples."""
        masks = []
        for signal, fs, count in zip(self.signals, self._rates, np.diff(self._offsets).tolist(), strict=True):
            missing = _missing_sample_indices(signal)
            if len(missing) == 0:
                masks.append(np.ones(count, bool))
                continue
            starts = np.array([self._windowing.start(k, fs) for k in range(count)], int)
            # A window is complete if as many missing samples precede its start as precede its end.
            masks.append(np.searchsorted(missing, starts) == np.searchsorted(missing, starts + self.shape[1]))
        return np.concatenate(masks)


def _missing_sample_indices(signal: Tensor) -> np.ndarray:
    """Return the indices of the samples at which any channel is not finite."""
    if isinstance(signal, DiskSignal) and not signal.may_have_gaps:
        return np.empty(0, int)
    indices = [
        chunk.start + np.flatnonzero(~signal[:, chunk].isfinite().all(0).cpu())
        for chunk in time_chunks(signal)
    ]
    return np.concatenate(indices)


class WindowSet(torch.utils.data.Dataset[tuple[Tensor, Tensor]]):
    """Raw windows with their labels or targets.

    As a torch `Dataset`, it yields (window, class index) or (window, targets). The windows of a large data
    set are cut on demand, also in the workers of a `DataLoader`.

    Attributes:
        y: The label of each window, (windows,); or its targets at the last sample, (windows, outputs).
            For unlabelled data, it and the class index are -1.
        groups: An integer for each repetition of each subject, (windows,), for scikit-learn's group splits.
        subjects: The subject of each window, (windows,).
        labels: The classes, in the order of the class indices.

    Example:
        >>> import emgtorch, torch
        >>> data = emgtorch.Dataset.from_arrays(torch.randn(2, 8, 600), ["open", "close"], fs=200.0)
        >>> windows = data.windows(window_ms=200, step_ms=100)
        >>> windows.x.shape, windows.y.shape
        (torch.Size([58, 8, 40]), (58,))
        >>> window, class_index = windows[0]
        >>> windows.labels[class_index]
        'open'
    """

    def __init__(
        self,
        index: WindowIndex,
        indices: np.ndarray,
        targets: Tensor,
        groups: np.ndarray,
        subjects: Sequence[str],
        labels: Sequence[Label],
    ) -> None:
        self.groups = groups
        self.labels = list(labels)
        self._index = index
        self._indices = indices
        self._targets = targets
        self._trial_subjects = subjects
        self._transforms: list[Callable[[Tensor], Tensor]] = []
        self._shape = index.shape
        if len(indices) * math.prod(index.shape) <= _MAX_EAGER_VALUES:
            self.x = index.cut(indices)

    def _cut(self, indices: np.ndarray) -> Tensor:
        """Cut and transform the windows with these flat indices: (windows, channels, time)."""
        windows = self._index.cut(indices)
        for transform in self._transforms:
            windows = transform(windows)
        return windows

    def transformed(self, transform: Callable[[Tensor], Tensor]) -> "WindowSet":
        """Return a copy whose windows pass through a function of (windows, channels, time) when cut."""
        result = copy.copy(self)
        result._append_transform(transform)  # noqa: SLF001
        return result

    def _append_transform(self, transform: Callable[[Tensor], Tensor]) -> None:
        _, n_channels, n_samples = transform(self[:1][0]).shape
        self._shape = n_channels, n_samples
        self._transforms = [*self._transforms, transform]
        if "x" in vars(self):
            self.x = transform(self.x)

    @cached_property
    def x(self) -> Tensor:
        """All windows, of shape (windows, channels, time). Reading this loads them into memory."""
        return self._cut(self._indices)

    @cached_property
    def y(self) -> np.ndarray:
        """The label of each window, (windows,), or its targets, (windows, outputs)."""
        return label_array(self.labels)[self._targets.numpy()] if self.labels else self._targets.numpy()

    @cached_property
    def subjects(self) -> np.ndarray:
        """The subject of each window, (windows,)."""
        return np.array(self._trial_subjects)[self.places()[0]]

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each window, the index of its trial and its index within that trial."""
        return self._index.locate(self._indices)

    @property
    def truth(self) -> Tensor:
        """The class index of each window, (windows,), or its targets, (windows, outputs)."""
        return self._targets

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> tuple[Tensor, Tensor]:
        """Return one (window, target) pair; or a batch, for a slice, a list of indices or a mask."""
        if "x" in vars(self):
            return self.x[index], self._targets[index]
        indices = torch.from_numpy(self._indices)[index]
        windows = self._cut(indices.numpy().ravel())
        return windows.reshape(*indices.shape, *self._shape), self._targets[index]

    def __repr__(self) -> str:
        return "<{} windows of {} channels and {} samples>".format(len(self), *self._shape)


def label_array(labels: Sequence[Label]) -> np.ndarray:
    """Convert labels to an array. If numbers and text are mixed, each keeps its type."""
    is_mixed = len({isinstance(label, str) for label in labels}) > 1
    return np.array(labels, dtype=object if is_mixed else None)


def _align_targets(targets: Recording, names: Sequence[str], units: Sequence[str]) -> Recording:
    """Reorder and convert the targets to these names and units."""
    source_names = list(names)
    if targets.rows_of(names) is None:
        shares_a_name = any(targets.rows_of([name]) for name in names)
        if shares_a_name or len(names) != len(targets.channels):
            raise EmgtorchError(
                f"{targets.source} has the targets {targets.channels}, and not {list(names)} as the others do"
            )
        if not can_match_by_position(names, targets.channels):
            warn(f"the targets {targets.channels} are taken to be {list(names)}, in that order")
        source_names = targets.channels
    return Recording(targets.samples_of(source_names, list(units)), targets.fs, list(names))


def targets_at_window_ends(
    trial: Trial, windowing: Windowing, positions: np.ndarray, names: Sequence[str], units: Sequence[str]
) -> Tensor:
    """Interpolate a trial's targets at the last sample of each window.

    Args:
        trial: A trial with targets.
        windowing: The window length and step.
        positions: The indices of the windows within the trial, (windows,).
        names: The targets to return, in order.
        units: The unit of each.

    Returns:
        The targets, (windows, outputs).
    """
    assert trial.targets is not None
    fs = trial.main.fs
    starts = torch.tensor(
        [windowing.start(position, fs) for position in positions.tolist()], dtype=torch.float64
    )
    last_samples = round(trial.bounds[0] * fs) + starts + windowing.length(fs) - 1
    return _align_targets(trial.targets, names, units).at(last_samples / fs).T


class Spans(NamedTuple):
    """One modality's samples within the labelled interval of each trial."""

    signals: Sequence[Tensor]
    """The samples (channels, time) of each trial."""
    rates: Sequence[float]
    """The sampling rate of each trial in Hz."""


def raw_spans(trials: Sequence[Trial], windowing: Windowing, modality: str | None, like: Trial) -> Spans:
    """Crop trials to their labelled intervals, and check that their windows have one shape.

    Args:
        trials: The trials.
        windowing: The window length and step.
        modality: The modality, or None for the first.
        like: The trial whose channel order and units all others are converted to.

    Returns:
        The unfiltered samples of each trial.
    """
    name = modality or next(iter(trials[0].signals))
    if name not in trials[0].signals:
        raise unknown_name_error("modality", name, trials[0].signals)
    reference = like.signals[name]
    signals = []
    rates = []
    for trial in trials:
        recording = trial.held(name)
        # Subjects may list the same channels in other orders, or in other units.
        has_same_channels = (
            len(recording.channels) == len(reference.channels)
            and recording.rows_of(reference.channels) is not None
        )
        if has_same_channels:
            samples = recording.samples_of(reference.channels, reference.units)
        else:
            samples = recording.signal
        signals.append(samples)
        rates.append(recording.fs)
        window_shape = len(samples), windowing.length(recording.fs)
        if window_shape != (len(reference.channels), windowing.length(reference.fs)):
            raise EmgtorchError(
                f"{trial.source} and {like.source} differ in channels or sampling rate; select one"
            )
    return Spans(signals, rates)


def cut_windows(
    trials: Sequence[Trial], spans: Spans, labels: Sequence[Label], windowing: Windowing, like: Trial
) -> WindowSet:
    """Segment trials into windows, and drop those with missing samples or targets.

    Args:
        trials: The trials to segment.
        spans: Their samples, raw or filtered.
        labels: The classes, in the order of the class indices. Unlabelled data has none.
        windowing: The window length and step.
        like: The trial whose targets, in their order and units, all others are converted to.

    Returns:
        The windows of all trials, in order.
    """
    targets = like.targets
    counts = [windowing.count(signal.shape[1], fs) for signal, fs in zip(*spans, strict=True)]
    trial_targets = []
    for trial, count in zip(trials, counts, strict=True):
        if targets:
            trial_targets.append(
                targets_at_window_ends(trial, windowing, np.arange(count), targets.channels, targets.units)
            )
        else:
            class_index = labels.index(trial.label) if labels else UNLABELLED_INDEX
            trial_targets.append(torch.full((count,), class_index))
    index = WindowIndex(spans.signals, spans.rates, windowing, counts)
    y = torch.cat(trial_targets)
    if len(y) == 0:
        raise EmgtorchError(f"every recording is shorter than one window of {windowing.length_ms:g} ms")
    usable = np.flatnonzero(index.finite_mask() & y.isfinite().reshape(len(y), -1).all(1).numpy())
    if len(usable) < len(y):
        warn(f"dropped {len(y) - len(usable)} of {len(y)} windows with missing samples or targets")

    repetitions = list(zip((trial.subject for trial in trials), repetition_ranks(trials), strict=True))
    group_ids = {repetition: k for k, repetition in enumerate(dict.fromkeys(repetitions))}
    groups = np.repeat([group_ids[repetition] for repetition in repetitions], counts)[usable]
    subjects = [trial.subject for trial in trials]
    return WindowSet(index, usable, y[usable], groups, subjects, [] if targets else labels)
