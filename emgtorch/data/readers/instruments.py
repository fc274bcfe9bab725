"""Readers for BrainVision, EEGLAB, WFDB and Biopac AcqKnowledge files, through MNE, wfdb and bioread."""

import logging
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from emgtorch.data.readers.base import CUSTOM_READER_HINT, FLOAT64_BYTES, Request, reader
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.matlab import read_variable_sizes
from emgtorch.data.readers.mne_objects import from_raw
from emgtorch.data.readers.stated_types import drop_default_eeg, find_type_in_text
from emgtorch.data.recording import Event
from emgtorch.runtime.optional_imports import import_optional

_APPEND_MARKER = "apnd"  # AcqKnowledge writes this marker wherever recording started or resumed.
_SEGMENT_GAP_S = 1.0  # The duration of NaN that is inserted between appended segments.
_WFDB_UNITS = {"mv": "mV", "uv": "uV"}  # Lower-case units, and their standard spelling.
_WFDB_RATE_FIELD = 2  # The sampling rate follows the name of the record and its number of signals.
_MIN_SAMPLE_BYTES = 2  # A lower bound on the size of a stored sample, for checking the memory limit.


def _load_mne_raw(request: Request, raw: Any, types: Sequence[str] | None, fs_source: str) -> FileContents:
    """Check the size of an MNE `Raw` whose samples are not loaded yet, and then convert it."""
    request.check_size(_MIN_SAMPLE_BYTES * int(raw.n_times) * raw.info["nchan"])
    return from_raw(raw, types, fs_source)


@reader(".vhdr")
def read_brainvision(request: Request) -> FileContents:
    """Read a BrainVision recording from its .vhdr header file. The format has no channel types."""
    raw = import_optional("mne", "formats").io.read_raw_brainvision(request.path, verbose="error")
    return _load_mne_raw(request, raw, [""] * raw.info["nchan"], "the header's SamplingInterval")


def _read_eeglab_types(request: Request, n_channels: int) -> list[str]:
    """Read the channels' types from `chanlocs`, since MNE turns a missing or unfamiliar one into EEG."""
    variables = import_optional("pymatreader", "formats").read_mat(request.path, ["EEG", "chanlocs"])
    while "EEG" in variables:
        variables = variables["EEG"]
    locations = variables.get("chanlocs")
    stated = locations.get("type", []) if isinstance(locations, dict) else []
    texts = [
        text if isinstance(text, str) else "" for text in ([stated] if isinstance(stated, str) else stated)
    ]
    if len(texts) != n_channels:
        return [""] * n_channels
    types = [find_type_in_text(text) for text in texts]
    # An exporter gives its default type to every channel, so one without a type shows that a user set them.
    return drop_default_eeg(types) if all(texts) else types


@reader(".set")
def read_eeglab(request: Request) -> FileContents:
    """Read a continuous EEGLAB data set, with its .fdt file if it has one."""
    sizes = read_variable_sizes(request.path)
    request.check_size(sum(sizes.values()), "its variables")
    raw = import_optional("mne", "formats").io.read_raw_eeglab(request.path, verbose="error")
    # In the struct EEG, chanlocs can only be unpacked along with the samples. That is worth a second pass
    # only if some channels are typed otherwise than as EEG, so that MNE's "eeg" may hide a missing type.
    is_beside_samples = "EEG" in sizes and request.path.samefile(raw.filenames[0])
    mne_types = set(raw.get_channel_types()) - {"stim"}
    needs_chanlocs = not is_beside_samples or len(mne_types) > 1
    types = _read_eeglab_types(request, raw.info["nchan"]) if needs_chanlocs else None
    contents = _load_mne_raw(request, raw, types, "the field srate")
    return contents._replace(type_source="the field chanlocs")


