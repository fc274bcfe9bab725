"""A user's features in a `FeatureSet`: values of the whole window, and modules with parameters."""

import copy
import pickle

import numpy as np
import pytest
import torch
from conftest import assert_close
from own_methods import Mixer
from torch import nn

import emgtorch
from emgtorch import EmgtorchError, FeatureSet
from emgtorch.features.user import USER_FEATURES

X = torch.randn(5, 4, 50, generator=torch.Generator().manual_seed(1))


@pytest.fixture(autouse=True)
def _restore_registry():
    before = dict(USER_FEATURES)
    yield
    USER_FEATURES.clear()
    USER_FEATURES.update(before)


def co_contraction(x):
    flexor, extensor = x.abs().mean(-1)[..., :2].unbind(-1)
    return 2 * flexor.minimum(extensor) / (flexor + extensor)


def products(x):
    first, second = torch.triu_indices(x.shape[-2], x.shape[-2], 1)
    return (x[..., first, :] * x[..., second, :]).mean(-1)


def test_a_feature_may_give_values_for_the_window_or_for_pairs():
    features = FeatureSet([co_contraction, "mav", products])
    levels = np.abs(X.numpy()).mean(2)
    index = 2 * levels[:, :2].min(1) / levels[:, :2].sum(1)
    pairs = np.stack([(window @ window.T / 50)[np.triu_indices(4, 1)] for window in X.numpy()])
    assert_close(features(X), np.column_stack([index, levels, pairs]), 1e-6)
    assert features.names(list("abcd")) == [
        "all:co_contraction",
        *(f"{channel}:mav" for channel in "abcd"),
        *(f"all:products.{k}" for k in range(1, 7)),
    ]


def test_a_gap_in_any_channel_makes_a_value_of_the_whole_window_nan():
    x = X.clone()
    x[1, 3, 7] = torch.nan
    is_nan = FeatureSet([co_contraction, products])(x).isnan()
    assert is_nan.all(1).tolist() == is_nan.any(1).tolist() == [False, True, False, False, False]


@pytest.mark.parametrize("function", [lambda x: x.mean(1), lambda x: x.mean(0), lambda x: x[..., None]])
def test_a_reduction_over_the_wrong_axis_is_refused(function):
    with pytest.raises(EmgtorchError, match=r"or for the whole window into \(...\) or \(..., k\)"):
        FeatureSet([function])(X)


def test_a_module_is_registered_and_gets_gradients():
    mixer = Mixer(4)
    features = FeatureSet(["rms", FeatureSet([mixer])])
    assert [*features.parameters()] == [mixer.weight]
    assert list(features.state_dict()) == ["submodules.0.weight"]
    features(X).sum().backward()
    assert_close(mixer.weight.grad, torch.autograd.grad(mixer(X).sum(), mixer.weight)[0], 1e-6)
    assert features.to(torch.float64)(X.double()).dtype == mixer.weight.dtype == torch.float64


def test_gradients_reach_a_module_through_every_chunk():
    mixer = Mixer(4).double()
    x = torch.randn(6000, 4, 200, dtype=torch.float64)
    FeatureSet([mixer])(x).mean().backward()
    assert_close(mixer.weight.grad, torch.autograd.grad(mixer(x).mean(), mixer.weight)[0], 1e-9)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda features: pickle.loads(pickle.dumps(features))])
def test_a_copy_computes_with_its_own_registered_module(duplicate):
    features = FeatureSet([Mixer(4)])
    copied = duplicate(features)
    with torch.no_grad():
        copied.submodules[0].weight *= 2
    assert_close(copied(X), features(X) + np.log(4), 1e-5)


def test_naming_the_columns_changes_neither_a_modules_statistics_nor_its_mode():
    module = nn.Sequential(Mixer(4), nn.BatchNorm1d(2))
    assert FeatureSet([module]).names(4) == ["all:Sequential.1", "all:Sequential.2"]
    assert (module[1].num_batches_tracked, module[1].training) == (0, True)


def test_a_module_may_give_as_many_values_as_the_window_has_samples():
    module = nn.Sequential(nn.Identity(), FeatureSet(["rms", "mav"]))
    assert FeatureSet([module])(X[..., :8]).shape == (5, 8)


def test_a_registered_class_takes_options_and_the_sampling_rate():
    @emgtorch.feature
    class Scaled(Mixer):
        def __init__(self, channels, fs, filters=2):
            super().__init__(channels, filters)
            self.fs = fs

    first, second = (FeatureSet([{"Scaled": {"channels": 4, "log": True}}], fs=200.0) for _ in range(2))
    assert (first.submodules[0].fs, first.submodules[0].weight.shape) == (200.0, (2, 4))
    assert_close(first(X), second.submodules[0](X).abs().log(), 1e-6)
    assert FeatureSet([Scaled(4, 100.0, filters=3)]).specs == [
        {"Scaled": {"filters": 3, "channels": 4, "fs": 100.0, "log": False}}
    ]
    with pytest.raises(EmgtorchError, match="Scaled: missing a required argument: 'channels'"):
        FeatureSet(["Scaled"])
    with pytest.raises(EmgtorchError, match="unexpected keyword argument 'filter'"):
        FeatureSet([{"Scaled": {"channels": 4, "filter": 1}}])


def test_the_scikit_learn_transformer_keeps_a_modules_weights():
    from sklearn.base import clone

    @emgtorch.feature
    class Named(Mixer): ...

    features = FeatureSet([Named(4), "rms"])
    features.submodules[0].weight.data *= 2
    assert_close(clone(features.as_sklearn()).fit_transform(X.numpy()), features(X).detach(), 1e-6)
