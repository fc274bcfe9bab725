"""The `Feature` class, and the registries of built-in features and feature groups with their decorators."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from emgtorch.options.validation import Spec, check_options, get_defaults, parse_specs

Options = dict[str, Any]
Term = tuple[int, int]
"""An input of a feature column: a channel's index, and the order of its time difference."""


class CrossChannelColumn(NamedTuple):
    """The description of one column of a feature that combines channels.

    Attributes:
        name: The column's name, without the feature's.
        part: What distinguishes columns of the same channels, such as a frequency band, or "".
        terms: The channels, or differences of channels, that the column combines.
    """

    name: str
    part: str
    terms: frozenset[Term]


class ValueNames(NamedTuple):
    """The names of the values that a feature computes for each channel, or once for the whole window."""

    parts: Sequence[str]
    per_channel: bool


PartNamer = Callable[[Options], Sequence[str]]
"""Maps a feature's options to the names of the values that it computes for each channel."""
CrossChannelNamer = Callable[[Options, Sequence[str]], Sequence[CrossChannelColumn]]
"""Maps a feature's options and the channel names to the columns of a feature that combines channels."""
RateDependence = bool | Callable[[Options], bool]
"""Whether a feature's values depend on the sampling rate, or a function that tells from its options."""


class Feature:
    """A function that computes a feature, with the metadata needed to name its columns.

    Both naming functions receive the feature's options, plus `fs` and the window's `shape`.

    Args:
        name: The feature's name.
        compute: Maps `Windows` and the options to (windows, channels). With `parts` it returns
            (windows, channels, k), and with `cross_channel` it returns (windows, k).
        source: The publication that defines the feature.
        min_samples: The minimum length of a window.
        parts: Names the k values of each channel, if there are several.
        cross_channel: Describes the k columns, if the feature combines channels.
        uses_fs: Whether the values depend on the sampling rate.
    """

    is_named = True
    """Whether configs and saved models can refer to the feature by its name."""

    def __init__(
        self,
        name: str,
        compute: Callable[..., Tensor],
        source: str,
        min_samples: int,
        parts: PartNamer | None,
        cross_channel: CrossChannelNamer | None,
        uses_fs: RateDependence = False,
    ) -> None:
        self.name = name
        self.compute = compute
        self.source = source
        self.min_samples = min_samples
        self.parts = parts
        self.cross_channel = cross_channel
        self._uses_fs = uses_fs

    @property
    def documented_function(self) -> Callable[..., Any]:
        """The function whose docstring is the formula."""
        return self.compute

    @property
    def definition(self) -> str:
        """The formula, on one line, as the manual and `emgtorch features --list` show it."""
        return " ".join((inspect.getdoc(self.documented_function) or "").split())

    @property
    def defaults(self) -> Options:
        """The feature's options, with their default values."""
        return get_defaults(self.compute)

    def check(self, options: Options) -> None:
        """Raise an error if an option is unknown or has the wrong type."""
        check_options(self.name, self.compute, options, supplied=["w"])

    def uses_fs(self, options: Options) -> bool:
        """Return whether the feature's values depend on the sampling rate, with these options."""
        return self._uses_fs(options) if callable(self._uses_fs) else self._uses_fs

    def value_names(self, settings: Options) -> ValueNames:
        """Name the values of a feature without `cross_channel`, given its options, `fs` and `shape`."""
        return ValueNames(self.parts(settings) if self.parts else [""], per_channel=True)

    def __reduce__(self) -> Any:
        return _from_bank, (self.name,)


FEATURES: dict[str, Feature] = {}
GROUPS: dict[str, list[tuple[str, Options]]] = {}


def _from_bank(name: str) -> Feature:
    """Look up a built-in feature. Pickles refer to this function by name."""
    return FEATURES[name]


def feature(
    source: str,
    min_samples: int = 1,
    parts: PartNamer | None = None,
    cross_channel: CrossChannelNamer | None = None,
    uses_fs: RateDependence = False,
) -> Callable[[Callable[..., Tensor]], Callable[..., Tensor]]:
    """Make a decorator that registers a built-in feature under its function's name.

    The function takes `Windows`, and its keyword parameters are the feature's options. Its docstring is the
    formula in the manual. If that starts with a title of plain words and a colon, reports use the title.

    Args:
        source: The publication that defines the feature.
        min_samples: The minimum length of a window.
        parts: Names the values of each channel, if there are several.
        cross_channel: Describes the columns, if the feature combines channels.
        uses_fs: Whether the values depend on the sampling rate. A `FeatureSet` without one then warns.

    Returns:
        The decorator, which returns the function unchanged.
    """

    def register(compute: Callable[..., Tensor]) -> Callable[..., Tensor]:
        name = compute.__name__
        FEATURES[name] = Feature(name, compute, source, min_samples, parts, cross_channel, uses_fs)
        return compute

    return register


def group(name: str, *members: Spec) -> None:
    """Register a name for a list of features, or an alias of one feature with other defaults."""
    GROUPS[name] = parse_specs(members, "feature")


def numbered_parts(option: str) -> Callable[[Options], list[str]]:
    """Return a `PartNamer` that numbers the parts from 1 to the value of an option."""
    return lambda options: [str(k + 1) for k in range(options[option])]
