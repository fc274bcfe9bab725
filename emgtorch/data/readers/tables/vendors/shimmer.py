"""Text exports of Shimmer Consensys: a line that names the separator, a row of names, and a row of units."""

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import split_first_lines, vendor

_HEADER_LINES = 3


@vendor(r'\A"?sep=.*\n.*Timestamp\w*_(?:UN)?CAL')
def shimmer(request: Request, raw: bytes) -> list[Section]:
    """Name the columns from the header. The first timestamp column is the time."""
    (_, names, units), body = split_first_lines(raw, _HEADER_LINES)

    def fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
        for column, name, unit in zip(
            columns, layout.dialect.split(names), layout.dialect.split(units), strict=False
        ):
            column.name = name
            column.former_name = unit
            column.unit = "" if unit == "no_units" else unit
            column.sensor = "status" if "Status" in name or "Event_Marker" in name else ""
            if "Timestamp" in name:
                column.role = "other" if any(earlier.role == "time" for earlier in columns) else "time"

    return [Section(body, _HEADER_LINES, fix_columns, has_header=False)]
