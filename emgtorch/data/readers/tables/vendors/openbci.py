"""Raw text files of the OpenBCI GUI and of BrainFlow. Their timestamps are arrival times."""

import re
from typing import NamedTuple

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.rates import StatedRate, quote_preamble
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import vendor

_BOARD_SENSOR_NAME = re.compile(r"(Accel|Analog) Channel \d+")
_DEVICE_RATES = 125.0, 200.0, 250.0, 500.0, 1000.0, 1600.0
_ACCELEROMETER_AXES = 3
_CHANNELS_BY_WIDTH = {15: 4, 24: 8, 32: 16}  # By column count: Ganglion, Cyton, and Cyton with Daisy.
_CHANNEL_COUNTS = 4, 8, 16


class _SplitFile(NamedTuple):
    """A file's leading comments, its remaining text, and the number of lines before that text."""

    comments: str
    body: bytes
    n_lines: int


def _split_off_comments(raw: bytes) -> _SplitFile:
    """Split off the leading comments, and the row of zeros that some versions write instead of names."""
    match = next(re.finditer(rb"\A(?:%.*\n|\n)*(?:0\.0(?:, ?0\.0)+\n)?", raw))
    return _SplitFile(match[0].decode(), raw[match.end() :], match[0].count(b"\n"))


def _name_by_position(columns: list[TableColumn], n_channels: int, has_axes: bool) -> None:
    """Name the columns of a headerless file: a counter, the EXG channels, and perhaps an accelerometer."""
    for k, column in enumerate(columns):
        column.former_name = f"ch{k + 1}"
        if 1 <= k <= n_channels:
            column.name = f"EXG Channel {k - 1}"
            column.unit = "µV"
        elif has_axes and n_channels < k <= n_channels + _ACCELEROMETER_AXES:
            column.name = f"Accel Channel {k - 1 - n_channels}"
            column.sensor = "board"
        else:
            column.role = "other" if k else "counter"


def _group_board_sensors(columns: list[TableColumn], _: TextLayout) -> None:
    """Assign the accelerometer and analog inputs to a separate sensor."""
    for column in columns:
        column.sensor = "board" if _BOARD_SENSOR_NAME.fullmatch(column.name) else ""


@vendor(r"\A\W*OpenBCI Raw E[EX]G Data|^Sample Index, ?EXG Channel 0")
def openbci(request: Request, raw: bytes) -> list[Section]:
    """Read a file of the OpenBCI GUI, with or without a row of column names."""
    comments, body, n_header_lines = _split_off_comments(raw)
    if not re.match(rb"\s*\d", body):
        return [Section(raw, fix_columns=_group_board_sensors)]
    count_match = re.search(r"Number of channels = (\d+)", comments)
    rate_match = re.search(r"Sample Rate = ([\d.]+)", comments)

    def fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
        n_numeric = len(layout.cell_types.partition("t")[0].rstrip())
        n_channels = (
            int(count_match[1])
            if count_match
            else max((n for n in _CHANNEL_COUNTS if n < n_numeric), default=n_numeric - 1)
        )
        _name_by_position(columns, n_channels, has_axes=n_numeric > n_channels + _ACCELEROMETER_AXES)
        for column in columns:
            column.rate = (
                StatedRate(float(rate_match[1]), quote_preamble(rate_match[0])) if rate_match else None
            )

    return [Section(body, n_header_lines, fix_columns, has_header=False)]


_CELL = r"(?:-?\d+\.\d{6}[\t,])"
_UNIX_TIME_AND_MARKER = r"[12]\d{9}\.\d{6}[\t,]-?\d+\.\d{6},?$"


@vendor(rf"\A(?:{_CELL}{{13}}|{_CELL}{{22}}|{_CELL}{{30}}){_UNIX_TIME_AND_MARKER}")
def brainflow(request: Request, raw: bytes) -> list[Section]:
    """Read a headerless BrainFlow file, whose number of columns identifies the board."""

    def fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
        columns = columns[: len(layout.cell_types.rstrip())]
        if len(columns) not in _CHANNELS_BY_WIDTH:
            raise request.error(f"no known board has {len(columns)} columns; try vendor='plain'")
        _name_by_position(columns, _CHANNELS_BY_WIDTH[len(columns)], has_axes=True)
        time, marker = columns[-2:]
        time.role = "time"
        time.unit = "s"
        time.device_rates = _DEVICE_RATES
        marker.role = "marker"

    return [Section(raw, fix_columns=fix_columns, has_header=False)]
