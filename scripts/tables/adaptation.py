"""Rebuild the tables of adaptation: python -m scripts.tables.adaptation DIR [--only shift steady harm]

DIR holds the folders ciil-shift, kanoga-days, kanoga-users, myo-armband, 3dc, biopatrec and uci-basic-hand.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import emgtorch
from emgtorch import Dataset, Decoder, evaluate
from emgtorch.data.trial import Trial
from emgtorch.evaluation.plan import ADAPTATION_MODES, resolve_split
from emgtorch.evaluation.sessions import split_sessions
from scripts.manual.markdown import RESULTS, format_percent, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments
from scripts.tables.libemg_baseline import libemg_hudgins

# The subjects on which the hyperparameters were chosen. The others are also reported separately.
DEVELOPMENT_SUBJECTS = {
    "ciil_shift": ["0", "1", "2", "3", "4"],
    "kanoga_days": ["1"],
    "myo_armband": ["Female0", "Female1", "Male0", "Male1", "Male2", "Male3"],
    "kanoga_users": ["1", "2", "3", "4"],
}
# Data sets without electrode shift.
UNSHIFTED_DATASETS = "3dc", "biopatrec", "uci_basic_hand"
# In a stream, this many windows at the start of a trial overlap the previous trial, and are not scored.
OVERLAPPING_WINDOWS = 5
MISLEADING_SIGNAL_S = 60


def load_public_dataset(folder: Path, name: str) -> Dataset:
    """Load a public data set from its subfolder of `folder`."""
    return emgtorch.load_dataset(name, root=folder / name.replace("_", "-"))


def make_baseline() -> Decoder:
    """Return the baseline: libemg's Hudgins features with scikit-learn's LDA."""
    return Decoder([libemg_hudgins], LinearDiscriminantAnalysis(), preprocess=[], calibrate=False)


def window_accuracy(decoder: Decoder, trials: list[Trial]) -> float:
    """Return the fraction of the trials' windows that are classified correctly."""
    is_correct = [decoder.predict(trial.held("emg")).labels == trial.label for trial in trials]
    return float(np.concatenate(is_correct).mean())


def refitted_baseline_accuracy(data: Dataset) -> pd.Series:
    """Return each subject's accuracy when the baseline is refitted on each session's calibration trials."""
    split = resolve_split(data, None)
    by_subject = {}
    for subject in split.tested_subjects(data):
        sessions = split_sessions(split.of(data, subject)[0].test, data.protocol, "labelled", 0)
        by_subject[subject] = np.mean(
            [
                window_accuracy(make_baseline().fit(data.side(session.calibration)), session.tested)
                for session in sessions
            ]
        )
    return pd.Series(by_subject)


def write_shift_table(folder: Path) -> None:
    """Write the table of accuracy after electrode shift, on another day, and on a new subject."""
    rows = []
    for name, development_subjects in DEVELOPMENT_SUBJECTS.items():
        data = load_public_dataset(folder, name)
        adaptive = evaluate(Decoder.preset("adaptive", calibrate=False), data, adapt="labelled").scores
        columns = [
            evaluate(make_baseline(), data).scores["accuracy"],
            refitted_baseline_accuracy(data),
            evaluate(Decoder.preset("recommended", calibrate=False), data).scores["accuracy"],
            *(adaptive[f"adapt={mode}"] for mode in ADAPTATION_MODES),
        ]
        held_out = [subject for subject in adaptive.index if subject not in development_subjects]
        for group, subjects in {"all": list(adaptive.index), "held apart": held_out}.items():
            rows.append(
                [name, f"{group}: {len(subjects)}", *(format_percent(column[subjects]) for column in columns)]
            )
    baseline_headings = ["libemg", "libemg, refitted"]
    replace_block(
        RESULTS,
        "shift",
        markdown_table(["data", "subjects", *baseline_headings, "`recommended`", *ADAPTATION_MODES], rows),
    )


def zero_channel(data: Dataset, channel: int) -> dict[Trial, Trial]:
    """Map each trial to a copy in which one channel is zero."""
    mask = (torch.arange(len(data.trials[0].main.channels)) != channel)[:, None]
    return {
        trial: replace(trial, signals={"emg": replace(trial.main, signal=trial.main.signal * mask)})
        for trial in data
    }


def dead_channel_cells(data: Dataset) -> list[str]:
    """Measure the accuracy with one dead channel, which is channel k for subject k.

    Returns:
        Two cells: `recommended` trained and tested without the channel, and `adaptive` when the channel
        fails after training.
    """
    split = resolve_split(data, None)
    adapted = []
    retrained = []
    for k, subject in enumerate(data.subjects):
        subject_data = data.select(subjects=[subject]).trimmed()
        channel = k % len(subject_data.trials[0].main.channels)
        zeroed = zero_channel(subject_data, channel)
        (fold,) = split.of(subject_data, subject)
        faulty_data = replace(subject_data, trials=[*fold.train, *(zeroed[trial] for trial in fold.test)])
        adapted.append(
            evaluate(Decoder.preset("adaptive", calibrate=False), faulty_data, adapt="stream").accuracy
        )
        live_channels = [
            name for row, name in enumerate(subject_data.trials[0].main.channels) if row != channel
        ]
        reduced_data = replace(
            subject_data,
            trials=[replace(t, signals={"emg": t.main.pick(live_channels)}) for t in subject_data],
        )
        retrained.append(evaluate(Decoder.preset("recommended", calibrate=False), reduced_data).accuracy)
    return [format_percent(retrained), format_percent(adapted)]


