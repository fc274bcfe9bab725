"""Loading a saved model, and collecting its post-processing options from the command line."""

from argparse import Namespace
from typing import Any

from emgtorch.errors import EmgtorchError
from emgtorch.models.loading import load
from emgtorch.models.mvc import check_has_one_mvc
from emgtorch.runtime.terminal import print_status
from emgtorch.tasks.registry import TASKS


def load_model(options: Namespace) -> Any:
    """Load the model that the command line names, and apply any --mvc recordings to it."""
    model = load(options.model)
    if model.simulated:
        print_status("this model was trained on simulated data")
    if getattr(options, "mvc", None):
        model = model.with_mvc(options.mvc)
    check_has_one_mvc(model.pipeline)
    return model


def control_options(model: Any, options: Namespace) -> dict[str, Any]:
    """Collect the post-processing flags that apply to the model's task.

    Args:
        model: A fitted `Decoder`, `Regressor` or `Detector`.
        options: The parsed command line.

    Returns:
        Keyword arguments for the model's `stream` and `predict`.

    Raises:
        EmgtorchError: If a flag of another task was set, such as --vote for a regressor.
    """
    supported = model.task.options
    for task in TASKS.values():
        for name, default in task.options.items():
            if name not in supported and getattr(options, name) != default:
                flag = "--" + name.replace("_", "-")
                raise EmgtorchError(f"{flag} does not apply, since this model is for {model.task.name}")
    return {name: getattr(options, name) for name in supported}
