"""Public data set loaders, run on synthetic files. test_public_datasets.py loads the real files."""

import numpy as np
import pytest
from conftest import assert_close
from scipy.io import savemat

from emgtorch import EmgtorchWarning, load_dataset

SAMPLES = np.random.default_rng(0).integers(-100, 100, (300, 8))


@pytest.mark.parametrize(
    ("name", "file", "separator", "fs", "subject", "session", "label"),
    [
        ("ciil_shift", "subject3/trial_1/R_0_C_1.csv", ",", 200, "3", "2", "open"),
        ("kanoga_days", "sub2/day4/D4M1T1.csv", ",", 200, "2", "4", "rest"),
        ("myodisco", "S7/day1/R_0_C_7_EMG.csv", ",", 200, "7", "calibration", "snap"),
        ("multiday", "S0_D12_C5.csv", " ", 2048, "0", "12", 5),
    ],
)
def test_a_path_gives_the_subject_session_and_class(
    tmp_path, name, file, separator, fs, subject, session, label
):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(tmp_path / file, SAMPLES, "%d", separator)
    (trial,) = load_dataset(name, root=tmp_path)
    assert (trial.subject, trial.session, trial.label, trial.main.fs) == (subject, session, label, fs)
    assert_close(trial.main.signal, SAMPLES.T)


def test_the_fifth_column_of_the_lower_limb_set_is_the_knee_angle(tmp_path):
    np.savetxt(tmp_path / "1Nmar.txt", SAMPLES[:, :5], "%d", "\t", header="File Name: 1Nmar\n", comments="")
    (trial,) = load_dataset("uci_lower_limb", root=tmp_path)
    assert_close(trial.main.signal, SAMPLES[:, :4].T)
    assert_close(trial.targets.signal, SAMPLES[:, 4:5].T)


def test_each_diagnosis_of_emgdb_is_a_subject(tmp_path):
    pytest.importorskip("wfdb")
    (tmp_path / "emg_healthy.hea").write_text("emg_healthy 1 4000 300\nemg_healthy.dat 16 100/mV\n")
    SAMPLES[:, 0].astype("<i2").tofile(tmp_path / "emg_healthy.dat")
    (trial,) = load_dataset("emgdb", root=tmp_path)
    assert (trial.subject, trial.label, trial.main.fs) == ("healthy", "healthy", 4000)
    assert_close(trial.main.signal[0], SAMPLES[:, 0] / 100, 1e-6)


def test_biopatrec_warns_of_subjects_with_one_name_in_several_experiments(tmp_path):
    session = {"sF": 50, "cT": 2, "rT": 1, "nR": 2, "mov": np.array(["Flex Knee", "Extend Knee"], object)}
    for name in "TBC/7", "TMC/7", "TMC/8":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        savemat(tmp_path / f"{name}.mat", {"recSession": session | {"tdata": SAMPLES.reshape(300, 4, 2)}})
    with pytest.warns(EmgtorchWarning, match=r"TBC.7\.mat and .*TMC.7\.mat name one subject"):
        load_dataset("biopatrec", root=tmp_path)
    assert not load_dataset("biopatrec", root=tmp_path, subjects=[8]).warnings
