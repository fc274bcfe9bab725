"""The preprocessing steps of a model, built from the ordered list in its config.

Filters, ECG removal, envelopes and resampling apply to the continuous recording. The other steps apply to
each window, so they must come later in the list. A spatial filter mixes the channels before any per-window
step, wherever it is listed.
"""

import copy
import functools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.features.ecg_removal import ECGRemoval
from emgtorch.features.mvc import MVCNormalisation
from emgtorch.functional import conditioning, envelope, filters, wavelets
from emgtorch.functional.inputs import is_known_finite, to_float64
from emgtorch.options.validation import (
    Spec,
    check_options,
    get_defaults,
    parse_specs,
    unknown_name_error,
)

Step = Callable[[Tensor], Tensor]
_FILTER_DESIGNS: dict[str, Callable[..., np.ndarray]] = {
    design.__name__: design for design in (filters.butterworth, filters.notch, filters.suppress_ecg)
}
_ENVELOPES: dict[str, Callable[..., Tensor]] = {
    step.__name__: step for step in (envelope.rectify, envelope.linear_envelope, envelope.moving_rms)
}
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
    """Declare the options of a differential filter. Its matrix comes from the electrode layout."""


_SPATIAL_STEPS: dict[str, Callable[..., None]] = {
    "single_differential": _differential,
    "double_differential": _differential,
    "laplacian": lambda: None,
}
_STEP_NAMES = [
    *_FILTER_DESIGNS,
    *_ENVELOPES,
    "remove_ecg",
    "resample",
    "mvc",
    *_SPATIAL_STEPS,
    *_WINDOW_STEPS,
]
# The step to use in place of a name that other libraries have. Keys are lower case, without separators.
_EQUIVALENT_STEPS = {
    "bandpass": '{"butterworth": {"low": 20, "high": 450}}',
    "highpass": '{"butterworth": {"low": 20}}',
    "lowpass": '{"butterworth": {"high": 450}}',
    "bandstop": '{"notch": {"frequency": 50}}',
}


def check_step_name(name: str) -> None:
    """Raise an error unless `name` is a preprocessing step. Only its options need a sampling rate."""
    if name in _STEP_NAMES:
        return
    if equivalent := _EQUIVALENT_STEPS.get(re.sub(r"[-_ ]|filter", "", name.lower())):
        raise EmgtorchError(f"unknown preprocessing step {name!r}; use {equivalent}, with frequencies in Hz")
    raise unknown_name_error("preprocessing step", name, _STEP_NAMES)


