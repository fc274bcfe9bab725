"""The options of the head in a Hydra config: listing their defaults, and preparing for an override of one.

A config holds a head as a name, or as {name: options} with only the options that were set. All others are in
the head's signature. Reading it imports PyTorch and any plugins, so that happens only when it is needed.
"""

import copy
import importlib
import inspect
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from omegaconf import MISSING, DictConfig, ListConfig, OmegaConf

from emgtorch.cli.plugins import import_plugins
from emgtorch.errors import EmgtorchError, warn
from emgtorch.options.validation import (
    UnknownComponentError,
    get_parameters,
    is_json_value,
    to_json_types,
    unknown_name_error,
)

HEAD_KEY = "model.head"


class _Signature(NamedTuple):
    """The options of a head.

    Attributes:
        defaults: Each option's default. A required option has OmegaConf's marker for a missing value.
        inner_heads: The options that hold another head or a list of heads, such as an ensemble's `members`.
    """

    defaults: dict[str, Any]
    inner_heads: Collection[str] = ()


def _import_configured_plugins(config: DictConfig) -> None:
    """Import the config's plugins. Their paths may use ${hydra:...}, which is otherwise set only in a job."""
    hydra_config = HydraConfig.instance()
    previous = hydra_config.cfg
    hydra_config.set_config(copy.deepcopy(config))
    try:
        import_plugins(to_json_types(config.get("plugins")), Path(config.hydra.runtime.cwd))
    finally:
        hydra_config.cfg = previous


def _read_signature(config: DictConfig, name: str) -> _Signature:
    """Return the options of a built-in head, or of one that the config's plugins register."""
    from emgtorch.heads.registry import HEADS, USER_HEADS, HeadSpec, make_head

    importlib.import_module("emgtorch.networks")  # This registers the networks.
    if name in HEADS:
        # A head with a required option cannot be built yet, so `make_head` cannot list its options.
        head_class: Any = HEADS[name]
        parameters = get_parameters(head_class).values()
        return _Signature(
            {
                p.name: MISSING if p.default is inspect.Parameter.empty else to_json_types(p.default)
                for p in parameters
            },
            {p.name for p in parameters if p.annotation in (HeadSpec, Sequence[HeadSpec])},
        )
    _import_configured_plugins(config)
    if name not in USER_HEADS:
        raise UnknownComponentError("head", name, [*HEADS, *USER_HEADS])
    definition = USER_HEADS[name]
    # The spec of a scikit-learn estimator holds only the parameters that were changed.
    estimator_options = {} if callable(definition) else definition.get_params()
    plain = {key: to_json_types(value) for key, value in estimator_options.items() if is_json_value(value)}
    return _Signature(plain | make_head(name).spec[name])


def _with_defaults(config: DictConfig, spec: Any) -> Any:
    """Add every default to a head's spec, or to a list of specs, and to the heads inside them.

    An interpolation is returned as it is. So is a malformed spec, which the job reports.
    """
    if isinstance(spec, list):
        return [_with_defaults(config, item) for item in spec]
    if isinstance(spec, str) and spec != MISSING and "${" not in spec:
        spec = {spec: None}
    if not isinstance(spec, dict) or not all(isinstance(options, dict | None) for options in spec.values()):
        return spec
    complete = {}
    for name, options in spec.items():
        defaults, inner_heads = _read_signature(config, name)
        values = defaults | (options or {})
        if unknown := values.keys() - defaults.keys():
            raise unknown_name_error(f"option of {name}", min(unknown), defaults)
        complete[name] = values | {option: _with_defaults(config, values[option]) for option in inner_heads}
    return complete


def _add_default_head(config: DictConfig) -> None:
    """Name the default head in a model that has none, as a user's YAML file may."""
    if "head" not in config.model.keys():  # noqa: SIM118  (`in` is false for a missing value)
        from emgtorch.models.config import ModelConfig

        config.model.head = ModelConfig.head


def add_head_defaults(config: DictConfig) -> None:
    """Write every option of the head into the config, whose `model` section must be open to new keys."""
    _add_default_head(config)
    model: Any = OmegaConf.to_container(config.model)
    config.model.head = _with_defaults(config, model["head"])


def _head_names(spec: Any) -> list[str]:
    """Return the head's name in a spec. Between two overrides, a spec may have several names or none."""
    return [str(name) for name in spec] if isinstance(spec, DictConfig) else [spec] if spec else []


