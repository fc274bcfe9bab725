"""MAT files: a lab's own structs, and vendors' exports, which follow descriptions and not real files."""

from dataclasses import dataclass

import numpy as np
from scipy.io import savemat

from .truth import (
    Truth,
    choose,
    name_emg_channels,
    simulate_arrival_times,
    simulate_emg,
    simulate_slow_sensor,
)

DATA_KEYS = "data", "emg", "matrix", "signal", "values", "x", "raw", "samples"
NAME_KEYS = "labels", "names", "channels", "chan_names", "sources", "muscles", "colheaders", "kanaele"
UNIT_KEYS = "units", "unit", "Units", "chan_units", "yunits", "einheiten"
RATE_KEYS = "fs", "Fs", "sampfreq", "srate", "SampleRate", "Frequency", "samplingRateHz", "freq", "Abtastrate"
PERIOD_KEYS = "dt", "Ts", "interval", "sample_period"
OTHER_SCALARS = ("gain", 1000.0), ("notch", 50.0), ("age", 27.0), ("lowpass_freq", 450.0), ("bits", 16.0)


@dataclass
class Channels:
    """EMG channels, followed by any other sensors."""

    fs: int
    emg: np.ndarray
    data: np.ndarray  # All channels (channels, time).
    names: list[str]
    units: list[str]

    def truth(self, path, quirks, **fields):
        fields = {"names": self.names[: len(self.emg)], "unit": self.units[0], **fields}
        truth = Truth(path, quirks, self.emg, self.fs, **fields)
        truth.answers["fs"] = self.fs
        return truth


def draw_channels(rng, *other_sensors):
    """Return EMG with one of the given lists of other sensors, each a name and a unit, or with none."""
    fs = choose(rng, 500, 1000, 2000, 2048)
    n_channels = rng.integers(1, 5)
    n_samples = 20 * rng.integers(25, 45)
    emg = simulate_emg(rng, n_channels, n_samples, fs)
    others = choose(rng, [], *other_sensors)
    return Channels(
        fs,
        emg,
        np.concatenate([emg, simulate_slow_sensor(rng, len(others), n_samples, fs)]),
        [*name_emg_channels(rng, n_channels), *(name for name, _ in others)],
        [choose(rng, "uV", "mV", "V")] * n_channels + [unit for _, unit in others],
    )


def cell_array(texts):
    return np.array(texts, object)


def char_matrix(texts):
    return np.array([text.ljust(max(map(len, texts))) for text in texts])


def draw_timing(rng, fs, n_samples):
    """Return the variables that give a sampling rate: the rate itself, a period, times, or none."""
    seconds = np.arange(n_samples)[:, None] / fs
    rate = {choose(rng, *RATE_KEYS): float(fs)}
    period = {choose(rng, *PERIOD_KEYS): 1 / fs}
    times = choose(rng, {"t": seconds}, {"time": seconds.T}, {"time_ms": 1000 * seconds})
    return choose(rng, rate, rate, rate, period, times, {})


def write_struct(rng, path, pads_names=False):
    """Write a matrix with its names, units and timing under varied keys and in varied places."""
    channels = draw_channels(rng, [("Force", "N")], [("Biceps_Acc:X", "g"), ("Biceps_Acc:Y", "g")])
    as_texts = choose(rng, cell_array, char_matrix)
    data_key = choose(rng, *DATA_KEYS)
    data = {data_key: choose(rng, channels.data, channels.data.T)}
    timing = draw_timing(rng, channels.fs, channels.data.shape[1])
    has_units = choose(rng, True, False)
    metadata = {choose(rng, *NAME_KEYS): as_texts(channels.names), **timing}
    metadata |= {choose(rng, *UNIT_KEYS): as_texts(channels.units)} if has_units else {}
    metadata |= dict(OTHER_SCALARS[k] for k in rng.choice(len(OTHER_SCALARS), rng.integers(3)))
    place, variables, parent = choose(
        rng,
        ("top level", data | metadata, ""),
        ("one struct", {"Trial": data | metadata}, "Trial."),
        ("nested struct", {"session": {"rec": data | metadata, "subject": "P01"}}, "session.rec."),
        ("metadata above", {"datablock1": data} | metadata, "datablock1."),
        ("metadata below", data | {choose(rng, "info", "hdr", "params"): metadata}, ""),
        ("metadata beside", {"rec": data, "header": metadata}, "rec."),
    )
    if pads_names:
        variables = {key + "\0" * (-len(key) % 8): value for key, value in variables.items()}
    savemat(path, variables)
    return channels.truth(
        path,
        ["padded_names" if pads_names else "struct", place, *data, *metadata],
        unit=channels.units[0] if has_units else None,
        answers={"variable": parent + data_key},
        unstated=set() if timing else {"fs"},
    )


def write_padded_names(rng, path):
    """Write a struct as some amplifiers do, with NULs that fill each variable's name to 8 bytes."""
    return write_struct(rng, path, pads_names=True)


def write_preallocated_rows(rng, path):
    """Write a script's arrays of zeros or NaN, of which an acquisition loop filled only the first rows."""
    fs = choose(rng, 48, 100, 200)
    signal = 2.5 + simulate_emg(rng, rng.integers(1, 3), rng.integers(300, 900), 1000)
    n_rows = signal.shape[1]
    has_jitter = choose(rng, True, False)
    seconds = simulate_arrival_times(rng, n_rows, fs) if has_jitter else np.arange(n_rows) / fs
    time_key, unit, times = choose(
        rng, ("time_ms", "ms", 1000 * seconds), ("t", "s", seconds), ("time", "s", seconds)
    )
    fill_value = choose(rng, 0, 0, np.nan)
    columns = np.full((1500, 1 + len(signal)), fill_value, float)
    columns[:n_rows] = np.c_[times, signal.T]
    data_key = choose(rng, *DATA_KEYS)
    savemat(path, {data_key: columns[:, 1:], time_key: columns[:, :1]})
    return Truth(
        path,
        ["preallocated_rows", data_key, time_key, f"filled with {fill_value}"],
        signal,
        fs,
        answers={"fs": fs, "time_unit": unit, "variable": data_key},
        has_jitter=has_jitter,
        rows_warning="unused|preallocat|never filled",
    )


