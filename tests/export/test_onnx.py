"""Graphs from `torch.onnx.export` give the same outputs in onnxruntime as in torch, on simulated data."""

import pytest
import torch
from conftest import DETECTOR_PRESETS, REGRESSOR_PRESETS, assert_close, quick_preset

import emgtorch
from emgtorch.features.registry import resolve_features
from emgtorch.options.configs import config_names

onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript", reason="torch.onnx.export needs onnxscript")
pytestmark = [
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.skipif(torch.__version__ < "2.9", reason="ONNX needs the exporter of torch 2.9 or later"),
]
REFUSED_FEATURES = {"ar_garch", "rls"}
REFUSED_PRESETS = {"cepstrum_mmld": "rls"} | dict.fromkeys(
    ["argarch_lda", "argarch_lm", "argarch_mlp", "end_to_end", "select_channels"], "ar_garch"
)
SINGLE_FEATURES = [name for name in emgtorch.list_features() if resolve_features([name])[0].name == name]


def to_onnx(module, example):
    """Export a module with a dynamic number of windows, and return a function that runs the graph."""
    dynamic_batch = ({0: torch.export.Dim("windows")},)
    program = torch.onnx.export(module.eval(), (example,), dynamic_shapes=dynamic_batch, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    return lambda windows: session.run(None, {session.get_inputs()[0].name: windows.numpy()})[0]


def assert_features_match(features):
    """Compare exported features with torch's on noise, exact zeros, flat channels, volts and gaps."""
    noise = torch.randn(7, 3, 64)
    with_zeros, flat, with_gaps = noise.clone(), noise.clone(), noise.clone()
    with_zeros[..., ::3] = 0
    flat[:, 0], flat[:, 1] = 0, 2.5
    with_gaps[0, 0, 3], with_gaps[1, 1, 3] = torch.nan, torch.inf
    module = emgtorch.FeatureSet(features)
    graph = to_onnx(module, noise[:3])
    for windows in noise, noise[:1], with_zeros, flat, with_gaps, 0 * noise, 1e-5 * noise, 1e-6 * with_zeros:
        expected = module(windows)
        # Each column is compared at its own scale, as a value in volts is below any absolute tolerance.
        scale = expected.nan_to_num().abs().amax(0).double()
        scale = scale.clamp_min(1e-3 * scale.max()) + 1e-40
        assert_close(torch.from_numpy(graph(windows)) / scale, expected / scale, 2e-3)


def assert_model_matches(model, data):
    """Compare an exported model with its module, for several numbers of windows and with faulty channels."""
    module = model.as_module()
    windows = data.windows(length_ms=model.pipeline.front_end.windowing.length_ms).x
    windows = windows.repeat(1000 // len(windows) + 1, 1, 1)[:1000]
    faulty = windows[:7].clone()
    faulty[1, 0], faulty[3, 1], faulty[6, 0, 9] = 0, -faulty[3, 1], torch.nan
    graph = to_onnx(module, windows[:3].clone())
    for batch in windows[:1], windows[:2], windows[:7], windows, faulty:
        assert_close(graph(batch), module(batch), 2e-3)


def fit_regressor(model, data):
    """Fit a regressor to the amplitudes of a data set's first two channels."""
    signals = [trial.main.signal for trial in data]
    return model.fit(signals, [emgtorch.functional.moving_rms(x[:2], 1000.0) for x in signals], fs=1000.0)


@pytest.mark.slow
def test_features_with_tiny_constants_or_rounding_noise():
    assert_features_match(["tdpsd", "ld", "frequency_ratio", "log_covariance"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "features", [["rms", "htd", "hjorth", "mnf"], [{"ar": {"order": 2}}, "weng", "sampen"]]
)
def test_features(features):
    assert_features_match(features)


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(set(SINGLE_FEATURES) - REFUSED_FEATURES))
def test_every_feature(name):
    assert_features_match([name])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "name"), [("ar_garch", "ar_garch"), ("rls", "rls"), ({"cepstrum": {"method": "rls"}}, "rls")]
)
def test_error_names_a_feature_that_onnx_cannot_express(feature, name):
    with pytest.raises(Exception, match=f"{name}.? cannot be exported to ONNX"):
        to_onnx(emgtorch.FeatureSet([feature]), torch.randn(3, 2, 64))


@pytest.mark.slow
def test_recommended(tiny):
    assert_model_matches(emgtorch.Decoder.preset("recommended").fit(tiny), tiny)


@pytest.mark.slow
def test_filter_memory_and_gru_take_any_number_of_windows(tiny):
    model = quick_preset("gru", features=["mav"], preprocess=["notch"], memory=[0.15, 1.7])
    assert_model_matches(fit_regressor(model, tiny), tiny)


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(set(config_names("model")) - set(DETECTOR_PRESETS)))
def test_every_preset_is_exported_or_refused_by_name(name, tiny):
    model = quick_preset(name)
    model = fit_regressor(model, tiny) if name in REGRESSOR_PRESETS else model.fit(tiny)
    if name in REFUSED_PRESETS:
        with pytest.raises(Exception, match=f"{REFUSED_PRESETS[name]}.? cannot be exported to ONNX"):
            assert_model_matches(model, tiny)
    else:
        assert_model_matches(model, tiny)


@pytest.mark.long
@pytest.mark.parametrize(
    "head",
    [
        "mmld",
        "lm_network",
        {"bayesian_network": {"output": "binary"}},
        {"svm": {"kernel": "quadratic"}},
        {"select": {"then": "lda"}},
        {"end_to_end": {"features": ["mav", "hjorth"], "epochs": 1}},
        lambda inputs, outputs: torch.nn.Linear(inputs, outputs),
    ],
)
def test_other_classifiers(head, tiny):
    assert_model_matches(emgtorch.Decoder(["mav", "wl"], head).fit(tiny), tiny)


@pytest.mark.long
@pytest.mark.parametrize(
    "head", ["ridge", {"tcn": {"epochs": 2}}, {"ensemble": {"members": ["ridge", {"mlp": {"epochs": 2}}]}}]
)
def test_other_regressors(head, tiny):
    assert_model_matches(fit_regressor(emgtorch.Regressor(["mav", "log_covariance"], head), tiny), tiny)


@pytest.mark.long
@pytest.mark.parametrize(
    "steps",
    [
        [{"butterworth": {"low": 20, "high": 450}}],
        [{"butterworth": {"low": 20, "zero_phase": True}}],
        ["linear_envelope", {"mvc": {"levels": [1, 2, 3]}}],
        ["moving_rms"],
        [{"resample": {"new_fs": 400}}],
        ["single_differential", "limit_artefacts"],
    ],
)
def test_preprocessing(steps, tiny):
    model = emgtorch.Decoder(["mav", "wl"], "lda", preprocess=steps, layout="ring")
    assert_model_matches(model.fit(tiny), tiny)


@pytest.mark.long
def test_polarity_of_more_channels_than_an_exhaustive_search_takes():
    data = emgtorch.load_dataset("simulated", subjects=[1], classes=3, channels=12, hold_ms=1200, fs=1000)
    assert_model_matches(emgtorch.Decoder(["log_covariance"], "lda").fit(data), data)
