"""The exception and warning classes that report problems with a user's input, and helpers for them."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_END_OF_PATH = re.compile(r"[:,]? |$")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?")
_PLURAL_ENDING = re.compile(r"(es|e|s)\b")  # A count also changes its noun: "1 value", "2 values".


class _Listener(NamedTuple):
    """An active `record_warnings` block, or a `merge_file_warnings` block, which holds warnings back."""

    messages: list[str]
    is_merging: bool


_listeners: ContextVar[tuple[_Listener, ...]] = ContextVar("warning_listeners", default=())


class EmgtorchError(ValueError):
    """Raised when emgtorch rejects its input.

    Typical causes are an unknown feature, head or option, a value out of range, a file that cannot be
    parsed, a signal that does not match a model, and a missing GPU or optional package. The message says what
    is wrong, what was found and what to do. The commands print it as one line, without a traceback.

    It is a subclass of `ValueError`. Failures of the operating system, such as a full disk, raise `OSError`.

    Example:
        >>> import emgtorch
        >>> try:
        ...     emgtorch.Decoder(["rms"], head={"knn": {"k": "five"}})
        ... except emgtorch.EmgtorchError as error:
        ...     print(error)
        knn: k must be int, not 'five'
    """


class WindowTooShortError(EmgtorchError):
    """Raised when a computation gets fewer samples than it needs."""


class EmgtorchWarning(UserWarning):
    """Issued when emgtorch can continue, but the data or the settings need the user's attention.

    Typical causes are missing samples in a file, flat or saturated channels in the training data, trials that
    are shorter than a window, and a setting that has no effect.

    It is a subclass of `UserWarning`, so the `warnings` module can silence it or turn it into an error.
    `evaluate` also lists the warnings of a run in its report, whatever the filters are.

    Example:
        >>> import warnings
        >>> import emgtorch, torch
        >>> generator = torch.Generator().manual_seed(0)
        >>> signals = [torch.randn(2, n_samples, generator=generator) for n_samples in (1000, 1000, 50)]
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", emgtorch.EmgtorchWarning)
        ...     try:
        ...         emgtorch.Decoder(["rms"]).fit(signals, ["rest", "grip", "grip"], fs=1000)
        ...     except emgtorch.EmgtorchWarning as warning:
        ...         print(warning)
        left out 1 recording shorter than one window of 200 ms: signal 3
    """


def pluralise(count: int, noun: str) -> str:
    """Format a count with its noun, in the singular or the plural.

    Args:
        count: The number of things.
        noun: The singular form.

    Returns:
        The count and the noun, separated by a space.

    Example:
        >>> pluralise(1, "contraction"), pluralise(2, "class")
        ('1 contraction', '2 classes')
    """
    return f"{count} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def leading_file(message: str) -> str | None:
    """Return the path of the file that a message or a recording's source starts with, if there is one."""
    prefixes = [message[: match.start()] for match in _END_OF_PATH.finditer(message)]
    return next(filter(os.path.isfile, reversed(prefixes)), None)


def merge_file_messages(messages: Iterable[str]) -> list[str]:
    """Replace the messages that several files share by the first of them, with a count.

    Args:
        messages: Warnings or refusals. Those that start with a file's path, and differ only in that path and
            in numbers, count as the same.

    Returns:
        The remaining messages, in order. Those that only one file has are unchanged.
    """
    files_by_kind: dict[str, dict[str, str | None]] = {}
    for message in messages:
        kind = message
        if file := leading_file(message):
            kind = _PLURAL_ENDING.sub("", _NUMBER.sub("#", message.replace(file, "")))
        files_by_kind.setdefault(kind, {})[message] = file
    merged = []
    for file_by_message in files_by_kind.values():
        first, *others = file_by_message
        n_files = len(set(file_by_message.values()))
        if n_files == 1:
            merged += [first, *others]
        elif n_files == len(file_by_message):
            merged.append(f"{first} (the first of {n_files} such files)")
        else:
            merged.append(f"{first} (the first of {len(file_by_message)} such messages, on {n_files} files)")
    return merged


def warn(message: str) -> None:
    """Issue an `EmgtorchWarning`, through the enclosing blocks that record or merge warnings."""
    for listener in reversed(_listeners.get()):
        if listener.is_merging and leading_file(message):
            listener.messages.append(message)
            return
        if not listener.is_merging and message not in listener.messages:
            listener.messages.append(message)
    warnings.warn(message, EmgtorchWarning, stacklevel=3)


@contextmanager
def _listening(listener: _Listener) -> Iterator[None]:
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


@contextmanager
def record_warnings() -> Iterator[list[str]]:
    """Record the messages that `warn` issues in the block, even those that the warning filters hide.

    Yields:
        A list that grows as the block runs, with each distinct message once.
    """
    messages: list[str] = []
    with _listening(_Listener(messages, is_merging=False)):
        yield messages


@contextmanager
def merge_file_warnings() -> Iterator[None]:
    """Hold back the warnings about files until the block ends, and then issue each kind once, with a count.

    They are issued after an error too, which they may explain. This also serves as a decorator.
    """
    messages: list[str] = []
    try:
        with _listening(_Listener(messages, is_merging=True)):
            yield
    finally:
        for message in merge_file_messages(messages):
            warn(message)
