"""Reading and writing of a run's versioned JSON files, and reading of its config.yaml.

Files in an older format are migrated to the current one as they are read.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from emgtorch.errors import EmgtorchError
from emgtorch.filesystem import atomic

FORMAT_VERSION = 7
# The sections that the config of every release has.
_CONFIG_SECTIONS = {
    "data",
    "split",
    "window",
    "model",
    "control",
    "seed",
    "backend",
    "overwrite",
    "cache",
    "wandb",
}


def read_result(file: Path) -> dict[str, Any]:
    """Read one of a run's JSON files, without migrating it.

    Args:
        file: The path of the file.

    Returns:
        Its contents, including "format_version".

    Raises:
        EmgtorchError: If the file is missing or corrupt, or has a newer format than this release supports.
    """
    try:
        result = json.loads(file.read_text(encoding="utf-8"))
        version = int(result["format_version"])
    except (FileNotFoundError, NotADirectoryError) as error:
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


def _migrate_control_scores(result: dict[str, Any]) -> dict[str, Any]:
    """Migrate a subject's control scores to the current format.

    Before format 3, the accuracy under "control" excluded rejected windows. It now counts them as errors,
    and the old value is "right_when_decided".
    """
    control = result.get("control")
    if not control or "right_when_decided" in control:
        return result
    accuracy_when_decided = control["accuracy"]
    accuracies = {
        "accuracy": accuracy_when_decided * (1 - control["rejection_rate"]),
        "right_when_decided": accuracy_when_decided,
    }
    return result | {"control": control | accuracies}


def read_subject_result(file: Path) -> dict[str, Any]:
    """Read a JSON file in a run's subjects/ folder, and migrate it to the current format.

    Format 1 stored the window count and the confusion matrix among the scores.
    """
    result = read_result(file)
    scores = dict(result["scores"])
    moved = {name: scores.pop(name) for name in ("windows", "confusion") if name in scores}
    return _migrate_control_scores(result | moved | {"scores": scores})


def read_metrics(file: Path) -> dict[str, Any]:
    """Read a run's metrics.json, and migrate it to the current format.

    Before format 3 the task was not stored, so it is inferred from the presence of targets. Before format 5
    no run was nested, so a subject's `choices` keep their empty default. Before format 6 the scores of
    subjects with one class were averaged; a `Summary` pools them from the stored confusion matrices. Before
    format 7 there was no record of how the files were read, so `reading` is empty.
    """
    metrics = read_result(file)
    metrics.setdefault("task", "targets" if metrics.get("targets") else "classes")
    if metrics["format_version"] < 4 and metrics["split"]["name"] == "subject":
        metrics["split"]["folds"] = None  # It was ignored, as each subject was a fold.
    return metrics | {
        "subjects": {name: _migrate_control_scores(entry) for name, entry in metrics["subjects"].items()}
    }


def serialise_result(result: Mapping[str, Any]) -> str:
    """Serialise the contents of one of a run's JSON files, adding the current format version."""
    return atomic.format_json({"format_version": FORMAT_VERSION, **result})


def read_run_config(folder: Path) -> dict[str, Any] | None:
    """Read a folder's config.yaml. Return None if it is unreadable or is not the config of a run."""
    try:
        config = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError):
        return None
    return config if isinstance(config, dict) and config.keys() >= _CONFIG_SECTIONS else None
