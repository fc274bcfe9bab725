"""The built-in data sets load with the expected contents, and their checksums match the real files."""

import numpy as np
import pytest

from emgtorch import EmgtorchError, EmgtorchWarning
from emgtorch.data.download import checksum
from emgtorch.data.loading import load_dataset
from emgtorch.data.sets import armbands, emgdb, three_dc


@pytest.mark.parametrize(
    ("name", "folder", "subject", "trials", "classes", "shapes"),
    [
        ("3dc", "3dc", 1, 88, 11, {"emg": (10, 1000)}),
        ("biopatrec", "biopatrec", 1, 30, 10, {"emg": (4, 2000)}),
        ("biopatrec", "leg-amputee", 7, 24, 8, {"emg": (8, 2000)}),
        ("uci_basic_hand", "uci-basic-hand", "male_1", 180, 6, {"emg": (2, 500)}),
        ("ninapro", "ninapro-db5", 3, 72, 12, {"emg": (16, 200), "acc": (3, 200)}),
        ("emgdb", "emgdb", "healthy", 1, 1, {"emg": (1, 4000)}),
    ],
)
def test_public_data_set_has_the_expected_size(real_data_dir, name, folder, subject, trials, classes, shapes):
    dataset = load_dataset(name, root=str(real_data_dir / folder), subjects=[subject])
    assert (len(dataset.trials), len(dataset.labels)) == (trials, classes)
    assert dataset.credit
    assert {name: (len(r.channels), r.fs) for name, r in dataset.trials[0].signals.items()} == shapes


def test_checksums_match_the_real_files(real_data_dir):
    assert checksum(real_data_dir / "emgdb" / name for name in emgdb._FILES) == emgdb._CHECKSUM
    folders = {"3dc": three_dc.THREE_DC, "ciil-shift": armbands.CIIL, "kanoga-days": armbands.KANOGA_DAYS}
    folders |= {"kanoga-users": armbands.KANOGA_USERS, "myo-armband": armbands.MYO}
    for folder, repository in folders.items():
        assert repository.checksums
        for subject, expected in repository.checksums.items():
            files = [real_data_dir / folder / name for name in repository.subject_files(subject)]
            assert checksum(files) == expected


def test_missing_root_error_says_where_to_get_the_data():
    with pytest.raises(EmgtorchError, match=r"set data\.root.*ninapro\.hevs\.ch"):
        load_dataset("ninapro")


def test_the_simulator_is_seeded():
    first, again, other = (
        load_dataset("simulated", subjects=[1], repetitions=1, classes=2, seed=s).trials[0] for s in (0, 0, 1)
    )
    assert first.digest == again.digest != other.digest
    x = first.signals["emg"].signal
    assert x.shape == (5, 6000)
    assert x[:, 1500:].std() > 1.5 * x[:, :1000].std()


def test_synthetic_ninapro_db6_and_db8_files(tmp_path):
    from scipy.io import savemat

    rng = np.random.default_rng(0)
    movements = np.repeat([0, 1, 0, 1, 0], 400)[:, None]
    variables = {"emg": rng.standard_normal((2000, 4)), "force": rng.random((2000, 6)), "frequency": 2000}
    variables |= {"restimulus": movements, "rerepetition": movements * np.repeat([1, 2], 1000)[:, None]}
    for name in "db6/S1_D1_T1", "db6/S1_D1_T2", "db8/S1_E1_A1", "db8/S1_E1_A2", "db8/S1_E1_A3":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        savemat(tmp_path / f"{name}.mat", variables)
    with pytest.warns(EmgtorchWarning, match=r"states 2000 Hz, but data\.fs is 1000"):
        db6 = load_dataset("ninapro", root=tmp_path / "db6", fs=1000)
    assert {trial.session for trial in db6} == {"D1T1", "D1T2"}
    force = load_dataset("ninapro", root=tmp_path / "db8", targets="force")
    assert (force.protocol.split, force.protocol.test, len(force)) == ("session", [3], 6)
    assert list(force.trials[0].signals) == ["emg"]
    assert len(force.trials[0].targets.channels) == 6
