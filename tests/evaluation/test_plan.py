"""Validation of the arguments of an evaluation, and resolution of a split from its name."""

from dataclasses import replace

import pytest
from synthetic_runs import make_noise_dataset

from emgtorch import EmgtorchError
from emgtorch.data.protocol import Protocol
from emgtorch.data.splits import Split
from emgtorch.evaluation.plan import Plan, resolve_split


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed must be a non-negative integer"),
        ({"seed": 1.5}, "seed must be a non-negative integer"),
        ({"tune": "yes"}, "tune must be true, false, test or nested"),
        ({"adapt": "online"}, "unknown adaptation mode"),
        ({"adapt": "stream", "split": Split("shuffled")}, "adaptation needs whole recordings"),
    ],
)
def test_invalid_argument_is_rejected(options, message):
    with pytest.raises(EmgtorchError, match=message):
        Plan(**{"split": Split()} | options)


def test_only_tune_true_scores_validation_data():
    plans = [Plan(Split(), tune=tune) for tune in (True, False, "test")]
    assert [plan.scores_validation for plan in plans] == [True, False, False]
    assert not Plan(Split("shuffled")).scores_validation


@pytest.mark.parametrize(
    ("protocol", "requested", "expected"),
    [
        (Protocol("holdout", test=[2]), None, Split("holdout", test=[2])),
        (Protocol("holdout", test=[2]), "holdout", Split("holdout", test=[2])),
        (Protocol("holdout", test=[2]), {"test": [1]}, Split("holdout", test=[1])),
        (Protocol("holdout", test=[2]), {"name": "kfold", "folds": 3}, Split("kfold", folds=3)),
        (Protocol("holdout", test=[2]), Split("session"), Split("session")),
        (Protocol("blocks", test=[3], folds=4), "protocol", Split("blocks", test=[3], folds=4)),
        # Block indices do not apply to a split by repetition.
        (Protocol("blocks", test=[3]), "holdout", Split("holdout")),
    ],
)
def test_split_defaults_come_from_the_protocol(protocol, requested, expected):
    data = replace(make_noise_dataset(subjects=1, repetitions=2), protocol=protocol)
    assert resolve_split(data, requested) == expected
