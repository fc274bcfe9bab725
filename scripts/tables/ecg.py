"""Rebuild the tables of ECG removal: python -m scripts.tables.ecg DIR

DIR holds the public data sets, and the folder `diaphragm`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import butter, find_peaks, resample_poly, sosfiltfilt

import emgtorch
import emgtorch.functional as F
from emgtorch.data.trial import Trial
from emgtorch.functional.filters import suppress_ecg
from emgtorch.functional.heartbeats import MIN_DURATION_S
from scripts.manual.markdown import RESULTS, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments
from scripts.synthetic_faults import synthetic_ecg
from scripts.tables.signal_quality import sample_recordings

DIAPHRAGM_FS = 2000
HIGH_PASS_HZ = 20
# The times from an R peak, in seconds, whose RMS the ratio compares.
DURING_BEAT_S = -0.05, 0.05
BEFORE_BEAT_S = -0.25, -0.15
# The R peaks are found by a plain threshold, independently of emgtorch's detector.
R_WAVE_BAND_HZ = 5, 30
MIN_R_HEIGHT = 0.5  # As a fraction of the highest.
MIN_BEAT_INTERVAL_S = 0.3
CLEAN_DATASETS = "3dc", "biopatrec", "multiday", "myo-armband", "uci-lower-limb", "needle"


def read_diaphragm(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the ECG lead (time,) and the EMG (time,) of the diaphragm recording."""
    _, lead, emg = np.loadtxt(folder / "diaphragm" / "diaphragm.txt").T
    return lead, emg


def high_pass(x: np.ndarray, fs: float) -> np.ndarray:
    """Apply the zero-phase high-pass filter that precedes each score."""
    return sosfiltfilt(butter(4, HIGH_PASS_HZ, "highpass", fs=fs, output="sos"), x)


def samples_near_beats(lead: np.ndarray, fs: float, span_s: tuple[float, float]) -> np.ndarray:
    """Return the indices (beats, width) of a span of time around each R peak of an upright lead (time,)."""
    r_waves = sosfiltfilt(butter(2, R_WAVE_BAND_HZ, "bandpass", fs=fs, output="sos"), lead)
    peaks = find_peaks(r_waves, height=MIN_R_HEIGHT * r_waves.max(), distance=MIN_BEAT_INTERVAL_S * fs)[0]
    peaks = peaks[(peaks >= -BEFORE_BEAT_S[0] * fs) & (peaks < len(lead) - DURING_BEAT_S[1] * fs)]
    return peaks[:, None] + np.arange(round(span_s[0] * fs), round(span_s[1] * fs))


def rms(x: np.ndarray) -> float:
    """Compute the RMS of all values."""
    return float(np.sqrt(np.mean(x**2)))


def beat_ratio(emg: np.ndarray, lead: np.ndarray, fs: float) -> float:
    """Divide the high-passed EMG's RMS during all beats by its RMS before them. The ideal is 1."""
    filtered = high_pass(emg, fs)
    during, before = (filtered[samples_near_beats(lead, fs, span)] for span in (DURING_BEAT_S, BEFORE_BEAT_S))
    return rms(during) / rms(before)


def treatments(emg: np.ndarray, lead: np.ndarray, fs: float) -> dict[str, np.ndarray]:
    """Return the EMG (time,) as it is, and after each method, by the method's name."""
    return {
        "none": emg,
        "`suppress_ecg`": F.zero_phase_filter(emg, suppress_ecg(fs)).numpy(),
        "`remove_ecg`": F.remove_ecg(emg, fs).numpy(),
        "`remove_ecg` with a lead": F.remove_ecg(emg, fs, lead).numpy(),
    }


def write_real_table(folder: Path) -> None:
    """Write the table of the diaphragm recording."""
    lead, emg = read_diaphragm(folder)
    rows = [
        [
            name,
            f"{beat_ratio(treated, lead, DIAPHRAGM_FS):.2f}",
            emgtorch.Recording(treated[None], DIAPHRAGM_FS).quality().faults.iloc[0] or "none",
        ]
        for name, treated in treatments(emg, lead, DIAPHRAGM_FS).items()
    ]
    replace_block(RESULTS, "real ecg", markdown_table(["treatment", "ratio", "faults found"], rows))


