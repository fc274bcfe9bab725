"""`emgtorch inspect --write-manifest`: writing a draft manifest, and saying what is left to correct."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from emgtorch.cli.inspect.training_command import training_command
from emgtorch.data.dataset import Dataset
from emgtorch.data.sets.draft_manifest import draft_columns, write_manifest
from emgtorch.data.sets.file_lists import MANIFEST, Entry, is_manifest, reading_column
from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.filesystem import atomic


def check_draft_path(options: Namespace) -> None:
    """Raise before any work is done if the manifest cannot be written, or would replace a recording."""
    path = options.write_manifest
    if path is None:
        return
    if not options.path.is_dir():
        raise EmgtorchError(f"--write-manifest lists the files of a folder, and {options.path} is not one")
    if path.suffix.lower() != ".csv" or path.is_dir():
        raise EmgtorchError(f"{path}: a manifest is written as a .csv file, such as {MANIFEST}")
    if (
        path.is_file()
        and path.resolve().is_relative_to(options.path.resolve())
        and not is_manifest(path, options.path)
    ):
        raise EmgtorchError(f"{path} is also an input, and is never replaced; choose another name")
    atomic.check_overwrite(path, options.overwrite)


def write_draft(
    options: Namespace,
    names: Sequence[str],
    readings: Sequence[Sequence[Entry]],
    data: Dataset | None = None,
    settings: dict[str, Any] | None = None,
) -> None:
    """Write the manifest, and print what to correct in it and how to train on it.

    Args:
        options: The parsed command line.
        names: The relative paths of the files to list.
        readings: The files and their fields, in each reading of the folder.
        data: The data set, if one reading fits.
        settings: The keys of `data` that training needs besides the manifest.
    """
    path = options.write_manifest
    columns = draft_columns(options.path, names, readings)
    write_manifest(path, columns, options.overwrite)
    print(f"Wrote {pluralise(len(names), 'row')} to {path}. Check them in a spreadsheet.")
    if disputed := [field for field in columns if reading_column(field, 1) in columns]:
        print(f"The readings differ, so these columns are empty: {', '.join(disputed)}.")
        print(f'Copy the right ones into them, such as "{reading_column(disputed[0], 1)}".')
    elif data is None:
        print("Give each file its label, and its subject if there are several.")
    covered = {entry.path for entries in readings for entry in entries}
    if covered and (unmatched := [name for name in names if options.path / name not in covered]):
        rows = pluralise(len(unmatched), "row")
        print(f"Fill in or delete the {rows} that no pattern covers, such as {unmatched[0]}.")
    is_default = path.resolve() == (options.path / MANIFEST).resolve()
    layout = ({} if is_default else {"manifest": path.resolve()}) | (settings or {})
    print(f"To train on the manifest:\n  {training_command(options, layout, data)}")
