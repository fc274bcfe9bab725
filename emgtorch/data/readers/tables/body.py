"""The data rows of a delimited file. Each line becomes a row, is reported, or is named in an error."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.cells import read_columns
from emgtorch.data.readers.tables.dialect import OVERFLOW, is_comment, is_glued_comment
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.lines import (
    Line,
    LineKind,
    RowShape,
    find_irregular_lines,
    find_lost_samples,
    has_open_quote,
)
from emgtorch.data.readers.tables.mapped_text import count_lines, iter_line_chunks
from emgtorch.errors import pluralise

_MAX_NARROW_COLUMNS = 32  # Up to this many columns are channels, however few rows there are.
_MAX_PREAMBLE_LINES = 50  # How far the next block's preamble may extend above its header.
# A truncated last number is detected by comparing the decimals at the end of the last lines.
_TAIL_BYTES = 20000
_TAIL_LINES = 30
_MIN_TAIL_LINES = 25
_DECIMAL_POINT_PROBE_BYTES = 2000
_MAX_QUOTED_CHARACTERS = 30
_BEFORE_COMMENT = re.compile(rb"\n[ \t]*(?:[#%]|//)")
_BEFORE_EMPTY_LINE = re.compile(rb"\n(?= *\n)")


def _contains(text: bytes, pattern: bytes, offset: int) -> bool:
    """Return whether `pattern` occurs in `text` from `offset`.

    A search for one of its bytes comes first. That is several times faster, and usually fails in a table of
    numbers.
    """
    return text.find(bytes([max(pattern)]), offset) >= 0 and text.find(pattern, offset) >= 0


def _is_empty(column: np.ndarray) -> np.ndarray:
    """Return a mask of the missing values in a numeric or text column."""
    return pd.isna(column) | (column == "") if column.dtype == object else np.isnan(column)


class TableBody:
    """The data rows of a table, as unparsed text.

    Args:
        request: The request for the file.
        raw: The table's UTF-8 text, including its preamble and header.
        layout: The layout of that text.
        lines_before: The number of lines in the file before `raw`.
    """

    def __init__(self, request: Request, raw: bytes, layout: TextLayout, lines_before: int) -> None:
        offset = 0
        for _ in range(layout.start):
            offset = raw.index(b"\n", offset) + 1
        self.request = request
        self.layout = layout
        self.raw = raw
        self.offset = offset
        self.first_line = lines_before + layout.start + 1
        self.shape = RowShape(layout.dialect, layout.cell_types, layout.starts_with_label)
        self.blank_rows = np.empty(0, int)
        """Indices of the blank rows that were removed after parsing."""
        self.left_out: list[str] = []
        """A description of the rows that hold values and were not read, for a warning."""
        self._lost_samples: set[int] = set()  # The numbers of the empty lines that are rows.
        self._is_line_per_row = False

    def _split_lines(self, start: int, stop: int) -> list[str]:
        return self.raw[start:stop].decode().removesuffix("\n").split("\n")

    def _to_rows(self, lines: list[str], irregular: list[Line], first_line: int) -> list[str | None]:
        """Return the text of the row that starts on each line, or None if no row does."""
        rows = list[str | None](lines)
        for line in irregular:
            is_lost = first_line + line.position in self._lost_samples
            rows[line.position] = line.text if line.is_row else "nan" if is_lost else None
        return rows

    def _iter_rows(self) -> Iterator[tuple[int, str]]:
        """Iterate over the line number and text of each row."""
        has_quotes = self.raw.find(b'"', self.offset) >= 0  # A quoted cell may span two chunks.
        first_line = self.first_line
        for span in [(self.offset, len(self.raw))] if has_quotes else iter_line_chunks(self.raw, self.offset):
            lines = self._split_lines(*span)
            rows = self._to_rows(lines, find_irregular_lines(self.shape, lines), first_line)
            yield from ((number, row) for number, row in enumerate(rows, first_line) if row is not None)
            first_line += len(lines)

    def _note_skipped(self, count: int, noun: str, first_line: int) -> None:
        """Record lines that hold no values, and so need no warning."""
        self.request.note_guess(f"no samples are in {pluralise(count, noun)}, from line {first_line}", "")

    def _report(self, kind: LineKind, count: int, first: Line) -> None:
        """Report the lines of one kind, of which `first` is the first."""
        number = self.first_line + first.position
        if kind is LineKind.COMMENTED_ROW:
            advice = "; if it starts with a label, give label_column=0" * is_glued_comment(first.text)
            self.left_out.append(
                f"{pluralise(count, 'commented-out row')} from line {number} "
                f"({first.text[:_MAX_QUOTED_CHARACTERS]!r}{advice})"
            )
        elif kind is LineKind.ROW_WITH_STRAY_QUOTE:
            self.left_out.append(f"{pluralise(count, 'quotation mark')} with no partner, from line {number}")
        elif kind in (LineKind.COMMENT, LineKind.EMPTY):
            self._note_skipped(count, "comment" if kind is LineKind.COMMENT else "empty line", number)

    def _account_for_lines(self) -> list[str | None]:
        """Return the row that starts on each line, or None, and report the lines that are no rows."""
        lines = self._split_lines(self.offset, count_lines(self.raw, self.offset)[1])
        irregular = find_irregular_lines(self.shape, lines)
        if len(self.layout.cell_types) == 1:
            self._lost_samples = {self.first_line + k for k in find_lost_samples(irregular, len(lines))}
        by_kind: dict[LineKind, list[Line]] = {}
        for line in irregular:
            if self.first_line + line.position not in self._lost_samples:
                by_kind.setdefault(line.kind, []).append(line)
        for kind, members in by_kind.items():
            self._report(kind, len(members), members[0])
        return self._to_rows(lines, irregular, self.first_line)

    def expect_labels_first(self) -> None:
        """Declare that the first column holds labels, even if most of them are numbers."""
        self.shape = self.shape._replace(starts_with_label=True)

    def row_to_line(self, row: int) -> int:
        """Convert the index of a table row to its line number in the file."""
        blanks_above = np.searchsorted(self.blank_rows - np.arange(len(self.blank_rows)), row, "right")
        if self._is_line_per_row:
            return self.first_line + row + int(blanks_above)
        return next(islice(self._iter_rows(), row + int(blanks_above), None))[0]

    def _split_row(self, line_number: int, line: str, width: int) -> list[str]:
        """Split a row into cells. It must reach the last used column, and be empty beyond `width`."""
        cells = self.layout.dialect.split(line)
        n_used = len(self.layout.cell_types.rstrip())
        if has_open_quote(self.layout.dialect, line):
            raise self.request.error(f"line {line_number} has a quotation mark that is not closed")
        if len(cells) < n_used or any(cells[width:]):
            expected = "the header has" if self.layout.names else "the others have"
            # A serial log often starts in the middle of a row.
            is_cut_off = line_number == self.first_line and not self.layout.names
            advice = f"; to leave it out, give first_line={line_number + 1}" if is_cut_off else ""
            raise self.request.error(
                f"line {line_number} has {pluralise(len(cells), 'column')}, {expected} {n_used}{advice}"
            )
        return cells[:width]

    def _validate_lines(self, text_columns: set[int], check_numbers: bool) -> None:
        """Raise an error for the first malformed line. This is slow, so call it only as a fallback.

        Args:
            text_columns: Indices of the columns that may hold text.
            check_numbers: Whether to reject text in the other columns, besides rows of the wrong width.
        """
        for line_number, line in self._iter_rows():
            if not line.strip():
                continue
            cells = self._split_row(line_number, line, len(self.layout.cell_types))
            for column, cell_type in enumerate(self.layout.dialect.cell_types(line) if check_numbers else ""):
                if cell_type == "t" and column not in text_columns:
                    cell = cells[column][:_MAX_QUOTED_CHARACTERS]
                    raise self.request.error(
                        f"line {line_number}, column {column + 1}: {cell!r} is not a number"
                    )

    def select_block(self) -> "TableBody":
        """Return the block that the user selected. A new block starts wherever the header is repeated."""
        layout = self.layout
        raw = self.raw
        if layout.names_line is None:
            self.request.choose_block(1)
            return self
        header = raw[: self.offset].split(b"\n")[:-1]
        header_line = b"\n" + header[layout.names_line] + b"\n"
        first_block, *later_blocks = (
            raw[self.offset :].split(header_line) if _contains(raw, header_line, self.offset) else [b""]
        )
        block = self.request.choose_block(1 + len(later_blocks))
        if not later_blocks:
            return self
        blocks = [first_block, *later_blocks]
        # A later block starts with the header rows that follow the names, such as the units.
        n_header_rows = layout.start - layout.names_line - 1 if block else 0
        lines = blocks[block].split(b"\n")
        header_rows = enumerate(lines[:n_header_rows])
        n_header_rows = next((k for k, line in header_rows if self.shape.fits(line.decode())), n_header_rows)
        lines = lines[n_header_rows:]
        is_data = [
            layout.dialect.cell_types(line.decode()).count("n") * 2 > layout.cell_types.count("n")
            or self.shape.fits(line.decode())
            for line in lines[-_MAX_PREAMBLE_LINES:]
        ]
        while is_data and not is_data.pop() and block < len(later_blocks):  # Drop the next block's preamble.
            lines.pop()
        n_skipped = sum(text.count(b"\n") + 2 for text in blocks[:block])
        lines_before = self.first_line - 1 + n_skipped + n_header_rows
        return TableBody(self.request, b"\n".join([*lines, b""]), layout._replace(start=0), lines_before)

    def transpose_if_needed(self) -> bytes | None:
        """Return the table's transposed text if each row is a channel, or None if each column is."""
        width = len(self.layout.cell_types.rstrip())
        has_names = any(
            not re.fullmatch(r"((var|col(umn)?|v|x) ?)?\d*", name, re.I) for name in self.layout.names or []
        )
        looks_transposed = (
            not has_names and width > _MAX_NARROW_COLUMNS and width > self.raw.count(b"\n", self.offset)
        )
        is_guess = self.request.transposed is None and self.request.samples_per_row is None
        if not (looks_transposed if is_guess else self.request.transposed):
            return None
        rows = [
            self._split_row(line_number, line, width)
            for line_number, line in enumerate(self._account_for_lines(), self.first_line)
            if line and line.strip()
        ]
        if is_guess:
            self.request.note_guess("each row is a channel", "transposed")
            self.request.warn(
                f"it has {len(rows)} rows of {width} columns, so each row is read as a channel; "
                "any further message counts its columns as lines"
            )
        text = io.StringIO()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(zip(*rows, strict=True))
        return text.getvalue().encode()

    def _check_truncation(self) -> None:
        """Raise an error if the last line is unterminated and has fewer decimals than the lines above it."""
        if not self.raw.endswith(b"\n"):
            endings = [
                re.search(rb"([.,]\d*(e[-+]?\d*)?)?$", line, re.I)
                for line in self.raw[max(self.offset, len(self.raw) - _TAIL_BYTES) :].split(b"\n")
            ]
            *sizes, last_size = [len(ending[0]) for ending in endings[-_TAIL_LINES:] if ending]
            comma_is_separator = (
                self.layout.dialect.separator == "," and b"." not in self.raw[-_DECIMAL_POINT_PROBE_BYTES:]
            )
            if (
                len(sizes) >= _MIN_TAIL_LINES
                and len(set(sizes[1:])) == 1
                and last_size < sizes[-1]
                and not comma_is_separator
            ):
                line = self.first_line + self.raw.count(b"\n", self.offset)
                raise self.request.error(f"line {line} ends in the middle of a number; the file was cut off")

    def _read_columns(self, text: bytes, offset: int, dtypes: list[Any]) -> list[np.ndarray]:
        """Parse the text from `offset`. Columns of `dtype` object are read as numbers if they can be."""
        cell_types = self.layout.cell_types
        if len(cell_types) > _MAX_NARROW_COLUMNS and len(cell_types) * text.count(b"\n", offset) > len(text):
            # pandas would pad short rows, however much memory that needs.
            self._validate_lines(set(), check_numbers=False)
        overflows = (
            set(OVERFLOW.findall(text[offset:].decode())) if _contains(text, b"###", offset) else set()
        )
        options = list(overflows), self.request.on_disk
        fast_dtypes = [
            float if dtype is object and cell_types[k] != "t" else dtype for k, dtype in enumerate(dtypes)
        ]
        if fast_dtypes != dtypes:
            with contextlib.suppress(ValueError):
                return read_columns(text, offset, self.layout.dialect, fast_dtypes, *options)
        return read_columns(text, offset, self.layout.dialect, dtypes, *options)

    def _read_directly(self, dtypes: list[Any]) -> list[np.ndarray] | None:
        """Parse the text as it is, which is fast. Return None unless that accounts for every line."""
        raw = self.raw
        has_quotes = raw.find(b'"', self.offset) >= 0
        has_marks = any(_contains(raw, mark, self.offset) for mark in (b"#", b"%", b"//"))
        first_line = raw[self.offset : raw.find(b"\n", self.offset)].decode(errors="ignore")
        if has_marks and (is_comment(first_line) or _BEFORE_COMMENT.search(raw, self.offset)):
            return None
        try:
            columns = self._read_columns(raw, self.offset, dtypes)
        except ValueError:
            if not has_quotes:
                raise
            return None  # The quotation mark may be a stray one.
        n_lines, end = count_lines(raw, self.offset)
        n_skipped = n_lines - len(columns[0])
        if not n_skipped:
            self._is_line_per_row = True
            return columns
        # Without quotes, pandas skips only empty lines. In one column they are rows, unless they are spacing.
        if has_quotes and n_skipped != len(_BEFORE_EMPTY_LINE.findall(raw, self.offset, end)):
            return None
        if len(dtypes) == 1 and (
            2 * n_skipped <= len(columns[0]) or raw.find(b"\n\n\n", self.offset, end) >= 0
        ):
            return None
        first_empty = _BEFORE_EMPTY_LINE.search(raw, max(0, self.offset - 1), end)
        if first_empty is None:
            return None
        line = self.first_line + raw.count(b"\n", self.offset, first_empty.end())
        self._note_skipped(n_skipped, "empty line", line)
        return columns

    def _read_rows(self, dtypes: list[Any]) -> list[np.ndarray]:
        """Parse the rows into columns, and check that none was lost or padded."""
        text = self.raw
        offset = self.offset
        columns = self._read_directly(dtypes)
        if columns is None:
            rows = [row for row in self._account_for_lines() if row is not None]
            text = "\n".join(rows).encode()
            offset = 0
            columns = self._read_columns(text, offset, dtypes)
            if len(columns[0]) != len(rows):
                raise ValueError(f"its {len(rows)} rows were read as {len(columns[0])}")
        last_column = max(len(self.layout.cell_types.rstrip()) - 1, 0)
        separator = self.layout.dialect.separator.encode()
        complete_counts = len(columns[0]) * (len(dtypes) - 1), len(columns[0]) * last_column
        if _is_empty(columns[last_column]).any() and text.count(separator, offset) not in complete_counts:
            self._validate_lines(set(), check_numbers=False)  # pandas pads short rows silently.
        return columns

    def parse(self, text_columns: set[int], lenient_columns: set[int]) -> list[np.ndarray]:
        """Parse the rows into columns.

        Args:
            text_columns: Indices of the columns to read as strings.
            lenient_columns: Indices of the columns that need not be numeric. They are read as numbers if
                possible, and are otherwise left as they are.

        Returns:
            One array (rows,) per column. All other columns are float64.

        Raises:
            EmgtorchError: If a line is malformed, or the file is truncated.
        """
        dtypes = [
            str if k in text_columns else object if k in lenient_columns else float
            for k in range(len(self.layout.cell_types))
        ]
        try:
            columns = self._read_rows(dtypes)
        except ValueError as error:
            self._validate_lines(text_columns | lenient_columns, check_numbers=True)
            raise self.request.error(f"its table cannot be parsed: {str(error).strip()}") from error
        self._check_truncation()
        n_rows = len(columns[0])
        while n_rows and all(_is_empty(column[n_rows - 1 : n_rows]) for column in columns):
            n_rows -= 1  # Spreadsheets leave rows of separators at the end.
        if n_empty := len(columns[0]) - n_rows:
            self.request.note_guess(f"no samples are in {pluralise(n_empty, 'row')} at the end", "")
        return [column[:n_rows] for column in columns]
