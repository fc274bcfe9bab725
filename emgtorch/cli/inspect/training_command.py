"""The `emgtorch train` command that reads a folder as `inspect` did, and can test on it."""

import math
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from emgtorch.cli.arguments import reading_options
from emgtorch.cli.shells import format_training_command
from emgtorch.data.dataset import Dataset
from emgtorch.data.sets.evaluation_plan import plan_evaluation


def _testing_settings(data: Dataset) -> dict[str, Any]:
    """Return the split and the window that the data needs, where the defaults would fail."""
    split, window_ms = plan_evaluation(data)
    settings: dict[str, Any] = {"split": "blocks"} if split.name == "blocks" else {}
    if split.gap_s is not None:
        settings["split.gap_s"] = split.gap_s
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
