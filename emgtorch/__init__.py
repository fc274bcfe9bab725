"""A differentiable tensor engine for EMG: features, classifiers, regressors and live decoding."""

import importlib as _importlib
import typing as _typing

from emgtorch.version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from emgtorch import functional
    from emgtorch.data.augment import Augment
    from emgtorch.data.dataset import Dataset
    from emgtorch.data.loading import load_dataset
    from emgtorch.data.readers.user import reader
    from emgtorch.data.reading import read
    from emgtorch.data.recording import Recording
    from emgtorch.datamodule.data_module import DataModule
    from emgtorch.errors import EmgtorchError, EmgtorchWarning
    from emgtorch.evaluation.evaluate import evaluate
    from emgtorch.feature_sets.feature_set import FeatureSet
    from emgtorch.features.registry import list_features
    from emgtorch.features.user import feature
    from emgtorch.kernels.backend import use_backend
    from emgtorch.live.decoding import decode
    from emgtorch.live.sources.base import Source
    from emgtorch.models.decoder import Decoder
    from emgtorch.models.detector import Detector
    from emgtorch.models.loading import load
    from emgtorch.models.regressor import Regressor
    from emgtorch.networks.user import head
    from emgtorch.training.settings import Training

__all__ = [
    "Augment",
    "DataModule",
    "Dataset",
    "Decoder",
    "Detector",
    "EmgtorchError",
    "EmgtorchWarning",
    "FeatureSet",
    "Recording",
    "Regressor",
    "Source",
    "Training",
    "decode",
    "evaluate",
    "feature",
    "functional",
    "head",
    "list_features",
    "load",
    "load_dataset",
    "read",
    "reader",
    "use_backend",
]

# The module of each public name. They are imported lazily, so that `emgtorch --help` does not wait for torch.
_MODULES = {
    "Augment": "data.augment",
    "DataModule": "datamodule.data_module",
    "Dataset": "data.dataset",
    "Decoder": "models.decoder",
    "Detector": "models.detector",
    "EmgtorchError": "errors",
    "EmgtorchWarning": "errors",
    "FeatureSet": "feature_sets.feature_set",
    "Recording": "data.recording",
    "Regressor": "models.regressor",
    "Source": "live.sources.base",
    "Training": "training.settings",
    "decode": "live.decoding",
    "evaluate": "evaluation.evaluate",
    "feature": "features.user",
    "head": "networks.user",
    "list_features": "features.registry",
    "load": "models.loading",
    "load_dataset": "data.loading",
    "read": "data.reading",
    "reader": "data.readers.user",
    "use_backend": "kernels.backend",
}


def _import_public_name(name: str) -> object:
    """Import a public name on its first use."""
    if name == "functional":
        return _importlib.import_module("emgtorch.functional")
    if name not in _MODULES:
        raise AttributeError(f"module 'emgtorch' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"emgtorch.{_MODULES[name]}"), name)
    return globals()[name]


if not _typing.TYPE_CHECKING:  # A type checker that saw `__getattr__` would accept any misspelt name.
    __getattr__ = _import_public_name


def __dir__() -> list[str]:
    return __all__
