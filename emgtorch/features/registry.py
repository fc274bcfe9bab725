"""The features and groups that `FeatureSet` knows. Decorating a function adds it."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.options import Spec, check_options, defaults, parse_specs, unknown

Options = dict[str, Any]


@dataclass(frozen=True)
class Feature:
    """A function of `Windows`, with what is needed to name its columns.

    It returns (windows, channels); or (windows, channels, k) if it has k `parts`; or
    (windows, k) if it works `across` channels. Both namers get the options, with `fs` among them.
    """

    name: str
    compute: Callable[..., Tensor]
    source: str
    shortest: int
    parts: Callable[[Options], Sequence[str]] | None
    across: Callable[[Options, Sequence[str]], Sequence[str]] | None

    @property
    def definition(self) -> str:
        """The formula, from the function's docstring."""
        return " ".join((inspect.getdoc(self.compute) or "").split())

    @property
    def defaults(self) -> Options:
        """The feature's own options."""
        return defaults(self.compute)


class Choice(NamedTuple):
    """A feature with every option settled."""

    name: str
    options: Options
    log: bool


FEATURES: dict[str, Feature] = {}
GROUPS: dict[str, list[tuple[str, Options]]] = {}


def feature(
    source: str,
    shortest: int = 1,
    parts: Callable[[Options], Sequence[str]] | None = None,
    across: Callable[[Options, Sequence[str]], Sequence[str]] | None = None,
) -> Callable[[Callable[..., Tensor]], Callable[..., Tensor]]:
    """Register a function under its own name. Its keyword parameters are its options."""

    def register(compute: Callable[..., Tensor]) -> Callable[..., Tensor]:
        FEATURES[compute.__name__] = Feature(compute.__name__, compute, source, shortest, parts, across)
        return compute

    return register


def group(name: str, *members: Spec) -> None:
    """Register a name for several features, or for one with other defaults."""
    GROUPS[name] = parse_specs(members, "feature")


def numbered(option: str) -> Callable[[Options], list[str]]:
    """Parts named 1 to the value of an option."""
    return lambda options: [str(k + 1) for k in range(options[option])]


def list_features() -> list[str]:
    """Every name that `FeatureSet` takes: features, then groups and LibEMG's upper-case names."""
    return sorted(FEATURES) + sorted(GROUPS, key=lambda name: (name.isupper(), name))


def _expand(name: str, options: Options) -> list[Choice]:
    if name in FEATURES:
        own = {key: value for key, value in options.items() if key != "log"}
        check_options(name, FEATURES[name].compute, own, given=["w"])
        if not isinstance(options.get("log", False), bool):
            raise EmgtorchError(f"{name}: log must be true or false, not {options['log']!r}")
        return [Choice(name, FEATURES[name].defaults | own, options.get("log", False))]
    if name not in GROUPS:
        raise unknown("feature", name, list_features())
    members = [choice for member in GROUPS[name] for choice in _expand(*member)]
    known = {"log"}.union(*(choice.options for choice in members))
    for key in options.keys() - known:
        raise unknown(f"option of {name}", key, known)
    choices = []
    for member in members:  # a group's option goes to each member that has it
        passed = {key: value for key, value in options.items() if key == "log" or key in member.options}
        choices += _expand(member.name, member.options | {"log": member.log} | passed)
    return choices


def resolve(specs: Spec | Iterable[Spec]) -> list[Choice]:
    """Expand groups, check options and drop repeats, keeping the order."""
    choices: list[Choice] = []
    for name, options in parse_specs(specs, "feature"):
        for choice in _expand(name, options):
            if choice not in choices:
                choices.append(choice)
    if not choices:
        raise EmgtorchError("no features were named; `emgtorch features --list` shows them all")
    return choices
