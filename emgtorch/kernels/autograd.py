"""Helpers that detect whether autograd, `torch.func`, a compiler or the ONNX exporter is tracing the code."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from emgtorch.errors import EmgtorchError

_P = ParamSpec("_P")
_R = TypeVar("_R")


def eager(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Exclude a function from `torch.compile`, as `torch.compiler.disable` does, but with no import cost."""

    @functools.wraps(function)
    def wrapper(*arguments: _P.args, **options: _P.kwargs) -> _R:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **options)
        return function(*arguments, **options)

    return wrapper


def _onnx_is_exporting() -> bool:
    return torch.onnx.is_in_onnx_export()


# The effect of `torch.compiler.assume_constant_result`, without its import. If traced, it would return False.
_onnx_is_exporting._dynamo_marked_constant = True  # type: ignore[attr-defined]  # noqa: SLF001


def is_onnx_export() -> bool:
    """Return whether `torch.onnx.export` is tracing. An ONNX graph cannot hold emgtorch's operators."""
    return torch.compiler.is_compiling() and _onnx_is_exporting()


def refuse_onnx_export(operation: str, requirement: str) -> None:
    """Raise an error if `torch.onnx.export` is tracing an operation that needs something that ONNX lacks."""
    if is_onnx_export():
        raise EmgtorchError(f"{operation} cannot be exported to ONNX, as it needs {requirement}")


def is_transformed(x: Tensor) -> bool:
    """Return whether a `torch.func` transform is active, or `x` has a forward-mode tangent.

    `torch.func` has no public API for this query.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad.unpack_dual(x).tangent is not None  # noqa: SLF001


def needs_gradient(x: Tensor) -> bool:
    """Return whether reverse-mode or forward-mode differentiation may be tracking `x`."""
    return (x.requires_grad and torch.is_grad_enabled()) or (
        not torch.compiler.is_compiling() and is_transformed(x)
    )
