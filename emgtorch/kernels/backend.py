"""Choosing between the torch path and a kernel, and falling back when a kernel cannot run."""

import functools
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from emgtorch.errors import EmgtorchError, warn
from emgtorch.options import unknown

_MODULES = {"numba": "emgtorch.kernels.cpu.launch", "triton": "emgtorch.kernels.gpu.launch"}
_chosen: ContextVar[str] = ContextVar("backend", default="auto")
_failed: set[str] = set()
_import = functools.cache(importlib.import_module)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Compute with one backend inside a `with` block.

    "auto" takes numba for CPU tensors, Triton for CUDA tensors and torch for the rest. Work that
    has no kernel takes the torch path under every name.

    >>> with use_backend("torch"):
    ...     backend_for(torch.device("cpu"))
    'torch'
    """
    if name not in ("auto", "torch", *_MODULES):
        raise unknown("backend", name, ["auto", "torch", *_MODULES])
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def backend_for(device: torch.device) -> str:
    """The backend that tensors on `device` get now."""
    name = _chosen.get()
    if name == "auto":
        name = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")
    elif name == "numba" and device.type != "cpu":
        raise EmgtorchError(f"the numba backend takes CPU tensors, not {device.type}; use 'auto'")
    return "torch" if name in _failed else name


def _give_up(backend: str, error: Exception) -> None:
    """Triton has no common base for its faults of import, compiler and driver."""
    if backend != "triton" or isinstance(error, MemoryError | torch.OutOfMemoryError):
        raise error
    _failed.add(backend)
    reason = f"{type(error).__name__}: {error}".splitlines()[0]
    warn(f"Triton kernels cannot run ({reason}); using the torch path")


def has_kernel(backend: str, name: str) -> bool:
    """Whether the backend works, and has this kernel."""
    if backend == "torch" or backend in _failed:
        return False
    try:
        return hasattr(_import(_MODULES[backend]), name)
    except Exception as error:
        _give_up(backend, error)
        return False


def run_kernel(backend: str, name: str, x: torch.Tensor, *arguments: Any) -> Any:
    """Run a kernel on rows of `x`. None means that the caller should take the torch path."""
    if x.shape[0] == 0 or not has_kernel(backend, name):
        return None
    try:
        return getattr(_import(_MODULES[backend]), name)(
            (x.detach() if x.requires_grad else x).contiguous(), *arguments
        )
    except Exception as error:
        _give_up(backend, error)
        return None
