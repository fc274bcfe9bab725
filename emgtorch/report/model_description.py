"""Descriptions of a model's preprocessing, features, head and training, for a report's methods paragraph.

The sentences give the main options only. The report's setup table lists all of them.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from emgtorch.data.mvc import last_envelope
from emgtorch.errors import pluralise
from emgtorch.features.registry import resolve_features
from emgtorch.heads.base import Head
from emgtorch.heads.registry import head_name, make_head
from emgtorch.models.model import Model
from emgtorch.networks.user_steps import replaced_settings
from emgtorch.options.validation import parse_specs
from emgtorch.pipeline.modality import Modality
from emgtorch.report.filter_description import describe_filter
from emgtorch.training.settings import MAX_GRADIENT_NORM, WEIGHT_DECAY, Training

_SET_BY_MODULE = "defined by the module"
_FEATURE_PHRASES = {
    "ar": "the coefficients of an autoregressive (AR) model of order {order}",
    "ar_garch": "the parameters of an AR({order})-GARCH({p},{q}) model",
    "burg": "the autoregressive coefficients of order {order} (Burg's method)",
    "cepstrum": "the cepstral coefficients of an autoregressive model of order {order}",
    "hjorth": "the Hjorth parameters",
    "log_covariance": "the matrix logarithm of the channel covariance matrix",
    "log_variance": "the log variance of the residuals of an AR({order}) model",
    "log_energy_entropy": "the log energy entropy",
    "frequency_ratio": "the ratio of low-frequency to high-frequency power",
    "mavfd": "the mean absolute first difference",
    "mean": "the mean",
    "kurt": "the kurtosis",
    "skew": "the skewness",
    "rms": "the root mean square",
    "var": "the variance",
    "iemg": "the integrated EMG",
    "ls": "the L-scale",
    "wamp": "the Willison amplitude",
    "zc": "the number of zero crossings",
    "ssc": "the number of slope sign changes",
}
"""The phrase for each feature. Any other feature is named by the title of its definition."""
_HEAD_PHRASES = {
    "lda": "linear discriminant analysis (LDA)",
    "qda": "quadratic discriminant analysis (QDA)",
    "mmld": "a modified maximum likelihood distance classifier",
    "knn": "a k-nearest-neighbours model (k = {k})",
    "svm": "a support vector machine with a {kernel} kernel and C = {c:g}",
    "adaptive": "linear discriminant analysis with adaptation to electrode shift and adaptive class means",
    "ridge": "ridge regression with a penalty of {penalty:g}",
    "kernel_ridge": "kernel ridge regression with a penalty of {penalty:g}",
    "mlp": "a multilayer perceptron with {hidden} hidden units",
    "lm_network": "a neural network with {hidden} hidden units, trained by the Levenberg-Marquardt method",
    "bayesian_network": "a neural network with {hidden} hidden units and Bayesian regularisation",
    "convnet": "a convolutional neural network with {filters} filters",
    "end_to_end": "a network of learned {taps}-tap filters, differentiable features and an MLP",
    "gru": "a gated recurrent unit (GRU) network with {hidden} hidden units",
    "tcn": "a causal temporal convolutional network (TCN) with {levels} residual blocks of width {width}",
    "fusion": "a fusion network with a multilayer perceptron of {hidden} hidden units for each modality",
    "dtw": "a dynamic time warping (DTW) classifier of activity bursts",
    "gestures": "an ensemble of dynamic time warping and linear discriminant analysis on activity bursts",
    "gesture_gru": "a gated recurrent unit (GRU) classifier of activity bursts with {hidden} hidden units",
    "gesture_tcn": "an ensemble of causal temporal convolutional networks, whose score peaks defined events",
}
_STEP_CLAUSES = {
    "remove_offset": "each window's mean was removed",
    "rectify": "the signal was rectified",
    "resample": "the signal was resampled to {new_fs:g} Hz",
    "limit_artefacts": "samples beyond {factor:g} times the mean absolute value were limited",
    "taper": "each window was tapered ({name})",
    "wavelet_shrink": "each window was denoised by wavelet shrinkage ({wavelet})",
    "single_differential": "a single differential spatial filter was applied",
    "double_differential": "a double differential spatial filter was applied",
    "laplacian": "a Laplacian spatial filter was applied",
}
_AUGMENTATION_PHRASES = {
    "turn": "armband rotations (SD {electrodes:g} electrodes)",
    "shift": "shifts of the electrode array (SD {electrodes:g} electrodes)",
    "gain": "random gains",
    "noise": "additive noise",
    "drop_channels": "channel dropout",
    "mask_time": "time masking",
    "stretch_time": "time stretching",
}


def join_phrases(phrases: Iterable[str]) -> str:
    """Join phrases as in "a, b and c", dropping duplicates."""
    *first, last = dict.fromkeys(phrases)
    return f"{', '.join(first)} and {last}" if first else last


def _fill_template(templates: Mapping[str, str], spec: Any) -> str:
    """Fill in a spec's template with its options. A spec without a template is given by its name."""
    name = head_name(spec)
    options = spec[name] if isinstance(spec, Mapping) else {}
    return templates[name].format_map(defaultdict(int, options)) if name in templates else name


