"""Describing a folder: the patterns that fit it, its classes and repetitions, and how its files were read."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from emgtorch.cli.arguments import reading_options
from emgtorch.cli.descriptions import describe_channels, describe_classes
from emgtorch.cli.inspect.decisions import show_decisions
from emgtorch.cli.inspect.draft import write_draft
from emgtorch.cli.inspect.faults import show_faults
from emgtorch.cli.inspect.training_command import training_command
from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import natural_sorted
from emgtorch.data.loading import load_dataset
from emgtorch.data.readers.base import NO_COLUMN, READERS, MissingSamplingRateError
from emgtorch.data.reading import detect_format
from emgtorch.data.recording import Recording
from emgtorch.data.sensors import find_emg_modality
from emgtorch.data.sets.file_lists import (
    MANIFEST,
    file_names,
    is_manifest,
    list_by_pattern,
    warn_of_unmatched_files,
)
from emgtorch.data.sets.folder import warn_of_other_sensor_classes
from emgtorch.data.sets.pattern_inference import Candidate, candidate_patterns
from emgtorch.data.sets.proposals import FolderContents, Proposal, propose
from emgtorch.data.sets.subject_groups import resolve_groups
from emgtorch.errors import EmgtorchError, merge_file_messages, merge_file_warnings, pluralise
from emgtorch.runtime.terminal import show_table

_BIDS_RECORDING = re.compile(r"sub-.*_emg\.[be]df$")
_BIDS_SIDECAR = re.compile(r"_(events|channels|electrodes|scans)\.tsv$|_(emg|eeg|coordsystem)\.json$")
_MAX_OBJECTIONS = 3
_MAX_LISTED_DUPLICATES = 5


def _recording_names(root: Path) -> list[str]:
    """List the files that may be recordings: not manifests, sidecars, or the samples that a header names."""
    names = [name for name in file_names(root) if Path(name).suffix.lower() in READERS.keys() - {""}]
    return natural_sorted(
        name
        for name in names
        if detect_format(root / name)[0] == root / name
        and not _BIDS_SIDECAR.search(name)
        and Path(name).name != MANIFEST
        and not ("/" not in name and name.lower().endswith(".csv") and is_manifest(root / name))
    )


def _show_repetitions(data: Dataset) -> None:
    """Print a data set's durations and sessions, and each subject's repetitions of each class."""
    durations = [trial.duration for trial in data]
    sessions = natural_sorted(trial.session for trial in data)
    print(
        f"{pluralise(len(durations), 'recording')} of {min(durations):.2f} to {max(durations):.2f} s; "
        f"{pluralise(len(data.subjects), 'subject')}; sessions: {', '.join(sessions)}"
    )
    counts = Counter((trial.subject, trial.label) for trial in data)
    rows = [[subject, *(counts[subject, label] for label in data.labels)] for subject in data.subjects]
    show_table(["subject", *map(str, data.labels)], rows, "Repetitions of each class:")


def _show_dataset(data: Dataset, with_classes: bool = True) -> Recording:
    """Print a data set's channels, decisions, repetitions, duplicates and faults. Return its first EMG."""
    for name, recording in data.trials[0].signals.items():
        print(f"{name}: {describe_channels(recording)}")
    show_decisions([recording for trial in data for recording in trial.signals.values()])
    if with_classes:
        _show_repetitions(data)
    source_by_digest: dict[str, str] = {}
    duplicates = [
        f"{trial.source} is identical to {source_by_digest[trial.digest]}"
        for trial in data
        if source_by_digest.setdefault(trial.digest, trial.source) != trial.source
    ]
    if len(duplicates) > _MAX_LISTED_DUPLICATES:
        duplicates = [f"{duplicates[0]} (the first of {len(duplicates)} such recordings)"]
    for message in duplicates:
        print(f"Look at: {message}")
    emg = find_emg_modality(data.trials[0].signals)
    recordings = [trial.held(emg) for trial in data]
    show_faults(recordings, [trial.held(name) for trial in data for name in trial.signals if name != emg])
    return recordings[0]


def _show_known_layout(options: Namespace, loader: str, names: Sequence[str]) -> Recording:
    """Describe a folder whose layout is given by --pattern, a manifest or BIDS."""
    layout = {"pattern": options.pattern} if options.pattern else {}
    reading = reading_options(options)
    settings: dict[str, Any] = layout | {"reading": reading} if loader == "folder" else {}
    data = load_dataset(loader, root=str(options.path), **settings)
    if options.write_manifest is None:
        data.require_labels()
    recording = _show_dataset(data, with_classes=not data.is_unlabelled)
    if options.write_manifest is None:
        print(f"To train:\n  {training_command(options, layout, data, loader)}")
    else:
        has_label_column = reading.get("label_column") not in (None, NO_COLUMN)
        entries = resolve_groups(list_by_pattern(options.path, options.pattern), not has_label_column)
        listed = [entry.path.relative_to(options.path).as_posix() for entry in entries]
        write_draft(
            options, natural_sorted([*names, *listed]), [entries], None if data.is_unlabelled else data
        )
    return recording


