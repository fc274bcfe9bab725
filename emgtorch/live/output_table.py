"""A model's outputs as a table, with one row for each window."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from emgtorch.tasks.classification.postprocessing import Decisions
from emgtorch.tasks.regression.postprocessing import Estimates


def output_header(model: Any) -> list[str]:
    """The names of the columns."""
    names = (
        [target.title for target in model.targets] if model.continuous else ["label", "confidence", "speed"]
    )
    return ["time_s", *names, "reason"]


def output_columns(model: Any, outputs: Decisions | Estimates) -> list[tuple[str, np.ndarray]]:
    """The named columns."""
    if isinstance(outputs, Estimates):
        values = list(outputs.values.T)
    else:
        labels = np.array(["" if label is None else str(label) for label in outputs.labels], dtype=object)
        values = [labels, outputs.confidence, outputs.speed.round(4)]
    return list(zip(output_header(model), [outputs.times, *values, outputs.reasons], strict=True))


def output_rows(model: Any, outputs: Decisions | Estimates) -> Iterator[list[str]]:
    """The same table, as text."""
    style = ".6g" if model.continuous else ".3f"
    for time, *values in zip(*(column for _, column in output_columns(model, outputs)), strict=True):
        yield [
            f"{time:.3f}",
            *(value if isinstance(value, str) else format(value, style) for value in values),
        ]
