"""One numeric stream of an XDF file: what its header states, and its samples on a uniform time grid."""

from collections.abc import Sequence
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np

from emgtorch.data.channel_metadata import type_from_name
from emgtorch.data.channel_screening import ChannelType, classify_channel
from emgtorch.data.readers.base import FLOAT64_BYTES, Request
from emgtorch.data.readers.contents import Channel
from emgtorch.data.readers.sample_loss import SUBSAMPLE_SIZE, count_lost_by_arrival
from emgtorch.data.readers.stated_types import find_type_in_text

_MAX_DROPOUT_S = 60.0  # A longer gap is a pause in the recording, and not a dropout.
# The shortest detectable dropout, in sampling periods, for jittery and for exact timestamps.
_MIN_GAP_JITTERY = 5.0
_MIN_GAP_EXACT = 1.75
# Timestamps are exact if most of their steps are within this relative tolerance of the nominal period.
_EXACT_STEP_TOLERANCE = 0.02
_MIN_EXACT_FRACTION = 0.9
_NOMINAL_RATE_TOLERANCE = 0.1  # A device may be several percent off its nominal rate.


class Stream(NamedTuple):
    """A stream's samples on a uniform time grid, with NaN in its dropouts."""

    channels: list[Channel]
    fs: float
    times: np.ndarray
    """The time of each sample (time,) in seconds, without the jitter of the timestamps."""

    @property
    def duration(self) -> float:
        """The duration in seconds."""
        return len(self.times) / self.fs


def get_field(node: Any, name: str) -> str:
    """Return the text of a field in pyxdf's parsed XML, or "" if it is missing."""
    return ((node or {}).get(name) or [""])[0] or ""


def get_stream_type(stream: Any) -> str:
    """Return the channel type that a stream's own type names, or ""."""
    return find_type_in_text(get_field(stream["info"], "type"))


def _are_alike(channels: Sequence[Channel]) -> bool:
    """Return whether channels are all signals, and differ neither in unit nor in what their names imply."""
    kinds = {(channel.unit, type_from_name(channel.name)) for channel in channels}
    return len(kinds) == 1 and all(
        classify_channel(channel.values) is ChannelType.SIGNAL for channel in channels
    )


def describe_channels(stream: Any) -> list[Channel]:
    """Return a stream's channels as they were recorded, with the labels, units and types that it states."""
    info = stream["info"]
    try:
        descriptions = info["desc"][0]["channels"][0]["channel"]
    except (TypeError, IndexError, KeyError):
        descriptions = []
    rows = stream["time_series"].T
    channels = [
        Channel(
            get_field(node, "label") or f"{get_field(info, 'name')} {number}",
            row,
            float(get_field(info, "nominal_srate")) or None,
            get_field(node, "unit"),
            type=find_type_in_text(get_field(node, "type")),
            fs_source="the stream's nominal_srate",
        )
        for number, (row, node) in enumerate(zip(rows, chain(descriptions, repeat(None)), strict=False), 1)
    ]
    # A stream's type describes its main content, beside which it may carry a counter or an accelerometer.
    stream_type = get_stream_type(stream)
    is_untyped = not any(channel.type for channel in channels)
    if is_untyped and type_from_name(channels[0].name) in ("", stream_type) and _are_alike(channels):
        return [channel._replace(type=stream_type) for channel in channels]
    return channels


