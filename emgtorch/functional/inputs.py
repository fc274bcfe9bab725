"""Input conversion, handling of non-finite values, and numerically safe helpers for the tensor functions."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError, WindowTooShortError
from emgtorch.kernels.autograd import is_onnx_export, is_transformed, needs_gradient
from emgtorch.kernels.conventions import FLOOR
from emgtorch.kernels.tape import is_finite

_P = ParamSpec("_P")
_R = TypeVar("_R")
_R_co = TypeVar("_R_co", covariant=True)


class SupportsArray(Protocol):
    """An object that NumPy can convert, such as an array, a NumPy scalar or a pandas column."""

    def __array__(self) -> np.ndarray: ...


class NestedSequence(Protocol):
    """A list, tuple or other sequence of numbers or arrays, nested to any depth."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> "TensorLike": ...
    def __contains__(self, item: object, /) -> bool: ...  # This signature excludes strings.
    def __reversed__(self) -> Iterator["TensorLike"]: ...


Signal = Tensor | SupportsArray | NestedSequence
"""A tensor, an array or nested lists. If it has a time axis, that is the last."""
TensorLike = Signal | float
"""A `Signal`, or a single number."""


class WindowFunction(Protocol[_P, _R_co]):
    """A function decorated with `per_window`. Unlike a `Callable`, it accepts `x` by keyword too."""

    __name__: str

    def __call__(self, x: Signal, *arguments: _P.args, **options: _P.kwargs) -> _R_co:
        """Apply the function to windows (..., time)."""


def as_float(x: TensorLike) -> Tensor:
    """Convert a signal to a floating-point tensor, sharing its memory where possible.

    Args:
        x: A tensor, an array or nested lists of real numbers.

    Returns:
        A tensor of the same shape. Floating dtypes are kept, and integers and booleans become float32.

    Raises:
        EmgtorchError: If `x` is ragged or not real, or if `torch.jit.trace` is running.
    """
    if torch.jit.is_tracing():
        raise EmgtorchError(
            "torch.jit.trace would record one input's path through a feature; use torch.export"
        )
    if not isinstance(x, Tensor):
        try:
            array = np.asarray(x)
        except ValueError as error:
            raise EmgtorchError("a signal must be a rectangular array of numbers") from error
        if array.dtype.kind not in "fiub":
            raise EmgtorchError(f"a signal must hold real numbers, not {array.dtype}")
        dtype = array.dtype.newbyteorder("=") if array.dtype.kind == "f" else np.float32
        # torch cannot share the memory of a read-only array, or of one with negative strides.
        needs_copy = not array.flags.writeable or any(stride < 0 for stride in array.strides)
        x = torch.from_numpy(array.astype(dtype, order="C" if needs_copy else "K", copy=needs_copy))
    if x.is_complex():
        raise EmgtorchError(f"a signal must hold real numbers, not {x.dtype}")
    return x if x.is_floating_point() else x.float()


def as_signal(x: Signal, min_samples: int = 1, purpose: str = "this") -> Tensor:
    """Convert a signal to a float32 or float64 tensor, and check its length.

    Args:
        x: The signal (..., time). Half precision becomes float32.
        min_samples: The minimum length of the last axis.
        purpose: What needs that many samples, as the subject of the error message.

    Returns:
        The signal (..., time).

    Raises:
        WindowTooShortError: If `x` is a scalar, or has fewer than `min_samples` samples.
    """
    x = as_float(x)
    if x.ndim == 0 or x.shape[-1] < min_samples:
        length = x.shape[-1] if x.ndim else "a scalar"
        raise WindowTooShortError(
            f"{purpose} needs at least {min_samples} samples on the last axis, not {length}"
        )
    return x if x.itemsize >= 4 else x.float()


def to_float64(x: Tensor) -> Tensor:
    """Convert `x` to float64, or to float32 on Apple's MPS devices, which lack float64."""
    return x.float() if x.device.type == "mps" else x.double()


def convolve_full_precision(
    convolution: Callable[..., Tensor], x: Tensor, taps: Tensor, **options: Any
) -> Tensor:
    """Apply a convolution without loss of precision.

    On CUDA it runs in float64, because cuDNN would round float32 to a 10-bit mantissa (TF32), in both the
    forward and the backward pass.

    Args:
        convolution: A function such as `torch.nn.functional.conv1d`.
        x: Its input.
        taps: Its weights.
        **options: Its keyword arguments.

    Returns:
        The result, in the dtype of `x`.
    """
    if x.is_cuda:
        return convolution(x.double(), taps.double(), **options).to(x.dtype)
    return convolution(x, taps, **options)


def is_known_finite(x: Tensor) -> bool:
    """Return True if `x` is known to be finite.

    Values are inspected only on the CPU in eager mode. Elsewhere the result is False, because the check would
    synchronise with the device or break a traced graph.
    """
    if torch.compiler.is_compiling() or not x.is_cpu or is_transformed(x):
        return False
    return is_finite(x.detach() if x.requires_grad else x)


