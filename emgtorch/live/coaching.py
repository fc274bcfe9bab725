"""A coaching session: cues, recordings and the reference classes, with no window."""

import csv
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from emgtorch import atomic
from emgtorch.data.reading import read
from emgtorch.data.recording import Label, Recording, as_label
from emgtorch.data.sets.file_lists import by_manifest
from emgtorch.data.windowing import Windowing
from emgtorch.decoder.decoder import Decoder
from emgtorch.decoder.front_end import Modality
from emgtorch.errors import EmgtorchError
from emgtorch.heads.gaussian import class_overlap
from emgtorch.live.contractions import ContractionDetector
from emgtorch.options import Spec, at_least
from emgtorch.training.run_folder import file_name

_FEATURES: list[Spec] = [{"cepstrum": {"order": 4, "method": "rls"}}]
_WINDOW = Windowing(200.0, 100.0)
_MANIFEST = "manifest.csv"


class Session:
    """Records each motion `repetitions` times into `folder`. A folder with recordings is continued."""

    def __init__(
        self, folder: Path, motions: Sequence[str], fs: float, channels: Sequence[str], repetitions: int = 5
    ) -> None:
        at_least(1, repetitions=repetitions)
        self.motions = [as_label(motion) for motion in motions]
        if len(set(self.motions)) < max(2, len(motions)) or not all(
            str(m)[:1].isalnum() for m in self.motions
        ):
            raise EmgtorchError(
                "name two or more different motions, each starting with a letter or digit, "
                f"not {list(motions)}"
            )
        self.folder, self.repetitions, self.fs, self.channels = folder, repetitions, fs, list(channels)
        self.detector = ContractionDetector(fs, len(channels))
        self._modality = Modality("emg", fs, channels, ["remove_offset"], _FEATURES)
        self._recent = np.empty((len(channels), 0), np.float32)
        self._takes: dict[Label, list[tuple[Path, Recording]]] = {motion: [] for motion in self.motions}
        self._again: Label | None = None
        self.clouds: dict[Label, np.ndarray] = {}
        """Each recorded motion's cepstra (windows, channels, 4)."""
        self.decoder: Decoder | None = None
        self.closest: tuple[Label, Label, float] | None = None
        """The two motions that overlap most, and their Bhattacharyya coefficient."""
        self.revision = 0
        self._resume()

    def _resume(self) -> None:
        if not (self.folder / _MANIFEST).exists():
            atomic.refuse_existing(self.folder / "model", overwrite=False)
            return
        for path, fields in by_manifest(self.folder, _MANIFEST):
            label = as_label(fields.get("label", ""))
            if label not in self._takes or path.suffix != ".npz":
                raise EmgtorchError(
                    f"{self.folder} holds {path.name}, which is not of these motions; choose another folder"
                )
            self._takes[label].append(
                (path, Recording(self._modality.accept(read(path)), self.fs, self.channels))
            )
        self._rebuild()

    @property
    def cue(self) -> tuple[Label, int] | None:
        """The motion to make now, and which repetition it is; None once all are recorded."""
        order = self.motions if self._again is None else [self._again, *self.motions]
        return next(
            ((m, len(self._takes[m]) + 1) for m in order if len(self._takes[m]) < self.repetitions), None
        )

    def record_again(self, motion: Label) -> None:
        """Cue one motion anew.

        Its old files stay in the folder, and leave the manifest at the next recording.
        """
        self._takes[motion], self._again = [], motion
        self.detector.abandon()
        self._rebuild(save=False)

    def _cepstra(self, signal: np.ndarray | torch.Tensor) -> torch.Tensor:
        return self._modality.columns(_WINDOW.cut(torch.as_tensor(signal), self.fs))

    def _save(self, motion: Label, signal: np.ndarray) -> None:
        names = (self.folder / f"{file_name(str(motion))}_{number}.npz" for number in itertools.count(1))
        path = next(name for name in names if not name.exists())
        with atomic.writing(path) as partial:
            np.savez(partial, emg=signal, fs=self.fs, channels=np.array(self.channels))
        self._takes[motion].append((path, Recording(signal, self.fs, self.channels)))
        rows = [(file.name, m, k) for m, takes in self._takes.items() for k, (file, _) in enumerate(takes, 1)]
        with (
            atomic.writing(self.folder / _MANIFEST) as partial,
            partial.open("w", newline="", encoding="utf-8") as file,
        ):
            csv.writer(file).writerows([("file", "label", "repetition"), *rows])

    def _rebuild(self, save: bool = True) -> None:
        recorded = {
            motion: [recording for _, recording in takes] for motion, takes in self._takes.items() if takes
        }
        columns = {
            motion: torch.cat([self._cepstra(r.signal) for r in own]) for motion, own in recorded.items()
        }
        self.clouds = {
            motion: x.view(len(x), len(self.channels), -1).numpy() for motion, x in columns.items()
        }
        self.decoder, self.closest, self.revision = None, None, self.revision + 1
        if len(recorded) >= 2:
            labels, signals = zip(
                *((motion, r) for motion, own in recorded.items() for r in own), strict=True
            )
            self.decoder = Decoder(
                _FEATURES, "mmld", window_ms=_WINDOW.length_ms, step_ms=_WINDOW.step_ms
            ).fit(signals, labels)
            if save:
                self.decoder.save(self.folder / "model", overwrite=True)
            y = torch.repeat_interleave(torch.tensor([len(x) for x in columns.values()]))
            overlap = class_overlap(torch.cat(list(columns.values())), y, len(columns)).fill_diagonal_(-1)
            first, second = divmod(int(overlap.argmax()), len(columns))
            self.closest = list(columns)[first], list(columns)[second], float(overlap.max())

    def push(self, chunk: np.ndarray) -> None:
        """Take new samples. A contraction that ends in them is saved as the motion that was cued."""
        self._recent = np.concatenate([self._recent, chunk], 1, dtype=np.float32)[
            :, -_WINDOW.length(self.fs) :
        ]
        for contraction in self.detector.push(chunk):
            if self.cue is not None:
                self._save(self.cue[0], contraction)
                self._rebuild()

    def present(self) -> tuple[np.ndarray, Label | None] | None:
        """During a contraction: its cepstra (channels, 4), and MMLD's decision once there are two classes."""
        if (
            self.detector.level <= 1
            or not self.detector.active
            or len(cepstra := self._cepstra(self._recent)) == 0
        ):
            return None
        decision = None if self.decoder is None else self.decoder.predict(self._recent).labels[0]
        return cepstra.view(len(self.channels), -1).numpy(), decision
