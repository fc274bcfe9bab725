"""Rebuild the tables and the plot of networks: python -m scripts.tables.networks DIR [--only NAME ...]

DIR holds the folders 3dc, ninapro-db1, ciil-shift, kanoga-days, kanoga-users and myo-armband.
"""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import emgtorch
from emgtorch import Dataset, Decoder, Regressor, evaluate
from emgtorch.evaluation.plan import resolve_split
from emgtorch.evaluation.sessions import HeldOutSession, split_sessions, stream_session
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.networks.fitting import train
from emgtorch.tasks.base import Control
from scripts.manual.markdown import RESULTS, ROOT, format_percent, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments

FINE_TUNED_PRESETS = "convnet", "argarch_mlp", "recommended", "tcn"
SUBJECT_COUNTS = 1, 2, 4, 8, 19
TIMED_EPOCHS = 6
TIMED_ROUNDS = 5
# The plain training loop uses the same values as emgtorch's default training.
WEIGHT_DECAY = 0.05
MAX_GRADIENT_NORM = 5.0


def load_public_dataset(folder: Path, name: str) -> Dataset:
    """Load a public data set from its subfolder of `folder`, and trim its trials."""
    return emgtorch.load_dataset(name, root=folder / name.replace("_", "-")).trimmed()


def make_decoder(name: str, **settings: Any) -> Decoder:
    """Return a preset without probability calibration."""
    return Decoder.preset(name, calibrate=False, **settings)


def stream_accuracy(model: Decoder, session: HeldOutSession) -> float:
    """Return the accuracy on a session's test trials, concatenated into one stream, without adaptation."""
    trial_indices = {trial: k for k, trial in enumerate(session.streamed)}
    predictions = stream_session(model, session, "none", Control(), trial_indices).windows.predictions
    return float(((predictions.outputs.argmax(1) == predictions.truth) & ~predictions.faulty).float().mean())


def held_out_sessions(data: Dataset) -> list[list[HeldOutSession]]:
    """Return the held-out sessions of each test subject."""
    subjects = resolve_split(data, None).tested_subjects(data)
    return [split_sessions(data.of(subject), data.protocol, "labelled", 0) for subject in subjects]


def mean_accuracy(model: Decoder, subject_sessions: Sequence[Sequence[HeldOutSession]]) -> float:
    """Return the accuracy, averaged over each subject's sessions and then over the subjects."""
    scores = [[stream_accuracy(model, session) for session in sessions] for sessions in subject_sessions]
    return float(np.mean([np.mean(subject_scores) for subject_scores in scores]))


def tcn_table(folder: Path) -> str:
    """Return the table of the `tcn` preset's scores on three data sets."""
    glove = emgtorch.load_dataset("ninapro", root=folder / "ninapro-db1", fs=100, targets="glove")
    regressor = Regressor.preset("tcn", window_ms=200, step_ms=50)
    r2 = evaluate(regressor, glove, {"name": "holdout", "test": [2, 5, 7]}).scores["r2"].mean()
    rows = [["ninapro-db1, the glove (R²)", f"{r2:.3f}"]]
    for name in "3dc", "kanoga_users":
        result = evaluate(make_decoder("tcn"), load_public_dataset(folder, name))
        rows.append([name, format_percent(result.scores["accuracy"])])
    return markdown_table(["data", "`tcn`"], rows)


def rotation_table(folder: Path) -> str:
    """Return the table of unadapted accuracy after armband rotation, with no shift, and after re-donning."""
    shifted = load_public_dataset(folder, "ciil_shift")
    redonned = load_public_dataset(folder, "kanoga_days")
    tests = (shifted, None), (shifted.select(sessions=1), "holdout"), (redonned, None)
    rows = []
    for name, augment in ("recommended", []), ("recommended", ["turn"]), ("tcn", ["turn"]):
        model = make_decoder(name, augment=augment)
        scores = [format_percent(evaluate(model, data, split).scores["accuracy"]) for data, split in tests]
        rows.append([f"`{name}`" + " with `augment=[turn]`" * bool(augment), *scores])
    return markdown_table(["model", "ciil_shift, turned", "ciil_shift, in place", "kanoga_days"], rows)


