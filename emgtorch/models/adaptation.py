"""Adapting a fitted decoder to an electrode shift, re-donning or a new user, from a short recording."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.functional import pad

from emgtorch.data.arrays import is_one_signal
from emgtorch.data.dataset import Dataset
from emgtorch.data.input_types import PerTrial
from emgtorch.data.labels import Label, as_label
from emgtorch.data.readers.in_memory import detect_object_format
from emgtorch.data.readers.mne_objects import is_epochs, split_epochs
from emgtorch.data.reading import read, read_with_default_rate
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn
from emgtorch.heads.base import NOT_ADAPTIVE, Adaptation, Head
from emgtorch.heads.context import FitContext, Pretrained
from emgtorch.heads.examples import InMemoryExamples
from emgtorch.heads.registry import unfitted_copy
from emgtorch.models.config import ModelConfig
from emgtorch.models.replay_buffer import ReplayBuffer
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.polarity import fit_polarity
from emgtorch.pipeline.quality import Fault, QualityLimits, describe_faults
from emgtorch.pipeline.training_set import TrainingSet, training_set, warn_if_sampled
from emgtorch.tasks.classification.task import Classification, decision_stage

# If the head reaches this accuracy on the new windows of every class, its old windows are still valid.
_MIN_REPLAY_ACCURACY = 0.8
_MIN_FLAT_FRACTION = 0.5  # A channel that is flat in more than this fraction of the windows counts as dead.
_MIN_CLEAN_FRACTION = 0.5  # With a smaller fraction of clean windows, the model is left unchanged.


class Adapted(NamedTuple):
    """The components of an adapted decoder, and the report of what changed."""

    pipeline: Pipeline
    replay: ReplayBuffer | None
    adaptation: Adaptation


def _match_label(label: Any, labels: Sequence[Label]) -> Label:
    """Return the model's spelling of a label, such as 1 for "1". Raise if it has no such class."""
    for candidate in label, as_label(label), str(label):
        if candidate in labels:
            return labels[labels.index(candidate)]
    raise EmgtorchError(f"the model has no class {label!r}; it has {list(labels)}")


def _as_trial(pipeline: Pipeline, signal: Any, label: Label, repetition: int) -> Trial:
    """Wrap one signal as a trial, with the model's channel order and units."""
    is_path = isinstance(signal, str) or hasattr(signal, "__fspath__")
    modalities = pipeline.front_end.modalities
    if is_path:
        signal = read(signal)
    elif detect_object_format(signal):
        signal = read_with_default_rate(signal, modalities[0].fs)
    signals = pipeline.front_end.by_modality(signal)
    if missing := [modality.name for modality in modalities if modality.name not in signals]:
        raise EmgtorchError(f"adapting needs every modality, and signal {repetition} lacks {missing}")
    recordings = {modality.name: modality.to_recording(signals[modality.name]) for modality in modalities}
    return Trial(recordings, label, "1", repetition)


def extract_adaptation_windows(
    pipeline: Pipeline,
    config: ModelConfig,
    model_labels: Sequence[Label],
    signals: Any,
    labels: PerTrial | None,
) -> TrainingSet:
    """Compute the features of the adaptation signals.

    Args:
        pipeline: The fitted pipeline, whose front end computes the features.
        config: The model's settings, for its augmentations and gain jitter.
        model_labels: The model's classes.
        signals: A `Dataset`, or one or more signals as `Decoder.adapt` takes them.
        labels: The class of each signal. Without labels, all windows get the first class as a placeholder.

    Returns:
        The features, class indices and signal quality of the windows.

    Raises:
        EmgtorchError: If a label is unknown, a modality is missing, or no window is usable.
    """
    if isinstance(signals, Dataset):
        trials = [
            replace(t, label=_match_label(t.label, model_labels) if signals.labels else model_labels[0])
            for t in signals.trimmed()
        ]
    else:
        if is_epochs(signals):
            signals, _ = split_epochs(signals, labels)
        elif isinstance(signals, Mapping) or is_one_signal(signals):
            signals = [signals]
        if len(signals) == 0 or (labels is not None and len(labels) != len(signals)):
            raise EmgtorchError("adapt takes a list of one or more signals, and one label for each or none")
        classes = (
            [model_labels[0]] * len(signals)
            if labels is None
            else [_match_label(label, model_labels) for label in labels]
        )
        trials = [
            _as_trial(pipeline, signal, label, repetition)
            for repetition, (signal, label) in enumerate(zip(signals, classes, strict=True), 1)
        ]
    data = Dataset("the signals", trials)
    get_targets = Classification(list(model_labels)).window_targets
    # An adaptive head estimates the channel gains, so they must not be perturbed.
    jitter = None if pipeline.scoring.head.fit_tags.adaptive else config.jitter(data)
    # These signals show the current electrode placement, so they are not rotated or shifted.
    augment = config.augmenter(pipeline.front_end, moves=False)
    windows = training_set(
        pipeline.front_end, data, get_targets, pipeline.device, jitter=jitter, augment=augment
    )
    if len(windows.examples) == 0:
        raise EmgtorchError(
            f"the signals hold no usable window of {pipeline.front_end.windowing.length_ms:g} ms"
        )
    warn_if_sampled(windows.examples, ["the head"])
    return windows