def mask_nonfinite(x: Tensor) -> tuple[Tensor, Tensor]:
    """Replace each series that holds NaN or infinity by zeros.

    Args:
        x: The signal (..., time).

    Returns:
        The cleaned signal (..., time), and an additive mask (...) that is NaN for the replaced series and 0
        for the others. Adding the mask to an output marks it as invalid, without sending NaN into a gradient.
    """
    nan_mask = (x.detach() * 0).sum(-1)
    return x.masked_fill(nan_mask.isnan()[..., None], 0), nan_mask


def safe_log(x: Tensor) -> Tensor:
    """Compute log(x), with x clamped to at least `FLOOR` (1e-36)."""
    return x.clamp_min(FLOOR).log()


def safe_power(x: Tensor, exponent: float) -> Tensor:
    """Compute x**exponent for x >= 0, with both value and gradient 0 at 0."""
    is_zero = x <= FLOOR
    return torch.where(is_zero, 0, torch.where(is_zero, 1, x) ** exponent)


def safe_sqrt(x: Tensor) -> Tensor:
    """Compute the square root, with gradient 0 at 0."""
    if not needs_gradient(x):
        return x.sqrt()
    is_zero = x <= FLOOR
    return x.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


def safe_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by a non-negative denominator, giving 0 where it is 0."""
    return numerator / denominator.masked_fill(denominator <= FLOOR, torch.inf)


def centre(x: Tensor) -> Tensor:
    """Subtract the mean over time. Subtracting the first sample beforehand makes a flat series exactly 0."""
    shifted = x - x[..., :1]
    return shifted - shifted.mean(-1, keepdim=True)


def standard_deviation(x: Tensor) -> Tensor:
    """Compute the standard deviation over time, with divisor N: (..., time) -> (..., 1)."""
    return safe_sqrt(centre(x).square().mean(-1, keepdim=True))


def cumulative_max(x: Tensor) -> Tensor:
    """Compute the cumulative maximum over time. ONNX lacks `cummax`, so it gets a log-step scan."""
    if not is_onnx_export():
        return x.cummax(-1).values
    for power in range((x.shape[-1] - 1).bit_length()):
        x = torch.cat([x[..., : 2**power], x[..., 2**power :].maximum(x[..., : -(2**power)])], -1)
    return x


def upper_triangle_indices(size: int, device: torch.device, offset: int = 0) -> Tensor:
    """Return `torch.triu_indices` of a square matrix, as (2, entries). ONNX gets them as a constant."""
    if not is_onnx_export():
        return torch.triu_indices(size, size, offset, device=device)
    entries = [(row, column) for row in range(size) for column in range(row + offset, size)]
    return torch.tensor(list(zip(*entries, strict=True)), device=device)


def add_tiny(x: Tensor, offset: float) -> Tensor:
    """Add a tiny constant to (..., time), in a form that survives the export to ONNX."""
    # The exporter's optimiser takes a scalar below 1e-8 for 0 and removes the addition. It keeps a vector.
    return x + (x.new_tensor([offset]) if is_onnx_export() else offset)


def median(x: Tensor) -> Tensor:
    """Compute the median over time as (..., 1). Unlike `torch.median`, it averages the two middle values."""
    ordered = x.sort().values
    n = x.shape[-1]
    return ordered[..., (n - 1) // 2 : n // 2 + 1].mean(-1, keepdim=True)


def check_band(fs: float, *edges: float) -> None:
    """Raise an error unless the band edges, in Hz, increase and lie from 0 to the Nyquist frequency."""
    for edge in edges:
        if not 0 <= edge <= fs / 2:
            raise EmgtorchError(
                f"the band edge {edge:g} Hz is outside 0 to {fs / 2:g} Hz, half the sampling rate"
            )
    if any(low >= high for low, high in zip(edges[:-1], edges[1:], strict=True)):
        raise EmgtorchError(f"band edges must increase, not {list(edges)}")


def per_window(min_samples: int) -> Callable[[Callable[Concatenate[Tensor, _P], _R]], WindowFunction[_P, _R]]:
    """Make a decorator that extends a function of finite float tensors (..., time) to any signal.

    The decorated function converts its first argument `x`, checks its length, returns results in its floating
    dtype, and returns NaN for each series that is not finite. The result must be a tensor or a named tuple of
    tensors, with the leading axes of `x`.

    Args:
        min_samples: The minimum length of a window.

    Returns:
        The decorator.
    """

    def decorate(function: Callable[Concatenate[Tensor, _P], _R]) -> WindowFunction[_P, _R]:
        function.__annotations__["x"] = Signal  # `help` and the manual show the wrapped function's signature.

        @functools.wraps(function)
        def wrapper(x: Signal, *arguments: _P.args, **options: _P.kwargs) -> _R:
            original = as_float(x)
            x = as_signal(original, min_samples, function.__name__)
            if x is original and is_known_finite(x):
                return function(x, *arguments, **options)
            clean, nan_mask = mask_nonfinite(x)

            def restore_nan(value: Tensor) -> Any:
                trailing_axes = [1] * (value.ndim - nan_mask.ndim)
                return (value + nan_mask.view((*nan_mask.shape, *trailing_axes))).to(original.dtype)

            result: Any = function(clean, *arguments, **options)
            if isinstance(result, Tensor):
                return restore_nan(result)
            return type(result)(*map(restore_nan, result))

        return cast(Any, wrapper)

    return decorate
