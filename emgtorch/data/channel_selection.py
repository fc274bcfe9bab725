"""Selecting the signal that `emgtorch.read` returns from a file's recordings, by the channels' types."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emgtorch.data.channel_groups import warn_of_repeated_groups
from emgtorch.data.channel_metadata import MECHANICAL_TYPES, is_named_emg
from emgtorch.data.channel_screening import ChannelType, classify_channels
from emgtorch.data.channel_types import LABEL_TYPE, TypeEvidence, decide_types, has_marked_emg, to_decisions
from emgtorch.data.plausibility import warn_of_unlike_channels
from emgtorch.data.provenance import Decision, list_channels
from emgtorch.data.readers.base import NO_COLUMN, Request
from emgtorch.data.readers.contents import FileContents
from emgtorch.data.recording import RATE_TOLERANCE, Recording, Selection
from emgtorch.errors import EmgtorchError, warn

_KEEP_ADVICE = "to keep a channel, name it in signal_columns"
# Arrays also come from functions that have no options for reading, such as `Dataset.from_arrays`.
_ARRAY_ADVICE = "to choose the channels yourself, pass a Recording"
_MIN_RATE_FRACTION = 0.05  # A channel named EMG at a lower fraction of the main rate is a status of it.
_INFERRED_LABELS = TypeEvidence(LABEL_TYPE, "inferred", "the values")


class _Group(NamedTuple):
    """One of a file's recordings, whose signals have been told from its other channels."""

    recording: Recording
    """The signals. Clocks, counters, labels and status channels are only in its `unscreened`."""
    types: dict[str, TypeEvidence]
    """The type of every channel, by name."""
    declared: set[str]
    """The channels that belong to the signal whatever their type."""


def _has_sampling_rate(recording: Recording, fs: float | None) -> bool:
    return fs is not None and abs(recording.fs / fs - 1) <= RATE_TOLERANCE


def _count_known_emg(types: Collection[TypeEvidence]) -> int:
    """Count the channels for which there is evidence that they are EMG."""
    return sum(found.type == "emg" and found.basis != "assumed" for found in types)


def _find_main(request: Request, contents: FileContents, recordings: Sequence[Recording]) -> int:
    """Return the index of the main recording: EMG at `fs`, or else the most EMG, or else the highest rate."""
    if len(recordings) == 1 or contents.main_sensor is not None:
        return 0

    def priority(index: int) -> tuple[bool, bool, int, float]:
        recording = recordings[index]
        n_emg = _count_known_emg(decide_types(recording, None, contents.type_source, False))
        is_requested = n_emg > 0 and _has_sampling_rate(recording, request.fs)
        return is_requested, has_marked_emg(recording), n_emg, recording.fs

    return max(range(len(recordings)), key=priority)


def _find_rows(recording: Recording, columns: Sequence[str | int]) -> list[int]:
    """Return the rows that have these names or zero-based indices."""
    keys = set(map(str, columns))
    indices = keys.difference(recording.channels)
    return [row for row, name in enumerate(recording.channels) if name in keys or str(row) in indices]


def _find_declared(request: Request, contents: FileContents, recording: Recording) -> set[str]:
    """Return the names of the channels that the format or `signal_columns` declares to be signals."""
    if contents.declared_signals:  # A table's reader has resolved `signal_columns`, which counts its columns.
        return set(contents.declared_signals)
    return {recording.channels[row] for row in _find_rows(recording, request.signal_columns or [])}


def _to_labels(values: np.ndarray) -> np.ndarray:
    """Convert a channel (time,) to labels, as integers if they are. A missing one repeats the previous."""
    valid = np.flatnonzero(np.isfinite(values))
    previous_valid = (np.searchsorted(valid, np.arange(len(values)), "right") - 1).clip(0)
    labels = values[valid[previous_valid]]
    return labels.astype(np.int64) if (labels == labels.round()).all() else labels


