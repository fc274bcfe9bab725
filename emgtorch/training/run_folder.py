"""The files of a run. A folder belongs to one config, and is never reused for another unasked."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import yaml

from emgtorch import atomic
from emgtorch.errors import EmgtorchError

FORMAT_VERSION = 1
_MAY_CHANGE = "wandb", "device", "backend", "cache", "processes", "overwrite"
_RESULTS = (
    "metrics.json",
    "split.json",
    "report.html",
    "confusion.png",
    "study.json",
    "subjects",
    "models",
    "tables",
    "figures",
)


def file_name(text: str) -> str:
    """Text as one harmless path component."""
    name = "".join(c if c.isalnum() else quote(c, safe=" ") for c in text)
    return name.replace(".", "%2E") if name.startswith(".") else name or "%"


def claim(folder: Path, config: Mapping[str, Any]) -> None:
    """Store the config. A folder with results of another config is refused, unless `overwrite` is set."""
    stored, results = folder / "config.yaml", [folder / name for name in _RESULTS if (folder / name).exists()]
    if results and not stored.exists():
        raise EmgtorchError(
            f"{folder} holds {results[0].name}, but is not a run; choose another hydra.run.dir"
        )
    if config.get("overwrite"):
        for result in results:
            shutil.rmtree(result) if result.is_dir() else result.unlink()
    elif results:
        before = yaml.safe_load(stored.read_text(encoding="utf-8"))
        if changed := [key for key in config if key not in _MAY_CHANGE and before.get(key) != config[key]]:
            raise EmgtorchError(
                f"{folder} holds a run with another {changed[0]}; choose another hydra.run.dir, "
                "or add overwrite=true"
            )
    atomic.write_text(stored, yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))


def read_result(file: Path) -> dict[str, Any]:
    """One of a run's JSON files, checked for its version."""
    try:
        result = json.loads(file.read_text(encoding="utf-8"))
        version = int(result["format_version"])
    except FileNotFoundError as error:
        raise EmgtorchError(
            f"{file.parent} holds no {file.name}; name the folder of a finished run"
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise EmgtorchError(f"{file} is damaged, or was not written by emgtorch") from error
    if version > FORMAT_VERSION:
        raise EmgtorchError(
            f"{file} has format {version}, and this emgtorch reads up to {FORMAT_VERSION}; upgrade emgtorch"
        )
    return result


def write_result(file: Path, result: Mapping[str, Any]) -> None:
    """Write one of a run's JSON files, with its version."""
    atomic.write_json(file, {"format_version": FORMAT_VERSION, **result})
