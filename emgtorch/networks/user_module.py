"""Training a user's own `LightningModule` as a head.

The `Trainer` gets the user's module itself, so `self.log`, `self.trainer` and every hook work as usual. For
the duration of the fit, its class is replaced by a subclass that adds emgtorch's hooks, as
`torch.nn.utils.parametrize` does.
"""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, LightningModule
from torch import Tensor, nn

from emgtorch.heads.examples import Examples
from emgtorch.networks.batches import TrainingBatch
from emgtorch.networks.fit_state import FitState, ScoresAndTargets
from emgtorch.networks.module import FitHooks
from emgtorch.networks.user_steps import defines
from emgtorch.training.components import monitors_validation

UserBatch = tuple[Any, ...]
"""(x, y), or (x, y, info) with `batch_info`."""


def to_user_batch(
    raw_shape: Sequence[int] | None, batch_info: bool, batch: TrainingBatch, examples: Examples, rows: Tensor
) -> UserBatch:
    """Convert a batch to the form that a user's `training_step` takes.

    Args:
        raw_shape: The shape (channels, time) of a window, or None if the module takes features.
        batch_info: Whether to add the windows' subjects, sessions and trials.
        batch: The flattened windows and their targets.
        examples: The examples that the batch was drawn from.
        rows: The batch's indices into them.
    """
    x = batch.x if raw_shape is None else batch.x.unflatten(1, raw_shape)
    return (x, batch.y, examples.info(rows)) if batch_info else (x, batch.y)


@functools.cache
def _takes_batch_index(step: Callable[..., Any]) -> bool:
    """Return whether a step method has a parameter after `self` and `batch`. Lightning makes it optional."""
    parameters = inspect.getfullargspec(inspect.unwrap(step))
    return len(parameters.args) > 2 or parameters.varargs is not None


class _UserHooks(FitHooks):
    """Runs the user's steps, and supplies the default for each one that the user's class lacks."""

    emgtorch_base: type[LightningModule]
    """The user's class."""
    emgtorch_modules: nn.ModuleDict
    """The metric, and any loss module and learnable features."""
    emgtorch_manual_losses: list[Tensor]
    """The losses of the current step's calls to `manual_backward`."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Pickle through the user's class, as a spawned DDP process cannot import the combined one."""
        return _new_with_hooks, (self.emgtorch_base,), self.__getstate__()

    def log(self, name: str, *args: Any, **kwargs: Any) -> None:
        self.emgtorch_fit.user_keys.add(name)
        super().log(name, *args, **kwargs)

    def manual_backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        self.emgtorch_manual_losses.append(loss.detach().mean())
        super().manual_backward(loss, *args, **kwargs)

    def configure_callbacks(self) -> list[Callback]:
        """Return the user's callbacks, without those that monitor validation if this pass has none."""
        configured = super().configure_callbacks() or []
        callbacks = configured if isinstance(configured, Sequence) else [configured]
        if self.emgtorch_fit.has_validation:
            return list(callbacks)
        return [callback for callback in callbacks if not monitors_validation(callback)]

    def configure_optimizers(self) -> Any:
        if defines(self.emgtorch_base, "configure_optimizers"):
            return super().configure_optimizers()
        return self.emgtorch_fit.default_optimizers(self)

    def on_fit_start(self) -> None:
        # The user's `configure_optimizers` may name its own layers, and cannot name the learnable features.
        _optimize_all(self.emgtorch_modules, self.trainer.optimizers)
        if not self.emgtorch_fit.has_validation:
            # As for the `scheduler` of `Training`, the training loss replaces the validation loss.
            for config in self.trainer.lr_scheduler_configs:
                if config.monitor == "val_loss":
                    config.monitor = "train_loss"
                elif monitors_validation(config):
                    config.strict = False
        super().on_fit_start()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Skip Lightning's generic traversal, which slows a small network, if there is nothing to move."""
        is_default = not any(
            defines(self.emgtorch_base, hook)
            for hook in ("transfer_batch_to_device", "on_before_batch_transfer")
        )
        if is_default and batch[0].device == device:
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def training_step(self, batch: UserBatch, batch_idx: int) -> Any:
        fit = self.emgtorch_fit
        batch = _with_features(fit, batch)
        self.emgtorch_manual_losses.clear()
        if defines(self.emgtorch_base, "training_step"):
            output = _call_step(self, "training_step", batch, batch_idx)
        else:
            output = fit.default_loss(_scores_and_targets(fit, batch))
        loss = output.get("loss") if isinstance(output, Mapping) else output
        if loss is None and not self.automatic_optimization:
            loss = _manual_loss(self, batch)
        if isinstance(loss, Tensor):  # Returning None skips a batch.
            fit.record_step(self, loss.mean())
        return output

    def validation_step(self, batch: UserBatch, batch_idx: int) -> Any:
        batch = _with_features(self.emgtorch_fit, batch)
        output = None
        if defines(self.emgtorch_base, "validation_step"):
            output = _call_step(self, "validation_step", batch, batch_idx)
        self.emgtorch_fit.log_validation_step(self, _scores_and_targets(self.emgtorch_fit, batch))
        return output


