"""Reading and writing the model file, and migrating its older formats.

The file is in the safetensors format, with a JSON description in its header. Loading it runs no code.
"""

import copy
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from emgtorch.data.labels import find_rest_label
from emgtorch.data.mvc import last_envelope
from emgtorch.errors import EmgtorchError
from emgtorch.filesystem import atomic
from emgtorch.options.validation import component_name, parse_specs

FORMAT_VERSION = 9
MODEL_FILE = "model.safetensors"
_MODULE_ADVICE = (
    ". A module must be created after its class is registered, from numbers, strings or lists; "
    "otherwise register the instance with emgtorch.feature(module, name='...')"
)
_ADDED_IN_FORMAT_2: dict[str, Any] = {
    "task": "classes",
    "name": None,
    "memory": [],
    "most_channels": None,
    "layout": None,
    "gain_jitter": 0.0,
    "calibrate": True,
    "temperature": None,
    "adaptation": None,
}


class StoredModel(NamedTuple):
    """The contents of a model file: a JSON description, and tensors by name."""

    description: dict[str, Any]
    tensors: dict[str, Tensor]


def _from_format_1(stored: StoredModel) -> StoredModel:
    """Migrate format 1, which has no units, quality limits, temperature or replay buffer."""
    tensors = {f"head.{name}": tensor for name, tensor in stored.tensors.items()}
    return StoredModel(_ADDED_IN_FORMAT_2 | stored.description, tensors)


def _from_format_2(stored: StoredModel) -> StoredModel:
    """Migrate format 2, which lacks the `modalities` setting, and stores one layout for the model."""
    names = [modality["name"] for modality in stored.description["modalities"]]
    if len(names) > 1:
        chosen: str | list[str] = "all"
    else:
        chosen = "first" if names[0].lower() == "emg" else names
    first, *others = stored.description["modalities"]
    modalities = [first | {"layout": stored.description["layout"]}, *others]
    return StoredModel(
        stored.description | {"chosen_modalities": chosen, "modalities": modalities}, stored.tensors
    )


def _with_fixed_starts(features: Any) -> list[dict[str, Any]]:
    """Set the option `starts="fixed"` on every "ar_garch" feature in a list."""
    return [
        {name: options | {"starts": "fixed"} if name == "ar_garch" else options}
        for name, options in parse_specs(features, "feature")
    ]


def _from_format_3(stored: StoredModel) -> StoredModel:
    """Migrate format 3, whose heads were trained on GARCH fits from the fixed starting points."""
    description = copy.deepcopy(stored.description)
    end_to_end = description["head"].get("end_to_end", {})
    for section in *description["modalities"], end_to_end:
        if section.get("features"):
            section["features"] = _with_fixed_starts(section["features"])
    return StoredModel(description, stored.tensors)


def _from_format_4(stored: StoredModel) -> StoredModel:
    """Migrate format 4, which does not record the rest class. It is inferred from the class names."""
    description = dict(stored.description)
    if "effort" in description and (rest := find_rest_label(description["labels"])) is not None:
        description["effort"] = [*description["effort"], description["labels"].index(rest)]
    return StoredModel(description, stored.tensors)


def _from_format_5(stored: StoredModel) -> StoredModel:
    """Migrate format 5, which has no augmentations, and does not record a network's training data."""
    return StoredModel(stored.description | {"augment": []}, stored.tensors)


def _from_format_6(stored: StoredModel) -> StoredModel:
    """Migrate format 6, where "gesture_tcn" is one network. Its held-out background (kind 3) is fold 0."""
    options = stored.description["head"].get("gesture_tcn")
    if options is None:
        return stored
    tensors = {name.replace("head.body.", "head.body.0."): tensor for name, tensor in stored.tensors.items()}
    tensors["head.kept_folds"] = torch.where(tensors["head.kept_kinds"] == 3, 0, -1)
    return StoredModel(stored.description | {"head": {"gesture_tcn": options | {"members": 1}}}, tensors)


