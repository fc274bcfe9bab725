"""`emgtorch.head`, and the head that trains a user-defined `nn.Module`."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Head
from emgtorch.heads.registry import WRAPPERS, Estimator, Wrapper, register_user_head
from emgtorch.heads.tags import CodeTags, InputTags
from emgtorch.networks.base import Network
from emgtorch.networks.user_steps import check_settings, is_lightning_module, own_methods
from emgtorch.options.validation import (
    check_options,
    component_name,
    get_defaults,
    get_optional_parameters,
    unknown_name_error,
)
from emgtorch.training.settings import Training

_Definition = TypeVar("_Definition", bound=Estimator | Callable[..., Any])

# The number of required arguments tells which input a builder function expects.
_FEATURE_BUILDER_ARITY = 2  # (inputs, outputs)
_RAW_BUILDER_ARITY = 3  # (channels, samples, outputs)
_LEARNING_RATE = 3e-3


def _count_required_arguments(function: Callable[..., Any]) -> int:
    """Count a function's required positional parameters."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters
    )


def _storage_ids(network: nn.Module) -> set[int]:
    """Return the identities of a network's modules and the addresses of its tensors' storage."""
    tensors = [x for x in (*network.parameters(), *network.buffers()) if not is_lazy(x) and x.numel()]
    return {id(module) for module in network.modules()} | {x.untyped_storage().data_ptr() for x in tensors}


def _ignores_learning_rate(builder: Callable[..., Any], module: Any) -> bool:
    """Return whether a module, or its class, makes its own optimizers without being given `learning_rate`."""
    cls = module if isinstance(module, type) else type(module)
    takes_learning_rate = "learning_rate" in get_optional_parameters(builder)
    return "configure_optimizers" in own_methods(cls) and not takes_learning_rate


class UserNetwork(Network):
    """A head that trains the module which a user-defined function or class builds.

    A `LightningModule` is trained with its own steps and optimizers.

    Args:
        builder: A function or class of (inputs, outputs) for features, or of (channels, samples, outputs) for
            raw windows.
        epochs: The maximum number of epochs.
        patience: Stop after this many epochs without a lower validation loss.
        batch_size: The number of windows in a batch.
        learning_rate: The optimizer's learning rate.
    """

    code_tags = CodeTags(user_defined=True)
    body: nn.Sequential

    def __init__(
        self,
        builder: Callable[..., nn.Module],
        epochs: int = 40,
        patience: int = 6,
        batch_size: int = 64,
        learning_rate: float = _LEARNING_RATE,
    ) -> None:
        super().__init__(epochs, patience, batch_size, learning_rate)
        self.builder = builder
        self.input_tags = InputTags(raw_windows=_count_required_arguments(builder) == _RAW_BUILDER_ARITY)

    @property
    def module(self) -> Any:
        """The user's module. Before `prepare`, it is the builder without its options."""
        return self.body[1] if hasattr(self, "body") else getattr(self.builder, "func", self.builder)

    @property
    def lightning_module(self) -> Any:
        """The user's module if it is a `LightningModule`, and otherwise None."""
        return self.module if is_lightning_module(type(self.module)) else None

    def check_training(self, training: Training) -> None:
        """Raise if a setting or an option conflicts with one of the module's own methods."""
        super().check_training(training)
        name = component_name(self.builder)
        check_settings(name, self.module, training)
        is_changed = self.learning_rate != _LEARNING_RATE
        if is_changed and _ignores_learning_rate(self.builder, self.module):
            raise EmgtorchError(
                f"the option learning_rate conflicts with {name}.configure_optimizers; "
                "leave it out, or add it to the module's own arguments"
            )

    def _call_builder(self, shape: Sequence[int]) -> nn.Module:
        network = self.builder(*shape, self.outputs)
        if not isinstance(network, nn.Module):
            raise EmgtorchError(
                f"the head {component_name(self.builder)} must return an nn.Module, not {network!r:.80}"
            )
        return network

    def build(self) -> nn.Module:
        """Build the network, and copy it if it shares modules or tensors between calls.

        Without the copy, a fold would inherit a shared encoder's weights from another fold, which was trained
        on this fold's test windows.

        Returns:
            A module from flattened windows (windows, columns) to scores (windows, outputs).
        """
        n_columns = sum(block.size for block in self.blocks)
        shape = self.blocks[0].shape if self.input_tags.raw_windows else (n_columns,)
        network = self._call_builder(shape)
        with torch.random.fork_rng(devices=[]):
            is_shared = bool(_storage_ids(network) & _storage_ids(self._call_builder(shape)))
        body = nn.Sequential(nn.Unflatten(1, shape), copy.deepcopy(network) if is_shared else network)
        if any(is_lazy(x) for x in (*body.parameters(), *body.buffers())):
            with torch.no_grad():
                body.eval()(torch.zeros(2, math.prod(shape)))  # Initialise the lazy layers.
        return body

    def score(self, x: Tensor) -> Tensor:
        """Run the network, and check the shape of its output: (windows, columns) -> (windows, outputs)."""
        scores = self.body(x)
        if scores.shape != (x.shape[0], self.outputs):
            raise EmgtorchError(
                f"the head {component_name(self.builder)} must give (windows, outputs), "
                f"here {(len(x), self.outputs)}, not {tuple(scores.shape)}"
            )
        return scores


