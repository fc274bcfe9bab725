"""Finding short pieces of a signal in other signals, in time that is linear in their length.

This is a Rabin-Karp search. A rolling hash, the key, proposes places, and a digest of the samples confirms
them. Neither depends on the order of the channels. Models store both, so changing either changes a format.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from emgtorch.data.disk_signal import stretches

# So many equal values in a row are no accident, provided that enough of them differ from their predecessors.
_FEWEST_VALUES = 96
_FEWEST_SAMPLES = 12
_CHANGING_FRACTION = 0.4
_MOST_DOUBLINGS = 6  # A piece of a signal that holds its values is up to 64 times as long.
_FEWEST_LEVELS = 6  # Fewer occur in unrelated signals, such as power-line interference that saturates an ADC.
_BASE = 0x9E3779B97F4A7C15  # Any odd number has an inverse modulo 2**64.
_INVERSE_BASE = pow(_BASE, -1, 1 << 64)
_FEWEST_SIEVE_BITS = 18
_SPARE_SIEVE_BITS = 8  # Only one key in 256 passes the sieve by chance.


class Piece(NamedTuple):
    """The hashes of `length` consecutive samples of every channel. Both are unsigned 64-bit integers."""

    length: int
    key: int
    digest: int


def shortest_length(channels: int) -> int:
    """The samples in a piece of a signal whose values change at nearly every sample."""
    return max(_FEWEST_SAMPLES, _FEWEST_VALUES // channels)


def bits_of(samples: Tensor) -> np.ndarray:
    """The float32 bit patterns of samples (channels, time), as int32. So NaN equals NaN."""
    return samples.float().numpy().view(np.int32)


def _powers(base: int, count: int) -> np.ndarray:
    return np.full(count, base, np.uint64).cumprod()


def _channel_sums(bits: np.ndarray) -> np.ndarray:
    return bits.sum(0, dtype=np.int64).view(np.uint64)


def _rolling_keys(sums: np.ndarray, length: int) -> np.ndarray:
    """For each start t, the sum over j < length of sums[t + j] * BASE**(j + 1), modulo 2**64."""
    totals = np.zeros(len(sums) + 1, np.uint64)
    np.cumsum(sums * _powers(_BASE, len(sums)), out=totals[1:])
    keys = totals[length:] - totals[:-length]
    keys[1:] *= _powers(_INVERSE_BASE, len(keys[1:]))
    return keys


def _digest(bits: np.ndarray) -> int:
    channels = sorted(row.tobytes() for row in bits.astype("<i4", copy=False))
    return int.from_bytes(hashlib.blake2b(b"".join(channels), digest_size=8).digest(), "little")


def piece_at(samples: Tensor, start: int) -> Piece | None:
    """The shortest piece at `start` that would not occur in another signal by chance.

    Args:
        samples: A signal (channels, time) on the CPU or on disk.
        start: The piece's first sample. A piece that would pass the end of the signal starts earlier.

    Returns:
        None if the signal is too short, or nearly constant there.
    """
    channels, total = samples.shape
    shortest = shortest_length(channels)
    for length in (shortest << doublings for doublings in range(_MOST_DOUBLINGS + 1)):
        if length > total:
            break
        first = min(start, total - length)
        bits = bits_of(samples[:, first : first + length])
        if np.count_nonzero(bits[:, 1:] != bits[:, :-1]) <= _CHANGING_FRACTION * channels * (shortest - 1):
            continue
        sums = _channel_sums(bits)
        if length == shortest or len(np.unique(sums)) >= _FEWEST_LEVELS:
            return Piece(length, int(sums @ _powers(_BASE, length)), _digest(bits))
    return None


class KeySet:
    """A set of 64-bit keys. A table of their top bits rules out most other keys without a search."""

    def __init__(self, keys: Iterable[int]) -> None:
        self._keys = np.array(sorted(keys), np.uint64)
        self._bits = max(_FEWEST_SIEVE_BITS, len(self._keys).bit_length() + _SPARE_SIEVE_BITS)
        self._sieve = np.zeros(1 << self._bits, bool)
        self._sieve[self._top_bits(self._keys)] = True

    def _top_bits(self, keys: np.ndarray) -> np.ndarray:
        """For samples that are whole numbers, the lowest bits of a key are always zero."""
        return (keys >> np.uint64(64 - self._bits)).view(np.int64)

    def indices_in(self, keys: np.ndarray) -> np.ndarray:
        """The indices of those `keys` that are in the set."""
        indices = np.flatnonzero(self._sieve[self._top_bits(keys)])
        nearest = self._keys[np.searchsorted(self._keys, keys[indices]).clip(max=len(self._keys) - 1)]
        return indices[nearest == keys[indices]]


class PieceSearch:
    """Searches signals for any of the given pieces."""

    def __init__(self, pieces: Iterable[Piece]) -> None:
        self._digests: dict[int, dict[int, set[int]]] = {}  # by length, then by key
        for length, key, digest in pieces:
            self._digests.setdefault(length, {}).setdefault(key, set()).add(digest)
        self._keys = {length: KeySet(by_key) for length, by_key in self._digests.items()}

    def found_in(self, samples: Tensor) -> Iterator[Piece]:
        """Yield each of the pieces that a signal (channels, time) contains, once."""
        if not self._keys:
            return
        found: dict[tuple[int, int], set[int]] = {}
        for stretch in stretches(samples):
            bits = bits_of(samples[:, stretch.start : stretch.stop + max(self._keys) - 1])
            sums = _channel_sums(bits)
            for length, wanted in self._keys.items():
                keys = _rolling_keys(sums, length)[: stretch.stop - stretch.start]
                starts = wanted.indices_in(keys)
                for start, key in zip(starts.tolist(), keys[starts].tolist(), strict=True):
                    digests = self._digests[length][key]
                    seen = found.setdefault((length, key), set())
                    if len(seen) == len(digests):  # A periodic signal repeats its pieces.
                        continue
                    digest = _digest(bits[:, start : start + length])
                    if digest in digests and digest not in seen:
                        seen.add(digest)
                        yield Piece(length, key, digest)
