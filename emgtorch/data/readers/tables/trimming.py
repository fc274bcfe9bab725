"""Removal of the footers, side notes and blank rows that surround or interleave a table of numbers.

Damage is never repaired: a malformed line inside the table is left for the parser to report.
"""

import re
from typing import NamedTuple

import numpy as np

from emgtorch.data.readers.tables.dialect import CLOCK_TIME, TableHead, is_comment
from emgtorch.data.readers.tables.lines import LineKind, RowShape

_TAIL_BYTES = 1 << 13  # A footer is searched for in this many bytes at the end.
_MAX_FOOTER_LINES = 40
_MAX_SURPLUS_ROWS = 2  # The search upwards ends once data rows outnumber footer lines by more than this.
_MIN_SIDE_CHANNEL_ROWS = 8  # Fewer numbers beside a table are notes, and not a slow channel.
_WORD = re.compile(r"[^\d\s+\-.,]")
_SUMMARY = re.compile(r"total|sum|mean|av[eg]|med|m(in|ax)|st?d|rms|count|mittel|moy|:$", re.I)
_SUMMARY_LABEL = re.compile(r"(total|sum|mean|average|avg|median|m(in|ax)(imum)?|st?d|rms|count)s?:?", re.I)
_DATA_COLUMN_NAME = re.compile(rb"marker|event|trigger|label|class", re.I)


class TrimmedText(NamedTuple):
    """A table's text without its footer and side notes. Every remaining line keeps its line number.

    Attributes:
        raw: The UTF-8 text.
        removed: A description of each removed part, for a warning.
    """

    raw: bytes
    removed: list[str]


def _format_line_range(first: int, last: int) -> str:
    return f"line {first}" if first == last else f"lines {first} to {last}"


def _is_footer_line(head: TableHead, line: str) -> bool:
    """Return whether a line starts with a word where the table has a number, or has words and no numbers."""
    cell_types = head.dialect.cell_types(line)
    cells = head.dialect.split(line)
    first_filled = len(cell_types) - len(cell_types.lstrip())
    if cell_types[first_filled : first_filled + 1] != "t" or not _WORD.match(cells[first_filled]):
        return False
    if (
        "n" in cell_types
        and cell_types[1:].rstrip() == head.cell_types[1:].rstrip()
        and not _SUMMARY.search(cells[first_filled])
    ):
        return False  # A data row with one damaged cell.
    is_short = len(cell_types.rstrip()) < head.typical_width
    starts_with_time = bool(re.search(CLOCK_TIME, head.typical_line.partition(head.dialect.separator)[0]))
    return (
        head.cell_types[first_filled : first_filled + 1] == "n"
        or (first_filled == 0 and starts_with_time)
        or (is_short and "n" not in cell_types)
    )


def _is_summary_among_labels(head: TableHead, line: str, tail: bytes) -> bool:
    """Return whether a line's label is a word such as "Mean", which no other line of `tail` starts with."""
    label = head.dialect.split(line)[0] if head.starts_with_label else ""
    return (
        bool(_SUMMARY_LABEL.fullmatch(label))
        and tail.count(f"\n{line.partition(label)[0]}{label}".encode()) == 1
    )


def _remove_footer(raw: bytes, head: TableHead, lines_before: int) -> TrimmedText:
    """Remove a footer from the end of a table.

    A footer starts at a line with a word. If many data rows follow that line, it is damage, and stays.
    """
    start = raw.rfind(b"\n", 0, max(0, len(raw) - _TAIL_BYTES)) + 1
    tail = raw[start:]
    lines = tail.removesuffix(b"\n").split(b"\n")
    shape = RowShape(head.dialect, head.cell_types, head.starts_with_label)
    footer_start = None
    n_text_lines = 0
    n_data_rows = 0
    for index in range(len(lines) - 1, max(0, len(lines) - _MAX_FOOTER_LINES), -1):
        line = lines[index].decode(errors="ignore")
        is_prose = is_comment(line) and shape.classify_comment(line) is not LineKind.ROW
        if is_prose or not line.strip(' \t,;|"'):
            continue
        if not is_comment(line) and (
            _is_footer_line(head, line) or _is_summary_among_labels(head, line, tail)
        ):
            n_text_lines += 1
            footer_start = index if n_data_rows < n_text_lines else footer_start
        else:
            n_data_rows += 1
            if n_data_rows > n_text_lines + _MAX_SURPLUS_ROWS:
                break
    has_table_above = footer_start is not None and any(
        head.dialect.cell_types(line.decode(errors="ignore")).count("n") >= head.n_typical_numbers
        for line in lines[max(0, footer_start - _MAX_FOOTER_LINES) : footer_start]
    )
    if footer_start is None or not has_table_above:
        return TrimmedText(raw, [])
    table_text = raw[: start + sum(len(line) + 1 for line in lines[:footer_start])]
    first_line = lines_before + table_text.count(b"\n") + 1
    last_line = first_line + len(lines) - footer_start - 1
    return TrimmedText(table_text, [f"the footer on {_format_line_range(first_line, last_line)}"])


