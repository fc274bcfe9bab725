"""BIDS sidecars: a recording's events and sampling rate, and the type, unit and status of its channels."""

import csv
import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from emgtorch.data.readers.base import NO_COLUMN, Request
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.stated_types import drop_default_eeg, parse_type_term
from emgtorch.data.readers.tables.encoding import as_utf8
from emgtorch.data.recording import RATE_TOLERANCE, Event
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


def _find_sidecars(path: Path, ending: str) -> Iterator[Path]:
    """Yield the sidecars that apply to a recording, the nearest first.

    By the BIDS inheritance principle, a sidecar applies if its entities are a subset of the recording's.
    """
    if not _BIDS_FILE_STEM.fullmatch(path.stem):
        return
    file_entities = parse_entities(path).items()
    for folder in path.absolute().parents[:_MAX_PARENT_LEVELS]:
        candidates = folder.glob(f"*{ending}")
        if sidecars := [file for file in candidates if parse_entities(file).items() <= file_entities]:
            yield max(sidecars, key=lambda file: len(parse_entities(file)))
        if (folder / "dataset_description.json").exists():
            return


def read_sidecar(path: Path, suffix: str) -> list[Row]:
    """Read the nearest sidecar table that applies to a recording.

    Args:
        path: The recording's file.
        suffix: "channels" or "events".

    Returns:
        The table's rows, or an empty list if there is no table or the file has no BIDS name.
    """
    table = next(_find_sidecars(path, f"{suffix}.tsv"), None)
    return [] if table is None else _read_table(table, _REQUIRED_COLUMNS[suffix])


def _check_sampling_rate(request: Request, channels: Sequence[Channel]) -> None:
    """Warn if the JSON sidecar's sampling rate is that of none of the file's channels."""
    rates = sorted({channel.fs for channel in channels if channel.fs})
    datatype = request.path.stem.rpartition("_")[2]
    for sidecar in _find_sidecars(request.path, f"{datatype}.json") if rates else ():
        try:
            stated_fs = float(json.loads(sidecar.read_bytes())["SamplingFrequency"])
        except (KeyError, TypeError, ValueError):  # It may be inherited, and the file is readable without it.
            continue
        if all(abs(stated_fs / fs - 1) > RATE_TOLERANCE for fs in rates):
            request.warn(
                f"its sidecar states a SamplingFrequency of {stated_fs:g} Hz, but the file itself "
                f"{' and '.join(f'{fs:g}' for fs in rates)} Hz, which is used; correct the one that is wrong"
            )
        return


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


def _choose_unit(file_unit: str, sidecar_unit: str) -> str:
    """Choose between a channel's units in the file and in the channels table.

    The file's takes precedence if the two are convertible, since the samples were scaled by it.
    """
    is_convertible = file_unit and conversion_factor(file_unit, sidecar_unit) is not None
    return file_unit if is_convertible or sidecar_unit.lower() in _MISSING_VALUES else sidecar_unit


def _apply_channels_table(contents: FileContents, table: list[Row]) -> FileContents:
    """Take the channels' units from the channels table, and their types if it states any."""
    rows_by_name = {row["name"]: row for row in table}
    rows = [rows_by_name.get(channel.name, {}) for channel in contents.channels]
    types = drop_default_eeg([parse_type_term(row.get("type", "")) for row in rows])
    channels = [
        channel._replace(
            unit=_choose_unit(channel.unit, row.get("units", "")),
            type=stated_type if any(types) else channel.type,
        )
        for channel, row, stated_type in zip(contents.channels, rows, types, strict=True)
    ]
    type_source = "its BIDS table of channels" if any(types) else contents.type_source
    return contents._replace(channels=channels, type_source=type_source)


def apply_sidecars(request: Request, contents: FileContents) -> FileContents:
    """Add the channels' types and units, and the events, from BIDS sidecars.

    Args:
        request: The request for the file.
        contents: What the file itself states.

    Returns:
        The updated contents. They are unchanged if the file has no BIDS name.
    """
    _check_sampling_rate(request, contents.channels)
    if channel_rows := read_sidecar(request.path, "channels"):
        contents = _apply_channels_table(contents, channel_rows)
    if event_rows := read_sidecar(request.path, "events"):
        durations = (
            len(channel.values) / fs for channel in contents.channels if (fs := channel.fs or request.fs)
        )
        if events := _parse_events(request, event_rows, max(durations, default=math.inf)):
            contents = contents._replace(events=sorted(events), markers=())
    return contents
