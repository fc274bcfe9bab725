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
from emgtorch.heads.base import NOT_ADAPTIVE, Adaptation, Examples
from emgtorch.heads.registry import make_head
from emgtorch.models.replay_buffer import ReplayBuffer
from emgtorch.pipeline.feature_matrix import FeatureMatrix, feature_matrix
from emgtorch.pipeline.pipeline import Fitted
from emgtorch.pipeline.quality import Fault, QualityLimits, SignalQuality, describe_faults
from emgtorch.pipeline.stream import by_modality

_STILL_VALID = 0.8  # the accuracy on a class's new windows above which its old ones are worth keeping


class Adapted(NamedTuple):
    """The parts of a new decoder."""

    fitted: Fitted
    exemplars: ReplayBuffer | None
    found: Adaptation


def _known(label: Any, labels: Sequence[Label]) -> Label:
    for candidate in label, as_label(label), str(label):
        if candidate in labels:
            return labels[labels.index(candidate)]
    raise EmgtorchError(f"the model has no class {label!r}; it has {list(labels)}")


def _trial(fitted: Fitted, signal: Any, label: Label, number: int) -> Trial:
    is_path = isinstance(signal, str) or hasattr(signal, "__fspath__")
    given = by_modality(fitted.front_end, read(signal) if is_path else signal)
    if lacking := [modality.name for modality in fitted.front_end.modalities if modality.name not in given]:
        raise EmgtorchError(f"adapting needs every modality, and signal {number} lacks {lacking}")
    return Trial(
        {m.name: m.recording(given[m.name]) for m in fitted.front_end.modalities}, label, "1", number
    )


def table_to_adapt_on(
    fitted: Fitted, known: Sequence[Label], signals: Any, labels: Sequence[Any] | None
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
        trials = [_trial(fitted, *pair, k) for k, pair in enumerate(zip(signals, classes, strict=True), 1)]
    table = feature_matrix(fitted.front_end, Dataset("the signals", trials), known, fitted.device)
    if len(table.x) == 0:
        raise EmgtorchError(
            f"the signals hold no usable window of {fitted.front_end.windowing.length_ms:g} ms"
        )
    return table


def _refit(fitted: Fitted, exemplars: ReplayBuffer | None, new: Examples) -> Adapted:
    """Fit the head again on the new windows, and on the old ones of classes that it still gets right or was
    not shown.
    """
    head = fitted.head
    shown = new.y.bincount(minlength=head.outputs)
    if exemplars is None:
        if (shown[~head.absent] == 0).any():
            raise EmgtorchError(
                "this model is of format 1, and keeps no training windows; give it every class"
            )
        together = new
    else:
        with torch.no_grad():
            hits = new.y[head(new.x).argmax(1) == new.y].bincount(minlength=head.outputs)
        is_valid = hits >= _STILL_VALID * shown
        old = Examples(**{name: field.to(new.x.device) for name, field in exemplars._asdict().items()})
        old = old.where(is_valid[old.y])
        groups = torch.cat(
            [old.groups + 1, torch.zeros_like(new.y)]
        )  # validation then holds old windows out first
        together = Examples(torch.cat([old.x, new.x]), torch.cat([old.y, new.y]), groups)
    twin = make_head(head.spec)
    twin.prepare(head.blocks, head.outputs)
    found = Adaptation(True, "the head was fitted again", classes=shown.nonzero()[:, 0].tolist())
    return Adapted(replace(fitted, head=twin.fit(together)), ReplayBuffer.of(together), found)


def adapt(fitted: Fitted, exemplars: ReplayBuffer | None, table: FeatureMatrix, is_labelled: bool) -> Adapted:
    """Adapt on the windows that the guard passes."""
    if not (is_labelled or fitted.head.adapts):
        raise EmgtorchError(f"{NOT_ADAPTIVE}, or give labels")
    faults = fitted.guard.faults(SignalQuality(table.level.cpu().numpy(), table.pinned.cpu().numpy()))
    dead = None
    if faults is not None:
        names = fitted.front_end.channel_names
        flat = np.flatnonzero((faults == Fault.FLAT).mean(0) > 0.5).tolist()
        if 0 < len(flat) <= fitted.head.spare_channels:
            dead = flat[0]
            warn(f"channel {names[dead]} is flat (dead or railed); adapting goes on with the others")
            faults[:, dead] = Fault.NONE
        sound = torch.from_numpy((faults == Fault.NONE).all(1))
        first = "; ".join(describe_faults(faults[int(sound.int().argmin())], names))
        if sound.float().mean() < 0.5:
            return Adapted(fitted, exemplars, Adaptation(False, f"in most windows, {first}"))
        if not sound.all():
            warn(f"left out {int((~sound).sum())} of {len(sound)} windows, as where {first}")
        table = table.where(sound)
    examples = table.examples(seed=0)
    if fitted.head.adapts:
        head, found = fitted.head.adapted(examples.x, examples.y if is_labelled else None, dead)
        adapted = Adapted(replace(fitted, head=head), None, found)
    else:
        adapted = _refit(fitted, exemplars, examples)
    if not adapted.found.changed or dead is not None:
        return adapted
    return adapted._replace(
        fitted=replace(adapted.fitted, guard=fitted.guard.widened(QualityLimits.learn(table.vitals)))
    )
