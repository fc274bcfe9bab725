"""The description of one subject's model and test set, which is stored with that subject's result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from emgtorch.data.labels import natural_sorted
from emgtorch.data.splits import Fold
from emgtorch.data.trial import Trial
from emgtorch.errors import pluralise
from emgtorch.heads.base import Head
from emgtorch.models.model import Model
from emgtorch.options.validation import component_name
from emgtorch.pipeline.modality import Modality
from emgtorch.report.model_description import collect_training_settings, describe_model
from emgtorch.runs.external import USER_DEFINED
from emgtorch.training.settings import Training

_MAX_LISTED = 12
# These are stored keys of `SubjectResult.setup`. "rate" is the sampling rate.
SETUP_ITEMS = (
    "rate",
    "channels",
    "layout",
    "preprocessing",
    "features",
    "head",
    "training",
    "tested repetitions",
)
MODEL_DESCRIPTION_KEY = "in sentences"


def _format_spec(spec: Any) -> str:
    """Format a spec with its options, as in "ar (order 4)". Options that are off or unset are omitted."""
    if isinstance(spec, list | tuple):
        return ", ".join(map(_format_spec, spec))
    if spec is None:
        return "none"
    if not isinstance(spec, Mapping):
        return str(spec) if isinstance(spec, str | int | float) else component_name(spec)
    parts = []
    for name, options in spec.items():
        if not isinstance(options, Mapping):
            parts.append(name if options is None else f"{name} {_format_spec(options)}")
            continue
        set_options = {key: v for key, v in options.items() if v is not False and v not in (None, [])}
        option_texts = [
            key if value is True else f"{key} {_format_spec(value)}" for key, value in set_options.items()
        ]
        parts.append(f"{name} ({', '.join(option_texts)})" if option_texts else name)
    return ", ".join(parts)


def format_list(values: Iterable[Any]) -> str:
    """Join values with commas, abbreviating a long list to its first three and its last."""
    names = [str(value) for value in values]
    return ", ".join(names if len(names) <= _MAX_LISTED else [*names[:3], "...", names[-1]])


def _describe_channels(modality: Modality) -> str:
    """Describe a modality's channel count, names and unit, and any reduction to fewer signals."""
    units = set(modality.units)
    unit = f", in {min(units)}" if len(units) == 1 and min(units) else ""
    reduction = f", reduced to {len(modality.signals)} principal components" if modality.components else ""
    return f"{len(modality.channels)} ({format_list(modality.channels)}){unit}{reduction}"


def _describe_training(training: Training, network: Head) -> str:
    """List every training setting that is not an option of the head, including defaults."""
    settings = collect_training_settings(training, network)
    weights = "a running average of the weights" if settings.pop("average", True) else "the final weights"
    listed_settings = ", ".join(f"{name} {_format_spec(value)}" for name, value in settings.items())
    stopping = (
        "; the number of epochs was chosen by early stopping on the last quarter of the training repetitions "
        "or subjects, if there were several, and the network was then retrained on all training data"
    )
    description = f"the network was trained in Lightning with {listed_settings}, and tested with {weights}"
    return description + (stopping if network.fit_tags.early_stopping else "")


def _format_recording_count(trials: Iterable[Trial]) -> str:
    """Count the recordings. One that a split has cut into several excerpts counts once."""
    recordings = {
        (t.subject, t.session, t.label, t.repetition, t.origin.file if t.origin else t.source) for t in trials
    }
    return pluralise(len(recordings), "recording")


def _format_tested_repetitions(folds: Sequence[Fold], test_trials: Sequence[Trial]) -> str:
    """List the repetitions that were scored, with their sessions if the folds hold several."""
    repetitions = format_list(natural_sorted(trial.repetition for trial in test_trials))
    if len({trial.session for fold in folds for side in fold for trial in side}) > 1:
        repetitions += f" of session {format_list(natural_sorted(trial.session for trial in test_trials))}"
    return repetitions


def describe_setup(model: Model, folds: Sequence[Fold], test_trials: Sequence[Trial]) -> dict[str, str]:
    """Describe one subject's fitted model and test set.

    Args:
        model: The model fitted on the last fold.
        folds: The subject's folds.
        test_trials: The trials that were scored.

    Returns:
        The text of each item of the setup table, and the model's sentences for the methods paragraph.
    """
    front_end = model.pipeline.front_end
    config = model.config

    def by_modality(texts: Iterable[str]) -> str:
        pairs = list(zip(front_end.modalities, texts, strict=True))
        return (
            pairs[0][1]
            if len(pairs) == 1
            else "; ".join(f"{modality.name}: {text}" for modality, text in pairs)
        )

    modalities = front_end.modalities
    features = by_modality(
        _format_spec(m.features.specs) if m.features else "none (raw windows)" for m in modalities
    )
    if front_end.memory:
        features += f", with running averages over {format_list(front_end.memory)} s"
    training = _format_recording_count(trial for trial in folds[-1].train if not trial.validates)
    if len(folds) > 1:
        training += " in the last fold"
    if config.gain_jitter:
        training += f", with a random gain on each window (SD of its logarithm {config.gain_jitter:g})"
    if config.augmenter(front_end):
        is_network = model.pipeline.scoring.head.fit_tags.is_network
        schedule = "in each batch" if is_network else "in two fixed copies"
        training += f", augmented {schedule} by {_format_spec(config.augment)}"
    if config.start_from is not None:
        frozen = " with a frozen backbone" if config.freeze else ""
        training += f", starting from a pretrained network{frozen}"
    if networks := model.pipeline.scoring.head.networks():
        training += f"; {_describe_training(config.training_settings, networks[0])}"
    return {
        "rate": by_modality(f"{m.fs:g} Hz" for m in modalities),
        "channels": by_modality(map(_describe_channels, modalities)),
        "layout": front_end.layout.spec or "none",
        "preprocessing": by_modality(_format_spec(m.preprocessing.specs) or "none" for m in modalities),
        "features": features,
        "head": _format_spec(model.pipeline.scoring.head.spec),
        "training": training,
        "tested repetitions": _format_tested_repetitions(folds, test_trials),
        MODEL_DESCRIPTION_KEY: describe_model(model),
    }


