"""The `emgtorch.reader` decorator, which registers a user-defined file format."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from emgtorch.data.readers import base
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError

_Reader = TypeVar("_Reader", bound=Callable[[Path], Recording | Sequence[Recording]])


def _to_contents(request: base.Request, recordings: Sequence[Recording]) -> FileContents:
    """Report the simultaneous recordings of a user's reader as a built-in reader would."""
    groups = [*recordings, *(other for recording in recordings for other in recording.others)]
    source = "the reader's result"
    channels = [
        Channel(name, values, group.fs, unit, str(k), type=channel_type, fs_source=source)
        for k, group in enumerate(groups)
        for name, values, unit, channel_type in zip(
            group.channels, group.signal, group.units, group.channel_types, strict=True
        )
    ]
    for guess in (guess for group in groups for guess in group.guesses):
        request.note_guess(guess, "")
    return FileContents(
        channels,
        next((group.labels for group in groups if group.labels is not None), None),
        list(dict.fromkeys(event for group in groups for event in group.events)),
        type_source=source,
        main_sensor="0" if len(groups) > len(recordings) == 1 else None,
    )


def reader(*suffixes: str) -> Callable[[_Reader], _Reader]:
    """Register a function as the reader of some file suffixes, for `read` and every command.

    The function takes a `pathlib.Path`, and returns a `Recording` or a list of them. Recordings with the same
    channels and sampling rate are the file's trials, which `block` selects from. Otherwise they are
    treated as simultaneous sensors. They go through the same checks as those of a built-in format.

    Args:
        suffixes: File suffixes with their dot, such as ".xyz". A built-in reader of the same suffix is
            replaced.

    Returns:
        A decorator that registers the function and returns it unchanged.

    Raises:
        EmgtorchError: If no suffix is given, or one does not start with a dot.

    Example:
        >>> import pathlib, tempfile
        >>> import emgtorch, torch
        >>> @emgtorch.reader(".tensor")
        ... def read_tensor(path):
        ...     return emgtorch.Recording(torch.load(path, weights_only=True), fs=1000)
        >>> signal = torch.randn(4, 2000, generator=torch.Generator().manual_seed(0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "trial.tensor")
        ...     torch.save(signal, path)
        ...     recording = emgtorch.read(path)
        >>> recording.channels, recording.duration
        (['ch1', 'ch2', 'ch3', 'ch4'], 2.0)
    """
    if not suffixes or not all(isinstance(suffix, str) and suffix.startswith(".") for suffix in suffixes):
        raise EmgtorchError('name the suffix of the files, as in @emgtorch.reader(".xyz")')

    def register(function: _Reader) -> _Reader:
        def load(request: base.Request) -> list[Recording]:
            result: Any = function(request.path)  # Its type is checked below.
            recordings = list(result) if isinstance(result, list | tuple) else [result]
            if not recordings or not all(isinstance(recording, Recording) for recording in recordings):
                raise request.error(
                    f"{function.__name__} must return a Recording or a list of them, not {result!r:.60}"
                )
            return recordings

        @base.reader(*map(str.lower, suffixes), has_blocks=True)
        def read(request: base.Request) -> FileContents:
            recordings = request.load_once(load)
            if all(
                (recording.channels, recording.fs) == (recordings[0].channels, recordings[0].fs)
                for recording in recordings
            ):
                return _to_contents(request, [recordings[request.choose_block(len(recordings), "trials")]])
            request.choose_block(1)
            return _to_contents(request, recordings)

        # The cache of converted files is keyed by the source code of the user's function.
        read.__wrapped__ = function  # type: ignore[attr-defined]
        return function

    return register
