"""The text format that `emgtorch record` writes.

It has a line with the format version and sampling rate, a row of names, a row of units, and the samples.
Comment lines such as "# marker,1.5,grip" and "# trouble,9.2,it has stalled" occur between the samples.
"""

import re

from emgtorch.data.readers.base import EmptyRecordingError, Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.dialect import Dialect
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.preamble import parse_number
from emgtorch.data.readers.tables.rates import StatedRate, quote_preamble
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import split_first_lines, vendor
from emgtorch.data.recording import Event

FORMAT_VERSION = 1
_HEADER_LINES = 3
_SIGNATURE = r'\A"?# emgtorch recording"? *([,;\t])'  # A spreadsheet may have changed the separator.
_COMMENT = re.compile(rb'^"?# (marker|trouble)\b.*', re.M)


def _split_line(line: str, dialect: Dialect) -> list[str]:
    """Split a line, removing the apostrophe that stops spreadsheets from running a cell as a formula."""
    return [re.sub(r"^'(?=[=+\-@])", "", cell) for cell in dialect.split(line)]


def _markers_to_events(markers: list[tuple[float, str]]) -> list[Event]:
    """Convert (time, text) markers to events. An empty marker ends the preceding event."""
    events: list[Event] = []
    for time, text in sorted(markers, key=lambda marker: marker[0]):
        if text:
            events.append(Event(time, 0.0, text))
        elif events and events[-1].duration == 0:
            events[-1] = events[-1]._replace(duration=time - events[-1].time)
    return events


@vendor(_SIGNATURE)
def emgtorch(request: Request, raw: bytes) -> list[Section]:
    """Parse the header and the comment lines, and return the data rows as one section."""
    lines, body = split_first_lines(raw, _HEADER_LINES)
    separator = re.findall(_SIGNATURE, lines[0])[0]
    dialect = Dialect(separator, "," if separator != "," and re.search(rb'(?m)^"?\d+,\d', body) else ".")
    (_, version, rate, *_), names, units = (_split_line(line, dialect) for line in lines)
    if int(version.removeprefix("format ")) > FORMAT_VERSION:
        raise request.error("it was written by a later emgtorch; upgrade emgtorch")
    if not body.endswith(b"\n"):
        request.warn("its last line has no end, as after a crash, and is left out")
        body = body[: body.rfind(b"\n") + 1]
    markers = []
    for comment in _COMMENT.finditer(body):
        _, time_text, text, *_ = _split_line(comment[0].decode(), dialect)
        time = parse_number(time_text)
        if comment[1] == b"marker":
            markers.append((time, text))
        else:
            request.warn(f"at {time:.1f} s, {text}")
    body = _COMMENT.sub(b"#", body)
    if not re.search(rb'(?m)^"?\d', body):
        raise EmptyRecordingError(f"{request.path}: the recording ended before its first sample")

    def fix_columns(columns: list[TableColumn], _: TextLayout) -> None:
        if len(columns) != len(names):
            raise request.error(f"its rows have {len(columns)} columns, the header has {len(names)}")
        for column, name, unit in zip(columns, names, units, strict=True):
            column.name = name
            column.unit = unit
            column.rate = StatedRate(float(rate.removesuffix(" Hz")), quote_preamble(rate))
            column.role = "signal"
            column.is_explicit = True
        columns[0].role = "other"  # Lost samples have rows too, so the times are redundant.

    return [
        Section(
            body,
            len(lines),
            fix_columns,
            has_header=False,
            events=_markers_to_events(markers),
            dialect=dialect,
        )
    ]
