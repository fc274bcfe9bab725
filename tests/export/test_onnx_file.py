"""The ONNX file that `export` writes: its outputs, its metadata, and what it refuses."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import assert_close, quick_preset
from scipy.signal import sosfilt, sosfilt_zi

import emgtorch
from emgtorch import EmgtorchError
from emgtorch.data.trial import Trial
from emgtorch.export.onnx import checking, file

onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript", reason="the export needs onnxscript")
pytestmark = pytest.mark.skipif(torch.__version__ < "2.9", reason="ONNX needs torch 2.9 or later")


def open_file(path):
    """Return a file's onnxruntime session, and its decoded metadata."""
    session = onnxruntime.InferenceSession(path)
    entries = session.get_modelmeta().custom_metadata_map
    return session, {key: json.loads(value) for key, value in entries.items()}


def cut_windows(signal, metadata):
    """Filter a signal (channels, time) and cut its windows, knowing only a file's metadata."""
    if sos := metadata["filter_sos"]:
        signal = sosfilt(sos, signal, zi=sosfilt_zi(sos)[:, None] * signal[:, :1])[0]
    step = round(metadata["step_ms"] * metadata["fs"] / 1000)
    windows = np.lib.stride_tricks.sliding_window_view(signal, metadata["window_samples"], axis=1)
    return windows[:, ::step].transpose(1, 0, 2).astype(np.float32)


@pytest.fixture(scope="module")
def signal(tiny):
    """A recording (channels, time) in which the class changes several times."""
    return torch.cat([trial.main.signal for trial in tiny], 1).numpy()


@pytest.fixture(scope="module")
def decoder(tiny):
    return emgtorch.Decoder(["mav"], "lda").fit(tiny)


@pytest.fixture(scope="module")
def exported_tcn(tiny, tmp_path_factory):
    """The preset `tcn` with two filters and a memory, and the path of its ONNX file."""
    filters = [{"butterworth": {"low": 20}}, "notch"]
    model = quick_preset("tcn", preprocess=filters, memory=[0.1], step_ms=100).fit(tiny)
    path = tmp_path_factory.mktemp("onnx") / "grip.onnx"
    with pytest.warns(emgtorch.EmgtorchWarning, match="first apply the filter_sos"):
        model.export(path)
    return model, path


@pytest.mark.slow
def test_file_is_self_contained_and_describes_the_model(exported_tcn):
    model, path = exported_tcn
    session, metadata = open_file(path)
    assert np.shape(metadata.pop("filter_sos")) == (3, 6)
    assert metadata == {
        "format_version": 1,
        "simulated": True,
        "labels": model.labels,
        "channels": model.channels,
        "units": model.units,
        "fs": 1000,
        "window_ms": 200,
        "step_ms": 100,
        "window_samples": 200,
        "history_windows": 14 + 17,  # The receptive field, and the steps in which the memory decays to 1e-7.
    }
    assert [(node.name, node.shape) for node in session.get_inputs()] == [
        ("filtered_emg", ["windows", 3, 200])
    ]
    assert [node.name for node in session.get_outputs()] == ["probabilities", "logits"]
    assert list(path.parent.iterdir()) == [path]
    assert str(Path(emgtorch.__file__).parent).encode() not in path.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("n_windows", [1, 2, 7, 1000])
def test_consecutive_windows_give_the_probabilities_of_predict(exported_tcn, signal, n_windows):
    model, path = exported_tcn
    session, metadata = open_file(path)
    signal = np.tile(signal, 8)[:, : 100 + 100 * n_windows]
    probabilities = session.run(None, {"filtered_emg": cut_windows(signal, metadata)})[0]
    assert len(probabilities) == n_windows
    assert_close(probabilities, model.predict(signal).probabilities, 1e-4)


@pytest.mark.slow
def test_a_stream_needs_only_the_stated_history(exported_tcn, signal):
    model, path = exported_tcn
    session, metadata = open_file(path)
    windows = cut_windows(signal, metadata)

    def stream(history):
        batches = (windows[max(0, k - history) : k + 1] for k in range(len(windows)))
        return np.stack([session.run(None, {"filtered_emg": batch})[0][-1] for batch in batches])

    expected = model.predict(signal).probabilities
    assert_close(stream(metadata["history_windows"]), expected, 1e-4)
    assert abs(stream(0) - expected).max() > 0.1


@pytest.mark.slow
def test_the_manuals_example_gives_the_labels_of_predict(exported_tcn, signal, monkeypatch):
    model, path = exported_tcn
    monkeypatch.chdir(path.parent)
    page = (Path(__file__).parents[2] / "docs/export.md").read_text(encoding="utf-8")
    namespace = {"signal": signal}
    exec(re.search(r"(?s)```py\n(.*?)```", page)[1], namespace)
    assert namespace["labels"] == model.predict(signal).labels.tolist()


@pytest.mark.slow
def test_comparison_carries_history_between_batches_but_not_over_a_fault(exported_tcn, signal, monkeypatch):
    model, path = exported_tcn
    monkeypatch.setattr(checking, "_WINDOWS_PER_RUN", 10)
    signal = signal.copy()
    signal[0, 5000:5500] = np.nan
    result = model.predict(signal)
    agreement = checking.compare_on_signal(path, model.task, model.pipeline, signal, result)
    assert agreement.n_windows == (result.reasons == "").sum() < len(result.reasons)
    assert agreement.max_differences["probabilities"] < 1e-4
    wrong = result._replace(probabilities=np.roll(result.probabilities, 1, axis=1))
    assert checking.compare_on_signal(path, model.task, model.pipeline, signal, wrong).match_rate == 0


