"""Transfer learning: initialising a fit from the pretrained network in `start_from`."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from emgtorch.errors import EmgtorchError, warn
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.heads.base import Head, sub_state_dict
from emgtorch.heads.context import Pretrained
from emgtorch.heads.registry import head_name
from emgtorch.models.serialization import load_feature_modules
from emgtorch.models.storage import StoredModel
from emgtorch.pipeline.front_end import FrontEnd


def _preprocessing_steps(modality: Mapping[str, Any]) -> list[Any]:
    """List a modality's preprocessing steps with their defaults, but without the per-subject MVC levels."""
    specs = Preprocessing(modality["preprocess"], modality["fs"]).specs
    return ["mvc" if "mvc" in spec else spec for spec in specs]


def _warn_about_mvc_windows(new: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    """Warn if two modalities with the same steps measure their MVC differently, which changes the scale."""
    for step, saved_step in zip(new["preprocess"], saved["preprocess"], strict=True):
        window_ms, saved_ms = (spec.get("mvc", {}).get("window_ms") for spec in (step, saved_step))
        if None not in (window_ms, saved_ms) and window_ms != saved_ms:
            warn(
                f"start_from measured its MVC over {saved_ms:g} ms, and this model over {window_ms:g} ms, "
                "so their inputs differ in scale"
            )


def _feature_specs(modality: Mapping[str, Any]) -> list[Any] | None:
    """List a modality's features. Each model has its own copy of a module, so only its class is listed."""
    specs = modality["features"]
    return specs and [type(spec) if isinstance(spec, nn.Module) else spec for spec in specs]


def _input_settings(description: Mapping[str, Any]) -> dict[str, Any]:
    """Collect the settings that must match for a pretrained network's weights to apply."""
    modalities = description["modalities"]
    return {
        "head": head_name(description["head"]),
        "window": description["window"]["length_ms"],
        "memory": description["memory"],
        "number of channels": [len(modality["channels"]) for modality in modalities],
        "sampling rate": [round(modality["fs"]) for modality in modalities],
        "preprocessing": [_preprocessing_steps(modality) for modality in modalities],
        "features": [_feature_specs(modality) for modality in modalities],
    }


def match_front_end(front_end: FrontEnd, head: Head, saved: StoredModel) -> FrontEnd:
    """Adjust a front end to the channels, units, components and feature weights of a pretrained network.

    Args:
        front_end: The front end that the new model's settings give for its data.
        head: The new model's unfitted head.
        saved: The pretrained model.

    Returns:
        A new front end, whose outputs the pretrained weights apply to.

    Raises:
        EmgtorchError: If the head, window, features, preprocessing or signals are incompatible with it.
    """
    description = front_end.describe() | {"head": head.spec}
    expected = _input_settings(saved.description)
    for name, value in _input_settings(description).items():
        if value != expected[name]:
            raise EmgtorchError(f"start_from has the {name} {expected[name]}, and this model has {value}")
    for modality, original, saved_modality in zip(
        description["modalities"], front_end.modalities, saved.description["modalities"], strict=True
    ):
        _warn_about_mvc_windows(modality, saved_modality)
        modality["features"] = original.features  # Unlike its description, it says which modules are frozen.
        modality["components"] = saved_modality.get("components")
        if sorted(modality["channels"]) == sorted(saved_modality["channels"]):
            modality["units"] = [
                modality["units"][modality["channels"].index(name)] for name in saved_modality["channels"]
            ]
            modality["channels"] = saved_modality["channels"]
        if all(modality["units"]) and all(saved_modality.get("units") or [""]):
            modality["units"] = saved_modality["units"]
    matched = FrontEnd.from_description(description)
    load_feature_modules(matched, saved.tensors)
    return matched


def extract_pretrained(saved: StoredModel, outputs: list[str], freeze: bool) -> Pretrained:
    """Extract the initial weights for a fit whose classes or targets are named `outputs`."""
    description = saved.description
    saved_outputs = description.get("labels") or [target["name"] for target in description["targets"]]
    # The features' weights come through `match_front_end`, as the new model may train other ones of them.
    tensors = {
        name: tensor
        for name, tensor in sub_state_dict(saved.tensors, "head.").items()
        if not name.startswith("feature_layers.")
    }
    return Pretrained.from_output_names(tensors, saved_outputs, outputs, freeze)
