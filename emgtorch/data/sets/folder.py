"""Loader for a folder of the user's recordings, which a path pattern or a manifest describes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from emgtorch.data.background import Background
from emgtorch.data.channel_metadata import is_named_emg
from emgtorch.data.dataset import Dataset, default_protocol
from emgtorch.data.gaps import DEFAULT_FILL_MS
from emgtorch.data.labels import (
    Label,
    as_label,
    group_similar_labels,
    is_rest,
    missing_labels_error,
    natural_sorted,
)
from emgtorch.data.readers.base import MAX_MEGABYTES
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording, Selection
from emgtorch.data.sample_store import SampleStore
from emgtorch.data.sets.base import Subjects, find_files, loader, select_subjects
from emgtorch.data.sets.blocks import cut_trials, files_of, read_blocks
from emgtorch.data.sets.file_lists import MANIFEST, Entry, list_by_manifest, list_by_pattern, sort_entries
from emgtorch.data.sets.label_columns import share_label_column
from emgtorch.data.sets.listings import ALL_MODALITIES, ListingReader, join_modalities
from emgtorch.data.sets.subject_groups import resolve_groups, warn_of_restarting_numbers
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn
from emgtorch.options.validation import check_options

_MIN_EMG_CLASSES = 2  # With fewer classes named as EMG, the name may be chance.


def _warn_of_merged_labels(entries: Sequence[Entry]) -> None:
    """Warn if different spellings, such as "1" and "01", are parsed as one label."""
    spellings: dict[Label, set[str]] = {}
    for text in {entry.fields["label"] for entry in entries if "label" in entry.fields}:
        spellings.setdefault(as_label(text), set()).add(text)
    for label, texts in spellings.items():
        if len(texts) > 1:
            warn(f"the labels {sorted(texts)} are taken as one class, {label!r}")


def _select_subjects(names: Sequence[str], subjects: Subjects) -> set[str]:
    """Return the requested subjects among `names`, and warn of names that look like one person's."""
    for group in group_similar_labels(names):
        warn(f"the subjects {group} are separate people, but look like one; correct them in the files")
    return set(select_subjects(dict.fromkeys(names), subjects))


def find_other_sensor_classes(trials: Sequence[Trial]) -> list[str]:
    """Find classes that are probably sensors, such as a sheet LOAD beside EMG_push and EMG_pull."""
    names = natural_sorted(str(trial.label) for trial in trials)
    if sum(map(is_named_emg, names)) < _MIN_EMG_CLASSES:
        return []
    return [name for name in names if not is_named_emg(name) and not is_rest(name)]


def warn_of_other_sensor_classes(labels: Sequence[str]) -> None:
    """Warn of the classes that `find_other_sensor_classes` has found, if any."""
    if labels:
        warn(
            f"the classes {labels} may be other sensors and no EMG, as all other classes are named EMG; "
            "leave them out with data.exclude"
        )


def _rename_classes(trials: list[Trial], names: Sequence[str] | Mapping[Label, str]) -> list[Trial]:
    """Rename the classes, by a mapping from labels or by a list in the labels' natural order."""
    labels = natural_sorted(trial.label for trial in trials)
    if not isinstance(names, Mapping):
        if isinstance(names, str) or len(names) != len(labels):
            raise EmgtorchError(
                f"data.class_names needs one name for each of the classes {labels}, not {names}"
            )
        names = dict(zip(labels, names, strict=True))
    renames = {as_label(label): as_label(name) for label, name in names.items()}
    if unknown_labels := [label for label in renames if label not in labels]:
        warn(f"data.class_names names {unknown_labels}, which the files lack; their classes are {labels}")
    if len({renames.get(label, label) for label in labels}) < len(labels):
        raise EmgtorchError(f"data.class_names gives two classes one name: {renames}")
    return [replace(trial, label=renames.get(trial.label, trial.label)) for trial in trials]


def background_files(root: str | Path) -> list[Path]:
    """List the background files: `root` itself, the files of its manifest, or else all files under it."""
    path = Path(root).expanduser()
    if (path / MANIFEST).is_file():
        files = [entry.path for entry in list_by_manifest(path, MANIFEST)]
    else:
        files = [path] if path.is_file() else [file for file in sorted(path.rglob("[!.]*")) if file.is_file()]
    if not files:
        raise EmgtorchError(f"data.background {root} holds no file; name recordings of everyday activity")
    return list(dict.fromkeys(files))


def _read_background(root: str, options: Mapping[str, Any]) -> list[Recording]:
    """Read the background recordings, with the same `read` options as the trials."""
    files = background_files(root)
    reader = ListingReader(dict(options), {}, None, SampleStore(files))
    return [trial.main for file in files for trial in reader({ALL_MODALITIES: file})]


