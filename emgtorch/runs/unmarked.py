"""Recognising the files of a run of format 1, which has no marker to list them."""

import hashlib
import html
import re
from pathlib import Path
from typing import Any

import yaml

from emgtorch.errors import EmgtorchError
from emgtorch.runs.formats import read_result

_SECTIONS = {"data", "split", "window", "model", "control", "seed", "backend", "overwrite", "cache", "wandb"}


def stored_config(folder: Path) -> dict[str, Any] | None:
    """The folder's config.yaml, if it has the shape of ours."""
    try:
        config = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError):
        return None
    return config if isinstance(config, dict) and config.keys() >= _SECTIONS else None


def _is_result(file: Path, key: str) -> bool:
    try:
        return key in read_result(file)
    except (EmgtorchError, OSError):
        return False


def _report_files(folder: Path) -> list[str]:
    """Each table and figure is named after its heading in the page."""
    names = ["report.html", "confusion.png"]
    page = (folder / "report.html").read_text(encoding="utf-8", errors="replace")
    for section in page.split("<h2>")[1:]:
        title = html.unescape(section.partition("</h2>")[0])
        slug = re.sub(r"\W+", "_", title.lower()).strip("_")[:60]
        for stem in slug, f"{slug}_{hashlib.sha256(title.encode()).hexdigest()[:6]}":
            names.append(f"figures/{stem}.png" if "<img " in section else f"tables/{stem}.csv")
    return names


def files_of_unmarked_run(folder: Path) -> list[str]:
    """Empty unless the folder holds our config and at least one result: a copied config is the user's."""
    if stored_config(folder) is None:
        return []
    keys = {"metrics.json": "confusion", "split.json": "subjects", "study.json": "findings"}
    names = [name for name, key in keys.items() if _is_result(folder / name, key)]
    if names and (folder / "report.html").is_file():
        names += _report_files(folder)
    if "metrics.json" in names:
        names += [f"tables/{name}.csv" for name in ("subjects", "confusion_counts", "control")]
    for file in folder.glob("subjects/*.json"):
        if _is_result(file, "scores"):
            names += [f"subjects/{file.name}", f"models/{file.stem}/model.safetensors"]
    return [name for name in ["config.yaml", *names] if (folder / name).is_file()] if names else []
