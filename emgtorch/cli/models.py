"""What the commands that run a saved model share."""

from argparse import Namespace
from typing import Any

import numpy as np

from emgtorch.cli.arguments import say
from emgtorch.decoder.control import Decisions
from emgtorch.decoder.loading import load
from emgtorch.decoder.shaping import Estimates
from emgtorch.errors import EmgtorchError

_FOR_CLASSES = {"vote": 1, "reject": 0.0, "gate": False, "adapt": False}
_FOR_TARGETS = {"dead_zone": 0.0, "limits": None}


def open_model(options: Namespace) -> Any:
    """The model that the command names."""
    model = load(options.model)
    if model.simulated:
        say("this model was trained on simulated data")
    return model


def control_options(model: Any, options: Namespace) -> dict[str, Any]:
    """The arguments of the model's `stream` and `predict`."""
    taken, other = (_FOR_TARGETS, _FOR_CLASSES) if model.continuous else (_FOR_CLASSES, _FOR_TARGETS)
    for name, default in other.items():
        if getattr(options, name) != default:
            task = "estimates targets" if model.continuous else "decides between classes"
            raise EmgtorchError(f"--{name.replace('_', '-')} does not apply, since this model {task}")
    return {name: getattr(options, name) for name in taken}


def output_columns(model: Any, outputs: Decisions | Estimates) -> list[tuple[str, np.ndarray]]:
    """The named columns of a table with one row for each window."""
    if isinstance(outputs, Estimates):
        values = list(zip((target.title for target in model.targets), outputs.values.T, strict=True))
    else:
        labels = np.array(["" if label is None else str(label) for label in outputs.labels], dtype=object)
        values = [("label", labels), ("confidence", outputs.confidence), ("speed", outputs.speed.round(4))]
    return [("time_s", outputs.times), *values, ("reason", outputs.reasons)]
