"""Caching of trial features, so that the folds and jobs of an experiment compute them only once.

The memory cache lasts for a `with` block, such as the evaluation of one subject. The disk cache is keyed by a
hash of the data, the settings and the source code that computes the features.
"""

import contextlib
import functools
import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.trial import Trial
from emgtorch.errors import warn
from emgtorch.features.user import UserFeature
from emgtorch.filesystem import atomic
from emgtorch.filesystem.cache_folder import cache_folder
from emgtorch.filesystem.locks import LocksUnsupportedError, file_lock
from emgtorch.kernels.backend import backend_for
from emgtorch.options.validation import check_at_least
from emgtorch.pipeline import large_data
from emgtorch.pipeline.extraction import (
    DeterministicAugmentation,
    TrialFeatures,
    concatenate_features,
    extract_features,
)
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.quality import SignalQuality
from emgtorch.runtime.fingerprint import hash_source

_STALE_PARTIAL_S = 3600  # A partial file of this age was left by a job that was killed.
# Eviction deletes only the files that the cache itself writes.
_CACHE_FILE_PATTERN = re.compile(r"([0-9a-f]{64}|\.[0-9a-f]{32}\.partial)\.features")
_DIGEST_BYTES = 32
_NO_LOCKS_ADVICE = "features are not cached until EMGTORCH_CACHE or cache.folder names another folder"


@functools.cache
def _code_digest() -> str:
    """Hash the torch version and all source files that can affect the features."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(torch.__version__.encode())
    for layer in "kernels", "functional", "features", "data", "pipeline", "models":
        for source in sorted((package / layer).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


def _user_feature_digests(front_end: FrontEnd) -> list[str] | None:
    """Hash the source of each user-defined feature, and its output on fixed noise.

    Returns:
        The digests, or None if the result must not be cached: a feature has no name or source file, or a
        modality passes its samples to the head.
    """
    digests = []
    for modality in front_end.modalities:
        if modality.features is None or modality.defers_features:
            return None
        shape = len(modality.signals), front_end.windowing.length(modality.fs_out)
        for feature, options, _ in modality.features.choices:
            if isinstance(feature, UserFeature):
                source = hash_source(feature.function) if feature.is_named else None
                if source is None:
                    return None
                values = feature.probe(*shape, modality.fs_out, options)
                digests += [source, hashlib.sha256(values.numpy().tobytes()).hexdigest()]
    return digests


def _serialise(trials: Sequence[TrialFeatures]) -> bytes:
    """Serialise the features of some trials with safetensors, prefixed with a SHA-256 checksum."""
    x, quality = concatenate_features(trials)
    tensors = {name: torch.from_numpy(np.array(measure)) for name, measure in quality._asdict().items()}
    tensors["x"] = x.cpu().contiguous()
    payload = safetensors.torch.save(tensors | {"counts": torch.tensor([len(trial.x) for trial in trials])})
    return hashlib.sha256(payload).digest() + payload


def _deserialise(content: bytes, device: torch.device) -> list[TrialFeatures] | None:
    """Parse the output of `_serialise`. Return None if the checksum does not match."""
    digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if hashlib.sha256(payload).digest() != digest:
        return None
    tensors = safetensors.torch.load(payload)
    counts = tensors["counts"].tolist()
    by_trial = (
        tensors["x"].to(device).split(counts),
        tensors["level"].split(counts),
        tensors["pinned"].split(counts),
    )
    return [
        TrialFeatures(x, SignalQuality(level.numpy(), pinned.numpy()))
        for x, level, pinned in zip(*by_trial, strict=True)
    ]


@dataclass(frozen=True)
class FeatureCache:
    """A disk cache of trial features, which evicts the least recently used entries first.

    Args:
        folder: Location of the cache. By default it is "features" in emgtorch's cache folder.
        gigabytes: Maximum size. 0 disables the cache.
    """

    folder: str | None = None
    gigabytes: float = 2.0

    def __post_init__(self) -> None:
        check_at_least(0, gigabytes=self.gigabytes)

    def _evict(self, folder: Path) -> None:
        """Delete the oldest entries above the size limit, and abandoned partial files."""
        entries = []
        for file in folder.iterdir():
            # Another job may delete the file at the same time.
            with contextlib.suppress(FileNotFoundError):
                if _CACHE_FILE_PATTERN.fullmatch(file.name):
                    entries.append((file.stat().st_mtime, file.stat().st_size, file))
        total_bytes = 0
        for last_used, size, file in sorted(entries, reverse=True):
            total_bytes += size
            if file.name.startswith("."):
                should_delete = time.time() - last_used > _STALE_PARTIAL_S
            else:
                should_delete = total_bytes > self.gigabytes * 1e9
            if should_delete:
                file.unlink(missing_ok=True)

    def get(
        self,
        front_end: FrontEnd,
        content: Any,
        device: torch.device,
        compute: Callable[[], list[TrialFeatures]],
    ) -> list[TrialFeatures]:
        """Load features from the cache, or compute and store them.

        If parallel jobs need the same entry, one computes it while the others wait.

        Args:
            front_end: The feature settings, which are part of the key.
            content: A JSON-serialisable description of the data, which is part of the key.
            device: The device of the returned features.
            compute: Computes the features on a cache miss.

        Returns:
            The features of each trial.
        """
        user_digests = _user_feature_digests(front_end) if self.gigabytes else None
        if user_digests is None:
            return compute()
        code = _code_digest(), user_digests, backend_for(device)
        identity = *code, device.type, front_end.describe(), content
        key = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        folder = Path(self.folder).expanduser() if self.folder else cache_folder() / "features"
        file = folder / f"{key}.features"
        lock = contextlib.ExitStack()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock.enter_context(file_lock(folder / f".emgtorch-{key[:2]}.lock", _NO_LOCKS_ADVICE))
        except LocksUnsupportedError as error:
            warn(str(error))
            return compute()
        except OSError:
            # An unwritable cache is not an error.
            return compute()
        with lock:
            with contextlib.suppress(OSError, safetensors.SafetensorError):
                if cached := _deserialise(file.read_bytes(), device):
                    os.utime(file)
                    return cached
            extracted = compute()
            with contextlib.suppress(OSError):
                with atomic.writing(file) as partial:
                    partial.write_bytes(_serialise(extracted))
                self._evict(folder)
        return extracted


_MEMORY_CACHE_FACTOR = 2  # The memory cache is cleared above this multiple of the large-data limit.
_MemoryCache = dict[tuple[Hashable, ...], dict[Trial, TrialFeatures]]
"""The features of each trial, by (front end, augmentation, device, whether the data set is large)."""
_active_memory_cache: ContextVar[_MemoryCache | None] = ContextVar("memory_cache", default=None)
_active_disk_cache: ContextVar[FeatureCache | None] = ContextVar("disk_cache", default=None)


@contextlib.contextmanager
def memory_cache() -> Iterator[None]:
    """Cache features in memory within the block. Nested blocks use the outermost block's cache."""
    outer = _active_memory_cache.get()
    token = _active_memory_cache.set({} if outer is None else outer)
    try:
        yield
    finally:
        _active_memory_cache.reset(token)


