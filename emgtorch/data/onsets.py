"""Continuous recordings, in which one label follows another: their onsets, and their order in time."""

from collections.abc import Sequence

from emgtorch.data.dataset import Dataset
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing


def _in_file(trial: Trial) -> tuple[str, float, float]:
    assert trial.origin is not None
    start, stop = trial.bounds
    return trial.origin.file, trial.origin.offset + start, trial.origin.offset + stop


def are_continuous(trials: Sequence[Trial]) -> bool:
    """Whether each of these trials was cut from a recording that is labelled throughout."""
    return all(trial.is_continuous for trial in trials)


def in_time_order(trials: Sequence[Trial]) -> list[Trial]:
    """Continuous trials as they were recorded, file by file."""
    files = list(dict.fromkeys(_in_file(trial)[0] for trial in trials))
    return sorted(trials, key=lambda trial: (files.index(_in_file(trial)[0]), _in_file(trial)[1]))


def with_onsets(data: Dataset, windowing: Windowing) -> Dataset:
    """The data, with each continuous trial reaching back so that its first window straddles its onset.

    A stream meets such windows at every onset, and a model that has seen none goes wrong there.
    A trial does not reach back into one that is held out, and shuffled folds are left as they are.
    """
    if data.window_mask is not None or not any(trial.is_continuous for trial in data):
        return data
    trained = set(data.trials)
    held_out: dict[str, list[tuple[float, float]]] = {}
    for trial in data.whole or []:
        if trial.origin and trial not in trained:
            file, start, stop = _in_file(trial)
            held_out.setdefault(file, []).append((start, stop))
    # A whole number of steps keeps the trial's other windows where they were.
    lead_s = int((windowing.length_ms - 1e-6) // windowing.step_ms) * windowing.step_ms / 1000

    def extended(trial: Trial) -> Trial:
        if not trial.is_continuous or trial.span[0] < lead_s:
            return trial
        file, onset, _ = _in_file(trial)
        margin = 0.5 / trial.main.fs
        if any(
            start < onset - margin and stop > onset - lead_s + margin
            for start, stop in held_out.get(file, [])
        ):
            return trial
        return trial.reaching_back(lead_s)

    return data.side([extended(trial) for trial in data])