def _states_wfdb_rate(request: Request) -> bool:
    """Return whether a WFDB header's first line has a sampling rate. Without one, wfdb takes 250 Hz."""
    lines = (line.split() for line in request.path.read_bytes().splitlines())
    return (
        len(next(fields for fields in lines if fields and not fields[0].startswith(b"#"))) > _WFDB_RATE_FIELD
    )


@reader(".hea")
def read_wfdb(request: Request) -> FileContents:
    """Read a WFDB record from its .hea header file."""
    wfdb = import_optional("wfdb", "formats")
    record_path = str(request.path.resolve().with_suffix(""))
    header = wfdb.rdheader(record_path)
    values_per_frame = sum(getattr(header, "samps_per_frame", None) or [header.n_sig])
    request.check_size(_MIN_SAMPLE_BYTES * (header.sig_len or 0) * values_per_frame)
    record = wfdb.rdrecord(record_path, smooth_frames=False)
    signals = zip(record.sig_name, record.e_p_signal, record.samps_per_frame, record.units, strict=True)
    channels = [
        Channel(name or f"ch{k + 1}", values, record.fs * samples_per_frame, _WFDB_UNITS.get(unit, unit))
        for k, (name, values, samples_per_frame, unit) in enumerate(signals)
    ]
    if not _states_wfdb_rate(request):
        channels = [
            channel._replace(fs_basis="assumed", fs_source="that is WFDB's default") for channel in channels
        ]
    return FileContents(channels)


def _insert_gaps(channel: Channel, break_times: list[float]) -> Channel:
    """Insert NaN at each of `break_times` (in seconds), so that no window spans two segments."""
    assert channel.fs is not None
    indices = np.round(np.array(break_times) * channel.fs).astype(int).clip(max=len(channel.values))
    gap_indices = indices.repeat(round(_SEGMENT_GAP_S * channel.fs))
    return channel._replace(values=np.insert(np.asarray(channel.values, float), gap_indices, np.nan))


@reader(".acq")
def read_acq(request: Request) -> FileContents:
    """Read a Biopac AcqKnowledge file. Each channel keeps its sampling rate."""
    bioread = import_optional("bioread", "formats")
    logging.getLogger("bioread").setLevel(logging.CRITICAL)
    n_samples = 0
    with suppress(Exception):  # A damaged header is reported below, when the file is read.
        n_samples = sum(channel.point_count for channel in bioread.read_headers(str(request.path)).channels)
    request.check_size(_MIN_SAMPLE_BYTES * n_samples)
    try:
        file = bioread.read_file(str(request.path))
        channels = [
            Channel(channel.name, channel.data, float(channel.samples_per_second), channel.units)
            for channel in file.channels
        ]
        timed_markers = [
            (marker.sample_index / file.samples_per_second, marker) for marker in file.event_markers or []
        ]
        events = [
            Event(time, 0.0, marker.text)
            for time, marker in timed_markers
            if marker.type_code != _APPEND_MARKER
        ]
        break_times = sorted(
            {time for time, marker in timed_markers if marker.type_code == _APPEND_MARKER and time > 0}
        )
        if not channels or any(len(channel.data) != channel.point_count for channel in file.channels):
            raise ValueError("it holds no complete channel")
    except Exception as error:  # bioread raises many exception types, and sometimes returns None.
        raise request.error(
            "it is not a complete Biopac AcqKnowledge file; save it again, or as text. " + CUSTOM_READER_HINT
        ) from error
    if break_times:
        request.check_size(
            FLOAT64_BYTES * len(break_times) * _SEGMENT_GAP_S * sum(channel.fs or 0 for channel in channels),
            "the gaps between its segments",
        )
        request.warn(
            f"it was recorded in {len(break_times) + 1} segments; "
            f"{_SEGMENT_GAP_S:g} s of NaN are inserted between them"
        )
        channels = [_insert_gaps(channel, break_times) for channel in channels]
        events = [
            event._replace(time=event.time + _SEGMENT_GAP_S * bisect_right(break_times, event.time))
            for event in events
        ]
    return FileContents(channels, events=sorted(events))
