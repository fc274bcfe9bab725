"""From a regressor's outputs to what drives a device: a dead zone and limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError
from emgtorch.options import fraction
from emgtorch.pipeline.stream import Outputs

REST_SHARE = 0.2
"""The windows of least amplitude, up to this share, count as rest."""


class Estimates(NamedTuple):
    """One entry for each window."""

    times: np.ndarray
    """When the window ends, in seconds from the first sample."""
    values: np.ndarray
    """(windows, outputs), in the targets' units. NaN marks a window whose signal is faulty."""
    reasons: np.ndarray
    """Why a window has no estimate, or ""."""


class TargetRange(NamedTuple):
    """One output, as it was in training."""

    name: str
    unit: str
    lowest: float
    highest: float
    rest: float

    @classmethod
    def each_of(cls, named: Recording, y: Tensor, amplitude: Tensor) -> list["TargetRange"]:
        """The ranges of targets (windows, outputs)."""
        quietest = amplitude.argsort()[: max(1, round(REST_SHARE * len(y)))]
        values = (measure.tolist() for measure in (y.amin(0), y.amax(0), y[quietest].median(0).values))
        return [cls(*fields) for fields in zip(named.channels, named.units, *values, strict=True)]

    @property
    def limits(self) -> tuple[float, float]:
        """No estimate goes further than one range beyond what training showed."""
        span = self.highest - self.lowest
        return self.lowest - span, self.highest + span

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit and self.unit not in self.name else self.name


class Shaper:
    """Turns consecutive windows into `Estimates`."""

    def __init__(
        self, targets: Sequence[TargetRange], dead_zone: float, limits: tuple[Any, Any] | None
    ) -> None:
        fraction(dead_zone=dead_zone)
        self._rest = np.array([target.rest for target in targets], np.float32)
        self._zone = dead_zone * np.array([target.highest - target.lowest for target in targets])
        self._limits = None
        if limits is not None:
            try:
                low, high = (np.broadcast_to(np.asarray(limit, np.float32), len(targets)) for limit in limits)
            except (ValueError, TypeError) as error:
                raise EmgtorchError(
                    f"limits are a lowest and a highest value, or {len(targets)} of each"
                ) from error
            if not (low <= high).all():
                raise EmgtorchError(f"the lowest limit must come first, not as in {limits}")
            self._limits = low, high

    def __call__(self, outputs: Outputs) -> Estimates:
        values = np.where(abs(outputs.values - self._rest) < self._zone, self._rest, outputs.values)
        if self._limits:
            values = values.clip(*self._limits)
        return Estimates(outputs.times, values, np.array(outputs.reasons, dtype=object))
