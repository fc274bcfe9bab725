"""Which of a recording's signals are EMG, by what their names and units say."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from emgtorch.data.units import conversion

_EMG = re.compile(r"e[mx]g", re.I)
_MUSCLE = re.compile(
    r"muscle|[bt]r?icep|femor|vast[ou]|tibialis|gastroc|soleus|delt[o ]|flexor|extensor|carpi|brachi|pector"
    r"|trapez|glute|semitend|rect[ou]s?\b|latiss|masseter|erector|perone|abductor|adductor|[ps]\w+nator",
    re.I,
)
# Whole words, so that "accessory" is no accelerometer.
_MECHANICAL = re.compile(
    r"\b(acc(el\w*)?[xyz]?|gyro?(scope)?[xyz]?|mag(n|netometer)?[xyz]?|imu|orientation|quat\w*|euler"
    r"|roll|pitch|yaw|angles?|goni\w*|position|velocity|force|torque|moment|load|pressure|glove"
    r"|[fm][xyz]|rssi|temp(erature)?|battery|status)\b"
)
_OTHER_POTENTIAL = re.compile(r"\b(eeg|e[ck]g|[hv]?eog|eda|gsr|fp|(af|f|fc|c|cp|p|po|o)z)\b")
_MECHANICAL_UNIT = re.compile(
    r"(deg(rees?)?|°|rad|[cm]?m)(/s(ec)?(\^?2|²|/s)?)?|g|k?n([.·*]?m?m)?|kg|dbm?", re.I
)


def _words(name: str) -> str:
    """The name in lower case with no accents, and with its words apart: "AccX_1" becomes "acc x"."""
    name = "".join(
        letter for letter in unicodedata.normalize("NFD", name) if not unicodedata.combining(letter)
    )
    return re.sub(r"[\W\d_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()


def is_named_emg(name: str) -> bool:
    """Whether a channel is called EMG, and is not a motion sensor that an EMG unit carries."""
    last = [*_EMG.finditer(name)][-1:]
    return bool(last) and not _MECHANICAL.search(_words(name[last[0].end() :]))


def is_mechanical(name: str, unit: str) -> bool:
    """Whether a channel is marked as an angle, a motion, a force or a device's state."""
    return not is_named_emg(name) and bool(
        _MECHANICAL.search(_words(name)) or _MECHANICAL_UNIT.fullmatch(unit)
    )


def rows_that_are_no_emg(names: Sequence[str], units: Sequence[str], given: Collection[str]) -> list[int]:
    """Where some channels are marked as EMG, all the others; or else those marked as something else.

    A name marks a channel as EMG, and so does a voltage that no name explains otherwise. A muscle's name does
    not by itself, as its neighbours may be abbreviated. If no channel would be left, all stay.
    """
    channels = list(zip(names, units, strict=True))
    named = {row for row, (name, _) in enumerate(channels) if is_named_emg(name)}
    other = {
        row
        for row, (name, unit) in enumerate(channels)
        if is_mechanical(name, unit) or (named and row not in named and _OTHER_POTENTIAL.search(_words(name)))
    }
    voltages = {row for row, (_, unit) in enumerate(channels) if unit and conversion(unit, "V") is not None}
    if marked := (named | voltages) - other:
        muscles = {row for row, (name, _) in enumerate(channels) if _MUSCLE.search(_words(name))} - other
        other = set(range(len(channels))) - marked - muscles
    left_out = [row for row in sorted(other) if channels[row][0] not in given]
    return left_out if len(left_out) < len(channels) else []
