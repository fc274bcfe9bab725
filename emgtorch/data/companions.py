"""Learning which other files a reader opens, such as the signal files that a WFDB header names.

Python's audit event "open" reports them for every format, also for a user's reader. It does not report what
a compiled library opens by itself.
"""

import functools
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from emgtorch.data.disk_arrays import StampedFile

Stamp = list[int] | None
"""A file's size and times, as JSON holds them. None stands for a file that does not exist."""
_SYSTEM_FOLDERS = "/dev", "/etc", "/lib", "/proc", "/sys", "/usr"
_CODE_SUFFIXES = ".py", ".pyc"
_watching: ContextVar["OpenedFiles | None"] = ContextVar("watching", default=None)


def stamp_of(path: str) -> Stamp:
    """A file's stamp at this moment."""
    try:
        return list(StampedFile.of(Path(path)).stamp)
    except (OSError, ValueError):
        return None


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (opened := _watching.get()) is not None:
        path, _, flags = arguments
        if not isinstance(path, int):
            opened.add(os.path.abspath(os.fsdecode(path)), bool(flags & (os.O_CREAT | os.O_WRONLY)))


@functools.cache
def _install_audit_hook() -> None:
    """Python cannot remove a hook, so only a process that converts files gets one."""
    sys.addaudithook(_on_audit_event)


@functools.cache
def _software_folders() -> list[Path]:
    """Libraries read their resources here. Those differ between the nodes that share a cache."""
    python = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
    return [Path(name) for name in (*_SYSTEM_FOLDERS, *python, *site.getsitepackages())]


class OpenedFiles:
    """The files that were opened while it was `watching`, each as it was when it was first opened."""

    def __init__(self) -> None:
        self._stamps: dict[str, Stamp] = {}
        self._written: set[str] = set()

    def add(self, path: str, is_written: bool) -> None:
        """Note an attempt to open a file. One that is missing counts too, as it may appear later."""
        if is_written:
            self._written.add(path)
        elif path not in self._stamps and not os.path.isdir(path):
            self._stamps[path] = stamp_of(path)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Note the files that this thread opens in the block."""
        _install_audit_hook()
        token = _watching.set(self)
        try:
            yield
        finally:
            _watching.reset(token)

    def companions_of(self, source: Path) -> dict[str, Stamp]:
        """The stamps of those that may hold data of `source`: not software, and not the reader's output."""
        software = [folder for folder in _software_folders() if not source.absolute().is_relative_to(folder)]
        return {
            path: stamp
            for path, stamp in self._stamps.items()
            if path not in self._written
            and not path.endswith(_CODE_SUFFIXES)
            and not any(Path(path).is_relative_to(folder) for folder in software)
        }
