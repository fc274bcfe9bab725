"""`emgtorch.feature`, and the adapters that make a user's function or `nn.Module` usable as a feature."""

import functools
import inspect
import math
from collections.abc import Callable
from itertools import chain
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.features.definition import FEATURES, GROUPS, Feature, Options, ValueNames
from emgtorch.features.modules import (
    evaluation_mode,
    fixed_seed,
    is_module_class,
    record_arguments,
    recorded_arguments,
)
from emgtorch.features.windows import Windows
from emgtorch.kernels.tape import call_untraced
from emgtorch.options.validation import component_name, get_optional_parameters

_F = TypeVar("_F", bound=Callable[..., Any])
USER_FEATURES: dict[str, "UserFeature"] = {}


def _is_per_channel(shape: torch.Size, channels: int) -> bool:
    """Return whether a feature's result has the shape (windows, channels) or (windows, channels, k)."""
    return len(shape) > 1 and shape[1] == channels


class UserFeature(Feature):
    """A user-defined feature function.

    Its number of columns is found by running it on noise. A parameter named `fs` receives the sampling rate.

    Args:
        function: Maps windows (windows, channels, time) to values for each channel, or for each window.
        name: The feature's name.
        is_named: Whether the function is registered, so that configs and saved models can refer to it.
    """

    def __init__(self, function: Callable[..., Any], name: str, is_named: bool) -> None:
        super().__init__(name, self._compute, "user-defined", 1, None, None)
        self.function = function
        self.is_named = is_named

    @property
    def documented_function(self) -> Callable[..., Any]:
        """The user's function, not its adapter."""
        return self.function

    @property
    def defaults(self) -> Options:
        """The function's parameters that have defaults, except `fs`."""
        return {name: value for name, value in get_optional_parameters(self.function).items() if name != "fs"}

    def check(self, options: Options) -> None:
        """Raise an error if an option is unknown. Types are not checked."""
        if unknown := options.keys() - self.defaults.keys():
            raise EmgtorchError(f"{self.name} has no option {min(unknown)}; it has {list(self.defaults)}")

    def uses_fs(self, options: Options) -> bool:
        """Return whether the function has a parameter `fs` that the options leave to the feature set."""
        return "fs" not in options and "fs" in get_optional_parameters(self.function, include_required=True)

    def _fs_argument(self, fs: float) -> Options:
        """Return the keyword argument `fs` if the function takes it, and otherwise none."""
        return {"fs": fs} if self.uses_fs({}) else {}

    def _call(self, x: Tensor, fs: float, options: Options) -> Any:
        return self.function(x, **options, **self._fs_argument(fs))

    def _is_valid_shape(self, shape: torch.Size, x: Tensor) -> bool:
        """Return whether a result has a row for each window. A value for each sample means a wrong axis."""
        n_windows, channels, samples = x.shape
        is_per_sample = shape[1:] == (samples,) and samples != channels
        return 1 <= len(shape) <= 3 and shape[0] == n_windows and not is_per_sample

    def values(self, x: Tensor, fs: float, options: Options) -> Tensor:
        """Call the function on windows (windows, channels, time), and validate the shape of its result."""
        try:
            # The function gets a copy, as it may modify its input.
            values = torch.as_tensor(self._call(x.clone(), fs, options)).to(x)
        except (TypeError, AttributeError) as error:
            raise EmgtorchError(
                f"the feature {self.name} failed ({str(error).splitlines()[0]:.120}); its x is a torch "
                "tensor, so use tensor methods such as x.std(-1), or begin with x = x.cpu().numpy()"
            ) from error
        if not self._is_valid_shape(values.shape, x):
            raise EmgtorchError(
                f"the feature {self.name} must turn (..., channels, time) into (..., channels) or "
                "(..., channels, k), or for the whole window into (...) or (..., k); "
                f"but it turned {tuple(x.shape)} into {tuple(values.shape)}"
            )
        return values

    def _compute(self, windows: Windows, **options: Any) -> Tensor:
        """Compute the feature as (windows, channels, k), or as (windows, 1, k) for the whole window."""
        values = call_untraced(self.values, windows.x, windows.fs, options)
        if _is_per_channel(values.shape, windows.x.shape[1]):
            return values[..., None] if values.ndim == 2 else values
        return values.reshape(values.shape[0], 1, math.prod(values.shape[1:]))

    def probe(self, channels: int, samples: int, fs: float, options: Options) -> Tensor:
        """Call the function on a few windows of seeded noise."""
        with torch.no_grad():
            return self.values(_noise(channels, samples), fs, options)

    def value_names(self, settings: Options) -> ValueNames:
        """Name the values, whose number is found by running the function on noise."""
        options = {name: settings[name] for name in self.defaults.keys() & settings.keys()}
        channels, samples = settings["shape"]
        shape = self.probe(channels, samples, settings["fs"], options).shape
        per_channel = _is_per_channel(shape, channels)
        part_shape = shape[2:] if per_channel else shape[1:]
        parts = [str(k + 1) for k in range(math.prod(part_shape))] if part_shape else [""]
        return ValueNames(parts, per_channel)

    def __reduce__(self) -> Any:
        return type(self), (self.function, self.name, self.is_named)


