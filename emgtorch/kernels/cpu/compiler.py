"""The ways a function is compiled."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

Array = np.ndarray
Vector = Any  # a `Lanes` value, which exists only inside compiled code

# Without error_model="numpy", every division would carry a check for zero.
_compile: Any = functools.partial(numba.njit, nogil=True, error_model="numpy")


class _Notice(event.Listener):
    """Says once that kernels are being compiled, which would otherwise look like a hang."""

    is_given = False

    def on_start(self, happening: Any) -> None:
        if not self.is_given and happening.data["dispatcher"].py_func.__module__.startswith("emgtorch."):
            self.is_given = True
            print("emgtorch is compiling its CPU kernels, which it does once", file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def step(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel, to be inlined into its callers."""
    return _compile(forceinline=True, no_cpython_wrapper=True)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a large part of a kernel once, to be called and not inlined."""
    return _compile(no_cpython_wrapper=True)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and keep it on disk if any cache folder is writable."""
    try:
        return _compile(cache=True)(function)
    except RuntimeError:
        return _compile(function)
