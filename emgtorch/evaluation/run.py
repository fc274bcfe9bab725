"""Testing a model on a data set: one fit for each subject and fold."""

import hashlib
from collections.abc import Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import as_label
from emgtorch.data.splits import Split
from emgtorch.devices import check_processes, choose_device
from emgtorch.errors import EmgtorchError, noting_warnings, warn
from emgtorch.evaluation.cross_validation import CrossValidator
from emgtorch.evaluation.description import config_of, user_code
from emgtorch.evaluation.plan import AdaptationMode, Control, Plan, split_for
from emgtorch.evaluation.result import Result
from emgtorch.evaluation.subject_files import Finished, read_subject, write_model, write_subject
from emgtorch.evaluation.subject_result import data_digest, score
from emgtorch.evaluation.summary import Summary
from emgtorch.heads.registry import make_head
from emgtorch.kernels.backend import backend_for
from emgtorch.models import storage
from emgtorch.models.model import Model
from emgtorch.ownership import OwnedFolder
from emgtorch.pipeline.reuse import remembering
from emgtorch.runs.folder import run_folder
from emgtorch.terminal import track

EVERYONE = "everyone"
_PROTOCOLS_REST: Any = object()


def _warn_of_gaps(data: Dataset, control: Control) -> None:
    if data.has_targets:
        return
    if control.rest is not None and as_label(control.rest) not in data.labels:
        warn(f"control.rest {control.rest!r} is not among the classes")
    for subject in data.subjects:
        present = {trial.label for trial in data.of(subject)}
        if lacking := [label for label in data.labels if label not in present]:
            warn(f"subject {subject} lacks the classes {lacking}, so its task is easier than the others'")


class _Run:
    """Tests one subject after another.

    With a folder it writes each when done, and skips those already there.
    """

    def __init__(self, model: Model, data: Dataset, plan: Plan, folder: OwnedFolder | None) -> None:
        self.validator = CrossValidator(model, data, plan)
        self.folder = folder
        self.models: dict[str, Model] = {}

    def _digest(self, subject: str) -> str:
        data = self.validator.data
        digest = data_digest(data.trials if self.validator.plan.split.name == "subject" else data.of(subject))
        code = user_code(self.validator.model.config)
        return hashlib.sha256(repr((digest, code)).encode()).hexdigest() if code else digest

    def _resumed(self, subject: str) -> Finished | None:
        finished = self.folder and read_subject(self.folder, subject)
        if self.folder and finished:
            if None in user_code(self.validator.model.config):
                raise EmgtorchError(
                    f"{self.folder.path} holds a run whose parts may have been edited since; "
                    f"{self.folder.advice}, or overwrite it"
                )
            if finished.result.data != self._digest(subject):
                raise EmgtorchError(
                    f"{self.folder.path} holds a run on other recordings of subject {subject}, "
                    "or with other code "
                    f"of your own; {self.folder.advice}, or add overwrite=true"
                )
        return finished or None

    def keep(self, name: str, model: Model) -> None:
        if self.folder:
            write_model(self.folder, name, model)
        else:
            self.models[name] = model

    def finish(self, subject: str) -> Finished:
        if finished := self._resumed(subject):
            return finished
        validator = self.validator
        with remembering(), noting_warnings() as warnings:
            outcome = validator.test(subject)
            result = score(outcome, validator.data, validator.plan)
            self.keep(subject, validator.model_to_keep(outcome, subject))
        finished = Finished(
            replace(result, data=self._digest(subject), warnings=warnings), outcome.predictions
        )
        if self.folder:
            write_subject(self.folder, subject, finished)
        return finished


def _summary(
    model: Model, data: Dataset, plan: Plan, finished: Mapping[str, Finished], warnings: list[str]
) -> Summary:
    named = [trial.targets for trial in data if trial.targets]
    of_subjects = [message for done in finished.values() for message in done.result.warnings]
    return Summary(
        model=model.config.title,
        data=data.name,
        credit=data.credit,
        simulated=data.simulated,
        split=plan.split,
        window=model.config.windowing(data),
        device=str(plan.device),
        backend=backend_for(plan.device),
        control=plan.control,
        subjects={subject: done.result for subject, done in finished.items()},
        labels=[] if data.has_targets else data.labels,
        targets={
            name: unit
            for targets in named
            for name, unit in zip(targets.channels, targets.units, strict=True)
        },
        adapt=plan.adapt,
        warnings=list(dict.fromkeys([*data.warnings, *warnings, *of_subjects])),
    )