def _replay_examples(
    head: Head, replay: ReplayBuffer | None, new: InMemoryExamples
) -> InMemoryExamples | None:
    """Select the replay buffer's windows to train on together with the new ones.

    These are the windows of the classes that the new data lacks. If the head is still accurate on every class
    that is present, the electrodes have not moved, and all old windows are used, unless they come from
    several subjects.
    """
    class_counts = new.y.bincount(minlength=head.outputs)
    if replay is None:
        if (class_counts[~head.absent] == 0).any():
            raise EmgtorchError(
                "this model is of format 1, and keeps no training windows; give it every class"
            )
        return None
    with torch.no_grad():
        n_correct = new.y[head(new.x).argmax(1) == new.y].bincount(minlength=head.outputs)
    is_still_valid = (n_correct >= _MIN_REPLAY_ACCURACY * class_counts).all() & replay.is_one_persons
    keep_class = (class_counts == 0) | is_still_valid
    device = new.x.device
    old = InMemoryExamples(x=replay.x.to(device), y=replay.y.to(device), groups=replay.groups.to(device))
    return old.where(keep_class[old.y]) if keep_class[old.y].any() else None


def _refit(
    head: Head, old: InMemoryExamples | None, new: InMemoryExamples, context: FitContext
) -> tuple[Head, InMemoryExamples]:
    """Fit the head again on the new windows and any old ones. A network starts from its current weights.

    Returns:
        The new head, and the examples that it was fitted on, without augmented copies.
    """
    combined = replace(new, groups=torch.zeros_like(new.y)) if head.fit_tags.is_network else new
    if old is not None:
        new = new.with_augmented_copies(head.input_tags.sequential, context.seed).sample
        assert new.trials is not None
        # The old windows of a class count as one trial, and only old windows are held out for validation.
        combined = InMemoryExamples(
            x=torch.cat([old.x, new.x]),
            y=torch.cat([old.y, new.y]),
            groups=torch.cat([old.groups + 1, torch.zeros_like(new.y)]) * (not head.fit_tags.is_network),
            trials=torch.cat([old.y, head.outputs + new.trials]),
            sessions=torch.cat([torch.zeros_like(old.y), torch.ones_like(new.y)]),
            is_copy=None if new.is_copy is None else pad(new.is_copy, (len(old.y), 0)),
        )
    if head.fit_tags.is_network:
        context = replace(
            context, pretrained=Pretrained(head.state_dict(), range(head.outputs), head.outputs)
        )
    refitted = unfitted_copy(head).fit(combined, context)
    return refitted, combined.where(combined.exclude_copies(torch.ones_like(combined.y, dtype=torch.bool)))


def _find_dead_channel(pipeline: Pipeline, faults: np.ndarray) -> int | None:
    """Return the index of a channel that is flat in most windows, if the head can work without it."""
    flat = np.flatnonzero((faults == Fault.FLAT).mean(0) > _MIN_FLAT_FRACTION).tolist()
    if not 0 < len(flat) <= pipeline.quality.spare_channels:
        return None
    name = pipeline.front_end.channel_names[flat[0]]
    warn(f"channel {name} is flat (dead or saturated); adaptation uses the other channels")
    return flat[0]


