"""Building the front ends of a feature table, so that all subjects and files give the same columns."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from emgtorch.data.dataset import Dataset
from emgtorch.data.envelopes import is_envelope
from emgtorch.data.layouts import layout_name
from emgtorch.data.mvc import resolve_mvc_levels
from emgtorch.data.recording import RATE_TOLERANCE, Recording
from emgtorch.data.sensors import expand_by_sensor, sensor_type
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn
from emgtorch.feature_sets.settings import TableSettings
from emgtorch.features.offsets import measure_offsets
from emgtorch.options.validation import Spec, parse_specs, unknown_name_error
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality
from emgtorch.pipeline.offset_check import OffsetCheck, sample_trials, sample_windows


class TableFrontEnd(NamedTuple):
    """A front end, with the names of its columns and its check for offsets."""

    front_end: FrontEnd
    names: list[str]
    check_offsets: OffsetCheck


class _Reference(NamedTuple):
    """What a modality's first recording fixes for all others."""

    channels: list[str]
    units: list[str]
    source: str
    is_envelope: bool


def _warn_about_centred_envelope(modality: Modality, source: str) -> None:
    """Warn if the preprocessing removes the mean of an envelope, which is its amplitude."""
    if modality.is_envelope and "remove_offset" in dict(parse_specs(modality.preprocessing.specs, "")):
        warn(
            f"{source}: the {modality.name} looks like an envelope, whose level remove_offset discards; "
            'if it is one, use no preprocessing, as with --preprocess "[]"'
        )


class FrontEnds:
    """The front end of each subject and sampling rate. All use the first trial's channel order and units.

    Args:
        settings: The table's settings.
        dataset: The data set, or None for loose recordings.
    """

    def __init__(self, settings: TableSettings, dataset: Dataset | None) -> None:
        self._settings = settings
        self._dataset = dataset
        # Only MVC levels can differ between subjects.
        self._is_per_subject = "mvc" in dict(parse_specs(settings.preprocess, "preprocessing step"))
        self._references: dict[str, _Reference] = {}
        self._built: dict[Hashable, TableFrontEnd] = {}

    def _select_modalities(self, trial: Trial) -> list[str]:
        chosen = self._settings.modality
        if chosen is not None and chosen not in trial.signals:
            raise unknown_name_error("modality", chosen, trial.signals)
        return list(trial.signals) if chosen is None else [chosen]

    def _reference(self, name: str, trials: Sequence[Trial]) -> _Reference:
        """Describe a modality by the first trial. A data set's other trials help to recognise an envelope."""
        first = trials[0].signals[name]
        sample = sample_trials(self._dataset.trials if self._dataset else trials)
        recordings = [trial.signals.get(name) for trial in sample]
        signals = [other.signal for other in recordings if other and other.channels == first.channels]
        windows = sample_windows(signals, round(self._settings.window_ms * first.fs / 1000))
        holds_envelope = (
            sensor_type(name) != "eeg"
            and not (windows < 0).any()  # This settles most cases, without a pass over a whole recording.
            and is_envelope(signals, first.fs)
            # Large offsets that differ between recordings pass that test too.
            and measure_offsets(windows, first.fs, is_envelope=True) is None
        )
        return _Reference(first.channels, first.units, first.source, holds_envelope)

    def _check_channels(self, trial: Trial) -> None:
        """Raise unless a trial has the modalities and the channels of the first one."""
        names = self._select_modalities(trial)
        for name, reference in self._references.items():
            has_modalities = set(names) == set(self._references)
            if not has_modalities or set(trial.signals[name].channels) != set(reference.channels):
                raise EmgtorchError(
                    f"{trial.source} and {reference.source} have different channels; "
                    "select those that they share with the option channels"
                )

    def _resolve_steps(self, name: str, recording: Recording, subject: str) -> list[Spec]:
        """Expand "by_sensor", and measure the levels of an "mvc" step."""
        reference = self._references[name]
        steps = expand_by_sensor(self._settings.preprocess, name, recording.fs)
        samples = recording.samples_of(reference.channels, reference.units)
        like_reference = Recording(samples, recording.fs, reference.channels, reference.units)
        return resolve_mvc_levels(steps, like_reference, subject=subject)

    def _check_rate(self, modality: Modality, source: str, is_first: bool) -> None:
        """Raise if the features were made for another rate. A given rate is that of the first modality."""
        fs = self._settings.fs
        if fs is None or abs(modality.fs_out / fs - 1) <= RATE_TOLERANCE:
            return
        found = f"{source}: the {modality.name} is at {modality.fs_out:g} Hz"
        found += "" if modality.fs_out == modality.fs else " after resampling"
        if modules := self._settings.fixed_rate_features:
            raise EmgtorchError(
                f"{found}, but {modules[0]} was constructed for {fs:g} Hz; "
                f"give the FeatureSet fs={modality.fs_out:g}"
            )
        if is_first:
            raise EmgtorchError(f"{found}, but the FeatureSet has fs={fs:g}; leave fs out to use the data's")

    def _build(self, trial: Trial) -> TableFrontEnd:
        """Build the front end for a trial's sampling rates and subject, and name its columns."""
        windowing = self._settings.windowing
        modalities: list[Modality] = []
        names = []
        for name, reference in self._references.items():
            recording = trial.signals[name]
            # The electrode layout, which spatial filters need, describes only a data set's first modality.
            has_layout = self._dataset is not None and recording is trial.main
            modality = Modality(
                name,
                recording.fs,
                reference.channels,
                self._resolve_steps(name, recording, trial.subject),
                self._settings.features,
                reference.units,
                layout=layout_name(self._dataset.protocol.layout if self._dataset and has_layout else None),
                is_envelope=reference.is_envelope,
            )
            self._check_rate(modality, recording.source, is_first=not modalities)
            if not self._built:
                _warn_about_centred_envelope(modality, recording.source)
            assert modality.features is not None
            prefix = f"{name}:" if len(self._references) > 1 else ""
            columns = modality.features.names(modality.signals, windowing.length(modality.fs_out))
            names += [prefix + column for column in columns]
            modalities.append(modality)
        if any(built.names != names for built in self._built.values()):
            raise EmgtorchError(
                f"{trial.source}: at its {trial.main.fs:g} Hz, the features have other columns than for the "
                "earlier recordings; add a step such as {resample: {new_fs: 1000}} to the preprocessing"
            )
        front_end = FrontEnd(modalities, windowing)
        return TableFrontEnd(front_end, names, OffsetCheck(front_end))

    def __call__(self, trials: Sequence[Trial]) -> TableFrontEnd:
        """Return the front end for trials of one subject, which have the same channels and sampling rates."""
        trial = trials[0]
        if not self._references:
            names = self._select_modalities(trial)
            self._references = {name: self._reference(name, trials) for name in names}
        self._check_channels(trial)
        key = *(trial.signals[name].fs for name in self._references), self._is_per_subject and trial.subject
        if key not in self._built:
            self._built[key] = self._build(trial)
        return self._built[key]
