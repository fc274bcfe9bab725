"""The base class of all heads, and the types that they exchange with the rest of the package.

A head is the learned part of a model. Its input is a matrix (windows, columns), in which a column is one
feature value or, for a head on raw windows, one sample. Its output is a score for each class, or an estimate
of each regression target.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.functional.inputs import to_float64
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.heads.tags import CodeTags, FitTags, InputTags, TaskTags
from emgtorch.training.settings import Training

_MAX_GAINS_SHOWN = 16
# A column counts as constant if its standard deviation is below this fraction of its largest magnitude.
_CONSTANT_TOLERANCE = 1e-7
NOT_ADAPTIVE = "this model cannot adapt without labels; train one with model=adaptive"


class Objective(ABC):
    """The task-specific part of fitting: target encoding, loss, and how outputs are combined.

    The task supplies an objective, so that one head can serve both classification and regression.

    Args:
        outputs: The number of classes or regression targets.
    """

    loss_name: ClassVar[str]
    """The name and unit of the loss, for plots."""
    noise_scale: ClassVar[float]
    """The fraction of a network's training noise that is applied for this task."""
    whitening_shrinkage: ClassVar[float]
    """The shrinkage of the covariance with which a network whitens its inputs."""
    is_continuous: ClassVar[bool]
    """Whether the targets change smoothly over time, unlike class labels."""

    def __init__(self, outputs: int) -> None:
        self.outputs = int(outputs)

    @abstractmethod
    def encode(self, head: "Head", y: Tensor) -> Tensor:
        """Convert targets to the form that the head learns, and store what `decode` needs in the head.

        Args:
            head: The head that is being fitted.
            y: Class indices (windows,), or targets (windows, outputs) in their original units.

        Returns:
            The encoded targets, shaped like `y`.
        """

    @abstractmethod
    def decode(self, head: "Head", scores: Tensor) -> Tensor:
        """Convert raw scores (windows, outputs) to class scores, or to estimates in target units."""

    @abstractmethod
    def strata(self, y: Tensor) -> Tensor:
        """Return an index (windows,) that groups windows with similar features, such as their class."""

    @abstractmethod
    def loss(self, scores: Tensor, y: Tensor, label_smoothing: float) -> Tensor:
        """Compute a network's mean loss from scores (windows, outputs) and encoded targets."""

    @abstractmethod
    def init_linear(self, layer: nn.Linear, whitened: Tensor, y: Tensor, noise: float) -> None:
        """Initialise a linear layer in place with the closed-form linear solution of the task.

        Args:
            layer: The layer, whose first `outputs` rows are set.
            whitened: Whitened inputs (windows, columns).
            y: Encoded targets.
            noise: The standard deviation of the noise that training adds to the inputs.
        """

    @abstractmethod
    def average(self, outputs: Tensor) -> Tensor:
        """Average the outputs of an ensemble: (members, windows, outputs) -> (windows, outputs)."""

    def bound_scores(self, scores: Tensor) -> Tensor:
        """Limit scores (..., outputs), so that no single window dominates their average over time."""
        return scores

    @abstractmethod
    def fuse(self, outputs: Tensor, gates: Tensor) -> Tensor:
        """Combine the outputs of several modalities.

        Args:
            outputs: The output of each modality, as (windows, modalities, outputs).
            gates: The weight of each modality, from 0 to 2. It broadcasts against `outputs`.

        Returns:
            The fused output (windows, outputs).
        """

    @abstractmethod
    def fit_estimator(self, estimator: Any, x: np.ndarray, y: np.ndarray) -> Any:
        """Fit a scikit-learn estimator on features (windows, columns) and encoded targets, and return it."""

    @abstractmethod
    def score_with_estimator(self, head: "Head", estimator: Any, x: np.ndarray) -> Tensor:
        """Return a fitted scikit-learn estimator's scores (windows, outputs) for features `x`."""


class HeldOut(NamedTuple):
    """A head's scores (windows, classes) on held-out windows, and their class indices (windows,)."""

    scores: Tensor
    y: Tensor


