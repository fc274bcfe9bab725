"""Extraction of recordings from a tree of named arrays, as found in MATLAB, NumPy, HDF5 and JSON files.

The tree is flattened to dotted paths such as `runs.2.emg`, in which list items are numbered from 1. An
array's metadata, such as its sampling rate, is searched for in its branch first, and then in each parent.
"""

from emgtorch.data.readers.trees.reading import read_tree
from emgtorch.data.readers.trees.tree import Tree, describe_tree, flatten_tree, to_tree_leaf

__all__ = ["Tree", "describe_tree", "flatten_tree", "read_tree", "to_tree_leaf"]
