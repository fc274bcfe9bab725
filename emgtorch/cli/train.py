"""`emgtorch train`: compose a config with Hydra, and run it as one job or as a sweep.

Modules that import PyTorch are imported inside functions, so that --help and errors in the config are fast.
"""

import atexit
import copy
import difflib
import functools
import gc
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from emgtorch.cli import shells
from emgtorch.cli.config_loader import head_aware_loader
from emgtorch.cli.plugins import import_plugins
from emgtorch.errors import EmgtorchError
from emgtorch.options.configs import CONFIG_FOLDER, YAML_SUFFIXES, config_names, read_config, read_preset
from emgtorch.options.validation import unknown_name_error
from emgtorch.runtime.terminal import RESUME_ADVICE, concise_messages, force_utf8_output
from emgtorch.runtime.termination import exit_on_signals

if TYPE_CHECKING:
    from emgtorch.cli.nested import CandidateJob
    from emgtorch.data.dataset import Dataset

_MIN_SIMILARITY = 0.75  # between an unknown key and the valid key that is suggested for it
_GC_THRESHOLD = 200_000  # net allocations between garbage collections
_GROUPS = {"data", "model", "split", "experiment", "trainer", "optimizer", "scheduler", "callbacks", "loss"}


def _resolve(config: DictConfig) -> Any:
    """Convert a config to plain Python values, and resolve its interpolations."""
    try:
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise EmgtorchError(str(error).splitlines()[0]) from error


def _try_resolve(config: DictConfig) -> Any:
    """Resolve a config, or return it unresolved if that fails. The job reports the error later."""
    try:
        return _resolve(config)
    except EmgtorchError:
        return OmegaConf.to_container(config)


def _apply_loader_protocol(config: DictConfig, data: "Dataset", overrides: list[str]) -> Any:
    """Resolve the config with the protocol of the loaded data set.

    A loader may change the protocol in conf/data, as it does for regression. Overrides take precedence.
    """
    from emgtorch.data.loading import protocol_overrides

    config = copy.deepcopy(config)
    overridden_keys = {override.partition("=")[0] for override in overrides}
    with open_dict(config):
        for name, value in protocol_overrides(config.data.name, data).items():
            if f"data.protocol.{name}" not in overridden_keys:
                config.data.protocol[name] = value
    return _resolve(config)


def _find_unused_settings(config: DictConfig) -> list[str]:
    """Return the added keys that neither the job nor an interpolation uses.

    Only top-level keys and those of `data.protocol` are checked here. Other sections validate their keys.
    """
    settings: Any = OmegaConf.to_container(config)
    defaults: Any = OmegaConf.to_container(OmegaConf.load(CONFIG_FOLDER / "config.yaml"))
    added = {name: value for name, value in settings.items() if name not in defaults.keys() | _GROUPS}
    protocol = settings["data"].get("protocol", {}) if isinstance(settings["data"], dict) else {}
    known = defaults["data"]["protocol"]
    added |= {f"data.protocol.{name}": value for name, value in protocol.items() if name not in known}
    text = f"{settings} {OmegaConf.to_container(HydraConfig.get())}"
    referenced = re.findall(r"\$\{(?:oc\.\w+:)?\s*([\w.]+)", text)
    added_keys = list(_dotted_keys(added))
    leaves = [name for name in added_keys if not any(other.startswith(f"{name}.") for other in added_keys)]
    return [name for name in leaves if not any(f"{name}.".startswith(f"{other}.") for other in referenced)]


