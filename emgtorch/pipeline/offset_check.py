"""Warning about DC offsets that a front end's preprocessing leaves in, and that dominate its features."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from emgtorch.data.disk_signal import load_into_memory
from emgtorch.data.sensors import sensor_type
from emgtorch.data.trial import Trial
from emgtorch.errors import warn
from emgtorch.features.offsets import N_WINDOWS, describe_offsets, find_dominated_features, measure_offsets
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality

_MIN_GROWTH = 2.0  # After offsets have proved harmless, only one this many times as large is tried again.
# Noise has neither a heartbeat nor a subject. These steps keep an offset in proportion to the signal.
_UNTRIED_STEPS = {"remove_ecg", "mvc"}


def sample_windows(signals: Sequence[Tensor], length: int) -> Tensor:
    """Cut a few windows (windows, channels, length), spread evenly over signals (channels, time)."""
    n_per_signal = N_WINDOWS // len(signals)
    windows = [torch.empty(0, len(signals[0]), length)]
    for signal in signals:
        if (spare := signal.shape[1] - length) >= 0:
            starts = {spare * (2 * k + 1) // (2 * n_per_signal) for k in range(n_per_signal)}
            windows += [load_into_memory(signal[:, k : k + length]).detach().cpu()[None] for k in starts]
    return torch.cat(windows)


def sample_trials(trials: Sequence[Trial]) -> Sequence[Trial]:
    """Choose few enough trials for `sample_windows`, spread evenly."""
    return trials[:: 1 + (len(trials) - 1) // N_WINDOWS]


def _for_noise(modality: Modality) -> Modality:
    """Return the modality without the steps that need a real recording."""
    specs = modality.preprocessing.specs
    steps = [step for step in specs if _UNTRIED_STEPS.isdisjoint(step)]
    return modality if steps == specs else modality.replace(preprocess=steps)


def _remedy(modality: Modality) -> str:
    """Say how to remove an offset."""
    # `remove_offset` would run after an envelope's steps, and a model omits it for a supposed envelope.
    if modality.preprocessing.makes_envelope or modality.is_envelope:
        return "begin the preprocessing with {butterworth: {low: 20}}"
    return "add remove_offset to the preprocessing"


class OffsetCheck:
    """A check of successive groups of trials, which warns at most once about each modality.

    Envelopes and sensors other than EMG and EEG draw no warning, since their mean carries information.

    Args:
        front_end: The preprocessing, windows and features.
    """

    def __init__(self, front_end: FrontEnd) -> None:
        self._windowing = front_end.windowing
        self._modalities = [
            modality
            for modality in front_end.modalities
            if modality.features and sensor_type(modality.name) != "other"
        ]
        self._largest_tried = {modality.name: 0.0 for modality in self._modalities}

    def _features(self, modality: Modality, signal: Tensor) -> Tensor:
        """Preprocess a signal, and compute the features of adjacent windows: (windows, columns)."""
        assert modality.features is not None
        length = self._windowing.length(modality.fs_out)
        windows = modality.preprocessing.start()(signal).unfold(1, length, length).transpose(0, 1)
        return modality.features(modality.preprocessing.apply_window_steps(modality.mix_channels(windows)))

    def __call__(self, trials: Sequence[Trial], source: str) -> None:
        """Check some trials. `source` is what a warning calls them."""
        for modality in list(self._modalities):
            assert modality.features is not None
            signals = [modality.to_tensor(trial.held(modality.name)) for trial in sample_trials(trials)]
            windows = sample_windows(signals, round(self._windowing.length_ms * modality.fs / 1000))
            offsets = measure_offsets(windows, modality.fs, modality.is_envelope)
            if offsets is None or offsets.ratios.max() < _MIN_GROWTH * self._largest_tried[modality.name]:
                continue
            self._largest_tried[modality.name] = float(offsets.ratios.max())
            columns = modality.features.columns(modality.signals, self._windowing.length(modality.fs_out))
            compute = functools.partial(self._features, _for_noise(modality))
            if dominated := find_dominated_features(compute, columns, offsets, N_WINDOWS * windows.shape[2]):
                self._modalities.remove(modality)
                problem = describe_offsets(offsets, modality.channels, dominated)
                warn(f"{source}: in the {modality.name}, {problem}; {_remedy(modality)}")
