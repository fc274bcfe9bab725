"""Files in other formats, most of which hold further sensors in volts beside the EMG."""

import json
import struct

import numpy as np
from scipy.io import savemat

from .truth import MUSCLES, Truth, choose, name_emg_channels, simulate_emg, simulate_slow_sensor


def shuffle_channels(rng, emg, names, others, other_names):
    """Place EMG before or after other channels, and return all values (channels, time) and names."""
    if choose(rng, True, False):
        return np.concatenate([emg, others]), [*names, *other_names]
    return np.concatenate([others, emg]), [*other_names, *names]


def write_c3d(path, analogs, names, frame_rate, fs, plate_channels=()):
    import ezc3d

    file = ezc3d.c3d()
    file["parameters"]["POINT"]["RATE"]["value"] = [frame_rate]
    file["parameters"]["POINT"]["LABELS"]["value"] = ["heel"]
    file["parameters"]["ANALOG"]["RATE"]["value"] = [fs]
    file["parameters"]["ANALOG"]["LABELS"]["value"] = names
    file["parameters"]["ANALOG"]["UNITS"]["value"] = ["V"] * len(names)
    if plate_channels:
        file.add_parameter("FORCE_PLATFORM", "USED", [1])
        file.add_parameter("FORCE_PLATFORM", "TYPE", [1])
        file.add_parameter("FORCE_PLATFORM", "CHANNEL", list(plate_channels))
    file["data"]["points"] = np.ones((4, 1, analogs.shape[1] * frame_rate // fs))
    file["data"]["analogs"] = analogs[None]
    file.write(str(path))


def write_force_plate_in_volts(rng, folder):
    """Write a gait lab's C3D, whose parameters list the channels of the force plate."""
    fs = choose(rng, 1000, 2000)
    emg = simulate_emg(rng, rng.integers(1, 5), 600, fs)
    emg_names = choose(rng, name_emg_channels(rng, len(emg)), [f"Voltage.{k + 1}" for k in range(len(emg))])
    plate = choose(rng, ["Fx1", "Fy1", "Fz1", "Px1", "Py1", "Mz1"], [f"Channel_0{k}" for k in range(1, 7)])
    analogs, names = shuffle_channels(rng, emg, emg_names, simulate_slow_sensor(rng, 6, 600, fs), plate)
    path = folder / "trial.c3d"
    write_c3d(path, analogs, names, 100, fs, [names.index(name) + 1 for name in plate])
    return Truth(path, ["force_plate_in_volts"], emg, fs, names=emg_names)


def write_odd_frame_rate(rng, folder):
    """Write a C3D whose frame rate is slightly off, so that it does not divide the analog rate."""
    frame_rate = choose(rng, 60, 120, 150)
    fs = frame_rate * choose(rng, 10, 20)
    emg = simulate_emg(rng, rng.integers(1, 5), 800, fs)
    names = name_emg_channels(rng, len(emg))
    path = folder / "trial.c3d"
    write_c3d(path, emg, names, frame_rate, fs)
    # The rate stands in the header, and then in POINT:RATE.
    odd_rate = frame_rate + choose(rng, 0.001, -0.001)
    path.write_bytes(path.read_bytes().replace(struct.pack("<f", frame_rate), struct.pack("<f", odd_rate), 2))
    return Truth(path, ["odd_frame_rate"], emg, fs, names=names, may_refuse="per frame|to a frame")


def write_polygraph(rng, folder):
    """Write an EDF of a sleep or EEG lab, in which nearly every channel is in volts."""
    import edfio

    fs = choose(rng, 256, 512)
    emg = simulate_emg(rng, rng.integers(1, 5), 2 * fs, fs, scale=30)
    pattern = choose(rng, "EMG {}", "EMG", "Chin EMG{}")
    other_names = choose(
        rng,
        ["C3", "C4", "M1", "LOC", "ROC", "ECG1", "AIRFLOW", "THOR EFFORT", "SNORE", "NASAL PRES", "PlethWV"],
        ["Fp1", "Fp2", "F3", "C3", "Cz", "P3", "O1", "Resp", "BVP"],
        ["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal", "Resp oro-nasal"],
    )
    others = 20 * simulate_slow_sensor(rng, len(other_names), 2 * fs, fs)
    others += rng.normal(0, 5, others.shape)
    emg_names = [pattern.format(k + 1) for k in range(len(emg))]
    signals = [
        edfio.EdfSignal(row, fs, label=name, physical_dimension="uV", physical_range=(-500, 500))
        for row, name in zip(*shuffle_channels(rng, emg, emg_names, others, other_names), strict=True)
    ]
    path = folder / "trial.edf"
    edfio.Edf(signals).write(path)
    return Truth(path, ["polygraph", other_names[0]], emg, fs, names=emg_names, resolution=1000 / 2**16)


def write_opensignals(rng, folder):
    """Write the text of one or two BITalinos, whose header states the sensor on each port."""
    fs = 1000
    n_samples = rng.integers(600, 900)
    emg = (512 + simulate_emg(rng, rng.integers(1, 3), n_samples, fs, scale=40)).round()
    header = {}
    columns = []
    for position, row in enumerate(emg):
        other = (512 + 60 * simulate_slow_sensor(rng, 1, n_samples, fs)).round()
        other_sensor = choose(rng, "RESPBIT", "EDABITREV", "ECGBIT")
        analogs, sensors = shuffle_channels(rng, row[None], ["EMGBITREV"], other, [other_sensor])
        header[f"20:16:07:18:15:0{position}"] = {
            "position": position,
            "device": "bitalino_rev",
            "sampling rate": fs,
            "resolution": [4, 1, 1, 1, 1, 10, 10],
            "channels": [1, 2],
            "sensor": sensors,
            "label": ["A1", "A2"],
            "column": ["nSeq", "I1", "I2", "O1", "O2", "A1", "A2"],
        }
        columns += [np.arange(n_samples) % 16, *np.zeros((4, n_samples)), *analogs]
    path = folder / "trial.txt"
    lines = "OpenSignals Text File Format. Version 1", json.dumps(header), "EndOfHeader"
    np.savetxt(path, np.transpose(columns), "%d", "\t", header="\n".join(lines))
    return Truth(path, ["opensignals", f"{len(emg)} devices"], emg, fs)


def write_eeglab(rng, folder):
    """Write an EEGLAB set, with EEG of a stated type or with an untyped cursor beside the EMG."""
    fs = 500
    emg = simulate_emg(rng, 2, 600, fs, scale=50)
    emg_names, emg_type, other_names, other_type = choose(
        rng,
        (["FDI", "APB"], "", ["x", "y", "vx", "vy", "targetPosX", "targetPosY"], ""),
        (["E1", "E2"], "EMG", ["E3", "E4", "E5", "E6"], "EEG"),
    )
    others = simulate_slow_sensor(rng, len(other_names), 600, fs)
    data, names = shuffle_channels(rng, emg, emg_names, others, other_names)
    locations = [(name, emg_type if name in emg_names else other_type) for name in names]
    fields = {
        "data": data,
        "srate": float(fs),
        "nbchan": float(len(data)),
        "pnts": 600.0,
        "trials": 1.0,
        "xmin": 0.0,
        "xmax": 599 / fs,
        "event": np.array([]),
        "chanlocs": np.array(locations, [("labels", object), ("type", object)]),
    }
    path = folder / "trial.set"
    savemat(path, {"EEG": fields}, appendmat=False)
    volts = 1e-6 * emg  # EEGLAB stores microvolts.
    return Truth(path, ["eeglab", emg_type or "untyped"], volts, fs, names=emg_names, resolution=1e-12)


def write_rows_with_a_stamp(rng, folder):
    """Write JSON rows of the form [[device's milliseconds, samples...], Unix time]."""
    fs = choose(rng, 200, 400, 500)
    emg = (2048 + simulate_emg(rng, rng.integers(2, 5), 300, fs, scale=100)).round()
    rows = [
        [[5000 + 1000 * k // fs, *samples], 1.66e9 + k / fs]
        for k, samples in enumerate(emg.T.astype(int).tolist())
    ]
    path = folder / "trial.json"
    path.write_text(json.dumps(choose(rng, rows, {"data": rows})))
    return Truth(path, ["rows_with_a_stamp"], emg, fs, answers={"fs": fs})


def write_classes_over_columns(rng, folder):
    """Write a workbook with a row of movements above a row of muscles that repeats."""
    import openpyxl

    fs = 200
    movements = "elbow flexion", "elbow extension", "rest"
    muscles = MUSCLES[: rng.integers(2, 4)]
    data = simulate_emg(rng, len(movements) * len(muscles), 300, fs, scale=20)
    workbook = openpyxl.Workbook()
    workbook.active.append([cell for name in movements for cell in [name] + [None] * (len(muscles) - 1)])
    for row in [muscles * len(movements), *data.T.tolist()]:
        workbook.active.append(row)
    path = folder / "trial.xlsx"
    workbook.save(path)
    return Truth(
        path,
        ["classes_over_columns"],
        data[: len(muscles)],
        fs,
        answers={"fs": fs, "block": 1},
        unstated={"fs", "block"},
        channels_warning="repeat",
    )


WRITERS = (
    write_force_plate_in_volts,
    write_odd_frame_rate,
    write_polygraph,
    write_opensignals,
    write_eeglab,
    write_rows_with_a_stamp,
    write_classes_over_columns,
)


def write_random_file(rng, folder):
    """Write a file in a random format, and return its `Truth`."""
    return choose(rng, *WRITERS)(rng, folder)
