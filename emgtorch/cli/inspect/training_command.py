"""The `emgtorch train` command that reads a folder as `inspect` did, and can test on it."""

import math
from argparse import Namespace
from collections import Counter
from collections.abc import Mapping
from typing import Any

from emgtorch.cli.arguments import reading_options
from emgtorch.cli.shells import format_training_command
from emgtorch.data.dataset import Dataset
from emgtorch.data.protocol import DEFAULT_FOLDS
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.subject_labels import has_subject_labels

_MIN_S_FOR_GAP = 3.5  # The default gap around a test block leaves a shorter trial nothing to train on.


def _testing_settings(data: Dataset) -> dict[str, Any]:
    """Return the split and the window that the data needs, where the defaults would fail."""
    ranks = zip(data, repetition_ranks(data.trials), strict=True)
    n_repetitions = Counter(key[:2] for key in {(trial.subject, trial.label, rank) for trial, rank in ranks})
    settings: dict[str, Any] = {}
    window_ms = data.protocol.length_ms
    durations_ms = sorted((1000 * trial.duration for trial in data), reverse=True)
    if min(n_repetitions.values()) == 1 and not has_subject_labels(data.trials):
        settings["split"] = "blocks"
        if min(durations_ms) < 1000 * _MIN_S_FOR_GAP:
            settings["split.gap_s"] = 0
        for duration_ms in durations_ms:  # A trial that is shorter than a window is left out.
            if window_ms <= duration_ms < DEFAULT_FOLDS * window_ms:
                window_ms = math.ceil(duration_ms / DEFAULT_FOLDS) - 1
    else:
        window_ms = min(window_ms, math.floor(durations_ms[len(durations_ms) // 2]))
    if window_ms < data.protocol.length_ms:
        settings |= {"window.length_ms": window_ms, "window.step_ms": math.ceil(window_ms / 2)}
    return settings


def training_command(
    options: Namespace, layout: Mapping[str, Any], data: Dataset | None, loader: str = "folder"
) -> str:
    """Return the command that trains on the inspected folder.

    Args:
        options: The parsed command line.
        layout: The keys of `data` that describe the folder, such as its pattern.
        data: The data set that they give, or None if the user has yet to correct a manifest.
        loader: The name of the loader.

    Returns:
        The command, quoted for any shell.
    """
    reading = reading_options(options) if loader == "folder" else {}
    settings = {"model": "recommended", "data": loader, "data.root": options.path}
    settings |= {f"data.{name}": value for name, value in layout.items()}
    if "fs" in reading:
        settings["data.fs"] = f"{reading.pop('fs'):.10g}"
    if reading:
        entries = ", ".join(f"{name}: {value!r}" for name, value in reading.items())
        settings["data.reading"] = f"{{{entries}}}"
    if options.plugins:
        settings["plugins"] = repr(options.plugins)
    return format_training_command(settings | (_testing_settings(data) if data else {}))
