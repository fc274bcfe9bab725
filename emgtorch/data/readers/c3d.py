"""Reader for the analog channels of C3D files.

The frame count in a C3D header is limited to 65,535. ezc3d parses the file, and the samples of longer files
are read directly.
"""

import struct
from typing import Any, NamedTuple

import numpy as np

from emgtorch.data.readers.base import Request, reader
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.recording import Event
from emgtorch.runtime.optional_imports import import_optional

_BLOCK_BYTES = 512
_HEADER_FIELD_BYTES = 18  # The size of the fields in `_Header`.
_MAGIC_BYTE = 0x50
_MAX_HEADER_FRAMES = 0xFFFF
_PROCESSOR_DEC = b"U"
_PROCESSOR_MIPS = b"V"
_WORDS_PER_POINT = 4  # x, y, z and the residual.
_LIBRARY_TOLERANCE = 1e-4  # The relative tolerance between directly read samples and those of ezc3d.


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


def _read_all_frames(
    request: Request, header: _Header, parameters: Any, library_rows: np.ndarray
) -> np.ndarray:
    """Read the analog samples of a file with more frames than its header can count.

    Args:
        request: The request for the file.
        header: The file's header.
        parameters: The parameter groups from ezc3d.
        library_rows: The samples that ezc3d read (channels, time), against which the result is checked.

    Returns:
        All scaled samples (channels, time).
    """
    analog = parameters["ANALOG"]
    n_channels = len(library_rows)
    is_unsigned = "UNSIGNED" in _get_parameter(analog, "FORMAT")
    dtype = "<f4" if header.scale < 0 else "<u2" if is_unsigned else "<i2"
    words = np.fromfile(request.path, dtype, offset=header.data_offset)
    n_words = len(words) // header.words_per_frame * header.words_per_frame
    table = words[:n_words].reshape(-1, header.words_per_frame)  # (frames, words per frame)
    n_frames = _count_stated_frames(parameters)
    if n_frames > len(table):
        raise request.error(f"it is cut off after {len(table)} of its {n_frames} frames")
    if n_frames <= _MAX_HEADER_FRAMES - header.first_frame + 1:
        # No count is stated, so use all frames except the zero padding of the last block.
        n_frames = max(
            len(table) - _BLOCK_BYTES // table[0].nbytes - 1,
            int(np.flatnonzero(table.any(1)).max(initial=0)) + 1,
        )
    offsets, scales = (
        np.array(_get_parameter(analog, name)[:n_channels], float) for name in ("OFFSET", "SCALE")
    )
    stored = table[:n_frames, _WORDS_PER_POINT * header.n_points :].reshape(-1, n_channels)
    rows = ((stored - offsets) * scales * _get_parameter(analog, "GEN_SCALE")[0]).T  # (channels, time)
    n_shared = min(rows.shape[1], library_rows.shape[1])
    if not np.allclose(rows[:, :n_shared], library_rows[:, :n_shared], _LIBRARY_TOLERANCE, equal_nan=True):
        raise request.error(
            "it has over 65,535 frames in a form that cannot be read in full; export it in parts, or as CSV"
        )
    return rows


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
    n_frames = header.last_frame - header.first_frame + 1
    word_bytes = 4 if header.scale < 0 else 2
    expected_bytes = header.data_offset + n_frames * header.words_per_frame * word_bytes
    file_bytes = request.path.stat().st_size
    if header.magic_byte != _MAGIC_BYTE or file_bytes < expected_bytes - _BLOCK_BYTES:
        raise request.error("it is cut off, or not a C3D file")  # ezc3d would read past the end.
    if not header.n_analog_values:
        raise request.error("it has no analog channels, only markers; export it with its EMG")
    file = import_optional("ezc3d", "formats").c3d(str(request.path))
    parameters = file["parameters"]
    rows = file["data"]["analogs"][0]
    fs = float(file["header"]["analogs"]["frame_rate"])
    is_long = header.last_frame == _MAX_HEADER_FRAMES or _count_stated_frames(parameters) > _MAX_HEADER_FRAMES
    has_uncounted_frames = file_bytes > expected_bytes + _MAX_HEADER_FRAMES * header.words_per_frame
    if len(rows) and (is_long or has_uncounted_frames):
        rows = _read_all_frames(request, header, parameters, rows)
    names, units = (
        [*_get_parameter(parameters["ANALOG"], name), *[""] * len(rows)] for name in ("LABELS", "UNITS")
    )
    channels = [Channel(names[k] or f"ch{k + 1}", row, fs, units[k]) for k, row in enumerate(rows)]
    events = _parse_events(parameters.get("EVENT", {}), file["header"]["analogs"]["first_frame"] / fs)
    return FileContents(channels, events=events)
