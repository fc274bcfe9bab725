"""Features on disk, by the content of the data, the settings and the code that computes them."""

import contextlib
import functools
import hashlib
import json
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import safetensors.torch
import torch
from filelock import FileLock

from emgtorch import atomic
from emgtorch.data.dataset import Trial
from emgtorch.data.download import cache_folder
from emgtorch.decoder.front_end import Extracted, FrontEnd
from emgtorch.kernels.backend import backend_for
from emgtorch.options import at_least

_ABANDONED_S = 3600  # a partial file this old belongs to a job that was killed


@functools.cache
def _code_digest() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256(torch.__version__.encode())
    for layer in "kernels", "functional", "features", "data", "decoder":
        for source in sorted((package / layer).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class FeatureCache:
    """Keeps up to `gigabytes`, and drops the least recently used first. 0 turns it off."""

    folder: str | None = None
    gigabytes: float = 2.0

    def __post_init__(self) -> None:
        at_least(0, gigabytes=self.gigabytes)

    def _evict(self, folder: Path) -> None:
        entries = []
        for file in [*folder.glob("*.features"), *folder.glob(".*.partial.features")]:
            with contextlib.suppress(FileNotFoundError):  # another job may be evicting too
                entries.append((file.stat().st_mtime, file.stat().st_size, file))
        total = 0
        for used, size, file in sorted(set(entries), reverse=True):
            total += size
            if (
                time.time() - used > _ABANDONED_S
                if file.name.startswith(".")
                else total > self.gigabytes * 1e9
            ):
                file.unlink(missing_ok=True)

    def get(
        self, front_end: FrontEnd, trials: Sequence[Trial], device: torch.device, jitter: float = 0.0
    ) -> Extracted:
        """`front_end.extract`, or its stored result. Of parallel jobs, one computes while the others wait."""
        compute = functools.partial(front_end.extract, trials, device, jitter)
        if self.gigabytes == 0 or any(modality.features is None for modality in front_end.modalities):
            return compute()
        content = [
            (trial.digest, {name: r.channels for name, r in trial.signals.items()}) for trial in trials
        ]
        identity = _code_digest(), backend_for(device), device.type, front_end.describe(), jitter, content
        key = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        folder = Path(self.folder).expanduser() if self.folder else cache_folder() / "features"
        file = folder / f"{key}.features"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder / f"{key[:2]}.lock").acquire()
        except OSError:  # a cache that cannot be written is no reason to fail
            return compute()
        with lock:
            with contextlib.suppress(OSError, safetensors.SafetensorError):
                stored = file.read_bytes()
                if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                    os.utime(file)
                    return Extracted(
                        **{name: t.to(device) for name, t in safetensors.torch.load(stored[32:]).items()}
                    )
            extracted = compute()
            stored = safetensors.torch.save(
                {name: t.cpu().contiguous() for name, t in extracted._asdict().items()}
            )
            with contextlib.suppress(OSError):
                with atomic.writing(file) as partial:
                    partial.write_bytes(hashlib.sha256(stored).digest() + stored)
                self._evict(folder)
        return extracted
