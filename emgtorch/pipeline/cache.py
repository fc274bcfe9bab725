"""Features on disk, by the content of the data, the settings and the code that computes them."""

import contextlib
import functools
import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from filelock import FileLock

from emgtorch import atomic
from emgtorch.data.download import cache_folder
from emgtorch.features.user import UserFeature
from emgtorch.fingerprint import source_digest
from emgtorch.kernels.backend import backend_for
from emgtorch.options import at_least
from emgtorch.pipeline.extraction import Extracted
from emgtorch.pipeline.front_end import FrontEnd

_ABANDONED_S = 3600  # a partial file this old belongs to a job that was killed
_OUR_NAMES = re.compile(r"([0-9a-f]{64}|\.[0-9a-f]{32}\.partial)\.features")
_DIGEST_BYTES = 32


@functools.cache
def _code_digest() -> str:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(torch.__version__.encode())
    for layer in "kernels", "functional", "features", "data", "pipeline":
        for source in sorted((package / layer).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


def _user_code(front_end: FrontEnd) -> list[str] | None:
    """The source of each of the user's features, and what it gives on noise.

    None if one cannot be pinned down.
    """
    digests = []
    for modality in front_end.modalities:
        if modality.features is None:
            return None
        shape = len(modality.channels), front_end.windowing.length(modality.rate)
        for feature, options, _ in modality.features.choices:
            if isinstance(feature, UserFeature):
                source = source_digest(feature.function) if feature.is_named else None
                if source is None:
                    return None
                values = feature.on_noise(*shape, modality.rate, options)
                digests += [source, hashlib.sha256(values.numpy().tobytes()).hexdigest()]
    return digests


def _pack(trials: Sequence[Extracted]) -> bytes:
    tensors = {
        name: torch.cat([getattr(trial, name) for trial in trials]).cpu() for name in Extracted._fields
    }
    stored = safetensors.torch.save(tensors | {"counts": torch.tensor([len(trial.x) for trial in trials])})
    return hashlib.sha256(stored).digest() + stored


def _unpack(content: bytes, device: torch.device) -> list[Extracted] | None:
    digest, stored = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if hashlib.sha256(stored).digest() != digest:
        return None
    tensors = safetensors.torch.load(stored)
    fields = [tensors[name].to(device).split(tensors["counts"].tolist()) for name in Extracted._fields]
    return [Extracted(*trial) for trial in zip(*fields, strict=True)]


@dataclass(frozen=True)
class FeatureCache:
    """Keeps up to `gigabytes`, and drops the least recently used first. 0 turns it off."""

    folder: str | None = None
    gigabytes: float = 2.0

    def __post_init__(self) -> None:
        at_least(0, gigabytes=self.gigabytes)

    def _evict(self, folder: Path) -> None:
        entries = []
        for file in folder.iterdir():
            with contextlib.suppress(FileNotFoundError):  # another job may be evicting too
                if _OUR_NAMES.fullmatch(file.name):
                    entries.append((file.stat().st_mtime, file.stat().st_size, file))
        total = 0
        for used, size, file in sorted(entries, reverse=True):
            total += size
            is_partial = file.name.startswith(".")
            if time.time() - used > _ABANDONED_S if is_partial else total > self.gigabytes * 1e9:
                file.unlink(missing_ok=True)

    def get(
        self, front_end: FrontEnd, content: Any, device: torch.device, compute: Callable[[], list[Extracted]]
    ) -> list[Extracted]:
        """`compute()`, or its stored result. Of parallel jobs, one computes while the others wait.

        `content` is JSON that tells this work from any other with the same front end.
        """
        user_code = _user_code(front_end) if self.gigabytes else None
        if user_code is None:
            return compute()
        identity = _code_digest(), user_code, backend_for(device), device.type, front_end.describe(), content
        key = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        folder = Path(self.folder).expanduser() if self.folder else cache_folder() / "features"
        file = folder / f"{key}.features"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder / f".emgtorch-{key[:2]}.lock").acquire()
        except OSError:  # a cache that cannot be written is no reason to fail
            return compute()
        with lock:
            with contextlib.suppress(OSError, safetensors.SafetensorError):
                if stored := _unpack(file.read_bytes(), device):
                    os.utime(file)
                    return stored
            extracted = compute()
            with contextlib.suppress(OSError):
                with atomic.writing(file) as partial:
                    partial.write_bytes(_pack(extracted))
                self._evict(folder)
        return extracted
