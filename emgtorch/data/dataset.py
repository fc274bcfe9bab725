"""A data set: trials, each with a recording for every modality, and the protocol that tests them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from emgtorch.data import leaks
from emgtorch.data.arrays import PerSignal, trials_from_arrays
from emgtorch.data.background import Background
from emgtorch.data.conforming import conform_trials
from emgtorch.data.protocol import CONTINUOUS, Protocol
from emgtorch.data.reading import read
from emgtorch.data.recording import Label, Recording, as_label, natural_order
from emgtorch.data.trial import Trial
from emgtorch.data.window_set import WindowSet, cut_windows
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, counted

Choice = Iterable[int | str] | int | str | None


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Trials with one label map, or with continuous targets.

    Make one with `emgtorch.load_dataset` or `Dataset.from_arrays`. It has a length, and iterates over
    its trials. Within a subject, trials share their channels, units and rates.
    """

    name: str
    trials: Sequence[Trial]
    credit: str = ""
    simulated: bool = False
    protocol: Protocol = field(default_factory=Protocol)
    warnings: Sequence[str] = ()
    """What was amiss when it was loaded."""
    whole: "Dataset | None" = None
    """For one side of a fold, the set that it was cut from. The folds share its classes and features."""
    window_mask: Tensor | None = None
    """For one side of a shuffled fold, which of all its windows it holds."""
    background: Background = field(default_factory=Background)
    """For gestures, recordings of everyday activity."""
    selected_from: Sequence[Label] = ()
    """After `select`, the classes of the set that it came from. `windows` counts by these."""

    def __post_init__(self) -> None:
        if not self.trials:
            raise EmgtorchError(
                f"no recordings of {self.name} are left; check data.subjects and data.exclude"
            )
        object.__setattr__(self, "trials", conform_trials(self.trials))

    @classmethod
    def from_arrays(
        cls,
        signals: PerSignal,
        labels: PerSignal | None = None,
        fs: float | Mapping[str, float] | None = None,
        subjects: PerSignal | None = None,
        sessions: PerSignal | None = None,
        repetitions: PerSignal | None = None,
        *,
        targets: PerSignal | None = None,
        layout: str | None = None,
        background: Sequence[Any] = (),
    ) -> "Dataset":
        """A data set of one signal for each repetition.

        Args:
            signals: Each is an array (channels, time), a `Recording`, a path, or {modality: one of those}.
            labels: Each signal's class.
            fs: The rate of arrays in Hz, or {modality: rate}.
            subjects: Each signal's subject. By default there is one.
            sessions: Each signal's session. By default there is one.
            repetitions: Each signal's repetition. By default, those of a class count up from 1.
            targets: For regression, each signal's (outputs, time), over the same time at any rate.
            layout: "ring" for channels in order around the limb, or a grid such as "ring:16x4" or "grid:8x8".
            background: For gestures, recordings of everyday activity. The last third is kept for testing.

        Returns:
            The `Dataset`.

        >>> import torch
        >>> Dataset.from_arrays(torch.randn(4, 8, 600), ["open", "close"] * 2, fs=200.0)
        <Dataset the arrays: 4 trials of 1 subject, 2 classes; emg: 8 channels at 200 Hz>
        """
        trials = trials_from_arrays(signals, labels, fs, subjects, sessions, repetitions, targets)
        protocol = Protocol() if targets is None else continuous_protocol(trials)
        everyday = [
            read(own, None if isinstance(own, Recording) else trials[0].main.fs) for own in background
        ]
        protocol = replace(protocol, layout=layout)
        return cls("the arrays", trials, protocol=protocol, background=Background.divided(everyday))

    @cached_property
    def labels(self) -> list[Label]:
        """The classes. A class's index here is the same for every subject."""
        return self.whole.labels if self.whole else natural_order(trial.label for trial in self.trials)

    @cached_property
    def subjects(self) -> list[str]:
        """The subjects, in natural order."""
        return natural_order(trial.subject for trial in self.trials)

    @property
    def has_targets(self) -> bool:
        """Whether it is for regression."""
        return self.trials[0].targets is not None

    @property
    def title(self) -> str:
        """The name to show, which says so if the data is simulated."""
        return "simulated data" if self.simulated else self.name

    @cached_property
    def shared_signal(self) -> dict[Trial, list[Trial]]:
        """For each trial, the others that hold a piece of the same signal. Every fold of people needs it."""
        return leaks.shared_signal(self.trials)

    @cached_property
    def _by_subject(self) -> dict[str, list[Trial]]:
        by_subject: dict[str, list[Trial]] = {}
        for trial in self.trials:
            by_subject.setdefault(trial.subject, []).append(trial)
        return by_subject

    def of(self, subject: str) -> list[Trial]:
        """One subject's trials."""
        return list(self._by_subject.get(subject, []))

    def select(
        self, subjects: Choice = None, sessions: Choice = None, repetitions: Choice = None
    ) -> "Dataset":
        """Keep some of the trials. For each argument, None keeps all.

        Args:
            subjects: One subject, or several.
            sessions: One session, or several.
            repetitions: One repetition, or several.

        Returns:
            A new `Dataset`, with the same protocol.
        """
        trials = list(self.trials)
        for kind, choice in {"subject": subjects, "session": sessions, "repetition": repetitions}.items():
            if choice is None:
                continue
            wanted = [as_label(item) for item in (choice if _is_several(choice) else [choice])]  # type: ignore[union-attr]
            present = natural_order(as_label(getattr(trial, kind)) for trial in trials)
            if lacking := [item for item in wanted if item not in present]:
                raise EmgtorchError(f"{self.name} has no {kind} {lacking}, only {present}")
            trials = [trial for trial in trials if as_label(getattr(trial, kind)) in wanted]
        return replace(
            self, trials=trials, whole=None, window_mask=None, selected_from=self.selected_from or self.labels
        )

    def side(self, trials: Sequence[Trial], window_mask: Tensor | None = None) -> "Dataset":
        """One side of a fold."""
        return replace(self, trials=trials, whole=self.whole or self, window_mask=window_mask)

    def trimmed(self) -> "Dataset":
        """The set with only the part of each contraction that its protocol uses."""
        if self.protocol.keep == 1:
            return self
        trials = [trial.middle(self.protocol.keep) for trial in self.trials]
        return replace(self, trials=trials, protocol=replace(self.protocol, keep=1.0))

    def windows(
        self, length_ms: float | None = None, step_ms: float | None = None, modality: str | None = None
    ) -> WindowSet:
        """Cut the trials into raw windows. Those with missing samples or targets are left out.

        Args:
            length_ms: The length of a window. By default it is the protocol's.
            step_ms: The time from one window to the next. By default it is the protocol's.
            modality: Which to cut. By default it is the first.

        Returns:
            A `WindowSet`, in which no window spans two trials. Its `labels` and class indices are those of
            the whole data set, even if `select` has left a class out.
        """
        windowing = Windowing(
            self.protocol.length_ms if length_ms is None else length_ms,
            self.protocol.step_ms if step_ms is None else step_ms,
        )
        return cut_windows(self.trimmed().trials, self.selected_from or self.labels, windowing, modality)

    def __len__(self) -> int:
        return len(self.trials)

    def __iter__(self) -> Iterator[Trial]:
        return iter(self.trials)

    def __repr__(self) -> str:
        first = self.trials[0]
        subjects = counted(len(self.subjects), "subject")
        task = (
            f"{counted(len(first.targets.channels), 'target')}"
            if first.targets
            else f"{counted(len(self.labels), 'class')}"
        )
        signals = ", ".join(
            f"{n}: {counted(len(r.channels), 'channel')} at {r.fs:g} Hz" for n, r in first.signals.items()
        )
        return f"<Dataset {self.title}: {counted(len(self), 'trial')} of {subjects}, {task}; {signals}>"


def _is_several(choice: Choice) -> bool:
    return isinstance(choice, Iterable) and not isinstance(choice, str)


def continuous_protocol(trials: Sequence[Trial]) -> Protocol:
    """Repetitions take turns at being tested. If a subject has only one of something, blocks of time do."""
    repetitions: dict[tuple[str, Label], set[tuple[str, Label]]] = {}
    for trial in trials:
        repetitions.setdefault((trial.subject, trial.label), set()).add((trial.session, trial.repetition))
    return replace(CONTINUOUS, split="kfold" if min(map(len, repetitions.values())) > 1 else "blocks")
