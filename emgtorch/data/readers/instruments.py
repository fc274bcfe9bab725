"""The binary formats of recording systems, each through the field's own library."""

import logging
import warnings
from bisect import bisect_right
from typing import Any

import numpy as np

from emgtorch.data.readers.base import OWN_READER, Channel, Request, assemble, changes_as_events, reader
from emgtorch.data.recording import Event, Recording
from emgtorch.extras import require

_TRIGGER_BITS = 0xFFFF  # the higher bits of BioSemi's Status are the amplifier's own flags

_APPENDED = "apnd"  # AcqKnowledge puts this marker wherever recording started, or started again.
_BREAK_S = 1.0


def _part_of_signal(request: Request, signal: Any, duration: float) -> np.ndarray:
    if request.part is None:
        return signal.data
    fs = signal.sampling_frequency
    samples = request.part.among(round(duration * fs))
    return signal.get_data_slice(samples.start / fs, samples.stop / fs)


@reader(".edf", ".bdf", has_parts=True)
def read_edf(request: Request) -> list[Recording]:
    """Read EDF or BDF, with each channel at its own rate and in its own unit."""
    edfio = require("edfio", "formats")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(Incomplete data record|header indicates [0-9]).*")
        load = edfio.read_bdf if request.path.suffix.lower() == ".bdf" else edfio.read_edf
        file = load(request.path, header_encoding="latin-1")
    # Older releases of edfio cannot tell whether a file that may have gaps has any.
    if file.reserved.endswith("+D") and not getattr(file, "is_continuous", False):
        raise request.error("it is discontinuous (EDF+D); export each segment as its own file")
    notes = () if request.part else file.annotations  # They lie all through the file.
    channels, events = [], [Event(a.onset, a.duration or 0.0, a.text) for a in notes]
    for signal in file.signals:
        if signal.label.strip().lower() in ("status", "trigger"):
            if request.part is None:
                events += changes_as_events(
                    signal.digital.astype(np.int64) & _TRIGGER_BITS, signal.sampling_frequency
                )
        else:
            channels.append(
                Channel(
                    signal.label,
                    _part_of_signal(request, signal, file.duration),
                    signal.sampling_frequency,
                    signal.physical_dimension,
                )
            )
    return assemble(request, channels, events=sorted(events))


def from_mne(request: Request, raw: Any) -> list[Recording]:
    """The recording in an MNE `Raw`. Its stimulus channels and annotations become events."""
    fs, notes = raw.info["sfreq"], raw.annotations
    marks = zip(notes.onset - raw.first_time, notes.duration, notes.description, strict=True)
    channels, events = [], [Event(float(time), float(span), str(text)) for time, span, text in marks]
    for info, kind, row in zip(raw.info["chs"], raw.get_channel_types(), raw.get_data(), strict=True):
        if kind == "stim":
            events += changes_as_events(row, fs)
        else:
            channels.append(Channel(info["ch_name"], row, fs, "V" if "UNIT_V" in str(info["unit"]) else ""))
    return assemble(request, channels, events=sorted(events))


@reader(".vhdr")
def read_brainvision(request: Request) -> list[Recording]:
    """Read BrainVision, by its header file."""
    return from_mne(request, require("mne", "formats").io.read_raw_brainvision(request.path, verbose="error"))


@reader(".set")
def read_eeglab(request: Request) -> list[Recording]:
    """Read a continuous EEGLAB data set, with its .fdt file if it has one."""
    return from_mne(request, require("mne", "formats").io.read_raw_eeglab(request.path, verbose="error"))


@reader(".hea")
def read_wfdb(request: Request) -> list[Recording]:
    """Read a WFDB record, by its header file."""
    record = require("wfdb", "formats").rdrecord(
        str(request.path.resolve().with_suffix("")), smooth_frames=False
    )
    parts = zip(record.sig_name, record.e_p_signal, record.samps_per_frame, record.units, strict=True)
    channels = [
        Channel(name or f"ch{k + 1}", x, record.fs * each, {"mv": "mV", "uv": "uV"}.get(unit, unit))
        for k, (name, x, each, unit) in enumerate(parts)
    ]
    return assemble(request, channels)


def _with_breaks(channel: Channel, breaks: list[float]) -> Channel:
    """The channel with a gap at each of these times, so that no window joins two segments."""
    assert channel.fs is not None
    places = np.round(np.array(breaks) * channel.fs).astype(int).clip(max=len(channel.values))
    gaps = places.repeat(round(_BREAK_S * channel.fs))
    return channel._replace(values=np.insert(channel.values.astype(float), gaps, np.nan))


@reader(".acq")
def read_acq(request: Request) -> list[Recording]:
    """Read Biopac's AcqKnowledge, with each channel at its own rate."""
    bioread = require("bioread", "formats")
    logging.getLogger("bioread").setLevel(logging.CRITICAL)
    try:
        file = bioread.read_file(str(request.path))
        channels = [Channel(c.name, c.data, float(c.samples_per_second), c.units) for c in file.channels]
        timed = [(mark.sample_index / file.samples_per_second, mark) for mark in file.event_markers or []]
        marks = [Event(time, 0.0, mark.text) for time, mark in timed if mark.type_code != _APPENDED]
        breaks = sorted({time for time, mark in timed if mark.type_code == _APPENDED and time > 0})
        if not channels or any(len(channel.data) != channel.point_count for channel in file.channels):
            raise ValueError("it holds no whole channel")
    except Exception as error:  # bioread raises many kinds, and returns None for others
        raise request.error(
            "it is not a whole Biopac AcqKnowledge file; save it again, or as text. " + OWN_READER
        ) from error
    if breaks:
        request.warn(
            f"it was recorded in {len(breaks) + 1} segments; {_BREAK_S:g} s of NaN stand between them"
        )
        channels = [_with_breaks(channel, breaks) for channel in channels]
        marks = [mark._replace(time=mark.time + _BREAK_S * bisect_right(breaks, mark.time)) for mark in marks]
    return assemble(request, channels, events=sorted(marks))
