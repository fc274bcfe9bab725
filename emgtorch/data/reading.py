"""`emgtorch.read`, which loads any supported file, object or array as a `Recording`."""

import errno
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from emgtorch.data.channel_names import default_channel_names
from emgtorch.data.channel_selection import check_sampling_rate, select_signal
from emgtorch.data.disk_arrays import mapped_bytes
from emgtorch.data.gaps import fill_gaps
from emgtorch.data.input_types import SignalSource
from emgtorch.data.plausibility import warn_if_implausible
from emgtorch.data.provenance import Decision, sort_decisions
from emgtorch.data.readers.base import MAX_MEGABYTES, READERS, FileFormat, MissingSamplingRateError, Request
from emgtorch.data.readers.bids import apply_sidecars
from emgtorch.data.readers.contents import FileContents
from emgtorch.data.readers.in_memory import detect_object_format
from emgtorch.data.recording import Recording, Selection
from emgtorch.data.sampling import build_recordings
from emgtorch.errors import EmgtorchError, pluralise, warn
from emgtorch.options.validation import check_at_least, check_positive

_MAX_UNNAMED_CHANNELS = 64  # More unnamed channels than this, and than samples, suggest a transposed table.
_LFS_POINTER = b"version https://git-lfs"
# For multi-file formats, the suffix of the header file that the reader opens instead.
_HEADERS = {".dat": ".hea", ".eeg": ".vhdr", ".vmrk": ".vhdr"}


@dataclass
class _ReadOptions:
    """Internal options of `read`: a cache of parsed files, and whether samples may stay on disk."""

    parse_cache: dict[Any, Any] = field(default_factory=dict)
    on_disk: bool = False


_read_options: ContextVar[_ReadOptions | None] = ContextVar("read_options", default=None)


@contextmanager
def single_file_mode(on_disk: bool = False) -> Iterator[None]:
    """Make `read` parse a file only once for all its blocks, and optionally leave the samples on disk."""
    token = _read_options.set(_ReadOptions(on_disk=on_disk))
    try:
        yield
    finally:
        _read_options.reset(token)


def detect_format(path: Path, sample_type: str | None = None) -> tuple[Path, FileFormat]:
    """Return the file to open, which may be a header file beside `path`, and its `FileFormat`."""
    if sample_type is not None:
        return path, READERS[".raw"]
    header = path.with_suffix(_HEADERS[path.suffix.lower()]) if path.suffix.lower() in _HEADERS else path
    opened = header if header.is_file() else path
    return opened, READERS.get(opened.suffix.lower(), READERS[".txt"])


def _check_shape(request: Request, recording: Recording) -> None:
    """Raise or warn if the recording looks transposed."""
    n_channels, n_samples = recording.signal.shape
    are_named = (
        recording.channels != default_channel_names(n_channels)
        and detect_format(request.path)[1] is not READERS[".txt"]
    )
    if n_channels > max(_MAX_UNNAMED_CHANNELS, n_samples) and not are_named:
        problem = f"it gives {n_channels} channels of {n_samples} samples"
        if request.transposed is None:
            raise request.error(f"{problem}; say with transposed whether each row is a channel")
        request.warn(f"{problem}; check transposed")


def _read_file(request: Request, path: Path, reader: FileFormat) -> FileContents:
    """Read a file with the reader for its format. `request` names the header file if `path` has one."""
    if not path.is_file():
        raise request.error("it is a folder, not a file" if path.is_dir() else "there is no such file")
    sample_files = [path.with_suffix(s) for s, h in _HEADERS.items() if h == request.path.suffix.lower()]
    for file in filter(Path.is_file, [request.path, *sample_files]):
        with file.open("rb") as stream:
            if stream.read(len(_LFS_POINTER)) == _LFS_POINTER:
                raise EmgtorchError(f"{file}: it is a Git LFS pointer, and not the data; run `git lfs pull`")
    if not reader.reads_by_name:
        request.check_size(
            max(file.stat().st_size for file in [path, *sample_files] if file.is_file()), "the file"
        )
    if not reader.has_blocks:
        request.choose_block(1)
    return apply_sidecars(request, reader.read(request))


@contextmanager
def _explaining_errors(request: Request) -> Iterator[None]:
    """Turn whatever a format's library raises for a bad file into an `EmgtorchError`."""
    try:
        yield
    except EmgtorchError:
        raise
    except MemoryError as error:
        raise request.error("its samples do not fit into memory, or it claims more than it holds") from error
    except Exception as error:  # Each library raises its own exception types.
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        raise request.error(f"it cannot be read, and may be damaged or cut off ({error})") from error
    finally:
        if not request.on_disk:
            mapped_bytes.cache_clear()  # Windows cannot replace a file that is mapped.


def _load(source: Any, arguments: dict[str, Any]) -> tuple[Request, FileContents, list[Recording]]:
    """Return the request for a file or an object, what it states, and its recordings at their rates."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        opened, reader = detect_format(path, arguments["sample_type"])
        options = _read_options.get() or _ReadOptions()
        request = Request(opened, **arguments, parse_cache=options.parse_cache, on_disk=options.on_disk)
        with _explaining_errors(request):
            contents = _read_file(request, path, reader)
            recordings = build_recordings(request, contents)
        for recording in recordings:
            _check_shape(request, recording)
        return request, contents, recordings
    if object_format := detect_object_format(source):
        request = Request(Path(object_format.name), **arguments)
        contents = object_format.read(request, source)
        return request, contents, build_recordings(request, contents)
    request = Request(Path("the array"), **arguments)
    if request.fs is None:
        raise MissingSamplingRateError("an array states no sampling rate; give fs, in Hz")
    request.decisions.append(Decision("sampling rate", f"{request.fs:g} Hz", "given", "fs", "fs"))
    return request, FileContents([]), [Recording(source, request.fs)]


def _interpret(source: Any, channels: Selection | None, arguments: dict[str, Any]) -> Recording:
    """Read a source, decide its sampling rate and its channels' types, and attach the record of that."""
    request, contents, recordings = _load(source, arguments)
    recording = select_signal(request, contents, recordings, channels)
    provenance = sort_decisions(request.decisions)
    guesses = [str(decision) for decision in provenance if decision.is_guess]
    return replace(recording, provenance=provenance, guesses=guesses)


