"""`emgtorch.read`, which loads any supported file, MNE `Raw` or array as a `Recording`."""

import errno
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from emgtorch.data.channel_names import default_channel_names
from emgtorch.data.channel_screening import (
    ChannelType,
    classify_channels,
    drop_non_signal_channels,
    select_emg_channels,
    warn_if_implausible,
)
from emgtorch.data.disk_arrays import mapped_bytes
from emgtorch.data.gaps import fill_gaps
from emgtorch.data.input_types import SignalSource
from emgtorch.data.provenance import sort_decisions
from emgtorch.data.readers.base import MAX_MEGABYTES, READERS, Request, count_emg_channels, recording_priority
from emgtorch.data.readers.bids import apply_sidecars
from emgtorch.data.readers.instruments import from_mne
from emgtorch.data.recording import RATE_TOLERANCE, Recording, Selection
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


def detect_format(path: Path, sample_type: str | None = None) -> tuple[Path, Any]:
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


def _read_file(
    path: Path, max_megabytes: float, arguments: dict[str, Any]
) -> tuple[list[Recording], set[str]]:
    """Read a file with the reader for its format.

    Returns:
        One recording per sampling rate or sensor, and the names of the channels that count as signals
        whatever their values.
    """
    opened, reader = detect_format(path, arguments["sample_type"])
    options = _read_options.get() or _ReadOptions()
    request = Request(
        opened,
        **arguments,
        max_megabytes=max_megabytes,
        parse_cache=options.parse_cache,
        on_disk=options.on_disk,
    )
    if not path.is_file():
        raise request.error("it is a folder, not a file" if path.is_dir() else "there is no such file")
    sample_files = [path.with_suffix(s) for s, h in _HEADERS.items() if h == request.path.suffix.lower()]
    for file in filter(Path.is_file, [opened, *sample_files]):
        with file.open("rb") as stream:
            if stream.read(len(_LFS_POINTER)) == _LFS_POINTER:
                raise EmgtorchError(f"{file}: it is a Git LFS pointer, and not the data; run `git lfs pull`")
    if not reader.reads_by_name:
        request.check_size(
            max(file.stat().st_size for file in [path, *sample_files] if file.is_file()), "the file"
        )
    if not reader.has_blocks:
        request.choose_block(1)
    try:
        contents = apply_sidecars(request, reader.read(request))
        recordings = build_recordings(request, contents)
        if contents.main_sensor is not None:
            recordings = [replace(recordings[0], others=recordings[1:])]
    except EmgtorchError:
        raise
    except MemoryError as error:
        raise request.error("its samples do not fit into memory, or it claims more than it holds") from error
    except Exception as error:  # Each format's library raises its own exception types.
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        raise request.error(f"it cannot be read, and may be damaged or cut off ({error})") from error
    finally:
        if not options.on_disk:
            mapped_bytes.cache_clear()  # Windows cannot replace a file that is mapped.
    for recording in recordings:
        _check_shape(request, recording)
    guesses = [str(decision) for decision in sort_decisions(request.decisions) if decision.is_guess]
    stated_emg = {channel.name for channel in contents.channels if channel.type == "emg"}
    declared_signals = stated_emg.union(contents.declared_signals)
    return [replace(recording, guesses=guesses) for recording in recordings], declared_signals


def _resolve_columns(recording: Recording, columns: Sequence[str | int]) -> set[str]:
    """Resolve channel names or zero-based indices to channel names. An unknown one gives an empty name."""
    by_index = {str(k): name for k, name in enumerate(recording.channels)}
    return {
        str(column) if str(column) in recording.channels else by_index.get(str(column), "")
        for column in columns
    }


def _has_sampling_rate(recording: Recording, fs: float | None) -> bool:
    return fs is not None and abs(recording.fs / fs - 1) <= RATE_TOLERANCE


def _main_recording(recordings: list[Recording], fs: float | None) -> Recording:
    """Choose the main recording by `recording_priority`, preferring EMG that is sampled at `fs`."""
    return max(
        recordings,
        key=lambda recording: (
            _has_sampling_rate(recording, fs) and count_emg_channels(recording) > 0,
            recording_priority(recording),
        ),
    )


def _screen_recording(
    recording: Recording, forced: set[str], label_column: str | int | None, advice: str
) -> Recording:
    """Drop the clocks, counters, labels and status channels, except those named in `forced`."""
    if label_column == "none":  # The user has declared that label-like columns are signals.
        types = zip(recording.channels, classify_channels(recording), strict=True)
        forced = forced | {name for name, channel_type in types if channel_type is ChannelType.LABELS}
    return drop_non_signal_channels(recording, forced, infer_labels=label_column is None, advice=advice)


