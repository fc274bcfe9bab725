"""Write the table of onset errors on simulated contractions into docs/features.md."""

import numpy as np
import torch
from documents import markdown_table, replace_block

import emgtorch.functional as F
from emgtorch.data.loading import load_dataset
from emgtorch.data.sets.simulated import ONSET_S

FS = 1500.0


def row(noise: float) -> list[str]:
    """For one noise level: the signal-to-noise ratio, then each method's error and share found."""
    dataset = load_dataset("simulated", repetitions=3, hold_ms=1500, noise=noise, fs=FS)
    x = torch.stack([trial.signals["emg"].signal for trial in dataset.trials])
    cells = [f"{10 * np.log10(float(x[..., round(FS) :].var()) / noise**2 - 1):.0f}"]
    for onset in F.find_contraction(x, FS, "iemg").onset, F.find_contraction(x, FS, "garch").onset:
        low, median, high = np.quantile(1000 * (onset[onset >= 0].numpy() / FS - ONSET_S), [0.05, 0.5, 0.95])
        cells += [f"{median:+.0f} ({low:+.0f} to {high:+.0f})", f"{100 * (onset >= 0).float().mean():.0f}"]
    return cells


if __name__ == "__main__":
    header = ["SNR (dB)", "IEMG error (ms)", "found (%)", "GARCH error (ms)", "found (%)"]
    replace_block("docs/features.md", "onsets", markdown_table(header, map(row, (0.002, 0.006, 0.02, 0.04))))
