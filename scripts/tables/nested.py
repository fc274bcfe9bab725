"""Rebuild the table of nested cross-validation on pure noise: python -m scripts.tables.nested"""

import numpy as np

import emgtorch
from emgtorch.stats.intervals import MeanEstimate
from scripts.manual.markdown import RESULTS, markdown_table, replace_block

SEEDS = range(30)
SUBJECTS = 6
REPETITIONS = 3
FEATURES = "rms", "wl", "zc", "ssc", "mpk", "skew", "kurt", "mnf"
GAIN_SD = 0.3  # Of the logarithm of each trial's channel gains, which makes a trial's windows correlated.


def make_noise(seed: int) -> emgtorch.Dataset:
    """Make two classes that cannot be told apart, with trials of 4 channels and 1 s at 200 Hz."""
    subject, repetition, label = (np.indices((SUBJECTS, REPETITIONS, 2)).reshape(3, -1) + 1).tolist()
    generator = np.random.default_rng(seed)
    gains = generator.lognormal(0, GAIN_SD, (len(label), 4, 1))
    signals = gains * generator.normal(size=(len(label), 4, 200))
    return emgtorch.Dataset.from_arrays(list(signals), label, 200.0, subject, repetitions=repetition)


def measure(seed: int) -> dict[str, float]:
    """Return the leave-one-subject-out accuracy that each way of choosing among the features reports."""
    data = make_noise(seed)
    models = [emgtorch.Decoder([name], calibrate=False) for name in FEATURES]
    nested = emgtorch.evaluate(models, data, "subject", tune="nested", progress=False)
    tests = np.array(
        [emgtorch.evaluate(m, data, "subject", progress=False).scores["accuracy"] for m in models]
    )
    return {
        "`tune=nested`": nested.accuracy,
        "the best mean test score": tests.mean(1).max(),
        "each subject's best test score": tests.max(0).mean(),
    }


def format_table() -> str:
    """Return the Markdown table of each method's mean over the seeds, with its 95% confidence interval."""
    runs = [measure(seed) for seed in SEEDS]
    rows = [
        [name, MeanEstimate.from_scores([run[name] for run in runs]).cell(100, ".1f")] for name in runs[0]
    ]
    return markdown_table(["chosen by", "reported accuracy (%)"], rows)


if __name__ == "__main__":
    replace_block(RESULTS, "nested", format_table())
