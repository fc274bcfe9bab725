"""`emgtorch.read`: any supported file or object to a `Recording`."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from emgtorch.data.recording import Recording, Selection
from emgtorch.errors import EmgtorchError
from emgtorch.options import positive

MAX_MEGABYTES = 4096.0
_HEADERS = {".dat": ".hea", ".eeg": ".vhdr", ".vmrk": ".vhdr"}


def _read_file(path: Path, max_megabytes: float, **said: Any) -> list[Recording]:
    from emgtorch.data.readers.base import READERS, Request

    header = path.with_suffix(_HEADERS[path.suffix.lower()]) if path.suffix.lower() in _HEADERS else path
    request = Request(header if header.is_file() else path, **said)
    if not path.is_file():
        raise request.error("it is a folder, not a file" if path.is_dir() else "there is no such file")
    companions = [path.with_suffix(s) for s, h in _HEADERS.items() if h == request.path.suffix.lower()]
    size = max(file.stat().st_size for file in [path, *companions] if file.is_file()) / 2**20
    if size > max_megabytes:
        raise request.error(f"its {size:.0f} MB are over the limit of {max_megabytes:g}; raise max_megabytes")
    try:
        return READERS.get(request.path.suffix.lower(), READERS[".txt"])(request)
    except (EmgtorchError, MemoryError):
        raise
    except Exception as error:  # each format's library has its own kinds
        raise request.error(f"it cannot be read, and may be damaged or cut off ({error})") from error


def read(
    source: Any,
    fs: float | None = None,
    *,
    channels: Selection | None = None,
    label_column: str | int | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    max_megabytes: float = MAX_MEGABYTES,
) -> Recording:
    """Read a file, an MNE `Raw`, or an array (channels, time).

    The result holds the EMG channels, or else the fastest ones; `others` holds those at other rates.

    Args:
        source: A path, or an object in memory.
        fs: The rate in Hz, where the source states none. It must agree with a rate that is stated.
        channels: Names or patterns, such as "EMG*", to keep.
        label_column: The name or index of the labels, where it is not one of the usual names.
        variable: The array of a MATLAB or NumPy file, or the sheet of a workbook.
        encoding: The code page of text that is neither Unicode nor Windows-1252, such as "cp1251".
        max_megabytes: A larger file is refused before it is read.
    """
    from emgtorch.data.readers.base import RATE_TOLERANCE, Request
    from emgtorch.data.readers.instruments import from_mne

    if fs is not None:
        positive(fs=fs)
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        found = _read_file(
            path, max_megabytes, fs=fs, label_column=label_column, variable=variable, encoding=encoding
        )
    elif isinstance(source, Recording):
        found = [replace(source, others=[]), *source.others]
    elif hasattr(source, "get_data") and hasattr(source, "annotations"):
        found = from_mne(Request(Path("the MNE Raw")), source)
    elif fs is None:
        raise EmgtorchError("an array states no sampling rate; give fs, in Hz")
    else:
        found = [Recording(source, fs)]
    main = max(found, key=lambda r: (sum(bool(re.search("emg|exg", n, re.I)) for n in r.channels), r.fs))
    recording = replace(main, others=[other for other in found if other is not main])
    recording = recording if channels is None else recording.pick(channels)
    if fs is not None and abs(recording.fs / fs - 1) > RATE_TOLERANCE:
        raise EmgtorchError(
            f"{recording.source}: it states {recording.fs:g} Hz, but fs is {fs:g}; leave fs out"
        )
    return recording
