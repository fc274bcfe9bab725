"""Warnings about signal problems, such as power-line interference, that remain after a model's filters."""

import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.disk_signal import load_into_memory
from emgtorch.data.quality import group_by_fault, measure_quality
from emgtorch.data.sensors import sensor_type
from emgtorch.data.trial import Trial
from emgtorch.errors import warn
from emgtorch.options.validation import parse_specs
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality
from emgtorch.pipeline.offset_check import OffsetCheck

# The check uses the first seconds of a few trials, spread over the data set.
_N_TRIALS = 6
_EXCERPT_S = 4.0
_SETTLING_S = 0.5  # The filters' initial transient is skipped.
_REPORTED_ELSEWHERE = "flat", "gaps"  # These faults are already reported when the training windows are cut.


def _subjects_trials(data: Dataset) -> list[Trial]:
    """List the training subjects' trials with their test trials, so that all folds get the same warnings."""
    subjects = set(data.subjects)
    return [trial for trial in data.whole or data if trial.subject in subjects]


def _filtered_excerpts(modality: Modality, data: Dataset) -> torch.Tensor:
    """Concatenate filtered, centred excerpts of the training subjects' trials: (channels, time).

    The subjects' test trials are included. The result is empty if every trial is too short.
    """
    excerpts = []
    trials = _subjects_trials(data)
    for trial in trials[:: 1 + (len(trials) - 1) // _N_TRIALS]:
        recording = trial.signals[modality.name].between(
            trial.bounds[0], min(trial.bounds[1], trial.bounds[0] + _EXCERPT_S)
        )
        if recording.duration >= 2 * _SETTLING_S:
            samples = load_into_memory(modality.to_tensor(recording)).detach().cpu()
            x = modality.preprocessing.start(until_envelope=True)(samples)
            x = x[:, round(_SETTLING_S * modality.fs_out) :]
            excerpts.append(x - x.nanmean(1, keepdim=True))
    return torch.cat(excerpts, 1) if excerpts else torch.empty(0)


def warn_about_signal_faults(front_end: FrontEnd, data: Dataset) -> None:
    """Warn about offsets, and once about each type of fault in the filtered EMG unless it is simulated."""
    source = f"subject {data.subjects[0]}" if len(data.subjects) == 1 else "the training data"
    OffsetCheck(front_end)(_subjects_trials(data), source)
    for modality in front_end.modalities:
        if sensor_type(modality.name) != "emg" or modality.is_envelope or data.simulated:
            continue
        if not (x := _filtered_excerpts(modality, data)).numel():
            continue
        table = measure_quality(x, modality.fs_out, modality.channels, modality.units)
        steps = parse_specs(modality.preprocessing.specs, "")
        notches = [options["frequency"] for name, options in steps if name == "notch"]
        for finding in group_by_fault(table):
            line_hz = table.hum_hz[finding.channels].median() if finding.fault == "hum" else None
            if line_hz and notches and line_hz not in notches:
                advice = f"give it {{frequency: {line_hz:g}}}"
                warn(
                    f"{source}: the notch is at {notches[0]:g} Hz, but the power-line interference is at "
                    f"{line_hz:g} Hz; {advice}"
                )
            elif finding.fault not in _REPORTED_ELSEWHERE:
                warn(f"{source}: the model's input has {finding}")
