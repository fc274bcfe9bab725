"""Modules as a user would write them. They are importable, so that spawned processes can unpickle them."""

import lightning
import torch
from torch import nn
from torch.nn.functional import cross_entropy


class Plain(lightning.LightningModule):
    """A linear classifier that defines none of the training methods."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.layer = nn.Linear(inputs, outputs)

    def forward(self, x):
        return self.layer(x)


class Penalised(Plain):
    """Cross-entropy with an L1 penalty, minimised by plain gradient descent."""

    def __init__(self, inputs, outputs, weight=0.1, lr=0.05):
        super().__init__(inputs, outputs)
        self.save_hyperparameters()

    def objective(self, x, y):
        return cross_entropy(self(x), y) + self.hparams.weight * self.layer.weight.abs().sum()

    def training_step(self, batch, batch_idx):
        self.log("penalty", self.layer.weight.abs().sum(), on_step=False, on_epoch=True)
        return self.objective(*batch[:2])

    def configure_optimizers(self):
        return torch.optim.SGD(self.layer.parameters(), self.hparams.lr)


class Manual(Penalised):
    """The same method by manual optimization, with a second optimizer for a layer that `forward` skips."""

    def __init__(self, inputs, outputs, weight=0.1, lr=0.05):
        super().__init__(inputs, outputs, weight, lr)
        self.automatic_optimization = False
        self.critic = nn.Linear(inputs, 1)

    def training_step(self, batch):
        x, y = batch
        losses = (lambda: self.objective(x, y)), (lambda: self.critic(x.detach()).square().mean())
        for optimizer, loss in zip(self.optimizers(), losses, strict=True):
            optimizer.zero_grad()
            self.manual_backward(loss())
            optimizer.step()

    def configure_optimizers(self):
        return [super().configure_optimizers(), torch.optim.Adam(self.critic.parameters(), 0.01)]


class Scheduled(Penalised):
    """A module with dropout, whose scheduler and early stopping monitor the validation loss."""

    def forward(self, x):
        return self.layer(nn.functional.dropout(x, 0.3, self.training))

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), self.hparams.lr)
        # No epoch improves by this threshold, so every epoch but the first lowers the learning rate.
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "min", 0.5, 0, threshold=0.99)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": plateau, "monitor": "val_loss"}}

    def configure_callbacks(self):
        return lightning.pytorch.callbacks.EarlyStopping("val_loss", patience=100)


class Mixer(nn.Module):
    """A learnable feature: the log power of linear combinations of the channels."""

    def __init__(self, channels=3, filters=2):
        super().__init__()
        self.weight = nn.Parameter(torch.eye(filters, channels) + 0.1 * torch.randn(filters, channels))

    def forward(self, x):
        return (self.weight @ x).square().mean(-1).log()
