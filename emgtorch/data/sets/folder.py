"""Loader for a folder of the user's recordings, which a path pattern or a manifest describes."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from emgtorch.data.background import Background
from emgtorch.data.dataset import Dataset, default_protocol
from emgtorch.data.gaps import DEFAULT_FILL_MS
from emgtorch.data.labels import (
    NO_LABEL,
    Label,
    as_label,
    group_similar_labels,
    missing_labels_error,
    natural_sorted,
)
from emgtorch.data.readers.base import MAX_MEGABYTES, EmptyRecordingError, MultipleBlocksError
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording, Selection
from emgtorch.data.sample_store import SampleStore
from emgtorch.data.sensors import sensor_type
from emgtorch.data.sets.base import Subjects, find_files, loader, select_subjects
from emgtorch.data.sets.file_lists import MANIFEST, Entry, list_by_manifest, list_by_pattern
from emgtorch.data.sets.label_runs import LabelRun, find_runs, has_runs
from emgtorch.data.sets.subject_groups import resolve_groups, warn_of_restarting_numbers
from emgtorch.data.trial import FileOffset, Trial
from emgtorch.errors import EmgtorchError, warn
from emgtorch.options.validation import check_options
from emgtorch.runtime.terminal import track

_ALL_MODALITIES = ""  # The modality key of a file that holds all modalities.


@dataclass
class Listing:
    """The files of one trial or continuous recording.

    Attributes:
        files: The file of each modality.
        fields: The metadata that the files have in common, such as the subject and the label.
        row: The manifest line that lists them, for messages.
    """

    files: dict[str, Path]
    fields: dict[str, str]
    row: str


def _join_modalities(entries: Sequence[Entry]) -> list[Listing]:
    """Merge the entries that differ only in their modality into one listing."""
    listings: dict[Any, Listing] = {}
    for path, fields, row in entries:
        common_fields = {name: value for name, value in fields.items() if name != "modality"}
        key = tuple(sorted(common_fields.items())), None if "modality" in fields else path
        listing = listings.setdefault(key, Listing({}, common_fields, row))
        modality = fields.get("modality", _ALL_MODALITIES)
        if listing.files.setdefault(modality, path) != path:
            raise EmgtorchError(
                f"{path} and {listing.files[modality]} are the same trial; add {{repetition}} to data.pattern"
            )
    return list(listings.values())


@dataclass(frozen=True)
class _ListingReader:
    """Callable that reads the files of a listing into unlabelled trials.

    Attributes:
        options: Arguments of `read` for every file.
        modalities: For each modality, its channels or its further arguments of `read`.
        targets: For regression, the target channels or modality.
        store: Keeps the samples in memory or on disk.
    """

    options: dict[str, Any]
    modalities: Mapping[str, Any]
    targets: Selection | None
    store: SampleStore

    def read_modality(self, files: Mapping[str, Path], modality: str) -> Recording:
        """Read one modality, from its separate file or from the file that holds all modalities."""
        path = files.get(modality) or files.get(_ALL_MODALITIES)
        if path is None:
            raise EmgtorchError(
                f"{next(iter(files.values()))} has no matching file for the modality {modality}"
            )
        settings = self.modalities.get(modality) or {}
        settings = settings if isinstance(settings, Mapping) else {"channels": settings}
        check_options(f"data.modalities.{modality}", read, settings, supplied=["source"])
        options = self.options
        if sensor_type(modality) != "emg" and modality in (*self.modalities, *files):
            # The names apply to the EMG, and another sensor's file need not contain any EMG.
            options = options | {"channel_names": None, "channels": options.get("channels") or "*"}
        return self.store.read(path, **options | dict(settings))

    def read_targets(self, files: Mapping[str, Path], modality: str) -> Recording:
        """Read a modality that holds targets, ignoring `data.channels`, which selects the inputs."""
        options = self.options | {"channels": None, "channel_names": None}
        return replace(self, options=options).read_modality(files, modality)

    def _read_regression_trial(self, files: Mapping[str, Path], names: list[str]) -> Trial:
        """Read a regression trial, whose targets are a modality or are taken from the input channels."""
        assert self.targets is not None
        if isinstance(self.targets, str) and self.targets in names:
            targets = self.read_targets(files, self.targets)
            names = [name for name in names if name != self.targets]
        else:
            all_channels = replace(self, modalities={}).read_targets(files, names[0])
            targets = all_channels.pick(self.targets)
        signals = {name: _drop_target_channels(self.read_modality(files, name), targets) for name in names}
        if not signals:
            raise EmgtorchError(f"{targets.source}: data.targets takes every modality, and leaves no input")
        return Trial(signals, "", "", 1, targets=targets)

    def _read_trial(self, files: Mapping[str, Path]) -> Trial:
        """Read the files, or the selected block of them, as one unlabelled trial."""
        file_modalities = [name or "emg" for name in files]
        names = list(self.modalities) or sorted(
            file_modalities, key=lambda name: (name.lower() != "emg", name)
        )
        if self.targets is None:
            trial = Trial({name: self.read_modality(files, name) for name in names}, "", "", 1)
        else:
            if isinstance(self.targets, str) and self.targets in files and self.targets not in names:
                names.append(self.targets)
            trial = self._read_regression_trial(files, names)
        block = f", block {self.options['block']}" if self.options.get("block") else ""
        return replace(trial, origin=FileOffset(f"{Path(trial.source).resolve()}{block}", 0.0))

    def __call__(self, files: Mapping[str, Path]) -> list[Trial]:
        """Read the files as one unlabelled trial for each block. An empty recording gives none."""
        with self.store.one_file():
            try:
                return [self._read_trial(files)]
            except EmptyRecordingError as error:
                warn(f"{error}, so it is left out")
                return []
            except MultipleBlocksError as multi_block:
                blocks = range(1, multi_block.count + 1)
            return [replace(self, options=self.options | {"block": k})._read_trial(files) for k in blocks]  # noqa: SLF001


def _drop_target_channels(recording: Recording, targets: Recording) -> Recording:
    """Remove the target channels, and return the remaining group with the highest sampling rate."""
    if recording.source != targets.source:
        return recording
    for group in recording, *sorted(recording.others, key=lambda other: -other.fs):
        if inputs := [name for name in group.channels if name not in targets.channels]:
            return recording.pick(inputs)
    raise EmgtorchError(f"{recording.source}: data.targets takes every channel, and leaves no input")


def _labelled_intervals(trial: Trial, fields: Mapping[str, str]) -> list[LabelRun]:
    """Return a recording's labelled intervals, limited to any `start` and `stop` in `fields`."""
    start = float(fields.get("start", 0))
    stop = min(float(fields.get("stop", "inf")), trial.main.duration)
    if start >= stop:
        raise EmgtorchError(
            f"{trial.source}: the manifest starts a trial at {start:g} s, but it ends at {stop:g} s"
        )
    if "label" in fields or trial.targets or not has_runs(trial.main):
        return [LabelRun(as_label(fields.get("label", NO_LABEL)), start, stop)]
    clipped = [
        LabelRun(run.label, max(run.start, start), min(run.stop, stop)) for run in find_runs(trial.main)
    ]
    return [run for run in clipped if run.stop - run.start > 0.5 / trial.main.fs]


