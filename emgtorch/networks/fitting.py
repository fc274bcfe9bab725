"""The training entry point: set up a Lightning `Trainer` and fit a network, in one process or under DDP."""

import functools
import hashlib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.pytorch import callbacks as pl_callbacks
from lightning.pytorch.loggers.logger import DummyLogger

from emgtorch.errors import EmgtorchError, warn
from emgtorch.heads.base import Head
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.networks.batches import Collate, SamplerState, TrainingBatches, ValidationBatches, keep_batch
from emgtorch.networks.callbacks import AtomicCheckpoints, LossBar, Resumable, WeightAverage
from emgtorch.networks.environment import lightning_context, select_devices
from emgtorch.networks.fit_state import FitState
from emgtorch.networks.module import FitHooks, NetworkModule
from emgtorch.networks.user_module import to_user_batch, with_fit_hooks
from emgtorch.runtime import process_group
from emgtorch.runtime.devices import seeded_rng
from emgtorch.runtime.fingerprint import fingerprint
from emgtorch.runtime.terminal import print_status
from emgtorch.training.checkpoints import read_checkpoint
from emgtorch.training.history import LossHistory
from emgtorch.training.settings import MAX_GRADIENT_NORM

_HASHED_WINDOWS = 64  # The checkpoint name includes about this many augmented windows.
_MONITOR_CALLBACKS = pl_callbacks.LearningRateMonitor, pl_callbacks.DeviceStatsMonitor
_AVERAGING_CALLBACKS = (
    pl_callbacks.StochasticWeightAveraging,
    getattr(pl_callbacks, "WeightAveraging", WeightAverage),
)


def _make_callbacks(fit: FitState) -> list[Any]:
    """Return the user's callbacks, plus a default for each role that they do not already fill."""
    training = fit.settings
    callbacks = [
        # If Lightning recognised this callback, every later fit would resume from its file.
        pl_callbacks.LambdaCallback(on_exception=callback.on_exception)
        if isinstance(callback, pl_callbacks.OnExceptionCheckpoint)
        else callback
        for callback in training.fresh_callbacks(fit.has_validation)
    ]

    def lacks(*callback_types: type) -> bool:
        return not any(isinstance(callback, callback_types) for callback in callbacks)

    if training.average and lacks(*_AVERAGING_CALLBACKS):
        callbacks.insert(0, WeightAverage())
    if fit.has_validation and lacks(pl_callbacks.EarlyStopping):
        callbacks.append(pl_callbacks.EarlyStopping("val_loss", patience=fit.network.patience, strict=False))
    if "enable_progress_bar" not in training.trainer and lacks(pl_callbacks.ProgressBar):
        callbacks.append(LossBar())
    if training.trainer.get("enable_checkpointing") and lacks(pl_callbacks.ModelCheckpoint):
        callbacks.append(pl_callbacks.ModelCheckpoint())
    return callbacks


def _make_loggers(context: FitContext, callbacks: list[Any]) -> Any:
    """Return the `logger` argument: the user's loggers and the tracked run's, or none with `logger=False`."""
    user_logger = context.training.trainer.get("logger", [])
    if user_logger is True:
        return True
    loggers = []
    if user_logger is not False:
        loggers = list(user_logger) if isinstance(user_logger, Iterable) else [user_logger]
        loggers.append(context.make_logger())
    if loggers := [logger for logger in loggers if logger]:
        return loggers
    monitors = [type(callback).__name__ for callback in callbacks if isinstance(callback, _MONITOR_CALLBACKS)]
    if monitors and process_group.is_rank_zero():
        warn(f"{monitors[0]} has no logger to write to; set one, or track the run in W&B")
    # In a cluster only rank 0 has the run's logger, and these callbacks raise without a logger.
    return DummyLogger() if monitors else False


def _make_trainer(
    module: FitHooks,
    context: FitContext,
    device: torch.device,
    epochs: int,
    callbacks: list[Any],
    resume_checkpoint: dict[str, Any] | None,
) -> lightning.Trainer:
    """Create the `Trainer`. The user's arguments override `defaults`, but not the devices or `required`."""
    user_args = context.training.trainer
    network = module.emgtorch_fit.network
    # A user's code may skip parameters, such as those of a projection head or of a second optimizer.
    setup = select_devices(
        context.training, device, isinstance(network, Head) and network.code_tags.user_defined
    )
    defaults: dict[str, Any] = {
        "gradient_clip_val": MAX_GRADIENT_NORM if module.automatic_optimization else None,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
    }
    required: dict[str, Any] = {
        "accelerator": device.type,
        "max_epochs": epochs,
        "callbacks": callbacks,
        "logger": _make_loggers(context, callbacks),
        "enable_checkpointing": any(isinstance(callback, pl_callbacks.Checkpoint) for callback in callbacks),
        "plugins": [setup.environment, AtomicCheckpoints(resume_checkpoint), *user_args.get("plugins", [])],
        "use_distributed_sampler": False,
    }
    if not module.emgtorch_fit.has_validation:
        required["limit_val_batches"] = 0
    try:
        return lightning.Trainer(**defaults | user_args | setup.arguments | required)
    except (ValueError, TypeError) as error:
        raise EmgtorchError(f"Lightning rejects these settings: {error}") from error


