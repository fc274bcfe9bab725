"""MATLAB files: loading their variables, and reading the exports of recording software.

The exports' layouts follow the vendors' descriptions and public scripts, and were not checked on real files.
"""

from emgtorch.data.readers.matlab.exports import read_export
from emgtorch.data.readers.matlab.loading import load_matlab, read_variable_sizes

__all__ = ["load_matlab", "read_export", "read_variable_sizes"]
