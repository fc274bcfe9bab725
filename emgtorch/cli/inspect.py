"""`emgtorch inspect`: describe a file or a folder of recordings, and report signal-quality problems."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from emgtorch.cli.arguments import check_outputs, read_file, reading_options
from emgtorch.cli.descriptions import describe_channels
from emgtorch.cli.shells import format_training_command
from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import natural_sorted
from emgtorch.data.loading import load_dataset
from emgtorch.data.quality import Finding, group_by_fault, measure_quality
from emgtorch.data.readers.arrays import TREE_LOADERS
from emgtorch.data.readers.base import READERS, MultipleBlocksError, Request
from emgtorch.data.readers.trees import describe_tree
from emgtorch.data.recording import Recording
from emgtorch.data.sensors import find_emg_modality
from emgtorch.data.sets.file_lists import MANIFEST, file_names
from emgtorch.data.sets.pattern_inference import propose_pattern, swap_fields
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.plotting import figures, signal_figures
from emgtorch.runtime.terminal import show_table, track

_MAX_LISTED_LABELS = 40
_MAX_AMPLITUDE_SAMPLES = 20_000
_AMPLITUDE_FLOOR = 1e-12  # keeps the logarithm of a flat channel finite
_EMPTY_END = "empty last rows"
_EMPTY_END_ADVICE = "another column may be longer; if not, the recording was cut short"


class _Case(NamedTuple):
    """A finding in one recording, with the quality table of the channels that it names."""

    recording: Recording
    finding: Finding
    quality: pd.DataFrame


def _findings(quality: pd.DataFrame) -> list[Finding]:
    """List the faults in a quality table, and the missing values at the end, which are not gaps."""
    findings = group_by_fault(quality)
    if channels := list(quality.index[(quality.missing > 0) & (quality.gaps == 0)]):
        findings.append(Finding(_EMPTY_END, channels, _EMPTY_END_ADVICE))
    return findings


def _describe_extent(fault: str, cases: Sequence[_Case]) -> str:
    """Say how much of the signal a dropout takes, as the start of its advice. Other faults get ""."""
    quality = pd.concat([case.quality for case in cases])
    if fault in ("gaps", _EMPTY_END):
        return f"{pluralise(quality.missing.sum(), 'missing value')}; "
    if fault == "flat" and quality.flat_s.max() > 0:
        return f"constant for up to {quality.flat_s.max():.1f} s; "
    return ""


def _show_faults(recordings: Sequence[Recording], other_sensors: Sequence[Recording] = ()) -> None:
    """Print a line for each type of signal fault, with the affected channels and a remedy.

    Args:
        recordings: The EMG recordings.
        other_sensors: Recordings of other modalities, to which the EMG-specific checks do not apply.
    """
    cases_by_fault: dict[str, list[_Case]] = {}
    all_recordings = [*recordings, *other_sensors]
    for k, recording in enumerate(all_recordings):
        is_emg = k < len(recordings)
        quality = measure_quality(recording.signal, recording.fs, recording.channels, recording.units, is_emg)
        for finding in _findings(quality):
            case = _Case(recording, finding, quality[quality.index.isin(finding.channels)])
            cases_by_fault.setdefault(finding.fault, []).append(case)
    for fault, cases in cases_by_fault.items():
        channels = natural_sorted(name for case in cases for name in case.finding.channels)
        example = cases[0]
        location = ""
        if len(all_recordings) > 1:
            location = (
                f" (in {len(cases)} of {len(all_recordings)} recordings, such as {example.recording.source})"
            )
        advice = _describe_extent(fault, cases) + example.finding.remedy
        print(f"Look at: {fault} in {', '.join(channels)}{location}: {advice}")
    if not cases_by_fault:
        print("Found no fault in any channel.")


def _show_recording(recording: Recording) -> None:
    """Print a recording's channels, the reader's guesses, its classes and events, and its faults."""
    print(
        f"{recording.source}: {recording.signal.shape[1]} samples, "
        f"{recording.duration:.3f} s\n{describe_channels(recording)}"
    )
    for other in recording.others:
        print(f"Also, with --channels, {describe_channels(other)}")
    if recording.guesses:
        print("Guessed, with the setting that overrides each:", *recording.guesses, sep="\n  ")
    class_counts = Counter(
        label for label, _ in groupby(() if recording.labels is None else recording.labels.tolist())
    )
    event_counts = Counter(event.label for event in recording.events)
    for heading, counts in ("class", class_counts), ("event", event_counts):
        if counts:
            show_table([heading, "repetitions"], counts.most_common(_MAX_LISTED_LABELS))
    _show_faults([recording])


def _show_dataset(dataset: Dataset) -> list[Recording]:
    """Print a data set's channels, repetitions, duplicates and faults. Return its EMG recordings."""
    for name, recording in dataset.trials[0].signals.items():
        print(f"{name}: {describe_channels(recording)}")
    durations = [trial.bounds[1] - trial.bounds[0] for trial in dataset.trials]
    sessions = natural_sorted(trial.session for trial in dataset.trials)
    print(
        f"{pluralise(len(durations), 'recording')} of {min(durations):.2f} to {max(durations):.2f} s; "
        f"sessions: {', '.join(sessions)}"
    )
    counts = Counter((trial.subject, trial.label) for trial in dataset.trials)
    rows = [[subject, *(counts[subject, label] for label in dataset.labels)] for subject in dataset.subjects]
    show_table(["subject", *map(str, dataset.labels)], rows, "Repetitions of each class:")
    source_by_digest: dict[str, str] = {}
    for trial in dataset.trials:
        if source_by_digest.setdefault(trial.digest, trial.source) != trial.source:
            print(f"Look at: {trial.source} is identical to {source_by_digest[trial.digest]}")
    emg = find_emg_modality(dataset.trials[0].signals)
    recordings = [trial.held(emg) for trial in dataset]
    _show_faults(recordings, [trial.held(name) for trial in dataset for name in trial.signals if name != emg])
    return recordings


