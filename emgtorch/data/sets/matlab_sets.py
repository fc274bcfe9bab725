"""Loaders for two public data sets in MATLAB files: BioPatRec, and UCI's basic hand movements."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emgtorch.data.dataset import Dataset
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.matlab import load_matlab
from emgtorch.data.recording import Recording
from emgtorch.data.sets.base import Subjects, find_files, loader, select_subjects
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn

_UCI_FS = 500.0
_GRASPS = {
    "cyl": "cylindrical",
    "hook": "hook",
    "tip": "tip",
    "palm": "palmar",
    "spher": "spherical",
    "lat": "lateral",
}


def load_variables(path: Path, *required: str) -> dict[str, Any]:
    """Load the variables of a data set's MATLAB file, and raise if any `required` one is missing."""
    variables = load_matlab(Request(path))
    if missing := [name for name in required if name not in variables]:
        raise EmgtorchError(
            f"{path}: it lacks {', '.join(missing)}; data.root should hold this data set alone"
        )
    return variables


@loader("biopatrec")
def load_biopatrec(root: str | None = None, subjects: Subjects = None) -> Dataset:
    """Load BioPatRec recording sessions, one file for each subject.

    Each file gives its movements, timing and sampling rate. The data set 10mov4chForearmUntargeted has 20
    subjects, 10 classes, and 4 channels at 2000 Hz. Each movement alternates between contraction and rest. A
    trial runs from a contraction's cue to the rest cue.

    Args:
        root: The folder of the MATLAB files.
        subjects: The names of the files to load, without the suffix. By default, all.
    """
    hint = "get 10mov4chForearmUntargeted from the branch Data_Repository of https://github.com/biopatrec/biopatrec"
    files: dict[str, list[Path]] = {}
    for path in find_files(root, "*.mat", hint):
        files.setdefault(path.stem, []).append(path)
    selected = select_subjects(files, subjects)
    # The repository numbers the subjects of each experiment and electrode configuration from 1.
    if namesakes := next((paths for paths in selected.values() if len(paths) > 1), None):
        warn(
            f"{namesakes[0]} and {namesakes[-1]} name one subject, and only the last such file is read; "
            "set data.root to the folder of one experiment"
        )
    trials = []
    for subject, (*_, path) in selected.items():
        session = load_variables(path, "recSession")["recSession"]
        for k, movement in enumerate(session["mov"]):
            recording = Recording(session["tdata"][:, :, k].T, session["sF"], source=f"{path} {movement}")
            full_trial = Trial({"emg": recording}, str(movement), subject, 1)
            # The file gives the number of repetitions (nR), and the contraction and rest times (cT, rT).
            for repetition in range(int(session["nR"])):
                cue = float(repetition * (session["cT"] + session["rT"]))
                trials.append(
                    replace(full_trial.excerpt(cue, cue + session["cT"]), repetition=repetition + 1)
                )
    return Dataset(
        "biopatrec", trials, "Ortiz-Catalan et al., Source Code for Biology and Medicine 8:11, 2013"
    )


@loader("uci_basic_hand")
def load_uci_basic_hand(root: str | None = None, subjects: Subjects = None) -> Dataset:
    """Load Database 1 of UCI's basic hand movements: 5 subjects, 6 grasps, 2 channels at 500 Hz.

    Each grasp has 30 repetitions. The signal has a DC offset.

    Args:
        root: The folder of the MATLAB files.
        subjects: The subjects to load, such as "male_1". By default, all.
    """
    files = find_files(root, "*male_?.mat", "get Database 1 from https://doi.org/10.24432/C5TK53")
    trials = []
    for subject, path in select_subjects({p.stem: p for p in files if "day" not in p.stem}, subjects).items():
        variables = load_variables(path, *(f"{grasp}_ch{k}" for grasp in _GRASPS for k in (1, 2)))
        for grasp, label in _GRASPS.items():
            signals = np.stack([variables[f"{grasp}_ch1"], variables[f"{grasp}_ch2"]], 1)
            for repetition, signal in enumerate(signals, 1):
                recording = Recording(signal, _UCI_FS, source=f"{path} {grasp} {repetition}")
                trials.append(Trial({"emg": recording}, label, subject, repetition))
    return Dataset("uci_basic_hand", trials, "Sapsanis et al., EMBC 2013")
