"""Training a network with Lightning, in one process or under DDP."""

import hashlib
import logging
import multiprocessing
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol

import lightning
import torch
import torchmetrics
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import Tensor

from emgtorch import cluster
from emgtorch.errors import EmgtorchError
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.networks.callbacks import AtomicCheckpoints, LossBar, Resumable, WeightAverage
from emgtorch.terminal import exit_as_terminated, say
from emgtorch.training.checkpoints import read_checkpoint
from emgtorch.training.settings import LARGEST_GRADIENT, Training

_LEAST_BATCHES = 8  # an epoch passes over a small set several times, or it would hardly train
_VALIDATED_AT_ONCE = 512


class Trainable(Protocol):
    """An `nn.Module` that knows its loss, and how it likes to be trained."""

    learning_rate: float
    batch_size: int
    patience: int

    def items(self, examples: Examples, generator: torch.Generator) -> Tensor:
        """The windows that a pass over the examples takes: (items), or sequences (items, span).

        A sequence that is too short ends in -1.
        """

    def opinions(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each set of scores (windows, outputs) that it learns from, with its truth. Its own is first.

        Scores may also be (sequences, span, outputs), of which those beyond a sequence's end are dropped.
        """

    def error(self, scores: Tensor, y: Tensor) -> Tensor:
        """Its usual loss."""

    def parameters(self) -> Iterator[torch.nn.Parameter]: ...
    def state_dict(self) -> dict[str, Any]: ...


class _Batch(NamedTuple):
    x: Tensor
    y: Tensor
    real: Tensor
    """Its windows, counted through all its sequences, that do not lie beyond a sequence's end."""


def _batches(examples: Examples, items: Sequence[Tensor], augment: bool) -> Iterator[_Batch]:
    """Their numbers go to the device together, so that no step uploads anything or waits for a count."""
    real, device = [(own.flatten() >= 0).nonzero()[:, 0] for own in items], examples.y.device
    moved = (torch.cat(list(parts)).to(device).split([*map(len, parts)]) for parts in (items, real))
    for picks, rows in zip(*moved, strict=True):
        yield _Batch(*examples.batch(picks, augment), rows)


class _Epochs:
    """Each epoch's shuffled batches. Indexing a batch at once is many times faster than a DataLoader."""

    def __init__(self, module: "NetworkModule") -> None:
        self._module = module
        count = len(module.network.items(module.examples, torch.Generator()))
        self._batches = max(1, count // module.network.batch_size)
        self._passes = -(-_LEAST_BATCHES // self._batches)

    def __len__(self) -> int:
        return self._batches * self._passes

    def __iter__(self) -> Iterator[_Batch]:
        module, examples = self._module, self._module.examples
        generator = torch.Generator().manual_seed(module.seed + 1 + module.current_epoch)
        rank, processes = module.global_rank, module.trainer.world_size
        shares = []
        for _ in range(self._passes):
            items = module.network.items(examples, generator)
            for batch in items[torch.randperm(len(items), generator=generator)].tensor_split(self._batches):
                shares.append(batch[rank % len(batch) :: processes])
        return _batches(examples, shares, augment=True)


class _Validation:
    """The held-out windows, as they are and in order."""

    def __init__(self, network: Trainable, held: Examples) -> None:
        self._held, items = held, network.items(held, torch.Generator().manual_seed(0))
        self._batches = items.split(max(1, _VALIDATED_AT_ONCE // items[0].numel()))

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[_Batch]:
        return _batches(self._held, self._batches, augment=False)


class NetworkModule(lightning.LightningModule):
    """Trains `network` on batches of (columns, truth).

    It logs `train_loss`, `learning_rate`, `val_loss`, and `val_accuracy` or `val_r2`.
    """

    losses: Tensor
    """Those of training and validation by epoch. Only buffers come back from DDP's processes."""

    def __init__(
        self,
        network: Trainable,
        examples: Examples,
        held: Examples | None,
        epochs: int,
        training: Training,
        seed: int,
    ) -> None:
        super().__init__()
        self.network, self.examples, self.held, self.settings = network, examples, held, training
        self.seed = seed
        self.error = training.loss or network.error
        self.register_buffer("losses", torch.full((2, epochs), torch.nan))
        self.regresses = examples.y.is_floating_point()
        self.metric = torchmetrics.R2Score() if self.regresses else torchmetrics.MeanMetric()
        self._step_losses: list[Tensor] = []

    def configure_optimizers(self) -> Any:
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        optimizer = self.settings.make_optimizer(weights, self.network.learning_rate)
        if self.settings.scheduler is None:
            return optimizer
        schedule = self.settings.make_schedule(
            optimizer,
            epochs=self.losses.shape[1],
            steps=int(self.trainer.estimated_stepping_batches),
            monitor="train_loss" if self.held is None else "val_loss",
        )
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def train_dataloader(self) -> Any:
        return _Epochs(self)

    def val_dataloader(self) -> Any:
        return [] if self.held is None else _Validation(self.network, self.held)

    def on_fit_start(self) -> None:
        torch.manual_seed(self.seed + self.global_rank)
        # Logging a step costs a small network dearly, so it logs only those that a logger will take.
        self._steps_between_logs = self.trainer.log_every_n_steps if self.trainer.loggers else 0  # type: ignore[attr-defined]

    def transfer_batch_to_device(self, batch: _Batch, device: torch.device, _: int) -> _Batch:
        """Lightning's own walks through the batch by reflection, which a small network feels."""
        return batch if batch.x.device == device else _Batch(*(part.to(device) for part in batch))

    def _opinions(self, batch: _Batch) -> list[tuple[Tensor, Tensor]]:
        return [
            (scores.flatten(0, 1)[batch.real], y.flatten(0, 1)[batch.real])
            if scores.ndim == 3
            else (scores, y)
            for scores, y in self.network.opinions(batch.x, batch.y)
        ]

    def _loss(self, opinions: list[tuple[Tensor, Tensor]]) -> Tensor:
        if len(opinions) == 1:
            return self.error(*opinions[0])
        return torch.stack([self.error(scores, y) for scores, y in opinions]).mean()

    def training_step(self, batch: _Batch, _: int) -> Tensor:
        loss = self._loss(self._opinions(batch))
        self._step_losses.append(loss.detach())
        if self._steps_between_logs and (self.global_step + 1) % self._steps_between_logs == 0:
            self.log("train_loss_step", loss)
        return loss

    def validation_step(self, batch: _Batch, _: int) -> None:
        opinions = self._opinions(batch)
        scores, y = opinions[0]
        self.metric.update(*((scores.float(), y) if self.regresses else (scores.argmax(1) == y,)))
        self.log("val_loss", self._loss(opinions), prog_bar=True, batch_size=len(y), sync_dist=True)
        self.log("val_r2" if self.regresses else "val_accuracy", self.metric, prog_bar=True)

    def on_train_epoch_end(self) -> None:
        loss = torch.stack(self._step_losses).float().mean()
        self._step_losses.clear()
        self.log("train_loss", loss, prog_bar=True, sync_dist=True)
        self.log("learning_rate", self.trainer.optimizers[0].param_groups[0]["lr"])
        self.losses[0, self.current_epoch] = loss
        self.losses[1, self.current_epoch] = self.trainer.callback_metrics.get("val_loss", torch.nan)


class _Launched(LightningEnvironment):
    """The processes of a cluster that has been joined."""

    def __init__(self, joined: cluster.Cluster) -> None:
        super().__init__()
        self._joined = joined

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._joined.local_rank

    def node_rank(self) -> int:
        return self._joined.rank * self._joined.nodes // self._joined.size

    def teardown(self) -> None:
        """The environment stays as the launcher made it, for the next fit."""


def _placement(training: Training, device: torch.device) -> tuple[dict[str, Any], LightningEnvironment]:
    """The trainer's arguments that say where it runs, and its environment."""
    if joined := cluster.joined():
        placement = {"devices": joined.size // joined.nodes, "num_nodes": joined.nodes}
        return placement | {"strategy": training.trainer.get("strategy", "ddp")}, _Launched(joined)
    count = training.process_count(device)
    if count > 1:
        # Lightning's "ddp" would run the whole program again, and each copy would write its results.
        strategy = training.trainer.get("strategy", "auto")
        strategy = "ddp_spawn" if strategy in ("auto", "ddp") else strategy
        return {
            "devices": training.trainer.get("devices", count),
            "strategy": strategy,
        }, LightningEnvironment()
    return {"devices": [device.index or 0] if device.type == "cuda" else 1}, LightningEnvironment()


@contextmanager
def _around_lightning(spawns: bool) -> Iterator[None]:
    """A run fits many networks, and Lightning would greet each. The user's own levels come back after it."""
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        if spawns:
            # A child takes over its parent's way of starting processes, and would not know joblib's.
            stack.callback(multiprocessing.set_start_method, multiprocessing.get_start_method(True), True)
            multiprocessing.set_start_method("spawn", True)
        try:
            yield
        except SIGTERMException:  # It has no exit status, and would count as success.
            exit_as_terminated()
        except MisconfigurationException as error:
            raise EmgtorchError(f"Lightning refuses these settings: {error}") from error


def _identity(module: NetworkModule, processes: int) -> str:
    """A hash of all that decides a fit, so that no other fit goes on from its checkpoint."""
    network, examples = module.network, module.examples
    settings = module.settings.describe(), getattr(network, "spec", None)
    sizes = module.losses.shape, module.seed, len(examples), module.held and len(module.held), processes
    learning = [weight.requires_grad for weight in network.parameters()]
    digest = hashlib.sha256(repr((settings, sizes, learning)).encode())
    with torch.random.fork_rng(devices=[examples.y.device] if examples.y.is_cuda else []):
        torch.manual_seed(0)
        some = examples.batch(torch.arange(0, len(examples), 1 + len(examples) // 64), augment=True)[0]
    for tensor in *network.state_dict().values(), examples.sample.y, some:
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()


def _callbacks(module: NetworkModule) -> list[Any]:
    """The user's, and ours for each job that they leave undone."""
    training, validates = module.settings, module.held is not None
    callbacks = training.fresh_callbacks(validates)

    def lacks(kind: type) -> bool:
        return not any(isinstance(callback, kind) for callback in callbacks)

    if training.average:
        callbacks.insert(0, WeightAverage())
    if validates and lacks(EarlyStopping):
        callbacks.append(EarlyStopping("val_loss", patience=module.network.patience))
    if "enable_progress_bar" not in training.trainer and lacks(ProgressBar):
        callbacks.append(LossBar())
    if training.trainer.get("enable_checkpointing") and lacks(ModelCheckpoint):
        callbacks.append(ModelCheckpoint())
    return callbacks


def _loggers(context: FitContext) -> Any:
    """The user's own, and that of a tracked run. With `logger=False` there is neither."""
    own = context.training.trainer.get("logger", [])
    if isinstance(own, bool):
        return own
    return (
        list(filter(None, [*(own if isinstance(own, Iterable) else [own]), context.make_logger()])) or False
    )


def _trainer(
    module: NetworkModule, context: FitContext, callbacks: list[Any], resumed: dict[str, Any] | None
) -> lightning.Trainer:
    training, device = module.settings, module.examples.y.device
    placement, environment = _placement(training, device)
    usual: dict[str, Any] = {
        "gradient_clip_val": LARGEST_GRADIENT,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
    }
    ours: dict[str, Any] = {
        "accelerator": device.type,
        "max_epochs": module.losses.shape[1],
        "callbacks": callbacks,
        "logger": _loggers(context),
        "enable_checkpointing": any(isinstance(own, Resumable | ModelCheckpoint) for own in callbacks),
        "plugins": [environment, AtomicCheckpoints(resumed), *training.trainer.get("plugins", [])],
        "use_distributed_sampler": False,
    }
    unvalidated: dict[str, Any] = {"limit_val_batches": 0} if module.held is None else {}
    try:
        return lightning.Trainer(**usual | training.trainer | placement | ours | unvalidated)
    except (ValueError, TypeError) as error:
        raise EmgtorchError(f"Lightning refuses these settings: {error}") from error


def train(
    network: Any, examples: Examples, held: Examples | None, epochs: int, context: FitContext
) -> dict[str, list[float]]:
    """Train a `Trainable` in place, and stop early by the `held` examples. Return the losses by epoch."""
    training, joined = context.training, cluster.joined()
    module = NetworkModule(network.train(), examples, held, epochs, training, context.seed)
    processes = joined.size if joined else training.process_count(examples.y.device)
    callbacks, resumed = _callbacks(module), None
    folder = context.checkpoints
    if file := cluster.from_writer(lambda: folder.file_for(_identity(module, processes)) if folder else None):
        resumed = cluster.from_writer(lambda: read_checkpoint(file))
        callbacks.append(Resumable(file, training.checkpoint_s))
        if resumed and cluster.is_writer():
            say(f"Training goes on after epoch {resumed['epoch'] + 1}, from {file}")
    with _around_lightning(spawns=processes > 1 and not joined):
        _trainer(module, context, callbacks, resumed).fit(module, ckpt_path=file if resumed else None)
    network.float().to(examples.y.device)
    losses = module.losses[:, : int(module.losses[0].isfinite().sum())].tolist()
    if not losses[0] or not all(weight.isfinite().all() for weight in network.parameters()):
        raise EmgtorchError("training diverged; lower the head's learning_rate")
    return {"training": losses[0]} | ({} if held is None else {"validation": losses[1]})
