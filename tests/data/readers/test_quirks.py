"""Generated files are never misread in silence, and the check that says so can tell."""

from dataclasses import replace

import numpy as np
import pytest
import quirks
from quirks import Outcome
from quirks.outcomes import classify
from quirks.truth import Truth

# Each range includes every kind of file in its family. test_heuristics.py reads the basic tables.
SEEDS = {"hard-tables": range(70), "matlab": range(40), "instruments": range(30)}
ACCEPTED = {*quirks.CORRECT_OUTCOMES, Outcome.WARNED, Outcome.RIGHTLY_REFUSED}
EMG = np.random.default_rng(0).normal(size=(2, 300)).round(3)


@pytest.mark.slow
@pytest.mark.parametrize("family", SEEDS)
def test_generated_files_are_read_or_their_problem_is_named(tmp_path, family):
    results = {seed: quirks.check_seed(family, seed, tmp_path) for seed in SEEDS[family]}
    assert {seed: result for seed, result in results.items() if result.outcome not in ACCEPTED} == {}


def test_basic_tables_stay_the_same_for_each_seed(tmp_path):
    truth = quirks.FAMILIES["basic-tables"](np.random.default_rng(8786), tmp_path)
    assert truth.quirks == ["add_pauses", "add_counter", "remove_header"]
    assert truth.path.read_text().startswith("400,40.187000,-0.093700,-0.195500,-0.033900\n")


@pytest.fixture
def truth(tmp_path):
    """A file with no sampling rate, whose footer draws a warning."""
    path = tmp_path / "trial.csv"
    np.savetxt(path, EMG.T, "%.3f", ",", header="EMG1,EMG2", footer="End of file", comments="")
    return Truth(path, [], EMG, 200, answers={"fs": 200}, unstated={"fs"})


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({}, Outcome.NECESSARY_ADVICE),
        ({"unstated": set()}, Outcome.AVOIDABLE_ADVICE),
        ({"answers": {}}, Outcome.REFUSED),
        ({"answers": {}, "may_refuse": "sampling rate"}, Outcome.RIGHTLY_REFUSED),
        ({"signal": EMG[:, 1:], "rows_warning": "footer"}, Outcome.WARNED),
        ({"signal": EMG[:, 1:], "rows_warning": "footer", "fs": 250}, Outcome.SILENT),
    ],
)
def test_outcomes_are_told_apart(truth, changes, outcome):
    assert classify(replace(truth, **changes))[0] is outcome


@pytest.mark.parametrize(
    "changes",
    [
        {"fs": 202},
        {"signal": EMG[:1]},
        {"signal": np.r_[EMG, EMG[:1] + 1]},
        {"signal": EMG[::-1]},
        {"signal": EMG[:, 1:]},
        {"signal": np.insert(EMG, 50, np.nan, axis=1)},
        {"labels": [1] * 300},
        {"names": ["Biceps", "Triceps"]},
        {"unit": "mV"},
    ],
)
def test_unrelated_warning_does_not_excuse_a_misreading(truth, changes):
    outcome, details = classify(replace(truth, **changes))
    assert outcome is Outcome.SILENT
    assert "footer" in details