def _remove_side_notes(raw: bytes, head: TableHead, lines_before: int, search_bytes: int) -> TrimmedText:
    """Remove notes to the right of a table. They occupy a few rows, beyond a column that is always empty."""
    separator = head.dialect.separator.encode()
    n_used = head.typical_width
    if separator == b" " or 2 * separator not in raw[:search_bytes]:
        return TrimmedText(raw, [])
    escaped = re.escape(separator)
    row_pattern = rb"^((?:[^%b\n]*%b){%d}[^%b\n]*)" % (escaped, escaped, n_used - 1, escaped)
    note_pattern = re.compile(row_pattern + rb"%b%b[%b ]*([^%b\s].*)$" % ((escaped,) * 4), re.M)
    if not note_pattern.search(raw[:search_bytes]):
        return TrimmedText(raw, [])
    notes = list(note_pattern.finditer(raw))
    has_words = any("t" in head.dialect.cell_types(note[2].decode()) for note in notes[1:])
    filled_gap_pattern = re.compile(row_pattern + rb"%b *[^%b\s]" % (escaped, escaped), re.M)
    is_gap_used = filled_gap_pattern.search(raw, notes[0].start())
    are_few = len(notes) < (raw.count(b"\n") / 2 if has_words else _MIN_SIDE_CHANNEL_ROWS)
    if is_gap_used or not are_few or _DATA_COLUMN_NAME.match(notes[0][2]):
        return TrimmedText(raw, [])
    first, last = (lines_before + raw.count(b"\n", 0, note.start()) + 1 for note in (notes[0], notes[-1]))
    padding = separator * (len(head.cell_types) - n_used)
    trimmed = note_pattern.sub(lambda note: note[1] + padding, raw[:])
    return TrimmedText(trimmed, [f"the notes beyond column {n_used} on {_format_line_range(first, last)}"])


def trim_table(raw: bytes, head: TableHead, lines_before: int, search_bytes: int) -> TrimmedText:
    """Remove the footer and side notes of a table.

    Args:
        raw: The table's UTF-8 text.
        head: The analysis of its first lines.
        lines_before: The number of lines in the file before `raw`.
        search_bytes: Side notes are detected only if they start within this many bytes.

    Returns:
        The trimmed text, and what was removed.
    """
    without_footer = _remove_footer(raw, head, lines_before)
    without_notes = _remove_side_notes(without_footer.raw, head, lines_before, search_bytes)
    return TrimmedText(without_notes.raw, without_notes.removed + without_footer.removed)


def find_blank_rows(columns: list[np.ndarray], are_all_signals: bool) -> np.ndarray:
    """Find the empty rows that are only spacing, as opposed to lost samples.

    A lost sample still has its time or label. In a table without such a column, an empty row is a lost
    sample, unless every second row is empty.

    Args:
        columns: One array (rows,) per column.
        are_all_signals: Whether every column is a signal.

    Returns:
        The indices of the rows to remove.
    """
    numeric_columns = [column for column in columns if column.dtype.kind == "f"]
    rows = np.flatnonzero(np.isnan(numeric_columns[0])) if numeric_columns else np.empty(0, int)
    for column in columns if rows.size else ():
        cells = column[rows]
        rows = rows[(cells != cells) | (cells == "") if cells.dtype == object else np.isnan(cells)]
    is_double_spaced = len(rows) >= (len(columns[0]) - 1) // 2 > 1 and (np.diff(rows) == 2).all()
    return rows if is_double_spaced or not are_all_signals else rows[:0]
