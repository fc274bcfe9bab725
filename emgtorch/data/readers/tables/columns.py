"""Assignment of a role to each column of a table, from its name, its values or the user's options."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from emgtorch.data.channel_groups import names_a_class
from emgtorch.data.channel_names import make_unique
from emgtorch.data.channel_screening import WINDOW_ROW_WIDTH, ChannelType, classify_channel, may_be_clock
from emgtorch.data.provenance import Basis, Decision, list_channels
from emgtorch.data.readers.base import NO_COLUMN, Request
from emgtorch.data.readers.tables.dialect import MISSING_VALUES
from emgtorch.data.readers.tables.header import UNIT, TextLayout, qualify_names
from emgtorch.data.readers.tables.preamble import find_channel_descriptions
from emgtorch.data.readers.tables.rates import StatedRate
from emgtorch.data.readers.tables.times import is_integer_seconds, is_time_in_any_language, parse_times
from emgtorch.errors import pluralise

Role = Literal["signal", "time", "counter", "label", "marker", "other", "text"]
_ROLE_PATTERNS: dict[Role, str] = {
    "time": r"(elapsed |unix |lsl |system )?"
    r"(t|times?|time ?stamps?|zeit|temps|tiempo|tempo|seconds|secs?|ms|millis)( \d+)?|.* time series|x \[s\]",
    "label": r"labels?|class(es)?|gestures?|movements?|motions?|poses?|(re)?stimulus|targets?"
    r"|(class|gesture|label) (id|name)",
    "marker": r"(marker|trigger|event|annotation)s?( channel| names?)?",
    "counter": r"(sample|packet|frame)s?( ?(index|number|no|id|count(er)?))?|n?seq(uence)?|count(er)?",
    "other": r"(row|sub ?frame)s?( (index|number|no|id|count(er)?))?|index|idx|id|n|no|#|digital.*"
    r"|not used|other|unnamed:.*|battery|date.*|timestamp .*|(re)?repetition|rep|trial|subject|session"
    r"|activit(y|ies)( names?)?|comments?|notes?|sync|switch",
}
_NAME_AND_UNIT = re.compile(rf"(.+?)(?: *[\[(]({UNIT}|ns)[\])]|[_,/] ?([munµμ]?[Vs]|sec))", re.I)
_NAME_AND_RATE = re.compile(r"(.+?) *\((\d{2,}(?:\.\d+)?)(?: ?Hz)?\)")
_DEFAULT_NAME = re.compile(r"ch\d+")

_MIN_MARKER_EMPTY_FRACTION = 0.9  # A text column that is emptier than this holds markers.
# A text column holds malformed numbers, and not labels, if its first cells are mostly digits and vary widely.
_LABEL_PROBE_ROWS = 100
_MAX_NUMERIC_LABELS = 20


@dataclass
class TableColumn:
    """The metadata of one column, which is refined in place as the table is read."""

    number: int
    """The column's position, counted from 1."""
    name: str
    role: Role = "signal"
    unit: str = ""
    rate: StatedRate | None = None
    type: str = ""
    """The type of signal that the file states, as in `Channel.type`."""
    sensor: str = ""
    """A grouping key. Channels of different sensors form separate recordings."""
    former_name: str = ""
    """The name that emgtorch 0.1 gave the channel, which models and configs may still use."""
    stated_length: int = 0
    """The number of samples according to the header, or 0 if it is not stated."""
    device_rates: tuple[float, ...] = ()
    """For a time column, the sampling rates in Hz that the device supports."""
    is_explicit: bool = False
    """Whether the role was set explicitly, so that it is not inferred from the values."""

    @property
    def has_own_name(self) -> bool:
        """Whether the column has a name other than a default one, such as "ch1"."""
        return bool(self.name) and not _DEFAULT_NAME.fullmatch(self.name)

    def assign(self, role: Role) -> None:
        """Give the column a role that its values do not override."""
        self.role = role
        self.is_explicit = True

    def __str__(self) -> str:
        return f"column {self.number} ({self.name})" if self.name else f"column {self.number}"


def _parse_rates_in_names(names: list[str]) -> list[float | None]:
    """Parse sampling rates from column names such as "EMG 1 (1925.926)".

    Integers that all differ are channel numbers. In that case, or without rates, the result is empty.
    """
    matches = [_NAME_AND_RATE.fullmatch(name) for name in names]
    numbers = [match[2] for match in matches if match]
    are_rates = len(numbers) == sum(map(bool, names)) and (
        len(set(numbers)) < len(numbers) or "." in "".join(numbers)
    )
    return [float(match[2]) if match else None for match in matches] if numbers and are_rates else []


