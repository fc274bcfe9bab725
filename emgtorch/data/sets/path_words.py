"""The words in paths that suggest a field. A path with none of them has more readings, and no fewer."""

import re
from collections.abc import Collection, Iterable


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


PREFIXES = {
    "subject": _words("sub subj subject participant user person patient"),
    "session": _words("ses sess session day"),
    "repetition": _words("rep repetition trial take run cycle"),
    "label": _words("class gesture label motion movement"),
}
"""The words that commonly precede each field's number."""
INITIALS = {
    "subject": _words("s p u"),
    "session": _words("d s"),
    "repetition": _words("r t"),
    "label": _words("c g"),
}
"""The same for single letters, which are weaker evidence."""

MOVEMENTS = _words(
    "rest relax neutral idle fist open close grip grasp pinch flex flexion ext extend extension pronation "
    "supination wave spread point thumb index finger wrist hand rock paper scissors walk walking sit stand"
)
SESSIONS = _words("train training test testing val validation calibration")
GROUPS = _words("control controls healthy patient patients als amputee amputees stroke female male")
CHANNELS = _words("ch chan channel electrode")
SENSORS = _words("emg semg eeg ecg imu acc gyro force glove angles")

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*")


def has_word(values: Iterable[str], vocabulary: Collection[str]) -> bool:
    """Return whether any of the values contains a word of the vocabulary.

    Example:
        >>> has_word(["WristUp", "other"], MOVEMENTS), has_word(["forest"], MOVEMENTS)
        (True, False)
    """
    return any(word.lower() in vocabulary for value in set(values) for word in _WORD.findall(value))
