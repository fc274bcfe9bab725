"""OpenSignals text files from BITalino and biosignalsplux devices, whose header is a line of JSON."""

import json
from typing import Any

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.stated_types import parse_type_term
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.rates import StatedRate, quote_preamble
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import vendor


def _describe_device(device: dict[str, Any]) -> list[TableColumn]:
    """Describe the columns of one device. Their numbers count within that device."""
    fs = float(device["sampling rate"])
    rate = StatedRate(fs, quote_preamble(f"sampling rate: {fs:g}"))
    labels = device["label"]
    sensors = device.get("sensor", [])
    types = (
        dict(zip(labels, map(parse_type_term, sensors), strict=True)) if len(sensors) == len(labels) else {}
    )
    return [
        TableColumn(
            number,
            name,
            "signal" if name in labels else "counter" if name == "nSeq" else "other",
            rate=rate,
            type=types.get(name, ""),
        )
        for number, name in enumerate(device["column"], 1)
    ]


@vendor(r'^"?#.*\{.*"sampling rate"|\A# OpenSignals Text File')
def opensignals(request: Request, raw: bytes) -> list[Section]:
    """Take each column's name, role, type and sampling rate from the JSON header."""

    def fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
        try:
            line = next(line for line in layout.preamble if '"sampling rate"' in line)
            devices = sorted(
                json.loads(line[line.index("{") :]).values(), key=lambda device: device.get("position", 0)
            )
            descriptions = [column for device in devices for column in _describe_device(device)]
        except (StopIteration, ValueError, KeyError, TypeError, AttributeError) as error:
            raise request.error(f"its OpenSignals header is damaged ({error})") from error
        n_used = len(layout.cell_types.rstrip())
        if len(descriptions) != n_used:
            raise request.error(
                f"line {layout.start + 1} has {n_used} columns, the header has {len(descriptions)}"
            )
        for column, description in zip(columns, descriptions, strict=False):
            column.name = description.name
            column.role = description.role
            column.rate = description.rate
            column.type = description.type

    return [Section(raw, fix_columns=fix_columns)]
