"""Readers for delimited text and spreadsheets.

One generic parser reads every table. `files` decodes a file, and cuts it into sections by a vendor's
definition. `table` then takes each section through `dialect`, `layout` and `header` (separator, first row and
names), `body` (rows, which `lines` classifies and `cells` parses), `columns` (the role of each column) and
`channels` (what the reader reports).
"""

import emgtorch.data.readers.tables.files  # noqa: F401  (it registers the readers)
