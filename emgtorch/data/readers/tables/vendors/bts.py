"""Text exports (.emt) of BTS Bioengineering, which state one unit for all channels."""

import re

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import vendor


def _fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
    """Apply the unit from the preamble to the signal columns that have none."""
    match = re.search(r"Measure unit:[ \t]*(\S+)", "\n".join(layout.preamble))
    for column in columns:
        if match and column.role == "signal":
            column.unit = column.unit or match[1]


@vendor(r"\ABTS ASCII format")
def bts(request: Request, raw: bytes) -> list[Section]:
    return [Section(raw, fix_columns=_fix_columns)]
