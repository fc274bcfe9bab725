"""The Lightning logger for W&B, as it is used in a spawned DDP process."""

import pickle
import queue
from multiprocessing.reduction import ForkingPickler
from types import SimpleNamespace

from emgtorch.tracking.tracker import EvaluationLogger

LOGGED_ROWS = queue.Queue()
DEFINITIONS = {}


class FakeRun:
    id = "abc"
    settings = SimpleNamespace(root_dir="job")

    def log(self, row):
        LOGGED_ROWS.put((self, row))

    def define_metric(self, name, **options):
        DEFINITIONS[name] = options


def test_pickled_logger_logs_through_parent_run():
    run = FakeRun()
    evaluation_logger = EvaluationLogger(lambda: run)
    evaluation_logger.make_fit_logger("subject 1")
    logger = evaluation_logger.make_fit_logger("subject 1", fold=3)
    unpickled = pickle.loads(ForkingPickler.dumps(logger))
    unpickled.log_metrics({"train_loss": 0.5, "epoch": 4}, step=3)
    own = {"subject 1/fit 2/train_loss": 0.5, "subject 1/fit 2/epoch": 4, "trainer/global_step": 3}
    shared = {"train_loss": 0.5, "epoch": 4, "fit/subject": "1", "fit/number": 2, "fit/fold": 3}
    assert LOGGED_ROWS.get(timeout=60) == (run, own | shared)
    assert DEFINITIONS["train_loss"]["step_metric"] == "epoch"
    assert (unpickled.version, unpickled.save_dir) == ("abc", "job")
