"""ROC curves, the AUC and binomial intervals, against scikit-learn, scipy and direct formulas."""

import numpy as np
import pytest
from conftest import lazy_reference
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from emgtorch.stats.intervals import MeanEstimate
from emgtorch.stats.roc import area_under_curve, roc_curve

roc_auc_score = lazy_reference("sklearn.metrics.roc_auc_score")
sklearn_roc_curve = lazy_reference("sklearn.metrics.roc_curve")

SCORES_WITH_TIES = st.lists(st.integers(0, 8), min_size=1, max_size=20).map(lambda x: np.array(x) / 8)


@given(SCORES_WITH_TIES, SCORES_WITH_TIES)
def test_curve_and_area_equal_scikit_learn(positives, negatives):
    truth = [1] * len(positives) + [0] * len(negatives)
    scores = np.concatenate([positives, negatives])
    expected = sklearn_roc_curve(truth, scores, drop_intermediate=False)[:2]
    np.testing.assert_allclose(roc_curve(positives, negatives), expected, atol=1e-12)
    assert area_under_curve(positives, negatives).mean == pytest.approx(roc_auc_score(truth, scores))


def test_interval_has_delongs_variance_on_the_logit_scale():
    generator = np.random.default_rng(0)
    positives = generator.normal(1, 1, 9).round(1)
    negatives = generator.normal(0, 1, 14).round(1)
    wins = (positives[:, None] > negatives) + 0.5 * (positives[:, None] == negatives)
    sd = np.sqrt(wins.mean(1).var(ddof=1) / 9 + wins.mean(0).var(ddof=1) / 14)
    area = wins.mean()
    expected = special.expit(stats.norm.interval(0.95, special.logit(area), sd / (area * (1 - area))))
    estimate = area_under_curve(positives, negatives)
    np.testing.assert_allclose([estimate.low, estimate.high], expected)


@pytest.mark.parametrize(("positives", "negatives"), [([3, 4], [1, 2]), ([1, 1], [1, 1]), ([2], [1, 3, 4])])
def test_area_without_a_variance_has_no_interval(positives, negatives):
    assert area_under_curve(np.array(positives), np.array(negatives)).margin is None


@pytest.mark.parametrize(("count", "total"), [(0, 7), (1, 1), (5, 10), (18, 22), (22, 22)])
def test_proportion_has_the_exact_binomial_interval(count, total):
    estimate = MeanEstimate.from_proportion(count, total)
    np.testing.assert_allclose([estimate.low, estimate.high], stats.binomtest(count, total).proportion_ci())
