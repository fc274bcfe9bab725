"""The sampling rate that a tree gives for a signal, and the variables that may give it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from emgtorch.data.provenance import Basis
from emgtorch.data.readers.timing import SECONDS_PER_UNIT
from emgtorch.data.readers.trees.paths import (
    ANY_RATE,
    ANY_SIGNAL,
    PERIOD,
    RATE,
    SAMPLING_RATE,
    name_matches,
    name_of,
    shared_depth,
    split_words,
)
from emgtorch.data.readers.trees.search import TreeSearch
from emgtorch.data.readers.trees.times import find_time_unit, read_time_steps
from emgtorch.data.readers.trees.tree import NUMERIC, TEXT, to_texts

_MAY_BE_RATE = r".*(fs|sf|sr|rate|freq|samp|hz|hertz).*"
_PERIOD_WITH_UNIT = r"(ts|dt|sampl(e|ing)[_ ]?(interval|period|time))([_ ]?(in)?[_ ]?[mu]?s(ec)?)?"
_MAY_BE_PERIOD = r".*(interval|period|step|isi|dt).*"
_DURATION = r"duration([_ ]?(in)?[_ ]?s(ec(onds)?)?)?"
_COUNT = r".*(len|count|num|nr|size|samples|frames|points).*"
_FILLER_WORDS = {"in", "hz", "hertz"}
# Words that can stand for the file's main signal, as in daq_rate.
_MAIN_SIGNAL_WORDS = {"emg", "semg", "data", "signal", "analog", "adc", "daq", "acq", "acquisition", "rec"}
_NUMBER_IN_HERTZ = re.compile(r"(\d+(?:\.\d+)?) *(?:hz)?", re.I)
_MENTIONS_RATE = re.compile(r".{0,40}(\d *k?hz|sampl.{0,20}\d|\d.{0,12}sampl).{0,20}", re.I)

# A variable without a usual name may be a sampling rate only if it is in this range, in Hz.
_MIN_PLAUSIBLE_HZ = 20
_MAX_PLAUSIBLE_HZ = 200_000
_MIN_UNNAMED_HINT_HZ = 100  # A smaller number is more often an age, a count or a mains frequency.
_MAX_METADATA_SIZE = 1024  # A variable with a value for each channel or trial is no larger.
_MAX_QUOTED_VALUES = 4
_CLOCK_TOLERANCE = 0.05  # A device's clock is within this fraction of its nominal sampling rate.
_SECONDS_PER_DAY = 86400.0  # The unit of MATLAB's serial dates.


class Rates(NamedTuple):
    """Each channel's sampling rate in Hz (channels,), the variable that gives it, and how certain it is."""

    fs: np.ndarray
    path: str
    basis: Basis


def _read_per_channel(search: TreeSearch, path: str, n_channels: int) -> np.ndarray | None:
    """Read a positive number per channel from a number, a text such as "1000 Hz", or a vector; or None.

    A vector has a value per channel, or else repeats one value, as for each trial.
    """
    if search.fits(path, {1}, TEXT):
        match = _NUMBER_IN_HERTZ.fullmatch(to_texts(search.load(path))[0])
        values = np.array([match[1] if match else np.nan], float)
    elif search.fits(path, range(1, max(n_channels, _MAX_METADATA_SIZE) + 1), NUMERIC):
        values = search.load(path).ravel().astype(float)
    else:
        return None
    fits_channels = len(values) == n_channels or (values == values[0]).all()
    return np.resize(values, n_channels) if fits_channels and (values > 0).any() else None


def _is_plausible(fs: np.ndarray | float) -> bool:
    return bool(_MIN_PLAUSIBLE_HZ <= np.max(fs) <= _MAX_PLAUSIBLE_HZ)


def _rank_name(search: TreeSearch, name: str, path: str) -> int | None:
    """Rank a name as that of the sampling rate of the signal at `path`. The best is 0, and None is no rate.

    The order is emg_fs for the signal `emg`; fs; frequency; and then names such as daq_rate.
    """
    if name_matches(name, RATE):
        return 2 if name_matches(name, ANY_RATE) else 1
    words = [word for word in split_words(name) if word not in _FILLER_WORDS]
    signal_words = set(split_words(path))
    if name_matches("".join(word for word in words if word not in signal_words), SAMPLING_RATE):
        return 0
    if search.request.variable is None or name_matches(path, ANY_SIGNAL):
        signal_words |= _MAIN_SIGNAL_WORDS
    return 3 if name_matches("".join(word for word in words if word not in signal_words), RATE) else None


def _find_named_rates(search: TreeSearch, path: str, n_channels: int) -> Iterator[Rates]:
    """Yield the variables that are named as a sampling rate, the nearest and best named first."""
    candidates = search.find_paths(_MAY_BE_RATE)
    ranks = {name: _rank_name(search, name, path) for name in set(map(name_of, candidates))}
    ranked = [
        (-shared_depth(other, path), rank, other.count("."), position, other)
        for position, other in enumerate(candidates)
        if other != path and (rank := ranks[name_of(other)]) is not None
    ]
    for *_, other in sorted(ranked):
        if (fs := _read_per_channel(search, other, n_channels)) is None:
            continue
        if name_matches(other, RATE) and search.fits(other, {1, n_channels}, NUMERIC):
            yield Rates(fs, other, "stated")
        elif _is_plausible(fs):
            yield Rates(fs, other, "inferred")


