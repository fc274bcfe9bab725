"""Mistakes that mypy must report, each with its error code. An unused `type: ignore` is itself an error."""

import numpy as np

import emgtorch
import emgtorch.functional as F

x = np.zeros((4, 1000))
data = emgtorch.load_dataset("simulated")
decoder = emgtorch.Decoder()


def misspelt_names() -> None:
    emgtorch.Decodr()  # type: ignore[attr-defined]
    F.fit_arr(x, 4)  # type: ignore[attr-defined]
    print(data[0].signl)  # type: ignore[attr-defined]
    print(emgtorch.read(x, 1000).chanels)  # type: ignore[attr-defined]
    print(decoder.predict(x).lables)  # type: ignore[attr-defined]
    print(decoder.stream().push(x).values)  # type: ignore[attr-defined]
    print(emgtorch.evaluate(decoder, data).acuracy)  # type: ignore[attr-defined]
    print(emgtorch.evaluate(decoder, data).models["1"].targets)  # type: ignore[attr-defined]
    emgtorch.load("model").predikt(x)  # type: ignore[union-attr]
    emgtorch.FeatureSet("rms")(x).numpi()  # type: ignore[attr-defined]


def misspelt_keywords() -> None:
    emgtorch.Decoder.preset("tcn", windw_ms=200)  # type: ignore[call-arg]
    emgtorch.load_dataset("3dc", subject=[1])  # type: ignore[call-arg]
    emgtorch.DataModule(data, num_worker=2)  # type: ignore[call-arg]
    emgtorch.Augment(["gain"], chanels=8)  # type: ignore[call-arg]
    emgtorch.Training(optimiser=None)  # type: ignore[call-arg]
    decoder.export("firmware", votes=3)  # type: ignore[call-arg]
    F.fit_ar(x, ordr=4)  # type: ignore[call-arg]


def wrong_types() -> None:
    emgtorch.Decoder(3.14)  # type: ignore[arg-type]
    emgtorch.Decoder("rms", 42)  # type: ignore[arg-type]
    emgtorch.Regressor(layout=8)  # type: ignore[arg-type]
    emgtorch.Detector(start_from=1)  # type: ignore[arg-type]
    emgtorch.Decoder.preset("tcn", window_ms="200")  # type: ignore[arg-type]
    emgtorch.FeatureSet("rms").table(data, by="person")  # type: ignore[call-overload]
    emgtorch.FeatureSet(None)  # type: ignore[arg-type]
    emgtorch.FeatureSet("rms")(data)  # type: ignore[arg-type]
    emgtorch.DataModule(data, sampler=42)  # type: ignore[arg-type]
    emgtorch.Augment(["gain"])(data)  # type: ignore[arg-type]
    emgtorch.Recording(None, 1000)  # type: ignore[arg-type]
    emgtorch.read(42)  # type: ignore[arg-type]
    emgtorch.evaluate(data, decoder)  # type: ignore[arg-type]
    emgtorch.use_backend("cuda")  # type: ignore[arg-type]
    emgtorch.head(42)  # type: ignore[call-overload]
    decoder.fit([x], 1000.0)  # type: ignore[arg-type]
    decoder.predict(data)  # type: ignore[arg-type]
    decoder.stream().push(data)  # type: ignore[arg-type]
    F.remove_offset(data)  # type: ignore[arg-type]