@dataclass
class Curve:
    """A curve that was recorded during a fit, such as the loss, for plotting in reports.

    The field names are keys in a run's stored files.
    """

    x_label: str
    y_label: str
    series: dict[str, list[float]]
    """The values of each line, by its name in the legend."""
    steps: list[str] = field(default_factory=list)
    """The name of each step, such as the channel that forward selection added. It may be empty."""
    kept: int = 0
    """The number of those steps that the final model uses."""


@dataclass(frozen=True)
class Adaptation:
    """A summary of how a model was adapted to a new session.

    It is the `adaptation` of a model that `adapt` returned, and of a stream that was started with
    `adapt=True`.

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> rest, grip = torch.randn(4, 3000), 5 * torch.randn(4, 3000)
        >>> decoder = emgtorch.Decoder(["mav"], "adaptive").fit([rest, grip], ["rest", "grip"], fs=1000.0)
        >>> adaptation = decoder.adapt([1.2 * rest, 1.2 * grip], ["rest", "grip"]).adaptation
        >>> adaptation.changed, adaptation.note, adaptation.classes
        (True, 'adapted with labels', ['grip', 'rest'])
    """

    changed: bool
    """Whether the model was adapted. If not, `note` gives the reason."""
    note: str
    """A sentence that says what was done, or why the model was left unchanged."""
    turn_degrees: float | None = None
    """The armband's rotation in degrees, from -180 to 180, or None without a ring layout.

    It is positive if the activity has moved toward the higher channels.
    """
    mirrored: bool = False
    """Whether the order of the channels is reversed, as when the armband is worn on the other arm."""
    gains: list[float] = field(default_factory=list)
    """The ratio of each channel's amplitude to its amplitude in training, as (channels,).

    It is 0 for a dead channel. The list is empty if the gains were not estimated.
    """
    classes: list[Any] = field(default_factory=list)
    """The labels of the classes that are present in the adaptation data."""
    shift: list[float] = field(default_factory=list)
    """The electrode shift of a high-density array as [rows, columns], in electrode spacings.

    It is positive if the activity has moved toward the higher channels. It is empty for other layouts.
    """

    def naming(self, labels: Sequence[Any]) -> "Adaptation":
        """Return a copy in which the class indices in `classes` are replaced by their labels."""
        return replace(self, classes=[labels[k] for k in self.classes])

    def __str__(self) -> str:
        parts = [self.note]
        if self.turn_degrees is not None:
            parts.append(
                f"rotation {self.turn_degrees:+.0f} degrees" + (", mirrored" if self.mirrored else "")
            )
        if self.shift:
            parts.append(f"shift of {self.shift[0]:+g} rows and {self.shift[1]:+g} columns")
        if 0 < len(self.gains) <= _MAX_GAINS_SHOWN:
            parts.append("gains " + " ".join(f"{gain:.2f}" for gain in self.gains))
        if self.classes:
            parts.append("classes seen: " + ", ".join(map(str, self.classes)))
        return "; ".join(parts)


class Scorer:
    """Applies a head to the windows of one recording, in consecutive batches.

    This base class is stateless. Subclasses carry state between batches, such as a hidden state.
    """

    has_state = False
    """Whether a window's scores depend on earlier windows."""

    def __init__(self, head: "Head") -> None:
        self.head = head

    @property
    def adaptation(self) -> Adaptation | None:
        """The current state of unsupervised adaptation, or None if this scorer does not adapt."""
        return None

    def __call__(self, x: Tensor, faulty: np.ndarray | None = None) -> Tensor:
        """Score the next windows.

        Args:
            x: Columns (windows, columns), not yet standardised.
            faulty: A mask of faulty channels (windows, channels). Only a head with `spare_channels` gets it.

        Returns:
            Scores or estimates (windows, outputs).
        """
        return self.head.forward(x)

    def reset(self) -> None:
        """Reset the state that describes the current movement, after a signal fault."""

    def residuals(self) -> Tensor | None:
        """Return the last batch's standardised columns minus the means of their predicted classes.

        Returns:
            Residuals (windows, columns), or None if this scorer never moves the class means.
        """
        return None


