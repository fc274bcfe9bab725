"""A fit that is interrupted in any epoch of either pass resumes exactly. The data is simulated."""

import shutil
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import lightning
import pytest
import torch
from own_methods import Manual, Scheduled
from torch import nn
from torch.optim import lr_scheduler

import emgtorch
from emgtorch import Decoder, Detector, EmgtorchWarning, Regressor, Training
from emgtorch.training.history import LossHistory

EPOCHS = 3
SCHEDULERS = {
    "none": None,
    "cosine": lr_scheduler.CosineAnnealingLR,
    "step": partial(lr_scheduler.StepLR, step_size=1, gamma=0.5),
    "one_cycle": partial(lr_scheduler.OneCycleLR, max_lr=0.01),
    # No epoch improves by this threshold, so every epoch lowers the learning rate.
    "plateau": partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.99),
}
CLASSIFIERS = "mlp", "convnet", "tcn", "end_to_end", "fusion", "custom"
DETECTORS = "gesture_gru", "gesture_tcn"
OWN_MODULES = {"scheduled": Scheduled, "manual": Manual}
QUICK = {("mlp", "none"), ("mlp", "plateau"), ("convnet", "one_cycle")}
HOOK = SimpleNamespace(action=None)


def with_dropout(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, outputs))


class InEachEpoch(lightning.Callback):
    """Call `HOOK.action` in the middle of each epoch."""

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        if index == 1:
            HOOK.action()


def make_model(network, **settings):
    training = Training(
        callbacks=[InEachEpoch()], checkpoint_s=0, max_epochs=EPOCHS, limit_train_batches=3, **settings
    )
    if network in DETECTORS:
        return Detector(head=network, augment=["gain"], training=training)
    if network == "gru":
        return Regressor(["rms"], {"gru": {"hidden": 8, "span": 8}}, augment=["gain"], training=training)
    heads = {"custom": with_dropout, "end_to_end": {"end_to_end": {"features": ["rms"]}}} | OWN_MODULES
    head = heads.get(network, network)
    return Decoder(["htd"], head, augment=["gain"], training=training)


def weights_and_curves(fitted):
    head = fitted.pipeline.scoring.head
    return head.state_dict() | {"curves": torch.tensor([*head.curves["loss"].series.values()])}


@pytest.fixture(autouse=True)
def _run_all_epochs_on_little_data(monkeypatch):
    monkeypatch.setattr("emgtorch.networks.gesture_gru._AUGMENTED_BURSTS", 100)
    monkeypatch.setattr(LossHistory, "best_epochs", lambda _: EPOCHS)


@pytest.fixture(scope="module")
def few_gestures():
    return emgtorch.load_dataset(
        "simulated_gestures", subjects=[1], gestures=2, repetitions=2, background_s=30
    )


@pytest.mark.parametrize(
    ("network", "scheduler"),
    [
        pytest.param(network, name, marks=() if (network, name) in QUICK else pytest.mark.slow)
        for network in (*CLASSIFIERS, "gru", *DETECTORS)
        for name in SCHEDULERS
    ]
    + [(network, "none") for network in OWN_MODULES],
)
def test_a_fit_resumes_from_every_epoch_to_the_same_weights(
    network, scheduler, request, tmp_path, monkeypatch
):
    data = request.getfixturevalue(
        "few_gestures" if network in DETECTORS else "forces" if network == "gru" else "tiny"
    )
    folder = tmp_path / "checkpoints"
    snapshots = []
    folder.mkdir()

    def fit(checkpoints):
        return weights_and_curves(
            make_model(network, scheduler=SCHEDULERS[scheduler], checkpoints=checkpoints).fit(data)
        )

    # Each snapshot of the folder is what a process that was killed at that moment would leave.
    monkeypatch.setattr(
        HOOK, "action", lambda: snapshots.append(shutil.copytree(folder, tmp_path / str(len(snapshots))))
    )
    expected = fit(folder)
    assert len(snapshots) >= (1 if network == "gesture_tcn" else 2) * EPOCHS
    for index, snapshot in enumerate(snapshots[1:], 1):
        epochs = []
        monkeypatch.setattr(HOOK, "action", partial(epochs.append, None))
        torch.testing.assert_close(fit(snapshot), expected, rtol=0, atol=0, equal_nan=True)
        finished_passes, epoch = divmod(index, EPOCHS)
        # A finished pass repeats its last epoch, after which it writes no checkpoint.
        assert len(epochs) == len(snapshots) - finished_passes * (EPOCHS - 1) - epoch
        assert not snapshot.exists()


def interrupt(monkeypatch, unfitted, data, epoch):
    """Start a fit, and abort it with an exception after `epoch` complete epochs."""
    steps = iter(range(epoch))
    monkeypatch.setattr(HOOK, "action", lambda: next(steps, None) is not None or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        unfitted.fit(data)
    monkeypatch.setattr(HOOK, "action", lambda: None)


def sgd(lr):
    return {"optimizer": lambda weights: torch.optim.SGD(weights, lr)}


def weighted_loss(first):
    return {"loss": lambda scores, y: nn.functional.cross_entropy(scores, y, torch.tensor([first, 1.0, 1.0]))}


@pytest.mark.parametrize("settings", [sgd, weighted_loss])
def test_checkpoint_with_different_settings_is_not_resumed(settings, tiny, tmp_path, monkeypatch):
    interrupt(monkeypatch, make_model("mlp", checkpoints=tmp_path, **settings(0.1)), tiny, 2)
    with pytest.warns(EmgtorchWarning, match="written with other settings"):
        changed = make_model("mlp", checkpoints=tmp_path, **settings(0.01)).fit(tiny)
    fresh = make_model("mlp", **settings(0.01)).fit(tiny)
    torch.testing.assert_close(weights_and_curves(changed), weights_and_curves(fresh), rtol=0, atol=0)


def test_settings_without_a_fingerprint_get_no_checkpoint(tiny, tmp_path, monkeypatch):
    learning_rates = (lr for lr in [0.1, 0.1])
    unfitted = make_model(
        "mlp", checkpoints=tmp_path, optimizer=lambda weights: torch.optim.SGD(weights, next(learning_rates))
    )
    with pytest.warns(EmgtorchWarning, match="no checkpoint is read or written"):
        interrupt(monkeypatch, unfitted, tiny, 2)
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_of_format_1_is_resumed(tiny, tmp_path, monkeypatch):
    """Release 0.4 wrote the file after two epochs. It is renamed, as names depend on the CPU's rounding."""

    def small(**settings):
        training = Training(callbacks=[InEachEpoch()], checkpoint_s=0, max_epochs=EPOCHS, **settings)
        return Decoder(["rms"], {"mlp": {"hidden": 4}}, training=training)

    interrupt(monkeypatch, small(checkpoints=tmp_path), tiny, 2)
    (file,) = tmp_path.iterdir()
    shutil.copy(Path(__file__).parents[1] / "stored/format_1/fit.ckpt", file)
    with pytest.warns(EmgtorchWarning, match="from release 0.4"):
        resumed = small(checkpoints=tmp_path).fit(tiny)
    torch.testing.assert_close(
        weights_and_curves(resumed), weights_and_curves(small().fit(tiny)), rtol=1e-3, atol=1e-3
    )
