"""The training windows of a data set: their features and truth, less those that cannot be learnt from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, counted, warn
from emgtorch.heads.examples import Examples
from emgtorch.pipeline.cache import features_of
from emgtorch.pipeline.extraction import Augmentation, join_features
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.quality import SignalQuality

_FEWEST_SUBJECTS_TO_VALIDATE = 3
Truth = Callable[[Trial, Windowing, np.ndarray], Tensor]
"""It gives what a trial's windows at some places show, as a task's `truth` does."""


@dataclass(frozen=True)
class FeatureMatrix:
    """One row for each window, by subject and then in the order of the trials."""

    trials: Sequence[Trial]
    x: Tensor
    """(windows, columns)."""
    y: Tensor
    """Class indices, or targets (windows, outputs)."""
    quality: SignalQuality
    trial: Tensor
    """Each window's index into `trials`."""
    row: np.ndarray
    """Each window's number among all the data's windows, usable or not."""

    def where(self, mask: Tensor) -> "FeatureMatrix":
        """The windows that a mask picks."""
        if mask.all():
            return self
        on_device, on_cpu = mask.to(self.x.device), mask.cpu().numpy()
        return FeatureMatrix(
            trials=self.trials,
            x=self.x[on_device],
            y=self.y[on_device],
            quality=self.quality.where(on_cpu),
            trial=self.trial[on_device],
            row=self.row[on_cpu],
        )

    def amplitude(self, front_end: FrontEnd) -> Tensor:
        """The mean level of the first modality, on the CPU."""
        return torch.from_numpy(self.quality.level[:, : len(front_end.modalities[0].channels)]).mean(1)

    def examples(self, seed: int = 0, processes: int = 1) -> Examples:
        """What a head learns from. It validates on other subjects if there are enough, or on repetitions."""
        numbers = {name: k for k, name in enumerate(dict.fromkeys(trial.subject for trial in self.trials))}
        subjects = self.trial.new_tensor([numbers[trial.subject] for trial in self.trials])[self.trial]
        repetitions = self.trial.new_tensor(repetition_ranks(self.trials))[self.trial]
        groups = subjects if len(numbers) >= _FEWEST_SUBJECTS_TO_VALIDATE else repetitions
        return Examples(self.x, self.y, groups, seed, processes, trials=self.trial, subjects=subjects)


def warn_of_short_trials(trials: Sequence[Trial], counts: Sequence[int], windowing: Windowing) -> None:
    """Name the trials that hold no window, unless none does."""
    short = [trial.source for trial, count in zip(trials, counts, strict=True) if count == 0]
    if short and any(counts):
        warn(
            f"left out {counted(len(short), 'recording')} shorter than one window "
            f"of {windowing.length_ms:g} ms: {', '.join(short[:5])}"
        )


def finite_rows(values: Tensor) -> Tensor:
    """Which rows hold no NaN or infinity."""
    finite = values.isfinite()
    return finite if finite.ndim == 1 else finite.all(1)


def _finite_windows(matrix: FeatureMatrix) -> FeatureMatrix:
    for field, fault in ("x", "that hold NaN or infinity"), ("y", "whose target is missing"):
        finite = finite_rows(getattr(matrix, field))
        if not finite.all():
            first = matrix.trials[int(matrix.trial[~finite][0])].source
            warn(f"dropped {int((~finite).sum())} of {len(finite)} windows {fault}, first in {first}")
            matrix = matrix.where(finite)
    return matrix


def feature_matrix(
    front_end: FrontEnd,
    data: Dataset,
    truth: Truth,
    device: torch.device,
    augmentation: Augmentation | None = None,
) -> FeatureMatrix:
    """The windows whose features and truth are finite."""
    by_trial = features_of(front_end, data, device, augmentation)
    trials, counts = list(by_trial), [len(own.x) for own in by_trial.values()]
    warn_of_short_trials(trials, counts, front_end.windowing)
    x, quality = join_features(list(by_trial.values()))
    if rounding := front_end.rounding_columns:
        x = x.clone()
        x[:, rounding] *= 0  # A head gives a constant column no weight.
    y = torch.cat(
        [truth(trial, front_end.windowing, np.arange(len(own.x))) for trial, own in by_trial.items()]
    )
    trial = torch.repeat_interleave(torch.tensor(counts)).to(device)
    matrix = _finite_windows(FeatureMatrix(trials, x, y.to(device), quality, trial, np.arange(len(x))))
    if data.window_mask is None:
        return matrix
    return matrix.where(data.window_mask[matrix.row])


def check_signals(front_end: FrontEnd, matrix: FeatureMatrix) -> None:
    """Raise if the recordings are too short to train on, and warn of dead channels and empty features."""
    if front_end.rounding_columns:
        columns = [column for block in front_end.blocks() for column in block.columns]
        features = dict.fromkeys(columns[k].feature for k in front_end.rounding_columns)
        warn(
            f"the preprocessing leaves only rounding in {', '.join(features)}, so that gets no weight; "
            "leave the feature out, or a step such as remove_offset"
        )
    length_ms = front_end.windowing.length_ms
    if len(matrix.x) == 0 and all(1000 * trial.duration < length_ms + 1 for trial in matrix.trials):
        raise EmgtorchError(
            f"{matrix.trials[0].source} and every other recording is shorter than one window of "
            f"{length_ms:g} ms; lower window.length_ms"
        )
    trial = matrix.trial.cpu().numpy()
    names = [(modality.name, name) for modality in front_end.modalities for name in modality.channels]
    for (modality, name), level in zip(names, matrix.quality.level.T, strict=True):
        if (np.bincount(trial, level)[np.unique(trial)] == 0).any():
            warn(f"the {modality} channel {name} is flat (dead or railed) in whole recordings")
