"""Memory-mapped access to long text files, with the interface of `bytes`."""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

from emgtorch.data.disk_arrays import Spool
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.tables.encoding import as_utf8, detect_encoding

CHUNK_BYTES = 1 << 23  # A mapped text is processed in chunks of about this size.
_COUNT_BYTES = 1 << 18  # A block of this size stays in the processor's cache.


class MappedText(mmap.mmap):
    """A memory-mapped text that behaves like `bytes`.

    Searching and slicing do not load the text. Any other method of `bytes` loads all of it.
    """

    def __contains__(self, pattern: Any) -> bool:
        return self.find(pattern, 0) >= 0

    def index(self, pattern: bytes, start: int) -> int:
        if (offset := self.find(pattern, start)) < 0:
            raise ValueError("subsection not found")
        return offset

    def count(self, byte: bytes, start: int = 0, stop: int | None = None) -> int:
        stop = len(self) if stop is None else stop
        return sum(self[k : min(k + CHUNK_BYTES, stop)].count(byte) for k in range(start, stop, CHUNK_BYTES))

    def endswith(self, pattern: bytes) -> bool:
        return self[-len(pattern) :] == pattern

    def __getattr__(self, name: str) -> Any:
        return getattr(self[:], name)


def iter_line_chunks(text: Any, start: int = 0) -> Iterator[tuple[int, int]]:
    """Yield the start and stop offsets of consecutive chunks of a text that end at line boundaries."""
    while start < len(text):
        stop = text.find(b"\n", start + CHUNK_BYTES) + 1 or len(text)
        yield start, stop
        start = stop


def count_lines(text: Any, start: int) -> tuple[int, int]:
    """Count the lines of a text from an offset, without the empty ones at its end.

    Returns:
        The count, and the offset at which the last of those lines ends.
    """
    end = len(text)
    while end > start and text[end - 1 : end] == b"\n":
        end -= 1
    characters = np.frombuffer(text, np.uint8)[start:end]  # NumPy counts several times faster than `bytes`.
    blocks = (characters[k : k + _COUNT_BYTES] for k in range(0, len(characters), _COUNT_BYTES))
    return sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks) + (end > start), end


def map_text(request: Request) -> Any:
    """Return a file's text as `as_utf8` would, but memory-mapped where possible.

    A file can be mapped if everything after its first chunk is ASCII. If its bytes need any conversion, a
    converted temporary file is mapped instead.

    Args:
        request: The request for the file.

    Returns:
        A `MappedText`, or `bytes` for a short file or one that cannot be mapped.
    """
    with request.path.open("rb") as file:
        raw = MappedText(file.fileno(), 0, access=mmap.ACCESS_READ)
    (_, head_bytes), *later_chunks = iter_line_chunks(raw)
    head = raw[:head_bytes]
    is_plain = detect_encoding(head) in (None, "utf-8") and request.encoding is None
    has_no_lone_cr = head.count(b"\r") == head.count(b"\r\n")
    if not (
        later_chunks
        and is_plain
        and has_no_lone_cr
        and all(raw[start:stop].isascii() for start, stop in later_chunks)
    ):
        return as_utf8(request, raw[:])
    if b"\0" in raw or raw.endswith(b"\x1a"):
        return as_utf8(request, raw[:])
    plain_head = as_utf8(request, head)
    if plain_head == head and b"\r" not in raw:
        return raw
    spool = Spool()
    spool.add(np.frombuffer(plain_head, np.uint8))
    for start, stop in later_chunks:
        spool.add(np.frombuffer(raw[start:stop].translate(None, b"\r"), np.uint8))
    with spool.file:
        return MappedText(spool.file.fileno(), 0, access=mmap.ACCESS_READ)
