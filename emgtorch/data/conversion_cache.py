"""A disk cache of recordings that were converted to raw samples, so that they can be memory-mapped.

An entry holds float32 samples (time, channels), then JSON metadata, then the length of that JSON. It is
written under a temporary name, and renamed when complete. The metadata holds the size and timestamps of the
source and of every other file that the reader opened, so a change to any of them invalidates the entry.
"""

import errno
import functools
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from emgtorch.data.disk_arrays import DiskArray, MappedStore, StampedFile, mapped_bytes
from emgtorch.data.disk_signal import DiskSignal, time_chunks
from emgtorch.data.file_tracking import OpenFileTracker, Stamp, file_stamp
from emgtorch.data.provenance import Decision
from emgtorch.data.recording import Event, Recording
from emgtorch.errors import EmgtorchError, record_warnings, warn
from emgtorch.filesystem import atomic
from emgtorch.filesystem.cache_folder import samples_folder
from emgtorch.filesystem.locks import file_lock

FORMAT_VERSION = 3
_STORED_FIELDS = (
    "fs",
    "channels",
    "units",
    "events",
    "source",
    "guesses",
    "former_names",
    "channel_types",
    "provenance",
    "subject",
)
_LENGTH_BYTES = 8
_SAMPLE_BYTES = 4
_RESERVED_BYTES = 1 << 28  # Disk space that a conversion leaves free for the run's results.
_OTHER_FOLDER_ADVICE = "name another folder in EMGTORCH_CACHE or cache.folder"
_DISK_FULL_ADVICE = f"make room, or {_OTHER_FOLDER_ADVICE}"


class CacheSource(NamedTuple):
    """The inputs from which a cache entry is built.

    Attributes:
        files: The source files. The first identifies the entry.
        settings: JSON-serialisable read options, which distinguish entries of the same file.
        depends_on: Any other JSON-serialisable value whose change invalidates the entry.
    """

    files: Sequence[Path]
    settings: Any
    depends_on: Any = None


@functools.cache
def _readers_digest() -> str:
    """Hash the source code of this package, so that a change to a reader invalidates the cache."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _validity_stamp(source: CacheSource) -> str:
    """Return a string that changes whenever the entry must be rebuilt."""
    stamps = [StampedFile.from_path(file).stamp for file in source.files]
    return json.dumps([FORMAT_VERSION, _readers_digest(), stamps, source.depends_on])


def _encode_labels(labels: np.ndarray) -> dict[str, Any]:
    """Run-length encode per-sample labels (time,) as JSON. Consecutive NaNs form one run."""
    is_missing = labels != labels
    changes = (labels[1:] != labels[:-1]) & ~(is_missing[1:] & is_missing[:-1])
    starts = np.append(0, np.flatnonzero(changes) + 1)
    lengths = np.diff(starts, append=len(labels))
    return {"values": labels[starts].tolist(), "lengths": lengths.tolist(), "dtype": labels.dtype.str}


def _write_recording(file: BinaryIO, recording: Recording) -> dict[str, Any]:
    """Write the samples, including screened-out channels, and return the JSON metadata."""
    signal = (recording.unscreened or recording).signal
    offset = file.tell()
    for chunk in time_chunks(signal):
        file.write(signal[:, chunk].float().T.contiguous().numpy().data)

    def to_metadata(group: Recording) -> dict[str, Any]:
        labels = None if group.labels is None else _encode_labels(group.labels)
        return {name: getattr(group, name) for name in _STORED_FIELDS} | {"labels": labels}

    return {
        "offset": offset,
        "shape": list(signal.shape)[::-1],
        "recording": to_metadata(recording),
        "unscreened": recording.unscreened and to_metadata(recording.unscreened),
        "others": [_write_recording(file, other) for other in recording.others],
    }


def _map_recording(entry: Path, stored: dict[str, Any]) -> Recording:
    """Rebuild a recording from its metadata, with its samples memory-mapped from the entry."""
    store = MappedStore.contiguous(entry, tuple(stored["shape"]), "<f4", stored["offset"])
    rows = list(DiskArray.from_store(store).T)
    rows_by_name = dict(zip((stored["unscreened"] or stored["recording"])["channels"], rows, strict=True))

    def from_metadata(metadata: dict[str, Any], **nested: Any) -> Recording:
        runs = metadata["labels"]
        labels = runs and np.array(runs["values"], runs["dtype"]).repeat(runs["lengths"])
        signal = DiskSignal.from_rows([rows_by_name[name] for name in metadata["channels"]])
        events = [Event(*event) for event in metadata["events"]]
        decisions = (Decision(*decision) for decision in metadata["provenance"])
        provenance = [decision._replace(channels=tuple(decision.channels)) for decision in decisions]
        fields: dict[str, Any] = metadata | {"labels": labels, "events": events, "provenance": provenance}
        return Recording(signal, **fields, **nested)

    return from_metadata(
        stored["recording"],
        unscreened=stored["unscreened"] and from_metadata(stored["unscreened"]),
        others=[_map_recording(entry, other) for other in stored["others"]],
    )


def _open_entry(
    entry: Path, stamp: str, get_stamp: Callable[[str], Stamp] = file_stamp
) -> tuple[list[Recording], list[str]] | None:
    """Return an entry's recordings and read warnings, or None if it is missing, damaged or outdated."""
    with suppress(OSError, ValueError, KeyError, TypeError), entry.open("rb") as file:
        end = file.seek(-_LENGTH_BYTES, os.SEEK_END)
        length = int.from_bytes(file.read(), "little")
        start = file.seek(end - length)
        stored = json.loads(file.read(length))
        is_current = all(get_stamp(path) == recorded for path, recorded in stored["companions"].items())
        if is_current and (stored["stamp"], stored["sample_bytes"]) == (stamp, start):
            return [_map_recording(entry, metadata) for metadata in stored["recordings"]], stored["warnings"]
    return None


