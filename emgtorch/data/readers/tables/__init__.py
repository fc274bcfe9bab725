"""Readers for delimited text and spreadsheets.

One generic parser reads every table. A file goes through `files` (decoding, and cutting into sections by
a vendor's definition), `dialect`, `layout` and `header` (separator, first row and names), `body` (rows,
which `lines` classifies and `cells` parses), `columns` (the role of each column) and `table` (channels,
labels and events).
"""

import emgtorch.data.readers.tables.files  # noqa: F401  (it registers the readers)
