"""The record of what a subject's result was computed from, which must match for a run to be resumed."""

import hashlib
from collections.abc import Sequence
from typing import Any

from emgtorch.data.dataset import Dataset
from emgtorch.data.disk_signal import load_into_memory
from emgtorch.data.splits import Split
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn
from emgtorch.evaluation.run_config import hash_user_code
from emgtorch.filesystem.managed_folder import ManagedFolder, safe_file_name
from emgtorch.models import storage
from emgtorch.models.config import ModelConfig
from emgtorch.options.validation import parse_specs, to_json_types
from emgtorch.runs.choices import CandidateScores
from emgtorch.runs.summary import SubjectResult
from emgtorch.runtime.fingerprint import NOT_INSPECTABLE

# Records without this were made before the MVC and the start of filters were corrected.
_PREPROCESSING_REVISION = 1
_FILTERS = "butterworth", "notch", "suppress_ecg", "by_sensor"
_UNKNOWN_FINGERPRINT = "unknown"  # The stored fingerprint of a model that cannot be inspected.


def _data_digest(trials: Sequence[Trial]) -> str:
    """Hash the trials' samples, labels, repetitions and sessions."""
    return hashlib.sha256(
        repr([(t.digest, t.label, t.repetition, t.session) for t in trials]).encode()
    ).hexdigest()


class Provenance:
    """Records and checks what a run's config cannot hold: the samples, their metadata and the user's code.

    Args:
        configs: The settings of the model, or of each candidate of a nested cross-validation.
        data: The trials of all subjects.
        split: The split, which decides whether a subject's result depends on the other subjects.
    """

    def __init__(self, configs: Sequence[ModelConfig], data: Dataset, split: Split) -> None:
        self._configs = configs
        self._data = data
        self._split = split
        self._across_subjects = split.name == "subject"
        fingerprints = [config.fingerprint() for config in configs]
        self._fingerprint = None if None in fingerprints else " ".join(map(str, fingerprints))

    def _code_digests(self) -> list[str | None]:
        return [digest for config in self._configs for digest in hash_user_code(config)]

    def _digest(self, subject: str) -> str:
        """Hash the data and the user's code that a subject's result depends on."""
        digest = _data_digest(self._data.trials if self._across_subjects else self._data.of(subject))
        code_digests = self._code_digests()
        return hashlib.sha256(repr((digest, code_digests)).encode()).hexdigest() if code_digests else digest

    def _corrections(self, subject: str) -> list[str]:
        """Name the steps of a subject's result that older releases could compute wrongly."""
        trials = self._data.trials if self._across_subjects else self._data.of(subject)
        corrections = set()
        for config in self._configs:
            for modality in config.select_modalities(trials[0]):
                steps = parse_specs(config.steps_of(modality), "preprocessing step")
                if any(name == "mvc" and "recordings" in options for name, options in steps):
                    corrections.add("the MVC")
                first_samples = (load_into_memory(t.signals[modality].signal[:, :1]) for t in trials)
                if any(name in _FILTERS for name, _ in steps) and not all(
                    sample.isfinite().all() for sample in first_samples
                ):
                    corrections.add("a filter's start after a leading gap")
        return sorted(corrections)

    def _protocol(self, subject: str) -> dict[str, Any]:
        """Collect the metadata, other than the samples, that a subject's result depends on."""
        data = self._data
        first_trial = data.of(subject)[0]
        recordings = [*first_trial.signals.values(), *filter(None, [first_trial.targets])]
        layouts = [config.resolve_layout(data) for config in self._configs]
        return {
            "layout": layouts[0] if len(layouts) == 1 else layouts,
            **{
                name: to_json_types(getattr(data.protocol, name))
                for name in ("set_aside", "untested", "trained_on")
            },
            "background": [
                [Trial({"": background}, "", "", 1).digest for background in subset]
                for subset in data.background
            ],
            "modalities": list(first_trial.signals),
            "channels": [recording.channels for recording in recordings],
            "units": [recording.units for recording in recordings],
            "preprocessing_revision": _PREPROCESSING_REVISION,
        }

    def fields(self, subject: str) -> dict[str, Any]:
        """Return the fields "data", "protocol" and "fingerprint" of a subject's stored record."""
        return {
            "data": self._digest(subject),
            "protocol": self._protocol(subject),
            "fingerprint": self._fingerprint or _UNKNOWN_FINGERPRINT,
        }

    def check_resumable(
        self, folder: ManagedFolder, subject: str, record: SubjectResult | CandidateScores
    ) -> None:
        """Raise if a stored record was computed from other data or code, and so cannot be reused."""
        advice = f"{folder.advice}, or add overwrite=true"
        if None in self._code_digests():
            raise EmgtorchError(f"{folder.path} holds a run whose parts may have been edited since; {advice}")
        if record.data != self._digest(subject):
            raise EmgtorchError(
                f"{folder.path} holds a run on other recordings of subject {subject}, "
                f"or with different custom code; {advice}"
            )
        stored = record.protocol
        current = self._protocol(subject)
        model_folder = folder.path / "models" / safe_file_name(subject)
        if not stored and model_folder.is_dir():
            # Before format 3, only the saved model records the layout.
            stored = {"layout": storage.read_model(model_folder).description["layout"]}
        if "preprocessing_revision" not in stored and (steps := self._corrections(subject)):
            warn(
                f"{folder.path} is from a release that could compute {' and '.join(steps)} wrongly; "
                "add overwrite=true to compute its results again"
            )
        self._check_fingerprint(folder, record.fingerprint, advice)
        if changed := [name for name, value in stored.items() if current[name] != value]:
            raise EmgtorchError(f"{folder.path} holds a run whose data had another {changed[0]}; {advice}")
        if isinstance(record, SubjectResult) and self._was_trained_on_held_out(subject, record):
            raise EmgtorchError(
                f"{folder.path} holds a run whose folds of subjects were not stratified by class; {advice}"
            )

    def _was_trained_on_held_out(self, subject: str, result: SubjectResult) -> bool:
        """Return whether a stored result is from other folds: before format 6, they were not stratified."""
        if not self._across_subjects:
            return False
        held_out = set(self._split.held_out_with(self._data, subject))
        return any(trial.subject in held_out for fold in result.folds for trial in fold.train)

    def _check_fingerprint(self, folder: ManagedFolder, stored: str | None, advice: str) -> None:
        """Raise if the fingerprint of the user's objects has changed.

        The stored config holds only the names and plain options of an optimizer, a loss or an augmentation.
        """
        if self._fingerprint is None or stored == _UNKNOWN_FINGERPRINT:
            raise EmgtorchError(
                f"{folder.path} holds a run that cannot be reused, as {NOT_INSPECTABLE}; {advice}"
            )
        if stored is None:
            if any(c.training_settings.describe() or any(map(callable, c.augment)) for c in self._configs):
                warn(
                    f"{folder.path} is from a release that recorded only the names and plain options of the "
                    "training's objects; if you have changed them since, add overwrite=true"
                )
        elif stored != self._fingerprint:
            raise EmgtorchError(
                f"{folder.path} holds a run with another optimizer, loss, callback, augmentation or other "
                f"object of yours; {advice}"
            )
