"""A Lightning logger for W&B that sends all metrics through a `GuardedRun`, also from DDP processes."""

import functools
import json
import multiprocessing
import threading
from argparse import Namespace
from collections.abc import Iterable, Mapping
from contextlib import suppress
from operator import methodcaller
from typing import Any

import lightning
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from emgtorch.tracking.guarded_run import GuardedRun, RunOperation
from emgtorch.tracking.shared_curves import EPOCH_KEY, LABEL_PREFIX, shared_metrics


class _RunProxy:
    """A proxy for the run in a spawned DDP process, whose calls are piped to the parent's `GuardedRun`."""

    def __init__(self, sender: Any, run: Any) -> None:
        self._sender = sender
        self._run = run

    def __reduce__(self) -> tuple[Any, ...]:
        return _RunProxy, (self._sender, self._run)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._run, name)

    def submit(self, call: RunOperation) -> None:
        self._sender.send(call)

    def log(self, data: Mapping[str, Any], *args: Any, **kwargs: Any) -> None:
        self.submit(methodcaller("log", dict(data), *args, **kwargs))


def _forward_calls(receiver: Any, run: GuardedRun) -> None:
    """Submit the calls that a `_RunProxy` sends, until its pipe is closed."""
    with receiver, suppress(EOFError, OSError):
        while True:
            run.submit(receiver.recv())


def _update_hparams(run: Any, hparams: Mapping[str, Any]) -> None:
    run.config.update({"hparams": hparams}, allow_val_change=True)


class FitLogger(WandbLogger):
    """A `WandbLogger` for the training of one network.

    A row holds each metric twice: under the fit's prefix, and under a key that all fits share.

    Args:
        run: The run to log to.
        prefix: The prefix of this fit's own keys, such as "subject 1/fit 2".
        labels: What tells this fit's rows from others under the shared keys, such as its subject.
        defined_keys: The shared keys that the run has a definition of. The logger adds to this set.
    """

    def __init__(
        self, run: GuardedRun, prefix: str, labels: Mapping[str, Any], defined_keys: set[str]
    ) -> None:
        super().__init__(experiment=run, prefix=prefix, id=run.id, save_dir=run.settings.root_dir)  # type: ignore[arg-type]
        self._guard = run
        self._labels = dict(labels)
        self._defined_keys = defined_keys
        self._trainer: lightning.Trainer | None = None
        self._senders: list[Any] = []

    @property
    def version(self) -> str | None:
        """The run's cached ID. Reading it from the run would attach each DDP process to wandb's service."""
        return self._id

    def log_graph(self, model: Any, input_array: Any = None) -> None:
        """Note the trainer. This is the only call in which Lightning shows it to a logger before the fit."""
        self._trainer = model.trainer
        self._labels["pass"] = "validation" if model.trainer.enable_validation else "final"

    @rank_zero_only
    def log_hyperparams(self, params: dict[str, Any] | Namespace) -> None:
        """Store a module's hyperparameters under "hparams", so that its `seed` cannot replace the job's."""
        if values := vars(params) if isinstance(params, Namespace) else dict(params):
            hparams = json.loads(json.dumps(values, skipkeys=True, default=str))
            self.experiment.submit(functools.partial(_update_hparams, hparams=hparams))

    def _define(self, keys: Iterable[str], **options: Any) -> None:
        """Define each new key by name, as a wildcard would also catch the keys of a user's own run."""
        for key in keys:
            if key not in self._defined_keys and "*" not in key:  # W&B would read it as a wildcard.
                self._defined_keys.add(key)
                # The last value is that of whichever fit came last, so it is no summary of the run.
                self.experiment.submit(methodcaller("define_metric", key, summary="none", **options))

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Log one row, with the fit's own keys, the shared keys and the fit's labels."""
        row: dict[str, Any] = {f"{self._prefix}/{name}": value for name, value in metrics.items()}
        if step is not None:
            row["trainer/global_step"] = step
        if shared := shared_metrics(metrics):
            labels = {LABEL_PREFIX + name: value for name, value in self._labels.items()}
            # Callbacks such as `LearningRateMonitor` call the logger directly, without the epoch.
            labels[EPOCH_KEY] = metrics.get(EPOCH_KEY, self._trainer.current_epoch if self._trainer else 0)
            self._define(labels, hidden=True)
            self._define(shared, step_metric=EPOCH_KEY)
            row |= shared | labels
        self.experiment.log(row)

    def __getstate__(self) -> dict[str, Any]:
        """Replace the run by a `_RunProxy` when Lightning pickles the logger for a spawned process."""
        receiver, sender = multiprocessing.Pipe(duplex=False)
        self._senders.append(sender)  # The pipe must stay open until the child process has started.
        threading.Thread(target=_forward_calls, args=(receiver, self._guard), daemon=True).start()
        proxy = _RunProxy(sender, self._guard.wrapped)
        return self.__dict__ | {"_experiment": proxy, "_guard": None, "_trainer": None, "_senders": []}
