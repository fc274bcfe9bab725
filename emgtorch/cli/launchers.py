"""Keeping a sweep going when one of its jobs is killed, runs out of memory or times out.

Hydra's launchers give up at the first job that dies, and Hydra takes no launcher from another namespace. So
a job of joblib's runs in a process of its own, and submitit's way of waiting is replaced during a sweep.
"""

import ctypes
import functools
import re
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, setup_globals
from omegaconf import DictConfig, open_dict

from emgtorch.cli.sweep import note_death
from emgtorch.errors import EmgtorchError
from emgtorch.terminal import plain_messages, write_utf8

Work = Callable[[], None]
_SOONEST_S, _LATEST_S = 1.0, 30.0  # Slurm is asked ever less often, to spare it.
_FILE_DELAY_S = 60.0  # A shared file system may take this long to show a result.
_EXTENDED_LIMITS, _KILL_ON_JOB_CLOSE = 9, 0x2000  # These are Windows' own numbers.
_ENDINGS = {
    "CANCELLED": "it was cancelled",
    "TIMEOUT": "it reached its time limit; raise hydra.launcher.timeout_min",
    "DEADLINE": "it reached its deadline",
    "OUT_OF_MEMORY": "it ran out of memory; raise hydra.launcher.mem_gb",
    "NODE_FAIL": "its node failed",
    "BOOT_FAIL": "its node did not start",
    "PREEMPTED": "it was preempted",
    "FAILED": "it was killed or crashed, as happens when memory runs out",
    "COMPLETED": "it ended with no result",
}


@functools.cache
def _end_children_with_this_process() -> None:
    """On Windows, W&B's service would outlive a killed job, and keep the sweep's output open for ever."""
    if sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = ctypes.c_void_p
        # Windows closes the handle as this process ends, however it ends.
        group = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        limits = struct.pack("=16xI124x", _KILL_ON_JOB_CLOSE)
        kernel.SetInformationJobObject(group, _EXTENDED_LIMITS, limits, len(limits))
        kernel.AssignProcessToJobObject(group, ctypes.c_void_p(kernel.GetCurrentProcess()))


def _in_worker(work: Work, hydras_state: Any) -> None:
    _end_children_with_this_process()
    setup_globals()
    Singleton.set_state(hydras_state)
    write_utf8()
    with plain_messages(exits=False):
        work()


def shielded(work: Work, hydra: Any) -> Work:
    """The work, in such a form that its death does not end the launcher's pool of processes."""
    if "joblib" not in hydra.launcher["_target_"]:
        return work

    def in_own_process() -> None:
        from joblib.externals.loky import BrokenProcessPool, get_reusable_executor

        try:
            # The process stays for the next job, so it imports torch only once.
            get_reusable_executor(max_workers=1).submit(_in_worker, work, Singleton.get_state()).result()
        except BrokenProcessPool as error:
            signal = re.search(r"SIG[A-Z]+", str(error).rpartition("exit codes")[2])
            raise EmgtorchError(_ENDINGS["FAILED"] + (f" ({signal[0]})" if signal else "")) from error

    return in_own_process


def slurm_state(job_id: str) -> str:
    """A job's state, or "" if Slurm does not answer. squeue knows it even where accounting is off."""
    command = ["squeue", "--noheader", "--array", "--states=all", "--format=%T", f"--jobs={job_id}"]
    answer = subprocess.run(command, capture_output=True, text=True)
    if answer.returncode and "Invalid job id" not in answer.stderr:
        return ""
    return answer.stdout.strip() or "COMPLETED"  # Slurm forgets a job some minutes after its end.


def _ending(job: Any) -> str | None:
    """Wait for a job of submitit's. Return why it left no result, or None if it left one."""
    import submitit

    def has_result() -> bool:
        # Listing the folder makes a network file system look again.
        return job.paths.result_pickle in job.paths.folder.iterdir()

    pause_s, state = _SOONEST_S, ""
    while not has_result() and state not in _ENDINGS:
        time.sleep(pause_s)
        if isinstance(job, submitit.SlurmJob):
            state, pause_s = slurm_state(job.job_id), min(1.1 * pause_s, _LATEST_S)
        elif job.done():
            state = "FAILED"
    deadline = time.monotonic() + (_FILE_DELAY_S if state == "COMPLETED" else 0)
    while not has_result() and time.monotonic() < deadline:
        time.sleep(_SOONEST_S)
    return None if has_result() else _ENDINGS[state]


def _note_death(job: Any, cause: str) -> None:
    """A job that was cancelled in the queue has no folder yet, so its place is worked out as Hydra would."""
    submission = job.submission()
    launcher, (overrides, _, number, *_) = submission.function, submission.args
    config = launcher.hydra_context.config_loader.load_sweep_config(launcher.config, overrides)
    with open_dict(config):
        config.hydra.job.id, config.hydra.job.num = job.job_id, number
    folder = Path(str(config.hydra.sweep.dir), str(config.hydra.sweep.subdir))
    note_death(folder, list(config.hydra.overrides.task), f"{cause}; its log is {job.paths.stderr}")


def _results(job: Any, of_finished_job: Callable[[Any], list[Any]]) -> list[Any]:
    import submitit

    cause = _ending(job)
    if cause is None:
        try:
            (returned,) = of_finished_job(job)
            if returned.status == JobStatus.FAILED:
                raise returned._return_value  # noqa: SLF001  (`return_value` would also print)
            return [returned]
        except submitit.core.utils.UncompletedJobError as error:
            cause = _ENDINGS["TIMEOUT" if "timed-out" in str(error) else "FAILED"]
    _note_death(job, cause)
    return [JobReturn(status=JobStatus.COMPLETED)]


@contextmanager
def outlasting_jobs(config: DictConfig) -> Iterator[None]:
    """In the block, a job of submitit's that dies is noted for the ranking, and the others are awaited."""
    if "submitit" not in config.hydra.launcher["_target_"]:
        yield
        return
    import submitit

    with (
        mock.patch.object(submitit.Job, "results", functools.partialmethod(_results, submitit.Job.results)),
        mock.patch.object(submitit.SlurmJob.watcher, "update"),  # It asks sacct, which needs accounting.
    ):
        yield
