"""Writing C: literals, and what the stages of one model ask for as they are exported."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable
from importlib import resources
from string import Template
from typing import Any

import numpy as np
from torch import Tensor

from emgtorch.errors import EmgtorchError

_TYPES = {"float": np.float32, "int": np.int32, "short": np.int16, "signed char": np.int8}
_NUMBERS_A_LINE = 7


def _size(kind: str, int_bytes: int) -> int:
    return int_bytes if kind == "int" else np.dtype(_TYPES[kind]).itemsize


def refusal(part: str, nearest: str) -> EmgtorchError:
    """The error for a part that has no C."""
    return EmgtorchError(f"{part} cannot be exported to C; the nearest that can is {nearest}")


def number(value: Any) -> str:
    """The shortest literal of a float32."""
    value = np.float32(value)
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    # Compilers warn of a subnormal literal.
    return f"{value if abs(value) >= np.finfo(np.float32).tiny else 0.0!s}f"


def text(value: object) -> str:
    """A string literal of UTF-8. Whatever could end it, or start a trigraph or a comment, is escaped."""
    safe = re.compile(r"[A-Za-z0-9 _.,;:()\[\]=+'-]")
    escaped = (chr(byte) if safe.fullmatch(chr(byte)) else f"\\{byte:03o}" for byte in str(value).encode())
    return f'"{"".join(escaped)}"'


def texts(values: Iterable[object]) -> str:
    """String literals for an initialiser."""
    return ", ".join(map(text, values))


def indented(lines: Iterable[str], depth: int = 1) -> str:
    return textwrap.indent("\n".join(lines), "    " * depth)


def loop(variable: str, count: int | str, body: Iterable[str]) -> str:
    """A for loop from 0."""
    return f"for (int {variable} = 0; {variable} < {count}; {variable}++) {{\n{indented(body)}\n}}"


def source(folder: str, name: str) -> str:
    """A file of `c` or `templates`."""
    return resources.files("emgtorch.export").joinpath(folder, name).read_text(encoding="utf-8")


def sections(name: str, values: dict[str, Any]) -> dict[str, str]:
    """The parts of a template that each follow a line of "//@ name", filled in."""
    _, *parts = re.split(r"(?m)^//@ (\w+)\n", Template(source("templates", name)).substitute(values))
    return {key: body.removesuffix("\n") for key, body in zip(parts[::2], parts[1::2], strict=True)}


class Program:
    """Collects the headers, constants, functions and state that one C file needs."""

    def __init__(self) -> None:
        self.headers = {"emgtorch_arithmetic.h"}
        self.constants: list[str] = []
        self.functions: list[str] = []
        self._constant_counts = Counter[str]()
        self._fields: dict[str, tuple[str, int | None]] = {}
        self._names = Counter[str]()

    def include(self, *parts: str) -> None:
        self.headers |= {f"emgtorch_{part}.h" for part in parts}

    def fresh_name(self, name: str) -> str:
        """The name, numbered if it has been taken."""
        self._names[name] += 1
        return name if self._names[name] == 1 else f"{name}_{self._names[name]}"

    def constant(self, name: str, values: Any, kind: str = "float") -> str:
        """Add a flat array, and return its name."""
        values = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        with np.errstate(over="ignore"):
            flat = np.asarray(values).astype(_TYPES[kind]).ravel()
        literals = list(map(number if kind == "float" else str, flat))
        size = _NUMBERS_A_LINE if kind == "float" else 3 * _NUMBERS_A_LINE
        lines = (", ".join(literals[k : k + size]) + "," for k in range(0, len(literals), size))
        name = self.fresh_name(name.upper())
        self.constants.append(f"static const {kind} {name}[{len(flat)}] = {{\n{indented(lines)}\n}};")
        self._constant_counts[kind] += len(flat)
        return name

    def record(self, kind: str, **fields: int | float | str) -> str:
        """Add a constant structure, and return its address. Text stands for the name of something in C."""
        name = self.fresh_name(kind.upper())
        lines = (f".{key} = {number(v) if isinstance(v, float) else v}," for key, v in fields.items())
        self.constants.append(f"static const {kind} {name} = {{\n{indented(lines)}\n}};")
        # A pointer is as wide as an int on the parts that this is for.
        self._constant_counts.update("float" if isinstance(v, float) else "int" for v in fields.values())
        return f"&{name}"

    def field(self, name: str, count: int | None = None, kind: str = "float") -> str:
        """Give the state a number, or an array of at least this length. Returns how C names it."""
        if count is not None:
            count = max(count, 1, self._fields.get(name, (kind, 0))[1] or 0)
        self._fields[name] = kind, count
        return f"state->{name}"

    def work(self, count: int) -> str:
        """Room that no call keeps anything in."""
        return self.field("work", count)

    @property
    def field_lines(self) -> list[str]:
        return [
            f"{kind} {name};" if count is None else f"{kind} {name}[{count}];"
            for name, (kind, count) in self._fields.items()
        ]

    def constant_bytes(self, int_bytes: int = 4) -> int:
        """What the constants take, on a processor whose int has this size."""
        return sum(_size(kind, int_bytes) * count for kind, count in self._constant_counts.items())

    def field_bytes(self, int_bytes: int = 4) -> int:
        """Likewise, for the fields that the stages have added to the state."""
        return sum(_size(kind, int_bytes) * (count or 1) for kind, count in self._fields.values())
