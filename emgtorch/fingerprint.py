"""Telling whether a user's own code has been edited."""

import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

_INSTALLED = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
_INSTALLED.append(Path(__file__).parent)


def _file_of(module: ModuleType | None) -> Path | None:
    file = getattr(module, "__file__", None)
    return Path(file) if isinstance(file, str) and Path(file).is_file() else None


def _gather(module: ModuleType, files: set[Path]) -> None:
    """Add the files of the user's other modules that this one draws on."""
    for value in list(vars(module).values()):
        if inspect.isfunction(value) or inspect.isclass(value):
            value = sys.modules.get(value.__module__)
        file = _file_of(value) if inspect.ismodule(value) else None
        if file and file not in files and not any(file.is_relative_to(folder) for folder in _INSTALLED):
            files.add(file)
            _gather(value, files)


def source_digest(part: Callable[..., Any]) -> str | None:
    """A hash of the file that defines a part, and of the user's files that it imports from.

    None if it has no file, as in a notebook.
    """
    while isinstance(part, functools.partial):
        part = part.func
    module = sys.modules.get(getattr(part, "__module__", ""))
    home = _file_of(module)
    if module is None or home is None:
        return None
    files = {home}
    if not any(home.is_relative_to(folder) for folder in _INSTALLED):
        _gather(module, files)
    contents = sorted(hashlib.sha256(file.read_bytes()).digest() for file in files)
    return hashlib.sha256(b"".join(contents)).hexdigest()