def _describe_mvc(window_ms: float | None, envelope: str | None) -> str:
    """Describe the normalisation to an MVC, and how the levels were measured, unless the user gave them."""
    clause = "each channel was normalised to its maximal voluntary contraction (MVC)"
    if window_ms is None:
        return clause
    if envelope is None:
        return f"{clause}, taken as the highest RMS over {window_ms:g} ms"
    signal = "the rectified signal" if envelope == "rectify" else "the envelope"
    measure = f"mean of {signal} over {window_ms:g} ms" if window_ms else f"value of {signal}"
    return f"{clause}, taken as the highest {measure}"


def _describe_preprocessing(modality: Modality) -> list[str]:
    """Describe each preprocessing step as a clause, tracking the sampling rate through any resampling."""
    clauses = []
    fs = modality.fs
    specs = modality.preprocessing.specs
    for k, (name, options) in enumerate(parse_specs(specs, "preprocessing step")):
        if name == "mvc":
            fallback = _describe_mvc(options.get("window_ms"), last_envelope(specs[:k]))
        elif name in _STEP_CLAUSES:
            fallback = _STEP_CLAUSES[name].format_map(options)
        else:
            fallback = f"the step {name} was applied"
        clauses.append(describe_filter(name, options, fs) or fallback)
        fs = options.get("new_fs", fs)
    return clauses


def _describe_feature(spec: Any) -> str:
    """Describe a feature as a noun phrase, such as "the waveform length"."""
    (choice,) = resolve_features([spec])
    title, colon, _ = choice.feature.definition.partition(":")
    phrase = _fill_template(_FEATURE_PHRASES, choice.spec)
    if choice.name not in _FEATURE_PHRASES and colon and title.replace(" ", "").isalpha():
        phrase = f"the {title[0].lower()}{title[1:]}"
    is_log = isinstance(spec, Mapping) and spec[choice.name].get("log")
    return f"the logarithm of {phrase}" if is_log else phrase


def _describe_modality(modality: Modality, is_only_modality: bool) -> list[str]:
    """Describe a modality's preprocessing and features. It is named only if the model has several."""
    qualifier = "" if is_only_modality else f" of the {modality.name} signal"
    steps = _describe_preprocessing(modality)
    if modality.components:
        steps.append(f"the channels were reduced to {len(modality.signals)} principal components")
    sentences = [f"During preprocessing{qualifier}, {join_phrases(steps)}."] if steps else []
    if modality.features:
        features = join_phrases(map(_describe_feature, modality.features.specs))
        sentences.append(f"From each window{qualifier} we extracted {features}.")
    return sentences


def _describe_feature_parameters(modality: Modality, is_frozen: bool) -> list[str]:
    """Say which of a modality's features had their parameters trained, and which had them fixed."""
    names_by_status = defaultdict(list)
    for choice in modality.features.choices if modality.features else []:
        if choice.module is not None and any(True for _ in choice.module.parameters()):
            is_trained = choice.is_learnable and modality.defers_features and not is_frozen
            names_by_status["trained jointly with the network" if is_trained else "kept fixed"].append(
                choice.name
            )
    return [
        f"The parameters of {join_phrases(names)} were {status}." for status, names in names_by_status.items()
    ]


def _describe_head(spec: Any) -> str:
    """Describe a head as a noun phrase, including the members of an ensemble or of a feature selector."""
    name = head_name(spec)
    if name == "ensemble":
        members = [_describe_head(make_head(member).spec) for member in spec[name]["members"]]
        return f"an ensemble that averages {join_phrases(members)}"
    if name == "select":
        final_head = _describe_head(make_head(spec[name]["then"]).spec)
        return f"{final_head}, after forward selection of {spec[name]['by']}"
    return _fill_template(_HEAD_PHRASES, spec)


def _own_settings(network: Head) -> list[str]:
    """List the settings that a user's `LightningModule` determines with its own methods."""
    return [] if network.lightning_module is None else replaced_settings(network.lightning_module)


def collect_training_settings(training: Training, network: Head) -> dict[str, Any]:
    """Collect every training setting that is not an option of the head, including defaults.

    Args:
        training: The model's training settings.
        network: The fitted network, which supplies the default loss and the device.

    Returns:
        The settings by name, with the precision that was used on that device.
    """
    defaults = {
        "optimizer": {"AdamW": {"weight_decay": WEIGHT_DECAY}},
        "scheduler": "none",
        "loss": network.loss_name,
        "precision": None,
        "gradient_clip_val": MAX_GRADIENT_NORM,
    }
    precision = {"precision": training.precision_on(network.centre.device)}
    return defaults | training.describe() | precision | dict.fromkeys(_own_settings(network), _SET_BY_MODULE)


