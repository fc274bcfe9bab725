"""Classification of the lines of a table's body, so that each one is a row or is reported.

A line that starts with `#`, `%` or `//` may be a comment, a row that was commented out, or a row whose label
starts so. A quotation mark may open a cell of several lines, or be a stray one. In both cases the evidence is
whether a line has the shape of the table's rows.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from itertools import chain, groupby
from typing import NamedTuple

from emgtorch.data.readers.tables.dialect import (
    OVERFLOW,
    Dialect,
    is_comment,
    is_glued_comment,
    strip_comment,
)


class LineKind(Enum):
    """What a line of a table's body holds."""

    ROW = auto()
    ROW_WITH_STRAY_QUOTE = auto()
    COMMENTED_ROW = auto()
    COMMENT = auto()
    EMPTY = auto()


class Line(NamedTuple):
    """A classified line. A row with a quoted cell of several lines has the number of the first."""

    number: int
    kind: LineKind
    text: str


class RowShape(NamedTuple):
    """The shape of a table's rows, against which a doubtful line is compared."""

    dialect: Dialect
    cell_types: str
    """The type of each column, in the notation of `Dialect.cell_types`."""
    starts_with_label: bool
    """Whether the first column holds free text, which may start with any character."""

    def fits(self, line: str, any_first_cell: bool = False) -> bool:
        """Return whether a line has as many cells as a row, with numbers where a row has them."""
        line_types = self.dialect.cell_types(line)
        pairs = list(zip(line_types, self.cell_types, strict=False))[any_first_cell:]
        has_all_columns = len(line_types) >= len(self.cell_types.rstrip())
        has_extra_columns = len(line_types.rstrip()) > len(self.cell_types)
        return has_all_columns and not has_extra_columns and ("n", "n") in pairs and ("t", "n") not in pairs

    def classify_comment(self, line: str) -> LineKind:
        """Classify a line for which `is_comment` holds."""
        if not line.strip():
            # pandas reads a line of tabs as a row of empty cells, as it does a line of commas.
            return LineKind.ROW if self.dialect.separator == "\t" and "\t" in line else LineKind.EMPTY
        if OVERFLOW.fullmatch(self.dialect.split(line)[0]):
            is_row = self.fits(line) or self.dialect.cell_types(line) + self.cell_types == " n"
            return LineKind.ROW if is_row else LineKind.COMMENT
        if is_glued_comment(line) and self.fits(line, any_first_cell=True):
            return LineKind.ROW if self.starts_with_label else LineKind.COMMENTED_ROW
        return LineKind.COMMENTED_ROW if self.fits(strip_comment(line)) else LineKind.COMMENT


def has_open_quote(dialect: Dialect, text: str) -> bool:
    """Return whether a text ends inside a quoted cell. A quotation mark within a cell opens nothing."""
    if '"' not in text:
        return False
    text = text.replace("\t", " ") if dialect.separator == " " else text
    reader = csv.reader([text, ""], delimiter=dialect.separator, skipinitialspace=True)
    try:
        next(reader)
    except csv.Error:  # The cell is longer than the csv module allows.
        return True
    return reader.line_num > 1


def _without_stray_quote(shape: RowShape, line: str) -> str:
    """Close a line's open quotation if it is in the last column, or else remove its opening mark."""
    if not has_open_quote(shape.dialect, line):
        return line
    if len(shape.dialect.split(line)) >= len(shape.cell_types):
        return line + '"'
    return "".join(line.rsplit('"', 1))


def _read_quotation(shape: RowShape, line: str, following: Iterator[str]) -> tuple[list[str], bool]:
    """Read the lines after one that opens a quoted cell, until the cell ends or a row begins.

    Returns:
        The lines that were read, and whether the last of them is a row, so that the quote is a stray one.
    """
    # If the first line lacks cells, the line that closes the quotation holds them, and may resemble a row.
    is_complete = shape.fits(_without_stray_quote(shape, line))
    lines = []
    for later in following:
        lines.append(later)
        is_closed = not has_open_quote(shape.dialect, f'"{later}')
        if (is_complete or not is_closed) and shape.fits(_without_stray_quote(shape, later)):
            return lines, True
        if is_closed:
            break
    return lines, False


