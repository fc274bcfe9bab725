"""Conversion of a table's rows to arrays with pandas, in parallel or by way of the disk."""

import functools
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from emgtorch.data.disk_arrays import Spool
from emgtorch.data.readers.tables.dialect import MISSING_VALUES, Dialect
from emgtorch.data.readers.tables.mapped_text import iter_line_chunks

_MIN_BYTES_PER_THREAD = 1 << 21


class _ByteRangeFile:
    """A file-like view of a byte range. pandas would decode a `BytesIO`, only to encode it again."""

    def __init__(self, text: bytes, start: int, stop: int) -> None:
        self.text = text
        self.position = start
        self.stop = stop

    def read(self, size: int) -> bytes:
        start = self.position
        self.position = min(self.position + size, self.stop)
        return self.text[start : self.position]

    def __iter__(self) -> Iterator[bytes]:
        return io.BytesIO(self.text[self.position : self.stop])


def _split_into_chunks(text: bytes, offset: int, small_chunks: bool) -> list[_ByteRangeFile]:
    """Split a text at line boundaries for parsing.

    Text with quotation marks is not split, as a quoted cell may span lines.

    Args:
        text: The text.
        offset: The byte offset of the first data row.
        small_chunks: Whether to bound the size of a chunk, instead of making one chunk per thread.

    Returns:
        The consecutive chunks.
    """
    if small_chunks and text.find(b'"', offset) < 0:
        return [_ByteRangeFile(text, *span) for span in iter_line_chunks(text, offset)]
    n_chunks = min(torch.get_num_threads(), (len(text) - offset) // _MIN_BYTES_PER_THREAD)
    if n_chunks < 2 or text.find(b'"', offset) >= 0:
        return [_ByteRangeFile(text, offset, len(text))]
    cuts = {text.find(b"\n", offset + k * (len(text) - offset) // n_chunks) + 1 for k in range(1, n_chunks)}
    return [_ByteRangeFile(text, *span) for span in pairwise(sorted({offset, len(text)} | cuts - {0}))]


def _series_to_array(cells: pd.Series, dtype: Any) -> np.ndarray:
    """Convert a parsed column to an array, stripping whitespace from text."""
    if dtype is not str:
        return cells.to_numpy()
    # Strip each unique text only once. An empty cell has the code -1, which selects the appended "".
    codes, unique_texts = pd.factorize(cells)
    return np.array([*(text.strip() for text in unique_texts), ""], object)[codes]


def _spool_columns(frames: Iterable[pd.DataFrame], dtypes: list[Any]) -> list[np.ndarray]:
    """Concatenate the columns of consecutive frames, writing the numeric ones to disk as they arrive."""
    numeric = [k for k, dtype in enumerate(dtypes) if dtype is float]
    other_columns: dict[int, list[np.ndarray]] = {k: [] for k in range(len(dtypes)) if k not in numeric}
    spool = Spool()
    for frame in frames:
        spool.add(frame[numeric].to_numpy())
        for k, chunks in other_columns.items():
            chunks.append(_series_to_array(frame[k], dtypes[k]))
    columns = dict(zip(numeric, spool.mapped().T, strict=True))
    return [columns[k] if k in columns else np.concatenate(other_columns.pop(k)) for k in range(len(dtypes))]


def read_columns(
    text: bytes, offset: int, dialect: Dialect, dtypes: list[Any], blanks: Sequence[str], on_disk: bool
) -> list[np.ndarray]:
    """Parse the rows of a text into columns. Empty lines are skipped, and short rows are padded.

    Args:
        text: The UTF-8 text, which holds no comments from `offset` on.
        offset: The byte offset of the first row.
        dialect: The separator and decimal mark.
        dtypes: For each column, `float`, `str`, or `object` to leave its cells as they are.
        blanks: Further texts that stand for an empty cell.
        on_disk: Whether to write the numeric columns to disk.

    Returns:
        One array (rows,) per column.

    Raises:
        ValueError: If a cell is not of its column's type, or a row is too long.
    """
    read_chunk = functools.partial(
        pd.read_csv,
        sep=r"\s+" if dialect.separator == " " else dialect.separator,
        decimal=dialect.decimal,
        names=range(len(dtypes)),
        index_col=False,
        dtype=dict(enumerate(dtypes)),
        na_values={
            k: [*(MISSING_VALUES if dtype is float else [""]), *blanks] for k, dtype in enumerate(dtypes)
        },
        keep_default_na=False,
        skipinitialspace=text.find(b" ", offset) >= 0,
    )
    first, *rest = _split_into_chunks(text, offset, small_chunks=on_disk)
    with warnings.catch_warnings(), ThreadPoolExecutor(max(1, len(rest))) as pool:
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            if on_disk and rest:
                return _spool_columns(map(read_chunk, [first, *rest]), dtypes)
            later_frames = pool.map(read_chunk, rest)
            frame = read_chunk(first)
            frame = pd.concat([frame, *later_frames], ignore_index=True) if rest else frame
        except pd.errors.ParserWarning as warning:
            raise ValueError(str(warning)) from warning
    return [_series_to_array(frame[k], dtype) for k, dtype in enumerate(dtypes)]
