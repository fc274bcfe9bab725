"""Estimators of scikit-learn as heads."""

import numpy as np
import pytest
from conftest import close, peer
from synthetic_heads import blobs, fitted, outputs_of, probabilities, standardised

from emgtorch import Decoder, EmgtorchError, Regressor
from emgtorch.heads.registry import USER_HEADS, make_head

FOREST = peer("sklearn.ensemble.RandomForestClassifier", n_estimators=3)


def named(estimator, **options):
    return {"sklearn": {"estimator": estimator, "options": options}}


def test_only_classifiers_of_scikit_learn_can_be_named():
    with pytest.raises(EmgtorchError, match="unknown scikit-learn classifier"):
        make_head({"sklearn": {"estimator": "os.system"}})


@pytest.mark.parametrize(("own_seed", "used"), [(None, 5), (7, 7)])
def test_it_gets_the_fits_seed_unless_it_has_one(own_seed, used):
    x, y = blobs(60)
    z = standardised(x).astype(np.float32)
    expected = FOREST(random_state=used).fit(z, y).predict_proba(z)
    close(probabilities(fitted(FOREST(random_state=own_seed), x, y, seed=5), x), expected, 1e-6)


def test_a_regressor_of_one_target_is_fitted_for_each():
    x = blobs(40)[0].astype(np.float32)
    y = 3 + x[:, :2] * [1, 10]
    close(outputs_of(fitted(named("BayesianRidge"), x, y), x), y, 1e-3)


def test_an_estimator_is_stored_by_its_name_and_changed_options():
    assert make_head(FOREST(max_depth=2)).spec == named("RandomForestClassifier", n_estimators=3, max_depth=2)
    nested = peer("sklearn.ensemble.BaggingClassifier")(FOREST())
    assert make_head(nested).spec is nested


def test_a_named_factory_or_estimator_takes_options(monkeypatch):
    monkeypatch.setitem(USER_HEADS, "factory", lambda depth=2, leaf=1: FOREST(max_depth=depth))
    monkeypatch.setitem(USER_HEADS, "instance", FOREST())
    head = make_head({"factory": {"depth": 4}})
    assert (head.template.max_depth, head.spec) == (4, {"factory": {"depth": 4, "leaf": 1}})
    assert make_head({"instance": {"max_depth": 4}}).template.max_depth == 4
    for name in "factory", "instance":
        with pytest.raises(EmgtorchError, match="width"):
            make_head({name: {"width": 4}})


def test_scikit_learns_errors_become_ours():
    with pytest.raises(EmgtorchError, match=r"SVC: .*'width'"):
        make_head(named("SVC", width=1))
    with pytest.raises(EmgtorchError, match="SVC: The 'C' parameter"):
        fitted(named("SVC", C=-1), *blobs(30))
    with pytest.raises(EmgtorchError, match="cannot classify"):
        Decoder(["rms"], named("SVR"))
    with pytest.raises(EmgtorchError, match="cannot estimate"):
        Regressor(["rms"], named("SVC"))
