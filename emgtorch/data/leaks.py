"""Keeping each sample, and each contraction, on one side of a split."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from emgtorch.data.marks import Marks, Signal, mark
from emgtorch.data.pieces import Piece, PieceSearch, piece_at, shortest_length
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, counted, warn

_TOUCHING_S = 0.05
_PROBES = 8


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


def marks_of(trials: Sequence[Trial]) -> np.ndarray:
    """The int64 rows (rows, 2) by which `first_marked` recognises these trials. Fits append theirs."""
    return mark([Signal(_samples(trial), trial.main.fs) for trial in trials])


def first_marked(trials: Sequence[Trial], marks: np.ndarray) -> Trial | None:
    """Find a trial that overlaps the marked ones, and warn if an overlap could have been missed.

    Args:
        trials: The test trials.
        marks: What `marks_of` gave for the training trials of one or more fits, in any release.

    Returns:
        The first trial that contains a marked piece, or None.
    """
    known = Marks(marks)
    for trial in trials:
        if known.occur_in(_samples(trial)):
            return trial
    if known.has_sparse:
        cause = "release 0.4 and earlier kept hashes of only six short pieces of each training recording"
    elif unchecked := [trial for trial in trials if not known.would_recognise(_samples(trial))]:
        cause = (
            f"its hashes are up to {known.spacing / unchecked[0].main.fs:.2g} s apart, and could miss "
            f"{counted(len(unchecked), 'short or nearly constant test trial')}, such as {unchecked[0].source}"
        )
    else:
        return None
    warn(
        f"overlap with the training data of start_from could not be checked in full: {cause}; "
        "make sure that it has seen no test recording"
    )
    return None


def _probes(samples: Tensor) -> list[Piece]:
    """A few pieces, with one at each end: of two trials that overlap, one holds an end of the other."""
    last = max(0, samples.shape[1] - shortest_length(len(samples)))
    starts = np.linspace(0, last, _PROBES).astype(int).tolist()
    return [piece for start in starts if (piece := piece_at(samples, start))]


def shared_signal(trials: Sequence[Trial]) -> dict[Trial, list[Trial]]:
    """For each trial, the others that hold a piece of the same signal. Each sample is read once."""
    owners: dict[Piece, list[Trial]] = {}
    for trial in trials:
        for piece in _probes(_samples(trial)):
            owners.setdefault(piece, []).append(trial)
    search = PieceSearch(owners)
    sharing: dict[Trial, dict[Trial, None]] = {trial: {} for trial in trials}  # ordered sets
    for trial in trials:
        for piece in search.found_in(_samples(trial)):
            for owner in owners[piece]:
                if owner is not trial:
                    sharing[trial][owner] = None
                    sharing[owner][trial] = None
    return {trial: list(others) for trial, others in sharing.items()}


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
