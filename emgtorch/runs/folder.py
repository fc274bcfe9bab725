"""Creating, resuming and overwriting the folder of a run.

A folder belongs to one config, and is locked by one process at a time. Only files that the run wrote are
ever modified or deleted.
"""

import importlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from emgtorch.errors import EmgtorchError
from emgtorch.filesystem import atomic
from emgtorch.filesystem.managed_folder import ManagedFolder
from emgtorch.runs.formats import read_run_config
from emgtorch.runs.legacy import list_legacy_run_files

CONFIG_FILE = "config.yaml"
CHECKPOINT_DIR = "checkpoints"
SWEPT_SETTINGS_FILE = "swept.txt"
"""The file in a sweep's folder that lists the swept settings. Each launch of the sweep rewrites it."""
_RESULT_FILES = (
    CONFIG_FILE,
    "metrics.json",
    "split.json",
    "study.json",
    "report.html",
    "confusion.png",
    "predictions.csv",
    "predictions_by_trial.csv",
    "predictions_by_subject.csv",
)
_SUBFOLDERS = "subjects", "models", "tables", "figures"
RUNTIME_SETTINGS = "wandb", "device", "backend", "cache", "processes", "overwrite"
"""The top-level settings that may differ when a run is resumed."""
_STAGING_DIR = ".emgtorch-new"
"""The subfolder in which a replacement run is written until it is complete."""
_MANIFEST_FILE = "finished.json"
"""The list of a staged run's files. Its presence marks that run as complete."""
_UNSET_VALUES: tuple[Any, ...] = (None, [], {}, "none")
# The defaults of config keys that older releases lack. A key with its default value equals a missing key.
_ADDED_DEFAULTS = {
    "calibrate": True,
    "most_channels": 32,
    "fill_gaps_ms": 5,
    "smooth": False,
    "reject_unknown": False,
    "freeze": False,
    "tune": False,
    "calibration": 5,
    "batch_info": False,
    "optimizer": {"_target_": "torch.optim.AdamW", "lr": None, "weight_decay": 0.05},
    "trainer": {
        "max_epochs": None,
        "precision": "32-true",
        "gradient_clip_val": 5.0,
        "accumulate_grad_batches": 1,
        "devices": None,
        "num_nodes": 1,
        "strategy": None,
        "enable_progress_bar": None,
        "average": True,
        "checkpoint_s": 5.0,
    },
}


def _drop_defaults(settings: Any) -> Any:
    """Recursively drop "protocol", "on_disk", unset values, and `_ADDED_DEFAULTS` at their defaults."""
    if not isinstance(settings, Mapping):
        return settings
    return {
        key: _normalise_head(value) if key == "head" else _drop_defaults(value)
        for key, value in settings.items()
        if key not in ("protocol", "on_disk")
        and value not in _UNSET_VALUES
        and _drop_defaults(value) != _drop_defaults(_ADDED_DEFAULTS.get(key))
    }


def _is_built_in_head(name: str) -> bool:
    """Return whether emgtorch has a head of this name. This imports PyTorch."""
    from emgtorch.heads.registry import HEADS

    importlib.import_module("emgtorch.networks")  # This registers the networks.
    return name in HEADS


def _normalise_head(head: Any) -> Any:
    """Drop the null options of a built-in head, and reduce a head without options to its name.

    Null is the default wherever a built-in head accepts it, and older releases lack some such options. The
    defaults of a user's head may be anything, so all its options count.
    """
    if not isinstance(head, Mapping) or len(head) != 1:
        return head
    ((name, options),) = head.items()
    if isinstance(options, Mapping) and None in options.values() and _is_built_in_head(name):
        options = {key: value for key, value in options.items() if value is not None}
    return {name: options} if options else name


def normalise_config(config: Mapping[str, Any]) -> dict[str, Any]:
    """Reduce a config to the settings that determine its results, in a form common to all releases.

    Args:
        config: A run's config, from this or an earlier release.

    Returns:
        The config without its unset values, and without the sections in `RUNTIME_SETTINGS`.
    """
    split = dict(config.get("split") or {})
    # Configs without `validation` are from releases in which `folds` defaulted to 5, and in which the
    # subject split ignored it.
    is_subject_split = split.get("name") == "subject"
    if ("validation" not in split) if is_subject_split else (split.get("folds") == 5):
        split["folds"] = None
    sections = _drop_defaults({**config, "split": split})
    return {name: section for name, section in sections.items() if name not in RUNTIME_SETTINGS}


