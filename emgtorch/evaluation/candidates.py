"""Validation and naming of the models that `evaluate` is given: one, or the candidates of `tune="nested"`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from emgtorch.data.dataset import Dataset
from emgtorch.data.subject_labels import has_subject_labels
from emgtorch.errors import EmgtorchError
from emgtorch.evaluation.nested import Candidate
from emgtorch.evaluation.plan import Plan
from emgtorch.evaluation.run_config import build_run_config
from emgtorch.heads.base import NOT_ADAPTIVE
from emgtorch.heads.registry import make_head
from emgtorch.models import storage
from emgtorch.models.model import Model, check_model_supports, with_config
from emgtorch.runs.naming import name_settings, nested_config

_USAGE = "evaluate takes a Decoder, a Regressor or a Detector, and then a Dataset"


def list_models(models: Any, data: Any) -> list[Candidate]:
    """Check the types of `evaluate`'s first two arguments, and return the models, not yet named."""
    items = list(models) if isinstance(models, list | tuple) else [models]
    candidates = [item if isinstance(item, Candidate) else Candidate("", item) for item in items]
    if not isinstance(data, Dataset) or not all(isinstance(c.model, Model) for c in candidates):
        raise EmgtorchError(_USAGE)
    return candidates


def prepare_model(model: Model, data: Dataset, plan: Plan, processes: int = 1) -> Model:
    """Check that a model suits the data and the plan, and return a copy with its final training settings."""
    check_model_supports(type(model), data)
    if plan.adapt != "none":
        model.task_type.check_adapting(labelled=plan.adapt == "labelled")
        if has_subject_labels(data.trials):
            raise EmgtorchError(
                f"adapt={plan.adapt} needs several classes from each test subject, but each has one label; "
                "use adapt=none"
            )
    needs_adaptive_head = plan.is_nested and plan.adapt in ("stream", "unlabelled")
    if needs_adaptive_head and not make_head(model.config.head).fit_tags.adaptive:
        # A single model is refused after its first fit, but a candidate would be only after all others' fits.
        raise EmgtorchError(f"{model.config.title}: {NOT_ADAPTIVE}, or use adapt=labelled")
    training = model.config.begin_training(plan.device, processes)
    model.config.check_training(plan.device, regresses=data.has_targets)
    return with_config(model, replace(model.config, training=training))


def check_can_be_saved(model: Model, data: Dataset) -> None:
    """Refuse a model that cannot be saved, before training it."""
    storage.serialise_description(
        model.config.front_end(data).describe() | {"head": make_head(model.config.head).spec}
    )


def check_one_step(steps_ms: Iterable[float]) -> None:
    """Raise if the candidates' window steps differ, which would give their folds different weights."""
    if len(steps := list(dict.fromkeys(steps_ms))) > 1:
        raise EmgtorchError(
            "tune=nested pools the test windows of all folds, so its candidates need one step_ms, "
            f"not {steps[0]} and {steps[1]}; set the same for all"
        )


def prepare_candidates(
    candidates: Sequence[Candidate], data: Dataset, plan: Plan, processes: int
) -> list[Candidate]:
    """Validate the result of `list_models` against the plan, and give each candidate a distinct name."""
    if plan.is_nested and len(candidates) < 2:
        raise EmgtorchError('tune="nested" chooses among models, so give a list of two or more')
    if not plan.is_nested and len(candidates) != 1:
        raise EmgtorchError('evaluate takes one model; to choose among several, add tune="nested"')
    models = [prepare_model(candidate.model, data, plan, processes) for candidate in candidates]
    if not plan.is_nested:
        return [candidates[0]._replace(model=models[0])]
    if len({model.task_type for model in models}) > 1:
        raise EmgtorchError(
            "tune=nested needs candidates for one task, such as all Decoders or all Detectors"
        )
    check_one_step(model.config.windowing(data).step_ms for model in models)
    configs = [build_run_config(model.config, data, plan) for model in models]
    names = name_settings([model.config.title for model in models], configs)
    return [
        candidate._replace(name=candidate.name or name, model=model)
        for candidate, name, model in zip(candidates, names, models, strict=True)
    ]


def config_of_run(candidates: Sequence[Candidate], data: Dataset, plan: Plan) -> dict[str, Any]:
    """Build the config that a run of these prepared models stores."""
    configs = {
        candidate.name: build_run_config(candidate.model.config, data, plan) for candidate in candidates
    }
    return nested_config(configs) if plan.is_nested else configs[candidates[0].name]
