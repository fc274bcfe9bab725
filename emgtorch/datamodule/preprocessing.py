"""A `DataModule`'s preprocessing, which a model's own front end and filter stage carry out."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from emgtorch.data.dataset import Dataset
from emgtorch.data.disk_signal import DiskSignal
from emgtorch.data.scratch_file import write_scratch_signals
from emgtorch.data.trial import Trial
from emgtorch.data.window_set import Spans
from emgtorch.data.windowing import Windowing
from emgtorch.models.config import ModelConfig
from emgtorch.models.options import Steps
from emgtorch.pipeline.extraction import trial_chunks
from emgtorch.pipeline.stages import FilterStage, concatenate
from emgtorch.pipeline.state import State

_RAW_WINDOW_HEAD = "convnet"  # With a head that takes raw windows, a front end computes no features.


class Preprocessor:
    """The preprocessing steps for one modality of a data set, as a model on raw windows applies them.

    Args:
        steps: The steps, as for `Decoder`.
        data: The data set, whose first trial gives the channels, their units and the sampling rate.
        windowing: The window length and step.
        layout: The electrode layout, which spatial filters need.
        modality: The modality, or None for the first.
    """

    def __init__(
        self, steps: Steps, data: Dataset, windowing: Windowing, layout: str | None, modality: str | None
    ) -> None:
        config = ModelConfig(
            head=_RAW_WINDOW_HEAD,
            preprocess=steps,
            window_ms=windowing.length_ms,
            step_ms=windowing.step_ms,
            layout=layout,
            modalities=[modality] if modality else "first",
        )
        self._front_end = config.front_end(data)
        self._modality = self._front_end.modalities[0]
        self.steps = self._modality.preprocessing.specs
        """The steps that are applied, each as {name: options}."""

    def _filtered_chunks(self, trial: Trial) -> Iterator[Tensor]:
        """Filter a trial's recording from its first sample, and yield the labelled interval in chunks."""
        stage = FilterStage(self._front_end, trial.signals[self._modality.name].signal.device)
        for chunk in trial_chunks(self._front_end, trial, State(self._front_end)):
            (samples,) = stage(chunk).samples
            assert samples is not None
            yield samples.filtered.detach()

    def filter_trials(self, trials: Sequence[Trial]) -> Spans:
        """Apply the continuous steps, and return each trial's labelled interval.

        If any trial's samples are on disk, the results are written to a temporary file.
        """
        modality = self._modality
        if not modality.preprocessing.has_filters:
            signals = [modality.to_tensor(trial.held(modality.name)) for trial in trials]
        elif any(isinstance(trial.signals[modality.name].signal, DiskSignal) for trial in trials):
            signals = write_scratch_signals(map(self._filtered_chunks, trials), len(modality.channels))
        else:
            signals = [concatenate(list(self._filtered_chunks(trial)), 1) for trial in trials]
        return Spans(signals, [modality.fs_out] * len(trials))

    @property
    def has_window_steps(self) -> bool:
        """Whether `transform_windows` has any step to apply."""
        return self._modality.preprocessing.has_window_steps

    def transform_windows(self, windows: Tensor) -> Tensor:
        """Apply the spatial and per-window steps: (windows, channels, time) -> (windows, signals, time)."""
        return self._modality.preprocessing.apply_window_steps(self._modality.mix_channels(windows))
