"""The runtime environment of a Lightning fit: devices, DDP strategy, logging and signal handling.

A fit is one step of a longer program, so Lightning's changes to global state are undone after it.
"""

import logging
import multiprocessing
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from emgtorch.errors import EmgtorchError
from emgtorch.runtime import process_group
from emgtorch.runtime.terminal import exit_as_terminated
from emgtorch.training.settings import Training

_LIGHTNING_DIR = Path(lightning.__file__).parent
_OPT_IN_PACKAGES = "callbacks", "profilers"  # These parts of Lightning log only if the user has enabled them.


class _ExternalEnvironment(LightningEnvironment):
    """A cluster environment for processes that an external launcher, such as srun or torchrun, started.

    Each process counts as a node with one device. Lightning would otherwise expect every process to see all
    the GPUs of its machine, which `srun --gpus-per-task=1` prevents.
    """

    def __init__(self, active_cluster: process_group.ProcessInfo) -> None:
        super().__init__()
        self._rank = active_cluster.rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self._rank

    def teardown(self) -> None:
        """Leave the launcher's environment variables in place for the next fit."""


class DeviceSetup(NamedTuple):
    """The `Trainer` arguments that select devices and strategy, and the cluster environment plugin."""

    arguments: dict[str, Any]
    environment: LightningEnvironment


def select_devices(
    training: Training, device: torch.device, find_unused_parameters: bool = False
) -> DeviceSetup:
    """Choose the devices and the DDP strategy of a fit.

    Args:
        training: The user's training settings.
        device: The device that holds the training data.
        find_unused_parameters: Whether DDP must allow for parameters that a step does not use.

    Returns:
        The setup for a launched cluster, for spawned local processes, or for a single process.
    """
    is_cuda = device.type == "cuda"
    strategy = training.trainer.get("strategy", "auto")
    suffix = "_find_unused_parameters_true" if find_unused_parameters else ""
    if active_cluster := process_group.current():
        devices = [torch.cuda.current_device()] if is_cuda else 1
        arguments = {
            "devices": devices,
            "num_nodes": active_cluster.size,
            "strategy": f"ddp{suffix}" if strategy in ("auto", "ddp") else strategy,
        }
        return DeviceSetup(arguments, _ExternalEnvironment(active_cluster))
    n_processes = training.process_count(device)
    if n_processes > 1:
        # Lightning's "ddp" would rerun the entire script, and each copy would write its results.
        strategy = f"ddp_spawn{suffix}" if strategy in ("auto", "ddp") else strategy
        arguments = {"devices": training.trainer.get("devices", n_processes), "strategy": strategy}
        return DeviceSetup(arguments, LightningEnvironment())
    return DeviceSetup({"devices": [device.index or 0] if is_cuda else 1}, LightningEnvironment())


def _should_log(record: logging.LogRecord) -> bool:
    """Filter out Lightning's start-up messages, which would repeat for every network of a run."""
    source = Path(record.pathname)
    is_start_up = source.is_relative_to(_LIGHTNING_DIR) and source.parent.name not in _OPT_IN_PACKAGES
    return record.levelno >= logging.ERROR or not is_start_up


@contextmanager
def lightning_context(spawns: bool) -> Iterator[None]:
    """Prepare the process for one Lightning fit, and restore it afterwards.

    It silences Lightning's start-up logs and warnings. Ctrl-C raises `KeyboardInterrupt`, SIGTERM exits with
    a failure status, and a misconfiguration raises `EmgtorchError`.

    Args:
        spawns: Whether the fit starts DDP child processes.
    """
    sigint_handler = signal.getsignal(signal.SIGINT)
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for name in [name for name in logging.root.manager.loggerDict if name.startswith("lightning.")]:
            logger = logging.getLogger(name)
            logger.addFilter(_should_log)
            stack.callback(logger.removeFilter, _should_log)
        # Lightning reads its rank from SLURM_PROCID, so an independent Slurm task would log nothing.
        active_cluster = process_group.current()
        rank_holder: Any = rank_zero_only
        stack.callback(setattr, rank_holder, "rank", rank_holder.rank)
        rank_holder.rank = active_cluster.rank if active_cluster else 0
        if spawns:
            # A child process inherits its parent's start method, and would not recognise joblib's.
            stack.callback(multiprocessing.set_start_method, multiprocessing.get_start_method(True), True)
            multiprocessing.set_start_method("spawn", True)
        try:
            yield
        except SIGTERMException:  # This exception has no exit status, so it would count as success.
            exit_as_terminated()
        except SystemExit as system_exit:
            if not isinstance(system_exit.__context__, KeyboardInterrupt):
                raise
            # On Ctrl-C, Lightning exits with status 1 and ignores the signal from then on.
            signal.signal(signal.SIGINT, sigint_handler)
            raise system_exit.__context__ from None
        except MisconfigurationException as error:
            raise EmgtorchError(f"Lightning rejects these settings: {error}") from error