def _describe_clipping(limit: Any, algorithm: str | None) -> str:
    """Describe the gradient clipping as a clause."""
    if limit == _SET_BY_MODULE:
        return "The module handled its own gradients"
    if not limit:
        return "Gradients were not clipped"
    return (
        f"Gradients were clipped to {'an absolute value' if algorithm == 'value' else 'a norm'} of {limit:g}"
    )


def _format_with_options(spec: Any) -> str:
    """Format an optimizer, scheduler, loss or callback, as in "AdamW (weight decay 0.05)"."""
    if isinstance(spec, list):
        return join_phrases(map(_format_with_options, spec))
    if not isinstance(spec, Mapping):
        return str(spec).removesuffix(" (nats)")
    ((name, options), *_) = spec.items()
    items = options.items() if isinstance(options, Mapping) else []
    option_texts = [
        f"{key.replace('_', ' ')} {value}" for key, value in items if key != "lr" and value is not None
    ]
    return f"{name} ({', '.join(option_texts)})" if option_texts else str(name)


def _describe_optimizer(optimizer: Any, scheduler: Any, network: Any) -> str:
    """Describe the optimizer with its schedule and learning rate, as a noun phrase."""
    if optimizer == _SET_BY_MODULE:
        return "the module's own optimizers (configure_optimizers)"
    learning_rate = next(iter(optimizer.values())).get("lr", network.learning_rate)
    schedule = (
        "a constant"
        if scheduler == "none"
        else f"the scheduler {_format_with_options(scheduler)} and an initial"
    )
    return f"{_format_with_options(optimizer)} with {schedule} learning rate of {learning_rate:g}"


def _describe_training(training: Training, network: Any) -> list[str]:
    """Describe a network's optimizer, schedule, loss, precision and early stopping, as sentences."""
    settings = collect_training_settings(training, network)
    optimizer = _describe_optimizer(settings.pop("optimizer"), settings.pop("scheduler"), network)
    settings.pop("batch_info", None)
    batches = f" in batches of {network.batch_size}," if hasattr(network, "batch_size") else ""
    epochs = pluralise(settings.pop("max_epochs", network.epochs), "epoch")
    weights = "a running average of its weights" if settings.pop("average", True) else "its final weights"
    clipping = _describe_clipping(
        settings.pop("gradient_clip_val"), settings.pop("gradient_clip_algorithm", None)
    )
    loss = _format_with_options(settings.pop("loss"))
    precision = settings.pop("precision")
    sentences = [
        f"The network was trained in PyTorch Lightning for up to {epochs},{batches} using {optimizer}.",
        f"The loss was {loss}{' (training_step)' if loss == _SET_BY_MODULE else ''}.",
        f"{clipping}, the precision was {precision}, and the network was tested with {weights}.",
    ]
    if network.fit_tags.early_stopping:
        sentences.append(
            f"The number of epochs was chosen by early stopping (patience {network.patience}) on a "
            "validation subset of the training set, and the network was then retrained for that many epochs."
        )
    other_settings = [
        f"{name.replace('_', ' ')} {_format_with_options(value)}" for name, value in settings.items()
    ]
    return sentences + ([f"Training also used {join_phrases(other_settings)}."] if other_settings else [])


def describe_model(model: Model) -> str:
    """Describe a fitted model in prose, from its preprocessing to its training.

    Args:
        model: A fitted model.

    Returns:
        Several sentences of plain text.
    """
    front_end = model.pipeline.front_end
    config = model.config
    head = model.pipeline.scoring.head
    sentences = []
    for modality in front_end.modalities:
        sentences += _describe_modality(modality, is_only_modality=len(front_end.modalities) == 1)
        sentences += _describe_feature_parameters(modality, config.freeze)
    if front_end.memory:
        spans = join_phrases(f"{seconds:g}" for seconds in front_end.memory)
        sentences.append(f"Each feature was also averaged over {spans} s.")
    inputs = "The raw windows" if front_end.is_raw else "The features"
    sentences.append(
        f"{inputs} were scaled using training-set statistics, and passed to {_describe_head(head.spec)}."
    )
    augmentations = []
    if config.augmenter(front_end):
        augmentations += [_fill_template(_AUGMENTATION_PHRASES, spec) for spec in config.augment]
    if config.gain_jitter:
        augmentations.append("random gains")
    if augmentations:
        sentences.append(f"The training windows were augmented with {join_phrases(augmentations)}.")
    if config.start_from is not None:
        frozen = ", and only the last layer was updated" if config.freeze else ""
        sentences.append(f"Training started from a pretrained network{frozen}.")
    if networks := head.networks():
        sentences += _describe_training(config.training_settings, networks[0])
    return " ".join(sentences)
