"""Rebuild the tables of signal quality and walking: python -m scripts.tables.signal_quality DIR

DIR holds the public data sets.
"""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import find_peaks

import emgtorch
import emgtorch.functional as F
from emgtorch.cli.onsets import PER_CHANNEL_PEAK_FRACTION
from emgtorch.data.quality import split_faults
from emgtorch.functional.inputs import as_float
from scripts.manual.markdown import RESULTS, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments
from scripts.synthetic_faults import add_fault

# The loader of each data set's folder.
LOADERS = {
    "3dc": "3dc",
    "biopatrec": "biopatrec",
    "uci-basic-hand": "uci_basic_hand",
    "ninapro-db5": "ninapro",
    "ninapro-db1": "ninapro",
    "ciil-shift": "ciil_shift",
    "kanoga-days": "kanoga_days",
    "kanoga-users": "kanoga_users",
    "myo-armband": "myo_armband",
    "myodisco": "myodisco",
    "eeg-emg": "eeg_emg",
    "flexemg": "flexemg",
    "unibo-inail": "unibo_days",
    "multiday": "multiday",
    "uci-lower-limb": "uci_lower_limb",
    "emgdb": "emgdb",
    "needle": "needle",
    "leg-amputee": "biopatrec",
}
FAULTS = "hum", "motion", "ECG", "bridged", "clipped", "gaps", "not EMG"
# The data sets to which synthetic faults are added.
CORRUPTED_DATASETS = "3dc", "biopatrec", "multiday", "uci-lower-limb", "myo-armband", "flexemg"
N_TRIALS = 100

# Strides are delimited by peaks of knee flexion.
MIN_PEAK_PROMINENCE = 0.5  # As a fraction of the range of the knee angle.
MIN_STRIDE_S = 0.7
MAX_STRIDE_S = 2.5
HIGH_PASS_HZ = 20


def sample_recordings(folder: Path, name: str, rng: np.random.Generator) -> list[emgtorch.Recording]:
    """Draw the EMG of up to `N_TRIALS` trials from one data set."""
    settings: dict[str, Any] = {"fs": 100} if "db1" in name else {}
    data = emgtorch.load_dataset(LOADERS[name], root=str(folder / name), **settings)
    return [data.trials[k].held("emg") for k in rng.permutation(len(data))[:N_TRIALS]]


def write_quality_tables(folder: Path) -> None:
    """Write the tables of synthetic faults that are detected, and of channels flagged as recorded."""
    flagged_rows = []
    detection_rows = []
    rng = np.random.default_rng(0)
    for name in LOADERS:
        recordings = sample_recordings(folder, name, rng)
        faults = pd.concat([recording.quality() for recording in recordings]).faults
        counts = Counter(fault_name for text in faults for fault_name in split_faults(text))
        top_faults = ", ".join(
            f"{fault_name} {100 * count / len(faults):.1f}" for fault_name, count in counts.most_common(2)
        )
        flagged_rows.append(
            [name, f"{100 * (faults != '').mean():.1f}", top_faults, f"{counts['ECG']} of {len(faults)}"]
        )
        if name in CORRUPTED_DATASETS:
            detection_rows.append([name])
            for fault in FAULTS:
                corrupted = (
                    replace(recording, signal=as_float(add_fault(recording.signal, recording.fs, fault, rng)))
                    for recording in recordings
                )
                is_detected = [fault in recording.quality().faults.iloc[0] for recording in corrupted]
                detection_rows[-1].append(f"{100 * np.mean(is_detected):.0f}")
    replace_block(RESULTS, "faults found", markdown_table(["data", *FAULTS], detection_rows))
    replace_block(
        RESULTS,
        "accused",
        markdown_table(["data", "channels flagged (%)", "mostly for", "flagged for ECG"], flagged_rows),
    )


def write_walking_table(folder: Path) -> None:
    """Write the table of onsets per stride. A stride runs from one peak of knee flexion to the next."""
    data = emgtorch.load_dataset("uci_lower_limb", root=str(folder / "uci-lower-limb"))
    counts: dict[str, list[int]] = {}
    for trial in (trial for trial in data if trial.subject.endswith("mar")):
        assert trial.targets is not None
        emg = trial.main
        knee = np.nan_to_num(trial.targets.signal[0].numpy())
        # Orient the angle so that its peaks, which pull the mean away from the median, are positive.
        flexion = (knee - np.median(knee)) * np.sign(knee.mean() - np.median(knee))
        peaks = find_peaks(
            flexion, prominence=MIN_PEAK_PROMINENCE * np.ptp(flexion), distance=MIN_STRIDE_S * emg.fs
        )[0]
        strides = [
            (start, end)
            for start, end in zip(peaks, peaks[1:], strict=False)
            if end - start < MAX_STRIDE_S * emg.fs
        ]
        filtered = F.zero_phase_filter(emg.signal, F.butterworth(emg.fs, low=HIGH_PASS_HZ))
        detections = {"all four merged": F.find_contractions(emg.signal, emg.fs)}
        for name, signal in zip(emg.channels, filtered, strict=True):
            detections[name] = F.find_contractions(signal, emg.fs, least_share=PER_CHANNEL_PEAK_FRACTION)
        for name, contractions in detections.items():
            onsets = contractions.onsets.numpy()
            counts.setdefault(name, []).extend(
                int(((onsets >= start) & (onsets < end)).sum()) for start, end in strides
            )
    rows = [
        [
            name,
            len(onset_counts),
            *(f"{100 * np.mean(np.minimum(onset_counts, 3) == k):.0f}" for k in range(4)),
        ]
        for name, onset_counts in counts.items()
    ]
    replace_block(
        RESULTS, "walking", markdown_table(["muscle", "strides", "no onset", "one", "two", "more"], rows)
    )


def main() -> None:
    tables = {"walking": write_walking_table, "quality": write_quality_tables}
    folder, names = parse_table_arguments(__doc__, tables)
    for name in names:
        tables[name](folder)


if __name__ == "__main__":
    main()
