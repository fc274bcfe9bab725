"""Adjustments to Hydra's launchers and sweepers, mainly so that a sweep survives a job that is killed.

Hydra's launchers abort when a job crashes, runs out of memory or times out. So under joblib each job runs in
a subprocess, and submitit's launchers are replaced by those in hydra_plugins/emgtorch_launchers.py.
"""

import ctypes
import functools
import re
import struct
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

from hydra._internal.callbacks import Callbacks  # noqa: PLC2701  (Hydra's sweepers import it too.)
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import setup_globals
from hydra.types import HydraContext
from omegaconf import DictConfig, read_write

from emgtorch.cli.sweep import JobFunction
from emgtorch.errors import EmgtorchError
from emgtorch.runtime.terminal import concise_messages, force_utf8_output

_SUBMITIT_TARGET_PREFIX = "hydra_plugins.hydra_submitit_launcher.submitit_launcher."
_KILLED_MESSAGE = "it was killed or crashed, as happens when memory runs out"
# Constants of the Windows job object API.
_EXTENDED_LIMIT_INFORMATION = 9
_KILL_ON_JOB_CLOSE = 0x2000


@functools.cache
def _kill_children_on_exit() -> None:
    """On Windows, put this process in a job object that kills its children when it exits.

    Otherwise W&B's service would outlive a killed job, and keep the sweep's output open indefinitely.
    """
    if sys.platform == "win32":
        kernel32 = ctypes.WinDLL("kernel32")
        kernel32.CreateJobObjectW.restype = kernel32.GetCurrentProcess.restype = ctypes.c_void_p
        # Windows closes the handle when this process exits, even if it is killed.
        job_object = ctypes.c_void_p(kernel32.CreateJobObjectW(None, None))
        limits = struct.pack("=16xI124x", _KILL_ON_JOB_CLOSE)
        kernel32.SetInformationJobObject(job_object, _EXTENDED_LIMIT_INFORMATION, limits, len(limits))
        kernel32.AssignProcessToJobObject(job_object, ctypes.c_void_p(kernel32.GetCurrentProcess()))


def _run_in_worker(job_function: JobFunction, is_repeat: bool, hydra_state: Any) -> float | None:
    """Restore Hydra's global state in the subprocess, and run the job there."""
    _kill_children_on_exit()
    setup_globals()
    Singleton.set_state(hydra_state)
    force_utf8_output()
    with concise_messages(exits=False):
        return job_function(is_repeat)


def isolate_job(job_function: JobFunction, hydra_config: Any) -> JobFunction:
    """Wrap a job so that its crash does not break joblib's process pool.

    Args:
        job_function: The job.
        hydra_config: The `hydra` section of the config.

    Returns:
        Under joblib, a function that runs the job in a subprocess, and raises `EmgtorchError` if that is
        killed. Under any other launcher, `job_function` itself.
    """
    if "joblib" not in hydra_config.launcher["_target_"]:
        return job_function

    def run_in_subprocess(is_repeat: bool) -> float | None:
        from joblib.externals.loky import BrokenProcessPool, get_reusable_executor

        try:
            # The subprocess is reused for the next job, so torch is imported only once.
            executor = get_reusable_executor(max_workers=1)
            return executor.submit(_run_in_worker, job_function, is_repeat, Singleton.get_state()).result()
        except BrokenProcessPool as error:
            signal = re.search(r"SIG[A-Z]+", str(error).rpartition("exit codes")[2])
            raise EmgtorchError(_KILLED_MESSAGE + (f" ({signal[0]})" if signal else "")) from error

    return run_in_subprocess


def use_fault_tolerant_launcher(config: DictConfig) -> None:
    """Replace a submitit launcher in the config by emgtorch's class of the same name."""
    launcher = config.hydra.launcher
    with read_write(launcher):
        launcher["_target_"] = launcher["_target_"].replace(
            _SUBMITIT_TARGET_PREFIX, "hydra_plugins.emgtorch_launchers."
        )


def set_optuna_direction(config: DictConfig) -> None:
    """Make Optuna maximise. It minimises by default, but higher is better for every score."""
    sweeper = config.hydra.sweeper
    if "optuna" not in sweeper["_target_"]:
        return
    if "hydra.sweeper.direction=minimize" in config.hydra.overrides.hydra:
        raise EmgtorchError(
            "a job returns its accuracy or its R², so hydra.sweeper.direction must be maximize"
        )
    with read_write(sweeper):
        sweeper.direction = "maximize"


def check_optuna_storage(config: DictConfig) -> None:
    """Reject a database storage under Optuna 2, which Hydra's sweeper needs, with SQLAlchemy 2."""
    sweeper = config.hydra.sweeper
    storage = sweeper.get("storage") if "optuna" in sweeper["_target_"] else None
    if not storage or str(storage).startswith("redis"):
        return
    optuna = version("optuna")
    sqlalchemy = version("sqlalchemy")
    if optuna.startswith("2.") and not sqlalchemy.startswith("1."):
        raise EmgtorchError(
            f"hydra.sweeper.storage does not work with Optuna {optuna} and SQLAlchemy {sqlalchemy}; "
            'leave it out, or run: pip install hydra-optuna-sweeper "sqlalchemy<2"'
        )


def sweep_arguments(config: DictConfig) -> list[str]:
    """Return the overrides that a sweeper expands: the `params` of its config, and the command line's."""
    params = config.hydra.sweeper.get("params") or {}
    return [*(f"{key}={values}" for key, values in params.items()), *config.hydra.overrides.task]


def launch_jobs(
    config: DictConfig, task_function: Callable[[DictConfig], Any], job_overrides: Sequence[Sequence[str]]
) -> None:
    """Run extra jobs with the sweep's launcher, so that on a cluster they also run on the compute nodes.

    Args:
        config: The sweep's config.
        task_function: The function that Hydra calls for each job.
        job_overrides: The overrides of each job.
    """
    hydra = GlobalHydra.instance()
    context = HydraContext(config_loader=hydra.config_loader(), callbacks=Callbacks())
    launcher = Plugins.instance().instantiate_launcher(
        hydra_context=context, task_function=task_function, config=config
    )
    for job_return in launcher.launch(job_overrides, initial_job_idx=0):
        _ = job_return.return_value  # This property re-raises the job's exception.
