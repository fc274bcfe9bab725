"""From a text file or a sheet to its sections, by the vendor's definition that recognises it."""

import csv
import io
from dataclasses import replace

from emgtorch.data.readers.base import Request, reader
from emgtorch.data.readers.tables.binary import refuse_binary
from emgtorch.data.readers.tables.encoding import as_utf8
from emgtorch.data.readers.tables.table import Section, read_section
from emgtorch.data.readers.tables.vendors.base import VENDORS
from emgtorch.data.recording import Recording
from emgtorch.extras import require
from emgtorch.options import unknown

_HEAD_BYTES = 8192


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


@reader(".csv", ".tsv", ".txt", ".asc", ".emt", ".lvm", ".log", "", has_blocks=True)
def read_text(request: Request) -> list[Recording]:
    """Read any delimited table."""
    raw = request.path.read_bytes()
    refuse_binary(request, raw)
    return _read(request, as_utf8(request, raw))


@reader(".xlsx", ".xlsm", ".xls", ".ods", has_blocks=True)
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
    if not request.variable:
        request.note(f"the sheet is {names[0]}", "variable")
    text = io.StringIO()
    rows = sheets[names[0]].to_python(skip_empty_area=False)
    plain = (
        [int(c) if isinstance(c, float) and c.is_integer() else str(c).replace("\n", " ") for c in row]
        for row in rows
    )
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(plain)
    return _read(replace(request, variable=None, separator=None), text.getvalue().encode())
