"""The whole model, from samples to labels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset, Trial
from emgtorch.data.reading import read
from emgtorch.data.recording import Label, Recording, as_label
from emgtorch.data.splits import repetition_ranks
from emgtorch.data.windowing import Windowing
from emgtorch.decoder import storage
from emgtorch.decoder.control import Controller, Decisions, Effort
from emgtorch.decoder.front_end import FrontEnd, Modality
from emgtorch.decoder.screening import finite_windows, screen
from emgtorch.decoder.stream import Stream, by_modality
from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Examples, make_head
from emgtorch.options import Spec, fraction, unknown


class Decoder:
    """Preprocessing, windows, features and a head.

    Args:
        features: As for `FeatureSet`. The heads "convnet" and "end_to_end" take raw windows and ignore it.
        head: A name such as "lda", "svm" or "mlp", or {name: {option: value}}.
        window_ms: The length of a window.
        step_ms: The time between decisions.
        preprocess: Steps such as [{"butterworth": {"low": 20}}, "remove_offset"].
        per_modality: Other `features` or `preprocess` for some modalities, as in {"acc": {"features":
            ["mean"]}}.
        gain_jitter: Train on windows with a random gain of this log SD, to tolerate changes of effort.

    >>> quiet, strong = torch.randn(2, 4, 3000) * torch.tensor([1.0, 5.0])[:, None, None]
    >>> decoder = Decoder(["htd"]).fit([quiet, strong], ["rest", "grip"], fs=1000.0)
    >>> decoder.predict(5 * torch.randn(4, 300)).labels.tolist()
    ['grip', 'grip']
    """

    def __init__(
        self,
        features: Sequence[Spec] = ("ar_garch",),
        head: Spec = "lda",
        *,
        window_ms: float = 200.0,
        step_ms: float = 100.0,
        preprocess: Sequence[Spec] = ("remove_offset",),
        per_modality: Mapping[str, Mapping[str, Sequence[Spec]]] | None = None,
        gain_jitter: float = 0.0,
    ) -> None:
        fraction(gain_jitter=gain_jitter)
        self._jitter = gain_jitter
        self._head, self._windowing = make_head(head), Windowing(window_ms, step_ms)
        self._steps, self._per_modality = {"features": features, "preprocess": preprocess}, per_modality or {}
        for key in {key for own in self._per_modality.values() for key in own} - self._steps.keys():
            raise unknown("setting of a modality", key, self._steps)
        self._front_end = FrontEnd([], self._windowing)
        self._effort: Effort | None = None
        self.labels: list[Label] = []
        """The classes, in the order of the probabilities."""
        self.simulated = False
        """Whether it was trained on simulated data."""

    @property
    def fs(self) -> float:
        """The rate of the first modality."""
        return self._fitted().modalities[0].fs

    @property
    def channels(self) -> list[str]:
        """The channels of the first modality, in the order that arrays must have."""
        return list(self._fitted().modalities[0].channels)

    def _fitted(self) -> FrontEnd:
        if self._effort is None:
            raise EmgtorchError("the decoder is not fitted; call fit, or load a saved one")
        return self._front_end

    def _front_end_for(self, signals: Mapping[str, Recording]) -> FrontEnd:
        raw = self._head.takes_raw_windows
        if raw and len(signals) > 1:
            raise EmgtorchError(
                f"a head on raw windows takes one modality, not {list(signals)}; set model.modalities"
            )
        modalities = []
        for name, recording in signals.items():
            own = self._steps | dict(self._per_modality.get(name, {}))
            modalities.append(
                Modality(
                    name,
                    recording.fs,
                    recording.channels,
                    own["preprocess"],
                    None if raw else own["features"],
                )
            )
        return FrontEnd(modalities, self._windowing)

    def _fit_columns(
        self, front_end: FrontEnd, labels: Sequence[Label], examples: Examples, amplitude: Tensor
    ) -> "Decoder":
        self._head = make_head(self._head.spec)
        self._head.prepare(front_end.blocks(), len(labels))
        self._head.fit(examples)
        self._front_end, self.labels = front_end, list(labels)
        self._effort = Effort.of(amplitude, examples.y, len(labels))
        return self

    def fit(
        self,
        signals: Sequence[Any],
        labels: Sequence[Any],
        fs: float | Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> "Decoder":
        """Fit on one signal for each repetition, and its label.

        A signal is an array (channels, time), a `Recording`, a path, or {modality: one of those}.
        Arrays need `fs`, which is {modality: rate} if the rates differ.
        """
        if len(signals) != len(labels) or len(signals) == 0:
            raise EmgtorchError(f"fit takes one label for each signal, not {len(labels)} for {len(signals)}")
        trials, seen = [], Counter[Label]()
        for signal, given in zip(signals, labels, strict=True):
            label = str(given) if isinstance(given, str) else as_label(given)
            seen[label] += 1
            parts = signal if isinstance(signal, Mapping) else {"emg": signal}
            recordings = {
                n: read(own, fs.get(n) if isinstance(fs, Mapping) else fs) for n, own in parts.items()
            }
            trials.append(Trial(recordings, label, "1", seen[label]))
        dataset = Dataset("the signals", trials)
        front_end = self._front_end_for(dataset.trials[0].signals)
        device = next(iter(dataset.trials[0].signals.values())).signal.device
        x, amplitude, trial = screen(front_end, dataset.trials, front_end.extract(dataset.trials, device))
        if self._jitter:
            x = finite_windows(front_end.extract(dataset.trials, device, self._jitter)).x
        y = trial.new_tensor([dataset.labels.index(t.label) for t in trials])[trial]
        groups = trial.new_tensor(repetition_ranks(trials))[trial]
        return self._fit_columns(front_end, dataset.labels, Examples(x, y, groups, seed), amplitude)

    def _start(self, vote: int, reject: float, gate: bool) -> Stream:
        front_end = self._fitted()
        assert self._effort is not None
        return Stream(front_end, self._head, Controller(self.labels, self._effort, vote, reject, gate))

    def stream(self, *, vote: int = 1, reject: float = 0.0, gate: bool = False) -> Stream:
        """Start decoding chunks. It gives the decisions that `predict` gives on the whole signal.

        Args:
            vote: Decide by the majority of this many windows.
            reject: Make no decision below this confidence.
            gate: Make no decision while the amplitude is below the onset threshold from training.
        """
        for modality in self._fitted().modalities:
            if step := modality.preprocessing.needs_future:
                raise EmgtorchError(
                    f"this model cannot stream: {step} needs samples from the future; "
                    "train it with causal steps"
                )
        return self._start(vote, reject, gate)

    def predict(self, signal: Any, *, vote: int = 1, reject: float = 0.0, gate: bool = False) -> Decisions:
        """Decode (channels, time), a `Recording` or {modality: one of those}.

        The options are those of `stream`.
        """
        front_end = self._fitted()
        given, modalities = by_modality(front_end, signal), front_end.modalities
        signals = {m.name: m.accept(given[m.name]) for m in modalities if m.name in given}
        lacking = [m for m in modalities if m.name not in signals]
        if lacking and not (signals and self._head.tolerates_missing):
            raise EmgtorchError(
                f"this model needs {lacking[0].name} too; only the fusion head decides without a modality"
            )
        duration = min(signals[m.name].shape[1] / m.fs for m in modalities if m.name in signals)
        signals |= {
            m.name: torch.full((len(m.channels), int(duration * m.fs) + 2), torch.nan) for m in lacking
        }
        decisions = self._start(vote, reject, gate).push(signals)
        if len(decisions.times) == 0:
            source, window = getattr(signal, "source", "the signal"), self._windowing.length_ms
            raise EmgtorchError(
                f"{source}: its {1000 * duration:g} ms are shorter than one window of {window:g} ms"
            )
        return decisions

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write the model into the folder `path`."""
        description = self._fitted().describe() | {"head": self._head.spec, "labels": self.labels}
        description |= {"effort": self._effort, "simulated": self.simulated}
        storage.write_model(Path(path), description, self._head.state_dict(), overwrite)


def load(path: str | Path, device: str | torch.device = "cpu") -> Decoder:
    """Load a model that a run or `Decoder.save` wrote."""
    description, tensors = storage.read_model(Path(path).expanduser())
    try:
        front_end = FrontEnd.from_description(description)
        steps = {
            own["name"]: {key: own[key] for key in ("features", "preprocess")}
            for own in description["modalities"]
        }
        window = front_end.windowing
        decoder = Decoder(
            head=description["head"], window_ms=window.length_ms, step_ms=window.step_ms, per_modality=steps
        )
        decoder.labels, decoder.simulated = description["labels"], description["simulated"]
        decoder._head.prepare(front_end.blocks(), len(decoder.labels))
        decoder._head.restore(tensors)
        decoder._front_end, decoder._effort = front_end, Effort(*description["effort"])
    except (EmgtorchError, KeyError, TypeError, RuntimeError) as error:
        raise EmgtorchError(f"{path} cannot be loaded by this emgtorch: {error}") from error
    decoder._head.to(device)
    return decoder
