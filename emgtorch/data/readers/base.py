"""Shared infrastructure of the file readers.

A reader is a function that is registered for some file suffixes with `reader`. It receives a `Request`,
and reports what the file states as `FileContents`. `emgtorch.read` then decides the sampling rate and the
type of each channel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from emgtorch.data.provenance import Decision
from emgtorch.data.readers.contents import FileContents
from emgtorch.data.recording import Event
from emgtorch.errors import EmgtorchError, warn

MAX_MEGABYTES = 4096.0  # The default memory limit for reading one file.
FLOAT64_BYTES = 8  # The size of a sample in memory, for checking the memory limit.
NO_COLUMN = "none"  # The value of `label_column` or `time_column` that turns detection off.
CUSTOM_READER_HINT = "To read it as it is, add a format with @emgtorch.reader, as docs/your-data.md shows"
_T = TypeVar("_T")


class MultipleBlocksError(EmgtorchError):
    """Raised when a file holds several consecutive recordings (blocks) and `block` is not set.

    Attributes:
        count: The number of blocks in the file.
    """

    count = 0


class MissingSamplingRateError(EmgtorchError):
    """Raised when the sampling rate is neither stated in the file nor given by the user."""


class EmptyRecordingError(EmgtorchError):
    """Raised for a file from `emgtorch record` that ends before its first sample."""


@dataclass(frozen=True)
class Request:
    """The file to read, the user's options, and the state that a reader collects while reading.

    The fields from `fs` to `max_megabytes` are the arguments of `emgtorch.read`, which documents them.
    """

    path: Path
    fs: float | None = None
    label_column: str | int | None = None
    variable: str | None = None
    encoding: str | None = None
    block: int | None = None
    vendor: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    first_line: int | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    signal_columns: Sequence[str | int] | None = None
    transposed: bool | None = None
    samples_per_row: int | None = None
    sample_type: str | None = None
    channel_count: int | None = None
    max_megabytes: float = MAX_MEGABYTES
    on_disk: bool = False
    """Whether to leave the samples on disk, as far as the format allows."""
    parse_cache: dict[Any, Any] = field(default_factory=dict)
    """Cache of parsed file contents, shared by the requests for all blocks of a file."""
    decisions: list[Decision] = field(default_factory=list)
    """The decisions that have been made in reading the file."""

    def note_guess(self, guess: str, option: str) -> None:
        """Record a guess about the file's layout, along with the option that overrides it."""
        self.decisions.append(Decision("layout", guess, "inferred", option=option))

    def suggest_samples_per_row(self, n_columns: int) -> None:
        """Warn that each row may be a window of `n_columns` samples followed by its label."""
        self.warn(
            "its last column is unlike the others; if a row holds a window and its label, "
            f"give samples_per_row, such as {n_columns} for one channel"
        )

    def choose_block(self, n_blocks: int, noun: str = "blocks") -> int:
        """Select one of the file's blocks according to the `block` option.

        Args:
            n_blocks: The number of blocks in the file.
            noun: What the error message calls the blocks, in the plural.

        Returns:
            The zero-based index of the block.

        Raises:
            MultipleBlocksError: If there are several blocks and `block` is not set.
            EmgtorchError: If `block` is out of range.
        """
        if self.block is None and n_blocks > 1:
            error = MultipleBlocksError(
                f"{self.path}: it holds {n_blocks} {noun}; choose one with block, from 1 to {n_blocks}"
            )
            error.count = n_blocks
            raise error
        if not 1 <= (self.block or 1) <= n_blocks:
            raise self.error(f"it has no block {self.block}, as it holds {n_blocks}")
        return (self.block or 1) - 1

    def load_once(self, load: Callable[["Request"], _T]) -> _T:
        """Return `load(self)`, cached so that a file is parsed only once for all of its blocks."""
        key = self.path, load, self.variable
        if key not in self.parse_cache:
            self.parse_cache[key] = load(self)
        return self.parse_cache[key]

    def check_size(self, n_bytes: float, description: str = "its samples") -> None:
        """Check a planned allocation against `max_megabytes`. Readers call this before they allocate.

        Args:
            n_bytes: The size of the allocation.
            description: What needs the memory, for the error message.

        Raises:
            EmgtorchError: If the size exceeds the limit.
        """
        if (megabytes := n_bytes / 2**20) > self.max_megabytes:
            raise self.error(
                f"{description} would take {megabytes:.0f} MB, which is over the limit of "
                f"{self.max_megabytes:g}; raise max_megabytes"
            )

    def error(self, message: str) -> EmgtorchError:
        """Return an error, for the caller to raise, whose message starts with the file's path."""
        return EmgtorchError(f"{self.path}: {message}")

    def warn(self, message: str) -> None:
        """Issue a warning whose message starts with the file's path."""
        warn(f"{self.path}: {message}")


ReadFunction = Callable[[Request], FileContents]


class FileFormat(NamedTuple):
    """A registered reader and its capabilities."""

    read: ReadFunction
    has_blocks: bool
    """Whether the reader handles `Request.block` itself."""
    reads_by_name: bool
    """Whether the reader loads only the arrays that it needs, so that the file's size is not limited."""


READERS: dict[str, FileFormat] = {}


def reader(
    *suffixes: str, has_blocks: bool = False, reads_by_name: bool = False
) -> Callable[[ReadFunction], ReadFunction]:
    """Return a decorator that registers a function as the reader of some file suffixes.

    Args:
        suffixes: Lower-case suffixes with their dot, such as ".edf".
        has_blocks: Whether the function handles `Request.block` itself.
        reads_by_name: Whether the function loads only the arrays that it needs.

    Returns:
        The decorator, which returns the function unchanged.
    """

    def register(function: ReadFunction) -> ReadFunction:
        READERS.update(dict.fromkeys(suffixes, FileFormat(function, has_blocks, reads_by_name)))
        return function

    return register


def codes_to_events(codes: np.ndarray, fs: float) -> list[Event]:
    """Convert a trigger channel to events.

    Args:
        codes: A numeric or text code per sample (time,). 0 and "" mean no event.
        fs: The sampling rate in Hz.

    Returns:
        One event per run of equal codes, with its onset and duration in seconds.
    """
    edges = [0, *(np.flatnonzero(codes[1:] != codes[:-1]) + 1).tolist(), len(codes)]
    runs = [(start, stop, codes[start]) for start, stop in zip(edges, edges[1:], strict=False)]
    return [
        Event(start / fs, (stop - start) / fs, code if isinstance(code, str) else f"{code:.15g}")
        for start, stop, code in runs
        if code
    ]
