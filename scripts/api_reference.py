"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from documents import replace_block

import emgtorch
from emgtorch.data.window_set import WindowSet
from emgtorch.evaluation.result import Result
from emgtorch.heads.base import Adaptation
from emgtorch.pipeline.stream import Stream
from emgtorch.tasks.classification.postprocessing import Decisions
from emgtorch.tasks.regression.postprocessing import Estimates

MEMBERS: dict[Any, str] = {
    emgtorch.Dataset: "from_arrays select windows labels subjects",
    emgtorch.Decoder: "preset fit predict stream adapt save as_module as_sklearn fs channels units",
    emgtorch.Regressor: "fit predict stream as_sklearn targets",
    emgtorch.FeatureSet: "names as_sklearn",
    emgtorch.Recording: "pick between duration",
    emgtorch.Source: "open read markers close",
    Result: "accuracy r2 scores predictions figures models warnings compare save",
    Stream: "push faults adaptation",
}
RETURNED = Result, Stream, Decisions, Estimates, Adaptation, WindowSet


def _signature(function: Any) -> str:
    words: list[str] = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind == parameter.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        default = "..." if type(parameter.default) is object else repr(parameter.default)
        stars = (
            "**"
            if parameter.kind == parameter.VAR_KEYWORD
            else "*"
            if parameter.kind == parameter.VAR_POSITIONAL
            else ""
        )
        words.append(stars + name + ("" if parameter.default is parameter.empty else f"={default}"))
    return f"({', '.join(word for word in words if word != 'self')})"


def _text(thing: Any) -> str:
    """The docstring without its examples, and with its arguments as a list."""
    paragraphs = []
    for paragraph in (inspect.getdoc(thing) or "").split("\n\n"):
        heading, _, entries = paragraph.partition("\n")
        if heading in ("Args:", "Attributes:"):
            paragraph = re.sub(r"(?m)^(\w+): ", r"- `\1`: ", textwrap.dedent(entries))
        if heading == "Returns:":
            paragraph = "Returns: " + textwrap.dedent(entries)
        if not paragraph.startswith(">>>"):
            paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def _fields(kind: type) -> str:
    """The fields that a record documents under their declarations."""
    sources = [
        inspect.getsource(base) for base in reversed(kind.__mro__) if base.__module__.startswith("emgtorch")
    ]
    found = re.findall(r'(?m)^    ([a-z]\w*): .*\n    """(.*)"""', "\n".join(sources))
    return "\n".join(f"- `{name}`: {text}" for name, text in found)


def _entry(name: str, thing: Any, is_called: bool) -> Iterator[str]:
    yield f"## {name}"
    if is_called:
        yield f"`{name}{_signature(thing)}`"
    yield _text(thing)
    if thing in (*RETURNED, emgtorch.Recording, emgtorch.Source) and (fields := _fields(thing)):
        yield fields
    for member in MEMBERS.get(thing, "").split():
        value = getattr(thing, member)
        yield f"**`.{member}{_signature(value) if callable(value) else ''}`** {_text(value)}"


def reference() -> str:
    """What `emgtorch` exports, and then what its calls return."""
    parts: list[str] = []
    for name in emgtorch.__all__:
        thing = getattr(emgtorch, name)
        if name == "functional":
            names = ", ".join(f"`{function}`" for function in thing.__all__)
            parts += ["## functional", f"Stateless tensor functions, each with its own `help`: {names}."]
        else:
            parts += _entry(
                name,
                thing,
                name not in ("Dataset", "EmgtorchError", "EmgtorchWarning", "Recording", "Source"),
            )
    for kind in RETURNED:
        parts += _entry(kind.__name__, kind, is_called=False)
    return "\n\n".join(parts)


if __name__ == "__main__":
    replace_block("docs/api.md", "reference", reference())
