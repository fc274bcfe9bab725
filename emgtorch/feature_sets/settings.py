"""The settings of a feature table, which are validated before any file is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from emgtorch.data.sensors import check_step_names
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.features.registry import Features, resolve_features
from emgtorch.functional.onset import find_contractions
from emgtorch.options.validation import Spec, check_options, check_positive, parse_specs, unknown_name_error
from emgtorch.runtime.devices import resolve_device

_ROW_UNITS = "window", "trial", "subject"


@dataclass(frozen=True)
class TableSettings:
    """The arguments of `FeatureSet.table`, which documents them, with the features themselves.

    Attributes:
        fs: The sampling rate that the features are for, or None to take the data's.
        fixed_rate_features: The labels of the modules that were constructed for `fs`.
    """

    features: Features
    window_ms: float
    step_ms: float
    by: str
    preprocess: Sequence[Spec] | Spec
    trials: Sequence[Spec] | Spec | None
    device: str | torch.device
    modality: str | None = None
    progress: bool = True
    fs: float | None = None
    fixed_rate_features: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_positive(window_ms=self.window_ms, step_ms=self.step_ms)
        if self.by not in _ROW_UNITS:
            raise unknown_name_error("value of by", str(self.by), _ROW_UNITS)
        resolve_features(self.features)
        resolve_device(self.device)
        check_step_names(self.preprocess)
        check_options("contractions", find_contractions, self.contractions or {}, supplied=["x", "fs"])

    @property
    def windowing(self) -> Windowing:
        """The window length and step."""
        return Windowing(self.window_ms, self.step_ms)

    @property
    def contractions(self) -> dict[str, Any] | None:
        """The options of `find_contractions`, or None if the trials are not detected."""
        if self.trials is None:
            return None
        specs = parse_specs(self.trials, "kind of trials")
        if [name for name, _ in specs] != ["contractions"]:
            raise EmgtorchError(f"trials must be contractions, with any options, not {self.trials!r}")
        return specs[0][1]
