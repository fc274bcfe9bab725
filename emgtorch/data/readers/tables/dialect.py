"""Detection of a delimited file's separator and decimal mark, and of the types of its columns."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from emgtorch.data.readers.base import Request

MISSING_VALUES = ("", "nan", "NaN", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None")
_HEAD_LINES = 2000  # The layout is detected from at most this many lines.
_MIN_HEAD_LINES = _HEAD_LINES // 4
_MIN_HEAD_BYTES = 1 << 16
_SAMPLE_LINES = 40  # The last lines of the head, which define the typical row.
_NUMBER = {
    mark: re.compile(rf"[-+]?(([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(e[-+]?[0-9]+)?|inf(inity)?)", re.I)
    for mark in ".,"
}
CLOCK_TIME = r"\d{1,2}:\d\d:\d\d(?:[.,]\d+)?"
OVERFLOW = re.compile("#{3,}")  # A spreadsheet shows this for a value that is wider than its column.
_COMMENT_MARKS = "#", "%", "//"
_SPREADSHEET_ERROR = re.compile(r"#(N/[AD]|NV\b|[A-Z]+(/0)?!|NAME\?)")


class Dialect(NamedTuple):
    """A cell separator and a decimal mark. The separator " " stands for any run of whitespace."""

    separator: str
    decimal: str

    def split(self, line: str) -> list[str]:
        """Split a line into stripped cells."""
        line = re.sub(r"\s+", " ", line.strip()) if self.separator == " " else line
        if line and '"' not in line:  # This is faster than the csv module.
            return [cell.strip() for cell in line.split(self.separator)]
        try:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
        return [cell.strip() for cell in cells]

    def cell_types(self, line: str) -> str:
        """Classify a line's cells, one character each: "n" for a number, "t" for text and " " if missing."""
        number = _NUMBER[self.decimal]
        return "".join(
            "n"
            if number.fullmatch(cell)
            else " "
            if cell in MISSING_VALUES or OVERFLOW.fullmatch(cell)
            else "t"
            for cell in self.split(line)
        )


class TableHead(NamedTuple):
    """The first lines of a table, and the properties of a typical data row."""

    lines: list[str]
    dialect: Dialect
    cell_types: str
    """The prevailing type of each column, in the notation of `Dialect.cell_types`."""
    typical_line: str
    typical_width: int
    """The number of columns up to the last one that most rows fill."""
    n_typical_numbers: int
    """The number of numeric columns that most rows fill."""

    @property
    def starts_with_label(self) -> bool:
        """Whether the first column holds text other than dates and times."""
        return self.cell_types.startswith("t") and not re.match(r"[ \"]*\d+[-/:.]\d", self.typical_line)


def is_comment(line: str) -> bool:
    """Return whether a line is blank or starts like a comment. `RowShape` tells if it is a row."""
    text = line.lstrip()
    return not text or (text.startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(text))


def strip_comment(line: str) -> str:
    """Remove the marks from the start of a comment."""
    return line.lstrip("#%/ ")


def is_glued_comment(line: str) -> bool:
    """Return whether no space follows a comment's mark, as in the label "#1" or "%MVC"."""
    return bool(re.match(r" *[#%/]+[^#%/ ]", line))


