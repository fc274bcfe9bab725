"""Feature extraction from complete trials: filtering, windowing, signal quality and features."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from emgtorch.data import disk_signal
from emgtorch.data.trial import Trial
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.quality import SignalQuality
from emgtorch.pipeline.stages import (
    Batch,
    Chunk,
    FeatureStage,
    FilterStage,
    QualityStage,
    Samples,
    WindowStage,
    concatenate,
)
from emgtorch.pipeline.state import State


class TrialFeatures(NamedTuple):
    """The features and the signal quality of all windows of a trial, including non-finite ones."""

    x: Tensor
    """Features (windows, columns)."""
    quality: SignalQuality


def split_into_chunks(
    front_end: FrontEnd, state: State, signals: Mapping[str, Tensor], span: tuple[float, float] | None = None
) -> Iterator[Chunk]:
    """Split a recording into chunks that fit in memory. Non-causal preprocessing gets a single chunk.

    Args:
        front_end: The model's input settings.
        state: The state of the recording, which all chunks refer to.
        signals: Samples (channels, time) by modality. They may be on disk.
        span: Start and stop, in seconds, of the part to cut windows from. None means the entire signal.

    Yields:
        Consecutive chunks, in memory.
    """
    n_samples = sum(signal.numel() for signal in signals.values())
    n_chunks = 1 if front_end.is_noncausal else max(1, math.ceil(n_samples / disk_signal.MAX_CHUNK_VALUES))
    for k in range(n_chunks):
        offsets = {name: signal.shape[1] * k // n_chunks for name, signal in signals.items()}
        samples = {
            name: disk_signal.load_into_memory(
                signal[:, offsets[name] : signal.shape[1] * (k + 1) // n_chunks]
            )
            for name, signal in signals.items()
        }
        yield Chunk(state, samples, span, offsets)


def trial_chunks(front_end: FrontEnd, trial: Trial, state: State) -> Iterator[Chunk]:
    """Split a trial into chunks, treating it as an independent recording, with its subject's MVC."""
    for filters in state.filters:
        filters.select_subject(trial.subject)
    signals = {m.name: m.to_tensor(trial.signals[m.name]) for m in front_end.modalities}
    return split_into_chunks(front_end, state, signals, trial.bounds)


def count_windows(front_end: FrontEnd, trial: Trial) -> int:
    """Return the number of complete windows in a trial's span."""
    start, stop = trial.bounds
    rates = [modality.fs_out for modality in front_end.modalities]
    return min(front_end.windowing.count(round(stop * fs) - round(start * fs), fs) for fs in rates)


GainFunction = Callable[[Trial, np.ndarray], Tensor]
"""Maps a trial and window indices to gains (windows, channels, 1) for the first modality, on the CPU."""


class DeterministicAugmentation(Protocol):
    """A deterministic augmentation of training windows, whose features can therefore be cached."""

    @property
    def name(self) -> str:
        """A description that identifies the augmentation in cache keys."""

    def depends_on(self, trials: Sequence[Trial]) -> Sequence[Trial]:
        """Return all trials that affect the augmentation of these trials of one subject."""

    def start(self, front_end: FrontEnd, trials: Sequence[Trial]) -> GainFunction:
        """Return the function that gives the gains of these trials' windows."""


@torch.no_grad()
def run_feature_stages(
    front_end: FrontEnd,
    chunks: Iterable[Chunk],
    device: torch.device,
    before_features: Callable[[Batch], None] = lambda batch: None,
) -> Iterator[Batch]:
    """Run the filter, window, quality and feature stages. There are no quality limits to reject a window.

    Args:
        front_end: The model's input settings.
        chunks: Consecutive chunks of one or more recordings.
        device: The device to compute on.
        before_features: Called on each batch after its quality is measured. It may modify the windows.

    Yields:
        Batches with their `quality` and `features` set.
    """
    filter_stage = FilterStage(front_end, device)
    window_stage = WindowStage(front_end, device)
    quality_stage = QualityStage(front_end)
    feature_stage = FeatureStage(front_end)
    for batch in window_stage(map(filter_stage, chunks)):
        with np.errstate(invalid="ignore", over="ignore"):
            before_features(quality_stage(batch))
            feature_stage(batch)
        yield batch


def trial_batches(
    front_end: FrontEnd, trials: Sequence[Trial], device: torch.device, get_gains: GainFunction | None
) -> Iterator[tuple[Batch, list[Trial]]]:
    """Run the feature stages on trials. Signal quality is measured before any gains are applied.

    Args:
        front_end: The model's input settings.
        trials: The trials, each treated as an independent recording.
        device: The device to compute on.
        get_gains: Gives the gains that augment the first modality, or None for no augmentation.

    Yields:
        Each batch, and the trial of each of its `states`.
    """
    # Weak keys let each state be freed with its last batch.
    trial_by_state: WeakKeyDictionary[State, Trial] = WeakKeyDictionary()

    def chunks() -> Iterator[Chunk]:
        for trial in trials:
            state = State(front_end)
            trial_by_state[state] = trial
            yield from trial_chunks(front_end, trial, state)

    def apply_gains(batch: Batch) -> None:
        if get_gains is not None:
            filtered, raw = batch.windows[0]
            gains = [
                get_gains(trial_by_state[state], batch.window_indices[rows])
                for state, rows in batch.by_recording()
            ]
            batch.windows[0] = Samples(filtered * concatenate(gains).to(filtered.device), raw)

    for batch in run_feature_stages(front_end, chunks(), device, apply_gains):
        yield batch, [trial_by_state[state] for state in batch.states]


def extract_features(
    front_end: FrontEnd, trials: Sequence[Trial], device: torch.device, get_gains: GainFunction | None = None
) -> list[TrialFeatures]:
    """Compute the features of each trial in memory. The arguments are those of `trial_batches`."""
    by_trial: dict[Trial, list[TrialFeatures]] = {trial: [] for trial in trials}
    for batch, batch_trials in trial_batches(front_end, trials, device, get_gains):
        for trial, (_, rows) in zip(batch_trials, batch.by_recording(), strict=True):
            by_trial[trial].append(TrialFeatures(batch.features[rows], batch.quality.where(rows)))
    return [
        concatenate_features(parts) if parts else _empty_features(front_end, device)
        for parts in by_trial.values()
    ]


def concatenate_features(parts: Sequence[TrialFeatures]) -> TrialFeatures:
    """Concatenate features and signal quality along the window axis."""
    return TrialFeatures(
        concatenate([part.x for part in parts]), SignalQuality.concatenate([p.quality for p in parts])
    )


def _empty_features(front_end: FrontEnd, device: torch.device) -> TrialFeatures:
    """Return the features of a trial that is shorter than one window."""
    empty = np.empty((0, len(front_end.channel_names)), np.float32)
    return TrialFeatures(torch.empty(0, front_end.n_columns, device=device), SignalQuality(empty, empty))