def standard_scaling(x: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the statistics for which `(x - centre) * gain` has zero mean and unit variance.

    Args:
        x: Values (windows, columns).

    Returns:
        The centre and the gain, both (columns,). The gain of a constant column is 0.
    """
    x = to_float64(x)
    return x.mean(0), _inverse_std(x.std(0, correction=0), x.abs().amax(0))


def _inverse_std(std: Tensor, max_magnitude: Tensor) -> Tensor:
    """Return 1 / std, or 0 for a column that is constant to within rounding error."""
    return torch.where(std > _CONSTANT_TOLERANCE * max_magnitude + 1e-30, 1 / std, 0)


def _scaling_in_chunks(examples: Examples, approximate_mean: Tensor) -> tuple[Tensor, Tensor]:
    """Compute `standard_scaling` in one pass over examples that may not fit in memory.

    The sums are taken around `approximate_mean`, which avoids catastrophic cancellation in the variance.
    """
    sums, sum_squares, max_magnitude = (torch.zeros_like(approximate_mean) for _ in range(3))
    for x, _ in examples.chunks():
        offsets = to_float64(x) - approximate_mean
        sums += offsets.sum(0)
        sum_squares += offsets.square().sum(0)
        max_magnitude = max_magnitude.maximum(x.abs().amax(0))
    mean_offset = sums / len(examples)
    variance = (sum_squares / len(examples) - mean_offset.square()).clamp_min(0)
    return approximate_mean + mean_offset, _inverse_std(variance.sqrt(), max_magnitude)


class Head(nn.Module):
    """The base class of classifiers, regressors and gesture detectors.

    A head maps columns (windows, columns) to class scores, whose softmax gives the probabilities, or to
    regression estimates. `prepare` is called first, and then `fit` or `restore`.

    A subclass takes its options in `__init__`, declares its capabilities in the tags, and implements `learn`
    and `score`, which both work on standardised columns and targets. It stores what it learns in parameters,
    or in buffers through `register_fitted`. The names of both are keys in saved models.
    """

    task_tags = TaskTags(classification=True)
    input_tags = InputTags()
    fit_tags = FitTags()
    code_tags = CodeTags()

    centre: Tensor
    """The mean of each column in training, as (columns,)."""
    gain: Tensor
    """The reciprocal of each column's standard deviation, as (columns,)."""
    absent: Tensor
    """For a classifier, a mask (classes,) of the classes that had no training window."""
    target_centre: Tensor
    """For a regressor, the mean of each target, as (outputs,)."""
    target_spread: Tensor
    """For a regressor, the standard deviation of each target, as (outputs,)."""
    spec: Any
    """The argument of `make_head` that rebuilds this head: {name: options}, or an unnamed custom object."""

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        """Set the structure of the input and the objective. This must precede `fit` and `restore`.

        Args:
            blocks: The columns of each modality, in order.
            objective: The task's objective, which also gives the number of outputs.
        """
        self.input_blocks = list(blocks)
        """The columns that the head is given."""
        self.blocks = [block.completed for block in blocks]
        """The columns after any learnable features, as `standardise` returns them."""
        self.objective = objective
        self.outputs = objective.outputs
        self.curves: dict[str, Curve] = {}

    @property
    def classes(self) -> int:
        """The number of classes, which is a classifier's number of outputs."""
        return self.outputs

    @property
    def loss_name(self) -> str:
        """The name of the default loss if Lightning trains this head, and otherwise ""."""
        return ""

    @property
    def lightning_module(self) -> Any:
        """The user's `LightningModule` that this prepared head trains, or None."""
        return None

    def networks(self) -> list["Head"]:
        """Return the heads that Lightning trains, among this one and those nested in it."""
        return [
            module for module in self.modules() if isinstance(module, Head) and module.fit_tags.uses_trainer
        ]

    def check_training(self, training: Training) -> None:
        """Raise if a training setting conflicts with this head. A prepared head may find more conflicts."""

    def subsampled_parts(self) -> list[str]:
        """Name the parts of this head that are fitted on only a subsample of a large data set."""
        return [] if self.fit_tags.out_of_core else ["the head"]

    def register_fitted(self, **tensors: Tensor) -> None:
        """Register fitted tensors as buffers, which are saved with the model. Floats become float32."""
        for name, tensor in tensors.items():
            self.register_buffer(
                name, (tensor.float() if tensor.is_floating_point() else tensor).contiguous()
            )

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Load the `state_dict` of a fitted head, creating the buffers that fitting would have made."""
        existing = self.state_dict()
        for key, tensor in tensors.items():
            if key not in existing:
                owner, _, name = key.rpartition(".")
                self.get_submodule(owner).register_buffer(name, tensor)
        self.load_state_dict(tensors)
        self.eval()

    def compute_scaling(self, examples: Examples) -> tuple[Tensor, Tensor]:
        """Compute the centre and the gain that standardise the columns, both (columns,)."""
        centre, gain = standard_scaling(examples.sample.x)
        return (centre, gain) if examples.sample is examples else _scaling_in_chunks(examples, centre)

    def compute_features(self, x: Tensor) -> Tensor:
        """Compute any learnable features: from the columns of `input_blocks` to those of `blocks`."""
        return x

    def standardise(self, x: Tensor) -> Tensor:
        """Compute any learnable features of (..., columns), and standardise with the training statistics."""
        return (self.compute_features(x).to(self.centre.dtype) - self.centre) * self.gain

    def precompute(self, x: Tensor) -> Tensor:
        """Apply to the training columns as much of `standardise` as does not change during the fit."""
        return self.standardise(x)

    def fit(self, examples: Examples, context: FitContext) -> Self:
        """Encode the targets, standardise the columns, and fit the head with `learn`.

        Args:
            examples: The training windows. Their columns must be finite.
            context: The seed, the training settings and any pretrained weights.

        Returns:
            This head, in evaluation mode and on the device of the examples.
        """
        if not self.fit_tags.is_network or examples.augments_by_trial:
            examples = examples.with_augmented_copies(self.input_tags.sequential, context.seed)
        if not self.fit_tags.out_of_core:
            examples = examples.sample
        examples = replace(examples, y=self.objective.encode(self, examples.y))
        if context.pretrained is None:
            centre, gain = self.compute_scaling(examples)
        else:
            centre, gain = (
                context.pretrained.tensors[name].to(examples.y.device) for name in ("centre", "gain")
            )
        self.register_fitted(centre=centre, gain=gain)
        self.learn(examples.map(self.precompute), context)
        return self.to(examples.y.device).eval()

    def forward(self, x: Tensor) -> Tensor:
        """Compute class scores or estimates: (windows, columns) -> (windows, outputs)."""
        return self.objective.decode(self, self.score(self.standardise(x)))

    def start(self, adapt: bool = False) -> Scorer:
        """Create the scorer for a new recording.

        Args:
            adapt: Whether the scorer adapts to the signal without labels.

        Raises:
            EmgtorchError: If `adapt` is set and the head is not adaptive.
        """
        if adapt:
            raise EmgtorchError(NOT_ADAPTIVE)
        return Scorer(self)

    def adapted(self, x: Tensor, y: Tensor | None, dead: int | None = None) -> tuple["Head", Adaptation]:
        """Adapt a copy of this head to a new session. Only adaptive heads implement this.

        Args:
            x: The session's columns (windows, columns), not yet standardised.
            y: Their class indices (windows,), or None to adapt without labels.
            dead: The index of a dead channel to ignore.

        Returns:
            The adapted head, and a summary of the adaptation.
        """
        raise NotImplementedError

    def column_orders(self) -> np.ndarray | None:
        """Return the column order (shifts, columns) of each electrode shift, if the head tracks shifts."""
        return None

    def held_out(self) -> HeldOut | None:
        """Return scores on held-out repetitions, if fitting produced them as a by-product."""
        return None

    def learn(self, examples: Examples, context: FitContext) -> None:
        """Fit on standardised columns. The examples are in memory unless the head is `out_of_core`."""
        raise NotImplementedError

    def score(self, x: Tensor) -> Tensor:
        """Compute raw scores (windows, outputs) from standardised columns (windows, columns)."""
        raise NotImplementedError


def sub_state_dict(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Return the entries of a `state_dict` whose keys start with `prefix`, with the prefix removed."""
    return {key.removeprefix(prefix): tensor for key, tensor in tensors.items() if key.startswith(prefix)}
