"""The binary formats of recording systems, each through the field's own library."""

import logging
import os
import struct
import warnings
from typing import Any

import numpy as np

from emgtorch.data.readers.base import Channel, Request, assemble, changes_as_events, reader
from emgtorch.data.recording import Event, Recording
from emgtorch.extras import require

_TRIGGER_BITS = 0xFFFF  # the higher bits of BioSemi's Status are the amplifier's own flags


@reader(".edf", ".bdf")
def read_edf(request: Request) -> list[Recording]:
    """Read EDF or BDF, with each channel at its own rate and in its own unit."""
    edfio = require("edfio", "formats")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(Incomplete data record|header indicates [0-9]).*")
        load = edfio.read_bdf if request.path.suffix.lower() == ".bdf" else edfio.read_edf
        file = load(request.path, header_encoding="latin-1")
    if not file.is_continuous:
        raise request.error("it is discontinuous (EDF+D); export each segment as its own file")
    channels, events = [], [Event(a.onset, a.duration or 0.0, a.text) for a in file.annotations]
    for signal in file.signals:
        if signal.label.strip().lower() in ("status", "trigger"):
            events += changes_as_events(
                signal.digital.astype(np.int64) & _TRIGGER_BITS, signal.sampling_frequency
            )
        else:
            channels.append(
                Channel(signal.label, signal.data, signal.sampling_frequency, signal.physical_dimension)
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


@reader(".c3d")
def read_c3d(request: Request) -> list[Recording]:
    """Read the analog channels of a C3D file."""
    with request.path.open("rb") as stream:
        header = stream.read(24)
    _, key, points, analogs, first, last, _, scale, block = struct.unpack("<BBHHHHHfH", header[:18])
    size = 512 * (block - 1) + (last - first + 1) * (4 * points + analogs) * 2
    if key != 0x50 or request.path.stat().st_size < size * (2 if scale < 0 else 1) - 512 * block:
        raise request.error("it is cut off, or not a C3D file")  # the library would read past the end
    file = require("ezc3d", "formats").c3d(str(request.path))
    analog, marks = file["parameters"]["ANALOG"], file["parameters"].get("EVENT", {})
    fs, rows = float(file["header"]["analogs"]["frame_rate"]), file["data"]["analogs"][0]
    names, units = analog["LABELS"]["value"], [*analog["UNITS"]["value"], *[""] * len(rows)]
    events = []
    if "TIMES" in marks and "LABELS" in marks and np.size(marks["TIMES"]["value"]):
        minutes, seconds = np.reshape(marks["TIMES"]["value"], (2, -1))
        times = 60 * minutes + seconds - file["header"]["analogs"]["first_frame"] / fs
        events = [
            Event(float(t), 0.0, label) for t, label in zip(times, marks["LABELS"]["value"], strict=False)
        ]
    return assemble(
        request, [Channel(names[k], row, fs, units[k]) for k, row in enumerate(rows)], events=events
    )


def _check_xdf_chunks(request: Request) -> None:
    """Walk the chunk lengths, as the library only logs a file that ends too soon."""
    size = request.path.stat().st_size
    with request.path.open("rb") as stream:
        stream.seek(4)
        while width := stream.read(1):
            if stream.seek(int.from_bytes(stream.read(width[0]), "little"), os.SEEK_CUR) > size:
                raise request.error("it is cut off in the middle of a chunk")


@reader(".xdf")
def read_xdf(request: Request) -> list[Recording]:
    """Read each regular stream of an XDF file at its nominal rate. Other streams become events."""
    _check_xdf_chunks(request)
    logging.getLogger("pyxdf").setLevel(logging.ERROR)
    streams = [s for s in require("pyxdf", "formats").load_xdf(request.path)[0] if len(s["time_stamps"])]
    regular = [
        s
        for s in streams
        if float(s["info"]["nominal_srate"][0]) and isinstance(s["time_series"], np.ndarray)
    ]
    irregular = [s for s in streams if all(s is not other for other in regular)]
    marks = sorted(
        (t, str(v[0])) for s in irregular for t, v in zip(s["time_stamps"], s["time_series"], strict=True)
    )
    recordings = []
    for stream in regular:
        info, stamps = stream["info"], stream["time_stamps"]
        name, fs = info["name"][0], float(info["nominal_srate"][0])
        if np.abs(np.diff(stamps)).max(initial=0) > 1 + 2 / fs:
            request.warn(
                f"the stream {name} has breaks in time; its parts are joined, and events follow the samples"
            )
        try:
            described = info["desc"][0]["channels"][0]["channel"]
        except (TypeError, IndexError, KeyError):
            described = []
        channels = []
        for k, row in enumerate(stream["time_series"].T):
            own = (described[k] if k < len(described) else None) or {}
            label, unit = (own.get("label") or [None])[0], (own.get("unit") or [None])[0]
            channels.append(Channel(label or f"{name} {k + 1}", row, fs, unit or ""))
        events = [Event(float(np.searchsorted(stamps, t)) / fs, 0.0, label) for t, label in marks]
        recordings += assemble(request, channels, events=events)
    return recordings or assemble(request, [])
