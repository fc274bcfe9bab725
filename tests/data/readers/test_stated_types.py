"""Channel types that binary formats and MNE's objects state, and defaults that state nothing."""

import warnings

import numpy as np
import pytest
from conftest import assert_close
from scipy.io import savemat
from test_xdf import encode_chunk

from emgtorch import EmgtorchWarning, read
from emgtorch.data.readers.stated_types import find_type_in_text, parse_type_term

FS = 500
NAMES = [f"E{k + 1}" for k in range(24)]
TYPES = ["eeg"] * 16 + ["emg"] * 8


def noise(n_channels, n_samples=1000):
    return np.random.default_rng(0).normal(size=(n_channels, n_samples))


def read_silently(source, **options):
    with warnings.catch_warnings(action="error", category=EmgtorchWarning):
        return read(source, **options)


def stated_types(recording):
    """Return the type of each channel for which the record says that the file stated it."""
    decisions = [
        item for item in recording.provenance if (item.topic, item.basis) == ("channel type", "stated")
    ]
    return {name: decision.value.lower() for decision in decisions for name in decision.channels}


def make_raw(names, types):
    import mne

    return mne.io.RawArray(noise(len(names)), mne.create_info(names, FS, types), verbose="error")


def write_eeglab(path, names, types, is_flat=False):
    fields = {
        "data": noise(len(names)),
        "srate": float(FS),
        "nbchan": float(len(names)),
        "pnts": 1000.0,
        "trials": 1.0,
        "xmin": 0.0,
        "xmax": 999 / FS,
        "event": np.array([]),
        "chanlocs": np.array(list(zip(names, types, strict=True)), [("labels", object), ("type", object)]),
    }
    savemat(path, fields if is_flat else {"EEG": fields}, appendmat=False)
    return path


def write_edf(path, labels, transducers=None, is_plus=False):
    import edfio

    signals = [
        edfio.EdfSignal(row, FS, label=label, transducer_type=transducer, physical_dimension="uV")
        for row, label, transducer in zip(
            noise(len(labels)), labels, transducers or [""] * len(labels), strict=True
        )
    ]
    edfio.Edf(signals, annotations=[] if is_plus else None).write(path)
    return path


def write_bids(folder, names, types):
    rows = [f"{name}\t{text}\tuV" for name, text in zip(names, types, strict=True)]
    (folder / "sub-01_task-a_channels.tsv").write_text("\n".join(["name\ttype\tunits", *rows]))
    return write_edf(folder / "sub-01_task-a_emg.edf", names)


def write_xdf(path, *streams):
    """Write streams, each given as (type, labels, channel types, samples)."""
    chunks = [b"XDF:", encode_chunk(1, b"<info><version>1.0</version></info>")]
    for number, (stream_type, labels, types, rows) in enumerate(streams, 1):
        channels = "".join(
            f"<channel><label>{label}</label><type>{text}</type></channel>"
            for label, text in zip(labels, types, strict=True)
        )
        info = (
            f"<info><name>S{number}</name><type>{stream_type}</type><nominal_srate>{FS}</nominal_srate>"
            f"<channel_count>{len(rows)}</channel_count><channel_format>double64</channel_format>"
            f"<desc><channels>{channels}</channels></desc></info>"
        )
        samples = [b"\x08" + np.array([k / FS, *row], "<f8").tobytes() for k, row in enumerate(rows.T)]
        stream_id = number.to_bytes(4, "little")
        chunks.append(encode_chunk(2, stream_id + info.encode()))
        chunks.append(
            encode_chunk(3, stream_id + b"\x04" + len(samples).to_bytes(4, "little") + b"".join(samples))
        )
    path.write_bytes(b"".join(chunks))
    return path


def make_source(kind, folder, names, types):
    """Return an object or a file of this kind that gives the channels these types."""
    upper = [text.upper() for text in types]
    match kind:
        case "raw":
            return make_raw(names, types)
        case "epochs":
            import mne

            return mne.EpochsArray(noise(len(names))[None], make_raw(names, types).info, verbose="error")
        case "eeglab" | "flat eeglab":
            return write_eeglab(folder / "a.set", names, upper, is_flat=kind != "eeglab")
        case "bids":
            return write_bids(folder, names, upper)
        case "xdf":
            return write_xdf(folder / "a.xdf", ("EEG", names, upper, noise(len(names))))


