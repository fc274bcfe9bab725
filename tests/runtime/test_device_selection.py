"""Tests of resolving device names, and of the error for a missing GPU. The hardware is mocked."""

import pytest
import torch

import emgtorch
from emgtorch import EmgtorchError
from emgtorch.runtime.devices import resolve_device

NO_GPU = "no GPU was found for device 'cuda': torch .* was built without CUDA; install a CUDA build"


@pytest.fixture
def mock_hardware(monkeypatch):
    """Return a function that sets the number of GPUs and the backends that torch was built with."""
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)

    def mock(n_gpus=0, has_mps=False, built_with=()):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: n_gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: n_gpus)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: has_mps)
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: "cuda" in built_with)
        monkeypatch.setattr(torch.backends.mps, "is_built", lambda: "mps" in built_with)

    return mock


@pytest.mark.parametrize(
    ("name", "hardware", "reason"),
    [
        ("cuda", {}, "built without CUDA; install a CUDA build of torch, or choose 'cpu'$"),
        (torch.device("cuda", 1), {}, "built without CUDA"),
        ("cuda", {"has_mps": True}, "or choose 'cpu' or 'mps'$"),
        ("cuda", {"built_with": ["cuda"]}, "sees 0 GPUs; check the GPU and its driver"),
        ("cuda:1", {"n_gpus": 1}, "sees 1 GPU; choose from: cuda:0, cpu$"),
        ("cuda:2", {"n_gpus": 2}, "sees 2 GPUs; choose from: cuda:0, cuda:1, cpu$"),
        ("mps", {"n_gpus": 1}, "without support for Apple's GPUs; run on a Mac, or choose 'cuda' or 'cpu'$"),
        ("mps", {"built_with": ["mps"]}, "cannot use this Mac's GPU"),
        ("mps:1", {"has_mps": True}, "sees 1 GPU; choose from: mps:0, cpu$"),
    ],
)
def test_missing_gpu_error_gives_the_reason_and_a_remedy(mock_hardware, name, hardware, reason):
    mock_hardware(**hardware)
    with pytest.raises(EmgtorchError, match=f"^no GPU was found for device '{name}': .*{reason}"):
        resolve_device(name)


def test_missing_gpu_error_mentions_cuda_visible_devices(mock_hardware, monkeypatch):
    mock_hardware(built_with=["cuda"])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(EmgtorchError, match="sees 0 GPUs with CUDA_VISIBLE_DEVICES=''"):
        resolve_device("cuda")


@pytest.mark.parametrize("name", ["tpu", "gpu", "cuda:x", "cuda:", "cuda:-1", "cuda:01", "cpu:1"])
def test_unknown_device_error_lists_the_choices(mock_hardware, name):
    mock_hardware(n_gpus=2)
    message = rf"^unknown device '{name}'; (did you mean \w+\? If not, )?choose from: auto, cpu, cuda$"
    with pytest.raises(EmgtorchError, match=message):
        resolve_device(name)


def test_available_devices_are_accepted_and_auto_never_selects_mps(mock_hardware):
    mock_hardware(n_gpus=2, has_mps=True)
    for name in "cpu", "cpu:0", "cuda", "cuda:0", "cuda:1", "mps", "mps:0", torch.device("cuda", 1):
        assert resolve_device(name) == torch.device(name)
    assert resolve_device("auto") == torch.device("cuda")
    mock_hardware(has_mps=True)
    assert resolve_device("auto") == torch.device("cpu")


def test_python_api_reports_a_missing_gpu(mock_hardware, tiny, forces, gestures, left_or_right, tmp_path):
    left_or_right.save(tmp_path / "model")
    mock_hardware()
    for function, *arguments in [
        (emgtorch.Decoder(["rms"]).fit, tiny),
        (emgtorch.Regressor(["rms"]).fit, forces),
        (emgtorch.Detector.preset("gestures").fit, gestures),
        (emgtorch.load, tmp_path / "model"),
        (emgtorch.evaluate, emgtorch.Decoder(["rms"]), tiny),
    ]:
        with pytest.raises(EmgtorchError, match=NO_GPU):
            function(*arguments, device="cuda")


@pytest.mark.parametrize(
    "arguments",
    [("train", "device=cuda"), ("doctor", "--device", "cuda"), ("benchmark", "--device", "cuda")],
    ids=lambda arguments: arguments[0],
)
def test_commands_report_a_missing_gpu(mock_hardware, command, arguments):
    mock_hardware()
    with pytest.raises(SystemExit, match=f"^error: {NO_GPU}"):
        command(*arguments)
