"""Conversion of MNE's `Raw` and `Epochs` objects. MNE itself is not imported."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emgtorch.data.readers.base import NO_COLUMN, Request, codes_to_events
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.stated_types import drop_default_eeg, parse_type_term
from emgtorch.data.recording import Event

_OBJECT_METADATA = "MNE's info"


def _get_stated_types(instance: Any) -> list[str]:
    return drop_default_eeg([parse_type_term(term) for term in instance.get_channel_types()])


def _convert_channels(instance: Any, rows: np.ndarray, types: Sequence[str], fs_source: str) -> FileContents:
    """Convert the samples (channels, time) of an MNE object. Its stimulus channels become events."""
    fs = instance.info["sfreq"]
    channels = []
    events = []
    for info, mne_type, stated_type, row in zip(
        instance.info["chs"], instance.get_channel_types(), types, rows, strict=True
    ):
        if mne_type == "stim":
            events += codes_to_events(row, fs)
        else:
            unit = "V" if "UNIT_V" in str(info["unit"]) else ""
            channels.append(Channel(info["ch_name"], row, fs, unit, type=stated_type, fs_source=fs_source))
    return FileContents(channels, events=sorted(events), type_source=_OBJECT_METADATA)


def from_raw(raw: Any, types: Sequence[str] | None = None, fs_source: str = _OBJECT_METADATA) -> FileContents:
    """Convert an MNE `Raw`.

    Args:
        raw: The `mne.io.Raw`. Its stimulus channels and annotations become events.
        types: For a file that MNE has read, the type that the file states for each channel, or "".
        fs_source: Where such a file states its sampling rate.

    Returns:
        Its channels and events.
    """
    contents = _convert_channels(raw, raw.get_data(), types or _get_stated_types(raw), fs_source)
    annotations = raw.annotations
    annotation_rows = zip(
        annotations.onset - raw.first_time, annotations.duration, annotations.description, strict=True
    )
    events = [Event(float(time), float(duration), str(text)) for time, duration, text in annotation_rows]
    return contents._replace(events=sorted([*events, *contents.events]))


def is_epochs(source: Any) -> bool:
    """Return whether an object is an MNE `Epochs`."""
    return hasattr(source, "get_data") and hasattr(source, "drop_log")


def _without_bad_epochs(epochs: Any) -> Any:
    """Return MNE `Epochs` that can be counted. Unless they are loaded, a copy has its bad epochs dropped."""
    return epochs if epochs.preload else epochs.copy().drop_bad(verbose="error")


def _list_event_names(epochs: Any) -> list[str]:
    """Return the name of each epoch's event."""
    names = {code: name for name, code in epochs.event_id.items()}
    return [names[code] for code in epochs.events[:, -1]]


def split_epochs(epochs: Any, labels: Any) -> tuple[list[Any], Any]:
    """Return each epoch as an `Epochs` of its own, and `labels` or else the names of the epochs' events."""
    epochs = _without_bad_epochs(epochs)
    return [epochs[k] for k in range(len(epochs))], _list_event_names(epochs) if labels is None else labels


def _get_epoch_label(request: Request, epochs: Any, index: int) -> str:
    """Return an epoch's event name, or else its metadata in the column `label_column`."""
    if request.label_column is None:
        return _list_event_names(epochs)[index]
    columns = [] if epochs.metadata is None else list(epochs.metadata.columns)
    if request.label_column not in columns:
        raise request.error(
            f"label_column is {request.label_column!r}, but its metadata has the columns {columns}; "
            "without label_column, the labels are the events' names"
        )
    return str(epochs.metadata[request.label_column].fillna("").iloc[index])


def from_epochs(request: Request, epochs: Any) -> FileContents:
    """Convert the epoch of an MNE `Epochs` that `block` selects. Every sample has the epoch's label."""
    epochs = _without_bad_epochs(epochs)
    if not len(epochs):
        raise request.error("all its epochs were dropped; its drop_log says why")
    index = request.choose_block(len(epochs), "trials")
    (rows,) = epochs.get_data(item=[index], verbose="error")
    contents = _convert_channels(epochs, rows, _get_stated_types(epochs), _OBJECT_METADATA)
    if request.label_column == NO_COLUMN:
        return contents
    label = _get_epoch_label(request, epochs, index)
    return contents._replace(labels=np.full(rows.shape[1], label, object), trial_label=label)