def describe_columns(layout: TextLayout) -> list[TableColumn]:
    """Create each column's metadata from its name and unit in the header, or else in the preamble."""
    if layout.names is None and (descriptions := find_channel_descriptions(layout)):
        names, units = map(list, zip(*descriptions, strict=True))
        columns = describe_columns(layout._replace(names=names, units=units))
        return [replace(column, former_name=f"ch{column.number}") for column in columns]
    columns = []
    rates_in_names = _parse_rates_in_names(layout.names or [])
    rate_source = "the columns' names" if rates_in_names else "the header's row of rates"
    rates = [StatedRate(fs, rate_source) if fs else None for fs in rates_in_names or layout.rates]
    for k, name in enumerate(layout.names or [""] * len(layout.cell_types)):
        match = _NAME_AND_UNIT.fullmatch(name)
        bare_name, unit = (match[1], match[2] or match[3]) if match else (name, layout.units[k])
        normalised_name = "x [s]" if name == "X[s]" else re.sub(r"[_.\s]+", " ", bare_name.lower()).strip()
        role: Role = next(
            (role for role, pattern in _ROLE_PATTERNS.items() if re.fullmatch(pattern, normalised_name)),
            "signal",
        )
        role = "text" if layout.cell_types[k] == "t" and role == "signal" else role
        unit = "ms" if normalised_name in ("ms", "millis") else unit
        # emgtorch 0.1 read an unrecognised row of units as the names.
        columns.append(TableColumn(k + 1, name, role, unit, rates[k], former_name=layout.units[k]))
    if layout.upper_row:
        for column, name in zip(columns, qualify_names(layout), strict=True):
            if name != column.name and column.role == "signal":
                # Up to 0.4, an upper row was used only if its first cell was empty.
                column.former_name = column.name if layout.upper_row[0] else column.former_name
                column.name = name
    return columns


def report_unused_upper_row(request: Request, upper_row: Sequence[str], columns: list[TableColumn]) -> None:
    """Record the cells of the header's upper row that no name includes, and warn if they are classes."""
    names = "\n".join(column.name for column in columns)
    unused = [cell for cell in dict.fromkeys(upper_row) if cell and cell not in names]
    if sum(map(names_a_class, unused)) > 1:
        request.warn(
            f"the row above its names has {list_channels(unused)}, but all columns are read as one "
            "recording; if those are classes, choose the columns of one with channels"
        )
    if unused:
        request.note_guess(
            f"the row above the names is not part of them: {list_channels(unused)}", "channel_names"
        )


def _find_column(request: Request, columns: list[TableColumn], key: str | int) -> TableColumn:
    """Find a column by its zero-based index, or by any name that messages give it, such as "column 3"."""
    named = [column for column in columns if column.name]
    unique_names = make_unique([column.name for column in named])
    by_name = {f"column {column.number}": column for column in columns}
    by_name |= {str(column): column for column in columns} | dict(zip(unique_names, named, strict=True))
    if isinstance(key, str) and key in by_name:
        return by_name[key]
    if not re.fullmatch(r"-?\d+", str(key)):
        raise request.error(
            f"no column is {key!r}; it has {unique_names or pluralise(len(columns), 'column')}"
        )
    if not -len(columns) <= int(key) < len(columns):
        raise request.error(
            f"no column is {key}; it has {pluralise(len(columns), 'column')}, and counting starts at 0, "
            f"so the last is {len(columns) - 1}"
        )
    return columns[int(key)]


def _user_choices(request: Request) -> list[tuple[Role, str | int]]:
    """List each role that the user gives to a column, with the name or index of that column."""
    choices: list[tuple[Role, str | int | None]] = [
        ("time", request.time_column),
        ("label", request.label_column),
    ]
    choices += [("signal", key) for key in request.signal_columns or []]
    return [(role, key) for role, key in choices if key is not None]


def apply_user_roles(request: Request, columns: list[TableColumn]) -> list[tuple[Role, str | int]]:
    """Set, in place, the roles given by `time_column`, `label_column` and `signal_columns`.

    Returns:
        The choices of default names such as "ch9". Those names depend on the values, so `infer_roles` applies
        them.
    """
    deferred = []
    for role, key in _user_choices(request):
        for column in columns if role != "signal" else ():
            column.role = "other" if column.role == role else column.role
        if _DEFAULT_NAME.fullmatch(str(key)) and all(column.name != key for column in columns):
            deferred.append((role, key))
        elif key != NO_COLUMN or role == "signal":
            _find_column(request, columns, key).assign(role)
    return deferred


def _classify_sparse_columns(columns: list[TableColumn], values: list[np.ndarray], decimal: str) -> None:
    """Classify columns that are empty in the first rows as numbers, markers or other text, in place."""
    for k, (column, cells) in enumerate(zip(columns, values, strict=True)):
        if column.role != "signal" or cells.dtype != object:
            continue
        texts = pd.Series(cells).fillna("").astype(str).str.strip()
        present = texts.mask(texts.isin(MISSING_VALUES))
        numbers = pd.to_numeric(present.str.replace(decimal, "."), errors="coerce")
        if numbers.count() == present.count():
            values[k] = numbers.to_numpy(float)
        else:
            column.role = "marker" if (texts == "").mean() > _MIN_MARKER_EMPTY_FRACTION else "text"
            values[k] = texts.to_numpy(object)


