"""What the commands that run a saved model share."""

from argparse import Namespace
from typing import Any

from emgtorch.errors import EmgtorchError
from emgtorch.models.loading import load
from emgtorch.terminal import say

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