KINDS = ["raw", "epochs", "eeglab", "flat eeglab", "bids", "xdf"]


@pytest.mark.parametrize("kind", KINDS)
def test_typed_emg_and_eeg_are_two_modalities(tmp_path, kind):
    source = make_source(kind, tmp_path, NAMES, TYPES)
    recording = read_silently(source)
    assert recording.channels == NAMES[16:]
    assert_close(recording.signal * (1e6 if "eeglab" in kind else 1), noise(24)[16:], 1e-3)
    assert [other.channels for other in recording.others] == [NAMES[:16]]
    assert stated_types(recording) == dict(zip(NAMES, TYPES, strict=True))
    assert read_silently(source, channels="eeg").channels == NAMES[:16]


@pytest.mark.parametrize("kind", KINDS)
def test_default_eeg_and_misc_state_nothing(tmp_path, kind):
    source = make_source(kind, tmp_path, ["EMG1", "Cz", "EMG2", "heart"], ["eeg", "eeg", "misc", "ecg"])
    recording = read(source)
    assert recording.channels == ["EMG1", "EMG2"]
    assert stated_types(recording) == {"heart": "ecg"}


def test_stated_eeg_gets_no_advice_for_emg():
    """Both have a slow drift, which in EMG is a motion artefact."""
    raw = make_raw(NAMES, TYPES).apply_function(lambda x: x + 30 * np.sin(np.arange(1000) / 20), picks="all")
    assert set(read(raw).quality()["faults"]) == {"motion"}
    assert set(read(raw, channels="eeg").quality()["faults"]) == {""}


@pytest.mark.parametrize(
    ("texts", "is_flat", "expected"),
    [
        (["EMG", "Force", "", "EEG"], False, ["emg", "force", None, "eeg"]),
        (["sEMG", "EEG"], True, ["emg", "eeg"]),
        (["EEG", "", ""], True, ["eeg", None, None]),
        (["EMG"], True, ["emg"]),
        (["EMG"], False, ["emg"]),
    ],
)
def test_eeglab_types_are_the_files_own(tmp_path, texts, is_flat, expected):
    """MNE gives the type EEG to a channel whose type is missing or unfamiliar."""
    names = list("abcd")[: len(texts)]
    found = stated_types(read(write_eeglab(tmp_path / "a.set", names, texts, is_flat)))
    assert list(map(found.get, names)) == expected


def test_eeglab_cursor_beside_untyped_emg(tmp_path):
    names = ["FDI", "APB", "x", "y", "vx", "vy", "targetPosX", "targetPosY"]
    assert read_silently(write_eeglab(tmp_path / "a.set", names, [""] * 8)).channels == ["FDI", "APB"]
    assert read(write_eeglab(tmp_path / "b.set", list("wxyz"), [""] * 4)).channels == list("wxyz")


def test_brainvision_states_no_type(tmp_path):
    """MNE takes a channel named HEOGL for EOG, and the others for EEG."""
    import pybv

    pybv.write_brainvision(
        data=noise(2), sfreq=FS, ch_names=["a", "HEOGL"], fname_base="a", folder_out=tmp_path
    )
    recording = read(tmp_path / "a.vhdr")
    assert not stated_types(recording)
    assert recording.provenance[0].reason == "stated in the header's SamplingInterval"


def test_edf_plus_label_starts_with_the_type(tmp_path):
    labels = ["EEG A1-A2", "EMG chin", "EMG 1 Acc X", "Temp L", "Resp nasal"]
    recording = read(write_edf(tmp_path / "a.edf", labels, is_plus=True))
    assert stated_types(recording) == {"EEG A1-A2": "eeg", "EMG chin": "emg", "Resp nasal": "respiration"}
    assert not stated_types(read(write_edf(tmp_path / "b.edf", labels)))


def test_edf_transducer_states_a_type_unless_all_share_it(tmp_path):
    path = write_edf(tmp_path / "a.edf", ["a", "b", "c"], ["Surface EMG", "ECG lead", "AgAgCl electrode"])
    assert stated_types(read(path)) == {"a": "emg", "b": "ecg"}
    path = write_edf(tmp_path / "b.edf", ["EMG1", "Cz", "Status"], ["EEG electrode"] * 2 + ["Triggers"])
    recording = read(path)
    assert (recording.channels, stated_types(recording)) == (["EMG1"], {})


