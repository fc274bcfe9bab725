"""Recognising the objects of other libraries that `emgtorch.read` accepts in place of a file."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import FileContents
from emgtorch.data.readers.data_frames import from_data_frame
from emgtorch.data.readers.mne_objects import from_epochs, from_raw, is_epochs

# Options that describe how a file is stored, and those that describe a table.
_FILE_OPTIONS = (
    *("variable", "encoding", "vendor", "separator", "decimal", "thousands", "first_line"),
    *("sample_type", "channel_count"),
)
_TABLE_OPTIONS = "time_column", "time_unit", "transposed", "samples_per_row"


def _list_given(request: Request, options: tuple[str, ...]) -> str:
    return " and ".join(name for name in options if getattr(request, name) is not None)


class ObjectFormat(NamedTuple):
    """A kind of object, and how to read it."""

    name: str
    """What messages call such an object."""
    convert: Callable[[Request, Any], FileContents]
    refused_options: tuple[str, ...]

    def read(self, request: Request, source: Any) -> FileContents:
        """Report what an object states, after refusing the options that do not apply to it."""
        if refused := _list_given(request, self.refused_options):
            raise request.error(f"leave out {refused}, which cannot apply to it")
        return self.convert(request, source)


def _read_raw(request: Request, raw: Any) -> FileContents:
    # Released versions accept these for a `Raw`, so they cannot be refused.
    if ignored := _list_given(request, (*_FILE_OPTIONS, *_TABLE_OPTIONS, "block")):
        request.warn(f"leave out {ignored}, which cannot apply to it")
    return from_raw(raw)


def _read_data_frame(request: Request, frame: pd.DataFrame) -> FileContents:
    request.choose_block(1)
    return from_data_frame(request, frame)


def detect_object_format(source: Any) -> ObjectFormat | None:
    """Return the format of an object of MNE or pandas, or None for anything else, such as an array."""
    if isinstance(source, pd.DataFrame):
        return ObjectFormat("the DataFrame", _read_data_frame, _FILE_OPTIONS)
    if is_epochs(source):
        return ObjectFormat("the MNE Epochs", from_epochs, (*_FILE_OPTIONS, *_TABLE_OPTIONS))
    if hasattr(source, "get_data") and hasattr(source, "annotations"):
        return ObjectFormat("the MNE Raw", _read_raw, ())
    return None
