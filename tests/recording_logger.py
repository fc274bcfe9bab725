"""A Lightning logger that keeps each metric's values by step."""

from lightning.pytorch.loggers.logger import DummyLogger


class RecordingLogger(DummyLogger):
    def __init__(self):
        super().__init__()
        self.values = {}

    def log_metrics(self, metrics, step=None):
        for name, value in metrics.items():
            self.values.setdefault(name, {})[step] = value
