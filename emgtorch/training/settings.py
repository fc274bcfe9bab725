"""`Training`: the optimizer, scheduler, loss, callbacks and Lightning settings of a network's fit."""

import copy
import functools
import inspect
import pickle
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor, nn
from torch.nn import functional

from emgtorch.errors import EmgtorchError, warn
from emgtorch.options.validation import check_at_least, component_name, unknown_name_error
from emgtorch.runtime import process_group
from emgtorch.training.components import (
    CallbackSnapshot,
    check_callbacks_supported,
    describe_component,
    unbound_parameters,
)
from emgtorch.training.trainer_options import TrainerOptions

if TYPE_CHECKING:
    from lightning.pytorch import Callback

WEIGHT_DECAY = 0.05
"""The weight decay of the default optimizer, AdamW."""
MAX_GRADIENT_NORM = 5.0
"""The norm to which gradients are clipped by default."""
_DISTRIBUTED_ARGUMENTS = "devices", "num_nodes", "strategy"
_RESERVED_ARGUMENTS = {
    "accelerator": "choose it with `device`",
    "barebones": "it would turn off the logged losses that early stopping needs",
    "use_distributed_sampler": "every batch is already split between the processes",
}
"""The arguments of Lightning's `Trainer` that cannot be set, each with the reason."""
_UNHASHED_ARGUMENTS = (
    *_DISTRIBUTED_ARGUMENTS,
    "logger",
    "profiler",
    "enable_progress_bar",
    "log_every_n_steps",
    "default_root_dir",
)
"""The arguments of `Trainer` that are left out of a fit's fingerprint."""
_CLASSIFICATION_LOSSES = (
    (nn.CrossEntropyLoss, nn.NLLLoss, nn.MultiMarginLoss),
    (functional.cross_entropy, functional.nll_loss, functional.multi_margin_loss),
)
_REGRESSION_LOSSES = (
    (nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss),
    (functional.mse_loss, functional.l1_loss, functional.smooth_l1_loss, functional.huber_loss),
)


def _is_from_torch(component: Any) -> bool:
    """Return whether a class, or a `partial` of one, comes from `torch.optim`."""
    return str(getattr(getattr(component, "func", component), "__module__", "")).startswith("torch.optim")


