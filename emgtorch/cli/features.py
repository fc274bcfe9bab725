"""`emgtorch features`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from emgtorch.cli.arguments import check_outputs, put_table, read_file
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing
from emgtorch.devices import choose_device
from emgtorch.errors import EmgtorchError
from emgtorch.features.definition import FEATURES, GROUPS
from emgtorch.features.registry import resolve
from emgtorch.features.user import USER_FEATURES
from emgtorch.pipeline.cache import extract
from emgtorch.pipeline.front_end import FrontEnd, Modality
from emgtorch.terminal import say, show_table


def _list() -> None:
    rows = [
        [name, ", ".join(f"{k}={v}" for k, v in f.defaults.items()), f.definition]
        for name, f in [*sorted(FEATURES.items()), *sorted(USER_FEATURES.items())]
    ]
    show_table(["feature", "options", "definition"], rows)
    show_table(
        ["group", "members"],
        [[name, ", ".join(c.name for c in resolve(name))] for name in GROUPS if not name.isupper()],
    )
    print("LibEMG's names:", " ".join(sorted(name for name in GROUPS if name.isupper())))


def _specs(text: str) -> Any:
    try:
        return yaml.safe_load(text if text.lstrip().startswith("[") else f"[{text}]")
    except yaml.YAMLError as error:
        raise EmgtorchError(f"cannot parse {text!r}; write it like 'rms,wl,{{ar: {{order: 6}}}}'") from error


def _table(path: Path, options: Namespace) -> pd.DataFrame:
    recording, windowing = read_file(path, options), Windowing(options.window_ms, options.step_ms)
    features = _specs(options.features)
    modality = Modality("emg", recording.fs, recording.channels, _specs(options.preprocess), features)
    front_end = FrontEnd([modality], windowing)
    x = extract(front_end, [Trial({"emg": recording}, "", "", 1)], choose_device("auto"))[0].x
    if len(x) == 0:
        raise EmgtorchError(
            f"{path}: its {1000 * recording.duration:g} ms are shorter than one window; lower --window-ms"
        )
    starts = np.arange(len(x)) * windowing.step_ms
    columns: dict[str, Any] = {
        "file": str(path),
        "start_s": starts / 1000,
        "end_s": (starts + windowing.length_ms) / 1000,
    }
    if recording.labels is not None:
        runs = np.cumsum(np.append(True, recording.labels[1:] != recording.labels[:-1]))
        first = np.array([windowing.start(k, recording.fs) for k in range(len(x))])
        last = np.minimum(first + windowing.length(recording.fs), len(runs)) - 1
        columns["label"] = np.where(runs[first] == runs[last], recording.labels[first].astype(str), "")
    if lost := int(x.isnan().any(1).sum()):
        say(f"{path}: {lost} windows hold missing samples, and have empty cells")
    names = [column.name for column in front_end.blocks()[0].columns]
    return pd.concat([pd.DataFrame(columns), pd.DataFrame(x.cpu().numpy(), columns=names)], axis=1)


def run(options: Namespace) -> None:
    """One row for each window. A window that spans two labels gets none."""
    if options.list:
        _list()
        return
    if not options.files:
        raise EmgtorchError("name one or more files, or add --list to see the features")
    check_outputs(options)
    tables = [_table(path, options) for path in options.files]
    for path, table in zip(options.files, tables, strict=True):
        if (set(table.columns) ^ set(tables[0].columns)) - {"label"}:
            raise EmgtorchError(
                f"{path} and {options.files[0]} have different channels; choose with --channels"
            )
    put_table(pd.concat(tables, ignore_index=True), options)