def fine_tuning_table(folder: Path) -> str:
    """Return the table of pre-training, training on one repetition, and fine-tuning, on myo_armband."""
    data = load_public_dataset(folder, "myo_armband")
    rows = []
    for name in FINE_TUNED_PRESETS:
        pretrained = make_decoder(name).fit(data.select(subjects=data.protocol.trained_on))
        scores = []
        for sessions in held_out_sessions(data):
            calibration_data = data.side(sessions[0].calibration)
            models = pretrained, make_decoder(name).fit(calibration_data), pretrained.adapt(calibration_data)
            scores.append([mean_accuracy(model, [sessions]) for model in models])
        rows.append([f"`{name}`", *map(format_percent, np.transpose(scores))])
    return markdown_table(["model", "other people alone", "the repetition alone", "`adapt`"], rows)


def subject_count_plot(folder: Path) -> str:
    """Plot the accuracy on new subjects of myo_armband against the number of training subjects.

    Returns:
        The Markdown that shows the plot, which is saved as docs/people.png.
    """
    data = load_public_dataset(folder, "myo_armband")
    training_subjects = np.random.default_rng(0).permutation(data.protocol.trained_on or []).tolist()
    figure = Figure((5.5, 3.6), layout="constrained")
    test_sessions = held_out_sessions(data)
    axes = figure.subplots()
    for name, marker in ("argarch_lda", "o"), ("argarch_mlp", "s"), ("tcn", "^"):
        models = (
            make_decoder(name).fit(data.select(subjects=training_subjects[:count]))
            for count in SUBJECT_COUNTS
        )
        axes.plot(
            SUBJECT_COUNTS,
            [100 * mean_accuracy(model, test_sessions) for model in models],
            marker=marker,
            label=name,
        )
    axes.set_xscale("log")
    axes.set_xticks(SUBJECT_COUNTS, map(str, SUBJECT_COUNTS))
    axes.minorticks_off()
    axes.set(xlabel="people in training", ylabel=f"accuracy on {len(test_sessions)} new people (%)")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs/people.png", dpi=130)
    return "![Accuracy on new people, against the number of people in training](people.png)"


def train_plain_loop(network: Any, examples: Examples) -> None:
    """Train in plain PyTorch with the same batches, optimizer and clipping, but no weight averaging."""
    weights = list(network.train().parameters())
    optimizer = torch.optim.AdamW(weights, network.learning_rate, weight_decay=WEIGHT_DECAY, fused=True)
    for _ in range(TIMED_EPOCHS):
        indices = network.sample_indices(examples, torch.Generator())
        for batch in indices[torch.randperm(len(indices))].tensor_split(len(indices) // network.batch_size):
            optimizer.zero_grad()
            scores, y = network.outputs_and_targets(*examples.batch(batch))[0]
            if y.ndim == 2:  # Sequences: steps without a target are marked negative.
                scores, y = scores[y >= 0], y[y >= 0]
            network.loss(scores, y).backward()
            torch.nn.utils.clip_grad_norm_(weights, MAX_GRADIENT_NORM)
            optimizer.step()


def training_speed_table(folder: Path) -> str:
    """Return the table of training speed through Lightning, relative to a plain PyTorch loop, on 3dc."""
    data = load_public_dataset(folder, "3dc").select(subjects=[1, 2])
    rows = []
    for name in "argarch_mlp", "convnet", "tcn":
        model = make_decoder(name, training=emgtorch.Training(max_epochs=1)).fit(data)
        network = model.pipeline.scoring.head
        windows = data.windows()
        x = network.standardise(model.pipeline.front_end.modalities[0].columns(windows.x))
        y = windows[:][1]
        examples = InMemoryExamples(x=x, y=y, groups=y, trials=y)
        ratios = []
        for _ in range(TIMED_ROUNDS):
            start = time.perf_counter()
            train_plain_loop(network, examples)
            middle = time.perf_counter()
            train(network, examples, None, TIMED_EPOCHS, FitContext())
            ratios.append((middle - start) / (time.perf_counter() - middle))
        rows.append([f"`{name}`", f"{np.median(ratios):.2f}"])
    return markdown_table(["network", "steps a second, over those of a plain loop"], rows)


# Each key is also the name of the table's block in the docs.
TABLES = {
    "tcn": tcn_table,
    "turns": rotation_table,
    "tuning": fine_tuning_table,
    "people": subject_count_plot,
    "steps": training_speed_table,
}


def main() -> None:
    folder, names = parse_table_arguments(__doc__, TABLES)
    for name in names:
        replace_block(RESULTS, name, TABLES[name](folder))


if __name__ == "__main__":
    main()
