"""Which differences between two configs' heads make them different runs."""

import pytest

from emgtorch.runs.folder import first_differing_section


def differ(first, second):
    return first_differing_section({"model": {"head": first}}, {"model": {"head": second}}) is not None


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"lda": {}}, {"qda": {}}),
        ({"mine": {"epochs": 1, "norm": "none"}}, {"mine": {"epochs": 1}}),
        ({"mine": {"epochs": 1, "encoder": None}}, {"mine": {"epochs": 1}}),
        ({"mine": {"epochs": 1, "freeze": False}}, {"mine": {"epochs": 1}}),
        (
            {"sklearn": {"estimator": "SGDClassifier", "options": {"penalty": None}}},
            {"sklearn": {"estimator": "SGDClassifier", "options": {"penalty": "none"}}},
        ),
    ],
)
def test_an_option_that_looks_unset_may_not_be_the_default(first, second):
    assert differ(first, second)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("lda", {"lda": {}}),
        ("tcn", {"tcn": {"levels": None}}),
        ({"lda": {"shrinkage": 0.1}}, {"lda": {"shrinkage": 0.1, "repetitions": None}}),
    ],
)
def test_a_null_option_of_a_built_in_head_equals_a_missing_one(first, second):
    assert not differ(first, second)
