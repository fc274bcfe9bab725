"""OpenSignals text files from BITalino and biosignalsplux devices, whose header is a line of JSON."""

import json

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.columns import TableColumn
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.table import Section
from emgtorch.data.readers.tables.vendors.base import vendor


@vendor(r'^"?#.*\{.*"sampling rate"|\A# OpenSignals Text File')
def opensignals(request: Request, raw: bytes) -> list[Section]:
    """Take each column's name, role and sampling rate from the JSON header."""

    def fix_columns(columns: list[TableColumn], layout: TextLayout) -> None:
        try:
            line = next(line for line in layout.preamble if '"sampling rate"' in line)
            devices = sorted(
                json.loads(line[line.index("{") :]).values(), key=lambda device: device.get("position", 0)
            )
            descriptions = [
                (name, name in device["label"], float(device["sampling rate"]))
                for device in devices
                for name in device["column"]
            ]
        except (StopIteration, ValueError, KeyError, TypeError, AttributeError) as error:
            raise request.error(f"its OpenSignals header is damaged ({error})") from error
        n_used = len(layout.cell_types.rstrip())
        if len(descriptions) != n_used:
            raise request.error(
                f"line {layout.start + 1} has {n_used} columns, the header has {len(descriptions)}"
            )
        for column, (name, is_signal, fs) in zip(columns, descriptions, strict=False):
            column.name = name
            column.fs = fs
            column.role = "signal" if is_signal else "counter" if name == "nSeq" else "other"

    return [Section(raw, fix_columns=fix_columns)]