@loader("folder")
def load_folder(
    root: str | None = None,
    subjects: Subjects = None,
    pattern: str | None = None,
    manifest: str | None = None,
    fs: float | None = None,
    channels: Selection | None = None,
    label_column: str | int | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    modalities: Mapping[str, Any] | None = None,
    max_megabytes: float = MAX_MEGABYTES,
    targets: Selection | None = None,
    fill_gaps_ms: float = DEFAULT_FILL_MS,
    reading: Mapping[str, Any] | None = None,
    background: str | None = None,
    class_names: Sequence[str] | Mapping[Label, str] | None = None,
    channel_names: Sequence[str] | Mapping[str, str] | None = None,
) -> Dataset:
    """Load the user's recordings, in any format that `emgtorch.read` supports.

    If neither the pattern nor the manifest gives a label, it comes from the files' labels or events. Each
    run of one label is then a repetition. If no file has any, the data set is unlabelled. Likewise, the
    subject is otherwise the one that a file states.

    Args:
        root: The folder of the recordings.
        subjects: The subjects to load. By default, all.
        pattern: The files' paths, with any of the fields {subject}, {label}, {repetition}, {session},
            {modality} and {group}, such as "S{subject}/{label}_{repetition}.csv". {group} becomes part of
            the subject's name, and is the class unless there is a {label} or a `label_column`.
        manifest: A table that lists the files, used if there is no pattern. The default is "manifest.csv".
        fs: The sampling rate in Hz, for files that state none.
        channels: The names or patterns of the input channels. By default, those that are EMG.
        label_column: The name or index of the column of labels.
        variable: The variable, sheet or stream that holds the signal.
        encoding: The encoding of text files.
        modalities: For each modality, its channels or its arguments of `emgtorch.read`, such as
            {"emg": "EMG*", "acc": "ACC*"}. With None, "eeg" takes the channels of that type.
        max_megabytes: Reject any file that is larger than this, or that unpacks to more.
        targets: For regression, the target channels or the name of a modality.
        fill_gaps_ms: Interpolate gaps of up to this length. 0 disables it.
        reading: Further arguments of `emgtorch.read`, such as {"block": 1}.
        background: For gesture detection, a file or folder of everyday activity.
        class_names: New names for the classes, as {label: name} or as a list in the order of the labels.
        channel_names: New names for the channels, as {old name: new name} or as a list.
    """
    find_files(root, "*", "docs/your-data.md shows the layouts")  # Raises if `root` is missing or empty.
    folder = Path(root or "").expanduser()
    if pattern is None and manifest is None and not (folder / MANIFEST).is_file():
        raise EmgtorchError(
            'say which files to read, as in "data.pattern=S{subject}/{label}_{repetition}.csv"; '
            "`emgtorch inspect` proposes a pattern for a folder"
        )
    check_options("data.reading", read, reading or {}, supplied=["source"])
    listed = list_by_pattern(folder, pattern) if pattern else list_by_manifest(folder, manifest or MANIFEST)
    warn_of_restarting_numbers(listed, pattern)
    has_label_column = (reading or {}).get("label_column", label_column) not in (None, "none")
    entries = resolve_groups(listed, as_labels=not has_label_column)
    # If a file may state its subject, it has to be read before the subjects can be selected.
    if all("subject" in entry.fields for entry in entries):
        selected = _select_subjects([entry.fields["subject"] for entry in entries], subjects)
        entries = [entry for entry in entries if entry.fields["subject"] in selected]
    _warn_of_merged_labels(entries)

    options = dict(
        fs=fs,
        channels=channels,
        channel_names=channel_names,
        label_column=label_column,
        variable=variable,
        encoding=encoding,
        max_megabytes=max_megabytes,
        fill_gaps_ms=fill_gaps_ms,
    )
    options |= reading or {}
    reader = ListingReader(options, modalities or {}, targets, SampleStore(entry.path for entry in entries))
    listings = join_modalities(sort_entries(entries))
    blocks = read_blocks(listings, reader)
    without_label = (files_of(listing) for listing in listings if "label" not in listing.fields)
    if targets is None:
        blocks |= share_label_column({files: blocks[files] for files in without_label}, reader)
    trials = list(cut_trials(listings, blocks))
    if not all("subject" in entry.fields for entry in entries):
        selected = _select_subjects([trial.subject for trial in trials], subjects)
        trials = [trial for trial in trials if trial.subject in selected]
    warn_of_other_sensor_classes(find_other_sensor_classes(trials))
    unlabelled = [trial for trial in trials if trial.is_unlabelled]
    if unlabelled and (len(unlabelled) < len(trials) or class_names is not None):
        raise missing_labels_error(unlabelled[0].source, unlabelled[0].row)
    if class_names is not None:
        trials = _rename_classes(trials, class_names)
    background_recordings = _read_background(background, options) if background else []
    return Dataset(
        folder.resolve().name,
        trials,
        protocol=default_protocol(trials),
        background=Background.from_recordings(background_recordings),
    )