def _find_label_row(request: Request, recording: Recording, types: Sequence[TypeEvidence]) -> int | None:
    """Return the row that `label_column` names, or by default the only one that holds labels, or None."""
    if request.label_column is None:
        rows = [row for row, found in enumerate(types) if found.type == "labels" and not found.is_signal]
        return rows[0] if len(rows) == 1 else None
    if request.label_column == NO_COLUMN:
        return None
    return next(iter(_find_rows(recording, [request.label_column])), None)


def _screen(
    request: Request, contents: FileContents, recording: Recording, use_values: bool, is_emg_elsewhere: bool
) -> _Group:
    """Decide the types of a recording's channels, and drop those that are no signals."""
    declared = _find_declared(request, contents, recording)
    by_values = classify_channels(recording, declared) if use_values else None
    if by_values and request.label_column == NO_COLUMN:
        by_values = [ChannelType.SIGNAL if found is ChannelType.LABELS else found for found in by_values]
    types = decide_types(recording, by_values, contents.type_source, is_emg_elsewhere)
    if request.signal_columns:
        types = [
            TypeEvidence(found.type or "emg", "given", "signal_columns") if name in declared else found
            for name, found in zip(recording.channels, types, strict=True)
        ]
    labels = recording.labels
    if labels is None and (row := _find_label_row(request, recording, types)) is not None:
        labels = _to_labels(recording.signal[row].detach().cpu().numpy())
        is_given = request.label_column is not None
        types[row] = TypeEvidence(LABEL_TYPE, "given", "label_column") if is_given else _INFERRED_LABELS
    typed = replace(recording, channel_types=[found.type for found in types], labels=labels)
    dropped = [row for row, found in enumerate(types) if not found.is_signal]
    types_by_name = dict(zip(recording.channels, types, strict=True))
    return _Group(typed.without(dropped) if dropped else typed, types_by_name, declared)


def _warn_of_non_signals(group: _Group, advice: str) -> None:
    """Warn of the channels that were dropped because of their values."""
    clauses = [
        f"{name} is taken as the labels" if found.type == LABEL_TYPE else f"{name} holds {found.description}"
        for name, found in group.types.items()
        if not found.is_signal and found.basis != "given"
    ]
    if group.recording.labels is None and sum(found.type == "labels" for found in group.types.values()) > 1:
        advice += "; to take one as the labels, name it in label_column"
    if clauses:
        warn(f"{group.recording.source}: left out of the signal: {list_channels(clauses)}; {advice}")


def _warn_of_unknown_columns(request: Request, contents: FileContents, groups: Sequence[_Group]) -> None:
    """Warn if `label_column` or `signal_columns` names no channel. A table's reader has refused that."""
    recordings = [group.recording.unscreened or group.recording for group in groups]
    columns = [] if contents.declared_signals else list(request.signal_columns or [])
    has_labels = any(recording.labels is not None or recording.events for recording in recordings)
    if request.label_column not in (None, NO_COLUMN) and not has_labels:
        columns.append(request.label_column)
    for column in columns:
        if not any(_find_rows(recording, [column]) for recording in recordings):
            names = list_channels([name for recording in recordings for name in recording.channels])
            request.warn(f"no channel is {column!r}, so it is ignored; it has {names}, which count from 0")


def _choose_default_rows(group: _Group) -> list[int]:
    """Choose the rows of the EMG. If there is none, choose those of the body's other signals, or else all."""
    names = group.recording.channels
    types = [group.types[name].type for name in names]
    emg = [channel_type == "emg" for channel_type in types]
    biosignals = [channel_type not in MECHANICAL_TYPES for channel_type in types]
    for is_wanted in emg, biosignals:
        if any(is_wanted):
            return [row for row, name in enumerate(names) if is_wanted[row] or name in group.declared]
    return list(range(len(names)))