def write_preservation_table(folder: Path) -> None:
    """Write the table of how well known EMG is recovered under added beats, and kept without any.

    The beats are what `remove_ecg` takes from the diaphragm recording, or synthetic, in alternate trials.
    Their SD is that of the high-passed EMG, which is the first channel of each trial.
    """
    real_lead, diaphragm = read_diaphragm(folder)
    real_beats = diaphragm - F.remove_ecg(diaphragm, DIAPHRAGM_FS, real_lead).numpy()
    rng = np.random.default_rng(0)
    rows = []
    for name in CLEAN_DATASETS:
        errors, kept, changes = [], [], []
        is_changed = []
        for k, recording in enumerate(sample_recordings(folder, name, rng)):
            fs = recording.fs
            signal = recording.signal[:, : int(len(diaphragm) / DIAPHRAGM_FS * fs)].double().numpy()
            emg = signal[0]
            if len(emg) < MIN_DURATION_S * fs or not np.isfinite(signal).all():
                continue
            is_changed += list((F.remove_ecg(signal, fs).numpy() != signal).any(1))
            if k % 2:
                beats = lead = synthetic_ecg(len(emg), fs, rng)
            else:
                beats, lead = (
                    resample_poly(x, round(2 * fs), 2 * DIAPHRAGM_FS)[: len(emg)]
                    for x in (real_beats, real_lead)
                )
            truth = high_pass(emg, fs)
            under_beats = samples_near_beats(lead, fs, DURING_BEAT_S)
            treated = treatments(emg + beats / beats.std() * truth.std(), lead, fs)
            results = [high_pass(x, fs)[under_beats] for x in treated.values()]
            errors.append([rms(result - truth[under_beats]) / rms(truth[under_beats]) for result in results])
            kept.append(rms(results[-1]) / rms(truth[under_beats]))
            changes.append(rms(high_pass(F.remove_ecg(emg, fs, lead).numpy(), fs) - truth) / rms(truth))
        percentages = [*np.median(errors, 0), np.median(kept), np.median(changes)]
        rows.append(
            [name, *(f"{100 * p:.0f}" for p in percentages), f"{sum(is_changed)} of {len(is_changed)}"]
        )
    header = [
        "data",
        "error, untreated",
        "`suppress_ecg`",
        "`remove_ecg`",
        "with a lead",
        "RMS kept",
        "no beats: change with a lead",
        "channels changed without",
    ]
    replace_block(RESULTS, "ecg preservation", markdown_table(header, rows))


def write_accuracy_table(folder: Path) -> None:
    """Write the table of accuracy on 3dc with a synthetic ECG, untreated and with each step against it.

    The ECG is added to every channel. Its standard deviation is the median of those of the subject's trials.
    """
    clean = emgtorch.load_dataset("3dc", root=str(folder / "3dc"), subjects=[5, 6, 7, 8])
    rng = np.random.default_rng(0)
    median_sd = {
        s: np.median([float(trial.main.signal.std()) for trial in clean.of(s)]) for s in clean.subjects
    }

    def add_ecg(trial: Trial) -> Trial:
        ecg = median_sd[trial.subject] * synthetic_ecg(trial.main.signal.shape[1], trial.main.fs, rng)
        signal = trial.main.signal + trial.main.signal.new_tensor(ecg)
        return replace(trial, signals={"emg": replace(trial.main, signal=signal)})

    datasets = (clean, replace(clean, trials=[*map(add_ecg, clean)]))
    rows = []
    for name in "htd_lda", "recommended":
        for steps in [], ["suppress_ecg"], ["remove_ecg"]:
            model = emgtorch.Decoder.preset(name, preprocess=[*steps, "remove_offset"])
            scores = [emgtorch.evaluate(model, data).summary.estimate("accuracy").mean for data in datasets]
            rows.append(
                [" with ".join(f"`{part}`" for part in (name, *steps)), *(f"{100 * s:.1f}" for s in scores)]
            )
    replace_block(RESULTS, "ecg", markdown_table(["model", "as recorded", "with a heartbeat"], rows))


def main() -> None:
    tables = {
        "real": write_real_table,
        "preservation": write_preservation_table,
        "accuracy": write_accuracy_table,
    }
    folder, names = parse_table_arguments(__doc__, tables)
    for name in names:
        tables[name](folder)


if __name__ == "__main__":
    main()