def _detect_dialect(request: Request, lines: list[str], sample: list[str], raw: bytes) -> Dialect:
    """Choose the dialect under which the largest fraction of the cells in `sample` are numbers."""

    def numeric_score(dialect: Dialect) -> float:
        rows = [cell_types for line in sample if "n" in (cell_types := dialect.cell_types(line))]
        return sum(row.count("n") / (row.count("n") + row.count("t")) for row in rows)

    frequent_separators = [
        separator
        for separator in ("\t", ";", "|", ",")
        if 2 * sum(separator in line for line in sample) >= len(sample)
    ]
    decimal_marks = ",." if b"." not in raw and b"," in raw else ".,"
    candidates = [
        Dialect(separator, mark)
        for separator in (*frequent_separators, " ")
        for mark in (".," if separator == "," else decimal_marks)
    ]
    if request.separator or request.decimal:
        separators = [request.separator] if request.separator else [*frequent_separators, " "]
        candidates = [
            Dialect(separator, mark) for separator in separators for mark in request.decimal or decimal_marks
        ]
    dialect = max(candidates, key=numeric_score)
    if (
        not request.separator
        and request.decimal != "."
        and dialect == (",", ".")
        and all(re.fullmatch(r"\s*-?\d+(,\d+(e[-+]?\d+)?)?\s*", line, re.I) for line in sample[1:])
    ):
        # One column with a decimal comma, or two of integers? Integers have no "-0" or leading zero.
        header = [line for line in lines if not is_comment(line) and "n" not in dialect.cell_types(line)]
        if ("," not in header[-1]) if header else any(re.search(r"-0,|,0\d", line) for line in lines):
            return Dialect(";", ",")
    return dialect


def _last_lines(lines: list[str]) -> list[str]:
    """Return the lines that define the typical row: the last ones, and no more than half."""
    return lines[-min(_SAMPLE_LINES, (len(lines) + 1) // 2) :]


def _analyse_sample(request: Request, raw: bytes, lines: list[str], sample: list[str]) -> TableHead | None:
    """Detect the dialect and the typical row from `sample`, or return None if it holds no numbers."""
    dialect = _detect_dialect(request, lines, sample, raw)
    rows = [cell_types for line in sample if "n" in (cell_types := dialect.cell_types(line))]
    if not rows:
        return None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    cell_types = "".join(
        "t" if column.count("t") > column.count("n") else "n" if "n" in column else " " for column in columns
    )
    mostly_filled = [k for k, column in enumerate(columns) if 2 * column.count(" ") <= len(column)]
    return TableHead(
        lines,
        dialect,
        cell_types,
        typical_line=sample[len(sample) // 2],
        typical_width=max(mostly_filled, default=width - 1) + 1,
        n_typical_numbers=sum(cell_types[k] == "n" for k in mostly_filled),
    )


def analyse_head(request: Request, raw: bytes) -> TableHead:
    """Detect the dialect and the typical row from the first lines of a table.

    Args:
        request: The request, whose `separator` and `decimal` take precedence.
        raw: The table's UTF-8 text.

    Returns:
        The first lines and their analysis.

    Raises:
        EmgtorchError: If the lines hold no numbers.
    """
    end = _MIN_HEAD_BYTES
    while end < len(raw) and raw.count(b"\n", 0, end) < _MIN_HEAD_LINES:
        end *= 2
    lines = raw[:end].decode(errors="ignore").split("\n")
    lines = (lines[:-1] if end < len(raw) else lines)[:_HEAD_LINES]
    plain = [line for line in lines if not is_comment(line) and line.strip(' \t,;"')]
    sample = _last_lines(plain)
    head = _analyse_sample(request, raw, lines, sample) if sample else None
    # If the labels start like comments, the plain lines may be only the preamble, the header and a footer.
    are_plain_few = 2 * len(plain) < len(lines)
    marked = (
        [line for line in lines if is_glued_comment(line) or OVERFLOW.match(line)] if are_plain_few else []
    )
    marked_sample = _last_lines(marked) if len(marked) > len(plain) else []
    if marked_sample and (marked_head := _analyse_sample(request, raw, lines, marked_sample)):
        # Labels repeat, unlike the keys of settings and the numbers of commented-out rows.
        first_cells = {marked_head.dialect.split(line)[0] for line in marked_sample}
        are_labels = 2 * len(first_cells) <= len(marked_sample)
        if head is None or (are_labels and head.cell_types[1:] != marked_head.cell_types[1:]):
            head = marked_head
    if head is None and sample:
        raise request.error(f"line {lines.index(sample[-1]) + 1} holds no numbers: {sample[-1][:40]!r}")
    if head is None:
        raise request.error("it holds no table of numbers")
    return head