def _show_files(names: Sequence[str], options: Namespace) -> list[Recording]:
    """Read and describe each file separately, for a folder whose layout is unknown."""
    recordings = []
    for name in track(names, "Reading files"):
        try:
            recordings.append(read_file(options.path / name, options))
        except EmgtorchError as error:
            print(f"Cannot read {error}")
    if not recordings:
        raise EmgtorchError(f"{options.path} holds no recording that can be read")
    for description, count in Counter(map(describe_channels, recordings)).items():
        print(f"{pluralise(count, 'file')} with {description}")
    _show_faults(recordings)
    print('Add --pattern, such as "S{subject}/{label}_{repetition}.csv", to see the classes and repetitions.')
    return recordings


def _suggest_training_command(loader: str, data: Dataset, pattern: str | None, options: Namespace) -> str:
    """Return the `emgtorch train` command that reads the data as it was just inspected."""
    reading = reading_options(options) if loader == "folder" else {}
    settings = [f"data.root={options.path}", *([f"data.pattern={pattern}"] if pattern else [])]
    if "fs" in reading:
        settings.append(f"data.fs={reading.pop('fs'):g}")
    if reading:
        entries = ", ".join(f"{name}: {value!r}" for name, value in reading.items())
        settings.append(f"data.reading={{{entries}}}")
    if options.plugins:
        settings.append(f"plugins={options.plugins!r}")
    if min(Counter((trial.subject, trial.label) for trial in data).values()) == 1:
        settings.append("split=blocks")
    return format_training_command(
        {"model": "recommended", "data": loader} | dict(override.split("=", 1) for override in settings)
    )


