"""UCI's EMG of the lower limb, with the knee's angle."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from emgtorch.data.dataset import Dataset
from emgtorch.data.protocol import CONTINUOUS
from emgtorch.data.recording import Recording
from emgtorch.data.sets.base import Subjects, choose, find_files, loader
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError

_CREDIT = "Sanchez and Sotelo, EMG dataset in Lower Limb, UCI Machine Learning Repository"
_ORIGIN = "get 'EMG dataset in Lower Limb' from https://archive.ics.uci.edu"
_MUSCLES = ["rectus femoris", "biceps femoris", "vastus medialis", "semitendinosus"]
_RATE = 1000.0


def _read(path: Path) -> Trial:
    """The files name the same five channels in three ways, so they are taken by position."""
    try:
        preamble = path.read_text(encoding="latin-1").splitlines().index("")
        table = pd.read_csv(
            path, sep="\t", skiprows=preamble + 1, header=None, usecols=range(5), encoding="latin-1"
        )
        samples = table.to_numpy(np.float32).T
        length = np.flatnonzero(np.isfinite(samples[:4]).any(0))[-1] + 1
    except (ValueError, IndexError) as error:
        raise EmgtorchError(f"{path}: it is not a file of this set ({error}); {_ORIGIN}") from error
    emg = Recording(samples[:4, :length].copy(), _RATE, _MUSCLES, ["mV"] * 4, source=str(path))
    angle = Recording(samples[4:, :length].copy(), _RATE, ["knee"], ["deg"], source=str(path))
    return Trial({"emg": emg}, "", path.stem, 1, targets=angle)


@loader("uci_lower_limb")
def load_uci_lower_limb(root: str | None = None, subjects: Subjects = None) -> Dataset:
    """Each file gets a model of its own, so it counts as a subject: 1Nmar is healthy person 1, walking."""
    files = {path.stem: path for path in find_files(root, "*[AN][mps][aie][ren].txt", _ORIGIN)}
    trials = [_read(path) for path in choose(files, subjects).values()]
    return Dataset(
        "uci_lower_limb", trials, _CREDIT, protocol=replace(CONTINUOUS, split="blocks", folds=3, test=[3])
    )
