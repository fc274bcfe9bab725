"""From a text file or a sheet to its sections, by the vendor's definition that recognises it."""

import csv
import io
from dataclasses import replace
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple

from emgtorch.data.readers.base import Request, reader
from emgtorch.data.readers.tables.binary import refuse_binary
from emgtorch.data.readers.tables.encoding import as_utf8, evident_encoding
from emgtorch.data.readers.tables.layout import find_layout
from emgtorch.data.readers.tables.table import Section, read_section
from emgtorch.data.readers.tables.vendors.base import VENDORS
from emgtorch.data.recording import Event, Recording
from emgtorch.extras import require
from emgtorch.options import unknown

_HEAD_BYTES, _LONGEST_HEADER = 8192, 1 << 17
_LONGEST_TITLE = 10  # So many rows may stand above the header of a table in a sheet.


def _sections(request: Request, raw: bytes) -> list[Section]:
    name = request.vendor
    if name is None:
        name = next(
            (name for name, vendor in VENDORS.items() if vendor.signature.search(raw[:_HEAD_BYTES])), "plain"
        )
        request.note(f"the layout is {name}", "vendor")
    if name == "plain":
        return [Section(raw)]
    if name not in VENDORS:
        raise unknown("vendor", name, ["plain", *VENDORS])
    try:
        return VENDORS[name].sections(request, raw)
    except (IndexError, KeyError, StopIteration, TypeError, AttributeError) as error:
        raise request.error(f"its header is not whole for the layout {name}; try vendor='plain'") from error


def _read(request: Request, raw: bytes) -> list[Recording]:
    return [recording for section in _sections(request, raw) for recording in read_section(request, section)]


def _part_of(request: Request) -> bytes:
    """The file's header, and the lines of one part. The first of those is the last of the part before."""
    assert request.part is not None
    size = request.path.stat().st_size
    with request.path.open("rb") as file:
        head = file.read(_LONGEST_HEADER)
        if evident_encoding(head) not in (None, "utf-8") or b"\n" not in head:
            raise request.error("its lines cannot be found from the middle")
        lines = head.split(b"\n")[:-1]
        header = lines[: find_layout(request, as_utf8(request, b"\n".join([*lines, b""]))).start]

        number, count = request.part
        file.seek(number * size // count)
        first = file.tell() + len(file.readline()) if number else 0
        file.seek((number + 1) * size // count)
        file.readline()
        last = min(file.tell() + len(file.readline()), size)
        file.seek(first)
        return b"\n".join([*header, b""]) * bool(first) + file.read(last - first)


@reader(".csv", ".tsv", ".txt", ".asc", ".emt", ".lvm", ".log", "", has_blocks=True, has_parts=True)
def read_text(request: Request) -> list[Recording]:
    """Read any delimited table."""
    raw = _part_of(request) if request.part else request.path.read_bytes()
    refuse_binary(request, raw)
    return _read(request, as_utf8(request, raw))


class _SheetTable(NamedTuple):
    sheet: str
    rows: list[list[Any]]


def _side_by_side(rows: list[list[Any]]) -> list[list[list[Any]]]:
    """The tables that empty columns part, if they have the same header. Otherwise all is one table."""
    is_used = [any(cell != "" for cell in column) for column in zip(*rows, strict=True)]
    spans = [[k for k, _ in run] for used, run in groupby(enumerate(is_used), key=itemgetter(1)) if used]
    tables = [[row[span[0] : span[-1] + 1] for row in rows] for span in spans]
    for headers in islice(zip(*tables, strict=True), _LONGEST_TITLE):
        is_header = all(isinstance(cell, str) and cell for cell in headers[0])
        if is_header and all(header == headers[0] for header in headers):
            return tables if len(tables) > 1 else [rows]
    return [rows]


def _tables_of_workbook(request: Request) -> list[_SheetTable]:
    book = require("python_calamine", "formats").CalamineWorkbook.from_path(request.path)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    if request.variable and request.variable not in sheets:
        raise request.error(f"name its sheet with variable, one of {list(sheets)}")
    tallest = max(sheet.height for sheet in sheets.values())
    names = (
        [request.variable] if request.variable else [n for n, s in sheets.items() if s.height > tallest / 10]
    )
    return [
        _SheetTable(name, rows)
        for name in names
        for rows in _side_by_side(sheets[name].to_python(skip_empty_area=False))
    ]


@reader(".xlsx", ".xlsm", ".xls", ".ods", has_blocks=True)
def read_spreadsheet(request: Request) -> list[Recording]:
    """Read a table as the text that it would be saved as. Of several sheets, each one's name is its class."""
    tables = request.once(_tables_of_workbook)
    sheets = list(dict.fromkeys(table.sheet for table in tables))
    if not tables:
        raise request.error("it holds no table of numbers")
    chosen = tables[0]
    if len(tables) > 1:
        what = f"tables, on the sheets {sheets}, which variable can name" if len(sheets) > 1 else "blocks"
        chosen = tables[request.choose_block(len(tables), what)]
        request = replace(request, block=None)
    if not request.variable:
        request.note(f"the sheet is {chosen.sheet}", "variable")
    text = io.StringIO()
    plain = (
        [int(c) if isinstance(c, float) and c.is_integer() else str(c).replace("\n", " ") for c in row]
        for row in chosen.rows
    )
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(plain)
    found = _read(replace(request, variable=None, separator=None), text.getvalue().encode())
    if len(sheets) == 1:
        return found
    return [replace(own, events=own.events or [Event(0.0, own.duration, chosen.sheet)]) for own in found]
