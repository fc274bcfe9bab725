"""Text files with two or three quirks of the table: its clock, extra columns, dialect and surroundings.

Results refer to these files by seed, so the random draws must not change. New quirks go into hard_tables.py.
"""

import numpy as np

from .table_format import FileSpec, write_table


def add_time_column(file):
    """Insert a time column: a sample clock in some unit, arrival times in bursts, or dates."""
    seconds = file.rows / file.fs
    jitter = file.rng.uniform(0, 0.15 / file.fs, len(seconds))
    burst = file.fs // 10
    name, timestamps, file.time_unit, file.has_uniform_clock = file.choose(
        ("time", seconds, "s", True),
        ("Temps", seconds + 40.184 + jitter, "s", True),
        ("Time (ms)", 1000 * seconds, "ms", True),
        ("timestamp", 1000 * seconds + 86, "ms", True),
        ("timestamp", 1.7e9 + seconds, "s", True),
        ("time", 1.7e9 + (file.rows // burst + 1) * burst / file.fs + file.rows % burst * 1e-5, "s", False),
        ("Timestamp", [f"2020-02-03 10:00:{second:09.6f}" for second in seconds], "s", True),
    )
    file.columns.insert(0, (name, timestamps))


def add_counter(file):
    """Insert a sample counter, which may wrap around, or a frame counter."""
    name, counts = file.choose(
        ("sample", file.rows), ("Sample Index", (file.rows + 9) % 256), ("Framecount", 400 + file.rows // 4)
    )
    file.columns.insert(file.choose(0, len(file.columns)), (name, counts))


def add_labels(file):
    name, classes = file.choose(
        ("label", (0, 1, 2)),
        ("position", (1, 2, 1)),
        ("Gesture", ("rest", "fist", "öffnen")),
        ("Now", ("NULL", "NULL", "Grip")),
    )
    file.labels = [classes[3 * row // len(file.rows)] for row in file.rows]
    file.columns.append((name, file.labels))


def add_pauses(file):
    """Drop some runs of rows. Only a uniform clock reveals them, so add one if necessary."""
    while not file.has_uniform_clock:
        file.columns = file.columns[file.time_unit is not None :]
        add_time_column(file)
    starts = file.rng.choice(np.arange(60, len(file.rows) - 120, 90), file.choose(1, 2, 3), replace=False)
    file.remaining_rows = np.setdiff1d(file.rows, np.concatenate([start + np.arange(50) for start in starts]))


def add_motion_channels(file):
    for name in file.choose(["Acc_X", "Acc_Y", "GyroZ"], ["Knee angle"], ["roll", "pitch", "RSSI"]):
        file.columns.append((name, file.rng.normal(0, 5, len(file.rows)).round(2)))


def add_preamble(file):
    file.preamble = file.choose(
        ["# exported 2020-02-03"], ["Subject: Müller", "Gain: 1000", ""], [f"Sampling rate: {file.fs} Hz"]
    )
    file.states_rate = file.preamble[0].startswith("Sampling rate")


def add_footer(file):
    file.footer = file.choose(
        [["TOTAL", "", ""], ["Means", "", 0.18, 0.18]], [[], ["End of file"]], [["Mean", 0.5], ["SD", 1.5]]
    )


def change_dialect(file):
    file.separator, file.decimal = file.choose(";,", ";.", "\t.", "\t,", "|.")


def change_encoding(file):
    file.encoding = file.choose("utf-8-sig", "utf-16", "cp1252")
    file.line_end = file.choose("\n", "\r\n", "\r")


def add_side_notes(file):
    file.has_notes = True


def add_blank_rows(file):
    file.blank_rows_between = 1


def add_extra_header_name(file):
    file.has_extra_name = True


def remove_header(file):
    file.has_header = False


# In the order in which they are applied.
QUIRKS = (
    add_time_column,
    add_pauses,
    add_counter,
    add_motion_channels,
    add_labels,
    add_preamble,
    add_footer,
    change_dialect,
    change_encoding,
    add_side_notes,
    add_blank_rows,
    add_extra_header_name,
    remove_header,
)


def write_random_file(rng, folder):
    """Write a random recording with random quirks, and return its `Truth`."""
    fs = int(rng.choice([50, 200, 500, 1000, 2000]))
    signal = rng.normal(0, rng.choice([0.1, 300]), (rng.integers(2, 6), rng.integers(600, 900))).round(4)
    stem = rng.choice(["EMG", "ch"])
    file = FileSpec(rng, fs, signal, [(f"{stem}{k + 1}", row) for k, row in enumerate(signal)])
    quirks = [QUIRKS[k] for k in sorted(rng.choice(len(QUIRKS), rng.integers(2, 4), replace=False))]
    if add_motion_channels in quirks and remove_header in quirks:
        quirks.remove(remove_header)  # Without names, motion is indistinguishable from EMG.
    return write_table(file, quirks, folder)