def adapt_pipeline(
    pipeline: Pipeline,
    replay: ReplayBuffer | None,
    windows: TrainingSet,
    is_labelled: bool,
    context: FitContext,
) -> Adapted:
    """Adapt a pipeline on those windows whose signal is clean.

    Args:
        pipeline: The fitted pipeline, which is not modified.
        replay: The training windows that the decoder has kept, if any.
        windows: The features of the adaptation signals.
        is_labelled: Whether the classes in `windows` are real labels.
        context: The seed and training settings for a refit.

    Returns:
        The adapted pipeline and replay buffer; or the given ones, if nothing could be changed.
    """
    head = pipeline.scoring.head
    limits = pipeline.limits
    if not (is_labelled or head.fit_tags.adaptive):
        raise EmgtorchError(f"{NOT_ADAPTIVE}, or give labels")

    # Drop the faulty windows. One dead channel, and channels that can be filled in, are not counted.
    dead_channel = None
    faults = limits.faults(windows.quality)  # (windows, channels)
    if faults is not None:
        dead_channel = _find_dead_channel(pipeline, faults)
        other_faults = faults.copy()
        if dead_channel is not None:
            other_faults[:, dead_channel] = Fault.NONE
        if (is_filled := pipeline.quality.channels_to_fill(windows.quality, None)) is not None:
            other_faults[:, : is_filled.shape[1]][is_filled] = Fault.NONE
        is_clean = (other_faults == Fault.NONE).all(1)
        first_fault = "; ".join(
            describe_faults(other_faults[is_clean.argmin()], pipeline.front_end.channel_names)
        )
        if is_clean.mean() < _MIN_CLEAN_FRACTION:
            return Adapted(pipeline, replay, Adaptation(False, f"in most windows, {first_fault}"))
        if not is_clean.all():
            n_faulty = np.count_nonzero(~is_clean)
            warn(f"left out {n_faulty} of {len(is_clean)} windows as faulty; in the first, {first_fault}")
        windows = windows.where(torch.from_numpy(is_clean))
        faults = faults[is_clean]

    # Align the polarity, and adapt the head. A head that is not adaptive is fitted again.
    scoring = pipeline.scoring
    examples = windows.examples.sample
    if scoring.polarity is not None:
        aligned, _ = scoring.polarity(examples.x, None if dead_channel is None else faults, pool_windows=True)
        examples = examples.map(scoring.polarity.align, aligned)
    polarity = scoring.polarity
    if head.fit_tags.adaptive:
        head, adaptation = head.adapted(examples.x, examples.y if is_labelled else None, dead_channel)
    else:
        old = _replay_examples(head, replay, examples)
        if old is None and polarity is not None:
            # The old templates would bias a new user's windows towards the wrong polarity.
            sources = [trial.source for trial in windows.trials]
            modality_name = head.blocks[int(polarity.block)].name
            polarity, examples = fit_polarity(
                pipeline.front_end, modality_name, examples, examples.y, None, sources
            )
        head, combined = _refit(head, old, examples, context)
        note = "the network was fine-tuned" if head.fit_tags.is_network else "the head was fitted again"
        replay = ReplayBuffer.from_examples(combined)
        if scoring.novelty is not None:
            pipeline = pipeline._replace(
                scoring=replace(scoring, novelty=scoring.novelty.refitted(head, combined))
            )
        adaptation = Adaptation(True, note, classes=examples.y.unique().tolist())
    if not adaptation.changed:
        return Adapted(pipeline, replay, adaptation)

    # Update the polarity templates, the amplitudes that set the proportional speed, and the quality limits.
    if polarity is not None and polarity is scoring.polarity and dead_channel is None:
        classes = examples.y if is_labelled else head(examples.x).argmax(1)
        polarity = polarity.with_templates(examples.x, classes)
    pipeline = pipeline._replace(scoring=replace(pipeline.scoring, polarity=polarity))
    if is_labelled:
        n_channels = len(pipeline.front_end.modalities[0].channels)
        decision = decision_stage(pipeline)
        amplitude = torch.from_numpy(limits.amplitude(windows.quality, faults, n_channels))
        effort = decision.effort.updated(amplitude, examples.y.cpu(), decision.labels)
        pipeline = pipeline._replace(postprocess=replace(decision, effort=effort))
    if faults is None or not faults.any():
        limits = limits.union(QualityLimits.fit(windows.quality))
    return Adapted(pipeline.with_head(head, limits), replay, adaptation)
