"""A data set: labelled trials, each with a recording for every modality."""

import hashlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from emgtorch.data.recording import Label, Recording, natural_order
from emgtorch.errors import EmgtorchError, EmgtorchWarning

_RATE_TOLERANCE = 0.005  # rates found from time stamps differ a little from file to file
_CONTEXT_S = 1.5


@dataclass(frozen=True, eq=False)
class Trial:
    """One repetition of one class.

    Windows are cut from `span`, in seconds. Any signal around it lets filters settle, and shows the onset.
    """

    signals: Mapping[str, Recording]
    label: Label
    subject: str
    repetition: Label
    session: str = "1"
    span: tuple[float, float] = (0.0, float("inf"))

    @property
    def source(self) -> str:
        """Where the trial came from, for messages."""
        return next(iter(self.signals.values())).source

    @property
    def bounds(self) -> tuple[float, float]:
        """The span, within what every modality holds."""
        return self.span[0], min(self.span[1], *(recording.duration for recording in self.signals.values()))

    @cached_property
    def digest(self) -> str:
        """A hash of the samples. Equal digests mean the same recording."""
        digest = hashlib.sha1(repr(self.bounds).encode(), usedforsecurity=False)
        for recording in self.signals.values():
            digest.update(repr((recording.fs, tuple(recording.signal.shape))).encode())
            digest.update(recording.signal.contiguous().numpy().data)
        return digest.hexdigest()

    def middle(self, share: float) -> "Trial":
        """The trial with only the middle `share` of its span."""
        start, stop = self.bounds
        margin = (stop - start) * (1 - share) / 2
        return replace(self, span=(start + margin, stop - margin))


def excerpt(
    signals: Mapping[str, Recording], start: float, stop: float
) -> tuple[dict[str, Recording], tuple[float, float]]:
    """The signals and span of a trial that runs from `start` to `stop` in continuous recordings."""
    fs = next(iter(signals.values())).fs
    first = max(0, round((start - _CONTEXT_S) * fs)) / fs
    parts = {}
    for name, whole in signals.items():
        samples = whole.signal[:, round(first * whole.fs) : round(stop * whole.fs)]
        parts[name] = Recording(
            samples, whole.fs, whole.channels, whole.units, source=f"{whole.source} at {start:g} s"
        )
    return parts, (start - first, stop - first)


def _conform(recording: Recording, model: Recording) -> Recording:
    """The recording in float32, with the channel order and the rate of its subject's first one."""
    if abs(recording.fs / model.fs - 1) > _RATE_TOLERANCE:
        raise EmgtorchError(
            f"{recording.source} is at {recording.fs:g} Hz, but {model.source} is at {model.fs:g} Hz"
        )
    if set(recording.channels) != set(model.channels):
        odd = natural_order(set(recording.channels) ^ set(model.channels))
        raise EmgtorchError(
            f"{recording.source} and {model.source} differ in the channels {odd}; set data.channels"
        )
    if recording.channels != model.channels:
        recording = recording.pick(model.channels)
    for name, unit, expected in zip(model.channels, recording.units, model.units, strict=True):
        if unit and expected and unit != expected:
            raise EmgtorchError(
                f"{recording.source} has {name} in {unit}, but {model.source} has it in {expected}"
            )
    return Recording(recording.signal.float(), model.fs, model.channels, model.units, source=recording.source)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Trials with one label map. Within a subject, they share their channels and rates."""

    name: str
    trials: Sequence[Trial]
    credit: str = ""
    simulated: bool = False

    def __post_init__(self) -> None:
        if not self.trials:
            raise EmgtorchError(
                f"no recordings of {self.name} are left; check data.subjects and data.exclude"
            )
        first: dict[str, Trial] = {}
        trials = []
        for trial in self.trials:
            model = first.setdefault(trial.subject, trial)
            if lacking := set(model.signals) ^ set(trial.signals):
                raise EmgtorchError(
                    f"only one of {trial.source} and {model.source} has {natural_order(lacking)}"
                )
            signals = {name: _conform(trial.signals[name], like) for name, like in model.signals.items()}
            trials.append(replace(trial, signals=signals))
        object.__setattr__(self, "trials", trials)

    @cached_property
    def labels(self) -> list[Label]:
        """The classes. A class's index here is the same for every subject."""
        return natural_order(trial.label for trial in self.trials)

    @cached_property
    def subjects(self) -> list[str]:
        """The subjects, in natural order."""
        return natural_order(trial.subject for trial in self.trials)

    @property
    def title(self) -> str:
        """The name to show, which says so if the data is simulated."""
        return "simulated data" if self.simulated else self.name

    def of(self, subject: str) -> list[Trial]:
        """One subject's trials."""
        return [trial for trial in self.trials if trial.subject == subject]


def without_copies(train: Iterable[Trial], test: Iterable[Trial]) -> list[Trial]:
    """The training trials that are not also test trials, with a warning that names those that are."""
    tested, kept, copies = {trial.digest: trial for trial in test}, [], []
    for trial in train:
        if trial.digest in tested:
            copies.append(f"{trial.source} = {tested[trial.digest].source}")
        else:
            kept.append(trial)
    if copies:
        message = (
            f"{len(copies)} training recordings are identical to test recordings, "
            "and are left out of training"
        )
        warnings.warn(f"{message}: {'; '.join(copies[:5])}", EmgtorchWarning, stacklevel=2)
    return kept
