"""Text exports of Delsys EMGworks and Trigno Discover.

EMGworks describes each channel in one line of the preamble. Trigno Discover has a row of sensor names above
the channel names, and may have a table of markers to the right of the samples.
"""

import re

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.preamble import NUMBER, parse_number
from emgtorch.data.readers.tables.rates import StatedRate, quote_preamble
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import vendor
from emgtorch.data.recording import Event

_CHANNEL = re.compile(
    rf"Label: (.*?) Sampling frequency: {NUMBER} Number of points: (\d+).*? Unit: (.*?) Domain", re.I
)
_SERIAL_NUMBER = re.compile(r"\s*\(\d+\)$")
_MAX_HEADER_LINES = 20  # The row of sensor modes, below the sensor names, is searched for in these.
_DEFAULT_SENSOR_LINE = 3  # The index of the row of sensor names if there is no row of modes.
_MARKER_HEADER_SEARCH_LINES = 5


def _fix_emgworks_columns(columns: list[TableColumn], layout: TextLayout) -> None:
    """Set each column's sampling rate, length and unit from its line in the preamble."""
    descriptions = {match[1].strip(): match for line in layout.preamble if (match := _CHANNEL.search(line))}
    for column in columns:
        column.rate = None
        if match := descriptions.get(column.name):
            _, rate, n_samples, unit = match.groups()
            column.rate = StatedRate(parse_number(rate), quote_preamble(f"Sampling frequency: {rate}"))
            column.stated_length = int(n_samples)
            column.unit = unit.strip()


@vendor(r"Label: .*? Sampling frequency: ")
def emgworks(request: Request, raw: bytes) -> list[Section]:
    return [Section(raw, fix_columns=_fix_emgworks_columns)]


def _extract_markers(lines: list[bytes], separator: bytes, first_line: int) -> list[Event]:
    """Remove the marker table from the right of `lines`, in place, and return its events."""

    def split_cells(line: bytes) -> list[str]:
        return [cell.strip(b' "').decode() for cell in line.split(separator)]

    header_index = next(
        (
            k
            for k in range(first_line, min(first_line + _MARKER_HEADER_SEARCH_LINES, len(lines)))
            if {"Type", "Name", "Label"} <= {*split_cells(lines[k])}
        ),
        None,
    )
    if header_index is None:
        return []
    header = split_cells(lines[header_index])
    events = []
    first_column = header.index("Type")
    time_column = next(k for k in range(first_column, len(header)) if header[k].startswith("Time"))
    for k in range(header_index, len(lines)):
        marker = dict(enumerate(split_cells(lines[k])))
        if k > header_index + 2 and not marker.get(first_column):
            break
        if k > header_index and marker.get(time_column):
            time = parse_number(marker[time_column])
            events.append(Event(time, 0.0, marker[header.index("Label")] or marker[header.index("Name")]))
        lines[k] = separator.join(lines[k].split(separator)[:first_column])
    return events


@vendor(r"\A\W?Application:.{0,4}Trigno Discover")
def discover(request: Request, raw: bytes) -> list[Section]:
    """Extract the markers, and prefix each channel's name with its sensor's."""
    lines = raw.split(b"\n")
    separator = next(re.finditer(rb"[,;\t]", lines[0]))[0]
    mode_line = next(
        (k for k, line in enumerate(lines[:_MAX_HEADER_LINES]) if b"sensor mode" in line.lower()), None
    )
    sensor_line = _DEFAULT_SENSOR_LINE if mode_line is None else mode_line - 1
    sensors = [cell.strip(b' "').decode() for cell in lines[sensor_line].split(separator)]
    # Drop the serial numbers, unless they are needed to tell the sensors apart.
    short_names = [_SERIAL_NUMBER.sub("", sensor) for sensor in sensors]
    sensors = short_names if len(set(short_names)) == len(set(sensors)) else sensors
    events = _extract_markers(lines, separator, sensor_line + 1)

    def fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
        sensor = ""
        padded_sensors = [*sensors, *[""] * len(columns)]
        for column, name, above in zip(columns, layout.names or [], padded_sensors, strict=False):
            sensor = above or sensor
            if name and above != name:
                column.former_name = name
                column.name = f"{sensor} {name}".strip()

    return [Section(b"\n".join(lines), fix_columns=fix_columns, events=events)]
