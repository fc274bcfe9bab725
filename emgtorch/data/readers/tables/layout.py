"""Detection of a table's first data row, which divides its text into the header and the body."""

import re
from itertools import groupby, pairwise

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.dialect import (
    CLOCK_TIME,
    MISSING_VALUES,
    TableHead,
    is_comment,
    strip_comment,
)
from emgtorch.data.readers.tables.header import TextLayout, parse_header
from emgtorch.data.readers.tables.lines import LineKind, RowShape
from emgtorch.errors import pluralise

# A row of consecutive integers is a header if it has this many cells. Above decimals, fewer suffice.
_MIN_NUMBERED_COLUMNS = 4
_MIN_NUMBERED_COLUMNS_OVER_DECIMALS = 2
_MAX_NUMERIC_HEADER_LINES = 3  # So few comments of numbers may be a header, and not commented-out rows.
_MAX_NUMERIC_PREAMBLE_LINES = 9  # More consecutive lines of numbers above a table are samples.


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


def _lacks_values(line: str, row_below: str, shape: RowShape) -> bool:
    """Return whether a line is a row whose numbers are missing or damaged, as "NaN,NaN" or "rest,,"."""
    cells = shape.dialect.split(line)
    if len(cells) < len(shape.cell_types.rstrip()):
        return False
    columns = list(zip(cells, shape.dialect.split(row_below), shape.cell_types, strict=False))
    numbers = [cell for cell, _, column_type in columns if column_type == "n"]
    repeats_text = any(cell == below != "" for cell, below, column_type in columns if column_type == "t")
    has_nan = any(cell.lower() in ("nan", "na", "#n/a") for cell in numbers)
    if all(cell in MISSING_VALUES for cell in numbers):
        return has_nan or repeats_text
    return repeats_text and "n" in shape.dialect.cell_types(line)


def _find_marked_rows(lines: list[str], first_plain_row: int, shape: RowShape) -> list[int]:
    """Return the indices of a table's first rows that start like comments.

    Above a plain header, a line such as "#gain,500" is a comment, even if it has the shape of a row. Only a
    label that repeats shows that the rows have begun.
    """
    rows = [
        k
        for k, line in enumerate(lines[: first_plain_row + 2])
        if is_comment(line) and line.strip("# \t") and shape.classify_comment(line) is LineKind.ROW
    ]
    header_end = max((k + 1 for k in range(first_plain_row) if not is_comment(lines[k])), default=0)
    first_cells = (shape.dialect.split(lines[k])[0] for k in rows)
    repeats = (k for k, (cell, below) in zip(rows, pairwise(first_cells), strict=False) if cell == below)
    start = min(header_end, next(repeats, header_end))
    rows = [k for k in rows if k >= start]
    label = shape.dialect.split(lines[rows[0]])[:1] if rows else None
    while rows and rows[0] and shape.dialect.split(lines[rows[0] - 1])[:1] == label:
        rows.insert(0, rows[0] - 1)  # A damaged row, which must not become the header.
    return rows


def _find_first_data_line(lines: list[str], shape: RowShape) -> int:
    """Return the index of the first line that has the shape of a row, and that is not a header."""
    dialect = shape.dialect
    column_types = shape.cell_types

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
    first_plain_row = next((k for k in content_indices if is_data(lines[k])), len(lines))
    content_indices = sorted(content_indices + _find_marked_rows(lines, first_plain_row, shape))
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
        above, below = (lines[k] for k in content_indices[position - 1 : position + 1])
        is_row = both_have_times or _lacks_values(above, below, shape)
        if not is_row and (is_setting or not is_mostly_numbers):
            break
        position -= 1
    cells = [dialect.split(lines[k]) for k in content_indices[position : position + 2]]
    return content_indices[position + (len(cells) == 2 and _is_numbered_header(*cells))]


def _include_commented_rows(lines: list[str], start: int, shape: RowShape) -> int:
    """Move the start of a table up over rows that are commented out, so that they are not its header."""
    top = start
    while (
        top
        and is_comment(lines[top - 1])
        and shape.classify_comment(lines[top - 1]) is LineKind.COMMENTED_ROW
    ):
        top -= 1
    rows = [shape.dialect.split(strip_comment(line)) for line in lines[top : start + 1]]
    if top < start and _is_numbered_header(rows[0], rows[1]):
        return top + 1
    above = lines[top - 1] if top else ""
    has_header_above = not is_comment(above) and len(shape.dialect.split(above)) >= len(rows[-1]) > 1
    keys = {cells[0] for cells in rows[:-1] if re.match(r"[^\W\d]", cells[0])}
    may_be_header = len(keys) == start - top or start - top <= _MAX_NUMERIC_HEADER_LINES
    return top if has_header_above or not may_be_header else start


def find_numbers_in_preamble(lines: list[str], layout: TextLayout, lines_before: int) -> list[str]:
    """Describe the runs of samples above a table's header, which differ in shape from its rows.

    Args:
        lines: The first lines of the table's text.
        layout: The table's layout.
        lines_before: The number of lines in the file before the table's text.

    Returns:
        A description of each run, for a warning.
    """

    def holds_numbers(k: int) -> bool:
        cell_types = "" if is_comment(lines[k]) else layout.dialect.cell_types(lines[k])
        return cell_types.count("n") > cell_types.count("t")

    runs = (list(run) for is_numeric, run in groupby(range(layout.start), holds_numbers) if is_numeric)
    return [
        f"{pluralise(len(run), 'line')} of numbers above it, from line {lines_before + run[0] + 1}"
        for run in runs
        if len(run) > _MAX_NUMERIC_PREAMBLE_LINES
    ]


def describe_separator(separator: str) -> str:
    """Return the words in which the record of decisions gives a column separator."""
    name = {"\t": "tabs", " ": "blanks"}.get(separator, repr(separator))
    return f"cells are separated by {name}"


def _note_guesses(request: Request, layout: TextLayout, lines_before: int) -> None:
    """Record the detected separator, decimal mark and first line, unless the user set them."""
    guesses = {
        "separator": describe_separator(layout.dialect.separator),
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
    shape = RowShape(dialect, cell_types, head.starts_with_label)

    def is_filled(index: int) -> bool:
        line = lines[index]
        is_prose = is_comment(line) and shape.classify_comment(line) is LineKind.COMMENT
        return not is_prose and bool(line.strip(' \t,;"'))

    if request.first_line is not None:
        start = request.first_line - 1 - lines_before
        if not 0 <= start < len(lines):
            raise request.error(f"first_line {request.first_line} is outside the head of its table")
    elif has_header:
        start = _include_commented_rows(lines, _find_first_data_line(lines, shape), shape)
    else:
        start = next(filter(is_filled, range(len(lines))))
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
    return layout._replace(starts_with_label=head.starts_with_label)