def _find_periods(search: TreeSearch, path: str, n_channels: int) -> Iterator[Rates]:
    """Yield the sampling rates of the variables that are named as a sampling interval, the nearest first."""
    candidates = search.find_paths(f"{PERIOD}|{_PERIOD_WITH_UNIT}")
    for other in sorted(candidates, key=lambda other: -shared_depth(other, path)):
        if not search.fits(other, {1}, NUMERIC):
            continue
        unit = find_time_unit(search, other)
        seconds = float(search.load(other).item()) * SECONDS_PER_UNIT[unit or "s"]
        if not 0 < seconds < 1:
            continue
        fs = np.full(n_channels, float(f"{1 / seconds:.7g}"))  # A float32 period has seven digits.
        if name_matches(other, PERIOD) and seconds == search.load(other).item():
            yield Rates(fs, other, "stated")
        elif _is_plausible(fs):
            yield Rates(fs, other, "inferred")


def _find_rate_by_duration(search: TreeSearch, path: str, n_channels: int, length: int) -> Rates | None:
    """Find a number of any name that, as the sampling rate, gives the signal its stated duration."""
    if (duration := search.find_nearest(path, _DURATION, {1}, NUMERIC)) is None:
        return None
    numbers = [other for other in search.tree if search.fits(other, {1}, NUMERIC)]
    for other in search.nearest_first(path, numbers):
        fs = float(search.load(other).item())
        if _is_plausible(fs) and abs(fs * float(duration[0]) - length) <= 1:
            return Rates(np.full(n_channels, fs), other, "inferred")
    return None


def find_rates(search: TreeSearch, path: str, n_channels: int, length: int) -> Rates | None:
    """Find the variable that gives a signal's sampling rate or sampling interval.

    Args:
        search: The file's tree.
        path: The signal's path.
        n_channels: The signal's number of channels.
        length: The signal's number of samples.

    Returns:
        The sampling rates, or None. A rate that is found only in another signal's branch is "assumed".
    """
    borrowed = None
    for find in _find_named_rates, _find_periods:
        for rates in find(search, path, n_channels):
            words = _MAIN_SIGNAL_WORDS.intersection(split_words(name_of(rates.path)))
            if not search.describes_another_signal(rates.path, path, words):
                return rates
            if rates.basis == "stated":
                borrowed = borrowed or rates._replace(basis="assumed")
    return _find_rate_by_duration(search, path, n_channels, length) or borrowed


def check_against_times(search: TreeSearch, rates: Rates, time_path: str) -> Rates | None:
    """Warn if a time vector contradicts the sampling rates in whichever unit it may have.

    Returns:
        The rates, which are only "inferred" if they are contradicted. None if their variable has a name such
        as `freq`, and is too low for the times, as a stimulator's or a filter's frequency is.
    """
    request = search.request
    steps = read_time_steps(search, time_path)
    unit = (request.time_unit or find_time_unit(search, time_path)).lower()
    # Gaps raise the mean step, and bursts of arrivals lower the median.
    typical_steps = np.array([np.median(steps), steps.mean()] if steps.size else [0])
    if not typical_steps[-1] > 0 or (typical_steps[0] == 1 and not unit):  # Sample numbers give no rate.
        return rates
    scales = [SECONDS_PER_UNIT[unit]] if unit in SECONDS_PER_UNIT else [*SECONDS_PER_UNIT.values()]
    samples_per_step = np.outer(np.outer(typical_steps, [*scales, _SECONDS_PER_DAY]), np.unique(rates.fs))
    if (np.abs(samples_per_step - 1) <= _CLOCK_TOLERANCE).any():
        return rates
    fs, step = rates.fs.max(), typical_steps[-1]
    conflict = f"{rates.path} gives {fs:g} Hz, but {time_path} advances by {f'{step:.4g} {unit}'.strip()}"
    if name_matches(rates.path, ANY_RATE) and fs * step * SECONDS_PER_UNIT.get(unit, 1) < 1 / 2:
        if request.fs is None:
            request.warn(f"{conflict} per sample; the times are used, and fs overrides them")
        return None
    if request.fs is None:
        request.warn(f"{conflict} per sample; {fs:g} Hz is used, and fs overrides it")
    return rates._replace(basis="inferred")


def _quote_as_hint(path: str, array: np.ndarray, length: int) -> str | None:
    """Quote a variable with its value if it may give a sampling rate, or else return None."""
    is_named = name_matches(path, f"{_MAY_BE_RATE}|{_MAY_BE_PERIOD}")
    if array.dtype.kind in TEXT:
        for text in to_texts(array):
            if match := _MENTIONS_RATE.search(text) or (is_named and re.match(r".{0,20}\d.{0,20}", text)):
                return f"{path} = {match[0].strip()}"
        return None
    values = array.ravel().astype(float)
    first = float(values[0])
    if not (values > 0).any() or (first == length and name_matches(path, _COUNT)):
        return None
    is_rate_or_period = first > 0 and _MIN_UNNAMED_HINT_HZ <= max(first, 1 / first) <= _MAX_PLAUSIBLE_HZ
    if not (is_named or (is_rate_or_period and (values == first).all())):
        return None
    listed = [f"{value:g}" for value in values[:_MAX_QUOTED_VALUES]]
    return f"{path} = {', '.join(listed)}{', ...' if len(values) > len(listed) else ''}"


def find_rate_hints(search: TreeSearch, path: str, length: int) -> list[str]:
    """Quote the variables that may give a signal's sampling rate, the likeliest first."""
    sizes = range(1, min(length - 1, _MAX_METADATA_SIZE) + 1)
    small = [other for other in search.tree if other != path and search.fits(other, sizes, NUMERIC + TEXT)]
    hints = {other: hint for other in small if (hint := _quote_as_hint(other, search.load(other), length))}

    def rank(other: str) -> tuple[bool, int]:
        return not name_matches(other, f"{_MAY_BE_RATE}|{_MAY_BE_PERIOD}"), -shared_depth(other, path)

    return [hints[other] for other in sorted(hints, key=rank)]
