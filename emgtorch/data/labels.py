"""Class labels: normalising and sorting them, and recognising the rest class and near-duplicates."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from torch import Tensor

from emgtorch.errors import EmgtorchError

Label = int | float | str
NO_LABEL = ""
"""The label of a trial that has no class."""


def as_label(value: Any) -> Label:
    """Normalise a label: numbers and strings of digits become Python numbers, and other text is stripped."""
    if isinstance(value, np.generic | np.ndarray | Tensor) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value.strip())  # macOS decomposes accents in file names.
        return int(text) if re.fullmatch(r"-?[0-9]{1,15}", text) else text
    if not isinstance(value, int | float | Decimal) or not math.isfinite(value):
        raise EmgtorchError(f"a label or a name is a word or a finite number, not {value!r:.60}")
    return int(value) if float(value).is_integer() else float(value)


def missing_labels_error(source: str, row: str = "") -> EmgtorchError:
    """Build the error for a file with no class in its path, its contents, or its `row` of a manifest."""
    remedy = f"give its label in {row}" if row else "put {label} in data.pattern"
    return EmgtorchError(f"{source}: it has no labels or events; {remedy}, or set data.label_column")


def natural_sorted(values: Iterable[Any]) -> list[Any]:
    """Sort the distinct values, with numbers first and "S2" before "S10"."""

    def key(value: Any) -> Any:
        if not isinstance(value, str):
            return 0, value
        tokens = re.split(r"([0-9]+)", value)  # The numbers are at the odd indices.
        return 1, [int(token) if k % 2 else token for k, token in enumerate(tokens)], value

    return sorted(set(values), key=key)


def is_rest(label: Label) -> bool:
    """Return whether a label is one of the usual names of the rest (no movement) class."""
    return str(label).casefold() in ("rest", "no motion", "no_motion", "neutral", "relax")


def find_rest_label(labels: Sequence[Label], named: Any = None) -> Label | None:
    """Find the rest class: `named` if it is among the labels, or else a label such as "rest"."""
    for candidate in () if named is None else (named, as_label(named), str(named)):
        if candidate in labels:
            return candidate
    return next(filter(is_rest, labels), None)


def group_similar_labels(labels: Iterable[Label]) -> list[list[Label]]:
    """Group the labels that differ only in case, punctuation or leading zeros.

    Args:
        labels: Class labels or subject names. Exact repeats are ignored.

    Returns:
        Each group of two or more similar labels, in natural order.

    Example:
        >>> group_similar_labels(["rest", "REST", "rest.", "grip", 1, -1, "E1.11", "E11.1"])
        [['REST', 'rest', 'rest.']]
    """
    groups: dict[tuple[Label, ...], list[Label]] = {}
    for label in natural_sorted(labels):
        words = re.findall(r"^-?[0-9]+(?:\.[0-9]+)?$|[0-9]+|[^\W0-9_]+|[+-]$", str(label).casefold())
        key = tuple(float(word) if word[-1] in "0123456789" else word for word in words)
        groups.setdefault(key or (label,), []).append(label)
    return [group for group in groups.values() if len(group) > 1]
