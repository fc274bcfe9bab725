"""The HDF5 layouts of emg2pose and emg2qwerty, which have a record per sample and a field per wristband."""

import json
from dataclasses import dataclass

import numpy as np

from emgtorch.data.disk_arrays import DiskArray, Index, Store
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.trees import Tree
from emgtorch.data.recording import Event

WRISTBAND_LAYOUTS = "emg2pose", "emg2qwerty"
"""The names of the layouts, which are also those of their HDF5 groups."""
_DEVICE_HZ = 2000.0
_RATE_ATTRIBUTES = "sample_rate", "daq_sample_rate"
_EMG_FIELDS = "emg", "emg_left", "emg_right"
_ANGLES_FIELD = "joint_angles"
_CHECKED_TIMESTAMPS = 500  # The sampling rate is checked against this many leading timestamps.
_TIMESTAMP_RATE_TOLERANCE = 0.1


def _mask_failed_frames(angles: np.ndarray) -> np.ndarray:
    """Set the frames (time, joints) whose angles are all zero, where inverse kinematics failed, to NaN."""
    return np.where(angles.any(-1, keepdims=True), angles, np.nan)


@dataclass(frozen=True)
class _JointAngles(Store):
    """Joint angles (time, joints) on disk, whose failed frames are masked on reading."""

    stored: DiskArray

    @property
    def can_be_sliced(self) -> bool:
        return self.stored.store.can_be_sliced

    def read(self, index: Index) -> np.ndarray:
        time, joints = index
        return _mask_failed_frames(np.asarray(self.stored[time]))[..., joints]


def _load_rows(request: Request, name: str, field: np.ndarray | DiskArray) -> np.ndarray | DiskArray:
    """Return a field (time, channels) as (channels, time). It stays on disk if the request allows that."""
    if not (request.on_disk and isinstance(field, DiskArray)):
        return (_mask_failed_frames(np.asarray(field)) if name == _ANGLES_FIELD else np.asarray(field)).T
    if name == _ANGLES_FIELD:
        field = DiskArray.from_store(_JointAngles(field.store.file, field.shape, np.dtype(float), field))
    return field.T


def _describe_rate(request: Request, variables: Tree, layout: str) -> Channel:
    """Return an empty channel with the stated or assumed rate, and warn if the times contradict it."""
    attribute = next((name for name in _RATE_ATTRIBUTES if f"{layout}.{name}" in variables), None)
    if attribute:
        fs = float(variables[f"{layout}.{attribute}"])
        template = Channel("", None, fs, fs_source=f"the attribute {attribute}")
    else:
        fs = request.fs or _DEVICE_HZ
        template = Channel("", None, fs, fs_source=f"that is the rate of {layout}", fs_basis="assumed")
    steps = np.diff(np.asarray(variables[f"{layout}.timeseries.time"][:_CHECKED_TIMESTAMPS], float))
    if steps.size and (step := np.median(steps)) > 0 and abs(1 / (step * fs) - 1) > _TIMESTAMP_RATE_TOLERANCE:
        advice = f"as its attribute {attribute} says" if attribute else "and fs corrects that"
        request.warn(f"its times give {1 / step:g} Hz; {fs:g} Hz is used, {advice}")
    return template


def _read_keystrokes(request: Request, variables: Tree, layout: str, fs: float) -> list[Event]:
    """Convert the attribute `keystrokes`, a JSON list with the Unix times of each press, to events."""
    try:
        keystrokes = json.loads(str(variables.get(f"{layout}.keystrokes", "[]")))
        keys = [str(keystroke["key"]) for keystroke in keystrokes]
        starts = np.array([float(keystroke["start"]) for keystroke in keystrokes])
        ends = np.array([keystroke.get("end") for keystroke in keystrokes], float)
    except (KeyError, TypeError, ValueError):
        request.warn("its keystrokes are not a JSON list of keys and their start times, and are left out")
        return []
    if not keys:
        return []
    # The samples are evenly spaced but their timestamps drift and skip, so each press finds its sample.
    timestamps = np.asarray(variables[f"{layout}.timeseries.time"], float)
    seconds = np.interp(starts, timestamps, np.arange(len(timestamps))).round() / fs
    seconds += starts - starts.clip(timestamps[0], timestamps[-1])  # Those outside keep their distance.
    durations = np.nan_to_num(ends - starts).clip(0)
    return sorted(map(Event, seconds.tolist(), durations.tolist(), keys))


def read_wristbands(request: Request, variables: Tree, layout: str) -> FileContents:
    """Read an emg2pose or emg2qwerty file.

    Args:
        request: The request for the file.
        variables: The file's data sets and attributes, by dotted path.
        layout: One of `WRISTBAND_LAYOUTS`.

    Returns:
        The EMG and any joint angles, with the keystrokes as events and the user as the subject.
    """
    prefix = f"{layout}.timeseries."
    fields = {
        name.removeprefix(prefix): array for name, array in variables.items() if name.startswith(prefix)
    }
    request.check_size(sum(array.nbytes for array in fields.values()))
    template = _describe_rate(request, variables, layout)
    assert template.fs is not None
    channels = []
    for name in (name for name in (*_EMG_FIELDS, _ANGLES_FIELD) if name in fields):
        sensor, stated_type = ("emg", "emg") if name in _EMG_FIELDS else (name, "motion")
        channels += [
            template._replace(name=f"{name}{k}", values=row, sensor=sensor, type=stated_type)
            for k, row in enumerate(_load_rows(request, name, fields[name]), 1)
        ]
    if _ANGLES_FIELD in fields:
        request.note_guess("joint angles that are all zero in a frame are missing", "variable")
    return FileContents(
        channels,
        events=_read_keystrokes(request, variables, layout, template.fs),
        type_source="the fields of its time series",
        subject=str(variables.get(f"{layout}.user", "")),
    )
