"""`emgtorch features`: compute features over sliding windows, and write them as a table."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from emgtorch.cli.arguments import check_outputs, output_table, parse_specs, read_chunks, read_file
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.features.definition import FEATURES, GROUPS
from emgtorch.features.registry import resolve_features
from emgtorch.features.user import USER_FEATURES
from emgtorch.pipeline.extraction import run_feature_stages
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality
from emgtorch.pipeline.stages import Chunk
from emgtorch.pipeline.state import State
from emgtorch.runtime.devices import resolve_device
from emgtorch.runtime.terminal import print_status, show_table


def _show_feature_list() -> None:
    """Print the available features, the feature groups and LibEMG's names for them."""
    rows = [
        [
            name,
            ", ".join(f"{option}={default}" for option, default in feature.defaults.items()),
            feature.definition,
        ]
        for name, feature in [*sorted(FEATURES.items()), *sorted(USER_FEATURES.items())]
    ]
    show_table(["feature", "options", "definition"], rows)
    show_table(
        ["group", "members"],
        [
            [name, ", ".join(member.name for member in resolve_features(name))]
            for name in GROUPS
            if not name.isupper()
        ],
    )
    print("LibEMG's names:", " ".join(sorted(name for name in GROUPS if name.isupper())))


def _window_labels(labels: np.ndarray, n_windows: int, windowing: Windowing, fs: float) -> np.ndarray:
    """Label each window from the labels of its samples.

    Args:
        labels: The label of each sample (time,).
        n_windows: The number of windows.
        windowing: The window length and step.
        fs: The sampling rate in Hz.

    Returns:
        The labels as text (n_windows,). A window that spans a change of label gets "".
    """
    changes = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    starts = np.array([windowing.start(k, fs) for k in range(n_windows)])
    first_runs = np.searchsorted(changes, starts, "right")
    last_runs = np.searchsorted(changes, starts + windowing.length(fs) - 1, "right")
    return np.where(first_runs == last_runs, labels[starts].astype(str), "")


def _compute_feature_table(path: Path, options: Namespace) -> pd.DataFrame:
    """Compute one file's table, with a row per window: its times, any label, and its features."""
    windowing = Windowing(options.window_ms, options.step_ms)
    steps = parse_specs(options.preprocess)
    recordings = iter(read_chunks(path, options, is_causal=True))
    first = next(recordings)
    modality = Modality("emg", first.fs, first.channels, steps, parse_specs(options.features))
    if modality.preprocessing.noncausal_step:
        first = read_file(path, options)
        recordings = iter(())
    front_end = FrontEnd([modality], windowing)
    labels = []
    state = State(front_end)

    def chunks() -> Iterator[Chunk]:
        for recording in chain([first], recordings):
            if first.labels is not None and recording.labels is not None:
                labels.append(recording.labels)
            yield Chunk(state, {"emg": modality.to_tensor(recording)})

    batches = run_feature_stages(front_end, chunks(), resolve_device("auto"))
    if not (feature_batches := [batch.features for batch in batches]):
        raise EmgtorchError(
            f"{path}: its {1000 * first.duration:g} ms are shorter than one window; lower --window-ms"
        )
    features = torch.cat(feature_batches)
    starts = np.arange(len(features)) * windowing.step_ms
    columns: dict[str, Any] = {
        "file": str(path),
        "start_s": starts / 1000,
        "end_s": (starts + windowing.length_ms) / 1000,
    }
    if labels:
        columns["label"] = _window_labels(np.concatenate(labels), len(features), windowing, first.fs)
    if n_incomplete := int(features.isnan().any(1).sum()):
        print_status(f"{path}: missing samples leave empty cells in {pluralise(n_incomplete, 'window')}")
    names = [column.name for column in front_end.blocks()[0].columns]
    return pd.concat([pd.DataFrame(columns), pd.DataFrame(features.cpu().numpy(), columns=names)], axis=1)


def run(options: Namespace) -> None:
    """Write the features of all files as one table, or list the available features."""
    if options.list:
        _show_feature_list()
        return
    if not options.files:
        raise EmgtorchError("name one or more files, or add --list to see the features")
    check_outputs(options)
    tables = [_compute_feature_table(path, options) for path in options.files]
    for path, table in zip(options.files, tables, strict=True):
        if (set(table.columns) ^ set(tables[0].columns)) - {"label"}:
            raise EmgtorchError(
                f"{path} and {options.files[0]} have different channels; choose with --channels"
            )
    output_table(pd.concat(tables, ignore_index=True), options)