def _checkpoint_name(
    fit: FitState, examples: Examples, validation: Examples | None, epochs: int, world_size: int
) -> str:
    """Return a hash that distinguishes the fits of a run.

    Existing checkpoints are looked up by this name, so the hashed values must not change.
    """
    network = fit.network
    device = examples.y.device
    settings = fit.settings.describe(), getattr(network, "spec", None)
    sizes = torch.Size([2, epochs]), fit.seed, len(examples), validation and len(validation), world_size
    is_trainable = [weight.requires_grad for weight in network.parameters()]
    digest = hashlib.sha256(repr((settings, sizes, is_trainable)).encode())
    with seeded_rng(0, device):
        rows = torch.arange(0, len(examples), 1 + len(examples) // _HASHED_WINDOWS)
        probe, _ = examples.batch(rows, augment=True)
    for tensor in *network.state_dict().values(), examples.sample.y, probe:
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()


def _make_checkpoint_callback(
    fit: FitState,
    context: FitContext,
    examples: Examples,
    validation: Examples | None,
    epochs: int,
    world_size: int,
) -> Resumable | None:
    """Create the callback that writes this fit's checkpoints, or return None if there is no folder."""
    if context.checkpoints is None:
        return None
    file = context.checkpoints.file_for(_checkpoint_name(fit, examples, validation, epochs, world_size))
    data = [(split.sample.x, split.y, split.trials) for split in (examples, validation) if split is not None]
    return Resumable(file, context.training.checkpoint_s, fingerprint((context.fingerprint, data)))


@contextmanager
def _lightning_module(fit: FitState) -> Iterator[tuple[FitHooks, Collate]]:
    """Yield the user's own module or one that wraps the network, and the function that forms its batches."""
    network: Any = fit.network
    batch_info = fit.settings.batch_info
    user_module = network.lightning_module if isinstance(network, Head) else None
    if user_module is None:
        if batch_info:
            warn("batch_info has no effect, as the head is not a LightningModule of your own")
        yield NetworkModule(fit), keep_batch
        return
    with with_fit_hooks(user_module, fit) as module:
        raw_shape = network.blocks[0].shape if network.input_tags.raw_windows else None
        yield module, functools.partial(to_user_batch, raw_shape, batch_info)


def _sampler_state(module: lightning.LightningModule) -> SamplerState:
    """Return the epoch, rank and world size, which determine this process's batches."""
    return SamplerState(module.current_epoch, module.global_rank, module.trainer.world_size)


def _check_finite(network: torch.nn.Module, history: LossHistory, context: FitContext) -> None:
    """Raise if training ran no epoch, or diverged."""
    if not history.training:
        raise EmgtorchError(
            "training stopped before its first epoch; check the trainer's limits and callbacks"
        )
    if not math.isfinite(history.training[0]) or not all(w.isfinite().all() for w in network.parameters()):
        is_half = str(context.training.trainer.get("precision")) == "16-true"
        advice = "use the precision bf16-true or 16-mixed" if is_half else "lower the head's learning_rate"
        raise EmgtorchError(f"training diverged; {advice}")


def train(
    network: Any, examples: Examples, validation: Examples | None, epochs: int, context: FitContext
) -> LossHistory:
    """Train a network in place, resuming from a matching checkpoint if there is one.

    Args:
        network: A `Trainable`, on the same device as the examples.
        examples: The standardised training windows.
        validation: The standardised windows for early stopping, or None to train for all epochs.
        epochs: Maximum number of epochs.
        context: The seed, the training settings, the logger and the checkpoint folder.

    Returns:
        The training and validation losses by epoch.

    Raises:
        EmgtorchError: If Lightning rejects the settings, or training diverges.
    """
    device = examples.y.device
    active_cluster = process_group.current()
    world_size = active_cluster.size if active_cluster else context.training.process_count(device)
    fit = FitState(
        network.train(),
        context.training,
        context.seed,
        is_regression=examples.y.is_floating_point(),
        has_validation=validation is not None,
    )
    callbacks = _make_callbacks(fit)
    # Only the process that writes files reads the checkpoint. It broadcasts the contents to the others.
    ckpt_path = None
    resume_checkpoint = None
    if checkpointer := process_group.run_on_rank_zero(
        lambda: _make_checkpoint_callback(fit, context, examples, validation, epochs, world_size)
    ):
        callbacks.append(checkpointer)
        resume_checkpoint = process_group.run_on_rank_zero(
            lambda: read_checkpoint(checkpointer.file, checkpointer.fingerprint)
        )
        ckpt_path = checkpointer.file if resume_checkpoint else None
        if resume_checkpoint and process_group.is_rank_zero():
            print_status(f"Training resumes after epoch {resume_checkpoint['epoch'] + 1}, from {ckpt_path}")
    spawns = world_size > 1 and not active_cluster
    with _lightning_module(fit) as (module, collate), lightning_context(spawns):
        get_sampler_state = functools.partial(_sampler_state, module)
        train_loader = TrainingBatches(network, examples, context.seed, get_sampler_state, collate)
        val_loader: Any = [] if validation is None else ValidationBatches(network, validation, collate)
        trainer = _make_trainer(module, context, device, epochs, callbacks, resume_checkpoint)
        trainer.fit(module, train_loader, val_loader, ckpt_path=ckpt_path)
    # Lightning moves the network to the CPU at the end, and may leave it in half precision.
    network.float().to(device)
    _check_finite(network, fit.history, context)
    return fit.history
