"""Translating the words by which files state a channel's type, and telling a statement from a default."""

import re
from collections.abc import Sequence

# Patterns for one lower-case word. BITalino appends "BIT" or "BITREV" to the names of its sensors.
_SPELLINGS = {
    "emg": r"(hd)?[si]?emg|electromyogra\w+",
    "eeg": r"eeg|electroencephalogra\w+",
    "ecg": r"e[ck]g|electrocardiogra\w+",
    "eog": r"[hv]?eog|electrooculogra\w+",
    "eda": r"eda|gsr",
    "respiration": r"resp(iration)?",
    "pulse": r"ppg|bvp",
    "force": r"forces?",
    "motion": r"acc(el\w*)?|gyro(scope)?|imu|mocap",
}
_PATTERNS = {name: re.compile(rf"(?:{pattern})(bit(rev)?)?") for name, pattern in _SPELLINGS.items()}
# The terms of MNE, BIDS and OpenSignals for an input of any kind. Triggers are found by their values.
_UNSPECIFIC_TERMS = {"misc", "other", "bio", "adc", "aux", "exg", "raw", "custom", "n/a", "trig", "stim"}


def find_type_in_text(text: str) -> str:
    """Return the type that free text names, such as "emg" for "Surface EMG", or "" if it names not one."""
    words = re.findall(r"[a-z]+", text.lower())
    types = {name for name, pattern in _PATTERNS.items() if any(map(pattern.fullmatch, words))}
    return types.pop() if len(types) == 1 else ""


def parse_type_term(term: str) -> str:
    """Return the type for a term from a format's own vocabulary. An unfamiliar term stands for itself."""
    term = term.strip().lower()
    is_unspecific = term in _UNSPECIFIC_TERMS or term.startswith("custom/")
    return "" if is_unspecific else find_type_in_text(term) or term


def drop_default_eeg(types: Sequence[str]) -> list[str]:
    """Drop the type "eeg" unless some channel has the type "emg".

    MNE, the files that it exports and many amplifiers' programs call every channel EEG until the user says
    otherwise. Where nobody has marked the EMG, it is likely to be among those channels.
    """
    return [name if name != "eeg" or "emg" in types else "" for name in types]
