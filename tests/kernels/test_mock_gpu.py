"""Training and prediction on the mock GPU of tests/mock_gpu.py, with simulated data. No real GPU is used.

Installing the mock is irreversible, so each `check_` function runs in a separate process.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import mock_gpu
import numpy as np
import pytest
import torch
from conftest import PER_WINDOW_PRESETS, REGRESSOR_PRESETS, TINY_OVERRIDES, quick_preset

import emgtorch
from emgtorch.cli.main import main

pytestmark = pytest.mark.skipif(
    not hasattr(torch.overrides, "redispatch_function"), reason="the mock GPU needs a newer torch"
)


def check_every_preset(device_type):
    """Each preset trains on the device, and streams and adapts there as it does on the CPU."""
    class_data = emgtorch.load_dataset(
        "simulated", subjects=[1], classes=3, channels=3, repetitions=3, hold_ms=1200, fs=500
    )
    force_data = emgtorch.load_dataset(
        "simulated_force", subjects=[1], channels=3, repetitions=3, seconds=4, fs=500
    )
    mock = mock_gpu.install(device_type)
    for name in PER_WINDOW_PRESETS:
        data = force_data if name in REGRESSOR_PRESETS else class_data
        mock.operations.clear()
        model = quick_preset(name, layout="ring")
        if (name, device_type) == ("end_to_end", "mps"):
            # Without a kernel, a GARCH fit for each batch takes minutes.
            emgtorch.FeatureSet(["ar_garch"])(
                torch.randn(2, 3, 100).to(device_type).requires_grad_()
            ).sum().backward()
            model = emgtorch.Decoder.preset(name, head={name: {"epochs": 2, "features": ["hjorth", "htd"]}})
        result = emgtorch.evaluate(model, data, "holdout", device=device_type)
        assert mock.operations.total() > 20, name
        assert result.models["1"].pipeline.device.type == device_type, name
        with tempfile.TemporaryDirectory() as folder:
            result.models["1"].save(folder)
            on_device = emgtorch.load(folder, device_type)
            on_cpu = emgtorch.load(folder)
        signal = data.trials[0].held("emg").signal
        field = "values" if data.has_targets else "probabilities"
        stream = on_device.stream()
        streamed = np.concatenate([getattr(stream.push(chunk), field) for chunk in signal.split(333, 1)])
        np.testing.assert_allclose(
            streamed, getattr(on_cpu.predict(signal), field), atol=0.05, rtol=0.01, err_msg=name
        )
        if name in ("adaptive", "htd_lda"):
            adapted = [loaded.adapt(data.select(repetitions=[3])) for loaded in (on_device, on_cpu)]
            probabilities = [
                loaded.predict(signal, adapt=name == "adaptive").probabilities for loaded in adapted
            ]
            np.testing.assert_allclose(*probabilities, atol=0.05, err_msg=name)


def check_own_method():
    """A learnable feature and a user's module train on the device, and a fixed module runs there."""
    from own_methods import Mixer, Penalised

    data = emgtorch.load_dataset("simulated", subjects=[1], classes=2, channels=3, repetitions=3, hold_ms=800)
    mock_gpu.install()
    emgtorch.feature(Mixer)
    emgtorch.head(Penalised)
    for head in "lda", "Penalised":
        features = [Mixer(), Mixer().requires_grad_(False), "mav"]
        training = emgtorch.Training(max_epochs=1, batch_info=True)
        model = emgtorch.Decoder(features, head, training=training).fit(data, device="cuda")
        assert model.pipeline.device.type == "cuda"
        assert model.feature_set().submodules[0].weight.equal(features[0].weight) == (head == "lda")
        model.save(head)
        on_device, on_cpu = (emgtorch.load(head, name).predict(data[0].signal) for name in ("cuda", "cpu"))
        np.testing.assert_allclose(on_device.probabilities, on_cpu.probabilities, atol=1e-3)
        assert model.adapt(data.select(repetitions=[3])).adaptation.changed


def check_feature_operation_budget():
    """Feature extraction needs few operations and no synchronisation, with or without gradients."""
    mock = mock_gpu.install()
    features = emgtorch.FeatureSet(["htd", "hjorth", "ar_garch"])
    x = torch.randn(500, 8, 200).to("cuda")
    features(x.requires_grad_()).sum().backward()  # Each kernel is checked at its first use.
    for with_gradient, max_operations in (False, 40), (True, 100):
        mock.operations.clear()
        mock.syncs.clear()
        values = features(x.requires_grad_(with_gradient))
        if with_gradient:
            values.sum().backward()
        print(mock.operations.total(), "operations")
        counters = mock.operations, +mock.syncs
        assert 4 < mock.operations.total() <= max_operations, counters
        assert not mock.syncs.total(), counters


def simulate_eleven_classes(repetitions=8):
    sizes = {"classes": 11, "channels": 10, "repetitions": repetitions, "hold_ms": 1200, "fs": 1000}
    return emgtorch.load_dataset("simulated", subjects=[1], **sizes)


