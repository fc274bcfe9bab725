"""Keeping each sample, and each contraction, on one side of a split."""

import functools
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from emgtorch.data.disk_signal import stretches
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn

_TOUCHING_S = 0.05
_PROBE_VALUES, _SHORTEST_PROBE = 96, 12  # so many equal values in a row are no accident
_PROBES, _MARKS = 8, 6
_LEAST_SIEVE_BITS, _SPARE_SIEVE_BITS = 18, 8  # Only one instant in 256 or so gets through by chance.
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
    for file, tested_stretches in _by_file(test).items():
        others = sorted(trained.get(file, []), key=lambda other: other.start)
        furthest = list(accumulate((other.stop for other in others), max))
        for tested in tested_stretches:
            first = bisect_right(furthest, tested.start)
            for other in others[first : bisect_left(others, tested.stop, key=lambda other: other.start)]:
                shared = min(tested.stop, other.stop) - max(tested.start, other.start)
                if shared > 0.5 / tested.trial.main.fs:
                    raise EmgtorchError(
                        f"{other} and {tested} share {shared:.3g} s of {file}, but are on both sides of "
                        "the split; correct their spans, or give them one repetition"
                    )


def warn_of_unbroken_repetitions(trials: Sequence[Trial]) -> None:
    """Repetitions of one class with nothing between them may be pieces of one contraction."""
    pairs = []
    for of_one_file in _by_file([trial for trial in trials if trial.targets is None]).values():
        for first, second in pairwise(sorted(of_one_file, key=lambda stretch: stretch.start)):
            a, b = first.trial, second.trial
            is_another = a.label == b.label and (a.session, a.repetition) != (b.session, b.repetition)
            if is_another and abs(second.start - first.stop) < _TOUCHING_S:
                pairs.append(f"{first} and {second}")
    if pairs:
        warn(
            f"{len(pairs)} repetitions follow one of their own class with nothing between, such as "
            f"{pairs[0]}; if they are one contraction, the results are optimistic"
        )


def _samples(trial: Trial) -> Tensor:
    start, stop = (round(time * trial.main.fs) for time in trial.bounds)
    return trial.main.signal.detach().cpu()[:, max(start, 0) : stop]


@functools.cache
def _weights(channels: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1, 2**31, channels, np.int32)


def _keys(samples: np.ndarray) -> np.ndarray:
    """For each instant, a hash of its samples and of the next instant's."""
    # The sums and products wrap around.
    instants = np.einsum("c,ct->t", _weights(len(samples)), samples.view(np.int32) >> 3)
    return (instants[:-1].astype(np.int64) * 1_000_003 + instants[1:]).view(np.uint64) * _MIXER


def _sieved(keys: np.ndarray, bits: int) -> np.ndarray:
    """The top bits of each key. For samples that are whole numbers, the lowest are always zero."""
    return (keys >> np.uint64(64 - bits)).view(np.int64)


def _probe_size(samples: Tensor) -> int:
    return max(_SHORTEST_PROBE, _PROBE_VALUES // len(samples))


def _probes(samples: Tensor, count: int = _PROBES) -> Iterator[np.ndarray]:
    """Lively pieces, one at each end: of two trials that overlap, one holds an end of the other."""
    channels, length = samples.shape
    size = _probe_size(samples)
    for start in np.linspace(0, length - size, count if length >= size else 0).astype(int).tolist():
        probe = samples[:, start : start + size].numpy()
        if (
            np.count_nonzero(probe[:, 1:] != probe[:, :-1]) > 0.4 * channels * (size - 1)
            and np.isfinite(probe).all()
        ):
            yield probe


def _places_of(wanted: np.ndarray, sieve: np.ndarray, samples: Tensor) -> Iterator[tuple[int, int]]:
    """Each instant whose key is among the sorted `wanted` ones, with that key."""
    for stretch in stretches(samples):
        keys = _keys(samples[:, stretch.start : stretch.stop + 1].numpy())
        places = np.flatnonzero(sieve[_sieved(keys, len(sieve).bit_length() - 1)])
        nearest = wanted[np.searchsorted(wanted, keys[places]).clip(max=len(wanted) - 1)]
        places = places[nearest == keys[places]]
        yield from zip((stretch.start + places).tolist(), keys[places].tolist(), strict=True)


def _sieve_of(wanted: np.ndarray) -> np.ndarray:
    bits = max(_LEAST_SIEVE_BITS, len(wanted).bit_length() + _SPARE_SIEVE_BITS)
    sieve = np.zeros(1 << bits, bool)
    sieve[_sieved(wanted, bits)] = True
    return sieve


def _mark(probe: np.ndarray) -> tuple[int, int]:
    keys = _keys(probe)
    return int(keys[0]), int(keys.sum())


def marks_of(trials: Sequence[Trial]) -> np.ndarray:
    """Hashes (pieces, 2) of a few pieces of each trial, by which `first_marked` knows its signal again."""
    marks = [_mark(probe) for trial in trials for probe in _probes(_samples(trial), _MARKS)]
    return np.array(marks, np.uint64).reshape(-1, 2).view(np.int64)


def first_marked(trials: Sequence[Trial], marks: np.ndarray) -> Trial | None:
    """The first of these trials that holds one of the marked pieces."""
    pieces = {(first, whole) for first, whole in marks.view(np.uint64).tolist()}
    wanted = np.unique(marks.view(np.uint64)[:, 0])
    sieve = _sieve_of(wanted)
    for trial in trials if pieces else ():
        samples = _samples(trial)
        for start, _ in _places_of(wanted, sieve, samples):
            if _mark(samples[:, start : start + _probe_size(samples)].numpy()) in pieces:
                return trial
    return None


def shared_signal(trials: Sequence[Trial]) -> dict[Trial, list[Trial]]:
    """For each trial, the others that hold a piece of the same signal. Each sample is read once."""
    probes: dict[int, list[tuple[np.ndarray, Trial]]] = {}
    for trial in trials:
        for probe in _probes(_samples(trial)):
            probes.setdefault(int(_keys(probe[:, :2])[0]), []).append((probe, trial))
    wanted = np.array(sorted(probes), np.uint64)
    sieve = _sieve_of(wanted)
    sharing: dict[Trial, list[Trial]] = {trial: [] for trial in trials}
    for trial in trials if probes else ():
        samples = _samples(trial)
        for start, key in _places_of(wanted, sieve, samples):
            for probe, owner in probes[key]:
                if owner is trial or owner in sharing[trial]:
                    continue
                if np.array_equal(samples[:, start : start + probe.shape[1]].numpy(), probe):
                    sharing[trial].append(owner)
                    sharing[owner].append(trial)
    return sharing


def without_copies(
    train: Sequence[Trial], test: Sequence[Trial], shared: Mapping[Trial, Sequence[Trial]]
) -> list[Trial]:
    """The training trials that hold no test signal, with a warning that names those that do.

    `shared` is what `shared_signal` gave for these trials, and perhaps for others too.
    """
    tested = {trial.digest: trial for trial in test}
    identical = {trial: tested[trial.digest] for trial in train if trial.digest in tested}
    others = [trial for trial in train if trial not in identical]
    test_of = {other: held for held in test for other in shared[held]}
    sharing = {trial: test_of[trial] for trial in others if trial in test_of}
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
