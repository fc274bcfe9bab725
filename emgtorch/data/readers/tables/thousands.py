"""Detection and removal of the thousands separators that spreadsheets write into numbers."""

import re

from emgtorch.data.readers.base import Request

_MARKS = ",", ".", " ", "'", "’", "\u202f"  # The candidate thousands separators.
_SAMPLE_LINES = 20
_MAX_SILENT_AMBIGUOUS_CELLS = 10  # More cells such as 1,234 cause a warning.


def _guess_cell_separator(request: Request, text: str) -> str | None:
    """Return the user's separator, or else the first that occurs in most of the last lines of `text`."""
    lines = text.split("\n")[:-1][-_SAMPLE_LINES:]
    return request.separator or next(
        (separator for separator in "\t;|," if 2 * sum(separator in line for line in lines) > len(lines)),
        None,
    )


def _cell_pattern(separator: str, number: str, quoted: bool) -> re.Pattern[str]:
    """Compile a pattern for a complete cell that matches `number`. `quoted` makes the quotes mandatory."""
    quote = '"' if quoted else '"?'
    edge = re.escape(separator)
    return re.compile(rf"(?:^|(?<={edge})) *{quote}[-+]?{number}{quote} *(?={edge}|$)", re.M)


def _grouped_number_pattern(separator: str, mark: str, ending: str) -> re.Pattern[str]:
    """Compile a pattern for a cell such as 1,234 with the thousands separator `mark`, and then `ending`."""
    return _cell_pattern(separator, rf"[1-9]\d{{0,2}}{re.escape(mark)}\d{{3}}{ending}", mark == separator)


def _is_thousands_separator(text: str, separator: str, mark: str) -> bool:
    """Return whether `mark` unambiguously separates thousands in the text.

    A point or comma does if it is never a decimal mark, and either the other one is, or it occurs twice in a
    number.
    """
    escaped = re.escape(mark)
    other_mark = "," if mark == "." else r"\."
    if not _grouped_number_pattern(separator, mark, rf"({escaped}\d{{3}})*([.,]\d+)?").search(text):
        return False
    if mark not in ".,":
        return True
    quoted = mark == separator
    # In numbers such as 0,123 or 1234,567 or 1,23, the mark can only be a decimal mark.
    decimal_use = rf"(0{escaped}\d+|\d{{4,}}{escaped}\d+|\d+{escaped}(\d{{1,2}}|\d{{4,}}))"
    if _cell_pattern(separator, decimal_use, quoted).search(text):
        return False
    decimal_pattern = _cell_pattern(
        separator, rf"[\d{escaped}]*\d{other_mark}\d+", mark == "." and separator == ","
    )
    return bool(
        decimal_pattern.search(text)
        or _grouped_number_pattern(separator, mark, rf"({escaped}\d{{3}})+").search(text)
    )


def _warn_if_ambiguous(request: Request, text: str, separator: str) -> None:
    """Warn if the commas that are read as decimal marks could just as well separate thousands."""
    grouped = _grouped_number_pattern(separator, ",", "").findall(text)
    decimal_pattern = _cell_pattern(separator, r"(0|\d{4,}),\d+|\d+,(\d{1,2}|\d{4,})", separator == ",")
    has_decimals = decimal_pattern.search(text)
    if (
        len(grouped) > _MAX_SILENT_AMBIGUOUS_CELLS
        and not has_decimals
        and _cell_pattern(separator, r"\d{3}", False).search(text)
    ):
        request.warn(
            f"{grouped[0].strip()} is read as having a decimal comma; if it separates thousands, "
            "give thousands=','"
        )


def remove_thousands_separators(request: Request, raw: bytes, search_bytes: int) -> bytes:
    """Remove the thousands separators from a table's numbers.

    Args:
        request: The request, whose `thousands` takes precedence over detection.
        raw: The table's UTF-8 text.
        search_bytes: The separator is detected from this many bytes at the start.

    Returns:
        The text with ungrouped numbers.
    """
    head = raw[:search_bytes].decode(errors="ignore")
    head = head[: head.rfind("\n") + 1] if search_bytes < len(raw) else head
    separator = _guess_cell_separator(request, head)
    mark = request.thousands
    if mark is None and separator:
        mark = next(
            (
                candidate
                for candidate in _MARKS
                if candidate != request.decimal
                and candidate in head
                and (candidate != separator or '"' in head)
                and _is_thousands_separator(head, separator, candidate)
            ),
            None,
        )
        if mark:
            request.note_guess(f"{mark!r} separates thousands", "thousands")
        elif request.decimal is None and "," in head and (separator != "," or '"' in head):
            _warn_if_ambiguous(request, head, separator)
    if not mark or mark == "none":
        return raw
    pattern = _grouped_number_pattern(separator or "\t", mark, rf"({re.escape(mark)}\d{{3}})*([.,]\d+)?")
    return pattern.sub(lambda cell: cell[0].replace(mark, ""), raw.decode()).encode()
