"""The tables that BIDS keeps beside a recording: its events, and its channels' types, units and state."""

import csv
import itertools
import re
from dataclasses import replace
from pathlib import Path

from emgtorch.data.readers.base import NO_COLUMN, Request
from emgtorch.data.readers.tables.encoding import as_utf8
from emgtorch.data.recording import Event, Recording
from emgtorch.data.units import conversion
from emgtorch.errors import counted

_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_(emg|eeg)")
_UNKNOWN = "n/a", "na", "nan", ""
_TIMES = "onset", "duration"
_NEEDED = {"channels": "name", "events": "onset"}
_LEVELS = 4  # A table may stand beside the file, or with its session, its subject or the whole set.
Row = dict[str, str]


def entities(path: Path) -> dict[str, str]:
    """The pairs in a name such as sub-01_task-grip_emg.edf."""
    return dict(part.split("-", 1) for part in path.stem.split("_") if "-" in part)


def _cells(line: str) -> list[str]:
    """A quotation mark that is not closed is only a character."""
    cells = line.split("\t") if line.count('"') % 2 else next(csv.reader([line], delimiter="\t"))
    return [cell.strip() for cell in cells]


def _read_table(table: Path, needed: str) -> list[Row]:
    """The rows under a header in any case, which must name the column `needed`."""
    request = Request(table)
    lines = [
        _cells(line) for line in as_utf8(request, table.read_bytes()).decode().split("\n") if line.strip()
    ]
    names = [re.sub(r"[ -]", "_", name.lower()) for name in lines[0]] if lines else [needed]
    if needed not in names:
        raise request.error(f"its first line must name the column {needed}, among others that tabs part")
    rows = [dict.fromkeys(names, "") | dict(zip(names, cells, strict=False)) for cells in lines[1:]]
    for row, column in itertools.product(rows, _TIMES):
        if row.get(column, "").lower() in _UNKNOWN:
            row[column] = ""
        elif not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", row[column], re.I):
            raise request.error(f"its {column} {row[column]!r} is no number of seconds")
    return [row | {column: row[column].replace(",", ".") for column in _TIMES} for row in rows]


def sidecar(path: Path, suffix: str) -> list[Row]:
    """The rows of the nearest table whose entities are all the recording's own, as BIDS lets it inherit."""
    if not _NAME.fullmatch(path.stem):
        return []
    own = entities(path).items()
    for folder in path.absolute().parents[:_LEVELS]:
        if tables := [table for table in folder.glob(f"*{suffix}.tsv") if entities(table).items() <= own]:
            return _read_table(max(tables, key=lambda table: len(entities(table))), _NEEDED[suffix])
        if (folder / "dataset_description.json").exists():
            break
    return []


def _class_column(request: Request, rows: list[Row]) -> str:
    """The one that `label_column` names; or else trial_type, unless only `value` tells the events apart."""
    if request.label_column not in (None, NO_COLUMN):
        if (column := str(request.label_column).lower()) not in rows[0]:
            raise request.error(f"its table of events has no column {column!r}; it has {list(rows[0])}")
        return column
    types, values = (
        len({row.get(name, "").lower() for row in rows} - set(_UNKNOWN)) for name in ("trial_type", "value")
    )
    column = "value" if types == 0 or types == 1 < values else "trial_type"
    request.note(f"the classes are the events' {column}", "label_column")
    return column


def _events(request: Request, rows: list[Row], duration: float) -> list[Event]:
    """Stretches that are marked as bad are no class."""
    rows = [row for row in rows if row["onset"] and not row.get("trial_type", "").upper().startswith("BAD_")]
    if not rows:
        return []
    column = _class_column(request, rows)
    events = [
        Event(float(row["onset"]), float(row["duration"] or 0), row[column])
        for row in rows
        if row.get(column, "").lower() not in _UNKNOWN and not row[column].upper().startswith("BAD_")
    ]
    if 0 < (late := sum(event.time >= duration for event in events)) < len(events):
        request.warn(f"its table of events has {counted(late, 'event')} after its end, at {duration:g} s")
    return events


def _in_stated_units(recording: Recording, stated: dict[str, Row]) -> Recording:
    """The file's own unit stands if it has one, since it is what scales the samples."""
    units = []
    for name, unit in zip(recording.channels, recording.units, strict=True):
        listed = stated.get(name, {}).get("units", "")
        is_convertible = unit and conversion(unit, listed) is not None
        units.append(unit if is_convertible or listed.lower() in _UNKNOWN else listed)
    return replace(recording, units=units)


def with_sidecars(request: Request, found: list[Recording]) -> list[Recording]:
    """The recordings of a file, with what its tables say if it is named as BIDS names them."""
    if stated := {row["name"]: row for row in sidecar(request.path, "channels")}:
        request.given_signals.update(
            name for name, row in stated.items() if row.get("type", "").upper() == "EMG"
        )
        found = [_in_stated_units(recording, stated) for recording in found]
    if events := _events(request, sidecar(request.path, "events"), max(part.duration for part in found)):
        found = [replace(recording, events=sorted(events)) for recording in found]
    return found
