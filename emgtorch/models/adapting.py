"""Making a new model for the band as it sits now, from a short recording."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.reading import read
from emgtorch.data.recording import Label, Recording, as_label
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn
from emgtorch.heads.base import NOT_ADAPTIVE, Adaptation, Head
from emgtorch.heads.examples import Examples
from emgtorch.heads.registry import unfitted_copy
from emgtorch.models.replay_buffer import ReplayBuffer
from emgtorch.pipeline.feature_matrix import FeatureMatrix, feature_matrix, warn_of_sample
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.quality import Fault, QualityLimits, describe_faults
from emgtorch.tasks.classification.task import Classification, decision_stage

_STILL_VALID = 0.8  # Above this accuracy on a class's new windows, its old ones are worth keeping.


class Adapted(NamedTuple):
    """The parts of a new decoder."""

    pipeline: Pipeline
    replay: ReplayBuffer | None
    found: Adaptation


def _known(label: Any, labels: Sequence[Label]) -> Label:
    for candidate in label, as_label(label), str(label):
        if candidate in labels:
            return labels[labels.index(candidate)]
    raise EmgtorchError(f"the model has no class {label!r}; it has {list(labels)}")


def _trial(pipeline: Pipeline, signal: Any, label: Label, number: int) -> Trial:
    is_path = isinstance(signal, str) or hasattr(signal, "__fspath__")
    given = pipeline.front_end.by_modality(read(signal) if is_path else signal)
    if lacking := [modality.name for modality in pipeline.front_end.modalities if modality.name not in given]:
        raise EmgtorchError(f"adapting needs every modality, and signal {number} lacks {lacking}")
    return Trial(
        {m.name: m.recording(given[m.name]) for m in pipeline.front_end.modalities}, label, "1", number
    )


def windows_to_adapt_on(
    pipeline: Pipeline, known: Sequence[Label], signals: Any, labels: Sequence[Any] | None
) -> FeatureMatrix:
    """The windows of the signals. With no labels, their classes mean nothing."""
    if isinstance(signals, Dataset):
        trials = [replace(trial, label=_known(trial.label, known)) for trial in signals.trimmed()]
    else:
        if isinstance(signals, Recording | Mapping | str) or getattr(signals, "ndim", 3) == 2:
            signals = [signals]
        if len(signals) == 0 or (labels is not None and len(labels) != len(signals)):
            raise EmgtorchError("adapt takes a list of one or more signals, and one label for each or none")
        classes = [known[0]] * len(signals) if labels is None else [_known(label, known) for label in labels]
        trials = [_trial(pipeline, *pair, k) for k, pair in enumerate(zip(signals, classes, strict=True), 1)]
    matrix = feature_matrix(
        pipeline.front_end, Dataset("the signals", trials), Classification(list(known)).truth, pipeline.device
    )
    if len(matrix.x) == 0:
        raise EmgtorchError(
            f"the signals hold no usable window of {pipeline.front_end.windowing.length_ms:g} ms"
        )
    warn_of_sample(matrix, ["the head"])
    return replace(matrix, whole=None)


def _refit(head: Head, replay: ReplayBuffer | None, new: Examples) -> tuple[Head, Examples]:
    """Fit the head again on the new windows.

    The old windows of a class join them if the head still gets that class right, or was not shown it.
    """
    shown = new.y.bincount(minlength=head.outputs)
    if replay is None:
        if (shown[~head.absent] == 0).any():
            raise EmgtorchError(
                "this model is of format 1, and keeps no training windows; give it every class"
            )
        together = new
    else:
        with torch.no_grad():
            hits = new.y[head(new.x).argmax(1) == new.y].bincount(minlength=head.outputs)
        is_valid = hits >= _STILL_VALID * shown
        old = Examples(**{name: field.to(new.x.device) for name, field in replay._asdict().items()})
        old = old.where(is_valid[old.y])
        # The new windows are the first group, so that validation holds old ones out.
        groups = torch.cat([old.groups + 1, torch.zeros_like(new.y)])
        together = Examples(torch.cat([old.x, new.x]), torch.cat([old.y, new.y]), groups)
    return unfitted_copy(head).fit(together), together


def _spared_channel(pipeline: Pipeline, faults: np.ndarray) -> int | None:
    """A channel that is flat in most windows, if the head can do without it."""
    flat = np.flatnonzero((faults == Fault.FLAT).mean(0) > 0.5).tolist()
    if not 0 < len(flat) <= pipeline.quality.spare_channels:
        return None
    name = pipeline.front_end.channel_names[flat[0]]
    warn(f"channel {name} is flat (dead or railed); adapting goes on with the others")
    return flat[0]


def adapt(
    pipeline: Pipeline, replay: ReplayBuffer | None, matrix: FeatureMatrix, is_labelled: bool
) -> Adapted:
    """Adapt on the windows whose signal is sound."""
    head, limits = pipeline.scoring.head, pipeline.limits
    if not (is_labelled or head.adapts):
        raise EmgtorchError(f"{NOT_ADAPTIVE}, or give labels")
    dead, faults = None, limits.faults(matrix.quality)
    if faults is not None:
        dead = _spared_channel(pipeline, faults)
        others = faults.copy()
        if dead is not None:
            others[:, dead] = Fault.NONE
        if (filled := pipeline.quality.to_fill(matrix.quality, None)) is not None:
            others[:, : filled.shape[1]][filled] = Fault.NONE
        sound = (others == Fault.NONE).all(1)
        first = "; ".join(describe_faults(others[sound.argmin()], pipeline.front_end.channel_names))
        if sound.mean() < 0.5:
            return Adapted(pipeline, replay, Adaptation(False, f"in most windows, {first}"))
        if not sound.all():
            warn(f"left out {np.count_nonzero(~sound)} of {len(sound)} windows, as where {first}")
        matrix, faults = matrix.where(torch.from_numpy(sound)), faults[sound]

    examples, stage = matrix.examples(), pipeline.scoring
    if stage.polarity is not None:
        aligned, _ = stage.polarity(examples.x, None if dead is None else faults, as_one=True)
        examples = replace(examples, x=aligned)
    if head.adapts:
        head, found = head.adapted(examples.x, examples.y if is_labelled else None, dead)
    else:
        head, together = _refit(head, replay, examples)
        replay = ReplayBuffer.of(together)
        if stage.novelty is not None:
            pipeline = pipeline._replace(
                scoring=replace(stage, novelty=stage.novelty.refitted(head, together))
            )
        found = Adaptation(True, "the head was fitted again", classes=examples.y.unique().tolist())
    if not found.changed:
        return Adapted(pipeline, replay, found)
    if stage.polarity is not None and dead is None:
        classes = examples.y if is_labelled else head(examples.x).argmax(1)
        polarity = stage.polarity.with_templates(examples.x, classes)
        pipeline = pipeline._replace(scoring=replace(pipeline.scoring, polarity=polarity))
    if is_labelled:
        channels, last = len(pipeline.front_end.modalities[0].channels), decision_stage(pipeline)
        amplitude = torch.from_numpy(limits.amplitude(matrix.quality, faults, channels))
        effort = last.effort.updated(amplitude, matrix.y.cpu(), last.labels)
        pipeline = pipeline._replace(postprocess=replace(last, effort=effort))
    if faults is None or not faults.any():
        limits = limits.widened(QualityLimits.learn(matrix.quality))
    return Adapted(pipeline.with_parts(head, limits), replay, found)
