"""The hooks that every fit's `LightningModule` has, and the module that wraps a plain network."""

from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch import Tensor

from emgtorch.networks.batches import TrainingBatch
from emgtorch.networks.fit_state import FitState, ScoresAndTargets
from emgtorch.training.history import LossHistory


def _plateau_schedulers(module: lightning.LightningModule) -> list[Any]:
    """Return the configs of the plateau schedulers that Lightning would step after each epoch."""
    configs = module.trainer.lr_scheduler_configs if module.automatic_optimization else []
    return [config for config in configs if config.reduce_on_plateau and config.interval == "epoch"]


class FitHooks(lightning.LightningModule):
    """The hooks that seed a fit, record its losses and let it resume exactly.

    This class may precede a user's class in the method resolution order. It therefore defines only
    hooks, and passes Lightning's events on to `super`.
    """

    emgtorch_fit: FitState

    def get_extra_state(self) -> dict[str, Any]:
        """Put the loss history into the `state_dict`, which is all that DDP's processes return."""
        return self.emgtorch_fit.history._asdict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.emgtorch_fit.history = LossHistory(**state)

    def named_buffers(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Tensor]]:
        """Yield only floating-point buffers, so that `WeightAveraging` skips masks and indices."""
        buffers = super().named_buffers(*args, **kwargs)
        return ((name, buffer) for name, buffer in buffers if buffer.is_floating_point())

    def on_fit_start(self) -> None:
        self.emgtorch_fit.start(self)
        super().on_fit_start()

    def on_validation_end(self) -> None:
        super().on_validation_end()
        self.emgtorch_fit.record_validation(self)

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        self.emgtorch_fit.record_epoch(self)
        # Lightning steps plateau schedulers after the epoch's checkpoint, so resuming would lose a step.
        for config in _plateau_schedulers(self):
            metric = self.trainer.callback_metrics.get(config.monitor)
            if metric is not None and (self.current_epoch + 1) % config.frequency == 0:
                super().lr_scheduler_step(config.scheduler, metric)

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        """Step a scheduler, unless `on_train_epoch_end` has already stepped it."""
        if all(config.scheduler is not scheduler for config in _plateau_schedulers(self)):
            super().lr_scheduler_step(scheduler, metric)


class NetworkModule(FitHooks):
    """A `LightningModule` that trains a network with the optimizer and the loss of the settings.

    It logs `train_loss`, `learning_rate`, `val_loss`, and `val_accuracy` or `val_r2` after each epoch, and
    `train_loss_step` if there is a logger.

    Args:
        fit: The network and the settings.
    """

    def __init__(self, fit: FitState) -> None:
        super().__init__()
        self.emgtorch_fit = fit
        # The names `network` and `error` are the prefixes of tensors in checkpoints.
        self.network = fit.network
        self.error = fit.loss
        self.metric = fit.metric

    def configure_optimizers(self) -> Any:
        return self.emgtorch_fit.default_optimizers(self)

    def transfer_batch_to_device(
        self, batch: TrainingBatch, device: torch.device, dataloader_idx: int
    ) -> TrainingBatch:
        """Move a batch directly. Lightning's generic traversal slows a small network."""
        return batch if batch.x.device == device else TrainingBatch(*(tensor.to(device) for tensor in batch))

    def _scores_and_targets(self, batch: TrainingBatch) -> ScoresAndTargets:
        """Run the forward pass. Sequences are flattened to windows, without their padding."""
        return [
            (scores.flatten(0, 1)[batch.unpadded], y.flatten(0, 1)[batch.unpadded])
            if scores.ndim == 3
            else (scores, y)
            for scores, y in self.network.outputs_and_targets(self.network.finish_inputs(batch.x), batch.y)
        ]

    def training_step(self, batch: TrainingBatch, batch_idx: int) -> Tensor:
        loss = self.emgtorch_fit.default_loss(self._scores_and_targets(batch))
        self.emgtorch_fit.record_step(self, loss)
        return loss

    def validation_step(self, batch: TrainingBatch, batch_idx: int) -> None:
        self.emgtorch_fit.log_validation_step(self, self._scores_and_targets(batch))
