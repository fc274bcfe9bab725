"""Loader for EMGLAB's set N2001: clinical needle EMG, with one diagnosis per person."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from emgtorch.data.dataset import Dataset
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording
from emgtorch.data.sets.base import Subjects, find_files, loader, select_subjects
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, pluralise, warn
from emgtorch.runtime.optional_imports import import_optional

_CREDIT = "M. Nikolic, Rigshospitalet, Copenhagen, 2001; set N2001 of EMGLAB"
_DOWNLOAD_HINT = "get the clinical signals of set N2001 from EMGLAB, http://www.emglab.net, and unpack them"
_DIAGNOSES = {"A": "ALS", "C": "control", "M": "myopathy"}
_RECORD_NAME = re.compile(r"N2001(?P<subject>[ACM][0-9]+)(?P<muscle>[A-Z]+)(?P<number>[0-9]+)")
_PREAMBLE_BYTES = 20  # In EMGLAB's files of samples. A file no larger than this holds none.
_LOWEST_COUNT = -32768  # The negative limit of the 16-bit converter. WFDB reserves it for a missing sample.


class _Record(NamedTuple):
    """The fields of a record's name. Numbers restart in each group, so the subject includes the group."""

    subject: str
    muscle: str
    number: int


def _find_records(root: str | None, muscles: Sequence[str] | str | None) -> dict[_Record, Path]:
    """Find the header of each record of the requested muscles. A record that is there twice counts once."""
    headers: dict[_Record, Path] = {}
    for path in find_files(root, "N2001*.hea", _DOWNLOAD_HINT):
        if name := _RECORD_NAME.fullmatch(path.stem):
            headers.setdefault(_Record(name["subject"], name["muscle"], int(name["number"])), path)
    if not headers:
        raise EmgtorchError(f"data.root {root} holds no record named like N2001A01BB01; {_DOWNLOAD_HINT}")
    available = sorted({record.muscle for record in headers})
    requested = [muscles] if isinstance(muscles, str) else muscles or available
    if missing := [muscle for muscle in requested if muscle not in available]:
        raise EmgtorchError(f"data.muscles names {missing}, but there are only: {', '.join(available)}")
    return {record: headers[record] for record in sorted(headers) if record.muscle in requested}


def _is_empty(header_path: Path) -> bool:
    """Return whether a record's header or its file of samples is empty, as some of EMGLAB's are."""
    files = [header_path, header_path.with_suffix(".bin")]
    return any(file.is_file() and file.stat().st_size <= _PREAMBLE_BYTES for file in files)


def _read_record(header_path: Path) -> Recording:
    """Read a record in microvolts, and restore the saturated samples that WFDB reads as missing."""
    recording = read(header_path, signal_columns=[0])
    header = import_optional("wfdb", "formats").rdheader(str(header_path.resolve().with_suffix("")))
    lowest_value = (_LOWEST_COUNT - header.baseline[0]) / header.adc_gain[0]
    restored = Recording(
        recording.signal[:1].nan_to_num(lowest_value), recording.fs, ["needle"], recording.units[:1]
    )
    microvolts = restored.samples_of(["needle"], ["uV"])
    return Recording(microvolts.float(), recording.fs, ["needle"], ["uV"], source=recording.source)


@loader("needle")
def load_needle(
    root: str | None = None, subjects: Subjects = None, muscles: Sequence[str] | str | None = "BB"
) -> Dataset:
    """Load the needle EMG of controls and of people with ALS or myopathy: 1 channel at 23,437.5 Hz.

    Each record is a trial, whose label is its person's diagnosis and whose session is its muscle. The groups
    are small and differ in age, so a result demonstrates a method. It is no diagnostic tool.

    Args:
        root: The folder of the WFDB records, which may lie at any depth.
        subjects: The people to load, such as "A01", "C03" and "M03". By default, all.
        muscles: The muscles' codes in the file names, or None for all. The default is the biceps brachii
            alone, so that a model cannot tell the groups apart by which muscles were examined.
    """
    headers = _find_records(root, muscles)
    selected = select_subjects(dict.fromkeys(record.subject for record in headers), subjects)
    headers = {record: path for record, path in headers.items() if record.subject in selected}
    empty = [path for path in headers.values() if _is_empty(path)]
    if empty:
        warn(f"left out {pluralise(len(empty), 'empty record')}: {', '.join(path.stem for path in empty)}")
    trials = [
        Trial({"emg": _read_record(path)}, _DIAGNOSES[subject[0]], subject, number, session=muscle)
        for (subject, muscle, number), path in headers.items()
        if path not in empty
    ]
    return Dataset("needle", trials, _CREDIT)