def write_unshifted_table(folder: Path) -> None:
    """Write the table of accuracy without electrode shift, with all channels and with one dead."""
    rows = []
    for name in UNSHIFTED_DATASETS:
        data = load_public_dataset(folder, name)
        scores = evaluate(Decoder.preset("adaptive", calibrate=False), data, adapt="stream").scores
        all_channels = format_percent(scores["adapt=none"]), format_percent(scores["adapt=stream"])
        rows.append([name, *all_channels, *dead_channel_cells(data)])
    header = [
        "data",
        "none",
        "stream",
        "`recommended`, trained without one channel",
        "stream, with that channel dead",
    ]
    replace_block(RESULTS, "steady", markdown_table(header, rows))


def concatenate_trials(trials: list[Trial]) -> torch.Tensor:
    """Concatenate the trials' held contractions into one signal (channels, time)."""
    return torch.cat([trial.held("emg").signal for trial in trials], 1)


def accuracy_changes(
    decoder: Decoder, signal: torch.Tensor, label: Any, test_trials: list[Trial]
) -> list[float]:
    """Measure how adapting on a signal changes the accuracy on later trials.

    Args:
        decoder: A fitted adaptive decoder.
        signal: The signal to adapt on (channels, time).
        label: The signal's class, or None if it has no single class.
        test_trials: The trials to score.

    Returns:
        The change in accuracy, as a fraction, for the modes stream, unlabelled and labelled. The last is NaN
        if there is no label.
    """

    def stream_accuracy(prefix: torch.Tensor) -> float:
        """Return the accuracy of an adapting stream that receives `prefix` before the test trials."""
        stream = decoder.stream(adapt=True)
        stream.push(prefix)
        is_correct = []
        for trial in test_trials:
            labels = stream.push(trial.held("emg")).labels
            is_correct.append(labels[OVERLAPPING_WINDOWS:] == trial.label)
        return float(np.concatenate(is_correct).mean())

    unadapted = window_accuracy(decoder, test_trials)
    stream_change = stream_accuracy(signal) - stream_accuracy(signal[:, :0])
    unlabelled_change = window_accuracy(decoder.adapt([signal]), test_trials) - unadapted
    if label is None:
        return [stream_change, unlabelled_change, np.nan]
    labelled_change = window_accuracy(decoder.adapt([signal], [label]), test_trials) - unadapted
    return [stream_change, unlabelled_change, labelled_change]


def write_misleading_table(folder: Path) -> None:
    """Write the table of the change in accuracy after adapting on misleading data.

    It uses ciil_shift before the electrode shift. The model is trained on repetitions 1-2, adapted on a
    minute of signal built from repetition 3, and tested on repetitions 4-5.
    """
    data = load_public_dataset(folder, "ciil_shift").select(sessions=[1])
    changes: dict[str, list[list[float]]] = {}
    for subject in data.subjects:
        subject_data = data.select(subjects=[subject])
        decoder = Decoder.preset("adaptive").fit(subject_data.select(repetitions=[1, 2]))
        final_repetitions = subject_data.select(repetitions=[4, 5]).trials
        test_trials = [
            final_repetitions[k] for k in np.random.default_rng(0).permutation(len(final_repetitions))
        ]
        third_repetition = {trial.label: trial for trial in subject_data.select(repetitions=[3])}
        repeated = {
            label: concatenate_trials([trial] * round(MISLEADING_SIGNAL_S / trial.duration))
            for label, trial in third_repetition.items()
        }
        for label, repeated_signal in repeated.items():
            changes.setdefault("rest alone" if label == "rest" else "one movement", []).append(
                accuracy_changes(decoder, repeated_signal, label, test_trials)
            )
        imbalanced = torch.cat([repeated["close"], concatenate_trials(list(third_repetition.values()))], 1)
        noise = imbalanced.std() * torch.randn(imbalanced.shape, generator=torch.Generator().manual_seed(0))
        for name, signal in {"one movement, then each class once": imbalanced, "white noise": noise}.items():
            changes.setdefault(name, []).append(accuracy_changes(decoder, signal, None, test_trials))
    rows = [
        [name, *("" if np.isnan(change) else f"{100 * change:+.1f}" for change in np.mean(values, 0))]
        for name, values in changes.items()
    ]
    replace_block(RESULTS, "misled", markdown_table(["adapted on", *ADAPTATION_MODES[1:]], rows))


TABLES = {"shift": write_shift_table, "steady": write_unshifted_table, "harm": write_misleading_table}


def main() -> None:
    folder, names = parse_table_arguments(__doc__, TABLES)
    for name in names:
        TABLES[name](folder)


if __name__ == "__main__":
    main()
