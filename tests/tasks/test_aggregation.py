"""Class probabilities in `Result.predictions`, and the decisions of `Result.aggregate`."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from synthetic_runs import make_noise_dataset

import emgtorch
from emgtorch import Decoder, EmgtorchError
from emgtorch.tasks.base import Predictions
from emgtorch.tasks.classification.aggregation import aggregate

PROBABILITIES = ["p_1", "p_2"]


@pytest.fixture(scope="module", params=["kfold", "blocks", {"name": "shuffled", "repeats": 2}], ids=str)
def result(request):
    split = {"name": "blocks", "folds": 2, "gap_s": 0} if request.param == "blocks" else request.param
    data = make_noise_dataset(subjects=2, repetitions=2)
    return emgtorch.evaluate(Decoder(["rms"], calibrate=False), data, split, progress=False)


def test_predictions_hold_each_class_probability(result):
    table = result.predictions
    np.testing.assert_allclose(table[PROBABILITIES].sum(axis=1), 1, atol=1e-6)
    assert (table[PROBABILITIES].max(axis=1) == table.confidence).all()
    assert (table[PROBABILITIES].idxmax(axis=1) == "p_" + table.predicted.astype(str)).all()


@pytest.mark.parametrize(
    ("level", "keys"),
    [("trial", ["subject", "session", "repetition", "source", "label"]), ("subject", ["subject", "label"])],
)
def test_aggregate_equals_a_pandas_group_mean(result, level, keys):
    groups = result.predictions.groupby(keys)
    table = result.aggregate(level).set_index(keys).sort_index()
    pd.testing.assert_frame_equal(table[PROBABILITIES], groups[PROBABILITIES].mean(), check_dtype=False)
    assert table.windows.tolist() == groups.size().tolist()
    assert (table[PROBABILITIES].idxmax(axis=1) == "p_" + table.predicted.astype(str)).all()


def test_trial_accuracy_is_the_mean_over_subjects_of_the_aggregated_decisions(result):
    trials = result.aggregate("trial")
    expected = (trials.label == trials.predicted).groupby(trials.subject).mean().mean()
    assert result.overall_scores.value["trial_accuracy"] == pytest.approx(expected)
    assert "subject_accuracy" not in result.overall_scores.index


def test_windows_without_a_decision_are_left_out_and_a_trial_of_them_is_an_error():
    nan = [math.nan, math.nan]
    outputs = torch.tensor([[0.9, 0.1], nan, [0.4, 0.6], [0.4, 0.6], nan])
    unused = torch.zeros(5)
    predictions = Predictions(
        torch.tensor([0, 0, 0, 0, 1]), outputs, torch.tensor([3, 3, 3, 3, 7]), unused, unused, unused, unused
    )
    trials = aggregate(predictions, "trial")
    assert (trials.predicted.tolist(), trials.windows.tolist()) == ([0, -1], [3, 0])
    assert trials.probabilities[0, 0] == pytest.approx(1.7 / 3)
    assert trials.fractions().tolist() == [[0.5, 0, 0], [0, 0, 0.5]]


def test_aggregate_refuses_an_unknown_level_and_a_regressor(result, forces):
    with pytest.raises(EmgtorchError, match=r"unknown level 'person'.*subject"):
        result.aggregate("person")
    regression = emgtorch.evaluate(emgtorch.Regressor(["rms"], "ridge"), forces, "holdout", progress=False)
    with pytest.raises(EmgtorchError, match="a Regressor gives none"):
        regression.aggregate("trial")
