"""How a data set is tested, unless its user says otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Protocol:
    """The `protocol` of a file in conf/data."""

    split: str = "kfold"
    test: Sequence[int | str] | int | str | None = None
    folds: int | None = None
    length_ms: float = 200
    step_ms: float = 100
    rest: int | str | None = None
    """The class that moves nothing."""
    keep: float = 1.0
    """The share of each contraction that is used, from its middle."""
    layout: str | None = None
    """"ring" if the channels stand in order around the limb."""
    set_aside: bool = False
    """Whether a tested session's first repetition of each class is kept for adapting, and never tested."""
    calibration: str | None = None
    """The session whose takes a detector adapts on. By default it gets the first repetition."""
    untested: Sequence[int | str] | None = None
    """Repetitions that are trained on, but never tested."""
    trained_on: Sequence[str] | None = None
    """The subjects that `split=subject` trains on. It then tests each of the others."""


CONTINUOUS = Protocol(step_ms=50)
"""The default for data with targets."""