class CausalFilter:
    """An IIR filter that keeps its state from chunk to chunk.

    Args:
        sos: The second-order sections, (sections, 6).
        starts_in_steady_state: Whether each channel starts in the steady state for its first finite sample,
            or else from zero.
    """

    def __init__(self, sos: np.ndarray, starts_in_steady_state: bool = True) -> None:
        self.sos = sos
        self.starts_in_steady_state = starts_in_steady_state
        self.state: Tensor | None = None
        self.last_sample: Tensor | None = None
        """The last finite sample (..., 1) of each channel, which is NaN until the channel has had one."""
        # The steady state (sections, 2) for a constant input of 1.
        self._unit_state = filters.steady_state(torch.ones(1, device="cpu"), sos).numpy()

    def _start_channels(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the previous sample and the state for a chunk, after starting the channels that are new."""
        previous = filters.first_finite(x) if self.starts_in_steady_state else torch.zeros_like(x[..., :1])
        level = to_float64(previous[..., None])
        state = level * level.new_tensor(self._unit_state)
        if self.last_sample is None or self.state is None:
            return previous, state
        has_started = self.last_sample.isfinite()
        return self.last_sample.where(has_started, previous), self.state.where(has_started[..., None], state)

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape[-1] == 0:
            return x
        if self.last_sample is not None and is_known_finite(self.last_sample):
            x, is_finite = filters.forward_fill(x, self.last_sample)
            self.last_sample = x[..., -1:]
        else:
            previous, self.state = self._start_channels(x)
            x, is_finite = filters.forward_fill(x, previous)
            has_started = is_finite.any(-1, keepdim=True)
            if self.last_sample is not None:
                has_started = has_started | self.last_sample.isfinite()
            self.last_sample = torch.where(has_started, x[..., -1:], torch.nan)
        y, self.state = filters.sos_filter(x, self.sos, self.state)
        return torch.where(is_finite, y, torch.nan)


class CausalRMS:
    """A moving RMS over the latest `width` samples, which keeps its history from chunk to chunk."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.recent: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape[-1] == 0:
            return x
        recent = x.new_zeros(*x.shape[:-1], self.width) if self.recent is None else self.recent
        x, is_finite = filters.forward_fill(x, recent[..., -1:])
        joined = torch.cat([recent[..., 1:], x], -1)
        self.recent = joined[..., -self.width :].clone()
        return torch.where(is_finite, envelope.sliding_rms(joined, self.width), torch.nan)


class Filters:
    """The continuous steps for one recording, (channels, time), applied at once or in consecutive chunks."""

    def __init__(self, steps: list[Step]) -> None:
        self.steps = steps

    def __call__(self, x: Tensor) -> Tensor:
        for step in self.steps:
            x = step(x)
        return x

    def select_subject(self, subject: str) -> None:
        """Say whose recording this is, so that an "mvc" step with several subjects' levels uses theirs."""
        self.steps = [
            step.for_subject(subject) if isinstance(step, MVCNormalisation) else step for step in self.steps
        ]


class Preprocessing:
    """A validated list of preprocessing steps, divided into continuous, spatial and per-window steps.

    Args:
        steps: The steps in order. Each is a name or {name: {option: value}}.
        fs: The sampling rate of the input, in Hz.
        channels: The names of the input's channels. A step that names one needs them to be applied.

    Attributes:
        fs_out: The sampling rate of the output, in Hz.
        specs: The steps as {name: options}, with the defaults filled in except for spatial filters.
        noncausal_step: A description of the first non-causal step, or None if all are causal.
        spatial: The spatial filters and their options. A model builds them from its electrode layout.
        continuous_steps: The steps on the continuous recording, in their initial state.
        makes_envelope: Whether a step rectifies the signal or computes its envelope.
        is_mvc_normalised: Whether the output is a percentage of the maximal voluntary contraction (MVC).
        settling_s: For how long after a gap the filters and envelopes still respond to it, in seconds.
        anticipation_s: For how long before a gap the zero-phase ones already do. Resampling adds to neither,
            as it makes every sample that a gap reaches NaN.

    Example:
        >>> steps = Preprocessing([{"butterworth": {"low": 20}}, {"resample": {"new_fs": 500}}], 1000.0)
        >>> steps.fs_out
        500.0
    """

    def __init__(self, steps: Iterable[Spec], fs: float, channels: Sequence[str] | None = None) -> None:
        self.fs_out = float(fs)
        self.specs: list[Spec] = []
        self.noncausal_step: str | None = None
        self.spatial: list[tuple[str, dict[str, Any]]] = []
        self.continuous_steps: list[Step] = []
        self.makes_envelope = False
        self.is_mvc_normalised = False
        self.settling_s = 0.0
        self.anticipation_s = 0.0
        self._n_steps_before_envelope = 0
        self._window_steps: list[Step] = []
        # Each method validates and appends a continuous step, and returns the step's complete options.
        add_methods: dict[str, Callable[[str, dict[str, Any]], dict[str, Any]]] = {
            **dict.fromkeys(_FILTER_DESIGNS, self._add_filter),
            **dict.fromkeys(_ENVELOPES, self._add_envelope),
            "remove_ecg": functools.partial(self._add_ecg_removal, channels=channels),
            "resample": self._add_resampling,
            "mvc": self._add_mvc,
        }
        for name, options in parse_specs(steps, "preprocessing step"):
            check_step_name(name)
            if name in _SPATIAL_STEPS:
                check_options(name, _SPATIAL_STEPS[name], options)
                self.spatial.append((name, options))
            elif name in _WINDOW_STEPS:
                check_options(name, _WINDOW_STEPS[name], options, supplied=["x"])
                options = get_defaults(_WINDOW_STEPS[name]) | options
                self._window_steps.append(functools.partial(_WINDOW_STEPS[name], **options))
            elif self._window_steps:
                raise EmgtorchError(
                    f"{name} runs on the whole recording: list it before the steps on windows"
                )
            else:
                options = add_methods[name](name, options)
                if not self.makes_envelope:
                    self._n_steps_before_envelope = len(self.continuous_steps)
            self.specs.append({name: options})

    def _add_settling(self, n_samples: int, zero_phase: bool) -> None:
        """Add one step's response time to those of the steps before it."""
        self.settling_s += n_samples / self.fs_out
        if zero_phase:
            self.anticipation_s += n_samples / self.fs_out

    def _add_filter(self, name: str, options: dict[str, Any]) -> dict[str, Any]:
        zero_phase = bool(options.pop("zero_phase", False))
        check_options(name, _FILTER_DESIGNS[name], options, supplied=["fs"])
        sos = _FILTER_DESIGNS[name](self.fs_out, **options)
        self._add_settling(filters.settling_samples(sos), zero_phase)
        if zero_phase:
            self.noncausal_step = self.noncausal_step or f"a zero-phase {name} filter"
        self.continuous_steps.append(
            functools.partial(filters.zero_phase_filter, sos=sos) if zero_phase else CausalFilter(sos)
        )
        return get_defaults(_FILTER_DESIGNS[name]) | options | {"zero_phase": zero_phase}

    def _add_envelope(self, name: str, options: dict[str, Any]) -> dict[str, Any]:
        check_options(name, _ENVELOPES[name], options, supplied=["x", "fs"])
        options = get_defaults(_ENVELOPES[name]) | options
        fs = self.fs_out
        self.makes_envelope = True
        zero_phase = options.get("zero_phase", False)
        causal_steps: list[Step] = [envelope.rectify]
        if name == "moving_rms":
            width = envelope.rms_width(fs, options["window_ms"])
            causal_steps = [CausalRMS(width)]
            self._add_settling(width // 2 if zero_phase else width, zero_phase)
        elif name == "linear_envelope":
            sos = envelope.envelope_filter(fs, options["cutoff"], options["order"])
            causal_steps.append(CausalFilter(sos, starts_in_steady_state=False))
            self._add_settling(filters.settling_samples(sos), zero_phase)
        if zero_phase:
            self.noncausal_step = self.noncausal_step or f"a zero-phase {name}"
            self.continuous_steps.append(functools.partial(_ENVELOPES[name], fs=fs, **options))
        else:
            self.continuous_steps += causal_steps
        return options

    def _add_ecg_removal(
        self, name: str, options: dict[str, Any], channels: Sequence[str] | None
    ) -> dict[str, Any]:
        check_options(name, ECGRemoval, options, supplied=["fs", "channels"])
        if self.makes_envelope:
            raise EmgtorchError(f"{name} needs raw EMG: list it before the envelope")
        step = ECGRemoval(self.fs_out, channels, **options)
        self.noncausal_step = self.noncausal_step or name
        self.continuous_steps.append(step)
        return {"lead": step.lead}

    def _add_mvc(self, name: str, options: dict[str, Any]) -> dict[str, Any]:
        if "levels" not in options:
            raise EmgtorchError("mvc needs recordings of maximal contractions, or each channel's levels")
        check_options(name, MVCNormalisation, options)
        step = MVCNormalisation(**options)
        self.continuous_steps.append(step)
        self.is_mvc_normalised = True
        return step.options

    def _add_resampling(self, name: str, options: dict[str, Any]) -> dict[str, Any]:
        check_options(name, conditioning.resample, options, supplied=["x", "fs"])
        step = functools.partial(conditioning.resample, fs=self.fs_out, **options)
        self.fs_out = float(self.fs_out * conditioning.resampling_ratio(self.fs_out, options["new_fs"]))
        self.noncausal_step = self.noncausal_step or "resampling, whose filter is zero-phase"
        self.continuous_steps.append(step)
        return options

    @property
    def has_filters(self) -> bool:
        """Whether any step applies to the continuous recording."""
        return bool(self.continuous_steps)

    @property
    def has_window_steps(self) -> bool:
        """Whether any step needs a model's windows or electrode layout."""
        return bool(self._window_steps or self.spatial)

    def start(self, until_envelope: bool = False) -> Filters:
        """Create the filters for a new recording.

        With `until_envelope`, they are only those before the envelope, and keep the signal's unit.
        """
        steps = self.continuous_steps
        if until_envelope:
            steps = [s for s in steps[: self._n_steps_before_envelope] if not isinstance(s, MVCNormalisation)]
        return Filters([copy.copy(step) for step in steps])

    def apply_window_steps(self, windows: Tensor) -> Tensor:
        """Apply the per-window steps to windows of shape (windows, channels, time)."""
        for step in self._window_steps:
            windows = step(windows)
        return windows
