"""The two ways a function is compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

Array = np.ndarray
Vector = Any  # a `Lanes` value, which exists only inside compiled code

# Without error_model="numpy", every division would carry a check for zero.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def step(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel, to be inlined into its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a large part of a kernel once, to be called and not inlined."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and keep it on disk if any cache folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
