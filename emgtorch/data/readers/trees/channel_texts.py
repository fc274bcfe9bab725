"""The names and units of a signal's channels in a tree.

They are found by the usual names of their variables, or else as a nearby text with an entry per channel.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from emgtorch.data.channel_metadata import is_voltage, type_from_name
from emgtorch.data.channel_names import default_channel_names
from emgtorch.data.labels import is_rest
from emgtorch.data.readers.trees.paths import (
    CHANNEL_NAMES,
    SEGMENT_STARTS,
    SINGLE_NAME,
    is_within,
    join_path,
    name_matches,
    name_of,
    parent_of,
    split_words,
)
from emgtorch.data.readers.trees.search import TreeSearch
from emgtorch.data.readers.trees.signals import TrialSource
from emgtorch.data.readers.trees.tree import NUMERIC, TEXT, to_texts

_UNITS = r"units?"
_MAY_BE_UNITS = r".*(unit|dim).*|uom"
# The words of a name under which one unit is the signal's, unlike that of stim_unit or time_unit.
_SIGNAL_UNIT_WORD = re.compile(r"y?units?|y|data|signal|emg|ch(an(nel)?s?)?|physical|dimension")
_MAY_BE_NAMES = r".*(name|label|title|source|muscle|header|chan|electrode|sensor|column|signal).*"
# These name a channel even if there is only one.
_LIST_OF_NAMES = r"muscles?|sources|titles|.*headers|(muscle|ch|chan|channel)_?(name|label)"
# A single text in these may mention EMG or a muscle, and still differ from one recording to the next.
_ABOUT_RECORDING = (
    r"label|title|id|.*(name|exercise|activity|experiment|study|session|protocol|device|system)"
)
# Lists that may have as many entries as there are channels, by chance or by design.
_NOT_NAMES = re.compile(
    r"class|gesture|movement|motion|task|stimul|condition|trial|event|marker|comment|comtext|note|file|path"
    r"|subject|date|time|type|side|filter|unit|serial|version|colou?r",
    re.I,
)
_UNIT = r"(?:[mnuµμ]|milli|micro)?v(?:olts?)?|k?g|n[.·*]?m{0,2}|(?:deg|°|rad|[cm]?m)(?:/s(?:\^?2)?)?|%\w*"
_KNOWN_UNIT = re.compile(rf"{_UNIT}|a\.?u\.?|", re.I)
_NAME_AND_UNIT = re.compile(r"(.+?) *\[ *(.*?) *\]")
_NAME_AND_KNOWN_UNIT = re.compile(rf"(.+?) *[,(] *({_UNIT}|m?s)\)?", re.I)
_MAX_NAME_LENGTH = 64  # A longer text is a comment.
_TextLists = Sequence[tuple[str, list[str]]]


class ChannelText(NamedTuple):
    """A channel's name, its unit or "", and the name that it has where the file gives none."""

    name: str
    unit: str
    default_name: str


def _read_record_field(search: TreeSearch, first: str, n_channels: int) -> list[str] | None:
    """Read a field from a list with a record per channel, given its path in the first, as `chans.1.name`."""
    records = parent_of(parent_of(first))
    paths = [join_path(records, f"{number}.{name_of(first)}") for number in range(1, n_channels + 2)]
    *present, beyond = [path in search.tree and search.fits(path, {1}, TEXT) for path in paths]
    if not all(present) or beyond:
        return None
    return [to_texts(search.load(path))[0] for path in paths[:-1]]


def _find_text_lists(
    search: TreeSearch, path: str, n_channels: int, n_trials: int
) -> Iterator[tuple[str, list[str]]]:
    """Yield the path and the entries of each list with a text per channel, the nearest first."""

    def is_in_first_record(other: str) -> bool:
        """A list that holds the signal itself is one of trials."""
        return name_of(parent_of(other)) == "1" and not is_within(path, parent_of(parent_of(other)))

    if n_channels == 1 and n_trials > 1:  # A single text beside one of several trials describes that trial.
        candidates = [other for other in search.find_paths(_LIST_OF_NAMES) if search.fits(other, {1}, TEXT)]
    else:
        candidates = [
            other
            for other in search.text_paths
            if search.tree[other].size == n_channels
            or (search.tree[other].size == 1 and is_in_first_record(other))
        ]
    for other in search.nearest_first(path, candidates):
        if search.tree[other].size == n_channels:
            yield other, to_texts(search.load(other))
        elif texts := _read_record_field(search, other, n_channels):
            yield other, texts


def _are_units(texts: Sequence[str]) -> bool:
    return any(texts) and all(map(_KNOWN_UNIT.fullmatch, texts))


def _may_be_names(search: TreeSearch, list_path: str, texts: Sequence[str]) -> bool:
    """Return whether a list of texts may name channels, and not classes, units or settings."""
    if len(texts) == 1:
        names_muscle = type_from_name(texts[0]) == "emg" and not name_matches(list_path, _ABOUT_RECORDING)
        are_like_names = names_muscle or name_matches(list_path, _LIST_OF_NAMES)
    else:
        # A muscle may be recorded on both sides, but a list with more repeats holds a setting.
        are_like_names = len(set(texts)) >= max(2, len(texts) / 2)
    list_name = ".".join([part for part in list_path.split(".") if not part.isdecimal()][-2:])
    is_record_field = name_of(parent_of(list_path)).isdecimal() and search.tree[list_path].size == 1
    return (
        are_like_names
        and all(0 < len(text) <= _MAX_NAME_LENGTH and not is_rest(text) for text in texts)
        and not _are_units(texts)
        and not _NOT_NAMES.search(list_name if is_record_field else name_of(list_path))
        and search.find_nearest_path(list_path, SEGMENT_STARTS, {len(texts)}, NUMERIC, True) is None
    )


