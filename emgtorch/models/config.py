"""`ModelConfig`, the validated settings of a model, and the front end that they define for a data set."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import torch

from emgtorch.data.augmentations import RandomGain, build_augmenter, resolve_augmentations
from emgtorch.data.dataset import Dataset
from emgtorch.data.envelopes import is_envelope
from emgtorch.data.layouts import layout_name, parse_layout
from emgtorch.data.mvc import resolve_mvc_for_subjects
from emgtorch.data.recording import Recording
from emgtorch.data.sensors import check_step_names, expand_by_sensor, sensor_type
from emgtorch.data.trial import Trial
from emgtorch.data.windowing import Windowing, check_window_sizes
from emgtorch.errors import EmgtorchError, WindowTooShortError, warn
from emgtorch.features.extractor import Extractor
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.features.registry import Features, resolve_features
from emgtorch.features.user import UserFeature
from emgtorch.heads.registry import USER_HEADS, head_name, make_head
from emgtorch.models.gain_jitter import GainJitter
from emgtorch.options.validation import (
    Spec,
    build_settings,
    check_at_least,
    check_fraction,
    check_positive,
    is_json_value,
    parse_specs,
    unknown_name_error,
)
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality, principal_components
from emgtorch.runtime.fingerprint import fingerprint
from emgtorch.training.settings import Training

_MODALITY_SETTINGS = "features", "preprocess"
_SAFE_WINDOW_SAMPLES = 32  # Longer windows are not checked against the features' minimum length.
_MAX_SUGGESTED_SAMPLES = 10 * _SAFE_WINDOW_SAMPLES  # The search for a window that is long enough stops here.
_VARIANTS = {"for_envelopes": "an envelope", "for_grids": "a grid", "for_emg": "", "for_eeg": ""}
"""Entries of a feature list that replace the settings for one type of signal.

