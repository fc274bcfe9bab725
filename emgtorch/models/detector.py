"""`Detector`, the complete detector of short gestures, from EMG samples to events."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch

from emgtorch.data.arrays import is_one_signal
from emgtorch.data.background import Background
from emgtorch.data.dataset import Dataset
from emgtorch.data.input_types import ModelInput, PerTrial, SamplingRates, SignalSource, TrialSignals
from emgtorch.data.labels import Label, as_label, is_rest
from emgtorch.data.readers.mne_objects import is_epochs
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording
from emgtorch.data.sets.label_runs import find_runs, has_runs
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, warn
from emgtorch.features.registry import Features
from emgtorch.heads.base import Adaptation, Head
from emgtorch.heads.context import Pretrained
from emgtorch.heads.gestures.base import GestureHead
from emgtorch.heads.gestures.false_events import FalseEventRate
from emgtorch.heads.registry import HeadSpec, make_head
from emgtorch.models.config import ModelConfig
from emgtorch.models.model import Model
from emgtorch.models.mvc import check_has_one_mvc
from emgtorch.models.options import Augmentations, Steps
from emgtorch.options.validation import unknown_name_error
from emgtorch.pipeline.quality import QualityLimits
from emgtorch.pipeline.stream import Stream, prepare_signal
from emgtorch.pipeline.training_set import training_set
from emgtorch.runtime.devices import default_torch_modes
from emgtorch.tasks.gestures.postprocessing import Events, EventStage, best_window_and_gesture
from emgtorch.tasks.gestures.task import Detection
from emgtorch.training.settings import Training

_LOG_AMPLITUDES = ({"mav": {"log": True}},)
_MARKER_LEAD_S = 0.3  # A marker may lag the onset of its gesture.


def _make_trial_dataset(signals: Any, labels: PerTrial | None, fs: Any) -> Dataset:
    """Build a data set of gesture trials. Without labels, a trial lasts from one marker to the next."""
    if isinstance(signals, Dataset):
        signals.require_labels()
        return signals
    if labels is not None or is_epochs(signals):
        return Dataset.from_arrays(signals, labels, fs)
    trials = []
    marker_labels = []
    for signal in signals if isinstance(signals, list | tuple) else [signals]:
        recording = read(signal, fs)
        if not has_runs(recording):
            raise EmgtorchError(f"{recording.source} has no markers; give a label for each signal")
        for label, start, stop in find_runs(recording):
            trials.append(recording.between(max(0.0, start - _MARKER_LEAD_S), stop))
            marker_labels.append(label)
    return Dataset.from_arrays(trials, marker_labels)


def _read_background(background: Any, fs: float) -> list[Recording]:
    """Read the background recordings. Arrays, and files that state no sampling rate, get `fs`."""
    if is_one_signal(background):
        background = [background]
    return [read(signal, None if hasattr(signal, "fs") else fs) for signal in background]


def _check_background_length(background: Sequence[Recording], trials: Sequence[Trial]) -> None:
    """Raise if a background recording is short: networks tell background from rest trials by its length."""
    min_duration_s = 2 * max(trial.duration for trial in trials)
    if short := [recording for recording in background if recording.duration <= min_duration_s]:
        raise EmgtorchError(
            f"the background {short[0].source} lasts {short[0].duration:.3g} s, and must last over twice as "
            "long as any trial; give several minutes of everyday activity"
        )


class Detector(Model):
    """A detector of short gestures, such as taps and snaps, which emits one event per gesture.

    Start from `Detector.preset("gestures")` for one person's data, or from "gestures_tcn" for many people's.

    Args:
        features: The features, as for `FeatureSet`. Every head except "gesture_tcn" needs
            {"mav": {"log": True}} among them.
        head: "gestures", "dtw", "gesture_gru" or "gesture_tcn"; or {name: {option: value}}.
        window_ms: The window length in milliseconds, or None for the data set's.
        step_ms: The step between windows in milliseconds, or None for the data set's.
        preprocess: Preprocessing steps in order, such as [{"butterworth": {"low": 20}}, "remove_offset"].
        layout: The electrode layout: "ring" for an armband, "ring:16x4" for 16 electrodes around the limb
            by 4 along it, "grid:8x8" for a flat HD-EMG array, or "none". The default is the data set's.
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
        >>> import emgtorch
        >>> data = emgtorch.load_dataset("simulated_gestures", subjects=[1], gestures=2, repetitions=4)
        >>> detector = emgtorch.Detector.preset("gestures").fit(data.select(repetitions=[1, 2, 3]))
        >>> trials = data.select(repetitions=4).trials
        >>> [detector.classify(trial.main) for trial in trials]
        ['gesture 1', 'gesture 2', 'rest']
        >>> detector.predict(trials[0].main).labels.tolist()
        ['gesture 1']
        >>> detector.stream().push(trials[1].main).labels.tolist()
        ['gesture 2']
    """

    task_type = Detection
    adaptation: Adaptation | None = None
    """For a detector returned by `adapt`, a report of what changed."""

    def __init__(
        self,
        features: Features = _LOG_AMPLITUDES,
        head: HeadSpec = "dtw",
        *,
        window_ms: float | None = 100,
        step_ms: float | None = 50,
        preprocess: Steps = ("remove_offset",),
        layout: str | None = None,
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
                layout=layout,
                most_channels=most_channels,
                name=name,
                training=training,
                augment=augment,
                start_from=start_from,
                freeze=freeze,
            )
        )

    @property
    def _detection(self) -> Detection:
        """`task`, typed as a `Detection`."""
        task: Any = self.task
        return task

    @property
    def labels(self) -> list[Label]:
        """The gesture classes, without rest. The list is empty before `fit`."""
        return list(self._detection.labels) if self._fitted else []

    @property
    def threshold(self) -> float:
        """The confidence above which a gesture becomes an event. It was chosen on held-out training data."""
        return self._detection.threshold(self.pipeline)

    @property
    def expected_false_events(self) -> FalseEventRate | None:
        """The expected number of false events per hour at `threshold`, estimated on held-out background.

        `expected` is for the worst electrode placement, and `lowest` and `highest` are its range over people.
        `new_user` is for the background given to `adapt`, and `as_recorded` is for the recorded placement.
        It is None unless the head is "gesture_tcn" and was trained with background.
        """
        return self._detection.expected_false_events(self.pipeline)

    def fit(
        self,
        signals: Dataset | TrialSignals | SignalSource,
        labels: PerTrial | None = None,
        fs: SamplingRates | None = None,
        seed: int = 0,
        *,
        rest: int | str | None = None,
        background: TrialSignals | SignalSource | None = None,
        device: str | torch.device | None = None,
        processes: int = 1,
    ) -> Self:
        """Fit on trials that each contain one gesture, or on continuous recordings with markers.

        Args:
            signals: A `Dataset`, or arrays of shape (channels, time), `Recording`s or paths.
            labels: The gesture of each trial. Without labels, each marker in a recording starts a trial.
            fs: The sampling rate of arrays in Hz.
            seed: The seed for stochastic heads and augmentations.
            rest: The label of trials without a gesture. The default is the data set's, or else "rest".
            background: Several minutes of everyday activity, in place of the data set's. Each recording is
                assumed to come from a different person; or each folder, if the files are in several.
            device: The torch device for the features. The default is that of the signals.
            processes: The number of processes. With more than one, "gesture_tcn" is trained with DDP.

        Returns:
            This detector, fitted.
        """
        data = _make_trial_dataset(signals, labels, fs)
        if rest is not None:
            data = replace(data, protocol=replace(data.protocol, rest=rest))
        if background is not None:
            data = replace(data, background=Background(_read_background(background, data.trials[0].main.fs)))
        self._fit(data, seed, device, processes)
        return self

    @default_torch_modes()
    def adapt(
        self,
        signals: Dataset | TrialSignals | SignalSource,
        labels: PerTrial | None = None,
        *,
        background: TrialSignals | SignalSource = (),
    ) -> Self:
        """Fine-tune a network that was trained on other people for a new user. This detector is not modified.

        Args:
            signals: Trials of each gesture, as for `fit`. Give five each; with two, more gestures are missed.
            labels: The gesture of each trial. With "gesture_tcn", these may be new gestures.
            background: For "gesture_tcn", the new user's everyday activity, as arrays of shape (channels,
                time), `Recording`s or paths. It is trained on, and the threshold must meet the false-event
                rate on it too. The background of a `Dataset` is not used.

        Returns:
            A new detector for the gestures of these trials.

        Raises:
            EmgtorchError: If the head is not a network.

        Example:
            >>> import emgtorch
            >>> data = emgtorch.load_dataset("simulated_gestures", subjects=[1, 2], gestures=2, repetitions=3)
            >>> detector = emgtorch.Detector(head={"gesture_gru": {"epochs": 1}}).fit(data.select(subjects=1))
            >>> detector.adapt(data.select(subjects=2)).labels
            ['gesture 1', 'gesture 2']
        """
        pipeline = self.pipeline
        check_has_one_mvc(pipeline)
        data = self._with_known_labels(_make_trial_dataset(signals, labels, self.fs))
        head = pipeline.scoring.head
        front_end = pipeline.front_end
        old_task = self._detection
        task = replace(old_task, labels=[label for label in data.labels if label != old_task.rest])
        recordings = _read_background(background, self.fs)
        # A burst-based head keeps its gestures, whereas "gesture_tcn" takes those of the new trials.
        if isinstance(head, GestureHead):
            if recordings:
                raise EmgtorchError("only gestures_tcn adapts to a background; leave it out, or fit again")
            if unknown_labels := [label for label in task.labels if label not in old_task.labels]:
                raise unknown_name_error("gesture", unknown_labels[0], map(str, old_task.classes))
            task = old_task
        elif not task.labels:
            raise EmgtorchError(f"adapting needs trials of gestures, and these are all {old_task.rest!r}")
        elif dropped := [label for label in old_task.labels if label not in task.labels]:
            warn(f"the adapted detector does not know {dropped}, as it got no trials of them")

        trials = task.isolate_trials(data.trimmed(), front_end.windowing, head)
        _check_background_length(recordings, trials)
        trials += task.background_trials(recordings, people=[0] * len(recordings), like=trials[0])
        adaptation_data = Dataset(data.name, trials)
        augment = self.config.augmenter(front_end)
        windows = training_set(
            front_end, adaptation_data, task.window_targets, pipeline.device, augment=augment, sequential=True
        )
        examples = task.examples(windows).sample
        with self._fit_context(self.config.training_settings.without_spawning()) as context:
            if isinstance(head, GestureHead):
                tuned_head: Head = head.adapted_to(examples, context)
            else:
                tuned_head = make_head(head.spec)
                tuned_head.prepare(head.blocks, task.objective)
                pretrained = Pretrained.from_output_names(head.state_dict(), old_task.labels, task.labels)
                tuned_head.fit(examples, replace(context, pretrained=pretrained))

        limits = pipeline.limits.union(QualityLimits.fit(windows.quality))
        adapted: Self = copy.copy(self)
        tuned_pipeline = pipeline.with_head(tuned_head, limits)._replace(postprocess=EventStage(task.labels))
        adapted._fitted = task, tuned_pipeline
        adapted._record_training_data(adaptation_data.trials)
        note = f"the network was fine-tuned, and its threshold is {adapted.threshold:.4g}"
        if false_event_rate := adapted.expected_false_events:
            note += f"; expect {false_event_rate}"
        adapted.adaptation = Adaptation(True, note, classes=task.labels)
        return adapted

    def _with_known_labels(self, data: Dataset) -> Dataset:
        """Respell the data's labels as this detector spells them, such as 1 for "1"."""
        spellings = {as_label(label): label for label in self._detection.classes}
        spellings |= {
            as_label(label): self._detection.rest
            for label in data.labels
            if as_label(label) not in spellings and (is_rest(label) or label == data.protocol.rest)
        }
        trials = [replace(trial, label=spellings.get(as_label(trial.label), trial.label)) for trial in data]
        return replace(data, trials=trials)

    def stream(self, *, threshold: float | None = None) -> Stream[Events]:
        """Start detecting gestures chunk by chunk.

        Args:
            threshold: The confidence threshold, in place of the detector's. A higher one gives fewer false
                events and more misses.

        Returns:
            A `Stream`, whose events equal those of `predict` on the complete signal.
        """
        return self._stream(threshold=threshold)

    def predict(self, signal: ModelInput, *, threshold: float | None = None) -> Events:
        """Detect the gestures in a signal. A gesture that is unfinished at its end gives no event.

        Args:
            signal: An array of shape (channels, time), or a `Recording`.
            threshold: The confidence threshold, in place of the detector's. A higher one gives fewer false
                events and more misses.

        Returns:
            The `Events`: `times` in seconds and `labels`, of shape (events,).
        """
        stream = self.task.start(self.pipeline, threshold=threshold)
        events = stream.push(prepare_signal(self.pipeline, signal))
        if stream.faults:
            warn(f"no gesture is found while the signal is faulty: {'; '.join(stream.faults)}")
        return events

    def classify(self, signal: ModelInput) -> Label:
        """Classify the gesture in one trial, without applying the threshold.

        Args:
            signal: An array of shape (channels, time), or a `Recording`.

        Returns:
            The gesture's label, or the rest label if nothing in the trial resembles a gesture.
        """
        outputs, _ = self._detection.run_concatenated(self.pipeline, [signal])
        if all(outputs.reasons):
            raise EmgtorchError(f"the trial cannot be classified: {outputs.reasons[0]}")
        return self._detection.classes[best_window_and_gesture(outputs.values)[1]]
