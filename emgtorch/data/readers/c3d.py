"""Reader for the analog channels of C3D files.

ezc3d parses the file. The samples are read directly where it would misread them: beyond the 65,535 frames
that a header can count, and where the stated rates do not give the header's samples per frame.
"""

import math
import struct
from typing import Any, NamedTuple

import numpy as np

from emgtorch.data.channel_metadata import is_named_emg
from emgtorch.data.provenance import Basis
from emgtorch.data.readers.base import Request, reader
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.recording import RATE_TOLERANCE, Event
from emgtorch.runtime.optional_imports import import_optional

_BLOCK_BYTES = 512
_HEADER_FIELD_BYTES = 18  # The size of the fields in `_Header`.
_MAGIC_BYTE = 0x50
_MAX_HEADER_FRAMES = 0xFFFF
_PROCESSOR_DEC = b"U"
_PROCESSOR_MIPS = b"V"
_WORDS_PER_POINT = 4  # x, y, z and the residual.
_LIBRARY_TOLERANCE = 1e-4  # The relative tolerance between directly read samples and those of ezc3d.
_ROUNDING_TOLERANCE = 1e-4  # Rates that are this close differ only by the rounding of the frame rate.


class _Header(NamedTuple):
    """The leading fields of a C3D header, in the order of the file."""

    parameter_block: int
    magic_byte: int
    n_points: int
    n_analog_values: int
    """Analog values per frame, summed over all channels."""
    first_frame: int
    last_frame: int
    max_gap: int
    scale: float
    """Negative if the samples are stored as floats."""
    data_block: int

    @property
    def data_offset(self) -> int:
        """The byte offset of the first frame."""
        return _BLOCK_BYTES * (self.data_block - 1)

    @property
    def words_per_frame(self) -> int:
        """The number of 3D point values and analog values in one frame."""
        return _WORDS_PER_POINT * self.n_points + self.n_analog_values

    @property
    def n_frames(self) -> int:
        """The number of frames, unless there are too many for the header to count."""
        return self.last_frame - self.first_frame + 1

    @property
    def expected_bytes(self) -> int:
        """The size of a file that holds `n_frames` frames."""
        return self.data_offset + self.n_frames * self.words_per_frame * (4 if self.scale < 0 else 2)


class _Rate(NamedTuple):
    """The analog sampling rate in Hz, and what it rests on."""

    fs: float
    basis: Basis
    source: str


def _read_header(request: Request) -> _Header:
    """Read the header, in the byte order of the processor type that the parameter section names."""
    with request.path.open("rb") as stream:
        raw = stream.read(_HEADER_FIELD_BYTES)
        stream.seek(_BLOCK_BYTES * max(0, raw[0] - 1) + 3)
        processor = stream.read(1)
    if processor == _PROCESSOR_DEC:
        # DEC floats have their 16-bit halves swapped. Only the sign of `scale` is needed here.
        raw = raw[:12] + raw[14:16] + raw[12:14] + raw[16:]
    return _Header(*struct.unpack(f"{'>' if processor == _PROCESSOR_MIPS else '<'}BBHHHHHfH", raw))


def _get_parameter(group: Any, name: str) -> list[Any]:
    """Return all values of a parameter, which continues in NAME2, NAME3 and so on after 255 entries."""
    values = list(group[name]["value"]) if name in group else []
    index = 2
    while f"{name}{index}" in group:
        values += list(group[f"{name}{index}"]["value"])
        index += 1
    return values


def _count_stated_frames(parameters: Any) -> int:
    """Return the frame count that the writer stored among the parameters, or 0 if there is none."""
    ends = [
        np.asarray(_get_parameter(parameters.get("TRIAL", {}), f"ACTUAL_{end}_FIELD"), np.int64)
        for end in ("START", "END")
    ]
    if all(len(words) == 2 for words in ends):
        first, last = (int(words[0] & 0xFFFF) + (int(words[1]) << 16) for words in ends)
        return last - first + 1
    return int(next(iter(_get_parameter(parameters["POINT"], "LONG_FRAMES")), 0))


