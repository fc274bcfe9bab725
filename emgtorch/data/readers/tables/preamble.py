"""Parsing of numbers, the unit and the channel names from the free-form lines above a table."""

import re
from itertools import pairwise

from emgtorch.data.readers.tables.header import UNIT, TextLayout
from emgtorch.data.readers.timing import SECONDS_PER_UNIT

NUMBER = r"([0-9]+(?:[.,][0-9]+)?(?:e[-+]?[0-9]+)?)"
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
