"""The little that each vendor's preamble needs: rates, and the names that stand outside the table."""

import json
import re

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.text_layout import Layout

_VALUE = r"([0-9]+(?:[.,][0-9]+)?(?:e[-+]?[0-9]+)?)"
_RATE_NAME = r"sampl(?:e|ing)[ _-]?(?:rate|freq(?:uency)?)|s?rate|fs|frequency"
_RATE = re.compile(
    rf"(?:^[\W_]*(?:emg )?(?:{_RATE_NAME})|\b(?:sampl\w+[ _-]?(?:rate|freq\w*)|fs))"
    rf"[ _]*[\[(]?(k?hz)?[\])]?[\s\"':=,;]*{_VALUE} *(khz)?",
    re.I,
)
_DELSYS = re.compile(
    rf"Label: (.*?) Sampling frequency: {_VALUE} Number of points: (\d+).*? Unit: (.*?) Domain", re.I
)


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _stated_rate(layout: Layout) -> float | None:
    for line, below in zip(layout.preamble, [*layout.preamble[1:], ""], strict=False):
        if found := _RATE.search(line):
            return _number(found[2]) * (1000 if "khz" in f"{found[1]}{found[3]}".lower() else 1)
        for key, value in zip(layout.dialect.split(line), layout.dialect.split(below or " "), strict=False):
            if re.fullmatch(_RATE_NAME, key, re.I) and re.fullmatch(_VALUE, value, re.I):
                return _number(value)  # Noraxon: a row of keys over a row of values
    return None


def _opensignals(request: Request, layout: Layout) -> Layout | None:
    line = next((line for line in layout.preamble if '"sampling rate"' in line), None)
    if line is None:
        return None
    try:
        devices = sorted(json.loads(line[line.index("{") :]).values(), key=lambda d: d.get("position", 0))
        pairs = [(name, device) for device in devices for name in device["column"]]
        names = [name if name in device["label"] else f"digital {name}" for name, device in pairs]
        rates: list[float | None] = [float(device["sampling rate"]) for _, device in pairs]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise request.error(f"its OpenSignals header is damaged ({error})") from error
    if len(names) != len(layout.kinds.rstrip()):
        raise request.error(
            f"line {layout.start + 1} has {len(layout.kinds.rstrip())} columns, the header has {len(names)}"
        )
    spare = len(layout.kinds) - len(names)
    return layout._replace(names=names + [""] * spare, rates=rates + [None] * spare)


def read_preamble(request: Request, layout: Layout) -> tuple[Layout, dict[str, int]]:
    """The layout with the preamble's rates, names and units; and the lengths that it promises."""
    if found := _opensignals(request, layout):
        return found, {}
    delsys = {match[1].strip(): match for line in layout.preamble if (match := _DELSYS.search(line))}
    if delsys and layout.names:
        matches = [delsys.get(name) for name in layout.names]
        rates = [_number(match[2]) if match else None for match in matches]
        units = [
            match[4].strip() if match else unit for match, unit in zip(matches, layout.units, strict=True)
        ]
        return layout._replace(rates=rates, units=units), {
            name: int(match[3]) for name, match in delsys.items()
        }
    rate = _stated_rate(layout)
    return layout._replace(rates=[own or rate for own in layout.rates]), {}
