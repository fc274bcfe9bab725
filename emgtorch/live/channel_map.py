"""Selection, reordering and unit conversion of a live source's channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgtorch.data.channel_names import can_match_by_position, find_name_indices
from emgtorch.data.recording import RATE_TOLERANCE, Recording, Selection
from emgtorch.errors import EmgtorchError
from emgtorch.live.aligner import AlignedChunk
from emgtorch.live.reader import SourceDescription
from emgtorch.pipeline.modality import Modality


def _placeholder_recording(source: SourceDescription) -> Recording:
    """Return a one-sample recording, so that channels are picked and converted as they are for files."""
    zeros = np.zeros((len(source.channels), 1))
    return Recording(zeros, source.fs, source.channels, source.units, source=source.name)


class ChannelMap(NamedTuple):
    """Maps a source's samples (source channels, time) to the selected channels (channels, time).

    Attributes:
        description: The source as it appears after the mapping.
        rows: The source's row for each output channel.
        factors: The unit conversion factor for each output channel, (channels,).
    """

    description: SourceDescription
    rows: Sequence[int]
    factors: np.ndarray

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        return signal[self.rows] * self.factors[:, None]

    @classmethod
    def from_selection(cls, source: SourceDescription, channels: Selection | None) -> "ChannelMap":
        """Create a map that selects channels and leaves their units unchanged.

        Args:
            source: The open source.
            channels: Channel names or patterns, or None for all channels.

        Returns:
            The map to the selected channels.
        """
        recording = _placeholder_recording(source)
        picked = recording if channels is None else recording.pick(channels)
        rows = [source.channels.index(name) for name in picked.channels]
        return cls(source._replace(channels=picked.channels, units=picked.units), rows, np.ones(len(rows)))

    @classmethod
    def for_modality(
        cls, modality: Modality, source: SourceDescription, channels: Selection | None = None
    ) -> "ChannelMap":
        """Create a map to the channels and units that a model expects.

        Channels are matched by name. They are matched by position if `channels` is given, or if either side
        has only default names.

        Args:
            modality: The model's modality that the source feeds.
            source: The open source.
            channels: Names or patterns that pick the source's channels, in the model's order.

        Returns:
            The map to the modality's channels.

        Raises:
            EmgtorchError: If the sampling rate, channels or units do not fit the model.
        """
        if abs(source.fs / modality.fs - 1) > RATE_TOLERANCE:
            raise EmgtorchError(
                f"{source.name} is at {source.fs:g} Hz, "
                f"but the model's {modality.name} is for {modality.fs:g} Hz"
            )
        rows = None if channels else find_name_indices(modality.channels, source.channels)
        if rows is None:
            rows = list(cls.from_selection(source, channels).rows)
            has_default_names = can_match_by_position(modality.channels, source.channels)
            if len(rows) != len(modality.channels) or not (channels or has_default_names):
                raise EmgtorchError(
                    f"the model needs the channels {modality.channels}; {source.name} gives "
                    f"{[source.channels[row] for row in rows]}; pick {len(modality.channels)} with channels"
                )
        factors = _placeholder_recording(source).factors_to(rows, modality.units)
        units = [unit or source.units[row] for row, unit in zip(rows, modality.units, strict=True)]
        return cls(source._replace(channels=modality.channels, units=units), rows, np.array(factors))


def map_channels(chunk: AlignedChunk, channel_maps: Sequence[ChannelMap]) -> AlignedChunk:
    """Apply each source's channel map to its signal in the chunk."""
    return AlignedChunk(
        chunk.start_s,
        [channel_map(signal) for channel_map, signal in zip(channel_maps, chunk.signals, strict=True)],
    )
