"""Tables that are both displayed and exported as CSV, Parquet or LaTeX.

A number keeps its full precision except in LaTeX. Text is escaped so that no spreadsheet or LaTeX runs it.
"""

import importlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emgtorch.errors import EmgtorchError
from emgtorch.filesystem import atomic, latex
from emgtorch.runtime.optional_imports import import_optional

# Spreadsheets evaluate a cell that starts with one of these characters, which allows CSV injection.
_FORMULA_START = re.compile(r"\s*[=+\-@\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+][0-9.]+(e[-+]?[0-9]+)?")  # It starts like a formula, but needs no escaping.
_LATEX_NUMBER_FORMAT = ".6g"
_PARQUET_BUFFER_BYTES = 1 << 20  # Without a buffer, each column of each row group costs several system calls.


@dataclass(frozen=True)
class NumberCell:
    """A numeric table cell, with a formatted form for display and an exact form for export.

    Attributes:
        value: The exact value, or None if it is missing.
        text: The form that reports and terminals show.
        extras: Other numbers that the text includes, such as the limits of a confidence interval, as
            (name, value) pairs.
    """

    value: float | None
    text: str
    extras: tuple[tuple[str, float], ...] = ()

    def __str__(self) -> str:
        return self.text


def number_cell(value: float | None, format_spec: str, missing_text: str = "") -> NumberCell:
    """Make a table cell from a number.

    Args:
        value: The number, or None if it is missing.
        format_spec: A format specification, such as ".1f".
        missing_text: The text for a missing number.
    """
    return NumberCell(value, missing_text if value is None else format(value, format_spec))


class Table(NamedTuple):
    """A header and rows of cells. A cell is text, a plain number or a `NumberCell`."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def frame(self) -> pd.DataFrame:
        """Convert to a data frame of exact values. A `NumberCell`'s extras get columns after its value's."""
        names = []
        columns = []
        for index, name in enumerate(self.header):
            cells = [row[index] for row in self.rows]
            names.append(name)
            columns.append([cell.value if isinstance(cell, NumberCell) else cell for cell in cells])
            extras = [dict(cell.extras) if isinstance(cell, NumberCell) else {} for cell in cells]
            for extra in dict.fromkeys(key for cell_extras in extras for key in cell_extras):
                names.append(f"{name}, {extra}")
                columns.append([cell_extras.get(extra) for cell_extras in extras])
        return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def escape_cell(cell: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would evaluate as a formula. Leave other values.

    Example:
        >>> [escape_cell(cell) for cell in ("=grip", "-1.5", "rest", -2)]
        ["'=grip", '-1.5', 'rest', -2]
    """
    is_formula = isinstance(cell, str) and _FORMULA_START.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def write_csv(frame: pd.DataFrame, file: Any, header: bool = True) -> Any:
    """Write a data frame as CSV, without its index, escaping cells and column names with `escape_cell`.

    Args:
        frame: The table.
        file: A path or an open file, or None to return the text.
        header: Whether to write the column names.

    Returns:
        The text if `file` is None, and otherwise None.
    """
    frame = frame.rename(columns=escape_cell)
    for index, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = frame.iloc[:, index].tolist()
            escaped = {cell: escape_cell(cell) for cell in set(cells) if isinstance(cell, str)}
            frame.isetitem(index, pd.Series([escaped.get(cell, cell) for cell in cells], frame.index, object))
    return frame.to_csv(file, header=header, index=False, lineterminator="\n")


def format_csv(frame: pd.DataFrame) -> str:
    """Return a data frame as the text that `write_csv` would write."""
    return write_csv(frame, None)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, NumberCell | Real) and not isinstance(cell, bool)


def _cell_text(cell: Any) -> str:
    """Return the text of a cell for print. A missing value is blank."""
    if pd.isna(cell) is True:
        return ""
    is_float = isinstance(cell, Real) and not isinstance(cell, Integral)
    return format(cell, _LATEX_NUMBER_FORMAT) if is_float else str(cell)


