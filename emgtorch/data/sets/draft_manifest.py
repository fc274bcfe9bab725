"""Writing a draft manifest of a folder, for the user to correct in a spreadsheet and to train on."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from emgtorch.data.sets.blocks import DEFAULT_NAME
from emgtorch.data.sets.file_lists import FIELDS, Entry, reading_column
from emgtorch.errors import EmgtorchError
from emgtorch.filesystem import atomic
from emgtorch.filesystem.tables import escape_cell

_COLUMNS = "subject", "session", "label", "repetition"  # A draft has these even if they are empty.


def _file_cell(name: str) -> str:
    """Write a file's name so that it cannot be taken for a formula, or lose a leading space or quote."""
    if any("\ud800" <= character <= "\udfff" for character in name):
        raise EmgtorchError(f"the name {name!a} is not valid Unicode, so no manifest can list it; rename it")
    return name if name[0].isalnum() else f"./{name}"


def draft_columns(
    root: Path, names: Sequence[str], readings: Sequence[Sequence[Entry]]
) -> dict[str, list[str]]:
    """Tabulate what one or more readings of a folder say about each file.

    Args:
        root: The folder.
        names: The relative paths of the files, each of which gets a row.
        readings: For each reading, the files that it covers and their fields.

    Returns:
        The cells under each heading. A field on which the readings disagree is empty, and further columns
        give it in each reading.
    """
    fields_by_path = [{entry.path: entry.fields for entry in entries} for entries in readings]
    columns = {"file": list(map(_file_cell, names))}
    alternatives = {}
    for field in dict.fromkeys([*_COLUMNS, *FIELDS]):
        versions = [
            [fields.get(root / name, {}).get(field, "") for name in names] for fields in fields_by_path
        ]
        if field not in _COLUMNS and not any(map(any, versions)):
            continue
        is_agreed = len(set(map(tuple, versions))) == 1
        columns[field] = versions[0] if is_agreed else [""] * len(names)
        for number, cells in enumerate([] if is_agreed else versions, 1):
            has_one_subject = field == "subject" and not any(cells)
            alternatives[reading_column(field, number)] = (
                [DEFAULT_NAME] * len(names) if has_one_subject else cells
            )
    return columns | alternatives


def write_manifest(path: Path, columns: Mapping[str, Sequence[str]], overwrite: bool) -> None:
    """Write a manifest atomically. Its byte order mark tells a spreadsheet that the names are UTF-8."""
    with (
        atomic.writing(path, overwrite) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        rows = zip(*(map(escape_cell, cells) for cells in columns.values()), strict=True)
        csv.writer(file).writerows([list(columns), *rows])
