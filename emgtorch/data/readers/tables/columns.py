"""Deciding what each column is: by its name, by its values, or as the user says."""

import contextlib
import functools
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from emgtorch.data.readers.base import NO_COLUMN, Request
from emgtorch.data.readers.clock import SECONDS, counted_positions
from emgtorch.data.readers.tables.layout import CLOCK_TIME, UNIT, TextLayout

Role = Literal["signal", "time", "counter", "label", "marker", "other", "text"]
_NAMES: dict[Role, str] = {
    "time": r"(elapsed |unix |lsl |system )?"
    r"(t|times?|time ?stamps?|zeit|temps|tiempo|tempo|seconds|secs?|ms|millis)( \d+)?|.* time series|x \[s\]",
    "label": r"labels?|class(es)?|gestures?|movements?|motions?|(re)?stimulus|targets?"
    r"|(class|gesture|label) (id|name)",
    "marker": r"(marker|trigger|event|annotation)s?( channel| names?)?",
    "counter": r"(sample|packet|frame)s?( (index|number|no|id|count(er)?))?|n?seq(uence)?|count(er)?",
    "other": r"(row|sub ?frame)s?( (index|number|no|id|count(er)?))?|index|idx|id|n|no|#|digital.*"
    r"|not used|other|unnamed:.*|battery|date.*|timestamp .*|(re)?repetition|rep|trial|subject|session"
    r"|activit(y|ies)( names?)?|comments?|notes?|sync|switch",
}
_NAME_AND_UNIT = re.compile(rf"(.+?)(?: *[\[(]({UNIT}|ns)[\])]|[_,/] ?([munµμ]?[Vs]|sec))", re.I)
_TIME_AND_UNIT = rf"^([-+]?[0-9.,]+(?:e[-+]?[0-9]+)?) *({'|'.join(SECONDS)})$"
_DATE_AND_TIME = rf"^(.*?)\s*({CLOCK_TIME})\s*([AP]M)?$"
_SMALLEST_WRAP = 16  # a counter has at least four bits
_MOST_CLASSES, _SHORTEST_RUN, _WINDOW_ROW_WIDTH = 64, 10, 32


@dataclass
class TableColumn:
    """What is known of one column."""

    number: int
    """From 1."""
    name: str
    role: Role = "signal"
    unit: str = ""
    fs: float | None = None
    sensor: str = ""
    """Channels of another sensor form a recording of their own."""
    former_name: str = ""
    """What emgtorch 0.1 called it, which models and configs may still say."""
    promised: int = 0
    """How many samples the header says it has."""
    usual_rates: tuple[float, ...] = ()
    """For a time column, the rates that the device can have."""
    is_given: bool = False
    """Whether the user set its role."""

    def __str__(self) -> str:
        return f"column {self.number} ({self.name})" if self.name else f"column {self.number}"


def describe(layout: TextLayout) -> list[TableColumn]:
    """The columns by their names."""
    columns = []
    for k, name in enumerate(layout.names or [""] * len(layout.kinds)):
        found = _NAME_AND_UNIT.fullmatch(name)
        bare, unit = (found[1], found[2] or found[3]) if found else (name, layout.units[k])
        words = "x [s]" if name == "X[s]" else re.sub(r"[_.\s]+", " ", bare.lower()).strip()
        role: Role = next(
            (role for role, pattern in _NAMES.items() if re.fullmatch(pattern, words)), "signal"
        )
        role = "text" if layout.kinds[k] == "t" and role == "signal" else role
        unit = "ms" if words in ("ms", "millis") else unit
        # emgtorch 0.1 took a row of units that it did not know for the names.
        columns.append(TableColumn(k + 1, name, role, unit, layout.rates[k], former_name=layout.units[k]))
    return columns


def _find(request: Request, columns: list[TableColumn], wanted: str | int) -> TableColumn:
    """By name, or by index from 0."""
    index = int(wanted) if re.fullmatch(r"-?\d+", str(wanted)) else len(columns)
    named = [column for column in columns if column.name == wanted]
    if not named and not -len(columns) <= index < len(columns):
        raise request.error(
            f"no column is {wanted!r}; it has {[c.name for c in columns if c.name] or len(columns)}"
        )
    return named[0] if named else columns[index]


