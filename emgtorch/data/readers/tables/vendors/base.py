"""What a vendor's definition is: a signature, and a function that cuts a file into sections."""

import re
from collections.abc import Callable
from typing import NamedTuple

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.table import Section

Sections = Callable[[Request, bytes], list[Section]]


class Vendor(NamedTuple):
    """`signature` is searched for in the head of a file."""

    signature: re.Pattern[bytes]
    sections: Sections


VENDORS: dict[str, Vendor] = {}


def vendor(signature: str) -> Callable[[Sections], Sections]:
    """Register a function under its own name."""

    def register(sections: Sections) -> Sections:
        VENDORS[sections.__name__] = Vendor(re.compile(signature.encode(), re.M), sections)
        return sections

    return register


def take_lines(raw: bytes, count: int) -> tuple[list[str], bytes]:
    """The first lines, and the rest."""
    *lines, rest = raw.split(b"\n", count)
    if len(lines) < count:
        raise IndexError(count)
    return [line.decode() for line in lines], rest
