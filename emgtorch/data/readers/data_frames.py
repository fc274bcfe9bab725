"""Conversion of a pandas `DataFrame`, whose columns get their roles as those of a text file do."""

import numpy as np
import pandas as pd
from pandas.api.types import is_complex_dtype, is_float_dtype, is_numeric_dtype

from emgtorch.data.channel_screening import may_be_clock
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import FileContents
from emgtorch.data.readers.tables.channels import build_contents
from emgtorch.data.readers.tables.columns import TableColumn, apply_user_roles, describe_columns, infer_roles
from emgtorch.data.readers.tables.dialect import Dialect
from emgtorch.data.readers.tables.header import TextLayout


class _IndexColumn(TableColumn):
    """A frame's index, which has no position among the columns."""

    def __str__(self) -> str:
        return "the index"


def _orient(request: Request, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with one sample per row. One that is wider than long is an array (channels, time)."""
    if request.transposed is not None or request.samples_per_row:
        return frame.T if request.transposed else frame
    if len(frame) > frame.shape[1] or not all(map(is_numeric_dtype, set(frame.dtypes))):
        return frame
    request.note_guess("each row is a channel", "transposed")
    if pd.to_numeric(frame.columns.astype(str), errors="coerce").isna().any():
        request.warn(
            f"it has no more rows than columns, so its {len(frame)} rows are taken as the channels; "
            "if its columns are, give transposed=False"
        )
    return pd.DataFrame(frame.to_numpy().T)


def _describe(labels: pd.Index) -> list[TableColumn]:
    """Create the metadata of columns from their labels. pandas' default numbers are no names."""
    names = [
        " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label).strip()
        for label in labels
    ]
    n_columns = len(names)
    layout = TextLayout(
        dialect=Dialect(",", "."),
        start=0,
        cell_types=" " * n_columns,  # Unknown, so that the values decide.
        names=None if labels.equals(pd.RangeIndex(n_columns)) else names,
        units=[""] * n_columns,
        rates=[None] * n_columns,
        preamble=[],
    )
    return describe_columns(layout)


def _is_temporal(series: pd.Series) -> bool:
    return series.dtype.kind in "mM"


def _convert(request: Request, column: TableColumn, series: pd.Series) -> np.ndarray:
    """Convert a column to floats, or else to text. Dates and durations become seconds, and a time column."""
    if _is_temporal(series):
        if request.time_unit is not None:
            raise request.error(f"leave out time_unit, as {column} holds times with their own unit")
        seconds = (series - series.min()).dt.total_seconds().to_numpy(float)
        column.role = "time" if (seconds > 0).any() else "other"
        column.unit = "s"
        return seconds
    if is_complex_dtype(series):
        raise request.error(f"{column} holds complex numbers; a signal must hold real ones")
    if is_numeric_dtype(series):
        return series.to_numpy(float, na_value=np.nan)
    return series.astype(object).where(series.notna(), "").astype(str).to_numpy(object)


def _find_time_index(frame: pd.DataFrame, number: int) -> tuple[TableColumn, pd.Series] | None:
    """Find a level of the index that holds times, by its type, its name or its rising fractions."""
    for level, name in enumerate(frame.index.names):
        series = pd.Series(frame.index.get_level_values(level))
        (described,) = _describe(pd.Index(["" if name is None else str(name)]))
        is_float_clock = is_float_dtype(series) and may_be_clock(series.to_numpy(float, na_value=np.nan))
        if _is_temporal(series) or described.role == "time" or is_float_clock:
            return _IndexColumn(number, described.name, "time", described.unit), series
    return None


def from_data_frame(request: Request, frame: pd.DataFrame) -> FileContents:
    """Convert a frame with one column per channel.

    Args:
        request: The request, whose options name columns or levels of the index.
        frame: The frame. Its index gives the times, unless a column does.

    Returns:
        Its channels, labels and markers.
    """
    if frame.empty:
        raise request.error("there are no samples")
    frame = _orient(request, frame)
    for key in request.time_column, request.label_column:
        if isinstance(key, str) and key in frame.index.names and key not in frame.columns:
            frame = frame.assign(**{key: frame.index.get_level_values(key)})
    columns = _describe(frame.columns)
    values = [
        _convert(request, column, series) for column, (_, series) in zip(columns, frame.items(), strict=True)
    ]
    deferred_choices = apply_user_roles(request, columns)
    needs_time = request.time_column is None and all(column.role != "time" for column in columns)
    if needs_time and (time_index := _find_time_index(frame, len(columns) + 1)):
        columns.append(time_index[0])
        values.append(_convert(request, *time_index))
    infer_roles(request, columns, values, ".", deferred_choices)
    return build_contents(request, columns, values, lambda row: row + 1)
