"""Classification of the lines of a table's body, so that each one is a row or is reported.

A line that starts with `#`, `%` or `//` may be a comment, a row that was commented out, or a row whose label
starts so. A quotation mark may open a cell of several lines, or be a stray one. In both cases the evidence is
whether a line has the shape of the table's rows.
"""

import csv
import re
from collections.abc import Sequence
from enum import Enum, auto
from itertools import groupby
from typing import NamedTuple

from emgtorch.data.readers.tables.dialect import (
    OVERFLOW,
    Dialect,
    is_comment,
    is_glued_comment,
    strip_comment,
)

_DOUBTFUL_STARTS = frozenset(["", " ", "\t", "#", "%", "/"])


class LineKind(Enum):
    """What a line of a table's body holds."""

    ROW = auto()
    ROW_WITH_STRAY_QUOTE = auto()
    REST_OF_QUOTED_CELL = auto()
    COMMENTED_ROW = auto()
    COMMENT = auto()
    EMPTY = auto()


class Line(NamedTuple):
    """A classified line. The text of a row can be parsed by itself, and may span several lines."""

    position: int
    kind: LineKind
    text: str

    @property
    def is_row(self) -> bool:
        return self.kind in (LineKind.ROW, LineKind.ROW_WITH_STRAY_QUOTE)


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


def _classify_quotation(shape: RowShape, lines: Sequence[str], start: int) -> list[Line]:
    """Classify a line that opens a quoted cell, and any later lines that belong to that cell.

    The quotation mark is a stray one if a row follows before the cell ends.
    """
    repaired = _without_stray_quote(shape, lines[start])
    # If the first line lacks cells, the line that closes the quotation holds them, and may resemble a row.
    is_complete = shape.fits(repaired)
    stop = start + 1
    while stop < len(lines):
        is_closed = not has_open_quote(shape.dialect, f'"{lines[stop]}')
        if (is_complete or not is_closed) and shape.fits(_without_stray_quote(shape, lines[stop])):
            return [Line(start, LineKind.ROW_WITH_STRAY_QUOTE, repaired)]
        stop += 1
        if is_closed:
            break
    rest = (Line(k, LineKind.REST_OF_QUOTED_CELL, lines[k]) for k in range(start + 1, stop))
    return [Line(start, LineKind.ROW, "\n".join(lines[start:stop])), *rest]


class _CommentClassifier:
    """Classifies the lines that start like comments, in order, with the evidence of the rows above them."""

    def __init__(self, shape: RowShape) -> None:
        self.shape = shape
        self.last_plain_row = ""
        self._labels: set[str] = set()
        separator = r"\s" if shape.dialect.separator == " " else re.escape(shape.dialect.separator)
        self._first_cell = re.compile(rf"\s*[^{separator}]*{separator}?")

    def classify(self, line: str) -> LineKind:
        label = next(self._first_cell.finditer(line))[0]
        if label in self._labels:  # Even if it is damaged, so that an error names it.
            return LineKind.ROW
        kind = self.shape.classify_comment(line)
        if kind is LineKind.ROW and is_glued_comment(line) and not OVERFLOW.match(label):
            if self.last_plain_row.startswith(strip_comment(label)):  # As "#rest" after "rest".
                return LineKind.COMMENTED_ROW
            self._labels.add(label)
        if kind is LineKind.COMMENT:
            cell_types = self.shape.dialect.cell_types(strip_comment(line))
            if cell_types.count("n") > cell_types.count("t"):  # A row that is both marked and damaged.
                return LineKind.COMMENTED_ROW
        return kind


def find_irregular_lines(shape: RowShape, lines: Sequence[str]) -> list[Line]:
    """Classify the lines of a table's body that are not simply one row each.

    Args:
        shape: The shape of the table's rows.
        lines: The lines, without their ends.

    Returns:
        Those lines in order, with their positions in `lines`.
    """
    doubtful = [
        k
        for k, line in enumerate(lines)
        if line[:1] in _DOUBTFUL_STARTS or ('"' in line and line.count('"') % 2)
    ]
    comments = _CommentClassifier(shape)
    found: list[Line] = []
    last_comment = -1
    for k in doubtful:
        if found and k <= found[-1].position:
            continue
        kind = LineKind.ROW
        if is_comment(lines[k]):
            if k - 1 > last_comment:
                comments.last_plain_row = lines[k - 1]
            last_comment = k
            kind = comments.classify(lines[k])
        if kind is not LineKind.ROW:
            found.append(Line(k, kind, lines[k]))
        elif has_open_quote(shape.dialect, lines[k]):
            found += _classify_quotation(shape, lines, k)
    return found


def find_lost_samples(irregular: Sequence[Line], n_lines: int) -> list[int]:
    """Find the empty lines that are empty cells, in a table of one column.

    They are those between two rows, unless most rows are followed by one, as in a double-spaced file.

    Args:
        irregular: The result of `find_irregular_lines`.
        n_lines: The number of lines in the table's body.

    Returns:
        The positions of those lines.
    """
    # In a run of consecutive lines, the position less the index is constant.
    runs = groupby(enumerate(irregular), key=lambda pair: pair[1].position - pair[0])
    gaps = [
        run
        for run in ([line for _, line in pairs] for _, pairs in runs)
        if all(line.kind is LineKind.EMPTY for line in run)
        and 0 < run[0].position <= run[-1].position < n_lines - 1
    ]
    is_double_spaced = 2 * len(gaps) > n_lines - len(irregular)
    return [] if is_double_spaced else [line.position for gap in gaps for line in gap]