def format_latex(tables: Sequence[Table], notes: Sequence[str] = ()) -> str:
    """Typeset tables as they are displayed, with notes below them, as the text of a LaTeX file."""
    tabulars = []
    for header, rows in tables:
        columns = [[row[index] for row in rows] for index in range(len(header))]
        texts = [list(map(_cell_text, cells)) for cells in columns]
        is_numeric = [all(_is_number(cell) or not _cell_text(cell) for cell in cells) for cells in columns]
        tabulars.append(latex.format_tabular(header, texts, is_numeric))
    return latex.format_fragment(tabulars, notes)


def _to_arrow(frame: pd.DataFrame) -> Any:
    """Convert a frame to an Arrow table, in which NaN is a missing value.

    `from_pandas` takes longer for each column than a cheap feature does, so float32 columns bypass it.
    """
    pyarrow = import_optional("pyarrow", "formats")
    is_float32 = [dtype == np.float32 for dtype in frame.dtypes]
    others = pyarrow.Table.from_pandas(frame.loc[:, np.logical_not(is_float32)], preserve_index=False)
    values = frame.loc[:, is_float32].to_numpy().T
    # Searching a column for NaN takes Arrow several times as long as NumPy.
    pairs = zip(values, np.isnan(values).any(1).tolist(), strict=True)
    float_columns = (pyarrow.array(column, from_pandas=has_nan) for column, has_nan in pairs)
    other_columns = iter(others.columns)
    columns = [next(float_columns if flag else other_columns) for flag in is_float32]
    return pyarrow.table(
        columns, names=list(map(str, frame.columns.tolist())), metadata=others.schema.metadata
    )


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    """Write each frame as a row group."""
    pyarrow = import_optional("pyarrow", "formats")
    parquet = importlib.import_module("pyarrow.parquet")
    tables = map(_to_arrow, frames)
    first = next(tables)
    # Measured values hardly repeat, so encoding and compressing them would take long and save little.
    repetitive = [field.name for field in first.schema if not pyarrow.types.is_floating(field.type)]
    options = {
        "use_dictionary": repetitive,
        "write_statistics": repetitive,
        "compression": {name: "snappy" if name in repetitive else "none" for name in first.column_names},
    }
    with (
        pyarrow.output_stream(path, compression=None, buffer_size=_PARQUET_BUFFER_BYTES) as file,
        parquet.ParquetWriter(file, first.schema, **options) as writer,
    ):
        for table in chain([first], tables):
            writer.write_table(table)


def write_csv_parts(frames: Iterable[pd.DataFrame], file: Any) -> None:
    """Write consecutive parts of one table to an open file, as `write_csv` does."""
    for index, frame in enumerate(frames):
        write_csv(frame, file, header=index == 0)


def write_table(
    table: pd.DataFrame | Iterable[pd.DataFrame],
    path: Path,
    overwrite: bool = True,
    typeset: str | None = None,
) -> None:
    """Write a table atomically.

    Args:
        table: A data frame, or one or more consecutive parts with the same columns and types. No part is
            requested until the destination has been checked, and only LaTeX holds them all in memory.
        path: The destination. Its suffix, .csv, .parquet or .tex, selects the format.
        overwrite: Whether an existing file may be replaced.
        typeset: What `format_latex` makes of the table's displayed form. By default, a .tex file has the
            frame's own columns.
    """
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".parquet", ".tex"):
        raise EmgtorchError(f"{path}: a table is written as .csv, .parquet or .tex")
    frames = [table] if isinstance(table, pd.DataFrame) else table
    with atomic.writing(path, overwrite) as temporary:
        if suffix == ".csv":
            with temporary.open("w", encoding="utf-8", newline="") as file:
                write_csv_parts(frames, file)
        elif suffix == ".tex":
            frame = pd.concat(frames)
            cells = Table([*map(str, frame.columns)], list(frame.itertuples(index=False, name=None)))
            temporary.write_text(typeset or format_latex([cells]), encoding="utf-8", newline="\n")
        else:
            _write_parquet(frames, temporary)
