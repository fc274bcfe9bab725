"""Deciding the sampling rate of a file's channels, and placing their samples on a uniform time axis.

A rate that the file states ranks first, then the user's `fs`, and then a rate that a clock implies. The clock
is a time column, or else a channel whose values rise like one. It also shows where samples were lost.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.channel_screening import ChannelType, classify_channel, may_be_clock
from emgtorch.data.disk_arrays import spool_to_disk
from emgtorch.data.disk_signal import DiskSignal
from emgtorch.data.provenance import Basis, Decision
from emgtorch.data.readers.base import MissingSamplingRateError, Request, codes_to_events
from emgtorch.data.readers.clock import FileClock, infer_clock
from emgtorch.data.readers.contents import Channel, FileContents, Timing
from emgtorch.data.readers.sample_loss import unwrap_counter
from emgtorch.data.readers.timing import may_be_count
from emgtorch.data.recording import RATE_TOLERANCE, Event, Recording

_APPROXIMATE_RATE_TOLERANCE = 0.1  # The relative accuracy of a sampling rate from arrival times.
_MIN_PLAUSIBLE_HZ = 0.5  # The slowest loggers of envelopes, and the fastest amplifiers, lie within these.
_MAX_PLAUSIBLE_HZ = 200_000
_DEFAULT_NAME = re.compile(r"(ch|column )\d+")
_MAX_QUOTED_HINTS = 3
_NO_CLOCK = FileClock(None, None)


class _Rate(NamedTuple):
    """A sampling rate in Hz, and what it rests on."""

    fs: float
    basis: Basis
    evidence: str


class _SampledChannel(NamedTuple):
    """A channel whose values are evenly spaced at `rate`, and the clock of its rows."""

    channel: Channel
    rate: _Rate
    clock: FileClock


def _known_rate(channel: Channel, given_fs: float | None) -> _Rate | None:
    """Return a channel's sampling rate according to the file or the user, or None if neither has one."""
    if channel.fs and (channel.fs_basis == "stated" or given_fs is None):
        return _Rate(channel.fs, channel.fs_basis, channel.fs_source)
    return None if given_fs is None else _Rate(given_fs, "given", "fs")


def _add_clock_channels(
    request: Request, timing: Timing, channels: Sequence[Channel], contents: FileContents
) -> Timing:
    """Complete a timing with the channels whose values show them to be a clock or a sample counter."""
    types = [
        ChannelType.SIGNAL if channel.name in contents.declared_signals else classify_channel(channel.values)
        for channel in channels
    ]
    if ChannelType.SIGNAL not in types:
        return timing
    clocks = [
        channel
        for k, (channel, channel_type) in enumerate(zip(channels, types, strict=True))
        if channel_type is ChannelType.CLOCK or (k == 0 and may_be_clock(channel.values))
    ]
    clock = None
    if clocks and timing.timestamps is None and request.time_column is None:
        # A frame or sample number rises like a clock, so it is used only if there is no better one.
        clock = min(clocks, key=lambda channel: may_be_count(np.asarray(channel.values, float)))
        timing = timing._replace(
            timestamps=np.asarray(clock.values, float),
            unit=clock.unit,
            is_named_time=not _DEFAULT_NAME.fullmatch(clock.name),
            name=clock.name,
        )
    for channel, channel_type in zip(channels, types, strict=True):
        is_counter = channel_type is ChannelType.COUNTER and channel is not clock
        if is_counter and _DEFAULT_NAME.fullmatch(channel.name) and timing.counter_indices is None:
            timing = timing._replace(counter_indices=unwrap_counter(np.asarray(channel.values, float)))
    return timing


def _read_clock(request: Request, timing: Timing, known: _Rate | None) -> FileClock:
    """Infer the sampling rate and the gaps from a timing, and warn if it contradicts the known rate."""
    clock = infer_clock(request, timing._replace(fs=known.fs if known else None))
    if clock.fs is None:
        return clock
    tolerance = _APPROXIMATE_RATE_TOLERANCE if clock.is_approximate else 2 * RATE_TOLERANCE
    if known and abs(clock.fs / known.fs - 1) > tolerance:
        request.warn(f"its times give {clock.fs:g} Hz; {known.fs:g} Hz is used, as {known.evidence} says")
    if not known and not _MIN_PLAUSIBLE_HZ <= clock.fs <= _MAX_PLAUSIBLE_HZ:
        request.warn(f"its times give {clock.fs:g} Hz, which is unlikely; give time_unit or fs")
    supported = (fs for fs in timing.device_rates if abs(fs / clock.fs - 1) < _APPROXIMATE_RATE_TOLERANCE)
    return clock._replace(fs=next(supported, clock.fs))


def _missing_rate_error(
    request: Request, hints: Sequence[str], timing: Timing | None
) -> MissingSamplingRateError:
    if not hints and timing and timing.timestamps is not None and may_be_count(timing.timestamps):
        return MissingSamplingRateError(
            f"{request.path}: {timing.name} rises in steps of 1, so it may be a count or a time; "
            "give fs, in Hz, or give time_unit"
        )
    if not hints:
        return MissingSamplingRateError(f"{request.path}: no sampling rate was found in it; give fs, in Hz")
    quoted = " or ".join(f'"{hint}"' for hint in hints[:_MAX_QUOTED_HINTS])
    return MissingSamplingRateError(f"{request.path}: its sampling rate may be in {quoted}; give fs, in Hz")


