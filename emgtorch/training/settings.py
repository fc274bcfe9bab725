"""The settings of a network's training."""

import copy
import functools
import inspect
import pickle
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from emgtorch import cluster
from emgtorch.errors import EmgtorchError
from emgtorch.options import at_least, is_plain, part_name, unknown

WEIGHT_DECAY, LARGEST_GRADIENT = 0.05, 5.0
_PLACEMENT = "devices", "num_nodes", "strategy"
_OUR_OWN = {
    "accelerator": "choose it with `device`",
    "barebones": "it would turn off the losses that stop training early",
    "use_distributed_sampler": "each process takes its share of every batch already",
}
"""The arguments of Lightning's `Trainer` that cannot be set, each with the reason."""


def _open_parameters(function: Callable[..., Any]) -> set[str]:
    """Those that no `partial` has given a value."""
    return set(inspect.signature(function).parameters) - set(getattr(function, "keywords", {}))


def _in_words(part: Any) -> Any:
    """A user's object as {name: options}, with those options that a config could hold."""
    if isinstance(part, list | tuple):
        return [_in_words(item) for item in part]
    if is_plain(part):
        return part
    if isinstance(part, functools.partial):
        options = part.keywords
    elif inspect.isroutine(part) or inspect.isclass(part):
        options = {}
    else:
        names = _open_parameters(type(part)) & getattr(part, "__dict__", {}).keys()
        options = {name: getattr(part, name) for name in sorted(names)}
    return {part_name(part): {name: value for name, value in options.items() if is_plain(value)}}


