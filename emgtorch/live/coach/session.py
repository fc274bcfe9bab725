"""The state of a coaching session: its cues, recorded trials and model. It does not depend on the GUI."""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import Label, as_label, is_rest
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording
from emgtorch.data.sets.file_lists import MANIFEST, list_by_manifest
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.filesystem.managed_folder import ManagedFolder, safe_file_name
from emgtorch.live.coach.contractions import ContractionDetector
from emgtorch.live.coach.separability import DiscriminantPlane, find_most_confused, find_most_overlapping
from emgtorch.models.decoder import Decoder
from emgtorch.models.storage import MODEL_FILE, read_model
from emgtorch.options.validation import Spec, check_at_least
from emgtorch.pipeline.modality import Modality

_CEPSTRUM_FEATURES: list[Spec] = [{"cepstrum": {"order": 4, "method": "rls"}}]
_WINDOWING = Windowing(200.0, 100.0)
_PRESET = "embedded"  # Nearly as accurate as `recommended`, and much faster to fit.
_MAX_CHANNELS = 32
_MODEL_PATH = f"model/{MODEL_FILE}"
_MANIFEST_HEADER = "file", "label", "repetition"


class _CoachTrial(NamedTuple):
    """One recorded contraction or period of rest, with its file and its features."""

    path: Path
    recording: Recording
    cepstra: torch.Tensor
    """The cepstral coefficients for the per-channel plots, (windows, channels * order)."""
    features: torch.Tensor
    """The features of the coach's model, (windows, features)."""


