"""Computing each trial's features once, however many folds and jobs fit on it."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from emgtorch.data.trial import Trial
from emgtorch.pipeline.cache import FeatureCache
from emgtorch.pipeline.extraction import Extracted, extract, jitter_gains
from emgtorch.pipeline.front_end import FrontEnd

_remembered: ContextVar[dict[Hashable, dict[Trial, Extracted]] | None] = ContextVar(
    "remembered", default=None
)
_disk: ContextVar[FeatureCache | None] = ContextVar("disk", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """Keep the block's features in memory until the outermost such block ends."""
    outer = _remembered.get()
    token = _remembered.set({} if outer is None else outer)
    try:
        yield
    finally:
        _remembered.reset(token)


@contextmanager
def caching(cache: FeatureCache) -> Iterator[None]:
    """Keep the block's features on disk."""
    token = _disk.set(cache)
    try:
        yield
    finally:
        _disk.reset(token)


def _content(trials: Sequence[Trial]) -> list[object]:
    return [(t.digest, [(name, r.channels, r.units) for name, r in t.signals.items()]) for t in trials]


def features_of(
    front_end: FrontEnd, trials: Sequence[Trial], family: Sequence[Trial], device: torch.device, jitter: float
) -> list[Extracted]:
    """The windows of some of one subject's trials.

    Gains are drawn over its whole `family`, so folds share them.
    """
    remembered = _remembered.get()
    key = repr(front_end.describe()), jitter, device
    known = {} if remembered is None else remembered.setdefault(key, {})
    missing = [trial for trial in trials if trial not in known]
    if missing:
        drawn = list(dict.fromkeys([*family, *missing])) if jitter else []

        def compute() -> list[Extracted]:
            return extract(front_end, missing, device, jitter_gains(front_end, drawn, jitter))

        disk = _disk.get()
        found = (
            disk.get(front_end, [_content(missing), jitter, _content(drawn)], device, compute)
            if disk
            else compute()
        )
        known.update(zip(missing, found, strict=True))
    return [known[trial] for trial in trials]