@pytest.mark.slow
def test_command_writes_and_checks_a_regressor_quietly(command, tmp_path, caplog):
    force = torch.linspace(1, 3, 4000)[None]
    model = emgtorch.Regressor(["mav"], "ridge").fit([force * torch.randn(2, 4000)], [force], fs=1000.0)
    model.save(tmp_path / "model")
    np.save(tmp_path / "test.npy", (force * torch.randn(2, 4000)).numpy().T)
    (tmp_path / "force.ONNX").write_text("old")
    output = command(
        "export", "model", "-o", "force.ONNX", "--check", "test.npy", "--fs", "1000", "--overwrite"
    )
    assert "agree in 100.00% of 77 windows" in output.out
    assert len(output.out.splitlines()) == 3
    assert not output.err
    assert not [record for record in caplog.records if record.levelname != "DEBUG"]
    session, metadata = open_file(tmp_path / "force.ONNX")
    assert [node.name for node in (*session.get_inputs(), *session.get_outputs())] == ["emg", "values"]
    assert metadata["targets"] == [model.targets[0].name]
    assert (metadata["history_windows"], metadata["filter_sos"]) == (0, [])


@pytest.mark.slow
def test_each_modality_is_an_input_and_tiny_constants_are_kept(tmp_path):
    def log_power(x):
        return (x.square().mean(-1) + 1e-9).log()

    def trial(label):
        rates = {"emg": 1000.0, "imu": 100.0}
        signals = {
            name: emgtorch.Recording(1e-5 * label * torch.randn(2, round(2 * fs)), fs)
            for name, fs in rates.items()
        }
        return Trial(signals, label, "1", 1)

    data = emgtorch.Dataset("two sensors", [trial(label) for label in (1, 2, 1, 2)])
    model = emgtorch.Decoder([log_power], "lda", modalities="all").fit(data)
    model.export(tmp_path / "both.onnx")
    session, metadata = open_file(tmp_path / "both.onnx")
    assert (metadata["labels"], metadata["imu.fs"], metadata["imu.window_samples"]) == ([1, 2], 100, 20)
    windows = {"emg": 1e-5 * torch.randn(5, 2, 200), "imu": 1e-5 * torch.randn(5, 2, 20)}
    (logits,) = session.run(["logits"], {name: x.numpy() for name, x in windows.items()})
    assert_close(logits, model.as_module()(windows), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "message"),
    [
        ("rls", r"^recursive least squares \(rls\) cannot be exported to ONNX"),
        (lambda x: x.abs().mean(-1).view(len(x), -1), "fixes the number of windows"),
        (
            lambda x: x.abs().mean(-1) * (3 if torch.compiler.is_compiling() else 1),
            "not give torch's outputs",
        ),
        (lambda x: x.abs().cummax(-1).values.mean(-1), "torch cannot export this model to ONNX: .*cummax"),
    ],
)
def test_a_graph_that_fails_or_is_wrong_is_not_written(feature, message, tiny, tmp_path, capfd):
    with pytest.raises(EmgtorchError, match=message):
        emgtorch.Decoder([feature], "lda").fit(tiny).export(tmp_path / "grip.onnx")
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


@pytest.mark.long
def test_without_onnxruntime_the_file_is_written_with_a_warning(decoder, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.warns(emgtorch.EmgtorchWarning, match="not checked against torch"):
        decoder.export(tmp_path / "grip.onnx")
    assert open_file(tmp_path / "grip.onnx")[1]["labels"] == decoder.labels


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vote": 3}, "vote does not apply to ONNX"),
        ({"smooth": True}, "smooth does not apply to ONNX"),
        ({"name": "grip"}, "name does not apply to ONNX"),
        ({"votes": 3}, "unknown option 'votes'"),
    ],
)
def test_options_of_the_c_export_are_refused(decoder, options, message, tmp_path):
    with pytest.raises(EmgtorchError, match=message):
        decoder.export(tmp_path / "grip.onnx", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"head": "knn"}, "knn counts neighbours"),
        ({"preprocess": ["linear_envelope"]}, "linear_envelope cannot be exported to ONNX"),
        ({"preprocess": ["rectify", "notch"]}, "rectify, notch cannot be exported to ONNX"),
        ({"preprocess": [{"notch": {"zero_phase": True}}]}, "zero-phase notch filter cannot be exported"),
    ],
)
def test_parts_that_a_file_cannot_hold_are_refused(options, message, tiny, tmp_path):
    with pytest.raises(EmgtorchError, match=message):
        emgtorch.Decoder(["mav"], **{"head": "lda"} | options).fit(tiny).export(tmp_path / "grip.onnx")


@pytest.mark.long
def test_a_detector_is_refused(gestures, tmp_path):
    with pytest.raises(EmgtorchError, match="a detector of gestures cannot be exported to ONNX"):
        quick_preset("gestures").fit(gestures).export(tmp_path / "grip.onnx")


def test_nothing_is_overwritten_unasked(decoder, tmp_path, monkeypatch):
    monkeypatch.setattr(file, "_trace", None)  # The refusal comes before the work.
    (tmp_path / "grip.onnx").write_text("mine")
    with pytest.raises(EmgtorchError, match="exists; choose another name"):
        decoder.export(tmp_path / "grip.onnx")
    (tmp_path / "folder.onnx").mkdir()
    with pytest.raises(EmgtorchError, match="is a folder"):
        decoder.export(tmp_path / "folder.onnx", overwrite=True)


def test_error_says_what_to_install(decoder, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(EmgtorchError, match=r'onnxscript is needed here.*pip install "\.\[onnx\]"'):
        decoder.export(tmp_path / "grip.onnx")
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.8.0"))
    with pytest.raises(EmgtorchError, match=r"needs torch 2\.9 or later, not 2\.8\.0"):
        decoder.export(tmp_path / "grip.onnx")
