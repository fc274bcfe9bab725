"""The usable windows of a data set, with their columns and what they show."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import Label
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.trial import Trial
from emgtorch.data.window_set import targets_at_ends
from emgtorch.errors import warn
from emgtorch.heads.base import Examples
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.quality import SignalQuality
from emgtorch.pipeline.reuse import features_of

_FEWEST_SUBJECTS_TO_VALIDATE = 3


@dataclass(frozen=True)
class FeatureMatrix:
    """One row for each window, by subject and then in the order of the trials."""

    trials: Sequence[Trial]
    x: Tensor  # (windows, columns)
    y: Tensor  # class indices, or targets (windows, outputs)
    level: Tensor  # (windows, channels)
    pinned: Tensor  # (windows, channels)
    trial: Tensor  # an index into `trials`
    place: Tensor  # the window's number within its trial

    def where(self, mask: Tensor) -> "FeatureMatrix":
        """The windows that a mask picks."""
        if mask.all():
            return self
        rows = mask.to(self.x.device)
        return replace(
            self, **{f.name: getattr(self, f.name)[rows] for f in fields(self) if f.name != "trials"}
        )

    @property
    def vitals(self) -> SignalQuality:
        return SignalQuality(self.level, self.pinned)

    def amplitude(self, front_end: FrontEnd) -> Tensor:
        """The mean level of the first modality."""
        return self.level[:, : len(front_end.modalities[0].channels)].mean(1)

    def examples(self, seed: int, processes: int = 1) -> Examples:
        """Validation leaves out subjects if there are enough; else repetitions, or stretches of time."""
        numbers = {name: k for k, name in enumerate(dict.fromkeys(trial.subject for trial in self.trials))}
        subjects = self.trial.new_tensor([numbers[trial.subject] for trial in self.trials])[self.trial]
        groups = self.trial.new_tensor(repetition_ranks(self.trials))[self.trial]
        if len(numbers) >= _FEWEST_SUBJECTS_TO_VALIDATE:
            groups = subjects
        elif self.y.is_floating_point() and not groups.any():
            groups = torch.arange(len(groups), device=groups.device) * 4 // len(groups)
        return Examples(self.x, self.y, groups, seed, processes, self.trial, subjects)


def _wanted(front_end: FrontEnd, trial: Trial, windows: int, labels: Sequence[Label]) -> Tensor:
    if trial.targets:
        return targets_at_ends(trial, front_end.windowing, torch.arange(windows))
    return torch.full((windows,), labels.index(trial.label))


def _usable(table: FeatureMatrix, front_end: FrontEnd) -> FeatureMatrix:
    """Warn of the recordings and windows that have to be left out."""
    counts = table.trial.bincount(minlength=len(table.trials)).tolist()
    short = [trial.source for trial, count in zip(table.trials, counts, strict=True) if count == 0]
    if short and any(counts):
        warn(
            f"{len(short)} recordings are shorter than one window of {front_end.windowing.length_ms:g} ms, "
            f"and are left out: {', '.join(short[:5])}"
        )
    for field, fault in ("x", "that hold NaN or infinity"), ("y", "whose target is missing"):
        finite = getattr(table, field).isfinite()
        finite = finite.all(1) if finite.ndim == 2 else finite
        if not finite.all():
            first = table.trials[int(table.trial[~finite][0])].source
            warn(f"dropped {int((~finite).sum())} of {len(finite)} windows {fault}, first in {first}")
            table = table.where(finite)
    return table


def feature_matrix(
    front_end: FrontEnd, data: Dataset, labels: Sequence[Label], device: torch.device, jitter: float = 0.0
) -> FeatureMatrix:
    """The windows whose columns and targets are finite. `jitter` is the SD of a random log gain on each."""
    trials, extracted = [], []
    for subject in data.subjects:
        trials += data.of(subject)
        extracted += features_of(
            front_end, data.of(subject), (data.whole or data).of(subject), device, jitter
        )
    x, level, pinned = (torch.cat(field) for field in zip(*extracted, strict=True))
    counts = [len(part.x) for part in extracted]
    y = torch.cat(
        [_wanted(front_end, trial, count, labels) for trial, count in zip(trials, counts, strict=True)]
    )
    trial = torch.repeat_interleave(torch.tensor(counts))
    place = torch.cat([torch.arange(count) for count in counts])
    table = _usable(
        FeatureMatrix(trials, x, y.to(device), level, pinned, trial.to(device), place.to(device)), front_end
    )
    return table if data.window_mask is None else table.where(data.window_mask)