def _is_builder(definition: Any) -> bool:
    """Return whether a head's definition is a function or class that builds a network from its sizes."""
    return (
        callable(definition)
        and not isinstance(definition, nn.Module)
        and _count_required_arguments(definition) in (_FEATURE_BUILDER_ARITY, _RAW_BUILDER_ARITY)
    )


def _wrap_builder(builder: Any, options: dict[str, Any]) -> tuple[Head, dict[str, Any]]:
    """Create the head, and pass each option to the builder, to the training loop, or to both."""
    builder_defaults = get_optional_parameters(builder)
    training_defaults = get_defaults(UserNetwork)
    if unknown_options := options.keys() - training_defaults.keys() - builder_defaults.keys():
        valid_names = [*builder_defaults, *training_defaults]
        raise unknown_name_error(f"option of {component_name(builder)}", min(unknown_options), valid_names)
    all_options = training_defaults | builder_defaults | options
    training_options = {
        name: value
        for name, value in all_options.items()
        if name not in builder_defaults or name in training_defaults
    }
    check_options(component_name(builder), UserNetwork, training_options, supplied=["builder"])
    configured_builder = functools.partial(builder, **{name: all_options[name] for name in builder_defaults})
    if "learning_rate" not in options and _ignores_learning_rate(builder, builder):
        del all_options["learning_rate"]  # The config and the report must not show a value that is not used.
    return UserNetwork(configured_builder, **training_options), all_options


WRAPPERS.append(Wrapper(_is_builder, _wrap_builder))


@overload
def head(part: str | None = None, *, name: str | None = None) -> Callable[[_Definition], _Definition]: ...
@overload
def head(part: _Definition, *, name: str | None = None) -> _Definition: ...
def head(part: Any = None, *, name: str | None = None) -> Any:
    """Register a custom head under a name, so that configs and saved models can refer to it.

    A function's parameters with defaults become its options. A network also accepts `epochs`, `patience`,
    `batch_size` and `learning_rate`. A module defined outside the function, such as a pretrained encoder, is
    copied for each fit and never modified. A `lightning.LightningModule` is trained with its own
    `training_step`, `validation_step` and `configure_optimizers`, where it has them.

    Args:
        part: A function or class of (inputs, outputs) that builds an `nn.Module` on features; one of
            (channels, samples, outputs) that builds it on raw windows; a scikit-learn estimator; or a
            function that returns an estimator. A string is taken as `name`, as in `@head("my_head")`.
        name: The name to register. The default is that of the function or class.

    Returns:
        `part`, unchanged, so that this works as a decorator. If only a name is given, the decorator itself.

    Example:
        >>> import emgtorch
        >>> from torch import nn
        >>> @emgtorch.head
        ... def two_layers(inputs, outputs, hidden=32):
        ...     return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))
        >>> emgtorch.Decoder(["rms"], {"two_layers": {"hidden": 8, "epochs": 5}})
        <Decoder rms into two_layers: not fitted>
    """
    if part is None or isinstance(part, str):
        return functools.partial(head, name=part or name)
    register_user_head(part, name or component_name(part, require_name=True))
    return part
