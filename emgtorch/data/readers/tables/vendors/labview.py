"""LabVIEW measurement files (.lvm). The preamble has one cell per channel, and X_Value is the time."""

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.preamble import interval_to_rate
from emgtorch.data.readers.tables.rates import StatedRate, quote_preamble
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import vendor


def _fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
    """Identify the time column, and set the units and sampling rates from the preamble."""
    fields = {cells[0]: cells for cells in map(layout.dialect.split, layout.preamble)}
    units, periods = ([*fields.get(key, []), *[""] * len(columns)] for key in ("Y_Unit_Label", "Delta_X"))
    has_times = layout.cell_types.startswith("n")
    for k, column in enumerate(columns):
        if column.name == "X_Value":
            column.role = "time" if has_times else "other"
            column.unit = "s"
        elif column.role == "signal":
            column.unit = column.unit or units[k].replace("Volts", "V")
            if periods[k] and not has_times:  # Times are more exact, as a period has only six decimals.
                source = quote_preamble(f"Delta_X {periods[k]}")
                column.rate = StatedRate(interval_to_rate(periods[k], "s"), source)


@vendor(r"\ALabVIEW Measurement")
def labview(request: Request, raw: bytes) -> list[Section]:
    return [Section(raw, fix_columns=_fix_columns)]
