"""The readers' heuristics: where a table ends, which channels are EMG, and whether errors' advice works."""

import json
import struct
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import quirks
from conftest import assert_close
from scipy.io import savemat

import emgtorch
from emgtorch import Dataset, Decoder, EmgtorchError, EmgtorchWarning, load_dataset, read
from emgtorch.data.readers.bids import read_sidecar
from emgtorch.data.sets.pattern_inference import candidate_patterns

pytestmark = pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")


def make_noise(channels, length=600, seed=0):
    return np.random.default_rng(seed).normal(0, 30, (channels, length)).round(2)


def write_csv(path, columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    "seeds",
    [[*range(60), 1821, 3298], pytest.param(range(60, 300), marks=pytest.mark.slow)],
    ids=["first", "rest"],
)
def test_files_with_quirks_are_read_correctly_or_get_working_advice(tmp_path, seeds):
    outcomes = Counter(quirks.check_seed("basic-tables", seed, tmp_path).outcome for seed in seeds)
    assert outcomes.keys() <= quirks.CORRECT_OUTCOMES


@pytest.mark.parametrize(
    ("name", "advice", "shape", "fs", "warning"),
    [
        ("pauses_wrong_rate.csv", {}, (4, 1250), 50, "in 3 pauses"),
        ("slow_log.csv", {"time_unit": "s"}, (2, 90), 5.5, None),
        ("position_label.csv", {}, (4, 1600), 200, "position is taken as the labels"),
        ("frame_count.csv", {}, (2, 2300), 200, "800 lost samples"),
        ("channel_lines.txt", {"fs": 1000}, (2, 2000), 1000, None),
        ("slow_channel_on_top.txt", {"fs": 1000}, (2, 3000), 1000, "a lower sampling rate"),
        ("labview_comment.lvm", {}, (1, 2000), 1000, None),
        ("null_label_first.csv", {"fs": 200}, (2, 1500), 200, "holds text"),
        ("blank_rows.xlsx", {}, (2, 1500), 500, "1499 blank rows from line 3"),
        ("notes_beside.xlsx", {"fs": 1000}, (2, 1500), 1000, "lines 2 to 4"),
        ("summary_footer.csv", {}, (3, 600), 100, "footer on lines 602 to 603"),
        ("dec_integer.c3d", {}, (2, 1000), 1000, None),
        ("many_channels.c3d", {}, (275, 80), 1000, None),
        ("epn_layout/user1/user1.json", {"block": 4}, (8, 200), 200, None),
    ],
)
def test_sample_files_are_read_correctly_after_any_advice(
    real_data_dir, recwarn, name, advice, shape, fs, warning
):
    path = real_data_dir / "formats/made-up-3" / name
    if advice:
        with pytest.raises(EmgtorchError, match=next(iter(advice))):
            read(path)
    recording = read(path, **advice)
    assert (recording.signal.shape, recording.fs) == (shape, pytest.approx(fs, 0.01))
    messages = " ".join(str(record.message) for record in recwarn if record.category is EmgtorchWarning)
    assert warning in messages if warning else not messages


@pytest.mark.parametrize(
    ("name", "cause"), [("markers_only.c3d", "no analog"), ("lfs_pointer.csv", "Git LFS")]
)
def test_valid_file_without_emg_is_not_called_damaged(real_data_dir, name, cause):
    with pytest.raises(EmgtorchError, match=cause):
        read(real_data_dir / "formats/made-up-3" / name)


@pytest.mark.parametrize(
    ("names", "emg"),
    [
        (["EMG_1", "EMG_2", "Orientation_W", "Acc_X", "RSSI"], ["EMG_1", "EMG_2"]),
        (["FCR", "ECU", "kneeAngle", "gyroZ"], ["FCR", "ECU"]),
        (["FCR (mV)", "EMG ECU (mV)", "ECG (mV)", "Knee (deg)"], ["FCR (mV)", "EMG ECU (mV)"]),
        (["accessory", "EMG sensor 1 ACC X", "platysma"], ["accessory", "platysma"]),
        (["acc_x", "acc_y"], ["acc_x", "acc_y"]),
    ],
)
def test_emg_channels_are_selected_by_name_and_others_can_be_picked(tmp_path, names, emg):
    signal = make_noise(len(names))
    recording = read(write_csv(tmp_path / "trial.csv", dict(zip(names, signal, strict=True))), 200)
    assert recording.channels == emg
    assert_close(recording.pick(names).signal, signal)


def test_model_trained_on_all_channels_still_finds_them(tmp_path):
    names = ["EMG_1", "EMG_2", "Acc_X"]
    path = write_csv(tmp_path / "trial.csv", dict(zip(names, make_noise(3), strict=True)))
    all_channels = read(path, 200, channels="*")
    model = Decoder(["rms"]).fit([all_channels.between(0, 1.5), all_channels.between(1.5, 3)], ["a", "b"])
    assert_close(model.predict(read(path, 200)).probabilities, model.predict(all_channels).probabilities)


