"""Valid uses of the public API. mypy must accept them and infer these types, and they must also run."""

from functools import partial
from pathlib import Path
from typing import assert_type

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import emgtorch
import emgtorch.functional as F

signals = np.random.default_rng(0).normal(size=(6, 4, 1000))
labels = np.array(["rest", "grip"] * 3)

# Features.
features = emgtorch.FeatureSet(["rms", {"ar": {"order": 2}}], fs=1000)
assert_type(features(signals), Tensor)
assert_type(features(torch.randn(2, 4, 200)), Tensor)
assert_type(features.names(4), list[str])
features.table(emgtorch.Recording(signals[0], 1000), by="trial", progress=False).head()
assert_type(F.remove_offset(signals), Tensor)
assert_type(F.remove_offset([[1.0, 2.0], [3.0, 4.0]]), Tensor)
assert_type(F.garch_variance(signals, 0.1, 0.1, 0.8), Tensor)
with emgtorch.use_backend("torch"):
    assert_type(F.fit_ar(signals, 4).coefficients, Tensor)

# Recordings and data sets.
recording = emgtorch.Recording(signals[0], 1000, ("a", "b", "c", "d"))
assert_type(recording.signal, Tensor)
assert_type(emgtorch.read(signals[0], fs=1000).pick("ch*").between(0, 0.5), emgtorch.Recording)
data = emgtorch.Dataset.from_arrays(
    signals, labels, fs=1000.0, subjects=[1] * 6, repetitions=np.arange(6) // 2
)
assert_type(data[0].signal, Tensor)
assert_type(data[:2], emgtorch.Dataset)
assert_type(data.fs, float)
assert_type(data.windows(window_ms=250).x, Tensor)
emgtorch.load_dataset("simulated", subjects=range(1, 2), classes=2, repetitions=2, hold_ms=500)


# Custom features and heads keep their signatures.
@emgtorch.feature(name="typed_peak")
def peak(x: Tensor) -> Tensor:
    return x.amax(-1)


@emgtorch.head
def typed_linear(inputs: int, outputs: int) -> nn.Linear:
    return nn.Linear(inputs, outputs)


assert_type(peak(torch.ones(2, 3)), Tensor)
assert_type(typed_linear(2, 3), nn.Linear)
mixed_features = ["rms", {"ar": {"order": 2}}, peak]
mixed_steps = [{"butterworth": {"low": 20}}, "remove_offset"]
emgtorch.Decoder(mixed_features, typed_linear, preprocess=mixed_steps, augment=["gain"])
training = emgtorch.Training(
    optimizer=partial(torch.optim.SGD, lr=0.1), loss=nn.CrossEntropyLoss(), max_epochs=3
)
emgtorch.Decoder(features, {"mlp": {}}, training=training)

# Models.
decoder = emgtorch.Decoder("rms").fit(signals, labels, fs=1000)
assert_type(decoder, emgtorch.Decoder)
decoder.fit(torch.from_numpy(signals), torch.arange(6) % 2, 1000.0)
decoder.fit([{"emg": signal} for signal in signals], list(labels), {"emg": 1000.0})
decoder.fit(data)
assert_type(emgtorch.Decoder.preset("tcn", window_ms=200, start_from=decoder), emgtorch.Decoder)
assert_type(decoder.predict(signals[0], vote=3).probabilities, NDArray[np.float32])
assert_type(decoder.stream().push(signals[0]).probabilities, NDArray[np.float32])
assert_type(decoder.adapt(signals, labels), emgtorch.Decoder)
regressor = emgtorch.Regressor().fit(signals, signals[:, :1].cumsum(-1), fs=1000)
assert_type(regressor.predict(signals[0], limits=(0, 1)).values, NDArray[np.float32])

decoder.save(Path("model"))
decoder.export("firmware", vote=3)
loaded = emgtorch.load("model")
assert_type(loaded, emgtorch.Decoder | emgtorch.Regressor | emgtorch.Detector)
loaded.predict(signals[0])

# Evaluation.
result = emgtorch.evaluate(decoder, data, "kfold", progress=False)
assert_type(result.accuracy, float)
assert_type(result.models["1"], emgtorch.Decoder)
emgtorch.DataModule(data, "kfold", batch_size=8, num_workers=0).train_dataloader()

# A user's own training loop.
unlabelled = emgtorch.Dataset.from_arrays(signals, fs=1000.0)
module = emgtorch.DataModule(
    unlabelled,
    preprocess=["notch", {"butterworth": {"low": 20}}],
    batch_info=True,
    validation=False,
    sampler=lambda train: torch.utils.data.WeightedRandomSampler([1.0] * len(train.y), 8),
    collate_fn=torch.utils.data.default_collate,
)
assert_type(module.train_subjects, list[str])
emgtorch.DataModule(unlabelled, batch_sampler=[[0, 1], [2]])
augment = emgtorch.Augment(["turn", {"gain": {"spread": 0.1}}], layout="ring", channels=4)
assert_type(augment(torch.randn(2, 4, 200)), Tensor)

# A user's own method.
emgtorch.Decoder([torch.nn.Flatten(), "rms"], "mlp", training=emgtorch.Training(batch_info=True))
assert_type(result.models["1"].feature_set(), emgtorch.FeatureSet)
