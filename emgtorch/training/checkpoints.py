"""The files from which a fit that was cut short goes on. Loading one runs no code."""

import contextlib
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from emgtorch import atomic, cluster
from emgtorch.errors import EmgtorchError, warn

FORMAT_VERSION = 1


class CheckpointFolder:
    """A folder, and the checkpoints in it that belong to the work in progress."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._is_new = not path.exists()
        self._files: set[Path] = set()

    def file_for(self, identity: str) -> Path:
        """Where the fit with this hash of its data and settings keeps its checkpoint."""
        file = self.path / f"emgtorch-{identity[:24]}.ckpt"
        self._files.add(file)
        return file

    def clear(self) -> None:
        """Delete those checkpoints, and the folder too if it only existed for them."""
        written = [file for file in self._files if file.exists()]
        for file in written:
            file.unlink()
        if written or self._is_new:
            with contextlib.suppress(OSError):  # It stays if it holds anything else.
                self.path.rmdir()


@contextlib.contextmanager
def checkpoint_folder(path: Path | None) -> Iterator[CheckpointFolder | None]:
    """Yield the folder, if there is one. Its checkpoints are deleted once the block has succeeded."""
    folder = None if path is None else CheckpointFolder(path)
    yield folder
    if folder and cluster.is_writer():
        folder.clear()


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
