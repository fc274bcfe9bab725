"""Parsing of the data rows of a delimited file, with errors that name the offending line."""

import csv
import functools
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from emgtorch.data.disk_arrays import Spool
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.dialect import MISSING_VALUES, is_comment
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.mapped_text import iter_line_chunks
from emgtorch.errors import pluralise

_MIN_BYTES_PER_THREAD = 1 << 21
_MAX_NARROW_COLUMNS = 32  # Up to this many columns are channels, however few rows there are.
_MAX_PREAMBLE_LINES = 50  # How far the next block's preamble may extend above its header.
# A truncated last number is detected by comparing the decimals at the end of the last lines.
_TAIL_BYTES = 20000
_TAIL_LINES = 30
_MIN_TAIL_LINES = 25
_DECIMAL_POINT_PROBE_BYTES = 2000


class _ByteRangeFile:
    """A file-like view of a byte range. pandas would decode a `BytesIO`, only to encode it again."""

    def __init__(self, text: bytes, start: int, stop: int) -> None:
        self.text = text
        self.position = start
        self.stop = stop

    def read(self, size: int) -> bytes:
        start = self.position
        self.position = min(self.position + size, self.stop)
        return self.text[start : self.position]

    def __iter__(self) -> Iterator[bytes]:
        return io.BytesIO(self.text[self.position : self.stop])


