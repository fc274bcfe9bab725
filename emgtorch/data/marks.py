"""Marks: the hashes by which a network recognises the signals that it was trained on.

A model stores them as int64 rows (rows, 2), and each fit appends blocks to those of the network that it
started from. A block is the row (tag, number of pieces), the row (length of each piece, greatest spacing),
and a row (key, digest) for each piece. The tag is the version of the format.

Any row outside a block is a sparse mark of release 0.4 or earlier. Those releases hashed six pieces of each
trial, with the channels in order.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from emgtorch.data.disk_signal import stretches
from emgtorch.data.pieces import KeySet, Piece, PieceSearch, bits_of, piece_at, shortest_length

SPACING_S = 0.5  # Few test trials are shorter, and an hour of signal takes 115 kB.
_MOST_MARKS = 1 << 15  # The spacing widens so that a fit adds 512 kB, besides the ends of its signals.
_BLOCK_TAG = int.from_bytes(b"marks v2", "little")
_HEADER_ROWS = 2
_SPARSE_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Signal(NamedTuple):
    """Samples (channels, time), and their sampling rate in Hz."""

    samples: Tensor
    fs: float


def mark(signals: Sequence[Signal]) -> np.ndarray:
    """The rows (rows, 2) that mark a piece at each end of every signal, and evenly spaced ones between."""
    seconds = sum(samples.shape[1] / fs for samples, fs in signals)
    spacing_s = max(SPACING_S, seconds / _MOST_MARKS)
    by_length: dict[int, set[tuple[int, int]]] = {}
    spacing = 0
    for samples, fs in signals:
        last = max(0, samples.shape[1] - shortest_length(len(samples)))
        step = math.ceil(spacing_s * fs)
        spacing = max(spacing, min(step, last))
        for start in [*range(0, last, step), last]:
            if piece := piece_at(samples, start):
                by_length.setdefault(piece.length, set()).add((piece.key, piece.digest))
    rows: list[tuple[int, int]] = []
    for length, hashes in sorted(by_length.items()):
        rows += [(_BLOCK_TAG, len(hashes)), (length, spacing), *sorted(hashes)]
    return np.array(rows, np.uint64).reshape(-1, 2).view(np.int64)


def _sparse_keys(bits: np.ndarray) -> np.ndarray:
    """For each sample, release 0.4's hash of it and the next one. The sums and products wrap around."""
    weights = np.random.default_rng(0).integers(1, 2**31, len(bits), np.int32)
    sums = np.einsum("c,ct->t", weights, bits >> 3)
    return (sums[:-1].astype(np.int64) * 1_000_003 + sums[1:]).view(np.uint64) * _SPARSE_MIXER


class _SparseMarks:
    """Rows of a piece's first key and the sum of its keys."""

    def __init__(self, rows: np.ndarray) -> None:
        self._pairs = set(map(tuple, rows.tolist()))
        self._totals = KeySet(rows[:, 1].tolist())

    def occur_in(self, samples: Tensor) -> bool:
        count = shortest_length(len(samples)) - 1
        for stretch in stretches(samples):
            keys = _sparse_keys(bits_of(samples[:, stretch.start : stretch.stop + count]))
            running = np.append(np.uint64(0), keys.cumsum())
            totals = running[count:] - running[:-count]
            starts = self._totals.indices_in(totals)
            if not self._pairs.isdisjoint(zip(keys[starts].tolist(), totals[starts].tolist(), strict=True)):
                return True
        return False


class Marks:
    """The stored rows (rows, 2) of one or more fits, ready to be searched for."""

    def __init__(self, rows: np.ndarray) -> None:
        rows = rows.view(np.uint64)
        is_sparse = np.ones(len(rows), bool)
        pieces: list[Piece] = []
        self.spacing = 0
        """The most samples between the starts of neighbouring marks."""
        for header in np.flatnonzero(rows[:-1, 0] == _BLOCK_TAG).tolist():
            first = header + _HEADER_ROWS
            (_, count), (length, spacing) = rows[header:first].tolist()
            pieces += [Piece(length, *hashes) for hashes in rows[first : first + count].tolist()]
            is_sparse[header : first + count] = False
            self.spacing = max(self.spacing, spacing)
        self._search = PieceSearch(pieces)
        self._sparse = _SparseMarks(rows[is_sparse]) if is_sparse.any() else None

    @property
    def has_sparse(self) -> bool:
        """Whether some are of release 0.4 or earlier, and so may miss any overlap."""
        return self._sparse is not None

    def occur_in(self, samples: Tensor) -> bool:
        """Whether a signal (channels, time) contains a marked piece."""
        if next(self._search.found_in(samples), None):
            return True
        return self._sparse is not None and self._sparse.occur_in(samples)

    def would_recognise(self, samples: Tensor) -> bool:
        """Whether a signal (channels, time) is long and varied enough that marks could not miss it."""
        total = samples.shape[1]
        for start in range(0, total - self.spacing, max(1, self.spacing)):
            following = piece_at(samples, start + self.spacing)
            if following and start + self.spacing + following.length <= total and piece_at(samples, start):
                return True
        return False
