"""Hashing user-defined code and objects, so that a cached result is not reused after they change.

`hash_source` hashes source files. `fingerprint` hashes live objects, including those defined in a notebook.
"""

import copyreg
import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

# Code under these folders is library code: the standard library, installed packages and emgtorch itself.
_LIBRARY_FOLDERS = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
_LIBRARY_FOLDERS.append(Path(__file__).parents[1])
NOT_INSPECTABLE = "the model holds an object whose changes cannot be detected, such as an open file or a lock"
_SCALARS = str | bytes | int | float | complex | None
# Attributes that Python adds to a class. They affect no result, and some of them cannot be inspected.
_IGNORED_CLASS_ATTRIBUTES = {
    "__module__",
    "__doc__",
    "__dict__",
    "__weakref__",
    "__firstlineno__",
    "__annotations__",
    "__slotnames__",
    "__dataclass_fields__",
    "__dataclass_params__",
    "__orig_bases__",
    "_abc_impl",
}
_PICKLE_PROTOCOL = 4


def _module_file(module: ModuleType | None) -> Path | None:
    """Return the path of a module's file, or None if it has none on disk."""
    file = getattr(module, "__file__", None)
    return Path(file) if isinstance(file, str) and Path(file).is_file() else None


def _collect_user_files(module: ModuleType, files: set[Path]) -> None:
    """Add to `files`, recursively, the files of the user-defined modules that `module` imports from."""
    for value in list(vars(module).values()):
        if inspect.isfunction(value) or inspect.isclass(value):
            value = sys.modules.get(value.__module__)
        file = _module_file(value) if inspect.ismodule(value) else None
        if file and file not in files and not any(file.is_relative_to(folder) for folder in _LIBRARY_FOLDERS):
            files.add(file)
            _collect_user_files(value, files)


def hash_source(component: Callable[..., Any]) -> str | None:
    """Hash the file that defines a function or class, together with the user's files that it imports from.

    Args:
        component: A function, a class or a callable object.

    Returns:
        A SHA-256 hex digest, or None if there is no source file, as in a notebook.
    """
    while isinstance(component, functools.partial):
        component = component.func
    module = sys.modules.get(getattr(component, "__module__", ""))
    source_file = _module_file(module)
    if module is None or source_file is None:
        return None
    files = {source_file}
    if not any(source_file.is_relative_to(folder) for folder in _LIBRARY_FOLDERS):
        _collect_user_files(module, files)
    file_digests = sorted(hashlib.sha256(file.read_bytes()).digest() for file in files)
    return hashlib.sha256(b"".join(file_digests)).hexdigest()


def _is_library_code(definition: Any) -> bool:
    """Return whether a module, class or function is library code, which its name alone identifies."""
    module = definition if inspect.ismodule(definition) else sys.modules.get(definition.__module__ or "")
    if module is None or module.__name__ == "__main__":
        return False
    if file := _module_file(module):
        return any(file.is_relative_to(folder) for folder in _LIBRARY_FOLDERS)
    return module.__name__.partition(".")[0] in {*sys.stdlib_module_names, "torch"}


def _loaded_names(code: CodeType, opnames: Container[str]) -> Iterator[str]:
    """Yield the names that the given bytecode operations load, in `code` and its nested functions."""
    yield from (
        instruction.argval for instruction in dis.get_instructions(code) if instruction.opname in opnames
    )
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _loaded_names(constant, opnames)


def _referenced_globals(function: FunctionType) -> dict[str, Any]:
    """Return the global variables that a function reads, by name.

    A user-defined module is replaced by a dictionary of those of its attributes that the function may read.
    """
    attributes = list(_loaded_names(function.__code__, ("LOAD_ATTR", "LOAD_METHOD")))

    def select(
        namespace: Mapping[str, Any], names: Iterable[str], visited: set[ModuleType]
    ) -> dict[str, Any]:
        values = {name: namespace[name] for name in names if name in namespace}
        for name, value in values.items():
            if inspect.ismodule(value) and not _is_library_code(value) and value not in visited:
                values[name] = select(vars(value), attributes, visited | {value})
        return values

    return select(function.__globals__, _loaded_names(function.__code__, ("LOAD_GLOBAL", "LOAD_NAME")), set())