def first_differing_section(stored: Mapping[str, Any], config: Mapping[str, Any]) -> str | None:
    """Find the first section in which two configs would give different results.

    Args:
        stored: The config in an existing run's folder.
        config: The config of the new run.

    Returns:
        The section's name, or None if the existing run can be resumed.
    """
    old, new = normalise_config(stored), normalise_config(config)
    return next((key for key in dict.fromkeys([*new, *old]) if old.get(key) != new.get(key)), None)


def _claim_folder(folder: ManagedFolder) -> None:
    """Adopt the files of a format 1 run, and raise if the run would overwrite any of the user's files."""
    if not folder.files:
        folder.track_files(list_legacy_run_files(folder.path))
    folder.check_no_untracked(_RESULT_FILES)
    if not folder.files:
        occupied = [
            name
            for name in _SUBFOLDERS
            if next((folder.path / name).glob("*"), None) or (folder.path / name).is_file()
        ]
        folder.check_no_untracked(occupied)


def _commit_staged_run(staging: ManagedFolder, folder: ManagedFolder) -> None:
    """Replace the old run's files by the staged ones. If interrupted, the next run completes the move."""
    names = json.loads((staging.path / _MANIFEST_FILE).read_text(encoding="utf-8"))
    pending = [name for name in names if (staging.path / name).exists()]
    folder.check_no_untracked(pending)
    # metrics.json is deleted first and moved last, so that a mix of two runs never looks finished.
    if "metrics.json" in pending:
        folder.remove(["metrics.json"])
    folder.remove(folder.files - set(names))
    for name in sorted(pending, key=lambda name: name == "metrics.json"):
        target = folder.reserve(name)
        target.parent.mkdir(parents=True, exist_ok=True)
        atomic.replace_file(staging.path / name, target, keep_source=True)


@contextmanager
def _stage_replacement(folder: ManagedFolder) -> Iterator[ManagedFolder]:
    """Yield a staging folder, whose files replace the old run only if the block succeeds."""
    with ManagedFolder(folder.path / _STAGING_DIR, "run", folder.advice) as staging:
        try:
            yield staging
        except BaseException:
            staging.delete_all()
            raise
        staging.write(_MANIFEST_FILE, json.dumps(sorted(staging.files)))
        _commit_staged_run(staging, folder)
        staging.delete_all()


def _recover_staged_run(folder: ManagedFolder) -> None:
    """Clean up after a killed overwrite: finish it if the staged run is complete, or else delete that."""
    if (folder.path / _STAGING_DIR).is_dir():
        with ManagedFolder(folder.path / _STAGING_DIR, "run", folder.advice) as staging:
            if _MANIFEST_FILE in staging.files:
                _commit_staged_run(staging, folder)
            staging.delete_all()


@contextmanager
def open_run_folder(
    path: Path, config: Mapping[str, Any], overwrite: bool, command: bool = False
) -> Iterator[ManagedFolder]:
    """Lock a run's folder, write its config.yaml, and yield the folder to write results in.

    An existing run with an equivalent config is resumed.

    Args:
        path: The folder. It is created if necessary.
        config: The config of the run.
        overwrite: Replace an existing run. The new run is written to a staging folder, and replaces the old
            one only after the block has succeeded.
        command: Whether error messages should suggest command-line overrides instead of Python arguments.

    Yields:
        The locked folder, or the staging folder when a run is being replaced.

    Raises:
        EmgtorchError: If the folder is in use, holds a run with a different config, or holds files of the
            user's that the run would overwrite.
    """
    advice = "choose another hydra.run.dir" if command else "choose another folder"
    with ManagedFolder(path, "run", advice) as folder:
        try:
            _recover_staged_run(folder)
            _claim_folder(folder)
        except EmgtorchError:
            if not folder.files:
                folder.delete_all()
            raise
        config_yaml = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
        has_results = bool(folder.files - {CONFIG_FILE})
        if has_results and overwrite:
            with _stage_replacement(folder) as staging:
                staging.write(CONFIG_FILE, config_yaml)
                yield staging
            return
        if has_results and (section := first_differing_section(read_run_config(path) or {}, config)):
            raise EmgtorchError(
                f"{path} holds a run with another {section}; "
                f"{advice}, or add overwrite={'true' if command else 'True'}"
            )
        folder.write(CONFIG_FILE, config_yaml)
        yield folder
