"""The right reading of a generated file, and the synthetic signals that the files hold."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.signal import butter, lfilter

MUSCLES = "Biceps", "Triceps", "Soleus", "Tibialis anterior", "Vastus medialis", "Deltoid"


@dataclass
class Truth:
    """A generated file, and what reading it should give."""

    path: Path
    quirks: list[str]
    signal: np.ndarray  # The EMG (channels, time), with NaN for lost samples.
    fs: float
    labels: list | None = None  # One for each sample that is not lost.
    names: list[str] | None = None  # If given, each is part of its channel's name.
    unit: str | None = None
    answers: dict = field(default_factory=dict)  # The right value of each option that an error may ask for.
    unstated: set[str] = field(default_factory=set)  # The options of which the file holds no evidence.
    has_jitter: bool = False  # Whether the sampling rate and the gaps' lengths can only be estimated.
    resolution: float = 1e-8  # The absolute error with which the format stores a sample.
    rows_warning: str | None = None  # A pattern for a warning that names why samples are missing or added.
    channels_warning: str | None = None  # The same for added channels, other than by their names.
    may_refuse: str | None = None  # A pattern for an error that is a right result for this file.


def choose(rng, *options):
    return options[rng.integers(len(options))]


def simulate_emg(rng, n_channels, n_samples, fs, scale=0.1):
    """Return noise (channels, time) with the bandwidth of surface EMG and a varying amplitude."""
    b, a = butter(2, [20, min(450, 0.45 * fs)], "bandpass", fs=fs)
    envelope = 1.2 + np.sin(np.linspace(0, 7, n_samples) + rng.uniform(0, 6, (n_channels, 1)))
    return (scale * envelope * lfilter(b, a, rng.normal(size=(n_channels, n_samples)))).round(4)


def simulate_slow_sensor(rng, n_channels, n_samples, fs):
    """Return signals (channels, time) below 5 Hz, such as force or breathing, with an offset and noise."""
    shape = n_channels, 3, 1
    phases = 2 * np.pi * (rng.uniform(0.5, 5, shape) * np.arange(n_samples) / fs + rng.uniform(size=shape))
    noise = rng.normal(0, 0.003, (n_channels, n_samples))
    return (np.sin(phases).sum(1) + rng.uniform(-1, 3, (n_channels, 1)) + noise).round(4)


def simulate_arrival_times(rng, n_samples, fs):
    """Return times (time,) in seconds whose steps jitter as between 14 and 24 ms, evenly or at both ends."""
    steps = choose(rng, rng.uniform(14, 24, n_samples), 14 + 10 * rng.beta(0.7, 0.3, n_samples))
    return np.cumsum(steps / steps.mean()) / fs


def name_emg_channels(rng, n_channels):
    """Return names that identify EMG by that word, by a muscle, or by both."""
    pattern = choose(rng, "EMG{number}", "EMG {muscle}", "{muscle}_emg", "{muscle}", "Left {muscle}")
    return [pattern.format(number=k + 1, muscle=MUSCLES[k]) for k in range(n_channels)]