class Training:
    """How a network is trained. What is left out keeps its default.

    A head's own `epochs`, `patience`, `batch_size` and `learning_rate` hold unless they are set here.

    Args:
        optimizer: A function of the parameters, such as `partial(torch.optim.SGD, momentum=0.9)`. It gets the
            head's `learning_rate` if it leaves `lr` open. The default is AdamW with a weight decay of 0.05.
        scheduler: A function of the optimizer, which gives a scheduler or Lightning's dictionary for one. An
            open `T_max` gets the epochs. An open `total_steps` gets the steps, and is then stepped with each.
        loss: A function of (scores, class indices), or of (estimates, standardised targets).
        callbacks: Lightning's callbacks. They can monitor `train_loss`, `val_loss`, and `val_accuracy` or
            `val_r2`. Each fit starts them from the state that they have now.
        average: Predict with a running average of the weights over the last epoch.
        processes: More than one trains under DDP.
        checkpoints: A folder. A fit that was cut short goes on from there. A run uses its own folder.
        checkpoint_s: An epoch ends with a checkpoint if this many seconds have passed since the last.
        trainer: Any other arguments of `lightning.Trainer`, such as `precision` or `logger`.

    >>> from functools import partial
    >>> Training(optimizer=partial(torch.optim.SGD, lr=0.01), precision="bf16-mixed")
    Training(optimizer={'SGD': {'lr': 0.01}}, precision='bf16-mixed')
    """

    def __init__(
        self,
        *,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        scheduler: Callable[..., Any] | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        callbacks: Sequence[Any] = (),
        average: bool = True,
        processes: int = 1,
        checkpoints: str | Path | None = None,
        checkpoint_s: float = 5.0,
        **trainer: Any,
    ) -> None:
        examples = {"optimizer": "partial(torch.optim.SGD, lr=0.01)", "scheduler": "CosineAnnealingLR"}
        for name, part in {"optimizer": optimizer, "scheduler": scheduler, "loss": loss}.items():
            if part is not None and not callable(part):
                example = examples.get(name, "nn.CrossEntropyLoss()")
                raise EmgtorchError(f"{name} must be a function, such as {example}, not {part!r:.60}")
        if not isinstance(processes, int) or processes < 1:
            raise EmgtorchError(f"processes must be a whole number from 1, not {processes!r}")
        at_least(0, checkpoint_s=checkpoint_s)
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.loss = loss
        self.callbacks = list(callbacks) if isinstance(callbacks, Sequence) else [callbacks]
        self.average = average
        self.processes = processes
        self.checkpoints = None if checkpoints is None else Path(checkpoints).expanduser()
        self.checkpoint_s = checkpoint_s
        self.trainer = trainer
        if trainer or self.callbacks:
            self._check_against_lightning()
        self._first_states = [copy.deepcopy(callback.state_dict()) for callback in self.callbacks]

    def _check_against_lightning(self) -> None:
        from lightning.pytorch import Callback, Trainer

        known = _open_parameters(Trainer) | _open_parameters(Training) - {"trainer"}
        for name in self.trainer:
            if name in _OUR_OWN:
                raise EmgtorchError(f"the trainer's {name} cannot be set: {_OUR_OWN[name]}")
            if name not in known:
                raise unknown("setting of training", name, known)
        if strange := [callback for callback in self.callbacks if not isinstance(callback, Callback)]:
            raise EmgtorchError(f"a callback must be a lightning.Callback, not {strange[0]!r:.60}")

    def with_processes(self, processes: int) -> "Training":
        """These settings under the `processes` of `fit` or `evaluate`, which wins if it is not 1."""
        changed = copy.copy(self)
        changed.processes = self.processes if processes == 1 else Training(processes=processes).processes
        return changed

    def without_spawning(self) -> "Training":
        """These settings for a fit that is too short to start processes for. A cluster still shares it."""
        changed = copy.copy(self)
        changed.processes = 1
        changed.trainer = {name: value for name, value in self.trainer.items() if name not in _PLACEMENT}
        return changed

    def max_epochs(self, default: int) -> int:
        """The trainer's `max_epochs` if it is set, or else the head's."""
        epochs = self.trainer.get("max_epochs", default)
        if not isinstance(epochs, int) or epochs < 1:
            raise EmgtorchError(f"max_epochs must be a whole number from 1, not {epochs!r}")
        return epochs

    def process_count(self, device: torch.device) -> int:
        """How many processes the settings ask for, over all machines."""
        devices = self.trainer.get("devices", self.processes)
        if devices in ("auto", -1):
            devices = torch.cuda.device_count() if device.type == "cuda" else 1
        return (len(devices) if isinstance(devices, list) else int(devices)) * self.trainer.get(
            "num_nodes", 1
        )

    def begin(self, device: torch.device, spawns: bool) -> None:
        """Before any work, join the other processes. If the head `spawns` them, raise unless it can."""
        count = self.process_count(device)
        if cluster.join(count) or count == 1 or not spawns:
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
                f"processes={count} must send the training's parts to other processes ({error}); "
                "define them at the top of a module, or start the program with torchrun"
            ) from error

    def fresh_callbacks(self, validates: bool) -> list[Any]:
        """The callbacks as they were at first. Without validation, those that monitor it are left out."""
        for callback, state in zip(self.callbacks, self._first_states, strict=True):
            callback.load_state_dict(copy.deepcopy(state))
        return [
            c for c in self.callbacks if validates or not str(getattr(c, "monitor", "")).startswith("val")
        ]

    def make_optimizer(self, parameters: Any, learning_rate: float) -> torch.optim.Optimizer:
        """The optimizer of these parameters."""
        function = self.optimizer or functools.partial(torch.optim.AdamW, weight_decay=WEIGHT_DECAY)
        # The fused step is much quicker for a small network, but Lightning cannot clip it in mixed precision.
        can_fuse = str(self.trainer.get("precision", 32)).startswith("32")
        is_adamw = getattr(function, "func", function) is torch.optim.AdamW
        offered = {"lr": learning_rate} | ({"fused": True} if is_adamw and can_fuse else {})
        return function(parameters, **{n: v for n, v in offered.items() if n in _open_parameters(function)})

    def make_schedule(self, optimizer: Any, epochs: int, steps: int, monitor: str) -> dict[str, Any] | None:
        """Lightning's dictionary for the scheduler, if there is one."""
        if self.scheduler is None:
            return None
        offered = {"T_max": epochs, "total_steps": steps}
        given = {name: value for name, value in offered.items() if name in _open_parameters(self.scheduler)}
        made = self.scheduler(optimizer, **given)
        usual = {"interval": "step" if "total_steps" in given else "epoch", "monitor": monitor}
        return usual | (dict(made) if isinstance(made, Mapping) else {"scheduler": made})

    def describe(self) -> dict[str, Any]:
        """The settings that were made and that can change a result, as JSON."""
        parts = {"optimizer": self.optimizer, "scheduler": self.scheduler, "loss": self.loss}
        settings = parts | {"callbacks": self.callbacks or None, "average": None if self.average else False}
        shown = {name: value for name, value in self.trainer.items() if name != "enable_progress_bar"}
        return {name: _in_words(value) for name, value in (settings | shown).items() if value is not None}

    def __repr__(self) -> str:
        return f"Training({', '.join(f'{name}={value!r}' for name, value in self.describe().items())})"