def test_clock_with_two_rates_warns_with_working_advice(tmp_path):
    times = np.repeat([0.001, 0.002], 3000).cumsum()
    path = write_csv(tmp_path / "trial.csv", {"time": times, "EMG": make_noise(1, 6000)[0]})
    with pytest.warns(EmgtorchWarning, match="no constant sampling rate fits.*line 300.*time_column='none'"):
        read(path)
    assert read(path, 1000, time_column="none").signal.shape == (1, 6000)


@pytest.mark.parametrize("suffix", [".json", ".mat"])
@pytest.mark.parametrize("channels", [1, 3])
def test_list_of_labelled_records_gives_one_trial_each(tmp_path, suffix, channels):
    records = [
        {"emg": make_noise(channels, 300, k).squeeze().tolist(), "label": ["rest", "fist"][k % 2]}
        for k in range(4)
    ]
    if suffix == ".json":
        (tmp_path / "trials.json").write_text(json.dumps(records))
    else:
        savemat(tmp_path / "trials.mat", {"trials": np.array(records, object)})
    data = load_dataset("folder", root=str(tmp_path), pattern=f"trials{suffix}", fs=200)
    assert [(trial.label, len(trial.main.channels)) for trial in data] == [
        ("rest", channels),
        ("fist", channels),
    ] * 2


def test_24_bit_wav_keeps_its_values(tmp_path):
    samples = b"".join(value.to_bytes(3, "little", signed=True) for value in [1402, -7] * 50)
    header = struct.pack(
        "<4sI4s4sIHHIIHH4sI", b"RIFF", 336, b"WAVE", b"fmt ", 16, 1, 1, 1000, 3000, 3, 24, b"data", 300
    )
    (path := tmp_path / "trial.wav").write_bytes(header + samples)
    assert_close(read(path).signal[0, :2], [1402, -7])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_hand_edited_bids_tables(tmp_path, encoding):
    recording = tmp_path / "sub-1_task-a_emg.csv"
    events = tmp_path / "sub-1_task-a_events.tsv"
    write_csv(recording, {"EMG": make_noise(1)[0]})
    rows = [
        "Onset\tDuration\tTrial_Type\tValue\tnote",
        '0\t1\tcue\tö \t5" ball',
        "1\tN/A\tcue\tfist\t",
        "9\t1\tcue\tfist\t",
    ]
    events.write_bytes("\r\n".join(rows).encode(encoding))
    with pytest.warns(EmgtorchWarning, match="1 event after its end"):
        assert [event.label for event in read(recording, 200).events] == ["ö", "fist", "fist"]
    events.write_text("onset,duration\n0,1\n")
    with pytest.raises(EmgtorchError, match=r"events\.tsv: its first line"):
        read_sidecar(recording, "events")


def test_pattern_is_proposed_across_folders_of_any_name():
    names = [
        f"subject{subject}/{session}/R_{repetition}_C_{label}.csv"
        for subject in (0, 1)
        for session in ("training", "trial_1")
        for repetition in (0, 1)
        for label in (0, 2)
    ]
    assert candidate_patterns(names)[0].pattern == "subject{subject}/{session}/R_{repetition}_C_{label}.csv"


@pytest.fixture
def numbered_trials(tmp_path):
    """A folder of files named by repetition and class. The class decides which channel is stronger."""
    for repetition in range(3):
        for label in range(2):
            gains = np.where(np.arange(2) == label, 10, 1)[:, None]
            np.savetxt(
                tmp_path / f"gesture_{repetition}_{label}.txt", (gains * make_noise(2, seed=repetition)).T
            )
    return tmp_path


def test_model_keeps_given_names_and_supplies_a_missing_sampling_rate(
    numbered_trials, command, tmp_path_factory
):
    settings = {"root": str(numbered_trials), "pattern": "gesture_{repetition}_{label}.txt", "fs": 200}
    data = load_dataset(
        "folder", **settings, class_names={0: "rest", 1: "fist"}, channel_names=["flexor", "extensor"]
    )
    assert (data.labels, data.trials[0].main.channels) == (["fist", "rest"], ["flexor", "extensor"])
    Decoder(["rms"]).fit(data).save(folder := tmp_path_factory.mktemp("model"))
    assert command("predict", folder, numbered_trials / "gesture_0_1.txt").out.count("fist") > 20
    with pytest.raises(EmgtorchError, match="one name for each"):
        load_dataset("folder", **settings, class_names=["rest"])


def test_short_trials_with_one_burst_suggest_a_detector():
    rng = np.random.default_rng(0)
    signals = rng.normal(0, 1, (30, 3, 2000))
    for k, signal in enumerate(signals):
        signal[k % 3, 800:1200] *= 10
    data = Dataset.from_arrays(list(signals), [k % 3 for k in range(30)], fs=1000)
    assert "a Detector" in " ".join(emgtorch.evaluate(Decoder(["rms"]), data).report.findings)
