"""Rebuild the tables of other sensors and faults: python -m scripts.tables.robustness DIR [--only NAME ...]

DIR holds the folders 3dc, multiday, flexemg and unibo-inail.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import emgtorch
from emgtorch import Dataset, Decoder, evaluate
from emgtorch.data.trial import Trial
from emgtorch.evaluation.plan import resolve_split
from emgtorch.evaluation.result import Result
from scripts.manual.markdown import RESULTS, format_percent, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments
from scripts.tables.libemg_baseline import libemg_hudgins

BASELINE = "libemg"
MODELS = BASELINE, "htd_lda", "recommended", "adaptive"
REVERSED_CHANNELS = [1, 4, 7]  # Channels of 3dc whose polarity is reversed.
DEAD_CHANNELS = [5, 22, 40, 59]  # Channels of flexemg that are zeroed.
UNKNOWN_CLASSES = [1, 5, 9], [2, 6, 7, 10]  # Two sets of class indices of 3dc that are left out of training.
TEST_DAYS = 27, 50, 70, 90, 110
ARMBAND_SUBJECTS = [5, 6, 7, 8]  # The hyperparameters were chosen on participants 1-4 of 3dc.
REJECT_THRESHOLD = 0.9


def make_decoder(name: str) -> Decoder:
    """Return a preset, or the baseline of libemg's Hudgins features with scikit-learn's LDA."""
    if name == BASELINE:
        return Decoder([libemg_hudgins], LinearDiscriminantAnalysis(), calibrate=False)
    return Decoder.preset(name)


def format_label(name: str) -> str:
    """Return a model's row label, in which a preset is formatted as code."""
    return name if name == BASELINE else f"`{name}`"


def evaluate_model(name: str, data: Dataset, **options: Any) -> Result:
    """Evaluate the named model under the data set's default protocol."""
    return evaluate(make_decoder(name), data, progress=False, **options)


def scale_channels(trial: Trial, channels: Sequence[int], factor: float) -> Trial:
    """Return a copy of a trial with some channels multiplied by a factor."""
    signal = trial.main.signal.clone()
    signal[channels] *= factor
    return replace(trial, signals={"emg": replace(trial.main, signal=signal)})


def window_accuracy(decoder: Decoder, trials: Sequence[Trial], **options: Any) -> float:
    """Return the fraction of the trials' windows that are classified correctly."""
    is_correct = [decoder.predict(trial.held("emg"), **options).labels == trial.label for trial in trials]
    return float(np.concatenate(is_correct).mean())


def load_armband_splits(folder: Path) -> list[tuple[Dataset, list[Trial]]]:
    """Return the training data and the test trials of each of the `ARMBAND_SUBJECTS` of 3dc."""
    data = emgtorch.load_dataset("3dc", root=folder / "3dc", subjects=ARMBAND_SUBJECTS).trimmed()
    folds = [resolve_split(data, None).of(data, subject)[0] for subject in data.subjects]
    return [(data.side(fold.train), fold.test) for fold in folds]


def swapped_leads_table(folder: Path) -> str:
    """Return the table of accuracy on 3dc when three channels have reversed polarity at test time."""
    splits = load_armband_splits(folder)
    rows = []
    for name in BASELINE, "recommended", "adaptive":
        scores = []
        for train, test in splits:
            decoder = make_decoder(name).fit(train)
            swapped = [scale_channels(trial, REVERSED_CHANNELS, -1) for trial in test]
            scores.append([window_accuracy(decoder, test), window_accuracy(decoder, swapped)])
        rows.append([format_label(name), *map(format_percent, np.transpose(scores))])
    return markdown_table(["model", "as recorded", "three leads swapped"], rows)


def multiday_table(folder: Path) -> str:
    """Return the table of accuracy on MultiDay, under its protocol and leaving out one day at a time."""
    data = emgtorch.load_dataset("multiday", root=folder / "multiday")
    rows = []
    for name in MODELS:
        one_left_out = []
        for day in TEST_DAYS:
            training_days = sorted({trial.session for trial in data} - {day})
            decoder = make_decoder(name).fit(data.select(sessions=training_days))
            one_left_out.append(window_accuracy(decoder, data.select(sessions=[day]).trials))
        adapted = ""
        if name == "adaptive":
            adapted = format_percent(evaluate_model(name, data, adapt="stream").accuracy)
        unadapted = format_percent(evaluate_model(name, data).accuracy)
        rows.append([format_label(name), unadapted, adapted, format_percent(one_left_out)])
    return markdown_table(["model", "five training days", "with `adapt=stream`", "nine training days"], rows)


