"""The files from which a fit that was cut short goes on. Loading one runs no code."""

import contextlib
import pickle
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import torch

from emgtorch import atomic, cluster
from emgtorch.errors import EmgtorchError, warn

FORMAT_VERSION = 1


class _Kept(NamedTuple):
    """A folder, and the names in it of the checkpoints of the work that is under way."""

    folder: Path
    names: set[str]


_kept: ContextVar[_Kept | None] = ContextVar("checkpoints", default=None)


@contextlib.contextmanager
def checkpointing(folder: Path | None) -> Iterator[None]:
    """Keep checkpoints of the block's fits until it has succeeded. An outer block's folder wins."""
    if folder is None or _kept.get():
        yield
        return
    kept, is_new = _Kept(folder, set()), not folder.exists()
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
    if cluster.is_writer():
        written = [folder / name for name in kept.names if (folder / name).exists()]
        for file in written:
            file.unlink()
        if written or is_new:
            with contextlib.suppress(OSError):  # It stays if it holds anything else.
                folder.rmdir()


def keeps_checkpoints() -> bool:
    """Whether a fit that starts now has a folder for them."""
    return _kept.get() is not None


def checkpoint_file(identity: str) -> Path:
    """Where the fit with this hash of its data and settings keeps its checkpoint."""
    kept = _kept.get()
    assert kept is not None
    name = f"emgtorch-{identity[:24]}.ckpt"
    kept.names.add(name)
    return kept.folder / name


def write_checkpoint(checkpoint: dict[str, Any], file: Path) -> None:
    """Write Lightning's checkpoint with our version, atomically."""
    with atomic.writing(file) as partial:
        torch.save(checkpoint | {"emgtorch_format": FORMAT_VERSION}, partial)


def read_checkpoint(file: Path) -> dict[str, Any] | None:
    """Its contents, or None if the fit must start anew."""
    if not file.exists():
        return None
    try:
        checkpoint = torch.load(file, "cpu", weights_only=True)
        version = checkpoint["emgtorch_format"]
    except (pickle.UnpicklingError, RuntimeError, OSError, EOFError, KeyError, TypeError):
        warn(f"{file} is damaged, or holds more than tensors and plain values, so its fit starts anew")
        return None
    if version > FORMAT_VERSION:
        raise EmgtorchError(
            f"{file} has format {version}, and this emgtorch reads up to {FORMAT_VERSION}; upgrade emgtorch"
        )
    return checkpoint
