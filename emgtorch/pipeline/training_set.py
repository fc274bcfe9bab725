"""Building a head's training examples from a data set: features and targets of all usable windows."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from emgtorch.data.batch_info import trial_info
from emgtorch.data.dataset import Dataset
from emgtorch.data.trial import Trial
from emgtorch.data.validation import validation_groups
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, pluralise, warn
from emgtorch.heads.examples import Examples, InMemoryExamples, OnDiskExamples, rows_per_chunk
from emgtorch.networks.features import FeatureLayers
from emgtorch.pipeline.cache import get_features
from emgtorch.pipeline.extraction import DeterministicAugmentation, concatenate_features
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.large_data import is_large, stratified_sample
from emgtorch.pipeline.quality import SignalQuality
from emgtorch.pipeline.window_reader import WindowReader

# For a sequential head, a large data set is sampled in runs of up to this many windows of one trial.
_SAMPLED_RUN_LENGTH = 512
_MAX_LISTED_TRIALS = 5  # A warning names at most this many trials.
TargetFunction = Callable[[Trial, Windowing, np.ndarray], Tensor]
"""Maps a trial, the windowing and window indices to the targets of those windows."""


class TrainingSet(NamedTuple):
    """Training examples, ordered by subject and trial, with their trials and signal quality."""

    examples: Examples
    trials: Sequence[Trial]
    """The trials that `examples.trials` indexes."""
    quality: SignalQuality
    """The signal quality of each window in `examples.sample`."""

    def where(self, mask: Tensor) -> "TrainingSet":
        """Return the windows of the in-memory sample that a boolean mask selects."""
        sample = self.examples.sample
        if mask.all():
            return self._replace(examples=sample)
        return TrainingSet(
            sample.where(mask.to(sample.x.device)), self.trials, self.quality.where(mask.cpu().numpy())
        )

    def usable_trials(self) -> list[Trial]:
        """Return the trials that contribute at least one window."""
        assert self.examples.trials is not None
        return [self.trials[k] for k in self.examples.trials.unique().tolist()]

    def amplitude(self, front_end: FrontEnd) -> Tensor:
        """Return the first modality's mean level (windows,) in the in-memory sample, on the CPU."""
        return torch.from_numpy(self.quality.level[:, : len(front_end.modalities[0].channels)]).mean(1)


def warn_about_short_trials(trials: Sequence[Trial], counts: Sequence[int], windowing: Windowing) -> None:
    """Warn about the trials whose window count is 0, unless that is true of all trials."""
    short = [trial.source for trial, count in zip(trials, counts, strict=True) if count == 0]
    if short and any(counts):
        warn(
            f"left out {pluralise(len(short), 'recording')} shorter than one window "
            f"of {windowing.length_ms:g} ms: {', '.join(short[:_MAX_LISTED_TRIALS])}"
        )


def finite_rows(values: Tensor) -> Tensor:
    """Return a mask (rows,) of the rows without NaN or infinity."""
    finite = values.isfinite()
    return finite if finite.ndim == 1 else finite.all(1)


def _initial_feature_layers(front_end: FrontEnd) -> nn.Module:
    """Return the module that computes any deferred features from the columns, with untrained weights."""
    is_deferred = any(modality.defers_features for modality in front_end.modalities)
    return FeatureLayers(front_end.blocks()).eval() if is_deferred else nn.Identity()


def _usable_mask(
    trials: Sequence[Trial], trial_indices: Tensor, finite_x: Tensor, finite_y: Tensor
) -> Tensor:
    """Return a mask of the windows with finite features and targets, and warn about the others."""
    usable = torch.ones_like(finite_x)
    for finite, problem in (finite_x, "that hold NaN or infinity"), (finite_y, "whose target is missing"):
        if (dropped := usable & ~finite).any():
            source = trials[int(trial_indices[dropped][0])].source
            warn(f"dropped {int(dropped.sum())} of {int(usable.sum())} windows {problem}, first in {source}")
            usable &= finite
    return usable


