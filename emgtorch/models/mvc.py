"""Giving a fitted pipeline another person's or another day's maximal voluntary contraction (MVC)."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from emgtorch.data.mvc import depends_on_subject, resolve_mvc_levels
from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError
from emgtorch.features.mvc import NEEDS_OWN_MVC
from emgtorch.models.config import ModelConfig, resolve_steps
from emgtorch.options.validation import Spec
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality
from emgtorch.pipeline.pipeline import Pipeline


def has_several_mvcs(front_end: FrontEnd) -> bool:
    """Return whether a front end has each training subject's MVC, and so none for an unnamed signal."""
    return any(depends_on_subject(modality.preprocessing.specs) for modality in front_end.modalities)


def check_has_one_mvc(pipeline: Pipeline) -> None:
    """Raise if a model of several subjects has not been told whose signal it is given."""
    if has_several_mvcs(pipeline.front_end):
        raise EmgtorchError(NEEDS_OWN_MVC)


def _reference(modality: Modality) -> Recording:
    """Return an empty recording with a modality's channels, units and sampling rate."""
    return Recording(torch.zeros(len(modality.channels), 1), modality.fs, modality.channels, modality.units)


def steps_from_recordings(front_end: FrontEnd, recordings: Any) -> dict[str, list[Spec]]:
    """Measure new MVC recordings, and return the steps of the modalities that they are for, by name.

    These are the first modality with an MVC, and any other whose MVC differs by subject.
    """
    scaled = [modality for modality in front_end.modalities if modality.preprocessing.is_mvc_normalised]
    if not scaled:
        raise EmgtorchError("this model is not scaled to an MVC; train it with the step mvc in preprocess")
    return {
        modality.name: resolve_mvc_levels(modality.preprocessing.specs, _reference(modality), recordings)
        for modality in scaled
        if modality is scaled[0] or depends_on_subject(modality.preprocessing.specs)
    }


def steps_for_subject(config: ModelConfig, front_end: FrontEnd, subject: str) -> dict[str, list[Spec]]:
    """Return the steps with one subject's levels, for each modality whose MVC differs by subject."""
    by_modality: dict[str, list[Spec]] = {}
    for modality in front_end.modalities:
        configured = config.steps_of(modality.name)
        if depends_on_subject(configured):
            resolved = resolve_steps(configured, modality.name, _reference(modality), [subject])
            # Only the MVC is taken from there, as fitting may have dropped other steps.
            mvc_steps = (step for step in resolved if "mvc" in step)
            by_modality[modality.name] = [
                next(mvc_steps) if "mvc" in step else step for step in modality.preprocessing.specs
            ]
    return by_modality


def with_steps(pipeline: Pipeline, steps: Mapping[str, Sequence[Spec]]) -> Pipeline:
    """Return a pipeline with other preprocessing steps for some modalities. It shares the fitted stages."""
    front_end = pipeline.front_end
    modalities = [m.replace(preprocess=steps[m.name]) if m.name in steps else m for m in front_end.modalities]
    rescaled = FrontEnd(modalities, front_end.windowing, front_end.memory)
    return Pipeline.assemble(rescaled, pipeline.limits, pipeline.scoring, pipeline.postprocess)
