"""Detection of channel names that repeat for several classes or trials, which lie side by side in one file.

Names also repeat for sides, muscles, axes, devices and electrode arrays, which are channels of one recording.
No list of those could be complete, so the groups need positive evidence of being classes or trials.
"""

import fnmatch
import functools
import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

from emgtorch.data.channel_metadata import is_named_emg, type_from_name
from emgtorch.data.provenance import list_channels
from emgtorch.errors import warn

_MIN_GROUP_SIZE = 2  # Single channels such as "open" and "close" are named after what they control.
_MIN_UNKNOWN_GROUPS = 3  # Two groups with unknown names are most often two sides.
_MIN_WORD_LENGTH = 4  # Shorter words are mostly abbreviations of muscles and devices.

_NUMBERED_TRIAL = (
    r"(?:trial|rep(?:etition)?|take|run|session|day|subj(?:ect)?|participant|class|gesture|movement|task)"
    r"[\W_]?\d+"
)
_TOKEN = re.compile(rf"{_NUMBERED_TRIAL}|s?emg|\d+|[^\W\d_]+", re.I)
_CLASS = re.compile(
    rf"{_NUMBERED_TRIAL}|rest(ing)?|relax(ed)?|idle|neutral|fist|open|closed?|(pinch|grip|grasp|point)(ing)?"
    r"|flexion|extension|(pron|supin|devi|rot)ation|a[bd]duction|(dorsi|plantar)flexion|spread|wave|rock|paper"
    r"|scissors|(walk|stand|squat|jump|lift|chew|swallow)(ing)?|(sitt|runn)ing|cylindrical|spherical|hook|tripod",
    re.I,
)
# Words that tell apart the channels of one recording: places, and versions of one signal.
_SIDE_OR_AXIS = re.compile(r"[lrxyz]|[lr]t|left|right", re.I)
_PLACE_OR_VERSION = re.compile(
    r"left|right|upper|lower|mid|cent|top|bottom|front|back|inner|outer|prox|dist|medi|lat|ant|post|sup|inf"
    r"|dors|ventr|volar|long|short|deep|(fore)?arm|wrist|hand|leg|thigh|calf|shank|neck|grid|array|band|device"
    r"|raw|filt|rect|env|smooth|norm|proc|scal|clean|diff|mono|bipol|mean|peak|min|max|iemg|amp|freq|volt|cal",
    re.I,
)
_COPY_NUMBER = re.compile(r"(.*) \((\d+)\)")

_Tokens = tuple[str, ...]


class ChannelGroup(NamedTuple):
    """The channels of one class or trial, and the words that set their names apart, if there are any."""

    label: str
    names: tuple[str, ...]


def _tokenise(name: str) -> _Tokens:
    """Split a name into words and numbers: "Sensor1Fist" becomes ("Sensor", "1", "Fist")."""
    return tuple(_TOKEN.findall(re.sub(r"(?<=[a-z])(?=[A-Z])(?!EMG)", " ", name)))


def names_a_class(text: str) -> bool:
    """Return whether a text has a word for a movement or a numbered trial, such as "fist" or "trial 2"."""
    return any(map(_CLASS.fullmatch, _tokenise(text)))


def _names_a_muscle(text: str) -> bool:
    return type_from_name(text) == "emg" and not is_named_emg(text)


def _common_start(names: Sequence[_Tokens]) -> _Tokens:
    columns = takewhile(lambda tokens: len(set(tokens)) == 1, zip(*names, strict=False))
    return tuple(tokens[0] for tokens in columns)


class _Factors(NamedTuple):
    """The names of one group, as their common start, the tokens that vary, and their common end."""

    start: _Tokens
    members: tuple[_Tokens, ...]
    end: _Tokens

    @classmethod
    def of(cls, names: Sequence[_Tokens]) -> "_Factors":
        start = _common_start(names)
        rests = [name[len(start) :] for name in names]
        end = _common_start([rest[::-1] for rest in rests])[::-1]
        return cls(start, tuple(rest[: len(rest) - len(end)] for rest in rests), end)