def _select_recording(recordings: list[Recording], channels: Selection | None, fs: float | None) -> Recording:
    """Select the main recording and the requested channels, and attach the rest as `others`."""
    main = _main_recording(recordings, fs)
    others = [other for other in recordings if other is not main]
    recording = replace(main, others=others) if others else main
    rates = sorted({f"{other.fs:g}" for other in others if count_emg_channels(other) and other.fs != main.fs})
    if channels is not None:
        recording = recording.pick(channels, fs)
    elif fs is None and rates:
        warn(
            f"{main.source}: it has EMG at {main.fs:g} Hz, which is taken, and at {' and '.join(rates)} Hz; "
            "choose with fs or channels"
        )
    if fs is not None and not _has_sampling_rate(recording, fs):
        raise EmgtorchError(
            f"{recording.source}: it states {recording.fs:g} Hz, but fs is {fs:g}; leave fs out"
        )
    return recording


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
    """Read a recording from a file, an MNE `Raw` or an array.

    The arguments from `vendor` onwards are inferred unless given, and the result's `guesses` says how.

    Args:
        source: A path, an MNE `Raw`, a `Recording`, or an array of shape (channels, time).
        fs: The sampling rate in Hz, for a source that states none. It overrides time stamps, and selects
            among several stated sampling rates.
        channels: The channels to keep, as names or glob patterns such as "EMG*". The default is the EMG
            channels.
        channel_names: New names for the selected channels: one for each, or {old name: new name}.
        label_column: The name or zero-based index of the label column, or "none".
        variable: A path within a MATLAB, NumPy, HDF5 or JSON file, such as "session.emg"; the sheet of a
            workbook; or the main XDF stream.
        encoding: The encoding of text that is neither Unicode nor Windows-1252, such as "cp1251".
        max_megabytes: A file that holds, declares or decompresses to more than this is rejected before it
            is read.
        fill_gaps_ms: Interpolate linearly across gaps of up to this many milliseconds.
        block: Which block, trial or table to read from a file that has several, counted from 1.
        vendor: The layout of a text file, such as "labchart", or "plain".
        separator: The column separator. " " stands for any run of whitespace.
        decimal: The decimal separator.
        thousands: The thousands separator, or "none".
        first_line: The line on which the samples start, counted from 1.
        time_column: The name or zero-based index of the time column, or "none".
        time_unit: The unit of the time column, such as "s" or "ms".
        signal_columns: Names or indices of columns to treat as signals, whatever their values.
        transposed: Whether each row is a channel.
        samples_per_row: For a table with one window per row, the number of samples per channel in a row.
        sample_type: For raw binary files, the data type, such as "int16", "float32" or ">i2".
        channel_count: For raw binary files, the number of interleaved channels.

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
    columns = [signal_columns] if isinstance(signal_columns, str | int) else signal_columns
    declared_signals: set[str] = set()
    advice = "name it in signal_columns"
    if isinstance(source, str | os.PathLike):
        arguments = dict(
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
            signal_columns=columns,
            sample_type=sample_type,
            transposed=transposed,
        )
        path = Path(source).expanduser()
        recordings, declared_signals = _read_file(path, max_megabytes, arguments | counts)
    elif isinstance(source, Recording):
        recordings = [source]
        declared_signals = {name for group in (source, *source.others) for name in group.channels}
    elif hasattr(source, "get_data") and hasattr(source, "annotations"):
        request = Request(Path("the MNE Raw"))
        recordings = build_recordings(request, from_mne(request, source))
    elif fs is None:
        raise EmgtorchError("an array states no sampling rate; give fs, in Hz")
    else:
        recordings = [Recording(source, fs)]
        advice = "pass a Recording, or read it with signal_columns"
    main = _main_recording(recordings, fs)
    signal_names = set[str]()
    for k, group in enumerate(recordings):
        if channels is not None or group is main:
            signal_names = declared_signals or _resolve_columns(group, columns or [])
            recordings[k] = _screen_recording(
                group, signal_names, label_column, advice if channels is None else ""
            )
    recording = _select_recording(recordings, channels, fs)
    if channels is None:
        recording = select_emg_channels(recording, signal_names)
    if channel_names is not None:
        recording = recording.renamed(channel_names)
    warn_if_implausible(recording)
    return _fill_short_gaps(recording, fill_gaps_ms) if fill_gaps_ms else recording