def _drop_sample_labels(trial: Trial, stop: float) -> Trial:
    """Drop a trial's per-sample labels, which would take more memory than its on-disk samples."""
    signals = dict(trial.signals)
    for name, recording in trial.signals.items():
        if recording.labels is not None:
            unscreened = recording.unscreened and replace(recording.unscreened, labels=None)
            signals[name] = replace(recording, labels=None, others=[], unscreened=unscreened)
    return replace(trial, signals=signals, span=(0.0, stop))


def read_trials(
    listings: Sequence[Listing], reader: Callable[[dict[str, Path]], list[Trial]]
) -> Iterator[Trial]:
    """Read listings, and cut them into labelled trials.

    Args:
        listings: The files and their metadata.
        reader: Reads a listing's files as one unlabelled trial for each block.

    Yields:
        One trial for each labelled interval. Unless the metadata gives the repetition, the repetitions of
        each class are numbered from 1 within a subject and session.
    """
    counts = Counter[tuple[str, str, Label]]()
    files: dict[str, Path] = {}
    for listing in track(listings, "Reading files"):
        if listing.files != files:  # A manifest may list one file many times.
            files = listing.files
            blocks = reader(files)
        subject = listing.fields.get("subject", "1")
        session = listing.fields.get("session", "1")
        for full_trial in blocks:
            runs = _labelled_intervals(full_trial, listing.fields)
            is_continuous = len(runs) > 1 and all(a.stop >= b.start for a, b in pairwise(runs))
            for label, start, stop in runs:
                assert label is not None
                counts[subject, session, label] += 1
                repetition = as_label(listing.fields.get("repetition", counts[subject, session, label]))
                is_full_length = (start, stop) == (0, full_trial.main.duration)
                trial = (
                    _drop_sample_labels(full_trial, stop)
                    if is_full_length
                    else full_trial.excerpt(start, stop)
                )
                yield replace(
                    trial,
                    label=label,
                    subject=subject,
                    session=session,
                    repetition=repetition,
                    row=listing.row,
                    is_continuous=is_continuous,
                )


