"""Reading input files and writing output tables, according to the flags that several commands share."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import yaml

from emgtorch.data.chunked_reading import read_in_chunks
from emgtorch.data.gaps import DEFAULT_FILL_MS
from emgtorch.data.readers.base import MissingSamplingRateError
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError, pluralise, warn
from emgtorch.filesystem import atomic
from emgtorch.filesystem.tables import write_csv, write_csv_parts, write_table
from emgtorch.options.validation import get_parameters
from emgtorch.runtime.terminal import print_status, show_csv

_T = TypeVar("_T")


def reading_options(options: Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `emgtorch.read` that were given on the command line."""
    names = get_parameters(read)
    return {
        name: getattr(options, name)
        for name in names
        if name != "source" and getattr(options, name, None) is not None
    }


def _read_for_model(model: Any, path: Path, options: Namespace, reader: Callable[..., _T]) -> _T:
    """Call `reader` on a file, with defaults that suit `model`, which may be None.

    With a model, short gaps are interpolated as in training, and its sampling rate is assumed for a file that
    states none.
    """
    if model is None:
        return reader(path, **reading_options(options))
    settings = {"fill_gaps_ms": DEFAULT_FILL_MS} | reading_options(options)
    try:
        return reader(path, **settings)
    except MissingSamplingRateError:
        fs = model.pipeline.front_end.modalities[0].fs
        warn(f"{path}: no sampling rate was found in it; assuming the model's, {fs:g} Hz")
        return reader(path, **settings, fs=fs)


def read_file(path: Path, options: Namespace, model: Any = None) -> Recording:
    """Read a recording with the command line's reading options.

    Args:
        path: The file.
        options: The parsed command line.
        model: The model that will process the recording, if any. It supplies a missing sampling rate.

    Returns:
        The complete recording.
    """
    return _read_for_model(model, path, options, read)


def read_chunks(path: Path, options: Namespace, is_causal: bool, model: Any = None) -> Iterable[Recording]:
    """Read a recording in consecutive chunks if possible, so that a long file need not fit in memory.

    Args:
        path: The file.
        options: The parsed command line.
        is_causal: Whether the processing uses past samples only. If not, the file is read in one piece.
        model: The model that will process the recording, if any. It supplies a missing sampling rate.

    Returns:
        The chunks, in order.
    """
    if is_causal:
        return _read_for_model(model, path, options, read_in_chunks)
    return [read_file(path, options, model)]


def parse_specs(text: str) -> Any:
    """Parse a comma-separated YAML list of features or preprocessing steps. The brackets are optional."""
    try:
        return yaml.safe_load(text if text.lstrip().startswith("[") else f"[{text}]")
    except yaml.YAMLError as error:
        raise EmgtorchError(f"cannot parse {text!r}; write it like rms,wl,{{ar: {{order: 6}}}}") from error


def check_outputs(options: Namespace) -> None:
    """Raise before any work is done if an output is also an input, or exists without --overwrite."""
    outputs = [path for name in ("output", "plot") if (path := getattr(options, name, None))]
    inputs = [*getattr(options, "files", []), *filter(None, [getattr(options, "path", None)])]
    inputs += getattr(options, "mvc", None) or []
    for path in outputs:
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise EmgtorchError(f"{path} is also an input, and is never replaced; choose another name")
        atomic.check_overwrite(path, options.overwrite)


def output_table(
    table: pd.DataFrame | Iterable[pd.DataFrame],
    options: Namespace,
    n_key_columns: int = 2,
    typeset: str | None = None,
) -> None:
    """Write a table to the file named by --output, or else to stdout.

    Args:
        table: A data frame, or the consecutive parts of a table that need not fit in memory.
        options: The parsed command line.
        n_key_columns: How many leading columns identify a row, such as its file and its time. They are
            repeated if a terminal is too narrow for the table.
        typeset: The contents of a .tex file, if they are not simply the frame.
    """
    n_rows = 0

    def counted_parts() -> Iterator[pd.DataFrame]:
        nonlocal n_rows
        for part in [table] if isinstance(table, pd.DataFrame) else table:
            n_rows += len(part)
            yield part

    if options.output is not None:
        write_table(counted_parts(), options.output, options.overwrite, typeset)
        print_status(f"wrote {pluralise(n_rows, 'row')} to {options.output}")
    elif sys.stdout.isatty():
        show_csv(write_csv(pd.concat(counted_parts()), None), n_key_columns)
    else:
        write_csv_parts(counted_parts(), sys.stdout)
