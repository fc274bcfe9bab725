"""A run's report shows how its files were read."""

import numpy as np
import pandas as pd
import pytest

from emgtorch import Dataset, Decoder, Recording, evaluate, load_dataset


@pytest.fixture
def folder(tmp_path):
    """Two subjects' files, each with several labelled trials and a clock that runs at its own rate."""
    rng = np.random.default_rng(0)
    for subject in 1, 2:
        for take in 1, 2:
            labels = np.repeat([0, 1, 0, 1], 400)
            columns = {
                "time": np.arange(len(labels)) / (998 + subject + take),
                "<i>A1": rng.normal(size=len(labels)) * (1 + labels),
                "Knee angle": rng.normal(size=len(labels)),
                "label": labels,
            }
            pd.DataFrame(columns).to_csv(tmp_path / f"{subject}_{take}.csv", index=False)
    return tmp_path


def test_report_lists_each_decision_with_its_basis_and_its_number_of_files(folder):
    data = load_dataset("folder", root=str(folder), pattern="{subject}_{session}.csv")
    report = evaluate(Decoder(["rms"]), data, split="kfold").report
    rows = {row[0]: row[1:] for row in report.tables["reading"].rows}
    assert rows["the sampling rate is 1000 to 1002 Hz"] == [
        "inferred from the times in column 1 (time)",
        "fs",
        "4 files",
    ]
    assert rows["<i>A1 holds EMG"] == ["assumed, as nothing says otherwise", "channels", "4 files"]
    assert rows["Knee angle holds motion"][0] == "inferred from the name"


def test_data_that_was_not_read_has_no_such_section():
    signals = np.random.default_rng(0).normal(size=(6, 2, 1000))
    data = Dataset.from_arrays([Recording(signal, 1000) for signal in signals], [0, 1] * 3)
    assert "reading" not in evaluate(Decoder(["rms"]), data).report.tables