@contextlib.contextmanager
def disk_cache(cache: FeatureCache) -> Iterator[None]:
    """Cache features on disk within the block."""
    token = _active_disk_cache.set(cache)
    try:
        yield
    finally:
        _active_disk_cache.reset(token)


def _describe_trials(trials: Sequence[Trial]) -> list[object]:
    """Describe the trials for a cache key: their digests, subjects (for the MVC), channel names and units."""
    return [
        (t.digest, t.subject, [(name, r.channels, r.units) for name, r in t.signals.items()]) for t in trials
    ]


def _load_or_extract(
    front_end: FrontEnd,
    trials: Sequence[Trial],
    device: torch.device,
    augmentation: DeterministicAugmentation | None,
) -> list[TrialFeatures]:
    """Return the features of one subject's trials, through the disk cache if one is active."""

    def compute() -> list[TrialFeatures]:
        return extract_features(
            front_end, trials, device, augmentation.start(front_end, trials) if augmentation else None
        )

    disk = _active_disk_cache.get()
    if disk is None:
        return compute()
    augmentation_key = augmentation and [augmentation.name, _describe_trials(augmentation.depends_on(trials))]
    return disk.get(front_end, [_describe_trials(trials), augmentation_key], device, compute)


def get_features(
    front_end: FrontEnd,
    data: Dataset,
    device: torch.device,
    augmentation: DeterministicAugmentation | None = None,
) -> dict[Trial, TrialFeatures]:
    """Return the features of all windows of a data set, using the active caches.

    The features of a large data set are spooled to a temporary file, and bypass the disk cache.

    Args:
        front_end: Defines the windows and the features.
        data: The trials.
        device: The device to compute on.
        augmentation: A deterministic augmentation of the windows.

    Returns:
        The features of each trial, ordered by subject.
    """
    memory = _active_memory_cache.get()
    is_large = large_data.is_large(front_end, data)
    key = front_end.cache_key, augmentation.name if augmentation else "", device, is_large
    cached = {} if memory is None else memory.setdefault(key, {})
    by_subject = [data.of(subject) for subject in data.subjects]
    missing = [
        uncached for trials in by_subject if (uncached := [trial for trial in trials if trial not in cached])
    ]
    if missing and is_large:
        extracted = large_data.spooled_features(front_end, missing, device, augmentation)
        cached.update(zip(chain(*missing), extracted, strict=True))
    elif missing:
        for trials in missing:
            extracted = _load_or_extract(front_end, trials, device, augmentation)
            cached.update(zip(trials, extracted, strict=True))
    features = {trial: cached[trial] for trial in chain(*by_subject)}
    if missing and memory:
        _clear_if_full(memory)
    return features


def _clear_if_full(memory: _MemoryCache) -> None:
    """Clear the in-memory entries if they exceed the size limit. Spooled entries stay."""
    in_memory = [cached for (*_, is_large), cached in memory.items() if not is_large]
    n_elements = sum(features.x.numel() for cached in in_memory for features in cached.values())
    if n_elements > _MEMORY_CACHE_FACTOR * large_data.MAX_ELEMENTS:
        for cached in in_memory:
            cached.clear()
