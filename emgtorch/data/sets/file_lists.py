"""Listing a user's files and their metadata (subject, label and so on), by path pattern or by manifest."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.encoding import as_utf8
from emgtorch.errors import EmgtorchError, pluralise, warn
from emgtorch.options.validation import unknown_name_error

MANIFEST = "manifest.csv"
FIELDS = "subject", "label", "repetition", "session", "modality"
_PATTERN_FIELDS = *FIELDS, "group"  # A manifest needs no group, as it can give each subject any name.
_WORD_FIELDS = "label", "group"
_SYNONYMS = {"path": "file", "filename": "file"}
_MAX_HEADER_LINE = 5


class Entry(NamedTuple):
    """A data file, with the metadata that its path or its manifest row gives.

    Attributes:
        path: The file.
        fields: The metadata, such as {"subject": "1", "label": "fist"}.
        row: The manifest line that lists the file, for messages.
    """

    path: Path
    fields: dict[str, str]
    row: str = ""


def _adjoins_word(token: str, pattern: str) -> bool:
    """Return whether a field directly precedes or follows the label or the group."""
    return any(f"{{{word}}}{token}" in pattern or f"{token}{{{word}}}" in pattern for word in _WORD_FIELDS)


def _compile_pattern(pattern: str) -> re.Pattern[str]:
    """Compile a path pattern with {fields}, `*` and `**/` into a regular expression with named groups."""
    parts = []
    seen = set()
    pattern = pattern.replace("\\", "/").removeprefix("./")
    for token in re.split(r"(\{\w*\}|\*\*/|\*)", pattern):
        name = token[1:-1]
        if re.fullmatch(r"\{\w*\}", token):
            if name not in _PATTERN_FIELDS:
                raise unknown_name_error("field in data.pattern", name, _PATTERN_FIELDS)
            body = "[^/_]+?" if name == "repetition" else "[^/]+?"  # So that a label may contain "_".
            if name not in _WORD_FIELDS and _adjoins_word(token, pattern):
                body = "[0-9]+"  # With no separator, only digits distinguish the field from the word.
            parts.append(f"(?P={name})" if name in seen else f"(?P<{name}>{body})")
            seen.add(name)
        else:
            parts.append({"*": "[^/]*", "**/": "(?:.*/)?"}.get(token, re.escape(token)))
    if "group" in seen and "subject" not in seen:
        raise EmgtorchError(f"data.pattern {pattern!r} has {{group}}, so it needs {{subject}} too")
    return re.compile("".join(parts), re.I)


def file_names(root: Path) -> list[str]:
    """Return the relative paths of the files under `root`, except hidden, lock and __MACOSX files."""
    names = [path.relative_to(root).as_posix() for path in sorted(root.rglob("*")) if path.is_file()]
    return [name for name in names if not re.search(r"(^|/)(\.|~\$|__MACOSX)", name)]


def list_by_pattern(root: Path, pattern: str) -> list[Entry]:
    """List the files under `root` that match a pattern such as "S{subject}/{label}_{repetition}.csv"."""
    regex, names = _compile_pattern(pattern), file_names(root)
    matches = {name: regex.fullmatch(name) for name in names}
    if not any(matches.values()):
        contents = f"it holds files such as {names[0]}" if names else "it is empty"
        raise EmgtorchError(f"no file in {root} fits data.pattern {pattern!r}; {contents}")
    suffix = Path(pattern).suffix.lower()
    unmatched = [name for name, match in matches.items() if not match and name != MANIFEST]
    if skipped := [name for name in unmatched if Path(name).suffix.lower() == suffix]:
        message = (
            f"{len(skipped)} {suffix} files do not fit data.pattern and are left out, such as {skipped[0]}"
        )
        warn(message)
    return [Entry(root / name, match.groupdict()) for name, match in matches.items() if match]


class Manifest(NamedTuple):
    """A parsed CSV table of files. A spreadsheet may have changed its separator, or added lines on top.

    Attributes:
        text: The contents of the file.
        separator: The column separator.
        header: The column names, in lower case.
        rows: The line number and the cells of each non-empty row.
    """

    text: str
    separator: str
    header: list[str]
    rows: list[tuple[int, list[str]]]

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        """Parse a manifest, whose header is the first line with a `file` column."""
        request = Request(path)
        if not path.is_file():
            raise request.error("there is no such manifest")
        text = as_utf8(request, path.read_bytes()).decode()
        lines = text.split("\n")
        for n_skipped, line in enumerate(lines[:_MAX_HEADER_LINE]):
            separator = max(",;\t", key=line.count)
            reader = csv.reader(lines[n_skipped:], delimiter=separator, skipinitialspace=True)
            header = [_SYNONYMS.get(name, name) for name in (cell.strip().lower() for cell in next(reader))]
            if "file" in header:
                rows = [
                    (n_skipped + reader.line_num, cells) for cells in reader if any(map(str.strip, cells))
                ]
                return cls(text, separator, header, rows)
        raise request.error(f"line 1 has no column named file, only {lines[0]!r:.80}")


def list_by_manifest(root: Path, manifest: str) -> list[Entry]:
    """List the files of a manifest.

    The table has a `file` column, and optionally any of `FIELDS`, and `start` and `stop` in seconds. A `take`
    column identifies the files of different modalities that were recorded together.

    Args:
        root: The folder that the manifest and its files are relative to.
        manifest: The manifest's file name.

    Returns:
        An entry for each row.
    """
    request = Request(root / manifest)
    table = Manifest.read(root / manifest)
    entries = []
    for line, cells in table.rows:
        if len(cells) != len(table.header):
            raise request.error(
                f"line {line} has {pluralise(len(cells), 'column')}, the header has {len(table.header)}"
            )
        row = {name: cell.strip() for name, cell in zip(table.header, cells, strict=True) if cell.strip()}
        path = root / row.pop("file", "").replace("\\", "/")
        if not path.is_file():
            raise request.error(f"line {line} names {path}, which is not a file")
        for name in {"start", "stop"} & row.keys():
            row[name] = row[name].replace(",", ".")
            if not re.fullmatch(r"[0-9]*\.?[0-9]+(e[-+]?[0-9]+)?", row[name], re.I):
                raise request.error(f"line {line}: {name} must be seconds, not {row[name]!r}")
        fields = {name: row[name] for name in (*FIELDS, "take", "start", "stop") if name in row}
        entries.append(Entry(path, fields, f"line {line} of {manifest}"))
    return entries
