"""The tables that BIDS keeps beside a recording: its events, and its channels' types, units and state."""

import csv
import re
from dataclasses import replace
from pathlib import Path

from emgtorch.data.readers.base import Request
from emgtorch.data.recording import Event, Recording
from emgtorch.data.units import conversion

_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_(emg|eeg)")
_UNKNOWN = "n/a", ""
_LEVELS = 4  # A table may stand beside the file, or with its session, its subject or the whole set.
Row = dict[str, str]


def entities(path: Path) -> dict[str, str]:
    """The pairs in a name such as sub-01_task-grip_emg.edf."""
    return dict(part.split("-", 1) for part in path.stem.split("_") if "-" in part)


def sidecar(path: Path, suffix: str) -> list[Row]:
    """The rows of the nearest table whose entities are all the recording's own, as BIDS lets it inherit."""
    if not _NAME.fullmatch(path.stem):
        return []
    own = entities(path).items()
    for folder in path.absolute().parents[:_LEVELS]:
        if tables := [table for table in folder.glob(f"*{suffix}.tsv") if entities(table).items() <= own]:
            with max(tables, key=lambda table: len(entities(table))).open(
                encoding="utf-8-sig", newline=""
            ) as file:
                return list(csv.DictReader(file, delimiter="\t", restval=""))
        if (folder / "dataset_description.json").exists():
            break
    return []


def _events(rows: list[Row]) -> list[Event]:
    """A row's class is its trial_type, or else its value. Stretches that are marked as bad are no class."""
    column = "trial_type" if any(row.get("trial_type", "") not in _UNKNOWN for row in rows) else "value"
    return [
        Event(
            float(row["onset"]), 0.0 if row["duration"] in _UNKNOWN else float(row["duration"]), row[column]
        )
        for row in rows
        if row["onset"] not in _UNKNOWN
        and row.get(column, "") not in _UNKNOWN
        and not row[column].upper().startswith("BAD_")
    ]


def _in_stated_units(recording: Recording, stated: dict[str, Row]) -> Recording:
    """The file's own unit stands if it has one, since it is what scales the samples."""
    units = []
    for name, unit in zip(recording.channels, recording.units, strict=True):
        listed = stated.get(name, {}).get("units", "")
        is_convertible = unit and conversion(unit, listed) is not None
        units.append(unit if is_convertible or listed in _UNKNOWN else listed)
    return replace(recording, units=units)


def with_sidecars(request: Request, found: list[Recording]) -> list[Recording]:
    """The recordings of a file, with what its tables say if it is named as BIDS names them."""
    if stated := {row["name"]: row for row in sidecar(request.path, "channels")}:
        request.given_signals.update(
            name for name, row in stated.items() if row.get("type", "").upper() == "EMG"
        )
        found = [_in_stated_units(recording, stated) for recording in found]
    if events := _events(sidecar(request.path, "events")):
        found = [replace(recording, events=sorted(events)) for recording in found]
    return found
