"""Making the trials of a subject agree in their channels, units and rates."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from emgtorch.data.recording import Recording, natural_order
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError

_RATE_TOLERANCE = 0.005  # rates found from time stamps differ a little from file to file


def _same_channels(recording: Recording, first: Recording, setting: str) -> Recording:
    """The recording in float32, with the channels and units of the first."""
    same_columns = (recording.channels, recording.units) == (first.channels, first.units)
    if same_columns and recording.signal.dtype == torch.float32 and not recording.others:
        return recording
    if recording.rows_of(first.channels) is None or len(recording.channels) != len(first.channels):
        odd = natural_order(set(recording.channels) ^ set(first.channels))
        raise EmgtorchError(
            f"{recording.source} and {first.source} differ in the channels {odd}; set {setting}"
        )
    signal = recording.samples_of(first.channels, first.units).float()
    return Recording(signal, recording.fs, first.channels, first.units, source=recording.source)


def _conform(recording: Recording, first: Recording) -> Recording:
    if abs(recording.fs / first.fs - 1) > _RATE_TOLERANCE:
        raise EmgtorchError(
            f"{recording.source} is at {recording.fs:g} Hz, but {first.source} is at {first.fs:g} Hz"
        )
    recording = _same_channels(recording, first, "data.channels")
    return recording if recording.fs == first.fs else replace(recording, fs=first.fs)


def conform_trials(trials: Sequence[Trial]) -> list[Trial]:
    """Each trial like the first of its subject. One that already is stays the same object."""
    firsts: dict[str, Trial] = {}
    conformed = []
    for trial in trials:
        first = firsts.setdefault(trial.subject, trial)
        if lacking := set(first.signals) ^ set(trial.signals):
            raise EmgtorchError(f"only one of {trial.source} and {first.source} has {natural_order(lacking)}")
        if (trial.targets is None) != (trials[0].targets is None):
            raise EmgtorchError(f"only one of {trial.source} and {trials[0].source} has targets")
        signals = {name: _conform(trial.signals[name], like) for name, like in first.signals.items()}
        targets = trial.targets
        if targets and first.targets:
            targets = _same_channels(targets, first.targets, "data.targets")
        unchanged = list(signals.items()) == list(trial.signals.items()) and targets is trial.targets
        conformed.append(trial if unchanged else replace(trial, signals=signals, targets=targets))
    return conformed