def _count_long_frames(request: Request, header: _Header, parameters: Any, table: np.ndarray) -> int:
    """Count the frames in a table (frames, words per frame) that has more than its header can count."""
    n_frames = _count_stated_frames(parameters)
    if n_frames > len(table):
        raise request.error(f"it is cut off after {len(table)} of its {n_frames} frames")
    if n_frames > _MAX_HEADER_FRAMES - header.first_frame + 1:
        return n_frames
    # No count is stated, so use all frames except the zero padding of the last block.
    return max(
        len(table) - _BLOCK_BYTES // table[0].nbytes - 1,
        int(np.flatnonzero(table.any(1)).max(initial=0)) + 1,
    )


def _read_directly(
    request: Request, header: _Header, parameters: Any, n_channels: int, is_long: bool
) -> np.ndarray:
    """Read the scaled analog samples (channels, time) of a little-endian file, in its header's layout."""
    analog = parameters["ANALOG"]
    is_unsigned = "UNSIGNED" in _get_parameter(analog, "FORMAT")
    dtype = "<f4" if header.scale < 0 else "<u2" if is_unsigned else "<i2"
    words = np.fromfile(request.path, dtype, offset=header.data_offset)
    n_words = len(words) // header.words_per_frame * header.words_per_frame
    table = words[:n_words].reshape(-1, header.words_per_frame)  # (frames, words per frame)
    n_frames = _count_long_frames(request, header, parameters, table) if is_long else header.n_frames
    offsets, scales = (
        np.array(_get_parameter(analog, name)[:n_channels], float) for name in ("OFFSET", "SCALE")
    )
    stored = table[:n_frames, _WORDS_PER_POINT * header.n_points :].reshape(-1, n_channels)
    return ((stored - offsets) * scales * _get_parameter(analog, "GEN_SCALE")[0]).T


def _read_samples(request: Request, header: _Header, file: Any, samples_per_frame: int) -> np.ndarray:
    """Return the analog samples (channels, time): those of ezc3d, unless it has misread them."""
    parameters = file["parameters"]
    library_rows = file["data"]["analogs"][0]
    n_uncounted_bytes = request.path.stat().st_size - header.expected_bytes
    is_long = (
        header.last_frame == _MAX_HEADER_FRAMES
        or _count_stated_frames(parameters) > _MAX_HEADER_FRAMES
        or n_uncounted_bytes > _MAX_HEADER_FRAMES * header.words_per_frame
    )
    # ezc3d takes the ratio of the two rates, rounded down, for the samples per frame.
    library_per_frame = library_rows.shape[1] // max(1, file["data"]["points"].shape[-1])
    is_aligned = library_per_frame == samples_per_frame
    if is_aligned and not is_long:
        return library_rows
    rows = _read_directly(request, header, parameters, len(library_rows), is_long)
    # The samples that ezc3d did read correctly confirm the byte order and the scaling.
    n_shared = min(rows.shape[1], library_rows.shape[1])
    if not is_aligned:
        n_shared = min(n_shared, library_per_frame, samples_per_frame)
    if not np.allclose(rows[:, :n_shared], library_rows[:, :n_shared], _LIBRARY_TOLERANCE, equal_nan=True):
        problem = (
            "over 65,535 frames" if is_long else f"{samples_per_frame} samples per frame, against its rates,"
        )
        raise request.error(f"it has {problem} in a form that cannot be read; export it in parts, or as CSV")
    return rows


def _find_rate(request: Request, parameters: Any, frame_rate: float, samples_per_frame: int) -> _Rate:
    """Return the analog sampling rate, and warn if the stated one contradicts the frames."""
    stated_fs = float(next(iter(_get_parameter(parameters["ANALOG"], "RATE")), 0))
    frames_fs = frame_rate * samples_per_frame
    if not frames_fs or math.isclose(stated_fs, frames_fs, rel_tol=_ROUNDING_TOLERANCE):
        return _Rate(stated_fs, "stated", "the parameter ANALOG:RATE")
    evidence = f"{samples_per_frame} samples per frame at {frame_rate:g} frames per second"
    if stated_fs and not math.isclose(stated_fs, frames_fs, rel_tol=RATE_TOLERANCE) and request.fs is None:
        request.warn(
            f"its ANALOG:RATE is {stated_fs:g} Hz, but its {evidence} give {frames_fs:g} Hz, which is used; "
            "if that is wrong, give fs"
        )
    return _Rate(frames_fs, "inferred", evidence)


