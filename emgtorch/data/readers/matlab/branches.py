"""Locating a vendor's export in a tree: at its root, or in a struct to which a user has moved it."""

from collections.abc import Sequence

import numpy as np

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.trees.paths import join_path, name_of, parent_of, select_paths
from emgtorch.data.readers.trees.tree import Tree, to_texts


class Branch:
    """The variables or fields in one branch of a tree, by name."""

    def __init__(self, tree: Tree, path: str) -> None:
        self.tree = tree
        self.path = path

    def path_of(self, name: str) -> str:
        """Return a field's path in the tree."""
        return join_path(self.path, name)

    def __contains__(self, name: str) -> bool:
        return self.path_of(name) in self.tree

    def __getitem__(self, name: str) -> np.ndarray:
        return self.tree[self.path_of(name)]

    def texts(self, name: str) -> list[str]:
        """Return the entries of a character matrix or of a cell array of texts, or none if it is missing."""
        if name in self:
            return to_texts(self[name])
        # A cell array with an empty entry is flattened to an array per entry.
        texts: list[str] = []
        while (item := f"{name}.{len(texts) + 1}") in self:
            texts.append("".join(to_texts(self[item])))
        return texts

    def texts_per_channel(self, request: Request, name: str, n_channels: int) -> list[str]:
        """Return a text for each channel. All are "" if the field is missing or blank."""
        texts = self.texts(name)
        if any(texts) and len(texts) != n_channels:
            raise request.error(f"{self.path_of(name)} has {len(texts)} entries for {n_channels} channels")
        return texts if any(texts) else [""] * n_channels


def find_branches(request: Request, tree: Tree, samples: str, fields: Sequence[str]) -> list[Branch]:
    """Find the branches that hold an export, among those that `variable` selects.

    Args:
        request: The request for the file.
        tree: The file's arrays.
        samples: The name of the export's array of samples.
        fields: The names of the other fields by which the export is recognised.

    Returns:
        The branches, in the order of the file.
    """
    paths = select_paths([path for path in tree if name_of(path) == samples], request.variable)
    branches = [Branch(tree, parent_of(path)) for path in paths]
    return [branch for branch in branches if all(field in branch for field in fields)]
