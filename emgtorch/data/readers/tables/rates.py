"""Finding the sampling rate in the lines above a table, as a setting or in a sentence."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from emgtorch.data.provenance import Basis
from emgtorch.data.readers.tables.header import TextLayout
from emgtorch.data.readers.tables.preamble import NUMBER, interval_to_rate, parse_number

_MAX_QUOTED_CHARACTERS = 120
_MAX_FILTER_HZ = 500  # The usual upper edge of the band of surface EMG.
_FILTER = re.compile(
    r"\b(filter|notch|(band|low|high)[ -]?(pass|stop|width)|cut[ -]?off|mains|power[ -]?line"
    r"|line freq|stimul)",
    re.I,
)

# Settings, such as "Sampling rate: 2000 Hz".
_RATE_NAME = r"sampl(?:e|ing)[ _-]?(?:rate|freq(?:uency)?)|s?rate|fs|frequency"
_RATE = re.compile(
    rf"(?:^[\W_]*(?:emg )?(?:{_RATE_NAME})|\b(?:sampl\w+[ _-]?(?:rate|freq\w*)|fs))"
    rf"[ _]*[\[(]?(k?hz)?[\])]?[\s\"':=,;]*{NUMBER} *(k?hz)?",
    re.I,
)
_BARE_FREQUENCY = re.compile(r"[\W_]*frequency", re.I)
_INTERVAL = re.compile(
    rf"^[\W_]*(?:sampl\w+[ _-]?(?:interval|period)|interval|dt)[\s\"':=,;]*{NUMBER} *([mµμu]?s(?:ec)?)\b",
    re.I,
)

# Sentences. Only these words may stand between "sampled" and the number, so that "sampled, and filtered at
# 500 Hz" does not match.
_LINKING_WORDS = (
    r"(?:[\s:=]+(?:was|is|set|fixed|kept|used|equals?|at|to|of|with|for|an?|the|all|each|s?emg|signals?|data"
    r"|channels?|sampling|rate|frequency|\w+ously))+"
)
_VALUE = r"(?<![\d.,])(?P<number>\d{1,3}[, ]\d{3}(?= ?[hs])|\d+(?:[.,]\d+)?) ?(?P<kilo>k|kilo)?"
_HERTZ = r"(?:hz|hertz)\b"
_RATE_IN_WORDS = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"\b(?:sampl(?:ed|ing|e rate)|digiti[sz]ed|recorded|acquired|collected"
        rf"|acquisition (?:rate|frequency)){_LINKING_WORDS}[\s:=]+{_VALUE}{_HERTZ}",
        rf"{_VALUE}{_HERTZ} sampl(?:ing|e rate)",
        rf"{_VALUE}(?:samples ?(?:per |/ ?)s(?:ec(?:ond)?)?|sps)\b",
    )
]
_RESAMPLING = re.compile(r"(re|down|up|sub)[ -]?sampl(ed|ing)|decimat|original", re.I)
_OTHER_SENSOR = re.compile(
    r"\b(acc(el\w*)?|gyro\w*|imu|force|video|camera|kinemat\w+|motion|e[ec]g)s?\b", re.I
)
_RATE_WORD = re.compile(
    r"sampl\w+[ _-]?(rate|freq|interval|period)|sampled|rate\b|\b(fs|sps)\b|samples ?(per|/)", re.I
)


class StatedRate(NamedTuple):
    """A sampling rate in Hz, the text that gives it, and whether that text is a setting or a sentence."""

    fs: float
    source: str
    basis: Basis = "stated"


def _tidy(text: str) -> str:
    return " ".join(text.replace('"', "").strip("#%/ \t,;").split())[:_MAX_QUOTED_CHARACTERS]


def quote_preamble(text: str) -> str:
    """Say where a sampling rate stands, for `Channel.fs_source`."""
    return f'the preamble\'s "{_tidy(text)}"'


def _is_filter_frequency(fs: float, context: str) -> bool:
    """Return whether a setting that is only named "frequency" belongs to a filter or to the mains."""
    return fs <= _MAX_FILTER_HZ and bool(
        _FILTER.search(context) or re.search(r"\d ?(-|–|to) ?\d+ ?hz", context, re.I)
    )


def _iter_settings(layout: TextLayout) -> Iterator[tuple[StatedRate, bool]]:
    """Yield each sampling rate that is a setting, and whether its name is only "frequency"."""
    lines = ["", *layout.preamble, ""]
    for above, line, below in zip(lines, lines[1:], lines[2:], strict=False):
        if match := _RATE.search(line):
            is_kilo = "khz" in f"{match[1]}{match[3]}".lower()
            has_thousands = match[3] and not is_kilo and re.fullmatch(r"[1-9],\d{3}", match[2])
            fs = parse_number(match[2]) * (1000 if is_kilo or has_thousands else 1)
            is_bare = bool(_BARE_FREQUENCY.match(match[0]))
            heading = "" if re.search(r"\d", above) else above  # Such as "[Notch filter]".
            if not (is_bare and _is_filter_frequency(fs, f"{heading} {line}")):
                yield StatedRate(fs, quote_preamble(match[0])), is_bare
        # The rate may also be in a row of values below a row of keys.
        previous = ""
        for key, value in zip(layout.dialect.split(line), layout.dialect.split(below or " "), strict=False):
            if re.fullmatch(_RATE_NAME, key, re.I) and re.fullmatch(NUMBER, value, re.I):
                is_bare = bool(_BARE_FREQUENCY.match(key))
                if not (is_bare and _is_filter_frequency(parse_number(value), previous)):
                    yield StatedRate(parse_number(value), quote_preamble(f"{key}: {value}")), is_bare
            previous = f"{key} {value}"


def find_stated_rate(layout: TextLayout) -> StatedRate | None:
    """Return the sampling rate that a setting in the preamble gives, or else that of a stated interval."""
    if settings := list(_iter_settings(layout)):
        return min(settings, key=lambda setting: setting[1])[0]  # "Sampling rate" outranks "frequency".
    for line in layout.preamble:
        if (match := _INTERVAL.search(line)) and parse_number(match[1]):
            return StatedRate(interval_to_rate(*match.groups()), quote_preamble(match[0]))
    return None


def find_rate_in_words(preamble: list[str]) -> StatedRate | None:
    """Return the sampling rate that a sentence gives, such as "It was sampled at 2 kHz".

    Returns:
        None if there is doubt: the lines give several rates, another sensor's rate, or mention resampling.
    """
    rates: dict[float, StatedRate] = {}
    for line in preamble:
        if _RESAMPLING.search(line):
            return None
        for sentence in re.split(r"[.;]\s", line):
            for match in (match for pattern in _RATE_IN_WORDS for match in pattern.finditer(sentence)):
                if _FILTER.match(sentence[match.end() :].lstrip()):
                    continue
                if _OTHER_SENSOR.search(sentence):
                    return None
                number = match["number"] if match["kilo"] else re.sub(r"[, ](?=\d{3}$)", "", match["number"])
                fs = parse_number(number) * (1000 if match["kilo"] else 1)
                rates.setdefault(fs, StatedRate(fs, quote_preamble(match[0]), "inferred"))
    return next(iter(rates.values())) if len(rates) == 1 and all(rates) else None


def find_rate_hints(preamble: list[str]) -> list[str]:
    """Return the lines that may give the sampling rate. A filter's frequency alone is no such line."""
    return [
        _tidy(line)
        for line in preamble
        if re.search(r"\d", line)
        and (
            _RATE_WORD.search(line) or (re.search(r"(?<![a-j])hz\b", line, re.I) and not _FILTER.search(line))
        )
    ]
