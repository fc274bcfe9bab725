"""Entry points for text files and spreadsheets, which cut a file into sections and read each as a table."""

import csv
import io
import re
import zipfile
from dataclasses import replace
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple

from emgtorch.data.readers.base import Request, reader
from emgtorch.data.readers.contents import FileContents
from emgtorch.data.readers.tables.binary import reject_binary
from emgtorch.data.readers.tables.encoding import as_utf8
from emgtorch.data.readers.tables.layout import describe_separator
from emgtorch.data.readers.tables.mapped_text import map_text
from emgtorch.data.readers.tables.table import Section, read_section
from emgtorch.data.readers.tables.vendors.base import VENDORS
from emgtorch.options.validation import unknown_name_error
from emgtorch.runtime.optional_imports import import_optional

_HEAD_BYTES = 8192  # Vendor signatures and binary data are searched for in this many bytes.
_CELL_BYTES = 32  # calamine allocates this much for each cell of a sheet, even an empty one.
_WIDE_CELL = re.compile(rb'<c r="([A-Z]{2,3})\d')
_ROW = re.compile(rb'<row r="(\d+)"')
_MAX_TITLE_ROWS = 10  # The header of a table in a sheet is searched for in this many rows.
_MAX_HEIGHT_RATIO = 10  # A sheet this many times shorter than the tallest is skipped.


def _split_into_sections(request: Request, raw: bytes) -> list[Section]:
    """Cut a text into sections, using the vendor that the user names or whose signature matches."""
    name = request.vendor
    if name is None:
        name = next(
            (name for name, vendor in VENDORS.items() if vendor.signature.search(raw[:_HEAD_BYTES])), "plain"
        )
        request.note_guess(f"the layout is {name}", "vendor")
    if name == "plain":
        return [Section(raw)]
    if name not in VENDORS:
        raise unknown_name_error("vendor", name, ["plain", *VENDORS])
    try:
        return VENDORS[name].split_sections(request, raw[:])
    except (IndexError, KeyError, StopIteration, TypeError, AttributeError) as error:
        raise request.error(f"its header is incomplete for the layout {name}; try vendor='plain'") from error


def _read_sections(request: Request, raw: bytes) -> FileContents:
    """Read every section of a UTF-8 text. Each section's channels form recordings of their own."""
    sections = [read_section(request, section) for section in _split_into_sections(request, raw)]
    if not sections:
        raise request.error("it holds no signal")
    return sections[0]._replace(
        channels=[
            channel._replace(sensor=f"{k} {channel.sensor}")
            for k, section in enumerate(sections)
            for channel in section.channels
        ],
        declared_signals={name for section in sections for name in section.declared_signals},
    )


@reader(".csv", ".tsv", ".txt", ".asc", ".emt", ".lvm", ".log", "", has_blocks=True)
def read_text(request: Request) -> FileContents:
    """Read a delimited text file."""
    with request.path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    reject_binary(request, head)
    is_mapped = request.on_disk and head
    raw = map_text(request) if is_mapped else as_utf8(request, request.path.read_bytes())
    return _read_sections(request, raw)


class _SheetTable(NamedTuple):
    """One table of a workbook: the name of its sheet, and its cells."""

    sheet: str
    rows: list[list[Any]]


def _split_side_by_side(rows: list[list[Any]]) -> list[list[list[Any]]]:
    """Split a sheet at its empty columns if the resulting tables all have the same header."""
    is_used = [any(cell != "" for cell in column) for column in zip(*rows, strict=True)]
    spans = [[k for k, _ in run] for used, run in groupby(enumerate(is_used), key=itemgetter(1)) if used]
    tables = [[row[span[0] : span[-1] + 1] for row in rows] for span in spans]
    for headers in islice(zip(*tables, strict=True), _MAX_TITLE_ROWS):
        is_header = all(isinstance(cell, str) and cell for cell in headers[0])
        if is_header and all(header == headers[0] for header in headers):
            return tables if len(tables) > 1 else [rows]
    return [rows]


def _check_workbook_size(request: Request) -> None:
    """Check a workbook's unpacked size against the memory limit.

    A single distant cell makes a sheet as large in memory as a full one, so the extent is checked too.
    """
    if not zipfile.is_zipfile(request.path):
        return
    with zipfile.ZipFile(request.path) as archive:
        request.check_size(sum(member.file_size for member in archive.infolist()), "its sheets, unpacked,")
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            sheet = archive.read(name)
            last_column = max(
                _WIDE_CELL.findall(sheet), key=lambda letters: (len(letters), letters), default=b"A"
            )
            # Column letters are digits in base 26.
            n_columns = sum(26**k * (letter - ord("A") + 1) for k, letter in enumerate(reversed(last_column)))
            last_row = _ROW.match(sheet, max(0, sheet.rfind(b"<row ")))
            request.check_size(_CELL_BYTES * n_columns * (int(last_row[1]) if last_row else 0), "its cells")


def _load_workbook_tables(request: Request) -> list[_SheetTable]:
    """Load the tables of the sheet that `variable` names, or else of all sheets that are not very short."""
    _check_workbook_size(request)
    book = import_optional("python_calamine", "formats").CalamineWorkbook.from_path(request.path)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    if request.variable and request.variable not in sheets:
        raise request.error(f"name its sheet with variable, one of {list(sheets)}")
    max_height = max(sheet.height for sheet in sheets.values())
    names = (
        [request.variable]
        if request.variable
        else [name for name, sheet in sheets.items() if sheet.height > max_height / _MAX_HEIGHT_RATIO]
    )
    return [
        _SheetTable(name, rows)
        for name in names
        for rows in _split_side_by_side(sheets[name].to_python(skip_empty_area=False))
    ]


@reader(".xlsx", ".xlsm", ".xls", ".ods", has_blocks=True)
def read_spreadsheet(request: Request) -> FileContents:
    """Read a spreadsheet as if it were saved as text. With several sheets, a sheet's name is its class."""
    tables = request.load_once(_load_workbook_tables)
    sheets = list(dict.fromkeys(table.sheet for table in tables))
    if not tables:
        raise request.error("it holds no table of numbers")
    selected = tables[0]
    if len(tables) > 1:
        noun = f"tables, on the sheets {sheets}, which variable can name" if len(sheets) > 1 else "blocks"
        selected = tables[request.choose_block(len(tables), noun)]
        request = replace(request, block=None)
    if not request.variable:
        request.note_guess(f"the sheet is {selected.sheet}", "variable")
    text = io.StringIO()
    text_rows = (
        [
            int(cell) if isinstance(cell, float) and cell.is_integer() else str(cell).replace("\n", " ")
            for cell in row
        ]
        for row in selected.rows
    )
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(text_rows)
    contents = _read_sections(replace(request, variable=None, separator=None), text.getvalue().encode())
    # The tabs were written above, and are no guess. Any other separator lies within the sheet's cells.
    tabs = describe_separator("\t")
    request.decisions[:] = [decision for decision in request.decisions if decision.value != tabs]
    return contents._replace(trial_label=selected.sheet) if len(sheets) > 1 else contents