def apply_choices(request: Request, columns: list[TableColumn]) -> None:
    """Give the roles that the user chose."""
    choices: dict[Role, str | int | None] = {"time": request.time_column, "label": request.label_column}
    for role, wanted in choices.items():
        if wanted is None:
            continue
        for column in columns:
            column.role = "other" if column.role == role else column.role
        if wanted != NO_COLUMN:
            chosen = _find(request, columns, wanted)
            chosen.role, chosen.is_given = role, True
    for wanted in request.signal_columns or []:
        chosen = _find(request, columns, wanted)
        chosen.role, chosen.is_given = "signal", True


def _is_ramp(values: np.ndarray) -> bool:
    if values.dtype.kind != "f" or len(values) < 5 or not (np.diff(values[:50]) >= 0).all():
        return False
    steps = np.diff(values)
    return bool(
        values[-1] > values[0] and (steps >= 0).all() and np.quantile(steps, 0.9) <= 2.5 * steps.mean()
    )


def _counts_rows(values: np.ndarray) -> bool:
    return len(values) >= 10 and all((np.diff(part) == 1).all() for part in (values[:10], values))


def _counts_samples(values: np.ndarray) -> bool:
    steps_by_one = len(values) >= 30 and np.mean(np.diff(values[:100]) == 1) > 0.7
    return steps_by_one and np.ptp(values) >= _SMALLEST_WRAP - 1 and counted_positions(values) is not None


def _looks_like_labels(values: np.ndarray) -> bool:
    """A few whole numbers, in long runs."""
    head = values[:200]
    if len(values) < 2 * _SHORTEST_RUN or np.count_nonzero(np.diff(head)) * _SHORTEST_RUN > len(head):
        return False
    runs = values[np.flatnonzero(np.diff(values, prepend=np.nan))]
    return bool(
        (runs == runs.round()).all()
        and len(runs) * _SHORTEST_RUN <= len(values)
        and len(set(runs)) <= _MOST_CLASSES
    )


def _seconds_with_units(stamps: np.ndarray) -> np.ndarray:
    parts = pd.Series(stamps).str.extract(_TIME_AND_UNIT, flags=re.I)
    numbers = pd.to_numeric(parts[0].str.replace(",", "."), errors="coerce")
    return (numbers * parts[1].str.lower().map(SECONDS)).to_numpy(float)


def _times_of_day(stamps: np.ndarray) -> pd.Series:
    """For dates in any order of day and month: each new date is taken as the next day."""
    parts = pd.Series(stamps).str.extract(_DATE_AND_TIME, flags=re.I)
    times = pd.to_timedelta(parts[1].str.replace(",", "."))
    half = parts[2].str.upper()
    noon = pd.Timedelta(hours=12)
    times = times.where(half.isna(), times % noon + noon * (half == "PM").astype(int))
    return times + 2 * noon * (parts[0] != parts[0].shift()).cumsum()


def _as_seconds(stamps: np.ndarray) -> np.ndarray | None:
    """Written times such as 12:00:01.250 or 0.5 ms as seconds, or None if they are something else."""
    if re.match(_TIME_AND_UNIT, stamps[0], re.I):
        return _seconds_with_units(stamps)
    if not re.search(CLOCK_TIME, stamps[0]):
        return None
    in_iso = functools.partial(pd.to_datetime, format="ISO8601", utc=True)
    for parse in pd.to_timedelta, in_iso, _times_of_day:
        with contextlib.suppress(ValueError):
            times = pd.Series(parse(stamps))
            if pd.notna(times[0]):
                return (times - times[0]).dt.total_seconds().to_numpy()
    return None


