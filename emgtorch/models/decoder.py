"""`Decoder`, the complete classifier from EMG samples to class labels."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch

from emgtorch.data.dataset import Dataset
from emgtorch.data.input_types import ModelInput, PerTrial, SamplingRates, TrialSignals
from emgtorch.data.labels import Label, as_label
from emgtorch.errors import warn
from emgtorch.features.registry import Features
from emgtorch.heads.base import Adaptation
from emgtorch.heads.registry import HeadSpec
from emgtorch.models import storage
from emgtorch.models.adaptation import adapt_pipeline, extract_adaptation_windows
from emgtorch.models.config import ModelConfig
from emgtorch.models.model import Model
from emgtorch.models.mvc import check_has_one_mvc
from emgtorch.models.options import Augmentations, Steps
from emgtorch.models.replay_buffer import ReplayBuffer
from emgtorch.options.validation import unknown_name_error
from emgtorch.pipeline.stream import Stream
from emgtorch.runtime.devices import default_torch_modes
from emgtorch.runtime.optional_imports import import_optional
from emgtorch.tasks.classification.postprocessing import Decisions
from emgtorch.tasks.classification.task import Classification
from emgtorch.training.settings import Training

if TYPE_CHECKING:
    from emgtorch.models.estimators import WindowClassifier


class Decoder(Model):
    """An EMG classifier: preprocessing, windowing, features and a classification head.

    Args:
        features: The features, as for `FeatureSet`. A head that takes raw windows ignores them.
        head: The classifier: a name such as "lda", "svm" or "mlp"; {name: {option: value}}; a scikit-learn
            classifier; or a function that builds an `nn.Module`, as for `emgtorch.head`.
        window_ms: The window length in milliseconds. The default is the data set's, or else 200.
        step_ms: The step between decisions in milliseconds. The default is the data set's, or else 100.
        preprocess: Preprocessing steps in order, such as [{"butterworth": {"low": 20}}, "remove_offset"].
        per_modality: Different `features` or `preprocess` for some modalities, such as
            {"acc": {"features": ["mean"]}}.
        gain_jitter: The standard deviation of a random log gain on each training window, for robustness to
            changes in contraction level.
        modalities: The modalities to use: "all", "first" or a list of names.
        memory: Time constants in seconds. Each adds a running average of every feature, which adds latency.
        layout: The electrode layout: "ring" for an armband, "ring:16x4" for 16 electrodes around the limb
            by 4 along it, "grid:8x8" for a flat HD-EMG array, or "none". The default is the data set's.
        calibrate: Calibrate the probabilities on held-out training repetitions.
        most_channels: With more channels than this, compute the features on this many principal components.
        name: The model's name in reports.
        training: For a network, a `Training` with its optimizer, scheduler, loss, callbacks and precision.
        augment: Augmentations of the training windows, such as ["turn", {"gain": {"spread": 0.3}}], or
            functions of (windows, channels, time). A network augments every batch. Any other head gets two
            augmented copies of each window.
        start_from: A fitted or saved network whose weights initialise the fit. For other outputs, the last
            layer is replaced.
        freeze: With `start_from`, train only the last layer.

    Example:
        >>> import emgtorch, torch
        >>> weak, strong = torch.randn(4, 3000), 5 * torch.randn(4, 3000)
        >>> decoder = emgtorch.Decoder(["htd"]).fit([weak, strong], ["rest", "grip"], fs=1000.0)
        >>> decoder.predict(5 * torch.randn(4, 300)).labels.tolist()
        ['grip', 'grip']
        >>> decoder.stream().push(torch.randn(4, 200)).labels.tolist()
        ['rest']
        >>> adapted = decoder.adapt([2 * weak, 2 * strong], ["rest", "grip"])
        >>> adapted.predict(2 * torch.randn(4, 200)).labels.tolist()
        ['rest']
    """

    task_type = Classification
    adaptation: Adaptation | None = None
    """For a decoder returned by `adapt`, a report of what changed."""
    _replay: ReplayBuffer | None = None

    def __init__(
        self,
        features: Features = ("ar_garch",),
        head: HeadSpec = "lda",
        *,
        window_ms: float | None = None,
        step_ms: float | None = None,
        preprocess: Steps = ("remove_offset",),
        per_modality: Mapping[str, Mapping[str, Any]] | None = None,
        gain_jitter: float = 0.0,
        modalities: str | Sequence[str] = "all",
        memory: Sequence[float] = (),
        layout: str | None = None,
        calibrate: bool = True,
        most_channels: int | None = None,
        name: str | None = None,
        training: Training | None = None,
        augment: Augmentations = (),
        start_from: str | Path | Model | None = None,
        freeze: bool = False,
    ) -> None:
        super().__init__(
            ModelConfig(
                features,
                head,
                window_ms=window_ms,
                step_ms=step_ms,
                preprocess=preprocess,
                per_modality=per_modality,
                gain_jitter=gain_jitter,
                modalities=modalities,
                memory=memory,
                layout=layout,
                calibrate=calibrate,
                most_channels=most_channels,
                name=name,
                training=training,
                augment=augment,
                start_from=start_from,
                freeze=freeze,
            )
        )

    @property
    def labels(self) -> list[Label]:
        """The classes, in the order of the probabilities. The list is empty before `fit`."""
        task = self._fitted[0] if self._fitted else None
        return list(task.labels) if isinstance(task, Classification) else []

    def fit(
        self,
        signals: Dataset | TrialSignals,
        labels: PerTrial | None = None,
        fs: SamplingRates | None = None,
        seed: int = 0,
        *,
        rest: int | str | None = None,
        device: str | torch.device | None = None,
        processes: int = 1,
    ) -> Self:
        """Fit the decoder on a data set, or on one signal per trial and its label.

        Args:
            signals: A `Dataset`, or the trials: each an array of shape (channels, time), a `Recording`, a
                path, or {modality: one of those}.
            labels: The class of each trial.
            fs: The sampling rate of arrays in Hz, or {modality: sampling rate}.
            seed: The seed for stochastic heads and augmentations.
            rest: The rest (no movement) class, whose proportional speed is zero. The default is the data
                set's, or else a class with a name such as "rest".
            device: The torch device to fit on. The default is that of the signals.
            processes: The number of processes. With more than one, a network is trained with DDP.

        Returns:
            This decoder, fitted.
        """
        data = signals if isinstance(signals, Dataset) else Dataset.from_arrays(signals, labels, fs)
        if rest is not None:
            if str(as_label(rest)) not in (str(as_label(label)) for label in data.labels):
                raise unknown_name_error("class of rest", rest, map(str, data.labels))
            data = replace(data, protocol=replace(data.protocol, rest=rest))
        examples = self._fit(data, seed, device, processes)
        # An adaptive head updates itself, so it needs no old windows to refit on.
        is_adaptive = self.pipeline.scoring.head.fit_tags.adaptive
        self._replay = None if is_adaptive else ReplayBuffer.from_examples(examples)
        self.adaptation = None
        return self

    @default_torch_modes()
    def adapt(self, signals: Dataset | TrialSignals | ModelInput, labels: PerTrial | None = None) -> Self:
        """Adapt to an electrode shift, re-donning or a new user. This decoder is not modified.

        Args:
            signals: A `Dataset` with any labels, or recordings as `predict` takes them. Unlabelled recordings
                need an adaptive head, and should contain most of the movements.
            labels: The class of each signal. Some classes may be missing. With labels every head can adapt,
                and a network is fine-tuned.

        Returns:
            A new decoder, whose `adaptation` reports what changed.
        """
        check_has_one_mvc(self.pipeline)
        windows = extract_adaptation_windows(self.pipeline, self.config, self.labels, signals, labels)
        is_labelled = labels is not None or (isinstance(signals, Dataset) and not signals.is_unlabelled)
        with self._fit_context(self.config.training_settings.without_spawning()) as context:
            pipeline, replay, adaptation = adapt_pipeline(
                self.pipeline, self._replay, windows, is_labelled, context
            )
        if not adaptation.changed:
            warn(f"the model was left as it is: {adaptation.note}")
        adapted: Self = copy.copy(self)
        adapted._fitted = self.task, pipeline
        adapted._replay = replay
        adapted._record_training_data(windows.trials)
        adapted.adaptation = adaptation.naming(self.labels)
        return adapted

    def stream(
        self,
        *,
        vote: int = 1,
        reject: float = 0.0,
        gate: bool = False,
        adapt: bool = False,
        smooth: bool = False,
        reject_unknown: bool = False,
    ) -> Stream[Decisions]:
        """Start decoding a signal chunk by chunk.

        Args:
            vote: The number of consecutive windows in a majority vote.
            reject: Make no decision if the confidence is below this, from 0 to 1.
            gate: Make no decision at rest, or while the amplitude is below the onset threshold from training.
            adapt: Track electrode shift or re-donning without labels. The decoder itself is not modified.
            smooth: Smooth the probabilities over time, and change the decision only for a clear leader.
            reject_unknown: Make no decision for a movement that is far from every class.

        Returns:
            A `Stream`, whose decisions equal those of `predict` on the complete signal.
        """
        return self._stream(
            vote=vote, reject=reject, gate=gate, adapt=adapt, smooth=smooth, reject_unknown=reject_unknown
        )

    def predict(
        self,
        signal: ModelInput,
        *,
        vote: int = 1,
        reject: float = 0.0,
        gate: bool = False,
        adapt: bool = False,
        smooth: bool = False,
        reject_unknown: bool = False,
    ) -> Decisions:
        """Classify each window of a signal.

        Args:
            signal: An array of shape (channels, time), a `Recording`, or {modality: one of those}.
            vote: The number of consecutive windows in a majority vote.
            reject: Make no decision if the confidence is below this, from 0 to 1.
            gate: Make no decision at rest, or while the amplitude is below the onset threshold from training.
            adapt: Track electrode shift or re-donning without labels. The decoder itself is not modified.
            smooth: Smooth the probabilities over time, and change the decision only for a clear leader.
            reject_unknown: Make no decision for a movement that is far from every class.

        Returns:
            The `Decisions`: `times` in seconds and `labels`, of shape (windows,), and `probabilities`, of
            shape (windows, classes).
        """
        return self._predict(
            signal,
            vote=vote,
            reject=reject,
            gate=gate,
            adapt=adapt,
            smooth=smooth,
            reject_unknown=reject_unknown,
        )

    def as_sklearn(self, fs: float | None = None) -> "WindowClassifier":
        """Create a scikit-learn classifier with this decoder's settings.

        Args:
            fs: The sampling rate of the windows in Hz. The default is that of the fitted decoder.

        Returns:
            An unfitted classifier of arrays of shape (windows, channels, time).

        Example:
            >>> import emgtorch, torch
            >>> windows = torch.cat([torch.randn(20, 4, 200), 5 * torch.randn(20, 4, 200)])
            >>> labels = ["rest"] * 20 + ["grip"] * 20
            >>> emgtorch.Decoder(["rms"]).as_sklearn(fs=1000.0).fit(windows, labels).score(windows, labels)
            1.0
        """
        import_optional("sklearn", "sklearn")
        from emgtorch.models.estimators import WindowClassifier

        return WindowClassifier.from_model(self, fs)

    def _extras(self) -> storage.StoredModel:
        description = {"adaptation": self.adaptation and asdict(self.adaptation)}
        return storage.StoredModel(description, self._replay.tensors() if self._replay else {})

    def _restore_extras(self, stored: storage.StoredModel) -> None:
        adaptation = stored.description["adaptation"]
        self.adaptation = adaptation and Adaptation(**adaptation)
        self._replay = ReplayBuffer.restore(stored.tensors)
