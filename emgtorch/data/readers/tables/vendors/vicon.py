"""Text exports of Vicon Nexus, which hold several tables, each under its title and sampling rate."""

import functools
import re

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.rates import StatedRate
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import vendor

_TITLE = r'^"?(Devices|Trajectories|Model Outputs|Joints|Segments|Events)"?[,;\t]*\n"?([\d.]+)"?[,;\t]*\n'


def _set_sampling_rate(rate: StatedRate, columns: list[TableColumn], _: TextLayout) -> None:
    for column in columns:
        column.rate = rate


@vendor(_TITLE)
def vicon(request: Request, raw: bytes) -> list[Section]:
    """Return one section per table, except for the table of events."""
    titles = list(re.finditer(_TITLE.encode(), raw, re.M))
    ends = [*(title.start() for title in titles[1:]), len(raw)]
    return [
        Section(
            raw[title.end() : end],
            raw.count(b"\n", 0, title.end()),
            functools.partial(
                _set_sampling_rate, StatedRate(float(title[2]), f'the line below "{title[1].decode()}"')
            ),
        )
        for title, end in zip(titles, ends, strict=False)
        if title[1] != b"Events"
    ]