def _explained_variance(data: Dataset, get_group: Callable[[Trial], object]) -> float:
    """Return the fraction of the variance in the first subject's log amplitudes that a grouping explains.

    Amplitudes depend more on the class than on the repetition, so this tells which number in a file's name
    is the class.
    """
    trials = data.of(data.subjects[0])
    log_amplitudes = pd.DataFrame(
        [trial.main.signal[:, :_MAX_AMPLITUDE_SAMPLES].nan_to_num().std(1).tolist() for trial in trials]
    )
    log_amplitudes = np.log(log_amplitudes + _AMPLITUDE_FLOOR)
    within_variance = log_amplitudes.groupby([get_group(trial) for trial in trials]).var().mean().sum()
    return 1 - within_variance / log_amplitudes.var().sum() if within_variance > 0 else 0.0


def _are_fields_swapped(data: Dataset) -> bool:
    """Return whether the repetition numbers explain the amplitudes better than the labels do."""
    by_repetition = _explained_variance(data, attrgetter("repetition"))
    return by_repetition > _explained_variance(data, attrgetter("label"))


def _show_folder(options: Namespace) -> list[Recording]:
    """Describe a folder, and return its EMG recordings.

    The layout comes from --pattern, a manifest or BIDS. Failing those, a pattern is inferred from the names.
    """
    root = options.path
    pattern = options.pattern
    names = [name for name in file_names(root) if Path(name).suffix.lower() in READERS.keys() - {""}]
    has_layout = bool(pattern) or (root / MANIFEST).exists()
    is_bids = not has_layout and any(re.search(r"sub-.*_emg\.[be]df$", name) for name in names)
    loader = "bids" if is_bids else "folder"
    is_proposed = loader == "folder" and not has_layout
    if is_proposed and not (names and (pattern := propose_pattern(names))):
        return _show_files(names, options)
    settings = {"pattern": pattern, "reading": reading_options(options)} if loader == "folder" else {}
    try:
        data = load_dataset(loader, root=str(root), **settings)
        data.require_labels()
    except EmgtorchError as error:
        if not is_proposed:
            raise
        print(f'The names suggest the pattern "{pattern}", but {error}')
        return _show_files(names, options)
    if is_proposed and pattern:
        is_ambiguous = "{repetition}" in pattern and all(isinstance(label, int) for label in data.labels)
        if is_ambiguous and _are_fields_swapped(data):
            pattern = swap_fields(pattern)
            data = load_dataset(loader, root=str(root), pattern=pattern, reading=reading_options(options))
        print(f'The names suggest the pattern "{pattern}". Check the classes below, or give --pattern.')
        if is_ambiguous:
            print(
                f'The two numbers could also be "{swap_fields(pattern)}", but the signals fit that less well.'
            )
    recordings = _show_dataset(data)
    print(f"To train:\n  {_suggest_training_command(loader, data, pattern, options)}")
    return recordings


def _show_file(options: Namespace) -> Recording:
    """Describe one file, and return its recording.

    The arrays of a hierarchical file are listed first, since that list is needed most when reading fails.
    """
    if options.path.is_file() and (load := TREE_LOADERS.get(options.path.suffix.lower())):
        with suppress(Exception):  # `read_file` reports the error below.
            print(
                "It holds these arrays, whose paths --variable takes:",
                *describe_tree(load(Request(options.path))),
                sep="\n  ",
            )
    try:
        recording = read_file(options.path, options)
    except MultipleBlocksError as error:
        print(f"{error}. This is the first.")
        recording = read_file(options.path, Namespace(**vars(options) | {"block": 1}))
    _show_recording(recording)
    return recording


def run(options: Namespace) -> None:
    """Describe a file or a folder. The plot of a folder shows its first recording."""
    check_outputs(options)
    recordings = _show_folder(options) if options.path.is_dir() else [_show_file(options)]
    if options.plot:
        figures.save(signal_figures.plot_signal_and_spectrum(recordings[0]), options.plot, options.overwrite)