def _iter_partitions(n_names: int) -> Iterator[list[range]]:
    """Yield each division of the indices into groups of one size, either consecutive or interleaved."""
    for size in range(n_names // 2, _MIN_GROUP_SIZE - 1, -1):
        if n_names % size == 0:
            n_groups = n_names // size
            yield [range(k * size, (k + 1) * size) for k in range(n_groups)]
            yield [range(k, n_names, n_groups) for k in range(n_groups)]


def _are_classes(labels: list[_Tokens], factors: list[_Factors]) -> bool:
    """Return whether groups are classes or trials, given the words that set each apart."""
    members = factors[0].members
    if not all(labels) or len(set(labels)) < len(labels):
        return False
    if all(_SIDE_OR_AXIS.fullmatch(token) for member in members for token in member):
        return False
    words = [word for label in labels for word in label]
    if any(map(_CLASS.fullmatch, words)):
        return True
    # An unknown word may name a class if it stands beside a muscle, or after a channel's number. Before the
    # number it would name a muscle or a device, as in "Supraspinatus 1".
    follows_number = len({group.start for group in factors}) == 1 and all(
        "".join(member).isdecimal() for member in members
    )
    return (
        len(labels) >= _MIN_UNKNOWN_GROUPS
        and (follows_number or all(_names_a_muscle(" ".join(member)) for member in members))
        and all(word.isalpha() and len(word) >= _MIN_WORD_LENGTH for word in words)
        and not any(_PLACE_OR_VERSION.match(word) or type_from_name(word) for word in words)
    )


def _find_copies(names: tuple[str, ...]) -> list[ChannelGroup]:
    """Find a list of muscles that comes again unchanged, as in "biceps", "triceps", "biceps (2)", ..."""
    originals = [match[1] if (match := _COPY_NUMBER.fullmatch(name)) else name for name in names]
    size = len(set(originals))
    is_repeated = _MIN_GROUP_SIZE <= size < len(names) and originals == [*names[:size]] * (len(names) // size)
    if not is_repeated or not all(map(_names_a_muscle, names[:size])):
        return []
    return [ChannelGroup("", names[k : k + size]) for k in range(0, len(names), size)]


@functools.lru_cache(maxsize=16)  # The files of a data set share their names.
def find_repeated_groups(names: tuple[str, ...]) -> tuple[ChannelGroup, ...]:
    """Find the groups in which the same channels repeat for each class or trial.

    Example:
        >>> [group.label for group in find_repeated_groups(("ch1 fist", "ch2 fist", "ch1 rest", "ch2 rest"))]
        ['fist', 'rest']
        >>> find_repeated_groups(("Biceps L", "Triceps L", "Biceps R", "Triceps R"))
        ()
    """
    tokens = [_tokenise(name) for name in names]
    if len({token for name in tokens for token in name if not token.isdecimal()}) < 2:
        return ()  # The channels are only numbered.
    for partition in _iter_partitions(len(names)):
        factors = [_Factors.of([tokens[k] for k in indices]) for indices in partition]
        members = factors[0].members
        if len(set(members)) < len(members) or any(group.members != members for group in factors):
            continue
        shared = set.intersection(*({*group.start, *group.end} for group in factors))
        labels = [tuple(word for word in group.start + group.end if word not in shared) for group in factors]
        if _are_classes(labels, factors):
            return tuple(
                ChannelGroup(" ".join(label), tuple(names[k] for k in indices))
                for label, indices in zip(labels, partition, strict=True)
            )
    return tuple(_find_copies(names))


def _select_group(group: ChannelGroup, names: Sequence[str]) -> str | list[str]:
    """Return a value of `channels` that selects exactly one group: a pattern, or else its names."""
    pattern = f"*{group.label.replace(' ', '*')}*"
    matches = tuple(name for name in names if fnmatch.fnmatchcase(name.lower(), pattern.lower()))
    return pattern if matches == group.names else list(group.names)


def warn_of_repeated_groups(source: str, names: Sequence[str]) -> None:
    """Warn if a recording's channels seem to be several classes or trials, and say how to read one."""
    if groups := find_repeated_groups(tuple(names)):
        labels = f" ({list_channels([group.label for group in groups])})" if groups[0].label else ""
        warn(
            f"{source}: its channel names repeat in {len(groups)} groups{labels}, which may be classes or "
            f"trials, but they are read as {len(names)} channels of one recording; to read one group, "
            f"give channels={_select_group(groups[0], names)!r}, or to keep all, channels='*'"
        )
