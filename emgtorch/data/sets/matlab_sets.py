"""The public sets that come as MATLAB files: BioPatRec, UCI's basic hand movements and NinaPro."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from emgtorch.data.dataset import Dataset, Trial, excerpt
from emgtorch.data.readers.arrays import load_matlab
from emgtorch.data.recording import Recording
from emgtorch.data.sets.base import Subjects, choose, find_files, loader
from emgtorch.errors import EmgtorchError

_GRASPS = {
    "cyl": "cylindrical",
    "hook": "hook",
    "tip": "tip",
    "palm": "palmar",
    "spher": "spherical",
    "lat": "lateral",
}


def _variables(path: Path, *needed: str) -> dict[str, Any]:
    variables = load_matlab(path)
    if lacking := [name for name in needed if name not in variables]:
        raise EmgtorchError(
            f"{path}: it lacks {', '.join(lacking)}; data.root should hold this data set alone"
        )
    return variables


@loader("biopatrec")
def load_biopatrec(root: str | None = None, subjects: Subjects = None) -> Dataset:
    """Each movement is contraction then rest, several times. A trial runs from cue to cue."""
    origin = "get 10mov4chForearmUntargeted from the branch Data_Repository of https://github.com/biopatrec/biopatrec"
    trials = []
    for subject, path in choose({p.stem: p for p in find_files(root, "*.mat", origin)}, subjects).items():
        session = _variables(path, "recSession")["recSession"]
        for k, movement in enumerate(session["mov"]):
            whole = {
                "emg": Recording(session["tdata"][:, :, k].T, session["sF"], source=f"{path} {movement}")
            }
            for repetition in range(int(session["nR"])):
                cue = float(repetition * (session["cT"] + session["rT"]))
                signals, span = excerpt(whole, cue, cue + session["cT"])
                trials.append(Trial(signals, str(movement), subject, repetition + 1, span=span))
    return Dataset(
        "biopatrec", trials, "Ortiz-Catalan et al., Source Code for Biology and Medicine 8:11, 2013"
    )


@loader("uci_basic_hand")
def load_uci_basic_hand(root: str | None = None, subjects: Subjects = None) -> Dataset:
    """Database 1: five people, six grasps and thirty trials. The signal has an offset."""
    files = find_files(root, "*male_?.mat", "get Database 1 from https://doi.org/10.24432/C5TK53")
    trials = []
    for subject, path in choose({p.stem: p for p in files if "day" not in p.stem}, subjects).items():
        variables = _variables(path, *(f"{grasp}_ch{k}" for grasp in _GRASPS for k in (1, 2)))
        for grasp, label in _GRASPS.items():
            for k, signal in enumerate(
                np.stack([variables[f"{grasp}_ch1"], variables[f"{grasp}_ch2"]], 1), 1
            ):
                trials.append(
                    Trial({"emg": Recording(signal, 500.0, source=f"{path} {grasp} {k}")}, label, subject, k)
                )
    return Dataset("uci_basic_hand", trials, "Sapsanis et al., EMBC 2013")


def _ninapro_trials(
    path: Path, subject: str, exercise: str | None, fs: float | None, rest: bool
) -> Iterator[Trial]:
    variables = _variables(path, "emg", "restimulus", "rerepetition")
    rate = fs or variables.get("frequency")
    if rate is None:
        raise EmgtorchError(
            f"{path}: it states no sampling rate; set data.fs (100 for DB1, 2000 for most others)"
        )
    signals = {
        name: Recording(x.T, float(rate), [f"{name}{k + 1}" for k in range(x.shape[1])], source=str(path))
        for name in ("emg", "acc")
        if (x := variables.get(name)) is not None and np.ndim(x) == 2
    }
    length = min(len(variables[name]) for name in (*signals, "restimulus", "rerepetition"))
    movements, repetitions = (variables[name][:length].astype(int) for name in ("restimulus", "rerepetition"))
    edges = [0, *(np.flatnonzero(np.diff(movements)) + 1).tolist(), length]
    repetition = 1
    for start, stop in zip(edges, edges[1:], strict=False):
        movement = int(movements[start])
        repetition = (
            int(repetitions[(start + stop) // 2]) or repetition
        )  # a rest joins the movement before it
        if movement or rest:
            parts, span = excerpt(signals, start / rate, stop / rate)
            label = "rest" if not movement else f"E{exercise}.{movement}" if exercise else movement
            yield Trial(parts, label, subject, repetition, span=span)


@loader("ninapro")
def load_ninapro(
    root: str | None = None, subjects: Subjects = None, fs: float | None = None, rest: bool = False
) -> Dataset:
    """Any NinaPro database. Labels may restart in each exercise, so with several they carry its number."""
    files: dict[str, list[tuple[Path, str]]] = {}
    for path in find_files(root, "S*E*.mat", "get a database from https://ninapro.hevs.ch"):
        if found := re.match(r"S(\d+).*?_E(\d+)", path.stem):
            files.setdefault(found[1], []).append((path, found[2]))
    chosen = choose(files, subjects)
    several = len({exercise for own in chosen.values() for _, exercise in own}) > 1
    trials = [
        trial
        for subject, own in chosen.items()
        for path, exercise in own
        for trial in _ninapro_trials(path, subject, exercise if several else None, fs, rest)
    ]
    return Dataset("ninapro", trials, "NinaPro; for DB5, Pizzolato et al., PLoS ONE 12(10):e0186132, 2017")
