"""Listing a user's files with their subject, label, repetition, session and modality."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.encoding import as_utf8
from emgtorch.errors import EmgtorchError, warn
from emgtorch.options import unknown

MANIFEST = "manifest.csv"
FIELDS = "subject", "label", "repetition", "session", "modality"


class Entry(NamedTuple):
    """A file, and what its name or its row says about it."""

    path: Path
    fields: dict[str, str]
    row: str = ""


def _as_regex(pattern: str) -> re.Pattern[str]:
    parts, seen = [], set()
    for token in re.split(r"(\{\w*\}|\*\*/|\*)", pattern.replace("\\", "/").removeprefix("./")):
        name = token[1:-1]
        if re.fullmatch(r"\{\w*\}", token):
            if name not in FIELDS:
                raise unknown("field in data.pattern", name, FIELDS)
            body = "[^/_]+?" if name == "repetition" else "[^/]+?"  # so that a label may hold "_"
            parts.append(f"(?P={name})" if name in seen else f"(?P<{name}>{body})")
            seen.add(name)
        else:
            parts.append({"*": "[^/]*", "**/": "(?:.*/)?"}.get(token, re.escape(token)))
    return re.compile("".join(parts), re.I)


def by_pattern(root: Path, pattern: str) -> list[Entry]:
    """The files under `root` whose paths fit a pattern such as "S{subject}/{label}_{repetition}.csv"."""
    regex = _as_regex(pattern)
    names = [path.relative_to(root).as_posix() for path in sorted(root.rglob("*")) if path.is_file()]
    names = [name for name in names if not re.search(r"(^|/)(\.|~\$|__MACOSX)", name)]
    matches = {name: regex.fullmatch(name) for name in names}
    if not any(matches.values()):
        found = f"it holds files such as {names[0]}" if names else "it is empty"
        raise EmgtorchError(f"no file in {root} fits data.pattern {pattern!r}; {found}")
    suffix = Path(pattern).suffix.lower()
    if skipped := [
        name for name, match in matches.items() if not match and Path(name).suffix.lower() == suffix
    ]:
        message = (
            f"{len(skipped)} {suffix} files do not fit data.pattern and are left out, such as {skipped[0]}"
        )
        warn(message)
    return [Entry(root / name, match.groupdict()) for name, match in matches.items() if match]


def by_manifest(root: Path, manifest: str) -> list[Entry]:
    """The rows of a table with a `file` column, any of FIELDS, and `start` and `stop` in seconds.

    A `take` column tells which files of several modalities were recorded together.
    """
    request = Request(root / manifest)
    if not request.path.is_file():
        raise request.error("there is no such manifest")
    lines = as_utf8(request, request.path.read_bytes()).decode().split("\n")
    reader = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count), skipinitialspace=True)
    header = [
        {"path": "file", "filename": "file"}.get(n, n) for n in (c.strip().lower() for c in next(reader))
    ]
    if "file" not in header:
        raise request.error(f"line 1 has no column named file, only {header}")
    entries = []
    for cells in reader:
        if any(cell.strip() for cell in cells):
            if len(cells) != len(header):
                raise request.error(
                    f"line {reader.line_num} has {len(cells)} columns, the header has {len(header)}"
                )
            row = {name: cell.strip() for name, cell in zip(header, cells, strict=True) if cell.strip()}
            path = root / row.pop("file", "").replace("\\", "/")
            if not path.is_file():
                raise request.error(f"line {reader.line_num} names {path}, which is not a file")
            for name in {"start", "stop"} & row.keys():
                row[name] = row[name].replace(",", ".")
                if not re.fullmatch(r"[0-9]*\.?[0-9]+", row[name]):
                    raise request.error(f"line {reader.line_num}: {name} must be seconds, not {row[name]!r}")
            fields = {name: row[name] for name in (*FIELDS, "take", "start", "stop") if name in row}
            entries.append(Entry(path, fields, f"line {reader.line_num} of {manifest}"))
    return entries