def training_set(
    front_end: FrontEnd,
    data: Dataset,
    get_targets: TargetFunction,
    device: torch.device,
    *,
    jitter: DeterministicAugmentation | None = None,
    augment: nn.Sequential | None = None,
    sequential: bool = False,
) -> TrainingSet:
    """Extract the training windows of a data set, and drop those with non-finite features or targets.

    Args:
        front_end: Defines the windows and the features.
        data: The training trials.
        get_targets: Gives the targets of a trial's windows.
        device: The device of the examples.
        jitter: Random gains that are drawn once and applied to the windows.
        augment: Augmentations that are drawn again each time a window is read with augmentation.
        sequential: Sample a large data set in runs of consecutive windows, for a sequential head.

    Returns:
        The training set. Its examples are in memory, or on disk with an in-memory sample if they are large.
    """
    by_trial = get_features(front_end, data, device, jitter)
    trials = list(by_trial)
    counts = [len(features.x) for features in by_trial.values()]
    warn_about_short_trials(trials, counts, front_end.windowing)
    targets = [
        get_targets(trial, front_end.windowing, np.arange(n)) for trial, n in zip(trials, counts, strict=True)
    ]
    y = torch.cat(targets).to(device)
    trial_indices = torch.repeat_interleave(torch.tensor(counts)).to(device)

    complete = _initial_feature_layers(front_end).to(device)

    @torch.no_grad()
    def find_usable(columns: Iterable[Tensor]) -> Tensor:
        # One mask is filled, as small results between large temporaries keep the allocator from reusing them.
        finite = torch.empty(len(y), dtype=torch.bool, device=device)
        start = 0
        for x in columns:
            finite[start : start + len(x)] = finite_rows(complete(x.to(device)))
            start += len(x)
        mask = _usable_mask(trials, trial_indices, finite, finite_rows(y))
        return mask if data.window_mask is None else mask & data.window_mask.to(device)

    reader = WindowReader(front_end, by_trial, device, jitter)
    read_augmented = functools.partial(reader.read_augmented, augment.to(device)) if augment else None

    def metadata(indices: Tensor) -> dict[str, Any]:
        """Return the fields that in-memory and on-disk examples have in common."""
        window_trials = trial_indices[indices]
        info = trial_info(trials)
        return {
            "y": y[indices],
            "groups": window_trials.new_tensor(validation_groups(trials))[window_trials],
            "trials": window_trials,
            "subjects": info["subject"].to(device)[window_trials],
            "sessions": info["session"].to(device)[window_trials],
            "indices": indices,
            "read_augmented": read_augmented,
            "augments_by_trial": bool(front_end.memory),
        }

    if not is_large(front_end, trials):
        x, quality = concatenate_features(list(by_trial.values()))
        if rounding := front_end.rounding_columns:
            x = x.clone()
            x[:, rounding] *= 0  # Heads give a constant column no weight.
        all_examples = InMemoryExamples(x=x, **metadata(torch.arange(len(x), device=device)))
        return TrainingSet(all_examples, trials, quality).where(find_usable([x]))

    blocks = (x for f in by_trial.values() for x in f.x.split(rows_per_chunk(f.x.shape[1])))
    indices = find_usable(blocks).nonzero()[:, 0]
    if len(indices) == 0:
        raise EmgtorchError(f"{data.name} has no usable window; see the warnings")
    run_length = _SAMPLED_RUN_LENGTH if sequential else 1
    sample = stratified_sample(front_end, trials, trial_indices[indices].cpu().numpy(), run_length)
    is_sampled = torch.from_numpy(sample).to(device)
    sampled = indices[is_sampled]
    sample_x = torch.cat([reader.read(part) for part in sampled.split(rows_per_chunk(front_end.n_columns))])
    examples = OnDiskExamples(read=reader.read, is_sampled=is_sampled, sample_x=sample_x, **metadata(indices))
    return TrainingSet(examples, trials, reader.quality(sampled.cpu().numpy()))


def warn_if_sampled(examples: Examples, sampled_components: Sequence[str]) -> None:
    """Warn if only a sample of the examples is in memory.

    Args:
        examples: The training examples.
        sampled_components: Names of the components of the head that are fitted on the sample only.
    """
    if examples.sample is not examples:
        always_sampled = "the quality limits, polarity templates, calibration and novelty detector"
        components = ", ".join([*sampled_components, always_sampled])
        warn(
            f"{len(examples):,} windows are too many for memory, so {components} come from a sample of "
            f"{len(examples.sample):,}, with the same fraction of each subject's classes"
        )


def check_signals(front_end: FrontEnd, training: TrainingSet) -> None:
    """Raise if all trials are shorter than a window, and warn about dead channels and empty features."""
    if front_end.rounding_columns:
        columns = [column for block in front_end.blocks() for column in block.columns]
        features = dict.fromkeys(columns[k].feature for k in front_end.rounding_columns)
        warn(
            f"the preprocessing leaves only rounding in {', '.join(features)}, which gets no weight; "
            "remove that feature, or a step such as remove_offset"
        )
    length_ms = front_end.windowing.length_ms
    is_too_short = (1000 * trial.duration < length_ms + 1 for trial in training.trials)
    if len(training.examples) == 0 and all(is_too_short):
        raise EmgtorchError(
            f"{training.trials[0].source} and every other recording is shorter than one window of "
            f"{length_ms:g} ms; lower window.length_ms"
        )
    sample = training.examples.sample
    assert sample.trials is not None
    trial_indices = sample.trials.cpu().numpy()
    names = [(modality.name, name) for modality in front_end.modalities for name in modality.channels]
    for (modality, name), level in zip(names, training.quality.level.T, strict=True):
        if (np.bincount(trial_indices, level)[np.unique(trial_indices)] == 0).any():
            warn(f"the {modality} channel {name} is flat (dead or saturated) in entire recordings")