def _guess_names(search: TreeSearch, text_lists: _TextLists, n_trials: int) -> list[str] | None:
    """Choose the channels' names among the lists with a text per channel, and record the guess."""
    candidates = [
        (list_path, texts)
        for list_path, texts in text_lists
        # With as many trials as channels, `labels` may as well hold the trials' classes.
        if (n_trials != len(texts) or n_trials == 1 or re.search("chan|muscle", list_path, re.I))
        and name_of(list_path) != search.request.label_column
        and _may_be_names(search, list_path, texts)
    ]
    named = [candidate for candidate in candidates if name_matches(candidate[0], _MAY_BE_NAMES)]
    if not candidates:
        return None
    list_path, names = (named or candidates)[0]
    search.request.note_guess(f"{list_path} holds the channels' names", "channel_names")
    return names


def _find_units(search: TreeSearch, path: str, n_channels: int, text_lists: _TextLists) -> list[str]:
    """Find each channel's unit, which is "" if the file gives none."""
    nearest = search.find_nearest_path(path, _UNITS, {1, n_channels}, TEXT)
    if nearest is not None:
        units = dict(text_lists).get(nearest) or to_texts(search.load(nearest))
        return units * (n_channels // len(units))
    for list_path, texts in text_lists:
        is_named = name_matches(list_path, _MAY_BE_UNITS)
        if (is_named or _are_units(texts)) if n_channels > 1 else (is_voltage(texts[0]) and not is_named):
            return texts
    for other in search.nearest_first(path, search.find_paths(_MAY_BE_UNITS)):
        words = set(split_words(name_of(other))).difference(split_words(path))
        if search.fits(other, {1}, TEXT) and all(map(_SIGNAL_UNIT_WORD.fullmatch, words)):
            return to_texts(search.load(other)) * n_channels
    return [""] * n_channels


def _find_own_name(search: TreeSearch, path: str, signal_paths: Sequence[str]) -> str | None:
    """Find the name in a vector's own branch or attributes, as in a struct for each channel."""
    branch = parent_of(path)
    name_path = search.find_nearest_path(path, SINGLE_NAME, {1}, TEXT, local_only=True) if branch else None
    if name_path is None:
        return None
    # Unless it is an attribute, the name may be that of a group of signals, of another signal or of an event.
    if not is_within(name_path, path) and (
        any(other != path and parent_of(other) == branch for other in signal_paths)
        or search.describes_another_signal(name_path, path)
        or _NOT_NAMES.search(name_path.removeprefix(branch))
    ):
        return None
    return to_texts(search.load(name_path))[0]


def _find_names(
    search: TreeSearch, path: str, n_channels: int, text_lists: _TextLists, n_trials: int
) -> list[str] | None:
    """Find a list of names by the usual names of its variable, or else by its shape and place."""
    stated = search.find_nearest(path, CHANNEL_NAMES, {n_channels}, TEXT)
    return _guess_names(search, text_lists, n_trials) if stated is None else to_texts(stated)


def _split_off_unit(search: TreeSearch, path: str, n_channels: int, text: ChannelText) -> ChannelText:
    """Take a missing unit from a name such as "Biceps [mV]" or "Biceps, mV"."""
    match = _NAME_AND_UNIT.fullmatch(text.name) or _NAME_AND_KNOWN_UNIT.fullmatch(text.name)
    if text.unit or not match:
        return text
    # As in release 0.2, the unit stays in the name, unless the name is a description.
    is_description = search.find_nearest_path(path, "description", {n_channels}, TEXT) is not None
    return text._replace(name=match[1] if is_description and "[" in text.name else text.name, unit=match[2])


def _count_list_items(search: TreeSearch, path: str) -> int:
    """Count the arrays in the list of which `path` is an item. The count is 0 if it is no item."""
    if not name_of(path).isdecimal():
        return 0
    numbers = itertools.count(1)
    n_items = next(k for k in numbers if join_path(parent_of(path), str(k)) not in search.tree) - 1
    return n_items if 1 <= int(name_of(path)) <= n_items else 0


def find_channel_texts(
    search: TreeSearch, source: TrialSource, path: str, n_channels: int, n_trials: int
) -> list[ChannelText]:
    """Find the name and the unit of each channel of a signal array.

    Args:
        search: The file's tree.
        source: The trial to which the array belongs.
        path: The array's path.
        n_channels: The array's number of channels.
        n_trials: The number of trials in the file. A single name beside one of several is not a channel's.

    Returns:
        The texts of each channel.
    """
    column_name = name_of(path) if n_trials > 1 else path
    default_names = [column_name] if source.are_columns else default_channel_names(n_channels)
    # Lists of names and units describe the rows of a matrix, or the vectors in a cell array.
    is_one_of_several = source.are_columns and len(source.paths) > 1
    n_listed = _count_list_items(search, path) if is_one_of_several else n_channels
    first = int(name_of(path)) - 1 if is_one_of_several and n_listed else 0
    own = slice(first, first + n_channels)
    text_lists = list(_find_text_lists(search, path, n_listed, n_trials)) if n_listed else []

    names = default_names
    if n_channels == n_trials == 1 and (own_name := _find_own_name(search, path, source.paths)) is not None:
        names = [own_name]
    elif n_listed and (listed_names := _find_names(search, path, n_listed, text_lists, n_trials)):
        names = listed_names[own]
    units = _find_units(search, path, n_listed or 1, text_lists)[own]
    texts = map(ChannelText, names, units, default_names)
    return [_split_off_unit(search, path, n_listed or 1, text) for text in texts]
