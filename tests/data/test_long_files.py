"""A long file gives the same in stretches as it does whole."""

import edfio
import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from conftest import close
from scipy.io import wavfile

import emgtorch
from emgtorch.data import long_files

pytestmark = pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
COUNTS = (np.random.default_rng(0).normal(0, 50, (30_000, 3)) * np.repeat([1, 6, 1], 10_000)[:, None]).astype(
    "i2"
)


@pytest.fixture(autouse=True)
def _short_stretches(monkeypatch):
    monkeypatch.setattr(long_files, "PART_BYTES", 30_000)


def write(path):
    if path.suffix == ".csv":
        table = pd.DataFrame(COUNTS, columns=list("abc")).assign(
            time=np.arange(30_000) / 1000, label=np.arange(30_000) // 7000
        )
        table.drop(index=range(12_000, 12_040)).to_csv(path, index=False)
    elif path.suffix == ".npy":
        np.save(path, COUNTS)
    elif path.suffix == ".wav":
        wavfile.write(path, 1000, COUNTS)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["emg"] = COUNTS.T
    else:
        edfio.Edf(
            [edfio.EdfSignal(row / 1.0, 1000, label=n) for n, row in zip("abc", COUNTS.T, strict=True)]
        ).write(path)
    return path


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".wav", ".h5", ".edf"])
def test_the_stretches_join_to_the_whole(tmp_path, suffix):
    path = write(tmp_path / f"long{suffix}")
    stretches = list(long_files.read_in_stretches(path, fs=1000))
    assert len(stretches) >= 6
    close(torch.cat([stretch.signal for stretch in stretches], 1), emgtorch.read(path, 1000).signal, 0)


def test_a_late_fault_is_named_by_its_line_in_the_file(tmp_path):
    lines = write(tmp_path / "long.csv").read_text().splitlines()
    lines[25_000] = "1,oops,3,25.04,3"
    (tmp_path / "long.csv").write_text("\n".join(lines))
    with pytest.raises(emgtorch.EmgtorchError, match="line 25001"):
        list(long_files.read_in_stretches(tmp_path / "long.csv"))


def test_the_commands_give_the_same_tables(command, tmp_path, monkeypatch):
    path = write(tmp_path / "long.csv")
    emgtorch.Decoder(["rms"], preprocess=["notch"]).fit(
        [COUNTS[:9000].T, COUNTS[11_000:19_000].T], [0, 1], 1000
    ).save("model")
    for name, size in ("parts", 30_000), ("whole", 10**9):
        monkeypatch.setattr(long_files, "PART_BYTES", size)
        command("predict", "model", path, "--vote", 3, "-o", f"{name}_decided.csv")
        command("features", path, "-o", f"{name}_features.csv")
    for table in "decided", "features":
        pd.testing.assert_frame_equal(
            pd.read_csv(f"parts_{table}.csv"), pd.read_csv(f"whole_{table}.csv"), rtol=1e-4
        )
