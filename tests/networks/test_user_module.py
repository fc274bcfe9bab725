"""A user's own `LightningModule` as a head: its steps, optimizers and logs are used, on simulated data."""

import copy
import functools
import pickle
from dataclasses import replace

import lightning
import pytest
import torch
from conftest import assert_close
from own_methods import Manual, Penalised, Plain, Scheduled
from recording_logger import RecordingLogger
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

import emgtorch
from emgtorch import Decoder, Regressor, Training


class Recorder(lightning.Callback):
    """Keeps the initial module, the batches and the last metrics of each training pass."""

    def __init__(self):
        self.passes = []

    def on_train_start(self, trainer, module):
        self.passes.append({"initial": copy.deepcopy(module.layer), "batches": [], "epochs": []})

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.passes[-1]["batches"].append(batch)

    def on_train_epoch_start(self, trainer, module):
        self.passes[-1]["epochs"].append(trainer.optimizers[0].param_groups[0]["lr"])


def fit(head, data, epochs=2, model=Decoder, **settings):
    """Return the fitted model, and the record of its two training passes."""
    recorder = Recorder()
    training = Training(callbacks=[recorder], max_epochs=epochs, **settings)
    return model(["mav", "wl"], head, training=training).fit(data), recorder.passes


def trained_module(model):
    return model.pipeline.scoring.head.module


@pytest.mark.parametrize("head", [Penalised, Manual, lambda inputs, outputs: Penalised(inputs, outputs)])
def test_the_weights_equal_those_of_a_plain_loop_over_the_same_batches(head, tiny):
    model, (_, final) = fit(head, tiny, average=False, gradient_clip_val=None)
    layer = final["initial"]
    optimizer = torch.optim.SGD(layer.parameters(), 0.05)
    for x, y in final["batches"]:
        optimizer.zero_grad()
        (cross_entropy(layer(x), y) + 0.1 * layer.weight.abs().sum()).backward()
        optimizer.step()
    assert len(final["batches"]) >= 8
    assert_close(trained_module(model).layer.weight, layer.weight, 1e-6)


def test_a_module_without_training_methods_trains_like_a_plain_network(tiny):
    own, plain = (
        Decoder(["mav"], head, training=Training(max_epochs=2)).fit(tiny).as_module().parameters()
        for head in (Plain, lambda inputs, outputs: nn.Linear(inputs, outputs))
    )
    torch.testing.assert_close(list(own), list(plain), rtol=0, atol=0)


def test_its_own_validation_loss_chooses_the_number_of_epochs(tiny):
    class BestAtThree(Penalised):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", abs(self.current_epoch - 2.0))

    model, (_, final) = fit(BestAtThree, tiny, epochs=5)
    assert model.pipeline.scoring.head.curves["loss"].series["validation"] == [2, 1, 0, 1, 2]
    assert len(final["epochs"]) == 3


def test_a_validation_loss_that_is_logged_after_the_epoch_is_used_too(tiny):
    class LogsLate(Penalised):
        def on_validation_epoch_end(self):
            self.log("val_loss", 10.0 + self.current_epoch)

    model, _ = fit(LogsLate, tiny, epochs=3)
    assert model.pipeline.scoring.head.curves["loss"].series["validation"] == [10, 11, 12]


def test_its_logs_reach_the_logger_beside_the_default_metrics(tiny):
    class Validating(Penalised):
        def validation_step(self, batch, batch_idx):
            self.log("val_task_loss", cross_entropy(self(batch[0]), batch[1]))

    logger = RecordingLogger()
    fit(Validating, tiny, logger=logger)
    assert {"penalty", "train_loss", "val_accuracy", "learning_rate"} <= logger.values.keys()
    assert logger.values["val_loss"] == pytest.approx(logger.values["val_task_loss"])


@pytest.mark.parametrize("report", ["return", "manual_backward", "nothing"])
def test_manual_optimization_records_the_loss_that_it_reports(report, tiny):
    class Reporting(Plain):
        def __init__(self, inputs, outputs):
            super().__init__(inputs, outputs)
            self.automatic_optimization = False
            nn.init.zeros_(self.layer.weight), nn.init.zeros_(self.layer.bias)

        def training_step(self, batch, batch_idx):
            if report != "nothing":
                for value in 2, 3:
                    self.manual_backward(0 * self(batch[0]).sum() + value)
            return {"loss": torch.tensor(7.0)} if report == "return" else None

    model, _ = fit(Reporting, tiny, epochs=1)
    expected = {"return": 7, "manual_backward": 5, "nothing": torch.tensor(3.0).log().item()}[report]
    assert model.pipeline.scoring.head.curves["loss"].series["training"] == pytest.approx([expected])


def test_a_scheduler_of_the_validation_loss_steps_in_both_passes(tiny, monkeypatch):
    monkeypatch.setattr("emgtorch.training.history.LossHistory.best_epochs", lambda _: 4)
    _, passes = fit(Scheduled, tiny, epochs=4)
    assert [record["epochs"] for record in passes] == [pytest.approx([0.05, 0.05, 0.025, 0.0125])] * 2