def session_accuracies(results: Result) -> dict[str, list[float]]:
    """Return, for each adaptation mode, the accuracy on every test session of every subject."""
    accuracies: dict[str, list[float]] = {}
    for subject_run in results._finished.values():  # noqa: SLF001
        sessions = [trial.session for fold in subject_run.result.folds for trial in fold.test]
        for mode, predictions in subject_run.predictions.items():
            is_correct = (predictions.outputs.argmax(1) == predictions.truth).float()
            for session in sorted(set(sessions)):
                in_session = torch.tensor([other == session for other in sessions])[predictions.trial]
                accuracies.setdefault(mode, []).append(float(is_correct[in_session].mean()))
    return accuracies


def time_fit(data: Dataset) -> float:
    """Return the time in seconds to fit the `adaptive` preset."""
    start = time.perf_counter()
    make_decoder("adaptive").fit(data)
    return time.perf_counter() - start


def hd_emg_table(folder: Path) -> str:
    """Return the table of accuracy on flexemg's HD-EMG array, with dead channels and after re-donning.

    A sentence after the table compares the time to fit on the array with that on a ring of 16 channels.
    """
    data = emgtorch.load_dataset("flexemg", root=folder / "flexemg").trimmed()
    (fold,) = resolve_split(data, None).of(data, data.subjects[0])
    sessions = sorted({trial.session for trial in fold.test})
    unshifted = [trial for trial in fold.test if trial.session == sessions[0]]
    redonned = [trial for trial in fold.test if trial.session == sessions[-1]]
    rows = []
    for name in BASELINE, "recommended", "adaptive":
        decoder = make_decoder(name).fit(data.side(fold.train))
        tests = unshifted, [scale_channels(trial, DEAD_CHANNELS, 0) for trial in unshifted], redonned
        cells = [format_percent(window_accuracy(decoder, trials)) for trials in tests]
        rows.append([format_label(name), *cells, "", ""])
    # Only the last row, of `adaptive`, has the two columns of adaptation.
    adapted = session_accuracies(evaluate_model("adaptive", data, adapt="unlabelled"))
    rows[-1][-2:] = format_percent(adapted["stream"][-1]), format_percent(adapted["unlabelled"][-1])

    ring_channels = list(data.trials[0].main.channels[::4])
    ring_data = replace(
        data,
        trials=[replace(t, signals={"emg": t.main.pick(ring_channels)}) for t in fold.train],
        protocol=replace(data.protocol, layout="ring"),
    )
    array_data = replace(data, trials=[scale_channels(trial, [], 1) for trial in fold.train])
    ratio = time_fit(array_data) / time_fit(ring_data)
    header = ["model", "left in place", "four dead channels", "put on again", "stream", "unlabelled"]
    timing = (
        f"Fitting `adaptive` on the grid took {ratio:.1f} times as long as on a ring of 16 of its channels."
    )
    return f"{markdown_table(header, rows)}\n\n{timing}"


def load_unibo(folder: Path) -> list[Dataset]:
    """Load unibo-inail under its two protocols: across days and across postures."""
    return [
        emgtorch.load_dataset(name, root=folder / "unibo-inail") for name in ("unibo_days", "unibo_postures")
    ]


def envelope_table(folder: Path) -> str:
    """Return the table of accuracy and of errors in continuous control on unibo-inail's envelopes."""
    datasets = load_unibo(folder)
    rows = []
    settings: list[tuple[str, dict[str, Any]]] = [(name, {}) for name in MODELS[:3]]
    settings += [("recommended", {"vote": 3}), ("recommended", {"smooth": True})]
    for name, options in settings:
        results = [evaluate_model(name, data, **options) for data in datasets]
        control_scores = [result.summary.means("felt") for result in results]
        mean = {key: np.mean([scores[key] for scores in control_scores]) for key in control_scores[0]}
        rows.append(
            [
                " ".join([format_label(name), *(f"`{key}={value}`" for key, value in options.items())]),
                *("" if options else format_percent(result.accuracy) for result in results),
                *(f"{mean[key]:.2f}" for key in ("false_activations", "wrong_movements", "wrong_in_hold")),
                f"{mean['delay_ms']:.0f}",
                format_percent(mean["never_right"]),
            ]
        )
    control_header = ["false activations a minute", "wrong movements a gesture", "in a hold", "delay (ms)"]
    return markdown_table(["model", "days", "postures", *control_header, "never right"], rows)