def _subjects_of(fold: Fold, validates: bool) -> set[str]:
    """Return the subjects of a fold's training trials, or of its validation trials."""
    return {trial.subject for trial in fold.train if trial.validates == validates}


def _format_subject_range(subjects_by_fold: Sequence[set[str]]) -> str:
    """Count the subjects of each fold, as in "2 subjects", or "2 to 3 subjects" if the folds differ."""
    counts = [len(subjects) for subjects in subjects_by_fold]
    most = pluralise(max(counts), "subject")
    return most if min(counts) == max(counts) else f"{min(counts)} to {most}"


def _describe_external_training(name: str, folds: Sequence[Fold]) -> str:
    """Say on whose data a user's network was trained and validated, in each of the folds that were scored."""
    trained = [_subjects_of(fold, validates=False) for fold in folds]
    validated = [_subjects_of(fold, validates=True) for fold in folds]
    pooled = "pooled " if max(map(len, trained)) > 1 else ""
    sentences = [
        f"The windows were passed to the network {name}, which the authors trained on the {pooled}training "
        f"recordings of {_format_subject_range(trained)}."
    ]
    if any(_subjects_of(fold, validates=False) & {t.subject for t in fold.test} for fold in folds) and pooled:
        sentences.append("These subjects shared one network.")
    if not any(validated):
        sentences.append("There was no validation set.")
    elif any(training & validation for training, validation in zip(trained, validated, strict=True)):
        sentences.append(f"Further data of {_format_subject_range(validated)} was held out for validation.")
    else:
        sentences.append(f"The validation set held a further {_format_subject_range(validated)}.")
    if len(folds) > 1:
        sentences.append(f"This was done separately in each of {len(folds)} folds.")
    else:
        sentences.append("One division into training and test data was evaluated.")
    return " ".join(sentences)


class ExternalNetwork(NamedTuple):
    """A network that the user trained outside emgtorch, and the input that a `DataModule` gave it.

    Attributes:
        name: The network's name.
        modality: The modality of its windows, or None for the first.
        preprocessing: The specs of the steps that the `DataModule` applied.
    """

    name: str
    modality: str | None = None
    preprocessing: Sequence[Any] = ()


def describe_external_setup(
    network: ExternalNetwork, folds: Sequence[Fold], test_trials: Sequence[Trial]
) -> dict[str, str]:
    """Describe the setup of a network that the user trained outside emgtorch.

    Args:
        network: The network and its input.
        folds: The folds that were scored, of all subjects. Their validation trials have `validates` set.
        test_trials: One subject's trials that were scored.

    Returns:
        The same keys as `describe_setup`. Items that emgtorch cannot know are marked as user-defined.
    """
    recording = test_trials[0].signals[network.modality] if network.modality else test_trials[0].main
    subject = test_trials[0].subject
    subject_folds = [fold for fold in folds if any(trial.subject == subject for trial in fold.test)]

    def describe_trials(validates: bool) -> str:
        trials = [trial for trial in subject_folds[-1].train if trial.validates == validates]
        subjects = pluralise(len({trial.subject for trial in trials}), "subject")
        return f"{_format_recording_count(trials)} of {subjects}" if trials else "none"

    last_fold = " in the last fold" if len(subject_folds) > 1 else ""
    preprocessing = _format_spec(list(network.preprocessing))
    filtering = f"The signal was preprocessed with {preprocessing}. " if preprocessing else ""
    return dict.fromkeys(SETUP_ITEMS, USER_DEFINED) | {
        "rate": f"{recording.fs:g} Hz",
        "channels": f"{len(recording.channels)} ({format_list(recording.channels)})",
        "preprocessing": preprocessing or USER_DEFINED,
        "head": network.name,
        "training": f"{describe_trials(False)}{last_fold} (validation: {describe_trials(True)})",
        "tested repetitions": _format_tested_repetitions(subject_folds, test_trials),
        MODEL_DESCRIPTION_KEY: filtering + _describe_external_training(network.name, folds),
    }
