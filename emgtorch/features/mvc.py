"""The preprocessing step "mvc", which scales each channel to its maximal voluntary contraction (MVC)."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.options.validation import check_at_least, check_positive

NEEDS_OWN_MVC = (
    "this model was trained on several subjects, each scaled to their own MVC; "
    "give it this person's with with_mvc, or with --mvc FILE"
)


def _as_levels(levels: Any) -> list[float]:
    """Validate one subject's levels, and convert them to floats."""
    if not isinstance(levels, list | tuple):
        raise EmgtorchError(f"mvc: a subject's levels are a list with one for each channel, not {levels!r}")
    for level in levels:
        check_positive(level=level)
    return [float(level) for level in levels]


class MVCNormalisation:
    """Scale each channel to a percentage of its MVC level.

    Args:
        levels: Each channel's level, or {subject: levels}. With the latter, only `for_subject` can scale.
        window_ms: The window over which the levels were measured, where 0 is a single sample. It has no
            effect on the scaling, but another day's MVC must be measured in the same way.
    """

    def __init__(
        self, levels: Sequence[float] | Mapping[str, Sequence[float]], window_ms: float | None = None
    ) -> None:
        self.levels: list[float] | dict[str, list[float]] = (
            {str(subject): _as_levels(values) for subject, values in levels.items()}
            if isinstance(levels, Mapping)
            else _as_levels(levels)
        )
        if window_ms is not None:
            check_at_least(0, window_ms=window_ms)
        self.window_ms = window_ms

    @property
    def options(self) -> dict[str, Any]:
        """The step's options, as a model stores them."""
        window = {} if self.window_ms is None else {"window_ms": float(self.window_ms)}
        return {"levels": self.levels, **window}

    @property
    def factors(self) -> list[float]:
        """Each channel's gain."""
        if isinstance(self.levels, dict):
            raise EmgtorchError(NEEDS_OWN_MVC)
        return [100 / level for level in self.levels]

    def for_subject(self, subject: str) -> "MVCNormalisation":
        """Return the step with one subject's levels."""
        if not isinstance(self.levels, dict):
            return self
        if subject not in self.levels:
            raise EmgtorchError(
                f"mvc has levels for the subjects {list(self.levels)}, and not for {subject!r}"
            )
        return MVCNormalisation(self.levels[subject], self.window_ms)

    def __call__(self, x: Tensor) -> Tensor:
        factors = self.factors
        if x.ndim < 2 or x.shape[-2] != len(factors):
            raise EmgtorchError(f"mvc has {len(factors)} levels, but the signal is {tuple(x.shape)}")
        return x * x.new_tensor(factors)[:, None]
