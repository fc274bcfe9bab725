"""Reader for XDF files from Lab Streaming Layer.

The streams of a file start, drift and drop out independently. Each is placed on a uniform time grid, and
then aligned with the clock of the main stream.
"""

import logging
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from emgtorch.data.channel_metadata import is_named_emg
from emgtorch.data.channel_names import make_unique
from emgtorch.data.readers.base import FLOAT64_BYTES, Request, reader
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.stated_types import drop_default_eeg
from emgtorch.data.readers.xdf_streams import (
    Stream,
    describe_channels,
    get_field,
    get_stream_type,
    mean_rate,
    read_stream,
)
from emgtorch.data.recording import Event
from emgtorch.runtime.optional_imports import import_optional

_MARKER_MARGIN_S = 5.0  # A marker may come this long before or after the signal.
_MAX_MARKER_HZ = 5  # Irregular integer values are marker codes if they are less frequent than this.
_MAX_ALIGNMENT_PERIODS = 0.75  # An aligned sample is NaN if the nearest recorded one is further away.
# Chunk tags of the XDF format.
_STREAM_HEADER_TAG = 2
_SAMPLES_TAG = 3
_CHANNEL_COUNT = re.compile(rb"<channel_count>\s*(\d+)")
_MAX_CHANNELS = 1 << 16
_MARKER_TYPES = "markers", "marker", "events", "triggers", "trigger", "stim"


def _check_chunks(request: Request) -> None:
    """Validate the chunk structure, since pyxdf only logs a truncated file and trusts every count in it."""
    size = request.path.stat().st_size
    channel_counts = {}
    with request.path.open("rb") as file:

        def read_count() -> int:
            return int.from_bytes(file.read(int.from_bytes(file.read(1))), "little")

        file.seek(4)
        while file.tell() < size:
            length = read_count()
            end = file.tell() + length
            if end > size:
                raise request.error("it is cut off in the middle of a chunk")
            tag = int.from_bytes(file.read(2), "little")
            stream_id = file.read(4)
            if tag == _STREAM_HEADER_TAG and (match := _CHANNEL_COUNT.search(file.read(length))):
                channel_counts[stream_id] = int(match[1])
            n_values = channel_counts.get(stream_id, 1) * (read_count() if tag == _SAMPLES_TAG else 1)
            if n_values > (length if tag == _SAMPLES_TAG else max(size, _MAX_CHANNELS)):
                raise request.error("it is damaged: a stream claims more values than the file holds")
            file.seek(end)


def _is_marker_stream(stream: Any) -> bool:
    """Return whether a stream holds events, as opposed to a signal.

    Text streams do. So do irregular numeric streams that have a marker type or hold sparse integer codes.
    """
    values = stream["time_series"]
    info = stream["info"]
    if not isinstance(values, np.ndarray):
        return True
    if float(get_field(info, "nominal_srate")):
        return False
    is_sparse = len(values) < _MAX_MARKER_HZ * max(1.0, np.ptp(stream["time_stamps"]))
    are_codes = values.shape[1] == 1 and bool((values % 1 == 0).all()) and is_sparse
    return get_field(info, "type").lower() in _MARKER_TYPES or are_codes


def _rank_stream(stream: Any, channels: Sequence[Channel]) -> tuple[bool, int, float]:
    """Return a sort key that is highest for the main stream: by its types, its names and then its rate."""
    is_emg = get_stream_type(stream) == "emg" or any(channel.type == "emg" for channel in channels)
    n_named_emg = sum(is_named_emg(channel.name) for channel in channels)
    return is_emg, n_named_emg, channels[0].fs or mean_rate(stream["time_stamps"])


def _align_stream(stream: Stream, main: Stream) -> list[Channel]:
    """Resample a stream over the main stream's time span, with the nearest sample or else NaN."""
    fs = stream.fs
    main_indices = np.arange(max(1, round(main.duration * fs))) * main.fs / fs
    target_times = np.interp(main_indices, np.arange(len(main.times)), main.times)
    target_times += (main_indices - (len(main.times) - 1)).clip(0) / main.fs
    nearest = np.interp(target_times, stream.times, np.arange(len(stream.times))).round().astype(int)
    is_missing = np.abs(stream.times[nearest] - target_times) > _MAX_ALIGNMENT_PERIODS / fs
    return [
        channel._replace(values=np.where(is_missing, np.nan, np.asarray(channel.values)[nearest]))
        for channel in stream.channels
    ]


