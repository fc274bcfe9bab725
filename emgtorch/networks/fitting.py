"""Training a network with Lightning, in one process or under DDP."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol, Self

import lightning
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor

from emgtorch.devices import check_processes
from emgtorch.errors import EmgtorchError
from emgtorch.heads.examples import Examples
from emgtorch.terminal import exit_as_terminated

_AVERAGING_EPOCHS = 1.0  # the span of the running average of the weights
_LEAST_BATCHES = 8  # an epoch passes over a small set several times, or it would hardly train
_WEIGHT_DECAY, _LARGEST_GRADIENT = 0.05, 5.0


class Trainable(Protocol):
    """An `nn.Module` that knows its loss, and how it likes to be trained."""

    learning_rate: float
    batch_size: int
    patience: int

    def loss(self, x: Tensor, y: Tensor) -> Tensor: ...
    def parameters(self) -> Iterator[torch.nn.Parameter]: ...
    def train(self, mode: bool = True) -> Self: ...
    def eval(self) -> Self: ...


class _Batches:
    """Shuffled indices. Indexing a whole batch at once is many times faster than a DataLoader."""

    def __init__(self, count: int, size: int, seed: int) -> None:
        self.count, self.batches, self.seed = count, max(1, count // size), seed
        self.passes = -(-_LEAST_BATCHES // self.batches)

    def __len__(self) -> int:
        return self.batches * self.passes

    def __iter__(self) -> Iterator[Tensor]:
        self.seed += 1
        generator = torch.Generator().manual_seed(self.seed)
        for _ in range(self.passes):
            yield from torch.randperm(self.count, generator=generator).tensor_split(self.batches)


class NetworkModule(lightning.LightningModule):
    """Keeps its results in buffers, which are all that comes back from DDP's processes."""

    losses: Tensor
    average: Tensor

    def __init__(self, network: Trainable, training: Examples, held: Examples | None, epochs: int) -> None:
        super().__init__()
        self.network, self.examples, self.held = network, training, held
        self.register_buffer("losses", torch.full((2, epochs), torch.nan))
        self.register_buffer(
            "average", torch.nn.utils.parameters_to_vector(network.parameters()).detach().cpu()
        )
        self.step_losses: list[Tensor] = []

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(
            self.parameters(), self.network.learning_rate, weight_decay=_WEIGHT_DECAY, fused=True
        )

    def on_fit_start(self) -> None:
        torch.manual_seed(self.examples.seed + self.global_rank)
        self.weights = list(self.parameters())
        # Lightning looks each of these up anew at every use, which a small network's step feels.
        self.own_share = slice(self.global_rank, None, self.trainer.world_size)
        self.flat_weights = [weight.detach().view(-1) for weight in self.weights]
        self.steps = 0

    def on_before_optimizer_step(self, _: Any) -> None:
        torch.nn.utils.clip_grad_norm_(self.weights, _LARGEST_GRADIENT, foreach=self.device.type != "mps")

    def training_step(self, batch: Tensor, _: int) -> Tensor:
        own = batch[self.own_share].to(self.examples.x.device)
        loss = self.network.loss(*(part.to(self.device) for part in self.examples.batch(own)))
        self.step_losses.append(loss.detach())
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        self.steps += 1
        span = min(1 + self.steps / 4, _AVERAGING_EPOCHS * self.trainer.num_training_batches)
        self.average.lerp_(torch.cat(self.flat_weights), 1 / span)

    def swap_in_average(self) -> None:
        """Exchange the weights with their running average, which is what predicts."""
        with torch.no_grad():
            sizes = [weight.numel() for weight in self.parameters()]
            for weight, average in zip(self.parameters(), self.average.split(sizes), strict=True):
                current = weight.flatten().clone()
                weight.copy_(average.view_as(weight))
                average.copy_(current)

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        self.losses[0, self.current_epoch] = torch.stack(self.step_losses).mean()
        self.step_losses.clear()
        if self.held is not None:
            self.swap_in_average()
            self.network.eval()
            parts = map(self.held.batch, torch.arange(self.held.count).split(512))
            total = sum(
                float(self.network.loss(x.to(self.device), y.to(self.device))) * len(x) for x, y in parts
            )
            self.network.train()
            self.swap_in_average()
            self.losses[1, self.current_epoch] = self.trainer.strategy.broadcast(total / self.held.count)
            best = int(self.losses[1, : self.current_epoch + 1].argmin())
            self.trainer.should_stop = self.current_epoch - best >= self.network.patience


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """A run fits many networks, and Lightning would greet each. The user's own levels come back after it."""
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield


def train(
    network: Trainable, training: Examples, held: Examples | None, epochs: int
) -> dict[str, list[float]]:
    """Train in place, stopping early if there are held-out examples. Return the losses by epoch."""
    device, module = training.x.device, NetworkModule(network.train(), training, held, epochs)
    several = training.processes > 1
    check_processes(training.processes, device)
    with _quiet_lightning():
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" and not several else training.processes,
            strategy="ddp_spawn" if several else "auto",
            plugins=[LightningEnvironment()],  # one job, even under Slurm
            max_epochs=epochs,
            use_distributed_sampler=False,
            barebones=True,
        )
        try:
            trainer.fit(module, _Batches(training.count, network.batch_size, training.seed))
        except SIGTERMException:  # It has no exit status, and would count as success.
            exit_as_terminated()
    module.swap_in_average()
    losses = module.losses[:, : int(module.losses[0].isfinite().sum())].tolist()
    if not losses[0] or not module.average.isfinite().all():
        raise EmgtorchError("training diverged; lower the head's learning_rate")
    return {"training": losses[0]} | ({} if held is None else {"validation": losses[1]})
