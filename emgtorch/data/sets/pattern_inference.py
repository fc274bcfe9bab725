"""Listing the path patterns, such as "S{subject}/{label}_{repetition}.csv", that a folder's names allow.

Names alone seldom settle which number is the class, so this lists every plausible pattern. `proposals` then
tests each on the files.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from emgtorch.data.sets.file_lists import compile_pattern
from emgtorch.data.sets.path_tokens import (
    Column,
    Variable,
    align_paths,
    find_variables,
    join_columns,
    join_numbered_words,
    make_variable,
    preceding_word,
)
from emgtorch.data.sets.path_words import CHANNELS, GROUPS, INITIALS, MOVEMENTS, PREFIXES, SESSIONS, has_word

_ANY = "*"

_Fields = dict[Variable, str]
"""The field of each variable. One that is absent becomes a wildcard."""


class Candidate(NamedTuple):
    """A pattern that the names allow.

    Attributes:
        pattern: The value for `data.pattern`.
        has_label: Whether the classes come from the names, and not from the files' labels or events.
        is_label_evident: Whether the names show that they hold the class, as "fist" and "gesture3" do.
        is_subject_guessed: Whether a variable is taken as the subject only for its position.
        is_last_resort: Whether it ignores a word that may name the subject, and so might merge people.
    """

    pattern: str
    has_label: bool
    is_label_evident: bool = False
    is_subject_guessed: bool = False
    is_last_resort: bool = False


def _only_subject(columns: Sequence[Column], variables: Sequence[Variable]) -> list[Variable]:
    """Find the number of a folder's only subject, such as "u1", before every variable. Return it, if any."""
    first = variables[0].positions[0] if variables else len(columns)
    prefixes = PREFIXES["subject"] | INITIALS["subject"]
    numbers = [
        k for k in range(first) if columns[k][0].isdecimal() and preceding_word(columns, k) in prefixes
    ]
    return [make_variable(columns, [k]) for k in numbers[:1]]


def _evident_fields(columns: Sequence[Column], variables: Sequence[Variable]) -> _Fields:
    """Assign the fields that the names show, by the word before a number or by a variable's own words."""
    # In "gesture_1_2", the word may belong to either number.
    bare_pairs = [
        a
        for a, b in pairwise(variables)
        if b.is_number and not b.prefixes and b.positions[0] - a.positions[0] == 2 and a.depth == b.depth
        if not columns[a.positions[0] - 1][0][-1:].isalpha()
    ]
    fields: _Fields = {}
    numbers = [variable for variable in variables if variable.is_number]
    for table in PREFIXES, INITIALS:
        for variable in numbers:
            for field, prefixes in table.items():
                is_doubtful = field in ("label", "repetition") and variable in bare_pairs
                if field not in fields.values() and prefixes & set(variable.prefixes) and not is_doubtful:
                    fields.setdefault(variable, field)
        if "subject" not in fields.values():
            fields |= dict.fromkeys(_only_subject(columns, variables), "subject")
    for variable in reversed(variables):
        if has_word(variable.values, MOVEMENTS) and "label" not in fields.values():
            fields[variable] = "label"
        elif has_word(variable.values, SESSIONS):
            fields[variable] = _ANY if "session" in fields.values() else "session"
    for number in (variable for variable in numbers if variable not in fields):
        words = (variable for variable in variables if not variable.is_number)
        if any(word.determines(number) and number.determines(word) for word in words):
            fields[number] = _ANY  # It only numbers the words, as in "01_fist".
    return fields