class CoachingSession:
    """Records motions on cue, and refits a decoder after every trial.

    Contractions are detected automatically. Rest is recorded in fixed lengths whenever the arm is relaxed.
    The session locks its folder until it is closed, and resumes from any trials that are already there.

    Args:
        folder: Where the trials, their manifest and the model are saved.
        motions: The motions to record. Without `base`, rest is added if it is not among them.
        fs: The sampling rate in Hz.
        channels: The channel names.
        repetitions: The number of trials of each motion.
        base: A fitted decoder to adapt to the trials. By default, a new one is fitted.
        mmld: Whether to use cepstral features with the modified maximum likelihood distance (MMLD)
            classifier, and to report class overlap in place of confusion.
    """

    def __init__(
        self,
        folder: Path,
        motions: Sequence[str],
        fs: float,
        channels: Sequence[str],
        repetitions: int = 5,
        base: Decoder | None = None,
        mmld: bool = False,
    ) -> None:
        check_at_least(1, repetitions=repetitions)
        self.motions = [as_label(motion) for motion in motions]
        are_names_valid = all(str(motion)[:1].isalnum() for motion in self.motions)
        if len(set(self.motions)) < max(1 if base else 2, len(motions)) or not are_names_valid:
            raise EmgtorchError(
                "name two or more different motions, each starting with a letter or digit, "
                f"not {list(motions)}"
            )
        if base and (unknown_motions := [m for m in self.motions if m not in map(as_label, base.labels)]):
            raise EmgtorchError(f"the model has no class {unknown_motions}; it has {base.labels}")
        self.rest = next(filter(is_rest, self.motions), None if base else "rest")
        if self.rest is not None and self.rest not in self.motions:
            self.motions.append(self.rest)
        self._may_record_rest = True
        self.mmld = mmld
        self.repetitions = repetitions
        self.fs = fs
        self.channels = list(channels)
        self.base = base
        self.detector = ContractionDetector(fs, len(channels))
        self._cepstrum_modality = Modality("emg", fs, channels, ["remove_offset"], _CEPSTRUM_FEATURES)
        self._model_modality: Modality | None = None
        self._plane: DiscriminantPlane | None = None
        self._buffer = np.empty((len(channels), 0), np.float32)
        self._buffer_length = (base.pipeline.front_end.windowing if base else _WINDOWING).length(fs)
        self._buffer_length = max(self._buffer_length, _WINDOWING.length(fs))
        self._trials: dict[Label, list[_CoachTrial]] = {motion: [] for motion in self.motions}
        self._redo_motion: Label | None = None
        self.clouds: dict[Label, np.ndarray] = {}
        """For each recorded motion, its windows' coordinates in each plot, (windows, channels + 1, 2)."""
        self.decoder: Decoder | None = None
        self.closest_pair: tuple[Label, Label, float] | None = None
        """The two least separable motions, and their confusion or overlap from 0 to 1."""
        self.revision = 0
        """Incremented on every refit, so that the GUI knows when to redraw the clouds."""
        self._folder = ManagedFolder(folder, "coach", "choose another folder").__enter__()
        try:
            self._resume()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Release the folder. If nothing was saved, leave no trace of the session in it."""
        if self._folder.files:
            self._folder.__exit__()
        else:
            self._folder.delete_all()

    def __enter__(self) -> "CoachingSession":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _adopt_unmarked(self) -> None:
        """Take over a session from the first release, which wrote no ownership marker.

        Such a folder is recognised by a manifest with three columns, and files named like open_1.npz.
        """
        with (self._folder.path / MANIFEST).open(encoding="utf-8", errors="replace", newline="") as file:
            header, *rows = [*csv.reader(file)] or [[]]
        is_coach_row = [
            len(row) == 3 and re.fullmatch(re.escape(safe_file_name(row[1])) + r"_\d+\.npz", row[0])
            for row in rows
        ]
        if tuple(header) == _MANIFEST_HEADER and all(is_coach_row):
            self._folder.track_files([MANIFEST])
            with suppress(EmgtorchError):
                if "mmld" in read_model(self._folder.path / "model").description["head"]:
                    self._folder.track_files([_MODEL_PATH])

    def _resume(self) -> None:
        """Load the trials that the folder's manifest lists, and refit the model to them."""
        has_manifest = (self._folder.path / MANIFEST).exists()
        if has_manifest and not self._folder.has_marker:
            self._adopt_unmarked()
        self._folder.check_no_untracked([MANIFEST, _MODEL_PATH])
        if not has_manifest:
            return
        for path, fields, _ in list_by_manifest(self._folder.path, MANIFEST):
            label = as_label(fields.get("label", ""))
            if label not in self._trials or path.suffix != ".npz":
                raise EmgtorchError(
                    f"{self._folder.path} holds {path.name}, which is not of these motions; "
                    "choose another folder"
                )
            self._add_trial(label, path, self._cepstrum_modality.to_tensor(read(path)))
        self._refit()

    @property
    def cue(self) -> tuple[Label, int] | None:
        """The motion to perform next and its repetition number, or None once all are recorded."""
        order = sorted(self.motions, key=lambda motion: (motion != self._redo_motion, motion == self.rest))
        for motion in order:
            if len(self._trials[motion]) < self.repetitions:
                return motion, len(self._trials[motion]) + 1
        return None

    def record_again(self, motion: Label) -> None:
        """Discard a motion's trials, and cue it again.

        Its old files stay in the folder. They leave the manifest when the next trial is saved.
        """
        self._trials[motion] = []
        self._redo_motion = motion
        self.detector.discard()
        self._refit(save=False)

    def _new_decoder(self) -> Decoder:
        """Return an unfitted decoder: MMLD on cepstra, or else the preset `_PRESET`."""
        window_ms = _WINDOWING.length_ms
        step_ms = _WINDOWING.step_ms
        if self.mmld:
            return Decoder(_CEPSTRUM_FEATURES, "mmld", window_ms=window_ms, step_ms=step_ms)
        return Decoder.preset(_PRESET, most_channels=_MAX_CHANNELS, window_ms=window_ms, step_ms=step_ms)

    def _make_trial(self, path: Path, signal: np.ndarray | torch.Tensor) -> _CoachTrial:
        """Compute the cepstra and the model's features for a signal (channels, time)."""
        recording = Recording(signal, self.fs, self.channels)
        if self._model_modality is None:
            # The features depend on whether the signal is an envelope, which the first trial shows.
            first = Dataset.from_arrays([recording], [0])
            self._model_modality = self._new_decoder().config.front_end(first).modalities[0]
        windows = _WINDOWING.cut(recording.signal.float(), self.fs)
        return _CoachTrial(
            path, recording, self._cepstrum_modality.columns(windows), self._model_modality.columns(windows)
        )

    def _plot_points(self, trial: _CoachTrial) -> np.ndarray:
        """Return a trial's coordinates in each plot, (windows, channels + 1, 2).

        Each channel's plot shows its first two cepstral coefficients. The last plot shows the discriminant
        plane of all channels, and is NaN until that has been fitted.
        """
        cepstra = trial.cepstra.view(len(trial.cepstra), len(self.channels), -1)[..., :2]
        projected = self._plane(trial.features) if self._plane else cepstra[:, 0] * torch.nan
        return torch.cat([cepstra, projected[:, None]], 1).numpy()

    def _add_trial(self, motion: Label, path: Path, signal: np.ndarray | torch.Tensor) -> None:
        self._trials[motion].append(self._make_trial(path, signal))

    def _save_trial(self, motion: Label, signal: np.ndarray) -> None:
        """Write a signal (channels, time) to a new file, add it as a trial, and rewrite the manifest."""
        names = (
            self._folder.path / f"{safe_file_name(str(motion))}_{number}.npz" for number in itertools.count(1)
        )
        path = next(name for name in names if not name.exists())
        with self._folder.writing(path.name) as partial:
            np.savez(partial, emg=signal, fs=self.fs, channels=np.array(self.channels))
        self._add_trial(motion, path, signal)
        rows = [
            (trial.path.name, label, repetition)
            for label, trials in self._trials.items()
            for repetition, trial in enumerate(trials, 1)
        ]
        manifest = io.StringIO()
        csv.writer(manifest).writerows([_MANIFEST_HEADER, *rows])
        self._folder.write(MANIFEST, manifest.getvalue())

    def _fit(self, recorded: dict[Label, list[_CoachTrial]]) -> Decoder | None:
        """Fit a new decoder or adapt the base one. Return None if too little has been recorded."""
        labels = [motion for motion, trials in recorded.items() for _ in trials]
        signals = [trial.recording for trials in recorded.values() for trial in trials]
        if self.base:
            return self.base.adapt(signals, labels) if signals else None
        if len(recorded) < 2:
            return None
        return self._new_decoder().fit(signals, labels)

    def _refit(self, save: bool = True) -> None:
        """Update the decoder, the closest pair and the plots from the recorded trials."""
        recorded = {motion: trials for motion, trials in self._trials.items() if trials}
        self.decoder = self._fit(recorded)
        if self.decoder and save:
            self.decoder.save(self._folder.reserve(_MODEL_PATH).parent, overwrite=True)
        self.closest_pair = self._plane = None
        if len(recorded) >= 2:
            features = [[trial.features for trial in trials] for trials in recorded.values()]
            first, second, score = (find_most_overlapping if self.mmld else find_most_confused)(features)
            self.closest_pair = list(recorded)[first], list(recorded)[second], score
            self._plane = DiscriminantPlane.fit(features)
        self.clouds = {
            motion: np.concatenate([self._plot_points(trial) for trial in trials])
            for motion, trials in recorded.items()
        }
        self.revision += 1

    def _record_rest(self) -> None:
        """Save a rest trial if one is needed and available.

        Unless rest is cued, at most one is saved between two contractions, to spread them over the session.
        """
        if self.rest is None or self.cue is None or len(self._trials[self.rest]) >= self.repetitions:
            return
        is_allowed = self._may_record_rest or self.cue[0] == self.rest
        if is_allowed and (rest_signal := self.detector.pop_rest()) is not None:
            self._may_record_rest = False
            self._save_trial(self.rest, rest_signal)
            self._refit()

    def push(self, chunk: np.ndarray) -> None:
        """Process new samples (channels, time). A contraction that ends is saved as the cued motion."""
        self._buffer = np.concatenate([self._buffer, chunk], 1, dtype=np.float32)[:, -self._buffer_length :]
        for contraction in self.detector.push(chunk):
            self._may_record_rest = True
            if self.cue is not None and self.cue[0] != self.rest:
                self._save_trial(self.cue[0], contraction)
                self._refit()
        self._record_rest()

    def current_state(self) -> tuple[np.ndarray, Label | None] | None:
        """Describe the contraction in progress.

        Returns:
            The latest window's coordinates in each plot (channels + 1, 2) and its decision, which is None
            until there is a decoder. None if no contraction is in progress.
        """
        is_contracting = self.detector.active and self.detector.level > 1
        if not is_contracting or self._buffer.shape[1] < self._buffer_length:
            return None
        latest_window = self._buffer[:, -_WINDOWING.length(self.fs) :]
        points = self._plot_points(self._make_trial(Path(), latest_window))[0]
        if self.decoder is None:
            return points, None
        return points, self.decoder.predict(Recording(self._buffer, self.fs, self.channels)).labels[-1]
