"""Data sets without labels serve windows, but are refused where labels are needed. The signals are noise."""

import numpy as np
import pytest

import emgtorch
from emgtorch import Dataset, EmgtorchError
from emgtorch.data.loading import load_from_config

SIGNALS = np.random.default_rng(0).normal(size=(6, 3, 400))
PATTERN = "S{subject}/*.csv"
FORGOTTEN_LABEL = (
    r"a\.csv: it has no labels or events; put \{label\} in data.pattern, or set data.label_column"
)


@pytest.fixture
def unlabelled():
    return Dataset.from_arrays(SIGNALS, fs=200.0, subjects=[1, 1, 2, 2, 3, 3])


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "S1").mkdir()
    for name, signal in zip("ab", SIGNALS, strict=False):
        np.savetxt(tmp_path / f"S1/{name}.csv", signal.T, delimiter=",")
    return {"name": "folder", "root": str(tmp_path), "fs": 200.0}


def test_arrays_without_labels_have_no_classes(unlabelled):
    assert unlabelled.is_unlabelled and unlabelled.labels == []
    assert "6 trials of 3 subjects, unlabelled;" in repr(unlabelled)
    assert "session 1: unlabelled, repetition 2" in repr(unlabelled[1])


def test_a_class_named_zero_is_a_label():
    assert not Dataset.from_arrays(SIGNALS, [0] * 6, fs=200.0).is_unlabelled


def test_windows_of_a_selection_have_the_class_index_minus_one(unlabelled):
    windows = unlabelled.select(subjects=2).windows(window_ms=1000, step_ms=1000)
    assert windows.y.tolist() == windows[:][1].tolist() == [-1] * 4
    np.testing.assert_allclose(windows.x[0], SIGNALS[2, :, :200], rtol=1e-6)


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_pattern_needs_no_label(on_disk, folder):
    data = emgtorch.load_dataset(**folder, pattern=PATTERN, on_disk=on_disk)
    assert data.is_unlabelled and [trial.repetition for trial in data] == [1, 2]
    np.testing.assert_allclose(data[1].signal[:].numpy(), SIGNALS[1], rtol=1e-6)


def test_a_manifest_needs_no_label(folder, tmp_path):
    (tmp_path / "manifest.csv").write_text("file,subject,stop\nS1/a.csv,A,1\nS1/b.csv,B,\n", encoding="utf-8")
    data = emgtorch.load_dataset(**folder)
    assert data.is_unlabelled and [(trial.subject, trial.duration) for trial in data] == [("A", 1), ("B", 2)]


def test_a_label_that_only_some_files_lack_is_an_error(folder, tmp_path):
    (tmp_path / "manifest.csv").write_text("file,label\nS1/a.csv,\nS1/b.csv,fist\n", encoding="utf-8")
    with pytest.raises(EmgtorchError, match=r"a\.csv: it has no labels or events; give its label in line 2"):
        emgtorch.load_dataset(**folder)


@pytest.mark.parametrize("option", [{"exclude": ["rest"]}, {"class_names": ["fist"]}])
def test_an_option_about_classes_gets_advice_on_the_pattern(option, folder):
    with pytest.raises(EmgtorchError, match=FORGOTTEN_LABEL):
        emgtorch.load_dataset(**folder, pattern=PATTERN, **option)


def test_a_training_config_gets_advice_on_the_pattern(folder):
    with pytest.raises(EmgtorchError, match=FORGOTTEN_LABEL):
        load_from_config(folder | {"pattern": PATTERN})