class Training:
    """The settings with which Lightning trains a network. Pass them as `training` to a model.

    Every setting is optional. The head's `epochs`, `patience`, `batch_size` and `learning_rate` apply unless
    they are overridden here. Each named argument is also an attribute, and the others are in the dictionary
    `trainer`.

    Args:
        optimizer: A function from the parameters to an optimizer, such as
            `partial(torch.optim.SGD, momentum=0.9)`. If it does not bind `lr`, it gets the head's
            `learning_rate`. The default is AdamW with a weight decay of 0.05.
        scheduler: A function from the optimizer to a learning rate scheduler, or to Lightning's scheduler
            dictionary. An unbound `T_max` gets the number of epochs. An unbound `total_steps` gets the
            number of optimizer steps, and the scheduler is then stepped after every batch.
        loss: A function that returns a scalar loss, from scores (batch, classes) and class indices
            (batch,), or from estimates and standardised targets (batch, outputs). A module is copied for
            each fit. The default is cross-entropy, or the mean squared error.
        callbacks: Lightning callbacks. They can monitor `train_loss`, `val_loss`, and `val_accuracy` or
            `val_r2`. Before each fit, Lightning's callbacks and their subclasses are reset to their state
            at this call. Other callbacks are reset through their `state_dict`.
        average: Whether to predict with a running average of the weights over the last epoch.
        processes: The number of processes. More than one trains with distributed data parallel (DDP).
        checkpoints: A folder for checkpoints, from which an interrupted fit resumes. A run uses its
            run folder instead.
        checkpoint_s: The minimum time between checkpoints, in seconds. They are written after an epoch.
        batch_info: Whether your own `LightningModule` gets batches (x, y, info) instead of (x, y). `info`
            maps "subject", "session" and "trial" to int64 indices (batch,), which count from 0 in each fit.
        **trainer: Other arguments of `lightning.Trainer`, such as `max_epochs`, `precision` or `logger`.

    Raises:
        EmgtorchError: If a setting is unknown, invalid or not supported.

    Example:
        >>> import emgtorch, torch
        >>> from functools import partial
        >>> training = emgtorch.Training(optimizer=partial(torch.optim.SGD, lr=0.01), precision="bf16-mixed")
        >>> training
        Training(optimizer={'SGD': {'lr': 0.01}}, precision='bf16-mixed')
        >>> decoder = emgtorch.Decoder(["htd"], "mlp", training=training)
    """

    def __init__(
        self,
        *,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        scheduler: Callable[..., torch.optim.lr_scheduler.LRScheduler | Mapping[str, Any]] | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        callbacks: "Sequence[Callback] | Callback" = (),
        average: bool = True,
        processes: int = 1,
        checkpoints: str | Path | None = None,
        checkpoint_s: float = 5.0,
        batch_info: bool = False,
        **trainer: Unpack[TrainerOptions],
    ) -> None:
        examples = {"optimizer": "partial(torch.optim.SGD, lr=0.01)", "scheduler": "CosineAnnealingLR"}
        for name, component in {"optimizer": optimizer, "scheduler": scheduler, "loss": loss}.items():
            if component is not None and not callable(component):
                example = examples.get(name, "nn.CrossEntropyLoss()")
                raise EmgtorchError(f"{name} must be a function, such as {example}, not {component!r:.60}")
        if not isinstance(processes, int) or processes < 1:
            raise EmgtorchError(f"processes must be an integer of at least 1, not {processes!r}")
        check_at_least(0, checkpoint_s=checkpoint_s)
        if not isinstance(batch_info, bool):
            raise EmgtorchError(f"batch_info must be true or false, not {batch_info!r}")
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.loss = loss
        self.callbacks = list(callbacks) if isinstance(callbacks, Sequence) else [callbacks]
        self.average = average
        self.processes = processes
        self.checkpoints = None if checkpoints is None else Path(checkpoints).expanduser()
        self.checkpoint_s = checkpoint_s
        self.batch_info = batch_info
        self.trainer: dict[str, Any] = dict(trainer)
        if trainer or self.callbacks:
            self._check_against_lightning()
        self._snapshots = [CallbackSnapshot(callback) for callback in self.callbacks]
        self._check_optimization()

    def _check_optimization(self) -> None:
        """Validate the optimizer and the scheduler. Those from `torch.optim` are also built as a test."""
        for name, component in {"optimizer": self.optimizer, "scheduler": self.scheduler}.items():
            if isinstance(component, functools.partial):
                parameters = inspect.signature(component.func).parameters
                has_var_keywords = any(
                    parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()
                )
                if not has_var_keywords and (unexpected := component.keywords.keys() - parameters.keys()):
                    raise unknown_name_error(
                        f"option of the {name} {component_name(component)}",
                        min(unexpected),
                        list(parameters)[1:],
                    )
        if not (self.optimizer or self.scheduler) or not _is_from_torch(self.optimizer or torch.optim.AdamW):
            return
        component = self.optimizer
        try:
            optimizer = self.make_optimizer(
                [nn.Parameter(torch.zeros(2, 2)), nn.Parameter(torch.zeros(2))], 1e-3
            )
            if _is_from_torch(component := self.scheduler):
                self.make_schedule(optimizer, epochs=100, steps=1000, validates=True)
        except (TypeError, ValueError, RuntimeError) as error:
            raise EmgtorchError(f"{component_name(component)} refuses these settings: {error}") from error

    def _check_against_lightning(self) -> None:
        """Validate the trainer's arguments and the callbacks. This imports Lightning."""
        from lightning.pytorch import Callback, Trainer

        known = unbound_parameters(Trainer) | unbound_parameters(Training) - {"trainer"}
        for name in self.trainer:
            if name in _RESERVED_ARGUMENTS:
                raise EmgtorchError(f"the trainer's {name} cannot be set: {_RESERVED_ARGUMENTS[name]}")
            if name not in known:
                raise unknown_name_error("setting of training", name, known)
        if invalid := [callback for callback in self.callbacks if not isinstance(callback, Callback)]:
            raise EmgtorchError(f"a callback must be a lightning.Callback, not {invalid[0]!r:.60}")
        check_callbacks_supported(self.callbacks)

    def with_processes(self, processes: int) -> "Training":
        """Return a copy with the `processes` of `fit` or `evaluate`, which overrides unless it is 1."""
        changed = copy.copy(self)
        changed.processes = self.processes if processes == 1 else Training(processes=processes).processes
        return changed

    def without_spawning(self) -> "Training":
        """Return a copy for a fit too short to spawn processes for. A running cluster is still used."""
        changed = copy.copy(self)
        changed.processes = 1
        changed.trainer = {
            name: value for name, value in self.trainer.items() if name not in _DISTRIBUTED_ARGUMENTS
        }
        return changed

    def max_epochs(self, default: int) -> int:
        """Return the trainer's `max_epochs` if it is set, and otherwise the head's `default`."""
        epochs = self.trainer.get("max_epochs", default)
        if not isinstance(epochs, int) or epochs < 1:
            raise EmgtorchError(f"max_epochs must be an integer of at least 1, not {epochs!r}")
        return epochs

    def process_count(self, device: torch.device) -> int:
        """Return the total number of processes that the settings request, over all nodes."""
        devices = self.trainer.get("devices", self.processes)
        if devices in ("auto", -1):
            devices = torch.cuda.device_count() if device.type == "cuda" else 1
        per_node = len(devices) if isinstance(devices, list) else int(devices)
        return per_node * self.trainer.get("num_nodes", 1)

    def begin(self, device: torch.device, spawns: bool) -> None:
        """Join a running cluster, or check before any work that the requested processes can be spawned.

        Args:
            device: The training device.
            spawns: Whether the head would spawn processes.
        """
        count = self.process_count(device)
        if process_group.join(count) or count == 1 or not spawns:
            return
        if self.trainer.get("num_nodes", 1) > 1:
            raise EmgtorchError("training on several nodes must be started by torchrun or srun")
        gpus = {"cuda": torch.cuda.device_count(), "mps": 1}.get(device.type)
        if gpus is not None and count > gpus:
            raise EmgtorchError(
                f"processes={count} needs a GPU for each, and there is {gpus}; lower it, or add device=cpu"
            )
        if hasattr(sys, "ps1"):
            raise EmgtorchError(f"processes={count} cannot start in a notebook or at a prompt; use a script")
        try:
            pickle.dumps(self)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise EmgtorchError(
                f"processes={count} must pickle the optimizer, scheduler, loss and callbacks ({error}); "
                "define them at the top of a module, or start the program with torchrun"
            ) from error

    def check_suits(self, device: torch.device, regresses: bool) -> None:
        """Raise if the loss or a callback is for another task, and warn if the device changes the precision.

        Args:
            device: The training device.
            regresses: Whether the task is regression.
        """
        task = "regression" if regresses else "classification"
        loss = getattr(self.loss, "func", self.loss)
        modules, functions = _CLASSIFICATION_LOSSES if regresses else _REGRESSION_LOSSES
        if isinstance(loss, modules) or any(loss is function for function in functions):
            example = "huber" if regresses else "cross_entropy"
            raise EmgtorchError(
                f"the loss {component_name(loss)} is not for {task}; use one such as {example}"
            )
        logged, absent = ("val_r2", "val_accuracy") if regresses else ("val_accuracy", "val_r2")
        for callback in self.callbacks:
            if getattr(callback, "monitor", None) == absent:
                raise EmgtorchError(f"{component_name(callback)} monitors {absent}, but {task} logs {logged}")
        if (precision := self.precision_on(device)) != self.trainer.get("precision", precision):
            warn(f"a CPU cannot train in the precision 16-mixed, so it uses {precision}")

    def precision_on(self, device: torch.device) -> str | int:
        """Return the precision that Lightning uses on a device. A CPU replaces float16 by bfloat16."""
        precision = self.trainer.get("precision", "32-true")
        return "bf16-mixed" if str(precision) in ("16", "16-mixed") and device.type == "cpu" else precision

    def fresh_loss(self) -> Callable[[Tensor, Tensor], Tensor] | None:
        """Return the loss for one fit. A module is copied, as its parameters are trained too."""
        return copy.deepcopy(self.loss) if isinstance(self.loss, nn.Module) else self.loss

    def fresh_callbacks(self, validates: bool) -> "list[Callback]":
        """Return the reset callbacks. Unless `validates`, omit those that monitor validation."""
        return [
            snapshot.reset() for snapshot in self._snapshots if validates or not snapshot.needs_validation
        ]

    def warn_of_idle_callbacks(self) -> None:
        """Warn if a callback monitors validation. Call it for a fit without validation data."""
        if idle := [snapshot.callback for snapshot in self._snapshots if snapshot.needs_validation]:
            warn(f"{component_name(idle[0])} monitors {idle[0].monitor}, but this fit has no validation data")

    def make_optimizer(self, parameters: Iterable[Tensor], learning_rate: float) -> torch.optim.Optimizer:
        """Build the optimizer, passing `learning_rate` unless `lr` is already bound."""
        function = self.optimizer or functools.partial(torch.optim.AdamW, weight_decay=WEIGHT_DECAY)
        # Fused AdamW is much faster for small networks, but Lightning cannot clip it in mixed precision.
        can_fuse = str(self.trainer.get("precision", 32)).startswith("32")
        is_adamw = getattr(function, "func", function) is torch.optim.AdamW
        defaults = {"lr": learning_rate} | ({"fused": True} if is_adamw and can_fuse else {})
        unbound = unbound_parameters(function)
        return function(parameters, **{name: value for name, value in defaults.items() if name in unbound})

    def make_schedule(
        self, optimizer: torch.optim.Optimizer, epochs: int, steps: int, validates: bool
    ) -> dict[str, Any]:
        """Build the scheduler, and return Lightning's dictionary for it.

        Args:
            optimizer: The optimizer to schedule.
            epochs: The number of epochs in this training pass.
            steps: The total number of optimizer steps in it.
            validates: Whether it has validation data.

        Returns:
            Lightning's `lr_scheduler_config`, with the keys "scheduler", "interval", "monitor" and "strict".
        """
        assert self.scheduler is not None
        defaults = {"T_max": epochs, "total_steps": steps}
        arguments = {
            name: value for name, value in defaults.items() if name in unbound_parameters(self.scheduler)
        }
        scheduler = self.scheduler(optimizer, **arguments)
        schedule: dict[str, Any] = {
            "interval": "step" if "total_steps" in arguments else "epoch",
            "monitor": "val_loss" if validates else "train_loss",
            "strict": validates,  # A custom dictionary may monitor validation, which the last pass lacks.
        } | (dict(scheduler) if isinstance(scheduler, Mapping) else {"scheduler": scheduler})
        if validates and isinstance(schedule["scheduler"], torch.optim.lr_scheduler.ReduceLROnPlateau):
            schedule.setdefault("frequency", self.trainer.get("check_val_every_n_epoch") or 1)
        return schedule

    def describe(self) -> dict[str, Any]:
        """Return the non-default settings that can affect a result, as a JSON-compatible dictionary."""
        components = {"optimizer": self.optimizer, "scheduler": self.scheduler, "loss": self.loss}
        settings = {
            name: describe_component(component)
            for name, component in components.items()
            if component is not None
        }
        if self._snapshots:
            settings["callbacks"] = [snapshot.description for snapshot in self._snapshots]
        if not self.average:
            settings["average"] = False
        if self.batch_info:
            settings["batch_info"] = True
        for name, value in self.trainer.items():
            # None disables gradient clipping. For any other argument it is Lightning's default.
            if name != "enable_progress_bar" and (value is not None or name == "gradient_clip_val"):
                settings[name] = describe_component(value)
        return settings

    def deciding_parts(self) -> list[Any]:
        """Return the objects that can affect a result, for a fingerprint."""
        trainer = {name: value for name, value in self.trainer.items() if name not in _UNHASHED_ARGUMENTS}
        if self.batch_info:  # Left out otherwise, so that older checkpoints keep their fingerprint.
            trainer["batch_info"] = True
        callbacks = [snapshot.definition for snapshot in self._snapshots]
        return [self.optimizer, self.scheduler, self.loss, self.average, callbacks, trainer]

    def __repr__(self) -> str:
        return f"Training({', '.join(f'{name}={value!r}' for name, value in self.describe().items())})"