def _join_quotations(shape: RowShape, lines: Iterable[str], first_line: int) -> Iterator[Line]:
    """Number the lines, and join those of a quoted cell. Every line has the kind of a row for now."""
    source = iter(lines)
    read_ahead: list[str] = []
    number = first_line
    while (line := read_ahead.pop(0) if read_ahead else next(source, None)) is not None:
        kind = LineKind.ROW
        n_lines = 1
        if '"' in line and has_open_quote(shape.dialect, line) and not _is_prose(shape, line):
            pending = iter(read_ahead)
            later, is_stray = _read_quotation(shape, line, chain(pending, source))
            if is_stray:
                read_ahead = [*later, *pending]
                line = _without_stray_quote(shape, line)
                kind = LineKind.ROW_WITH_STRAY_QUOTE
            else:
                read_ahead = list(pending)
                line = "\n".join([line, *later])
                n_lines += len(later)
        yield Line(number, kind, line)
        number += n_lines


def _is_prose(shape: RowShape, line: str) -> bool:
    return is_comment(line) and shape.classify_comment(line) is not LineKind.ROW


def classify_lines(shape: RowShape, lines: Iterable[str], first_line: int) -> Iterator[Line]:
    """Classify every line of a table's body.

    Args:
        shape: The shape of the table's rows.
        lines: The lines, without their ends.
        first_line: The number of the first line in the file.

    Yields:
        Each line in order. The text of a row can be parsed by itself.
    """
    separator = r"\s" if shape.dialect.separator == " " else re.escape(shape.dialect.separator)
    first_cell = re.compile(rf"\s*[^{separator}]*{separator}?")
    last_plain_row = ""
    labels = set()  # Once a label has started a row, a line with that label is a row, even a damaged one.
    for line in _join_quotations(shape, lines, first_line):
        if not is_comment(line.text):
            last_plain_row = line.text
        elif not shape.starts_with_label or not line.text.strip():
            line = line._replace(kind=shape.classify_comment(line.text))
        elif (label := next(first_cell.finditer(line.text))[0]) not in labels:
            kind = shape.classify_comment(line.text)
            if kind is LineKind.ROW and not OVERFLOW.match(label):
                if last_plain_row.startswith(strip_comment(label)):  # As "#rest" after "rest".
                    kind = LineKind.COMMENTED_ROW
                else:
                    labels.add(label)
            line = line if kind is LineKind.ROW else line._replace(kind=kind)
        if line.kind is LineKind.COMMENT:
            cell_types = shape.dialect.cell_types(strip_comment(line.text))
            if cell_types.count("n") > cell_types.count("t"):  # A row that is both marked and damaged.
                line = line._replace(kind=LineKind.COMMENTED_ROW)
        yield line


def find_lost_samples(kinds: Sequence[LineKind]) -> list[int]:
    """Find the empty lines that are empty cells, in a table of one column.

    They are those between two rows, unless most rows are followed by one, as in a double-spaced file.

    Args:
        kinds: The kind of each line.

    Returns:
        The indices into `kinds`.
    """
    gaps = []
    start = 0
    for kind, run in groupby(kinds):
        stop = start + len(list(run))
        is_inside = start > 0 and stop < len(kinds)
        if kind is LineKind.EMPTY and is_inside and kinds[start - 1] is kinds[stop] is LineKind.ROW:
            gaps.append(range(start, stop))
        start = stop
    is_double_spaced = 2 * len(gaps) > kinds.count(LineKind.ROW)
    return [] if is_double_spaced else [index for gap in gaps for index in gap]
