"""Validating the names and options that come from a config or a caller.

Options are checked against the signature and the type annotations of the function that will receive them, so
that a mistake is reported before any work starts.
"""

import difflib
import functools
import inspect
import math
import numbers
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeVar

from emgtorch.errors import EmgtorchError

Spec = str | Mapping[str, Any]
"""A component, such as a feature or a head, given as a name or as {name: {option: value}}."""
_T = TypeVar("_T")
_MAX_LISTED_CHOICES = 12  # With more choices than this, an error suggests only the closest matches.
_MAX_SUGGESTIONS = 3
_TYPO_SIMILARITY = 0.75  # Two swapped letters in a name of four reach this, but "tpu" and "cpu" do not.


def unknown_name_error(kind: str, name: object, choices: Iterable[str]) -> EmgtorchError:
    """Build the error for an unknown name. It suggests close names, and lists all if there are few.

    Args:
        kind: What the name refers to, such as "feature".
        name: The name that was not recognised.
        choices: The valid names.

    Returns:
        The error, for the caller to raise.
    """
    names = sorted(choices)
    suggestions = difflib.get_close_matches(str(name), names, n=_MAX_SUGGESTIONS)
    if suggestions and len(names) > _MAX_LISTED_CHOICES:
        return EmgtorchError(f"unknown {kind} {name!r}; did you mean {' or '.join(suggestions)}?")
    listing = f"choose from: {', '.join(names) or 'none'}"
    if intended := difflib.get_close_matches(str(name), names, n=1, cutoff=_TYPO_SIMILARITY):
        return EmgtorchError(f"unknown {kind} {name!r}; did you mean {intended[0]}? If not, {listing}")
    return EmgtorchError(f"unknown {kind} {name!r}; {listing}")


class UnknownComponentError(EmgtorchError):
    """Raised for a feature or head that is neither built in nor registered by the user.

    Attributes:
        kind: "feature" or "head".
        name: The name that was not recognised.
    """

    def __init__(self, kind: str, name: str, choices: Iterable[str]) -> None:
        super().__init__(str(unknown_name_error(kind, name, choices)))
        self.kind = kind
        self.name = name

    def __reduce__(self) -> Any:
        return EmgtorchError, self.args  # Unpickling would call `__init__` with the message alone.


def component_name(component: Any, require_name: bool = False) -> str:
    """Return the name of a user-defined function or class, or the class name of any other object.

    Args:
        component: The function, class or object. A `functools.partial` has the name of its function.
        require_name: Whether to raise for a lambda. Otherwise its name is "lambda".
    """
    function = component.func if isinstance(component, functools.partial) else component
    name = getattr(function, "__name__", type(function).__name__)
    if require_name and not name.isidentifier():
        raise EmgtorchError("a lambda has no name of its own; give it one with name='...'")
    return name.strip("<>")


def parse_specs(specs: Spec | Iterable[Spec], kind: str) -> list[tuple[str, dict[str, Any]]]:
    """Flatten names and {name: options} mappings into (name, options) pairs.

    Args:
        specs: One name or mapping, or several.
        kind: What they specify, such as "feature", for the error message.

    Returns:
        The pairs in order, with the options converted to JSON types.

    Example:
        >>> parse_specs(["rms", {"ar": {"order": 4}}], "feature")
        [('rms', {}), ('ar', {'order': 4})]
    """
    pairs: list[tuple[str, dict[str, Any]]] = []
    for spec in specs if isinstance(specs, Iterable) and not isinstance(specs, str | Mapping) else [specs]:
        for name, options in spec.items() if isinstance(spec, Mapping) else [(spec, None)]:
            if not isinstance(name, str) or not isinstance(options, Mapping | None):
                raise EmgtorchError(f"a {kind} is a name or {{name: {{option: value}}}}, not {spec!r}")
            pairs.append((name, {key: to_json_types(value) for key, value in (options or {}).items()}))
    return pairs


