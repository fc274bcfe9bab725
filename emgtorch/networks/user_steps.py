"""Finding the training methods of a user's `LightningModule`, and refusing settings that conflict with them.

This module does not import Lightning, so that creating a model stays fast.
"""

import sys
from typing import Any

from emgtorch.errors import EmgtorchError, warn
from emgtorch.training.settings import Training

_TRAINING_METHODS = "training_step", "validation_step", "configure_optimizers"
_BASE_PACKAGES = "lightning", "pytorch_lightning", "torch"
_REPLACED_BY = {
    "optimizer": "configure_optimizers",
    "scheduler": "configure_optimizers",
    "loss": "training_step",
}
"""The settings of `Training` that have no effect if the module defines a method, each with that method."""
_MANUAL_ALTERNATIVES = {
    "gradient_clip_val": "call self.clip_gradients",
    "accumulate_grad_batches": "accumulate the gradients",
}
"""The trainer's arguments that manual optimization rules out, each with what the module can do instead."""


def _is_subclass(cls: Any, package: str) -> bool:
    """Return whether `cls` derives from a package's `LightningModule`. If it does, the package is loaded."""
    base = getattr(sys.modules.get(package), "LightningModule", ())
    return isinstance(cls, type) and issubclass(cls, base)


def is_lightning_module(cls: Any) -> bool:
    """Return whether `cls` is a subclass of `lightning.LightningModule`."""
    return _is_subclass(cls, "lightning.pytorch")


def defines(cls: type, method: str) -> bool:
    """Return whether a class has a method that it does not merely inherit from Lightning or torch."""
    for base in cls.__mro__:
        if method in vars(base):
            return base.__module__.partition(".")[0] not in _BASE_PACKAGES
    return False


def own_methods(cls: Any) -> list[str]:
    """List which of `training_step`, `validation_step` and `configure_optimizers` a class defines."""
    return [method for method in _TRAINING_METHODS if isinstance(cls, type) and defines(cls, method)]


def replaced_settings(module: Any) -> list[str]:
    """List the training settings that a `LightningModule` replaces with its own methods."""
    methods = own_methods(type(module))
    settings = [setting for setting, method in _REPLACED_BY.items() if method in methods]
    clips_itself = not module.automatic_optimization or defines(type(module), "configure_gradient_clipping")
    return [*settings, "gradient_clip_val"] if clips_itself else settings


def check_settings(name: str, module: Any, training: Training) -> None:
    """Raise if a training setting conflicts with the module, and warn if its methods cannot be used.

    Args:
        name: The head's name, for messages.
        module: The user's module, or only its class. Manual optimization is visible only in an instance.
        training: The training settings.
    """
    cls = module if isinstance(module, type) else type(module)
    methods = own_methods(cls)
    if methods and not is_lightning_module(cls):
        problem = f"{name}.{methods[0]} runs only in a subclass of lightning.LightningModule"
        if _is_subclass(cls, "pytorch_lightning"):
            raise EmgtorchError(f"{problem}; import lightning instead of pytorch_lightning")
        warn(f"{problem}, so it is not used")
        return
    if is_lightning_module(cls) and defines(cls, "train_dataloader"):
        warn(f"{name}.train_dataloader is not used, as a head is trained on the model's windows")
    for setting, method in _REPLACED_BY.items():
        if method in methods and getattr(training, setting) is not None:
            raise EmgtorchError(
                f"the setting {setting} conflicts with {name}.{method}; leave it out, or remove that method"
            )
    if getattr(module, "automatic_optimization", True):
        return
    if "training_step" not in methods:
        raise EmgtorchError(f"the head {name} uses manual optimization, so it needs a training_step")
    if training.scheduler is not None:
        raise EmgtorchError(
            f"the setting scheduler conflicts with the manual optimization of {name}; "
            "create it in configure_optimizers, and step it yourself"
        )
    requested = {
        "gradient_clip_val": bool(training.trainer.get("gradient_clip_val")),
        "accumulate_grad_batches": training.trainer.get("accumulate_grad_batches", 1) != 1,
    }
    for setting, alternative in _MANUAL_ALTERNATIVES.items():
        if requested[setting]:
            raise EmgtorchError(
                f"the setting {setting} conflicts with the manual optimization of {name}; "
                f"leave it out, and {alternative} in training_step"
            )
