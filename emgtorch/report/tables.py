"""Writing tables so that a spreadsheet shows users' text as text."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from emgtorch import atomic
from emgtorch.errors import EmgtorchError
from emgtorch.extras import require

_FORMULA = re.compile(r"\s*[=+\-@\t\r]")
_FIGURE = re.compile(r"[-+][0-9.]+(e[-+]?[0-9]+)?( ± [0-9.]+| \((range )?[-0-9.]+ to [-0-9.]+\))?")


def as_cell(cell: Any) -> Any:
    """A value that no spreadsheet will run as a formula."""
    return (
        f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _FIGURE.fullmatch(cell) else cell
    )


def as_csv(frame: pd.DataFrame, file: Any) -> Any:
    """Write CSV, or with no file return it. Text that would start a formula gets a leading apostrophe."""
    frame = frame.rename(columns=as_cell)
    for k, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = frame.iloc[:, k].tolist()
            escaped = {cell: as_cell(cell) for cell in set(cells) if isinstance(cell, str)}
            frame.isetitem(k, pd.Series([escaped.get(cell, cell) for cell in cells], frame.index, object))
    return frame.to_csv(file, index=False, lineterminator="\n")


def csv_text(frame: pd.DataFrame) -> str:
    """What `as_csv` writes."""
    return as_csv(frame, None)


def write_table(frame: pd.DataFrame, path: Path, overwrite: bool = True) -> None:
    """Write CSV or Parquet, by the suffix."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise EmgtorchError(f"{path}: a table is written as .csv or .parquet")
    with atomic.writing(path, overwrite) as partial:
        if path.suffix.lower() == ".csv":
            as_csv(frame, partial)
        else:
            require("pyarrow", "formats")
            frame.to_parquet(partial, index=False)
