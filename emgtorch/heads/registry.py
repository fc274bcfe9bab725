"""The registry of heads (classifiers and regressors), and their construction from a user's specification."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Head
from emgtorch.options.validation import (
    Spec,
    UnknownComponentError,
    check_options,
    component_name,
    get_defaults,
    parse_specs,
)


@runtime_checkable
class Estimator(Protocol):
    """A scikit-learn estimator, described by its methods so that scikit-learn need not be installed."""

    def fit(self, X: Any, y: Any, /) -> Any: ...


HeadSpec = Spec | Sequence[Spec] | Estimator | Callable[..., Any]
"""A name, {name: options}, a scikit-learn estimator, or a function or class that builds an `nn.Module`."""


class Wrapper(NamedTuple):
    """An adapter from one type of user-defined object, such as a scikit-learn estimator, to a head."""

    accepts: Callable[[Any], bool]
    wrap: Callable[[Any, dict[str, Any]], tuple[Head, dict[str, Any]]]
    """Maps (object, options) to the head and the values of all its options."""


HEADS: dict[str, type[Head]] = {}
"""The classes of the built-in heads, by name."""
USER_HEADS: dict[str, Any] = {}
"""The user-defined objects that `emgtorch.head` has registered, by name."""
WRAPPERS: list[Wrapper] = []
"""The adapters for user-defined objects, in the order in which they are tried."""
_H = TypeVar("_H", bound=type[Head])


def register(name: str) -> Callable[[_H], _H]:
    """Return a class decorator that registers a built-in head under `name`."""

    def add(head_class: _H) -> _H:
        HEADS[name] = head_class
        return head_class

    return add


def _wrap(definition: Any, name: str | None, options: dict[str, Any]) -> Head:
    """Turn a user-defined object into a head, with the first adapter that accepts it."""
    wrapper = next((wrapper for wrapper in WRAPPERS if wrapper.accepts(definition)), None)
    if wrapper is None:
        raise EmgtorchError(
            "a head is a name, a scikit-learn estimator, or a function or class of (inputs, outputs) or "
            f"(channels, samples, outputs) that builds an nn.Module; not {definition!r:.80}"
        )
    head, all_options = wrapper.wrap(definition, options)
    if name:
        head.spec = {name: all_options}
    elif not hasattr(head, "spec"):
        head.spec = definition
    return head


def make_head(spec: HeadSpec) -> Head:
    """Create an unfitted head from its specification, and record all its options in its `spec`."""
    if not isinstance(spec, str | Mapping | list | tuple):
        name = next((name for name, definition in USER_HEADS.items() if definition is spec), None)
        return _wrap(spec, name, {})
    pairs = parse_specs(spec, "head")
    if len(pairs) != 1:
        raise EmgtorchError(f"a model has one head, not {[name for name, _ in pairs]}")
    ((name, options),) = pairs
    if name in USER_HEADS:
        return _wrap(USER_HEADS[name], name, options)
    if name not in HEADS:
        raise UnknownComponentError("head", name, [*HEADS, *USER_HEADS])
    head_class: Any = HEADS[name]
    check_options(name, head_class, options)
    head = head_class(**options)
    head.spec = {name: get_defaults(head_class) | options}
    return head


def head_name(spec: Any) -> str:
    """Return the name in a head's `spec`."""
    return next(iter(spec)) if isinstance(spec, Mapping) else component_name(spec)


def unfitted_copy(head: Head) -> Head:
    """Create an unfitted head with the same options, inputs and objective, like scikit-learn's `clone`."""
    copy = make_head(head.spec)
    copy.prepare(head.input_blocks, head.objective)
    return copy


def register_user_head(definition: Any, name: str) -> None:
    """Register a user-defined object under `name`, after checking that it can be used as a head."""
    if name in HEADS:
        raise EmgtorchError(f"emgtorch has a head named {name}; use @emgtorch.head(name='my_{name}')")
    _wrap(definition, name, {})
    USER_HEADS[name] = definition
