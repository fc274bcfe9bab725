"""A training run: one model for each subject, with the results in a folder."""

import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from emgtorch.data.dataset import Trial
from emgtorch.data.recording import as_label
from emgtorch.data.splits import Split
from emgtorch.errors import EmgtorchError, EmgtorchWarning
from emgtorch.kernels.backend import backend_for
from emgtorch.terminal import track
from emgtorch.training import metrics
from emgtorch.training.evaluation import Evaluator
from emgtorch.training.metrics import SCORES, Estimate
from emgtorch.training.run_folder import file_name, read_result, write_result
from emgtorch.training.settings import Control, Model


def _digest(trials: Sequence[Trial]) -> str:
    return hashlib.sha256(
        repr([(t.digest, t.label, t.repetition, t.session) for t in trials]).encode()
    ).hexdigest()


def _listing(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    return [
        {
            "subject": t.subject,
            "session": t.session,
            "label": t.label,
            "repetition": t.repetition,
            "source": t.source,
        }
        for t in trials
    ]


def _run_subject(
    evaluator: Evaluator, model: Model, split: Split, control: Control, subject: str, folder: Path
) -> dict[str, Any]:
    dataset, file = evaluator.dataset, folder / "subjects" / f"{file_name(subject)}.json"
    digest = _digest(dataset.trials if split.name == "subject" else dataset.of(subject))
    if file.exists():
        result = read_result(file)
        if result["data"] != digest:
            raise EmgtorchError(
                f"{folder} holds a run on other recordings of subject {subject}; "
                "choose another hydra.run.dir, or add overwrite=true"
            )
        return result
    outcome = evaluator.evaluate(model, split, subject)
    decoder = outcome.decoder
    if (
        len(outcome.folds) > 1 or split.optimistic
    ):  # every window was tested, so the saved model may learn from all
        table = evaluator.table(model, [subject])
        decoder = evaluator.fit(model, table, torch.ones_like(table.trial, dtype=torch.bool))
    decoder.save(folder / "models" / file_name(subject), overwrite=True)
    rest = None if control.rest is None else as_label(control.rest)
    result = {
        "data": digest,
        "scores": metrics.scores(outcome),
        "control": metrics.control_scores(
            outcome, control, dataset.labels.index(rest) if rest in dataset.labels else None
        ),
        "accuracy_without": outcome.without,
        "curves": {name: asdict(curve) for name, curve in outcome.curves.items()},
        "folds": [{"train": _listing(fold.train), "test": _listing(fold.test)} for fold in outcome.folds],
    }
    write_result(file, result)
    return result


def train(evaluator: Evaluator, model: Model, split: Split, control: Control, folder: Path) -> dict[str, Any]:
    """Evaluate and save each subject's model, skipping those already done. Write and return the metrics."""
    dataset = evaluator.dataset
    if control.rest is not None and as_label(control.rest) not in dataset.labels:
        warnings.warn(
            f"control.rest {control.rest!r} is not among the classes", EmgtorchWarning, stacklevel=2
        )
    if split.optimistic and control.vote > 1:
        control = replace(control, vote=1)  # shuffled windows have no order to vote over
    results = {
        s: _run_subject(evaluator, model, split, control, s, folder)
        for s in track(dataset.subjects, "Subjects")
    }

    def means(section: str) -> dict[str, float]:
        parts = [result[section] for result in results.values()]
        return {name: Estimate.of([part[name] for part in parts if name in part]).mean for name in parts[0]}

    estimates = {
        name: Estimate.of([result["scores"][name] for result in results.values()]) for name in SCORES
    }
    summary = {
        **{name: estimate.mean for name, estimate in estimates.items()},
        "margins": {name: estimate.margin for name, estimate in estimates.items()},
        "model": model.name,
        "data": dataset.name,
        "credit": dataset.credit,
        "simulated": dataset.simulated,
        "split": asdict(split),
        "optimistic": split.optimistic,
        "window": asdict(model.window),
        "device": str(evaluator.device),
        "backend": backend_for(evaluator.device),
        "control": asdict(control) | means("control"),
        "accuracy_without": means("accuracy_without"),
        "labels": dataset.labels,
        "confusion": np.sum([result["scores"]["confusion"] for result in results.values()], 0).tolist(),
        "subjects": {
            subject: result["scores"] | {"curves": result["curves"]} for subject, result in results.items()
        },
    }
    folds = {subject: result["folds"] for subject, result in results.items()}
    write_result(folder / "split.json", {**asdict(split), "simulated": dataset.simulated, "subjects": folds})
    write_result(folder / "metrics.json", summary)
    return summary