def _settle_text(
    request: Request, column: TableColumn, columns: list[TableColumn], values: list[np.ndarray]
) -> None:
    cells = values[column.number - 1]
    indices, distinct = pd.factorize(cells)
    seconds = _as_seconds(distinct) if column.role == "time" or request.time_column is None else None
    if seconds is not None:
        column.role, column.unit, values[column.number - 1] = "time", "s", seconds[indices]
    elif (
        column.role == "text"
        and request.label_column is None
        and all(other.role != "label" for other in columns)
    ):
        digits = sum(bool(re.match(r"[-+]?\d", text)) for text in cells[:100])
        if digits > len(cells[:100]) / 2 and len(set(cells[:100])) > 20:
            raise request.error(
                f"column {column.number} holds values such as {cells[0]!r}, which are not numbers"
            )
        column.role = "label"
    else:
        request.warn(f"{column} holds text, and is left out")
        column.role = "other"


def _settle_unnamed(request: Request, columns: list[TableColumn], values: list[np.ndarray]) -> None:
    """Counters, clocks and labels may stand anywhere. Finding one does not renumber the channels."""
    signals = [
        column
        for column in columns
        if column.role == "signal" and not np.isnan(values[column.number - 1]).all()
    ]
    unnamed = [column for column in signals if not column.name and not column.is_given]
    for number, column in enumerate(signals, 1):
        column.name = column.name or f"ch{number}"
    if len(signals) < 2:
        return
    steady = []
    for column in unnamed:
        cells = values[column.number - 1]
        if _counts_samples(cells):
            request.warn(f"column {column.number} only counts the samples, and is left out")
            column.role = "counter"
        elif (
            request.time_column is None
            and len(cells) >= 30
            and _is_ramp(cells)
            and (len(set(cells[:: len(cells) // 30])) > 20 or cells[0] > 1e9)
        ):
            column.role = "other" if any(other.role == "time" for other in columns) else "time"
            request.warn(f"column {column.number} only rises, and is taken as a clock")
        elif request.label_column is None and _looks_like_labels(cells):
            steady.append(column)
    changing = [column for column in steady if np.ptp(values[column.number - 1]) > 0]
    if len(changing) == 1 and all(column.role != "label" for column in columns):
        request.warn(
            f"column {changing[0].number} holds a few whole numbers in long runs, and is taken as the labels"
        )
        changing[0].role = "label"
    elif doubtful := [c.number for c in steady if c in changing or c in (signals[0], signals[-1])]:
        request.warn(
            f"column {', '.join(map(str, doubtful))} hardly changes, but is read as signal; "
            "if it holds labels, give label_column"
        )
    if steady and len(unnamed) > _WINDOW_ROW_WIDTH and request.samples_per_row is None:
        request.warn(
            f"each of its {len(unnamed) - 1} other columns is read as a channel; if a row holds a window, "
            "give samples_per_row"
        )


def settle(request: Request, columns: list[TableColumn], values: list[np.ndarray]) -> None:
    """Give a role to the columns that only their values explain. Written times become seconds in `values`."""
    first = columns[0]
    may_be_time = (
        request.time_column is None and first.role == "signal" and not first.is_given and len(columns) > 1
    )
    has_no_time = all(column.role != "time" for column in columns)
    if may_be_time and has_no_time and _is_ramp(values[0]) and not _is_ramp(values[1]):
        if first.name:
            request.warn(f"{first} only rises, and is taken as the time")
        first.role = "time"
    for column, cells in zip(columns, values, strict=True):
        if column.role == "signal" and not column.is_given and _counts_rows(cells):
            request.warn(f"{column} only counts the rows, and is left out")
            column.role = "other"
        elif column.role in ("time", "text") and cells.dtype == object:
            _settle_text(request, column, columns, values)
    _settle_unnamed(request, columns, values)
    for column in columns:
        if column.role != "signal" and not column.is_given:
            setting = {"time": "time_column", "label": "label_column"}.get(column.role, "signal_columns")
            what = {
                "time": "the time",
                "label": "the labels",
                "counter": "a sample counter",
                "marker": "markers",
            }
            request.note(f"{column} holds {what.get(column.role, 'no signal')}", setting)
