"""BIDS sidecar tables: a recording's events, and the type, unit and status of its channels."""

import csv
import itertools
import math
import re
from pathlib import Path

from emgtorch.data.readers.base import NO_COLUMN, Request
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.tables.encoding import as_utf8
from emgtorch.data.recording import Event
from emgtorch.data.units import conversion_factor
from emgtorch.errors import pluralise

_BIDS_FILE_STEM = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_(emg|eeg)")
_MISSING_VALUES = "n/a", "na", "nan", ""
_TIME_COLUMNS = "onset", "duration"
_REQUIRED_COLUMNS = {"channels": "name", "events": "onset"}
_MAX_PARENT_LEVELS = 4  # A sidecar may be in the folder of the file, session, subject or data set.
Row = dict[str, str]


def parse_entities(path: Path) -> dict[str, str]:
    """Parse the key-value pairs of a BIDS file name such as sub-01_task-grip_emg.edf."""
    return dict(pair.split("-", 1) for pair in path.stem.split("_") if "-" in pair)


def _split_line(line: str) -> list[str]:
    """Split a line at tabs. An unbalanced quotation mark is treated as an ordinary character."""
    cells = line.split("\t") if line.count('"') % 2 else next(csv.reader([line], delimiter="\t"))
    return [cell.strip() for cell in cells]


def _read_table(path: Path, required_column: str) -> list[Row]:
    """Read a sidecar table.

    Args:
        path: The .tsv file.
        required_column: A column that the header must contain, in any letter case.

    Returns:
        One dictionary per row, keyed by lower-case column name. Times have a decimal point, or are "" if
        they are missing.
    """
    request = Request(path)
    text = as_utf8(request, path.read_bytes()).decode()
    lines = [_split_line(line) for line in text.split("\n") if line.strip()]
    names = [re.sub(r"[ -]", "_", name.lower()) for name in lines[0]] if lines else [required_column]
    if required_column not in names:
        raise request.error(
            f"its first line must be a tab-separated header with the column {required_column}"
        )
    rows = [dict.fromkeys(names, "") | dict(zip(names, cells, strict=False)) for cells in lines[1:]]
    for row, column in itertools.product(rows, _TIME_COLUMNS):
        if row.get(column, "").lower() in _MISSING_VALUES:
            row[column] = ""
        elif not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", row[column], re.I):
            raise request.error(f"its {column} {row[column]!r} is not a number of seconds")
    return [row | {column: row[column].replace(",", ".") for column in _TIME_COLUMNS} for row in rows]


def read_sidecar(path: Path, suffix: str) -> list[Row]:
    """Read the sidecar table that applies to a recording.

    By the BIDS inheritance principle, this is the nearest table whose entities are a subset of the
    recording's.

    Args:
        path: The recording's file.
        suffix: "channels" or "events".

    Returns:
        The table's rows, or an empty list if there is no table or the file has no BIDS name.
    """
    if not _BIDS_FILE_STEM.fullmatch(path.stem):
        return []
    file_entities = parse_entities(path).items()
    for folder in path.absolute().parents[:_MAX_PARENT_LEVELS]:
        candidates = folder.glob(f"*{suffix}.tsv")
        if tables := [table for table in candidates if parse_entities(table).items() <= file_entities]:
            most_specific = max(tables, key=lambda table: len(parse_entities(table)))
            return _read_table(most_specific, _REQUIRED_COLUMNS[suffix])
        if (folder / "dataset_description.json").exists():
            break
    return []


def _choose_class_column(request: Request, rows: list[Row]) -> str:
    """Choose the column of the events table that holds the classes.

    It is `label_column` if that is set. Otherwise it is `trial_type`, unless only `value` distinguishes the
    events.
    """
    if request.label_column not in (None, NO_COLUMN):
        if (column := str(request.label_column).lower()) not in rows[0]:
            raise request.error(f"its table of events has no column {column!r}; it has {list(rows[0])}")
        return column
    n_types, n_values = (
        len({row.get(name, "").lower() for row in rows} - set(_MISSING_VALUES))
        for name in ("trial_type", "value")
    )
    column = "value" if n_types == 0 or n_types == 1 < n_values else "trial_type"
    request.note_guess(f"the classes are the events' {column}", "label_column")
    return column


def _parse_events(request: Request, rows: list[Row], duration: float) -> list[Event]:
    """Convert the rows of an events table to events, skipping segments that are annotated as bad."""
    rows = [row for row in rows if row["onset"] and not row.get("trial_type", "").upper().startswith("BAD_")]
    if not rows:
        return []
    column = _choose_class_column(request, rows)
    events = [
        Event(float(row["onset"]), float(row["duration"] or 0), row[column])
        for row in rows
        if row.get(column, "").lower() not in _MISSING_VALUES and not row[column].upper().startswith("BAD_")
    ]
    if 0 < (n_late := sum(event.time >= duration for event in events)) < len(events):
        request.warn(f"its table of events has {pluralise(n_late, 'event')} after its end, at {duration:g} s")
    return events


def _apply_channel_row(channel: Channel, row: Row) -> Channel:
    """Take a channel's type and unit from its row of the channels table.

    A unit in the file itself takes precedence if the two are convertible, since it is the unit by which the
    samples were scaled.
    """
    sidecar_unit = row.get("units", "")
    is_convertible = channel.unit and conversion_factor(channel.unit, sidecar_unit) is not None
    unit = channel.unit if is_convertible or sidecar_unit.lower() in _MISSING_VALUES else sidecar_unit
    return channel._replace(unit=unit, type="emg" if row.get("type", "").upper() == "EMG" else channel.type)


def apply_sidecars(request: Request, contents: FileContents) -> FileContents:
    """Add the channels' types and units, and the events, from BIDS sidecars.

    Args:
        request: The request for the file.
        contents: What the file itself states.

    Returns:
        The updated contents. They are unchanged if the file has no BIDS name.
    """
    if channel_rows := {row["name"]: row for row in read_sidecar(request.path, "channels")}:
        channels = [
            _apply_channel_row(channel, channel_rows.get(channel.name, {})) for channel in contents.channels
        ]
        contents = contents._replace(channels=channels, type_source="its BIDS table of channels")
    if event_rows := read_sidecar(request.path, "events"):
        durations = (
            len(channel.values) / fs for channel in contents.channels if (fs := channel.fs or request.fs)
        )
        if events := _parse_events(request, event_rows, max(durations, default=math.inf)):
            contents = contents._replace(events=sorted(events), markers=())
    return contents
