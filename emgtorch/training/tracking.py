"""Weights & Biases: one run for each job, online only for a user who has logged in."""

import netrc
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlparse

from emgtorch.errors import EmgtorchWarning


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for file in (
        [os.environ["NETRC"]] if "NETRC" in os.environ else [Path.home() / ".netrc", Path.home() / "_netrc"]
    ):
        try:
            return host in netrc.netrc(file).hosts
        except (OSError, netrc.NetrcParseError):
            continue
    return False


@dataclass(frozen=True)
class Tracking:
    """Where runs go. "auto" follows WANDB_MODE if that is set."""

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: str = "emgtorch"
    entity: str | None = None
    group: str | None = None

    def resolved_mode(self) -> str:
        """The mode to use. Without a login, online would prompt for one, so it becomes offline."""
        asked = os.environ.get("WANDB_MODE", "auto") if self.mode == "auto" else self.mode
        if asked == "online" and not _logged_in():
            warnings.warn(
                "W&B stays offline, as you have not run `wandb login`", EmgtorchWarning, stacklevel=2
            )
        return asked if asked in ("offline", "disabled") else "online" if _logged_in() else "offline"

    @contextmanager
    def run(
        self, folder: Path, name: str, config: Mapping[str, Any], group: str | None, tags: Sequence[str]
    ) -> Iterator[Any]:
        """Open a run and close it, so that the jobs of a sweep never merge. Yields None if disabled."""
        mode: Any = self.resolved_mode()
        if mode == "disabled":
            yield None
            return
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        def start(mode: Any) -> Any:
            settings = wandb.Settings(
                silent=True, console="off", x_disable_stats=mode != "online", disable_git=True
            )
            names: dict[str, Any] = {
                "project": self.project,
                "entity": self.entity,
                "group": self.group or group,
            }
            return wandb.init(
                dir=folder,
                name=name,
                config=dict(config),
                tags=list(tags),
                mode=mode,
                reinit="create_new",
                settings=settings,
                **names,
            )

        try:
            run = start(mode)
        except wandb.errors.Error as error:
            warnings.warn(f"W&B stays offline: {str(error).splitlines()[0]}", EmgtorchWarning, stacklevel=2)
            run = start("offline")
        exit_code = 1
        try:  # `with run` would print the traceback of an error that has its own message
            yield run
            exit_code = 0
        finally:
            run.finish(exit_code)


def log_metrics(run: Any, summary: Mapping[str, Any]) -> None:
    """Log a training run's scores, and each subject's curves."""
    for subject, own in summary["subjects"].items():
        for name, curve in own["curves"].items():
            prefix = f"{name} of subject {subject}"
            run.define_metric(f"{prefix}/*", step_metric=f"{prefix}/step")
            for step, values in enumerate(zip(*curve["series"].values(), strict=True), 1):
                run.log(
                    {
                        f"{prefix}/{key}": value
                        for key, value in zip(["step", *curve["series"]], [step, *values], strict=True)
                    }
                )
    run.log({name: value for name, value in summary.items() if isinstance(value, float | bool)})


def log_report(
    run: Any, tables: Mapping[str, tuple[Sequence[str], Sequence[Sequence[Any]]]], folder: Path
) -> None:
    """Log a report's tables, figures and page."""
    import wandb

    items: dict[str, Any] = {
        name: wandb.Table(columns=list(header), data=[list(row) for row in rows], allow_mixed_types=True)
        for name, (header, rows) in tables.items()
    }
    items |= {
        f"figures/{file.stem}": wandb.Image(str(file)) for file in sorted((folder / "figures").glob("*.png"))
    }
    run.log(
        items | {"report": wandb.Html((folder / "report.html").read_text(encoding="utf-8"), inject=False)}
    )