def user_defined_methods(cls: type) -> list[tuple[str, CodeType]]:
    """Return the name and code of each user-defined method of a class, without the values it reads."""
    namespaces = (vars(base) for base in cls.__mro__ if not _is_library_code(base))
    return [
        (name, member.__code__)
        for members in namespaces
        for name, member in members.items()
        if inspect.isfunction(member)
    ]


def _decompose(value: Any) -> Any:
    """Decompose an object into the simpler objects that determine its behaviour."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, CodeType):  # The file name and line numbers affect no result.
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return value.fget
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, functools.cached_property):
        return value.func
    if isinstance(value, FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        if _is_library_code(value):  # It may be a decorator's wrapper around a user's function.
            user_values = [cell for cell in closure if _may_be_user_value(cell)]
            return value.__module__, value.__qualname__, user_values
        return value.__code__, value.__defaults__, value.__kwdefaults__, closure, _referenced_globals(value)
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, type):
        if _is_library_code(value):
            return value.__module__, value.__qualname__
        members = {
            name: member for name, member in vars(value).items() if name not in _IGNORED_CLASS_ATTRIBUTES
        }
        return value.__bases__, members
    if torch.nn.parameter.is_lazy(value):  # It has no values yet.
        return type(value)
    if isinstance(value, torch.Tensor):
        as_bytes = value.detach().cpu().contiguous().view(-1).view(torch.uint8)
        is_frozen = isinstance(value, torch.nn.Parameter) and not value.requires_grad
        return str(value.dtype) + " frozen" * is_frozen, tuple(value.shape), as_bytes.numpy()
    if hasattr(value, "__wrapped__"):
        return value.__wrapped__
    # For any other object, the pickle protocol gives its class and state, or raises. Nothing is unpickled.
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = value.__reduce_ex__(_PICKLE_PROTOCOL) if reducer is None else reducer(value)
    if isinstance(reduced, str):
        return reduced
    return [list(item) if isinstance(item, Iterator) else item for item in reduced]


def _may_be_user_value(value: Any) -> bool:
    """Return whether a value in a library's closure may be the user's, unlike a cache or a lock."""
    return isinstance(
        value, _SCALARS | FunctionType | functools.partial | tuple | torch.Tensor | torch.nn.Module
    )


def _digest(value: Any, visited: dict[int, tuple[Any, bytes]]) -> bytes:
    """Compute the SHA-256 digest of an object recursively.

    Args:
        value: The object.
        visited: Each object visited so far and its digest, by `id`. This breaks reference cycles. It also
            keeps the objects alive, so that no `id` is reused.

    Returns:
        The 32 bytes of the digest.
    """
    if isinstance(value, _SCALARS):
        return hashlib.sha256(repr(value).encode()).digest()
    if id(value) in visited:
        return visited[id(value)][1]
    visited[id(value)] = value, b"cycle"
    digest = hashlib.sha256()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        digest.update(repr((value.dtype, value.shape)).encode())
        digest.update(np.ascontiguousarray(value).view(np.uint8).data)
    elif isinstance(value, set | frozenset):
        digest.update(b"".join(sorted(_digest(item, visited) for item in value)))
    else:
        items = value if isinstance(value, list | tuple) else [_decompose(value)]
        digest.update(b"".join(_digest(item, visited) for item in items))
    visited[id(value)] = value, digest.digest()
    return digest.digest()


def fingerprint(value: Any) -> str | None:
    """Hash an object and everything that it refers to. The hash is the same in every process.

    For a user-defined function, this covers its bytecode, defaults, closure and the globals that it reads.

    Args:
        value: Any object, such as a loss module or a function that builds an optimizer.

    Returns:
        A SHA-256 hex digest, or None if something in the object cannot be inspected, such as an open file.

    Example:
        >>> def optimizer(lr):
        ...     return lambda weights: torch.optim.SGD(weights, lr)
        >>> fingerprint(optimizer(0.1)) == fingerprint(optimizer(0.1)) != fingerprint(optimizer(0.2))
        True
    """
    try:
        return _digest(value, {}).hex()
    except Exception:  # An object that cannot be pickled may raise any exception.
        return None
