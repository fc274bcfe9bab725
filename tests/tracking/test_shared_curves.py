"""W&B curves under keys that all subjects and folds share."""

from types import SimpleNamespace
from unittest import mock

import lightning
import pytest
from lightning.pytorch.callbacks import LearningRateMonitor
from synthetic_runs import make_noise_dataset, make_summary
from wandb_server import server  # noqa: F401

import emgtorch
from emgtorch.heads.base import Curve
from emgtorch.tracking.shared_curves import log_mean_loss
from emgtorch.tracking.tracker import EvaluationLogger, Tracking

N_EPOCHS = 2


class RecordingRun:
    id = "abc"
    settings = SimpleNamespace(root_dir="job")

    def __init__(self):
        self.rows = []
        self.definitions = {}
        self.config = mock.Mock()

    def log(self, row):
        self.rows.append(row)

    def define_metric(self, name, **options):
        assert not any(name in row for row in self.rows), "a definition applies only to later rows"
        self.definitions[name] = options


class LogsOwnMetrics(lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        module.log_dict({"domain_loss": 0.25, "accuracy": -1.0, "test/accuracy": -1.0})


def make_network(*callbacks):
    training = emgtorch.Training(callbacks=list(callbacks))
    return emgtorch.Decoder(["rms"], {"mlp": {"epochs": N_EPOCHS}}, training=training)


def test_rows_without_an_epoch_get_the_trainers_and_media_is_not_repeated():
    run = RecordingRun()
    evaluation_logger = EvaluationLogger(lambda: run)
    logger = evaluation_logger.make_fit_logger("everyone")
    logger.log_graph(SimpleNamespace(trainer=SimpleNamespace(enable_validation=False, current_epoch=7)))
    logger.log_metrics({"lr-AdamW": 0.1}, step=70)
    logger.log_metrics({"filters": ["an image"]})
    evaluation_logger.flush()
    assert (run.rows[0]["lr-AdamW"], run.rows[0]["epoch"], run.rows[0]["fit/pass"]) == (0.1, 7, "final")
    assert run.rows[1] == {"everyone/fit 1/filters": ["an image"]}
    assert run.definitions["lr-AdamW"] == {"step_metric": "epoch", "summary": "none"}


def test_hyperparameters_of_a_module_do_not_replace_the_jobs_config():
    run = RecordingRun()
    evaluation_logger = EvaluationLogger(lambda: run)
    evaluation_logger.make_fit_logger("everyone").log_hyperparams({"seed": 7, "activation": abs})
    evaluation_logger.flush()
    assert run.config.update.call_args.args == ({"hparams": {"seed": 7, "activation": str(abs)}},)


def test_mean_loss_keeps_the_last_value_of_a_subject_that_stopped_early():
    summary = make_summary([0.7, 0.8])
    for result, losses in zip(summary.subjects.values(), ([4.0, 2.0, 1.0], [2.0, 3.0]), strict=True):
        result.curves["loss"] = Curve("epoch", "cross-entropy", {"validation": losses})
    run = RecordingRun()
    log_mean_loss(run, summary)
    log_mean_loss(run, make_summary())  # A model without a network has no such curve.
    assert [(row["mean loss/epoch"], row["mean loss/validation"]) for row in run.rows] == [
        (0, 3.0),
        (1, 2.5),
        (2, 2.0),
    ]


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_server_gets_shared_curves_beside_each_fits_own(server, tmp_path):  # noqa: F811
    model = make_network(LogsOwnMetrics(), LearningRateMonitor("epoch"))
    with Tracking("online").run(tmp_path, "job", {}, None, []) as run:
        data = make_noise_dataset(subjects=2)
        result = emgtorch.evaluate(model, data, "holdout", wandb_run=run(), progress=False)
    (run_id,) = server.runs
    history = server.history(run_id)

    def points(key):
        return [(row["fit/subject"], row["fit/pass"], row["epoch"]) for row in history if key in row]

    assert points("val_loss") == [(s, "validation", epoch) for s in "12" for epoch in range(N_EPOCHS)]
    assert {point[:2] for point in points("train_loss")} == {
        (s, p) for s in "12" for p in ("validation", "final")
    }
    assert points("domain_loss") == points("curves/accuracy") == points("lr-AdamW") == points("train_loss")
    for row in history:
        if "val_loss" in row:
            assert row["val_loss"] == row[f"subject {row['fit/subject']}/fit {row['fit/number']}/val_loss"]
    assert [row["mean loss/epoch"] for row in history if "mean loss/validation" in row] == [*range(N_EPOCHS)]
    for key in "accuracy", "test/accuracy":
        assert [row[key] for row in history if key in row] == [result.accuracy]


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_rows_name_their_fold():
    run = mock.Mock(id="abc", settings=RecordingRun.settings)
    split = {"name": "kfold", "folds": 2}
    emgtorch.evaluate(make_network(), make_noise_dataset(subjects=1), split, wandb_run=run, progress=False)
    rows = [call.args[0] for call in run.log.call_args_list]
    # The last fit, on all repetitions, is saved but not tested.
    assert [row["fit/fold"] for row in rows if "val_loss" in row][::N_EPOCHS] == [1, 2, None]
