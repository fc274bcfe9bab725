"""`emgtorch.reader`: a format of the user's own."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from emgtorch.data.readers import base
from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError

_F = TypeVar("_F", bound=Callable[[Path], Any])


def reader(*suffixes: str) -> Callable[[_F], _F]:
    """Name a function as the reader of files with these suffixes, for `read` and every command.

    It takes the path, and returns a `Recording` or a list of them. Those with the same channels are the
    file's trials, and others are its sensors. They pass the same checks as any file's.

    Args:
        suffixes: Such as ".xyz". One that emgtorch reads already is taken over.

    Returns:
        The decorator.
    """
    if not suffixes or not all(isinstance(suffix, str) and suffix.startswith(".") for suffix in suffixes):
        raise EmgtorchError('name the suffix of the files, as in @emgtorch.reader(".xyz")')

    def register(function: _F) -> _F:
        def load(request: base.Request) -> list[Recording]:
            given = function(request.path)
            found = list(given) if isinstance(given, list | tuple) else [given]
            if not found or not all(isinstance(own, Recording) for own in found):
                raise request.error(
                    f"{function.__name__} must return a Recording or a list of them, not {given!r:.60}"
                )
            return [replace(own, source=str(request.path)) for own in found]

        @base.reader(*map(str.lower, suffixes), has_blocks=True)
        def read(request: base.Request) -> list[Recording]:
            found = request.once(load)
            if all((own.channels, own.fs) == (found[0].channels, found[0].fs) for own in found):
                return [found[request.choose_block(len(found), "trials")]]
            request.choose_block(1)
            return found

        read.__wrapped__ = function  # type: ignore[attr-defined]  # What was converted depends on its source.
        return function

    return register
