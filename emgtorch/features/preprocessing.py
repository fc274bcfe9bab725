"""An ordered list of preprocessing steps, as a config gives it.

Filters and resampling run along the whole recording. The other steps run on each window, so they
come after those in the list. A spatial filter mixes the channels before any step on windows,
wherever it is listed.
"""

import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.functional import conditioning, filters, wavelets
from emgtorch.options import Spec, check_options, defaults, parse_specs, unknown

_DESIGNS: dict[str, Callable[..., np.ndarray]] = {"butterworth": filters.butterworth, "notch": filters.notch}
_WINDOW_STEPS: dict[str, Callable[..., Tensor]] = {
    step.__name__: step
    for step in (
        conditioning.remove_offset,
        conditioning.limit_artefacts,
        conditioning.taper,
        wavelets.wavelet_shrink,
    )
}


def _differential(axis: Literal[0, 1] | None = None) -> None:
    """The options of a differential filter. The layout makes its matrix."""


_SPATIAL_STEPS: dict[str, Callable[..., None]] = {
    "single_differential": _differential,
    "double_differential": _differential,
    "laplacian": lambda: None,
}


class CausalFilter:
    """A filter that starts settled on its first sample, and carries its state from chunk to chunk."""

    def __init__(self, sos: np.ndarray) -> None:
        self.sos = sos
        self.state: Tensor | None = None
        self.last: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape[-1] == 0:
            return x
        x, finite = filters.bridge_gaps(x, self.last)
        state = filters.steady_state(x, self.sos) if self.state is None else self.state
        y, self.state = filters.sos_filter(x, self.sos, state)
        self.last = x[..., -1:]
        return torch.where(finite, y, torch.nan)


class Filters:
    """The steps along one recording (channels, time), which may come whole or in consecutive chunks."""

    def __init__(self, steps: list[Callable[[Tensor], Tensor]]) -> None:
        self.steps = steps

    def __call__(self, x: Tensor) -> Tensor:
        for step in self.steps:
            x = step(x)
        return x


class Preprocessing:
    """Steps for a signal at `fs` Hz. After them the rate is `fs_out`.

    >>> steps = Preprocessing([{"butterworth": {"low": 20}}, {"resample": {"new_fs": 500}}, "taper"], 1000.0)
    >>> steps.fs_out
    500.0
    """

    def __init__(self, steps: Iterable[Spec], fs: float) -> None:
        self.fs_out = float(fs)
        self.specs: list[Spec] = []
        self.needs_future: str | None = None
        """The first step that looks ahead in the recording, if there is one."""
        self.spatial: list[tuple[str, dict[str, Any]]] = []
        """The spatial filters with their options, which a model makes from its layout."""
        self._along: list[Callable[[Tensor], Tensor]] = []
        self._within: list[Callable[[Tensor], Tensor]] = []
        for name, options in parse_specs(steps, "preprocessing step"):
            if name in _SPATIAL_STEPS:
                check_options(name, _SPATIAL_STEPS[name], options)
                self.spatial.append((name, options))
            elif name in _WINDOW_STEPS:
                check_options(name, _WINDOW_STEPS[name], options, given=["x"])
                options = defaults(_WINDOW_STEPS[name]) | options
                self._within.append(functools.partial(_WINDOW_STEPS[name], **options))
            elif name not in (*_DESIGNS, "resample"):
                raise unknown(
                    "preprocessing step", name, [*_DESIGNS, "resample", *_SPATIAL_STEPS, *_WINDOW_STEPS]
                )
            elif self._within:
                raise EmgtorchError(
                    f"{name} runs on the whole recording: list it before the steps on windows"
                )
            else:
                options = (
                    self._add_resampling(options) if name == "resample" else self._add_filter(name, options)
                )
            self.specs.append({name: options})

    def _add_filter(self, name: str, options: dict[str, Any]) -> dict[str, Any]:
        zero_phase = bool(options.pop("zero_phase", False))
        check_options(name, _DESIGNS[name], options, given=["fs"])
        sos = _DESIGNS[name](self.fs_out, **options)
        if zero_phase:
            self.needs_future = self.needs_future or f"a zero-phase {name} filter"
        self._along.append(
            functools.partial(filters.zero_phase_filter, sos=sos) if zero_phase else CausalFilter(sos)
        )
        return defaults(_DESIGNS[name]) | options | {"zero_phase": zero_phase}

    def _add_resampling(self, options: dict[str, Any]) -> dict[str, Any]:
        check_options("resample", conditioning.resample, options, given=["x", "fs"])
        step = functools.partial(conditioning.resample, fs=self.fs_out, **options)
        self.fs_out = float(self.fs_out * conditioning.rate_ratio(self.fs_out, options["new_fs"]))
        self.needs_future = self.needs_future or "resampling, whose filter is zero-phase"
        self._along.append(step)
        return options

    @property
    def has_filters(self) -> bool:
        """Whether any step runs along the recording."""
        return bool(self._along)

    @property
    def causal_sections(self) -> list[np.ndarray]:
        """The second-order sections of each causal filter."""
        return [step.sos for step in self._along if isinstance(step, CausalFilter)]

    def start(self) -> Filters:
        """The filters for a new recording."""
        return Filters([copy.copy(step) for step in self._along])

    def on_windows(self, windows: Tensor) -> Tensor:
        """Apply the steps that work on each window."""
        for step in self._within:
            windows = step(windows)
        return windows
