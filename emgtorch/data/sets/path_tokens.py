"""Aligning a folder's paths into constant text and the variables in which they differ."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from emgtorch.data.labels import as_label
from emgtorch.data.sets.path_words import GROUPS, MOVEMENTS, SENSORS, has_word

Column = tuple[str, ...]
"""The token at one position of every path."""

_PHRASE_OR_NUMBER = re.compile(r"(\d+|[^\W\d_](?:\D*[^\W\d_])?)")  # It keeps "wrist_up" together.
_SEPARATOR = re.compile(r"([\W_]+)")
_LAST_WORD = re.compile(r"([^\W\d_]+)([^\w/]|_)*$")
_MIN_MATCHING_FRACTION = 0.8  # At least this fraction of the file names must have the same structure.
_MIN_COMBINED_FRACTION = 0.75  # Two words are separate fields if this fraction of their combinations occurs.


@dataclass(frozen=True, eq=False)
class Variable:
    """A word or number that differs between the paths. It may occur several times in each.

    Attributes:
        positions: The indices of its columns.
        values: Its text in each path, at the first position.
        prefixes: The constant words directly before it, in lower case, such as "s" in "S3".
        depth: The number of folders before its last position.
    """

    positions: tuple[int, ...]
    values: Column
    prefixes: tuple[str, ...]
    depth: int

    @property
    def is_number(self) -> bool:
        """Whether every value consists of digits."""
        return all(value.isdecimal() for value in self.values)

    def determines(self, other: "Variable") -> bool:
        """Return whether each of its values occurs with only one value of `other`."""
        return len(set(zip(self.values, other.values, strict=True))) == len(set(self.values))


def _structure(tokens: Sequence[str]) -> tuple[str, ...]:
    """Return a tokenised name's separators (at even indices), and which of its other tokens are numbers."""
    return tuple(str(token.isdecimal()) if k % 2 else token for k, token in enumerate(tokens))


def _aligned_rows(names: Sequence[str]) -> list[int]:
    """Return the indices of the names with the commonest structure, or of all if few share one."""
    structures = [_structure(_PHRASE_OR_NUMBER.split(name)) for name in names]
    commonest, count = Counter(structures).most_common(1)[0]
    is_shared = count >= _MIN_MATCHING_FRACTION * len(names)
    return [k for k, structure in enumerate(structures) if structure == commonest or not is_shared]


def _are_separate_fields(first: Column, second: Column) -> bool:
    """Return whether two parts of a phrase are not one name: "anna_fist" has two, and "hand_open" one."""
    n_first, n_second = len(set(first)), len(set(second))
    if 1 in (n_first, n_second) or has_word(first, GROUPS):
        return True
    are_combined = len(set(zip(first, second, strict=True))) >= _MIN_COMBINED_FRACTION * n_first * n_second
    return are_combined and not (has_word(first, MOVEMENTS) and has_word(second, MOVEMENTS))


def _split_phrases(column: Column) -> list[Column]:
    """Split off each first or last word that is constant, or is a field of its own."""
    rows = [_SEPARATOR.split(phrase) for phrase in column]
    if len(set(column)) > 1 and all(len(row) > 1 for row in rows):
        for k in 1, -2:  # The index of the first separator, and of the last.
            first = tuple("".join(row[:k]) for row in rows)
            separator = tuple(row[k] for row in rows)
            second = tuple("".join(row[k + 1 :]) for row in rows)
            if len(set(separator)) == 1 and _are_separate_fields(first, second):
                return [*_split_phrases(first), separator, *_split_phrases(second)]
    return [column]


def _tokenise(names: Column) -> list[Column]:
    """Split names into columns. Names with no common structure, such as training and trial_1, form one."""
    rows = [_PHRASE_OR_NUMBER.split(name) for name in names]
    if len(set(map(_structure, rows))) > 1:
        return [names]
    return [part for column in zip(*rows, strict=True) if column[0] for part in _split_phrases(column)]