def _list_signals(recordings: Sequence[Recording]) -> list[Any]:
    """Return every signal that converting these recordings would write."""
    return [
        (group.unscreened or group).signal
        for recording in recordings
        for group in (recording, *recording.others)
    ]


def _write_entry(
    entry: Path,
    stamp: str,
    dependencies: dict[str, Stamp],
    recordings: Sequence[Recording],
    warnings: list[str],
) -> None:
    """Write an entry atomically, after checking that the disk has room for it.

    The caller holds the lock, so any partial file was left by a killed job and can be overwritten.
    """
    partial = entry.with_suffix(".partial")
    source = recordings[0].source
    try:
        partial.unlink(missing_ok=True)
        n_values = sum(signal.numel() for signal in _list_signals(recordings))
        required_bytes = _SAMPLE_BYTES * n_values + _RESERVED_BYTES
        if required_bytes > (free_bytes := shutil.disk_usage(entry.parent).free):
            raise EmgtorchError(
                f"{source}: converting it needs {required_bytes / 1e9:.2f} GB free in {entry.parent}, "
                f"which has {free_bytes / 1e9:.2f}; {_DISK_FULL_ADVICE}"
            )
        with partial.open("wb") as file:
            recording_metadata = [_write_recording(file, recording) for recording in recordings]
            metadata = {
                "stamp": stamp,
                "companions": dependencies,  # The stamps of the other files that the reader opened.
                "sample_bytes": file.tell(),
                "recordings": recording_metadata,
                "warnings": warnings,
            }
            text = json.dumps(metadata, default=lambda number: number.item()).encode()
            file.write(text + len(text).to_bytes(_LENGTH_BYTES, "little"))
            file.flush()
            os.fsync(file.fileno())
        mapped_bytes.cache_clear()  # Windows cannot replace a file that is mapped.
        atomic.replace_file(partial, entry, keep_source=True)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise EmgtorchError(
            f"{source}: {entry.parent} filled up while it was converted; {_DISK_FULL_ADVICE}"
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def read_or_convert(
    source: CacheSource, read: Callable[[], list[Recording]], tracker: OpenFileTracker | None = None
) -> list[Recording]:
    """Return recordings whose samples stay on disk, converting them into the cache if necessary.

    Samples that can be sliced efficiently from their source file are used in place. If parallel jobs need the
    same entry, one writes it and the others read it.

    Args:
        source: The files and settings that identify the entry.
        read: Reads the recordings from the source. It is called only on a cache miss.
        tracker: Records the files that `read` opens. Calls that reuse one parse of a file must pass the same
            tracker, as only the first of them opens the file's dependencies.

    Returns:
        The recordings, each with a `DiskSignal`.
    """
    identity = json.dumps([str(source.files[0].resolve()), source.settings], default=str)
    key = hashlib.sha256(identity.encode()).hexdigest()
    stamp = _validity_stamp(source)
    entry = samples_folder() / f"{key}.samples"
    if (cached := _open_entry(entry, stamp)) is None:
        tracker = tracker or OpenFileTracker()
        with record_warnings() as warnings, tracker.tracking():
            recordings = read()
        signals = _list_signals(recordings)
        if all(isinstance(signal, DiskSignal) and signal.is_sliceable_in_place for signal in signals):
            return recordings
        if _validity_stamp(source) != stamp:
            raise EmgtorchError(f"{source.files[0]} changed while it was read; load the data again")
        lock = ExitStack()
        try:
            entry.parent.mkdir(parents=True, exist_ok=True)
            lock.enter_context(file_lock(entry.parent / f".emgtorch-{key[:2]}.lock", _OTHER_FOLDER_ADVICE))
        except OSError as error:
            raise EmgtorchError(
                f"{entry.parent} cannot be written ({error.strerror}); {_DISK_FULL_ADVICE}"
            ) from error
        with lock:
            if (cached := _open_entry(entry, stamp)) is None:
                dependencies = tracker.dependencies(source.files[0])
                _write_entry(entry, stamp, dependencies, recordings, warnings)
                # Use the recorded stamps: a dependency that has changed since invalidates the next load.
                cached = _open_entry(entry, stamp, dependencies.get)
        assert cached is not None
        return cached[0]
    recordings, warnings = cached
    for message in warnings:
        warn(message)
    return recordings
