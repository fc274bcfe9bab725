"""Hydra launchers for submitit that continue a sweep when a job is killed, runs out of memory or times out.

Hydra accepts launchers only from the `hydra_plugins` namespace, and imports all of it at start-up. So this
module imports submitit and emgtorch only when a launcher is used.
"""

import dataclasses
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from omegaconf import open_dict

_MIN_POLL_S = 1.0
_MAX_POLL_S = 30.0
_POLL_BACKOFF = 1.1  # The interval grows by this factor, to limit the load on Slurm.
_FILE_DELAY_S = 60.0  # A shared file system may take this long to show a result.
_CAUSE_BY_STATE = {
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


def slurm_state(job_id: str) -> str:
    """Return a job's state, or "" if Slurm does not answer. squeue works even without accounting."""
    command = ["squeue", "--noheader", "--array", "--states=all", "--format=%T", f"--jobs={job_id}"]
    process = subprocess.run(command, capture_output=True, text=True)
    if process.returncode and "Invalid job id" not in process.stderr:
        return ""
    return process.stdout.strip() or "COMPLETED"  # Slurm drops a job a few minutes after it ends.


def _wait_for_job(job: Any) -> str | None:
    """Wait for a submitit job to end. Return why it wrote no result, or None if it wrote one."""
    import submitit

    def has_result() -> bool:
        # Listing the folder refreshes a network file system's cache.
        return job.paths.result_pickle in job.paths.folder.iterdir()

    poll_s = _MIN_POLL_S
    state = ""
    while not has_result() and state not in _CAUSE_BY_STATE:
        time.sleep(poll_s)
        if isinstance(job, submitit.SlurmJob):
            state = slurm_state(job.job_id)
            poll_s = min(_POLL_BACKOFF * poll_s, _MAX_POLL_S)
        elif job.done():
            state = "FAILED"
    deadline = time.monotonic() + (_FILE_DELAY_S if state == "COMPLETED" else 0)
    while not has_result() and time.monotonic() < deadline:
        time.sleep(_MIN_POLL_S)
    return None if has_result() else _CAUSE_BY_STATE[state]


class _FaultTolerantLauncher(Launcher):
    """Launcher that submits jobs as Hydra's does, but records a killed job and awaits the others."""

    cluster: ClassVar[str]  # submitit's name for the executor

    def __init__(self, **settings: Any) -> None:
        from hydra_plugins.hydra_submitit_launcher import submitit_launcher

        # Hydra's launcher is also the callable that each submitted job runs.
        self._hydra_launcher = getattr(submitit_launcher, f"{self.cluster.capitalize()}Launcher")(**settings)

    def setup(self, **context: Any) -> None:
        self._hydra_launcher.setup(**context)

    def _make_executor(self) -> Any:
        """Create submitit's executor. Its cluster-specific settings need the cluster's name as a prefix."""
        import submitit
        from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf

        common = {field.name for field in dataclasses.fields(BaseQueueConf)}
        settings = {
            name if name in common else f"{self.cluster}_{name}": value
            for name, value in self._hydra_launcher.params.items()
        }
        folder = settings.pop("submitit_folder")
        retries_key = f"{self.cluster}_max_num_timeout"
        init_options = {retries_key: settings.pop(retries_key)} if retries_key in settings else {}
        executor = submitit.AutoExecutor(folder, self.cluster, **init_options)
        executor.update_parameters(**settings)
        return executor

    def _record_killed_job(self, job: Any, overrides: list[str], index: int, cause: str) -> None:
        """Record a job's failure. Its folder is computed as Hydra does, since a queued job has none yet."""
        from emgtorch.cli.sweep import record_killed_job

        config = self._hydra_launcher.hydra_context.config_loader.load_sweep_config(
            self._hydra_launcher.config, overrides
        )
        with open_dict(config):
            config.hydra.job.id = job.job_id
            config.hydra.job.num = index
        folder = Path(str(config.hydra.sweep.dir), str(config.hydra.sweep.subdir))
        task_overrides = list(config.hydra.overrides.task)
        record_killed_job(
            folder,
            task_overrides,
            {"overwrite": config.get("overwrite")},
            f"{cause}; its log is {job.paths.stderr}",
        )

    def _await_result(self, job: Any, overrides: list[str], index: int) -> JobReturn:
        """Wait for a job and return its result. A killed job is recorded and reported as completed."""
        import submitit

        cause = _wait_for_job(job)
        if cause is None:
            try:
                job_return = job.result()
                if job_return.status == JobStatus.FAILED:
                    raise job_return._return_value  # noqa: SLF001  (`return_value` would also print)
                return job_return
            except submitit.core.utils.UncompletedJobError as error:
                cause = _CAUSE_BY_STATE["TIMEOUT" if "timed-out" in str(error) else "FAILED"]
        self._record_killed_job(job, overrides, index, cause)
        return JobReturn(status=JobStatus.COMPLETED)

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        """Submit the jobs as one array, and wait for all of them."""
        if (mode := self._hydra_launcher.config.hydra.sweep.get("mode")) is not None:
            Path(self._hydra_launcher.config.hydra.sweep.dir).chmod(int(str(mode), 8))
        indexed = [(list(overrides), index) for index, overrides in enumerate(job_overrides, initial_job_idx)]
        calls = [
            (overrides, "hydra.sweep.dir", index, f"job_id_for_{index}", Singleton.get_state())
            for overrides, index in indexed
        ]
        jobs = self._make_executor().map_array(self._hydra_launcher, *zip(*calls, strict=True))
        return [
            self._await_result(job.task(0), *arguments) for job, arguments in zip(jobs, indexed, strict=True)
        ]


class SlurmLauncher(_FaultTolerantLauncher):
    """Runs a sweep as a Slurm job array."""

    cluster = "slurm"


class LocalLauncher(_FaultTolerantLauncher):
    """Runs a sweep as local processes, through submitit."""

    cluster = "local"