def _warn_of_doubtful_exclusions(group: _Group, excluded: Sequence[str]) -> None:
    """Warn of the excluded channels that could be EMG: all but stated types, EEG and mechanical sensors."""
    doubtful = [
        name
        for name in excluded
        if is_named_emg(name)
        or (group.types[name].basis != "stated" and group.types[name].type not in ("eeg", *MECHANICAL_TYPES))
    ]
    if doubtful:
        warn(
            f"{group.recording.source}: these channels do not seem to be EMG, and are left out: "
            f"{list_channels(doubtful)}; {_KEEP_ADVICE}"
        )


def _select_emg(group: _Group) -> Recording:
    """Return a recording's EMG. Its other signals move to `others`, where EEG is a recording of its own."""
    recording = group.recording
    all_rows = set(range(len(recording.channels)))
    excluded = all_rows.difference(_choose_default_rows(group))
    if not excluded:
        return recording
    _warn_of_doubtful_exclusions(group, [recording.channels[row] for row in sorted(excluded)])
    eeg = {row for row in excluded if recording.channel_types[row] == "eeg"}
    others = [
        replace(recording.without(all_rows - rows), others=[], unscreened=None)
        for rows in (excluded - eeg, eeg)
        if rows
    ]
    return replace(recording.without(excluded), others=[*others, *recording.others])


def _warn_of_emg_at_other_rates(main: _Group, groups: Sequence[_Group]) -> None:
    fs = main.recording.fs
    emg_rates = {group.recording.fs for group in groups if _count_known_emg(group.types.values())}
    if rates := [f"{rate:g}" for rate in sorted(emg_rates - {fs}) if rate > _MIN_RATE_FRACTION * fs]:
        warn(
            f"{main.recording.source}: it has EMG at {fs:g} Hz, which is taken, and at "
            f"{' and '.join(rates)} Hz; choose with fs or channels"
        )


def check_sampling_rate(recording: Recording, fs: float | None) -> None:
    """Raise if the user's `fs` contradicts the sampling rate of the selected recording."""
    if fs is not None and not _has_sampling_rate(recording, fs):
        raise EmgtorchError(
            f"{recording.source}: it states {recording.fs:g} Hz, but fs is {fs:g}; leave fs out"
        )


def select_signal(
    request: Request, contents: FileContents, recordings: Sequence[Recording], channels: Selection | None
) -> Recording:
    """Decide the type of every channel, and select those that the user names, or else the EMG.

    Args:
        request: The request for the file, to which the decisions are added.
        contents: What the reader found.
        recordings: The file's recordings, whose `channel_types` are those that the file states.
        channels: The user's selection, if there is one.

    Returns:
        The selected channels. The file's other signals are in `others`.
    """
    main_index = _find_main(request, contents, recordings)
    is_main_marked = len(recordings) > 1 and has_marked_emg(recordings[main_index])
    groups = []
    for k, recording in enumerate(recordings):
        # Reading the values of another sensor costs time, so only a selection that may name it does that.
        use_values = k == main_index or channels is not None
        groups.append(_screen(request, contents, recording, use_values, is_main_marked and k != main_index))
    _warn_of_unknown_columns(request, contents, groups)
    main = groups[main_index]
    others = [group for group in groups if group is not main]
    for group in main, *others:
        request.decisions.extend(to_decisions(list(group.types), list(group.types.values())))
    if others:
        main = main._replace(recording=replace(main.recording, others=[group.recording for group in others]))

    if channels is not None:
        selected = main.recording.pick(channels, request.fs)
        names = tuple(selected.channels)
        request.decisions.append(
            Decision("channel type", "the signal", "given", "channels", "channels", names)
        )
        return selected
    is_array = not contents.channels  # An array becomes a recording with no reader.
    _warn_of_non_signals(main, _ARRAY_ADVICE if is_array else _KEEP_ADVICE)
    if request.fs is None and contents.main_sensor is None:
        _warn_of_emg_at_other_rates(main, others)
    selected = _select_emg(main)
    warn_of_repeated_groups(selected.source, selected.channels)
    is_assumed = [main.types[name].basis == "assumed" for name in selected.channels]
    warn_of_unlike_channels(selected, is_assumed, _ARRAY_ADVICE if is_array else "name the EMG in channels")
    return selected
