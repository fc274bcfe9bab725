"""The `convnet` and `end_to_end` heads: their layers, and the scaling of raw windows."""

import numpy as np
import pytest
import torch
from conftest import assert_close
from synthetic_heads import make_examples, prepare_head

from emgtorch import FeatureSet
from emgtorch.heads.columns import ColumnBlock
from emgtorch.networks.convnet import _LogPower
from emgtorch.networks.end_to_end import _Filters

RAW = [ColumnBlock("emg", (3, 40))]


@pytest.mark.parametrize(
    ("samples", "expected"), [([1, -3, 2, 2, 0, 0, 4, 0, 9], [5, 4, 0, 8]), ([2, 3], [4, 9])]
)
def test_the_log_power_is_taken_in_four_segments(samples, expected):
    assert_close(_LogPower()(torch.tensor([[samples]]).float())[0, 0], np.log(np.add(expected, 1e-6)), 1e-5)


def test_in_training_each_window_gets_a_common_gain_and_one_for_each_channel():
    jitter = prepare_head("convnet", RAW, 2).body[1]
    x = torch.ones(6000, 3, 2)
    log_gains = jitter.train()(x).log()
    assert_close(log_gains[..., 0], log_gains[..., 1])
    assert_close(log_gains[..., 0].T.cov(), 0.2**2 + 0.1**2 * np.eye(3), 0.003)
    assert_close(jitter.eval()(x), x)


def test_raw_windows_get_one_gain_for_all_channels_and_keep_their_offset():
    x = (1 + torch.randn(20, 3, 40) * torch.tensor([[1], [5], [25]])).flatten(1)
    centre, gain = prepare_head("convnet", RAW, 2).compute_scaling(make_examples(x, torch.arange(20) % 2))
    assert not centre.any()
    assert_close(gain * x.std(), np.ones(120), 1e-5)


@pytest.mark.parametrize("taps", [1, 4, 5])
def test_learnt_filters_mix_the_channels_and_then_filter_each(taps):
    filters = _Filters(3, taps, frozen=True)
    x = torch.randn(1, 3, 20)
    for weight in filters.parameters():
        weight.normal_()
    kernels = 0.1 * filters.temporal[:, 0] + torch.eye(taps)[taps // 2]
    mixed = (torch.eye(3) + filters.spatial) @ x[0]
    assert_close(
        filters(x)[0],
        [np.correlate(*pair) for pair in zip(mixed.numpy(), kernels.numpy(), strict=True)],
        1e-5,
    )


def test_end_to_end_starts_as_the_perceptron_on_the_plain_features():
    y = torch.arange(30) % 2
    x = torch.randn(30, 3, 40) * (1 + y[:, None, None])
    features = FeatureSet(["rms", "wl"])(x[..., 2:-2])
    end_to_end = prepare_head({"end_to_end": {"features": ["rms", "wl"]}}, RAW, 2).eval()
    perceptron = prepare_head("mlp", 6, 2).eval()
    with torch.no_grad():
        end_to_end.initialise(make_examples(x.flatten(1), y))
        perceptron.initialise(make_examples(features, y))
    assert_close(end_to_end.score(x.flatten(1)), perceptron.score(features), 1e-4)
