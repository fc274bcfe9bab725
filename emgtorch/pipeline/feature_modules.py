"""The modules among a model's features: their fitted weights, and warnings about those that stay fixed."""

import copy
from typing import Any

import torch

from emgtorch.errors import warn
from emgtorch.features.extractor import Extractor
from emgtorch.features.registry import ResolvedFeature
from emgtorch.features.user import UserFeature
from emgtorch.heads.base import Head
from emgtorch.heads.registry import head_name
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality


def fitted_features(front_end: FrontEnd, head: Head, index: int) -> Extractor | None:
    """Return a copy of a modality's features, with the weights that the head has learnt.

    Args:
        front_end: The model's input settings, which hold the weights before training.
        head: The fitted head.
        index: The modality's index.

    Returns:
        The features on the CPU, or None if the head takes raw windows.
    """
    features = copy.deepcopy(front_end.modalities[index].features)
    if features is not None and front_end.modalities[index].defers_features:
        untrained: list[Any] = [choice.module for choice in features.choices if choice.is_learnable]
        trained = head.get_submodule(f"feature_layers.modalities.{index}.features.submodules").children()
        for module, source in zip(untrained, trained, strict=True):
            module.load_state_dict(source.state_dict())
    return features


def _hides_parameters(choice: ResolvedFeature, modality: Modality, samples: int) -> bool:
    """Return whether a feature is a user's function whose result has a gradient from unknown parameters."""
    if not isinstance(choice.feature, UserFeature) or choice.module is not None:
        return False
    noise = torch.randn(2, len(modality.signals), samples, generator=torch.Generator().manual_seed(0))
    with torch.inference_mode(False), torch.enable_grad():
        return choice.feature.values(noise, modality.fs_out, choice.options).requires_grad


def warn_about_fixed_features(front_end: FrontEnd, head: Head) -> None:
    """Warn about each feature whose parameters the fit will not train."""
    if head.fit_tags.trains_features:
        reason = "memory averages them over more windows than a batch holds; leave it out"
    else:
        reason = f"the head {head_name(head.spec)} passes no gradient to them; choose a network such as mlp"
    for modality in front_end.modalities:
        if modality.learnable_names and not modality.defers_features:
            warn(
                f"the learnable parameters of {', '.join(modality.learnable_names)} stay fixed, as {reason}, "
                "or freeze them with requires_grad_(False)"
            )
        samples = front_end.windowing.length(modality.fs_out)
        for choice in modality.features.choices if modality.features else []:
            if _hides_parameters(choice, modality, samples):
                warn(
                    f"the parameters that the function {choice.name} uses stay fixed, and are not saved; "
                    "give the nn.Module itself as the feature"
                )
