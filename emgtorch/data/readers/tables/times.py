"""Recognition of a table's time column, and conversion of times that are written as text."""

import contextlib
import functools
import re

import numpy as np
import pandas as pd

from emgtorch.data.channel_screening import ChannelType, classify_channel, may_be_clock
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.dialect import CLOCK_TIME, MISSING_VALUES
from emgtorch.data.readers.timing import SECONDS_PER_UNIT

# These count only if the values agree, as some are also abbreviations.
_TIME_IN_OTHER_LANGUAGES = re.compile(
    r"(czas|[cč]as|tijd|t[ií]d|aika|aeg|laika?s|id[oő]|timp|zaman|vr(ij)?eme|waktu|masa|thời gian|χρόνος"
    r"|время|време|час|זמן|(ال)?وقت|زمان|समय|เวลา|时间|時間|時刻|시간)(?![^\W_])",
    re.I,
)
_TIME_AND_UNIT = rf"^([-+]?[0-9.,]+(?:e[-+]?[0-9]+)?) *({'|'.join(SECONDS_PER_UNIT)})$"
_DATE_AND_TIME = rf"^(.*?)\s*({CLOCK_TIME})\s*([AP]M)?$"
_ROWS_PER_SECOND_TOLERANCE = 0.25  # For a column of integer seconds, relative to the sampling rate.


def _parse_times_with_units(texts: np.ndarray) -> np.ndarray:
    """Convert texts such as "0.5 ms" to seconds."""
    fields = pd.Series(texts).str.extract(_TIME_AND_UNIT, flags=re.I)
    numbers = pd.to_numeric(fields[0].str.replace(",", "."), errors="coerce")
    return (numbers * fields[1].str.lower().map(SECONDS_PER_UNIT)).to_numpy(float)


def _parse_times_of_day(texts: np.ndarray) -> pd.Series:
    """Parse dates with times. Each new date counts as the next day, so the date format does not matter."""
    fields = pd.Series(texts).str.extract(_DATE_AND_TIME, flags=re.I)
    times = pd.to_timedelta(fields[1].str.replace(",", "."))
    am_pm = fields[2].str.upper()
    half_day = pd.Timedelta(hours=12)
    times = times.where(am_pm.isna(), times % half_day + half_day * (am_pm == "PM").astype(int))
    return times + 2 * half_day * (fields[0] != fields[0].shift()).cumsum()


def _parse_texts(texts: np.ndarray) -> np.ndarray | None:
    """Convert texts such as "12:00:01.250" or "0.5 ms" to seconds, or return None if they are not times."""
    if re.match(_TIME_AND_UNIT, texts[0], re.I):
        return _parse_times_with_units(texts)
    if not re.search(CLOCK_TIME, texts[0]):
        return None
    if re.search(r":\d\d[ :]\d{3,6}$", texts[0]):  # The fraction of a second is a separate field.
        texts = pd.Series(texts).str.replace(r"[ :](\d{3,6})$", r".\1", regex=True).to_numpy()
    parse_iso = functools.partial(pd.to_datetime, format="ISO8601", utc=True)
    for parse in pd.to_timedelta, parse_iso, _parse_times_of_day:
        with contextlib.suppress(ValueError):
            times = pd.Series(parse(texts))
            if pd.notna(times[0]):
                return (times - times[0]).dt.total_seconds().to_numpy()
    return None


def parse_times(cells: np.ndarray) -> np.ndarray | None:
    """Convert a column of text (rows,) to seconds, with NaN for empty cells. None if it holds no times."""
    indices, texts = pd.factorize(cells)
    is_filled = ~pd.Index(texts).isin(MISSING_VALUES)
    if not is_filled.any() or (parsed := _parse_texts(texts[is_filled])) is None:
        return None
    seconds = np.full(len(texts), np.nan)
    seconds[is_filled] = parsed
    return seconds[indices]


def is_integer_seconds(request: Request, first_column: np.ndarray) -> bool:
    """Return whether the first column is a time in integer seconds.

    Such a column looks like ascending labels, but each value lasts for about `fs` rows.
    """
    if first_column.dtype.kind != "f" or classify_channel(first_column) is not ChannelType.LABELS:
        return False
    steps = np.diff(first_column)
    run_lengths = np.diff(np.flatnonzero(steps))
    if not (np.isin(steps, (0, 1)).all() and run_lengths.size):
        return False
    return bool(
        (np.abs(run_lengths / (request.fs or run_lengths.mean()) - 1) < _ROWS_PER_SECOND_TOLERANCE).all()
    )


def is_time_in_any_language(name: str, unit: str, cells: np.ndarray, is_first: bool) -> bool:
    """Return whether a named column holds the time, though its name is not one of the usual ones.

    Its values must rise like a clock's. So could a row number, which is why the name, the unit, or fractions
    in the first column must agree.
    """
    if _TIME_IN_OTHER_LANGUAGES.match(name) or unit.lower() in SECONDS_PER_UNIT:
        return may_be_clock(cells)
    return (
        is_first and not unit and classify_channel(cells) is ChannelType.CLOCK and bool((cells % 1 > 0).any())
    )
