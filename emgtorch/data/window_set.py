"""The raw windows of a data set, for a user's own training loop."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.recording import Label, Recording, match_by_position
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, warn
from emgtorch.options import unknown


class WindowSet(torch.utils.data.Dataset[tuple[Tensor, Tensor]]):
    """Windows with what they show. As a torch `Dataset` it gives (window, class index) or (window, targets).

    Attributes:
        x: (windows, channels, time).
        y: Each window's label; or its targets at its end, (windows, outputs).
        groups: A number for each repetition of each subject, for scikit-learn's group splits.
        subjects: Each window's subject.
        labels: The classes, in the order of the indices.
    """

    def __init__(
        self, x: Tensor, wanted: Tensor, groups: np.ndarray, subjects: np.ndarray, labels: Sequence[Label]
    ) -> None:
        self.x = x
        self.groups = groups
        self.subjects = subjects
        self.labels = list(labels)
        self.y = label_array(labels)[wanted.numpy()] if labels else wanted.numpy()
        self._wanted = wanted

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.x[index], self._wanted[index]

    def __repr__(self) -> str:
        count, channels, samples = self.x.shape
        return f"<{count} windows of {channels} channels and {samples} samples>"


def label_array(labels: Sequence[Label]) -> np.ndarray:
    """Labels as an array, in which numbers stay numbers beside words."""
    is_mixed = len({isinstance(label, str) for label in labels}) > 1
    return np.array(labels, dtype=object if is_mixed else None)


def _matched_targets(targets: Recording, names: Sequence[str], units: Sequence[str]) -> Recording:
    """The targets with these names, in this order and in these units."""
    own = list(names)
    if targets.rows_of(names) is None:
        shares_a_name = any(targets.rows_of([name]) for name in names)
        if shares_a_name or len(names) != len(targets.channels):
            raise EmgtorchError(
                f"{targets.source} has the targets {targets.channels}, and not {list(names)} as the others do"
            )
        if not match_by_position(names, targets.channels):
            warn(f"the targets {targets.channels} are taken to be {list(names)}, in that order")
        own = targets.channels
    return Recording(targets.samples_of(own, list(units)), targets.fs, list(names))


def targets_at_ends(
    trial: Trial, windowing: Windowing, places: np.ndarray, names: Sequence[str], units: Sequence[str]
) -> Tensor:
    """The named targets (windows, outputs) at the last sample of the windows with these places in a trial."""
    assert trial.targets is not None
    fs = trial.main.fs
    starts = torch.tensor([windowing.start(place, fs) for place in places.tolist()], dtype=torch.float64)
    last_samples = round(trial.bounds[0] * fs) + starts + windowing.length(fs) - 1
    return _matched_targets(trial.targets, names, units).at(last_samples / fs).T


def cut_windows(
    trials: Sequence[Trial], labels: Sequence[Label], windowing: Windowing, modality: str | None
) -> WindowSet:
    """The finite windows of these trials."""
    name = modality or next(iter(trials[0].signals))
    if name not in trials[0].signals:
        raise unknown("modality", name, trials[0].signals)
    first, targets = trials[0].signals[name], trials[0].targets
    windows, wanted = [], []
    for trial in trials:
        held = trial.held(name)
        # Subjects may list the same channels in other orders, or in other units.
        is_alike = len(held.channels) == len(first.channels) and held.rows_of(first.channels) is not None
        samples = held.samples_of(first.channels, first.units) if is_alike else held.signal
        windows.append(windowing.cut(samples, held.fs))
        if windows[-1].shape[1:] != windows[0].shape[1:]:
            raise EmgtorchError(
                f"{trial.source} and {trials[0].source} differ in channels or rate; select one"
            )
        places = np.arange(len(windows[-1]))
        if targets:
            wanted.append(targets_at_ends(trial, windowing, places, targets.channels, targets.units))
        else:
            wanted.append(torch.full((len(places),), labels.index(trial.label)))
    x, y = torch.cat(windows), torch.cat(wanted)
    if len(x) == 0:
        raise EmgtorchError(f"every recording is shorter than one window of {windowing.length_ms:g} ms")
    usable = x.isfinite().flatten(1).all(1).cpu() & y.isfinite().reshape(len(y), -1).all(1)
    if not usable.all():
        warn(f"dropped {int((~usable).sum())} of {len(x)} windows with missing samples or targets")
        x, y = x[usable], y[usable]

    repetitions = list(zip((trial.subject for trial in trials), repetition_ranks(trials), strict=True))
    numbers = {repetition: k for k, repetition in enumerate(dict.fromkeys(repetitions))}
    trial_of = np.repeat(np.arange(len(trials)), [len(part) for part in windows])[usable.numpy()]
    groups = np.array([numbers[repetition] for repetition in repetitions])[trial_of]
    subjects = np.array([trial.subject for trial in trials])[trial_of]
    return WindowSet(x, y, groups, subjects, [] if targets else labels)