def _split_repeated_words(columns: Sequence[Column]) -> list[Column]:
    """Split a word that starts with an earlier variable, as "Amar" in "A/1Amar" beside "N/1Nmar"."""
    result: list[Column] = []
    for column in columns:
        for earlier in (earlier for earlier in result if len(set(earlier)) > 1):
            pairs = list(zip(earlier, column, strict=True))
            if all(word.isalpha() and word.startswith(start) and word != start for start, word in pairs):
                result += [earlier, tuple(word.removeprefix(start) for start, word in pairs)]
                break
        else:
            result.append(column)
    return result


def _keep_emg_files(columns: list[Column]) -> list[Column]:
    """Drop the paths of other sensors, if a token names each file's sensor."""
    for column in columns:
        sensors = {value.lower() for value in column}
        if len(sensors) > 1 and sensors <= SENSORS and any("emg" in name for name in sensors):
            rows = [k for k, value in enumerate(column) if "emg" in value.lower()]
            return [tuple(other[k] for k in rows) for other in columns]
    return columns


def align_paths(names: Sequence[str]) -> list[Column]:
    """Tokenise the paths that have the commonest suffix, depth and structure.

    Args:
        names: Relative paths, with forward slashes.

    Returns:
        The tokens at each position. Joining the k-th token of every column gives the k-th aligned path.

    Example:
        >>> align_paths(["S1/fist.csv", "S2/wrist_up.csv"])
        [('S', 'S'), ('1', '2'), ('/', '/'), ('fist', 'wrist_up'), ('.csv', '.csv')]
    """
    suffix = Counter(PurePosixPath(name).suffix for name in names).most_common(1)[0][0]
    paths = [name.removesuffix(suffix).split("/") for name in names if name.endswith(suffix)]
    depth = Counter(map(len, paths)).most_common(1)[0][0]
    paths = [path for path in paths if len(path) == depth]
    paths = [paths[k] for k in _aligned_rows([path[-1] for path in paths])]
    columns: list[Column] = []
    for level, ending in zip(zip(*paths, strict=True), ["/"] * (depth - 1) + [suffix], strict=True):
        columns += [*_tokenise(level), (ending,) * len(paths)]
    return _keep_emg_files(_split_repeated_words(columns))


def join_columns(columns: Sequence[Column], first: int, last: int) -> list[Column]:
    """Join the columns from `first` to `last`. Empty columns keep the later ones at their positions."""
    joined = tuple(map("".join, zip(*columns[first : last + 1], strict=True)))
    return [*columns[:first], joined, *[("",) * len(joined)] * (last - first), *columns[last + 1 :]]


def join_numbered_words(columns: Sequence[Column]) -> Sequence[Column]:
    """Join each varying word with a varying number that directly follows it, as in "anna1"."""
    for k in range(len(columns) - 1):
        word, number = columns[k : k + 2]
        if len(set(word)) > 1 and len(set(number)) > 1 and number[0].isdecimal():
            columns = join_columns(columns, k, k + 1)
    return columns


def preceding_word(columns: Sequence[Column], position: int) -> str:
    """Return the constant word that precedes a position in the same name, in lower case, or ""."""
    text = ""
    for column in columns[:position]:
        text = text + column[0] if len(set(column)) == 1 else ""
    match = _LAST_WORD.search(text)
    return match[1].lower() if match else ""


def make_variable(columns: Sequence[Column], positions: Sequence[int]) -> Variable:
    """Describe the variable that occupies these positions."""
    prefixes = tuple(filter(None, (preceding_word(columns, k) for k in positions)))
    depth = sum(column[0] == "/" for column in columns[: positions[-1]])
    return Variable(tuple(positions), columns[positions[0]], prefixes, depth)


def find_variables(columns: Sequence[Column]) -> list[Variable]:
    """List the variables from left to right. Columns with equal values, such as 1 and 01, are one."""
    positions: dict[tuple[object, ...], list[int]] = {}
    for k, column in enumerate(columns):
        if len(set(column)) > 1:
            positions.setdefault(tuple(map(as_label, column)), []).append(k)
    return [make_variable(columns, group) for group in positions.values()]