def _find_plate_rows(request: Request, plates: Any, names: list[str]) -> set[int]:
    """Return the indices of the channels that the FORCE_PLATFORM group lists for its plates in use."""
    n_plates = int(next(iter(_get_parameter(plates, "USED")), 0))
    numbers = np.array(_get_parameter(plates, "CHANNEL"), int)  # (channels of a plate, plates), from 1
    if not n_plates or not numbers.size:
        return set()
    rows = {int(number) - 1 for number in numbers.reshape(len(numbers), -1)[:, :n_plates].flat if number > 0}
    # A program that removes channels may leave the list as it was.
    if any(row >= len(names) or is_named_emg(names[row]) for row in rows):
        request.note_guess(
            "FORCE_PLATFORM:CHANNEL is out of date, as it lists absent or EMG channels", "channels"
        )
        return set()
    return rows


def _list_texts(analog: Any, name: str, n_channels: int) -> list[str]:
    """Return a text parameter's entry for each channel, or "" where it has none."""
    return [*_get_parameter(analog, name), *[""] * n_channels][:n_channels]


def _find_stated_types(request: Request, parameters: Any, names: list[str]) -> tuple[list[str], str]:
    """Return each channel's stated type, and the parameters that state them."""
    plate_rows = _find_plate_rows(request, parameters.get("FORCE_PLATFORM", {}), names)
    descriptions = _list_texts(parameters["ANALOG"], "DESCRIPTIONS", len(names))
    # Vicon's descriptions start with the kind of device, as in "Analog EMG::Voltage [10,1]".
    emg_rows = {
        row
        for row, (text, name) in enumerate(zip(descriptions, names, strict=True))
        if "::" in text and is_named_emg(text) and is_named_emg(f"{text} {name}")
    }
    types = ["force" if row in plate_rows else "emg" if row in emg_rows else "" for row in range(len(names))]
    sources = {"force": "FORCE_PLATFORM:CHANNEL", "emg": "ANALOG:DESCRIPTIONS"}
    return types, " or ".join(source for name, source in sources.items() if name in types)


def _parse_events(event_group: Any, start_s: float) -> list[Event]:
    """Convert the EVENT parameter group to events, with times relative to `start_s`."""
    if not ("TIMES" in event_group and "LABELS" in event_group and np.size(event_group["TIMES"]["value"])):
        return []
    minutes, seconds = np.reshape(event_group["TIMES"]["value"], (2, -1))
    times = 60 * minutes + seconds - start_s
    return [
        Event(float(time), 0.0, label)
        for time, label in zip(times, event_group["LABELS"]["value"], strict=False)
    ]


@reader(".c3d")
def read_c3d(request: Request) -> FileContents:
    """Read the analog channels and events of a C3D file."""
    header = _read_header(request)
    if header.magic_byte != _MAGIC_BYTE or request.path.stat().st_size < header.expected_bytes - _BLOCK_BYTES:
        raise request.error("it is cut off, or not a C3D file")  # ezc3d would read past the end.
    if not header.n_analog_values:
        raise request.error("it has no analog channels, only markers; export it with its EMG")
    file = import_optional("ezc3d", "formats").c3d(str(request.path))
    parameters = file["parameters"]
    n_channels = file["data"]["analogs"].shape[1]
    if not n_channels or header.n_analog_values % n_channels:
        raise request.error(
            f"its {header.n_analog_values} analog values per frame do not fit the rates and the number of "
            "channels that it states; export it again, or as CSV"
        )
    samples_per_frame = header.n_analog_values // n_channels
    frames = file["header"]["points"]
    rate = _find_rate(request, parameters, float(frames["frame_rate"]), samples_per_frame)
    rows = _read_samples(request, header, file, samples_per_frame)
    labels = _list_texts(parameters["ANALOG"], "LABELS", n_channels)
    names = [label or f"ch{k + 1}" for k, label in enumerate(labels)]
    units = _list_texts(parameters["ANALOG"], "UNITS", n_channels)
    types, type_source = _find_stated_types(request, parameters, names)
    channels = [
        Channel(name, row, rate.fs, unit, type=stated_type, fs_source=rate.source, fs_basis=rate.basis)
        for name, row, unit, stated_type in zip(names, rows, units, types, strict=True)
    ]
    events = _parse_events(parameters.get("EVENT", {}), frames["first_frame"] * samples_per_frame / rate.fs)
    return FileContents(channels, events=events, type_source=type_source)
