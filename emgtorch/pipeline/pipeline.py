"""`Pipeline`: the ordered stages of a fitted model, and the methods that run a signal through them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.trial import Trial
from emgtorch.heads.base import Head
from emgtorch.pipeline.cache import get_features
from emgtorch.pipeline.extraction import TrialFeatures, trial_chunks
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.large_data import is_large
from emgtorch.pipeline.quality import QualityLimits, SignalQuality
from emgtorch.pipeline.stages import (
    Batch,
    Chunk,
    FeatureStage,
    FilterStage,
    QualityStage,
    ScoringStage,
    WindowStage,
    concatenate,
)
from emgtorch.pipeline.state import State
from emgtorch.runtime.devices import default_precision

_CACHED_BATCH_ELEMENTS = 1 << 20  # Cached features are scored in batches of about this many values.


class Outputs(NamedTuple):
    """The output of the scoring stage for one recording. Each field has one entry per window."""

    window_indices: np.ndarray
    """The index of each window within its recording."""
    times: np.ndarray
    """The end time of each window, in seconds."""
    values: np.ndarray
    """Calibrated class scores or estimates (windows, outputs). They are NaN for an unusable window."""
    amplitudes: np.ndarray
    """The mean signal level of the first modality."""
    reasons: list[str]
    """Why a window has no values, or "" if it has."""
    has_gaps: np.ndarray
    """Whether the window has missing samples."""
    is_unknown: np.ndarray
    """Whether the window is far from every class. It is False unless `State.detects_unknown` is set."""


class Postprocessor(Protocol):
    """The task-specific last stage, which turns scores into decisions, estimates or events."""

    def __call__(self, outputs: Outputs, control: Any) -> Any:
        """Return the user-facing result for these windows. `control` is the recording's `State.control`."""


class Decoded(NamedTuple):
    """The outputs for one recording, before and after postprocessing."""

    outputs: Outputs
    result: Any


