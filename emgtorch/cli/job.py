"""One job of `emgtorch train`: a training run or a study, with its report and its tracking."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from emgtorch import atomic
from emgtorch.data.loading import load_dataset
from emgtorch.data.splits import Split
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.kernels.backend import backend_for, use_backend
from emgtorch.report.page import Report
from emgtorch.report.run_report import OPTIMISTIC, run_report, score_rows
from emgtorch.studies.base import Setting, find_study
from emgtorch.terminal import show_table
from emgtorch.training import run_folder, tracking
from emgtorch.training.cache import FeatureCache
from emgtorch.training.evaluation import Evaluator
from emgtorch.training.run import train
from emgtorch.training.settings import Control, Model, build, choose_device


def _show(summary: Mapping[str, Any], report: Report, folder: Path) -> None:
    header, rows = score_rows(summary)
    show_table(header[:4], [row[:4] for row in rows])
    for line in report.findings[3:] + [OPTIMISTIC] * summary["optimistic"]:
        print(line)
    with atomic.writing(folder / "confusion.png") as partial:
        shutil.copyfile(folder / "figures" / "confusion.png", partial)


def run_job(config: Mapping[str, Any], folder: Path, sweep: str | None) -> None:
    """Check the settings, load the data, do the work, and write everything into `folder`."""
    for name, least in {"seed": 0, "processes": 1}.items():
        if not isinstance(config[name], int) or config[name] < least:
            raise EmgtorchError(f"{name} must be a whole number from {least}, not {config[name]!r}")
    window = build("window", Windowing, config["window"])
    model = build("model", Model, config["model"], window=window)
    split, control = build("split", Split, config["split"]), build("control", Control, config["control"])
    cache, tracker = (
        build("cache", FeatureCache, config["cache"]),
        build("wandb", tracking.Tracking, config["wandb"]),
    )
    study = find_study(config["experiment"]) if config.get("experiment") else None
    name = config["experiment"]["name"] if study else model.name
    device = choose_device(config["device"])
    run_folder.claim(folder, config)

    with use_backend(config["backend"]):
        dataset = load_dataset(**{key: value for key, value in config["data"].items() if key != "protocol"})
        threads = f" ({torch.get_num_threads()} threads)" if device.type == "cpu" else ""
        subjects = f"{len(dataset.subjects)} subject" + "s" * (len(dataset.subjects) > 1)
        print(f"{name} on {dataset.title}: {subjects}, {len(dataset.labels)} classes")
        print(f"Device {device}{threads}, backend {backend_for(device)}", flush=True)
        evaluator = Evaluator(dataset, device, cache, config["seed"], config["processes"])
        with tracker.run(
            folder, f"{name} on {dataset.title}", config, sweep, ["simulated"] * dataset.simulated
        ) as run:
            if study:
                report = study(Setting(evaluator, window, split))
                report.write(folder)
                result = {
                    "study": name,
                    "data": dataset.name,
                    "simulated": dataset.simulated,
                    "findings": report.findings,
                }
                run_folder.write_result(folder / "study.json", result)
                print("", *report.flags, *(f"- {finding}" for finding in report.findings), sep="\n")
            else:
                summary = train(evaluator, model, split, control, folder)
                report = run_report(summary)
                report.write(folder)
                _show(summary, report, folder)
                if run:
                    tracking.log_metrics(run, summary)
            if run:
                tracking.log_report(run, report.tables, folder)
    print(f"Report on {dataset.title}: {folder / 'report.html'}", flush=True)
