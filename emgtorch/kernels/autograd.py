"""Making a routine that autograd cannot trace differentiable, by its own backward pass."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from emgtorch.kernels.backend import backend_for, run_kernel

_P = ParamSpec("_P")
_R = TypeVar("_R")


def eager(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Keep `torch.compile` out of a function, without importing the compiler until it runs."""

    @functools.wraps(function)
    def wrapper(*arguments: _P.args, **options: _P.kwargs) -> _R:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **options)
        return function(*arguments, **options)

    return wrapper


def is_transformed() -> bool:
    """Whether `torch.func` is at work. torch has no public way to ask."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001


def needs_gradient(x: Tensor) -> bool:
    """Whether reverse or forward differentiation is following `x`."""
    if is_transformed() or (x.requires_grad and torch.is_grad_enabled()):
        return True
    return forward_ad.unpack_dual(x).tangent is not None


@eager
def try_kernel(name: str, x: Tensor, *arguments: Any) -> Any:
    """Run a forward-only kernel, or return None if there is none or a gradient is wanted."""
    return None if needs_gradient(x) else run_kernel(backend_for(x.device), name, x, *arguments)


class _Pullback(torch.autograd.Function):
    """Runs a backward pass as a forward one, where `torch.func` hands over plain tensors."""

    @staticmethod
    def forward(backward: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        return backward(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept, as there is no second derivative."""

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise NotImplementedError("this feature has first derivatives only")


class _Fit(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, forward: Callable[..., Any], backward: Callable[..., Tensor]) -> Any:
        return tuple(forward(x))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.pullback = inputs[2]
        ctx.save_for_backward(inputs[0], *output[:-1])
        ctx.mark_non_differentiable(output[-1])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return _Pullback.apply(ctx.pullback, *ctx.saved_tensors, *gradients[:-1]), None, None


def differentiable_fit(x: Tensor, forward: Callable[..., Any], backward: Callable[..., Tensor]) -> Any:
    """Return `forward(x)`, which is (*values, status).

    `backward(x, *values, *their gradients)` gives the gradient of x.
    """
    return _Fit.apply(x, forward, backward) if needs_gradient(x) else forward(x)