def _warn_of_merged_labels(entries: Sequence[Entry]) -> None:
    """Warn if different spellings, such as "1" and "01", are parsed as one label."""
    spellings: dict[Label, set[str]] = {}
    for text in {entry.fields["label"] for entry in entries if "label" in entry.fields}:
        spellings.setdefault(as_label(text), set()).add(text)
    for label, texts in spellings.items():
        if len(texts) > 1:
            warn(f"the labels {sorted(texts)} are taken as one class, {label!r}")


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
    reader = _ListingReader(dict(options), {}, None, SampleStore(files))
    return [trial.main for file in files for trial in reader({_ALL_MODALITIES: file})]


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
    run of one label is then a repetition. If no file has any, the data set is unlabelled.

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
            {"emg": "EMG*", "acc": "ACC*"}.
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
    by_subject: dict[str, list[Entry]] = {}
    listed = list_by_pattern(folder, pattern) if pattern else list_by_manifest(folder, manifest or MANIFEST)
    warn_of_restarting_numbers(listed, pattern)
    has_label_column = (reading or {}).get("label_column", label_column) not in (None, "none")
    for entry in resolve_groups(listed, as_labels=not has_label_column):
        by_subject.setdefault(entry.fields.get("subject", "1"), []).append(entry)
    for group in group_similar_labels(by_subject):
        warn(f"the subjects {group} are separate people, but look like one; correct them in the files")
    selected = select_subjects(by_subject, subjects)
    entries = [entry for subject_entries in selected.values() for entry in subject_entries]
    order = {name: k for k, name in enumerate(natural_sorted(str(entry.path) for entry in entries))}
    entries.sort(key=lambda entry: order[str(entry.path)])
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
    reader = _ListingReader(options, modalities or {}, targets, SampleStore(entry.path for entry in entries))
    trials = list(read_trials(_join_modalities(entries), reader))
    unlabelled = [trial for trial in trials if trial.is_unlabelled]
    if unlabelled and (len(unlabelled) < len(trials) or class_names is not None):
        raise missing_labels_error(unlabelled[0].source)
    if class_names is not None:
        trials = _rename_classes(trials, class_names)
    background_recordings = _read_background(background, options) if background else []
    return Dataset(
        folder.resolve().name,
        trials,
        protocol=default_protocol(trials),
        background=Background.from_recordings(background_recordings),
    )
