"""Files of named arrays, such as MATLAB's and NumPy's."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from emgtorch.data.readers.base import NO_COLUMN, Channel, Request, assemble, reader
from emgtorch.data.readers.clock import Timing, read_clock
from emgtorch.data.recording import Recording, numbered
from emgtorch.errors import EmgtorchError
from emgtorch.extras import require

_RATE = r"fs|sf|sfreq|srate|sr|rate|freq(uency)?|f?sampl(e|ing)?[_ ]?(rate|freq(uency)?)?"
_NAMES = r"channels?|ch(an(nel)?)?_?(names|labels)|names"
_TIME = r"t|times?|time_?stamps?"
_LABELS = "restimulus", "labels?", "stimulus", "class(es)?|gestures?|y"
_NOT_SIGNAL = "|".join([_RATE, _NAMES, _TIME, *_LABELS, "(re)?repetition"])
_SHORTEST = 8


def load_matlab(path: Path) -> dict[str, Any]:
    """The variables of a MATLAB file of any version, with structs as dictionaries."""
    from scipy.io import matlab

    try:
        if matlab.matfile_version(path)[0] < 2:
            return matlab.loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy raises many kinds on a damaged file
        raise EmgtorchError(f"{path}: it is damaged, cut off or not a MATLAB file ({error})") from error
    return require("pymatreader", "formats").read_mat(path)


def _flatten(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            ragged = isinstance(value, list) and len({np.shape(item) for item in value}) > 1
            yield prefix + name, np.empty(0) if ragged else np.squeeze(value)


def _named(arrays: Mapping[str, np.ndarray], pattern: str) -> list[str]:
    return [name for name in arrays if re.fullmatch(pattern, name.rpartition(".")[2], re.I)]


def _choose(request: Request, arrays: Mapping[str, np.ndarray]) -> list[str]:
    """The variables that hold the signal: one matrix, or vectors of one length."""
    numeric = {n: a for n, a in arrays.items() if a.dtype.kind in "fiu" and a.size >= _SHORTEST}
    listing = ", ".join(f"{name} {array.shape}" for name, array in numeric.items()) or "no numeric array"
    if request.variable is not None:
        variable = request.variable.strip("/").replace("/", ".")
        if variable not in numeric:
            raise request.error(f"it has no array {request.variable!r}; it holds {listing}")
        return [variable]
    others = {
        n: a
        for n, a in numeric.items()
        if n not in _named(numeric, _NOT_SIGNAL) and n != request.label_column
    }
    longest = max((max(array.shape) for array in others.values()), default=0)
    large = [name for name, array in others.items() if max(array.shape) > longest / 50]
    if len(large) == 1 or (large and all(others[name].shape == (longest,) for name in large)):
        return large
    for pattern in "s?emg", "data|signals?|x":
        if len(found := _named(others, pattern)) == 1:
            return found
    raise request.error(f"name the signal with variable; it holds {listing}")


def _rows(request: Request, name: str, array: np.ndarray) -> np.ndarray:
    """(channels, time), where time is the longer axis."""
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1]
    if array.ndim > 2 or (is_square and request.transposed is None):
        raise request.error(
            f"{name} is {array.shape}, but a recording is (channels, time) or (time, channels)"
        )
    array = np.atleast_2d(array)
    if request.transposed is None:
        request.note(f"time is the longer axis of {name}", "transposed")
        return array.T if len(array) > array.shape[1] else array
    return array if request.transposed or len(array) == 1 else array.T


def read_variables(request: Request, variables: Mapping[str, Any]) -> list[Recording]:
    """Find the signal among named arrays, with its rate, names, units and labels."""
    arrays = dict(_flatten(variables))
    chosen = _choose(request, arrays)
    if request.variable is None:
        request.note(f"the signal is {', '.join(chosen)}", "variable")
    signal = np.concatenate([_rows(request, name, arrays[name]) for name in chosen])
    count, length = signal.shape

    def first(pattern: str, sizes: set[int], kinds: str) -> np.ndarray | None:
        found = (arrays[name] for name in _named(arrays, pattern))
        return next((a.ravel() for a in found if a.size in sizes and a.dtype.kind in kinds), None)

    given = first(_NAMES, {count}, "UO")
    names = chosen if len(chosen) > 1 else numbered(count) if given is None else given
    rates, stamps = first(_RATE, {1, count}, "fiu"), first(_TIME, {length}, "fiu")
    fs = None
    if rates is None and stamps is not None and request.fs is None:
        clock = read_clock(request, Timing(stamps.astype(float), is_named=True), lambda row: row + 1)
        if clock.positions is not None:
            raise request.error("its times have gaps; give fs to read the samples as they stand")
        fs = clock.fs
    units = first("units?", {1, count}, "UO")
    channels = []
    for k, row in enumerate(signal):
        rate = fs if rates is None else float(rates[k % len(rates)])
        if rates is not None and rate and rate < rates.max():  # slower channels are padded to one length
            same = signal[rates == rate]
            filled = np.flatnonzero(np.nan_to_num(same).any(0))
            row = row[: filled[-1] + 1 if filled.size else round(length * rate / rates.max())]
        channels.append(
            Channel(
                str(names[k]).strip(), row, rate, "" if units is None else str(units[k % len(units)]).strip()
            )
        )
    if len(chosen) == 1 and request.variable is None:
        for name in sorted(
            arrays.keys() - {*chosen, *_named(arrays, _NOT_SIGNAL), str(request.label_column)}
        ):
            if arrays[name].ndim == 2 and length in arrays[name].shape and arrays[name].dtype.kind in "fiu":
                rows = enumerate(_rows(request, name, arrays[name]), 1)
                channels += [Channel(f"{name}{k}", row, channels[0].fs, sensor=name) for k, row in rows]

    if request.label_column == NO_COLUMN:
        return assemble(request, channels)
    patterns = _LABELS if request.label_column is None else [re.escape(str(request.label_column))]
    labels = next((a for p in patterns if (a := first(p, {length}, "fiuUO")) is not None), None)
    if labels is None and request.label_column is not None:
        raise request.error(f"it has no variable {request.label_column!r} with {length} values")
    return assemble(request, channels, labels)


@reader(".mat")
def read_matlab(request: Request) -> list[Recording]:
    """Read MATLAB v5 or v7.3."""
    return read_variables(request, load_matlab(request.path))


@reader(".npy", ".npz")
def read_numpy(request: Request) -> list[Recording]:
    """Read NumPy's files. Pickled objects are refused, as loading them would run code."""
    with request.path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        variables = {"signal": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    return read_variables(request, variables)
