"""Typesetting tables as LaTeX. The result needs only the booktabs package, and users' text stays text."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

_ESCAPES = {
    **{character: f"\\{character}" for character in "_%&#${}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # LaTeX's default font encoding has other glyphs in the places of these.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # At the start of a row, these would be read as arguments of the preceding \\ or rule.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
}
_NUMBER = re.compile(
    r"(?<![\w.])(?P<sign>-?)(?P<whole>\d+|inf\b)(?P<fraction>\.\d+)?(?:e(?P<power>[-+]?\d+))?"
)
_MAX_UNWRAPPED_LENGTH = 45  # About what fits in `_WRAPPED_WIDTH`.
_WRAPPED_WIDTH = r"0.6\linewidth"
_HEADING_WIDTH = 12  # A longer heading is wrapped, unless its column is wider anyway.
_LAST_LATIN_1 = "\xff"


def escape_latex(text: str) -> str:
    r"""Escape text so that LaTeX prints it as it is, on one line.

    Example:
        >>> print(escape_latex("R&D_2 <50%"))
        R\&D\_2 \textless{}50\%
    """
    # macOS separates the accents in file names from their letters, and pdfLaTeX cannot print those.
    composed = unicodedata.normalize("NFC", text)
    escaped = "".join(_ESCAPES.get(c, c) if c.isprintable() else " " for c in composed)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # Doubled, these become a dash or a quotation mark.


def _format_text_cell(text: str) -> str:
    """Escape a cell, and let a long one wrap, also within an override or a path."""
    if len(text) <= _MAX_UNWRAPPED_LENGTH:
        return escape_latex(text)
    breakable = r"\allowbreak{}".join(
        map(escape_latex, re.split(r"(?<=[,=/_])(?=\S)|(?<=\.)(?=[a-z])", text))
    )
    return rf"\parbox[t]{{{_WRAPPED_WIDTH}}}{{\raggedright {breakable}\strut}}"


def _format_heading(heading: str, cells: Sequence[str]) -> str:
    """Escape a column's heading, and stack its words if it would make the column needlessly wide."""
    width = max([_HEADING_WIDTH, *map(len, cells)])
    lines = [escape_latex(line) for line in textwrap.wrap(heading, width, break_long_words=False)]
    stacked = r"\\".join(lines)
    return rf"\begin{{tabular}}[b]{{@{{}}l@{{}}}}{stacked}\end{{tabular}}" if len(lines) > 1 else stacked


def _width(number: re.Match[str]) -> int:
    """Return the number of characters between the sign and the decimal point."""
    return 1 if number["whole"] == "inf" else len(number["whole"])


def _format_number(number: re.Match[str], aligned_with: Sequence[re.Match[str]]) -> str:
    """Set a number as mathematics, padded so that its decimal point lines up with the other numbers'."""
    lacks_sign = not number["sign"] and any(other["sign"] for other in aligned_with)
    n_digits = max((_width(other) for other in aligned_with), default=0)
    padding = "-" * lacks_sign + "0" * (n_digits - _width(number))
    parts = [
        rf"\phantom{{{padding}}}" if padding else "",
        "{-}" if number["sign"] else "",  # Without braces, it would be spaced as a subtraction.
        number["whole"].replace("inf", r"\infty"),
        number["fraction"] or "",
        rf" \times 10^{{{int(number['power'])}}}" if number["power"] else "",
    ]
    return f"${''.join(parts)}$"


def _format_number_column(cells: Sequence[str]) -> list[str]:
    """Typeset cells such as "-1.5 ± 0.3", aligning their first numbers, and their margins."""
    numbers = [list(_NUMBER.finditer(cell)) for cell in cells]
    firsts = [found[0] for found in numbers if found]
    margins = [n for found in numbers for n in found if n.string[: n.start()].endswith("± ")]
    formatted = []
    for cell, found in zip(cells, numbers, strict=True):
        parts = []
        end = 0
        for number in found:
            before = cell[end : number.start()]
            aligned_with = margins if before.endswith("± ") else firsts if number is found[0] else []
            parts += [escape_latex(before), _format_number(number, aligned_with)]
            end = number.end()
        formatted.append("".join(parts) + escape_latex(cell[end:]))
    return formatted


def format_tabular(
    header: Sequence[str], columns: Sequence[Sequence[str]], is_numeric: Sequence[bool]
) -> str:
    """Return a `tabular` environment with the rules of booktabs.

    Args:
        header: The columns' names.
        columns: The text of each column's cells.
        is_numeric: Whether each column holds numbers. In the others, a name such as "ar-9" is left alone.
    """
    typeset = [
        _format_number_column(cells) if numeric else list(map(_format_text_cell, cells))
        for cells, numeric in zip(columns, is_numeric, strict=True)
    ]
    headings = map(_format_heading, header, columns)
    head, *body = ("  " + " & ".join(cells) + r" \\" for cells in [headings, *zip(*typeset, strict=True)])
    lines = [rf"\begin{{tabular}}{{{'l' * len(header)}}}", r"  \toprule", head, r"  \midrule", *body]
    return "\n".join([*lines, r"  \bottomrule", r"\end{tabular}"])


def format_fragment(tabulars: Sequence[str], notes: Sequence[str]) -> str:
    r"""Return the text of a file for `\input`, with the tables above each other and the notes below them."""
    blocks = [rf"\noindent{tabular}" for tabular in tabulars]
    if notes:
        paragraphs = "".join(f"  \\noindent {escape_latex(note)}\\par\n" for note in notes)
        blocks.append(f"{{\\footnotesize\\raggedright\n{paragraphs}}}")
    body = "\n\\par\\medskip\n".join(blocks)
    comments = [r"% Needs \usepackage{booktabs}. Include it with \input, such as in a table environment."]
    if max(body) > _LAST_LATIN_1:
        comments.append("% Some of its letters may need LuaLaTeX or XeLaTeX, and a font that has them.")
    return "\n".join([*comments, r"{\small\setlength{\tabcolsep}{4pt}", body, r"\par}", ""])
