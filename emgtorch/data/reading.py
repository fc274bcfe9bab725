"""`emgtorch.read`: any supported file or object to a `Recording`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from emgtorch.data.gaps import fill_gaps
from emgtorch.data.recording import RATE_TOLERANCE, Recording, Selection
from emgtorch.errors import EmgtorchError, warn
from emgtorch.options import at_least, positive

MAX_MEGABYTES = 4096.0
_HEADERS = {".dat": ".hea", ".eeg": ".vhdr", ".vmrk": ".vhdr"}


def _read_file(path: Path, max_megabytes: float, said: dict[str, Any]) -> list[Recording]:
    from emgtorch.data.readers.base import READERS, Request

    header = path.with_suffix(_HEADERS[path.suffix.lower()]) if path.suffix.lower() in _HEADERS else path
    request = Request(header if header.is_file() else path, **said)
    if not path.is_file():
        raise request.error("it is a folder, not a file" if path.is_dir() else "there is no such file")
    companions = [path.with_suffix(s) for s, h in _HEADERS.items() if h == request.path.suffix.lower()]
    size = max(file.stat().st_size for file in [path, *companions] if file.is_file()) / 2**20
    if size > max_megabytes:
        raise request.error(f"its {size:.0f} MB are over the limit of {max_megabytes:g}; raise max_megabytes")
    reader = READERS.get(request.path.suffix.lower(), READERS[".txt"])
    if not reader.has_blocks:
        request.choose_block(1)
    try:
        found = reader.read(request)
    except (EmgtorchError, MemoryError):
        raise
    except Exception as error:  # each format's library has its own kinds
        raise request.error(f"it cannot be read, and may be damaged or cut off ({error})") from error
    return [replace(recording, guesses=request.notes) for recording in found]


def _choose(found: list[Recording], channels: Selection | None, fs: float | None) -> Recording:
    """The main recording, with the file's others."""
    from emgtorch.data.readers.base import emg_channels, preference

    def is_at_fs(recording: Recording) -> bool:
        return fs is not None and abs(recording.fs / fs - 1) <= RATE_TOLERANCE

    main = max(found, key=lambda part: (is_at_fs(part) and emg_channels(part) > 0, preference(part)))
    others = [other for other in found if other is not main]
    recording = replace(main, others=others) if others else main
    rates = sorted({f"{other.fs:g}" for other in others if emg_channels(other) and other.fs != main.fs})
    if channels is not None:
        recording = recording.pick(channels, fs)
    elif fs is None and rates:
        warn(
            f"{main.source}: it has EMG at {main.fs:g} Hz, which is taken, and at {' and '.join(rates)} Hz; "
            "choose with fs or channels"
        )
    if fs is not None and not is_at_fs(recording):
        raise EmgtorchError(
            f"{recording.source}: it states {recording.fs:g} Hz, but fs is {fs:g}; leave fs out"
        )
    return recording


def _filled(recording: Recording, longest_ms: float) -> Recording:
    filled, count = fill_gaps(recording, longest_ms)
    if count:
        warn(
            f"{recording.source}: filled {count} samples in gaps of up to {longest_ms:g} ms; "
            "fill_gaps_ms=0 leaves them"
        )
    return replace(filled, others=[fill_gaps(other, longest_ms)[0] for other in recording.others])


def read(
    source: Any,
    fs: float | None = None,
    *,
    channels: Selection | None = None,
    label_column: str | int | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    max_megabytes: float = MAX_MEGABYTES,
    fill_gaps_ms: float = 0.0,
    block: int | None = None,
    vendor: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    first_line: int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    signal_columns: Sequence[str | int] | None = None,
    transposed: bool | None = None,
    samples_per_row: int | None = None,
) -> Recording:
    """Read a file, an MNE `Raw`, or an array (channels, time).

    Args:
        source: A path, or an object in memory.
        fs: The rate in Hz, where the source states none. It outranks time stamps, and chooses among stated
            rates.
        channels: Names or patterns, such as "EMG*", to keep.
        label_column: The name of the labels' column, or its index from 0; or "none".
        variable: The array of a MATLAB, NumPy or HDF5 file, the sheet of a workbook, or the main XDF stream.
        encoding: The code page of text that is neither Unicode nor Windows-1252, such as "cp1251".
        max_megabytes: A larger file is refused before it is read.
        fill_gaps_ms: Draw a straight line across gaps up to this long.
        block: Which to read, from 1, where a text file holds several.
        vendor: The layout of a text file, such as "labchart"; or "plain". This and all that follow are
            guessed unless given, and the result's `guesses` says how.
        separator: What parts the cells. " " is any run of blanks.
        decimal: The decimal mark.
        thousands: The mark between thousands; or "none".
        first_line: The line on which the samples start, from 1.
        time_column: As `label_column`, for the times.
        time_unit: Such as "s" or "ms".
        signal_columns: Names or indices of columns that are signal, whatever they look like.
        transposed: Whether each row is a channel.
        samples_per_row: For a table with a window in each row: how many samples of every channel it holds.

    Returns:
        A `Recording` of the EMG channels, or else the fastest ones. Its `others` holds those at other rates.
    """
    from emgtorch.data.readers.base import Request
    from emgtorch.data.readers.instruments import from_mne

    if fs is not None:
        positive(fs=fs)
    at_least(0, fill_gaps_ms=fill_gaps_ms)
    counts = {"block": block, "first_line": first_line, "samples_per_row": samples_per_row}
    at_least(1, **{name: count for name, count in counts.items() if count is not None})
    if isinstance(source, str | os.PathLike):
        said = dict(
            fs=fs,
            label_column=label_column,
            variable=variable,
            encoding=encoding,
            vendor=vendor,
            separator="\t" if separator in ("tab", r"\t") else separator,
            decimal=decimal,
            thousands=thousands,
            time_column=time_column,
            time_unit=time_unit,
            signal_columns=[signal_columns] if isinstance(signal_columns, str | int) else signal_columns,
            transposed=transposed,
        )
        found = _read_file(Path(source).expanduser(), max_megabytes, said | counts)
    elif isinstance(source, Recording):
        found = [source]
    elif hasattr(source, "get_data") and hasattr(source, "annotations"):
        found = from_mne(Request(Path("the MNE Raw")), source)
    elif fs is None:
        raise EmgtorchError("an array states no sampling rate; give fs, in Hz")
    else:
        found = [Recording(source, fs)]
    recording = _choose(found, channels, fs)
    return _filled(recording, fill_gaps_ms) if fill_gaps_ms else recording
