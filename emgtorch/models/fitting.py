"""Fitting every stage of a model's pipeline on a data set. All models and tasks share this code."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.sensors import find_emg_modality
from emgtorch.data.trial import Trial
from emgtorch.data.validation import check_no_unseen_classes
from emgtorch.errors import EmgtorchError
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import InMemoryExamples
from emgtorch.heads.registry import make_head
from emgtorch.models import storage
from emgtorch.models.config import ModelConfig
from emgtorch.models.mvc import has_several_mvcs
from emgtorch.models.pretrained import extract_pretrained, match_front_end
from emgtorch.pipeline.feature_modules import warn_about_fixed_features
from emgtorch.pipeline.independence import check_features, check_head
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.polarity import fit_polarity
from emgtorch.pipeline.quality import QualityLimits
from emgtorch.pipeline.signal_warnings import warn_about_signal_faults
from emgtorch.pipeline.stages import ScoringStage
from emgtorch.pipeline.training_set import check_signals, training_set, warn_if_sampled
from emgtorch.tasks.base import Task


class Fit(NamedTuple):
    """The outcome of `fit_pipeline`."""

    task: Task
    pipeline: Pipeline
    examples: InMemoryExamples
    """The head's training examples, or a sample of them if they are on disk."""
    trials: Sequence[Trial]
    """The trials that the pipeline was trained on."""


def fit_pipeline(
    config: ModelConfig,
    task_type: type[Task],
    data: Dataset,
    device: torch.device,
    context: FitContext,
    pretrained: storage.StoredModel | None,
) -> Fit:
    """Compute the training features, and fit the head and the stages around it.

    Args:
        config: The model's settings.
        task_type: Classification, regression or gesture detection.
        data: The training data. Trials marked for validation are used only for early stopping.
        device: Where to compute.
        context: The seed, training settings, logger and checkpoint folder.
        pretrained: The network to initialise the head from, if any.

    Returns:
        The fitted task and pipeline, with what they were trained on.
    """
    check_no_unseen_classes(data.trials)
    head = make_head(config.head)
    if any(trial.validates for trial in data) and not head.fit_tags.early_stopping:
        data = data.side([trial for trial in data if not trial.validates])
    task = task_type.from_dataset(data)
    front_end = config.front_end(data)
    if data.background.training and has_several_mvcs(front_end):
        raise EmgtorchError(
            "mvc differs by subject, but a background recording has no subject; "
            "train on one subject at a time, or without background"
        )
    if pretrained is not None:
        front_end = match_front_end(front_end, head, pretrained)
        context = replace(
            context, pretrained=extract_pretrained(pretrained, task.output_names, config.freeze)
        )
    check_features(front_end)
    warn_about_fixed_features(front_end, head)
    head.prepare(front_end.blocks(), task.objective)
    for network in head.networks():
        network.check_training(context.training)

    training_data = task.training_data(data.trimmed(), front_end.windowing, head, context)
    jitter = config.jitter(training_data)
    augment = config.augmenter(front_end)
    windows = training_set(
        front_end,
        training_data,
        task.window_targets,
        device,
        jitter=jitter,
        augment=augment,
        sequential=head.input_tags.sequential,
    )
    check_signals(front_end, windows)
    warn_about_signal_faults(front_end, data)
    warn_if_sampled(
        windows.examples,
        ["the head"] if augment and not head.fit_tags.is_network else head.subsampled_parts(),
    )

    examples = task.examples(windows)
    polarity = None
    if head.input_tags.needs_polarity_alignment:
        polarity, examples = fit_polarity(
            front_end,
            find_emg_modality(data.trials[0].signals),
            examples,
            strata=task.objective.strata(examples.sample.y),
            orders=head.column_orders(),
            sources=[trial.source for trial in windows.trials],
        )
    check_head(head.fit(examples, context), examples.sample.x)

    link, postprocess = task.fit_output_stages(
        head, examples.sample, windows, front_end, config.calibrate, context
    )
    novelty = task.novelty(head, examples.sample) if config.calibrate else None
    scoring = ScoringStage(head, link, front_end.channel_names, polarity, novelty)
    pipeline = Pipeline.assemble(front_end, QualityLimits.fit(windows.quality), scoring, postprocess)
    return Fit(task, pipeline, examples.sample, training_data.trials)