def _job(config: DictConfig, candidates: Sequence["CandidateJob"] = ()) -> float | None:
    """Run one job as Hydra's task function, and return its score for the sweeper.

    The last jobs of a nested sweep are also given its candidates, whose configs replace `config`.
    """
    from emgtorch.cli.launchers import isolate_job
    from emgtorch.cli.nested import nested_overrides, resolve_job_config
    from emgtorch.cli.sweep import (
        JobInfo,
        assign_job_folder,
        override_key,
        read_swept_keys,
        run_in_sweep,
    )

    hydra_config = HydraConfig.get()
    folder = Path(hydra_config.runtime.output_dir)
    overrides = nested_overrides(candidates) if candidates else list(hydra_config.overrides.task)
    resolve_with = functools.partial(resolve_job_config, config, candidates)
    unused = _find_unused_settings(config)
    launch_folder = Path(hydra_config.runtime.cwd)
    in_sweep = hydra_config.mode == RunMode.MULTIRUN
    group = "-".join(Path(hydra_config.sweep.dir).resolve().parts[-2:]) if in_sweep else None
    if in_sweep:
        with concise_messages():
            folder = assign_job_folder(folder, overrides, resolve_with(_try_resolve))
    swept_keys = read_swept_keys(Path(hydra_config.sweep.dir)) if in_sweep else []
    swept_overrides = [override for override in overrides if override_key(override) in swept_keys]

    def job_function(is_repeat: bool = False) -> float | None:
        from emgtorch.cli.job import run_job

        job_info = JobInfo(
            overrides, swept_overrides, group, is_repeat, unused, [c.folder for c in candidates]
        )
        import_plugins(_resolve(config).get("plugins"), launch_folder)

        def config_for_data(data: "Dataset") -> Any:
            return resolve_with(functools.partial(_apply_loader_protocol, data=data, overrides=overrides))

        return run_job(resolve_with(_resolve), config_for_data, folder, job_info)

    if in_sweep:
        print(f"\nJob {hydra_config.job.num}: {' '.join(overrides)}", flush=True)
        return run_in_sweep(isolate_job(job_function, hydra_config), folder, overrides)
    with concise_messages():
        return job_function()


def _swept_keys(config: DictConfig) -> list[str]:
    """Return the config keys that the command line or the sweeper's config sweeps over."""
    from emgtorch.cli.launchers import sweep_arguments

    parsed = OverridesParser.create().parse_overrides(sweep_arguments(config))
    return [
        *(override.key_or_group for override in parsed if override.is_sweep_override()),
        *(config.hydra.sweeper.get("search_space") or {}),
    ]


_sweep_stack = ExitStack()  # Global, because launchers pickle callbacks and a lock cannot be pickled.
_sweep_folders: list[Any] = []
_nested_jobs: list["CandidateJob"] = []


class Ranking(Callback):
    """Hydra callback that locks a sweep's folder, and finally tests the best setting and writes the report.

    Released configs refer to this class by its import path.
    """

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        from emgtorch.cli.launchers import (
            check_optuna_storage,
            set_optuna_direction,
            use_fault_tolerant_launcher,
        )
        from emgtorch.cli.nested import plan_nested_sweep
        from emgtorch.cli.sweep import claim_sweep, sweep_folder

        with concise_messages():
            check_optuna_storage(config)
            _nested_jobs[:] = plan_nested_sweep(config, _swept_keys(config))
            _sweep_folders[:] = [_sweep_stack.enter_context(sweep_folder(Path(config.hydra.sweep.dir)))]
            claim_sweep(_sweep_folders[0], _swept_keys(config))
            set_optuna_direction(config)
            use_fault_tolerant_launcher(config)

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from emgtorch.cli.launchers import launch_jobs
        from emgtorch.cli.nested import finish_nested_sweep
        from emgtorch.cli.ranking import best_test_overrides, report_sweep

        with concise_messages():
            if _nested_jobs:
                finish_nested_sweep(config, _sweep_folders[0], _nested_jobs, _job)
                return
            if tests := best_test_overrides(_sweep_folders[0].path, command=" ".join(sys.argv)):
                print("\nTesting the best setting, on the held-out test set", flush=True)
                launch_jobs(config, _job, tests)
            report_sweep(_sweep_folders[0])


def _dotted_keys(settings: Any, prefix: str = "") -> Iterator[str]:
    """Yield the dotted key of every entry of a nested mapping, including the sections."""
    for name, value in settings.items():
        yield f"{prefix}{name}"
        if isinstance(value, dict):
            yield from _dotted_keys(value, f"{prefix}{name}.")


def _setting_names() -> set[str]:
    """Return the valid keys: those of config.yaml, and of each group's chosen file or all its files."""
    names = set(_dotted_keys(OmegaConf.to_container(OmegaConf.load(CONFIG_FOLDER / "config.yaml"))))
    overrides = dict(argument.split("=", 1) for argument in sys.argv[1:] if "=" in argument)
    for group in _GROUPS:
        choices = config_names(group)
        for choice in [overrides[group]] if overrides.get(group) in choices else choices:
            with suppress(EmgtorchError):
                names |= {group, *_dotted_keys(read_config(group, choice), f"{group}.")}
    return names


