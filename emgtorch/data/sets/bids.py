"""Loader for BIDS-EMG data sets, whose file names and sidecar tables describe the recordings."""

from dataclasses import replace
from pathlib import Path

from emgtorch.data.dataset import Dataset
from emgtorch.data.gaps import DEFAULT_FILL_MS
from emgtorch.data.labels import natural_sorted
from emgtorch.data.readers.bids import parse_entities, read_sidecar
from emgtorch.data.recording import Event
from emgtorch.data.sample_store import SampleStore
from emgtorch.data.sets.base import Subjects, find_files, loader, select_subjects
from emgtorch.data.sets.blocks import cut_trials, read_blocks
from emgtorch.data.sets.label_runs import has_runs
from emgtorch.data.sets.listings import Listing
from emgtorch.data.trial import FileOffset, Trial
from emgtorch.errors import EmgtorchError, warn

_NON_RAW_FOLDERS = {"derivatives", "sourcedata", "code"}


def _good_emg_channels(subject: str, files: list[Path]) -> list[str] | None:
    """Return the EMG channels that none of a subject's sidecars marks as bad, or None if none is listed."""
    rows = [
        row
        for file in files
        for row in read_sidecar(file, "channels")
        if row.get("type", "").upper() == "EMG"
    ]
    bad = natural_sorted(row["name"] for row in rows if row.get("status", "").lower() == "bad")
    if bad:
        warn(f"subject {subject}: the channels {bad} are marked as bad, and are left out")
    good = list(dict.fromkeys(row["name"] for row in rows if row["name"] not in bad))
    if rows and not good:
        raise EmgtorchError(f"subject {subject} has no EMG channel that is good in every file")
    return good or None


@loader("bids")
def load_bids(
    root: str | None = None,
    subjects: Subjects = None,
    task: str | None = None,
    acq: str | None = None,
    recording: str | None = None,
    fill_gaps_ms: float = DEFAULT_FILL_MS,
    label_column: str | None = None,
) -> Dataset:
    """Load a BIDS-EMG data set of EDF or BDF files.

    Each event is a repetition of its class. A file with no events is one repetition of its task.

    Args:
        root: The top folder of the data set.
        subjects: The subjects to load. By default, all.
        task: Load only the files with this `task` entity.
        acq: Load only the files with this `acq` entity. It is required if there are several.
        recording: Load only the files with this `recording` entity. It is required if there are several.
        fill_gaps_ms: Interpolate gaps of up to this length. 0 disables it.
        label_column: The column of the events table that holds the class, if not trial_type or value.
    """
    folder = Path(root or "").expanduser()
    filters = {"task": task, "acq": acq, "recording": recording}
    files = [
        file
        for file in find_files(root, "sub-*_emg.[be]df", "BIDS keeps them in sub-*/emg")
        if not _NON_RAW_FOLDERS & set(file.relative_to(folder).parts)
        and all(value in (None, parse_entities(file).get(name)) for name, value in filters.items())
    ]
    if not files:
        requested = {name: value for name, value in filters.items() if value}
        raise EmgtorchError(f"no recording in {root} has {requested}")
    for name in "acq", "recording":
        if len(devices := natural_sorted(parse_entities(file).get(name, "") for file in files)) > 1:
            raise EmgtorchError(f"{root} holds several devices; choose with data.{name} from {devices}")
    by_subject: dict[str, list[Path]] = {}
    for name in natural_sorted(map(str, files)):
        by_subject.setdefault(parse_entities(Path(name))["sub"], []).append(Path(name))
    selected = select_subjects(by_subject, subjects)
    inputs = {
        subject: _good_emg_channels(subject, subject_files) for subject, subject_files in selected.items()
    }

    store = SampleStore(file for subject_files in selected.values() for file in subject_files)

    def read_listing(files_by_modality: dict[str, Path]) -> list[Trial]:
        """Read one file as an unlabelled trial. A file with no events gets one, named after its task."""
        file = files_by_modality["emg"]
        with store.one_file():
            channels = inputs[parse_entities(file)["sub"]]
            signal = store.read(file, channels=channels, fill_gaps_ms=fill_gaps_ms, label_column=label_column)
        if not has_runs(signal):
            label = parse_entities(file).get("task", file.stem)
            signal = replace(signal, events=[Event(0.0, signal.duration, label)])
        return [Trial({"emg": signal}, "", "", 1, origin=FileOffset(str(file.resolve()), 0.0))]

    listings = [
        Listing({"emg": file}, {"subject": subject, "session": parse_entities(file).get("ses", "1")}, "")
        for subject, subject_files in selected.items()
        for file in subject_files
    ]
    return Dataset(folder.resolve().name, list(cut_trials(listings, read_blocks(listings, read_listing))))
