"""Models refuse an unlabelled data set, except to adapt without labels. The signals are noise."""

import numpy as np
import pytest

import emgtorch
from emgtorch import Dataset, Decoder, Detector, EmgtorchError, Regressor
from emgtorch.cli.main import main

SIGNALS = np.random.default_rng(0).normal(size=(4, 4, 2000)) * np.array([1, 5, 1, 5])[:, None, None]
ADVICE = "unlabelled; give a label for each signal, or its targets"


@pytest.mark.parametrize("model_class", [Decoder, Regressor, Detector])
def test_fit_and_evaluate_refuse_unlabelled_data(model_class, tmp_path):
    data = Dataset.from_arrays(SIGNALS, fs=1000.0)
    with pytest.raises(EmgtorchError, match=ADVICE):
        model_class().fit(data)
    with pytest.raises(EmgtorchError, match=ADVICE):
        emgtorch.evaluate(model_class(), data, "kfold", folder=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("model_class", [Decoder, Regressor])
def test_fit_refuses_arrays_without_labels(model_class):
    with pytest.raises(EmgtorchError, match=ADVICE):
        model_class().fit(SIGNALS, fs=1000.0)


def test_an_unlabelled_data_set_adapts_as_its_signals_do():
    decoder = Decoder(["mav"], "adaptive").fit(SIGNALS, ["rest", "grip"] * 2, fs=1000.0)
    from_data = decoder.adapt(Dataset.from_arrays(1.2 * SIGNALS, fs=1000.0)).adaptation
    assert from_data == decoder.adapt(list(1.2 * SIGNALS)).adaptation


def test_inspect_advises_on_a_pattern_without_a_label(tmp_path):
    np.savetxt(tmp_path / "a.csv", SIGNALS[0].T, delimiter=",")
    with pytest.raises(SystemExit, match=r"put \{label\} in data.pattern"):
        main(["inspect", str(tmp_path), "--pattern", "*.csv", "--fs", "1000"])
