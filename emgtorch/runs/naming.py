"""Short names for runs in a comparison, built from the config values in which the runs differ.

Runs that differ only in their seed count as one setting, and share a name.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from emgtorch.runs.folder import normalise_config
from emgtorch.runs.summary import Summary

_MODEL_KEY = "model.name"
_SEED_KEY = "seed"
CANDIDATE_SECTIONS = "model", "window", "trainer", "optimizer", "scheduler", "callbacks", "loss"
"""The sections of a config in which the candidates of a nested cross-validation may differ."""


class Run(NamedTuple):
    """A finished run, with the config that produced it."""

    summary: Summary
    config: Mapping[str, Any]
    location: str
    """The run's folder or its position in a list, which distinguishes runs with identical settings."""


def _format_value(value: Any) -> str:
    """Format a config value as it would be typed in a command-line override."""
    if isinstance(value, Mapping):
        return ",".join(
            f"{name}:{{{_format_value(item)}}}"
            if isinstance(item, Mapping)
            else f"{name}:{_format_value(item)}"
            for name, item in value.items()
        )
    if isinstance(value, list):
        return f"[{','.join(map(_format_value, value))}]"
    return format(value, "g") if isinstance(value, float) else str(value)


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted key and formatted value of each leaf of a config, and the name of its head."""
    for name, value in settings.items():
        if name == "head" and isinstance(value, Mapping) and value:
            yield f"{prefix}{name}", next(iter(value))
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _format_value(value)


def _distinguishing_keys(settings: Sequence[Mapping[str, str]]) -> list[str]:
    """Select the keys that distinguish the settings, skipping any that earlier keys already determine."""
    keys: list[str] = []

    def count_distinct(subset: Sequence[str]) -> int:
        return len({tuple(setting.get(key) for key in subset) for setting in settings})

    for key in dict.fromkeys(key for setting in settings for key in setting):
        if count_distinct([*keys, key]) > count_distinct(keys):
            keys.append(key)
    return keys


def _format_name(setting: Mapping[str, str], keys: Sequence[str]) -> str:
    """Join the model's name and the distinguishing values, as in "svm window.length_ms=100"."""
    shown = {key: setting[key] for key in keys if key in setting and key != _MODEL_KEY}
    words = [f"{key.removesuffix('._target_')}={value}" for key, value in shown.items()]
    return " ".join([setting[_MODEL_KEY], *words] if _MODEL_KEY in keys or not words else words)


def _flatten_config(model_name: str, config: Mapping[str, Any]) -> dict[str, str]:
    """Flatten the settings that determine a run's results. The model's name comes first."""
    return {_MODEL_KEY: ""} | dict(_flatten(normalise_config(config))) | {_MODEL_KEY: model_name}


def name_settings(model_names: Sequence[str], configs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Name each config by what distinguishes it from the others, or else by its position from 1."""
    settings = [_flatten_config(name, config) for name, config in zip(model_names, configs, strict=True)]
    keys = _distinguishing_keys(settings)
    names = [_format_name(setting, keys) for setting in settings]
    return [f"{name} ({k})" if names.count(name) > 1 else name for k, name in enumerate(names, 1)]


def nested_title(n_candidates: int) -> str:
    """Return the name that a nested run has in place of a model's."""
    return f"nested choice of {n_candidates} candidates"


def nested_config(configs: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Merge the configs of the candidates, given by name, into the config of their nested run."""
    first = next(iter(configs.values()))
    return {
        **{name: section for name, section in first.items() if name not in CANDIDATE_SECTIONS},
        "model": {"name": nested_title(len(configs))},
        "window": None,
        "candidates": list(configs),  # Their order breaks ties.
        "candidate_settings": {
            name: {section: config[section] for section in CANDIDATE_SECTIONS if section in config}
            for name, config in configs.items()
        },
    }


def candidate_configs(config: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Split the result of `nested_config` into the config of each candidate, by its name."""
    return {name: {**config, **config["candidate_settings"][name]} for name in config["candidates"]}


def group_runs_by_setting(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Group runs that differ only in their seed, and name each group.

    If the runs differ in nothing else, each seed forms a group. Runs with identical settings and seeds are
    distinguished by their location.

    Args:
        runs: The runs to compare.

    Returns:
        The runs of each setting, by the setting's name.
    """
    settings = [_flatten_config(run.summary.model, run.config) for run in runs]
    keys = _distinguishing_keys(
        [{key: value for key, value in setting.items() if key != _SEED_KEY} for setting in settings]
    )
    keys = keys or _distinguishing_keys(settings)
    names = [_format_name(setting, keys) for setting in settings]
    seeds = [
        (name, run.config.get(_SEED_KEY, run.summary.seed)) for name, run in zip(names, runs, strict=True)
    ]
    repeated = {name for name, seed in seeds if seeds.count((name, seed)) > 1}
    groups: dict[str, list[Run]] = {}
    for name, run in zip(names, runs, strict=True):
        groups.setdefault(f"{name} ({run.location})" if name in repeated else name, []).append(run)
    return groups
