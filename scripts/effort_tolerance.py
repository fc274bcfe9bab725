"""Write the table of accuracy under changed gains: python scripts/effort_tolerance.py DIR

It scales the real test recordings, which only simulates another effort or another day. Run
accuracy_table.py first: this uses its saved models.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
import yaml
from accuracy_table import FOLDERS, ROOT, SETS
from documents import markdown_table, replace_block

import emgtorch
from emgtorch.data.loading import load_dataset
from emgtorch.training.run_folder import file_name

GAINS = {
    "as recorded": (1.0, 0.0),
    "× 0.6": (0.6, 0.0),
    "× 1.6": (1.6, 0.0),
    "each channel ± 20%": (1.0, 0.2),
}


def accuracies(folder: Path, data: str, model: str) -> list[str]:
    """The mean over subjects under each change."""
    run = ROOT / "outputs" / "accuracy" / data / f"model_{model}"
    config = yaml.safe_load((run / "config.yaml").read_text())
    dataset = load_dataset(data, config["data"]["keep"], root=str(folder / FOLDERS[data]))
    generator, table = torch.Generator().manual_seed(0), []
    for subject in dataset.subjects:
        decoder = emgtorch.load(run / "models" / file_name(subject))
        trials, row = [t for t in dataset.of(subject) if t.repetition in config["split"]["test"]], []
        for level, spread in GAINS.values():
            gain, hits = (
                level * (spread * torch.randn(len(decoder.channels), 1, generator=generator)).exp(),
                [],
            )
            for trial in trials:
                start, stop = (round(time * decoder.fs) for time in trial.bounds)
                hits.append(
                    decoder.predict(gain * trial.signals["emg"].signal[:, start:stop]).labels == trial.label
                )
            row.append(np.concatenate(hits).mean())
        table.append(row)
    return [f"{100 * value:.1f}" for value in np.mean(table, 0)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    root = parser.parse_args().folder
    rows = [
        [data, f"`{model}`", *accuracies(root, data, model)]
        for data in SETS
        for model in ("htd_lda", "recommended")
    ]
    replace_block("docs/models.md", "gains", markdown_table(["data", "model", *GAINS], rows))
