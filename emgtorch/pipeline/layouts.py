"""How a sensor's electrodes lie on the limb: which are neighbours, and how they can be put on anew."""

from dataclasses import dataclass
from typing import NamedTuple

from emgtorch.options import unknown


class Shift(NamedTuple):
    """One way in which the electrodes can lie, other things being equal."""

    sources: list[int]
    """For each channel of training, the channel that now lies in its place."""
    turn: int = 0
    """By how many electrodes the signal has moved toward the higher channels."""
    mirrored: bool = False


@dataclass(frozen=True)
class Layout:
    """Electrodes in no known order. They have no neighbours, and can only lie as they did in training."""

    channels: int

    @property
    def spec(self) -> str | None:
        """What `parse_layout` makes an equal layout from."""
        return None

    def neighbours(self, channel: int) -> list[int]:
        """The channels whose electrodes lie next to this one's."""
        return []

    def shifts(self) -> list[Shift]:
        """Every way to put the electrodes on. The first is that of training."""
        return [Shift(list(range(self.channels)))]


@dataclass(frozen=True)
class Ring(Layout):
    """A band whose channels stand in order around the limb. It can be turned, or worn on the other arm."""

    @property
    def spec(self) -> str:
        return "ring"

    def neighbours(self, channel: int) -> list[int]:
        return sorted({(channel + step) % self.channels for step in (-1, 1)} - {channel})

    def shifts(self) -> list[Shift]:
        if self.channels <= 2:
            # With two electrodes, a turn cannot be told from a mirror image.
            return super().shifts()
        channels = range(self.channels)
        return [
            Shift([(direction * channel + turn) % self.channels for channel in channels], turn, direction < 0)
            for direction in (1, -1)
            for turn in channels
        ]


def layout_name(spec: object) -> str | None:
    """The usual spelling of a layout's name, or None for no layout. It raises for an unknown one."""
    name = "none" if spec is None else str(spec).strip().lower()
    if name not in ("none", "ring"):
        raise unknown("layout", spec, ["ring", "none"])
    return None if name == "none" else name


def parse_layout(spec: object, channels: int) -> Layout:
    """The layout of so many channels that a setting names."""
    return Ring(channels) if layout_name(spec) else Layout(channels)