def _fit_time_grid(
    request: Request, name: str, timestamps: np.ndarray, fs: float, n_channels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Place a regularly sampled stream on a uniform grid that leaves room for its dropouts.

    Args:
        request: The request for the file.
        name: The stream's name, for messages.
        timestamps: The time of each recorded sample (samples,) in seconds.
        fs: The nominal sampling rate in Hz.
        n_channels: The number of channels, for checking the memory limit.

    Returns:
        The grid index of each recorded sample (samples,), and the time of each grid point (time,) in
        seconds, from a linear fit to each segment between pauses.
    """
    steps = np.diff(timestamps)
    is_exact = np.mean(np.abs(steps * fs - 1) < _EXACT_STEP_TOLERANCE) > _MIN_EXACT_FRACTION
    lost = count_lost_by_arrival(
        timestamps,
        1 / np.median(steps) if is_exact else fs,
        (_MIN_GAP_EXACT if is_exact else _MIN_GAP_JITTERY) / fs,
    )
    pauses = steps > _MAX_DROPOUT_S
    lost[pauses] = 0
    request.check_size(FLOAT64_BYTES * n_channels * lost.sum(), f"the dropouts of the stream {name}")
    indices = np.append(0, np.cumsum(lost + 1)).astype(int)
    times = np.empty(indices[-1] + 1)
    for segment in np.split(np.arange(len(timestamps)), np.flatnonzero(pauses) + 1):
        span = np.arange(indices[segment[0]], indices[segment[-1]] + 1)
        if len(segment) > 1:
            coefficients = np.polyfit(indices[segment], timestamps[segment] - timestamps[0], 1)
            times[span] = np.polyval(coefficients, span) + timestamps[0]
        else:
            times[span] = timestamps[segment]
    return indices, times


def mean_rate(timestamps: np.ndarray) -> float:
    """Return the mean sampling rate in Hz, to three significant digits."""
    return float(f"{(len(timestamps) - 1) / np.ptp(timestamps):.3g}")


def _read_irregular(request: Request, stream: Any, channels: list[Channel]) -> Stream:
    """Resample a stream with no nominal rate to `fs`, or else to its mean rate, with a zero-order hold."""
    timestamps = stream["time_stamps"]
    name = get_field(stream["info"], "name")
    fs = request.fs or mean_rate(timestamps)
    n_samples = round(np.ptp(timestamps) * fs) + 1
    request.check_size(FLOAT64_BYTES * len(channels) * n_samples, f"the stream {name}")
    times = timestamps[0] + np.arange(n_samples) / fs
    latest = np.searchsorted(timestamps, times + 0.5 / fs, "right") - 1
    request.warn(
        f"the stream {name} has no fixed sampling rate; each value is held until the next, at {fs:g} Hz"
    )
    source = f"the timestamps of the stream {name}"
    resampled = [
        channel._replace(values=channel.values[latest], fs=fs, fs_basis="inferred", fs_source=source)
        for channel in channels
    ]
    return Stream(resampled, fs, times)


def _read_regular(request: Request, stream: Any, channels: list[Channel], is_main: bool) -> Stream:
    """Place a stream on a grid at its nominal rate, with NaN in its dropouts.

    The main stream's rate is checked against its timestamps. The others are resampled by their timestamps.
    """
    timestamps = stream["time_stamps"]
    name = get_field(stream["info"], "name")
    fs = float(get_field(stream["info"], "nominal_srate"))
    indices, times = _fit_time_grid(request, name, timestamps, fs, len(channels))
    period = np.median(np.diff(times[:SUBSAMPLE_SIZE]))
    if is_main and period > 0 and abs(1 / (period * fs) - 1) > _NOMINAL_RATE_TOLERANCE:
        doubt = "that is the nominal rate, though the timestamps contradict it"
        channels = [channel._replace(fs_basis="assumed", fs_source=doubt) for channel in channels]
        if request.fs is None:
            request.warn(
                f"the timestamps of the stream {name} give {1 / period:.4g} Hz; its nominal {fs:g} Hz is "
                "used; if that is wrong, give fs"
            )
        else:
            fs = request.fs
            indices, times = _fit_time_grid(request, name, timestamps, fs, len(channels))
    if (np.diff(timestamps) > _MAX_DROPOUT_S).any():
        request.warn(
            f"the stream {name} pauses for over {_MAX_DROPOUT_S:g} s; its parts are joined, "
            "and events follow the samples"
        )
    if n_lost := len(times) - len(timestamps):
        request.warn(f"the stream {name} drops out; {n_lost} lost samples in all are read as NaN")
    rows = np.full((len(channels), len(times)), np.nan)
    rows[:, indices] = stream["time_series"].T
    gridded = [channel._replace(values=row, fs=fs) for channel, row in zip(channels, rows, strict=True)]
    return Stream(gridded, fs, times)


def read_stream(request: Request, stream: Any, channels: list[Channel], is_main: bool) -> Stream:
    """Place the channels of a numeric stream, from `describe_channels`, on a uniform time grid."""
    if channels[0].fs is None:
        return _read_irregular(request, stream, channels)
    return _read_regular(request, stream, channels, is_main)
