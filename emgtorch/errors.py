"""The exception and the warning that emgtorch raises for its users' input."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


class EmgtorchError(ValueError):
    """Bad input. The message names the thing, what was found and what to do."""


class WindowTooShort(EmgtorchError):
    """A computation was given fewer samples than it needs."""


class EmgtorchWarning(UserWarning):
    """Something that deserves a look but does not stop the work."""


def counted(count: int, thing: str) -> str:
    """A count for a message.

    >>> counted(1, "contraction"), counted(2, "class")
    ('1 contraction', '2 classes')
    """
    return f"{count} {thing}" + ("" if count == 1 else "es" if thing.endswith("s") else "s")


def warn(message: str) -> None:
    """Warn the user, and tell every `noting_warnings` block around the call."""
    for noted in _listeners.get():
        if message not in noted:
            noted.append(message)
    warnings.warn(message, EmgtorchWarning, stacklevel=3)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Yield a list that gains each distinct warning of the block, whatever the user's filters hide."""
    noted: list[str] = []
    token = _listeners.set((*_listeners.get(), noted))
    try:
        yield noted
    finally:
        _listeners.reset(token)
