"""Delimited text and spreadsheets: deciding what each column is."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from emgtorch.data.readers.base import RATE_TOLERANCE, Channel, Request, assemble, changes_as_events, reader
from emgtorch.data.readers.clock import Clock, read_clock
from emgtorch.data.readers.text_body import Body
from emgtorch.data.readers.text_encoding import as_utf8
from emgtorch.data.readers.text_layout import UNIT, Layout, find_layout
from emgtorch.data.readers.text_preamble import read_preamble
from emgtorch.data.recording import Recording
from emgtorch.extras import require

_ROLES = {
    "time": r"(elapsed |unix |lsl |system )?"
    r"(t|times?|time ?stamps?|zeit|temps|tiempo|tempo|seconds|secs?|ms|millis)( \d+)?|.* time series|x \[s\]",
    "label": r"labels?|class(es)?|gestures?|movements?|motions?|(re)?stimulus|targets?"
    r"|(class|gesture|label) (id|name)",
    "marker": r"(marker|trigger|event|annotation)s?( channel| names?)?",
    "other": r"(sample|packet|frame|row|sub frame|subframe)s?( (index|number|no|id|count(er)?))?"
    r"|index|idx|id|n|no|#|n?seq(uence)?|count(er)?|digital.*|not used|other|unnamed:.*|battery"
    r"|date.*|timestamp .*|(re)?repetition|rep|trial|subject|session"
    r"|activit(y|ies)( names?)?|comments?|notes?|sync|switch",
}
_NAME_AND_UNIT = re.compile(rf"(.+?)(?: *[\[(]({UNIT}|ns)[\])]|[_,/] ?([munµμ]?[Vs]|sec))", re.I)
_OPENBCI_AUXILIARY = re.compile(r"(Accel|Analog) Channel \d+")
_VICON_SECTION = re.compile(
    rb'^"?(Devices|Trajectories|Model Outputs|Joints|Segments|Events)"?[,;\t]*\n"?([\d.]+)"?[,;\t]*\n', re.M
)


class _Column(NamedTuple):
    name: str
    unit: str
    role: str  # a key of _ROLES, or "signal"
    fs: float | None


def _describe(request: Request, layout: Layout) -> list[_Column]:
    columns = []
    for k, name in enumerate(layout.names or [""] * len(layout.kinds)):
        found = _NAME_AND_UNIT.fullmatch(name)
        bare, unit = (found[1], found[2] or found[3]) if found else (name, layout.units[k])
        words = "x [s]" if name == "X[s]" else re.sub(r"[_.\s]+", " ", bare.lower()).strip()
        role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), "signal")
        if request.label_column is not None:
            chosen = request.label_column in (name, k, k - len(layout.kinds))
            role = "label" if chosen else "other" if role == "label" else role
        if layout.kinds[k] == "t" and role == "signal":
            role = "text"
        columns.append(_Column(name, "ms" if words in ("ms", "millis") else unit, role, layout.rates[k]))
    if request.label_column is not None and all(column.role != "label" for column in columns):
        raise request.error(f"no column is {request.label_column!r}; it has {layout.names or len(columns)}")
    return columns


def _is_ramp(values: np.ndarray) -> bool:
    if values.dtype.kind != "f" or len(values) < 5 or not (np.diff(values[:50]) >= 0).all():
        return False
    steps = np.diff(values)
    return bool(
        values[-1] > values[0] and (steps >= 0).all() and np.quantile(steps, 0.9) <= 2.5 * steps.mean()
    )


def _is_counter(values: np.ndarray) -> bool:
    return len(values) >= 10 and all((np.diff(part) == 1).all() for part in (values[:10], values))


def _as_seconds(stamps: np.ndarray) -> np.ndarray | None:
    """Written times such as 12:00:01.250 as seconds, or None if they are something else."""
    for parse in pd.to_timedelta, lambda text: pd.to_datetime(text, format="ISO8601", utc=True):
        try:
            times = parse(stamps)
        except ValueError:
            continue
        return (times - times[0]).total_seconds().to_numpy()
    return None


def _settle(request: Request, columns: list[_Column], values: list[np.ndarray]) -> None:
    """Give a role to the columns that only their values explain."""
    timeless = len(columns) > 1 and all(column.role != "time" for column in columns)
    if timeless and columns[0].role == "signal" and _is_ramp(values[0]) and not _is_ramp(values[1]):
        if columns[0].name:
            request.warn(f"column 1 ({columns[0].name}) only rises, and is taken as the time")
        columns[0] = columns[0]._replace(role="time")
    for k, column in enumerate(columns):
        if column.role == "signal" and _is_counter(values[k]):
            request.warn(f"column {k + 1} ({column.name}) only counts the rows, and is left out")
            columns[k] = column._replace(role="other")
        elif column.role in ("time", "text") and values[k].dtype == object:
            seconds = _as_seconds(values[k]) if ":" in values[k][0] else None
            if seconds is not None:
                columns[k], values[k] = column._replace(role="time", unit="s"), seconds
            elif column.role == "text" and all(other.role != "label" for other in columns):
                digits = sum(bool(re.match(r"[-+]?\d", text)) for text in values[k][:100])
                if digits > len(values[k][:100]) / 2 and len(set(values[k][:100])) > 20:
                    raise request.error(
                        f"column {k + 1} holds values such as {values[k][0]!r}, which are not numbers"
                    )
                columns[k] = column._replace(role="label")
            else:
                request.warn(f"column {k + 1} ({column.name}) holds text, and is left out")
                columns[k] = column._replace(role="other")


def _length(values: np.ndarray) -> int:
    """The length without the empty cells at the end."""
    return len(values) - int(np.isnan(values[::-1]).argmin()) if np.isnan(values[-1]) else len(values)


def _spread(values: np.ndarray, clock: Clock) -> np.ndarray:
    if clock.positions is None:
        return values
    result = np.full(clock.positions[-1] + 1, "" if values.dtype == object else np.nan, values.dtype)
    result[clock.positions[: len(values)]] = values[: len(clock.positions)]
    return result


def _rate(request: Request, stated: float | None, clock: Clock, main: bool) -> float | None:
    given = stated or (request.fs if main else None)
    if given and clock.fs and abs(clock.fs / given - 1) > 2 * RATE_TOLERANCE:
        request.warn(
            f"its times give {clock.fs:g} Hz; {given:g} Hz is used, "
            f"as {'the header' if stated else 'fs'} says"
        )
    return given or clock.fs


def _channels(
    request: Request, body: Body, columns: list[_Column], values: list[np.ndarray]
) -> Iterator[tuple[Channel, Clock]]:
    """Each signal, on the clock of the nearest time column before it, or else the first after it."""
    signals = [k for k, c in enumerate(columns) if c.role == "signal" and not np.isnan(values[k]).all()]
    times = [k for k, c in enumerate(columns) if c.role == "time" and not np.isnan(values[k]).all()]
    clocks: dict[int | None, Clock] = {None: Clock(None, None)}
    for number, k in enumerate(signals):
        column = columns[k]
        owner = max((t for t in times if t < k), default=min(times, default=None))
        if owner is not None and owner not in clocks:
            stamps = values[owner][: _length(values[owner])] if len(times) > 1 else values[owner]
            clocks[owner] = read_clock(request, stamps, columns[owner].unit, body.line_of)
        clock, x = clocks[owner], values[k]
        fs = _rate(request, column.fs, clock, main=len(times) <= 1)
        if len(times) > 1 and owner is not None:
            x = x[: max(_length(values[owner]), _length(x))]
        elif len({columns[s].fs for s in signals}) > 1:
            x = x[: _length(x)]
        x = _spread(x, clock)
        if np.isnan(x).any():
            present = np.flatnonzero(~np.isnan(x))
            every = set(np.diff(present).tolist())
            if fs and len(present) > 4 and len(every) == 1 and (stride := every.pop()) > 1:
                x, fs = x[present], fs / stride  # a slower channel, written on every nth row
            elif (empty := np.flatnonzero(np.isnan(values[k][: len(x)]))).size:
                request.warn(
                    f"column {k + 1} has {len(empty)} missing values, from line {body.line_of(int(empty[0]))}"
                )
        sensor = "board" if _OPENBCI_AUXILIARY.fullmatch(column.name) else ""
        yield Channel(column.name or f"ch{number + 1}", x, fs, column.unit, sensor), clock


def _read_table(
    request: Request, raw: bytes, lines_before: int = 0, fs: float | None = None
) -> list[Recording]:
    layout = find_layout(request, raw)
    if upright := Body(request, raw, layout, lines_before).turned_upright():
        raw, layout = upright, find_layout(request, upright)._replace(preamble=layout.preamble)
    layout, promised = read_preamble(request, layout)
    columns = [column._replace(fs=fs or column.fs) for column in _describe(request, layout)]
    body = Body(request, raw, layout, lines_before)
    as_text = {
        k for k, c in enumerate(columns) if layout.kinds[k] == "t" or c.role in ("label", "marker", "other")
    }
    values = body.parse(as_text)
    _settle(request, columns, values)
    found = list(_channels(request, body, columns, values))
    if not found:
        raise request.error(f"none of its columns is a signal: {[column.name for column in columns]}")
    for channel, _ in found:
        if len(channel.values) < promised.get(channel.name, 0):
            request.warn(
                f"it ends after {len(channel.values)} of the {promised[channel.name]} samples in its preamble"
            )
            break

    def whole_numbers(role: str) -> list[np.ndarray]:
        cells = [pd.Categorical(values[k]) for k, column in enumerate(columns) if column.role == role]
        tidied = [
            np.array([re.sub(r"^(-?\d+)[.,]0*(e\+?0+)?$", r"\1", t) for t in c.categories], object)
            for c in cells
        ]
        return [_spread(names[c.codes], found[0][1]) for names, c in zip(tidied, cells, strict=True)]

    labels = next(iter(whole_numbers("label")), None)
    if labels is not None and all(re.fullmatch(r"-?[0-9]{1,15}", label) for label in set(labels)):
        labels = labels.astype(np.int64)
    rate = found[0][0].fs or request.fs or 1.0
    events = [
        e
        for codes in whole_numbers("marker")
        for e in changes_as_events(np.where(codes == "0", "", codes), rate)
    ]
    return assemble(request, [channel for channel, _ in found], labels, events)


def _read_sections(request: Request, raw: bytes) -> list[Recording]:
    """A Vicon export holds several tables, each under its title and rate. Other files hold one."""
    if not _VICON_SECTION.search(raw[:4000]):
        return _read_table(request, raw)
    sections, recordings = list(_VICON_SECTION.finditer(raw)), []
    for section, end in zip(sections, [*(s.start() for s in sections[1:]), len(raw)], strict=True):
        if section[1] != b"Events":
            before = raw.count(b"\n", 0, section.end())
            recordings += _read_table(request, raw[section.end() : end], before, float(section[2]))
    return recordings


@reader(".csv", ".tsv", ".txt", ".asc", ".emt", ".lvm", ".log", "")
def read_text(request: Request) -> list[Recording]:
    """Read any delimited table."""
    return _read_sections(request, as_utf8(request, request.path.read_bytes()))


@reader(".xlsx", ".xlsm", ".xls", ".ods")
def read_spreadsheet(request: Request) -> list[Recording]:
    """Read a sheet as the text that it would be saved as. `variable` names the sheet."""
    book = require("python_calamine", "formats").CalamineWorkbook.from_path(request.path)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    tallest = max(sheet.height for sheet in sheets.values())
    names = (
        [request.variable] if request.variable else [n for n, s in sheets.items() if s.height > tallest / 10]
    )
    if len(names) != 1 or names[0] not in sheets:
        raise request.error(f"name its sheet with variable, one of {list(sheets)}")
    text = io.StringIO()
    rows = sheets[names[0]].to_python(skip_empty_area=False)
    plain = (
        [int(c) if isinstance(c, float) and c.is_integer() else str(c).replace("\n", " ") for c in row]
        for row in rows
    )
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(plain)
    return _read_sections(replace(request, variable=None), text.getvalue().encode())
