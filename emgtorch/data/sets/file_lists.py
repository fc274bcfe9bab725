"""Listing a user's files and their metadata (subject, label and so on), by path pattern or by manifest."""

import csv
import functools
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from emgtorch.data.labels import natural_sorted
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.encoding import as_utf8
from emgtorch.errors import EmgtorchError, pluralise, warn
from emgtorch.filesystem.tables import escape_cell
from emgtorch.options.validation import unknown_name_error

MANIFEST = "manifest.csv"
FIELDS = "subject", "label", "repetition", "session", "modality"
_PATTERN_FIELDS = *FIELDS, "group"  # A manifest needs no group, as it can give each subject any name.
_WORD_FIELDS = "label", "group"
_SYNONYMS = {"path": "file", "filename": "file"}
_MAX_HEADER_LINE = 5
_HEADER_BYTES = 1 << 12  # A manifest names its column of files within this many bytes.
_FILE_HEADING = re.compile(rb'(?im)(^|[,;\t\xbf])\s*"?(file|filename|path)"?\s*([,;\t]|$)')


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


def compile_pattern(pattern: str) -> re.Pattern[str]:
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


def sort_entries(entries: Sequence[Entry]) -> list[Entry]:
    """Sort entries by their paths, with "2.csv" before "10.csv". Those of one file keep their order."""
    order = {name: k for k, name in enumerate(natural_sorted(str(entry.path) for entry in entries))}
    return sorted(entries, key=lambda entry: order[str(entry.path)])


def match_pattern(root: Path, names: Sequence[str], pattern: str) -> list[Entry]:
    """List those of the `names` under `root` that match a pattern. The manifest is never one of them."""
    matches = map(compile_pattern(pattern).fullmatch, (name for name in names if name != MANIFEST))
    return [Entry(root / match.string, match.groupdict()) for match in matches if match]


def warn_of_unmatched_files(root: Path, names: Sequence[str], pattern: str) -> None:
    """Warn of the files that have a pattern's suffix, but do not match it."""
    suffix = Path(pattern).suffix.lower()
    regex = compile_pattern(pattern)
    unmatched = (name for name in names if name != MANIFEST and not regex.fullmatch(name))
    if skipped := [name for name in unmatched if Path(name).suffix.lower() == suffix]:
        files = pluralise(len(skipped), f"{suffix} file")
        verbs = "does not fit data.pattern and is" if len(skipped) == 1 else "do not fit data.pattern and are"
        warn(f"{files} {verbs} left out, such as {skipped[0]}")


def list_by_pattern(root: Path, pattern: str) -> list[Entry]:
    """List the files under `root` that match a pattern such as "S{subject}/{label}_{repetition}.csv"."""
    names = file_names(root)
    if not (entries := match_pattern(root, names, pattern)):
        contents = f"it holds files such as {names[0]}" if names else "it is empty"
        raise EmgtorchError(f"no file in {root} fits data.pattern {pattern!r}; {contents}")
    warn_of_unmatched_files(root, names, pattern)
    return entries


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
            rest = (f"{line}\n" for line in lines[n_skipped:])  # A quoted cell keeps its line breaks.
            reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
            header = [_SYNONYMS.get(name, name) for name in (cell.strip().lower() for cell in next(reader))]
            if "file" in header:
                rows = [
                    (n_skipped + reader.line_num, cells) for cells in reader if any(map(str.strip, cells))
                ]
                return cls(text, separator, header, rows)
        raise request.error(f"line 1 has no column named file, only {lines[0]!r:.80}")


def is_manifest(path: Path, root: str | Path | None = None) -> bool:
    """Return whether a file is a manifest: a table that names a file under `root`, or else beside itself."""
    if path.name.lower() == MANIFEST:
        return True
    with path.open("rb") as stream:
        if not _FILE_HEADING.search(stream.read(_HEADER_BYTES).replace(b"\0", b"")):  # It may be UTF-16.
            return False
    with suppress(EmgtorchError, IndexError, OSError):
        table = Manifest.read(path)
        names = {cells[table.header.index("file")].strip().replace("\\", "/") for _, cells in table.rows}
        return any(Path(root or path.parent, name).is_file() for name in names - {path.name})
    return False


def reading_column(field: str, number: int) -> str:
    """Return the heading under which a draft manifest offers one of several readings of a field."""
    return f"{field} (reading {number})"


def _check_readings_chosen(request: Request, table: Manifest, entries: Sequence[Entry]) -> None:
    """Raise if a draft's subjects or labels are still undecided, as training would merge them all."""
    for field in "subject", "label":
        if reading_column(field, 1) in table.header and not any(field in entry.fields for entry in entries):
            raise request.error(
                f"its column {field} is empty; copy the right column, such as {reading_column(field, 1)!r}, "
                "into it, or else delete those columns"
            )


def _unescape(cell: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a cell as a formula."""
    return cell[1:] if escape_cell(cell[1:]) == cell else cell


def _files_by_cell(root: Path) -> dict[str, Path]:
    """Map each file's name, as a manifest's decoding changes it, to the file.

    Decoding composes the accents that macOS decomposes in file names, and replaces non-breaking spaces.
    """
    files = {}
    for name in file_names(root):
        with suppress(UnicodeError):
            files[as_utf8(Request(root), name.encode()).decode()] = root / name
    return files


def list_by_manifest(root: Path, manifest: str) -> list[Entry]:
    """List the files of a manifest.

    The table has a `file` column, and optionally any of `FIELDS`, and `start` and `stop` in seconds. A `take`
    column identifies the files of different modalities that were recorded together.

    Args:
        root: The folder that the files are relative to.
        manifest: The manifest's path, which is absolute or relative to `root`.

    Returns:
        An entry for each row.
    """
    request = Request(root / manifest)
    table = Manifest.read(root / manifest)
    files_by_cell = functools.cache(_files_by_cell)
    entries = []
    for line, cells in table.rows:
        if len(cells) != len(table.header):
            raise request.error(
                f"line {line} has {pluralise(len(cells), 'column')}, the header has {len(table.header)}"
            )
        row = {name: cell.strip() for name, cell in zip(table.header, cells, strict=True) if cell.strip()}
        file = row.pop("file", "")
        path = root / file.replace("\\", "/")
        if not path.is_file():
            path = files_by_cell(root).get(file.removeprefix("./"), path)
        if not path.is_file():
            raise request.error(f"line {line} names {path}, which is not a file")
        for name in {"start", "stop"} & row.keys():
            row[name] = row[name].replace(",", ".")
            if not re.fullmatch(r"[0-9]*\.?[0-9]+(e[-+]?[0-9]+)?", row[name], re.I):
                raise request.error(f"line {line}: {name} must be seconds, not {row[name]!r}")
        fields = {name: _unescape(row[name]) for name in (*FIELDS, "take", "start", "stop") if name in row}
        entries.append(Entry(path, fields, f"line {line} of {manifest}"))
    _check_readings_chosen(request, table, entries)
    return entries
