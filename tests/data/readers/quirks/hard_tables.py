"""Text files with one quirk that invites a silent misreading, and up to two of the basic quirks."""

import numpy as np

from . import basic_tables as basic
from .table_format import FileSpec, write_table
from .truth import choose, name_emg_channels, simulate_arrival_times, simulate_emg, simulate_slow_sensor

UNITS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
CLASSES = "FIST", "OPEN", "PINCH"


def insert_clock(file, name, seconds, unit, start_s=0, is_uniform=True):
    """Insert a time column, with a fraction if it is in seconds and as integers otherwise."""
    factor = UNITS_PER_SECOND[unit]
    ticks = start_s + seconds if unit == "s" else start_s * factor + np.round(seconds * factor).astype(int)
    file.columns.insert(0, (name, ticks))
    file.time_unit = unit
    file.has_uniform_clock = is_uniform


def draw_unix_time(file):
    """Return a Unix time in seconds between 2008 and 2030."""
    return int(file.rng.integers(1.2e9, 1.9e9))


def add_foreign_clock(file):
    name = file.choose("Czas", "Tid", "Aika", "Tijd", "Zaman", "Время", "時間", "Idő", "Čas [s]", "Waktu (s)")
    insert_clock(file, name, file.rows / file.fs, "s")


def add_unix_clock(file):
    """Insert Unix times in any unit. At 1000 Hz, milliseconds advance like sample numbers."""
    name = file.choose("timestamp", "time", "ts", "epoch")
    insert_clock(file, name, file.rows / file.fs, file.choose(*UNITS_PER_SECOND), draw_unix_time(file))


def add_slow_unix_clock(file):
    """Insert the Unix times of a logger, whose steps in the next smaller unit would give a usual rate."""
    file.fs = file.choose(1, 2, 5, 8, 10, 20)
    seconds = (file.rows + file.rng.uniform(0, file.choose(0, 0.1), len(file.rows))) / file.fs
    insert_clock(file, "timestamp", seconds, file.choose(*UNITS_PER_SECOND), draw_unix_time(file))


def add_clock_with_unit_in_name(file):
    name, unit = file.choose(
        *[(name, "ms") for name in ("time_ms", "Time[ms]", "timestamp_ms", "millis", "TimeMs", "elapsed_ms")],
        *[(name, "us") for name in ("t_us", "micros", "Time (microseconds)")],
    )
    insert_clock(file, name, file.rows / file.fs, unit, file.choose(0, 37))


def add_jittery_clock_with_pauses(file):
    """Insert a slow device's arrival times, with up to three pauses of 3 to 11 s."""
    file.fs = file.choose(30, 48, 53, 100)
    lost = np.zeros(len(file.rows), int)
    n_pauses = file.choose(1, 2, 3)
    pause_rows = file.rng.choice(np.arange(3, len(file.rows) - 3, 20), n_pauses, replace=False)
    lost[pause_rows] = file.rng.uniform(3, 11, n_pauses) * file.fs
    seconds = simulate_arrival_times(file.rng, len(file.rows), file.fs) + lost.cumsum() / file.fs
    start_s = file.choose(0, 12, draw_unix_time(file))
    insert_clock(file, "time", seconds, file.choose("s", "s", "ms"), start_s, is_uniform=False)
    signal = np.full((len(file.signal), len(file.rows) + lost.sum()), np.nan)
    signal[:, file.rows + lost.cumsum()] = file.signal
    file.truth |= {"signal": signal, "has_jitter": True}


def overwrite_times(file, rows, text):
    """Insert a time column, with a text in place of some of its times."""
    basic.add_time_column(file)
    name, times = file.columns[0]
    file.columns[0] = name, [text if row in rows else time for row, time in enumerate(times)]


def add_empty_time_cell(file):
    anywhere = file.rng.choice(file.rows, 4)
    overwrite_times(file, [file.choose(0, file.rows[-1], *anywhere)], "")
    file.truth["rows_warning"] = "has no time"  # Beside a pause, the row could lie on either side of it.


def add_overflowing_time_cells(file):
    """Start some rows with what Excel writes for a cell that is too narrow."""
    start = file.rng.integers(50, 500)
    overwrite_times(file, range(start, start + file.choose(1, 5, 30)), "######")
    file.truth |= {"rows_warning": r"######|starts? with '?#", "may_refuse": "######"}


def add_rate_in_a_sentence(file):
    sentence = file.choose(
        f"The amplifier had a gain of 500. Sampling frequency was set at {file.fs} Hz.",
        f"Signals were band-pass filtered from 20 to 450 Hz and sampled at {file.fs} Hz.",
        f"Recorded at {file.fs} samples per second with a 50 Hz notch filter.",
        f"The sampling rate is {file.fs / 1000:g} kHz.",
    )
    file.preamble = ["# Two forearm muscles of the left arm.", f"# {sentence}"]
    file.states_rate = True


def add_sensors_in_volts(file):
    """Add slow sensors with the EMG's unit. Their names, and the EMG's, may say nothing."""
    n_channels = len(file.signal)
    names = file.choose(name_emg_channels(file.rng, n_channels), [f"AI{k}" for k in range(n_channels)])
    file.columns = [(f"{name} (V)", row) for name, row in zip(names, file.signal, strict=True)]
    others = file.choose(["Resp", "EDA"], ["Load cell"], ["Px1", "Py1"], ["Goniometer"], ["AI7"], ["Aux"])
    sensors = simulate_slow_sensor(file.rng, len(others), len(file.rows), file.fs)
    file.columns += [(f"{name} (V)", row) for name, row in zip(others, sensors, strict=True)]


