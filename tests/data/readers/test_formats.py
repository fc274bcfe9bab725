"""Real exports of recording systems, and round trips through each format's reference writer."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from conftest import assert_close

from emgtorch import EmgtorchError, read
from emgtorch.runtime.optional_imports import import_optional

SIGNAL = np.random.default_rng(0).standard_normal((2, 500))
# The channels, samples and sampling rate of each recording in a file.
REAL_EXPORTS = {
    "delsys/truncated_trigno_sample.csv": [(2, 2519, 1259.259), (12, 297, 148.148)],
    "delsys/data_delsys.mat": [(4, 10030, 1259.259), (1, 17184, 2148.148), (24, 1180, 148.148)],
    "openbci/OpenBCI_GUI-v6-first-10s.txt": [(8, 2500, 250), (6, 2500, 250)],
    "opensignals/SampleEMG.txt": [(1, 24150, 1000)],
    "myo/s10_r_1-paper-0-emg.csv": [(8, 408, 200)],
    "bdf/example_data.bdf": [(4, 118784, 2048)],
    "c3d/markers_analogs.c3d": [(38, 11600, 2000)],
    "xdf/clock_resets.xdf": [(8, 27815, 100)],
}


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
@pytest.mark.parametrize("name", REAL_EXPORTS)
def test_real_exports(real_data_dir, name):
    import mne

    recording = read(real_data_dir / "formats" / name)
    sensors = recording, *recording.others
    assert [(*sensor.signal.shape, round(sensor.fs, 3)) for sensor in sensors] == REAL_EXPORTS[name]
    assert recording.signal.isfinite().all()
    if name.endswith(".bdf"):
        raw = mne.io.read_raw_bdf(real_data_dir / "formats" / name, verbose="error")
        assert_close(recording.signal, raw.get_data(recording.channels) * 1e6, 1e-6)
        assert recording.events
    if name.endswith(".xdf"):
        assert len(recording.events) == 175


@pytest.mark.parametrize("name", [name for name in REAL_EXPORTS if not name.endswith((".csv", ".txt"))])
def test_truncated_exports_are_rejected(real_data_dir, tmp_path, name):
    content = (real_data_dir / "formats" / name).read_bytes()
    (path := tmp_path / name.split("/")[1]).write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(EmgtorchError, match=path.name):
        read(path)


def write_signal(path):
    """Write `SIGNAL` at 500 Hz in the format that the file's name indicates."""
    import edfio
    import hdf5storage
    import pybv

    variables = {"emg": SIGNAL.T, "fs": 500.0, "label": np.arange(500) // 250}
    match path.name:
        case "v5.mat":
            scipy.io.savemat(path, {"trial": variables})
        case "v73.mat":
            hdf5storage.savemat(str(path), variables, format="7.3", store_python_metadata=False)
        case "a.npz":
            np.savez(path, **variables)
        case "a.npy":
            np.save(path, SIGNAL)
        case "a.xlsx":
            pd.DataFrame(
                {"t": np.arange(500) / 500, "a": SIGNAL[0], "b": SIGNAL[1], "label": variables["label"]}
            ).to_excel(path, index=False)
        case "a.edf":
            edfio.Edf(
                [
                    *(edfio.EdfSignal(x, 500, label=f"EMG{k}") for k, x in enumerate(SIGNAL)),
                    edfio.EdfSignal(SIGNAL[0, :50], 50, label="force"),
                ]
            ).write(path)
        case "a.vhdr":
            pybv.write_brainvision(
                data=SIGNAL,
                sfreq=500,
                ch_names=["a", "b"],
                fname_base="a",
                folder_out=path.parent,
                events=np.array([[100, 1]]),
            )


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat", "a.npz", "a.npy", "a.xlsx", "a.edf", "a.vhdr"])
def test_round_trip(tmp_path, name):
    write_signal(tmp_path / name)
    recording = read(tmp_path / name, 500 if name == "a.npy" else None)
    assert_close(recording.signal, SIGNAL, 1e-3)
    assert recording.fs == 500
    if name.endswith((".mat", ".npz", ".xlsx")):
        assert list(recording.labels[249:251]) == [0, 1]
    if name == "a.edf":
        assert read(tmp_path / name, channels="force").fs == recording.others[0].fs == 50
        with pytest.raises(EmgtorchError, match="different rates"):
            read(tmp_path / name, channels=["EMG0", "force"])


def test_wfdb(real_data_dir):
    recording = read(real_data_dir / "emgdb" / "emg_myopathy.hea")
    assert (recording.fs, recording.units) == (4000, ["mV"])


def test_mne_raw_and_arrays():
    import mne

    raw = mne.io.RawArray(SIGNAL, mne.create_info(["a", "b"], 500, "emg"), verbose="error")
    recording = read(raw.set_annotations(mne.Annotations(0.2, 0.5, "grip")))
    assert_close(recording.signal, SIGNAL)
    assert recording.events == [(0.2, 0.5, "grip")]
    assert recording.units == ["V", "V"]
    with pytest.raises(EmgtorchError, match=r"\(channels, time\), not \(500, 2\)"):
        read(SIGNAL.T, 500)


def test_unreadable_inputs_raise_clear_errors(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"a": 1}]), allow_pickle=True)
    np.savez(tmp_path / "two.npz", left=SIGNAL, right=SIGNAL)
    for name, message in {
        "objects.npy": "pickle",
        "two.npz": "name the signal",
        "none.csv": "no such file",
    }.items():
        with pytest.raises(EmgtorchError, match=message):
            read(tmp_path / name, 500)
    with pytest.raises(EmgtorchError, match=r'pip install "\.\[formats\]"'):
        import_optional("a_module_that_is_not_installed", "formats")