def _classify_text_columns(request: Request, columns: list[TableColumn], values: list[np.ndarray]) -> None:
    """Classify text columns as times or labels, in place, and discard the others.

    Of several candidates, the labels are the first that is not constant.
    """
    text_columns = []
    for column, cells in zip(columns, values, strict=True):
        if column.role not in ("time", "text") or cells.dtype != object:
            continue
        seconds = parse_times(cells) if column.role == "time" or request.time_column is None else None
        if seconds is not None:
            column.role = "time"
            column.unit = "s"
            values[column.number - 1] = seconds
        else:
            text_columns.append(column)
    candidates = [column for column in text_columns if column.role == "text"]
    if candidates and request.label_column is None and all(column.role != "label" for column in columns):
        label_column = max(candidates, key=lambda column: len(set(values[column.number - 1])) > 1)
        cells = values[label_column.number - 1][:_LABEL_PROBE_ROWS]
        if (
            sum(bool(re.match(r"[-+]?\d", text)) for text in cells) > len(cells) / 2
            and len(set(cells)) > _MAX_NUMERIC_LABELS
        ):
            raise request.error(
                f"column {label_column.number} holds values such as {cells[0]!r}, which are not numbers"
            )
        label_column.role = "label"
    for column in text_columns:
        if column.role != "label":
            request.warn(f"{column} holds text, and is left out")
            column.role = "other"


def _find_time_by_values(
    request: Request, signals: list[TableColumn], values: list[np.ndarray]
) -> TableColumn | None:
    """Find a time column with a foreign name, or a first column of integer seconds."""
    for column in (column for column in signals if not column.is_explicit):
        cells = values[column.number - 1]
        is_first = column.number == 1
        if column.name and is_time_in_any_language(column.name, column.unit, cells, is_first):
            return column
        if is_first and is_integer_seconds(request, cells):
            return column
    return None


def _is_unnamed_clock(column: TableColumn, values: list[np.ndarray]) -> bool:
    """Return whether an unnamed column holds the time. A count is a time only in the table's first column."""
    cells = values[column.number - 1]
    if column.name or column.is_explicit:
        return False
    return may_be_clock(cells) if column.number == 1 else classify_channel(cells) is ChannelType.CLOCK


def _assign_default_names(signals: list[TableColumn], starts_with_time: bool) -> None:
    """Name the unnamed signal columns ch1, ch2 and so on.

    A leading time column is not counted. Any other column is, so that finding it to be no signal does not
    renumber the rest.
    """
    for number, column in enumerate(signals, 1):
        if not column.name:
            column.former_name = column.former_name or f"ch{number}"
            column.name = (
                f"ch{number - starts_with_time}" if number > starts_with_time else f"column {column.number}"
            )


def _record_roles(request: Request, columns: list[TableColumn], found_by_values: TableColumn | None) -> None:
    """Add a decision for each column that is no signal."""
    options = {"time": "time_column", "label": "label_column"}
    descriptions = {
        "time": "the time",
        "label": "the labels",
        "counter": "a sample counter",
        "marker": "markers",
    }
    for column in columns:
        if column.role != "signal":
            value = descriptions.get(column.role, "no signal")
            option = options.get(column.role, "signal_columns")
            basis: Basis = "given" if column.is_explicit else "inferred"
            is_by_name = column.name and column is not found_by_values
            evidence = option if column.is_explicit else "the header" if is_by_name else "the values"
            request.decisions.append(Decision("channel type", value, basis, evidence, option, (str(column),)))


def infer_roles(
    request: Request,
    columns: list[TableColumn],
    values: list[np.ndarray],
    decimal: str,
    deferred: list[tuple[Role, str | int]],
) -> None:
    """Infer the remaining roles from the columns' values, and record every guess.

    A numeric column whose name says nothing stays a channel, even if its values are those of a clock, a
    counter or labels. `emgtorch.read` tells those from signals in the same way for every format.

    Args:
        request: The request for the file.
        columns: The columns' metadata, which is updated in place.
        values: One array (rows,) per column. Textual times are replaced in place by seconds.
        decimal: The table's decimal mark.
        deferred: The result of `apply_user_roles`.
    """
    _classify_sparse_columns(columns, values, decimal)
    _classify_text_columns(request, columns, values)
    signals = [
        column
        for column in columns
        if column.role == "signal" and not np.isnan(values[column.number - 1]).all()
    ]
    # A default name must mean the column that it meant before the user chose it.
    is_time_open = request.time_column is None or "time" in dict(deferred)
    needs_time = is_time_open and len(signals) > 1 and all(column.role != "time" for column in columns)
    time = _find_time_by_values(request, signals, values) if needs_time else None
    if time:
        time.role = "other" if request.time_column is not None else "time"
        signals.remove(time)
    _assign_default_names(signals, needs_time and not time and _is_unnamed_clock(signals[0], values))
    for role, key in deferred:
        _find_column(request, columns, key).assign(role)
    may_hold_windows = len(signals) > WINDOW_ROW_WIDTH and request.samples_per_row is None
    if (
        may_hold_windows
        and not signals[-1].is_explicit
        and classify_channel(values[signals[-1].number - 1]) is not ChannelType.SIGNAL
    ):
        request.suggest_samples_per_row(len(signals) - 1)
    _record_roles(request, columns, time)
