"""What the names and units of channels say about their types."""

import re
import unicodedata
from collections.abc import Sequence

from emgtorch.data.units import conversion_factor

MECHANICAL_TYPES = "force", "motion", "auxiliary"
"""The types that are no electrical signal of the body. "auxiliary" is a device's state, or a trigger."""

_EMG_OR_EXG = re.compile(r"e[mx]g", re.I)
_MUSCLE = re.compile(
    r"muscle|[bt]r?icep|femor|vast[ou]|tibialis|gastroc|soleus|delt[o ]|flexor|extensor|carpi|brachi|pector"
    r"|trapez|glute|semitend|semimem|rect[ou]s?\b|latiss|masseter|erector|perone|abductor|adductor"
    r"|[ps]\w+nator|digitorum|pollicis|inteross|thenar|quadricep|hamstring|gracilis|sartorius|oblique"
    r"|serratus|spinatus|multifid|sternoc|diaphragm|temporalis|frontalis|zygomat|corrugator|orbicular"
    r"|\b(chin|submental|quads?|tib ant)\b"
    # Abbreviations, perhaps after the side. Those that other signals share, such as RA and BR, are left out.
    r"|\b[lr]?(ta|sol|gas|g[lm]|[lm]g|v[lm]|vmo|rf|bf|tfl|gmed|gmax|bb|tb|scm|fdi|apb|adm|fc[ru]|ecr[lb]?"
    r"|ecu|edc|fd[sp])\b"
)


def _words(pattern: str) -> re.Pattern[str]:
    """Compile a pattern for complete words, so that "accessory" is not taken for an accelerometer."""
    return re.compile(rf"\b({pattern})\b")


_MECHANICAL_NAMES = {
    "force": _words(r"force|torque|moment|load|pressure|[fm][xyz]"),
    "motion": _words(
        r"acc(el\w*)?[xyz]?|gyro?(scope)?[xyz]?|mag(n|netometer)?[xyz]?|imu|orientation|quat\w*|euler"
        r"|roll|pitch|yaw|angles?|goni\w*|position|velocity|glove|[ag][xyz]"
    ),
    "auxiliary": _words(r"rssi|temp(erature)?|battery|status"),
}
_BIOPOTENTIAL_NAMES = {"eeg": _words("eeg"), "ecg": _words("e[ck]g"), "eog": _words("[hvlr]?eog")}
# A muscle's name outranks these, as in "Trapezius trigger point".
_OTHER_NAMES = {
    "eda": _words("eda|gsr"),
    "respiration": _words(r"re?sp|respirat\w*|breath\w*|airflow|snor\w*"),
    "pulse": _words(r"ppg|bvp|pleth\w*|s[ap] ?o|pulse|heart ?rate"),
    "auxiliary": _words(r"trig(ger)?|ttl|sync|(foot ?)?switch"),
}
_UNITS = {
    "force": re.compile(r"k?n([.·*]?m?m)?|kg", re.I),
    "motion": re.compile(r"(deg(rees?)?|°|rad|[cm]?m)(/s(ec)?(\^?2|²|/s)?)?|g", re.I),
    "auxiliary": re.compile(r"dbm?", re.I),
}
_COORDINATE = re.compile(r"(.*pos|vel|[va])?[ _.]?[xyz]", re.I)
# Sites of the 10-20 system, perhaps with a reference. Names such as C3 are also used for numbered channels.
_SCALP_SITE = re.compile(r"(fp|af|f[tc]?|tp?|cp?|po?|o)(z|\d\d?)([-:_ ].*)?", re.I)
_REFERENCE = re.compile(r"[-:]([am][12]|ref)", re.I)


def _normalise_name(name: str) -> str:
    """Convert a name to lower-case, unaccented words, separated by spaces: "AccX_1" becomes "acc x"."""
    name = "".join(
        letter for letter in unicodedata.normalize("NFD", name) if not unicodedata.combining(letter)
    )
    return re.sub(r"[\W\d_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()


def _find_type(patterns: dict[str, re.Pattern[str]], words: str) -> str:
    return next((channel_type for channel_type, pattern in patterns.items() if pattern.search(words)), "")


def is_named_emg(name: str) -> bool:
    """Return whether a name says EMG or ExG, and is not that of a motion sensor built into an EMG unit."""
    last_match = [*_EMG_OR_EXG.finditer(name)][-1:]
    return bool(last_match) and not _find_type(
        _MECHANICAL_NAMES, _normalise_name(name[last_match[0].end() :])
    )


def is_voltage(unit: str) -> bool:
    """Return whether a unit is the volt, with any prefix."""
    return bool(unit) and conversion_factor(unit, "V") is not None


def type_from_unit(unit: str) -> str:
    """Return the type that a unit implies, or "". Volts imply none, as any sensor may be stored in them."""
    return next((channel_type for channel_type, pattern in _UNITS.items() if pattern.fullmatch(unit)), "")


def type_from_name(name: str) -> str:
    """Return the type that a name implies, or "".

    Example:
        >>> [type_from_name(name) for name in ("EMG 1", "L_Soleus", "Biceps force", "EKG", "A1")]
        ['emg', 'emg', 'force', 'ecg', '']
    """
    if is_named_emg(name):
        return "emg"
    words = _normalise_name(name)
    return (
        _find_type(_MECHANICAL_NAMES, words)
        or _find_type(_BIOPOTENTIAL_NAMES, words)
        or ("emg" if _MUSCLE.search(words) else _find_type(_OTHER_NAMES, words))
    )


def is_coordinate(name: str) -> bool:
    """Return whether a name is a bare axis, such as "x", or its position, velocity or acceleration."""
    return bool(_COORDINATE.fullmatch(name))


def find_scalp_sites(names: Sequence[str]) -> set[str]:
    """Return the names that are EEG electrodes of the 10-20 system.

    There must be several, and one must be frontopolar, on the midline or referenced, as no numbered channel
    is. A name such as Fz beside Fx is an axis.
    """
    matches = {name: match for name in names if (match := _SCALP_SITE.fullmatch(name))}
    folded = {name.lower() for name in names}
    sites = {
        name: match
        for name, match in matches.items()
        if f"{match[1]}x{match[3] or ''}".lower() not in folded
        and type_from_name(match[3] or "") not in ("emg", *MECHANICAL_TYPES)
    }
    is_certain = any(
        match[1].lower() == "fp" or match[2].lower() == "z" or _REFERENCE.fullmatch(match[3] or "")
        for match in sites.values()
    )
    return set(sites) if len(sites) > 1 and is_certain else set()


def may_be_emg(name: str, unit: str, channel_type: str) -> bool:
    """Return whether a channel is EMG by its type or, if that is "", whether its name and unit allow it."""
    if channel_type:
        return channel_type == "emg"
    return is_named_emg(name) or not (type_from_unit(unit) or type_from_name(name) in MECHANICAL_TYPES)
