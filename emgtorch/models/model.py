"""`Model`, the base class of `Decoder`, `Regressor` and `Detector`, which fits, runs and saves a pipeline."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar, Unpack

import torch
from torch import nn

import emgtorch.networks  # noqa: F401  (It registers every head.)
from emgtorch.data import leaks
from emgtorch.data.dataset import Dataset
from emgtorch.data.input_types import SignalSource
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, pluralise, warn
from emgtorch.feature_sets.feature_set import FeatureSet
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import InMemoryExamples
from emgtorch.heads.registry import make_head
from emgtorch.models import mvc, serialization, storage
from emgtorch.models.config import ModelConfig
from emgtorch.models.fitting import fit_pipeline
from emgtorch.models.options import ModelOptions, StreamOptions
from emgtorch.options.configs import read_preset
from emgtorch.options.validation import unknown_name_error
from emgtorch.pipeline.feature_modules import fitted_features
from emgtorch.pipeline.module import PipelineModule
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.stream import Stream, check_causal, prepare_signal
from emgtorch.runtime import process_group
from emgtorch.runtime.completion import DocumentedMembers
from emgtorch.runtime.devices import default_torch_modes, resolve_device
from emgtorch.runtime.fingerprint import NOT_INSPECTABLE, fingerprint
from emgtorch.tasks.base import Task
from emgtorch.tasks.registry import task_for
from emgtorch.training.checkpoints import checkpoint_folder
from emgtorch.training.settings import Training

_M = TypeVar("_M", bound="Model")
_NO_HASHES = torch.empty(0, 2, dtype=torch.long)  # An empty result of `leaks.hash_trials`.


class Model(DocumentedMembers):
    """The base class of the models: preprocessing, windowing, features and a head, for one task.

    Args:
        config: The validated settings. Its head must support the subclass's `task_type`.
    """

    task_type: ClassVar[type[Task]]
    _run_context = FitContext()
    """The logger and checkpoint folder of the run that is fitting this model; see `fitted_copy`."""

    _internal_members = frozenset(["pipeline", "task", "task_type", "config"])

    def __init__(self, config: ModelConfig) -> None:
        task = self.task_type
        if not task.supports_head(make_head(config.head)):
            raise EmgtorchError(
                f"the head of {config.title} cannot {task.verb}; "
                f"choose another, or the model {task.default_preset}"
            )
        self.config = config
        """The validated settings."""
        self.simulated = False
        """Whether the model was trained on simulated data."""
        self._fitted: tuple[Task, Pipeline] | None = None
        self._trained_on = _NO_HASHES
        """Hashes of a network's training trials, including those of the network that it started from."""

    @classmethod
    def preset(cls, name: str | Path, **overrides: Unpack[ModelOptions]) -> Self:
        """Create a model from a preset in conf/model, or from your own YAML file.

        Args:
            name: The preset's name, such as "recommended", or a path that ends in .yaml.
            **overrides: Arguments of the class, which replace the preset's values.

        Returns:
            The unfitted model.

        Example:
            >>> import emgtorch
            >>> emgtorch.Decoder.preset("htd_lda", window_ms=250)
            <Decoder htd_lda: not fitted>
        """
        return new_model(cls, ModelConfig.from_settings(read_preset(name) | dict(overrides)))

    def _require_fitted(self) -> tuple[Task, Pipeline]:
        if self._fitted is None:
            raise EmgtorchError(
                f"the {type(self).__name__.lower()} is not fitted; call fit, or load a saved one"
            )
        return self._fitted

    @property
    def task(self) -> Task:
        """The fitted model's task, with its classes or targets."""
        return self._require_fitted()[0]

    @property
    def pipeline(self) -> Pipeline:
        """The fitted stages in order: filter, window, quality, features, scoring and postprocess."""
        return self._require_fitted()[1]

    @property
    def fs(self) -> float:
        """The sampling rate of the first modality in Hz."""
        return self.pipeline.front_end.modalities[0].fs

    @property
    def channels(self) -> list[str]:
        """The channel names of the first modality, in the order that input arrays must have."""
        return list(self.pipeline.front_end.modalities[0].channels)

    @property
    def units(self) -> list[str]:
        """The unit of each channel, which input arrays must have. A `Recording` is converted to it."""
        return list(self.pipeline.front_end.modalities[0].units)

    def feature_set(self, modality: str | None = None) -> FeatureSet:
        """Copy the fitted model's features, with the weights that its learnable features have learnt.

        Args:
            modality: The name of the modality. The default is the first.

        Returns:
            The features, on the CPU and in evaluation mode. They do not include the preprocessing.

        Raises:
            EmgtorchError: If the head takes raw windows.

        Example:
            >>> import emgtorch, torch
            >>> decoder = emgtorch.Decoder(["rms"]).fit(torch.randn(2, 4, 1000), ["rest", "grip"], fs=1000.0)
            >>> decoder.feature_set().names(2)
            ['ch1:rms', 'ch2:rms']
        """
        front_end = self.pipeline.front_end
        names = [candidate.name for candidate in front_end.modalities]
        if modality is not None and modality not in names:
            raise unknown_name_error("modality", modality, names)
        fitted = fitted_features(front_end, self.pipeline.scoring.head, names.index(modality or names[0]))
        if fitted is None:
            raise EmgtorchError(f"{self.config.title} takes raw windows, so it has no features")
        return FeatureSet(fitted, fitted.fs).eval()

    @default_torch_modes()
    def _fit(
        self, data: Dataset, seed: int, device: str | torch.device | None, processes: int
    ) -> InMemoryExamples:
        """Fit every stage, and return the head's training examples (a sample, if they are on disk)."""
        check_model_supports(type(self), data)
        device = data.trials[0].main.signal.device if device is None else resolve_device(device)
        training = self.config.begin_training(device, processes)
        self.config.check_training(device, regresses=data.has_targets)
        with self._fit_context(training, seed) as context:
            pretrained = load_pretrained(self.config)
            fit = fit_pipeline(self.config, self.task_type, data, device, context, pretrained)
        self._fitted = fit.task, fit.pipeline
        self.simulated = data.simulated or (pretrained is not None and pretrained.description["simulated"])
        self._trained_on = _NO_HASHES if pretrained is None else _inherited_hashes(pretrained)
        self._record_training_data(fit.trials)
        return fit.examples

    @contextmanager
    def _fit_context(self, training: Training, seed: int = 0) -> Iterator[FitContext]:
        """Yield the context of one fit. A run's checkpoint folder overrides that of the training settings.

        A checkpoint is valid only for the same user-defined objects, so checkpointing is turned off if they
        cannot be fingerprinted.
        """
        run = self._run_context
        with checkpoint_folder(None if run.checkpoints else training.checkpoints) as folder:
            context = replace(run, seed=seed, training=training, checkpoints=run.checkpoints or folder)
            if context.checkpoints and make_head(self.config.head).networks():
                if digest := self.config.fingerprint():
                    context = replace(context, fingerprint=fingerprint((digest, self.config.augment)))
                else:
                    warn(f"no checkpoint is read or written, as {NOT_INSPECTABLE}")
                    context = replace(context, checkpoints=None)
            yield context

    def _record_training_data(self, trials: Sequence[Trial]) -> None:
        """Store hashes of a network's training trials, so that `start_from` can detect test leakage."""
        if self.pipeline.scoring.head.fit_tags.is_network:
            self._trained_on = torch.cat([self._trained_on, torch.from_numpy(leaks.hash_trials(trials))])

    def _stream(self, **options: Any) -> Stream[Any]:
        check_causal(self.pipeline)
        mvc.check_has_one_mvc(self.pipeline)
        return self.task.start(self.pipeline, **options)

    def _predict(self, signal: Any, **options: Any) -> Any:
        return self.task.start(self.pipeline, **options).push(prepare_signal(self.pipeline, signal))

    def with_mvc(self, recordings: SignalSource | Sequence[SignalSource]) -> Self:
        """Renormalise a model with the preprocessing step "mvc" to new maximal voluntary contractions.

        The new levels are measured as the model's own were. A model that was trained on several subjects,
        each scaled to their own MVC, needs this before it is used on anyone.

        Args:
            recordings: A path, a `Recording` or an array of shape (channels, time); or a list of them, over
                which each channel's highest level is used.

        Returns:
            A new model. This one is not modified.

        Example:
            >>> import emgtorch, torch
            >>> signals = [torch.randn(2, 2000), 5 * torch.randn(2, 2000)]
            >>> decoder = emgtorch.Decoder(["rms"], preprocess=[{"mvc": {"levels": [10.0, 10.0]}}])
            >>> decoder = decoder.fit(signals, ["rest", "grip"], fs=1000.0)
            >>> next_day = decoder.with_mvc(50 * torch.randn(2, 2000))  # Amplitudes are 5 times higher.
            >>> next_day.predict(5 * torch.randn(2, 200)).labels.tolist()
            ['rest']
        """
        steps = mvc.steps_from_recordings(self.pipeline.front_end, recordings)
        per_modality = dict(self.config.per_modality or {})
        for name, preprocess in steps.items():
            per_modality[name] = {**per_modality.get(name, {}), "preprocess": preprocess}
        rescaled: Self = copy.copy(self)
        rescaled.config = replace(self.config, per_modality=per_modality)
        rescaled._fitted = self.task, mvc.with_steps(self.pipeline, steps)
        return rescaled

    @default_torch_modes()
    def as_module(self) -> nn.Module:
        """Copy the fitted model into a torch module, for a custom training loop.

        Filters restart in each window. With `memory`, a `tcn` or a `gru`, the windows of one call are
        treated as consecutive. The module does not check signal quality, and starts in evaluation mode.

        Returns:
            A module from windows (windows, channels, time), or {modality: windows}, to (windows, outputs). A
            decoder's outputs are logits, whose softmax equals the probabilities of `predict`. A regressor's
            are its estimates. They are differentiable with respect to the windows and the parameters.

        Example:
            >>> import emgtorch, torch
            >>> decoder = emgtorch.Decoder(["rms"]).fit(torch.randn(2, 4, 1000), ["rest", "grip"], fs=1000.0)
            >>> decoder.as_module()(torch.randn(5, 4, 200)).shape
            torch.Size([5, 2])
        """
        mvc.check_has_one_mvc(self.pipeline)
        return PipelineModule(self.pipeline)

    @default_torch_modes()
    def export(
        self,
        folder: str | Path,
        *,
        name: str | None = None,
        overwrite: bool = False,
        **options: Unpack[StreamOptions],
    ) -> None:
        """Export the model as C99 for a microcontroller or a shared library, or as an ONNX file.

        The C code is the complete model. An ONNX file maps consecutive windows (windows, channels, time) to
        the probabilities or values of `predict`, without checking signal quality. Its metadata gives the
        labels or targets, the channels, the sampling rate, the window, and any filter to apply beforehand.

        Args:
            folder: The output folder for C, whose README.md explains how to use the files. A path that ends
                in .onnx is written as an ONNX file instead, which needs torch 2.9 and onnxscript.
            name: The prefix of the public C names. The default is `emg_` followed by the folder's name.
            overwrite: Replace an existing export.
            **options: Options of `stream`, such as `vote`, which become the defaults in C. ONNX has none.

        Raises:
            EmgtorchError: If a part of the model or an option cannot be exported, or the export exists.

        Example:
            >>> import emgtorch, pathlib, tempfile, torch
            >>> decoder = emgtorch.Decoder(["rms"]).fit(torch.randn(2, 4, 1000), ["rest", "grip"], fs=1000.0)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     decoder.export(folder, name="hand", vote=3)
            ...     pathlib.Path(folder, "README.md").is_file()
            True
        """
        from emgtorch.export import library
        from emgtorch.export.onnx import file as onnx_file

        mvc.check_has_one_mvc(self.pipeline)
        path = Path(folder).expanduser()
        export = onnx_file.export if onnx_file.is_onnx_path(path) else library.export
        export(
            self.task,
            self.pipeline,
            path,
            name=name,
            overwrite=overwrite,
            simulated=self.simulated,
            options=dict(options),
        )

    def _extras(self) -> storage.StoredModel:
        """Return what only this subclass stores in the model file."""
        return storage.StoredModel({}, {})

    def _restore_extras(self, stored: storage.StoredModel) -> None:
        """Restore what `_extras` stored."""

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Save the fitted model to a folder, for `emgtorch.load`.

        Args:
            path: The folder.
            overwrite: Replace an existing model.

        Example:
            >>> import emgtorch, os, tempfile, torch
            >>> decoder = emgtorch.Decoder(["rms"]).fit(torch.randn(2, 4, 1000), ["rest", "grip"], fs=1000.0)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     decoder.save(folder)
            ...     os.listdir(folder)
            ['model.safetensors']
        """
        if process_group.is_rank_zero():
            storage.write_model(Path(path).expanduser(), self._stored(), overwrite)

    def _stored(self) -> storage.StoredModel:
        """Return the contents of the model's file."""
        description, tensors = serialization.store_pipeline(self.config, self.task, self.pipeline)
        extras = self._extras()
        return storage.StoredModel(
            description | {"simulated": self.simulated} | extras.description,
            tensors | {"trained_on": self._trained_on} | extras.tensors,
        )

    def _restore(self, stored: storage.StoredModel, device: torch.device) -> None:
        """Restore the fitted state from the contents of a model file."""
        self._fitted = serialization.restore_pipeline(self.task_type, stored, device)
        self.simulated = stored.description["simulated"]
        self._trained_on = stored.tensors.get("trained_on", _NO_HASHES)
        self._restore_extras(stored)

    def __repr__(self) -> str:
        state = "not fitted"
        if self._fitted:
            window = self.pipeline.front_end.windowing
            state = (
                f"{self.task} from {pluralise(len(self.channels), 'channel')} at {self.fs:g} Hz, "
                f"{window.length_ms:g} ms every {window.step_ms:g} ms"
            )
        return f"<{type(self).__name__} {self.config.title}: {state}>"


