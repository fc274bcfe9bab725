"""Reading one table of text: its layout, its rows and the roles of its columns, in that order."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emgtorch.data.channel_screening import ChannelType, classify_channel
from emgtorch.data.readers.base import MultipleBlocksError, Request
from emgtorch.data.readers.contents import FileContents
from emgtorch.data.readers.tables.body import TableBody
from emgtorch.data.readers.tables.channels import build_contents
from emgtorch.data.readers.tables.columns import (
    TableColumn,
    apply_user_roles,
    describe_columns,
    infer_roles,
    report_unused_upper_row,
)
from emgtorch.data.readers.tables.dialect import Dialect, analyse_head
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.layout import find_layout, find_numbers_in_preamble
from emgtorch.data.readers.tables.preamble import find_stated_unit
from emgtorch.data.readers.tables.rates import (
    find_rate_hints,
    find_rate_in_words,
    find_stated_rate,
)
from emgtorch.data.readers.tables.thousands import remove_thousands_separators
from emgtorch.data.readers.tables.trimming import TrimmedText, find_blank_rows, trim_table
from emgtorch.data.recording import Event
from emgtorch.errors import EmgtorchError, pluralise

_HEAD_BYTES = 1 << 14  # Thousands separators and side notes are first searched for in this many bytes.


class Section(NamedTuple):
    """The text of one table in a file, with the information that a vendor's definition adds."""

    raw: bytes
    """The table's UTF-8 text."""
    lines_before: int = 0
    """The number of lines in the file before `raw`."""
    fix_columns: Callable[[list[TableColumn], TextLayout], None] | None = None
    """Corrects, in place, the column metadata that the generic parser found."""
    has_header: bool = True
    """False if `raw` holds only data rows."""
    events: Sequence[Event] = ()
    """Events that the vendor stores outside the table."""
    is_block_selected: bool = False
    """Whether the vendor's definition has already applied `Request.block`."""
    dialect: Dialect | None = None
    """A fixed dialect. Such a table is not searched for thousands separators, footers or notes."""


class _ParsedTable(NamedTuple):
    """A table's text, its columns with their roles, and one array (rows,) per column."""

    body: TableBody
    columns: list[TableColumn]
    values: list[np.ndarray]


def _apply_rate_in_words(preamble: list[str], columns: list[TableColumn], values: list[np.ndarray]) -> None:
    """Give the columns the sampling rate that a sentence states, unless the table has a clock.

    The sentence may describe the device, and not the file.
    """
    rate = find_rate_in_words(preamble)
    if rate is None or any(column.role == "time" for column in columns):
        return
    signals = [column for column in columns if column.role == "signal"]
    if all(classify_channel(values[column.number - 1]) is not ChannelType.CLOCK for column in signals):
        for column in signals:
            column.rate = column.rate or rate


def _parse_section(request: Request, section: Section, search_bytes: int) -> _ParsedTable:
    """Parse a section's text, and assign a role to each column.

    Args:
        request: The request for the file.
        section: The section.
        search_bytes: Thousands separators and side notes are searched for in this many bytes.

    Returns:
        The parsed table.
    """
    raw = section.raw if section.dialect else remove_thousands_separators(request, section.raw, search_bytes)
    head = analyse_head(request, raw)
    trimmed = (
        TrimmedText(raw, []) if section.dialect else trim_table(raw, head, section.lines_before, search_bytes)
    )
    if trimmed.removed:
        head = analyse_head(request, trimmed.raw)
    layout = find_layout(request, head, section.has_header, section.lines_before)
    removed = list(trimmed.removed)
    if request.first_line is None:
        removed += find_numbers_in_preamble(head.lines, layout, section.lines_before)
    body = TableBody(request, trimmed.raw, layout, section.lines_before)
    if not section.is_block_selected:
        body = body.select_block()
    if section.fix_columns is None and (transposed := body.transpose_if_needed()):
        removed += body.left_out
        plain_request = replace(request, separator=None, first_line=None)
        head = analyse_head(plain_request, transposed)
        layout = find_layout(plain_request, head)._replace(preamble=layout.preamble)
        body = TableBody(request, transposed, layout, section.lines_before)

    # Assign the roles that the header, the vendor's definition and the user's options give.
    columns = describe_columns(layout)
    rate = find_stated_rate(layout)
    unit = find_stated_unit(layout)
    for column in columns:
        column.rate = column.rate or rate
        column.unit = column.unit or (unit if column.role == "signal" else "")
    if section.fix_columns:
        section.fix_columns(columns, layout)
    if layout.upper_row:
        report_unused_upper_row(request, layout.upper_row, columns)
    deferred_choices = apply_user_roles(request, columns)

    # Parse the rows, and infer the other roles from the values.
    lenient_columns = {
        k
        for k, column in enumerate(columns)
        if column.role in ("counter", "other") or (column.role == "signal" and layout.cell_types[k] == " ")
    }
    text_columns = {
        k
        for k, column in enumerate(columns)
        if column.role in ("label", "marker", "text")
        or (column.role == "time" and layout.cell_types[k] == "t")
    }
    if columns[0].role == "label":
        body.expect_labels_first()
    values = body.parse(text_columns, lenient_columns)
    removed += body.left_out
    blanks = find_blank_rows(values, all(column.role == "signal" for column in columns))
    if blanks.size:
        first_blank_line = body.row_to_line(int(blanks[0]))
        removed.append(f"{pluralise(len(blanks), 'blank row')} from line {first_blank_line}")
        values = [np.delete(column, blanks) for column in values]
        body.blank_rows = blanks
    infer_roles(request, columns, values, layout.dialect.decimal, deferred_choices)
    _apply_rate_in_words(layout.preamble, columns, values)
    if removed:
        request.warn(f"left out of the table: {'; '.join(removed)}")
    return _ParsedTable(body, columns, values)


def read_section(request: Request, section: Section) -> FileContents:
    """Read one table of a file.

    Args:
        request: The request for the file.
        section: The table's text, and the information from its vendor's definition.

    Returns:
        Its channels, labels and markers.
    """
    section_request = replace(request, **section.dialect._asdict()) if section.dialect else request
    try:
        body, columns, values = _parse_section(section_request, section, _HEAD_BYTES)
    except EmgtorchError as error:
        # Large numbers and notes may first appear late in a file, so retry with a search of all of it.
        if len(section.raw) <= _HEAD_BYTES or isinstance(error, MultipleBlocksError):
            raise
        body, columns, values = _parse_section(section_request, section, len(section.raw))
    contents = build_contents(request, columns, values, body.row_to_line)
    return contents._replace(events=section.events, rate_hints=find_rate_hints(body.layout.preamble))
