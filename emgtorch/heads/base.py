"""The interface of every classifier, and their registry."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.functional.inputs import widest
from emgtorch.options import Spec, check_options, defaults, parse_specs, unknown


class Block(NamedTuple):
    """One modality's run of columns: features, or raw windows (channels, time) laid flat."""

    name: str
    shape: tuple[int, ...]
    fs: float = 1000.0
    channels: Sequence[str | None] = ()
    """For each feature column, its channel; None if it mixes channels."""
    features: Sequence[str] = ()
    """For each feature column, its feature."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Examples:
    """Training windows. `groups` are repetitions, which validation never splits."""

    x: Tensor  # (windows, columns)
    y: Tensor  # (windows), class indices
    groups: Tensor  # (windows)
    seed: int = 0
    processes: int = 1

    def where(self, mask: Tensor) -> "Examples":
        return Examples(self.x[mask], self.y[mask], self.groups[mask], self.seed, self.processes)

    def folds(self, most: int = 4) -> list[Tensor]:
        """Masks of held-out repetitions, the latest first. Each leaves every class to train on."""
        rank = self.groups.unique(return_inverse=True)[1]
        count = int(rank.max()) + 1
        masks = [rank * min(most, count) // count == k for k in reversed(range(min(most, count)))]
        return [mask for mask in masks if len(self.y[~mask].unique()) == len(self.y.unique())]


@dataclass
class Curve:
    """Something that a fit traced, to be plotted."""

    x_label: str
    y_label: str
    series: dict[str, list[float]]
    steps: list[str] = field(default_factory=list)
    """What each step added, where steps have names."""


class Head(nn.Module):
    """Maps columns (windows, columns) to scores (windows, classes), whose softmax is the probability.

    A subclass takes its options in `__init__`, implements `_fit` and `_scores`, and keeps what it
    learns in parameters, or in buffers through `keep`. It sees standardised columns.
    """

    takes_raw_windows: ClassVar[bool] = False
    tolerates_missing: ClassVar[bool] = False
    """Whether it still decides when one modality's columns are NaN."""

    centre: Tensor
    gain: Tensor
    absent: Tensor
    spec: Spec

    def prepare(self, blocks: Sequence[Block], classes: int) -> None:
        """Learn the shape of the task, before fitting or loading."""
        self.blocks, self.classes = list(blocks), int(classes)
        self.curves: dict[str, Curve] = {}

    def keep(self, **tensors: Tensor) -> None:
        """Store fitted tensors, to be saved with the model."""
        for name, tensor in tensors.items():
            self.register_buffer(
                name, (tensor.float() if tensor.is_floating_point() else tensor).contiguous()
            )

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Take the `state_dict` of a fitted head."""
        present = self.state_dict()
        for key, tensor in tensors.items():
            if key not in present:
                owner, _, name = key.rpartition(".")
                self.get_submodule(owner).register_buffer(name, tensor)
        self.load_state_dict(tensors)
        self.eval()

    def _scaling(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = widest(x)
        spread = x.std(0, correction=0)
        return x.mean(0), torch.where(spread > 1e-7 * x.abs().amax(0) + 1e-30, 1 / spread, 0)

    def fit(self, examples: Examples) -> "Head":
        """Fit on finite columns. A class with no example gets probability 0."""
        counts = examples.y.bincount(minlength=self.classes)
        if int((counts > 0).sum()) < 2:
            raise EmgtorchError("training needs windows of at least 2 classes")
        centre, gain = self._scaling(examples.x)
        self.keep(centre=centre, gain=gain, absent=counts == 0)
        x = (examples.x.float() - self.centre) * self.gain
        self._fit(Examples(x, examples.y, examples.groups, examples.seed, examples.processes))
        return self.to(x.device).eval()

    def forward(self, x: Tensor) -> Tensor:
        """The scores of each window."""
        return self._scores((x.float() - self.centre) * self.gain).masked_fill(self.absent, -torch.inf)

    def _fit(self, examples: Examples) -> None:
        raise NotImplementedError

    def _scores(self, x: Tensor) -> Tensor:
        raise NotImplementedError


def within(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The part of a `state_dict` that belongs to an inner head."""
    return {key.removeprefix(prefix): tensor for key, tensor in tensors.items() if key.startswith(prefix)}


HEADS: dict[str, type[Head]] = {}
_H = TypeVar("_H", bound=type[Head])


def head(name: str) -> Callable[[_H], _H]:
    """Register a class as a head."""

    def register(kind: _H) -> _H:
        HEADS[name] = kind
        return kind

    return register


def make_head(spec: Spec) -> Head:
    """An unfitted head from a name, or from {name: {option: value}}."""
    pairs = parse_specs(spec, "head")
    if len(pairs) != 1:
        raise EmgtorchError(f"a model has one head, not {[name for name, _ in pairs]}")
    name, options = pairs[0]
    if name not in HEADS:
        raise unknown("head", name, HEADS)
    kind: Any = HEADS[name]
    check_options(name, kind, options)
    made = kind(**options)
    made.spec = {name: defaults(kind) | options}
    return made
