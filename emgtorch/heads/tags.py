"""Tags through which a head declares its capabilities, like the estimator tags of scikit-learn."""

import math
from dataclasses import dataclass

MAX_COVARIANCE_COLUMNS = 16_384  # Their covariance matrix takes 2 GB, and its factorisation three times that.


@dataclass(frozen=True)
class TaskTags:
    """The tasks that a head can learn."""

    classification: bool = False
    regression: bool = False
    detection: bool = False
    latency_s: float = 0.0
    """The seconds of signal that a detector may need after a gesture, to detect that it has ended."""
    needs_trailing_rest: bool = False
    """Whether a detector finds the gesture of a training trial only if the trial ends in rest."""


@dataclass(frozen=True)
class InputTags:
    """The input that a head accepts."""

    raw_windows: bool = False
    """Whether the head takes raw samples instead of features."""
    sequential: bool = False
    """Whether a window's output depends on earlier windows."""
    max_columns: float = math.inf
    """The number of columns above which the head's (columns, columns) matrices would not fit in memory."""
    needs_polarity_alignment: bool = True
    """Whether reversed electrode polarity affects the head, so that channel signs must be aligned first."""
    allows_missing_modality: bool = False
    """Whether the head still predicts when one modality's columns are NaN."""
    spare_channels: int = 0
    """The number of faulty channels that the head tolerates in a window."""


@dataclass(frozen=True)
class FitTags:
    """How a head is fitted."""

    out_of_core: bool = False
    """Whether the head is fitted on every window of a data set on disk, instead of on a subsample."""
    uses_trainer: bool = False
    """Whether Lightning trains the head, so that the settings of `Training` apply."""
    is_network: bool = False
    """Whether the head is trained on mini-batches. It then augments each batch, and can be fine-tuned."""
    trains_features: bool = False
    """Whether learnable features are trained together with the head."""
    early_stopping: bool = False
    """Whether the number of epochs is chosen on validation data, before retraining on all data."""
    calibration_folds: int = 1
    """The maximum number of cross-validation folds for calibration, each of which costs one more fit."""
    adaptive: bool = False
    """Whether the head implements `adapted`, and can adapt to a stream without labels."""


@dataclass(frozen=True)
class CodeTags:
    """Properties of the code that computes a head's scores."""

    trainable: tuple[str, ...] = ()
    """The names of the buffers that `as_module` turns into parameters."""
    no_gradient_reason: str = ""
    """Why the scores are not differentiable, or "" if they are."""
    user_defined: bool = False
    """Whether the head runs custom code, which must be checked to score each window independently."""
