"""Inspecting the `nn.Module` of a custom feature: its constructor's arguments, and reproducible calls."""

import functools
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from emgtorch.options.validation import is_json_value, to_json_types

_ARGUMENTS = "_emgtorch_arguments"  # The attribute of an instance that holds its constructor's arguments.
_RECORDS = "_emgtorch_records"  # Marks a constructor that already records its arguments.


def is_module_class(definition: Any) -> bool:
    """Return whether an object is a subclass of `nn.Module`."""
    return isinstance(definition, type) and issubclass(definition, nn.Module)


def _keyword_arguments(bound: inspect.BoundArguments) -> dict[str, Any] | None:
    """Return a constructor's arguments by keyword, or None if a config could not repeat the call."""
    keywords: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:  # The first is `self`.
        kind = bound.signature.parameters[name].kind
        if kind in (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.VAR_POSITIONAL):
            return None
        keywords |= value if kind is inspect.Parameter.VAR_KEYWORD else {name: value}
    parameters = bound.signature.parameters.values()
    defaults = {p.name: p.default for p in parameters if is_json_value(p.default)}
    return to_json_types(defaults | keywords) if is_json_value(keywords) else None


def record_arguments(cls: Any) -> None:
    """Make a module class's instances record their constructor's arguments, for `recorded_arguments`.

    A model file holds no code, so it needs these arguments to construct the module again.
    """
    constructor = cls.__init__
    if getattr(vars(cls).get("__init__"), _RECORDS, False):
        return

    @functools.wraps(constructor)
    def recording_constructor(self: Any, *args: Any, **kwargs: Any) -> None:
        constructor(self, *args, **kwargs)
        bound = inspect.signature(constructor).bind(self, *args, **kwargs)
        setattr(self, _ARGUMENTS, _keyword_arguments(bound))

    setattr(recording_constructor, _RECORDS, True)
    cls.__init__ = recording_constructor


def recorded_arguments(module: Any) -> dict[str, Any] | None:
    """Return the keyword arguments that construct a module again, or None if they were not recorded."""
    return getattr(module, _ARGUMENTS, None)


@contextmanager
def fixed_seed() -> Iterator[None]:
    """Seed the CPU's random generator with 0 for the block. Unlike `manual_seed`, it leaves GPUs alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        yield


@contextmanager
def evaluation_mode(module: nn.Module) -> Iterator[None]:
    """Put a module into evaluation mode for the block, and then restore the mode of each of its layers."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for layer, is_training in modes.items():
            layer.training = is_training