def _with_features(fit: FitState, batch: UserBatch) -> UserBatch:
    """Compute any learnable features of a batch. It is part of the step, which DDP and closures wrap."""
    x = fit.network.finish_inputs(batch[0])
    return batch if x is batch[0] else (x, *batch[1:])


def _optimize_all(module: nn.Module, optimizers: Sequence[torch.optim.Optimizer]) -> None:
    """Add a module's parameters to the first optimizer, unless an optimizer already has them."""
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    optimized = {weight for group in groups for weight in group["params"]}
    if groups:
        groups[0]["params"] += [w for w in module.parameters() if w.requires_grad and w not in optimized]


def _call_step(module: _UserHooks, name: str, batch: UserBatch, batch_idx: int) -> Any:
    """Call the user's `training_step` or `validation_step`."""
    step = getattr(module.emgtorch_base, name)
    try:
        return step(module, batch, batch_idx) if _takes_batch_index(step) else step(module, batch)
    except ValueError as error:
        if "values to unpack" in str(error):
            error.add_note(
                f"emgtorch gave {name} a batch of {len(batch)} items. It is (x, y), or (x, y, info) with "
                "Training(batch_info=True) or trainer.batch_info=true."
            )
        raise


def _scores_and_targets(fit: FitState, batch: UserBatch) -> ScoresAndTargets:
    """Run the module's `forward` through its head, which checks the shape of the scores."""
    x, y, *_ = batch
    return fit.network.outputs_and_targets(x.flatten(1), y)


def _manual_loss(module: _UserHooks, batch: UserBatch) -> Tensor:
    """Return the loss to record for a step of manual optimization that returned none."""
    if module.emgtorch_manual_losses:
        return torch.stack(module.emgtorch_manual_losses).sum()
    with torch.no_grad():
        return module.emgtorch_fit.default_loss(_scores_and_targets(module.emgtorch_fit, batch))


def _with_hooks(base: type[LightningModule]) -> type[_UserHooks]:
    """Create the subclass of a user's class that has emgtorch's hooks."""
    return type(base.__name__, (_UserHooks, base), {"emgtorch_base": base, "__module__": base.__module__})


def _new_with_hooks(base: type[LightningModule]) -> _UserHooks:
    """Create an uninitialised instance for unpickling."""
    cls = _with_hooks(base)
    return cls.__new__(cls)


@contextmanager
def with_fit_hooks(module: Any, fit: FitState) -> Iterator[FitHooks]:
    """Give a user's `LightningModule` emgtorch's hooks within the block, and leave no trace afterwards.

    Args:
        module: The user's module, which `fit.network` holds.
        fit: The state of the fit.

    Yields:
        The same module, ready for `Trainer.fit`.
    """
    base = type(module)
    # Lightning moves, synchronises and checkpoints only the children of the module that it trains.
    children = {
        "metric": fit.metric,
        "loss": fit.loss,
        "features": getattr(fit.network, "feature_layers", None),
    }
    attributes = {
        "emgtorch_fit": fit,
        "emgtorch_manual_losses": [],
        "emgtorch_modules": nn.ModuleDict(
            {name: child for name, child in children.items() if isinstance(child, nn.Module)}
        ),
    }
    module.__class__ = _with_hooks(base)
    for name, value in attributes.items():
        setattr(module, name, value)
    try:
        yield module
    finally:
        for name in attributes:
            delattr(module, name)
        module.__class__ = base
        module.trainer = None  # It holds the training data.
