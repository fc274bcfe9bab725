"""Dotted paths into a tree, and the usual names of its variables."""

import re
from collections.abc import Sequence

# Patterns for the last component of a path. The label patterns are in order of priority.
_IN_HERTZ = r"([_ ]?(in)?[_ ]?(hz|hertz))?"
SAMPLING_RATE = r"fs|sf|sfreq|srate|sr|f?sampl(e|ing)?[_ ]?(rate|freq(uency)?)?|samp[_ ]?(rate|freq)|f_?samp"
ANY_RATE = rf"(rate|freq(uency)?){_IN_HERTZ}"
"""Names that usually denote the sampling rate, but may denote a filter's or a stimulator's frequency."""
RATE = rf"({SAMPLING_RATE}){_IN_HERTZ}|{ANY_RATE}"
PERIOD = r"ts|dt|(sampl(e|ing)[_ ]?)?(interval|period)"
CHANNEL_NAMES = r"channels?|ch(an(nel)?)?_?(names|labels)|names|columns|description"
EMG = r"s?emg"
ANY_SIGNAL = r"data|signals?|x"
SINGLE_NAME = r"title|name|label"
TIME = r"t|times?|time_?stamps?"
QUALIFIED_TIME = r".*(time|zeit).*|t[_ ].+|.+[_ ]t|t(s|ms|us|sec|vec|axis|emg)|(milli)?sec(ond)?s?|ms|millis"
"""Names such as time_ms, which denote a time vector only if its values rise."""
CLASS_OR_CHANNEL_LABEL = r"labels?"
CLASS_LABELS = "stimulus", "class(es)?|gestures?|y|(class|gesture|label)_?(name|id)"
_TRIAL_LABELS = r"(segment|trial|epoch|window)s?_?labels?"
LABELS = "restimulus", CLASS_OR_CHANNEL_LABEL, *CLASS_LABELS, _TRIAL_LABELS
SEGMENT_STARTS = r"trials?|onsets?|starts?|pos(itions?)?"
EVENT_CODES = r"codes?"
NOT_SIGNAL = "|".join([RATE, CHANNEL_NAMES, TIME, *LABELS, EVENT_CODES, "(re)?repetition"])

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")


def parent_of(path: str) -> str:
    """Return the branch that holds a path. The root is ""."""
    return path.rpartition(".")[0]


def name_of(path: str) -> str:
    """Return the last component of a path."""
    return path.rpartition(".")[2]


def join_path(branch: str, name: str) -> str:
    """Return the path of a name within a branch."""
    return f"{branch}.{name}" if branch else name


def split_words(text: str) -> list[str]:
    """Split a name or a path into lower-case words: "run2.EMGSampleRate" gives run, 2, emg, sample, rate."""
    return [word.lower() for word in _WORD.findall(text)]


def name_matches(path: str, pattern: str) -> bool:
    """Return whether the last component of a path matches a pattern, ignoring case."""
    return re.fullmatch(pattern, name_of(path), re.I) is not None


def is_within(path: str, branch: str) -> bool:
    """Return whether a path is `branch` or lies below it. The empty branch is the root."""
    return not branch or path == branch or path.startswith(f"{branch}.")


def shared_depth(path: str, other: str) -> int:
    """Count the leading components that two paths share."""
    components, other_components = path.split("."), other.split(".")
    differences = (k for k, (a, b) in enumerate(zip(components, other_components, strict=False)) if a != b)
    return next(differences, min(len(components), len(other_components)))


def is_numbered_series(paths: Sequence[str]) -> bool:
    """Return whether the paths differ only in their branch numbers, like trial_1.emg and trial_2.emg."""
    return len({re.sub(r"\d+(?=[^.]*\.)|(?<![^.])\d+$", "#", path) for path in paths}) == 1


def strip_padding(name: str) -> str:
    """Remove the NUL bytes with which some amplifiers' software pads the names in a MATLAB file."""
    return name.partition("\0")[0]


def to_path(variable: str | None) -> str:
    """Convert the `variable` option, whose separator may be a slash, to a path. None is the root."""
    return ".".join(map(strip_padding, re.split("[./]", (variable or "").strip("/"))))


def _split_item_numbers(path: str) -> tuple[str, str]:
    """Split a path into that of its names and that of its item numbers: "runs.2.emg" -> "runs.emg", "2"."""
    components = path.split(".")
    names = [component for component in components if not component.isdecimal()]
    return ".".join(names), ".".join(filter(str.isdecimal, components))


def select_paths(paths: Sequence[str], variable: str | None) -> list[str]:
    """Return the paths that lie within `variable`.

    If none does, the item numbers may be left out or come last. So `runs.emg` selects the EMG of every run,
    and `runs.emg.2`, by which release 0.4 addressed the struct arrays of a v7.3 file, is `runs.2.emg`.
    """
    branch = to_path(variable)
    if selected := [path for path in paths if is_within(path, branch)]:
        return selected
    names, numbers = _split_item_numbers(branch)
    return [
        path for path in paths if names and all(map(is_within, _split_item_numbers(path), (names, numbers)))
    ]
