"""Building the trials of `Dataset.from_arrays` from arrays, recordings or paths."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emgtorch.data.disk_signal import DiskSignal
from emgtorch.data.input_types import PerTrial, SamplingRates, TrialSignals
from emgtorch.data.labels import NO_LABEL, Label, as_label
from emgtorch.data.readers.in_memory import detect_object_format
from emgtorch.data.readers.mne_objects import is_epochs, split_epochs
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording
from emgtorch.data.sample_store import SampleStore
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError
from emgtorch.functional.inputs import as_float


def is_one_signal(signals: Any) -> bool:
    """Return whether an argument that may list signals is a single one instead."""
    return (
        isinstance(signals, Recording | str | os.PathLike)
        or getattr(signals, "ndim", None) == 2
        or (detect_object_format(signals) is not None and not is_epochs(signals))
    )


def _by_modality(signal: Any) -> Mapping[str, Any]:
    return signal if isinstance(signal, Mapping) else {"emg": signal}


def _as_path(samples: Any) -> Path | None:
    return Path(samples).expanduser() if isinstance(samples, str | os.PathLike) else None


def _read_modalities(
    signal: Any, fs: SamplingRates | None, trial_number: int, store: SampleStore
) -> dict[str, Recording]:
    """Read one trial's signal into a recording per modality.

    Args:
        signal: Anything that `read` accepts, or {modality: one of those}.
        fs: The sampling rate in Hz, or {modality: sampling rate}.
        trial_number: The trial's position, from 1. Messages use it for a signal that has no file name.
        store: Reads the paths, and keeps their samples in memory or on disk.

    Returns:
        The recording of each modality. A memory-mapped array stays on disk.
    """
    recordings = {}
    for name, samples in _by_modality(signal).items():
        rate = fs.get(name) if isinstance(fs, Mapping) else fs
        if path := _as_path(samples):
            with store.one_file():
                recording = store.read(path, fs=rate)
        else:
            is_mapped = (
                isinstance(samples, np.memmap) and samples.ndim == 2 and len(samples) < samples.shape[1]
            )
            recording = read(DiskSignal.from_memmap(samples) if is_mapped else samples, rate)
        is_unnamed = recording.source == Recording.source or detect_object_format(samples)
        recordings[name] = replace(recording, source=f"signal {trial_number}") if is_unnamed else recording
    return recordings


def _target_recording(target: Any, recording: Recording) -> Recording:
    """Convert a trial's targets to a recording. An array is assumed to last as long as the signal."""
    if isinstance(target, Recording):
        return target
    values = as_float(target)
    values = values[None] if values.ndim == 1 else values
    if values.ndim != 2 or values.numel() == 0 or len(values) > values.shape[1]:
        raise EmgtorchError(
            f"the target of {recording.source} must be (outputs, time), not {tuple(values.shape)}"
        )
    names = [f"output{k + 1}" for k in range(len(values))]
    return Recording(
        values, values.shape[1] / recording.duration, names, source=f"the target of {recording.source}"
    )


def _per_signal(name: str, values: Any, n_signals: int, default: Any) -> list[Any]:
    """Check that an argument has one value per signal, or repeat its default."""
    if values is None:
        return [default] * n_signals
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != n_signals:
        actual = len(values) if hasattr(values, "__len__") and not isinstance(values, str) else repr(values)
        raise EmgtorchError(f"give one {name} for each signal, not {actual} for {n_signals}")
    return list(values)


def trials_from_arrays(
    signals: TrialSignals,
    labels: PerTrial | None,
    fs: SamplingRates | None,
    subjects: PerTrial | None = None,
    sessions: PerTrial | None = None,
    repetitions: PerTrial | None = None,
    targets: TrialSignals | None = None,
) -> list[Trial]:
    """Build one trial per signal. See `Dataset.from_arrays` for the arguments."""
    if is_epochs(signals):
        signals, labels = split_epochs(signals, labels)
    if is_one_signal(signals) or len(signals) == 0:
        raise EmgtorchError("give a list of one or more signals, each (channels, time)")
    n_signals = len(signals)
    rows = zip(
        signals,
        _per_signal("label", labels, n_signals, NO_LABEL),
        _per_signal("subject", subjects, n_signals, 1),
        _per_signal("session", sessions, n_signals, 1),
        _per_signal("repetition", repetitions, n_signals, None),
        _per_signal("target", targets, n_signals, None),
        strict=True,
    )
    sources = (samples for signal in signals for samples in _by_modality(signal).values())
    store = SampleStore(filter(None, map(_as_path, sources)))
    trials: list[Trial] = []
    trial_counts = Counter[tuple[str, str, Label]]()
    for signal, label, subject, session, repetition, target in rows:
        label = str(label) if isinstance(label, str) else as_label(label)
        subject, session = str(as_label(subject)), str(as_label(session))
        trial_counts[subject, session, label] += 1
        repetition = trial_counts[subject, session, label] if repetition is None else as_label(repetition)
        recordings = _read_modalities(signal, fs, len(trials) + 1, store)
        trial = Trial(recordings, label, subject, repetition, session)
        if target is not None:
            trial = replace(trial, targets=_target_recording(target, trial.main))
        trials.append(trial)
    return trials
