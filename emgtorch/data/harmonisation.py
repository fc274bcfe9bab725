"""Harmonising the channels, units and sampling rates of each subject's trials."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from emgtorch.data.labels import natural_sorted
from emgtorch.data.recording import Recording
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError

_FS_TOLERANCE = 0.005  # Sampling rates estimated from timestamps differ slightly between files.


def _match_channels(recording: Recording, reference: Recording, setting: str) -> Recording:
    """Return the recording in float32, with the channel order and units of `reference`.

    `setting` is the config key that the error suggests if the two have different channels.
    """
    same_columns = (recording.channels, recording.units) == (reference.channels, reference.units)
    if same_columns and recording.signal.dtype == torch.float32 and not recording.others:
        return recording
    if recording.rows_of(reference.channels) is None or len(recording.channels) != len(reference.channels):
        mismatched = natural_sorted(set(recording.channels) ^ set(reference.channels))
        raise EmgtorchError(
            f"{recording.source} and {reference.source} differ in the channels {mismatched}; set {setting}"
        )
    signal = recording.samples_of(reference.channels, reference.units).float()
    unscreened = recording.unscreened
    if unscreened:
        unscreened = replace(unscreened, signal=unscreened.signal.float())
    return Recording(
        signal,
        recording.fs,
        reference.channels,
        reference.units,
        source=recording.source,
        unscreened=unscreened,
        channel_types=reference.channel_types,
        provenance=recording.provenance,
        subject=recording.subject,
    )


def _harmonise_screening(trials: Sequence[Trial]) -> Sequence[Trial]:
    """Make channel screening consistent across each subject's files.

    One file cannot distinguish a dead electrode from a status channel, or a quiet envelope from labels, but
    several can. A channel that was dropped from some files is restored in all if any file has it as a
    non-constant signal. Otherwise it is dropped from all.
    """
    dropped_by_modality: dict[tuple[str, str], set[str]] = {}
    for trial in trials:
        for name, recording in trial.signals.items():
            if recording.unscreened:
                dropped = set(recording.unscreened.channels) - set(recording.channels)
                dropped_by_modality.setdefault((trial.subject, name), set()).update(dropped)
    if not dropped_by_modality:
        return trials
    for trial in trials:
        for name, recording in trial.signals.items():
            channels = dropped_by_modality.get((trial.subject, name), set())
            for channel in channels & set(recording.channels):
                if len(recording.signal[recording.channels.index(channel)].nan_to_num().unique()) > 1:
                    channels.remove(channel)

    def apply_screening(recording: Recording, dropped: set[str]) -> Recording:
        unscreened = recording.unscreened or recording
        rows = [row for row, channel in enumerate(unscreened.channels) if channel in dropped]
        n_remaining = len(unscreened.channels) - len(rows)
        if n_remaining == len(recording.channels) and dropped.isdisjoint(recording.channels):
            return recording
        return unscreened.without(rows) if rows else unscreened

    harmonised = []
    for trial in trials:
        signals = {
            modality: apply_screening(signal, dropped_by_modality.get((trial.subject, modality), set()))
            for modality, signal in trial.signals.items()
        }
        harmonised.append(trial if signals == trial.signals else replace(trial, signals=signals))
    return harmonised


def _match_recording(recording: Recording, reference: Recording) -> Recording:
    """Return the recording with the channels, units and exact sampling rate of `reference`."""
    if abs(recording.fs / reference.fs - 1) > _FS_TOLERANCE:
        raise EmgtorchError(
            f"{recording.source} is at {recording.fs:g} Hz, but {reference.source} is at {reference.fs:g} Hz"
        )
    recording = _match_channels(recording, reference, "data.channels")
    return recording if recording.fs == reference.fs else replace(recording, fs=reference.fs)


def harmonise_trials(trials: Sequence[Trial]) -> list[Trial]:
    """Give each trial the channels, units and sampling rates of its subject's first trial.

    Args:
        trials: The trials of any number of subjects.

    Returns:
        The trials, in the same order. One that needs no change is returned as the same object.

    Raises:
        EmgtorchError: If a subject's trials differ in their modalities, channels or sampling rates, or if
            only some trials have targets.
    """
    references: dict[str, Trial] = {}
    harmonised = []
    for trial in _harmonise_screening(trials):
        reference = references.setdefault(trial.subject, trial)
        if mismatched := set(reference.signals) ^ set(trial.signals):
            raise EmgtorchError(
                f"only one of {trial.source} and {reference.source} has {natural_sorted(mismatched)}"
            )
        if (trial.targets is None) != (trials[0].targets is None):
            raise EmgtorchError(f"only one of {trial.source} and {trials[0].source} has targets")
        signals = {
            name: _match_recording(trial.signals[name], recording)
            for name, recording in reference.signals.items()
        }
        targets = trial.targets
        if targets and reference.targets:
            targets = _match_channels(targets, reference.targets, "data.targets")
        unchanged = list(signals.items()) == list(trial.signals.items()) and targets is trial.targets
        harmonised.append(trial if unchanged else replace(trial, signals=signals, targets=targets))
    return harmonised
