"""`Dataset`, a collection of trials with the protocol by which models are evaluated on them."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, SupportsIndex, overload

from torch import Tensor

from emgtorch.data import leaks
from emgtorch.data.arrays import trials_from_arrays
from emgtorch.data.background import Background
from emgtorch.data.harmonisation import harmonise_trials
from emgtorch.data.input_types import PerTrial, SamplingRates, SignalSource, TrialSignals
from emgtorch.data.labels import Label, as_label, missing_labels_error, natural_sorted
from emgtorch.data.protocol import CONTINUOUS, DEFAULT_FOLDS, Protocol
from emgtorch.data.reading import read
from emgtorch.data.recording import RATE_TOLERANCE, Recording
from emgtorch.data.subject_labels import has_subject_labels
from emgtorch.data.trial import Trial
from emgtorch.data.window_set import WindowSet, cut_windows, raw_spans
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, merge_file_warnings, pluralise
from emgtorch.runtime.completion import DocumentedMembers

Selector = Iterable[int | str] | int | str | None
"""One or several subjects, sessions or repetitions, or None for all."""


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(DocumentedMembers):
    """A sequence of trials with class labels, with continuous targets, or unlabelled.

    Create one with `emgtorch.load_dataset` or `Dataset.from_arrays`. The trials of one subject have the same
    channels, units and sampling rates. `data[0]` is a trial, and `data[:10]` is a smaller data set.
    Unlabelled data serves a `DataModule` and `windows`, but no model can be fitted or tested on it. If each
    subject has one label, such as a diagnosis, the default split is five stratified folds of subjects.

    Args:
        name: The name that reports show.
        trials: The trials of all subjects.
        credit: The citation or credit of a public data set.
        simulated: Whether the signals are simulated. Reports then say so.
        protocol: The default split, window and electrode layout.
        warnings: The warnings that were issued while loading.
        background: For gesture detection, recordings of everyday activity without gestures.

    Example:
        >>> import emgtorch, torch
        >>> data = emgtorch.Dataset.from_arrays(
        ...     torch.randn(4, 8, 600), ["open", "close"] * 2, fs=200.0, subjects=["A", "A", "B", "B"]
        ... )
        >>> len(data), data.labels, data.subjects
        (4, ['close', 'open'], ['A', 'B'])
        >>> data[0].signal.shape, data.fs
        (torch.Size([8, 600]), 200.0)
        >>> [trial.label for trial in data.of("A")]
        ['open', 'close']
        >>> data.select(subjects="B").windows(window_ms=200, step_ms=100)
        <58 windows of 8 channels and 40 samples>
    """

    name: str
    """The name that reports show."""
    trials: Sequence[Trial]
    """The trials of all subjects."""
    credit: str = ""
    """The citation or credit of a public data set."""
    simulated: bool = False
    """Whether the signals are simulated."""
    protocol: Protocol = field(default_factory=Protocol)
    """The default split, window and electrode layout."""
    warnings: Sequence[str] = ()
    """The warnings that were issued while loading."""
    whole: "Dataset | None" = None
    """For a fold's training or test set, the full data set, whose classes and cached features it shares."""
    window_mask: Tensor | None = None
    """For the training or test set of a shuffled fold, the mask of the windows that belong to it."""
    background: Background = field(default_factory=Background)
    """For gesture detection, recordings of everyday activity without gestures."""
    selected_from: Sequence[Label] = ()
    """After `select`, the classes of the original data set, which define the class indices of `windows`."""

    _internal_members = frozenset(
        [
            "whole",
            "window_mask",
            "selected_from",
            "side",
            "trimmed",
            "shared_signal",
            "is_unlabelled",
            "require_labels",
        ]
    )

    def __post_init__(self) -> None:
        if not self.trials:
            raise EmgtorchError(
                f"no recordings of {self.name} are left; check data.subjects and data.exclude"
            )
        object.__setattr__(self, "trials", harmonise_trials(self.trials))
        # This is decided here, as excluding a class or selecting sessions can also leave one label each.
        if self.whole is None and self.protocol.split == Protocol.split and has_subject_labels(self.trials):
            protocol = replace(self.protocol, split="subject", test=None, folds=DEFAULT_FOLDS)
            object.__setattr__(self, "protocol", protocol)

    @classmethod
    def from_arrays(
        cls,
        signals: TrialSignals,
        labels: PerTrial | None = None,
        fs: SamplingRates | None = None,
        subjects: PerTrial | None = None,
        sessions: PerTrial | None = None,
        repetitions: PerTrial | None = None,
        *,
        targets: TrialSignals | None = None,
        layout: str | None = None,
        background: Sequence[SignalSource] = (),
    ) -> "Dataset":
        """Create a data set from one signal per trial.

        Args:
            signals: The trials. Each is an array of shape (channels, time), a `Recording`, a path, or
                {modality: one of those}. An array of shape (trials, channels, time) also works, as does an
                MNE `Epochs`, whose labels default to the names of its events.
            labels: The class of each trial. Without `labels` and `targets`, the data set is unlabelled.
            fs: The sampling rate of arrays in Hz, or {modality: sampling rate}.
            subjects: The subject of each trial. By default there is one subject.
            sessions: The session of each trial. By default there is one session.
            repetitions: The repetition of each trial. By default the trials of a class are numbered from 1.
            targets: For regression, the targets of each trial: a `Recording`, or an array of shape
                (outputs, time) that covers the same interval at any sampling rate.
            layout: The electrode layout: "ring" for an armband with its channels in order, or an HD-EMG
                array such as "ring:16x4" or "grid:8x8".
            background: For gesture detection, recordings of everyday activity. The last third is held out
                for testing.

        Returns:
            The `Dataset`.

        Example:
            >>> import emgtorch, torch
            >>> emgtorch.Dataset.from_arrays(torch.randn(4, 8, 600), ["open", "close"] * 2, fs=200.0)
            <Dataset the arrays: 4 trials of 1 subject, 2 classes; emg: 8 channels at 200 Hz>
            >>> emgtorch.Dataset.from_arrays(torch.randn(4, 8, 600), fs=200.0)
            <Dataset the arrays: 4 trials of 1 subject, unlabelled; emg: 8 channels at 200 Hz>
        """
        with merge_file_warnings():
            trials = trials_from_arrays(signals, labels, fs, subjects, sessions, repetitions, targets)
            background_recordings = [
                read(signal, None if isinstance(signal, Recording) else trials[0].main.fs)
                for signal in background
            ]
        return cls(
            "the arrays",
            trials,
            protocol=replace(default_protocol(trials), layout=layout),
            background=Background.from_recordings(background_recordings),
        )

    @cached_property
    def labels(self) -> list[Label]:
        """The sorted classes, if any. A class has the same index for every subject, and in every fold."""
        if self.is_unlabelled:
            return []
        return self.whole.labels if self.whole else natural_sorted(trial.label for trial in self.trials)

    @cached_property
    def subjects(self) -> list[str]:
        """The subjects' identifiers, in natural order."""
        return natural_sorted(trial.subject for trial in self.trials)

    @property
    def fs(self) -> float:
        """The sampling rate of the first modality in Hz. It raises if the subjects' sampling rates differ."""
        first = self.trials[0]
        for trial in self.trials:
            if abs(trial.main.fs / first.main.fs - 1) > RATE_TOLERANCE:
                raise EmgtorchError(
                    f"{self.name} has no single sampling rate: subject {first.subject} has "
                    f"{first.main.fs:g} Hz, and subject {trial.subject} has {trial.main.fs:g} Hz; "
                    "select one subject, or use trial.main.fs"
                )
        return first.main.fs

    @property
    def has_targets(self) -> bool:
        """Whether the trials have continuous targets, for regression."""
        return self.trials[0].targets is not None

    @cached_property
    def is_unlabelled(self) -> bool:
        """Whether the trials have neither classes nor targets."""
        return all(trial.is_unlabelled for trial in self.whole or self)

    def require_labels(self) -> None:
        """Raise if the data set is unlabelled, with advice that suits how it was created."""
        if not self.is_unlabelled:
            return
        first = self.trials[0]
        if first.origin is None:  # Only the trials of a folder have an origin.
            raise EmgtorchError("the data set is unlabelled; give a label for each signal, or its targets")
        raise missing_labels_error(first.source, first.row)

    @property
    def title(self) -> str:
        """The display name, which is "simulated data" if the data is simulated."""
        return "simulated data" if self.simulated else self.name

    @cached_property
    def shared_signal(self) -> dict[Trial, list[Trial]]:
        """For each trial, the other trials that duplicate part of its signal. The leak checks use it."""
        return leaks.find_overlapping_trials(self.trials)

    @cached_property
    def _by_subject(self) -> dict[str, list[Trial]]:
        by_subject: dict[str, list[Trial]] = {}
        for trial in self.trials:
            by_subject.setdefault(trial.subject, []).append(trial)
        return by_subject

    def of(self, subject: str) -> list[Trial]:
        """List the trials of one subject.

        Args:
            subject: One of `subjects`.

        Returns:
            The subject's trials, or an empty list for an unknown subject.
        """
        return list(self._by_subject.get(subject, []))

    def select(
        self, subjects: Selector = None, sessions: Selector = None, repetitions: Selector = None
    ) -> "Dataset":
        """Select trials by subject, session or repetition. An argument that is None selects all.

        Args:
            subjects: One subject, or several.
            sessions: One session, or several.
            repetitions: One repetition, or several.

        Returns:
            A new `Dataset` with the same protocol.

        Raises:
            EmgtorchError: If a requested subject, session or repetition does not exist.
        """
        trials = list(self.trials)
        selectors = {"subject": subjects, "session": sessions, "repetition": repetitions}
        for field_name, selector in selectors.items():
            if selector is None:
                continue
            is_single = isinstance(selector, str) or not isinstance(selector, Iterable)
            items: Any = [selector] if is_single else selector
            requested = [as_label(item) for item in items]
            present = natural_sorted(as_label(getattr(trial, field_name)) for trial in trials)
            if missing := [item for item in requested if item not in present]:
                raise EmgtorchError(f"{self.name} has no {field_name} {missing}, only {present}")
            trials = [trial for trial in trials if as_label(getattr(trial, field_name)) in requested]
        return self._subset(trials)

    def _subset(self, trials: Sequence[Trial]) -> "Dataset":
        """Return a data set of some of the trials, which keeps the class indices of this one."""
        return replace(
            self, trials=trials, whole=None, window_mask=None, selected_from=self.selected_from or self.labels
        )

    def side(self, trials: Sequence[Trial], window_mask: Tensor | None = None) -> "Dataset":
        """Return the training or test set of a fold, which keeps a reference to the full data set."""
        return replace(self, trials=trials, whole=self.whole or self, window_mask=window_mask)

    def trimmed(self) -> "Dataset":
        """Return the data set with each trial cropped to the central fraction that the protocol keeps."""
        if self.protocol.keep == 1:
            return self
        trials = [trial.middle(self.protocol.keep) for trial in self.trials]
        return replace(self, trials=trials, protocol=replace(self.protocol, keep=1.0))

    def windows(
        self,
        length_ms: float | None = None,
        step_ms: float | None = None,
        modality: str | None = None,
        *,
        window_ms: float | None = None,
    ) -> WindowSet:
        """Segment the trials into raw windows. Windows with missing samples or targets are dropped.

        Args:
            length_ms: The window length in milliseconds. The default is the protocol's.
            step_ms: The step between windows in milliseconds. The default is the protocol's.
            modality: The modality to segment. The default is the first.
            window_ms: Another name for `length_ms`, as in the models and `DataModule`.

        Returns:
            A `WindowSet`, whose `x` has the shape (windows, channels, time). No window spans two trials. Its
            `labels` and class indices are those of the full data set, even if `select` has removed a class.
        """
        if window_ms is not None:
            if length_ms is not None:
                raise EmgtorchError("window_ms and length_ms are the same setting; give only one")
            length_ms = window_ms
        windowing = Windowing(
            self.protocol.length_ms if length_ms is None else length_ms,
            self.protocol.step_ms if step_ms is None else step_ms,
        )
        trials = self.trimmed().trials
        spans = raw_spans(trials, windowing, modality, like=trials[0])
        return cut_windows(trials, spans, self.selected_from or self.labels, windowing, like=trials[0])

    def __len__(self) -> int:
        return len(self.trials)

    @overload
    def __getitem__(self, index: SupportsIndex) -> Trial: ...
    @overload
    def __getitem__(self, index: slice) -> "Dataset": ...
    def __getitem__(self, index: SupportsIndex | slice) -> "Trial | Dataset":
        """Return the trial at an index, or the data set of the trials in a slice."""
        if isinstance(index, slice):
            if not (trials := self.trials[index]):
                raise EmgtorchError(f"that slice selects none of the {len(self)} trials of {self.name}")
            return self._subset(trials)
        try:
            position = operator.index(index)
        except TypeError:
            raise TypeError(
                f"a Dataset is indexed by an integer or a slice, not {index!r:.60}; "
                "use select for subjects, sessions or repetitions"
            ) from None
        return self.trials[position]

    def __iter__(self) -> Iterator[Trial]:
        return iter(self.trials)

    def __repr__(self) -> str:
        first = self.trials[0]
        subjects = pluralise(len(self.subjects), "subject")
        if first.targets:
            task = pluralise(len(first.targets.channels), "target")
        else:
            task = "unlabelled" if self.is_unlabelled else pluralise(len(self.labels), "class")
        signals = ", ".join(
            f"{modality}: {pluralise(len(recording.channels), 'channel')} at {recording.fs:g} Hz"
            for modality, recording in first.signals.items()
        )
        return f"<Dataset {self.title}: {pluralise(len(self), 'trial')} of {subjects}, {task}; {signals}>"


def continuous_protocol(trials: Sequence[Trial]) -> Protocol:
    """Return the regression protocol: k-fold, or blocks of time if a movement has only one repetition."""
    repetitions: dict[tuple[str, Label], set[tuple[str, Label]]] = {}
    for trial in trials:
        repetitions.setdefault((trial.subject, trial.label), set()).add((trial.session, trial.repetition))
    return replace(CONTINUOUS, split="kfold" if min(map(len, repetitions.values())) > 1 else "blocks")


def default_protocol(trials: Sequence[Trial]) -> Protocol:
    """Return the protocol for a user's own trials. Unlabelled ones get no test set, as none can be scored."""
    if all(trial.is_unlabelled for trial in trials):
        return Protocol(split="none")
    return Protocol() if trials[0].targets is None else continuous_protocol(trials)
