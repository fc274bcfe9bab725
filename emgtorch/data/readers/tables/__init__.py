"""Delimited text and spreadsheets: one plain reader, and a small definition for each vendor's layout."""

import emgtorch.data.readers.tables.files  # noqa: F401  (it registers the readers)