def write_labchart(rng, path):
    """Write LabChart's one vector, in which channels and blocks are joined end to end."""
    channels = draw_channels(rng, [("Force", "N")], [("Angle", "deg")])
    n_blocks = choose(rng, 1, 1, 2)
    blocks = [channels.data, channels.data[:, :300] / 2][:n_blocks]
    rows = [row for block in blocks for row in block]
    lengths = np.reshape([len(row) for row in rows], (n_blocks, -1)).T.astype(float)  # (channels, blocks)
    ends = lengths.T.cumsum().reshape(n_blocks, -1).T
    units = list(dict.fromkeys(channels.units))
    variables = {
        "data": np.concatenate(rows, dtype=choose(rng, np.float32, np.float64)),
        "datastart": ends - lengths + 1,
        "dataend": ends,
        "samplerate": np.full_like(ends, channels.fs),
        "titles": char_matrix(channels.names),
        "unittext": char_matrix(units),
        "unittextmap": np.array([[units.index(unit) + 1.0] * n_blocks for unit in channels.units]),
        "tickrate": np.full((n_blocks, 1), float(channels.fs)),
        "blocktimes": 739000.5 + np.arange(n_blocks) / 100,
        "firstsampleoffset": np.zeros_like(ends),
        "rangemin": np.full_like(ends, -10),
        "rangemax": np.full_like(ends, 10),
    }
    savemat(path, variables)
    return channels.truth(path, ["labchart", f"{n_blocks} blocks"], answers={"block": 1}, unstated={"block"})


def write_biopac(rng, path):
    """Write AcqKnowledge's matrix with its inter-sample interval."""
    channels = draw_channels(rng, [("Clench force", "kg")], [("RSP100C", "Volts"), ("EDA", "microsiemens")])
    variables = {
        "data": channels.data.T,
        "labels": char_matrix(channels.names),
        "units": char_matrix(channels.units),
        "isi": 1000 / channels.fs,
        "isi_units": "ms",
        "start_sample": 0.0,
    }
    savemat(path, variables)
    return channels.truth(path, ["biopac"])


def write_qualisys(rng, path):
    """Write QTM's struct, in which the analog board lies beside markers at a lower rate."""
    channels = draw_channels(rng, [("SOL_ACC_X", "V"), ("SOL_ACC_Y", "V")])
    n_channels, n_samples = channels.data.shape
    samples_per_frame = choose(rng, 4, 10, 20)
    n_frames = n_samples // samples_per_frame
    n_markers = choose(rng, 2, 40)
    markers = {
        "Count": float(n_markers),
        "Labels": cell_array([f"marker{k}" for k in range(n_markers)]),
        "Data": rng.normal(500, 100, (n_markers, 4, n_frames)),
    }
    analog = {
        "BoardName": choose(rng, "Trigno", "USB-2533"),
        "NrOfChannels": float(n_channels),
        "ChannelNumbers": np.arange(1.0, n_channels + 1),
        "Labels": cell_array(channels.names),
        "NrOfFrames": float(n_frames),
        "SamplingFactor": float(samples_per_frame),
        "NrOfSamples": float(n_samples),
        "Frequency": float(channels.fs),
        "Data": channels.data,
    }
    trial = {
        "File": "walk01.qtm",
        "StartFrame": 1.0,
        "Frames": float(n_frames),
        "FrameRate": channels.fs / samples_per_frame,
        "Trajectories": {"Labeled": markers},
        "Analog": analog,
    }
    savemat(path, {"walk01": trial})
    return channels.truth(path, ["qualisys"], unit=None, answers={"variable": "walk01.Analog.Data"})


def write_shimmer(rng, path):
    """Write Consensys' variable for each column, with Unix times in milliseconds."""
    fs = choose(rng, 256, 512, 1024)
    n_samples = rng.integers(500, 900)
    emg = simulate_emg(rng, 2, n_samples, fs)
    names = ["EMG_CH1_24BIT", "EMG_CH2_24BIT"]
    columns = {
        choose(rng, "TimestampSync_Unix", "Timestamp_Unix"): 1.6e12 + 1000 * np.arange(n_samples) / fs,
        "ECG_EMG_Status1": np.full(n_samples, 128.0),
        **dict(zip(names, emg, strict=True)),
    }
    if choose(rng, True, False):
        axes = simulate_slow_sensor(rng, 3, n_samples, fs)
        columns |= {f"Accel_LN_{axis}": row for axis, row in zip("XYZ", axes, strict=True)}
    if choose(rng, True, False):
        columns["Event_Marker"] = np.full(n_samples, -1.0)
    device = choose(rng, "Shimmer_0A1B", "Forearm")
    savemat(path, {f"{device}_{name}_CAL": column[:, None] for name, column in columns.items()})
    return Truth(path, ["shimmer", device], emg, fs, names=names, answers={"fs": fs})


# Labs' own structs vary the most, so they are drawn the most often.
WRITERS = (
    *[write_struct] * 4,
    write_padded_names,
    write_preallocated_rows,
    write_labchart,
    write_biopac,
    write_qualisys,
    write_shimmer,
)


def write_random_file(rng, folder):
    """Write a MAT file in a random layout, and return its `Truth`."""
    return choose(rng, *WRITERS)(rng, folder / "trial.mat")