def adaptation_change_table(folder: Path) -> str:
    """Return the table of changes in accuracy from unlabelled adaptation, per unibo-inail recording."""
    accuracies = [
        session_accuracies(evaluate_model("adaptive", data, adapt="unlabelled"))
        for data in load_unibo(folder)
    ]
    rows = []
    for mode in "stream", "unlabelled":
        changes = 100 * np.concatenate([np.subtract(scores[mode], scores["none"]) for scores in accuracies])
        rows.append(
            [mode, len(changes), *(f"{statistic(changes):+.1f}" for statistic in (np.mean, np.min, np.max))]
        )
    return markdown_table(["way", "recordings", "mean change", "worst", "best"], rows)


def unknown_class_table(folder: Path) -> str:
    """Return the table of how well classes of 3dc that were left out of training are rejected."""
    splits = load_armband_splits(folder)
    rows = []
    for unknown_indices in UNKNOWN_CLASSES:
        for name in BASELINE, "recommended":
            # The subjects' scores for each value of `reject_unknown`.
            scores: dict[bool, list[tuple[float, float]]] = {False: []}
            if name != BASELINE:
                scores[True] = []
            for train, test in splits:
                labels = list(dict.fromkeys(trial.label for trial in train))
                unknown_labels = [labels[k] for k in unknown_indices]
                decoder = make_decoder(name).fit(
                    train.side([t for t in train if t.label not in unknown_labels])
                )
                known_trials = [trial for trial in test if trial.label not in unknown_labels]
                for reject_unknown, subject_scores in scores.items():
                    options: dict[str, Any] = {"reject": REJECT_THRESHOLD, "reject_unknown": reject_unknown}
                    predicted = [
                        label
                        for trial in test
                        if trial.label in unknown_labels
                        for label in decoder.predict(trial.held("emg"), **options).labels
                    ]
                    movement_rate = np.mean([label not in (None, train.protocol.rest) for label in predicted])
                    subject_scores.append(
                        (float(movement_rate), window_accuracy(decoder, known_trials, **options))
                    )
            for reject_unknown, subject_scores in scores.items():
                setting = format_label(name) + " with `reject_unknown`" * reject_unknown
                rows.append(
                    [len(unknown_indices), setting, *map(format_percent, np.transpose(subject_scores))]
                )
    return markdown_table(["classes left out", "model", "unknown that move", "known that are right"], rows)


def short_training_table(folder: Path) -> str:
    """Return the table of accuracy and mean confidence on 3dc after training on only two repetitions."""
    splits = load_armband_splits(folder)
    rows = []
    for name in MODELS:
        scores = []
        for train, test in splits:
            first_two = sorted({trial.repetition for trial in train})[:2]
            decoder = make_decoder(name).fit(train.side([t for t in train if t.repetition in first_two]))
            confidence = np.concatenate([decoder.predict(trial.held("emg")).confidence for trial in test])
            scores.append([window_accuracy(decoder, test), np.nanmean(confidence)])
        rows.append([format_label(name), *map(format_percent, np.transpose(scores))])
    return markdown_table(["model", "accuracy", "mean confidence"], rows)


# Each key is also the name of the table's block in the docs.
TABLES = {
    "leads": swapped_leads_table,
    "days": multiday_table,
    "grid": hd_emg_table,
    "envelopes": envelope_table,
    "harm": adaptation_change_table,
    "unknown": unknown_class_table,
    "short": short_training_table,
}


def main() -> None:
    folder, names = parse_table_arguments(__doc__, TABLES)
    for name in names:
        replace_block(RESULTS, name, TABLES[name](folder))


if __name__ == "__main__":
    main()
