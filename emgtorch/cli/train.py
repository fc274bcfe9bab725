"""`emgtorch train`: the one place that knows Hydra."""

import os
import re
import sys
import traceback
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from emgtorch import atomic
from emgtorch.errors import EmgtorchError
from emgtorch.options import unknown
from emgtorch.terminal import plain_messages, show_table

_PACKAGE = Path(__file__).parents[1]
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_FAILURE, _OVERRIDES = "error.txt", "overrides.txt"


def _job(config: DictConfig) -> None:
    from emgtorch.cli.job import run_job

    context = HydraConfig.get()
    folder = Path(context.runtime.output_dir)
    if context.mode != RunMode.MULTIRUN:
        with plain_messages():
            run_job(_resolved(config), folder, None)
        return
    try:  # a failure must not stop the other jobs; the ranking reports it
        with plain_messages():
            print(f"\nJob {context.job.num}: {' '.join(context.overrides.task)}", flush=True)
            (folder / _FAILURE).unlink(missing_ok=True)
            if not (folder / _OVERRIDES).exists() or config.overwrite:
                atomic.write_text(folder / _OVERRIDES, "\n".join(context.overrides.task))
            run_job(_resolved(config), folder, "-".join(Path(context.sweep.dir).resolve().parts[-2:]))
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and not isinstance(error.code, str):
            raise
        message = (
            str(error) if isinstance(error, SystemExit) else f"error: {error!r}\n{traceback.format_exc()}"
        )
        atomic.write_text(folder / _FAILURE, message)
        print(message, file=sys.stderr)


def _resolved(config: DictConfig) -> Any:
    try:
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise EmgtorchError(str(error).splitlines()[0]) from error


class Ranking(Callback):
    """Ends a sweep with one table of its jobs, the most accurate first."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        import pandas as pd

        from emgtorch.report.run_report import data_title
        from emgtorch.report.tables import write_table
        from emgtorch.training.metrics import Estimate
        from emgtorch.training.run_folder import read_result

        sweep = Path(config.hydra.sweep.dir)
        jobs = {
            file.parent: file.read_text(encoding="utf-8").splitlines()
            for file in sorted(sweep.rglob(_OVERRIDES))
        }
        shared = set.intersection(*map(set, jobs.values())) if len(jobs) > 1 else set()
        rows, failed = [], 0
        for folder, overrides in jobs.items():
            row = [" ".join(o for o in overrides if o not in shared), str(folder.relative_to(sweep))]
            if (folder / "metrics.json").exists() and not (folder / _FAILURE).exists():
                summary = read_result(folder / "metrics.json")
                accuracy = Estimate(summary["accuracy"], summary["margins"]["accuracy"])
                rows.append(
                    (
                        accuracy.mean,
                        [*row, data_title(summary), f"{accuracy}" + " (optimistic)" * summary["optimistic"]],
                    )
                )
            else:
                done = (folder / "study.json").exists() and not (folder / _FAILURE).exists()
                failed += not done
                rows.append((-1.0, [*row, "", "see its report" if done else "failed"]))
        header = ["rank", "settings", "job", "data", "accuracy (%)"]
        ranked = [[rank, *row] for rank, (_, row) in enumerate(sorted(rows, key=lambda row: -row[0]), 1)]
        write_table(pd.DataFrame(ranked, columns=header), sweep / "ranking.csv")
        show_table(header, ranked, f"\nSweep {sweep}")
        if failed:
            raise SystemExit(f"error: {failed} of {len(jobs)} jobs failed; each one's {_FAILURE} says why")


def _explain(error: Exception) -> str:
    """One line for an error of Hydra's."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group == "hydra/launcher":
            return 'this launcher is not installed; in the emgtorch checkout run: pip install ".[sweeps]"'
        return str(unknown(group or "config", name, error.options or []))
    if found := re.match(r"Could not override '(.*?)'", text):
        return (
            f"there is no setting {found[1]}; add `--cfg job` to list the settings, or put + before a new one"
        )
    if type(error).__name__ == "OverrideParseException":
        return (
            f"cannot parse {getattr(error, 'override', text)}; quote a value with odd characters twice, "
            f"as in \"key='a {{b}}'\""
        )
    if "Ambiguous value" in text:
        return f"{text.splitlines()[0]}; add -m to sweep over the values, or write a list as [a,b]"
    return text.splitlines()[0]


def main() -> None:
    """Compose the config from the command line, and run its job or its sweep."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises, and does not print a page of its own
    sys.argv[1:] = sorted(
        sys.argv[1:], key=lambda word: word not in ("-m", "--multirun")
    )  # Hydra wants it first
    try:
        hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")(_job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise SystemExit(f"error: {_explain(error)}") from None
    except OSError as error:
        raise SystemExit(f"error: {error}") from None
