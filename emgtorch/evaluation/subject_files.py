"""Each subject's files in a run, which let a killed run go on."""

from dataclasses import asdict
from typing import NamedTuple

import safetensors.torch

from emgtorch.evaluation.subject_result import SubjectResult
from emgtorch.heads.base import within
from emgtorch.models.model import Model
from emgtorch.models.storage import MODEL_FILE
from emgtorch.ownership import OwnedFolder, file_name
from emgtorch.runs.formats import read_result, result_text
from emgtorch.tasks.predictions import Predictions


class Finished(NamedTuple):
    """One subject's result, and its test windows under each way of adapting. Format 1 has no windows."""

    result: SubjectResult
    predictions: dict[str, Predictions]


def write_model(folder: OwnedFolder, name: str, model: Model) -> None:
    """Write models/NAME."""
    model.save(folder.reserve(f"models/{file_name(name)}/{MODEL_FILE}").parent, overwrite=True)


def write_subject(folder: OwnedFolder, subject: str, finished: Finished) -> None:
    """The JSON file comes last, and marks the subject as done."""
    stem = f"subjects/{file_name(subject)}"
    tensors = {
        f"{way}.{name}": tensor.clone()
        for way, predictions in finished.predictions.items()
        for name, tensor in predictions._asdict().items()
    }
    folder.write(f"{stem}.safetensors", safetensors.torch.save(tensors))
    folder.write(f"{stem}.json", result_text(asdict(finished.result)))


def read_subject(folder: OwnedFolder, subject: str) -> Finished | None:
    """What `write_subject` wrote, if it did."""
    stem = f"subjects/{file_name(subject)}"
    if f"{stem}.json" not in folder.files:
        return None
    result = SubjectResult.from_file(read_result(folder.path / f"{stem}.json"))
    if f"{stem}.safetensors" not in folder.files:
        return Finished(result, {})
    try:
        tensors = safetensors.torch.load((folder.path / f"{stem}.safetensors").read_bytes())
    except safetensors.SafetensorError:  # the subject is tested again
        return None
    ways = list(result.ways) or ["none"]
    return Finished(result, {way: Predictions(**within(tensors, f"{way}.")) for way in ways})
