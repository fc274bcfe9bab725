"""The command line that the scripts with several tables share: DIR [--only NAME ...]"""

import argparse
import warnings
from collections.abc import Collection
from pathlib import Path

import emgtorch


def parse_table_arguments(description: str | None, names: Collection[str]) -> tuple[Path, list[str]]:
    """Parse a table script's arguments, and silence emgtorch's warnings for the rest of the script.

    Args:
        description: The script's help text.
        names: The names of its tables.

    Returns:
        The folder of the data sets, and the names of the tables to rebuild.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=names, default=list(names))
    options = parser.parse_args()
    warnings.simplefilter("ignore", emgtorch.EmgtorchWarning)
    return options.folder, options.only
