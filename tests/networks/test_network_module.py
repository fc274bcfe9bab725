"""Logged metrics and progress output, checked against values that are computed without Lightning."""

import io
import re
import sys

import pytest
import torch
from conftest import assert_close
from lightning.pytorch.callbacks import LambdaCallback
from recording_logger import RecordingLogger
from synthetic_heads import make_blobs, make_examples, prepare_head
from torch.nn.functional import cross_entropy

from emgtorch import Training
from emgtorch.heads.context import FitContext
from emgtorch.networks import batches, callbacks
from emgtorch.networks.fit_state import FitState
from emgtorch.networks.fitting import _checkpoint_name, train

X, Y = (torch.tensor(values) for values in make_blobs(80))
X = X.float()


def linear(inputs, outputs, batch_size=8):
    return torch.nn.Linear(inputs, outputs)


def train_linear(y, epochs=2, lr=0.0, network=None, **settings):
    """Train a linear network, by default with a learning rate of 0, on 64 windows. Another 16 validate."""
    network = network or prepare_head(linear, 5, 3, regression=y.ndim == 2)
    training = Training(optimizer=lambda weights: torch.optim.SGD(weights, lr), **settings)
    splits = make_examples(X[:64], y[:64]), make_examples(X[64:], y[64:])
    return network, train(network, *splits, epochs, FitContext(training=training))


@pytest.mark.parametrize("y", [Y, X[:, :3] / 2], ids=["classes", "targets"])
def test_the_losses_and_the_score_are_means_over_the_windows(y, monkeypatch):
    monkeypatch.setattr(batches, "_VALIDATION_BATCH_SIZE", 10)
    logger = RecordingLogger()
    network, history = train_linear(y, logger=logger)
    scores = network.score(X).detach()
    loss = cross_entropy if y.ndim == 1 else torch.nn.functional.mse_loss
    assert_close(history.training, [loss(scores[:64], y[:64])] * 2, 1e-5)
    assert_close(list(history.validation.values()), [loss(scores[64:], y[64:])] * 2, 1e-5)
    if y.ndim == 1:
        name = "val_accuracy"
        expected = (scores[64:].argmax(1) == y[64:]).float().mean()
    else:
        name = "val_r2"
        expected = (1 - (scores - y)[64:].square().mean(0) / y[64:].var(0, correction=0)).mean()
    assert_close(list(logger.values[name].values()), [expected] * 2, 1e-5)
    assert set(logger.values["learning_rate"].values()) == {0}


def test_step_loss_is_logged_every_n_steps():
    logger = RecordingLogger()
    losses = []
    recorder = LambdaCallback(on_train_batch_end=lambda _, __, out, *more: losses.append(float(out["loss"])))
    train_linear(Y, logger=logger, log_every_n_steps=4, callbacks=[recorder])
    assert logger.values["train_loss_step"] == pytest.approx({step: losses[step] for step in (3, 7, 11, 15)})


@pytest.mark.parametrize("count", [1, 2, 3])
def test_loss_is_the_mean_over_all_outputs(count):
    network = prepare_head(linear, 5, 3)
    network.outputs_and_targets = lambda x, y: [(k * network.score(x), y) for k in range(1, 1 + count)]
    history = train_linear(Y, epochs=1, network=network)[1]
    losses = [cross_entropy(*pair) for pair in network.outputs_and_targets(X[:64], Y[:64])]
    assert_close(history.training[0], sum(losses) / count, 1e-5)


def test_fits_that_differ_only_in_their_windows_get_different_checkpoints():
    fit = FitState(prepare_head(linear, 5, 3), Training(), 0, is_regression=False, has_validation=False)
    other = torch.cat([X[:70], -X[70:]])
    first, again, changed = (_checkpoint_name(fit, make_examples(x, Y), None, 2, 1) for x in (X, X, other))
    assert first == again != changed
    augmented = make_examples(X, Y, indices=torch.arange(len(Y)), read_augmented=lambda rows: -X[rows])
    assert _checkpoint_name(fit, augmented, None, 2, 1) != first


@pytest.mark.parametrize(("frequency", "halvings"), [(1, [0, 0, 1, 2, 3]), (2, [0, 0, 0, 0, 1])])
def test_a_plateau_scheduler_steps_once_after_each_of_its_epochs(frequency, halvings):
    def scheduler(optimizer):
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0, eps=0)
        return {"scheduler": plateau, "monitor": "val_loss", "frequency": frequency}

    logger = RecordingLogger()
    train_linear(Y, epochs=5, lr=1e-12, scheduler=scheduler, logger=logger)
    assert_close(
        [1e12 * lr for lr in logger.values["learning_rate"].values()], [0.5**k for k in halvings], 1e-5
    )


class FakeTerminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_lines_are_rate_limited_without_a_terminal(monkeypatch, capsys):
    train_linear(Y)
    assert "Training" not in capsys.readouterr().err
    monkeypatch.setattr(callbacks, "_LOG_INTERVAL_S", -1)
    _, history = train_linear(Y)
    last = capsys.readouterr().err.splitlines()[-1]
    shown = dict(re.findall(r"(\w+) ([\d.]+)(?:,|$)", last))
    assert last.startswith("Training: epoch 1/2, ")
    assert shown.keys() == {"train_loss", "val_loss", "val_accuracy"}
    assert shown["train_loss"] == f"{history.training[0]:.4g}"
    train_linear(Y, enable_progress_bar=False)
    assert "Training" not in capsys.readouterr().err


def test_a_terminal_gets_one_bar_over_all_the_steps(monkeypatch):
    monkeypatch.setattr(callbacks, "_BAR_DELAY_S", 0)
    monkeypatch.setattr("tqdm.std._screen_shape_wrapper", lambda: lambda _: (39, 24))
    monkeypatch.setattr(sys, "stderr", FakeTerminal())
    train_linear(Y, epochs=3)
    assert re.match(r"\rTraining: +0%.* 0/24 ", sys.stderr.getvalue())
    assert "\n" not in sys.stderr.getvalue()
    assert re.match(r"\rTraining: [^\r]* 0/24 \[00:00<\?\]\r", sys.stderr.getvalue())