def _format_hydra_error(error: Exception) -> str:
    """Turn an error from Hydra or OmegaConf into one line, with advice where possible."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group == "hydra/launcher":
            return 'this launcher is not installed; in the emgtorch checkout run: pip install ".[sweeps]"'
        if error.options:
            return str(unknown_name_error(group or "config", name, error.options))
        return text.splitlines()[0]
    if match := re.match(r"Could not override '(.*?)'", text):
        key = match[1]
        valid_keys = _setting_names()
        if key in valid_keys and (inner_match := re.search(r"full_key: (\S+)", str(error.__cause__))):
            key = inner_match[1]  # A section was given as a mapping, and one of its keys is unknown.
        if suggestions := difflib.get_close_matches(key, valid_keys - {key}, n=1, cutoff=_MIN_SIMILARITY):
            return f"there is no setting {key}; did you mean {suggestions[0]}?"
        return f"there is no setting {key}; add `--cfg job` to list the settings, or put + before a new one"
    if type(error).__name__ == "OverrideParseException":
        return (
            f"cannot parse {getattr(error, 'override', text)}; quote a value with special characters twice, "
            f"as in \"key='a {{b}}'\""
        )
    if "Ambiguous value" in text:
        return f"{text.splitlines()[0]}; add -m to sweep over the values, or write a list as [a,b]"
    return text.splitlines()[0]


def _register_model_file(choice: str) -> str:
    """Add a user's YAML file to Hydra's `model` group, and return the name under which it can be chosen.

    Its `window_ms` and `step_ms` move to the `window` section. A preset's name is returned unchanged.
    """
    path = choice.strip("'\"")
    if Path(path).suffix.lower() not in YAML_SUFFIXES:
        return choice
    if path.removesuffix(".yaml") in config_names("model") and not Path(path).exists():
        return choice
    settings = read_preset(path)
    sizes = {"length_ms": settings.pop("window_ms", None), "step_ms": settings.pop("step_ms", None)}
    window = {name: size for name, size in sizes.items() if size is not None}
    name = "file_" + re.sub(r"[^A-Za-z0-9]+", "_", path)
    ConfigStore.instance().store(
        name, {"model": settings, "window": window}, group="model", package="_global_"
    )
    return name


def _prepare_arguments(arguments: list[str]) -> list[str]:
    """Rewrite the command line into the form that Hydra needs.

    Hydra requires -m before the overrides, resolves --config-path relative to this file, and cannot choose a
    model by its path.
    """
    arguments = shells.strip_quotes(arguments)
    is_sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    adjusted = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        flag, _, value = argument.partition("=")
        if previous in ("--config-path", "-cp"):
            argument = os.path.abspath(argument)
        elif flag in ("--config-path", "-cp") and value:
            argument = f"{flag}={os.path.abspath(value)}"
        elif flag == "model" and value.lower().count(".y"):
            argument = "model=" + ",".join(map(_register_model_file, value.split(",")))
        adjusted.append(shells.quote_path_override(argument, is_sweep))
    has_config_path = any(argument.partition("=")[0] in ("--config-path", "-cp") for argument in arguments)
    if has_config_path and "--config-dir" not in arguments:
        # Let the user's config find the built-in groups.
        adjusted = ["--config-dir", str(CONFIG_FOLDER), *adjusted]
    return sorted(adjusted, key=lambda argument: argument not in ("-m", "--multirun"))


def _skip_final_gc() -> None:
    """Skip the garbage collection at exit, which makes a job with a network end about a second sooner.

    Libraries built with nanobind, such as Triton 3.9, would then report their objects as leaks after Python
    has finalised. So file descriptor 2 is silenced, and only Python's `sys.stderr` still reaches the user.
    """
    gc.freeze()
    with suppress(OSError), open(os.devnull, "wb") as null:
        if sys.__stderr__ and sys.stderr is sys.__stderr__:
            sys.stderr.flush()
            sys.stderr = os.fdopen(os.dup(2), "w", 1, "utf-8", "backslashreplace")
        os.dup2(null.fileno(), 2)


def _reduce_gc() -> None:
    """Make garbage collection rare, and skip it at exit.

    Most objects belong to the modules of PyTorch and Lightning, and never become garbage. By default Python
    scans them dozens of times during the imports, and once more at exit.
    """
    gc.set_threshold(_GC_THRESHOLD)
    atexit.unregister(_skip_final_gc)  # `main` may run more than once in a process.
    atexit.register(_skip_final_gc)


def main() -> None:
    """Compose the config from the command line, and run its job or its sweep."""
    _reduce_gc()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Make Hydra raise its errors instead of printing them.
    force_utf8_output()
    try:
        sys.argv[1:] = _prepare_arguments(sys.argv[1:])
        with exit_on_signals(RESUME_ADVICE), _sweep_stack, head_aware_loader():
            hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")(_job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise SystemExit(f"error: {_format_hydra_error(error)}") from None
    except (EmgtorchError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