class Pipeline(NamedTuple):
    """The stages of a fitted model, in order.

    A pipeline is immutable. Everything that changes while a recording is decoded is in a `State`.
    """

    filter: FilterStage
    window: WindowStage
    quality: QualityStage
    features: FeatureStage
    scoring: ScoringStage
    postprocess: Postprocessor

    @classmethod
    def assemble(
        cls, front_end: FrontEnd, limits: QualityLimits, scoring: ScoringStage, postprocess: Postprocessor
    ) -> "Pipeline":
        """Assemble the pipeline of a fitted head, on the head's device.

        Args:
            front_end: The model's input settings.
            limits: The signal quality limits from training.
            scoring: The scoring stage, which holds the head.
            postprocess: The task's last stage.
        """
        head = scoring.head
        device = scoring.head.centre.device
        for module in scoring.link, scoring.polarity, scoring.novelty:
            if module is not None:
                module.to(device)
        allows_missing_modality = head.input_tags.allows_missing_modality and len(front_end.modalities) > 1
        return cls(
            filter=FilterStage(front_end, device),
            window=WindowStage(front_end, device),
            quality=QualityStage(front_end, limits, head.input_tags.spare_channels, allows_missing_modality),
            features=FeatureStage(front_end),
            scoring=scoring,
            postprocess=postprocess,
        )

    @property
    def front_end(self) -> FrontEnd:
        return self.features.front_end

    @property
    def device(self) -> torch.device:
        return self.filter.device

    @property
    def limits(self) -> QualityLimits:
        assert self.quality.limits is not None
        return self.quality.limits

    def with_head(self, head: Head, limits: QualityLimits) -> "Pipeline":
        """Return a copy with another head and other quality limits, as after adaptation."""
        return self._replace(
            scoring=replace(self.scoring, head=head), quality=replace(self.quality, limits=limits)
        )

    def start(self, control: Any, adapt: bool = False) -> State:
        """Create the state of a new recording.

        Args:
            control: The task's postprocessing options and state.
            adapt: Whether the head adapts to the recording without labels.
        """
        state = State(self.front_end)
        state.scorer = self.scoring.head.start(adapt)
        state.control = control
        return state

    def run(self, chunk: Chunk) -> Decoded:
        """Run the next chunk of a recording through all stages, and update its state."""
        return self.run_chunks([chunk], chunk.state)

    def run_chunks(self, chunks: Iterable[Chunk], state: State) -> Decoded:
        """Run consecutive chunks of the recording with this state, and concatenate their outputs."""
        with default_precision(), torch.inference_mode(), np.errstate(invalid="ignore", over="ignore"):
            return self._decode_features(self._compute_features(chunks), [state])[0]

    def run_trials(
        self,
        data: Dataset,
        states: Mapping[Trial, State],
        window_masks: Mapping[Trial, np.ndarray] | None = None,
        dropped_modality: str | None = None,
    ) -> dict[Trial, Decoded]:
        """Decode each trial as an independent recording.

        The result equals that of `run` on each trial, but trials are batched and use the feature cache.

        Args:
            data: The trials.
            states: A new state for each trial.
            window_masks: For each trial, a mask of the windows that are needed. Others may be skipped.
            dropped_modality: The name of a modality to treat as missing.

        Returns:
            The outputs of each trial.
        """
        trials = [trial for subject in data.subjects for trial in data.of(subject)]
        cached = None if is_large(self.front_end, trials) else get_features(self.front_end, data, self.device)
        if self.scoring.head.input_tags.sequential:
            window_masks = None
        with default_precision(), torch.inference_mode(), np.errstate(invalid="ignore", over="ignore"):
            if cached is None:
                chunks = (trial_chunks(self.front_end, trial, states[trial]) for trial in trials)
                batches = self._compute_features(chain.from_iterable(chunks))
            else:
                batches = self._cached_feature_batches(cached, states, window_masks)
            if dropped_modality:
                batches = (self._drop_modality(dropped_modality, batch) for batch in batches)
            decoded = self._decode_features(batches, [states[trial] for trial in trials])
        return dict(zip(trials, decoded, strict=True))

    def _compute_features(self, chunks: Iterable[Chunk]) -> Iterator[Batch]:
        """Run the filter, window, quality and feature stages."""
        for batch in self.window(map(self.filter, chunks)):
            yield self.features(self.quality(batch))

    def _decode_features(self, batches: Iterable[Batch], states: Sequence[State]) -> list[Decoded]:
        """Run the scoring and postprocessing stages, and return one result per state."""
        scored: dict[State, list[Outputs]] = {state: [] for state in states}
        for batch in map(self.scoring, batches):
            for state, rows in batch.by_recording():
                scored[state].append(self._slice_outputs(batch, rows))
        concatenated = [self._concatenate_outputs(parts) for parts in scored.values()]
        return [
            Decoded(outputs, self.postprocess(outputs, state.control))
            for state, outputs in zip(states, concatenated, strict=True)
        ]

    def _slice_outputs(self, batch: Batch, rows: slice) -> Outputs:
        """Extract one recording's rows from a scored batch."""
        window_indices = batch.window_indices[rows]
        n_windows = len(window_indices)
        return Outputs(
            window_indices=window_indices,
            times=self.front_end.windowing.end_s(window_indices),
            values=batch.values[rows],
            amplitudes=batch.amplitudes[rows],
            reasons=batch.reasons[rows],
            is_unknown=np.zeros(n_windows, bool) if batch.is_unknown is None else batch.is_unknown[rows],
            has_gaps=np.zeros(n_windows, bool) if batch.faults is None else batch.quality.has_gaps[rows],
        )

    def _concatenate_outputs(self, parts: Sequence[Outputs]) -> Outputs:
        """Concatenate outputs along the window axis. No parts give empty outputs."""
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return Outputs(
                window_indices=np.empty(0, int),
                times=np.empty(0),
                values=np.empty((0, self.scoring.head.outputs), np.float32),
                amplitudes=np.empty(0, np.float32),
                reasons=[],
                is_unknown=np.empty(0, bool),
                has_gaps=np.empty(0, bool),
            )
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in Outputs._fields
            if name != "reasons"
        }
        return Outputs(**arrays, reasons=[reason for part in parts for reason in part.reasons])

    def _cached_feature_batches(
        self,
        cached: Mapping[Trial, TrialFeatures],
        states: Mapping[Trial, State],
        window_masks: Mapping[Trial, np.ndarray] | None,
    ) -> Iterator[Batch]:
        """Yield batches of features, from the cache where possible.

        Cached features are valid only for clean signal. A fault changes the features, so a trial with a
        fault is processed again.
        """
        clean_batches: list[Batch] = []
        n_elements = 0
        for trial, features in cached.items():
            batch = self.quality(_cached_batch(states[trial], features, np.arange(len(features.x))))
            if batch.faults is not None or batch.unusable is not None:
                yield from self._compute_features(trial_chunks(self.front_end, trial, states[trial]))
                continue
            if window_masks is not None and not window_masks[trial].all():
                selected = np.flatnonzero(window_masks[trial])
                batch = self.quality(_cached_batch(states[trial], features, selected))
            if len(batch.window_indices):
                clean_batches.append(batch)
                n_elements += batch.features.numel()
            if n_elements >= _CACHED_BATCH_ELEMENTS:
                yield _concatenate_batches(clean_batches)
                clean_batches = []
                n_elements = 0
        if clean_batches:
            yield _concatenate_batches(clean_batches)

    def _drop_modality(self, modality: str, batch: Batch) -> Batch:
        """Set one modality's features to NaN, in place."""
        blocks = self.scoring.head.input_blocks
        is_dropped = torch.cat([torch.full((block.size,), block.name == modality) for block in blocks])
        batch.features = batch.features.masked_fill(is_dropped.to(self.device), torch.nan)
        return batch


def _cached_batch(state: State, features: TrialFeatures, window_indices: np.ndarray) -> Batch:
    """Build a batch from the cached features of some windows of a trial."""
    batch = Batch([state], [len(window_indices)], window_indices)
    selects_all = len(window_indices) == len(features.x)
    batch.quality = features.quality.where(window_indices)
    batch.features = (
        features.x if selects_all else features.x[torch.from_numpy(window_indices).to(features.x.device)]
    )
    return batch


def _concatenate_batches(batches: Sequence[Batch]) -> Batch:
    """Concatenate batches that have features and no faults."""
    merged = Batch(
        states=[state for batch in batches for state in batch.states],
        counts=[count for batch in batches for count in batch.counts],
        window_indices=np.concatenate([batch.window_indices for batch in batches]),
    )
    merged.quality = SignalQuality.concatenate([batch.quality for batch in batches])
    merged.amplitudes = np.concatenate([batch.amplitudes for batch in batches])
    merged.features = concatenate([batch.features for batch in batches])
    return merged
