"""A recording as a table of text, which quirks modify before it is written."""

from dataclasses import dataclass, field

import numpy as np

from .truth import Truth, choose


@dataclass
class FileSpec:
    """A known recording, and the way in which it is written. Each quirk modifies this in place."""

    rng: np.random.Generator
    fs: int
    signal: np.ndarray
    columns: list  # Pairs of a name and cells, which are numbers or text.
    labels: list | None = None
    remaining_rows: np.ndarray | None = None  # The rows that are written, if some are lost.
    preamble: list = field(default_factory=list)
    footer: list = field(default_factory=list)
    has_header: bool = True
    has_extra_name: bool = False
    has_notes: bool = False
    blank_rows_between: int = 0
    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    line_end: str = "\n"
    time_unit: str | None = None
    has_uniform_clock: bool = False
    states_rate: bool = False
    upper_header: list | None = None  # A row above the names.
    truth: dict = field(default_factory=dict)  # Fields of `Truth` that a quirk sets.

    @property
    def rows(self):
        return np.arange(self.signal.shape[1])

    def choose(self, *options):
        return choose(self.rng, *options)


def format_file(file):
    """Return the text of a file."""

    def format_cell(cell):
        if isinstance(cell, float | np.floating):
            return f"{cell:.6f}".replace(".", file.decimal)
        return str(cell)

    names, columns = zip(*file.columns, strict=True)
    table = [list(row) for row in zip(*columns, strict=True)]
    table = table if file.remaining_rows is None else [table[row] for row in file.remaining_rows]
    if file.has_notes:
        for row, note in zip(table[1:], [["Summary", "part 1"], ["mean", 0.3], ["rms", 39.5]], strict=False):
            row += ["", *note]
    if file.blank_rows_between:
        table = [line for row in table for line in (row, [""] * len(names))]
    header = [[*names, *["Comment"] * file.has_extra_name]] * file.has_header
    header = [file.upper_header, *header] if file.upper_header else header
    lines = [file.separator.join(map(format_cell, row)) for row in [*header, *table, *file.footer]]
    return file.line_end.join([*file.preamble, *lines, ""])


def write_table(file, quirks, folder):
    """Apply quirks to a `FileSpec`, write it into a folder, and return its `Truth`."""
    for quirk in quirks:
        quirk(file)
    path = folder / "trial.csv"
    text = format_file(file)
    try:
        path.write_bytes(text.encode(file.encoding))
    except UnicodeEncodeError:  # Windows-1252 lacks the letters of some languages.
        path.write_bytes(text.encode())
    rows = file.rows if file.remaining_rows is None else file.remaining_rows
    fields = {
        "signal": np.where(np.isin(file.rows, rows), file.signal, np.nan),
        "labels": file.labels and [file.labels[row] for row in rows],
        **file.truth,
    }
    truth = Truth(path, [quirk.__name__ for quirk in quirks], fs=file.fs, **fields)
    truth.answers |= {"fs": file.fs, "time_unit": file.time_unit} if file.time_unit else {"fs": file.fs}
    if not (file.time_unit or file.states_rate):
        truth.unstated.add("fs")
    return truth
