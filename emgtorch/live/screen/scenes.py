"""What a window is told to draw. A scene is whole, so any that the window misses do not matter."""

from typing import NamedTuple

import numpy as np


class FittsScene(NamedTuple):
    """Between decisions the cursor glides to `heading_for`, in `within_s` seconds."""

    heading: str
    notice: str
    caption: str
    legend: dict[str, str]
    time_s: float
    cursor: complex
    heading_for: complex
    within_s: float
    target: complex | None
    radius: float
    dwelt: float


class Motion(NamedTuple):
    """A motion's name, and its colour as #rrggbb."""

    name: str
    colour: str
    cloud: np.ndarray | None
    """Its recorded cepstra (windows, channels, 2)."""


class CoachScene(NamedTuple):
    """The motions and the overlap change only with the `revision`."""

    cue: str
    status: str
    channels: list[str]
    present: np.ndarray | None
    """The cepstra (channels, 2) of the contraction under way."""
    revision: int
    motions: list[Motion]
    overlap: str