class ModuleFeature(UserFeature):
    """An `nn.Module` as a feature. Its options are the arguments that it was constructed with."""

    function: nn.Module

    @property
    def defaults(self) -> Options:
        """The constructor's arguments, if the module's class is registered and could record them."""
        return (recorded_arguments(self.function) or {}) if self.is_named else {}

    def check(self, options: Options) -> None:
        """Raise an error if there are options, as the module has already been constructed."""
        if changed := [name for name, value in options.items() if (name, value) not in self.defaults.items()]:
            raise EmgtorchError(
                f"{self.name} is a constructed module, so it has no option {changed[0]}; register its class"
            )

    def uses_fs(self, options: Options) -> bool:
        """Return False, as a constructed module is called without the sampling rate."""
        return False

    def _like_weights(self, x: Tensor) -> Tensor:
        """Convert a tensor to the type and device of the module's weights, if it has any."""
        tensors = chain(self.function.parameters(), self.function.buffers())
        reference = next((tensor for tensor in tensors if tensor.dtype.is_floating_point), x)
        return x.to(reference.device, reference.dtype)

    def _call(self, x: Tensor, fs: float, options: Options) -> Any:
        return self.function(self._like_weights(x))

    def _is_valid_shape(self, shape: torch.Size, x: Tensor) -> bool:
        """Accept any number of values, as that of a `FeatureSet` inside may equal the window's length."""
        return 1 <= len(shape) <= 3 and shape[0] == x.shape[0]

    def probe(self, channels: int, samples: int, fs: float, options: Options) -> Tensor:
        """Call the module on seeded noise, in evaluation mode. This initialises any lazy layers."""
        with evaluation_mode(self.function), fixed_seed():
            return super().probe(channels, samples, fs, options)


class ModuleClassFeature(UserFeature):
    """A subclass of `nn.Module` as a feature. Its options are its constructor's parameters."""

    def check(self, options: Options) -> None:
        """Raise an error if an option is unknown or missing. Types are not checked."""
        signature = inspect.signature(self.function)
        try:
            signature.bind(**self._fs_argument(1.0) | options)
        except TypeError as error:
            raise EmgtorchError(
                f"{self.name}: {error}; its options are {list(signature.parameters)}"
            ) from None

    def build(self, options: Options, fs: float) -> ModuleFeature:
        """Construct the module. Its initial weights are seeded, so equal settings give equal features."""
        with fixed_seed():
            module = self.function(**self._fs_argument(fs) | options)
        return ModuleFeature(module, self.name, self.is_named)


def _noise(channels: int, samples: int) -> Tensor:
    """Return a few windows of seeded noise. Their number differs from that of the channels."""
    return torch.randn(channels + 1, channels, samples, generator=torch.Generator().manual_seed(0))


def _adapter(definition: Callable[..., Any]) -> type[UserFeature]:
    if isinstance(definition, nn.Module):
        return ModuleFeature
    return ModuleClassFeature if is_module_class(definition) else UserFeature


def as_feature(definition: Callable[..., Any]) -> UserFeature:
    """Wrap a function, a module or a module's class. It has a name if it, or its class, is registered."""
    for registered in USER_FEATURES.values():
        if registered.function is definition:
            return registered
    for registered in USER_FEATURES.values():
        if registered.function is type(definition) and recorded_arguments(definition) is not None:
            return ModuleFeature(definition, registered.name, is_named=True)
    return _adapter(definition)(definition, component_name(definition), is_named=False)


@overload
def feature(function: _F, *, name: str | None = None) -> _F: ...
@overload
def feature(function: str | None = None, *, name: str | None = None) -> Callable[[_F], _F]: ...
def feature(function: Any = None, *, name: str | None = None) -> Any:
    """Register a custom feature under a name, so that configs and saved models can refer to it.

    The feature maps a tensor of shape (..., channels, time) to (..., channels) or (..., channels, k). A
    feature of the whole window, or of pairs of channels, returns (...) or (..., k) instead. A function's
    parameters with defaults become its options, and a parameter named `fs` receives the sampling rate in Hz.

    For a subclass of `nn.Module`, the same holds for its constructor's parameters. Its instances then record
    their arguments, so that a model which uses one can be saved if they are numbers, strings or lists.

    Args:
        function: The feature: a function, a subclass of `nn.Module` or an instance of one.
        name: The name to register. The default is that of the function or class.

    Returns:
        The same object, so that this works as a decorator.

    Example:
        >>> import emgtorch, torch
        >>> @emgtorch.feature
        ... def peak_to_peak(x):
        ...     return x.amax(-1) - x.amin(-1)
        >>> emgtorch.FeatureSet(["peak_to_peak"])(torch.tensor([[1.0, -2.0, 3.0]]))
        tensor([5.])
    """
    if function is None or isinstance(function, str):
        return functools.partial(feature, name=function or name)
    name = name or component_name(function, require_name=True)
    if name in FEATURES or name in GROUPS:
        raise EmgtorchError(f"emgtorch has a feature named {name}; use @emgtorch.feature(name='my_{name}')")
    if is_module_class(function):
        record_arguments(function)
    USER_FEATURES[name] = _adapter(function)(function, name, is_named=True)
    return function
