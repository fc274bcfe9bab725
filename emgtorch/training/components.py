"""Helpers that describe a custom optimizer, scheduler, loss or callback, and reset callbacks between fits."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.options.validation import component_name, is_json_value
from emgtorch.runtime.fingerprint import user_defined_methods

_UNSUPPORTED_CALLBACKS = {
    "BackboneFinetuning": "these networks have no `backbone`; use start_from and freeze",
    "BasePredictionWriter": "Lightning only trains the networks; use `predict`, or a result's `predictions`",
    "BatchSizeFinder": "set the head's batch_size, or sweep over it",
    "LearningRateFinder": "set the head's learning_rate, or sweep over it with tune=true",
}
"""The Lightning callbacks that are not supported, each with an alternative for the error message."""


def unbound_parameters(function: Callable[..., Any]) -> set[str]:
    """Return the names of a function's parameters that no `partial` has bound by keyword."""
    return set(inspect.signature(function).parameters) - set(getattr(function, "keywords", {}))


def _options(component: Any) -> Mapping[str, Any]:
    """Return a `partial`'s keywords, or an object's attributes that match its constructor's parameters."""
    if isinstance(component, functools.partial):
        return component.keywords
    if inspect.isroutine(component) or inspect.isclass(component):
        return {}
    names = unbound_parameters(type(component)) & getattr(component, "__dict__", {}).keys()
    return {name: getattr(component, name) for name in sorted(names)}


def describe_component(component: Any) -> Any:
    """Describe an object as {name: options}, keeping only the JSON-compatible options."""
    if isinstance(component, list | tuple):
        return [describe_component(item) for item in component]
    if is_json_value(component):
        return component
    return {
        component_name(component): {
            name: value for name, value in _options(component).items() if is_json_value(value)
        }
    }


def _lightning_bases(callback: Any) -> list[str]:
    """Return the names of the callback's classes that come from Lightning, except `Callback`."""
    bases = [base.__name__ for base in type(callback).__mro__ if base.__module__.startswith("lightning.")]
    return [name for name in bases if name != "Callback"]


def check_callbacks_supported(callbacks: Sequence[Any]) -> None:
    """Raise if any of the callbacks cannot work with emgtorch's networks."""
    for callback in callbacks:
        for name in _UNSUPPORTED_CALLBACKS.keys() & _lightning_bases(callback):
            raise EmgtorchError(f"the callback {name} cannot be used: {_UNSUPPORTED_CALLBACKS[name]}")


def monitors_validation(component: Any) -> bool:
    """Return whether a callback, or a scheduler's config, monitors a validation metric."""
    return str(getattr(component, "monitor", "")).startswith("val")


def _shallow_copy(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Copy attributes with their tensors and containers. Functions and other objects are shared."""
    copied = dict(attributes)
    for name, value in attributes.items():
        if isinstance(value, Tensor):
            copied[name] = value.clone()
        elif isinstance(value, dict | list | set):
            copied[name] = copy.copy(value)
    return copied


class CallbackSnapshot:
    """A snapshot of a callback before any fit, from which it is reset for each fit.

    The callback is reset in place, so that the user can inspect it afterwards. The `state_dict` of
    Lightning's callbacks omits much of their state, so all their attributes are restored. A custom callback
    retains whatever it leaves out of its `state_dict`, such as a log of all fits.
    """

    def __init__(self, callback: Any) -> None:
        self.callback = callback
        self.description = copy.deepcopy(describe_component(callback))
        self.needs_validation = monitors_validation(callback)
        self._is_from_lightning = bool(_lightning_bases(callback))
        self._state = (
            _shallow_copy(vars(callback)) if self._is_from_lightning else copy.deepcopy(callback.state_dict())
        )
        self._options = _shallow_copy(vars(callback) if self._is_from_lightning else _options(callback))

    @property
    def definition(self) -> Any:
        """The callback's name, options and methods, for a fingerprint."""
        return component_name(self.callback), self._options, user_defined_methods(type(self.callback))

    def reset(self) -> Any:
        """Reset the callback to the snapshot, and return it."""
        if self._is_from_lightning:
            self.callback.__dict__ = _shallow_copy(self._state)
        else:
            self.callback.load_state_dict(copy.deepcopy(self._state))
        return self.callback