def _groupings(variables: Sequence[Variable], evident: _Fields) -> list[_Fields]:
    """List the fields with and without each word as a group of people, who are numbered within it."""
    stated_subject = next((variable for variable, field in evident.items() if field == "subject"), None)
    groupings = []
    for k, word in enumerate(variables[:-1]):
        person = stated_subject or variables[k + 1]
        is_person_free = person is stated_subject or person not in evident
        if word in evident or not is_person_free or person not in variables[k + 1 :]:
            continue
        grouping = evident | {word: "group", person: "subject"}
        if has_word(word.values, GROUPS):
            return [grouping]
        is_set_apart = (
            word.depth < person.depth or word.positions[0] < person.positions[0] < word.positions[-1]
        )
        is_code = person.positions[0] == word.positions[0] + 1 and all(map(str.isupper, word.values))
        # Unlike numbers, people's names do not recur in several groups.
        may_be_person = person.is_number or person.determines(word)
        if person is stated_subject or (not word.is_number and may_be_person and (is_set_apart or is_code)):
            groupings.append(grouping)
    return [*groupings, evident]


def _with_subject_and_session(variables: Sequence[Variable], fields: _Fields) -> _Fields:
    """Assign the remaining variables from left to right, as far as these two fields are free.

    A variable that only sorts the classes, as in "arm/wave" and "leg/kick", is no session.
    """
    remaining = (variable for variable in variables if variable not in fields)
    free = (field for field in ("subject", "session") if field not in fields.values())
    labels = [variable for variable, field in fields.items() if field == "label"]
    return fields | {
        variable: field
        for variable, field in zip(remaining, free, strict=False)
        if field != "session" or not any(label.determines(variable) for label in labels)
    }


def _label_choices(variables: Sequence[Variable], fields: _Fields) -> list[_Fields]:
    """List the ways to take the class from the names. A lone number is no class: it may count anything."""
    if "label" in fields.values():
        return [fields]
    remaining = [variable for variable in variables if variable not in fields]
    words = [variable for variable in reversed(remaining) if not variable.is_number]
    numbers = [variable for variable in remaining if variable.is_number]
    has_repetitions = len(numbers) > 1 or "repetition" in fields.values()
    choices = [fields | {variable: "label"} for variable in words + (numbers if has_repetitions else [])]
    return choices + [fields] * ("group" in fields.values())


def _with_labels_in_names(variables: Sequence[Variable], fields: _Fields) -> Iterator[_Fields]:
    """Yield the complete assignments in which the names give the class."""
    for choice in _label_choices(variables, fields):
        remaining = [variable for variable in variables if variable not in choice]
        numbers = [variable for variable in remaining if variable.is_number]
        if not numbers or "repetition" in choice.values():
            yield _with_subject_and_session(variables, choice)
            continue
        yield _with_subject_and_session(variables, choice | {numbers[-1]: "repetition"})
        if remaining == numbers[-1:] and "subject" not in choice.values():
            label = next(variable for variable, field in choice.items() if field == "label")
            is_first = remaining[0].positions[0] < label.positions[0]
            if is_first and (remaining[0].depth < label.depth or not label.is_number):
                yield choice | {remaining[0]: "subject"}  # As in "1/fist.csv".


def _with_labels_in_files(variables: Sequence[Variable], fields: _Fields, depth: int) -> Iterator[_Fields]:
    """Yield the complete assignments in which the files give the classes. `depth` is that of a file."""
    may_be_subject = {"subject", "label"}.isdisjoint(fields.values())
    counting_words = PREFIXES["label"] | PREFIXES["repetition"]
    counters = {variable: _ANY for variable in variables if counting_words & set(variable.prefixes)}
    fields = counters | {variable: _ANY if field == "label" else field for variable, field in fields.items()}
    remaining = [variable for variable in variables if variable not in fields]
    if remaining and (last := remaining[-1]).is_number and last.depth == depth and last is variables[-1]:
        if len(remaining) == 1 and may_be_subject:
            yield fields | {last: "subject"}
        # It may number the classes, so it must not give all runs of a class one repetition.
        fields = fields | {last: _ANY}
    yield _with_subject_and_session(variables, fields)