def _show_proposals(options: Namespace, proposals: Sequence[Proposal]) -> Recording:
    """Describe the folder by each pattern that fits, with the command that trains on it."""
    first = proposals[0]
    if len(proposals) == 1:
        print(f'The pattern "{first.candidate.pattern}" fits. Check the classes below, or give --pattern.')
    recording = _show_dataset(first.data, with_classes=len(proposals) == 1)
    if len(proposals) > 1:
        print(f"{len(proposals)} readings fit, and the files do not say which is right. Choose one:")
    for number, (candidate, _, data, settings) in enumerate(proposals, 1):
        if len(proposals) == 1:
            print("To train:")
        else:
            origin = "the names" if candidate.has_label else "the files"
            print(f'\n{number}. "{candidate.pattern}", with the classes from {origin}')
            print(f"  {pluralise(len(data.subjects), 'subject')}, with {describe_classes(data)}")
        print(f"  {training_command(options, {'pattern': candidate.pattern} | settings, data)}")
    return recording


def _describe_refusals(contents: FolderContents) -> list[str]:
    """Return each kind of refusal once. That of a missing sampling rate names the flag."""
    return merge_file_messages(
        re.sub(r"\bgive fs\b", "give --fs", str(error)) for error in contents.refusals.values()
    )


def _show_files(recordings: Sequence[Recording], n_files: int) -> None:
    """Describe the recordings of a folder that no pattern fits."""
    noun = "file" if len(recordings) == n_files else "recording"
    for description, count in Counter(map(describe_channels, recordings)).items():
        print(f"{pluralise(count, noun)} with {description}")
    show_decisions(recordings)
    show_faults(recordings)


def _write_untested_draft(
    options: Namespace, candidates: Sequence[Candidate], contents: FolderContents
) -> None:
    """Write a manifest of a folder that no pattern fits, from what the names suggest."""
    plausible = [candidate for candidate in candidates if candidate.has_label] or candidates[-1:]
    readings = [resolve_groups(contents.match(candidate.pattern), as_labels=True) for candidate in plausible]
    write_draft(options, _listable_names(contents), readings)


def _listable_names(contents: FolderContents) -> Sequence[str]:
    """Return the files for a manifest. Among readable files, a refused one is probably no recording."""
    refused = {
        path for path, error in contents.refusals.items() if not isinstance(error, MissingSamplingRateError)
    }
    names = [name for name in contents.names if contents.root / name not in refused] or contents.names
    if n_omitted := len(contents.names) - len(names):
        print(f"The manifest leaves out {pluralise(n_omitted, 'file')} that cannot be read.")
    return names


def _show_unknown_layout(options: Namespace, names: Sequence[str]) -> Recording:
    """Propose patterns for a folder, and describe it by those that fit, or else file by file."""
    contents = FolderContents(options.path, names, reading_options(options))
    candidates = candidate_patterns(names)
    with merge_file_warnings():
        proposals, objections = propose(candidates, contents)
        needs_all_files = options.write_manifest or not proposals
        blocks = contents.read([options.path / name for name in names]) if needs_all_files else []
    if not proposals and not blocks:
        if options.write_manifest:
            _write_untested_draft(options, candidates, contents)
        refusals = "\n".join(_describe_refusals(contents))
        raise EmgtorchError(refusals or f"{options.path} holds no recording that can be read")
    for refusal in _describe_refusals(contents):
        print(f"Cannot read {refusal}")
    if proposals:
        first = proposals[0]
        warn_of_unmatched_files(options.path, names, first.candidate.pattern)
        warn_of_other_sensor_classes(first.settings.get("exclude", []))
        recording = _show_proposals(options, proposals)
        if options.write_manifest:
            readings = [proposal.entries for proposal in proposals]
            # Of several readings, the split must suit the one that the user picks.
            data = first.data if len(proposals) == 1 else None
            write_draft(options, _listable_names(contents), readings, data, first.settings if data else None)
        return recording
    _show_files([block.trial.main for block in blocks], len(names) - len(contents.refusals))
    print("No pattern fits the names and the files.")
    for pattern, objection in list(objections.items())[:_MAX_OBJECTIONS]:
        print(f'  With "{pattern}", {objection}.')
    if options.write_manifest:
        _write_untested_draft(options, candidates, contents)
    else:
        print('Give --pattern, such as "S{subject}/{label}_{repetition}.csv", or add')
        print(f"--write-manifest {MANIFEST} to list the files in a table that you fill in.")
    return blocks[0].trial.main


def show_folder(options: Namespace) -> Recording:
    """Describe a folder, and return its first EMG recording.

    The layout comes from --pattern, a manifest or BIDS. Failing those, and for a new draft manifest, patterns
    are inferred from the names.
    """
    names = _recording_names(options.path)
    if options.pattern or (options.write_manifest is None and (options.path / MANIFEST).exists()):
        return _show_known_layout(options, "folder", names)
    if options.write_manifest is None and any(map(_BIDS_RECORDING.search, names)):
        return _show_known_layout(options, "bids", names)
    if not names:
        raise EmgtorchError(f"{options.path} holds no recording that can be read")
    return _show_unknown_layout(options, names)