def _fill_short_gaps(recording: Recording, max_gap_ms: float) -> Recording:
    """Interpolate gaps of up to `max_gap_ms`, and warn if any were filled."""
    filled, n_filled = fill_gaps(recording, max_gap_ms)
    if n_filled:
        warn(
            f"{recording.source}: filled {pluralise(n_filled, 'sample')} in gaps of up to {max_gap_ms:g} ms; "
            "fill_gaps_ms=0 leaves them"
        )
    return replace(filled, others=[fill_gaps(other, max_gap_ms)[0] for other in recording.others])


def read(
    source: SignalSource,
    fs: float | None = None,
    *,
    channels: Selection | None = None,
    channel_names: Sequence[str] | Mapping[str, str] | None = None,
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
    sample_type: str | None = None,
    channel_count: int | None = None,
) -> Recording:
    """Read a recording from a file, an object of MNE or pandas, or an array.

    The arguments from `vendor` onwards are inferred unless given, and the result's `provenance` says how.

    Args:
        source: A path, an MNE `Raw` or `Epochs`, a pandas `DataFrame` with a column for each channel, a
            `Recording`, or an array of shape (channels, time).
        fs: The sampling rate in Hz, for a source that states none. It overrides time stamps, and selects
            among several stated sampling rates.
        channels: The channels to keep, as names, glob patterns such as "EMG*", or types such as "eeg". The
            default is the EMG channels.
        channel_names: New names for the selected channels: one for each, or {old name: new name}.
        label_column: The name or zero-based index of the label column, or "none".
        variable: A path within a MATLAB, NumPy, HDF5 or JSON file, such as "session.emg"; the sheet of a
            workbook; or the main XDF stream.
        encoding: The encoding of text that is neither Unicode nor Windows-1252, such as "cp1251".
        max_megabytes: A file that holds, declares or decompresses to more than this is rejected before it
            is read.
        fill_gaps_ms: Interpolate linearly across gaps of up to this many milliseconds.
        block: Which block, trial or table to read from a file that has several, counted from 1.
        vendor: The layout of a text file, such as "labchart". "plain" turns the recognition of layouts off,
            in MATLAB files too.
        separator: The column separator. " " stands for any run of whitespace.
        decimal: The decimal separator.
        thousands: The thousands separator, or "none".
        first_line: The line on which the samples start, counted from 1.
        time_column: The name or zero-based index of the time column, the path of a time vector, or "none".
        time_unit: The unit of the time column, such as "s" or "ms".
        signal_columns: Names or indices of columns to treat as signals, whatever their values.
        transposed: Whether each row is a channel.
        samples_per_row: For a table with one window per row, the number of samples per channel in a row.
        sample_type: For raw binary files, the data type, such as "int16", "float32" or ">i2".
        channel_count: For raw binary files, the number of interleaved channels. For an array of trials, the
            length of its channel axis.

    Returns:
        A `Recording` of the EMG channels, or else of those with the highest sampling rate. Its `signal` has
        the shape (channels, time), in the file's units. Its `others` holds the remaining signals.

    Raises:
        EmgtorchError: If the source cannot be read, or if it needs an argument that was not given.

    Example:
        >>> import emgtorch, numpy as np, pathlib, tempfile
        >>> samples = np.random.default_rng(0).normal(size=(2000, 2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "trial.csv")
        ...     np.savetxt(file, samples, delimiter=",", header="EMG 1,EMG 2", comments="")
        ...     recording = emgtorch.read(file, fs=1000.0)
        >>> recording.channels, recording.duration
        (['EMG 1', 'EMG 2'], 2.0)
    """
    if fs is not None:
        check_positive(fs=fs)
    check_at_least(0, fill_gaps_ms=fill_gaps_ms)
    counts = {
        "block": block,
        "first_line": first_line,
        "samples_per_row": samples_per_row,
        "channel_count": channel_count,
    }
    check_at_least(1, **{name: count for name, count in counts.items() if count is not None})
    arguments = counts | dict(
        fs=fs,
        label_column=label_column,
        variable=variable,
        encoding=encoding,
        max_megabytes=max_megabytes,
        vendor=vendor,
        separator="\t" if separator in ("tab", r"\t") else separator,
        decimal=decimal,
        thousands=thousands,
        time_column=time_column,
        time_unit=time_unit,
        signal_columns=[signal_columns] if isinstance(signal_columns, str | int) else signal_columns,
        sample_type=sample_type,
        transposed=transposed,
    )
    if isinstance(source, Recording):  # Everything about it has been decided.
        recording = source if channels is None else source.pick(channels, fs)
    else:
        recording = _interpret(source, channels, arguments)
    check_sampling_rate(recording, fs)
    if channel_names is not None:
        recording = recording.renamed(channel_names)
    warn_if_implausible(recording)
    return _fill_short_gaps(recording, fill_gaps_ms) if fill_gaps_ms else recording


def read_with_default_rate(source: SignalSource, fs: float) -> Recording:
    """Read a source at its own sampling rate, or at `fs` Hz if it has none."""
    try:
        return read(source)
    except MissingSamplingRateError:
        return read(source, fs)