def add_control_line(file):
    """Add a column with two or three values, under a name like those of the channels."""
    levels = file.choose((-1, 0, 1), (0, 1), (0.0, 3.3), (0, 512, 1023))
    run_length = file.choose(1, 2, 7, 60)
    values = np.resize(file.rng.permutation(np.tile(levels, 500)).repeat(run_length), len(file.rows))
    values[: len(levels)] = levels
    rows = [*file.signal]
    rows.insert(file.choose(0, len(rows)), values)
    file.columns = [(f"ch{k + 1}", row) for k, row in enumerate(rows)]


def place_classes_side_by_side(file, name_columns):
    """Write one trial of each class, of which the first is the right reading with `block=1`."""
    n_channels, n_rows = file.signal.shape
    trials = [*file.signal, *simulate_emg(file.rng, (len(CLASSES) - 1) * n_channels, n_rows, file.fs)]
    names = [name for label in CLASSES for name in name_columns(label)]
    file.columns = list(zip(names, trials, strict=True))
    file.truth |= {"answers": {"block": 1}, "unstated": {"block"}, "channels_warning": "repeat"}


def repeat_names_by_class(file):
    pattern = file.choose("Sensor{k}{label}", "{label}_ch{k}", "EMG{k}_{label}", "{label} EMG {k}")
    numbers = range(1, len(file.signal) + 1)
    place_classes_side_by_side(file, lambda label: [pattern.format(k=k, label=label) for k in numbers])


def repeat_names_under_classes(file):
    names = name_emg_channels(file.rng, len(file.signal))
    place_classes_side_by_side(file, lambda label: names)
    file.upper_header = [cell for label in CLASSES for cell in [label] + [""] * (len(names) - 1)]


def add_labels_like_comments(file):
    classes = file.choose(
        ("#1", "#2", "#3"), ("rest", "#1", "#2"), ("rest", "%MVC20", "rest"), ("%MVC20", "%MVC50", "rest")
    )
    file.labels = [classes[3 * row // len(file.rows)] for row in file.rows]
    file.columns.insert(0, (file.choose("label", "class", "task"), file.labels))
    file.truth["rows_warning"] = "starts? with '?[#%]|comment lines"


def add_stray_quotes(file):
    """Add a column of comments, two of which have a quote that is not closed."""
    comments = [file.choose("", "ok")] * len(file.rows)
    start = file.rng.integers(5, 400)
    comments[start] = '"electrode loose'
    comments[start + 100] = file.choose('"fixed it', 'moved it by 1"')
    file.columns.append(("comment", comments))
    file.truth |= {"rows_warning": "quot", "may_refuse": "quot"}


def add_empty_lines_to_one_column(file):
    """Keep one channel, in which 50 lost samples are empty lines."""
    n_rows = len(file.rows)
    lost = file.choose(100 + np.arange(50), file.rng.choice(np.arange(5, n_rows - 5), 50, replace=False))
    file.signal = file.signal[:1]
    file.signal[0, lost] = np.nan
    file.columns = [("EMG", ["" if np.isnan(value) else value for value in file.signal[0]])]
    file.truth["rows_warning"] = "(empty|blank) (line|row)s"


DIALECT = basic.change_dialect, basic.change_encoding
SURROUNDINGS = *DIALECT, basic.add_preamble, basic.add_footer
COLUMNS = *SURROUNDINGS, basic.add_counter, basic.add_motion_channels, basic.add_labels
CLOCKS = basic.add_time_column, basic.add_pauses
# The basic quirks that can be combined with each hard one, without undoing it or making it undecidable.
COMPANIONS = {
    add_foreign_clock: (*COLUMNS, basic.add_pauses),
    add_unix_clock: (*COLUMNS, basic.add_pauses, basic.remove_header),
    add_slow_unix_clock: (*COLUMNS, basic.add_pauses, basic.remove_header),
    add_clock_with_unit_in_name: (*COLUMNS, basic.add_pauses),
    add_jittery_clock_with_pauses: (*COLUMNS, basic.remove_header),
    add_empty_time_cell: (*COLUMNS, basic.add_pauses),
    add_overflowing_time_cells: (*SURROUNDINGS, basic.add_motion_channels, basic.add_labels),
    add_rate_in_a_sentence: (*DIALECT, basic.add_footer, basic.add_labels, basic.remove_header),
    add_sensors_in_volts: (*COLUMNS, *CLOCKS, basic.remove_header),
    add_control_line: (*COLUMNS, *CLOCKS, basic.remove_header),
    repeat_names_by_class: (*SURROUNDINGS, basic.add_time_column),
    repeat_names_under_classes: SURROUNDINGS,
    add_labels_like_comments: (*SURROUNDINGS, basic.add_motion_channels),
    add_stray_quotes: (*COLUMNS, *CLOCKS),
    add_empty_lines_to_one_column: (basic.change_encoding, basic.add_preamble, basic.remove_header),
}


def write_random_file(rng, folder):
    """Write a random recording with a hard quirk and some basic ones, and return its `Truth`."""
    fs = choose(rng, 200, 500, 1000, 1000)  # Whole milliseconds can time each of these.
    signal = simulate_emg(rng, rng.integers(2, 6), rng.integers(600, 900), fs, choose(rng, 0.1, 300))
    stem = choose(rng, "EMG", "ch")
    file = FileSpec(rng, fs, signal, [(f"{stem}{k + 1}", row) for k, row in enumerate(signal)])
    hard_quirk = choose(rng, *COMPANIONS)
    drawn = rng.choice(COMPANIONS[hard_quirk], rng.integers(3), replace=False).tolist()
    if basic.add_motion_channels in drawn and basic.remove_header in drawn:
        drawn.remove(basic.remove_header)  # Without names, this motion is indistinguishable from EMG.
    return write_table(file, [hard_quirk, *sorted(drawn, key=basic.QUIRKS.index)], folder)
