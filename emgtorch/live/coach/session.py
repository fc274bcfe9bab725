"""A coaching session: cues, recordings and the reference classes, with no window."""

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

from emgtorch.data.reading import read
from emgtorch.data.recording import Label, Recording, as_label
from emgtorch.data.sets.file_lists import MANIFEST, by_manifest
from emgtorch.data.windowing import Windowing
from emgtorch.errors import EmgtorchError
from emgtorch.heads.gaussian import class_overlap
from emgtorch.live.coach.contractions import ContractionDetector
from emgtorch.models.decoder import Decoder
from emgtorch.models.storage import MODEL_FILE, read_model
from emgtorch.options import Spec, at_least
from emgtorch.ownership import OwnedFolder, file_name
from emgtorch.pipeline.front_end import Modality

_FEATURES: list[Spec] = [{"cepstrum": {"order": 4, "method": "rls"}}]
_WINDOW = Windowing(200.0, 100.0)
_MODEL = f"model/{MODEL_FILE}"
_HEADER = "file", "label", "repetition"


class _Take(NamedTuple):
    path: Path
    recording: Recording
    cepstra: torch.Tensor


class CoachingSession:
    """Records each motion `repetitions` times into `folder`. A folder with recordings is continued.

    It builds a model from the recordings, or adapts `base` to them. It holds the folder until it is closed.
    """

    def __init__(
        self,
        folder: Path,
        motions: Sequence[str],
        fs: float,
        channels: Sequence[str],
        repetitions: int = 5,
        base: Decoder | None = None,
    ) -> None:
        at_least(1, repetitions=repetitions)
        self.motions = [as_label(motion) for motion in motions]
        if len(set(self.motions)) < max(1 if base else 2, len(motions)) or not all(
            str(m)[:1].isalnum() for m in self.motions
        ):
            raise EmgtorchError(
                "name two or more different motions, each starting with a letter or digit, "
                f"not {list(motions)}"
            )
        if base and (strange := [m for m in self.motions if m not in map(as_label, base.labels)]):
            raise EmgtorchError(f"the model has no class {strange}; it has {base.labels}")
        self.repetitions = repetitions
        self.fs = fs
        self.channels = list(channels)
        self.base = base
        self.detector = ContractionDetector(fs, len(channels))
        self._modality = Modality("emg", fs, channels, ["remove_offset"], _FEATURES)
        self._recent = np.empty((len(channels), 0), np.float32)
        self._kept = (base.pipeline.front_end.windowing if base else _WINDOW).length(fs)
        self._kept = max(self._kept, _WINDOW.length(fs))
        self._takes: dict[Label, list[_Take]] = {motion: [] for motion in self.motions}
        self._again: Label | None = None
        self.clouds: dict[Label, np.ndarray] = {}
        """Each recorded motion's cepstra (windows, channels, 4)."""
        self.decoder: Decoder | None = None
        self.closest: tuple[Label, Label, float] | None = None
        """The two motions that overlap most, and their Bhattacharyya coefficient."""
        self.revision = 0
        self._folder = OwnedFolder(folder, "coach", "choose another folder").__enter__()
        try:
            self._resume()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Let go of the folder."""
        if self._folder.files:
            self._folder.__exit__()
        else:
            self._folder.dissolve()

    def __enter__(self) -> "CoachingSession":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _adopt_unmarked(self) -> None:
        """The first release left no marker.

        Its manifest has three columns, and names files like open_1.npz.
        """
        with (self._folder.path / MANIFEST).open(encoding="utf-8", errors="replace", newline="") as file:
            header, *rows = [*csv.reader(file)] or [[]]
        ours = [
            len(row) == 3 and re.fullmatch(re.escape(file_name(row[1])) + r"_\d+\.npz", row[0])
            for row in rows
        ]
        if tuple(header) == _HEADER and all(ours):
            self._folder.adopt([MANIFEST])
            with suppress(EmgtorchError):
                if "mmld" in read_model(self._folder.path / "model").description["head"]:
                    self._folder.adopt([_MODEL])

    def _resume(self) -> None:
        has_manifest = (self._folder.path / MANIFEST).exists()
        if has_manifest and not self._folder.is_marked:
            self._adopt_unmarked()
        self._folder.refuse_foreign([MANIFEST, _MODEL])
        if not has_manifest:
            return
        for path, fields, _ in by_manifest(self._folder.path, MANIFEST):
            label = as_label(fields.get("label", ""))
            if label not in self._takes or path.suffix != ".npz":
                raise EmgtorchError(
                    f"{self._folder.path} holds {path.name}, which is not of these motions; "
                    "choose another folder"
                )
            self._keep(label, path, self._modality.accept(read(path)))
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

    def _keep(self, motion: Label, path: Path, signal: np.ndarray | torch.Tensor) -> None:
        self._takes[motion].append(
            _Take(path, Recording(signal, self.fs, self.channels), self._cepstra(signal))
        )

    def _save(self, motion: Label, signal: np.ndarray) -> None:
        names = (
            self._folder.path / f"{file_name(str(motion))}_{number}.npz" for number in itertools.count(1)
        )
        path = next(name for name in names if not name.exists())
        with self._folder.writing(path.name) as partial:
            np.savez(partial, emg=signal, fs=self.fs, channels=np.array(self.channels))
        self._keep(motion, path, signal)
        rows = [(take.path.name, m, k) for m, takes in self._takes.items() for k, take in enumerate(takes, 1)]
        manifest = io.StringIO()
        csv.writer(manifest).writerows([_HEADER, *rows])
        self._folder.write(MANIFEST, manifest.getvalue())

    def _fit(self, recorded: dict[Label, list[_Take]]) -> Decoder | None:
        labels = [motion for motion, takes in recorded.items() for _ in takes]
        signals = [take.recording for takes in recorded.values() for take in takes]
        if self.base:
            return self.base.adapt(signals, labels) if signals else None
        if len(recorded) < 2:
            return None
        return Decoder(_FEATURES, "mmld", window_ms=_WINDOW.length_ms, step_ms=_WINDOW.step_ms).fit(
            signals, labels
        )

    def _rebuild(self, save: bool = True) -> None:
        recorded = {motion: takes for motion, takes in self._takes.items() if takes}
        columns = {motion: torch.cat([take.cepstra for take in takes]) for motion, takes in recorded.items()}
        self.clouds = {
            motion: x.view(len(x), len(self.channels), -1).numpy() for motion, x in columns.items()
        }
        self.decoder = self._fit(recorded)
        self.closest = None
        self.revision += 1
        if self.decoder and save:
            self.decoder.save(self._folder.reserve(_MODEL).parent, overwrite=True)
        if len(recorded) >= 2:
            y = torch.repeat_interleave(torch.tensor([len(x) for x in columns.values()]))
            overlap = class_overlap(torch.cat(list(columns.values())), y, len(columns)).fill_diagonal_(-1)
            first, second = divmod(int(overlap.argmax()), len(columns))
            self.closest = list(columns)[first], list(columns)[second], float(overlap.max())

    def push(self, chunk: np.ndarray) -> None:
        """Take new samples. A contraction that ends in them is saved as the motion that was cued."""
        self._recent = np.concatenate([self._recent, chunk], 1, dtype=np.float32)[:, -self._kept :]
        for contraction in self.detector.push(chunk):
            if self.cue is not None:
                self._save(self.cue[0], contraction)
                self._rebuild()

    def present(self) -> tuple[np.ndarray, Label | None] | None:
        """During a contraction: its cepstra (channels, 4), and MMLD's decision once there are two classes."""
        if (
            self.detector.level <= 1
            or not self.detector.active
            or len(cepstra := self._cepstra(self._recent[:, -_WINDOW.length(self.fs) :])) == 0
            or self._recent.shape[1] < self._kept
        ):
            return None
        decision = (
            None
            if self.decoder is None
            else self.decoder.predict(Recording(self._recent, self.fs, self.channels)).labels[-1]
        )
        return cepstra.view(len(self.channels), -1).numpy(), decision
