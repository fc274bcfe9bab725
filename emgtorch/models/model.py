"""What `Decoder` and `Regressor` share: their settings, fitting, streaming and saving."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from emgtorch.configs import read_preset
from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import Label
from emgtorch.devices import check_processes, choose_device
from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Head
from emgtorch.heads.registry import make_head
from emgtorch.models import storage
from emgtorch.models.config import ModelConfig
from emgtorch.pipeline.feature_matrix import FeatureMatrix, feature_matrix
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.pipeline import Fitted
from emgtorch.pipeline.stream import by_modality
from emgtorch.pipeline.validation import screen

_PLUMBING = {
    "config",
    "fitted",
    "continuous",
    "from_config",
    "restore",
    "start",
    "whole_signal",
    "check_can_be_saved",
}


class Model:
    """Preprocessing, windows, features and a head."""

    continuous: ClassVar[bool]
    """Whether it estimates targets, and does not classify."""

    def __init__(self, config: ModelConfig) -> None:
        if not make_head(config.head).suits(self.continuous):
            task, other = (
                ("estimate targets", "proportional") if self.continuous else ("classify", "recommended")
            )
            raise EmgtorchError(
                f"the head of {config.title} cannot {task}; choose another, or the model {other}"
            )
        self.config = config
        self._fitted: Fitted | None = None
        self.simulated = False
        """Whether it was trained on simulated data."""

    @classmethod
    def from_config(cls, config: ModelConfig) -> Self:
        """An unfitted model."""
        model = cls.__new__(cls)
        Model.__init__(model, config)
        return model

    @classmethod
    def preset(cls, name: str | Path, **overrides: Any) -> Self:
        """An unfitted model from a file of conf/model, such as "recommended", or from your own YAML file.

        Args:
            name: The preset's name, or a path that ends in .yaml.
            overrides: Any arguments of the class, in place of the file's.
        """
        return cls.from_config(ModelConfig.from_settings(read_preset(name) | overrides))

    @property
    def fitted(self) -> Fitted:
        """What `fit` learnt."""
        if self._fitted is None:
            raise EmgtorchError(
                f"the {type(self).__name__.lower()} is not fitted; call fit, or load a saved one"
            )
        return self._fitted

    @property
    def fs(self) -> float:
        """The rate of the first modality."""
        return self.fitted.front_end.modalities[0].fs

    @property
    def channels(self) -> list[str]:
        """The channels of the first modality, in the order that arrays must have."""
        return list(self.fitted.front_end.modalities[0].channels)

    @property
    def units(self) -> list[str]:
        """Those channels' units, which arrays must have. A recording that states others is converted."""
        return list(self.fitted.front_end.modalities[0].units)

    def _training_table(
        self, data: Dataset, labels: Sequence[Label], device: str | torch.device | None, processes: int
    ) -> tuple[FrontEnd, FeatureMatrix]:
        if data.has_targets != self.continuous:
            has, fitting = ("targets", "Regressor") if data.has_targets else ("classes", "Decoder")
            raise EmgtorchError(f"{data.name} has {has}; fit a {fitting} on it")
        device = data.trials[0].main.signal.device if device is None else choose_device(device)
        check_processes(processes, device)
        front_end = self.config.front_end(data)
        table = feature_matrix(front_end, data.trimmed(), labels, device, self.config.gain_jitter)
        screen(front_end, table)
        return front_end, table

    def _new_head(self, front_end: FrontEnd, outputs: int) -> Head:
        head = make_head(self.config.head)
        head.prepare(front_end.blocks(), outputs, self.continuous)
        return head

    def _check_causal(self) -> None:
        for modality in self.fitted.front_end.modalities:
            if step := modality.preprocessing.needs_future:
                raise EmgtorchError(
                    f"this model cannot stream: {step} needs samples from the future; "
                    "train it with causal steps"
                )

    def whole_signal(self, signal: Any) -> dict[str, Tensor]:
        """Each modality's samples. One that is left out becomes NaN, for a head that can do without it."""
        front_end = self.fitted.front_end
        given = by_modality(front_end, signal)
        present = [modality for modality in front_end.modalities if modality.name in given]
        lacking = [modality for modality in front_end.modalities if modality.name not in given]
        if lacking and not (present and self.fitted.head.tolerates_missing):
            raise EmgtorchError(
                f"this model needs {lacking[0].name} too; only the fusion head decides without a modality"
            )
        signals = {modality.name: modality.accept(given[modality.name]) for modality in present}
        duration = min(signals[modality.name].shape[1] / modality.fs for modality in present)
        if any(signals[m.name].shape[1] < front_end.windowing.length(m.fs) for m in present):
            raise EmgtorchError(
                f"{getattr(signal, 'source', 'the signal')}: its {1000 * duration:g} ms are shorter than "
                f"one window of {front_end.windowing.length_ms:g} ms"
            )
        for modality in lacking:
            signals[modality.name] = torch.full(
                (len(modality.channels), int(duration * modality.fs) + 2), torch.nan
            )
        return signals

    def _stored(self) -> storage.Stored:
        """What only this kind of model stores."""
        raise NotImplementedError

    def check_can_be_saved(self) -> None:
        """Raise if a part has no name."""
        storage.as_text(self.fitted.describe())

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write the model into the folder `path`."""
        description = self.fitted.describe() | {"name": self.config.name, "simulated": self.simulated}
        description |= {"gain_jitter": self.config.gain_jitter, "calibrate": self.config.calibrate}
        description["most_channels"] = self.config.most_channels
        own = self._stored()
        stored = storage.Stored(description | own.description, self.fitted.tensors() | own.tensors)
        storage.write_model(Path(path).expanduser(), stored, overwrite)

    @classmethod
    def _restored(cls, stored: storage.Stored, outputs: int, device: torch.device) -> Self:
        description = stored.description
        fitted = Fitted.restore(description, stored.tensors, outputs, device)
        steps: dict[str, Mapping[str, Any]] = {
            modality["name"]: {key: modality[key] for key in ("features", "preprocess")}
            for modality in description["modalities"]
        }
        first = next(iter(steps.values()))
        config = ModelConfig(
            features=first["features"] or ModelConfig.features,
            head=description["head"],
            window_ms=fitted.front_end.windowing.length_ms,
            step_ms=fitted.front_end.windowing.step_ms,
            preprocess=first["preprocess"],
            per_modality=steps,
            modalities="all" if len(steps) > 1 else "first",
            **{
                key: description[key]
                for key in ("gain_jitter", "memory", "layout", "calibrate", "name", "most_channels")
            },
        )
        model: Self = cls.from_config(config)
        model._fitted = fitted
        model.simulated = description["simulated"]
        return model

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in _PLUMBING and not name.startswith("_")]

    def __repr__(self) -> str:
        state = "not fitted"
        if self._fitted:
            window = self._fitted.front_end.windowing
            state = (
                f"{self._fitted.head.outputs} {'targets' if self.continuous else 'classes'} from "
                f"{len(self.channels)} "
                f"channels at {self.fs:g} Hz, {window.length_ms:g} ms every {window.step_ms:g} ms"
            )
        return f"<{type(self).__name__} {self.config.title}: {state}>"
