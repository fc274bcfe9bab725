"""Parsing of the sampling rate, unit and channel names from the free-form lines above a table."""

import re
from itertools import pairwise

from emgtorch.data.readers.tables.header import UNIT, TextLayout
from emgtorch.data.readers.timing import SECONDS_PER_UNIT

NUMBER = r"([0-9]+(?:[.,][0-9]+)?(?:e[-+]?[0-9]+)?)"
_RATE_NAME = r"sampl(?:e|ing)[ _-]?(?:rate|freq(?:uency)?)|s?rate|fs|frequency"
_RATE = re.compile(
    rf"(?:^[\W_]*(?:emg )?(?:{_RATE_NAME})|\b(?:sampl\w+[ _-]?(?:rate|freq\w*)|fs))"
    rf"[ _]*[\[(]?(k?hz)?[\])]?[\s\"':=,;]*{NUMBER} *(khz)?",
    re.I,
)
_INTERVAL = re.compile(
    rf"^[\W_]*(?:sampl\w+[ _-]?(?:interval|period)|interval|dt)[\s\"':=,;]*{NUMBER} *([mµμu]?s(?:ec)?)\b",
    re.I,
)
_CHANNEL_LINE = re.compile(
    r"""[\W_]*(?:(?:ch(?:an(?:nel)?)?|col(?:umn)?) *\d+ *[:=]\s*(?:["'](.*?)["']|([^,;(\[\t]+))|(digital))""",
    re.I,
)
_CHANNEL_UNIT = re.compile(rf"(?:units? *[:=] *|[\[(])({UNIT})(?!\w)", re.I)


def parse_number(text: str) -> float:
    """Parse a number with a decimal point or a decimal comma."""
    return float(text.replace(",", "."))


def interval_to_rate(value: str, unit: str) -> float:
    """Convert a sampling interval such as ("0.5", "ms") to Hz, rounding off floating-point error."""
    return float(f"{1 / (parse_number(value) * SECONDS_PER_UNIT[unit.lower()]):.10g}")


def find_stated_rate(layout: TextLayout) -> float | None:
    """Return the first sampling rate in Hz in the preamble, or else that of a stated interval, or None."""
    for line, below in zip(layout.preamble, [*layout.preamble[1:], ""], strict=False):
        if match := _RATE.search(line):
            return parse_number(match[2]) * (1000 if "khz" in f"{match[1]}{match[3]}".lower() else 1)
        # The rate may also be in a row of values below a row of keys.
        for key, value in zip(layout.dialect.split(line), layout.dialect.split(below or " "), strict=False):
            if re.fullmatch(_RATE_NAME, key, re.I) and re.fullmatch(NUMBER, value, re.I):
                return parse_number(value)
    intervals = (
        match for line in layout.preamble if (match := _INTERVAL.search(line)) and parse_number(match[1])
    )
    return next((interval_to_rate(*match.groups()) for match in intervals), None)


def find_stated_unit(layout: TextLayout) -> str:
    """Return the signals' unit from a row of values below a row of keys, or "" if there is none."""
    for line, below in pairwise(layout.preamble):
        for key, value in zip(layout.dialect.split(line), layout.dialect.split(below), strict=False):
            if key.lower() in ("unit", "units") and re.fullmatch(UNIT, value, re.I):
                return value
    return ""


def find_channel_descriptions(layout: TextLayout) -> list[tuple[str, str]]:
    """Parse preamble lines such as "Channel 1: 'Biceps' (mV)".

    Args:
        layout: The table's layout.

    Returns:
        The name and unit of each column, or an empty list unless every used column has such a line.
    """
    descriptions = []
    for line in layout.preamble:
        if match := _CHANNEL_LINE.match(line):
            unit = _CHANNEL_UNIT.search(line, match.end())
            descriptions.append((match[match.lastindex or 0].strip(), unit[1] if unit else ""))
    if len(descriptions) < len(layout.cell_types.rstrip()) or len(descriptions) > len(layout.cell_types):
        return []
    return descriptions + [("", "")] * (len(layout.cell_types) - len(descriptions))