@pytest.mark.parametrize(
    ("others", "emg"),
    [
        ("C3 C4 M1 LOC ROC ECG1 AIRFLOW SNORE PlethWV SpO2", ["EMG 1", "EMG 2", "EMG 3"]),
        ("Fp1 Fp2 F3 F4 C3 Cz C4 P3 O1 Resp BVP BVP", ["EMG"] * 4),
    ],
    ids=["sleep lab", "eeg lab"],
)
def test_edf_whose_channels_are_all_in_volts(tmp_path, others, emg):
    labels = [*others.split(), *emg]
    assert_close(read(write_edf(tmp_path / "a.edf", labels)).signal, noise(len(labels))[-len(emg) :], 1e-3)


def test_bids_table_without_types_leaves_those_of_the_file(tmp_path):
    path = write_bids(tmp_path, ["a", "b"], ["MISC", "n/a"])
    write_edf(path, ["a", "b"], ["EMG electrode", "ECG electrode"])
    assert stated_types(read(path)) == {"a": "emg", "b": "ecg"}


def test_xdf_stream_type_applies_to_channels_that_are_alike(tmp_path):
    path = write_xdf(
        tmp_path / "a.xdf", ("EEG", "ab", ["", ""], noise(2)), ("sEMG", "cd", ["", ""], noise(2))
    )
    recording = read_silently(path)
    assert recording.channels == ["c", "d"]
    assert stated_types(recording) == {"a": "eeg", "b": "eeg", "c": "emg", "d": "emg"}


@pytest.mark.parametrize(
    ("stream_type", "labels", "last_row"),
    [
        ("EMG", ["a", "b", "AccX"], noise(1)),
        ("EMG", ["EMG1", "EMG2", "AUX"], noise(1)),
        ("EMG", ["a", "b", "c"], np.arange(1000) % 256),
        ("EEG", ["EMG1", "EMG2", "Cz"], noise(1)),
    ],
    ids=["accelerometer", "spare input", "counter", "default"],
)
def test_xdf_stream_type_does_not_apply_to_a_mixed_stream(tmp_path, stream_type, labels, last_row):
    path = write_xdf(tmp_path / "a.xdf", (stream_type, labels, [""] * 3, np.vstack([noise(2), last_row])))
    assert read(path).channels == labels[:2]


def test_xdf_eeg_is_stated_beside_a_mixed_stream_of_emg(tmp_path):
    streams = ("EEG", "ab", ["", ""], noise(2)), ("EMG", ["c", "AccX"], ["", ""], noise(2))
    assert stated_types(read(write_xdf(tmp_path / "a.xdf", *streams))) == {"a": "eeg", "b": "eeg"}


def test_xdf_main_stream_is_found_by_the_types_of_its_channels(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", ("", "ab", ["", ""], noise(2)), ("", "cd", ["EMG", "EOG"], noise(2)))
    assert read(path).channels == ["c"]


@pytest.mark.parametrize(
    ("sensors", "selected", "stated"),
    [
        (["EDA", "EMGBITREV", "XYZ"], ["CH2"], {"CH1": "eda", "CH2": "emg", "CH3": "xyz"}),
        (["RAW", "CUSTOM/0.5/1.0/V", "ECG"], ["CH1", "CH2"], {"CH3": "ecg"}),
    ],
)
def test_opensignals_hdf5_sensor(tmp_path, sensors, selected, stated):
    import h5py

    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("00:07:80").attrs["sampling rate"] = FS
        for number, (row, sensor) in enumerate(zip(noise(3), sensors, strict=True), 1):
            channel = file.create_dataset(f"00:07:80/raw/channel_{number}", data=row)
            channel.attrs.update(label=f"CH{number}", sensor=np.bytes_(sensor))
    recording = read_silently(tmp_path / "a.h5")
    assert (recording.channels, stated_types(recording)) == (selected, stated)


def test_spellings_of_types():
    texts = ["HD-sEMG", "EKG", "VEOG", "Accelerometer", "EMG/ECG input", "Signal", "demgain"]
    assert list(map(find_type_in_text, texts)) == ["emg", "ecg", "eog", "motion", "", "", ""]
    assert list(map(parse_type_term, ["ECOG", "GSR", "TRIG", "bio"])) == ["ecog", "eda", "", ""]
