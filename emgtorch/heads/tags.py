"""What a head declares about itself, in groups, as scikit-learn's estimators do with their tags."""

import math
from dataclasses import dataclass

MOST_PAIRED_COLUMNS = 16_384  # Their covariance takes 2 GB, and its factors three times that.


@dataclass(frozen=True)
class TaskTags:
    """The tasks that a head can learn."""

    classification: bool = False
    regression: bool = False
    detection: bool = False
    latency_s: float = 0.0
    """How much signal a detector may need after a gesture, to know that the gesture has ended."""
    needs_trailing_rest: bool = False
    """Whether a detector finds the gesture of a training trial only if the trial ends in rest."""


@dataclass(frozen=True)
class InputTags:
    """The input that a head takes."""

    raw_windows: bool = False
    """Whether it takes samples in place of features."""
    sequential: bool = False
    """Whether a window's output depends on the windows before it."""
    max_columns: float = math.inf
    """Beyond this, what it stores for each pair of columns would not fit in memory."""
    needs_polarity_alignment: bool = True
    """Whether swapped leads would mislead it, so that the channels' signs must be aligned first."""
    allows_missing_modality: bool = False
    """Whether it still predicts when one modality's columns are NaN."""
    spare_channels: int = 0
    """How many faulty channels it can do without."""


@dataclass(frozen=True)
class FitTags:
    """How a head is fitted."""

    out_of_core: bool = False
    """Whether it learns from every window of a data set on disk. Otherwise it gets a sample of them."""
    uses_trainer: bool = False
    """Whether Lightning trains it, so that the settings of `Training` apply."""
    is_network: bool = False
    """Whether it is trained on batches of windows. It then augments each batch, and can be fine-tuned."""
    early_stopping: bool = False
    """Whether it finds its number of epochs on validation data, and is then trained again on all data."""
    calibration_folds: int = 1
    """How many cross-validation folds its calibration is worth."""
    adaptive: bool = False
    """Whether it implements `adapted`, and adapts to a stream without labels."""


@dataclass(frozen=True)
class CodeTags:
    """What can be done with the code that computes a head's scores."""

    trainable: tuple[str, ...] = ()
    """The buffers that `as_module` turns into parameters."""
    no_gradient_reason: str = ""
    """Why no gradient passes through it, if none does."""
    user_defined: bool = False
    """Whether it runs a user's code, which must be checked for mixing windows."""
