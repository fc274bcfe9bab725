"""Settings that conflict with a user's `LightningModule` are refused by name, before any work."""

import pytest
import pytorch_lightning
import torch
from own_methods import Manual, Penalised, Plain
from torch import nn

import emgtorch
from emgtorch import Decoder, EmgtorchError, EmgtorchWarning, Training
from emgtorch.heads.registry import USER_HEADS, make_head


@pytest.fixture
def _no_features(monkeypatch):
    monkeypatch.setattr("emgtorch.models.fitting.training_set", lambda *_, **__: pytest.fail("work began"))


@pytest.fixture
def _registered():
    emgtorch.head(Penalised), emgtorch.head(Plain)
    yield
    del USER_HEADS["Penalised"], USER_HEADS["Plain"]


def build_manual(inputs, outputs):
    return Manual(inputs, outputs)


@pytest.mark.usefixtures("_no_features")
@pytest.mark.parametrize(
    ("head", "settings", "message"),
    [
        (
            Penalised,
            {"optimizer": torch.optim.Adam},
            "optimizer conflicts with Penalised.configure_optimizers",
        ),
        (Penalised, {"scheduler": torch.optim.lr_scheduler.CosineAnnealingLR}, "scheduler conflicts with"),
        (Penalised, {"loss": nn.CrossEntropyLoss()}, "loss conflicts with Penalised.training_step"),
        (build_manual, {"loss": nn.CrossEntropyLoss()}, "loss conflicts with build_manual.training_step"),
        (Manual, {"gradient_clip_val": 1.0}, "gradient_clip_val conflicts with the manual optimization"),
        (Manual, {"accumulate_grad_batches": 2}, "accumulate_grad_batches conflicts with the manual"),
        (
            {"ensemble": {"members": ["lda", Manual]}},
            {"gradient_clip_val": 1.0},
            "gradient_clip_val conflicts",
        ),
    ],
)
def test_a_conflicting_setting_is_refused(head, settings, message, tiny):
    with pytest.raises(EmgtorchError, match=message):
        Decoder(["mav"], head, training=Training(**settings)).fit(tiny)


def test_a_refused_evaluation_writes_no_folder(tiny, tmp_path):
    with pytest.raises(EmgtorchError, match="optimizer conflicts"):
        model = Decoder(["mav"], Penalised, training=Training(optimizer=torch.optim.Adam))
        emgtorch.evaluate(model, tiny, folder=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.usefixtures("_no_features", "_registered")
def test_an_unused_learning_rate_is_refused_and_not_listed(tiny):
    assert "learning_rate" in make_head("Plain").spec["Plain"]
    assert make_head("Penalised").spec == {
        "Penalised": {"epochs": 40, "patience": 6, "batch_size": 64, "weight": 0.1, "lr": 0.05}
    }
    with pytest.raises(EmgtorchError, match=r"learning_rate conflicts with Penalised\.configure_optimizers"):
        Decoder(["mav"], {"Penalised": {"learning_rate": 0.1}}).fit(tiny)


@pytest.mark.usefixtures("_no_features")
def test_a_module_of_the_other_lightning_package_is_refused(tiny):
    class Other(pytorch_lightning.LightningModule):
        def __init__(self, inputs, outputs):
            super().__init__()

        def training_step(self, batch, batch_idx): ...

    with pytest.raises(EmgtorchError, match="import lightning instead of pytorch_lightning"):
        Decoder(["mav"], Other).fit(tiny)


def test_the_training_step_of_a_plain_module_gets_a_warning(tiny):
    class NotLightning(nn.Linear):
        def training_step(self, batch, batch_idx): ...

    with pytest.warns(EmgtorchWarning, match=r"NotLightning\.training_step runs only in a subclass"):
        Decoder(["mav"], NotLightning, training=Training(max_epochs=1)).fit(tiny)


def test_batch_info_without_a_module_to_read_it_gets_a_warning(tiny):
    with pytest.warns(EmgtorchWarning, match="batch_info has no effect"):
        Decoder(["mav"], "mlp", training=Training(max_epochs=1, batch_info=True)).fit(tiny)


def test_a_modules_own_loader_gets_a_warning(tiny):
    class Loading(Plain):
        def train_dataloader(self): ...

    with pytest.warns(EmgtorchWarning, match=r"Loading\.train_dataloader is not used"):
        Decoder(["mav"], Loading, training=Training(max_epochs=1)).fit(tiny)