def _not_chosen_error(key: str, head_key: str, chosen: Sequence[str]) -> EmgtorchError:
    """Build the error for a key below `head_key` that does not start with the name of the chosen head."""
    name, *option = key.removeprefix(f"{head_key}.").split(".")
    if not chosen:
        return EmgtorchError(f"there is no setting {key}; choose a head first, with {head_key}=NAME")
    if not option:
        example = f"{head_key}.{chosen[0]}.{name}"
        return EmgtorchError(f"there is no setting {key}; an option follows its head's name, as in {example}")
    return EmgtorchError(
        f"{key} is an option of {name}, but {head_key} is {chosen[0]}; leave it out, or set {head_key}={name}"
    )


def _prepare_choice(parent: Any, slot: str | int, value: Any) -> None:
    """Prepare `parent[slot]` for a new spec, which keeps the old options only if it names the same head."""
    spec = parent.get(slot)
    if isinstance(value, dict) and isinstance(spec, DictConfig):
        parent[slot] = {name: spec[name] for name in value if name in spec}


def _prepare_path(config: DictConfig, parent: Any, slot: str | int, override: Override, depth: int) -> None:
    """Check the rest of an override's key against a head, and fill in the defaults that the key goes through.

    Args:
        config: The whole config.
        parent: The node that holds the head, or a list of heads, as `parent[slot]`.
        slot: The head's key or index in `parent`.
        override: The override.
        depth: How many parts of the override's key lead to the head.
    """
    key = override.key_or_group
    parts = key.split(".")
    if depth == len(parts):
        _prepare_choice(parent, slot, override.value())
        return
    spec = parent.get(slot)
    head_key = ".".join(parts[:depth])
    name, *below = parts[depth:]
    if isinstance(spec, ListConfig):
        if name not in map(str, range(-len(spec), len(spec))):
            raise EmgtorchError(
                f"there is no setting {key}; {head_key} is a list of {len(spec)}, numbered from 0"
            )
        _prepare_path(config, spec, int(name), override, depth + 1)
        return
    if name not in _head_names(spec):
        raise _not_chosen_error(key, head_key, _head_names(spec))
    if not below:
        return
    if not isinstance(spec, DictConfig) or not isinstance(spec[name], DictConfig):
        parent[slot] = {name: {}}
    options = parent[slot][name]
    option, *inside_option = below
    if option in options and not inside_option and not isinstance(override.value(), dict):
        return  # Hydra needs no help to change a value that the config has.
    defaults, inner_heads = _read_signature(config, name)
    if option not in defaults:
        raise unknown_name_error(f"option of {name}", option, defaults)
    if inside_option and option not in options:
        options[option] = defaults[option]
    if option in inner_heads:
        _prepare_path(config, options, option, override, depth + 2)
    elif inside_option and isinstance(options[option], ListConfig):
        # A new key in a list of features or the like needs +, since it might replace an item unnoticed.
        OmegaConf.set_struct(options[option], True)


def _check_added_option(config: DictConfig, key: str, was_chosen: bool) -> None:
    """Check a key that is added with + or ++. Under another head's name, it would replace a bare name."""
    spec = config.model.get("head")
    name = key.removeprefix(f"{HEAD_KEY}.").partition(".")[0]
    if isinstance(spec, str) and name != spec:
        if was_chosen:
            raise _not_chosen_error(key, HEAD_KEY, [spec])
        warn(f"+{key} replaces the head {spec} by {name}; if you mean that, add {HEAD_KEY}={name}")


def prepare_override(config: DictConfig, override: Override, was_chosen: bool) -> None:
    """Check an override of `model.head` or of a key below it, and prepare the config for Hydra to apply it.

    Args:
        config: The config, whose `model` section must be open to new keys.
        override: The override.
        was_chosen: Whether the command line chooses the head.

    Raises:
        EmgtorchError: If the override is for a head that was not chosen, or the head has no such option.
    """
    key = override.key_or_group
    if override.is_delete():
        return
    if key == HEAD_KEY:
        if not override.is_add():
            _prepare_choice(config.model, "head", override.value())
    elif override.is_add() or override.is_force_add():
        _check_added_option(config, key, was_chosen)
    else:
        _add_default_head(config)
        _prepare_path(config, config.model, "head", override, depth=len(HEAD_KEY.split(".")))
