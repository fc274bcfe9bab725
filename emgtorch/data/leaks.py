"""Keeping each sample, and each contraction, on one side of a split."""

import functools
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn

_TOUCHING_S = 0.05
_PROBE_VALUES, _SHORTEST_PROBE = 96, 12  # so many equal values in a row are no accident
_PROBES = 8
_SIEVE_BITS = 18  # So many bits of a key rule out most instants at once.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Stretch(NamedTuple):
    """A trial's span, in seconds of its file."""

    start: float
    stop: float
    trial: Trial

    def __str__(self) -> str:
        return self.trial.row or self.trial.source


def _by_file(trials: Sequence[Trial]) -> dict[str, list[Stretch]]:
    files: dict[str, list[Stretch]] = {}
    for trial in trials:
        if trial.origin:
            start, stop = (trial.origin.offset + time for time in trial.bounds)
            files.setdefault(trial.origin.file, []).append(Stretch(start, stop, trial))
    return files


def refuse_overlaps(train: Sequence[Trial], test: Sequence[Trial]) -> None:
    """Raise if a training trial and a test trial were cut from the same samples of a file."""
    trained = _by_file(train)
    for file, stretches in _by_file(test).items():
        for tested in stretches:
            for other in trained.get(file, []):
                shared = min(tested.stop, other.stop) - max(tested.start, other.start)
                if shared > 0.5 / tested.trial.main.fs:
                    raise EmgtorchError(
                        f"{other} and {tested} share {shared:.3g} s of {file}, but are on both sides of "
                        "the split; correct their spans, or give them one repetition"
                    )


def warn_of_unbroken_repetitions(trials: Sequence[Trial]) -> None:
    """Repetitions of one class with nothing between them may be pieces of one contraction."""
    pairs = []
    for stretches in _by_file([trial for trial in trials if trial.targets is None]).values():
        for first, second in pairwise(sorted(stretches, key=lambda stretch: stretch.start)):
            a, b = first.trial, second.trial
            is_another = a.label == b.label and (a.session, a.repetition) != (b.session, b.repetition)
            if is_another and abs(second.start - first.stop) < _TOUCHING_S:
                pairs.append(f"{first} and {second}")
    if pairs:
        warn(
            f"{len(pairs)} repetitions follow one of their own class with nothing between, such as "
            f"{pairs[0]}; if they are one contraction, the results are optimistic"
        )


def _samples(trial: Trial) -> np.ndarray:
    start, stop = (round(time * trial.main.fs) for time in trial.bounds)
    return trial.main.signal.detach().cpu().numpy()[:, max(start, 0) : stop]


@functools.cache
def _weights(channels: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1, 2**31, channels, np.int32)


def _keys(samples: np.ndarray) -> np.ndarray:
    """For each instant, a hash of its samples and of the next instant's."""
    # The sums and products wrap around.
    instants = np.einsum("c,ct->t", _weights(len(samples)), samples.view(np.int32) >> 3)
    return (instants[:-1].astype(np.int64) * 1_000_003 + instants[1:]).view(np.uint64) * _MIXER


def _sieved(keys: np.ndarray) -> np.ndarray:
    """The top bits of each key. For samples that are whole numbers, the lowest are always zero."""
    return (keys >> np.uint64(64 - _SIEVE_BITS)).view(np.int64)


def _probes(samples: np.ndarray) -> Iterator[np.ndarray]:
    """Lively pieces, one at each end: of two trials that overlap, one holds an end of the other."""
    channels, length = samples.shape
    size = max(_SHORTEST_PROBE, _PROBE_VALUES // channels)
    for start in np.linspace(0, length - size, _PROBES if length >= size else 0).astype(int):
        probe = samples[:, start : start + size]
        if (
            np.count_nonzero(probe[:, 1:] != probe[:, :-1]) > 0.4 * channels * (size - 1)
            and np.isfinite(probe).all()
        ):
            yield probe


def _found_in(searched: Sequence[Trial], probed: Sequence[Trial]) -> Iterator[tuple[Trial, Trial]]:
    """The pairs of a searched trial and a probed one that hold the same piece of signal."""
    probes: dict[int, list[tuple[np.ndarray, Trial]]] = {}
    for trial in probed:
        for probe in _probes(_samples(trial)):
            probes.setdefault(int(_keys(probe[:, :2])[0]), []).append((probe, trial))
    wanted = np.zeros(1 << _SIEVE_BITS, bool)
    wanted[_sieved(np.array(list(probes), np.uint64))] = True
    for trial in searched:
        samples = _samples(trial)
        keys = _keys(samples)
        for start in np.flatnonzero(wanted[_sieved(keys)]):
            for probe, owner in probes.get(int(keys[start]), []):
                if np.array_equal(samples[:, start : start + probe.shape[1]], probe):
                    yield trial, owner


def without_copies(train: Sequence[Trial], test: Sequence[Trial]) -> list[Trial]:
    """The training trials that hold no test signal, with a warning that names those that do."""
    tested = {trial.digest: trial for trial in test}
    identical = {trial: tested[trial.digest] for trial in train if trial.digest in tested}
    others = [trial for trial in train if trial not in identical]
    sharing = dict(_found_in(others, test)) | {trained: held for held, trained in _found_in(test, others)}
    for copies, relation in (identical, "are identical to"), (sharing, "share samples with"):
        if copies:
            names = "; ".join(
                f"{copy.source} = {original.source}" for copy, original in [*copies.items()][:5]
            )
            warn(
                f"{len(copies)} training recordings {relation} test recordings, "
                f"and are left out of training: {names}"
            )
    return [trial for trial in others if trial not in sharing]
