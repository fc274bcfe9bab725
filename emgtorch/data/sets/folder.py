"""A user's own recordings."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from emgtorch.data.dataset import Dataset, Trial, excerpt
from emgtorch.data.reading import MAX_MEGABYTES, read
from emgtorch.data.recording import Label, Recording, Selection, as_label, natural_order
from emgtorch.data.sets.base import Subjects, choose, find_files, loader
from emgtorch.data.sets.file_lists import Entry, by_manifest, by_pattern
from emgtorch.errors import EmgtorchError
from emgtorch.options import check_options
from emgtorch.terminal import track

_MANIFEST = "manifest.csv"
_PULSE_S = 0.1  # an event shorter than this marks a start, and its class runs to the next event


def _runs(recording: Recording) -> Iterator[tuple[Label, float, float]]:
    """(label, start, stop) for each run of a label column, or for each event."""
    labelled = next((r for r in (recording, *recording.others) if r.labels is not None), None)
    if labelled is not None and labelled.labels is not None:
        labels = labelled.labels
        edges = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
        for start, stop in zip(edges, edges[1:], strict=False):
            if labels[start] == labels[start] and labels[start] != "":
                yield as_label(labels[start]), start / labelled.fs, stop / labelled.fs
    elif recording.events:
        events = sorted(recording.events)
        for event, following in zip(events, [*(e.time for e in events[1:]), recording.duration], strict=True):
            end = min(
                event.time + event.duration if event.duration >= _PULSE_S else following, recording.duration
            )
            if end - max(event.time, 0) >= 1 / recording.fs:
                yield as_label(event.label), max(event.time, 0), end
    else:
        advice = "put {label} in data.pattern, or set data.label_column"
        raise EmgtorchError(f"{recording.source}: it has no labels or events; {advice}")


def _join_modalities(entries: list[Entry]) -> list[tuple[dict[str, Path], dict[str, str]]]:
    """Files that differ only in their modality are one trial."""
    joined: dict[Any, tuple[dict[str, Path], dict[str, str]]] = {}
    for path, fields in entries:
        shared = {name: value for name, value in fields.items() if name != "modality"}
        key = tuple(sorted(shared.items())), None if "modality" in fields else path
        files, name = joined.setdefault(key, ({}, shared))[0], fields.get("modality", "")
        if name in files and files[name] != path:
            raise EmgtorchError(
                f"{path} and {files[name]} are the same trial; add {{repetition}} to data.pattern"
            )
        files[name] = path
    return list(joined.values())


def _read_signals(
    files: Mapping[str, Path], modalities: Mapping[str, Any], common: dict[str, Any]
) -> dict[str, Recording]:
    names = list(modalities) or sorted(
        (name or "emg" for name in files), key=lambda n: (n.lower() != "emg", n)
    )
    signals = {}
    for name in names:
        path = files.get(name) or files.get("")
        if path is None:
            raise EmgtorchError(f"{next(iter(files.values()))} has no matching file for the modality {name}")
        own = modalities.get(name) or {}
        own = own if isinstance(own, Mapping) else {"channels": own}
        check_options(f"data.modalities.{name}", read, own, given=["source"])
        signals[name] = read(path, **(common | dict(own)))
    return signals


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
) -> Dataset:
    """Files listed by a pattern or a manifest. Without {label}, each run of a label is a repetition."""
    find_files(root, "*", "docs/your-data.md shows the layouts")
    folder = Path(root or "").expanduser()
    if pattern is None and manifest is None and not (folder / _MANIFEST).is_file():
        raise EmgtorchError(
            "say which files to read, as in \"data.pattern='S{subject}/{label}_{repetition}.csv'\""
        )
    by_subject: dict[str, list[Entry]] = {}
    for entry in by_pattern(folder, pattern) if pattern else by_manifest(folder, manifest or _MANIFEST):
        by_subject.setdefault(entry[1].get("subject", "1"), []).append(entry)
    entries = [entry for own in choose(by_subject, subjects).values() for entry in own]
    order = {name: k for k, name in enumerate(natural_order(str(path) for path, _ in entries))}
    entries.sort(key=lambda entry: order[str(entry[0])])

    common = dict(
        fs=fs,
        channels=channels,
        label_column=label_column,
        variable=variable,
        encoding=encoding,
        max_megabytes=max_megabytes,
    )
    trials, counts = [], Counter[tuple[str, str, Label]]()
    last: tuple[dict[str, Path], dict[str, Recording]] = {}, {}  # a manifest may list one file many times
    for files, fields in track(_join_modalities(entries), "Reading files"):
        signals = last[1] if files == last[0] else _read_signals(files, modalities or {}, common)
        last, main = (files, signals), next(iter(signals.values()))
        subject, session = fields.get("subject", "1"), fields.get("session", "1")
        start, stop = float(fields.get("start", 0)), min(float(fields.get("stop", "inf")), main.duration)
        if start >= stop:
            raise EmgtorchError(
                f"{main.source}: the manifest starts a trial at {start:g} s, but it ends at {stop:g} s"
            )
        for label, *span in [(as_label(fields["label"]), start, stop)] if "label" in fields else _runs(main):
            counts[subject, session, label] += 1
            repetition = as_label(fields.get("repetition", counts[subject, session, label]))
            whole = span == [0, main.duration]
            parts, inside = (signals, (0.0, main.duration)) if whole else excerpt(signals, *span)
            trials.append(Trial(parts, label, subject, repetition, session, inside))
    return Dataset(folder.resolve().name, trials)