def new_model(model_class: type[_M], config: ModelConfig) -> _M:
    """Create an unfitted model of a class from a config, without calling the subclass's constructor."""
    model = model_class.__new__(model_class)
    Model.__init__(model, config)
    return model


def with_config(model: _M, config: ModelConfig) -> _M:
    """Return an unfitted copy of a model with another config. Attributes added by a subclass are kept."""
    unfitted = copy.copy(model)
    Model.__init__(unfitted, config)
    return unfitted


def fitted_copy(model: _M, data: Dataset, device: torch.device, context: FitContext) -> _M:
    """Fit a copy of a model, with a run's seed, logger and checkpoint folder.

    The context is passed through an attribute, since a subclass may override `fit` with its public signature.

    Args:
        model: The model to copy. It is not modified.
        data: The training data.
        device: The torch device to fit on.
        context: The run's seed, logger and checkpoint folder.

    Returns:
        The fitted copy, of the same class.
    """
    fitted: Any = with_config(model, model.config)
    fitted._run_context = context  # noqa: SLF001
    fitted.fit(data, seed=context.seed, device=device)
    del fitted._run_context  # noqa: SLF001
    return fitted


def scaled_to_subject(model: _M, subject: str) -> _M:
    """Return a fitted model with one subject's MVC, or the model itself if its MVC is the same for all."""
    steps = mvc.steps_for_subject(model.config, model.pipeline.front_end, subject)
    if not steps:
        return model
    rescaled = copy.copy(model)
    rescaled._fitted = model.task, mvc.with_steps(model.pipeline, steps)  # noqa: SLF001
    return rescaled