def _space_evenly(request: Request, channel: Channel, clock: FileClock) -> Channel:
    """Insert NaN for a channel's lost samples, and drop the rows between those of a slower channel."""
    if clock.sample_indices is None and channel.stride == 1:
        return channel
    values = clock.insert_gaps(np.asarray(channel.values, float), np.nan)
    if channel.stride > 1:
        rows = np.flatnonzero(~np.isnan(values))
        slower = np.full((rows[-1] - rows[0]) // channel.stride + 1, np.nan)
        slower[(rows - rows[0]) // channel.stride] = values[rows]
        values = slower
    return channel._replace(values=spool_to_disk(values) if request.on_disk else values)


def _sample_together(
    request: Request, channels: Sequence[Channel], contents: FileContents, given_fs: float | None
) -> list[_SampledChannel]:
    """Decide the sampling rates of channels that share their rows, and space their samples evenly."""
    known_rates = [_known_rate(channel, given_fs) for channel in channels]
    timing = channels[0].timing
    if timing is None and None in known_rates:
        timing = Timing(None)
    clock, clock_rate = _NO_CLOCK, None
    if timing is not None:
        timing = _add_clock_channels(request, timing, channels, contents)
        clock = _read_clock(request, timing, max(filter(None, known_rates), default=None))
        clock_rate = _Rate(clock.fs, "inferred", f"the times in {timing.name}") if clock.fs else None
    sampled = []
    for channel, known in zip(channels, known_rates, strict=True):
        rate = known or clock_rate or _known_rate(channel, request.fs)
        if rate is None:
            raise _missing_rate_error(request, contents.rate_hints, timing)
        if channel.stride > 1:
            rate = _Rate(rate.fs / channel.stride, "inferred", f"a value in one of {channel.stride} rows")
        sampled.append(_SampledChannel(_space_evenly(request, channel, clock), rate, clock))
    return sampled


def _sample_channels(request: Request, contents: FileContents) -> list[_SampledChannel]:
    """Decide the sampling rate of every channel. The result is in the order of the file."""
    positions_by_rows: dict[tuple[str, int], list[int]] = {}
    for position, channel in enumerate(contents.channels):
        rows = ("timing", id(channel.timing)) if channel.timing else ("length", len(channel.values))
        positions_by_rows.setdefault(rows, []).append(position)
    # Where several clocks run at their own rates, `fs` selects among them, and does not override them.
    n_clocks = sum(kind == "timing" for kind, _ in positions_by_rows)
    given_fs = request.fs if n_clocks <= 1 else None
    sampled: dict[int, _SampledChannel] = {}
    for positions in positions_by_rows.values():
        channels = [contents.channels[position] for position in positions]
        sampled |= zip(positions, _sample_together(request, channels, contents, given_fs), strict=True)
    return [sampled[position] for position in sorted(sampled)]


def _record_rates(request: Request, sampled: Sequence[_SampledChannel]) -> None:
    """Add a decision for each sampling rate. It names its channels if there are several rates."""
    names_by_rate: dict[_Rate, list[str]] = {}
    for channel, rate, _ in sampled:
        names_by_rate.setdefault(rate, []).append(channel.name)
    for (fs, basis, evidence), names in names_by_rate.items():
        channels = tuple(names) if len(names_by_rate) > 1 else ()
        option = "" if basis == "stated" else "fs"
        request.decisions.append(Decision("sampling rate", f"{fs:g} Hz", basis, evidence, option, channels))


def _stack_channels(request: Request, rows: Sequence[Any]) -> Tensor:
    """Stack channels (time,) into a signal (channels, time). It is float64, unless they are tensors."""
    if isinstance(rows[0], Tensor):
        return torch.stack(list(rows))
    if request.on_disk:
        return DiskSignal.from_rows(rows)
    return torch.from_numpy(np.stack([np.asarray(row) for row in rows], dtype=np.float64))


def build_recordings(request: Request, contents: FileContents) -> list[Recording]:
    """Decide the sampling rates, and group the channels by sensor, sampling rate and length.

    Args:
        request: The request for the file, to which the decisions are added.
        contents: What the reader found.

    Returns:
        One recording per group, in order of their first channels. All have the events, and those of the
        labels' length have the labels.

    Raises:
        MissingSamplingRateError: If nothing gives a channel's sampling rate.
        EmgtorchError: If there are no channels.
    """
    if not contents.channels:
        raise request.error("it holds no signal")
    sampled = _sample_channels(request, contents)
    _record_rates(request, sampled)

    first, first_rate, clock = sampled[0]
    labels = None if contents.labels is None else clock.insert_gaps(contents.labels, None)
    events = list(contents.events)
    for codes in contents.markers:
        events += codes_to_events(clock.insert_gaps(codes, ""), first_rate.fs * first.stride)

    groups: dict[tuple[str, float, int], list[Channel]] = {}
    for channel, rate, _ in sampled:
        groups.setdefault((channel.sensor, rate.fs, len(channel.values)), []).append(channel)
    recordings: list[Recording] = []
    for (_, fs, length), members in groups.items():
        whole_trial = [Event(0.0, length / fs, contents.trial_label)] if contents.trial_label else []
        recording = Recording(
            _stack_channels(request, [member.values for member in members]),
            fs,
            [member.name for member in members],
            [member.unit for member in members],
            labels if labels is not None and len(labels) == length else None,
            list(events) or whole_trial,
            source=str(request.path),
            former_names=[member.former_name or member.name for member in members],
            channel_types=[member.type for member in members],
            subject=contents.subject,
        )
        is_main = members[0].sensor == contents.main_sensor
        recordings.insert(0 if is_main else len(recordings), recording)
    return recordings
