"""An encoder from a user's own training loop goes into a head, as the manual says. The signals are noise."""

import pytest
import torch
from conftest import assert_close
from torch import nn

import emgtorch


@pytest.mark.slow
def test_a_head_gives_the_encoder_the_data_modules_windows_over_their_standard_deviation():
    signals = 300 * torch.randn(4, 3, 400, generator=torch.Generator().manual_seed(0)) + 2000
    data = emgtorch.Dataset.from_arrays(signals, ["open", "close"] * 2, fs=200.0)
    steps = ["notch", "remove_offset"]
    windows = emgtorch.DataModule(data, "none", preprocess=steps, validation=False).train_set.x
    encoder = nn.Sequential(nn.Flatten(), nn.Linear(120, 2)).requires_grad_(False)

    def build(channels, samples, outputs):
        return nn.Sequential(encoder, nn.Linear(2, outputs))

    training = emgtorch.Training(max_epochs=1)
    decoder = emgtorch.Decoder(head=build, preprocess=steps, training=training, calibrate=False).fit(data)
    embeddings = []
    for layer in decoder.pipeline.scoring.head.modules():
        if isinstance(layer, nn.Linear) and layer.in_features == 120:
            layer.register_forward_hook(lambda _, inputs, output: embeddings.append(output))
    decoder.predict(signals[0])
    expected = encoder(windows / windows.std())
    assert_close(embeddings[0], expected[: len(expected) // 4], 1e-5)