def _read_markers(request: Request, stream: Any) -> list[tuple[float, str]]:
    """Return the (timestamp, text) pairs of a marker stream, from its first column that is not constant."""
    columns = list(zip(*stream["time_series"], strict=True))
    class_column = next((k for k, column in enumerate(columns) if len(set(column)) > 1), 0)
    if len(columns) > 1:
        name = get_field(stream["info"], "name")
        request.warn(f"the markers of {name} have {len(columns)} columns; column {class_column + 1} is used")
    return list(zip(stream["time_stamps"], map(str, columns[class_column]), strict=True))


def _align_events(request: Request, streams: list[Any], main: Stream) -> list[Event]:
    """Convert marker streams to events on the main stream's time axis.

    A marker outside the signal is moved to the nearest edge. If all are far outside, they keep their offsets
    from the start of the signal.
    """
    markers = [marker for stream in streams for marker in _read_markers(request, stream)]
    times = np.array([time for time, _ in markers])
    seconds = np.interp(times, main.times, np.arange(len(main.times))).round() / main.fs
    if ((times < main.times[0] - _MARKER_MARGIN_S) | (times > main.times[-1] + _MARKER_MARGIN_S)).all():
        seconds = times - main.times[0]
    return sorted(Event(float(time), 0.0, text) for time, (_, text) in zip(seconds, markers, strict=True))


@reader(".xdf")
def read_xdf(request: Request) -> FileContents:
    """Read an XDF file, with each stream at its nominal sampling rate.

    The main stream is the one of type EMG, unless `variable` names another.
    """
    _check_chunks(request)
    logging.getLogger("pyxdf").setLevel(logging.ERROR)
    streams = import_optional("pyxdf", "formats").load_xdf(request.path, dejitter_timestamps=False)[0]
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    numeric_streams = [
        stream for stream in streams if not _is_marker_stream(stream) and np.ptp(stream["time_stamps"]) > 0
    ]
    stated_names = [get_field(stream["info"], "name") for stream in numeric_streams]
    names = make_unique(stated_names)
    if not numeric_streams:
        raise request.error("it holds no signal")
    if request.variable is not None and request.variable not in names:
        raise request.error(f"it has no stream {request.variable!r}; it has {names}")
    recorded = [(stream, describe_channels(stream)) for stream in numeric_streams]
    main_index = max(
        range(len(recorded)), key=lambda k: (names[k] == request.variable, _rank_stream(*recorded[k]))
    )
    signals = [read_stream(request, *pair, is_main=k == main_index) for k, pair in enumerate(recorded)]
    if request.variable is None and len(signals) > 1:
        request.note_guess(f"the main stream is {names[main_index]}", "variable")
    if request.variable is None and stated_names.count(stated_names[main_index]) > 1:
        request.warn(f"several streams have one name; the first is used, and variable chooses among {names}")
    main = signals[main_index]
    for other in signals:
        if other is not main:
            n_padding = (main.duration - other.duration) * other.fs
            n_bytes = FLOAT64_BYTES * len(other.channels) * n_padding
            request.check_size(n_bytes, "its streams, at the main one's length,")
    events = _align_events(request, [stream for stream in streams if _is_marker_stream(stream)], main)
    channels = [
        channel._replace(sensor=name)
        for name, stream in zip(names, signals, strict=True)
        for channel in (stream.channels if stream is main else _align_stream(stream, main))
    ]
    # A stream's type marks the EMG even if it does not apply to each of its channels.
    types = drop_default_eeg(
        [*(channel.type for channel in channels), *map(get_stream_type, numeric_streams)]
    )
    channels = [channel._replace(type=name) for channel, name in zip(channels, types, strict=False)]
    return FileContents(
        channels, events=events, type_source="the streams' headers", main_sensor=names[main_index]
    )
