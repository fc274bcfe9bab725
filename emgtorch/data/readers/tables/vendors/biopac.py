"""Text exports of Biopac AcqKnowledge.

The header has the sampling interval, two lines per channel with its name and unit, and then optional rows of
channel numbers (CH1, ...) and sample counts.
"""

import re

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.preamble import NUMBER, interval_to_rate
from emgtorch.data.readers.tables.rates import StatedRate, quote_preamble
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import split_first_lines, vendor

_INTERVAL = rf'^"?{NUMBER} (\S*sec)/sample\W*\n"?(\d+) channels?'
_HEAD_BYTES = 8192
_DECIMAL_POINT_PROBE_BYTES = 200


def _split_header_line(line: str) -> list[str]:
    """Split a header line into its non-empty cells."""
    cells = re.split(r"[\t;]" if re.search(r"[\t;]", line) else ",", line)
    return [text for cell in cells if (text := cell.strip(' "'))]


def _is_count_row(line: str, rest: bytes) -> bool:
    """Return whether a line holds the sample counts. Without a time column, it looks like a data row."""
    cells = _split_header_line(line)
    if not cells or not all(re.fullmatch(r"\d+( samples)?", cell) for cell in cells):
        return False
    has_decimals = b"." in rest[:_DECIMAL_POINT_PROBE_BYTES]
    return has_decimals or not line[0].isdigit() or abs(int(cells[0].split()[0]) - rest.count(b"\n")) <= 1


@vendor(_INTERVAL)
def biopac(request: Request, raw: bytes) -> list[Section]:
    """Parse the header, and return the data rows as one section."""
    head = raw[:_HEAD_BYTES].decode(errors="ignore")
    match = next(re.finditer(_INTERVAL, head, re.M))
    rate = StatedRate(interval_to_rate(match[1], match[2]), quote_preamble(f"{match[1]} {match[2]}/sample"))
    n_channels = int(match[3])
    n_header_lines = head.count("\n", 0, match.end()) + 1 + 2 * n_channels
    lines, body = split_first_lines(raw, n_header_lines)
    descriptions = [line.strip(' \t,;"') for line in lines[-2 * n_channels :]]
    former_names = [""] * n_channels
    counts = ["0"] * n_channels
    (line,), rest = split_first_lines(body, 1)
    if re.search(r"\bCH\d+", line):
        former_names = _split_header_line(line)[-n_channels:]
        body = rest
        n_header_lines += 1
        (line,), rest = split_first_lines(body, 1)
        if _is_count_row(line, rest):
            counts = _split_header_line(line)[-n_channels:]
            body = rest
            n_header_lines += 1
            former_names = counts if "samples" in line else former_names

    def fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
        n_leading = len(layout.cell_types.rstrip()) - n_channels
        if n_leading not in (0, 1):
            raise request.error(
                f"line {n_header_lines + 1} has {n_leading + n_channels} columns, "
                f"the header has {n_channels} channels"
            )
        if n_leading:
            columns[0].role = "other"
        for k, column in enumerate(columns[n_leading : n_leading + n_channels]):
            column.name, column.unit = descriptions[2 * k : 2 * k + 2]
            column.rate = rate
            column.former_name = former_names[k]
            column.stated_length = int(counts[k].split()[0])

    return [Section(body, n_header_lines, fix_columns, has_header=False)]
