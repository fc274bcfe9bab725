"""A warning that many files share is issued once, with a count."""

import warnings

import numpy as np
import pytest

import emgtorch
from emgtorch.cli.descriptions import describe_dataset
from emgtorch.errors import EmgtorchError, merge_file_messages, merge_file_warnings, record_warnings, warn

PATTERN = "{label} {repetition}.csv"


@pytest.fixture
def files(tmp_path):
    """Four files, each with a counter that is left out with a warning."""
    paths = [tmp_path / f"{label} {k}.csv" for label in ("fist", "rest") for k in (1, 2)]
    for seed, path in enumerate(paths):
        signal = np.random.default_rng(seed).normal(size=(200, 2))
        np.savetxt(path, np.c_[signal, np.arange(200) % 32], delimiter=",")
    return paths


def test_messages_that_differ_in_path_and_numbers_are_merged(files):
    a, b, c, _ = files
    messages = [f"{a}: 1 missing value", "no file: 1", f"{b}: 25 missing values", f"{c}: cut", "no file: 2"]
    expected = [f"{a}: 1 missing value (the first of 2 such files)", "no file: 1", f"{c}: cut", "no file: 2"]
    assert merge_file_messages(messages) == expected


def test_several_messages_on_one_file_are_not_hidden(files):
    messages = [f"{file}: column {k} is empty" for file in files[:2] for k in (3, 4)]
    assert merge_file_messages(messages[:2]) == messages[:2]
    assert merge_file_messages(messages) == [f"{messages[0]} (the first of 4 such messages, on 2 files)"]


def test_held_warnings_are_issued_after_an_error(files):
    def fail():
        with merge_file_warnings():
            warn(f"{files[0]}: odd")
            raise EmgtorchError("bad")

    with pytest.warns(emgtorch.EmgtorchWarning, match="odd"), pytest.raises(EmgtorchError):
        fail()


@pytest.mark.parametrize("on_disk", [False, True])
def test_data_set_warns_once_even_from_the_cache(files, tmp_path, on_disk):
    for _ in range(2):
        with warnings.catch_warnings(record=True, action="always") as caught:
            data = emgtorch.load_dataset("folder", root=tmp_path, pattern=PATTERN, fs=200, on_disk=on_disk)
        assert [str(warning.message) for warning in caught] == list(data.warnings)
        (message,) = data.warnings
        assert message.startswith(str(files[0]))
        assert message.endswith("(the first of 4 such files)")


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
def test_paths_given_as_arrays_warn_once(files):
    with record_warnings() as messages:
        emgtorch.Dataset.from_arrays(files, fs=200)
    assert len(messages) == 1


@pytest.mark.parametrize("arguments", [["features", "--features", "rms"], ["onsets"]])
def test_commands_warn_once(files, command, arguments):
    lines = command(*arguments, *files, "--fs", 200).err.splitlines()
    assert sum("counter" in line for line in lines) == 1
    assert all(line.endswith("(the first of 4 such files)") for line in lines)


def test_summary_counts_files_and_not_trials(tmp_path):
    table = np.c_[np.random.default_rng(0).normal(size=(300, 2)), np.arange(300) // 100]
    np.savetxt(tmp_path / "a b.csv", table, delimiter=",", header="x1,x2,label", comments="")
    summary = describe_dataset(emgtorch.load_dataset("folder", root=tmp_path, pattern="*.csv", fs=200))
    assert "3 trials from 1 file, of subject 1" in summary
    assert "1 repetition of each" in summary
