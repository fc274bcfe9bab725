"""Inferring a modality's sensor type from its name, and the default preprocessing for each type."""

from collections.abc import Iterable, Sequence
from typing import Literal

from emgtorch.features.preprocessing import check_step_name
from emgtorch.options.validation import Spec, parse_specs

SensorType = Literal["emg", "eeg", "other"]
_EEG_BAND_HZ = 2.0, 45.0  # Electrode drift lies below it; mains interference and EMG lie above.


def sensor_type(modality: str) -> SensorType:
    """Infer the sensor type from a modality's name, such as "eeg" from "EEG_left"."""
    name = modality.lower()
    return "emg" if "emg" in name else "eeg" if "eeg" in name else "other"


def find_emg_modality(modalities: Iterable[str]) -> str:
    """Return the first modality whose name indicates EMG, or else the first modality."""
    names = list(modalities)
    return next((name for name in names if sensor_type(name) == "emg"), names[0])


def _default_preprocessing(modality: str, fs: float) -> list[Spec]:
    """Return the preprocessing steps that the setting `by_sensor` stands for.

    EEG is band-pass filtered, and EMG has its offset removed. Other sensors are left unchanged, since an
    accelerometer's offset, for example, encodes posture.
    """
    sensor = sensor_type(modality)
    if sensor == "eeg":
        low, high = _EEG_BAND_HZ
        return [{"butterworth": {"low": low, "high": high if high < fs / 2 else None}}]
    return ["remove_offset"] if sensor == "emg" else []


def check_step_names(steps: Sequence[Spec] | Spec) -> None:
    """Raise for an unknown preprocessing step. "by_sensor" is expanded later, when the modality is known."""
    for name, _ in parse_specs(steps, "preprocessing step"):
        if name != "by_sensor":
            check_step_name(name)


def expand_by_sensor(steps: Sequence[Spec] | Spec, modality: str, fs: float) -> list[Spec]:
    """Replace the step "by_sensor" by the default preprocessing of a modality at this sampling rate."""
    expanded: list[Spec] = []
    for name, options in parse_specs(steps, "preprocessing step"):
        expanded += (
            _default_preprocessing(modality, fs) if name == "by_sensor" and not options else [{name: options}]
        )
    return expanded