def _from_format_7(stored: StoredModel) -> StoredModel:
    """Migrate format 7, which has no `batch_info`, and no weights of modules that are features."""
    return StoredModel(stored.description | {"batch_info": False, "frozen_parameters": []}, stored.tensors)


def _from_format_8(stored: StoredModel) -> StoredModel:
    """Migrate format 8, where the MVC of a rectified signal is its highest sample, as a new one must be."""
    description = copy.deepcopy(stored.description)
    for modality in description["modalities"]:
        steps = modality["preprocess"]
        for k, step in enumerate(steps):
            if "mvc" in step and last_envelope(steps[:k]) == "rectify":
                step["mvc"]["window_ms"] = 0.0
    return StoredModel(description, stored.tensors)


_MIGRATIONS = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
    5: _from_format_5,
    6: _from_format_6,
    7: _from_format_7,
    8: _from_format_8,
}


def _reject_unnamed(component: Any) -> None:
    """Raise for a custom feature or head that `json.dumps` cannot serialise, as it was not registered."""
    name = component_name(component)
    raise EmgtorchError(
        f"{name} has no name that a model file can hold, and a file holds no code; put @emgtorch.feature or "
        "@emgtorch.head above its definition, or call emgtorch.head(part, name='...'), and fit again"
        + (_MODULE_ADVICE if isinstance(component, torch.nn.Module) else "")
    )


def serialise_description(description: Mapping[str, Any]) -> str:
    """Serialise a description as JSON. Raise if it holds a custom feature or head that has no name."""
    return json.dumps(description, allow_nan=False, default=_reject_unnamed)


def checksum(description: str, tensors: Mapping[str, Tensor]) -> str:
    """Hash a model's description and tensors."""
    digest = hashlib.sha256(description.encode())
    for name in sorted(tensors):
        digest.update(f"{name}{list(tensors[name].shape)}".encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def write_model(folder: Path, stored: StoredModel, overwrite: bool) -> None:
    """Write the model into a folder, atomically."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in stored.tensors.items()}
    text = serialise_description(stored.description)
    header = {"emgtorch_format": str(FORMAT_VERSION), "description": text, "sha256": checksum(text, tensors)}
    with atomic.writing(folder / MODEL_FILE, overwrite) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, header))


def read_model(path: Path) -> StoredModel:
    """Read a model file, verify its checksum, and migrate it to the current format.

    Args:
        path: The model's folder, or the file in it.

    Returns:
        The description, and the tensors on the CPU.

    Raises:
        EmgtorchError: If the file is missing or damaged, or has a newer format than this release supports.
    """
    file = path / MODEL_FILE if path.is_dir() else path
    if not file.is_file():
        # The path may be a run's folder, or its models/ folder.
        nested = min([*path.glob(f"*/{MODEL_FILE}"), *path.glob(f"models/*/{MODEL_FILE}")], default=None)
        raise EmgtorchError(
            f"{path} is not a saved model; name one such as {nested.parent if nested else 'RUN/models/1'}"
        )
    try:
        with safetensors.safe_open(file, "pt") as reader:
            header = reader.metadata() or {}
            tensors = {name: reader.get_tensor(name).clone() for name in list(reader.keys())}
        version = int(header["emgtorch_format"])
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise EmgtorchError(f"{file} is damaged, or is not an emgtorch model ({error})") from error
    if version > FORMAT_VERSION:
        raise EmgtorchError(
            f"{file} has format {version}, and this emgtorch reads up to {FORMAT_VERSION}; upgrade emgtorch"
        )
    if checksum(header.get("description", ""), tensors) != header.get("sha256"):
        raise EmgtorchError(f"{file} is damaged: its contents do not match their checksum")
    stored = StoredModel(json.loads(header["description"]), tensors)
    for old_version in range(max(version, 1), FORMAT_VERSION):
        stored = _MIGRATIONS[old_version](stored)
    return stored
