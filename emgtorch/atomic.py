"""Writing files so that a reader sees the whole file or none of it."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from emgtorch.errors import EmgtorchError


def refuse_existing(path: str | Path, overwrite: bool) -> None:
    """Raise if writing to `path` would replace something that nobody asked to replace."""
    if not overwrite and Path(path).exists():
        raise EmgtorchError(f"{path} exists; choose another name, or ask to overwrite it")


@contextmanager
def writing(path: str | Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a hidden neighbour of `path`, which takes its place if the block succeeds."""
    path = Path(path)
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with writing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: str | Path, value: Any) -> None:
    """Write strict JSON atomically."""
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")
