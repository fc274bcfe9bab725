"""The model file: safetensors, with one JSON description in its header. Loading it runs no code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from emgtorch import atomic
from emgtorch.errors import EmgtorchError

FORMAT_VERSION = 1
_FILE = "model.safetensors"


def _checksum(description: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(tensors):
        digest.update(f"{name}{list(tensors[name].shape)}".encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def write_model(
    folder: Path, description: Mapping[str, Any], state: Mapping[str, Tensor], overwrite: bool
) -> None:
    """Write the model into a folder, atomically."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in state.items()}
    text = json.dumps(description, allow_nan=False)
    header = {"emgtorch_format": str(FORMAT_VERSION), "description": text, "sha256": _checksum(text, tensors)}
    with atomic.writing(folder / _FILE, overwrite) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, header))


def read_model(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and tensors of a model's folder or file."""
    file = path / _FILE if path.is_dir() else path
    if not file.is_file():
        inside = next(iter(sorted([*path.glob(f"*/{_FILE}"), *path.glob(f"models/*/{_FILE}")])), None)
        raise EmgtorchError(
            f"{path} is not a saved model; name one such as {inside.parent if inside else 'RUN/models/1'}"
        )
    try:
        with safetensors.safe_open(file, "pt") as stored:
            header = stored.metadata() or {}
            tensors = {name: stored.get_tensor(name).clone() for name in list(stored.keys())}
        version = int(header["emgtorch_format"])
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise EmgtorchError(f"{file} is damaged, or is not an emgtorch model ({error})") from error
    if version > FORMAT_VERSION:
        raise EmgtorchError(
            f"{file} has format {version}, and this emgtorch reads up to {FORMAT_VERSION}; upgrade emgtorch"
        )
    if _checksum(header.get("description", ""), tensors) != header.get("sha256"):
        raise EmgtorchError(f"{file} is damaged: its contents do not match their checksum")
    return json.loads(header["description"]), tensors
