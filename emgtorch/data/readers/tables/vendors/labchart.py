"""Text exports of ADInstruments LabChart.

A file holds one or more blocks, each under a header of "Key=" lines. Comments follow the last cell of a row.
"""

import re

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.preamble import NUMBER, interval_to_rate
from emgtorch.data.readers.tables.rates import StatedRate, quote_preamble
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import vendor
from emgtorch.data.recording import Event

_HEADER = re.compile(rb"Interval=\t.*\n(?:\w+=.*\n)+")
_COMMENT = re.compile(rb"[\t ]#(?:\*|\d+) ?")


def _extract_comments(body: bytes, fs: float) -> tuple[bytes, list[Event]]:
    """Return the data rows without their comments, and the comments as events."""
    if b"#" not in body:
        return body, []
    rows = body.split(b"\n")
    events = []
    for k, row in enumerate(rows):
        if b"#" in row:
            rows[k], *comments = _COMMENT.split(row)
            events += [Event(k / fs, 0.0, comment.decode().strip()) for comment in comments]
    return b"\n".join(rows), events


@vendor(r"\AInterval=\t.*\n(?:\w+=.*\n)*?ChannelTitle=")
def labchart(request: Request, raw: bytes) -> list[Section]:
    """Parse the header of the selected block, and return its data rows as one section."""
    headers = list(_HEADER.finditer(raw))
    block = request.choose_block(len(headers))
    header = headers[block]
    end = [*(later.start() for later in headers[1:]), len(raw)][block]
    lines = (line.rstrip().partition("=") for line in header[0].decode().splitlines())
    fields = {key: text.split("\t")[1:] for key, _, text in lines}
    fs = interval_to_rate(*re.findall(rf"{NUMBER} *(\w+)", fields["Interval"][0])[0])
    titles = fields["ChannelTitle"]
    units = [*fields.get("UnitName", []), *[""] * len(titles)]
    ranges = [*fields.get("Range", []), *[""] * len(titles)]
    body, events = _extract_comments(raw[header.end() : end], fs)

    def fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
        n_leading = len(layout.cell_types.rstrip()) - len(titles)  # The time, and perhaps the date.
        if n_leading < 0:
            raise request.error(f"its rows have fewer columns than its {len(titles)} channels")
        for column in columns[:n_leading]:
            column.role = "other"
        for k, column in enumerate(columns[n_leading : n_leading + len(titles)]):
            column.name = titles[k].strip()
            column.former_name = f"ch{k + 1}"
            column.rate = StatedRate(fs, quote_preamble(f"Interval= {fields['Interval'][0]}"))
            column.unit = units[k].strip(" *") or ranges[k].strip().partition(" ")[2]

    lines_before = raw.count(b"\n", 0, header.end())
    return [Section(body, lines_before, fix_columns, has_header=False, events=events, is_block_selected=True)]