def to_json_types(value: Any) -> Any:
    """Convert mappings, sequences, arrays and tensors recursively to dictionaries, lists and numbers."""
    if isinstance(value, Mapping):
        return {key: to_json_types(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [to_json_types(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _matches_annotation(value: Any, annotation: Any) -> bool:
    """Return whether a value matches a type annotation. A missing or string annotation matches any value.

    Lists and tuples are interchangeable, since YAML has only lists, and every item is checked against the
    first type argument. An integer is a valid `float`. Booleans and NaN are not valid numbers.
    """
    if annotation is inspect.Parameter.empty or isinstance(annotation, str):
        return True
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return any(_matches_annotation(value, member) for member in arguments)
    if origin is Literal:
        return value in arguments
    if origin in (Sequence, list, tuple):
        is_list = isinstance(value, Sequence) and not isinstance(value, str)
        if origin is tuple and is_list and len(value) != len(arguments):
            return False
        return is_list and all(_matches_annotation(item, arguments[0]) for item in value)
    if annotation in (int, float):
        number_type = numbers.Integral if annotation is int else numbers.Real
        return isinstance(value, number_type) and not isinstance(value, bool) and value == value
    return annotation is Any or isinstance(value, origin or annotation)


@functools.cache
def get_parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of a function or class, by name. The result is cached."""
    return inspect.signature(function).parameters


def get_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """Return the default values of a function's parameters, by name, converted to JSON types."""
    return {
        name: to_json_types(parameter.default)
        for name, parameter in get_parameters(function).items()
        if parameter.default is not parameter.empty
    }


def get_optional_parameters(function: Callable[..., Any], include_required: bool = False) -> dict[str, Any]:
    """Return the parameters of a user-defined function whose defaults can be stored in a config.

    Args:
        function: The function or class to inspect.
        include_required: Whether to return every parameter instead, with its default unconverted. A required
            parameter then maps to `inspect.Parameter.empty`.

    Returns:
        The defaults by name, or an empty dictionary if the function has no signature.
    """
    try:
        signature_parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # Some functions that are written in C have no signature.
        return {}
    if include_required:
        return {name: parameter.default for name, parameter in signature_parameters.items()}
    return {
        name: to_json_types(p.default) for name, p in signature_parameters.items() if is_json_value(p.default)
    }


def is_json_value(value: Any) -> bool:
    """Return whether a value can be written as strict JSON, which has no NaN or infinity."""
    if isinstance(value, Mapping):
        return all(isinstance(key, str) and is_json_value(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_json_value, value))
    return (
        value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    )


def check_options(
    owner: str, function: Callable[..., Any], options: Mapping[str, Any], supplied: Collection[str] = ()
) -> None:
    """Check options against the signature and type annotations of a function.

    Args:
        owner: What error messages call the function, such as "knn".
        function: The function or class that will receive the options.
        options: The user's options, by name.
        supplied: Parameters that the caller supplies, and that the user therefore may not set.

    Raises:
        EmgtorchError: If an option is unknown or has the wrong type, or a required one is missing.
    """
    accepted = {name: p for name, p in get_parameters(function).items() if name not in supplied}
    for name, value in options.items():
        if name not in accepted:
            raise unknown_name_error(f"option of {owner}", name, accepted)
        annotation = accepted[name].annotation
        if not _matches_annotation(value, annotation):
            expected = annotation.__name__ if isinstance(annotation, type) else str(annotation)
            expected = expected.replace("collections.abc.", "").replace("typing.", "")
            raise EmgtorchError(f"{owner}: {name} must be {expected}, not {value!r}")
    for name, parameter in accepted.items():
        if parameter.default is parameter.empty and name not in options:
            raise EmgtorchError(f"{owner} needs the option {name}")


def build_settings(section: str, cls: type[_T], options: Any) -> _T:
    """Validate a section of a config, and instantiate a settings class from it.

    Args:
        section: The name of the section, for error messages.
        cls: The class to instantiate.
        options: The section's contents, which must be a mapping of the class's arguments.

    Returns:
        An instance of `cls`.

    Raises:
        EmgtorchError: If the section is not a mapping, or `check_options` rejects it.
    """
    if not isinstance(options, Mapping):
        raise EmgtorchError(f"{section} must be a group of settings, not {options!r}")
    check_options(section, cls, options)
    return cls(**options)


def check_at_least(minimum: float, **values: float) -> None:
    """Raise if any keyword argument is below `minimum` or is NaN. The message names the keyword."""
    for name, value in values.items():
        if not value >= minimum:
            raise EmgtorchError(f"{name} must be at least {minimum}, not {value}")


def check_positive(**values: float) -> None:
    """Raise unless every keyword argument is a finite number above zero. The message names the keyword."""
    for name, value in values.items():
        if not (isinstance(value, numbers.Real) and 0 < value < float("inf")):
            raise EmgtorchError(f"{name} must be a positive number, not {value!r}")


def check_fraction(**values: float) -> None:
    """Raise unless every keyword argument lies in [0, 1]. The message names the keyword."""
    for name, value in values.items():
        if not 0 <= value <= 1:
            raise EmgtorchError(f"{name} must lie from 0 to 1, not {value}")
