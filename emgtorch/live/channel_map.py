"""Finding the channels that are wanted among a source's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgtorch.data.recording import RATE_TOLERANCE, Recording, Selection, find_names, match_by_position
from emgtorch.errors import EmgtorchError
from emgtorch.live.aligner import AlignedChunk
from emgtorch.live.reader import Description
from emgtorch.pipeline.front_end import Modality


def _as_recording(source: Description) -> Recording:
    """With one sample, so that its channels are picked and converted as a file's are."""
    silence = np.zeros((len(source.channels), 1))
    return Recording(silence, source.fs, source.channels, source.units, source=source.name)


class ChannelMap(NamedTuple):
    """Takes a source's samples to those of `description`."""

    description: Description
    rows: Sequence[int]
    factors: np.ndarray

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        return signal[self.rows] * self.factors[:, None]

    @classmethod
    def picking(cls, source: Description, channels: Selection | None) -> "ChannelMap":
        """The channels with these names or patterns, or all."""
        offered = _as_recording(source)
        picked = offered if channels is None else offered.pick(channels)
        rows = [source.channels.index(name) for name in picked.channels]
        return cls(source._replace(channels=picked.channels, units=picked.units), rows, np.ones(len(rows)))

    @classmethod
    def into(cls, modality: Modality, source: Description, channels: Selection | None = None) -> "ChannelMap":
        """A model's channels, in its units.

        They are matched by name; or by position, if `channels` picks them or one side has no names.
        """
        if abs(source.fs / modality.fs - 1) > RATE_TOLERANCE:
            raise EmgtorchError(
                f"{source.name} is at {source.fs:g} Hz, "
                f"but the model's {modality.name} is for {modality.fs:g} Hz"
            )
        rows = None if channels else find_names(modality.channels, source.channels)
        if rows is None:
            rows = list(cls.picking(source, channels).rows)
            is_nameless = match_by_position(modality.channels, source.channels)
            if len(rows) != len(modality.channels) or not (channels or is_nameless):
                raise EmgtorchError(
                    f"the model needs the channels {modality.channels}; {source.name} gives "
                    f"{[source.channels[row] for row in rows]}; pick {len(modality.channels)} with channels"
                )
        factors = _as_recording(source).factors_to(rows, modality.units)
        units = [unit or source.units[row] for row, unit in zip(rows, modality.units, strict=True)]
        return cls(source._replace(channels=modality.channels, units=units), rows, np.array(factors))


def mapped(block: AlignedChunk, channel_maps: Sequence[ChannelMap]) -> AlignedChunk:
    """Each source's samples through its own map."""
    return AlignedChunk(
        block.start_s,
        [channel_map(signal) for channel_map, signal in zip(channel_maps, block.signals, strict=True)],
    )
