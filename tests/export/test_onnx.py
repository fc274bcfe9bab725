"""Graphs from `torch.onnx.export` give the same outputs in onnxruntime as in torch, on simulated data."""

import pytest
import torch
from conftest import assert_close, quick_preset

import emgtorch

onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript", reason="torch.onnx.export needs onnxscript")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.skipif(torch.__version__ < "2.9", reason="ONNX needs the exporter of torch 2.9 or later"),
]


def assert_onnx_matches(module, windows):
    """Export a module with a dynamic batch size, and compare its outputs on (windows, channels, time)."""
    dynamic_batch = ({0: torch.export.Dim("windows")},)
    program = torch.onnx.export(module.eval(), (windows[:3],), dynamic_shapes=dynamic_batch, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    (actual,) = session.run(None, {session.get_inputs()[0].name: windows.numpy()})
    assert_close(actual, module(windows).detach(), 2e-3)


@pytest.mark.parametrize(
    "features", [["rms", "htd", "hjorth", "mnf"], [{"ar": {"order": 2}}, "weng", "sampen"]]
)
def test_features(features):
    assert_onnx_matches(emgtorch.FeatureSet(features), torch.randn(7, 2, 64))


@pytest.mark.parametrize("name", ["htd_lda", "convnet", "argarch_mlp", "tcn"])
def test_complete_model(name, tiny):
    assert_onnx_matches(
        quick_preset(name, features=["htd"]).fit(tiny).as_module(), tiny.windows().x[::9][:20].clone()
    )


@pytest.mark.parametrize(
    ("feature", "name"),
    [("ar_garch",) * 2, ("log_covariance",) * 2, ("rls",) * 2, ({"cepstrum": {"method": "rls"}}, "rls")],
)
def test_error_names_a_feature_that_onnx_cannot_express(feature, name):
    with pytest.raises(Exception, match=f"{name}.? cannot be exported to ONNX"):
        torch.onnx.export(emgtorch.FeatureSet([feature]).eval(), (torch.randn(3, 2, 64),), verbose=False)
