"""The 3DC armband data set."""

from pathlib import Path

import numpy as np

from emgtorch.data.dataset import Dataset, Trial
from emgtorch.data.download import cache_folder, fetch
from emgtorch.data.recording import Recording
from emgtorch.data.sets.base import Subjects, choose, find_files, loader
from emgtorch.errors import EmgtorchError

_CREDIT = "Côté-Allard et al., Sensors 19(12):2811, 2019"
_ORIGIN = "get the set from https://github.com/LibEMG/3DCDataset"
_ADDRESS = "https://raw.githubusercontent.com/LibEMG/3DCDataset/1af9058237a5d79a883feb2ce61f4d59090288ac"
_CLASSES = (
    *("no motion", "radial deviation", "wrist flexion", "ulnar deviation", "wrist extension", "supination"),
    *("pronation", "power grip", "open hand", "chuck grip", "pinch grip"),
)
_CYCLES = 4
_FILES = {
    f"{session}/EMG/3dc_EMG_gesture_{cycle}_{k}.txt": (session, half * _CYCLES + cycle + 1, label)
    for half, session in enumerate(["train", "test"])
    for cycle in range(_CYCLES)
    for k, label in enumerate(_CLASSES)
}
_CHECKSUMS = {
    "1": "d7f11a764e770a8d5695bd8b978bacae9e755415a2c18e4cca6f28cd371c504f",
    "2": "89d034c54c7ebb80c7b5cd02cb5ec1515fb1e917e2f4f8474f2c7891e29f968c",
    "3": "18ae60eacfe9e5e856b205c69f6812b8de4d610b6cb179a4ee945496d8e29513",
    "4": "e5bafd5b504a0e69ce6803f3ab62c215cd2e9441cac8fc5b5d2e81b67ccd6eed",
    "5": "44a76c8a65e06979e80de0f619af7f72d93ea64647a30a52a09e96dc35d7b32b",
    "6": "59bd9917a9d56e4f11a478c66cb5ba68449ca9e5908f6ea996f18b09c0a9f361",
    "7": "e743087a59f494b1a8dba389c7041289f5d68a474120832631eedc13b11e1254",
    "8": "9fd8509b8b8784b9cd559600956c684f660f40dca45539043591ef14f72d17fc",
    "9": "a9fb7dc20cb43b86a980655ace54480364e4d1155cae44d659f4de01de879cac",
    "10": "2d4481275a80b4cef24e070221649d1a9a31ef663b1e3b2810624c6b07c2c83f",
}


def _download(subjects: Subjects) -> str:
    try:
        chosen = choose(_CHECKSUMS, subjects)
    except EmgtorchError as error:
        raise EmgtorchError(
            f"only participants 1-10 download by themselves; {_ORIGIN} and set data.root"
        ) from error
    folder = cache_folder() / "3dc"
    for subject, sha256 in chosen.items():
        fetch(_ADDRESS, [f"Participant{subject}/{name}" for name in _FILES], sha256, folder)
    return str(folder)


def _read(path: Path) -> Recording:
    try:
        samples = np.loadtxt(path, delimiter=",", dtype=np.float32, ndmin=2)
    except (OSError, ValueError) as error:
        raise EmgtorchError(f"{path}: {error}; {_ORIGIN}") from error
    return Recording(np.ascontiguousarray(samples.T), 1000.0, source=str(path))


@loader("3dc")
def load_3dc(root: str | None = None, subjects: Subjects = None) -> Dataset:
    """Repetitions 1-4 are the authors' training cycles, and 5-8 their test cycles."""
    found = find_files(root or _download(subjects), "Participant*/train", _ORIGIN)
    folders = {path.parent.name.removeprefix("Participant"): path.parent for path in found}
    trials = [
        Trial({"emg": _read(folder / name)}, label, subject, repetition, session)
        for subject, folder in choose(folders, subjects).items()
        for name, (session, repetition, label) in _FILES.items()
    ]
    return Dataset("3dc", trials, _CREDIT)