def _format_pattern(columns: Sequence[Column], fields: _Fields) -> str | None:
    """Write fields as a pattern. Return None if it would split the names in other places than intended."""
    field_at = {
        k: field
        for variable, field in fields.items()
        for k in variable.positions
        if columns[k] == variable.values and field != _ANY
    }
    parts = [
        f"{{{field_at[k]}}}" if k in field_at else _ANY if len(set(column)) > 1 else column[0]
        for k, column in enumerate(columns)
    ]
    pattern = "".join(_ANY if part == _ANY else "".join(run) for part, run in groupby(parts))
    if re.search(r"[{}*]", "".join(column[0] for column in columns if len(set(column)) == 1)):
        return None  # A pattern has no way to quote these.
    regex = compile_pattern(pattern)
    for tokens in zip(*columns, strict=True):
        match = regex.fullmatch("".join(tokens))
        if not match or any(match[field] != tokens[k] for k, field in field_at.items()):
            return None
    return pattern


def _join_group_and_subject(columns: Sequence[Column], fields: _Fields) -> tuple[Sequence[Column], _Fields]:
    """Make one subject of a group and a number in one name, such as "A01", as {group} would be the class."""
    by_field = {field: variable for variable, field in fields.items()}
    if "group" not in by_field:
        return columns, fields
    first, last = by_field["group"].positions[-1], by_field["subject"].positions[-1]
    between = columns[first + 1 : last]
    if first > last or any(len(set(column)) > 1 or column[0] == "/" for column in between):
        return columns, fields
    columns = join_columns(columns, first, last)
    others = {variable: field for variable, field in fields.items() if field not in ("group", "subject")}
    return columns, others | {make_variable(columns, [first]): "subject"}


def _list_candidates(columns: Sequence[Column], has_label: bool) -> list[Candidate]:
    """List the patterns in which the names give the class, or else those in which the files do."""
    variables = find_variables(columns)
    evident = _evident_fields(columns, variables)
    depth = sum(column[0] == "/" for column in columns)
    layouts: list[tuple[Sequence[Column], _Fields]] = []
    for grouping in _groupings(variables, evident):
        if has_label:
            layouts += [(columns, fields) for fields in _with_labels_in_names(variables, grouping)]
        else:
            assignments = _with_labels_in_files(variables, grouping, depth)
            layouts += [_join_group_and_subject(columns, fields) for fields in assignments]
    return [
        Candidate(
            pattern,
            has_label,
            is_label_evident=has_label and "label" in evident.values(),
            is_subject_guessed="subject" in fields.values() and "subject" not in evident.values(),
        )
        for layout, fields in layouts
        if (pattern := _format_pattern(layout, fields))
    ]


def candidate_patterns(names: Sequence[str]) -> list[Candidate]:
    """List the plausible values of `data.pattern` for a folder's file names.

    Args:
        names: The files' relative paths, with forward slashes.

    Returns:
        The candidates, each of which matches most of the paths. Those with a label in the names come first.

    Example:
        >>> def labelled(*names):
        ...     return [candidate.pattern for candidate in candidate_patterns(names) if candidate.has_label]
        >>> labelled("S1/fist_1.csv", "S1/wrist_up_2.csv", "S2/fist_2.csv")
        ['S{subject}/{label}_{repetition}.csv']
        >>> labelled("take_1_0.csv", "take_1_1.csv", "take_2_0.csv")
        ['take_{label}_{repetition}.csv', 'take_{repetition}_{label}.csv']
    """
    columns = align_paths(names)
    if any(variable.is_number and CHANNELS & set(variable.prefixes) for variable in find_variables(columns)):
        return []  # No pattern joins files as channels, and as repetitions they would leak into the test set.
    candidates = []
    for has_label in True, False:
        listed = _list_candidates(columns, has_label)
        # A pattern cannot split a subject such as "anna1" into two fields.
        candidates += listed or _list_candidates(join_numbered_words(columns), has_label)
    evident = _evident_fields(columns, find_variables(columns))
    if pattern := _format_pattern(
        columns, {key: field for key, field in evident.items() if field != "label"}
    ):
        candidates.append(Candidate(pattern, has_label=False, is_last_resort=True))
    return candidates
