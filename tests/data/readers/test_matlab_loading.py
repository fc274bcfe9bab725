"""Loading the variables of MATLAB files, which must give the same tree for v5 and v7.3."""

import numpy as np
import pytest
from conftest import assert_close
from mat_files import CharMatrix, make_noise, read_silently, write_mat
from scipy.io import savemat

from emgtorch import EmgtorchError, read
from emgtorch.data.readers.arrays import TREE_LOADERS
from emgtorch.data.readers.base import Request

SIGNAL = make_noise(3)


def load_tree(path):
    return {name: array.tolist() for name, array in TREE_LOADERS[".mat"](Request(path)).items()}


def test_v73_from_another_library_gives_the_tree_of_v5(tmp_path):
    import hdf5storage

    runs = np.array([[(SIGNAL, "fist", 1.0), (SIGNAL[:, :50], "öffnen", 2.0)]], "O,O,O")
    runs.dtype.names = "samples", "gesture", "number"
    variables = {
        "runs": runs,
        "info": {"names": np.array(["a", "bc"], object), "empty": np.zeros((0, 3)), "gain": np.int16(3)},
        "cube": SIGNAL.reshape(3, 20, 15),
        "spectrum": SIGNAL[0] * 1j,
    }
    savemat(tmp_path / "v5.mat", variables)
    hdf5storage.savemat(str(tmp_path / "v73.mat"), variables, store_python_metadata=False)
    tree = load_tree(tmp_path / "v73.mat")
    assert tree == load_tree(tmp_path / "v5.mat")
    assert [path for path in tree if path.startswith("runs.1")] == [f"runs.1.{n}" for n in runs.dtype.names]


def test_v73_character_matrix_has_a_text_per_row(tmp_path):
    path = write_mat(
        tmp_path, {"names": CharMatrix(["ab", "cde"]), "units": CharMatrix("VN"), "unit": "µV"}, "7.3"
    )
    assert load_tree(path) == {"names": ["ab ", "cde"], "units": ["V", "N"], "unit": "µV"}


def test_v73_variables_become_channels_in_a_fixed_order(tmp_path):
    path = write_mat(tmp_path, dict(zip("hgfedcba", make_noise(8), strict=True)), "7.3")
    assert read_silently(path, 200).channels == list("abcdefgh")


def test_v73_struct_array_is_still_addressed_by_field_and_number(tmp_path):
    runs = [{"emg": SIGNAL, "fs": 200.0}, {"emg": SIGNAL[:, :100], "fs": 500.0}]
    path = write_mat(tmp_path, {"runs": runs}, "7.3")
    for options in (
        {"variable": "runs.2.emg"},
        {"variable": "runs.emg.2"},
        {"variable": "runs.emg", "block": 2},
    ):
        recording = read_silently(path, **options)
        assert (recording.signal.shape, recording.fs) == ((3, 100), 500)


def test_v73_links_to_other_files_are_not_followed(tmp_path):
    import h5py

    with h5py.File(tmp_path / "elsewhere.h5", "w") as file:
        file["private"] = SIGNAL
    path = write_mat(tmp_path, {"fs": 200.0}, "7.3")
    with h5py.File(path, "a") as file:
        file.create_group("run")["emg"] = h5py.ExternalLink(tmp_path / "elsewhere.h5", "private")
    with pytest.raises(EmgtorchError, match="no numeric array"):
        read(path)


def test_names_padded_with_nuls(tmp_path, command):
    variables = {"datablock1\0\0": {"data": SIGNAL.T}, "sampfreq": 1000.0, "units\0": CharMatrix(["uV"] * 3)}
    path = write_mat(tmp_path, variables | {"video": np.zeros((1000, 300))})
    recording = read_silently(path, variable="datablock1.data", max_megabytes=1)
    assert recording.units == ["uV"] * 3
    assert_close(recording.signal, SIGNAL)
    assert "\0" not in command("inspect", path, "--variable", "datablock1.data").out
