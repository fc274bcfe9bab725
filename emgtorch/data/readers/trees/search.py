"""Searching a tree for the variables that describe a signal, by their names, shapes and places."""

import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Iterator, Sequence

import numpy as np

from emgtorch.data.disk_arrays import DiskArray
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.trees.paths import (
    NOT_SIGNAL,
    QUALIFIED_TIME,
    is_within,
    join_path,
    name_of,
    parent_of,
    shared_depth,
    split_words,
)
from emgtorch.data.readers.trees.tree import MIN_SIGNAL_SIZE, NUMERIC, TEXT, Tree

MAX_LENGTH_RATIO = 50  # An array this many times shorter than a signal is not another signal.


class _TreeIndex:
    """What is known of a tree whatever the options. A file's blocks share it, as there may be thousands."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.numeric_paths = [
            path
            for path, array in tree.items()
            if array.dtype.kind in NUMERIC and array.size >= MIN_SIGNAL_SIZE
        ]
        self.text_paths = [path for path, array in tree.items() if array.dtype.kind in TEXT]
        self.branches = set(map(parent_of, tree))
        self.is_time_vector: dict[str, bool] = {}
        self._names = {path: name_of(path) for path in tree}
        self._paths_by_pattern: dict[str, list[str]] = {}

    def find_paths(self, pattern: str) -> list[str]:
        if pattern not in self._paths_by_pattern:
            matching = set(filter(re.compile(pattern, re.I).fullmatch, set(self._names.values())))
            self._paths_by_pattern[pattern] = [path for path, name in self._names.items() if name in matching]
        return self._paths_by_pattern[pattern]

    @functools.cached_property
    def signal_lengths(self) -> dict[str, int]:
        """The length of each array that its name does not rule out as a signal."""
        metadata = {*self.find_paths(NOT_SIGNAL), *self.find_paths(QUALIFIED_TIME)}
        return {path: max(self.tree[path].shape) for path in self.numeric_paths if path not in metadata}

    @functools.cached_property
    def signals_by_branch(self) -> dict[str, list[str]]:
        """The signals at or below each path."""
        signals = defaultdict(list)
        for path in self.signal_lengths:
            for branch in itertools.accumulate(path.split("."), join_path):
                signals[branch].append(path)
        return dict(signals)

    @functools.cached_property
    def signals_by_word(self) -> dict[str, list[str]]:
        """The signals whose paths contain each word."""
        signals = defaultdict(list)
        for path in self.signal_lengths:
            for word in split_words(path):
                signals[word].append(path)
        return dict(signals)


class TreeSearch:
    """Finds and loads the arrays of one file's tree, within the request's memory limit.

    Attributes:
        request: The request for the file.
        tree: The file's arrays. Lazy ones are replaced in place as they are loaded.
        numeric_paths: The paths of the numeric arrays that are large enough to be signals.
        text_paths: The paths of the arrays of text.
        branches: The paths that hold arrays, which include those of HDF5 data sets with attributes.
        known_time_vectors: Whether each vector that has been examined holds times.
    """

    def __init__(self, request: Request, tree: Tree) -> None:
        self.request = request
        self.tree = tree
        # The index keeps the tree alive, so no other tree can get its `id`.
        if (key := (_TreeIndex, id(tree))) not in request.parse_cache:
            request.parse_cache[key] = _TreeIndex(tree)
        self._index: _TreeIndex = request.parse_cache[key]
        self.numeric_paths = self._index.numeric_paths
        self.text_paths = self._index.text_paths
        self.branches = self._index.branches
        self.known_time_vectors = self._index.is_time_vector
        self._reserved_bytes = 0

    def find_paths(self, pattern: str) -> list[str]:
        """Return the paths whose last component matches a pattern, ignoring case."""
        return self._index.find_paths(pattern)

    def load(self, path: str) -> np.ndarray:
        """Load an array into memory, where it stays cached for the file's other blocks."""
        if isinstance(self.tree[path], DiskArray):
            self.request.check_size(self.tree[path].nbytes, path)
            self.tree[path] = np.asarray(self.tree[path])
        return self.tree[path]

    def prepare_signals(self, paths: Sequence[str]) -> None:
        """Check signal arrays against the memory limit, and load those that cannot stay on disk."""
        self._reserved_bytes += sum(
            self.tree[path].nbytes for path in paths if isinstance(self.tree[path], DiskArray)
        )
        self.request.check_size(self._reserved_bytes, ", ".join(paths[:3]))
        for path in paths:
            array = self.tree[path]
            if not (self.request.on_disk and isinstance(array, DiskArray)) or array.store.needs_full_read:
                self.load(path)

    def find_nearest_path(
        self, path: str, pattern: str, sizes: Container[int], dtype_kinds: str, local_only: bool = False
    ) -> str | None:
        """Find the metadata array that is nearest to a signal in the tree.

        Args:
            path: The signal's path.
            pattern: A regular expression for the name of the metadata.
            sizes: The accepted numbers of elements.
            dtype_kinds: The accepted values of `dtype.kind`.
            local_only: Whether to stop at the signal's parent branch, instead of searching up to the root.

        Returns:
            The array's path, or None if there is no match.
        """
        branch = path
        while True:
            for other in self.find_paths(pattern):
                if is_within(other, branch) and other != path and self.fits(other, sizes, dtype_kinds):
                    return other
            if not branch or (local_only and branch != path):
                return None
            branch = parent_of(branch)

    def find_nearest(
        self, path: str, pattern: str, sizes: Container[int], dtype_kinds: str, local_only: bool = False
    ) -> np.ndarray | None:
        """Return the flattened array at the path that `find_nearest_path` finds, or None."""
        nearest = self.find_nearest_path(path, pattern, sizes, dtype_kinds, local_only)
        return None if nearest is None else self.load(nearest).ravel()

    def fits(self, path: str, sizes: Container[int], dtype_kinds: str) -> bool:
        """Return whether an array has one of the given numbers of elements and values of `dtype.kind`."""
        return self.tree[path].size in sizes and self.tree[path].dtype.kind in dtype_kinds

    def describes_another_signal(self, metadata: str, path: str, words: Collection[str] = ()) -> bool:
        """Return whether a variable belongs to another signal than the one at `path`.

        It does if it lies in that signal's branch, as `acc.fs` does, or is named after it, as `acc_time` is.

        Args:
            metadata: The variable's path.
            path: The signal's path.
            words: The words of the variable's name that may refer to a signal.

        Returns:
            Whether there is such a signal.
        """
        index = self._index
        rivals = [index.signals_by_word.get(word, []) for word in set(words).difference(split_words(path))]
        if not is_within(path, parent_of(metadata)):
            branch = ".".join(metadata.split(".")[: shared_depth(metadata, path) + 1])
            rivals.append(index.signals_by_branch.get(branch, []))
        min_length = max(self.tree[path].shape) / MAX_LENGTH_RATIO
        return any(
            other not in (path, metadata) and index.signal_lengths[other] > min_length
            for other in itertools.chain(*rivals)
        )

    def nearest_first(self, path: str, candidates: Iterable[str]) -> Iterator[str]:
        """Yield the candidates that may describe the signal at `path`.

        The nearest come first, and of those the ones that share most words with its path.
        """
        signal_words = set(split_words(path))

        def distance(other: str) -> tuple[int, int]:
            return -shared_depth(other, path), -len(signal_words.intersection(split_words(name_of(other))))

        for other in sorted(candidates, key=distance):
            if other != path and not self.describes_another_signal(other, path, split_words(name_of(other))):
                yield other
