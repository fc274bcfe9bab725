"""Parsing of the header above a table's first data row: its names, units and sampling rates."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.dialect import Dialect, is_comment, strip_comment

_MIN_GROUP_ROW_CELLS = 3
_MIN_RECOGNISED_UNITS = 2  # For a row of units in which some are not recognised.
UNIT = (
    r"[munµμk]?(?:V|volts?|s|sec|seconds?|N|Nm|N\.?mm|m|g|T)"
    r"|(?:deg|°|rad|m|mm)(?:/s\^?[2²]?)?|%(?: ?MVC)?|a\.?u\.?|counts?|adc|bits?"
)
_UNIT_CELL = re.compile(rf"[\[(]?({UNIT}|-)[\])]?", re.I)
_NO_UNIT = re.compile(r"no[_ ]?units?|unitless|none", re.I)
_SETTING = r"""[^,;\t"' ] ?="""  # Matches "name = value". A cell that starts with = is only a name.
_RATE_CELL = re.compile(r"([0-9]+[.,]?[0-9]*) ?Hz", re.I)


class TextLayout(NamedTuple):
    """The position and header of a table. Line indices count from 0 within the table's text.

    Attributes:
        dialect: The separator and decimal mark.
        start: The index of the first data line.
        cell_types: The type of each column, in the notation of `Dialect.cell_types`.
        names: The column names, or None if there is no header.
        units: Each column's unit, or "".
        rates: Each column's sampling rate in Hz, or None.
        preamble: The non-empty lines above the header.
        names_line: The index of the line of names.
        upper_row: The cells of a row of the header above the names, such as each column's device or class.
        starts_with_label: Whether the first column holds text other than dates and times.
    """

    dialect: Dialect
    start: int
    cell_types: str
    names: list[str] | None
    units: list[str]
    rates: list[float | None]
    preamble: list[str]
    names_line: int | None = None
    upper_row: Sequence[str] = ()
    starts_with_label: bool = False


def _find_upper_row(line: str, is_adjacent: bool, dialect: Dialect, names: list[str]) -> list[str]:
    """Return the cells of the line above the names if it is a row of the header, and not of the preamble."""
    cells = dialect.split(line)
    if len(cells) >= _MIN_GROUP_ROW_CELLS and not cells[0]:
        return cells  # No line of a preamble is indented so.
    filled = [k for k, cell in enumerate(cells) if cell]
    is_setting = re.search("[:=]", line) or (
        filled == [0, 1] and (len(names) > 2 or dialect.cell_types(line)[:2] == "tn")
    )
    is_aligned = len(cells) == len(names) if dialect.separator == " " else filled[-1:] < [len(names)]
    return (
        cells
        if is_adjacent and is_aligned and len(filled) > 1 and not is_setting and not is_comment(line)
        else []
    )


def qualify_names(layout: TextLayout) -> list[str]:
    """Return the names, with the device, marker or class from the upper row before each one that repeats."""
    names = layout.names or []
    upper_row = [*layout.upper_row, *[""] * len(names)]
    # A merged cell spans the empty ones to its right.
    groups: Iterator[str] = accumulate(upper_row, lambda group, cell: cell or group)
    return [
        f"{group} {name}".strip() if name and names.count(name) > 1 else name
        for name, group in zip(names, groups, strict=False)
    ]


def _lift_comments(rows: list[tuple[int, str]], dialect: Dialect, n_used: int) -> list[tuple[int, str]]:
    """Move the comments between a plain header and the first row to the top, so that they do not hide it."""
    end = max((k + 1 for k, (_, line) in enumerate(rows) if not is_comment(line)), default=0)
    is_header = end > 0 and dialect.separator != " " and dialect.cell_types(rows[end - 1][1]) == "t" * n_used
    are_prose = all(len(dialect.split(line)) < n_used for _, line in rows[end:])
    return rows[end:] + rows[:end] if is_header and are_prose else rows


def _is_unit_row(filled: list[str], above: list[str]) -> bool:
    """Return whether all filled cells are units, or most are and the row above names as many columns."""
    n_units = sum(bool(_UNIT_CELL.fullmatch(cell) or _NO_UNIT.fullmatch(cell)) for cell in filled)
    is_under_names = sum(map(bool, above)) >= len(filled) and not any(
        re.search("[:=]", cell) for cell in above
    )
    return bool(filled) and (
        n_units == len(filled)
        or (n_units >= _MIN_RECOGNISED_UNITS and 2 * n_units > len(filled) and is_under_names)
    )


def parse_header(
    request: Request, above: list[str], below: list[str], dialect: Dialect, cell_types: str, start: int
) -> TextLayout:
    """Parse the header upwards from the first data row: any rows of units or sampling rates, then the names.

    Args:
        request: The request for the file.
        above: The lines before the first data row.
        below: The lines from the first data row.
        dialect: The separator and decimal mark.
        cell_types: The type of each column.
        start: The index of the first data line.

    Returns:
        The layout. Lines above the header become its preamble.

    Raises:
        EmgtorchError: If the header and the rows have different numbers of columns.
    """
    width = len(cell_types)
    n_used = len(cell_types.rstrip())
    names = None
    units = [""] * width
    rates = list[float | None]([None] * width)
    names_line = None
    # Above a single column with decimal commas, a comma in the header does not separate two names.
    allows_extra_names = dialect.decimal == "."
    rows = [(k, line) for k, line in enumerate(above) if line.strip(' \t,;"')]
    rows = _lift_comments(rows, dialect, n_used)
    while rows and names is None:
        index, line = rows.pop()
        cells = dialect.split(strip_comment(line) if is_comment(line) else line)
        filled = [cell for cell in cells if cell]
        fits = n_used <= len(cells) and not any(cells[width:])
        if (
            is_comment(line)
            and dialect.separator == " "
            and re.search(r"\b(a|an|the|by|of|with|from)\b.* ", line)
        ):
            fits = False  # A sentence that happens to have one word per column.
        cells = (cells + [""] * width)[:width]
        if rows and _is_unit_row(filled, dialect.split(rows[-1][1])):
            units = ["" if _NO_UNIT.fullmatch(cell) else cell.strip("[]()-") for cell in cells]
        elif any(map(_RATE_CELL.fullmatch, filled)) and all(
            re.fullmatch(r"[\d.,]+ ?(Hz|s)", cell) for cell in filled
        ):
            if fits and len(filled) > 1:
                rates = [
                    float(match[1].replace(",", ".")) if (match := _RATE_CELL.fullmatch(cell)) else None
                    for cell in cells
                ]
        elif filled and all(re.fullmatch(r"[\d.,e-]+ (s|samples)", cell) for cell in filled):
            continue  # A row of sampling periods or sample counts.
        elif (
            fits
            and 2 * len(filled) >= n_used
            and not re.search(_SETTING + ("|:" if n_used == 1 else r"|\d ?Hz$"), line)
        ):
            names = cells
            names_line = index
        else:
            # The line is a header of another width than the rows, or else the last line of the preamble.
            is_prose = is_comment(line) or re.search(r"[:=]|\bHz\b|rate|freq", line, re.I)
            all_cells = dialect.split(line)
            is_longer = any(all_cells[width:]) and all(cells[:n_used]) and "n" not in dialect.cell_types(line)
            if is_longer and not is_prose and dialect.separator != " " and (n_used > 1 or allows_extra_names):
                n_extra = len(all_cells) - width  # The rows may omit these columns.
                names = all_cells
                names_line = index
                cell_types = cell_types + " " * n_extra
                units = units + [""] * n_extra
                rates = rates + [None] * n_extra
                break
            if (
                len(filled) > 1
                and not is_prose
                and (request.first_line is None or "t" in dialect.cell_types(line))  # Else a skipped row.
                and (dialect.separator != " " or abs(len(filled) - n_used) == 1)
            ):
                if dialect.separator == " " and n_used == 1 and not request.separator:
                    # The rows have no separator at all, so the space is part of the name, as in "EMG 1".
                    names = [line.strip()]
                    names_line = index
                    break
                detail = f"the header on line {index + 1} has {len(filled)}"
                first_full_row = next(
                    (k for k, row in enumerate(below) if len(dialect.cell_types(row).rstrip()) == n_used), 0
                )
                raise request.error(f"line {start + first_full_row + 1} has {n_used} columns, {detail}")
            rows.append((index, line))
            break
    upper_row = (
        _find_upper_row(rows[-1][1], rows[-1][0] + 1 == names_line, dialect, names) if names and rows else []
    )
    preamble = [line for _, line in rows]
    return TextLayout(dialect, start, cell_types, names, units, rates, preamble, names_line, upper_row)