def count_evaluation(mock, model, data):
    """Evaluate a model on the device, and return its numbers of operations and of synchronisations."""
    mock.operations.clear()
    mock.syncs.clear()
    emgtorch.evaluate(model, data, "holdout", device="cuda", progress=False)
    return mock.operations.total(), mock.syncs.total()


def check_evaluation_operation_budget():
    """Evaluating one subject stays within a budget of operations and synchronisations."""
    data = simulate_eleven_classes()
    mock = mock_gpu.install()
    for _ in range(2):  # Each kernel is checked at its first use.
        operations, syncs = count_evaluation(mock, quick_preset("recommended"), data)
    assert 100 < operations <= 4000 and 10 < syncs <= 100, (operations, +mock.syncs)


def check_copies_do_not_grow_with_trials():
    """Doubling the trials adds no host-device copies, apart from those that a network makes per epoch."""
    sizes = {"subjects": [1], "classes": 6, "channels": 3, "hold_ms": 600, "fs": 500}
    few_trials, many_trials = (emgtorch.load_dataset("simulated", repetitions=n, **sizes) for n in (6, 12))
    mock = mock_gpu.install()
    for name in sorted(set(PER_WINDOW_PRESETS) - REGRESSOR_PRESETS):
        copies = []
        for data in few_trials, few_trials, many_trials:
            count_evaluation(mock, quick_preset(name, layout="ring"), data)
            copies.append(mock.syncs["a copy between the devices"])
        assert copies[2] - copies[1] < 12, (name, copies)


def check_training_steps_do_not_synchronise():
    import lightning

    data = simulate_eleven_classes(3)
    mock = mock_gpu.install()
    syncs_per_step = []

    class SyncRecorder(lightning.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if index > 1:
                syncs_per_step.append(+mock.syncs)
            mock.syncs.clear()

    training = emgtorch.Training(callbacks=[SyncRecorder()], max_epochs=1)
    for name in "argarch_mlp", "convnet", "end_to_end", "tcn":
        syncs_per_step.clear()
        quick_preset(name, layout="ring", training=training).fit(data, device="cuda")
        assert syncs_per_step and not any(syncs_per_step), (name, syncs_per_step[0])


def check_mock_rejects_invalid_operations():
    """The mock raises where a real device would, and counts synchronisations."""
    mock = mock_gpu.install("mps")
    x = torch.ones(3, device="mps")
    for invalid_call in x.numpy, x.double, lambda: x + torch.ones(3), lambda: torch.ones(3)[x.long()]:
        with pytest.raises((TypeError, RuntimeError)):
            invalid_call()
    x[x > 0]
    assert mock.syncs.pop("index") == 1
    assert (x * 2).sum().item() == 6
    assert mock.syncs.total() == 1


def check_study_on_mps():
    mock_gpu.install("mps")
    settings = [
        "experiment=cepstrum_study",
        "experiment.repeats=1",
        "data.subjects=[1]",
        "data.classes=3",
        "data.repetitions=3",
    ]
    assert emgtorch.runtime.devices.resolve_device("auto").type == "cpu"
    main(["train", "device=mps", "wandb.mode=disabled", *settings])


def check_gpu_script():
    """Every step of scripts/check_gpu.py passes on the mock."""
    from scripts import check_gpu

    mock_gpu.install()
    check_gpu.CHECKED_SERIES = 16
    check_gpu.MIN_TIMED_S = 0
    assert check_gpu.run_steps(
        check_gpu.plan_steps(torch.device("cuda"), (16, 32), TINY_OVERRIDES), Path("check.json")
    )
    steps = json.loads(Path("check.json").read_text(encoding="utf-8"))["steps"]
    assert {step["status"] for step in steps.values()} == {"passed"}
    assert steps["describe"]["device"] == "a mock GPU"
    assert all(time > 0 for time in steps["time GARCH(1,1), triton"]["ns_per_series"].values())


CHECKS_WITH_TRITON = [
    "check_every_preset('cuda')",
    "check_own_method()",
    "check_feature_operation_budget()",
    "check_evaluation_operation_budget()",
    "check_copies_do_not_grow_with_trials()",
    "check_training_steps_do_not_synchronise()",
]
CHECKS = [
    *CHECKS_WITH_TRITON,
    pytest.param("check_gpu_script()", marks=pytest.mark.long),
    pytest.param("check_every_preset('mps')", marks=pytest.mark.long),
    "check_mock_rejects_invalid_operations()",
    "check_study_on_mps()",
]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.slow
def test_on_mock_gpu(check, tmp_path):
    if check in [*CHECKS_WITH_TRITON, "check_gpu_script()"]:
        pytest.importorskip("triton")
    folder = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [folder, *folder.parents[:2]]))}
    code = f"import emgtorch.runtime.devices, test_mock_gpu; test_mock_gpu.{check}"
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
    )
    assert result.returncode == 0, result.stderr[-4000:]