A type with a description is inferred from the signal, so a warning says when its settings are used.
"""
_VARIANT_SETTINGS = "features", "most_channels"


def _split_features(features: Features) -> tuple[Features, dict[str, dict[str, Any]]]:
    """Separate a feature list into the default features and the variants for other signal types."""
    if not isinstance(features, list | tuple):
        return features, {}
    default_features = []
    variants: dict[str, dict[str, Any]] = {}
    for item in features:
        if isinstance(item, Mapping) and item.keys() & _VARIANTS.keys():
            variants.update(item)
        else:
            default_features.append(item)
    return default_features, variants


def _collect_names(spec: Any) -> set[str]:
    """Collect every string and mapping key in a nested specification."""
    if isinstance(spec, Mapping):
        return set(spec).union(*map(_collect_names, spec.values()))
    if isinstance(spec, list | tuple):
        return set().union(*map(_collect_names, spec))
    return {spec} if isinstance(spec, str) else set()


def resolve_steps(
    preprocess: Sequence[Spec] | Spec, name: str, recording: Recording, subjects: Sequence[str]
) -> list[dict[str, Any]]:
    """Expand "by_sensor" to a modality's default preprocessing, and fill in the levels of an "mvc" step.

    Args:
        preprocess: The steps as they were configured.
        name: The modality's name, which determines its sensor type.
        recording: A recording of that modality, for its channels and sampling rate.
        subjects: The subjects whose MVC recordings are used.

    Returns:
        The steps in order, each as {name: options}.
    """
    steps = expand_by_sensor(preprocess, name, recording.fs)
    with_levels = resolve_mvc_for_subjects(steps, recording, subjects)
    return [dict([step]) for step in parse_specs(with_levels, "")]


def _check_window(modality: Modality, windowing: Windowing) -> None:
    """Raise if a window has too few samples for the features, and suggest the shortest length that works.

    At a low sampling rate, this can happen with a window of the usual duration.
    """
    length = windowing.length(modality.fs_out)
    if length >= _SAFE_WINDOW_SAMPLES:
        return

    def try_on_noise(samples: int) -> None:
        generator = torch.Generator().manual_seed(0)
        modality.columns(torch.randn(1, len(modality.channels), samples, generator=generator))

    try:
        try_on_noise(length)
    except WindowTooShortError as error:
        message = f"at {modality.fs_out:g} Hz a window holds {length} samples, and {error}"
        for n_samples in range(length + 1, _MAX_SUGGESTED_SAMPLES):
            with suppress(EmgtorchError):
                try_on_noise(n_samples)
                message += f"; set window.length_ms={math.ceil(1000 * n_samples / modality.fs_out)} or more"
                break
        raise EmgtorchError(message) from error


@dataclass(frozen=True)
class ModelConfig:
    """The validated arguments of a model; see `Decoder`. The defaults are those of a file in conf/model."""

    # `from_settings` checks values against these annotations. Those typed `Any` get clearer errors below.
    features: Any = ("ar_garch",)
    head: Any = "lda"
    window_ms: float | None = None
    step_ms: float | None = None
    preprocess: Sequence[Spec] | Spec = ("remove_offset",)
    per_modality: Mapping[str, Any] | None = None
    gain_jitter: float = 0.0
    modalities: str | Sequence[str] = "first"
    memory: Sequence[float] = ()
    layout: str | None = None
    calibrate: bool = True
    name: str | None = None
    most_channels: int | None = None
    training: Training | None = None
    augment: Any = ()
    start_from: Any = None
    freeze: bool = False

    def __post_init__(self) -> None:
        default_features, variants = _split_features(self.features)
        resolve_features(default_features)
        for signal_type, variant in variants.items():
            if not isinstance(variant, Mapping) or variant.keys() - set(_VARIANT_SETTINGS):
                raise EmgtorchError(
                    f"{signal_type} takes the settings {' and '.join(_VARIANT_SETTINGS)}, not {variant!r}"
                )
            resolve_features(variant.get("features", default_features))
        head = make_head(self.head)
        if not isinstance(self.training, Training | None):
            raise EmgtorchError(f"training must be an emgtorch.Training, not {self.training!r:.60}")
        object.__setattr__(self, "augment", resolve_augmentations(self.augment))
        if self.start_from is not None and not head.fit_tags.is_network:
            raise EmgtorchError(
                "start_from is for networks, and this head is not one; leave it out, or use adapt"
            )
        if self.freeze and self.start_from is None:
            raise EmgtorchError("freeze applies to a pretrained network; name one in start_from")
        check_fraction(gain_jitter=self.gain_jitter)
        check_window_sizes(self.window_ms, self.step_ms)
        object.__setattr__(self, "memory", list(self.memory or []))
        for seconds in self.memory:
            check_positive(memory=seconds)
        if self.most_channels is not None:
            check_at_least(1, most_channels=self.most_channels)
        if self.memory and head.input_tags.raw_windows:
            raise EmgtorchError("memory averages features, and this head takes raw windows; leave it out")
        if head.input_tags.raw_windows and any(c.is_learnable for c in resolve_features(default_features)):
            warn(
                f"the head {head_name(head.spec)} takes raw windows, so no feature is used or trained; "
                "choose a head on features, such as mlp"
            )
        layout_name(self.layout)
        for settings in (self.per_modality or {}).values():
            if unknown_settings := settings.keys() - set(_MODALITY_SETTINGS):
                raise unknown_name_error("setting of a modality", min(unknown_settings), _MODALITY_SETTINGS)
            check_step_names(settings.get("preprocess", ()))
        check_step_names(self.preprocess)

    @classmethod
    def from_settings(cls, settings: Any) -> "ModelConfig":
        """Create the config from a preset, or from the `model` section of a Hydra config."""
        return build_settings("model", cls, settings)

    @property
    def settings(self) -> dict[str, Any]:
        """The fields as a dictionary, which `from_settings` accepts."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def training_settings(self) -> Training:
        """The `Training` settings, or the defaults if none were given."""
        return self.training or Training()

    def begin_training(self, device: torch.device, processes: int = 1) -> Training:
        """Return the training settings for this many processes, after checking that they suit the device."""
        training = self.training_settings.with_processes(processes)
        training.begin(
            device, spawns=any(head.fit_tags.is_network for head in make_head(self.head).networks())
        )
        return training

    def check_training(self, device: torch.device, regresses: bool) -> None:
        """Raise if the training settings do not suit the task, and warn about those that have no effect."""
        training = self.training_settings
        head = make_head(self.head)
        networks = head.networks()
        if networks:
            training.check_suits(device, regresses)
            for network in networks:
                network.check_training(training)
            if not any(network.fit_tags.early_stopping for network in networks):
                training.warn_of_idle_callbacks()
        elif settings := training.describe():
            warn(f"{self.title} trains no network, so these settings have no effect: {', '.join(settings)}")

    def user_components(self) -> list[Any]:
        """List the user-defined features, registered heads and augmentations that the model uses."""
        overrides = [{}, *self.variants.values(), *(self.per_modality or {}).values()]
        feature_lists = [settings.get("features", self.default_features) for settings in overrides]
        features = [choice.feature for specs in feature_lists for choice in resolve_features(specs)]
        heads = sorted(_collect_names(make_head(self.head).spec) & USER_HEADS.keys())
        return [
            *(feature.function for feature in features if isinstance(feature, UserFeature)),
            *(USER_HEADS[name] for name in heads),
            *filter(callable, self.augment),
        ]

    def fingerprint(self) -> str | None:
        """Hash the objects that a stored config cannot hold. Return None if they cannot be inspected."""
        spec = make_head(self.head).spec
        # Plain options are excluded, so that a new option does not change stored fingerprints.
        components = self.user_components(), None if is_json_value(spec) else spec
        return fingerprint((components, self.training_settings.deciding_parts()))

    @property
    def default_features(self) -> Features:
        """The default features, for raw EMG that is not from an HD-EMG array."""
        return _split_features(self.features)[0]

    @property
    def variants(self) -> dict[str, dict[str, Any]]:
        """The settings for other types of signal, such as "for_envelopes"."""
        return _split_features(self.features)[1]

    @property
    def title(self) -> str:
        """The display name: `name`, or else the features and the head."""
        if self.name:
            return self.name
        head = make_head(self.head)
        if head.input_tags.raw_windows:
            return head_name(head.spec)
        names = dict.fromkeys(choice.name for choice in resolve_features(self.default_features))
        return f"{'+'.join(names)} into {head_name(head.spec)}"

    def jitter(self, data: Dataset) -> GainJitter | None:
        """Return the random gains for this training data, or None if `gain_jitter` is 0."""
        return GainJitter(self.gain_jitter, data.whole or data) if self.gain_jitter else None

    def augmenter(self, front_end: FrontEnd, moves: bool = True) -> torch.nn.Sequential:
        """Build the augmentations. If there are any, they include the random gain of `gain_jitter`.

        Args:
            front_end: The front end, whose electrode layout determines the rotations and shifts.
            moves: Whether to include electrode rotations and shifts.

        Returns:
            A module that transforms raw windows (windows, channels, time). It is empty without `augment`.
        """
        modules = build_augmenter(self.augment, front_end.layout, moves)
        if self.gain_jitter and modules:
            modules.append(RandomGain(self.gain_jitter))
        return modules

    def windowing(self, data: Dataset) -> Windowing:
        """Return the window length and step, with defaults from the data's protocol."""
        return Windowing(self.window_ms or data.protocol.length_ms, self.step_ms or data.protocol.step_ms)

    def resolve_layout(self, data: Dataset) -> str | None:
        """Return the electrode layout, with the default from the data's protocol."""
        return layout_name(self.layout or data.protocol.layout)

    def select_modalities(self, trial: Trial) -> list[str]:
        """List the names of the trial's modalities that the model uses."""
        available = list(trial.signals)
        if isinstance(self.modalities, str):
            names = {"first": available[:1], "all": available}.get(self.modalities, [self.modalities])
        else:
            names = list(self.modalities)
        if missing := [name for name in names or [""] if name not in available]:
            raise unknown_name_error("modality", missing[0], available)
        return names

    def for_single_modality(self, modality: str, is_first: bool) -> "ModelConfig":
        """Restrict the model to one modality. Only the first keeps the layout and the augmentations."""
        single = replace(self, modalities=[modality], start_from=None, freeze=False, calibrate=False)
        return single if is_first else replace(single, layout="none", augment=(), gain_jitter=0.0)

    def steps_of(self, modality: str) -> Sequence[Spec] | Spec:
        """Return one modality's preprocessing steps, as they were configured."""
        return (self.per_modality or {}).get(modality, {}).get("preprocess", self.preprocess)

    def _modality_settings(self, name: str, signal_types: Mapping[str, bool]) -> dict[str, Any]:
        """Merge one modality's settings: the defaults, its signal type's variant, and `per_modality`.

        Args:
            name: The modality's name.
            signal_types: Whether each key of `_VARIANTS` applies to the modality, in order of precedence.

        Returns:
            The modality's "features", "preprocess" and "most_channels".
        """
        settings: dict[str, Any] = {
            "features": self.default_features,
            "preprocess": self.preprocess,
            "most_channels": self.most_channels,
        }
        overrides = (self.per_modality or {}).get(name, {})
        variants = self.variants
        matching_types = [key for key, applies in signal_types.items() if applies and key in variants]
        if matching_types and "features" not in overrides:
            signal_type = matching_types[0]
            settings |= variants[signal_type]
            if description := _VARIANTS[signal_type]:
                names = ", ".join(Extractor(settings["features"]).labels)
                warn(
                    f"{name} is {description}, so {self.title} takes the features {names}; "
                    "set features to change them"
                )
        return settings | overrides

    def _build_modality(self, name: str, data: Dataset, raw_windows: bool, layout: str | None) -> Modality:
        """Resolve the preprocessing, features and principal components of one modality."""
        recording = data.trials[0].signals[name]
        sensor = sensor_type(name)
        holds_envelope = sensor != "eeg" and is_envelope(
            [trial.signals[name].signal for trial in data], recording.fs
        )
        is_grid = parse_layout(layout, len(recording.channels)).is_grid
        signal_types = {"for_envelopes": holds_envelope, "for_grids": is_grid, f"for_{sensor}": True}
        settings = self._modality_settings(name, signal_types)
        # The folds of a study across subjects get everyone's MVC, so that they share their cached features.
        subjects = (data.whole or data).subjects if len(data.subjects) > 1 else data.subjects
        steps = resolve_steps(settings["preprocess"], name, recording, subjects)
        has_filters = Preprocessing(steps, recording.fs).has_filters
        if holds_envelope:
            # An envelope's offset is part of its amplitude.
            steps = [step for step in steps if "remove_offset" not in step]
        modality = Modality(
            name,
            recording.fs,
            recording.channels,
            preprocess=steps,
            features=None if raw_windows else settings["features"],
            units=recording.units,
            layout=layout,
            among=recording.unscreened.channels if recording.unscreened else (),
            is_envelope=holds_envelope and not has_filters,
        )
        max_channels = settings["most_channels"]
        if max_channels is not None and len(modality.signals) > max_channels:
            signals = [modality.to_tensor(trial.held(name)) for trial in data]
            modality = modality.replace(components=principal_components(modality, signals, max_channels))
        windowing = self.windowing(data)
        if modality.features is not None and modality.modules:
            # Naming the columns initialises any lazy layers, before the modules are copied.
            modality.features.names(modality.signals, windowing.length(modality.fs_out))
        _check_window(modality, windowing)
        return modality

    def front_end(self, data: Dataset) -> FrontEnd:
        """Build the preprocessing, windowing and features for this data's channels and sampling rates."""
        names = self.select_modalities(data.trials[0])
        head = make_head(self.head)
        raw_windows = head.input_tags.raw_windows
        if raw_windows and len(names) > 1:
            raise EmgtorchError(
                f"a head on raw windows takes one modality, not {names}; set model.modalities"
            )
        # The electrode layout describes only the first modality.
        layouts = [self.resolve_layout(data), *[None] * (len(names) - 1)]
        modalities = [
            self._build_modality(name, data, raw_windows, layout)
            for name, layout in zip(names, layouts, strict=True)
        ]
        # A moving average spans more windows than a training batch holds.
        if head.fit_tags.trains_features and not self.memory:
            modalities = [m.replace(defers_features=True) if m.learnable_names else m for m in modalities]
        front_end = FrontEnd(modalities, self.windowing(data), self.memory)
        n_columns = sum(block.completed.size for block in front_end.blocks())
        if n_columns > head.input_tags.max_columns:
            raise EmgtorchError(
                f"{self.title} would have {n_columns:,} columns on this data, and its head takes up to "
                f"{head.input_tags.max_columns:,}; set most_channels=32, as `recommended` does, "
                "or choose fewer features"
            )
        return front_end