def load_pretrained(config: ModelConfig) -> storage.StoredModel | None:
    """Return the stored form of the pretrained network in `start_from`, if there is one."""
    source = config.start_from
    if isinstance(source, Model):
        return source._stored()  # noqa: SLF001
    if not isinstance(source, str | Path | None):
        raise EmgtorchError(f"start_from is a saved network's folder or a fitted model, not {source!r:.60}")
    return None if source is None else storage.read_model(Path(source).expanduser())


def _inherited_hashes(pretrained: storage.StoredModel) -> torch.Tensor:
    """Return the hashes (rows, 2) of a pretrained network's training data.

    If it has none, return an old-style placeholder, which makes the leak check warn that it is incomplete.
    """
    hashes = pretrained.tensors.get("trained_on", _NO_HASHES)
    return hashes if len(hashes) else torch.zeros(1, 2, dtype=torch.long)


def check_no_test_leakage(config: ModelConfig, test_trials: Sequence[Trial]) -> None:
    """Raise if the pretrained network in `start_from` was trained on any of these test trials."""
    pretrained = load_pretrained(config)
    if pretrained is None:
        return
    if not len(hashes := pretrained.tensors.get("trained_on", _NO_HASHES)):
        warn("start_from does not say what it was trained on; make sure that it has seen no test recording")
    elif leaked := leaks.find_seen_trial(test_trials, hashes.numpy()):
        raise EmgtorchError(
            f"the network in start_from was trained on {leaked.source}, so a test on it would mean nothing; "
            "test on other recordings, or use split=none"
        )


def check_model_supports(model_class: type[Model], data: Dataset) -> None:
    """Raise unless this model class can be fitted on the data."""
    data.require_labels()
    if not model_class.task_type.supports_data(data):
        task = task_for(data)
        raise EmgtorchError(f"{data.name} has {task.name}; fit a {task.model_name} on it")


def restore_model(model_class: type[_M], stored: storage.StoredModel, device: torch.device) -> _M:
    """Rebuild a fitted model from the contents of its file."""
    model = new_model(model_class, serialization.restore_config(stored.description))
    model._restore(stored, device)  # noqa: SLF001
    return model