def test_its_hooks_and_private_names_are_left_alone(tiny):
    calls = []

    class Hooked(Penalised):
        history = network = metric = settings = seed = "the user's"

        def on_fit_start(self):
            calls.append({self.history, self.network, self.metric, self.settings, self.seed})

        def on_validation_end(self):
            calls.append("validation")

        def on_train_epoch_end(self):
            calls.append("epoch")

    fit(Hooked, tiny, epochs=1)
    assert calls == [{"the user's"}, "validation", "epoch", {"the user's"}, "epoch"]


def test_the_fitted_module_is_the_users_class_without_the_trainer(tiny):
    model, _ = fit(Penalised, tiny)
    module = trained_module(model)
    assert type(module) is Penalised
    assert list(module.state_dict()) == ["layer.weight", "layer.bias"]
    assert not [name for name in dir(module) if name.startswith("emgtorch")]
    with pytest.raises(RuntimeError, match="not attached"):
        _ = module.trainer
    assert pickle.loads(pickle.dumps(module)).layer.weight.equal(module.layer.weight)


def test_batch_info_names_each_windows_subject_session_and_trial():
    # Each trial has a constant amplitude that identifies it.
    signals = [torch.tensor([1.0, -1.0]).repeat(1, 200) * (k + 1) for k in range(12)]
    data = emgtorch.Dataset.from_arrays(signals, ["a", "b"] * 6, fs=200.0)
    trials = [replace(t, subject="zyx"[k // 4], session="qp"[k % 4 // 2]) for k, t in enumerate(data)]
    _, passes = fit(Penalised, replace(data, trials=trials), batch_info=True)
    origins = {}
    for x, y, info in passes[1]["batches"]:
        assert {name: values.dtype for name, values in info.items()} == dict.fromkeys(info, torch.int64)
        columns = x[:, 0], y, info["subject"], info["session"], info["trial"]
        origins |= {
            round(level, 3): rest for level, *rest in zip(*(c.tolist() for c in columns), strict=True)
        }
    by_amplitude = [origins[level] for level in sorted(origins)]
    assert len({trial for *_, trial in by_amplitude}) == 12
    assert [(y, session) for y, _, session, _ in by_amplitude] == [(k % 2, k % 4 // 2) for k in range(12)]
    assert [len({subject for _, subject, *_ in by_amplitude[k : k + 4]}) for k in (0, 4, 8)] == [1, 1, 1]
    assert {subject for _, subject, *_ in by_amplitude} == {0, 1, 2}


def test_unpacking_the_wrong_kind_of_batch_names_the_setting(tiny):
    with pytest.raises(ValueError, match=r"a batch of 3 items\. It is \(x, y\), or .*batch_info=True"):
        fit(Manual, tiny, batch_info=True)


def test_a_class_of_three_arguments_gets_raw_windows(tiny):
    class Raw(Plain):
        def __init__(self, channels, samples, outputs):
            super().__init__(channels, outputs)

        def forward(self, x):
            return self.layer(x.std(2))

    _, passes = fit(Raw, tiny, epochs=1)
    assert passes[0]["batches"][0][0].shape[1:] == (3, tiny.protocol.length_ms)


def test_a_regressor_gets_standardised_targets(forces):
    class Regressing(Plain):
        def training_step(self, batch, batch_idx):
            return mse_loss(self(batch[0]), batch[1])

    _, (_, final) = fit(Regressing, forces, epochs=1, model=Regressor)
    y = torch.cat([y for _, y in final["batches"]])
    assert_close(y.std(0), torch.ones(y.shape[1]), 0.01)


def test_a_setting_applies_where_the_module_has_no_method_for_it(tiny):
    class OnlyStep(Plain):
        def training_step(self, batch, batch_idx):
            return cross_entropy(self(batch[0]), batch[1])

    model, (_, final) = fit(OnlyStep, tiny, optimizer=functools.partial(torch.optim.SGD, lr=0.0))
    assert trained_module(model).layer.weight.equal(final["initial"].weight)


@pytest.mark.slow
@pytest.mark.parametrize("head", [Penalised, Manual])
def test_two_spawned_processes_train_the_module(head, tiny, monkeypatch, request):
    monkeypatch.setenv("PYTHONPATH", f"{request.config.rootpath}:{request.config.rootpath / 'tests'}")
    data = tiny.select(repetitions=[1])  # One repetition leaves no validation pass.
    settings = {"max_epochs": 2, "average": False, "gradient_clip_val": None}
    single, spawned = (
        trained_module(Decoder(["mav"], head, training=Training(**settings)).fit(data, processes=processes))
        for processes in (1, 2)
    )
    assert_close(spawned.layer.weight, single.layer.weight, 0.02)