def _run(model: Model, data: Dataset, plan: Plan, folder: OwnedFolder | None, progress: bool) -> Result:
    if folder:  # refuse a part that cannot be saved before the work, and not after it
        storage.as_text(model.config.front_end(data).describe() | {"head": make_head(model.config.head).spec})
    run = _Run(model, data, plan, folder)
    subjects = plan.split.tested_subjects(data)
    across_subjects = plan.split.name == "subject"
    with noting_warnings() as warnings:
        _warn_of_gaps(data, plan.control)
    with remembering() if across_subjects else nullcontext():
        finished = {
            subject: run.finish(subject)
            for subject in (track(subjects, "Subjects") if progress else subjects)
        }
        if across_subjects and EVERYONE not in subjects:
            run.keep(EVERYONE, run.validator.fit(data))
    summary = _summary(model, data, plan, finished, warnings)
    result = Result(summary, finished, run.models, config_of(model.config, data, plan))
    if folder:
        result.write(folder)
    return result


def evaluate(
    model: Model,
    data: Dataset,
    split: str | Mapping[str, Any] | Split | None = None,
    *,
    adapt: AdaptationMode = "none",
    vote: int = 1,
    reject: float = 0.0,
    rest: int | str | None = _PROTOCOLS_REST,
    seed: int = 0,
    device: str | torch.device = "auto",
    processes: int = 1,
    folder: str | Path | OwnedFolder | None = None,
    overwrite: bool = False,
    wandb_run: Any = None,
    progress: bool = True,
) -> Result:
    """Fit copies of a model for each subject, and test them on repetitions that they never saw.

    It gives the numbers that `train.py` gives. It leaves `model` as it is, and writes nothing unless asked.

    Args:
        model: A `Decoder` or a `Regressor`, fitted or not.
        data: From `load_dataset` or `Dataset.from_arrays`.
        split: By default the data set's protocol. Or a file of conf/split, such as "kfold", "session" or
            "subject"; or settings such as {"name": "holdout", "test": [3]}.
        adapt: "stream", "unlabelled" or "labelled" tests that way of adapting, with the others beside it.
        vote: For the control scores, which stand beside the accuracy: the windows that vote.
        reject: For those too: the least confidence.
        rest: For those too: the class that moves nothing. By default it is the protocol's.
        seed: For the heads that draw random numbers, and for shuffling.
        device: "auto" takes CUDA where there is one.
        processes: More than one trains networks under DDP.
        folder: Write the run there as it goes. A run that was cut short goes on.
        overwrite: Replace another run in that folder, once this one has finished.
        wandb_run: An open run of W&B to log to.
        progress: Show a progress bar.
    """
    if not isinstance(model, Model) or not isinstance(data, Dataset):
        raise EmgtorchError("evaluate takes a Decoder or a Regressor, and then a Dataset")
    data = data.trimmed()
    chosen = split_for(data, split)
    if rest is _PROTOCOLS_REST:
        rest = data.protocol.rest if data.protocol.rest in data.labels else None
    control = Control(
        1 if chosen.optimistic else vote, reject, rest
    )  # shuffled windows have no order to vote over
    plan = Plan(chosen, adapt, control, seed, choose_device(device), processes)
    check_processes(plan.processes, plan.device)
    with ExitStack() as stack:
        if isinstance(folder, str | Path):
            path = Path(folder).expanduser()
            owned = stack.enter_context(run_folder(path, config_of(model.config, data, plan), overwrite))
            result = _run(model, data, plan, owned, progress)
            result.folder = path
        else:
            result = _run(model, data, plan, folder, progress)
    if wandb_run is not None:
        result.log(wandb_run)
    return result
