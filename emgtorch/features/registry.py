"""Resolving a user's list of features: expanding groups, validating options and filling in defaults."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from torch import nn

from emgtorch.errors import EmgtorchError
from emgtorch.features.definition import FEATURES, GROUPS, Feature, Options
from emgtorch.features.user import USER_FEATURES, ModuleClassFeature, ModuleFeature, UserFeature, as_feature
from emgtorch.options.validation import UnknownComponentError, parse_specs, unknown_name_error

# A list's items are `Any`, as mypy infers `object` for a list that mixes names, mappings and functions.
Features = str | Mapping[str, Any] | Callable[..., Any] | Iterable[Any]
"""A name, {name: options}, a function, a module or a `FeatureSet`; or a list of those."""


class ResolvedFeature(NamedTuple):
    """A feature with the values of all its options.

    Attributes:
        feature: The feature's definition.
        options: The value of each option, including the defaults.
        log: Whether the output is the logarithm of the feature's magnitude.
    """

    feature: Feature
    options: Options
    log: bool

    @property
    def name(self) -> str:
        """The feature's name."""
        return self.feature.name

    @property
    def module(self) -> nn.Module | None:
        """The feature's module, if it is a constructed one."""
        return self.feature.function if isinstance(self.feature, ModuleFeature) else None

    @property
    def is_learnable(self) -> bool:
        """Whether the feature is a module with a parameter that is not frozen."""
        return self.module is not None and any(weight.requires_grad for weight in self.module.parameters())

    @property
    def uses_fs(self) -> bool:
        """Whether the feature's values, or a module that is still to be constructed, depend on `fs`."""
        return self.feature.uses_fs(self.options)

    def constructed(self, fs: float) -> "ResolvedFeature":
        """Construct the module if the feature is a module's class. Any other feature is returned as it is."""
        if isinstance(self.feature, ModuleClassFeature):
            return self._replace(feature=self.feature.build(self.options, fs))
        return self

    @property
    def spec(self) -> Any:
        """The feature as {name: options}, or else the unregistered function. It has no module's weights."""
        if isinstance(self.feature, UserFeature) and not self.feature.is_named:
            return self.feature.function
        return {self.name: self.options | {"log": self.log}}


def list_features() -> list[str]:
    """List the names that `FeatureSet` accepts.

    Returns:
        The built-in features, then the groups and LibEMG's upper-case names, then the features that you have
        registered with `emgtorch.feature`.

    Example:
        >>> import emgtorch
        >>> {"rms", "ar_garch", "htd"} <= set(emgtorch.list_features())
        True
    """
    return sorted(FEATURES) + sorted(GROUPS, key=lambda name: (name.isupper(), name)) + sorted(USER_FEATURES)


def _configure(feature: Feature, options: Options) -> ResolvedFeature:
    """Validate a feature's options, and fill in its defaults."""
    settings = {key: value for key, value in options.items() if key != "log"}
    feature.check(settings)
    log = options.get("log", False)
    if not isinstance(log, bool):
        raise EmgtorchError(f"{feature.name}: log must be true or false, not {log!r}")
    return ResolvedFeature(feature, feature.defaults | settings, log)


def _expand(name: str, options: Options) -> list[ResolvedFeature]:
    """Resolve the name of a feature or of a group."""
    if feature := FEATURES.get(name) or USER_FEATURES.get(name):
        return [_configure(feature, options)]
    if name not in GROUPS:
        raise UnknownComponentError("feature", name, list_features())
    members = [resolved for member in GROUPS[name] for resolved in _expand(*member)]
    valid_options = {"log"}.union(*(resolved.options for resolved in members))
    for key in options.keys() - valid_options:
        raise unknown_name_error(f"option of {name}", key, valid_options)
    configured = []
    for member in members:  # A group's option applies to each member that accepts it.
        overrides = {key: value for key, value in options.items() if key == "log" or key in member.options}
        configured.append(_configure(member.feature, member.options | {"log": member.log} | overrides))
    return configured


def _resolve_item(item: Any) -> list[ResolvedFeature]:
    """Resolve one item of a feature list."""
    if isinstance(item, ResolvedFeature):
        return [item]
    if hasattr(item, "choices"):  # A `FeatureSet`, whose module imports this one.
        return list(item.choices)
    if callable(item):
        return [_configure(as_feature(item), {})]
    specs = parse_specs([item], "feature")
    return [resolved for name, options in specs for resolved in _expand(name, options)]


def resolve_features(features: Features) -> list[ResolvedFeature]:
    """Expand groups, validate options and remove duplicates, preserving the order."""
    is_single = isinstance(features, str | Mapping) or callable(features)
    unique_features: list[ResolvedFeature] = []
    for item in features if isinstance(features, Iterable) and not is_single else [features]:
        for resolved in _resolve_item(item):
            # Two modules of one class are different features, as each has its own weights.
            if resolved not in unique_features or isinstance(resolved.feature, ModuleClassFeature):
                unique_features.append(resolved)
    if not unique_features:
        raise EmgtorchError("no features were named; `emgtorch features --list` shows them all")
    return unique_features
