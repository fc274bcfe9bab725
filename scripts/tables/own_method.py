"""Rebuild the tables of a user's own method: python -m scripts.tables.own_method DIR [--only NAME ...]

DIR holds the folders 3dc and myo-armband. Set OMP_NUM_THREADS=1 for the timings.
"""

import json
import os
import time
from pathlib import Path
from typing import Any

import lightning
import matplotlib
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, gelu

import emgtorch
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import InMemoryExamples
from emgtorch.networks.fitting import train
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.training.settings import WEIGHT_DECAY
from scripts.manual.markdown import RESULTS, ROOT, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments

# Each notebook leaves its results in the dictionary `results`. These are its data, method and baseline.
EXAMPLES = {
    "learnable_filter_bank": ("3dc", "learnable", "frozen"),
    "domain_adversarial": ("myo_armband", "adversarial", "tcn"),
}
TIMED_EPOCHS = 10
TIMED_ROUNDS = 9


def run_notebook(name: str) -> dict[str, Any]:
    """Execute a notebook's code, and return its variables."""
    notebook = json.loads((ROOT / "notebooks" / f"{name}.ipynb").read_text(encoding="utf-8"))
    variables: dict[str, Any] = {"__name__": "__main__"}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), variables)
    return variables


def examples_table(folder: Path) -> str:
    """Return the accuracies of the gallery's two methods and their baselines, with 95% intervals."""
    os.environ["EMGTORCH_DATA"] = str(folder)
    matplotlib.use("agg")
    rows = []
    for notebook, (data, method, baseline) in EXAMPLES.items():
        variables = run_notebook(notebook)
        if variables["data"].simulated:
            raise SystemExit(f"{folder} lacks the data set {data}")
        scores = [variables["results"][name].scores.accuracy.to_numpy() for name in (method, baseline)]
        estimates = [MeanEstimate.from_scores(values.tolist()) for values in scores]
        estimates.append(MeanEstimate.from_differences((scores[0] - scores[1]).tolist()))
        cells = [estimate.text(100, ".1f") for estimate in estimates]
        rows.append([f"{data}, {len(scores[0])} people", f"{method} against {baseline}", *cells])
    return markdown_table(["data", "comparison", "method", "baseline", "difference"], rows)


class OwnMLP(lightning.LightningModule):
    """The layers, noise, loss and optimizer of `mlp`, as a user would write them."""

    def __init__(self, inputs: int, outputs: int, batch_size: int = 128) -> None:
        super().__init__()
        self.centre = nn.Buffer(torch.zeros(inputs))
        self.whitening = nn.Buffer(torch.eye(inputs))
        self.linear = nn.Linear(inputs, outputs)
        self.hidden = nn.Linear(inputs, 256)
        self.output = nn.Linear(256, outputs, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = (x - self.centre) @ self.whitening
        x = x + 2.5 * torch.randn_like(x) if self.training else x
        return self.linear(x) + self.output(gelu(self.hidden(x)))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 5e-4, weight_decay=WEIGHT_DECAY, fused=True)


class LoggingMLP(OwnMLP):
    """The same module, with a call of `self.log` in every step."""

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = super().training_step(batch, batch_idx)
        self.log("loss", loss)
        return loss


class UnfusedMLP(OwnMLP):
    """The same module, with torch's default implementation of AdamW."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 5e-4, weight_decay=WEIGHT_DECAY)


def speed_table(folder: Path) -> str:
    """Return the training speed of a user's copy of `mlp`, relative to that head, on two subjects of 3dc."""
    data = emgtorch.load_dataset("3dc", root=folder / "3dc", subjects=[1, 2])
    windows = data.windows()
    y = windows[:][1]

    def time_training(head: Any, batch_info: bool = False) -> Any:
        """Return a function that trains the head on AR-GARCH features, and returns the time in seconds."""
        training = emgtorch.Training(max_epochs=1, batch_info=batch_info)
        model = emgtorch.Decoder(["ar_garch"], head, training=training, calibrate=False).fit(data)
        network = model.pipeline.scoring.head
        x = network.standardise(model.pipeline.front_end.modalities[0].columns(windows.x))
        examples = InMemoryExamples(x=x, y=y, groups=y, trials=y, subjects=y, sessions=y)
        context = FitContext(training=emgtorch.Training(batch_info=batch_info))

        def timed() -> float:
            start = time.perf_counter()
            train(network, examples, None, TIMED_EPOCHS, context)
            return time.perf_counter() - start

        return timed

    preset = time_training("mlp")
    modules = {
        "equal to `mlp`": time_training(OwnMLP),
        "with `batch_info`": time_training(OwnMLP, batch_info=True),
        "with `self.log` in every step": time_training(LoggingMLP),
        "with AdamW not fused": time_training(UnfusedMLP),
    }
    rows = [
        [name, f"{np.median([preset() / own() for _ in range(TIMED_ROUNDS)]):.2f}"]
        for name, own in modules.items()
    ]
    return markdown_table(["your `LightningModule`", "steps a second, over those of `mlp`"], rows)


# Each key is also the name of the table's block in the docs.
TABLES = {"own_examples": examples_table, "own_speed": speed_table}


def main() -> None:
    folder, names = parse_table_arguments(__doc__, TABLES)
    for name in names:
        replace_block(RESULTS, name, TABLES[name](folder))


if __name__ == "__main__":
    main()