def _split_into_chunks(text: bytes, offset: int, small_chunks: bool) -> list[_ByteRangeFile]:
    """Split a text at line boundaries for parsing.

    Text with quotation marks is not split, as a quoted cell may span lines.

    Args:
        text: The text.
        offset: The byte offset of the first data row.
        small_chunks: Whether to bound the size of a chunk, instead of making one chunk per thread.

    Returns:
        The consecutive chunks.
    """
    if small_chunks and text.find(b'"', offset) < 0:
        return [_ByteRangeFile(text, *span) for span in iter_line_chunks(text, offset)]
    n_chunks = min(torch.get_num_threads(), (len(text) - offset) // _MIN_BYTES_PER_THREAD)
    if n_chunks < 2 or text.find(b'"', offset) >= 0:
        return [_ByteRangeFile(text, offset, len(text))]
    cuts = {text.find(b"\n", offset + k * (len(text) - offset) // n_chunks) + 1 for k in range(1, n_chunks)}
    return [_ByteRangeFile(text, *span) for span in pairwise(sorted({offset, len(text)} | cuts - {0}))]


def _contains(text: bytes, pattern: bytes, offset: int) -> bool:
    """Return whether `pattern` occurs in `text` from `offset`.

    A search for one of its bytes comes first. That is several times faster, and usually fails in a table of
    numbers.
    """
    return text.find(bytes([max(pattern)]), offset) >= 0 and text.find(pattern, offset) >= 0


def _is_empty(column: np.ndarray) -> np.ndarray:
    """Return a mask of the missing values in a numeric or text column."""
    return pd.isna(column) | (column == "") if column.dtype == object else np.isnan(column)


def _series_to_array(cells: pd.Series, dtype: Any) -> np.ndarray:
    """Convert a parsed column to an array, stripping whitespace from text."""
    if dtype is not str:
        return cells.to_numpy()
    # Strip each unique text only once. An empty cell has the code -1, which selects the appended "".
    codes, unique_texts = pd.factorize(cells)
    return np.array([*(text.strip() for text in unique_texts), ""], object)[codes]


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
        self.blank_rows = np.empty(0, int)
        """Indices of the blank rows that were removed after parsing."""

    def _iter_rows(self) -> Iterator[tuple[int, str]]:
        """Iterate over the line number and text of each row, skipping comments and blank lines."""
        chunks = (self.raw[start:stop].decode() for start, stop in iter_line_chunks(self.raw, self.offset))
        all_lines = (line for chunk in chunks for line in chunk.removesuffix("\n").split("\n"))
        lines = enumerate(all_lines, self.first_line)
        # pandas reads a line of tabs as a row of empty cells, as it does a line of commas.
        has_tabs = self.layout.dialect.separator == "\t"
        return (
            (line_number, line)
            for line_number, line in lines
            if not is_comment(line) or (has_tabs and line.startswith("\t") and not line.strip())
        )

    def row_to_line(self, row: int) -> int:
        """Convert the index of a table row to its line number in the file."""
        blanks_above = np.searchsorted(self.blank_rows - np.arange(len(self.blank_rows)), row, "right")
        return next(islice(self._iter_rows(), row + int(blanks_above), None))[0]

    def _split_row(self, line_number: int, line: str, width: int) -> list[str]:
        """Split a row into cells. It must reach the last used column, and be empty beyond `width`."""
        cells = self.layout.dialect.split(line)
        n_used = len(self.layout.cell_types.rstrip())
        if line.count('"') % 2:
            raise self.request.error(f"line {line_number} has a quotation mark that is not closed")
        if len(cells) < n_used or any(cells[width:]):
            expected = "the header has" if self.layout.names else "the others have"
            raise self.request.error(
                f"line {line_number} has {pluralise(len(cells), 'column')}, {expected} {n_used}"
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
                    cell = cells[column][:30]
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
        lines = blocks[block].split(b"\n")[n_header_rows:]
        is_data = [
            layout.dialect.cell_types(line.decode()).count("n") * 2 > layout.cell_types.count("n")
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
            for line_number, line in self._iter_rows()
            if line.strip()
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

    def _spool_columns(self, frames: Iterable[pd.DataFrame], dtypes: list[Any]) -> list[np.ndarray]:
        """Concatenate the columns of consecutive frames, writing the numeric ones to disk as they arrive."""
        numeric = [k for k, dtype in enumerate(dtypes) if dtype is float]
        other_columns: dict[int, list[np.ndarray]] = {k: [] for k in range(len(dtypes)) if k not in numeric}
        spool = Spool()
        for frame in frames:
            spool.add(frame[numeric].to_numpy())
            for k, chunks in other_columns.items():
                chunks.append(_series_to_array(frame[k], dtypes[k]))
        columns = dict(zip(numeric, spool.mapped().T, strict=True))
        return [
            columns[k] if k in columns else np.concatenate(other_columns.pop(k)) for k in range(len(dtypes))
        ]

    def _read_columns(self, text: bytes, offset: int, dtypes: list[Any]) -> list[np.ndarray]:
        """Parse the text from `offset` with pandas, in parallel, into one array per entry of `dtypes`."""
        separator, decimal = self.layout.dialect
        read_chunk = functools.partial(
            pd.read_csv,
            sep=r"\s+" if separator == " " else separator,
            decimal=decimal,
            names=range(len(dtypes)),
            index_col=False,
            dtype=dict(enumerate(dtypes)),
            na_values={k: list(MISSING_VALUES) if dtype is float else [""] for k, dtype in enumerate(dtypes)},
            keep_default_na=False,
            skipinitialspace=text.find(b" ", offset) >= 0,
        )
        first, *rest = _split_into_chunks(text, offset, small_chunks=self.request.on_disk)
        with warnings.catch_warnings(), ThreadPoolExecutor(max(1, len(rest))) as pool:
            warnings.simplefilter("error", pd.errors.ParserWarning)
            if self.request.on_disk and rest:
                return self._spool_columns(map(read_chunk, [first, *rest]), dtypes)
            later_frames = pool.map(read_chunk, rest)
            frame = pd.concat([read_chunk(first), *later_frames], ignore_index=True)
        return [_series_to_array(frame[k], dtype) for k, dtype in enumerate(dtypes)]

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
        cell_types = self.layout.cell_types
        text = self.raw
        offset = self.offset
        if any(_contains(text, prefix, offset) for prefix in (b"#", b"%", b"//")):  # There may be comments.
            text = "\n".join(line for _, line in self._iter_rows()).encode()
            offset = 0
        if len(cell_types) > _MAX_NARROW_COLUMNS and len(cell_types) * text.count(b"\n", offset) > len(text):
            # pandas would pad short rows, however much memory that needs.
            self._validate_lines(set(), check_numbers=False)
        lenient_dtypes = [
            str if k in text_columns else object if k in lenient_columns else float
            for k in range(len(cell_types))
        ]
        fast_dtypes = [
            float if dtype is object and cell_types[k] != "t" else dtype
            for k, dtype in enumerate(lenient_dtypes)
        ]
        try:
            try:
                columns = self._read_columns(text, offset, fast_dtypes)
            except ValueError:
                columns = self._read_columns(text, offset, lenient_dtypes)
        except (ValueError, pd.errors.ParserWarning) as error:
            self._validate_lines(text_columns | lenient_columns, check_numbers=True)
            raise self.request.error(f"its table cannot be parsed: {str(error).strip()}") from error
        last_column = max(len(cell_types.rstrip()) - 1, 0)
        separator = self.layout.dialect.separator.encode()
        n_rows = len(columns[0])
        complete_counts = n_rows * (len(cell_types) - 1), n_rows * last_column
        if _is_empty(columns[last_column]).any() and text.count(separator, offset) not in complete_counts:
            self._validate_lines(set(), check_numbers=False)  # pandas pads short rows silently.
        self._check_truncation()
        while n_rows and all(_is_empty(column[n_rows - 1 : n_rows]) for column in columns):
            n_rows -= 1  # Spreadsheets leave rows of separators at the end.
        return [column[:n_rows] for column in columns]
