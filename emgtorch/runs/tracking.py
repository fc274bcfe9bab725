"""Weights & Biases: one run for each job, online only for a user who has logged in and not turned it off."""

import netrc
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

from emgtorch.errors import warn
from emgtorch.options import parameters

_LONGEST_TAG = 64
_ARTIFACTS = {"models": ("model", "models"), "predictions": ("predictions", "predictions.csv")}
"""Each kind's type in W&B, and its place in a run's folder."""
_OFF = {"offline": "offline", "dryrun": "offline", "disabled": "disabled"}


def _wandb() -> Any:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    return wandb


def _has_stored_key(server: str) -> bool:
    """`wandb login` keeps a key for each server in the user's netrc file."""
    stated = os.environ.get("NETRC")
    for file in [Path(stated).expanduser()] if stated else [Path.home() / ".netrc", Path.home() / "_netrc"]:
        with suppress(OSError, UnicodeError, netrc.NetrcParseError):
            return urlsplit(server).netloc in netrc.netrc(file).hosts
    return False


def _logged_in(wandb: Any) -> bool:
    """Whether the user has logged in, found without a prompt or the network."""
    if "prompt" not in parameters(wandb.login):  # Its older releases cannot be told not to prompt.
        settings = wandb.setup().settings
        return bool(settings.api_key or settings.identity_token_file or _has_stored_key(settings.base_url))
    try:
        return bool(wandb.login(prompt=False, verify=False))
    except wandb.errors.Error:
        return False


def _latest_run_id(folder: Path) -> str | None:
    """W&B names each run's folder [offline-]run-DATE-ID."""
    runs = sorted(path.name.split("-")[-2:] for path in folder.glob("wandb/*run-*-*"))
    return runs[-1][1] if runs else None


@dataclass(frozen=True)
class Tracking:
    """Where runs go. "auto" follows wandb's settings: WANDB_MODE, `wandb offline` and `wandb disabled`."""

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: str = "emgtorch"
    entity: str | None = None
    group: str | None = None
    artifacts: Sequence[Literal["models", "predictions"]] = ()

    def resolved_mode(self) -> str:
        """The mode to use. Without a login, online would prompt for one, so it becomes offline."""
        if self.mode in _OFF:
            return self.mode
        if self.mode == "auto" and os.environ.get("WANDB_MODE") == "disabled":
            return "disabled"
        wandb = _wandb()
        stated = wandb.setup(wandb.Settings(mode="online") if self.mode == "online" else None).settings.mode
        if stated in _OFF:
            return _OFF[stated]
        if _logged_in(wandb):
            return "online"
        if "online" in (self.mode, os.environ.get("WANDB_MODE")):
            warn("W&B stays offline, as you have not run `wandb login`")
        return "offline"

    def _open(
        self,
        folder: Path,
        name: str,
        config: Mapping[str, Any],
        group: str | None,
        tags: Sequence[str],
    ) -> Any:
        mode = self.resolved_mode()
        if mode == "disabled":
            return None
        wandb = _wandb()
        earlier = None if config.get("overwrite") else _latest_run_id(folder)

        def start(mode: str) -> Any:
            return wandb.init(
                dir=folder,
                id=earlier,
                resume="allow" if earlier and mode == "online" else None,
                name=name,
                config=dict(config),
                tags=[tag[:_LONGEST_TAG] for tag in tags],
                mode=mode,
                reinit="create_new",
                settings=wandb.Settings(
                    silent=True, console="off", x_disable_stats=mode != "online", disable_git=True
                ),
                project=self.project,
                entity=self.entity,
                group=self.group or group,
            )

        try:
            return start(mode)
        except wandb.errors.Error as error:
            warn(f"W&B stays offline: {str(error).splitlines()[0]}")
            return start("offline")

    def log_artifacts(self, run: Any, folder: Path) -> None:
        """Add those that were asked for, and that the finished run in this folder has."""
        for name in self.artifacts:
            kind, place = _ARTIFACTS[name]
            if (folder / place).exists():
                run.log_artifact(str(folder / place), name=f"{name}-{run.id}", type=kind)

    @contextmanager
    def run(
        self, folder: Path, name: str, config: Mapping[str, Any], group: str | None, tags: Sequence[str]
    ) -> Iterator[Callable[[], Any]]:
        """Open a run and close it, so that the jobs of a sweep never merge.

        It opens while the job works. What is yielded waits for the run, and gives None if W&B is disabled.
        A job that goes on in its folder goes on in its W&B run too.
        """
        with ThreadPoolExecutor(1) as pool:
            opening = pool.submit(self._open, folder, name, config, group, tags)
            exit_code = 1
            try:
                yield opening.result
                exit_code = 0
            finally:
                # `with run` would print the traceback of an error that has its own message.
                if run := opening.result():
                    run.finish(exit_code)


class LiveLog:
    """Logs to W&B while a model is evaluated: each network as it trains, and each subject as it ends."""

    def __init__(self, run: Callable[[], Any]) -> None:
        self.run = run
        """It waits for the run to open, and gives None if there is none."""
        self._fits: Counter[str] = Counter()

    def has_curves_of(self, subject: str) -> bool:
        """Whether a network of this subject was logged as it trained."""
        return self._fits[f"subject {subject}"] > 0

    def logger(self, owner: str) -> Any:
        """A Lightning logger for the owner's next fit, logged as "OWNER/fit N"; None without a run."""
        if (run := self.run()) is None:
            return None
        from lightning.pytorch.loggers import WandbLogger

        self._fits[owner] += 1
        prefix = f"{owner}/fit {self._fits[owner]}"
        run.define_metric(f"{prefix}/*", step_metric="trainer/global_step", summary="none")
        logger = WandbLogger(experiment=run, prefix=prefix, save_dir=Path(run.dir).parents[2])
        logger.LOGGER_JOIN_CHAR = "/"
        return logger

    def subject_ended(self, number: int, subject: str, scores: Mapping[str, float]) -> None:
        """Log a subject's scores against its number, from 1."""
        if run := self.run():
            run.define_metric("by subject/*", step_metric="by subject/number", summary="none")
            named = {"number": number, "name": subject, **scores}
            run.log({f"by subject/{name}": value for name, value in named.items()})
