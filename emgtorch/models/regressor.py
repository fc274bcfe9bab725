"""The whole regressor, from samples to angles or forces."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from emgtorch.data.dataset import Dataset
from emgtorch.errors import warn
from emgtorch.extras import require
from emgtorch.features.registry import Features
from emgtorch.heads.registry import HeadSpec
from emgtorch.models import storage
from emgtorch.models.config import ModelConfig
from emgtorch.models.model import Model
from emgtorch.options import Spec
from emgtorch.pipeline.pipeline import Fitted
from emgtorch.pipeline.quality import QualityLimits
from emgtorch.pipeline.stream import Stream
from emgtorch.tasks.regression.postprocessing import Estimates, Shaper, TargetRange


class Regressor(Model):
    """Preprocessing, windows, features and a head that estimates targets at each window's end.

    The arguments are those of `Decoder`. The head is "ridge", "kernel_ridge", a network such as "mlp" or
    "gru", a scikit-learn regressor, or a function that builds an `nn.Module`. The default step is 50 ms.

    >>> force = 1.5 + torch.sin(torch.arange(6000.0) / 300)[None]
    >>> model = Regressor(["mav"]).fit([force * torch.randn(4, 6000)], [force], fs=1000.0)
    >>> model.predict(2 * torch.randn(4, 300)).values.round().tolist()
    [[2.0], [2.0], [2.0]]
    """

    continuous = True
    _ranges: Sequence[TargetRange] = ()

    def __init__(
        self,
        features: Features = ("htd",),
        head: HeadSpec = "ridge",
        *,
        window_ms: float | None = None,
        step_ms: float | None = None,
        preprocess: Sequence[Spec] = ("remove_offset",),
        per_modality: Mapping[str, Mapping[str, Any]] | None = None,
        gain_jitter: float = 0.0,
        modalities: str | Sequence[str] = "all",
        memory: Sequence[float] = (),
        layout: Any = None,
        most_channels: int | None = None,
        name: str | None = None,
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
                most_channels=most_channels,
                name=name,
            )
        )

    @property
    def targets(self) -> list[TargetRange]:
        """Each output's name and unit, and its lowest, highest and resting value in training."""
        return list(self._ranges)

    def fit(
        self,
        signals: Dataset | Sequence[Any],
        targets: Sequence[Any] | None = None,
        fs: float | Mapping[str, float] | None = None,
        seed: int = 0,
        *,
        device: str | torch.device | None = None,
        processes: int = 1,
    ) -> "Regressor":
        """Fit one model on a whole data set, or on signals and their targets.

        Each target is a `Recording`, or (outputs, time) over the same time as its signal, at any rate.
        The other arguments are those of `Decoder.fit`.
        """
        data = (
            signals
            if isinstance(signals, Dataset)
            else Dataset.from_arrays(signals, None, fs, targets=targets)
        )
        front_end, table = self._training_table(data, [], device, processes)
        named = data.trials[0].targets
        assert named is not None
        ranges = TargetRange.each_of(named, table.y, table.amplitude(front_end))
        for target in ranges:
            if target.lowest == target.highest:
                warn(
                    f"the target {target.name} is always {target.lowest:g} in training, "
                    "and so is its estimate"
                )
        head = self._new_head(front_end, len(ranges)).fit(table.examples(seed, processes))
        limits = table.y.new_tensor([target.limits for target in ranges]).T

        self._fitted = Fitted(front_end, head, QualityLimits.learn(table.vitals), limits=limits)
        self._ranges = ranges
        self.simulated = data.simulated
        return self

    def start(self, dead_zone: float, limits: tuple[Any, Any] | None) -> Stream[Estimates]:
        """A stream, even for steps that need a whole signal at once."""
        return Stream(self.fitted, Shaper(self._ranges, dead_zone, limits))

    def stream(self, *, dead_zone: float = 0.0, limits: tuple[Any, Any] | None = None) -> Stream[Estimates]:
        """Start estimating from chunks. It gives the estimates that `predict` gives on the whole signal.

        Args:
            dead_zone: An estimate this near its resting value, as a share of its range, becomes that value.
            limits: The lowest and highest value to give: two numbers, or two lists with one for each output.
        """
        self._check_causal()
        return self.start(dead_zone, limits)

    def predict(
        self, signal: Any, *, dead_zone: float = 0.0, limits: tuple[Any, Any] | None = None
    ) -> Estimates:
        """Estimate from (channels, time), a `Recording` or {modality: one of those}. The options are those of
        `stream`.
        """
        return self.start(dead_zone, limits).push(self.whole_signal(signal))

    def as_sklearn(self, fs: float | None = None) -> Any:
        """An unfitted scikit-learn regressor of windows (windows, channels, time), with these settings."""
        require("sklearn", "sklearn")
        from emgtorch.models.estimators import WindowRegressor

        return WindowRegressor.like(self, fs)

    def _stored(self) -> storage.Stored:
        return storage.Stored(
            {"task": "targets", "targets": [target._asdict() for target in self._ranges]}, {}
        )

    @classmethod
    def restore(cls, stored: storage.Stored, device: torch.device) -> "Regressor":
        """The regressor that a file holds."""
        ranges = [TargetRange(**target) for target in stored.description["targets"]]
        regressor: Regressor = cls._restored(stored, len(ranges), device)
        regressor._ranges = ranges
        return regressor
