"""Converting a fitted pipeline to and from the JSON description and tensors of a model file."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from emgtorch.heads.base import sub_state_dict
from emgtorch.heads.novelty import Novelty
from emgtorch.heads.registry import make_head
from emgtorch.models import storage
from emgtorch.models.config import ModelConfig
from emgtorch.options.validation import to_json_types
from emgtorch.pipeline.feature_modules import fitted_features
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.polarity import Polarity
from emgtorch.pipeline.quality import QualityLimits
from emgtorch.pipeline.stages import ScoringStage
from emgtorch.tasks.base import Task
from emgtorch.training.settings import Training

_STORED_SETTINGS = "name", "gain_jitter", "calibrate", "most_channels"


def describe_pipeline(pipeline: Pipeline) -> dict[str, Any]:
    """Describe a pipeline's front end and head. This is JSON if every custom feature and head has a name."""
    return pipeline.front_end.describe() | {"head": pipeline.scoring.head.spec}


def restore_config(description: Mapping[str, Any]) -> ModelConfig:
    """Rebuild a model's settings from the description in its file."""
    by_modality = {
        modality["name"]: {key: modality[key] for key in ("features", "preprocess")}
        for modality in description["modalities"]
    }
    first = next(iter(by_modality.values()))
    return ModelConfig(
        features=first["features"] or ModelConfig.features,
        head=description["head"],
        window_ms=description["window"]["length_ms"],
        step_ms=description["window"]["step_ms"],
        preprocess=first["preprocess"],
        per_modality=by_modality,
        modalities=description["chosen_modalities"],
        memory=description["memory"],
        layout=description["layout"],
        augment=description["augment"],
        # A user's `training_step` depends on the form of its batches, also when the model adapts.
        training=Training(batch_info=True) if description["batch_info"] else None,
        **{name: description[name] for name in _STORED_SETTINGS},
    )


def _feature_parameters(front_end: FrontEnd) -> dict[str, nn.Parameter]:
    """Return the parameters of the features' modules, by their keys in a model file."""
    return {
        name: weight
        for k, modality in enumerate(front_end.modalities)
        if modality.features is not None
        for name, weight in modality.features.named_parameters(f"features.{k}")
    }


def load_feature_modules(front_end: FrontEnd, tensors: Mapping[str, torch.Tensor]) -> None:
    """Load the weights of a new front end's feature modules from the tensors of a model file."""
    for k, modality in enumerate(front_end.modalities):
        modality.load_modules(sub_state_dict(tensors, f"features.{k}."))


def store_pipeline(config: ModelConfig, task: Task, pipeline: Pipeline) -> storage.StoredModel:
    """Describe a model's settings and fitted stages, and collect their tensors."""
    task_description, task_tensors = task.store(pipeline)
    description = {
        **describe_pipeline(pipeline),
        **{name: getattr(config, name) for name in _STORED_SETTINGS},
        "chosen_modalities": to_json_types(config.modalities),
        # A model file holds no code, so user-defined augmentations are not saved.
        "augment": [spec for spec in config.augment if isinstance(spec, Mapping)],
        "batch_info": config.training_settings.batch_info,
        "frozen_parameters": [
            name
            for name, weight in _feature_parameters(pipeline.front_end).items()
            if not weight.requires_grad
        ],
        "task": task.name,
        **task_description,
    }
    scoring = pipeline.scoring
    modules: dict[str, nn.Module | None] = {
        "head": scoring.head,
        "polarity": scoring.polarity,
        "novelty": scoring.novelty,
    }
    for k, modality in enumerate(pipeline.front_end.modalities):
        if modality.modules:
            modules[f"features.{k}"] = fitted_features(pipeline.front_end, scoring.head, k)
    weights = {
        f"{prefix}.{name}": tensor
        for prefix, module in modules.items()
        if module
        for name, tensor in module.state_dict().items()
    }
    # "guard" is the stored name of the signal quality limits.
    limits = {f"guard.{name}": torch.from_numpy(limit) for name, limit in pipeline.limits._asdict().items()}
    return storage.StoredModel(description, weights | limits | task_tensors)


def restore_pipeline(
    task_type: type[Task], stored: storage.StoredModel, device: torch.device
) -> tuple[Task, Pipeline]:
    """Rebuild the task and the fitted stages that `store_pipeline` stored, with the head on `device`."""
    description, tensors = stored
    task, link, postprocess = task_type.restore(description, tensors)
    front_end = FrontEnd.from_description(description)
    load_feature_modules(front_end, tensors)
    for name, weight in _feature_parameters(front_end).items():
        weight.requires_grad = weight.dtype.is_floating_point and name not in description["frozen_parameters"]
    head = make_head(description["head"])
    head.prepare(front_end.blocks(), task.objective)
    head.restore(sub_state_dict(tensors, "head."))
    if stored_limits := sub_state_dict(tensors, "guard."):
        limits = QualityLimits(**{name: limit.numpy() for name, limit in stored_limits.items()})
    else:
        limits = QualityLimits.unbounded(len(front_end.channel_names))
    polarity = sub_state_dict(tensors, "polarity.")
    novelty = sub_state_dict(tensors, "novelty.")
    scoring = ScoringStage(
        head.to(device),
        link,
        front_end.channel_names,
        polarity=Polarity(polarity) if polarity else None,
        novelty=Novelty(novelty) if novelty else None,
    )
    return task, Pipeline.assemble(front_end, limits, scoring, postprocess)
