"""Detection of a table's first data row, which divides its text into the header and the body."""

import re

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.dialect import (  # noqa: F401
    CLOCK_TIME,
    MISSING_VALUES,
    Dialect,
    TableHead,
    analyse_head,
    is_comment,
)
from emgtorch.data.readers.tables.header import UNIT, TextLayout, parse_header  # noqa: F401

# A row of consecutive integers is a header if it has this many cells. Above decimals, fewer suffice.
_MIN_NUMBERED_COLUMNS = 4
_MIN_NUMBERED_COLUMNS_OVER_DECIMALS = 2


def _is_numbered_header(cells: list[str], below: list[str]) -> bool:
    """Return whether a line numbers its channels 0, 1, 2, ... or 1, 2, 3, ..., and the next line does not."""
    numbers = [cell for cell in cells if not re.search(r"[^\W\d_]", cell) and cell]
    is_consecutive = bool(numbers) and any(
        numbers == [str(first + k) for k in range(len(numbers))] for first in (0, 1)
    )
    has_words = any(
        cell.isidentifier() and not other.isidentifier() for cell, other in zip(cells, below, strict=False)
    )
    next_is_consecutive = (
        all(cell.isdecimal() for cell in below) and len({int(cell) - k for k, cell in enumerate(below)}) == 1
    )
    has_enough_columns = len(numbers) >= _MIN_NUMBERED_COLUMNS or (
        len(numbers) >= _MIN_NUMBERED_COLUMNS_OVER_DECIMALS
        and any(re.search(r"\d[.,]\d", cell) for cell in below)
    )
    has_index_column = bool(numbers) and not cells[0] and bool(below[0])  # As pandas writes it.
    return is_consecutive and (
        has_words or has_index_column or (has_enough_columns and not next_is_consecutive)
    )


def _find_first_data_line(lines: list[str], dialect: Dialect, column_types: str) -> int:
    """Return the index of the first line whose cells match `column_types`, and that is not a header."""

    def is_data(line: str) -> bool:
        line_types = dialect.cell_types(line)
        pairs = list(zip(line_types, column_types, strict=False))
        has_most_numbers = 2 * pairs.count(("n", "n")) > column_types.count("n")
        has_all_columns = len(line_types) >= len(column_types.rstrip())
        return has_most_numbers and has_all_columns and ("t", "n") not in pairs

    def starts_with_time(position: int) -> bool:
        cells = dialect.split(lines[content_indices[position]])
        return len(cells) == len(column_types) and bool(
            re.fullmatch(rf"[\d/.\-T ]*{CLOCK_TIME}(Z| ?[AP]M)?", cells[0])
        )

    content_indices = [k for k, line in enumerate(lines) if not is_comment(line)]
    position = next(
        (position for position, k in enumerate(content_indices) if is_data(lines[k])),
        len(content_indices) - 1,
    )
    while position > 0:  # A damaged first row is data too, and must be reported as such.
        types_above = dialect.cell_types(lines[content_indices[position - 1]])
        is_setting = (
            types_above.startswith("t")
            and not column_types.startswith("t")
            and types_above.count("n") < column_types.count("n") - 1
        )
        n_unexpected_texts = types_above.count("t") - column_types.count("t")
        is_mostly_numbers = "n" in types_above and types_above.count("n") > n_unexpected_texts
        both_have_times = starts_with_time(position - 1) and starts_with_time(position)
        if not both_have_times and (is_setting or not is_mostly_numbers):
            break
        position -= 1
    cells = [dialect.split(lines[k]) for k in content_indices[position : position + 2]]
    return content_indices[position + (len(cells) == 2 and _is_numbered_header(*cells))]


def _note_guesses(request: Request, layout: TextLayout, lines_before: int) -> None:
    """Record the detected separator, decimal mark and first line, unless the user set them."""
    separator = {"\t": "tabs", " ": "blanks"}.get(layout.dialect.separator, repr(layout.dialect.separator))
    guesses = {
        "separator": f"cells are separated by {separator}",
        "decimal": f"the decimal mark is {layout.dialect.decimal!r}",
        "first_line": f"the samples start on line {lines_before + layout.start + 1}",
    }
    for option, guess in guesses.items():
        if getattr(request, option) is None:
            request.note_guess(guess, option)


def find_layout(
    request: Request, head: TableHead, has_header: bool = True, lines_before: int = 0
) -> TextLayout:
    """Find the header and the first data row of a table.

    Args:
        request: The request, whose `first_line` takes precedence.
        head: The result of `analyse_head`.
        has_header: False if the text holds only data rows.
        lines_before: The number of lines in the file before the table's text.

    Returns:
        The table's layout.
    """
    lines = head.lines
    dialect = head.dialect
    cell_types = head.cell_types

    def is_filled(index: int) -> bool:
        return not is_comment(lines[index]) and bool(lines[index].strip(' \t,;"'))

    if request.first_line is not None:
        start = request.first_line - 1 - lines_before
        if not 0 <= start < len(lines):
            raise request.error(f"first_line {request.first_line} is outside the head of its table")
    else:
        start = (
            _find_first_data_line(lines, dialect, cell_types)
            if has_header
            else next(filter(is_filled, range(len(lines))))
        )
    # Slower channels may have ended before the sampled lines, so take their types from the first row.
    first_types = dialect.cell_types(lines[start])
    cell_types = "".join(
        first_types[k] if cell_type == " " and k < len(first_types) else cell_type
        for k, cell_type in enumerate(cell_types)
    )
    layout = parse_header(
        request, lines[:start] if has_header else [], lines[start:], dialect, cell_types, start
    )
    _note_guesses(request, layout, lines_before)
    return layout
