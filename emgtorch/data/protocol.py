"""The default evaluation protocol of a data set: its split, windows and electrode layout."""

from collections.abc import Sequence
from dataclasses import dataclass

DEFAULT_FOLDS = 5


@dataclass(frozen=True)
class Protocol:
    """A data set's default evaluation settings: the `protocol` section of its file in conf/data.

    Attributes:
        split: The name of the split.
        test: The repetitions, sessions, subjects or blocks that the split tests on.
        folds: The number of folds.
        length_ms: The window length.
        step_ms: The time from one window to the next.
        rest: The label of the rest (no movement) class.
        keep: The fraction of each contraction that is used, from its middle.
        layout: The electrode layout, such as "ring" for channels in order around the limb.
        set_aside: Whether a test session's first repetition of each class is reserved for adaptation, and
            never tested.
        calibration: The session that a detector adapts on. By default it adapts on the first repetition.
        untested: Repetitions that are trained on, but never tested.
        trained_on: The subjects that `split=subject` trains on. It then tests each of the others.
    """

    split: str = "kfold"
    test: Sequence[int | str] | int | str | None = None
    folds: int | None = None
    length_ms: float = 200
    step_ms: float = 100
    rest: int | str | None = None
    keep: float = 1.0
    layout: str | None = None
    set_aside: bool = False
    calibration: str | None = None
    untested: Sequence[int | str] | None = None
    trained_on: Sequence[str] | None = None


CONTINUOUS = Protocol(step_ms=50)
"""The default protocol for data with continuous targets."""
