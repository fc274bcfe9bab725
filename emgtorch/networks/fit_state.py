"""The state of one Lightning fit, with the default loss, optimizer and logged metrics."""

from collections.abc import Callable
from typing import Any

import torch
import torchmetrics
from lightning import LightningModule
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Head
from emgtorch.networks.batches import Trainable
from emgtorch.options.validation import component_name
from emgtorch.training.history import LossHistory
from emgtorch.training.settings import Training

ScoresAndTargets = list[tuple[Tensor, Tensor]]
"""Pairs of scores (batch, outputs) and targets, with the main output first."""


class FitState:
    """What emgtorch adds to the `LightningModule` of a fit.

    It is one object and not a set of methods of that module, whose other names may belong to a user. It holds
    no data, because weight-averaging callbacks copy it.

    Args:
        network: The network to train.
        settings: The user's optimizer, scheduler and loss.
        seed: Seed of the dropout, noise and augmentation. Each DDP process adds its rank.
        is_regression: Whether the targets are continuous.
        has_validation: Whether the fit has validation data.
    """

    def __init__(
        self, network: Trainable, settings: Training, seed: int, *, is_regression: bool, has_validation: bool
    ) -> None:
        self.network = network
        self.settings = settings
        self.seed = seed
        self.is_regression = is_regression
        self.has_validation = has_validation
        self.loss: Callable[[Tensor, Tensor], Tensor] = settings.fresh_loss() or network.loss
        self.metric: torchmetrics.Metric = (
            torchmetrics.R2Score() if is_regression else torchmetrics.MeanMetric()
        )
        self.history = LossHistory([], {})
        self.user_keys: set[str] = set()
        """The names that a user's module has logged. emgtorch does not log them again."""
        self._scaling_buffers = (
            dict(network.named_buffers(recurse=False)) if isinstance(network, Head) else {}
        )
        self._step_losses: list[Tensor] = []
        self._steps_between_logs = 0

    def start(self, module: LightningModule) -> None:
        """Seed this process, and move the input scaling to its device."""
        torch.manual_seed(self.seed + module.global_rank)
        # A precision such as "bf16-true" converts every buffer, and would round an offset of 1000 by up to 4.
        # The input scaling is therefore restored to its original precision.
        for name, buffer in self._scaling_buffers.items():
            setattr(self.network, name, buffer.to(module.device))
        # Logging is slow next to a small network's step, so only steps that a logger records are logged.
        trainer: Any = module.trainer
        self._steps_between_logs = trainer.log_every_n_steps if trainer.loggers else 0

    def default_optimizers(self, module: LightningModule) -> Any:
        """Build the optimizer and any scheduler of the settings, as `configure_optimizers` returns them."""
        parameters = [weight for weight in module.parameters() if weight.requires_grad]
        optimizer = self.settings.make_optimizer(parameters, self.network.learning_rate)
        if self.settings.scheduler is None:
            return optimizer
        epochs = module.trainer.max_epochs
        assert epochs is not None
        steps = int(module.trainer.estimated_stepping_batches)
        schedule = self.settings.make_schedule(optimizer, epochs, steps, self.has_validation)
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def default_loss(self, pairs: ScoresAndTargets) -> Tensor:
        """Average the loss of the settings, or else of the task, over all pairs of scores and targets."""
        try:
            losses = [self.loss(scores, y) for scores, y in pairs]
        except (RuntimeError, IndexError, ValueError) as error:
            if self.settings.loss is None or isinstance(error, torch.OutOfMemoryError):
                raise
            scores, y = (tuple(tensor.shape) for tensor in pairs[0])
            raise EmgtorchError(
                f"the loss {component_name(self.loss)} fails on scores {scores} and targets {y}: {error}"
            ) from error
        return losses[0] if len(losses) == 1 else torch.stack(losses).mean()

    def _log(self, module: LightningModule, name: str, value: Any, **options: Any) -> None:
        if name not in self.user_keys:
            LightningModule.log(module, name, value, **options)

    def record_step(self, module: LightningModule, loss: Tensor) -> None:
        """Add a training step's loss to the epoch's mean, and log it as `train_loss_step`."""
        self._step_losses.append(loss.detach())
        if self._steps_between_logs and (module.global_step + 1) % self._steps_between_logs == 0:
            self._log(module, "train_loss_step", loss)

    def record_epoch(self, module: LightningModule) -> None:
        """Add the epoch's mean loss to the history, and log `train_loss` and `learning_rate`."""
        loss = torch.stack(self._step_losses or [torch.tensor(torch.nan)]).float().mean()
        self._step_losses.clear()
        self.history.training.append(float(loss))
        self._log(module, "train_loss", loss, prog_bar=True, sync_dist=True)
        if groups := module.trainer.optimizers[0].param_groups:
            self._log(module, "learning_rate", groups[0]["lr"])

    def log_validation_step(self, module: LightningModule, pairs: ScoresAndTargets) -> None:
        """Log `val_loss`, and `val_accuracy` or `val_r2`, of a validation batch."""
        scores, y = pairs[0]
        loss = self.default_loss(pairs)
        self._log(module, "val_loss", loss, prog_bar=True, batch_size=len(y), sync_dist=True)
        if self.is_regression:
            self.metric.update(scores.float(), y.float())
        else:
            self.metric.update(scores.argmax(1) == y)
        self._log(module, "val_r2" if self.is_regression else "val_accuracy", self.metric, prog_bar=True)

    def record_validation(self, module: LightningModule) -> None:
        """Add the epoch's `val_loss` to the history."""
        if not module.trainer.sanity_checking:
            self.history.validation[module.current_epoch] = float(module.trainer.callback_metrics["val_loss"])
