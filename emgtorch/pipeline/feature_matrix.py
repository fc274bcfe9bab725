"""The training windows of a data set: their features and truth, less those that cannot be learnt from."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from emgtorch.data.dataset import Dataset
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, counted, warn
from emgtorch.heads.examples import NAMED_FOR_VALIDATION, Examples, Reader, Rows
from emgtorch.pipeline.cache import features_of
from emgtorch.pipeline.extraction import Augmentation, join_features
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.large_data import is_large, stratified_sample
from emgtorch.pipeline.quality import SignalQuality
from emgtorch.pipeline.window_reader import WindowReader

_FEWEST_SUBJECTS_TO_VALIDATE = 3
_ROWS_AT_ONCE = 1 << 14
_RUN = 512  # A head that follows time samples runs of this many windows, or whole trials if they are shorter.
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
    whole: Rows | None = None
    """Where these are only a sample of a large data set, all its usable windows."""
    reader: WindowReader | None = None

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
            reader=self.reader,
        )

    def amplitude(self, front_end: FrontEnd) -> Tensor:
        """The mean level of the first modality, on the CPU."""
        return torch.from_numpy(self.quality.level[:, : len(front_end.modalities[0].channels)]).mean(1)

    def examples(self, seed: int = 0) -> Examples:
        """What a head learns from. It validates on other subjects if there are enough, or on repetitions."""
        return Examples(
            self.x,
            self.y,
            _validation_groups(self.trials, self.trial),
            seed,
            trials=self.trial,
            subjects=self.trial.new_tensor(_subject_numbers(self.trials))[self.trial],
            whole=self.whole,
            numbers=torch.from_numpy(self.row).to(self.x.device),
        )

    def varied(self, front_end: FrontEnd, augment: nn.Sequential) -> Reader | None:
        """What reads its windows under these augmentations, if there are any."""
        if not augment or self.reader is None:
            return None
        read = functools.partial(self.reader.varied, augment.to(self.x.device))
        return Reader(read, needs_trials=bool(front_end.memory))


def _subject_numbers(trials: Sequence[Trial]) -> list[int]:
    numbers = {name: k for k, name in enumerate(dict.fromkeys(trial.subject for trial in trials))}
    return [numbers[trial.subject] for trial in trials]


def _validation_groups(trials: Sequence[Trial], trial: Tensor) -> Tensor:
    subjects = _subject_numbers(trials)
    has_enough = max(subjects) + 1 >= _FEWEST_SUBJECTS_TO_VALIDATE
    groups = zip(trials, subjects if has_enough else repetition_ranks(trials), strict=True)
    return trial.new_tensor([NAMED_FOR_VALIDATION if own.validates else group for own, group in groups])[
        trial
    ]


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


def _usable(trials: Sequence[Trial], trial: Tensor, finite_x: Tensor, finite_y: Tensor) -> Tensor:
    """A mask of the windows whose columns and truth are both finite. It warns of the others."""
    usable = torch.ones_like(finite_x)
    for finite, fault in (finite_x, "that hold NaN or infinity"), (finite_y, "whose target is missing"):
        if (dropped := usable & ~finite).any():
            first = trials[int(trial[dropped][0])].source
            warn(f"dropped {int(dropped.sum())} of {int(usable.sum())} windows {fault}, first in {first}")
            usable &= finite
    return usable


def feature_matrix(
    front_end: FrontEnd,
    data: Dataset,
    truth: Truth,
    device: torch.device,
    augmentation: Augmentation | None = None,
    in_runs: bool = False,
) -> FeatureMatrix:
    """The windows whose features and truth are finite.

    Those of a large data set are sampled: singly, or `in_runs` for a head that follows time.
    """
    by_trial = features_of(front_end, data, device, augmentation)
    trials, counts = list(by_trial), [len(own.x) for own in by_trial.values()]
    warn_of_short_trials(trials, counts, front_end.windowing)
    truths = [truth(own, front_end.windowing, np.arange(n)) for own, n in zip(trials, counts, strict=True)]
    y, trial = torch.cat(truths).to(device), torch.repeat_interleave(torch.tensor(counts)).to(device)

    def usable(columns: Iterable[Tensor]) -> Tensor:
        finite = torch.cat([finite_rows(x) for x in columns]).to(device)
        mask = _usable(trials, trial, finite, finite_rows(y))
        return mask if data.window_mask is None else mask & data.window_mask.to(device)

    reader = WindowReader(front_end, by_trial, device, augmentation)
    if not is_large(front_end, trials):
        x, quality = join_features(list(by_trial.values()))
        if rounding := front_end.rounding_columns:
            x = x.clone()
            x[:, rounding] *= 0  # A head gives a constant column no weight.
        return FeatureMatrix(trials, x, y, quality, trial, np.arange(len(x)), reader=reader).where(
            usable([x])
        )

    numbers = usable(x for own in by_trial.values() for x in own.x.split(_ROWS_AT_ONCE)).nonzero()[:, 0]
    if len(numbers) == 0:
        raise EmgtorchError(f"{data.name} has no usable window; see the warnings")
    y, trial = y[numbers], trial[numbers]
    sample = stratified_sample(front_end, trials, trial.cpu().numpy(), _RUN if in_runs else 1)
    is_sampled, groups = torch.from_numpy(sample).to(device), _validation_groups(trials, trial)
    whole = Rows(Reader(reader.plain), front_end.width, numbers, y, groups, trial, is_sampled)
    rows = numbers[is_sampled].cpu().numpy()
    x = torch.cat([x for x, _ in whole.where(is_sampled).chunks()])
    return FeatureMatrix(
        trials, x, y[is_sampled], reader.quality(rows), trial[is_sampled], rows, whole, reader
    )


def warn_of_sample(matrix: FeatureMatrix, parts_of_head: Sequence[str]) -> None:
    """If the matrix is a sample, say so, and what learns from no more than that."""
    if matrix.whole is not None:
        parts = ", ".join([*parts_of_head, "the limits, signs, calibration and novelty"])
        warn(
            f"{len(matrix.whole):,} windows are too many for memory, so {parts} come from a sample of "
            f"{len(matrix.x):,}, with the same share of each subject's classes"
        )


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
