"""The validated settings of an evaluation: its split, adaptation mode, postprocessing, seed and device."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.splits import Split
from emgtorch.errors import EmgtorchError
from emgtorch.options.configs import read_config
from emgtorch.options.validation import build_settings, unknown_name_error
from emgtorch.tasks.base import Control

AdaptationMode = Literal["none", "stream", "unlabelled", "labelled"]
Tune = bool | Literal["test", "nested"]
ADAPTATION_MODES: tuple[AdaptationMode, ...] = get_args(AdaptationMode)


@dataclass(frozen=True)
class Plan:
    """The validated arguments of `evaluate`, other than the model, the data and the output options."""

    split: Split
    adapt: AdaptationMode = "none"
    control: Control = field(default_factory=Control)
    seed: int = 0
    device: torch.device = torch.device("cpu")  # noqa: RUF009  (It is immutable.)
    tune: Tune = False
    """True scores validation data. "test" scores the test set that tuning holds out. "nested" chooses
    among candidates inside each fold."""
    single_modality_baselines: bool = True
    """Whether a multimodal model is also fitted and tested on each modality separately."""

    def __post_init__(self) -> None:
        if not isinstance(self.seed, int) or self.seed < 0:
            raise EmgtorchError(f"seed must be a non-negative integer, not {self.seed!r}")
        if not isinstance(self.tune, bool) and self.tune not in ("test", "nested"):
            raise EmgtorchError(f"tune must be true, false, test or nested, not {self.tune!r}")
        if self.is_nested and self.split.name in ("shuffled", "none"):
            raise EmgtorchError(f"tune=nested needs held-out trials, and split={self.split.name} has none")
        if self.adapt not in ADAPTATION_MODES:
            raise unknown_name_error("adaptation mode", self.adapt, ADAPTATION_MODES)
        if self.adapt != "none" and self.split.optimistic:
            raise EmgtorchError("adaptation needs whole recordings to test on; choose another split")

    @property
    def scores_validation(self) -> bool:
        """Whether the evaluation scores validation data instead of the test set."""
        return self.tune is True

    @property
    def is_nested(self) -> bool:
        """Whether each fold chooses among candidate models, by an inner split of its training data."""
        return self.tune == "nested"


def resolve_split(data: Dataset, split: Split | str | Mapping[str, Any] | None) -> Split:
    """Build a `Split`, taking unset options from conf/split and from the data set's protocol.

    Args:
        data: The data set whose protocol supplies the defaults.
        split: The name of a file in conf/split, or a mapping of options with an optional "name". None
            selects the protocol's split, and a `Split` is returned unchanged.

    Returns:
        The split.
    """
    if isinstance(split, Split):
        return split
    overrides = dict(split) if isinstance(split, Mapping) else {"name": split or "protocol"}
    name = overrides.pop("name", "protocol")
    settings = read_config("split", name)
    for key, value in settings.items():
        if isinstance(value, str) and value.startswith("${data.protocol."):
            settings[key] = getattr(data.protocol, value.removeprefix("${data.protocol.").removesuffix("}"))
    if name == "holdout" and data.protocol.split == "blocks":
        # The protocol's `test` lists blocks of time, which do not apply to a split by repetition.
        settings["test"] = None
    return build_settings("split", Split, settings | overrides)


def with_rest(data: Dataset, rest: int | str | None) -> Dataset:
    """Return the data set with this rest class in its protocol, or unchanged if it is None."""
    return data if rest is None else replace(data, protocol=replace(data.protocol, rest=rest))
