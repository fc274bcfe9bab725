"""Deciding the type of each channel from ranked evidence.

The ranks are:

1. A type that the file states.
2. Values that no signal has: those of a clock, a counter, labels or a status.
3. The name, and a unit that EMG cannot have. A unit of volts is no evidence of EMG.
4. The other channels: one that is not marked as EMG, where others are, is no EMG.

A channel of which nothing is known is assumed to be EMG.
"""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

from emgtorch.data.channel_metadata import (
    find_scalp_sites,
    is_coordinate,
    is_named_emg,
    is_voltage,
    type_from_name,
    type_from_unit,
)
from emgtorch.data.channel_screening import ChannelType
from emgtorch.data.provenance import Basis, Decision
from emgtorch.data.recording import Recording

LABEL_TYPE = "label"
"""The type of the one channel that gives the recording its labels. Others like it have the type "labels"."""
_NON_SIGNAL_TYPES = {LABEL_TYPE: "the labels"} | {
    channel_type.name.lower(): channel_type.value
    for channel_type in ChannelType
    if channel_type is not ChannelType.SIGNAL
}
_DESCRIPTIONS = _NON_SIGNAL_TYPES | {"": "no EMG", "auxiliary": "auxiliary data"}
_ACRONYMS = "emg", "eeg", "ecg", "eog", "eda"
_CACHED_HEADERS = 64  # The files of a data set share a few headers.


class TypeEvidence(NamedTuple):
    """A channel's type, and what it rests on."""

    type: str
    """Such as "emg", "force" or "clock". It is "" for an unknown signal that is no EMG."""
    basis: Basis
    evidence: str

    @property
    def is_signal(self) -> bool:
        """Whether the channel is a sensor's signal, as opposed to a clock, a counter, labels or a status."""
        return self.basis == "stated" or self.type not in _NON_SIGNAL_TYPES

    @property
    def description(self) -> str:
        """The type as a phrase for messages, such as "EMG" or "a clock"."""
        return self.type.upper() if self.type in _ACRONYMS else _DESCRIPTIONS.get(self.type, self.type)


class _Header(NamedTuple):
    """What a file states about one channel."""

    name: str
    unit: str
    stated_type: str


def _from_header(header: _Header, scalp_sites: Collection[str], type_source: str) -> TypeEvidence | None:
    """Decide a channel's type from its own header, or return None if that says nothing."""
    if header.stated_type:
        return TypeEvidence(header.stated_type, "stated", type_source)
    unit_type = type_from_unit(header.unit)
    if unit_type and not is_named_emg(header.name):
        return TypeEvidence(unit_type, "inferred", "the unit")
    name_type = "eeg" if header.name in scalp_sites else type_from_name(header.name)
    return TypeEvidence(name_type, "inferred", "the name") if name_type else None


def _is_marked_emg(header: _Header) -> bool:
    """Return whether a header says "EMG". A file that marks one channel so is taken to mark them all.

    A muscle's name does not count, since the other names may be unknown abbreviations. Nor does "ExG",
    which is any amplifier's spare input.
    """
    if header.stated_type:
        return header.stated_type == "emg"
    return is_named_emg(header.name) and "emg" in header.name.lower()


@functools.lru_cache(_CACHED_HEADERS)
def _decide_signal_types(
    headers: tuple[_Header, ...], type_source: str, is_emg_elsewhere: bool
) -> tuple[TypeEvidence, ...]:
    """Decide the types of one recording's signals, each from its header or else from the other channels."""
    scalp_sites = find_scalp_sites([header.name for header in headers])
    found = [_from_header(header, scalp_sites, type_source) for header in headers]
    known_emg = [header for header, own in zip(headers, found, strict=True) if own and own.type == "emg"]
    unknown = [header for header, own in zip(headers, found, strict=True) if own is None]
    has_marked_emg = is_emg_elsewhere or any(map(_is_marked_emg, known_emg))
    is_emg_in_volts = any(is_voltage(header.unit) for header in known_emg)
    has_voltages = any(is_voltage(header.unit) or is_named_emg(header.name) for header in known_emg + unknown)
    is_mostly_eeg = sum(own is not None and own.type == "eeg" for own in found) > len(headers) / 2
    not_in_volts = TypeEvidence("", "inferred", "the unit, as others are in volts")

    def decide(header: _Header, own: TypeEvidence | None) -> TypeEvidence:
        if own is not None:
            # A signal that was derived from a muscle's EMG often bears its name, but not its unit.
            is_muscle_name = own.type == "emg" and not header.stated_type and not is_named_emg(header.name)
            has_other_unit = header.unit and not is_voltage(header.unit)
            return not_in_volts if is_muscle_name and has_other_unit and is_emg_in_volts else own
        if known_emg and is_coordinate(header.name):  # Alone, x and y may be any two electrodes.
            return TypeEvidence("motion", "inferred", "the name")
        if has_marked_emg:
            return TypeEvidence("", "inferred", "other channels that are marked as EMG")
        if has_voltages and not is_voltage(header.unit):
            return not_in_volts
        if is_mostly_eeg and not known_emg:
            return TypeEvidence("eeg", "assumed", "most channels are EEG")
        return TypeEvidence("emg", "assumed", "nothing says otherwise")

    return tuple(map(decide, headers, found))


def decide_types(
    recording: Recording, by_values: Sequence[ChannelType] | None, type_source: str, is_emg_elsewhere: bool
) -> list[TypeEvidence]:
    """Decide the type of each channel of a recording.

    Args:
        recording: A recording whose `channel_types` are those that the file states.
        by_values: What each channel's values show it to be, or None if all are taken as signals.
        type_source: Where the file states types.
        is_emg_elsewhere: Whether another recording of the file is marked as EMG.

    Returns:
        One type for each channel.
    """
    headers = list(map(_Header, recording.channels, recording.units, recording.channel_types))
    non_signals = {
        row: TypeEvidence(channel_type.name.lower(), "inferred", "the values")
        for row, channel_type in enumerate(by_values or [])
        if channel_type is not ChannelType.SIGNAL and not headers[row].stated_type
    }
    signals = tuple(header for row, header in enumerate(headers) if row not in non_signals)
    signal_types = iter(_decide_signal_types(signals, type_source, is_emg_elsewhere))
    return [non_signals.get(row) or next(signal_types) for row in range(len(headers))]


def has_marked_emg(recording: Recording) -> bool:
    """Return whether a stated type or a name says that one of a recording's channels is EMG."""
    return any(
        map(_is_marked_emg, map(_Header, recording.channels, recording.units, recording.channel_types))
    )


def to_decisions(names: Sequence[str], types: Sequence[TypeEvidence]) -> list[Decision]:
    """Record the channels' types, with one decision for all that share a type and its evidence."""
    names_by_type: dict[TypeEvidence, list[str]] = {}
    for name, channel_type in zip(names, types, strict=True):
        names_by_type.setdefault(channel_type, []).append(name)
    return [
        Decision(
            "channel type",
            channel_type.description,
            channel_type.basis,
            channel_type.evidence,
            "label_column" if channel_type.type in (LABEL_TYPE, "labels") else "channels",
            tuple(members),
        )
        for channel_type, members in names_by_type.items()
    ]
