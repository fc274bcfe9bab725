"""Acting on the options that several commands share."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from emgtorch import atomic
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording
from emgtorch.report.tables import as_csv, write_table


def reading_options(options: Namespace) -> dict[str, Any]:
    """The arguments of `read`."""
    return {
        name: getattr(options, name, None)
        for name in ("fs", "channels", "label_column", "variable", "encoding", "max_megabytes")
    }


def read_file(path: Path, options: Namespace) -> Recording:
    """Read a file as the command line says."""
    return read(path, **reading_options(options))


def check_outputs(options: Namespace) -> None:
    """Refuse before the work, and not after it, to replace a file unasked."""
    for name in "output", "plot":
        if path := getattr(options, name, None):
            atomic.refuse_existing(path, options.overwrite)


def put_table(frame: pd.DataFrame, options: Namespace) -> None:
    """Write the table to the output file, or else to the terminal."""
    if options.output is None:
        as_csv(frame, sys.stdout)
    else:
        write_table(frame, options.output, options.overwrite)
        say(f"wrote {len(frame)} rows to {options.output}")


def say(message: str) -> None:
    """Tell the user something, apart from the command's output."""
    print(message, file=sys.stderr, flush=True)
